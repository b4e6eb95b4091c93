"""Finding a place for apps and loads that have lost theirs, at the price of some overflow."""

import numpy as np

from rpwa_plugin.planning.delays import Ints
from rpwa_plugin.planning.joint.layout import Layout
from rpwa_plugin.planning.joint.tables import NONE, TINY

_RIVALS = 8  # apps that are considered for giving up their place


def scatter(layout: Layout, loads: Ints) -> bool:
    """Hand each load to the app that it overfills least. False if its type has no app."""
    tables = layout.tables
    for load in loads[np.argsort(-layout.size[loads], kind="stable")]:
        apps = np.flatnonzero(layout.kind == tables.kind[load])
        if not len(apps):
            return False
        far = np.maximum(layout.far[apps], tables.spare[load, layout.site[apps]])
        excess = layout.load[apps] + layout.size[load] + far - layout.top[apps]
        layout.assign([load], apps[(np.maximum(excess, 0) + far - layout.far[apps]).argmin()])
    return True


def seat(layout: Layout, loads: Ints, rng: np.random.Generator, *, must: bool = False) -> bool:
    """Give loads that have no app a new one: where there is room, or in place of another.

    Unless they `must` have it, they are scattered if that does the least harm.
    """
    tables, kind = layout.tables, layout.tables.kind[loads[0]]
    servers = layout.servers
    if not layout.may_start(kind) or not len(servers):
        return scatter(layout, loads)
    far = np.full(tables.sites, np.inf)
    far[servers] = tables.spare[loads[:, None], servers].max(axis=0)
    harm = np.maximum(layout.size[loads].sum() + far - tables.max_ghz[kind], 0) + 0.3 * far
    options = [] if must else [(_harm_of_scattering(layout, loads, NONE), NONE, NONE)]
    if len(vacant := layout.sites_with_room(kind)):
        site = vacant[harm[vacant].argmin()]
        options.append((harm[site], site, NONE))
    apps = layout.apps
    freed = (layout.capacity - layout.floor)[layout.site[apps]] + tables.min_ghz[layout.kind[apps]]
    apps = apps[freed + TINY >= tables.min_ghz[kind]]
    rank = (harm[layout.site[apps]] + 0.3 * layout.load[apps]) * (1 + rng.random(len(apps)))
    for app in apps[np.argsort(rank)[:_RIVALS]]:
        loss = _harm_of_scattering(layout, layout.members(app), app)
        options.append((harm[layout.site[app]] + loss, layout.site[app], app))
    if not options:
        return scatter(layout, loads)
    _, site, rival = min(options, key=lambda option: option[0] * (1 + 0.5 * rng.random()))
    if site == NONE:
        return scatter(layout, loads)
    evicted = loads[:0] if rival == NONE else layout.stop(rival)
    layout.start(site, loads)
    return scatter(layout, evicted)


def _harm_of_scattering(layout: Layout, loads: Ints, own: int) -> float:
    """A guess at the overflow that stays if the type's other apps must take these loads."""
    tables, kind = layout.tables, layout.tables.kind[loads[0]]
    apps = np.flatnonzero(layout.kind == kind)
    apps = apps[apps != own]
    if not len(apps):
        return np.inf
    spare, sizes = tables.spare[loads[:, None], layout.site[apps]], layout.size[loads]
    unreached = np.maximum(spare.min(axis=1) + sizes - tables.max_ghz[kind], 0).sum()
    room = layout.top[apps] - layout.load[apps] - layout.far[apps]
    near_room = np.maximum(room - np.maximum(spare.min(axis=0) - layout.far[apps], 0), 0).sum()
    short = max(sizes.sum() - near_room, 0) + max(sizes.sum() - room.sum(), 0)
    return float(unreached + short / 2 + 0.1 * sizes.sum())


def reseat(layout: Layout, app: int, rng: np.random.Generator, ceiling: float) -> bool:
    """Change the number of apps to relieve an overfull one, or its server."""
    tables, site, mine = layout.tables, layout.site[app], layout.members(app)
    crowded = layout.load[app] + layout.far[app] <= layout.top[app] + TINY
    if ceiling == np.inf:
        _buy_near(layout, mine[tables.spare[mine, site].argmax()], rng)
    if crowded and rng.random() < 0.7:
        apps = layout.apps_at(site)
        harms = [
            _harm_of_scattering(layout, layout.members(a), a) * rng.uniform(1, 2) for a in apps
        ]
        if min(harms) < np.inf:
            return scatter(layout, layout.stop(apps[np.argmin(harms)]))
    if not layout.may_start(layout.kind[app]) or len(mine) == 1:
        return seat(layout, layout.stop(app), rng, must=True)
    farthest = mine[tables.spare[mine, site].argmax()]
    mine = mine[np.argsort(tables.delays_ms[tables.ap[mine], tables.ap[farthest]], kind="stable")]
    half = mine[: rng.integers(1, len(mine) // 2 + 1)]
    layout.assign(half, NONE)
    return seat(layout, half, rng, must=True)


def _buy_near(layout: Layout, load: int, rng: np.random.Generator) -> None:
    """Put the largest server in stock at a free site near a load."""
    in_stock, free = np.flatnonzero(layout.stock_left > 0), np.flatnonzero(layout.model == NONE)
    if len(in_stock) and len(free):
        rank = layout.tables.spare[load, free] * rng.uniform(1, 1.2, len(free))
        layout.model[free[rank.argmin()]] = in_stock[-1]


def change_fleet(layout: Layout, model: Ints, rng: np.random.Generator) -> bool:
    """Put these models at the sites, and reseat the apps for which there is no room left."""
    layout.model = model.copy()
    homeless = []
    for site in np.flatnonzero(layout.floor > layout.capacity + TINY).tolist():
        for app in rng.permutation(layout.apps_at(site)):
            if layout.floor[site] > layout.capacity[site] + TINY:
                homeless.append((-layout.far[app], app, layout.stop(app)))
    homeless.sort(key=lambda each: each[:2])  # those that depend most on distance choose first
    return all(seat(layout, loads, rng) for *_, loads in homeless)
