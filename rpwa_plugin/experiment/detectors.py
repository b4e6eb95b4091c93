"""Telling a real change from noise, in a link's probes, an app's counters or a load's counts.

All times are wall seconds.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil, inf, log, sqrt
from statistics import median

import numpy as np
from numpy.typing import NDArray

from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.planning.queueing import rare_wait, relaxation
from rpwa_plugin.scenario.model import Load
from rpwa_plugin.testbed.shaping import Shape

_IN_A_ROW = 5  # a stall of the machine delays a probe or two, not this many
_TOLERANCE = 0.05
_UNANSWERED_PROBES, _SILENCE_S = 8, 3.0
_BY_CHANCE = 1e-9  # that a link with loss drops so many probes in a row
_BY_QUEUE = 1e-6  # that its queue delays them all

_UNANSWERED_REQUESTS = 3
_LOOKS = 2  # the two counters are not read at one instant

_EVIDENCE = 16.0  # plus ln(loads): a steady run passes this in under one look in a million
_STALE_S = 0.75  # Open vSwitch adds up its counters twice a second
_LEAST_EXPECTED = 0.05  # so that a load that had no rate is noticed after a handful of requests
_MOST_MOMENTS = 64
_REFINE_AFTER = 3.0  # times the span of the last estimate


class LinkWatch:
    """Notices from probes that a link has become slower, faster or silent."""

    def __init__(self, delay_s: float | None, shape: Shape, noise_s: float) -> None:
        self.delay_s = delay_s  # None: it doesn't answer
        self._noise_s = noise_s + 1.5 * shape.jitter_s
        self.queue_s = 0.0  # what the load's own frames may add
        self._recent: deque[float] = deque(maxlen=_IN_A_ROW)
        lost = 1 - (1 - shape.loss_percent / 100) ** 2
        by_loss = ceil(log(_BY_CHANCE) / log(lost)) if 0 < lost < 1 else 0
        self._most_unanswered = max(_UNANSWERED_PROBES, by_loss)
        self.forget()

    def forget(self) -> None:
        """Probes that are under way now may be lost for a known reason."""
        self._unanswered, self._silent_since = 0, inf

    def probed(self, now: float) -> bool:
        """Count a probe. True if the link has just been given up."""
        self._unanswered += 1
        self._silent_since = min(self._silent_since, now)
        if self.delay_s is None or self._unanswered <= self._most_unanswered:
            return False
        if now - self._silent_since < _SILENCE_S + 6 * self.delay_s:
            return False
        self.delay_s = None
        self._recent.clear()
        return True

    def answered(self, delay_s: float) -> bool:
        """Take a probe's one-way time. True if the link's delay has changed."""
        self.forget()
        self._recent.append(delay_s)
        if len(self._recent) < _IN_A_ROW:
            return False
        if self.delay_s is not None:
            margin_s = _TOLERANCE * self.delay_s + self._noise_s + self.queue_s
            if min(self._recent) - margin_s <= self.delay_s <= max(self._recent) + margin_s:
                return False
        self.delay_s = median(self._recent)
        return True


def rare_wait_s(service_s: float, utilisation: float, probe_every_s: float) -> float:
    """A wait in a link's queue that a row of probes hardly ever all have."""
    if utilisation >= 1:
        return inf
    relaxation_s = service_s * relaxation(utilisation)
    independent = min(1 + (_IN_A_ROW - 1) * probe_every_s / relaxation_s, _IN_A_ROW)
    return service_s * rare_wait(_BY_QUEUE ** (1 / independent), utilisation)


class AppWatch:
    """Notices from its switch's counters that an app has stopped answering."""

    def __init__(self, patience_s: float, now: float) -> None:
        self._patience_s, self._active_at = patience_s, now
        self._requests = self._replies = self._unanswered = self._looks = 0
        self._first_unanswered_at = now

    def look(self, now: float, requests: int, replies: int) -> bool:
        """True if requests have kept arriving for longer than any takes, and no reply has left."""
        if (requests, replies) != (self._requests, self._replies):
            self._active_at = now
        if replies != self._replies or requests < self._requests:
            self._unanswered = self._looks = 0
        elif requests > self._requests:
            if not self._unanswered:
                self._first_unanswered_at = now
            self._unanswered += requests - self._requests
        self._requests, self._replies = requests, replies
        waited_s = self._active_at - self._first_unanswered_at
        self._looks += self._unanswered >= _UNANSWERED_REQUESTS and waited_s > self._patience_s
        return self._looks >= _LOOKS

    def is_idle(self, now: float) -> bool:
        return now - self._active_at > self._patience_s


