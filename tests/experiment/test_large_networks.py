"""A network that is shared out among several switch daemons, and a load that takes long."""

import os
import signal

import pytest

from rpwa_plugin import Testbed
from rpwa_plugin.testbed.switch_daemons import ONE_DAEMON, share_out
from tests.rigs import DILATION, ring, samples_of, summary_of, under_load

LEAVES = [f"leaf{n}" for n in range(20)]


def comb(folder):
    """24 switches, with load at the first and the last."""
    links = [{"between": list(ends), "delay": "4ms"} for ends in ("ab", "bc", "cd")]
    links += [{"between": ["abcd"[n // 5], leaf], "delay": "4ms"} for n, leaf in enumerate(LEAVES)]
    return ring(folder, topology={"links": links}, access_points=["a", LEAVES[-1]])


def test_each_switch_gets_one_daemon_and_a_large_one_its_own(monkeypatch):
    ports = {"s1": 30, "s2": 20, "s3": 1, "s4": 90, "s5": 2}
    assert share_out(ports, userspace=True) == [["s1", "s2"], ["s3"], ["s4"], ["s5"]]
    assert share_out(ports, userspace=False) == [list(ports)]
    monkeypatch.setenv(ONE_DAEMON, "1")
    assert share_out(ports, userspace=True) == [list(ports)]


@pytest.mark.root
def test_requests_cross_daemons_and_the_tools_find_each_switch(tmp_path):
    with Testbed(comb(tmp_path), dilation=2 * DILATION) as testbed:
        if testbed.parts.backends.datapath == "userspace":
            assert len(testbed.parts.network.pausable) > 1
        for switch in testbed.net.switches:
            assert f"{switch.name}-eth1" in switch.vsctl("list-ports", switch.name)
            assert "table=0" in switch.dpctl("dump-flows", "-O", "OpenFlow13")
        results = testbed.bench(40)
    assert {(s.ap, s.outcome) for s in results.samples} == {("a", "ok"), (LEAVES[-1], "ok")}
    assert min(s.latency_ms for s in results.samples if s.ap != "a") > 2 * 4 * 4


@pytest.mark.root
def test_the_death_of_the_last_daemon_ends_the_run_and_leaves_nothing(tmp_path):
    with under_load(comb(tmp_path), tmp_path / "run", "--requests", 10_000) as (process, traces):
        os.kill(traces.pids_of("ovs-vswitchd unix")[-1], signal.SIGKILL)
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == 4 and "switch daemon" in errors and "Traceback" not in errors
    assert samples_of(tmp_path / "run") and not summary_of(tmp_path / "run")["trusted"]
    assert traces.left_behind() == []


@pytest.mark.root
def test_a_long_load_is_announced_once_before_anything_is_measured(tmp_path):
    with under_load(ring(tmp_path), tmp_path / "run", "--duration", "1h") as (process, _):
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    assert errors.count(f"will take about {DILATION}.0 hours") == 1 and "--duration" in errors
    assert errors.index("will take about") < errors.index("Measured 4 links")
