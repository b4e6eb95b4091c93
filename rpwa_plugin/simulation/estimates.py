"""The figure that a deadline is on, with its interval, from the tallies of some loads."""

from collections.abc import Sequence
from functools import cache, cached_property
from math import inf, sqrt
from typing import cast

import numpy as np
from scipy import optimize, special, stats

from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.simulation.batch_means import (
    FEWEST_BATCHES,
    batches_in,
    half_width,
    skewed,
    students_t,
)
from rpwa_plugin.simulation.tallies import (
    BATCHES,
    BIN,
    BatchTally,
    Part,
    sketched_levels,
)

LOWER, UPPER = -1, 1  # an interval's sides
ROUNDING = 1e-6  # figures that differ by less than this share are the same

_DRAWS_THAT_HOLD, _DRAWS_COVERED = 0.95, 0.95
_MERGED = [n for n in range(FEWEST_BATCHES, BATCHES + 1) if not BATCHES % n]  # of equal length
_FEWEST_SAMPLES = 100
_MOST_EMPTY = 0.05  # of the spells
_MOST_POOLED = 10**6  # points of sketches, for the memory
_NOISE_MARGINS = 2, 4, 8  # in standard errors
_NOISE_TAILS = 5  # the degrees of freedom of a Student's t, as latencies have long tails


def estimate(parts: Sequence[Part], level: float | None) -> "Estimate":
    """The mean of these loads' latencies, or with a `level` between 0 and 1 that quantile."""
    return (OverPhases if any(part.tally.draws for part in parts) else OfOneRun)(parts, level)


class Estimate:
    def __init__(self, parts: Sequence[Part], level: float | None) -> None:
        self._parts, self._level = parts, level
        self._weights = np.array([part.rps for part in parts]) / sum(part.rps for part in parts)
        self._least_ms = min(part.tally.least_ms + part.added_ms for part in parts)
        self._most_ms = max(part.tally.most_ms + part.added_ms for part in parts)
        self._mean_ms = float(self._weights @ [p.tally.mean_ms + p.added_ms for p in parts])
        self._batches = batches_in(min(part.tally.relaxations for part in parts))
        samples = sum(part.tally.counts.sum() for part in parts) * (1 - (level or 0))
        enough = samples >= _FEWEST_SAMPLES or all(part.tally.exact for part in parts)
        # A queue starts empty, so a simulation that is too short errs low, and has no upper limit.
        self._has_limit = enough and self._batches >= FEWEST_BATCHES

    @property
    def ms(self) -> float:
        raise NotImplementedError

    def limit(self, side: int, risk: float) -> float:
        """One end of the interval in which it lies but for this risk."""
        raise NotImplementedError

    def judged(self, side: int, risk: float) -> float:
        """The same, for what must be within the deadline."""
        return self.limit(side, risk)


class OfOneRun(Estimate):
    """By batch means."""

    @cached_property
    def _tallies(self) -> list[tuple[BatchTally, float]]:
        return [(cast(BatchTally, part.tally), part.added_ms) for part in self._parts]

    @cached_property
    def ms(self) -> float:
        return self._mean_ms if self._level is None else self._quantile(self._level)

    def _quantile(self, level: float) -> float:
        def surplus(ms: float) -> float:
            shares = [tally.share_within(ms - added_ms) for tally, added_ms in self._tallies]
            return float(self._weights @ shares) - level

        if level <= 0 or level >= 1:
            return self._least_ms if level <= 0 else self._most_ms
        margin_ms = 1e-9 * self._most_ms
        return optimize.brentq(surplus, self._least_ms - margin_ms, self._most_ms + margin_ms)

    @cached_property
    def _deviations(self) -> Floats:
        """Of each batch: in its mean, or in its share of latencies below the quantile."""
        rows = []
        for tally, added_ms in self._tallies:
            sums = tally.counts_within(self.ms - added_ms) if self._level else tally.sums_ms
            mean = sums.sum() / tally.counts.sum()
            rows.append((sums - mean * tally.counts) / tally.counts.mean())
        return self._weights @ np.array(rows)

    def limit(self, side: int, risk: float) -> float:
        if side == UPPER and not self._has_limit:
            return inf
        batches = max((n for n in _MERGED if n <= self._batches), default=FEWEST_BATCHES)
        half = half_width(self._deviations, batches, risk)
        if self._level is None:
            return skewed(self._least_ms, self.ms, half)[side == UPPER]
        ms = self._quantile(self._level + side * half) * (1 + side * BIN / 2)
        return min(max(ms, self._least_ms), self._most_ms)