@dataclass
class _Estimate:
    """Loads whose rate changed at a known moment. More counts make their estimate better."""

    members: NDArray[np.intp]
    start: float
    count_at_start: float
    span_s: float = 0.0


class RateWatch:
    """Notices that a load's rate has changed, by a CUSUM test on its count of requests.

    For each load and each type, and for each past moment as the start of a change, the count since
    then is tested against the known rate by the likelihood ratio of a Poisson process.
    """

    def __init__(self, rates: Mapping[Load, float]) -> None:
        self._loads = list(rates)
        self._rates = np.array(list(rates.values()), float)
        self._safe = self._rates.copy()
        self._types = [
            np.flatnonzero([kind == name for _, kind in rates])
            for name in dict.fromkeys(kind for _, kind in rates)
        ]
        self._since = np.zeros(len(rates))
        self._raw, self._total = np.zeros(len(rates)), np.zeros(len(rates))
        self._moments: list[tuple[float, Floats]] = []
        self._estimates: list[_Estimate] = []

    def rates(self) -> dict[Load, float]:
        """The likeliest rate of each load."""
        return dict(zip(self._loads, self._rates.tolist(), strict=True))

    def safe_rates(self) -> dict[Load, float]:
        """What to plan for: an estimate lies two standard errors above the likeliest rate."""
        return dict(zip(self._loads, self._safe.tolist(), strict=True))

    def look(self, now: float, counts: Mapping[Load, int]) -> tuple[list[Load], bool]:
        """The loads that have changed, and whether an earlier estimate has been improved."""
        raw = np.array([counts.get(load, 0) for load in self._loads], float)
        if (raw < self._raw).any():  # a switch lost its rules, and some counts with them
            self._moments.clear()
            self._estimates.clear()
        self._total, self._raw = self._total + np.maximum(raw - self._raw, 0), raw
        changed = self._test(now) if self._moments and self._loads else []
        due = [e for e in self._estimates if now - e.start > _REFINE_AFTER * e.span_s]
        for estimate in due:
            self._estimate(estimate, now)
        if len(self._moments) >= _MOST_MOMENTS:  # the older a moment, the fewer are kept near it
            del self._moments[1 : _MOST_MOMENTS // 2 : 2]
        self._moments.append((now, self._total))
        return changed, bool(due)

    def _test(self, now: float) -> list[Load]:
        starts = np.array([at for at, _ in reversed(self._moments)])
        counts = self._total - np.array([total for _, total in reversed(self._moments)])
        threshold = _EVIDENCE + log(len(self._loads))
        changed: list[Load] = []

        def evidence(count: Floats, rate: Floats, since: Floats) -> Floats:
            span_s = (now - starts)[:, None]
            expected = np.clip(count, rate * (span_s - _STALE_S), rate * (span_s + _STALE_S))
            expected = np.maximum(expected, _LEAST_EXPECTED)
            ratio = count * np.log(np.maximum(count, 1e-9) / expected) - count + expected
            return np.where((starts[:, None] >= since) & (span_s > 2 * _STALE_S), ratio, 0.0)

        def accept(members: NDArray[np.intp], moment: int) -> None:
            before = float((self._total - counts[moment])[members].sum())
            estimate = _Estimate(members, float(starts[moment]), before)
            self._estimates = [e for e in self._estimates if not np.isin(e.members, members).any()]
            self._estimates.append(estimate)
            self._estimate(estimate, now)
            self._since[members] = now
            changed.extend(self._loads[index] for index in members if self._safe[index])

        single = evidence(counts, self._rates, self._since)
        for index in np.flatnonzero(single.max(axis=0) > threshold):
            accept(np.array([index]), int(single[:, index].argmax()))
        for members in self._types:
            count = counts[:, members].sum(axis=1, keepdims=True)
            rate = self._rates[members].sum(keepdims=True)
            joint = evidence(count, rate, self._since[members].max(keepdims=True))
            if joint.max() > threshold:
                accept(members, int(joint.argmax()))
        return changed

    def _estimate(self, estimate: _Estimate, now: float) -> None:
        """Several loads keep their proportions: together they have counts enough, not each."""
        members, estimate.span_s = estimate.members, now - estimate.start
        count = float(self._total[members].sum()) - estimate.count_at_start
        weights = self._rates[members] if self._rates[members].any() else np.ones(len(members))
        per_count = weights / weights.sum() / estimate.span_s
        self._rates[members] = count * per_count
        self._safe[members] = (count + 2 * sqrt(count) + 1) * per_count
