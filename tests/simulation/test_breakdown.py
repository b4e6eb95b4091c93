"""Where the time goes, against closed forms."""

from dataclasses import astuple

import pytest

from rpwa_plugin.scenario import Link
from rpwa_plugin.simulation.breakdown import breakdown
from rpwa_plugin.simulation.engine import simulate_flows
from rpwa_plugin.simulation.long_run import judged
from tests.simulation.rigs import flows

THIN = [Link("a", "b", 1.0, bandwidth_mbps=12)]  # 15 kB take 10 ms
TWO = [Link("a", "b", 1.0, jitter_ms=0.5), Link("a", "c", 3.0)]
REPLY_MS = 8 * 128 / 12e3


@pytest.mark.parametrize(
    ("given", "keys", "parts_ms"),
    [
        ((4, {"b": 100, "c": 200}, TWO), {"workers": 4}, (14 / 3, 0, 0, 270 / 53, 10, 0)),
        ((1, {"b": 20}), {"waiting_ms": 20}, (2, 0, 0, 25, 10, 20)),
        ((1, {"b": 20}), {"waiting_ms": 20, "blocking": False}, (2, 0, 0, 2.5, 10, 20)),
        (
            (5, {"b": 50}, THIN),
            {"request_bytes": 15_000, "sizes": "constant"},
            (2, 10 + REPLY_MS, 5, 0, 2, 0),
        ),
        (
            (1, {"b": 20, "c": 20}, [Link("a", "b", 1.0), TWO[1]]),
            {"arrivals": "periodic", "sizes": "constant"},
            (4, 0, 0, 1, 10, 0),
        ),
    ],
    ids=["M/M/4", "blocking", "not blocking", "M/D/1 on a link", "over phases"],
)
def test_the_parts_have_their_closed_forms_and_add_up_to_the_mean(given, keys, parts_ms):
    loads = flows(*given, **keys)
    parts = simulate_flows(loads, {}, 0, 2e7)
    mean_ms, *found_ms = astuple(breakdown([(flow, parts[flow.load]) for flow in loads]))
    assert found_ms == pytest.approx(parts_ms, rel=0.04, abs=0.01)
    assert sum(found_ms) == pytest.approx(mean_ms, abs=1e-5)
    assert mean_ms == pytest.approx(judged(loads, [parts] * 3)[None, "web"].ms, rel=1e-5)


def test_an_endless_queue_has_none():
    (flow,) = flows(1, {"b": 101})
    assert breakdown([(flow, simulate_flows([flow], {}, 0, 1e5)[flow.load])]) is None
