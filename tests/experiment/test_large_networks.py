"""A network that is shared out among several switch daemons, and a load that takes long."""

import os
import signal
from pathlib import Path

import pytest

from rpwa_plugin import Testbed
from rpwa_plugin.testbed.switch_daemons import ONE_DAEMON, share_out
from tests.rigs import DILATION, ring, rpwa, samples_of, summary_of, under_load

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


@pytest.mark.root
def test_ctrl_c_during_planning_ends_the_run_and_keeps_the_plan(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import signal\n"
        "from rpwa_plugin.planning.rpwa_d.method import solve as paper\n"
        "def solve(problem):\n"
        "    found = paper(problem)\n"
        "    signal.raise_signal(signal.SIGINT)\n"
        "    return found\n"
    )
    scenario, folder = ring(tmp_path), tmp_path / "run"
    words = ("run", scenario, "--dilation", DILATION, "--requests", 20, "--no-report")
    stopped = rpwa(*words, "--method", f"{tmp_path / 'mine.py'}:solve", "-o", folder)
    assert stopped.returncode == 130 and "Load:" not in stopped.stderr, stopped.stderr
    assert rpwa(*words, "--plan", folder / "plan.json", "-o", tmp_path / "again").returncode == 0


@pytest.mark.root
def test_the_death_of_the_containers_starter_ends_the_run_and_leaves_nothing(tmp_path):
    with under_load(ring(tmp_path), tmp_path / "run", "--requests", 10_000) as (process, traces):
        pids = traces.pids_of("testbed.container_init")
        parents = {p: int(Path(f"/proc/{p}/stat").read_text().split()[3]) for p in pids}
        (starter,) = (pid for pid in pids if parents[pid] not in pids)
        os.kill(starter, signal.SIGKILL)
        errors = process.communicate(timeout=120)[1]
    assert process.returncode == 4 and "starter of the containers was killed" in errors
    assert not summary_of(tmp_path / "run")["trusted"] and traces.left_behind() == []
