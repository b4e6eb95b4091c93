"""One queue with periodic or recorded arrivals, which no formula describes well.

A fixed sample of requests goes through the queue's recursion, so the result is always the same.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np

from rpwa_plugin.queueing.fifo import Floats, departures, idle_workers
from rpwa_plugin.queueing.traffic import PHASE_RISK, Source

_FEWEST = 500  # requests of a source, for a mean of its own
_UTILISATIONS = np.array([0.15, 0.3, 0.45, 0.65, 0.9])  # at the nearest, phases are ranked
_PERIODS = 12  # of the slowest source, where rates differ
_UNLUCKY_DRAWS, _FEWEST_DRAWS = 50, 40  # of phases: that lie beyond the risk, and in all


class Seen(NamedTuple):
    """Some requests' times in the queue, and their sizes."""

    waits_ms: Floats
    sizes: Floats


class _Requests:
    """Arrivals [draw of phases, request], source after source. Only the `counted` are judged."""

    def __init__(self, times_ms: list[Floats], sizes: list[Floats], counted: list[slice]) -> None:
        at_ms, counts = np.hstack(times_ms), [len(own) for own in sizes]
        order = at_ms.argsort(axis=1, kind="stable")
        self._back = np.empty(order.shape, np.intp)  # where each request is, once they are in order
        np.put_along_axis(self._back, order, np.arange(order.size).reshape(order.shape), 1)
        self._at_ms, self.sizes = np.take_along_axis(at_ms, order, 1), np.concatenate(sizes)
        self._sizes = self.sizes[order]
        self._source = np.repeat(np.arange(len(counts)), counts)[order]
        starts = np.cumsum([0, *counts]).tolist()
        self.own = [slice(n + c.start, n + c.stop) for n, c in zip(starts, counted, strict=False)]

    def waits_ms(self, service_ms: Floats | float, blocked_ms: float, workers: int) -> Floats:
        """`service_ms` is for a size of 1, and may differ by source."""
        scale = service_ms[self._source] if isinstance(service_ms, np.ndarray) else service_ms
        held_ms = self._sizes * scale + blocked_ms
        left_ms = departures(self._at_ms, held_ms, idle_workers(workers))
        waits_ms = (left_ms - held_ms - self._at_ms).take(self._back)
        return np.where(waits_ms > 1e-6, waits_ms, 0)  # less is the sums' rounding


