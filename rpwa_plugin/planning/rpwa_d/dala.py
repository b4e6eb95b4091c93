"""DALA, the paper's section V-A: one type's apps, their CPU, and the loads that each takes.

At the worst-case delay, the deadline (26), a stable queue (28) and max_cpu (30) come to one limit
on an app's load: its capacity C. So DALA is bin packing, with the loads as items and the apps as
bins. A heuristic's packing that meets the counting bound is optimal; HiGHS gets the others.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyomo.core as pyo

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.milp.program import Model, Rows, constraint, solve_model
from rpwa_plugin.planning.packing import balance, evenest_fills, fills_of, first_fit
from rpwa_plugin.planning.problem import Budget
from rpwa_plugin.planning.queueing import Queue
from rpwa_plugin.scenario.model import AppType

_MAX_VARIABLES = 600  # beyond this HiGHS rarely improves on the heuristic in seconds
_MAX_NODES = 500


class DalaModel(Model, pyo.ConcreteModel):
    """DALA for a given number of apps, which is (24). Its objective (23) is Σ admitted.

    PartLoads of one rate are alike, so takes[rate, app] counts them: it is a sum of the paper's z.
    The plan is read from `takes` alone.
    """

    def __init__(self, loads: "PartLoads", apps: int, least_rps: float) -> None:
        super().__init__()
        self.loads, self.apps, self.least_rps = loads, range(apps), least_rps
        self.rates_rps, self.counts = np.unique(loads.rates_rps, return_counts=True)
        self.rates = range(len(self.rates_rps))
        self.takes = pyo.Var(self.rates, self.apps, domain=pyo.NonNegativeIntegers)
        self.admitted = pyo.Var(self.apps, bounds=(0, loads.capacity_rps))
        self.free = pyo.Var(self.apps, bounds=(0, loads.free_rps))
        self.rules = pyo.ConstraintList(rule=self.build())

    @constraint("rates")
    def one_app_per_load(self, rate: int) -> Rows:
        """(25): Σ takes = the number of loads of this rate. An app may admit them in part."""
        yield sum(self.takes[rate, app] for app in self.apps) == int(self.counts[rate])

    @constraint("apps")
    def deadline(self, app: int) -> Rows:
        """(26) to (28), (30): admitted ≤ Σ rate × takes, and admitted ≤ C as its bound."""
        sizes = np.minimum(self.rates_rps, self.loads.capacity_rps).tolist()
        yield self.admitted[app] <= sum(sizes[r] * self.takes[r, app] for r in self.rates)

    @constraint("apps")
    def min_cpu(self, app: int) -> Rows:
        """(29): free ≤ admitted, and free ≤ what min_cpu carries. Only the rest takes more CPU."""
        yield self.free[app] <= self.admitted[app]

    @constraint()
    def least_load(self) -> Rows:
        """Σ admitted ≥ the load that must stay admitted while a tie is broken."""
        yield sum(self.admitted.values()) >= self.least_rps - self.loads.tolerance_rps / 2

    def maximise(self, variables: pyo.Var, budget: Budget) -> tuple[Ints | None, bool]:
        """Each load's app, for the largest sum of these variables; and whether that is proved."""
        self.objective = pyo.Objective(expr=-sum(variables.values()))
        outcome = solve_model(self, budget, max_nodes=_MAX_NODES)
        if outcome.values is None:
            return None, outcome.proved
        app_of = np.zeros(len(self.loads.rates_rps), dtype=np.intp)
        by_rate = [app for (_, app), taken in self.takes.items() for _ in range(taken.value)]
        app_of[np.argsort(self.loads.rates_rps, kind="stable")] = by_rate
        return app_of, outcome.proved


@dataclass(frozen=True, eq=False)
class Part:
    """Access points and sites that all reach each other."""

    aps: Ints
    worst_ms: float  # the largest one-way delay from an access point to a site; inf if no site
    sites: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.intp))


@dataclass(eq=False)
class SizedApp:
    """DALA's answer for one app, and MESD's input."""

    type: AppType
    part: int
    cpu_ghz: float
    capacity_rps: float  # what this CPU carries at the part's worst delay
    aps: Ints


@dataclass(frozen=True, eq=False)
class PartLoads:
    """One type's loads in one part of the network."""

    rates_rps: Floats
    capacity_rps: float  # what an app with max_cpu carries
    free_rps: float  # what an app with min_cpu carries

    @property
    def tolerance_rps(self) -> float:
        return 1e-9 * self.capacity_rps

    def admitted_rps(self, fills_rps: Floats) -> float:
        """What apps admit in all, if they are offered these rates."""
        return float(np.minimum(fills_rps, self.capacity_rps).sum())

    def bound_rps(self, apps: int) -> float:
        """This many apps admit no more."""
        return self.admitted_rps(evenest_fills(self.rates_rps, apps)) if apps else 0.0

    def sharing(self, apps: int, app_of: Ints, proved: bool = False) -> "Sharing":
        fills_rps = fills_of(self.rates_rps, app_of, apps)
        return Sharing(apps, app_of, fills_rps, self.admitted_rps(fills_rps), proved)

    def suit_highs(self, apps: int) -> bool:
        return len(np.unique(self.rates_rps)) * apps <= _MAX_VARIABLES


@dataclass(frozen=True, eq=False)
class Sharing:
    apps: int
    app_of: Ints  # by load
    fills_rps: Floats  # what each app is offered
    admitted_rps: float
    proved: bool  # the best, by the aim of the step that made it


