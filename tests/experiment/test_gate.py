"""A real program behind its gate acts as on the planned processor."""

import json
import re
import sys
from statistics import fmean, median

import pytest
import yaml

from rpwa_plugin import Testbed
from rpwa_plugin.testbed.machine import core_ghz
from tests.rigs import rpwa

pytestmark = pytest.mark.root

AS_AB_DOES = r"""
import http.client, socket, sys
sock = socket.create_connection(sys.argv[1:], timeout=20)
for _ in range(3):
    sock.sendall(b"GET / HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n")
    (response := http.client.HTTPResponse(sock)).begin()
    print(response.status)
"""


def bench(path, requests, dilation):
    with Testbed(path, dilation=dilation) as testbed:
        return testbed.bench(requests)


def changed(path, rate=None, **keys):
    scenario = yaml.safe_load(path.read_text())
    scenario["types"]["web"] |= keys
    scenario["demand"]["far"]["web"] = rate or scenario["demand"]["far"]["web"]
    path.write_text(yaml.safe_dump(scenario))
    return path


def test_waiting_counts_in_full_and_a_note_gives_the_lines_that_declare_it(inputs):
    results = bench(inputs / "waits.yaml", 50, dilation=5)
    (row,), (app,) = results.types, results.apps
    assert 52 < median(sample.latency_ms for sample in results.samples) < 62
    assert (row.verdict, row.long_run.verdict) == ("missed", "missed")
    assert 52 < row.long_run.ms < 65 and app.waiting_ms == pytest.approx(50, abs=4)
    assert re.search(r"web waits .* workers: 1, waiting: 5\S+ms, blocking: false", str(results))
    assert results.emulation_error_percent < 5 and results.trusted, results.warnings


def test_one_worker_keeps_others_waiting_while_it_waits(inputs):
    server = inputs / "web.py"
    server.write_text(server.read_text().replace("ThreadingHTTPServer", "HTTPServer"))
    results = bench(changed(inputs / "waits.yaml", rate=12), 40, dilation=5)
    (row,), (app,) = results.types, results.apps
    service_ms = app.waiting_ms + app.measured_cycles_per_request / 1e6
    busy = 12 * service_ms / 1e3
    assert row.long_run.ms == pytest.approx(2 + service_ms * (1 + busy / 2 / (1 - busy)), rel=0.08)
    assert max(sample.latency_ms for sample in results.samples) > 1.7 * service_ms
    assert results.trusted, results.warnings


def test_a_program_that_computes_has_an_emulation_error(inputs):
    server = inputs / "web.py"
    keeps_alive = "Handler.protocol_version = 'HTTP/1.1'\nserver = "
    server.write_text(server.read_text().replace("server = ", keeps_alive))
    with Testbed(inputs / "computes.yaml", dilation=10) as testbed:
        results = testbed.bench(30)
        command = [sys.executable, "-c", AS_AB_DOES, *map(str, testbed.service("web"))]
        assert testbed.client("far").pexec(command)[0].split() == ["200"] * 3
    (app,) = results.apps
    assert results.emulation_error_percent < 5 and results.trusted
    assert 2 < app.measured_cycles_per_request / core_ghz() / 1e6 < 5 and app.waiting_ms < 0.5
    assert min(sample.latency_ms for sample in results.samples) > 2 + 2 * core_ghz() / 0.25
    assert {sample.app for sample in results.samples} == {"web-1"}


def test_the_long_run_uses_the_measured_cycles_and_a_note_gives_them(inputs):
    results = bench(inputs / "wrong-size.yaml", 30, dilation=3)
    (row,), (app,) = results.types, results.summary()["apps"]
    cycles = app["measured_cycles_per_request"]
    assert cycles == pytest.approx(fmean(sample.cycles for sample in results.samples))
    assert cycles > 2e6 * core_ghz() and "not the declared 6e5" in " ".join(results.notes)
    assert row.predicted_ms < 8 and row.long_run.ms > cycles / 0.25e6


def test_a_program_with_more_work_than_its_processor_can_do_misses_in_the_long_run(inputs):
    path = changed(inputs / "wrong-size.yaml", rate=150, deadline="5s")
    results = bench(path, 50, dilation=3)
    (row,) = results.types
    assert (row.long_run.ms, row.long_run.verdict) == (None, "missed") and row.verdict != "met"
    assert "more work than the planned processor" in " ".join(results.notes)


def test_starting_is_not_latency(inputs):
    """Under its quota, the start would take 15 s, and hold up every request."""
    results = bench(changed(inputs / "boots.yaml", rate=5), 25, dilation=3)
    assert results.samples[0].latency_ms < 100
    assert sorted(sample.latency_ms for sample in results.samples)[-2] < 150


def test_work_between_requests_is_not_trusted(inputs):
    server = inputs / "web.py"
    chore = "def chore():\n    while not time.sleep(0.1):\n        compute(3)\n\n\n"
    start = "__import__('threading').Thread(target=chore).start()\n"
    server.write_text(server.read_text().replace("server = ", f"{chore}{start}server = "))
    results = bench(inputs / "computes.yaml", 15, dilation=2)
    assert "computed between requests" in " ".join(results.warnings)


def test_a_wait_after_the_reply_is_not_trusted(inputs):
    server = inputs / "web.py"
    source = server.read_text().replace("ThreadingHTTPServer", "HTTPServer")
    server.write_text(source.replace("end_headers()", "end_headers(); time.sleep(0.02)"))
    results = bench(inputs / "computes.yaml", 10, dilation=2)
    assert "waits after each reply" in " ".join(results.warnings)


def test_many_short_waits_add_up(inputs):
    server = inputs / "web.py"
    sleeps = "[(compute(0.2), time.sleep(2e-4)) for _ in range(40)]"
    server.write_text(server.read_text().replace("time.sleep(wait_ms / 1e3)", sleeps))
    # While another process has its core, a program that has woken is not seen to sleep.
    runs = (rpwa("profile", inputs / "waits.yaml", "--requests", 15, "--json") for _ in range(3))
    assert any(json.loads(run.stdout)["web"]["waiting_ms"] > 5 for run in runs)


def test_profile_gives_the_lines_to_paste(inputs):
    path = changed(inputs / "waits.yaml", command=[sys.executable, "web.py", "20", "30"])
    path.write_text(path.read_text().replace("cycles_per_request", "#"))
    found = json.loads(rpwa("profile", path, "--requests", 8, "--json").stdout)
    assert 20 < found["web"]["cycles_per_request"] / core_ghz() / 1e6 < 26
    assert found["web"]["waiting_ms"] == pytest.approx(30, abs=6)
    printed = rpwa("profile", path, "--requests", 3, "--type", "web").stdout
    cycles = float(yaml.safe_load(printed)["types"]["web"]["cycles_per_request"])
    assert cycles == pytest.approx(found["web"]["cycles_per_request"], rel=0.2)
    assert "blocking: false" in printed
    wrong = rpwa("profile", path, "--type", "wbe")
    assert wrong.returncode == 2 and "Did you mean 'web'?" in wrong.stderr
