"""MESD, the paper's section V-B: the cheapest servers that hold DALA's apps.

`MesdModel` is the paper's integer program, and `Mesd` a quicker way to its least cost. No site is
too far for an app, so a part's servers stand at the cheapest sites that may have them, and what is
left is bin packing with unlike bins. First comes the cheapest fleet that counting allows. If the
apps can be packed on it, it is optimal. If not, HiGHS chooses among ways to fill a server.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from math import inf

import numpy as np
import pyomo.core as pyo
from scipy.optimize import linear_sum_assignment

from rpwa_plugin.planning.catalogue import Offer
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.limits import TINY, within
from rpwa_plugin.planning.milp.program import Model, Outcome, Rows, constraint, solve_model
from rpwa_plugin.planning.packing import balance, fills_of, first_fit, most_that_fit
from rpwa_plugin.planning.problem import Budget

_MAX_PATTERNS = 2500
_MAX_NODES = 500
_MARGINS = (0.003, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5, 1)


class MesdModel(Model, pyo.ConcreteModel):
    """MESD for one part of the network. `cost` is its objective (31).

    buys[site, model] is the paper's x. runs[app, site] is its y, with a server known by its site.
    """

    def __init__(self, part: "Subproblem", offers: Mapping[Offer, float], most_cost: float) -> None:
        """`offers` has the stock of each model."""
        super().__init__()
        self.part, self.most_cost = part, most_cost
        self.catalogue, self.stock = list(offers), offers
        self.apps, self.sites = range(len(part.sizes)), range(len(part.site_costs))
        self.models = range(len(self.catalogue))
        self.buys = pyo.Var(self.sites, self.models, domain=pyo.Binary)
        self.runs = pyo.Var(self.apps, self.sites, domain=pyo.Binary)
        prices = (float(part.site_costs[s]) + self.catalogue[m].price for s, m in self.buys)
        self.cost = sum(price * x for price, x in zip(prices, self.buys.values(), strict=True))
        self.rules = pyo.ConstraintList(rule=self.build())

    @constraint("sites")
    def one_server_per_site(self, site: int) -> Rows:
        """(33): Σ buys ≤ 1."""
        yield sum(self.buys[site, :]) <= 1

    @constraint("sites")
    def server_capacity(self, site: int) -> Rows:
        """(35): Σ the app's GHz × runs ≤ Σ the model's GHz × buys, and so for each `Limit`."""
        for limit, sizes in enumerate(self.part.sizes.T.tolist()):
            has = (min(model.capacity[limit], sum(sizes) * 1e3) for model in self.catalogue)
            room = sum(amount * self.buys[site, m] for m, amount in enumerate(has))
            yield sum(sizes[a] * self.runs[a, site] for a in self.apps) <= room
        is_open = sum(self.buys[site, :])
        yield from (self.runs[app, site] <= is_open for app in self.apps)

    @constraint("apps")
    def all_apps_run(self, app: int) -> Rows:
        """(34): Σ runs = 1."""
        yield sum(self.runs[app, site] for site in self.sites) == 1

    @constraint("models")
    def server_count(self, model: int) -> Rows:
        """(32): Σ buys ≤ count. The paper lists each server, and we count those of a model."""
        if (count := self.stock[self.catalogue[model]]) < inf:
            yield sum(self.buys[site, model] for site in self.sites) <= count

    @constraint("models")
    def model_sites(self, model: int) -> Rows:
        """buys = 0 where the site may not have the model."""
        for site, offers in enumerate(self.part.offers or ()):
            if self.catalogue[model] not in offers:
                yield self.buys[site, model] == 0

    @constraint()
    def cost_limit(self) -> Rows:
        """cost ≤ the least cost, once that is known and a tie is to be broken."""
        if self.most_cost < inf:
            yield self.cost <= self.most_cost


@dataclass(frozen=True, eq=False)
class Subproblem:
    """What one part of the network needs, and has."""

    sizes: Floats  # [app, limit]: its CPU, and what it takes of the other limits
    site_costs: Floats
    offers: Sequence[frozenset[Offer]] | None = None  # by site, its models; None if all have all

    def allowed(self, models: Sequence[Offer]) -> np.ndarray | bool:
        """[server, site]: whether it may stand there."""
        if self.offers is None:
            return True
        return np.array([[model in offer for offer in self.offers] for model in models])

    def cheapest_sites(self, models: Sequence[Offer]) -> Ints:
        """A site for each of these servers, which must have a way to stand together."""
        if self.offers is None:
            return np.argsort(self.site_costs, kind="stable")[: len(models)]
        return linear_sum_assignment(np.where(self.allowed(models), self.site_costs, inf))[1]


@dataclass(frozen=True, eq=False)
class Packing:
    models: list[Offer]  # by server
    server_of: Ints  # by app


class Mesd:
    """The least cost for all parts of the network, which share the models' counts."""

    def __init__(self, parts: Sequence[Subproblem], models: Sequence[Offer]) -> None:
        self.parts, self.models = parts, sorted(models, key=lambda model: -model.cpu_ghz)

    def solve(self, budget: Budget, cost_to_beat: float = inf) -> tuple[list[Packing] | None, bool]:
        """A packing for each part, or None; and whether that answer is proved.

        None is also the answer if counting shows that no packing costs less than `cost_to_beat`.
        """
        if not self.models:
            return None, True
        model = CountingModel(self, margin=0)
        counted = solve_model(model, Budget(), max_nodes=_MAX_NODES)
        if counted.values is None or counted.bound >= cost_to_beat - 1e-7:
            return None, counted.proved
        if best := model.packings(budget.portion(0.2)):
            return best, counted.proved
        best, exact = PatternModel(self).solve(budget.portion(0.6))
        if exact.proved:
            return best, True
        bound = max(counted.bound, exact.bound)
        best = self._with_margin(self._cost(best), budget) or best
        return best, self._cost(best) <= bound + 1e-7

    def _cost(self, packings: list[Packing] | None) -> float:
        if packings is None:
            return inf
        return sum(
            part.site_costs[part.cheapest_sites(packing.models)].sum()
            + sum(model.price for model in packing.models)
            for part, packing in zip(self.parts, packings, strict=True)
        )

    def _with_margin(self, cost_to_beat: float, budget: Budget) -> list[Packing] | None:
        """Try ever roomier fleets, and last the largest that there is."""
        for margin in _MARGINS:
            model = CountingModel(self, margin)
            outcome = solve_model(model, Budget(), max_nodes=_MAX_NODES)
            if outcome.values is None or outcome.bound >= cost_to_beat:
                break
            if packings := model.packings(budget.portion(0.3)):
                return packings
        if cost_to_beat < inf:
            return None
        model = CountingModel(self, margin=0)
        model.objective.expr = -model.ghz
        outcome = solve_model(model, Budget(), max_nodes=_MAX_NODES)
        return None if outcome.values is None else model.packings(budget)


