"""The replay and the long run of apps with workers and waiting, built in or the user's."""

from dataclasses import replace
from math import inf
from pathlib import Path

import pytest

from rpwa_plugin.results.concurrency import Concurrency
from rpwa_plugin.results.results import evaluate
from rpwa_plugin.scenario import Link, Service
from tests.results.ideal_runs import kind, with_samples
from tests.results.test_ideal_runs import behind_a_gate, pair

LINK = Link("a", "b", 1.0)
FOUR = replace(kind("web", cycles=2.5e6), workers=4)  # M/M/4: 10 ms each, and 15.09 ms at 300/s
WAITS = replace(kind("web", cycles=1e7), waiting_ms=20.0)  # M/G/1: 55 ms at 20/s
PROGRAM = Service(("web",), 80, "http", Path())


def declared_as(record, **keys):
    types = {"web": replace(record.scenario.types["web"], **keys)}
    return replace(record, scenario=replace(record.scenario, types=types))


@pytest.mark.parametrize(
    ("web", "rps", "ms"),
    [(FOUR, 300, 15.09), (WAITS, 20, 55.0), (replace(WAITS, blocking=False), 20, 32.5)],
)
def test_the_long_run_has_the_workers_and_the_slowness_of_their_computing(web, rps, ms):
    record = pair(LINK, web, rps=rps)
    results = evaluate(record)
    assert results.types[0].long_run.ms == pytest.approx(2 + ms, rel=0.03)
    assert "slower than planned" not in " ".join(results.notes)
    starved = with_samples(record, lambda sample: sample._replace(cycles=sample.cycles / 1.04))
    assert "up to 4% slower than planned" in " ".join(evaluate(starved).notes)


@pytest.mark.parametrize(
    ("web", "rps", "keys"),
    [
        (FOUR, 300, {"workers": 2}),
        (WAITS, 20, {"blocking": False}),
        (WAITS, 20, {"waiting_ms": 17}),
    ],
)
def test_an_app_that_does_not_act_as_declared_is_not_trusted(web, rps, keys):
    results = evaluate(declared_as(pair(LINK, web, rps=rps), **keys), simulate=False)
    assert results.emulation_error_percent > 5 and not results.trusted


def test_a_program_is_replayed_with_the_workers_that_it_has():
    record = pair(LINK, replace(FOUR, service=PROGRAM), rps=300)
    results = evaluate(behind_a_gate(record, processes=4))
    assert results.trusted and results.emulation_error_percent < 1e-6
    assert "these lines" not in " ".join(results.notes)
    assert results.types[0].long_run.low_ms < 17.09 < results.types[0].long_run.high_ms

    fewer = evaluate(behind_a_gate(record, processes=3), simulate=False)
    assert fewer.emulation_error_percent > 5 and not fewer.trusted
    assert "only 3 of its 4 workers" in " ".join(fewer.notes)


def test_a_program_is_trusted_only_for_as_many_waits_as_it_was_seen_in():
    web = replace(kind("web", 1e6), service=PROGRAM, waiting_ms=50.0, blocking=False)
    record = declared_as(pair(LINK, web, rps=200), waiting_ms=0.0, blocking=True)
    results = evaluate(behind_a_gate(record, 50.0, limit=inf, seen=40))
    assert results.trusted and results.emulation_error_percent < 1e-6
    assert results.types[0].long_run.ms == pytest.approx(53.25, rel=0.01)
    assert "workers: 1, waiting: 50ms, blocking: false" in " ".join(results.notes)

    untested = evaluate(behind_a_gate(record, 50.0, limit=inf, seen=10), simulate=False)
    assert untested.emulation_error_percent is None
    assert "only 10 requests at once" in " ".join(untested.warnings)


def test_the_long_run_of_a_pool_queues_for_its_places():
    """M/D/2 at 50% waits for 0.177 of a service."""
    web = replace(kind("web", 1e3), service=PROGRAM, waiting_ms=10.0, workers=2)
    record = declared_as(pair(LINK, web, rps=100), workers=1)
    results = evaluate(behind_a_gate(record, 10.0, has_threads=True, limit=2))
    assert results.trusted and results.types[0].long_run.ms == pytest.approx(13.77, rel=0.02)


THREADS = Concurrency(has_threads=True)


@pytest.mark.parametrize(
    ("found", "waiting_ms", "keys", "words"),
    [
        (Concurrency(4), 0, {}, "took turns on the CPU of 1. The run"),
        (Concurrency(4), 0, {"workers": 4}, None),
        (Concurrency(), 0, {"workers": 4}, "these lines: workers: 1"),
        (Concurrency(), 0, {"waiting_ms": 20}, "these lines: workers: 1, waiting: 0ms"),
        (THREADS, 0, {}, None),
        (THREADS, 0, {"workers": 8}, "let the 8 workers of web compute at once"),
        (
            THREADS._replace(limit=4),
            50,
            {"waiting_ms": 50},
            "workers: 4, waiting: 50ms, blocking: t",
        ),
        (THREADS._replace(limit=40), 50, {"waiting_ms": 50}, "1, waiting: 50ms, blocking: false"),
        (Concurrency(limit=inf), 50, {"waiting_ms": 50, "blocking": False}, None),
        (Concurrency(limit=1), 50, {"waiting_ms": 50, "blocking": False}, "blocking: true"),
    ],
)
def test_a_note_tells_what_the_type_declares_otherwise(found, waiting_ms, keys, words):
    notes = list(found.notes(replace(kind("web"), **keys), 2.0, waiting_ms))
    assert words in " ".join(notes) if words else notes == []
