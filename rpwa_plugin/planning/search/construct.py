"""Serving the loads that a layout leaves out, an app at a time, without overfilling anything."""

from collections.abc import Collection, Iterable

import numpy as np

from rpwa_plugin.planning.catalogue import NONE
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.layout import Layout
from rpwa_plugin.planning.limits import TINY

_SITES = 12  # of each sort that are tried for an app: open, cheap, near, roomy
_NEIGHBOURS = 150  # loads that are tried for an app, unless they are too small to fill it


class Greedy:
    """The construction heuristic. `noise` makes its choices that much more random."""

    def __init__(self, layout: Layout, rng: np.random.Generator, noise: float = 0.0) -> None:
        self._layout, self._arrays, self._rng, self._noise = layout, layout.arrays, rng, noise
        self._catalogue = layout.catalogue

    def complete(self, types: Iterable[int], scarce: Collection[int] = ()) -> None:
        """Serve the types in this order. Apps of `scarce` types go for most load at any cost."""
        layout = self._layout
        layout.size = np.where(layout.app_of == NONE, self._arrays.size, layout.size)
        types = list(types)
        for t in types:
            if t in scarce:
                self._fill_apps(t)
            else:
                self._serve_whole(t)
        if not layout.admits_all:
            for t in types:
                self._fill_apps(t)
        layout.shrink_servers()

    def top_up(self) -> None:
        """Fill the apps that there are, on the servers that there are."""
        layout = self._layout
        layout.size = np.where(layout.app_of == NONE, self._arrays.size, layout.size)
        for app in sorted(layout.apps, key=lambda a: -self._arrays.rps_per_ghz[layout.type[a]]):
            self._top_up(app)

    def _serve_whole(self, t: int) -> None:
        """Sweep in from the edge of the network, so that no stragglers are left behind."""
        layout, arrays = self._layout, self._arrays
        waiting = layout.waiting(t)
        if (layout.type == t).any():
            for load in waiting[np.argsort(-arrays.size[waiting], kind="stable")]:
                self._join(load)
        remote_ms = arrays.delays_ms[arrays.ap[waiting], self._rng.integers(arrays.sites)]
        large = arrays.size[waiting] * (arrays.size[waiting] > arrays.max_ghz[t] / 4)
        for seed in waiting[np.lexsort((-remote_ms, -large))]:
            if layout.app_of[seed] == NONE and not self._join(seed) and layout.may_start(t):
                self._start_for(seed)

    def _join(self, load: int) -> bool:
        layout = self._layout
        apps, sites, room = layout.places(load, new=False)
        if len(fits := np.flatnonzero(room >= layout.size[load] - TINY / 2)):
            more = np.maximum(self._arrays.spare(load, sites[fits]) - layout.spare[apps[fits]], 0)
            layout.join(load, apps[best := fits[more.argmin()]], sites[best])
        return bool(len(fits))

    def _neighbours(self, seed: int) -> Ints:
        """The seed, and then the waiting loads of its type, nearest to it first."""
        arrays, t = self._arrays, self._arrays.type[seed]
        waiting = self._layout.waiting(t)
        delays_ms = arrays.problem.delays_ms[arrays.ap[waiting], arrays.ap[seed]]
        delays_ms[waiting == seed] = -1
        waiting = waiting[np.argsort(delays_ms, kind="stable")]
        enough = np.searchsorted(arrays.size[waiting].cumsum(), 3 * arrays.max_ghz[t])
        return waiting[: max(_NEIGHBOURS, enough)]

    def _rooms(self, t: int, sites: Ints) -> Floats:
        """[site, model]: the CPU that a new app could have there with that model, or 0."""
        layout, capacity = self._layout, self._catalogue.capacity
        models, own = np.arange(len(capacity) - 1), layout.fleet[sites, None]
        larger = np.asarray((capacity[:-1] > capacity[:, None]).any(axis=2))[own[:, 0]]
        larger &= self._catalogue.in_stock(layout.fleet, sites)
        return layout.room_for_app(t, sites[:, None], models) * ((models == own) | larger)

    def _fills(
        self, loads: Ints, sites: Ints, rooms: Floats, least: Floats
    ) -> tuple[Floats, Floats]:
        """[site, model]: the most load that fits the room, and the spare GHz for it."""
        spare = np.maximum(self._arrays.spare(loads[:, None], sites).T, least[:, None])
        order = spare.argsort(axis=1, kind="stable")
        spare = np.take_along_axis(spare, order, 1)
        sizes = self._arrays.size[loads][order]
        if self._arrays.links:
            sizes = np.minimum(sizes, self._layout.link_room(loads[order], sites[:, None]))
        within = sizes.cumsum(1)
        fills = np.minimum(within[:, None], rooms[..., None] - spare[:, None])
        return fills.max(axis=2), np.take_along_axis(spare, fills.argmax(axis=2), 1)

    def _start_for(self, seed: int) -> None:
        """Start the app that serves this load, and its neighbours, at the least cost per load."""
        layout, arrays, t = self._layout, self._arrays, self._arrays.type[seed]
        sites = np.flatnonzero(arrays.reach(np.array([seed]))[0])
        own = arrays.spare(seed, sites)
        rooms = self._rooms(t, sites)
        rooms *= rooms + TINY / 2 >= (arrays.size[seed] + own)[:, None]
        carried = layout.link_room(seed, sites) >= arrays.size[seed] - TINY / 10
        usable = np.flatnonzero(rooms.any(axis=1) & carried)
        if not len(usable):
            return
        near = usable[np.argsort(own[usable], kind="stable")]
        cheap = near[np.argsort(self._catalogue.site_cost[sites[near]], kind="stable")]
        is_open = layout.fleet[sites[near]] != NONE
        lists = [near[is_open], near, cheap, self._rng.permutation(near)]
        if self._catalogue.differs_by_site:
            largest = ((rooms[near] > 0) * self._catalogue.ghz[:-1]).max(axis=1)
            lists.append(near[np.argsort(-largest, kind="stable")])
        tried = np.unique(np.concatenate([each[:_SITES] for each in lists]))
        sites, rooms, loads = sites[tried], rooms[tried], self._neighbours(seed)
        fills, spares = self._fills(loads, sites, rooms, own[tried])
        cpu = np.maximum(fills + spares, arrays.min_ghz[t])
        prices = self._prices(sites, cpu) / np.maximum(fills, TINY)
        prices *= 1 + self._noise * self._rng.random(prices.shape)
        best = np.unravel_index(np.where(rooms > 0, prices, np.inf).argmin(), prices.shape)
        site, asked = sites[best[0]], arrays.spare(loads, sites[best[0]])
        order = np.lexsort((np.arange(len(loads)), np.maximum(asked, spares[best])))
        order = order[
            layout.over_links(loads[order], site, arrays.size[loads[order]], whole=True) > 0
        ]
        taken, load, spare, room = [], 0.0, 0.0, float(rooms[best]) + TINY / 2
        by_load = order.tolist(), arrays.size[loads[order]].tolist(), asked[order].tolist()
        for k, size, own_spare in zip(*by_load, strict=True):
            if load + size + max(spare, own_spare) <= room:
                taken.append(k)
                load, spare = load + size, max(spare, own_spare)
        layout.fleet[site] = best[1]
        layout.start(site, loads[taken])

    def _prices(self, sites: Ints, cpu: Floats) -> Floats:
        """[site, model]: what an app costs, less the worth of the room that it leaves to others."""
        layout, arrays, catalogue = self._layout, self._arrays, self._catalogue
        closed = catalogue.site_cost[(layout.fleet == NONE) & (catalogue.standing == NONE)]
        for_sale = (catalogue.left(layout.fleet) > 0) & catalogue.counted[:-1]
        sizes = arrays.usable_ghz[:-1] * for_sale + TINY
        per_ghz = ((closed.min() if len(closed) else 0) + catalogue.price[:-1] + ~for_sale) / sizes
        per_ghz = max(min(per_ghz.min(), catalogue.site_cost.max() + catalogue.price.max()), 1e-9)
        waiting = layout.app_of == NONE
        least = arrays.min_ghz[arrays.type[waiting]].min()
        free = arrays.usable_ghz[layout.fleet] - layout.used
        short = 1.1 * arrays.size[waiting].sum() - free[free >= least].sum()
        paid = np.where(layout.fleet[sites] == NONE, -catalogue.site_cost[sites], 0)
        extra = catalogue.price[:-1] - (paid + catalogue.price[layout.fleet[sites]])[:, None]
        added = arrays.usable_ghz[:-1] - arrays.usable_ghz[layout.fleet[sites], None]
        left = np.clip(np.minimum(added, short) - cpu, 0, None)
        bought = np.maximum(extra - 0.95 * per_ghz * left, per_ghz * cpu)
        present = np.arange(len(catalogue.models)) == layout.fleet[sites, None]
        return np.where(present, per_ghz * cpu * (0.9 if short > 0 else 0.3), bought)

    def _fill_apps(self, t: int) -> None:
        """Admit all that there is room for, in part if need be, buying whatever helps."""
        layout = self._layout
        for app in np.flatnonzero(layout.type == t).tolist():
            layout.enlarge_server(layout.site[app])
            self._top_up(app)
        while layout.may_start(t) and self._start_fullest(t):
            pass

    def _start_fullest(self, t: int) -> bool:
        layout, arrays, waiting = self._layout, self._arrays, self._layout.waiting(t)
        rooms = self._rooms(t, np.arange(arrays.sites))
        sites = np.flatnonzero(rooms.any(axis=1))
        if len(waiting) * len(sites) > 20_000:
            sites = self._rng.permutation(sites)[: 30 + 2_000_000 // len(waiting)]
            sites = sites[(arrays.spare(waiting[:, None], sites) < rooms[sites].max(1)).any(0)][:30]
        if not len(waiting) or not len(sites):
            return False
        worth = (rooms[sites] > 0) * (arrays.usable_ghz[:-1] + rooms[sites])
        models = rooms.shape[1] - 1 - worth[:, ::-1].argmax(axis=1)  # the largest
        rooms = rooms[sites, models, None]
        fills, spares = self._fills(waiting, sites, rooms, np.zeros(len(sites)))
        if fills.max() <= TINY / 1e6:
            return False
        worth = fills[:, 0] * (1 + self._noise * self._rng.random(len(sites)))
        new_cost = np.where(layout.fleet[sites] == NONE, 1 + self._catalogue.site_cost[sites], 0)
        best = np.lexsort((new_cost, spares[:, 0], -worth.round(10)))[0]
        if len(loads := self._cut(waiting, sites[best], spares[best, 0], fills[best, 0])):
            layout.fleet[sites[best]] = models[best]
            layout.start(sites[best], loads)
        return bool(len(loads))

    def _cut(self, loads: Ints, site: int, spare: float, room: float) -> Ints:
        """Fill the room with loads within `spare`: whole ones, then part of the smallest left."""
        size, taken, skipped = self._layout.size, [], []
        loads = loads[self._arrays.spare(loads, site) <= spare]
        loads = loads[np.argsort(-self._arrays.size[loads], kind="stable")]
        carried = self._layout.over_links(loads, site, size[loads], whole=False)
        sizes = dict(zip(loads[carried > 0].tolist(), carried[carried > 0].tolist(), strict=True))
        for load, own in sizes.items():
            if own <= room + TINY / 10:
                taken.append(load)
                size[load], room = own, room - own
            else:
                skipped.append(load)
        if skipped and room > TINY:
            size[skipped[-1]] = room
            taken.append(skipped[-1])
        return np.array(taken, dtype=np.intp)

    def _top_up(self, app: int) -> None:
        layout, arrays, site = self._layout, self._arrays, self._layout.site[app]
        room = layout.room(app) - layout.load[app]
        if not len(mine := layout.members(app)):
            return
        for load in mine[layout.size[mine] < arrays.size[mine]]:
            more = min(arrays.size[load] - layout.size[load], max(room - layout.spare[app], 0))
            more = min(more, float(layout.link_room(load, site)))
            layout.size[load] += more
            room -= more
        layout.refresh(app)
        waiting = layout.waiting(layout.type[app])
        if len(waiting) and room - layout.spare[app] > TINY:
            rooms = np.array([[room]])
            fills, spares = self._fills(waiting, np.array([site]), rooms, layout.spare[[app]])
            if fills[0, 0] > TINY:
                layout.assign(self._cut(waiting, site, spares[0, 0], fills[0, 0]), app)


def serve_nearest(layout: Layout) -> None:
    """Send each waiting load to the nearest server with room: whole, or else as much as fits.

    The loads that are nearest to a server choose first.
    """
    arrays, servers = layout.arrays, layout.servers
    waiting = np.flatnonzero(layout.app_of == NONE)
    if not len(servers):
        return
    layout.size[waiting] = arrays.size[waiting]
    nearest_ms = arrays.delays_ms[:, servers].min(axis=1)[arrays.ap[waiting]]
    waiting = waiting[np.argsort(nearest_ms, kind="stable")]
    for whole in (True, False):
        full = set()  # the types that have no room anywhere
        for load in waiting[layout.app_of[waiting] == NONE].tolist():
            if (t := arrays.type[load]) in full:
                continue
            apps, sites, room = layout.places(load)
            fits = np.flatnonzero(room >= (layout.size[load] - TINY / 2 if whole else 100 * TINY))
            if len(fits):
                best = fits[arrays.delays_ms[arrays.ap[load], sites[fits]].argmin()]
                if not whole:
                    layout.size[load] = min(layout.size[load], room[best])
                layout.join(load, apps[best], sites[best])
            elif (layout.type[apps] == t).all() and (
                layout.room(apps) - layout.load[apps] - layout.spare[apps] < TINY
            ).all():
                full.add(t)
