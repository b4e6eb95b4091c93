"""Apps and the links on which their requests queue: the tables that `frames` works on."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from rpwa_plugin.queueing.fifo import idle_workers
from rpwa_plugin.queueing.trips import Hop, Trip, idle_ms
from rpwa_plugin.simulation import frames
from rpwa_plugin.simulation.flows import Flow, Usage
from rpwa_plugin.simulation.streams import Answers, Requests

_FIRST_SLOTS = 16


class Network:
    """`flows` has one of each stream."""

    def __init__(self, flows: Sequence[Flow], usage: Mapping[Hashable, Usage]) -> None:
        trips = [trip for flow in flows for trip in (flow.there, flow.back)]
        queued = [[hop for hop in trip.hops if hop in usage] for trip in trips]
        links = {hop: n for n, hop in enumerate(dict.fromkeys(h for own in queued for h in own))}
        workers = {flow.app.name: flow.kind.workers for flow in flows}
        firsts = dict(zip(workers, accumulate(workers.values(), initial=0), strict=False))
        apps = [
            (firsts[name], kind.workers, kind.blocked_ms, kind.waiting_ms - kind.blocked_ms)
            for name, kind in ((flow.app.name, flow.kind) for flow in flows)
        ]
        row = max(map(len, queued))
        hops = np.zeros((len(trips), row), frames.CROSSING)
        ways = [_way(trip, links, own) for trip, own in zip(trips, hops, strict=True)]
        self._routes = (
            np.array(apps, frames.APP),
            np.array(ways, frames.WAY).reshape(-1, 2),
            hops.reshape(-1, 2, row),
        )
        self._by_slot = [
            np.zeros(_FIRST_SLOTS, frames.REQUEST),
            np.zeros(_FIRST_SLOTS * row, frames.CROSSING),
            np.zeros((_FIRST_SLOTS, hops["frames"].max())),
        ]
        self._links = np.array([(-np.inf, -1)] * len(links), frames.LINK)
        self._workers_ms, self._count = idle_workers(sum(workers.values())), 0

    @property
    def oldest_ms(self) -> float:
        """When the oldest request was sent that is not through."""
        slots = self._by_slot[0]
        return float(slots["sent_ms"][slots["step"] != frames.FREE].min(initial=np.inf))

    def advance(self, sent: Sequence[Requests], to_ms: float) -> Iterator[Answers]:
        """For each stream, the answers that are known by this time."""
        new = self._merged(sent)
        done, answered = np.empty(len(new) + len(self._by_slot[0]), frames.REQUEST), 0
        while True:
            state = *self._by_slot, self._links, self._workers_ms
            taken, more = frames.advance(new, to_ms, self._routes, state, done[answered:])
            new, answered = new[taken:], answered + more
            if not len(new):
                break
            self._by_slot = [np.concatenate([old, np.zeros_like(old)]) for old in self._by_slot]
        streams = done["stream"][:answered].astype(np.min_scalar_type(len(sent)))
        ends = np.cumsum(np.bincount(streams, minlength=len(sent)))
        order = np.argsort(streams, kind="stable")
        columns = (np.split(done[name][order], ends[:-1]) for name in Answers._fields)
        return map(Answers._make, zip(*columns, strict=True))

    def _merged(self, sent: Sequence[Requests]) -> np.ndarray:
        columns = [np.concatenate(column) for column in zip(*sent, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        new = np.zeros(len(order), frames.REQUEST)
        for name, column in zip(Requests._fields, columns, strict=True):
            new[name] = column[order]
        new["stream"] = np.repeat(np.arange(len(sent)), [len(own.sent_ms) for own in sent])[order]
        new["number"] = np.arange(self._count, self._count + len(new))
        self._count += len(new)
        return new


def _way(trip: Trip, links: Mapping[Hop, int], hops: np.ndarray) -> tuple[int, int, float, float]:
    """Its `WAY`, and in `hops` its crossings.

    The jitter, and the sending on links that have no queue, is added to a whole message at the end.
    """
    message, rest_ms, delay_ms = trip.message, 0.0, 0.0
    place = count = sum(hop in links for hop in trip.hops)
    for hop in reversed(trip.hops):
        delay_ms += hop.link.delay_ms
        rest_ms += hop.link.delay_ms
        if hop in links:
            place, sending_ms = place - 1, hop.link.sending_ms(message.frame_bytes)
            hops[place] = links[hop], sending_ms, delay_ms, rest_ms, message.frames, 0, 0.0, -1
            delay_ms, rest_ms = 0.0, rest_ms + sending_ms
    bare = tuple(
        replace(h.link, jitter_ms=0, bandwidth_mbps=h.link.bandwidth_mbps if h in links else None)
        for h in trip.hops
    )
    return message.frames, count, delay_ms, float(idle_ms(bare, message)[0])