def solve_dala(
    app_type: AppType, queue: Queue, rates_rps: Floats, parts: Sequence[Part], budget: Budget
) -> tuple[list[SizedApp], bool]:
    """Most load, then fewest apps, then least CPU; and whether all three are proved."""
    sources = {p: part.aps[rates_rps[part.aps] > 0] for p, part in enumerate(parts)}
    loads = {
        p: PartLoads(
            rates_rps[aps],
            most_rps,
            float(queue.capacity_rps(app_type.min_cpu_ghz, parts[p].worst_ms)),
        )
        for p, aps in sources.items()
        if len(aps)
        and (most_rps := float(queue.capacity_rps(app_type.max_cpu_ghz, parts[p].worst_ms))) > 0
    }
    sharings, proved = _most_load(loads, app_type.max_instances, budget.portion(0.7))
    apps = []
    for p, given in sharings.items():
        sharing = _least_cpu(loads[p], given, budget.portion(0.5))
        proved &= sharing.proved
        for a in np.unique(sharing.app_of):
            carries = min(max(sharing.fills_rps[a], loads[p].free_rps), loads[p].capacity_rps)
            cpu_ghz = float(queue.cpu_ghz(carries, parts[p].worst_ms))
            cpu_ghz = min(max(float(f"{cpu_ghz:.14g}"), app_type.min_cpu_ghz), app_type.max_cpu_ghz)
            apps.append(
                SizedApp(app_type, p, cpu_ghz, float(carries), sources[p][sharing.app_of == a])
            )
    return apps, proved


def _most_load(
    loads: dict[int, PartLoads], limit: int | None, budget: Budget
) -> tuple[dict[int, Sharing], bool]:
    """Solve each part, and if they want more than `limit` apps together, share those out.

    A part's gain from k apps is taken at its bound until a choice needs the real figure.
    """
    whole = {p: _admit_all(part, budget.portion(0.5)) for p, part in loads.items()}
    if limit is None or sum(sharing.apps for sharing in whole.values()) <= limit:
        return whole, all(sharing.proved for sharing in whole.values())
    known, proved = {(p, sharing.apps): sharing for p, sharing in whole.items()}, True
    gains_rps = {
        p: [loads[p].bound_rps(k) for k in range(min(limit, whole[p].apps) + 1)] for p in whole
    }
    while unknown := [key for key in _allot(gains_rps, limit) if key not in known]:
        for p, k in unknown:
            known[p, k] = _admit_most(loads[p], k, budget.portion(0.5))
            gains_rps[p][k] = known[p, k].admitted_rps
            proved &= known[p, k].proved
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


def _admit_all(loads: PartLoads, budget: Budget) -> Sharing:
    """As much load as an app for each would admit, on the fewest apps."""
    count, most_rps = len(loads.rates_rps), loads.admitted_rps(loads.rates_rps)
    sizes = np.minimum(loads.rates_rps, loads.capacity_rps)
    bins = np.full(count, loads.capacity_rps)
    packed = first_fit(sizes[:, None], bins[:, None])
    assert packed is not None  # there is a bin for each
    best, enough_rps = loads.sharing(int(packed.max()) + 1, packed), most_rps - loads.tolerance_rps
    fewest = bisect_left(range(best.apps), True, 1, key=lambda k: loads.bound_rps(k) >= enough_rps)
    low, proved = fewest, fewest
    while low < best.apps:
        apps = low if low == fewest else (low + best.apps) // 2  # the bound is usually met
        trial = _admit_most(loads, apps, budget.portion(0.5), least_rps=most_rps)
        if trial.admitted_rps >= enough_rps:
            best = trial
        else:
            low, proved = apps + 1, apps + 1 if trial.proved else proved
    return replace(best, proved=best.apps == proved)


def _admit_most(loads: PartLoads, apps: int, budget: Budget, least_rps: float = 0) -> Sharing:
    """The most load on this many apps. It counts as proved if they cannot admit `least_rps`."""
    enough_rps = loads.bound_rps(apps) - loads.tolerance_rps
    bins = np.full(apps, loads.capacity_rps)
    even = balance(loads.rates_rps, bins, lambda f: enough_rps - loads.admitted_rps(f), budget)
    best, proved = loads.sharing(apps, even), False
    if best.admitted_rps < enough_rps and loads.suit_highs(apps):
        model = DalaModel(loads, apps, least_rps)
        solved, proved = model.maximise(model.admitted, budget)
        if solved is not None:
            best = max(best, loads.sharing(apps, solved), key=lambda each: each.admitted_rps)
    return replace(best, proved=proved or best.admitted_rps >= enough_rps)


def _least_cpu(loads: PartLoads, given: Sharing, budget: Budget) -> Sharing:
    """The same apps and no less load, with the least CPU: min_cpu carries as much as it can."""
    apps, least_rps = given.apps, given.admitted_rps - loads.tolerance_rps
    most_free_rps = np.minimum(evenest_fills(loads.rates_rps, apps), loads.free_rps).sum()

    def gap(fills: Floats) -> float:
        short_rps = most_free_rps - loads.tolerance_rps - np.minimum(fills, loads.free_rps).sum()
        return short_rps if loads.admitted_rps(fills) >= least_rps else np.inf

    found = [loads.sharing(apps, given.app_of)]
    if gap(given.fills_rps) > 0:
        even = balance(loads.rates_rps, np.full(apps, loads.capacity_rps), gap, budget)
        found.append(loads.sharing(apps, even))
    proved = any(gap(each.fills_rps) <= 0 for each in found)
    if not proved and loads.suit_highs(apps):
        model = DalaModel(loads, apps, given.admitted_rps)
        solved, optimal = model.maximise(model.free, budget)
        if solved is not None and gap((sharing := loads.sharing(apps, solved)).fills_rps) < np.inf:
            found, proved = [*found, sharing], optimal or gap(sharing.fills_rps) <= 0
    return replace(min(found, key=lambda each: gap(each.fills_rps)), proved=proved)
