"""Dividing one server's CPU among its apps, once it is known which loads each has."""

from collections.abc import Sequence
from typing import NamedTuple

from rpwa_plugin.planning.replan.situation import Slot

SLACK = 0.2  # an app that starts or grows gets up to this much more CPU than it needs
_ROUNDING_GHZ = 1e-9
_NO_GROWTH_GHZ = 1e-6


class Duty(NamedTuple):
    """What is asked of one app."""

    slot: Slot
    offered_rps: float
    spare_rps: float  # what its farthest load needs


def needs_ghz(duties: Sequence[Duty], server_ghz: float) -> list[float] | None:
    """The least CPU for each app with which the server admits the most; None if they don't fit."""
    least, wanted = [], []
    for slot, offered_rps, spare_rps in duties:
        kind, rate = slot.kind, slot.rps_per_ghz
        least.append(max(kind.min_cpu_ghz, spare_rps / rate))
        wanted.append(
            max(kind.min_cpu_ghz, min(kind.max_cpu_ghz, (offered_rps + spare_rps) / rate))
        )
    if sum(wanted) <= server_ghz + _ROUNDING_GHZ:
        return wanted
    free_ghz = server_ghz - sum(least)
    if free_ghz < -_ROUNDING_GHZ:
        return None
    # CPU goes where it admits the most. Among equals, it goes where it changes survivors least.
    claims = []
    for i, (slot, _, _) in enumerate(duties):
        if slot.survivor:
            claims.append((-slot.rps_per_ghz, 0, i, min(wanted[i], slot.survivor.cpu_ghz)))
        claims.append((-slot.rps_per_ghz, 2 if slot.survivor else 1, i, wanted[i]))
    for _, _, i, up_to_ghz in sorted(claims):
        more_ghz = min(free_ghz, up_to_ghz - least[i])
        if more_ghz > 0:
            least[i] += more_ghz
            free_ghz -= more_ghz
    return least


def admitted_rps(duty: Duty, cpu_ghz: float) -> float:
    room_rps = cpu_ghz * duty.slot.rps_per_ghz - duty.spare_rps
    return duty.offered_rps if room_rps > duty.offered_rps - 1e-9 else max(0.0, room_rps)


def sizes_ghz(duties: Sequence[Duty], needs: Sequence[float], server_ghz: float) -> list[float]:
    """The CPU that each app gets.

    A survivor that has enough keeps what it has, unless others need it: then the one with the
    most to spare gives first. Apps that start or grow share what is free, for slack.
    """
    sizes, extras = [], []
    for (slot, _, _), need in zip(duties, needs, strict=True):
        had = slot.survivor.cpu_ghz if slot.survivor else 0.0
        sizes.append(max(need, had))
        grows = need > had + _NO_GROWTH_GHZ
        extras.append(min(slot.kind.max_cpu_ghz - need, SLACK * need) if grows else 0.0)
    free_ghz = server_ghz - sum(sizes)
    if free_ghz >= -_ROUNDING_GHZ:
        share = min(1.0, max(0.0, free_ghz) / (sum(extras) or 1))
        return [size + share * extra for size, extra in zip(sizes, extras, strict=True)]
    for i in sorted(range(len(sizes)), key=lambda i: needs[i] - sizes[i]):
        given_ghz = min(-free_ghz, sizes[i] - needs[i])
        sizes[i] -= given_ghz
        free_ghz += given_ghz
    return sizes
