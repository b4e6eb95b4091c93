"""DALA within one part of the network: sharing one type's loads among like apps.

The deadline belongs to the app, so this is bin packing. A heuristic answer that meets the
counting bound is optimal as it stands; HiGHS gets the others.
"""

from bisect import bisect_left
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo

from rpwa_plugin.planning.budget import Budget
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.highs import solve_model
from rpwa_plugin.planning.packing import evenest_fills, fills_of, first_fit, spread

_MAX_VARIABLES = 600  # beyond this HiGHS rarely improves on the heuristic in seconds
_MAX_NODES = 500


@dataclass(frozen=True, eq=False)
class Sharing:
    apps: int
    app_of: Ints  # by load
    admitted_rps: float
    load_proved: bool  # this many apps admit no more
    cpu_proved: bool = False  # and they admit that with no less CPU


@dataclass(frozen=True, eq=False)
class Loads:
    rates_rps: Floats
    capacity_rps: float  # what an app with max_cpu carries
    free_rps: float  # what an app with min_cpu carries

    @property
    def tolerance_rps(self) -> float:
        return 1e-9 * self.capacity_rps

    @property
    def most_rps(self) -> float:
        """What is admitted when each load has an app to itself."""
        return self.carried(self.rates_rps)

    def carried(self, fills_rps: Floats) -> float:
        return float(np.minimum(fills_rps, self.capacity_rps).sum())

    def carried_free(self, fills_rps: Floats) -> float:
        """For a given admitted rate, the more of it that min_cpu carries, the less CPU it takes."""
        return float(np.minimum(fills_rps, self.free_rps).sum())

    def bound_rps(self, apps: int) -> float:
        return self.carried(evenest_fills(self.rates_rps, apps)) if apps else 0.0

    def fills(self, sharing: Sharing) -> Floats:
        return fills_of(self.rates_rps, sharing.app_of, sharing.apps)

    def sharing(self, apps: int, app_of: Ints, bound_rps: float) -> Sharing:
        admitted_rps = self.carried(fills_of(self.rates_rps, app_of, apps))
        return Sharing(apps, app_of, admitted_rps, admitted_rps >= bound_rps - self.tolerance_rps)


def admit_all(loads: Loads, budget: Budget) -> tuple[Sharing, bool]:
    """The most load on the fewest apps, and whether they are proved the fewest."""
    count, enough_rps = len(loads.rates_rps), loads.most_rps - loads.tolerance_rps
    sizes = np.minimum(loads.rates_rps, loads.capacity_rps)
    packed = first_fit(sizes, np.full(count, loads.capacity_rps))
    assert packed is not None  # there is a bin for each
    best = loads.sharing(int(packed.max()) + 1, packed, loads.most_rps)
    fewest = bisect_left(range(best.apps), True, key=lambda k: loads.bound_rps(k) >= enough_rps)
    low, proved = fewest, fewest
    while low < best.apps:
        apps = low if low == fewest else (low + best.apps) // 2  # the bound is usually met
        trial = admit_most(loads, apps, budget.portion(0.5), all_or_nothing=True)
        if trial.admitted_rps >= enough_rps:
            best = trial
        else:
            low, proved = apps + 1, apps + 1 if trial.load_proved else proved
    return best, best.apps == proved


def admit_most(loads: Loads, apps: int, budget: Budget, *, all_or_nothing: bool = False) -> Sharing:
    """The most load on this many apps.

    With `all_or_nothing`, the proof only has to show that they cannot admit all.
    """
    bound_rps = loads.bound_rps(apps)
    app_of = spread(
        loads.rates_rps,
        np.full(apps, loads.capacity_rps),
        lambda fills: bound_rps - loads.tolerance_rps - loads.carried(fills),
        budget,
    )
    best = loads.sharing(apps, app_of, bound_rps)
    if best.load_proved or not _small(loads, apps):
        return best
    model = _model(loads, apps, least_rps=loads.most_rps if all_or_nothing else 0)
    model.objective = pyo.Objective(expr=-sum(model.carried.values()))
    outcome = solve_model(model, budget, max_nodes=_MAX_NODES)
    if outcome.values is not None:
        solved = loads.sharing(apps, _app_of(loads, model), bound_rps)
        best = max(best, solved, key=lambda sharing: sharing.admitted_rps)
    return Sharing(apps, best.app_of, best.admitted_rps, best.load_proved or outcome.proved)


def least_cpu(loads: Loads, given: Sharing, budget: Budget) -> Sharing:
    """The same apps and no less load, with the least CPU."""
    apps, least_rps = given.apps, given.admitted_rps - loads.tolerance_rps
    bound_rps = loads.carried_free(evenest_fills(loads.rates_rps, apps)) - loads.tolerance_rps

    def regret(fills: Floats) -> float:
        return (
            bound_rps - loads.carried_free(fills) if loads.carried(fills) >= least_rps else np.inf
        )

    def regret_of(app_of: Ints) -> float:
        return regret(fills_of(loads.rates_rps, app_of, apps))

    best, proved = given.app_of, False
    if regret_of(best) > 0:
        even = spread(loads.rates_rps, np.full(apps, loads.capacity_rps), regret, budget)
        best = min(best, even, key=regret_of)
    if regret_of(best) > 0 and _small(loads, apps):
        model = _model(loads, apps, given.admitted_rps)
        model.objective = pyo.Objective(expr=-sum(model.carried_free.values()))
        outcome = solve_model(model, budget, max_nodes=_MAX_NODES)
        if outcome.values is not None and regret_of(solved := _app_of(loads, model)) < np.inf:
            best, proved = min(best, solved, key=regret_of), outcome.proved
    admitted_rps = loads.carried(fills_of(loads.rates_rps, best, apps))
    return Sharing(apps, best, admitted_rps, given.load_proved, proved or regret_of(best) <= 0)


def _small(loads: Loads, apps: int) -> bool:
    return len(np.unique(loads.rates_rps)) * apps <= _MAX_VARIABLES


def _model(loads: Loads, apps: int, least_rps: float) -> Any:
    """Loads of one rate are alike, so the variables count them: takes[rate, app].

    carried ≤ min(C, Σ rate × takes), and the same for what min_cpu carries.
    """
    rates, counts = np.unique(loads.rates_rps, return_counts=True)
    model = pyo.ConcreteModel()
    model.takes = pyo.Var(range(len(rates)), range(apps), domain=pyo.NonNegativeIntegers)
    model.carried = pyo.Var(range(apps), bounds=(0, loads.capacity_rps))
    model.carried_free = pyo.Var(range(apps), bounds=(0, loads.free_rps))
    model.rules = pyo.ConstraintList()
    for r, count in enumerate(counts.tolist()):
        model.rules.add(sum(model.takes[r, a] for a in range(apps)) == count)
    sizes = np.minimum(rates, loads.capacity_rps).tolist()
    for a in range(apps):
        model.rules.add(model.carried[a] <= sum(s * model.takes[r, a] for r, s in enumerate(sizes)))
        model.rules.add(model.carried_free[a] <= model.carried[a])
    model.rules.add(sum(model.carried.values()) >= least_rps - loads.tolerance_rps / 2)
    return model


def _app_of(loads: Loads, model: Any) -> Ints:
    app_of = np.zeros(len(loads.rates_rps), dtype=np.intp)
    by_rate = [app for (_, app), taken in model.takes.items() for _ in range(taken.value)]
    app_of[np.argsort(loads.rates_rps, kind="stable")] = by_rate
    return app_of
