"""The joint problem as arrays.

Every rate is turned into the GHz that it takes, its size. An app then needs the sizes of its loads,
plus the spare GHz that the farthest of them asks for to meet its deadline.
"""

from functools import reduce
from math import ceil, gcd, inf

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.problem import Problem
from rpwa_plugin.planning.queueing import spare_needed_rps
from rpwa_plugin.scenario.model import AppType

TINY = 1e-9  # GHz that rounding may add to a sum
NONE = -1  # no app, no model
_MAX_PATTERNS = 20_000


class ProblemArrays:
    """Types, loads, sites and server models, each by number.

    Loads that nothing can serve are left out, and one that no app can take whole is cut to
    what an app can take, unless loads may be split.
    Arrays by model have a last entry of 0, so that NONE reads as no server.
    Sites have numbers of their own; an access point's number is its row in the problem's delays.
    """

    def __init__(self, problem: Problem) -> None:
        scenario = problem.scenario
        self.problem = problem
        self.aps, self.sites = len(scenario.access_points), len(problem.sites)
        self.site_names = [scenario.places[column] for column in problem.sites]
        self.site_cost = np.array([scenario.site_cost[s] for s in self.site_names], dtype=float)
        self.delays_ms = problem.delays_ms  # [access point or other place, site]
        if self.sites < len(scenario.places):
            self.delays_ms = np.ascontiguousarray(self.delays_ms[:, problem.sites])

        offers = [{model.name for model in problem.models_at[site]} for site in self.site_names]
        on_offer = (m for m in scenario.servers.values() if any(m.name in at for at in offers))
        self.models = sorted(on_offer, key=lambda model: model.cpu_ghz)
        self.allowed = np.array([[m.name in at for m in self.models] for at in offers], dtype=bool)
        self.tied = not self.allowed.all()  # whether some site may not have some model
        self.model_ghz = np.array([*(model.cpu_ghz for model in self.models), 0], dtype=float)
        self.price = scenario.cost_per_ghz * self.model_ghz
        counts = [model.count or inf for model in self.models]
        self.stock = np.minimum(counts, self.allowed.sum(axis=0)).astype(int)
        self.site_ghz = (self.allowed * self.model_ghz[:-1]).max(axis=1, initial=0)  # the largest
        largest_ghz = self.model_ghz.max()
        self.max_servers = min(problem.servers or self.sites, self.sites)
        self.max_cost = inf if problem.max_cost is None else problem.max_cost

        self.kinds: list[AppType] = []
        blocks = [(np.zeros(0, np.intp), np.zeros(0), np.zeros(0), np.zeros((0, self.sites)))]
        for kind in scenario.types.values():
            if kind.min_cpu_ghz <= largest_ghz and kind.max_instances != 0:
                block = self._loads(kind, min(kind.max_cpu_ghz, largest_ghz))
                if len(block[0]):
                    self.kinds.append(kind)
                    blocks.append(block)
        self.min_ghz = np.array([kind.min_cpu_ghz for kind in self.kinds], dtype=float)
        self.max_ghz = np.minimum([kind.max_cpu_ghz for kind in self.kinds], largest_ghz)
        self.limit = np.array([kind.max_instances or inf for kind in self.kinds], dtype=float)
        self.rps_per_ghz = np.array([kind.service_rps(1) for kind in self.kinds])

        aps, offered, sizes, spares = zip(*blocks, strict=True)
        self.ap, self.offered_rps = np.concatenate(aps), np.concatenate(offered)
        self.size: Floats = np.concatenate(sizes)
        self.spare: Floats = np.concatenate(spares)  # [load, site]
        self.kind = np.repeat(np.arange(len(self.kinds)), [len(ap) for ap in aps[1:]])
        self.loads = [np.flatnonzero(self.kind == t) for t in range(len(self.kinds))]
        serves = [self.spare[k].min(axis=0) < self.max_ghz[t] for t, k in enumerate(self.loads)]
        self.serves = np.array(serves, dtype=bool).reshape(-1, self.sites)  # [type, site]: any load
        self.useful = self.serves.any(axis=0)  # by site
        self.most_rps = float((self.size * self.rps_per_ghz[self.kind]).sum())
        self.complete = self.most_rps >= sum(scenario.demand_rps.values()) * (1 - 1e-10)

        self.usable_ghz = self.most_on_a_server(self.max_ghz, capped=True)
        self.most_apps = self.most_on_a_server(np.ones(len(self.kinds)))
        self.cost_step = common_step(np.concatenate([self.site_cost, self.price]))

    def _loads(self, kind: AppType, max_ghz: float) -> tuple[Ints, Floats, Floats, Floats]:
        """The access point, rate, size and spare GHz by site of each load that can be served."""
        rates_rps = self.problem.rates_rps(kind.name)
        aps = np.flatnonzero(rates_rps > 0)
        delays_ms = self.delays_ms[aps]
        spare = spare_needed_rps(kind, delays_ms) / kind.service_rps(1)
        top = np.minimum(self.site_ghz, max_ghz) * (self.site_ghz >= kind.min_cpu_ghz)  # by site
        # Out of reach it stays finite, and grows with the delay, so the search can tell nearer.
        beyond = max_ghz * (1.1 + np.minimum(delays_ms / kind.deadline_ms, 9))
        spare = np.where(spare < top, spare, beyond)
        room = (top - spare).max(axis=1)
        sizes = rates_rps[aps] / kind.service_rps(1)
        sizes = np.where(self.problem.split | (sizes <= room + TINY / 10), sizes, room)
        kept = room > TINY
        return aps[kept], rates_rps[aps][kept], sizes[kept], spare[kept]

    def reach(self, loads: Ints) -> np.ndarray:
        """[load, site]: whether an app there can take the whole load, or with `split` any of it."""
        top = self.max_ghz[self.kind[loads], None]
        top = np.minimum(top, self.site_ghz) if self.tied else top
        if self.problem.split:
            return self.spare[loads] < top
        return self.spare[loads] <= top - self.size[loads, None] + TINY

    def from_site_ms(self, site: int | Ints) -> Floats:
        """The delay to every site."""
        return self.delays_ms[self.problem.sites[site]]

    def distance_matters(self, kind: int) -> bool:
        """Whether an app's site changes what it can carry by more than 2%."""
        spare = self.spare[self.loads[kind]]
        most = spare.max(axis=0)[self.useful].max()
        return bool(most - spare.min() > 0.02 * (self.max_ghz[kind] - spare.min()))

    def near(self, centre: int, sites: Ints, rng: np.random.Generator) -> Ints:
        """A random order of positions in `sites`, in which those near the centre come early."""
        delays_ms = np.minimum(self.from_site_ms(centre)[sites], 1e6)
        blur_ms = delays_ms.mean() / 10 + 1e-9
        return ((delays_ms + blur_ms) * rng.uniform(0.1, 1, len(sites))).argsort()

    def most_on_a_server(self, worth: Floats, *, capped: bool = False) -> Floats:
        """For each model, a bound on the total worth of its apps, given the worth of each type."""
        most = np.array([_knapsack(self.min_ghz, worth, ghz) for ghz in self.model_ghz])
        return np.minimum(most, self.model_ghz) if capped else most

    def round_up(self, bound: float) -> float:
        """The least cost that a fleet can have at or above a solver's bound."""
        if not self.cost_step or not np.isfinite(bound):
            return bound
        return ceil((bound - 1e-6 - 1e-9 * abs(bound)) / self.cost_step) * self.cost_step

    def proved_cost(self, bound: float, best_cost: float) -> float:
        """What a solver's bound proves, if it looked only for plans `just_below` the best cost."""
        return best_cost if bound >= self.just_below(best_cost) else self.round_up(bound)

    def just_below(self, cost: float) -> float:
        """A cost that separates this one from all cheaper fleets."""
        return cost - max(self.cost_step / 2, 1e-6) if cost < inf else inf


def _knapsack(sizes: Floats, worth: Floats, capacity: float) -> float:
    """The most worth in any number of each item; a bound on it if the ways are too many."""
    filled, gained = np.zeros(1), np.zeros(1)
    for size, gain in sorted(set(zip(sizes.tolist(), worth.tolist(), strict=True))):
        most = int((capacity + TINY) / size)
        if len(filled) * most > _MAX_PATTERNS:
            return float((worth / sizes).max() * capacity)
        counts = np.arange(most + 1)[:, None]
        filled, gained = (filled + counts * size).ravel(), (gained + counts * gain).ravel()
        order = np.flatnonzero(filled <= capacity + TINY)
        order = order[np.argsort(filled[order])]
        order = order[gained[order] >= np.maximum.accumulate(gained[order])]
        filled, gained = filled[order], gained[order]
    return float(gained.max())


def common_step(values: Floats) -> float:
    """The largest number of at most four decimals that divides all the values, or 0."""
    scaled = np.unique(values) * 1e4
    if (np.abs(scaled - scaled.round()) > 1e-7).any():
        return 0.0
    return reduce(gcd, (round(value) for value in scaled.tolist()), 0) / 1e4
