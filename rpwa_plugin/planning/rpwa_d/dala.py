"""DALA: how many apps one type gets, how large they are, and which loads they take."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpwa_plugin.planning.budget import Budget
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.queueing import spare_needed_rps
from rpwa_plugin.planning.rpwa_d.sharing import Loads, Sharing, admit_all, admit_most, least_cpu
from rpwa_plugin.scenario.model import AppType


@dataclass(frozen=True, eq=False)
class Part:
    """Access points that all reach each other."""

    aps: Ints
    worst_ms: float  # the largest one-way delay between two of them


@dataclass(eq=False)
class SizedApp:
    kind: AppType
    part: int
    cpu_ghz: float
    capacity_rps: float  # what this CPU carries at the part's worst delay
    aps: Ints


def capacity_rps(kind: AppType, cpu_ghz: float, delay_ms: float) -> float:
    """C = p / w − tail / (δ − 2h), or 0."""
    return max(0.0, kind.service_rps(cpu_ghz) - float(spare_needed_rps(kind, delay_ms)))


def solve_dala(
    kind: AppType, rates_rps: Floats, parts: Sequence[Part], budget: Budget
) -> tuple[list[SizedApp], bool]:
    """Most load, then fewest apps, then least CPU; and whether all three are proved."""
    sources = {p: part.aps[rates_rps[part.aps] > 0] for p, part in enumerate(parts)}
    loads = {
        p: Loads(rates_rps[aps], most_rps, capacity_rps(kind, kind.min_cpu_ghz, parts[p].worst_ms))
        for p, aps in sources.items()
        if len(aps) and (most_rps := capacity_rps(kind, kind.max_cpu_ghz, parts[p].worst_ms)) > 0
    }
    sharings, proved = _most_load(loads, kind.max_instances, budget.portion(0.7))
    apps = []
    for p, given in sharings.items():
        sharing = least_cpu(loads[p], given, budget.portion(0.5))
        proved &= sharing.cpu_proved
        spare_rps = float(spare_needed_rps(kind, parts[p].worst_ms))
        for a in np.unique(sharing.app_of):
            carries = min(max(loads[p].fills(sharing)[a], loads[p].free_rps), loads[p].capacity_rps)
            cpu_ghz = float(carries + spare_rps) / kind.service_rps(1)
            cpu_ghz = min(max(float(f"{cpu_ghz:.14g}"), kind.min_cpu_ghz), kind.max_cpu_ghz)
            apps.append(SizedApp(kind, p, cpu_ghz, float(carries), sources[p][sharing.app_of == a]))
    return apps, proved


def _most_load(
    loads: dict[int, Loads], limit: int | None, budget: Budget
) -> tuple[dict[int, Sharing], bool]:
    """Solve each part, and if they want more than `limit` apps together, share those out.

    A part's gain from k apps is taken at its bound until a choice needs the real figure.
    """
    whole = {p: admit_all(part, budget.portion(0.5)) for p, part in loads.items()}
    proved = all(fewest for _, fewest in whole.values())
    if limit is None or sum(sharing.apps for sharing, _ in whole.values()) <= limit:
        return {p: sharing for p, (sharing, _) in whole.items()}, proved
    known = {(p, sharing.apps): sharing for p, (sharing, _) in whole.items()}
    gains_rps = {
        p: [loads[p].bound_rps(k) for k in range(min(limit, sharing.apps) + 1)]
        for p, (sharing, _) in whole.items()
    }
    proved = True
    while unknown := [key for key in _allot(gains_rps, limit) if key not in known]:
        for p, k in unknown:
            known[p, k] = admit_most(loads[p], k, budget.portion(0.5))
            gains_rps[p][k] = known[p, k].admitted_rps
            proved &= known[p, k].load_proved
    return {p: known[p, k] for p, k in _allot(gains_rps, limit)}, proved


def _allot(gains_rps: dict[int, list[float]], limit: int) -> list[tuple[int, int]]:
    """The (part, apps) with the most gain from at most `limit` apps, and then the fewest apps."""
    best: dict[int, tuple[float, list[tuple[int, int]]]] = {0: (0.0, [])}  # by apps used
    for p, gains in gains_rps.items():
        for used, (total_rps, chosen) in list(best.items()):
            for k in range(1, min(len(gains), limit - used + 1)):
                if used + k not in best or total_rps + gains[k] > best[used + k][0]:
                    best[used + k] = (total_rps + gains[k], [*chosen, (p, k)])
    most_rps = max(total_rps for total_rps, _ in best.values())
    return best[min(used for used in best if best[used][0] >= most_rps * (1 - 1e-12))][1]