class PurchaseModel(Model, pyo.ConcreteModel):
    """The base of the next two: buys[part, model] servers, at opens[part, group, cost] sites.

    A group is the sites of a part that offer the same models.
    """

    def __init__(self, mesd: Mesd) -> None:
        super().__init__()
        self.mesd, self.parts, self.models = mesd, range(len(mesd.parts)), range(len(mesd.models))
        self.groups = [list(dict.fromkeys(part.offers or ())) for part in mesd.parts]
        alike = Counter(
            (p, self.groups[p].index(part.offers[site]) if part.offers else 0, cost)
            for p, part in enumerate(mesd.parts)
            for site, cost in enumerate(part.site_costs.tolist())
        )
        sites = {key: (0, count) for key, count in sorted(alike.items())}
        offered = [
            (p, g, m)
            for p in self.parts
            for g, offer in enumerate(self.groups[p])
            for m in self.models
            if mesd.models[m] in offer
        ]
        self.buys = pyo.Var(self.parts, self.models, domain=pyo.NonNegativeIntegers)
        self.opens = pyo.Var(list(sites), bounds=sites)
        self.stands = pyo.Var(offered, domain=pyo.NonNegativeReals)
        totals = np.concatenate([part.sizes for part in mesd.parts]).sum(axis=0)
        scale = totals[0] / np.maximum(totals, TINY)  # a server is as large as its scarcest limit
        ghz = [float((scale * model.capacity).min()) for model in mesd.models]
        self.ghz = sum(ghz[m] * bought for (_, m), bought in self.buys.items())
        site_cost = sum(cost * self.opens[p, g, cost] for p, g, cost in sites)
        price = sum(mesd.models[m].price * bought for (_, m), bought in self.buys.items())
        self.objective = pyo.Objective(expr=price + site_cost)

    @constraint("parts")
    def one_server_per_site(self, part: int) -> Rows:
        """(33): Σ buys = Σ opens, with opens ≤ the number of sites of that cost."""
        yield sum(self.buys[part, :]) == sum(self.opens[part, :, :])

    @constraint("parts")
    def model_sites(self, part: int) -> Rows:
        """buys = Σ stands over the groups that offer the model; Σ stands = Σ opens in a group."""
        for m in self.models if self.groups[part] else ():
            yield self.buys[part, m] == sum(self.stands[part, :, m])
        for g in range(len(self.groups[part])):
            yield sum(self.stands[part, g, :]) == sum(self.opens[part, g, :])

    @constraint("models")
    def server_count(self, model: int) -> Rows:
        """(32): Σ buys ≤ count."""
        if (count := self.mesd.models[model].count) is not None:
            yield sum(self.buys[:, model]) <= count


