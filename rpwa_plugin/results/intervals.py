"""Confidence intervals for measured latencies, by batch means."""

from math import floor, inf

import numpy as np
from scipy import stats

from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.simulation.batch_means import (
    FEWEST_BATCHES,
    RELAXATIONS_A_BATCH,
    Interval,
    batches_in,
    half_width,
    skewed,
    students_t,
    variance_of_mean,
)

_FEWEST_SAMPLES = 20
FEWEST_RELAXATIONS = FEWEST_BATCHES * RELAXATIONS_A_BATCH
_SAMPLES_A_BATCH = 5
_SAMPLES_BEYOND_PERCENTILE = 2


def percentile(values: Floats, percent: float) -> float | None:
    """None if too few samples lie beyond it for it to mean anything."""
    if len(values) * (100 - percent) / 100 < _SAMPLES_BEYOND_PERCENTILE:
        return None
    return float(np.percentile(values, percent))


def enough_samples(percent: float | None) -> float:
    """So many independent ones nearly always give an interval with an upper limit."""
    return max(2 * _FEWEST_SAMPLES, 10 / (1 - percent / 100) if percent else 0)


def interval(
    values: Floats, percent: float | None, relaxations: float, least_error: float, risk: float
) -> Interval | None:
    """The mean, or this percentile, lies within the result but for this risk. None: too few.

    `relaxations` is how many of the queue's relaxation times the samples span. A run that met
    no long queue looks steadier than it is, so the result is no narrower than `least_error`: the
    model's standard error, as a share of the time above the fastest sample.
    """
    batches = min(batches_in(relaxations), len(values) // _SAMPLES_A_BATCH)
    if len(values) < _FEWEST_SAMPLES or batches < FEWEST_BATCHES:
        return None
    fastest = float(values.min())
    if percent is None:
        estimate = float(values.mean())
        found = skewed(fastest, estimate, half_width(values, batches, risk))
    else:
        estimate = float(np.percentile(values, percent))
        found = _for_percentile(values, percent / 100, batches, risk)
    least = skewed(fastest, estimate, stats.norm.isf(risk / 2) * least_error * (estimate - fastest))
    return Interval(min(found.low, least.low), max(found.high, least.high))


def _for_percentile(values: Floats, level: float, batches: int, risk: float) -> Interval:
    """Order statistics, as if there were only as many samples as are independent."""
    beyond = (values > np.quantile(values, level)).astype(float)
    worth = min(
        (s.var(ddof=1) / variance_of_mean(s, batches) for s in (values, beyond) if s.var() > 0),
        default=len(values),
    )
    widening = students_t(risk, batches) / stats.norm.isf(risk / 2)
    count = max(1, floor(worth / widening**2))
    low = stats.binom.ppf(risk / 2, count, level) / (count + 1)
    high = (stats.binom.isf(risk / 2, count, level) + 1) / (count + 1)
    return Interval(
        float(np.quantile(values, low)), float(np.quantile(values, high)) if high < 1 else inf
    )
