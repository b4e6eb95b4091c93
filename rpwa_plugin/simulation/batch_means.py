"""Batch means, for measured and simulated latencies alike.

In a queue, one sample predicts the next. So a series is cut into batches, in order of time, that
are each much longer than the queue's relaxation time, in which it forgets its state. The batches'
means are then nearly independent.
"""

from functools import cache
from math import exp, floor, sqrt
from typing import NamedTuple

import numpy as np
from scipy import stats

from rpwa_plugin.planning.delays import Floats

FEWEST_BATCHES, MOST_BATCHES = 4, 20
RELAXATIONS_A_BATCH = 5


class Interval(NamedTuple):
    low: float
    high: float  # inf if the samples set no upper limit


def batches_in(relaxations: float) -> int:
    """How many nearly independent ones a series of so many relaxation times has."""
    return floor(min(MOST_BATCHES, relaxations / RELAXATIONS_A_BATCH))


@cache
def students_t(risk: float, count: int) -> float:
    """The standard errors to each side of a mean of so many independent values."""
    return float(stats.t.isf(risk / 2, max(count - 1, 1)))


def variance_of_mean(series: Floats, batches: int) -> float:
    """It is never less than if the values were independent."""
    means = [batch.mean() for batch in np.array_split(series, batches)]
    return float(max(np.var(means, ddof=1) / batches, series.var(ddof=1) / len(series)))


def half_width(series: Floats, batches: int, risk: float) -> float:
    """Of the interval for the series' mean."""
    return students_t(risk, batches) * sqrt(variance_of_mean(series, batches))


def skewed(fastest: float, estimate: float, half: float) -> Interval:
    """An interval that is symmetric in the logarithm of the time above the fastest sample.

    Waiting is skewed: a series that met no long queue has a low mean and a low variance at once.
    """
    if (excess := estimate - fastest) <= 0:
        return Interval(fastest, fastest)
    factor = exp(min(half / excess, 50))
    return Interval(fastest + excess / factor, fastest + excess * factor)
