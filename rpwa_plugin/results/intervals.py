"""Confidence intervals for latencies in a queue, where one sample predicts the next.

The samples are cut into batches, in order of time, that are each much longer than the queue's
relaxation time, in which it forgets its state. The batches' means are then nearly independent.
"""

from math import exp, floor, inf, sqrt
from typing import NamedTuple

import numpy as np
from scipy import stats

from rpwa_plugin.planning.delays import Floats

_FEWEST_SAMPLES = 20
_FEWEST_BATCHES, _MOST_BATCHES = 4, 20
_RELAXATIONS_A_BATCH = 5
FEWEST_RELAXATIONS = _FEWEST_BATCHES * _RELAXATIONS_A_BATCH
_SAMPLES_A_BATCH = 5
_SAMPLES_BEYOND_PERCENTILE = 2


class Interval(NamedTuple):
    low: float
    high: float  # inf if the samples set no upper limit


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
    batches = floor(
        min(_MOST_BATCHES, len(values) / _SAMPLES_A_BATCH, relaxations / _RELAXATIONS_A_BATCH)
    )
    if len(values) < _FEWEST_SAMPLES or batches < _FEWEST_BATCHES:
        return None
    if percent is None:
        found, estimate = _for_mean(values, batches, risk), values.mean()
    else:
        found = _for_percentile(values, percent / 100, batches, risk)
        estimate = np.percentile(values, percent)
    fastest, factor = float(values.min()), exp(min(stats.norm.isf(risk / 2) * least_error, 50))
    excess = float(estimate) - fastest
    return Interval(
        min(found.low, fastest + excess / factor), max(found.high, fastest + excess * factor)
    )


def _variance_of_mean(values: Floats, batches: int) -> float:
    means = [batch.mean() for batch in np.array_split(values, batches)]
    return float(max(np.var(means, ddof=1) / batches, values.var(ddof=1) / len(values)))


def _for_mean(values: Floats, batches: int, risk: float) -> Interval:
    # Waiting is skewed: a run that met no long queue has a low mean and a low variance at once.
    # So the interval is symmetric in the logarithm of the time above the fastest sample.
    fastest = float(values.min())
    excess = float(values.mean()) - fastest
    if excess <= 0:
        return Interval(fastest, fastest)
    half = stats.t.isf(risk / 2, batches - 1) * sqrt(_variance_of_mean(values, batches)) / excess
    return Interval(fastest + excess * exp(-half), fastest + excess * exp(min(half, 50)))


def _for_percentile(values: Floats, level: float, batches: int, risk: float) -> Interval:
    """Order statistics, as if there were only as many samples as are independent."""
    beyond = (values > np.quantile(values, level)).astype(float)
    worth = min(
        (s.var(ddof=1) / _variance_of_mean(s, batches) for s in (values, beyond) if s.var() > 0),
        default=len(values),
    )
    widening = stats.t.isf(risk / 2, batches - 1) / stats.norm.isf(risk / 2)
    count = max(1, floor(worth / widening**2))
    low = stats.binom.ppf(risk / 2, count, level) / (count + 1)
    high = (stats.binom.isf(risk / 2, count, level) + 1) / (count + 1)
    return Interval(
        float(np.quantile(values, low)), float(np.quantile(values, high)) if high < 1 else inf
    )
