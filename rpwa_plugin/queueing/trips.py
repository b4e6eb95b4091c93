"""A request's or a reply's way over links."""

from collections.abc import Sequence
from functools import lru_cache
from math import ceil, log2, prod
from typing import NamedTuple

import numpy as np

from rpwa_plugin.queueing.fifo import Floats, departures
from rpwa_plugin.scenario.model import Link, Message

_DRAWS = 1000
_FIRST_WINDOW = 10  # of TCP, in segments


class Hop(NamedTuple):
    """One direction of a link."""

    number: int  # the link's, in the topology
    start: str
    link: Link

    @property
    def directed(self) -> int:
        """A number of its own among the topology's hops."""
        return 2 * self.number + (self.start != self.link.a)

    def __str__(self) -> str:
        return f"from {self.start} to {self.link.b if self.start == self.link.a else self.link.a}"

    def __hash__(self) -> int:
        return hash(self[:2])  # the link's is slow


class Trip(NamedTuple):
    hops: tuple[Hop, ...]
    message: Message

    @property
    def links(self) -> tuple[Link, ...]:
        return tuple(hop.link for hop in self.hops)

    @property
    def survival(self) -> float:
        """The chance that the links lose none of its frames."""
        return prod(1 - hop.link.loss_percent / 100 for hop in self.hops) ** self.message.frames

    def idle_ms(self) -> Floats:
        """How long it takes with no other traffic: one time, or with jitter a sample of them."""
        return idle_ms(self.links, self.message)

    def mean_idle_ms(self) -> float:
        return float(self.idle_ms().mean())

    @property
    def delay_ms(self) -> float:
        return sum(hop.link.delay_ms for hop in self.hops)

    @property
    def sending_ms(self) -> float:
        """On idle links: one frame over each, and the others over the slowest."""
        frames_ms = [hop.link.sending_ms(self.message.frame_bytes) for hop in self.hops]
        return sum(frames_ms) + (self.message.frames - 1) * max(frames_ms, default=0.0)

    def sending_on(self, hop: Hop) -> float:
        """The ms for which it keeps one of its hops busy."""
        return self.message.frames * hop.link.sending_ms(self.message.frame_bytes)

    @property
    def reach_ms(self) -> float:
        """The most that jitter can add to it, or take off."""
        return sum(hop.link.jitter_ms for hop in self.hops)

    def of(self, size_bytes: int) -> "Trip":
        """The same way, with a message of this size."""
        return Trip(self.hops, Message.of(max(size_bytes, 1)))

    def slow_start_ms(self, late_ms: float) -> float:
        """How much of this lateness TCP's slow start explains: it doubles its window each round."""
        rounds = ceil(log2(self.message.frames / _FIRST_WINDOW + 1)) - 1
        return min(max(late_ms, 0.0), rounds * 2 * self.delay_ms)


def round_trip(
    links: Sequence[Link],
    path: Sequence[int],
    ap: str,
    messages: tuple[Message, Message],
    way_back: Sequence[int] | None = None,
) -> tuple[Trip, Trip]:
    """The request from an access point over these of the topology's links, and its reply."""
    hops, here = [], ap
    for index in (*path, *(path[::-1] if way_back is None else way_back)):
        link = links[index]
        hops.append(Hop(index, here, link))
        here = link.b if here == link.a else link.a
    return Trip(tuple(hops[: len(path)]), messages[0]), Trip(tuple(hops[len(path) :]), messages[1])


@lru_cache(maxsize=4096)
def idle_ms(links: tuple[Link, ...], message: Message) -> Floats:
    """A message has arrived when all its frames have. They queue behind each other."""
    draw = np.random.default_rng(0)
    at_ms = np.zeros((2 * _DRAWS if any(link.jitter_ms for link in links) else 1, message.frames))
    for link in links:
        if sending_ms := link.sending_ms(message.frame_bytes):
            at_ms = departures(np.sort(at_ms), np.full_like(at_ms, sending_ms))
        at_ms += link.delay_ms
        if link.jitter_ms:  # each draw beside its opposite, so that the mean is exact
            jitter_ms = draw.uniform(-link.jitter_ms, link.jitter_ms, (_DRAWS, message.frames))
            at_ms += np.concatenate([jitter_ms, -jitter_ms])
    return at_ms.max(axis=1)
