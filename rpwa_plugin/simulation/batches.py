"""Simulated latencies in batches of time, and the estimates that they give."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np
from scipy import optimize

from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.simulation.batch_means import (
    FEWEST_BATCHES,
    MOST_BATCHES,
    batches_in,
    half_width,
    skewed,
)

BATCHES = MOST_BATCHES
_MERGED = [n for n in range(FEWEST_BATCHES, BATCHES + 1) if not BATCHES % n]  # of equal length
_FEWEST_SAMPLES = 100
_BIN, _BINS = 0.005, 3000  # a histogram's bins are this share wide, and span e¹⁵
_LEAST_DEADLINES = 1e-4  # where it starts


class Tally:
    """A stream's latencies: their sum in each batch, and for a percentile their histogram."""

    def __init__(self, deadline_ms: float, *, histogram: bool, relaxations: float) -> None:
        self.relaxations = relaxations  # of its slowest queue, in all batches together
        self.counts, self.sums_ms = np.zeros(BATCHES), np.zeros(BATCHES)
        self.least_ms, self.most_ms = inf, 0.0
        self._start_ms = _LEAST_DEADLINES * deadline_ms
        self._bins = np.zeros((BATCHES, _BINS), np.int32) if histogram else None

    def add(self, batch: int, latencies_ms: Floats) -> None:
        self.counts[batch] += len(latencies_ms)
        self.sums_ms[batch] += latencies_ms.sum()
        self.least_ms = float(latencies_ms.min(initial=self.least_ms))
        self.most_ms = float(latencies_ms.max(initial=self.most_ms))
        if self._bins is not None:
            bins = np.log(np.maximum(latencies_ms / self._start_ms, 1)) / _BIN
            self._bins[batch] += np.bincount(np.minimum(bins, _BINS - 1).astype(int), None, _BINS)

    def mean(self, totals: Floats) -> tuple[float, Floats]:
        """Of what has these sums in the batches; and how far each batch lies off it."""
        mean = float(totals.sum() / self.counts.sum())
        return mean, (totals - mean * self.counts) / self.counts.mean()

    @cached_property
    def _edges_ms(self) -> Floats:
        edges_ms = self._start_ms * np.exp(_BIN * np.arange(_BINS + 1))
        edges_ms[[0, -1]] = 0, inf
        return np.clip(edges_ms, self.least_ms, self.most_ms)

    @cached_property
    def _cumulative(self) -> Floats:
        assert self._bins is not None
        return np.concatenate([[0], np.cumsum(self._bins.sum(axis=0))]) / self.counts.sum()

    def share_within(self, ms: float) -> float:
        return float(np.interp(ms, self._edges_ms, self._cumulative, left=0))

    def counts_within(self, ms: float) -> Floats:
        assert self._bins is not None
        return self._bins[:, : np.searchsorted(self._edges_ms[1:], ms, "right")].sum(axis=1)


class Part(NamedTuple):
    """One load among those of an estimate."""

    tally: Tally
    added_ms: float  # to each of the tally's latencies
    rps: float


@dataclass(frozen=True)
class Estimate:
    """The mean of some loads' latencies, or with a `level` between 0 and 1 that quantile."""

    parts: Sequence[Part]
    level: float | None

    @cached_property
    def _weights(self) -> Floats:
        rates_rps = np.array([part.rps for part in self.parts])
        return rates_rps / rates_rps.sum()

    @cached_property
    def _least_ms(self) -> float:
        return min(part.tally.least_ms + part.added_ms for part in self.parts)

    @cached_property
    def ms(self) -> float:
        if self.level is not None:
            return self._quantile(self.level)
        means_ms = [p.tally.mean(p.tally.sums_ms)[0] + p.added_ms for p in self.parts]
        return float(self._weights @ means_ms)

    def _quantile(self, level: float) -> float:
        def surplus(ms: float) -> float:
            shares = [part.tally.share_within(ms - part.added_ms) for part in self.parts]
            return float(self._weights @ shares) - level

        most_ms = max(part.tally.most_ms + part.added_ms for part in self.parts)
        if level <= 0 or level >= 1:
            return self._least_ms if level <= 0 else most_ms
        margin_ms = 1e-9 * most_ms
        return float(optimize.brentq(surplus, self._least_ms - margin_ms, most_ms + margin_ms))

    @cached_property
    def _deviations(self) -> Floats:
        """Of each batch: in its mean, or in its share of latencies below the quantile."""
        totals = (
            p.tally.sums_ms if self.level is None else p.tally.counts_within(self.ms - p.added_ms)
            for p in self.parts
        )
        pairs = zip(self.parts, totals, strict=True)
        return self._weights @ np.array([part.tally.mean(total)[1] for part, total in pairs])

    def interval(self, risk: float) -> tuple[float, float]:
        """It lies within these but for this risk.

        A queue starts empty, so a simulation that is too short errs low, and has no upper limit.
        """
        relaxations = min(part.tally.relaxations for part in self.parts)
        fitting = [count for count in _MERGED if count <= batches_in(relaxations)]
        half = half_width(self._deviations, max(fitting, default=FEWEST_BATCHES), risk)
        samples = sum(part.tally.counts.sum() for part in self.parts)
        enough = fitting and samples * (1 - (self.level or 0)) >= _FEWEST_SAMPLES
        if self.level is not None:
            low, high = self._quantile(self.level - half), self._quantile(self.level + half)
            low, high = max(low * (1 - _BIN / 2), self._least_ms), high * (1 + _BIN / 2)
        else:
            low, high = skewed(self._least_ms, self.ms, half)
        return min(low, self.ms), high if enough else inf
