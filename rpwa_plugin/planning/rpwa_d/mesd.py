"""MESD: the cheapest servers that hold DALA's apps.

No site is too far for an app, so n servers in a part stand at its n cheapest sites, and what
is left is bin packing with unlike bins. First comes the cheapest fleet that counting allows.
If the apps can be packed on it, it is optimal. If not, HiGHS chooses among ways to fill a server.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from math import inf
from typing import Any

import numpy as np
import pyomo.core as pyo

from rpwa_plugin.planning.budget import Budget
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.highs import Outcome, solve_model
from rpwa_plugin.planning.packing import SLACK, fills_of, first_fit, most_that_fit, spread
from rpwa_plugin.scenario.model import ServerModel

_MAX_PATTERNS = 2500
_MAX_NODES = 500
_MARGINS = (0.003, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5, 1)


@dataclass(frozen=True, eq=False)
class Order:
    """What one part of the network needs, and has."""

    sizes_ghz: Floats  # by app
    site_costs: Floats  # cheapest first


@dataclass(frozen=True, eq=False)
class Packing:
    models: list[ServerModel]  # by server
    server_of: Ints  # by app


class Mesd:
    def __init__(
        self, orders: Sequence[Order], models: Sequence[ServerModel], cost_per_ghz: float
    ) -> None:
        self.orders, self.cost_per_ghz = orders, cost_per_ghz
        self.models = sorted(models, key=lambda model: -model.cpu_ghz)

    def solve(self, budget: Budget, cost_to_beat: float = inf) -> tuple[list[Packing] | None, bool]:
        """A packing for each order, or None; and whether that answer is proved.

        None is also the answer if counting shows that no packing costs less than `cost_to_beat`.
        """
        if not self.models:
            return None, True
        model = self._counting_model(margin=0)
        counted = solve_model(model, Budget(), max_nodes=_MAX_NODES)
        if counted.values is None or counted.bound >= cost_to_beat - 1e-7:
            return None, counted.proved
        if best := self._pack(model, budget.portion(0.2)):
            return best, counted.proved
        best, exact = self._by_patterns(budget.portion(0.6))
        if exact.proved:
            return best, True
        bound = max(counted.bound, exact.bound)
        best = self._with_margin(self._cost(best), budget) or best
        return best, self._cost(best) <= bound + 1e-7

    def _cost(self, packings: list[Packing] | None) -> float:
        if packings is None:
            return inf
        return sum(
            order.site_costs[: len(packing.models)].sum()
            + self.cost_per_ghz * sum(model.cpu_ghz for model in packing.models)
            for order, packing in zip(self.orders, packings, strict=True)
        )

    def _fleet_model(self) -> Any:
        """Minimise Σ site cost + per_ghz × GHz, within the models' counts and one server a site."""
        parts, models = range(len(self.orders)), range(len(self.models))
        tiers = {
            (p, float(cost)): int(count)
            for p, order in enumerate(self.orders)
            for cost, count in zip(*np.unique(order.site_costs, return_counts=True), strict=True)
        }
        model = pyo.ConcreteModel()
        model.buys = pyo.Var(parts, models, domain=pyo.NonNegativeIntegers)
        model.sites = pyo.Var(list(tiers), bounds=lambda _, *tier: (0, tiers[tier]))
        model.rules = pyo.ConstraintList()
        for p in parts:
            sites = sum(model.sites[tier] for tier in tiers if tier[0] == p)
            model.rules.add(sum(model.buys[p, m] for m in models) == sites)
        for m, server in enumerate(self.models):
            if server.count is not None:
                model.rules.add(sum(model.buys[p, m] for p in parts) <= server.count)
        ghz = sum(self.models[m].cpu_ghz * bought for (_, m), bought in model.buys.items())
        model.objective = pyo.Objective(
            expr=self.cost_per_ghz * ghz + sum(cost * model.sites[p, cost] for p, cost in tiers)
        )
        return model

    def _counting_model(self, margin: float) -> Any:
        """For each size, the fleet has the places and the GHz for the apps that are no smaller."""
        model = self._fleet_model()
        for p, order in enumerate(self.orders):
            sizes = np.unique(order.sizes_ghz)
            for least in sizes[np.unique(np.linspace(0, len(sizes) - 1, 40).astype(int))]:
                large = np.sort(order.sizes_ghz[order.sizes_ghz >= least])[::-1]
                places, ghz = 0, 0
                for m, server in enumerate(self.models):
                    fit = most_that_fit(large, server.cpu_ghz)
                    places += fit * model.buys[p, m]
                    ghz += min(server.cpu_ghz, float(large[:fit].sum())) * model.buys[p, m]
                model.rules.add(places >= len(large))
                model.rules.add(ghz >= float(large.sum()) * (1 + margin) - SLACK)
        return model

    def _pack(self, model: Any, budget: Budget) -> list[Packing] | None:
        """Pack the apps on the fleet that a solved model buys."""
        fleets = [
            [server for m, server in enumerate(self.models) for _ in range(model.buys[p, m].value)]
            for p in range(len(self.orders))
        ]
        return self._pack_on(fleets, budget)

    def _pack_on(self, fleets: list[list[ServerModel]], budget: Budget) -> list[Packing] | None:
        packings = []
        for order, fleet in zip(self.orders, fleets, strict=True):
            server_of = _fit(order.sizes_ghz, np.array([m.cpu_ghz for m in fleet]), budget)
            if server_of is None:
                return None
            used, server_of = np.unique(server_of, return_inverse=True)
            packings.append(Packing([fleet[server] for server in used], server_of))
        return packings

    def _with_margin(self, cost_to_beat: float, budget: Budget) -> list[Packing] | None:
        """Try ever roomier fleets, and last the largest that there is."""
        for margin in _MARGINS:
            model = self._counting_model(margin)
            outcome = solve_model(model, Budget(), max_nodes=_MAX_NODES)
            if outcome.values is None or outcome.bound >= cost_to_beat:
                break
            if packings := self._pack(model, budget.portion(0.3)):
                return packings
        if cost_to_beat < inf:
            return None
        model = self._counting_model(margin=0)
        model.objective.expr = -sum(self.models[m].cpu_ghz * n for (_, m), n in model.buys.items())
        outcome = solve_model(model, Budget(), max_nodes=_MAX_NODES)
        return None if outcome.values is None else self._pack(model, budget)

    def _by_patterns(self, budget: Budget) -> tuple[list[Packing] | None, Outcome]:
        """Choose how many servers are filled in each way, so that every app has a place.

        Where the ways are too many, sizes are rounded up to fewer classes, and nothing is proved.
        """
        tables = [_patterns(order.sizes_ghz, self.models) for order in self.orders]
        model = self._fleet_model()
        keys = [(p, w) for p, (_, ways) in enumerate(tables) for w in range(len(ways))]
        model.fills = pyo.Var(keys, domain=pyo.NonNegativeIntegers)
        for p, (class_of, ways) in enumerate(tables):
            for m in range(len(self.models)):
                used = sum(model.fills[p, w] for w, way in enumerate(ways) if way[0] == m)
                model.rules.add(model.buys[p, m] == used)
            for c, apps in enumerate(np.bincount(class_of).tolist()):
                places = (t[c] * model.fills[p, w] for w, (_, t) in enumerate(ways) if t[c])
                model.rules.add(sum(places) >= apps)
        outcome = solve_model(model, budget, max_nodes=_MAX_NODES)
        pairs = zip(tables, self.orders, strict=True)
        if any(class_of.max() + 1 < len(np.unique(o.sizes_ghz)) for (class_of, _), o in pairs):
            outcome = Outcome(outcome.values, -inf, proved=False)
        if outcome.values is None:
            return None, outcome
        packings = []
        for p, (class_of, ways) in enumerate(tables):
            chosen = [way for w, way in enumerate(ways) for _ in range(model.fills[p, w].value)]
            server_of = np.zeros(len(class_of), dtype=np.intp)
            for c, apps in enumerate(np.bincount(class_of)):
                servers = np.repeat(np.arange(len(chosen)), [taken[c] for _, taken in chosen])
                server_of[class_of == c] = servers[:apps]
            used, server_of = np.unique(server_of, return_inverse=True)
            packings.append(Packing([self.models[chosen[s][0]] for s in used], server_of))
        return packings, outcome


