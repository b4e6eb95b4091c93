"""Intervals and verdicts, on simulated M/M/1 queues whose true values are known."""

from math import log, sqrt

import numpy as np
import pytest

from rpwa_plugin.results.intervals import interval, percentile
from rpwa_plugin.results.prediction import Response, predicted_ms


def latencies(draw, utilisation, count):
    """With a service rate of 1, from the steady state."""
    gaps, sizes = draw.exponential(1 / utilisation, count), draw.exponential(1, count)
    found = [draw.exponential(1 / (1 - utilisation))]
    for gap, size in zip(gaps, sizes, strict=True):
        found.append(max(found[-1] - gap, 0) + size)
    return np.array(found[1:])


@pytest.mark.parametrize(
    ("utilisation", "count", "percent"),
    [(0.2, 100, None), (0.5, 400, None), (0.8, 3000, None), (0.5, 2000, 95), (0.3, 2000, 99)],
)
def test_about_95_percent_of_intervals_hold_the_true_value(utilisation, count, percent):
    draw = np.random.default_rng(1)
    true = (-log(1 - percent / 100) if percent else 1) / (1 - utilisation)
    memories = count / utilisation * (1 - sqrt(utilisation)) ** 2
    error = (1 + utilisation) / (1 - utilisation) / sqrt(count)
    runs = (latencies(draw, utilisation, count) for _ in range(300))
    found = [interval(values, percent, memories, error, 0.05) for values in runs]
    assert sum(low <= true <= high for low, high in found) >= 0.92 * len(found)
    assert np.median([low for low, _ in found]) > 0.6 * true  # and they are narrow enough to use


def test_a_run_that_is_short_beside_the_queues_memory_has_no_interval():
    values = latencies(np.random.default_rng(1), 0.95, 1000)
    assert interval(values, None, 1000 / 0.95 * (1 - sqrt(0.95)) ** 2, 0, 0.05) is None


def test_a_percentile_needs_samples_beyond_it():
    assert percentile(np.arange(100.0), 99) is None
    assert percentile(np.arange(101.0), 95) == 95


def test_a_types_prediction_is_that_of_all_its_requests():
    loads, draw = [Response(30, 2, 1, 0), Response(10, 8, 3, 0)], np.random.default_rng(1)
    mixed = np.concatenate([2 + draw.exponential(1, 300_000), 8 + draw.exponential(3, 100_000)])
    assert predicted_ms(loads, None) == pytest.approx(mixed.mean(), rel=0.01)
    assert predicted_ms(loads, 99) == pytest.approx(np.percentile(mixed, 99), rel=0.01)
