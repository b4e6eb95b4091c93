"""A request's or a reply's way over links."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.scenario.model import Link, Message
from rpwa_plugin.simulation.queues import departures

_DRAWS = 1000


class Hop(NamedTuple):
    """One direction of a link."""

    number: int  # the link's, in the topology
    start: str
    link: Link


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


def round_trip(
    links: Sequence[Link], path: Iterable[int], ap: str, messages: tuple[Message, Message]
) -> tuple[Trip, Trip]:
    """The request from an access point over these of the topology's links, and its reply."""
    there, back = [], []
    for index in path:
        link = links[index]
        there.append(Hop(index, ap, link))
        ap = link.b if ap == link.a else link.a
        back.append(Hop(index, ap, link))
    return Trip(tuple(there), messages[0]), Trip(tuple(back[::-1]), messages[1])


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
