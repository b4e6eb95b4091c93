"""The queue of an app whose requests meet in no other queue, in NumPy."""

from collections.abc import Iterator, Sequence

import numpy as np

from rpwa_plugin.queueing.fifo import departures, idle_workers
from rpwa_plugin.scenario.model import AppType
from rpwa_plugin.simulation.streams import Answers, Requests


class LoneApp:
    def __init__(self, kind: AppType) -> None:
        self._kind, self._free_ms = kind, idle_workers(kind.workers)
        self._on_the_way: dict[int, Requests] = {}  # by stream

    @property
    def oldest_ms(self) -> float:
        """When the oldest request was sent that is not through."""
        return min((own.sent_ms[0] for own in self._on_the_way.values()), default=np.inf)

    def advance(self, sent: Sequence[Requests], to_ms: float) -> Iterator[Answers]:
        """For each stream, the answers to its requests that arrive before this time."""
        come = [self._arriving(stream, own, to_ms) for stream, own in enumerate(sent)]
        at_ms = np.concatenate([own.sent_ms + own.there_ms for own in come])
        held_ms = np.concatenate([own.computing_ms for own in come])
        held_ms += self._kind.blocked_ms
        if (at_ms[1:] < at_ms[:-1]).any():
            order = np.argsort(at_ms, kind="stable")
            stay_ms = np.empty_like(at_ms)
            stay_ms[order] = departures(at_ms[order], held_ms[order], self._free_ms)
        else:
            stay_ms = departures(at_ms, held_ms, self._free_ms)
        stay_ms -= at_ms
        queued_ms = np.subtract(stay_ms, held_ms, out=held_ms)
        stay_ms += self._kind.waiting_ms - self._kind.blocked_ms
        start = 0
        for own in come:
            its = slice(start, start := start + len(own.sent_ms))
            latency_ms, none = stay_ms[its], np.broadcast_to(0.0, len(own.sent_ms))
            latency_ms += own.there_ms
            latency_ms += own.back_ms
            yield Answers(own.sent_ms, latency_ms, none, queued_ms[its], own.computing_ms)

    def _arriving(self, stream: int, sent: Requests, to_ms: float) -> Requests:
        if early := self._on_the_way.pop(stream, None):
            sent = Requests(*map(np.concatenate, zip(early, sent, strict=True)))
        late, lost = sent.sent_ms + sent.there_ms >= to_ms, np.isnan(sent.computing_ms)
        if late.any():
            self._on_the_way[stream] = Requests(*(column[late] for column in sent))
        if (come := ~(late | lost)).all():
            return sent
        return Requests(*(column[come] for column in sent))