def _fit(sizes: Floats, capacities: Floats, budget: Budget) -> Ints | None:
    def overflow(fills: Floats) -> float:
        return float(np.maximum(fills - capacities - SLACK, 0).sum())

    if (server_of := first_fit(sizes, capacities)) is not None:
        return server_of
    server_of = spread(sizes, capacities, overflow, budget)
    return None if overflow(fills_of(sizes, server_of, len(capacities))) else server_of


def _patterns(
    sizes: Floats, models: Sequence[ServerModel]
) -> tuple[Ints, list[tuple[int, tuple[int, ...]]]]:
    """Each app's size class, and the ways to fill a server: (model, apps of each class)."""
    tops = np.unique(sizes)
    while True:
        class_of = np.searchsorted(tops, sizes)
        classes = list(zip(tops.tolist(), np.bincount(class_of).tolist(), strict=True))
        ways = (
            (m, taken)
            for m, model in enumerate(models)
            for taken in _fillings(classes, model.cpu_ghz + SLACK)
        )
        if len(tops) <= 100:
            listed = list(islice(ways, _MAX_PATTERNS + 1))
            if len(listed) <= _MAX_PATTERNS or len(tops) == 1:
                return class_of, listed
        # Round up the classes that lose least by it.
        loss = np.diff(tops) * np.bincount(class_of)[:-1]
        tops = np.delete(tops, np.argsort(loss, kind="stable")[: 1 + len(tops) // 8])


def _fillings(classes: list[tuple[float, int]], room: float) -> Iterator[tuple[int, ...]]:
    """How many of each (size, count) fit together, with as many of the smallest as can be."""
    size, count = classes[-1]
    most = min(count, int(room / size))
    if len(classes) == 1:
        yield (most,)
        return
    for taken in range(most + 1):
        for smaller in _fillings(classes[:-1], room - taken * size):
            yield (*smaller, taken)
