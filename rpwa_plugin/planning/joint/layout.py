"""The joint problem as arrays, and a plan in the making on those arrays.

Every rate is turned into the GHz that it takes, its size. An app then needs the sizes of its loads,
plus the spare GHz that the farthest of them asks for to meet its deadline.
"""

from copy import copy
from functools import reduce
from math import ceil, gcd, inf

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.problem import Instance, Problem, Solution
from rpwa_plugin.planning.queueing import spare_needed_rps
from rpwa_plugin.scenario.model import AppType

TINY = 1e-9  # GHz that rounding may add to a sum
NONE = -1  # no app, no model
_MAX_PATTERNS = 20_000
_BY_APP = ("kind", "site", "load", "far", "cpu", "top")


class ProblemArrays:
    """Types, loads, sites and server models, each by number.

    Loads that nothing can serve are left out, and one that no app can take whole is cut to
    what an app can take. Arrays by model have a last entry of 0, so that NONE reads as no server.
    """

    def __init__(self, problem: Problem) -> None:
        scenario = problem.scenario
        self.problem = problem
        self.delays_ms = problem.delays_ms
        self.site_cost = np.array([scenario.site_cost[ap] for ap in problem.index], dtype=float)
        self.sites = len(self.site_cost)

        on_offer = (model for model in scenario.servers.values() if model.count != 0)
        self.models = sorted(on_offer, key=lambda model: model.cpu_ghz)
        self.model_ghz = np.array([*(model.cpu_ghz for model in self.models), 0], dtype=float)
        self.price = scenario.cost_per_ghz * self.model_ghz
        self.stock = np.array([min(model.count or inf, self.sites) for model in self.models], int)
        largest_ghz = self.model_ghz.max()

        self.kinds: list[AppType] = []
        blocks = [(np.zeros(0, np.intp), np.zeros(0), np.zeros(0), np.zeros((0, self.sites)))]
        for kind in scenario.types.values():
            if kind.min_cpu_ghz <= largest_ghz and kind.max_instances != 0:
                block = _loads(problem, kind, min(kind.max_cpu_ghz, largest_ghz))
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
        self.most_rps = float((self.size * self.rps_per_ghz[self.kind]).sum())
        self.complete = self.most_rps >= sum(scenario.demand_rps.values()) * (1 - 1e-10)

        self.usable_ghz = self.most_on_a_server(self.max_ghz, capped=True)
        self.most_apps = self.most_on_a_server(np.ones(len(self.kinds)))
        self.cost_step = common_step(np.concatenate([self.site_cost, self.price]))

    def reach(self, loads: Ints) -> np.ndarray:
        """[load, site]: whether an app there can take the whole load."""
        room = self.max_ghz[self.kind[loads]] - self.size[loads] + TINY
        return self.spare[loads] <= room[:, None]

    def distance_matters(self, kind: int) -> bool:
        """Whether an app's site changes what it can carry by more than 2%."""
        spare = self.spare[self.loads[kind]]
        return bool(spare.max() - spare.min() > 0.02 * (self.max_ghz[kind] - spare.min()))

    def near(self, centre: int, sites: Ints, rng: np.random.Generator) -> Ints:
        """A random order of positions in `sites`, in which those near the centre come early."""
        delays_ms = np.minimum(self.delays_ms[centre, sites], 1e6)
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

    def just_below(self, cost: float) -> float:
        """A cost that separates this one from all cheaper fleets."""
        return cost - max(self.cost_step / 2, 1e-6) if cost < inf else inf


def _loads(problem: Problem, kind: AppType, max_ghz: float) -> tuple[Ints, Floats, Floats, Floats]:
    """The access point, rate, size and spare GHz by site of each load that can be served."""
    rates_rps = problem.rates_rps(kind.name)
    aps = np.flatnonzero(rates_rps > 0)
    delays_ms = problem.delays_ms[aps]
    spare = spare_needed_rps(kind, delays_ms) / kind.service_rps(1)
    # Out of reach it stays finite, and grows with the delay, so that the search can tell nearer.
    beyond = max_ghz * (1.1 + np.minimum(delays_ms / kind.deadline_ms, 9))
    spare = np.where(spare < max_ghz, spare, beyond)
    room = max_ghz - spare.min(axis=1)
    sizes = rates_rps[aps] / kind.service_rps(1)
    sizes = np.where(sizes <= room + TINY / 10, sizes, room)
    kept = room > TINY
    return aps[kept], rates_rps[aps][kept], sizes[kept], spare[kept]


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