class CountingModel(PurchaseModel):
    """A relaxation of (34) and (35). A `margin` asks for that fraction more GHz."""

    def __init__(self, mesd: Mesd, margin: float) -> None:
        super().__init__(mesd)
        self.margin = margin
        self.rules = pyo.ConstraintList(rule=self.build())

    @constraint("parts")
    def room_for_apps(self, part: int) -> Rows:
        """For the apps above each size in a limit, the servers have the places and the room."""
        apps = self.mesd.parts[part].sizes
        holds = [within(apps, server.capacity) for server in self.mesd.models]
        for limit, own in enumerate(apps.T):
            sizes = np.unique(own)
            for least in sizes[np.unique(np.linspace(0, len(sizes) - 1, 40).astype(int))]:
                places, room = 0, 0
                for m, server in enumerate(self.mesd.models):
                    large = apps[(own >= least) & holds[m]]
                    fit = min(map(most_that_fit, large.T, server.capacity))
                    most = float(np.sort(large[:, limit])[::-1][:fit].sum())
                    places += fit * self.buys[part, m]
                    room += min(server.capacity[limit], most) * self.buys[part, m]
                yield places >= int((own >= least).sum())
                needed = float(np.sort(own[own >= least])[::-1].sum())
                yield room >= needed * (1 + self.margin) - TINY

    def packings(self, budget: Budget) -> list[Packing] | None:
        """Once solved: the apps on the fleet that it buys, if a heuristic can pack them."""
        packings = []
        for p, part in enumerate(self.mesd.parts):
            fleet = [self.mesd.models[m] for m in self.models for _ in range(self.buys[p, m].value)]
            server_of = _fit(part.sizes, np.array([m.capacity for m in fleet]), budget)
            if server_of is None:
                return None
            packings.append(_without_empty(fleet, server_of))
        return packings


