"""Where a run's note or warning names a cure, the same run with that cure is rid of it."""

import re
from dataclasses import replace

import pytest

from rpwa_plugin.results.results import evaluate
from rpwa_plugin.scenario import Demand, Event, Link
from tests.results import ideal_runs
from tests.results.ideal_runs import kind
from tests.results.test_ideal_runs import pair

LINK = Link("a", "b", 2.0)


def named(option, results):
    return float(re.search(rf"--{option} ([\d.]+)", " ".join(results.warnings + results.notes))[1])


@pytest.mark.parametrize(
    ("rps", "percentile"), [(20, None), (250, None), (350, None), (100, 99), (300, 95)]
)
def test_the_duration_that_is_named_gives_a_verdict(monkeypatch, rps, percentile):
    def run(ms, seed):
        monkeypatch.setattr(ideal_runs, "LENGTH_MS", ms)
        record = pair(LINK, kind("web", percentile=percentile), rps=rps, seed=seed)
        return evaluate(record, simulate=False)

    short = run(400, 0)
    assert short.types[0].verdict == "too few"
    for seed in range(2):
        longer = run(1e3 * named("duration", short), seed)
        assert (longer.types[0].verdict, longer.notes) == ("met", ())


def test_a_load_that_ended_by_its_count_is_told_to_drop_that_for_a_late_event():
    record = pair(LINK, kind("web"))
    late = replace(record.scenario, events=(Event(9000, Demand({("b", "web"): 10})),))
    record = replace(record, scenario=late, setup=replace(record.setup, requests=800))
    results = evaluate(record, simulate=False)
    assert named("duration", results) > 9 and "without --requests" in results.notes[0]


@pytest.mark.parametrize("wall_ms", [3, 40])
def test_the_dilation_that_is_named_gives_a_trusted_run(wall_ms):
    def run(dilation):
        record = pair(LINK, kind("web"), added_ms=lambda _: wall_ms / dilation)
        offered = replace(record.offered, mean_lateness_ms=wall_ms / dilation)
        setup = replace(record.setup, dilation=dilation)
        return evaluate(replace(record, offered=offered, setup=setup), simulate=False)

    spoilt = run(10)
    assert not spoilt.trusted
    assert run(named("dilation", spoilt)).trusted
