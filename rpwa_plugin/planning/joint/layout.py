"""A plan in the making. It may leave loads out, and may overfill apps and servers."""

from copy import copy

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.joint.tables import NONE, TINY, Tables
from rpwa_plugin.planning.problem import Instance, Solution

_BY_APP = ("kind", "site", "load", "far", "cpu", "top")


class Layout:
    """An app is a slot in the arrays by app. A free slot has the kind NONE and zeros elsewhere.

    The min_cpu of a server's apps always fits on it. Only what they need above that may not.
    """

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self.size = tables.size.copy()  # by load: the part that is admitted, if it has an app
        self.app_of = np.full(len(self.size), NONE)
        self.rest = np.zeros(len(self.size))  # its app's `far` without it
        self.model = np.full(tables.sites, NONE)  # by site
        self.used = np.zeros(tables.sites)  # the sum of its apps' cpu
        self.floor = np.zeros(tables.sites)  # the sum of their min_cpu
        self.kind = np.full(1, NONE)  # by app
        self.site = np.zeros(1, dtype=np.intp)
        self.load = np.zeros(1)  # the sum of its loads' sizes
        self.far = np.zeros(1)  # the spare GHz that its farthest load asks for
        self.cpu = np.zeros(1)  # load + far, brought within min_cpu and max_cpu
        self.top = np.zeros(1)  # max_cpu

    def copy(self) -> "Layout":
        twin = copy(self)
        vars(twin).update({k: v.copy() for k, v in vars(self).items() if k != "tables"})
        return twin

    @property
    def servers(self) -> Ints:
        return np.flatnonzero(self.model != NONE)

    @property
    def apps(self) -> Ints:
        return np.flatnonzero(self.kind != NONE)

    @property
    def capacity(self) -> Floats:
        return self.tables.model_ghz[self.model]

    @property
    def cost(self) -> float:
        sites = self.servers
        return float((self.tables.site_cost[sites] + self.tables.price[self.model[sites]]).sum())

    @property
    def admitted_rps(self) -> float:
        rates_rps = self.size * self.tables.rps_per_ghz[self.tables.kind]
        return float(rates_rps[self.app_of != NONE].sum())

    @property
    def admits_all(self) -> bool:
        """All that any plan could admit, given servers and apps enough."""
        return self.admitted_rps >= self.tables.most_rps * (1 - 1e-10)

    @property
    def stock_left(self) -> Ints:
        stock = self.tables.stock
        return stock - np.bincount(self.model[self.servers], minlength=len(stock))

    @property
    def holds(self) -> bool:
        overflow = np.concatenate([self.load + self.far - self.top, self.used - self.capacity])
        return bool(overflow.max() <= TINY)

    def members(self, app: int) -> Ints:
        return np.flatnonzero(self.app_of == app)

    def may_start(self, kind: int) -> bool:
        return bool(np.count_nonzero(self.kind == kind) < self.tables.limit[kind])

    def sites_with_room(self, kind: int) -> Ints:
        return np.flatnonzero(self.floor + self.tables.min_ghz[kind] <= self.capacity + TINY)

    def free_slot(self) -> int:
        if self.kind.min() != NONE:
            more = 1 + len(self.kind) // 4
            for name in _BY_APP:
                blank = NONE if name == "kind" else 0
                setattr(self, name, np.append(getattr(self, name), [blank] * more))
        return int(self.kind.argmin())

    def start(self, site: int, loads: Ints) -> int:
        """A new app for these loads, which are taken from their present apps."""
        app, kind = self.free_slot(), self.tables.kind[loads[0]]
        self.kind[app], self.site[app], self.top[app] = kind, site, self.tables.max_ghz[kind]
        self.floor[site] += self.tables.min_ghz[kind]
        self.assign(loads, app)
        return app

    def stop(self, app: int) -> Ints:
        """End an app, and return its loads."""
        loads = self.members(app)
        self.assign(loads, NONE)
        return loads

    def assign(self, loads: Ints | list[int], apps: Ints | list[int] | int) -> None:
        touched = set(self.app_of[loads].tolist())
        self.app_of[loads] = apps
        for app in sorted(touched.union(self.app_of[loads].tolist()) - {NONE}):
            self.refresh(app)

    def move(self, app: int, site: int) -> None:
        for place, sign in ((self.site[app], -1), (site, 1)):
            self.floor[place] += sign * self.tables.min_ghz[self.kind[app]]
            self.used[place] += sign * self.cpu[app]
        self.site[app] = site
        self.refresh(app)

    def apps_at(self, site: int) -> Ints:
        return np.flatnonzero((self.site == site) & (self.kind != NONE))

    def refresh(self, app: int) -> None:
        """Recompute an app from its loads. One that has none is ended."""
        loads, site, least = self.members(app), self.site[app], self.tables.min_ghz[self.kind[app]]
        self.used[site] -= self.cpu[app]
        if not len(loads):
            self.floor[site] -= least
            for name in _BY_APP:
                getattr(self, name)[app] = NONE if name == "kind" else 0
            return
        spare = self.tables.spare[loads, site]
        farthest = spare.argmax()
        self.load[app], self.far[app] = self.size[loads].sum(), spare[farthest]
        self.rest[loads] = spare[farthest]
        spare[farthest] = 0
        self.rest[loads[farthest]] = spare.max()
        self.cpu[app] = min(max(self.load[app] + self.far[app], least), self.top[app])
        self.used[site] += self.cpu[app]

    def shrink_servers(self) -> None:
        """Give each site the smallest model in stock that holds its apps."""
        left = self.tables.stock.copy()
        sites = self.servers
        self.model[:] = NONE
        for site in sites[np.argsort(-self.used[sites], kind="stable")]:
            if len(self.apps_at(site)):
                fits = self.tables.model_ghz[:-1] + 2 * TINY >= self.used[site]
                self.model[site] = np.flatnonzero(fits & (left > 0))[0]
                left[self.model[site]] -= 1

    def solution(self) -> Solution:
        tables, names = self.tables, self.tables.problem.scenario.access_points
        rates_rps = self.size * tables.rps_per_ghz[tables.kind]
        whole = rates_rps >= tables.offered_rps * (1 - 1e-12)
        rates_rps = np.where(whole, tables.offered_rps, rates_rps)
        instances = []
        for app in self.apps:
            kind = tables.kinds[self.kind[app]]
            admitted = {names[tables.ap[k]]: float(rates_rps[k]) for k in self.members(app)}
            cpu_ghz = max(float(f"{self.load[app] + self.far[app]:.14g}"), kind.min_cpu_ghz)
            instances.append(Instance(kind.name, names[self.site[app]], cpu_ghz, admitted))
        servers = {names[site]: tables.models[self.model[site]].name for site in self.servers}
        return Solution(servers, instances)


def layout_of(tables: Tables, solution: Solution) -> Layout:
    """Another method's answer, with each app cut to what the real delays ask for."""
    layout, index = Layout(tables), tables.problem.index
    models = {model.name: m for m, model in enumerate(tables.models)}
    kinds = [kind.name for kind in tables.kinds]
    number = {
        (kinds[t], ap): k for k, (t, ap) in enumerate(zip(tables.kind, tables.ap, strict=True))
    }
    for site, model in solution.servers.items():
        layout.model[index[site]] = models[model]
    for app in solution.apps:
        loads = np.array([number[app.type, index[ap]] for ap in app.admitted_rps])
        sizes = np.array([*app.admitted_rps.values()]) / tables.rps_per_ghz[tables.kind[loads]]
        layout.size[loads] = np.minimum(sizes, tables.size[loads])
        layout.start(index[app.site], loads)
    return layout
