"""Apps with workers and waiting on the testbed: built in, and the user's."""

from dataclasses import replace
from math import inf
from statistics import median

import pytest
import yaml

from rpwa_plugin import Testbed
from rpwa_plugin.planning import App, Assignment, Plan, Server
from rpwa_plugin.scenario import load_scenario
from tests.rigs import rpwa

pytestmark = pytest.mark.root

HTTP = {"port": 8080, "protocol": "http", "cycles_per_request": 1e7}
CLIENT = """
from urllib.request import ProxyHandler, build_opener
opener = build_opener(ProxyHandler({}))
def ask(address, port):
    opener.open(f"http://{address}:{port}/").read()
"""


def gunicorn(options, cpu_ms, wait_ms):
    command = f"gunicorn --bind 0.0.0.0:8080 {options} wsgi:app"
    return HTTP | {"command": command, "env": {"CPU_MS": cpu_ms, "WAIT_MS": wait_ms}}


def write(folder, types):
    """All at one switch, so that a latency is the time in the app."""
    usual = {"deadline": "5s", "min_cpu": "0.1GHz", "max_cpu": "1GHz", "rate": 1}
    scenario = {
        "topology": {"switches": ["a"], "links": []},
        "types": {name: usual | keys for name, keys in types.items()},
        "servers": {"box": {"cpu": "20GHz"}},
    }
    (path := folder / "types.yaml").write_text(yaml.safe_dump(scenario))
    return path


def largest_apps(scenario):
    apps = tuple(App(name, name, "a", kind.max_cpu_ghz) for name, kind in scenario.types.items())
    loads = tuple(Assignment(*x, x[1], rps, rps, None) for x, rps in scenario.demand_rps.items())
    return Plan("given", "feasible", 20.0, None, 1.0, 0.0, (Server("a", "box", 20.0),), apps, loads)


def bench_at_half_the_cpu(testbed, plan):
    """The apps are resized as in a re-plan, but the replay is not told."""
    halved = tuple(replace(app, cpu_ghz=app.cpu_ghz / 2) for app in plan.apps)
    testbed.parts.deployment.switch_to(replace(plan, apps=halved))
    return testbed.bench(duration_s=0.3, replan=False)


def error_percent(results, name, workers, ms_a_cycle, waiting_ms=0.0, blocking=True):
    """Against a queue that is worked out here, from the samples alone."""
    free_ms, off_ms, total_ms = [-inf] * workers, 0.0, 0.0
    for sample in (sample for sample in results.samples if sample.type == name):
        computed_ms = max(sample.sent_ms, min(free_ms)) + sample.cycles * ms_a_cycle
        free_ms[free_ms.index(min(free_ms))] = computed_ms + waiting_ms * blocking
        off_ms += abs(sample.sent_ms + sample.latency_ms - computed_ms - waiting_ms)
        total_ms += sample.latency_ms
    return 100 * off_ms / total_ms


def test_the_built_in_app_has_workers_and_waiting(tmp_path):
    slow = {"cycles_per_request": 2e7, "rate": 20}
    quick = {"cycles_per_request": 2e6, "rate": 40, "deadline": "0.1s"}  # silent as it first waits
    types = {
        "four": slow | {"workers": 4, "rate": 35},
        "blocks": slow | {"waiting": "20ms", "rate": 15},
        "both": slow | {"workers": 2, "waiting": "60ms"},
        "frees": quick | {"workers": 2, "waiting": "0.7s", "blocking": False},
    }
    scenario = load_scenario(write(tmp_path, types))
    with Testbed(scenario, dilation=4) as testbed:
        plan = testbed.deploy(largest_apps(scenario))
        results = testbed.bench(duration_s=1.2)
        resized = bench_at_half_the_cpu(testbed, plan)
    assert results.trusted and not results.summary()["timeline"], results.warnings
    for name, kind in scenario.types.items():
        ideal = kind.workers, kind.workers / 1e6, kind.waiting_ms, kind.blocking
        assert error_percent(results, name, *ideal) < 10
    assert 10 < next(app for app in results.apps if app.name == "four").used_percent < 95
    assert error_percent(resized, "four", 4, 8 / 1e6) < 10


def test_programs_act_as_on_the_workers_that_they_have(inputs):
    (inputs / "client.py").write_text(CLIENT)
    called = {"protocol": "tcp", "request": {"function": "client.py:ask"}, "rate": 8}
    small = {"max_cpu": "0.5GHz", "workers": 4}
    types = {
        "four": gunicorn("--workers 4", 4, 0) | small | {"rate": 25},
        "one": gunicorn("--workers 1", 4, 0) | small | {"rate": 8},
        "called": gunicorn("--workers 4", 4, 0) | small | called,
        "pool": HTTP | {"command": "python3 event_loop.py 100 2", "rate": 15},
        "loop": HTTP | {"command": "python3 event_loop.py 100", "rate": 15},
    }
    scenario = load_scenario(write(inputs, types))
    with Testbed(scenario, dilation=4) as testbed:
        plan = testbed.deploy(largest_apps(scenario))
        results = testbed.bench(duration_s=1.2)
        resized = bench_at_half_the_cpu(testbed, plan)
    assert results.trusted and results.emulation_error_percent < 5, results.warnings
    # The samples don't tell the part of the cycles that comes after the reply.
    assert error_percent(results, "four", 4, 8 / 1e6) < 25 < error_percent(results, "four", 1, 2e-6)
    assert error_percent(results, "one", 1, 8 / 1e6) < 25
    assert error_percent(results, "pool", 2, 1 / 1e6, 100) < 15
    assert 100 < median(s.latency_ms for s in results.samples if s.type == "loop") < 125
    (row,) = (row for row in results.types if row.type == "called")
    assert row.long_run.ms == pytest.approx(row.mean_ms, rel=0.15)
    notes = {note.split()[0]: note for note in results.notes if "these lines" in note}
    assert notes.keys() == {"one", "pool", "loop"}
    assert notes["one"].endswith("workers: 1") and notes["loop"].endswith("blocking: false")
    assert "for 2 at a time" in notes["pool"]
    assert error_percent(resized, "four", 4, 16 / 1e6) < 25
    assert resized.emulation_error_percent > 5 and not resized.trusted


def test_profile_finds_the_workers(inputs):
    types = {
        "processes": gunicorn("--workers 4", 1, 0),
        "threads": gunicorn("--threads 3", 0, 60),
    }
    printed = rpwa("profile", write(inputs, types), "--requests", 4).stdout
    found = yaml.safe_load(printed)["types"]
    pasted = load_scenario(write(inputs, {name: types[name] | found[name] for name in types}))
    processes, threads = pasted.types.values()
    assert (processes.workers, threads.workers, threads.blocking) == (4, 3, True)
    assert processes.waiting_ms < 2 and 55 < threads.waiting_ms < 75