class OverPhases(Estimate):
    """Each draw of the phases has a figure of its own. `ms` is their mean.

    Simulated figures also differ by chance, which must not pass for the phases' doing. A draw's two
    spells differ by chance alone. Twins differ by their phases, and by the little chance that they
    do not share: so what sets them apart in both spells alike is the phases.
    """

    def __init__(self, parts: Sequence[Part], level: float | None) -> None:
        super().__init__(parts, level)
        pairs = min(part.tally.draws for part in parts if part.tally.draws) // 2
        # By draw, spell and load. The batches of a load without phases are used over and over.
        own_ms = (p.tally.sketches_ms().take(range(pairs), 0, mode="wrap") for p in parts)
        sketches_ms = np.stack(list(own_ms), axis=3).reshape(2 * pairs, 2, len(parts), -1)
        sketches_ms += np.array([[part.added_ms] for part in parts])
        self._draws_ms = self._figures(sketches_ms)
        first_ms, second_ms = self._figures(sketches_ms[:, :1]), self._figures(sketches_ms[:, 1:])
        self._noise_ms = (first_ms - second_ms) / 2
        self._of_phases_ms2 = np.diff(first_ms)[::2] * np.diff(second_ms)[::2] / 2
        if level:
            some_ms = sketches_ms[: 2 * max(_MOST_POOLED // sketches_ms[:2].size, BATCHES)]
            self._pooled = self._distribution(some_ms)
            within = (some_ms <= np.interp(level, *self._pooled)).reshape(len(some_ms), 2, -1)
            self._noise_in_share = np.diff(within @ self._shares).ravel() / 2
        empty = self._weights @ [np.mean(part.tally.counts == 0) for part in parts]
        self._is_sparse = empty > _MOST_EMPTY

    @cached_property
    def _shares(self) -> Floats:
        """Of a spell's requests, for which each point of its loads' sketches stands."""
        levels = sketched_levels(cast(float, self._parts[0].tally.percentile))
        return np.outer(self._weights, np.diff([0, *(levels[1:] + levels[:-1]) / 2, 1])).ravel()

    def _distribution(self, sketches_ms: Floats) -> tuple[Floats, Floats]:
        """Of these spells together: levels, and their quantiles."""
        order = sketches_ms.argsort(axis=None)
        shares = self._shares[order % len(self._shares)] * (len(self._shares) / len(order))
        return shares.cumsum() - shares / 2, sketches_ms.take(order)

    def _figures(self, sketches_ms: Floats) -> Floats:
        """For each draw, of all its spells and loads together."""
        if self._level is None:
            return sketches_ms[..., 0].mean(axis=1) @ self._weights
        return np.array([np.interp(self._level, *self._distribution(own)) for own in sketches_ms])

    def _spread_ms(self, side: int, risk: float) -> float:
        """The standard deviation that the phases cause. Side 0 is the estimate itself."""
        products = self._of_phases_ms2
        error = students_t(risk, len(products)) * products.std(ddof=1) / sqrt(len(products))
        return sqrt(max(products.mean() + side * error, 0.0))

    def _without_noise(self, above_ms: float, side: int, risk: float) -> float:
        """A limit for a draw so far above the mean, less what is due to chance.

        A percentile of few requests is too low. If the draws differ by chance alone, that of all
        their requests together is right.
        """
        error_ms = side * _common_error(self._noise_ms, risk)
        mean_ms = pooled_ms = self._mean_ms + error_ms
        if self._level:
            level = self._level + side * _common_error(self._noise_in_share, risk)
            mean_ms, pooled_ms = self._draws_ms.mean() + error_ms, np.interp(level, *self._pooled)
        spreads_ms = [self._spread_ms(end, risk) for end in (-side, 0, side)]
        real_ms2 = np.maximum(spreads_ms, ROUNDING * self._most_ms) ** 2
        real = real_ms2 / (real_ms2 + np.mean(self._noise_ms**2))  # of the draws' variance
        ends_ms = real * mean_ms + (1 - real) * pooled_ms + np.sqrt(real) * above_ms
        return float(ends_ms.max() if side == UPPER else ends_ms.min())

    @cached_property
    def ms(self) -> float:
        return self._without_noise(0.0, 0, 1.0)

    def limit(self, side: int, risk: float) -> float:
        """The interval covers the figures of 95% of the draws."""
        return self._bound((1 + _DRAWS_COVERED) / 2, side, risk)

    def judged(self, side: int, risk: float) -> float:
        """For the figure that 19 draws in 20 stay within.

        The lower limit holds however the figures are distributed. It is Cantelli's inequality, or
        a count of the draws beyond it by some margin, less those that chance would put there.
        """
        if side == UPPER or self._is_sparse:
            return self._bound(_DRAWS_THAT_HOLD, side, risk)
        risk /= 1 + len(_NOISE_MARGINS)
        draws = len(self._draws_ms)
        deviations = sqrt(1 / _DRAWS_THAT_HOLD - 1) + students_t(risk, draws) / sqrt(draws)
        cantelli_ms = self._without_noise(0.0, side, risk) - deviations * self._spread_ms(
            UPPER, risk
        )
        lows_ms = [self._least_ms, cantelli_ms]
        noise_ms = sqrt(np.mean(self._noise_ms**2))
        for margin in _NOISE_MARGINS:
            beyond = 1 - _DRAWS_THAT_HOLD * special.stdtr(_NOISE_TAILS, margin)
            lows_ms.append(-_upper_limit(-self._draws_ms, beyond, risk) - margin * noise_ms)
        return max(lows_ms)

    def _bound(self, share: float, side: int, risk: float) -> float:
        """This share of the draws has figures that are not beyond it, on this side."""
        if self._is_sparse or (side == UPPER and not self._has_limit):
            return inf if side == UPPER else self._least_ms
        raw_ms = side * _upper_limit(side * self._draws_ms, share, risk)
        ms = self._without_noise(raw_ms - self._draws_ms.mean(), side, risk)
        return min(max(ms, self._least_ms), self._most_ms)


def _common_error(noise: Floats, risk: float) -> float:
    """By which chance may have moved all draws together, given that in each."""
    of_pairs = noise.reshape(-1, 2).mean(axis=1)
    groups = min(BATCHES // 2, len(of_pairs))  # of those that use the same batches
    means = np.array([of_pairs[n::groups].mean() for n in range(groups)])
    return students_t(risk, groups + 1) * sqrt(np.mean(means**2) / groups)


def _upper_limit(values: Floats, share: float, risk: float) -> float:
    """Of a quantile: an order statistic, or of too few values a normal distribution's limit."""
    rank, deviations = _tolerance(len(values), share, risk)
    if rank < len(values):
        return float(np.partition(values, rank)[rank])
    return float(max(values.max(), values.mean() + deviations * values.std(ddof=1)))


@cache
def _tolerance(count: int, share: float, risk: float) -> tuple[int, float]:
    errors = stats.nct.isf(risk / 2, count - 1, special.ndtri(share) * sqrt(count))
    return int(stats.binom.isf(risk / 2, count, share)), errors / sqrt(count)
