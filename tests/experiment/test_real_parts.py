"""Each part is real: when it is tampered with from outside, the results show it."""

import os
import re
from collections import Counter
from pathlib import Path
from statistics import mean

import pytest

from rpwa_plugin import Testbed
from rpwa_plugin.system.processes import run
from rpwa_plugin.testbed import ovs
from rpwa_plugin.testbed.shaping import Shape
from tests.rigs import DILATION, ring, wait_for

pytestmark = pytest.mark.root


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    scenario = ring(tmp_path_factory.mktemp("ring"), kind={"deadline": "31ms"})
    with Testbed(scenario, dilation=DILATION) as testbed:
        yield testbed


@pytest.fixture
def testbed(running):
    parts = running.parts
    yield running
    parts.network.emulate(parts.scenario.topology.links, parts.clock)


def reshape(testbed, link, shape):
    parts = testbed.parts
    shapes = [Shape.of(declared, parts.clock) for declared in parts.scenario.topology.links]
    shapes[link] = shape
    parts.network.shape(shapes)


def deployed(testbed):
    testbed.measure()
    return testbed.deploy(testbed.plan())


def test_a_link_slowed_behind_the_scenarios_back_changes_the_delay_and_the_plan(testbed):
    declared = [link.delay_ms for link in testbed.scenario.topology.links]
    assert testbed.measure().measured_ms == pytest.approx(declared, rel=0.2)
    before = testbed.plan()

    reshape(testbed, 0, Shape(delay_s=0.060 * DILATION))
    slowed = testbed.measure()
    after = testbed.plan()

    assert slowed.measured_ms == pytest.approx([60, *declared[1:]], rel=0.2)
    assert slowed.path_ms("b", "a") == pytest.approx(14, rel=0.2)  # the long way round
    assert (len(before.apps), before.admitted_fraction) == (1, 1)
    assert len(after.apps) > 1


def test_a_link_that_does_not_answer_is_missing_and_not_zero(testbed):
    reshape(testbed, 1, Shape(loss_percent=100))
    delays = testbed.measure()
    assert [(link.a, link.b) for link in delays.dead_links()] == [("b", "c")]
    assert delays.measured_ms[1] is None
    assert delays.path_ms("b", "c") == pytest.approx(14, rel=0.2)


def test_flow_counters_agree_with_the_plan_and_the_samples(testbed):
    plan = deployed(testbed)
    parts = testbed.parts
    (app,) = plan.apps
    address = parts.deployment.containers[app.name].host.IP()

    def counted(ap, table, pattern):
        flows = ovs.dump_flows(parts.network.switches[ap].name, f"table={table}")
        found = (re.search(r"n_packets=(\d+)", flow) for flow in flows if re.search(pattern, flow))
        return sum(int(match[1]) for match in found)

    def counts():
        steered = {ap: counted(ap, 101, f"set_field:{address}->ip_dst") for ap in "abcd"}
        delivered = counted(app.site, 102, f"priority=30,ip,nw_dst={address} ")
        return Counter({**steered, "delivered": delivered})

    before = counts()
    results = testbed.bench(80)
    assert {(sample.outcome, sample.app) for sample in results.samples} == {("ok", app.name)}
    expected = Counter(sample.ap for sample in results.samples) + Counter(delivered=80)
    wait_for(lambda: counts() - before == expected, 10)


def test_an_app_is_a_container_with_a_quota_inside_its_servers(testbed):
    (app,) = deployed(testbed).apps
    container = testbed.parts.deployment.containers[app.name]
    group = container.cgroup.paths[0]
    (pid,) = (group / "cgroup.procs").read_text().split()

    for kind in ("net", "pid", "mnt", "uts"):
        theirs, ours = (Path(f"/proc/{who}/ns/{kind}").readlink() for who in (pid, "thread-self"))
        assert theirs != ours
    status = dict(
        line.split(":\t") for line in Path(f"/proc/{pid}/status").read_text().splitlines()
    )
    assert "0" not in status["Uid"].split()
    assert int(status["CapEff"], 16) == 0
    assert quota_cores(group.parent) / quota_cores(group) == pytest.approx(2, rel=0.01)  # 2 GHz, 1


def quota_cores(group):
    if (group / "cpu.max").exists():
        quota, period = (group / "cpu.max").read_text().split()
    else:
        quota, period = ((group / f"cpu.cfs_{n}_us").read_text() for n in ("quota", "period"))
    return int(quota) / int(period)


def test_an_app_whose_quota_is_cut_to_a_quarter_gets_slower_and_the_run_says_so(testbed):
    (app,) = deployed(testbed).apps
    container = testbed.parts.deployment.containers[app.name]
    before = testbed.bench(80)
    container.cgroup.limit(container.cores / 4, 0.02)
    after = testbed.bench(80)

    means = [mean(sample.latency_ms for sample in run.samples) for run in (before, after)]
    assert means[1] > 2 * means[0]
    assert after.emulation_error_percent > 50
    assert any("emulation error" in warning for warning in after.warnings)
    assert not after.passed


def test_nothing_listens_outside_the_sandbox(testbed):
    port = testbed.parts.controller.port
    inside, outside = (Path(f"/proc/{who}/net/tcp") for who in ("thread-self", os.getppid()))
    assert f"0100007F:{port:04X} 00000000:0000 0A" in inside.read_text()
    assert f":{port:04X} 00000000:0000 0A" not in outside.read_text()


def test_without_the_steering_rules_requests_are_lost(testbed):
    deployed(testbed)
    switch = testbed.parts.network.switches["c"]
    run("ovs-ofctl", "-O", "OpenFlow13", "mod-flows", switch.name, "table=101,actions=drop")
    results = testbed.bench(60)
    outcomes = {(sample.ap, sample.outcome) for sample in results.samples}
    assert outcomes == {("a", "ok"), ("b", "ok"), ("c", "lost"), ("d", "ok")}
    assert any("were lost" in warning for warning in results.warnings)

    # A switch that reconnects gets its rules back.
    (target,) = ovs.vsctl([(switch.name, ("get-controller", switch.name))])
    ovs.vsctl([(switch.name, ("del-controller", switch.name))])
    run("ovs-ofctl", "-O", "OpenFlow13", "del-flows", switch.name)
    ovs.vsctl([(switch.name, ("set-controller", switch.name, target))])
    wait_for(lambda: ovs.dump_flows(switch.name, "table=101"))
    assert {sample.outcome for sample in testbed.bench(40).samples} == {"ok"}
