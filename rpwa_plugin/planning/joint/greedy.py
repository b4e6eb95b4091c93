"""Serving the loads that a layout leaves out, an app at a time, without overfilling anything."""

from collections.abc import Collection, Iterable

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.joint.arrays import NONE, TINY
from rpwa_plugin.planning.joint.layout import Layout

_SITES = 12  # of each sort that are tried for an app: open, cheap, near, roomy
_NEIGHBOURS = 150  # loads that are tried for an app, unless they are too small to fill it


class Greedy:
    """The construction heuristic. `noise` makes its choices that much more random."""

    def __init__(self, layout: Layout, rng: np.random.Generator, noise: float = 0.0) -> None:
        self._layout, self._arrays, self._rng, self._noise = layout, layout.arrays, rng, noise

    def complete(self, kinds: Iterable[int], scarce: Collection[int] = ()) -> None:
        """Serve the types in this order. Apps of `scarce` types go for most load at any cost."""
        layout = self._layout
        layout.size = np.where(layout.app_of == NONE, self._arrays.size, layout.size)
        kinds = list(kinds)
        for kind in kinds:
            if kind in scarce:
                self._fill_apps(kind)
            else:
                self._serve_whole(kind)
        if not layout.admits_all:
            for kind in kinds:
                self._fill_apps(kind)
        layout.shrink_servers()

    def top_up(self) -> None:
        """Fill the apps that there are, on the servers that there are."""
        layout = self._layout
        layout.size = np.where(layout.app_of == NONE, self._arrays.size, layout.size)
        for app in sorted(layout.apps, key=lambda a: -self._arrays.rps_per_ghz[layout.kind[a]]):
            self._top_up(app)

    def _serve_whole(self, kind: int) -> None:
        """Sweep in from the edge of the network, so that no stragglers are left behind."""
        layout, arrays = self._layout, self._arrays
        waiting = layout.waiting(kind)
        if (layout.kind == kind).any():
            for load in waiting[np.argsort(-arrays.size[waiting], kind="stable")]:
                self._join(load)
        remote_ms = arrays.delays_ms[arrays.ap[waiting], self._rng.integers(arrays.sites)]
        large = arrays.size[waiting] * (arrays.size[waiting] > arrays.max_ghz[kind] / 4)
        for seed in waiting[np.lexsort((-remote_ms, -large))]:
            if layout.app_of[seed] == NONE and not self._join(seed) and layout.may_start(kind):
                self._start_for(seed)

    def _room(self, apps: Ints) -> Floats:
        """The most CPU that each app can have on its present server."""
        layout, sites = self._layout, self._layout.site[apps]
        free = self._arrays.model_ghz[layout.model[sites]] - layout.used[sites]
        return np.minimum(layout.top[apps], layout.cpu[apps] + free)

    def _join(self, load: int) -> bool:
        layout = self._layout
        apps = np.flatnonzero(layout.kind == self._arrays.kind[load])
        far = np.maximum(layout.far[apps], self._arrays.spare[load, layout.site[apps]])
        fits = layout.load[apps] + layout.size[load] + far <= self._room(apps) + TINY / 2
        if fits.any():
            layout.assign([load], apps[np.where(fits, far - layout.far[apps], np.inf).argmin()])
        return bool(fits.any())

    def _neighbours(self, seed: int) -> Ints:
        """The seed, and then the waiting loads of its type, nearest to it first."""
        arrays, kind = self._arrays, self._arrays.kind[seed]
        waiting = self._layout.waiting(kind)
        delays_ms = arrays.problem.delays_ms[arrays.ap[waiting], arrays.ap[seed]]
        delays_ms[waiting == seed] = -1
        waiting = waiting[np.argsort(delays_ms, kind="stable")]
        enough = np.searchsorted(arrays.size[waiting].cumsum(), 3 * arrays.max_ghz[kind])
        return waiting[: max(_NEIGHBOURS, enough)]

    def _rooms(self, kind: int, sites: Ints) -> Floats:
        """[site, model]: the CPU that a new app could have there with that model, or 0."""
        layout, arrays = self._layout, self._arrays
        present = np.arange(len(arrays.models)) == layout.model[sites, None]
        larger = layout.in_stock(sites) & (arrays.model_ghz[:-1] > layout.capacity[sites, None])
        free = arrays.model_ghz[:-1] - layout.used[sites, None]
        fits = (present | larger) & (free >= arrays.min_ghz[kind] - TINY / 2)
        return np.minimum(free, arrays.max_ghz[kind]) * fits

    def _fills(
        self, loads: Ints, sites: Ints, rooms: Floats, least: Floats
    ) -> tuple[Floats, Floats]:
        """[site, model]: the most load that fits the room, and the spare GHz for it."""
        spare = np.maximum(self._arrays.spare[loads[:, None], sites].T, least[:, None])
        order = spare.argsort(axis=1, kind="stable")
        spare = np.take_along_axis(spare, order, 1)
        within = self._arrays.size[loads][order].cumsum(1)
        fills = np.minimum(within[:, None], rooms[..., None] - spare[:, None])
        return fills.max(axis=2), np.take_along_axis(spare, fills.argmax(axis=2), 1)

    def _start_for(self, seed: int) -> None:
        """Start the app that serves this load, and its neighbours, at the least cost per load."""
        layout, arrays, kind = self._layout, self._arrays, self._arrays.kind[seed]
        sites = np.flatnonzero(arrays.reach(np.array([seed]))[0])
        own = arrays.spare[seed, sites]
        rooms = self._rooms(kind, sites)
        rooms *= rooms + TINY / 2 >= (arrays.size[seed] + own)[:, None]
        usable = np.flatnonzero(rooms.any(axis=1))
        if not len(usable):
            return
        near = usable[np.argsort(own[usable], kind="stable")]
        cheap = near[np.argsort(arrays.site_cost[sites[near]], kind="stable")]
        is_open = layout.model[sites[near]] != NONE
        lists = [near[is_open], near, cheap, self._rng.permutation(near)]
        if arrays.tied:
            lists.append(near[np.argsort(-arrays.site_ghz[sites[near]], kind="stable")])
        tried = np.unique(np.concatenate([each[:_SITES] for each in lists]))
        sites, rooms, loads = sites[tried], rooms[tried], self._neighbours(seed)
        fills, fars = self._fills(loads, sites, rooms, own[tried])
        cpu = np.maximum(fills + fars, arrays.min_ghz[kind])
        prices = self._prices(sites, cpu) / np.maximum(fills, TINY)
        prices *= 1 + self._noise * self._rng.random(prices.shape)
        best = np.unravel_index(np.where(rooms > 0, prices, np.inf).argmin(), prices.shape)
        site, spare = sites[best[0]], arrays.spare[loads, sites[best[0]]]
        taken, load, far = [], 0.0, 0.0
        for k in np.lexsort((np.arange(len(loads)), np.maximum(spare, fars[best]))).tolist():
            if load + arrays.size[loads[k]] + max(far, spare[k]) <= rooms[best] + TINY / 2:
                taken.append(k)
                load, far = load + arrays.size[loads[k]], max(far, spare[k])
        layout.model[site] = best[1]
        layout.start(site, loads[taken])

    def _prices(self, sites: Ints, cpu: Floats) -> Floats:
        """[site, model]: what an app costs, less the worth of the room that it leaves to others."""
        layout, arrays = self._layout, self._arrays
        closed = arrays.site_cost[layout.model == NONE]
        sizes = np.where(layout.stock_left > 0, arrays.usable_ghz[:-1], 0) + TINY
        per_ghz = ((closed.min() if len(closed) else 0) + arrays.price[:-1]) / sizes
        per_ghz = max(min(per_ghz.min(), arrays.site_cost.max() + arrays.price.max()), 1e-9)
        waiting = layout.app_of == NONE
        least = arrays.min_ghz[arrays.kind[waiting]].min()
        free = arrays.usable_ghz[layout.model] - layout.used
        short = 1.1 * arrays.size[waiting].sum() - free[free >= least].sum()
        paid = np.where(layout.model[sites] == NONE, -arrays.site_cost[sites], 0)
        extra = arrays.price[:-1] - (paid + arrays.price[layout.model[sites]])[:, None]
        added = arrays.usable_ghz[:-1] - arrays.usable_ghz[layout.model[sites], None]
        left = np.clip(np.minimum(added, short) - cpu, 0, None)
        bought = np.maximum(extra - 0.95 * per_ghz * left, per_ghz * cpu)
        present = np.arange(len(arrays.models)) == layout.model[sites, None]
        return np.where(present, per_ghz * cpu * (0.9 if short > 0 else 0.3), bought)

    def _fill_apps(self, kind: int) -> None:
        """Admit all that there is room for, in part if need be, buying whatever helps."""
        layout = self._layout
        for app in np.flatnonzero(layout.kind == kind).tolist():
            layout.enlarge_server(layout.site[app])
            self._top_up(app)
        while layout.may_start(kind) and self._start_fullest(kind):
            pass

    def _start_fullest(self, kind: int) -> bool:
        layout, arrays, waiting = self._layout, self._arrays, self._layout.waiting(kind)
        rooms = self._rooms(kind, np.arange(arrays.sites))
        sites = np.flatnonzero(rooms.any(axis=1))
        if len(waiting) * len(sites) > 20_000:
            sites = self._rng.permutation(sites)
            sites = sites[(arrays.spare[waiting[:, None], sites] < rooms[sites].max(1)).any(0)][:30]
        if not len(waiting) or not len(sites):
            return False
        models = rooms.shape[1] - 1 - (rooms[sites, ::-1] > 0).argmax(axis=1)  # the largest
        fills, fars = self._fills(waiting, sites, rooms[sites, models, None], np.zeros(len(sites)))
        if fills.max() <= TINY:
            return False
        worth = fills[:, 0] * (1 + self._noise * self._rng.random(len(sites)))
        new_cost = np.where(layout.model[sites] == NONE, 1 + arrays.site_cost[sites], 0)
        best = np.lexsort((new_cost, fars[:, 0], -worth.round(10)))[0]
        layout.model[sites[best]] = models[best]
        layout.start(sites[best], self._cut(waiting, sites[best], fars[best, 0], fills[best, 0]))
        return True

    def _cut(self, loads: Ints, site: int, far: float, room: float) -> Ints:
        """Fill the room with loads within `far`: whole ones, then part of the smallest left."""
        size, taken, skipped = self._layout.size, [], []
        loads = loads[self._arrays.spare[loads, site] <= far]
        for load in loads[np.argsort(-self._arrays.size[loads], kind="stable")].tolist():
            if size[load] <= room + TINY / 10:
                taken.append(load)
                room -= size[load]
            else:
                skipped.append(load)
        if skipped and room > TINY:
            size[skipped[-1]] = room
            taken.append(skipped[-1])
        return np.array(taken, dtype=np.intp)

    def _top_up(self, app: int) -> None:
        layout, arrays, site = self._layout, self._arrays, self._layout.site[app]
        room = self._room(np.array([app]))[0] - layout.load[app]
        mine = layout.members(app)
        for load in mine[layout.size[mine] < arrays.size[mine]]:
            more = min(arrays.size[load] - layout.size[load], max(room - layout.far[app], 0))
            layout.size[load] += more
            room -= more
        layout.refresh(app)
        waiting = layout.waiting(layout.kind[app])
        if len(waiting) and room - layout.far[app] > TINY:
            rooms = np.array([[room]])
            fills, fars = self._fills(waiting, np.array([site]), rooms, layout.far[[app]])
            if fills[0, 0] > TINY:
                layout.assign(self._cut(waiting, site, fars[0, 0], fills[0, 0]), app)