class PatternModel(PurchaseModel):
    """(34) and (35) as cutting stock: fills[part, pattern] servers are filled in that way."""

    def __init__(self, mesd: Mesd) -> None:
        super().__init__(mesd)
        listed = [_patterns(part.sizes, mesd.models) for part in mesd.parts]
        self.class_of, self.patterns = zip(*listed, strict=True)  # by part
        keys = [(p, w) for p in self.parts for w in range(len(self.patterns[p]))]
        self.fills = pyo.Var(keys, domain=pyo.NonNegativeIntegers)
        self.rules = pyo.ConstraintList(rule=self.build())

    @constraint("parts")
    def one_pattern_per_server(self, part: int) -> Rows:
        """buys = Σ fills over the model's patterns."""
        for m in self.models:
            own = (w for w, (model, _) in enumerate(self.patterns[part]) if model == m)
            yield self.buys[part, m] == sum(self.fills[part, w] for w in own)

    @constraint("parts")
    def room_for_apps(self, part: int) -> Rows:
        """For each class of size: Σ its places in the pattern × fills ≥ its apps."""
        for c, apps in enumerate(np.bincount(self.class_of[part]).tolist()):
            places = ((w, taken[c]) for w, (_, taken) in enumerate(self.patterns[part]))
            yield sum(count * self.fills[part, w] for w, count in places if count) >= apps

    def solve(self, budget: Budget) -> tuple[list[Packing] | None, Outcome]:
        """Where sizes had to be rounded up to fewer classes, nothing is proved."""
        outcome = solve_model(self, budget, max_nodes=_MAX_NODES)
        pairs = zip(self.class_of, self.mesd.parts, strict=True)
        if any(class_of.max() + 1 < len(np.unique(part.sizes, axis=0)) for class_of, part in pairs):
            outcome = replace(outcome, bound=-inf, proved=False)
        if outcome.values is None:
            return None, outcome
        packings = []
        for p, (class_of, ways) in enumerate(zip(self.class_of, self.patterns, strict=True)):
            chosen = [way for w, way in enumerate(ways) for _ in range(self.fills[p, w].value)]
            server_of = np.zeros(len(class_of), dtype=np.intp)
            for c, apps in enumerate(np.bincount(class_of)):
                servers = np.repeat(np.arange(len(chosen)), [taken[c] for _, taken in chosen])
                server_of[class_of == c] = servers[:apps]
            packings.append(_without_empty([self.mesd.models[m] for m, _ in chosen], server_of))
        return packings, outcome


def _without_empty(fleet: list[Offer], server_of: Ints) -> Packing:
    used, server_of = np.unique(server_of, return_inverse=True)
    return Packing([fleet[server] for server in used], server_of)


def _fit(sizes: Floats, capacities: Floats, budget: Budget) -> Ints | None:
    def overflow(fills: Floats) -> float:
        return float(np.maximum(fills - capacities[:, 0] - TINY, 0).sum())

    if (server_of := first_fit(sizes, capacities)) is not None:
        return server_of
    server_of = balance(sizes[:, 0], capacities[:, 0], overflow, budget)
    fills = np.array([fills_of(own, server_of, len(capacities)) for own in sizes.T])
    return server_of if within(fills.T, capacities).all() else None


def _patterns(
    sizes: Floats, models: Sequence[Offer]
) -> tuple[Ints, list[tuple[int, tuple[int, ...]]]]:
    """Each app's size class, and the ways to fill a server: (model, apps of each class)."""
    tops, class_of = np.unique(sizes, axis=0, return_inverse=True)
    class_of = class_of.ravel()
    while True:
        classes = list(zip(tops.tolist(), np.bincount(class_of).tolist(), strict=True))
        ways = (
            (m, taken)
            for m, model in enumerate(models)
            for taken in _fillings(classes, [has + TINY for has in model.capacity])
        )
        if len(tops) <= 100:
            listed = list(islice(ways, _MAX_PATTERNS + 1))
            if len(listed) <= _MAX_PATTERNS or len(tops) == 1:
                return class_of, listed
        # Round up, to the next one, the classes that lose least by it.
        loss = (abs(np.diff(tops, axis=0)) / np.maximum(tops.max(axis=0), TINY)).sum(axis=1)
        gone = np.argsort(loss * np.bincount(class_of)[:-1], kind="stable")[: 1 + len(tops) // 8]
        class_of = np.searchsorted(np.delete(np.arange(len(tops)), gone), class_of)
        tops = np.array([sizes[class_of == c].max(axis=0) for c in range(class_of.max() + 1)])


def _fillings(
    classes: list[tuple[list[float], int]], room: list[float]
) -> Iterator[tuple[int, ...]]:
    """How many of each (size, count) fit together, with as many of the smallest as can be."""
    size, count = classes[-1]
    most = int(min(count, *(has / own for has, own in zip(room, size, strict=True) if own)))
    if len(classes) == 1:
        yield (most,)
        return
    for taken in range(most + 1):
        left = [has - taken * own for has, own in zip(room, size, strict=True)]
        for smaller in _fillings(classes[:-1], left):
            yield (*smaller, taken)
