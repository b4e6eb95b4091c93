"""The local search within a limit on servers or cost: most load, then least mean latency."""

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.joint.arrays import NONE, TINY, ProblemArrays
from rpwa_plugin.planning.joint.baselines import serve_nearest
from rpwa_plugin.planning.joint.greedy import Greedy
from rpwa_plugin.planning.joint.latency import (
    GAIN,
    Best,
    at_server,
    on_paths,
    size_apps,
    size_servers,
)
from rpwa_plugin.planning.joint.layout import Layout
from rpwa_plugin.planning.joint.repair import Repair, reassign
from rpwa_plugin.planning.problem import Budget, Progress

_ROWS, _PARTNERS = 24, 100  # of an app's loads that one step tries, and of others to swap with
_TRIED = 3  # of the moves that an estimate favours
_SITES = 40  # that are compared for a new server
_TOLERATED = 0.01  # the usual loss, in latency or a fifth of it in load, that is passed through


class LatencySearch:
    """Changes a few servers or apps, serves their loads anew, and then moves loads one by one."""

    def __init__(self, arrays: ProblemArrays) -> None:
        self.arrays, self._rng = arrays, np.random.default_rng(arrays.problem.seed)
        self.best = self._current = Best(Layout(arrays))

    def offer(self, layout: Layout) -> None:
        """Go on from this layout if it is the best so far."""
        if self.best.offer(layout):
            self._current = self.best
        problem, best = self.arrays.problem, self.best.layout
        fraction = best.admitted_rps / sum(problem.scenario.demand_rps.values())
        problem.budget.report(Progress(best.cost, round(fraction, 9)))

    def adopt(self, layout: Layout, budget: Budget) -> None:
        """Offer a layout that was made with no thought of latency, or of the limits."""
        layout = layout.copy()
        while not layout.within_limits:
            served = np.bincount(layout.site, layout.load, self.arrays.sites)[layout.servers]
            _close(layout, layout.servers[served.argmin()])
        self._serve(layout, budget)
        if layout.holds:
            self.offer(self._refined(layout, layout.servers, budget))

    def run(self, budget: Budget) -> None:
        """Search until the budget is spent."""
        while not budget.spent:
            before, loss = self._current, _TOLERATED * self._rng.exponential() * self._rng.random()
            layout = self._changed(before.layout.copy())
            budget.spend(5 + np.count_nonzero(layout.app_of == NONE) / 4)
            self._serve(layout, budget)
            enough_rps = self.best.most_rps * (
                1 - Best.SAME_LOAD - loss / 5 * (not self.best.layout.admits_all)
            )
            if layout.holds and layout.admitted_rps >= enough_rps:
                changed = abs(layout.used - before.layout.used) > TINY
                layout = self._refined(
                    layout, np.flatnonzero(changed & (layout.model != NONE)), budget
                )
                found = Best(layout)
                if (
                    found.in_flight <= self.best.in_flight * (1 + loss)
                    or found.most_rps > before.most_rps + 1e-6
                ):
                    self._current = found
                self.offer(layout)

    def _changed(self, layout: Layout) -> Layout:
        """Move a server, or replace a few, or stop a few apps; and buy what the limits allow."""
        arrays, rng, servers = self.arrays, self._rng, layout.servers
        luck = rng.random()
        if len(servers):
            near = servers[arrays.near(rng.choice(servers), servers, rng)]
            if luck < 0.25:
                self._move_server(layout, near[0])
            elif luck < 0.65:
                for site in near[: rng.choice([1, 1, 1, 2, 3])]:
                    _close(layout, site)
            apps = layout.apps[np.isin(layout.site[layout.apps], near[: rng.integers(1, 5)])]
            for app in apps[
                rng.random(len(apps)) < rng.choice([0, 0.3, 1] if luck < 0.65 else [0.4, 1])
            ]:
                layout.stop(app)
            if arrays.max_cost < np.inf and rng.random() < 0.5:
                layout.shrink_servers()
        for _ in range(4):
            self._buy_server(layout)
        return layout

    def _move_server(self, layout: Layout, site: int) -> None:
        """Move a server with its apps, mostly to one of the sites nearest to their loads."""
        apps, model = layout.apps_at(site), layout.model[site]
        layout.model[site] = NONE
        sites = np.flatnonzero(
            (layout.model == NONE) & layout.in_stock(np.arange(self.arrays.sites))[:, model]
        )
        if not len(sites := sites[sites != site]):
            layout.model[site] = model
            return
        loads = np.flatnonzero(np.isin(layout.app_of, apps))
        order = on_paths(layout, loads[:, None], sites).sum(axis=0).argsort(kind="stable")
        new = sites[order[min(self._rng.geometric(0.4), len(sites)) - 1]]
        layout.model[new] = model
        for app in apps:
            layout.move_app(app, new)
        for app in apps:
            overfull = layout.load[app] + layout.far[app] > layout.top[app] + TINY
            if overfull or layout.used[new] > layout.capacity[new] + TINY:
                layout.stop(app)

    def _buy_server(self, layout: Layout) -> None:
        """Buy one, if the limits allow, at the best of some sites by the delay that it saves."""
        arrays, rng = self.arrays, self._rng
        free = np.flatnonzero((layout.model == NONE) & arrays.useful)
        free = free[layout.in_stock(free).any(axis=1)]
        if not len(free):
            return
        sites = rng.permutation(free)[: int(_SITES ** rng.uniform(0, 1.3))]
        limits_ms = np.array([kind.deadline_ms / 2 for kind in arrays.kinds])[arrays.kind]
        now_ms = arrays.delays_ms[:, layout.servers].min(axis=1, initial=np.inf)[arrays.ap]
        now_ms = np.minimum(now_ms, limits_ms)
        if rng.random() < 0.5:
            now_ms = np.where(layout.app_of == NONE, limits_ms, now_ms)
        saved = arrays.offered_rps @ np.maximum(
            now_ms[:, None] - arrays.delays_ms[:, sites][arrays.ap], 0
        )
        if arrays.max_cost < np.inf and rng.random() < 0.5:
            saved /= arrays.site_cost[sites] + arrays.price.max() + TINY
        site = sites[saved.argmax()]
        models = np.flatnonzero(layout.in_stock(site))
        layout.model[site] = models[-1] if rng.random() < 0.6 else rng.choice(models)

    def _serve(self, layout: Layout, budget: Budget) -> None:
        """Admit the waiting loads: at the nearest servers, or packed tightly, or by force."""
        arrays, rng = self.arrays, self._rng
        for site in rng.permutation(layout.servers):
            layout.enlarge_server(site)
        if rng.random() < 0.5:
            serve_nearest(layout)
        elif not layout.admits_all:
            kinds = np.argsort(-arrays.rps_per_ghz * rng.lognormal(0, 0.5, len(arrays.kinds)))
            scarce = kinds[rng.random(len(kinds)) < 0.5 * (not self.best.layout.admits_all)]
            Greedy(layout, rng, 0.3 * rng.random() ** 2).complete(kinds.tolist(), scarce.tolist())
        if self.best.layout.admits_all and not layout.admits_all and rng.random() < 0.5:
            layout.size[:] = arrays.size
            for app in layout.apps:
                layout.refresh(app)
            if reassign(layout, np.flatnonzero(layout.app_of == NONE)):
                Repair(layout, rng, budget, min(arrays.max_cost, 1e300)).run(20, kicks=1)

    def _refined(self, layout: Layout, sites: Ints, budget: Budget) -> Layout:
        """With less latency, from moves that start at the apps of these sites."""
        for site in sites:
            size_apps(layout, site)
        todo = set(layout.apps[np.isin(layout.site[layout.apps], sites)].tolist())
        servers = np.zeros((self.arrays.sites, 2))  # what `at_server` says of each
        for site in layout.servers:
            servers[site] = at_server(layout, site)
        while todo and not budget.spent:
            app = todo.pop()
            budget.spend(2)
            if layout.kind[app] != NONE and (moved := self._move_load(layout, app, servers)):
                todo |= {app, *moved.app_of[moved.app_of != layout.app_of].tolist()}
                layout = moved
        if not layout.admits_all:
            Greedy(layout, self._rng).top_up()
            _admit_nearest(layout)
        size_servers(layout)
        return layout

    def _move_load(self, layout: Layout, app: int, servers: Floats) -> Layout | None:
        """Swap one of the app's loads with another's, or hand it to another app or a new one.

        Moves are ranked with CPU at each server's present worth, and the best are tried in full.
        """
        arrays, rng = self.arrays, self._rng
        kind, site, blank = layout.kind[app], layout.site[app], layout.free_slot()
        least, top, worth = arrays.min_ghz[kind], arrays.max_ghz[kind], servers[:, 1] + 1e-12
        mine = rng.permutation(layout.members(app))[:_ROWS, None]
        loads = arrays.loads[kind]
        loads = loads[(layout.app_of[loads] != app) & (layout.app_of[loads] != NONE)]
        rank = arrays.spare[loads, site] / arrays.spare[loads, layout.site[layout.app_of[loads]]]
        partners = loads[np.argsort((rank - 0.999) * rng.random(len(loads)))[:_PARTNERS]]
        apps = np.flatnonzero(layout.kind == kind)
        fresh = layout.sites_with_room(kind)[: None if len(apps) < arrays.limit[kind] else 0]
        apps, swaps = apps[apps != app], len(partners)
        # A column is a load to swap with, or else an app that takes the row's load for nothing.
        other = np.concatenate([layout.app_of[partners], apps, np.full(len(fresh), blank)])
        sites = np.concatenate([layout.site[other[: swaps + len(apps)]], fresh])
        none = np.zeros(len(other) - swaps)
        shift = layout.size[mine] - np.append(layout.size[partners], none)
        far = np.maximum(layout.rest[mine], np.append(arrays.spare[partners, site], none))
        rest = np.append(layout.rest[partners], layout.far[other[swaps:]])
        other_far = np.maximum(rest, arrays.spare[mine, sites])

        def priced(load: Floats, far: Floats, worth: Floats) -> tuple[Floats, Floats]:
            """An app's requests plus the worth of its CPU, and the least CPU that it needs."""
            load, need = np.maximum(load, 0), np.maximum(load + far, least)
            spare = np.maximum(np.minimum(np.sqrt(load / worth), top - load), need - load) + TINY
            value = np.where(need <= top + TINY / 2, load / spare + worth * (load + spare), np.inf)
            return value * (load > TINY / 10), need * (load > TINY / 10)

        here, cpu = priced(layout.load[app] - shift, far, worth[site])
        there, other_cpu = priced(layout.load[other] + shift, other_far, worth[sites])
        was = priced(
            layout.load, layout.far * (layout.kind == kind) * (1 - 1e-6), worth[layout.site]
        )[0]
        paths = on_paths(layout, mine, sites) - on_paths(layout, mine, site)
        paths[:, :swaps] += on_paths(layout, partners, site) - on_paths(
            layout, partners, sites[:swaps]
        )
        grows, other_grows = cpu - layout.cpu[app], other_cpu - layout.cpu[other]
        free, same = layout.capacity - layout.used + TINY / 2, sites == site
        fits = (grows + same * other_grows <= free[site]) & (same | (other_grows <= free[sites]))
        change = np.where(fits, here + there - was[app] - was[other] + paths, np.inf)
        for best in change.argsort(axis=None, kind="stable")[:_TRIED].tolist():
            row, column = divmod(best, len(other))
            if not change[row, column] < -100 * GAIN:
                break
            moved, both = layout.copy(), sorted({site, sites[column]})
            if column < swaps:
                moved.assign([mine[row, 0], partners[column]], [other[column], app])
            elif other[column] == blank:
                moved.start(sites[column], mine[row])
            else:
                moved.assign(mine[row], other[column])
            after = np.array([at_server(moved, each) for each in both])
            if (after - servers[both])[:, 0].sum() + paths[row, column] < -GAIN and moved.holds:
                servers[both] = after
                return moved
        return None


def _close(layout: Layout, site: int) -> None:
    for app in layout.apps_at(site):
        layout.stop(app)
    layout.model[site] = NONE


def _admit_nearest(layout: Layout) -> None:
    """Let each app fill the same room with the nearest of its own and the waiting loads."""
    arrays = layout.arrays
    for app in layout.apps:
        mine, site = layout.members(app), layout.site[app]
        loads = np.append(mine, layout.waiting(layout.kind[app]))
        loads = loads[np.argsort(arrays.spare[loads, site], kind="stable")]
        room = layout.load[app] - (arrays.size[loads].cumsum() - arrays.size[loads])
        taken, room = loads[room > TINY / 100], room[room > TINY / 100]
        sizes = np.where(room >= arrays.size[taken] - TINY / 100, arrays.size[taken], room)
        layout.size[taken] = sizes
        dropped = np.setdiff1d(mine, taken)
        layout.assign(np.append(taken, dropped), [app] * len(taken) + [NONE] * len(dropped))
