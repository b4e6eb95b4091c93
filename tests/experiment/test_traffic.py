"""Traffic that is not the paper's, and the long run, on a real testbed."""

import sys
from collections import Counter

import pytest

from rpwa_plugin import Testbed
from rpwa_plugin.planning import App, Assignment, Plan, Server
from rpwa_plugin.scenario import Event, ServerDown
from tests.rigs import DILATION, ring

pytestmark = pytest.mark.root

ECHO = """
import os, socket
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.bind(("", int(os.environ["RPWA_PORT"])))
while True:
    data, client = sock.recvfrom(65535)
    sock.sendto(b"%d" % len(data), client)
"""
ASK_LARGE = """
import socket, sys, time
socks = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(40)]
for number, sock in enumerate(socks):
    sock.bind(("", 40000 + 2 * number))
    sock.sendto(b"x" * 5000, (sys.argv[1], int(sys.argv[2])))
    time.sleep(0.02)
time.sleep(3)
for sock in socks:
    try:
        print(sock.recv(99, socket.MSG_DONTWAIT).decode())
    except OSError:
        print("refused")
"""


def pair(folder, bandwidth=None, **kind):
    link = {
        "between": ["a", "b"],
        "delay": "4ms",
        **({"bandwidth": bandwidth} if bandwidth else {}),
    }
    return ring(
        folder, kind={"rate": 0, **kind}, topology={"links": [link]}, demand={"b": {"web": 20}}
    )


def from_b_to_a(share):
    apps, loads = (
        (App("web-1", "web", "a", 1),),
        (Assignment("b", "web", "web-1", 20, 20 * share, None),),
    )
    return Plan("given", "feasible", 3, None, share, 0, (Server("a", "box", 2),), apps, loads)


def test_large_requests_queue_on_a_link_and_are_admitted_whole(tmp_path):
    sizes = {"request_bytes": 20_000, "reply_bytes": 4000, "sizes": "constant", "deadline": "1s"}
    with Testbed(pair(tmp_path, "4Mbps", **sizes), dilation=DILATION / 3) as testbed:
        testbed.deploy(from_b_to_a(0.5))
        results = testbed.bench(120)
    outcomes = Counter(sample.outcome for sample in results.samples)
    assert outcomes.keys() == {"ok", "rejected"} and 40 < outcomes["ok"] < 80
    assert results.warnings == ()
    idle_ms = 40 + 8 + 2 + 8  # sending both, the app, the link
    latencies_ms = [sample.latency_ms for sample in results.samples if sample.latency_ms]
    assert min(latencies_ms) == pytest.approx(idle_ms, rel=0.05)
    assert max(latencies_ms) > idle_ms + 20
    assert results.types[0].long_run.ms == pytest.approx(idle_ms + 40 * 0.4 / 1.2, rel=0.08)
    assert "busy: a to b (40%)" in " ".join(results.notes)


def test_a_replan_keeps_to_a_thin_link_whose_queue_is_then_no_surprise(tmp_path):
    kind = {"rate": 0, "request_bytes": 20_000, "sizes": "constant", "deadline": "250ms"}
    link = {"between": ["a", "b"], "delay": "4ms", "bandwidth": "4Mbps"}  # for 25 requests/s
    keys = {"demand": {"b": {"web": 40}}, "existing": {"a": "box", "b": "box"}}
    keys["topology"] = {"links": [link]}
    with Testbed(ring(tmp_path, kind=kind, **keys), dilation=6) as testbed:
        assert [app.site for app in testbed.deploy(testbed.plan()).apps] == ["b"]
        results = testbed.bench(duration_s=3, events=[Event(300, ServerDown("b"))])
    _, new = results.plans
    assert 0.5 < new.admitted_fraction < 25 / 40 and "from b to a" in new.notes[-1]
    assert not [warning for warning in results.warnings if "testbed changed" in warning]


def test_a_bursty_trace_is_sent_as_written_and_is_no_surprise(tmp_path):
    rows = [(600 * burst + n, "c", 1_000_000 + n) for burst in (0, 1) for n in range(40)]
    lines = ["time_ms,ap,cycles", *(",".join(map(str, row)) for row in rows)]
    (tmp_path / "trace.csv").write_text("\n".join(lines))
    scenario = ring(tmp_path, kind={"arrivals": "trace.csv", "rate": 0, "cycles_per_request": 1e6})
    with Testbed(scenario, dilation=2 * DILATION) as testbed:
        testbed.plan("delay-aware")
        results = testbed.bench(80)
    assert [(s.ap, s.cycles) for s in results.samples] == [row[1:] for row in rows]
    assert [s.sent_ms for s in results.samples] == pytest.approx([r[0] for r in rows], abs=5)
    assert not results.summary()["timeline"] and results.types[0].long_run


def test_the_measured_and_the_long_run_intervals_overlap_and_a_starved_app_shows(tmp_path):
    with Testbed(ring(tmp_path, kind={"deadline": "20ms"}), dilation=DILATION) as testbed:
        testbed.plan("delay-aware")
        (row,) = testbed.bench(600).types
        for container in testbed.parts.deployment.containers.values():
            container.cgroup.limit(container.cores / 4, 0.02)
        starved = testbed.bench(60)
    assert row.verdict == "met"
    assert row.long_run.low_ms < row.high_ms and row.low_ms < row.long_run.high_ms
    assert row.long_run.ms == pytest.approx(row.predicted_ms, rel=0.1)
    assert starved.types[0].long_run.verdict == "missed" and not starved.passed


def test_admission_holds_for_a_users_datagram_in_ip_fragments(tmp_path):
    own = {"command": [sys.executable, "-c", ECHO], "port": 53, "protocol": "udp"}
    with Testbed(pair(tmp_path, **own), dilation=1) as testbed:
        testbed.deploy(from_b_to_a(0.25))
        command = [sys.executable, "-c", ASK_LARGE, *map(str, testbed.service("web"))]
        answers = testbed.client("b").pexec(command)[0].split()
    assert Counter(answers) == {"5000": 10, "refused": 30}