class Layout:
    """A plan in the making. It may leave loads out, and may overfill apps and servers.

    An app is a slot in the arrays by app. A free slot has the kind NONE and zeros elsewhere.
    The min_cpu of a server's apps always fits on it. Only what they need above that may not.
    """

    def __init__(self, arrays: ProblemArrays) -> None:
        self.arrays = arrays
        self.size = arrays.size.copy()  # by load: the part that is admitted, if it has an app
        self.app_of = np.full(len(self.size), NONE)
        self.rest = np.zeros(len(self.size))  # its app's `far` without it
        self.model = np.full(arrays.sites, NONE)  # by site
        self.used = np.zeros(arrays.sites)  # the sum of its apps' cpu
        self.floor = np.zeros(arrays.sites)  # the sum of their min_cpu
        self.kind = np.full(1, NONE)  # by app
        self.site = np.zeros(1, dtype=np.intp)
        self.load = np.zeros(1)  # the sum of its loads' sizes
        self.far = np.zeros(1)  # the spare GHz that its farthest load asks for
        self.cpu = np.zeros(1)  # load + far, brought within min_cpu and max_cpu
        self.top = np.zeros(1)  # max_cpu

    def copy(self) -> "Layout":
        twin = copy(self)
        vars(twin).update({k: v.copy() for k, v in vars(self).items() if k != "arrays"})
        return twin

    @property
    def servers(self) -> Ints:
        return np.flatnonzero(self.model != NONE)

    @property
    def apps(self) -> Ints:
        return np.flatnonzero(self.kind != NONE)

    @property
    def capacity(self) -> Floats:
        return self.arrays.model_ghz[self.model]

    @property
    def cost(self) -> float:
        sites = self.servers
        return float((self.arrays.site_cost[sites] + self.arrays.price[self.model[sites]]).sum())

    @property
    def admitted_ghz(self) -> Floats:
        return self.size * (self.app_of != NONE)

    @property
    def admitted_rps(self) -> float:
        rates_rps = self.size * self.arrays.rps_per_ghz[self.arrays.kind]
        return float(rates_rps[self.app_of != NONE].sum())

    @property
    def admits_all(self) -> bool:
        """All that any plan could admit, given servers and apps enough."""
        return self.admitted_rps >= self.arrays.most_rps * (1 - 1e-10)

    @property
    def stock_left(self) -> Ints:
        stock = self.arrays.stock
        return stock - np.bincount(self.model[self.servers], minlength=len(stock))

    @property
    def holds(self) -> bool:
        """Whether nothing is overfull. No layout becomes a plan unless it holds."""
        overflow = np.concatenate([self.load + self.far - self.top, self.used - self.capacity])
        return bool(overflow.max() <= TINY)

    def members(self, app: int) -> Ints:
        return np.flatnonzero(self.app_of == app)

    def waiting(self, kind: int) -> Ints:
        """The loads of a type that have no app."""
        loads = self.arrays.loads[kind]
        return loads[self.app_of[loads] == NONE]

    def may_start(self, kind: int) -> bool:
        return bool(np.count_nonzero(self.kind == kind) < self.arrays.limit[kind])

    def sites_with_room(self, kind: int) -> Ints:
        return np.flatnonzero(self.floor + self.arrays.min_ghz[kind] <= self.capacity + TINY)

    def free_slot(self) -> int:
        """A slot with no app. The arrays grow if there is none."""
        if self.kind.min() != NONE:
            more = 1 + len(self.kind) // 4
            for name in _BY_APP:
                blank = NONE if name == "kind" else 0
                setattr(self, name, np.append(getattr(self, name), [blank] * more))
        return int(self.kind.argmin())

    def start(self, site: int, loads: Ints) -> int:
        """A new app for these loads, which are taken from their present apps."""
        app, kind = self.free_slot(), self.arrays.kind[loads[0]]
        self.kind[app], self.site[app], self.top[app] = kind, site, self.arrays.max_ghz[kind]
        self.floor[site] += self.arrays.min_ghz[kind]
        self.assign(loads, app)
        return app

    def stop(self, app: int) -> Ints:
        """End an app, and return its loads."""
        loads = self.members(app)
        self.assign(loads, NONE)
        return loads

    def assign(self, loads: Ints | list[int], apps: Ints | list[int] | int) -> None:
        """Hand loads to these apps, or to NONE."""
        touched = set(self.app_of[loads].tolist())
        self.app_of[loads] = apps
        for app in sorted(touched.union(self.app_of[loads].tolist()) - {NONE}):
            self.refresh(app)

    def move_app(self, app: int, site: int) -> None:
        for place, sign in ((self.site[app], -1), (site, 1)):
            self.floor[place] += sign * self.arrays.min_ghz[self.kind[app]]
            self.used[place] += sign * self.cpu[app]
        self.site[app] = site
        self.refresh(app)

    def apps_at(self, site: int) -> Ints:
        return np.flatnonzero((self.site == site) & (self.kind != NONE))

    def refresh(self, app: int) -> None:
        """Recompute an app from its loads. One that has none is ended."""
        loads, site, least = self.members(app), self.site[app], self.arrays.min_ghz[self.kind[app]]
        self.used[site] -= self.cpu[app]
        if not len(loads):
            self.floor[site] -= least
            for name in _BY_APP:
                getattr(self, name)[app] = NONE if name == "kind" else 0
            return
        spare = self.arrays.spare[loads, site]
        farthest = spare.argmax()
        self.load[app], self.far[app] = self.size[loads].sum(), spare[farthest]
        self.rest[loads] = spare[farthest]
        spare[farthest] = 0
        self.rest[loads[farthest]] = spare.max()
        self.cpu[app] = min(max(self.load[app] + self.far[app], least), self.top[app])
        self.used[site] += self.cpu[app]

    def enlarge_server(self, site: int) -> None:
        """Give a site the largest model in stock, if that is larger than its own."""
        self.model[site] = np.flatnonzero(self.stock_left > 0).max(initial=self.model[site])

    def shrink_servers(self) -> None:
        """Give each site the smallest model in stock that holds its apps."""
        left = self.arrays.stock.copy()
        sites = self.servers
        self.model[:] = NONE
        for site in sites[np.argsort(-self.used[sites], kind="stable")]:
            if len(self.apps_at(site)):
                fits = self.arrays.model_ghz[:-1] + 2 * TINY >= self.used[site]
                self.model[site] = np.flatnonzero(fits & (left > 0))[0]
                left[self.model[site]] -= 1

    def solution(self) -> Solution:
        arrays, names = self.arrays, self.arrays.problem.scenario.access_points
        rates_rps = self.size * arrays.rps_per_ghz[arrays.kind]
        whole = rates_rps >= arrays.offered_rps * (1 - 1e-12)
        rates_rps = np.where(whole, arrays.offered_rps, rates_rps)
        instances = []
        for app in self.apps:
            kind = arrays.kinds[self.kind[app]]
            admitted = {names[arrays.ap[k]]: float(rates_rps[k]) for k in self.members(app)}
            cpu_ghz = max(float(f"{self.load[app] + self.far[app]:.14g}"), kind.min_cpu_ghz)
            instances.append(Instance(kind.name, names[self.site[app]], cpu_ghz, admitted))
        servers = {names[site]: arrays.models[self.model[site]].name for site in self.servers}
        return Solution(servers, instances)


def layout_of(arrays: ProblemArrays, solution: Solution) -> Layout:
    """Another method's answer, with each app cut to what the real delays ask for."""
    layout, index = Layout(arrays), arrays.problem.index
    models = {model.name: m for m, model in enumerate(arrays.models)}
    kinds = [kind.name for kind in arrays.kinds]
    number = {(kinds[t], arrays.ap[k]): k for k, t in enumerate(arrays.kind)}
    for site, model in solution.servers.items():
        layout.model[index[site]] = models[model]
    for app in solution.apps:
        loads = np.array([number[app.type, index[ap]] for ap in app.admitted_rps])
        sizes = np.array([*app.admitted_rps.values()]) / arrays.rps_per_ghz[arrays.kind[loads]]
        layout.size[loads] = np.minimum(sizes, arrays.size[loads])
        layout.start(index[app.site], loads)
    return layout
