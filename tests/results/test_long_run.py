"""A run's long run rests on what the run measured."""

from dataclasses import replace

import pytest

from rpwa_plugin.results.results import evaluate
from rpwa_plugin.scenario import AppDown, Event, Link, LinkDelay
from tests.results.ideal_runs import kind, with_samples
from tests.results.test_ideal_runs import pair

LINK, WEB = Link("a", "b", 2.0), kind("web", deadline_ms=16)  # 14 ms at 400 requests/s


def test_a_faithful_run_has_the_predicted_long_run_beside_its_own_figures():
    record = pair(LINK, WEB, rps=400)
    results = evaluate(record)
    for row in (*results.types, *results.loads):
        assert row.long_run.low_ms < row.predicted_ms < row.long_run.high_ms
        assert row.long_run.verdict == "met"
    without = evaluate(record, simulate=False)
    assert [replace(row, long_run=None) for row in results.loads] == list(without.loads)
    assert set(results.summary()["types"][0]["long_run"]) == {"ms", "low_ms", "high_ms", "verdict"}
    assert "long run (simulated)" in str(results) and "simulated" not in str(without)


def test_a_slow_link_shows_in_it():
    (row,) = evaluate(pair(LINK, WEB, rps=400, added_ms=lambda _: 1.5)).types
    assert (row.long_run.ms, row.long_run.verdict) == (pytest.approx(17, rel=0.03), "missed")


def test_an_app_that_is_a_little_slow_fails_the_check_of_a_trusted_run():
    record = pair(LINK, kind("web", deadline_ms=110), rps=490)
    starved = with_samples(record, lambda sample: sample._replace(cycles=sample.cycles / 1.001))
    faithful, slow = (evaluate(r).types[0].long_run for r in (record, starved))
    assert slow.ms > 1.03 * faithful.ms

    late = evaluate(pair(LINK, kind("web", deadline_ms=80), rps=490))
    assert late.trusted and late.types[0].verdict == "too few" and not late.passed


def test_a_clearly_slow_app_is_named():
    record = pair(LINK, WEB, rps=400)
    starved = with_samples(record, lambda sample: sample._replace(cycles=sample.cycles / 1.04))
    assert "up to 4% slower than planned" in " ".join(evaluate(starved).notes)
    assert "slower than planned" not in " ".join(evaluate(record).notes)


def test_it_is_over_the_phases_of_periodic_sources_that_share_a_link():
    kinds = (replace(kind(name), arrivals="periodic", sizes="constant") for name in "xy")
    results = evaluate(pair(replace(LINK, bandwidth_mbps=1), *kinds, rps=100))
    found = results.types[0].long_run
    assert found.high_ms - found.low_ms > 0.7  # of the 1 ms for which a frame takes the link
    assert "The long run of x, y depends on the phases" in " ".join(results.notes)


def test_it_is_of_the_state_after_the_last_event():
    results = evaluate(pair(LINK, WEB, rps=400, events=[Event(2000, LinkDelay("a", "b", 5.0))]))
    assert results.types[0].long_run.ms == pytest.approx(20, rel=0.03)
    assert "last state" in " ".join(results.notes)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        ({"cut_short_by": KeyboardInterrupt()}, "ended early"),
        ({"samples": (), "visits": ()}, "No answered request measured web-1"),
    ],
)
def test_without_ground_it_is_missing_and_a_note_says_why(spoil, words):
    record = pair(LINK, WEB)
    results = evaluate(replace(record, offered=replace(record.offered, **spoil)))
    assert results.summary()["types"][0]["long_run"] is None
    assert words in " ".join(results.notes)


def test_a_load_whose_app_is_down_has_none():
    results = evaluate(pair(LINK, WEB, events=[Event(2000, AppDown("web-1"))]))
    assert results.types[0].long_run is None and "no long run" in " ".join(results.notes)
