"""A plan in the making, on the arrays of the joint problem."""

from copy import copy

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.joint.arrays import NONE, TINY, ProblemArrays
from rpwa_plugin.planning.problem import Instance, Solution

_BY_APP = ("kind", "site", "load", "far", "cpu", "top")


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
    def within_limits(self) -> bool:
        """Whether the servers are few enough and cheap enough."""
        arrays = self.arrays
        return not arrays.problem.limited or (
            len(self.servers) <= arrays.max_servers and self.cost <= arrays.max_cost + 1e-9
        )

    @property
    def holds(self) -> bool:
        """Whether nothing is overfull or misplaced. No layout becomes a plan unless it holds."""
        overflow = np.concatenate([self.load + self.far - self.top, self.used - self.capacity])
        allowed = (
            not self.arrays.tied
            or self.arrays.allowed[self.servers, self.model[self.servers]].all()
        )
        return bool(allowed and overflow.max() <= TINY and self.within_limits)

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

    def in_stock(self, sites: Ints | int) -> np.ndarray:
        """[site, model]: whether one more could be bought for the site, within the limits."""
        arrays = self.arrays
        offered = arrays.allowed[sites] & (self.stock_left > 0)
        if arrays.problem.limited:
            new = (self.model[sites] == NONE)[..., None]
            paid = np.where(
                new, -arrays.site_cost[sites, None], arrays.price[self.model[sites], None]
            )
            offered &= self.cost - paid + arrays.price[:-1] <= arrays.max_cost + 1e-9
            offered &= ~new | (len(self.servers) < arrays.max_servers)
        return offered

    def enlarge_server(self, site: int) -> None:
        """Give a site the largest model in stock, if that is larger than its own."""
        self.model[site] = np.flatnonzero(self.in_stock(site)).max(initial=self.model[site])

    def shrink_servers(self) -> None:
        """Give each site the smallest model in stock that holds its apps."""
        if self.arrays.tied:  # another site's server may be the only one that it can have
            for site in self.servers[np.argsort(self.used[self.servers], kind="stable")]:
                fits = self.arrays.model_ghz[:-1] + 2 * TINY >= self.used[site]
                smallest = np.flatnonzero(fits & self.in_stock(site)).min(initial=self.model[site])
                self.model[site] = smallest if len(self.apps_at(site)) else NONE
            return
        left = self.arrays.stock.copy()
        sites = self.servers
        self.model[:] = NONE
        for site in sites[np.argsort(-self.used[sites], kind="stable")]:
            if len(self.apps_at(site)):
                fits = self.arrays.model_ghz[:-1] + 2 * TINY >= self.used[site]
                self.model[site] = np.flatnonzero(fits & (left > 0))[0]
                left[self.model[site]] -= 1

    def solution(self) -> Solution:
        arrays, aps, names = (
            self.arrays,
            self.arrays.problem.scenario.places,
            self.arrays.site_names,
        )
        rates_rps = self.size * arrays.rps_per_ghz[arrays.kind]
        whole = rates_rps >= arrays.offered_rps * (1 - 1e-12)
        rates_rps = np.where(whole, arrays.offered_rps, rates_rps)
        instances = []
        for app in self.apps:
            kind = arrays.kinds[self.kind[app]]
            admitted = {aps[arrays.ap[k]]: float(rates_rps[k]) for k in self.members(app)}
            cpu_ghz = max(float(f"{self.load[app] + self.far[app]:.14g}"), kind.min_cpu_ghz)
            instances.append(Instance(kind.name, names[self.site[app]], cpu_ghz, admitted))
        servers = {names[site]: arrays.models[self.model[site]].name for site in self.servers}
        return Solution(servers, instances)


def layout_of(arrays: ProblemArrays, solution: Solution) -> Layout:
    """Another method's answer, with each app cut to what the real delays ask for."""
    layout, index = Layout(arrays), arrays.problem.index
    sites = {name: site for site, name in enumerate(arrays.site_names)}
    models = {model.name: m for m, model in enumerate(arrays.models)}
    kinds = [kind.name for kind in arrays.kinds]
    number = {(kinds[t], arrays.ap[k]): k for k, t in enumerate(arrays.kind)}
    for site, model in solution.servers.items():
        layout.model[sites[site]] = models[model]
    for app in solution.apps:
        loads = np.array([number[app.type, index[ap]] for ap in app.admitted_rps])
        sizes = np.array([*app.admitted_rps.values()]) / arrays.rps_per_ghz[arrays.kind[loads]]
        layout.size[loads] = np.minimum(sizes, arrays.size[loads])
        layout.start(sites[app.site], loads)
    return layout