class SampledQueue:
    """Requests have their type's sizes if they are `sized`, as in an app; on a link all are alike.

    Several periodic sources meet in ways that depend on their phases. Beside what each sees
    usually, there is what the worst off sees with phases that are as unlucky as the risk allows.
    """

    def __init__(self, sources: Sequence[Source], requests: int, *, sized: bool) -> None:
        self._sources, self._requests, self._sized = sources, requests, sized
        self._periodic = [source for source in sources if source.is_periodic]
        self.has_phases = len(self._periodic) > 1
        self.is_random = not all(map(self._repeats, sources))
        self._runs: dict[tuple[float, bool], _Requests] = {}
        self._in_draws = not self.is_random and len(self._periodic) == len(sources)

    def _repeats(self, source: Source) -> bool:
        trace = source.traffic.kind.trace
        fixed = not self._sized or source.traffic.is_constant or bool(trace and trace.cycles)
        return fixed and source.is_whole and not (source.is_poisson or source.jitter_ms)

    @cached_property
    def _draws(self) -> tuple[Floats, _Requests]:
        """Phases [draw, periodic source], and a few periods of requests for each draw."""
        gaps_ms = np.array([1e3 / source.offered_rps for source in self._periodic])
        workers = self._periodic[0].traffic.kind.workers if self._sized else 1
        periods = 1 if gaps_ms.max() < gaps_ms.min() * (1 + 1e-9) else _PERIODS
        period_ms = min(gaps_ms.max(), 300 / (1 / gaps_ms).sum() * len(gaps_ms))
        warm = np.ceil(
            (1 + 2 * (workers > 1) * workers / len(gaps_ms)) * period_ms / gaps_ms - 1e-6
        )
        ends = (warm + np.ceil(periods * period_ms / gaps_ms - 1e-6)).astype(int)
        draws = int(
            np.clip(
                self._requests / ends.sum(), _FEWEST_DRAWS, _UNLUCKY_DRAWS / _risk(self._periodic)
            )
        )
        draw, count = np.random.RandomState(0), len(gaps_ms)
        shuffled = draw.random_sample((draws, count)).argsort(axis=0)
        phases = ((shuffled + 0.5) / draws)[: draws if count > 1 else 1]
        phases[:, 0] = 0
        times_ms = [(phases[:, [n]] + np.arange(ends[n] + 1)) * gaps_ms[n] for n in range(count)]
        counted = [slice(int(start), end) for start, end in zip(warm, ends, strict=True)]
        return phases, _Requests(times_ms, [np.ones(end + 1) for end in ends], counted)

    def _phases(self, busy: float, workers: int, unlucky: bool) -> Floats:
        """Usual or unlucky ones, told apart by how mean and large requests would crowd it."""
        if not self.has_phases:
            return np.full(1, 0.5)
        (phases, requests), gap_ms = self._draws, 1e3 / sum(s.offered_rps for s in self._periodic)
        waits_ms = 0.02 * requests.waits_ms(0.95 * gap_ms, 0, 1)  # which breaks ties
        for each in {busy, min(1.5 * busy, 0.95)}:
            waits_ms += requests.waits_ms(each * workers * gap_ms, 0, workers) / each
        by_source = np.array([waits_ms[:, own].mean(axis=1) for own in requests.own])
        overall, risk = by_source.mean(axis=0), _risk(self._periodic)
        return phases[
            _unlucky(by_source, risk) if unlucky else abs(overall - overall.mean()).argmin()
        ]

    @cached_property
    def _alike(self) -> list[list[int]]:
        """The sources that, over all phases, see the same."""
        groups = defaultdict(list)
        for n, source in enumerate(self._sources):
            key = (source.traffic, source.offered_rps) if source.is_periodic else None
            groups[n if source.is_traced else key].append(n)
        return list(groups.values())

    def _long_run(self, phases: Floats) -> _Requests:
        """It holds each trace whole, after the queue has filled."""
        draw, left, patterns = np.random.RandomState(1), iter(phases), []
        for source in self._sources:
            gap_ms, sizes = 1e3 / (source.offered_rps or 1), None
            times_ms = np.array([gap_ms * next(left) if source.is_periodic else 0.0])
            if source.is_traced and (trace := source.traffic.kind.trace):
                times_ms, sizes = source.traffic.recorded(source.ap)
                times_ms = times_ms * (trace.rate_rps(source.ap) / source.offered_rps)
            patterns.append((times_ms, sizes, gap_ms * len(times_ms)))
        periods_ms = [
            ms for s, (*_, ms) in zip(self._sources, patterns, strict=True) if s.is_traced
        ]
        rps = sum(s.admitted_rps if s.is_poisson else s.offered_rps for s in self._sources)
        span_ms = 1e3 * self._requests / rps
        warm_ms = span_ms / 20
        if periods_ms:
            recorded = sum(len(own) for own, *_ in patterns)
            warm_ms = period_ms = min(max(periods_ms), max(10 * span_ms, 3e3 * recorded / rps))
            repeats = not (self.is_random or self._periodic) and min(periods_ms) > 0.999 * period_ms
            span_ms = period_ms * (1 if repeats else ceil(span_ms / period_ms))
            warm_ms += min(max(own[0] for own, *_ in patterns), period_ms)
        all_ms, all_sizes, counted = [], [], []
        for source, (times_ms, sizes, period_ms) in zip(self._sources, patterns, strict=True):
            end_ms = warm_ms + span_ms
            if source.is_poisson:
                real = ceil(end_ms * source.admitted_rps / 1e3)
                count = real if self._sized else max(real, self._requests // 4)
                times_ms = np.sort(draw.uniform(0, end_ms, count))
                if not self._sized:  # the rest have no size: they only see what the wait would be
                    sizes = (draw.permutation(count) < real).astype(float)
            else:
                turns = np.arange(ceil(end_ms / period_ms) + 1)[:, None]
                kept = (times_ms := (times_ms + turns * period_ms).ravel()) < end_ms
                if not source.is_whole:
                    share = source.admitted_rps / source.offered_rps
                    kept &= draw.random_sample(len(kept)) < share
                sizes = sizes if sizes is None else np.tile(sizes, len(turns))[kept]
                times_ms = times_ms[kept]
            if (
                (source.traffic.is_constant and sizes is None)
                if self._sized
                else not source.is_poisson
            ):
                sizes = np.ones(len(times_ms))
            all_sizes.append(source.traffic.drawn(len(times_ms), draw) if sizes is None else sizes)
            counted.append(slice(int(times_ms.searchsorted(warm_ms)), len(times_ms)))
            if source.jitter_ms:
                times_ms = times_ms + draw.exponential(source.jitter_ms, len(times_ms))
            all_ms.append(times_ms[None])
        return _Requests(all_ms, all_sizes, counted)

    def seen(
        self, service_ms: Floats | float, blocked_ms: float = 0, workers: int = 1, *, unlucky: bool
    ) -> list[Seen]:
        """For each source. Sources that see the same get the same object."""
        unlucky &= self.has_phases
        rates_rps = np.array([source.admitted_rps for source in self._sources])
        busy = float((rates_rps * (service_ms + blocked_ms)).sum()) / 1e3 / workers
        key = _UTILISATIONS[abs(_UTILISATIONS - busy).argmin()] * self.has_phases, unlucky
        if not self._in_draws and key not in self._runs:
            self._runs[key] = self._long_run(self._phases(key[0], workers, unlucky))
        requests = self._draws[1] if self._in_draws else self._runs[key]
        waits_ms, found = requests.waits_ms(service_ms, blocked_ms, workers), dict[int, Seen]()
        for group in self._alike:
            judge = self._over_draws if self._in_draws else self._in_the_long_run
            found |= dict.fromkeys(group, judge(requests, waits_ms, group, unlucky))
        return [found[n] for n in range(len(self._sources))]

    def _over_draws(
        self, requests: _Requests, waits_ms: Floats, group: list[int], unlucky: bool
    ) -> Seen:
        ms = np.sort([waits_ms[:, requests.own[n]] for n in group])  # [source, draw, rank]
        sources = [self._sources[n] for n in group]
        if not unlucky:
            return Seen(ms.mean(axis=(0, 1)), np.ones(ms.shape[2]))
        tail = sources[0].traffic.tail
        judged_ms = ms[..., ceil((1 - tail) * ms.shape[2]) - 1] if tail else ms.mean(axis=2)
        draw = _unlucky(judged_ms, _risk(sources))
        return Seen(ms[judged_ms[:, draw].argmax(), draw], np.ones(ms.shape[2]))

    def _in_the_long_run(
        self, requests: _Requests, waits_ms: Floats, group: list[int], unlucky: bool
    ) -> Seen:
        """Sources that have too few requests of their own are judged by those of all."""
        own, tail = [requests.own[n] for n in group], self._sources[group[0]].traffic.tail or 1
        fewest = _FEWEST / tail**0.5 if self.is_random and self._sized else 1
        if sum(c.stop - c.start for c in own) < fewest:
            own = requests.own
        ms, sizes = (
            np.concatenate([each[c] for c in own]) for each in (waits_ms[0], requests.sizes)
        )
        if not len(ms):
            return Seen(np.zeros(1), np.ones(1))
        many = [waits_ms[0, c].mean() for c in own if unlucky and c.stop - c.start >= _FEWEST]
        return Seen(ms + max(max(many, default=0.0) - ms.mean(), 0.0), sizes)


def _risk(sources: Sequence[Source]) -> float:
    return min(sum(source.traffic.risk for source in sources), PHASE_RISK)


def _unlucky(badness: Floats, risk: float) -> int:
    """Of [source, draw], the draw that only this share of all are worse than for some source."""
    return int(badness.max(axis=0).argsort(kind="stable")[ceil((1 - risk) * badness.shape[1]) - 1])
