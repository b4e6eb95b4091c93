"""The mean latency of a layout, and the sizing of apps and servers that makes it least.

By Little's law, mean latency × admitted rate is the number of requests in flight, so that is what
is minimised. An app holds load / spare of them, and a load's path holds its rate × its round trip.
"""

from dataclasses import replace
from heapq import heapreplace

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.joint.arrays import NONE, TINY
from rpwa_plugin.planning.joint.layout import Layout
from rpwa_plugin.planning.problem import Solution

GAIN = 1e-9  # requests in flight: less is rounding


def _shared(
    layout: Layout, kind: Ints, load: Floats, far: Floats, ghz: float
) -> tuple[Floats, float]:
    """The best spare GHz for apps on a server of `ghz`, and the requests that a GHz more saves.

    Each gets spare in proportion to √load, as far as its deadline, min_cpu and max_cpu allow.
    """
    least = np.maximum(far, layout.arrays.min_ghz[kind] - load)
    most, room = np.maximum(layout.arrays.max_ghz[kind] - load, least), ghz - load.sum()
    if most.sum() <= room:
        return most, 0.0
    weight = np.sqrt(load)
    levels = np.sort(np.concatenate([least / weight, most / weight]))
    totals = np.minimum(np.maximum(levels[:, None] * weight, least), most).sum(axis=1)
    level = float(np.interp(room, totals, levels))
    return np.minimum(np.maximum(level * weight, least), most), level**-2


def at_server(layout: Layout, site: int, ghz: float | None = None) -> tuple[float, float]:
    """The requests in a server's apps, and how many a GHz more would save."""
    apps = layout.apps_at(site)
    ghz = layout.arrays.model_ghz[layout.model[site]] if ghz is None else ghz
    spare, worth = _shared(layout, layout.kind[apps], layout.load[apps], layout.far[apps], ghz)
    return float((layout.load[apps] / spare).sum()), worth


def spare_ghz(layout: Layout) -> Floats:
    """By app, once the servers' free CPU is shared out."""
    spare, capacity = np.zeros(len(layout.kind)), layout.capacity
    for site in layout.servers:
        apps = layout.apps_at(site)
        own = layout.kind[apps], layout.load[apps], layout.far[apps]
        spare[apps] = _shared(layout, *own, capacity[site])[0]
    return spare


def on_paths(layout: Layout, loads: Ints, sites: Ints) -> Floats:
    """The requests on the way, if these loads go to these sites. The two are broadcast."""
    arrays = layout.arrays
    rates_rps = layout.size[loads] * arrays.rps_per_ghz[arrays.kind[loads]]
    return rates_rps * np.minimum(arrays.delays_ms[arrays.ap[loads], sites], 1e9) / 500


def in_flight(layout: Layout) -> float:
    """The requests in all apps and on all paths."""
    apps, loads = layout.apps, np.flatnonzero(layout.app_of != NONE)
    queued = (layout.load[apps] / spare_ghz(layout)[apps]).sum()
    return float(queued + on_paths(layout, loads, layout.site[layout.app_of[loads]]).sum())


def with_spare_cpu(layout: Layout) -> Solution:
    """The layout's solution, with the servers' free CPU given to the apps."""
    solution, cpu_ghz = layout.solution(), (layout.load + spare_ghz(layout))[layout.apps]
    sized = zip(solution.apps, cpu_ghz, strict=True)
    return replace(solution, apps=[replace(a, cpu_ghz=float(f"{ghz:.14g}")) for a, ghz in sized])


def size_servers(layout: Layout) -> None:
    """Buy the smallest servers, and then the larger ones that save most latency for their price."""
    arrays = layout.arrays
    layout.model[np.setdiff1d(layout.servers, layout.site[layout.apps])] = NONE
    sites, before = layout.servers, layout.model.copy()
    if len(arrays.models) == 1 or not len(sites):
        return
    rows = np.arange(len(sites))
    queued = np.array(
        [[at_server(layout, s, ghz)[0] for ghz in arrays.model_ghz[:-1]] for s in sites]
    )
    layout.shrink_servers()
    while True:
        now = layout.model[sites]
        saved = (queued[rows, now, None] - queued) * layout.in_stock(sites)
        saved *= np.arange(len(arrays.models)) > now[:, None]
        if saved.max() <= GAIN:
            break
        added_ghz = np.maximum(arrays.model_ghz[:-1] - arrays.model_ghz[now, None], TINY)
        row, model = np.unravel_index((saved * (saved > GAIN) / added_ghz).argmax(), saved.shape)
        layout.model[sites[row]] = model
    if queued[rows, layout.model[sites]].sum() > queued[rows, before[sites]].sum() + GAIN:
        layout.model = before


def size_apps(layout: Layout, site: int) -> None:
    """Even out each type's loads among a server's apps, and start more while that saves latency."""
    arrays, ghz = layout.arrays, layout.arrays.model_ghz[layout.model[site]]
    while True:
        apps, best, least = layout.apps_at(site), None, at_server(layout, site)[0] - GAIN
        for kind in np.unique(layout.kind[apps]).tolist():
            own, others = apps[layout.kind[apps] == kind], apps[layout.kind[apps] != kind]
            loads = np.concatenate([layout.members(app) for app in own])
            for count in range(
                max(2, len(own)), min(len(own) + layout.may_start(kind), len(loads)) + 1
            ):
                groups = _dealt(loads, layout.size, count)
                kinds = np.append(layout.kind[others], [kind] * count)
                load = np.append(layout.load[others], [layout.size[g].sum() for g in groups])
                far = np.append(layout.far[others], [arrays.spare[g, site].max() for g in groups])
                cpu = np.maximum(load + far, arrays.min_ghz[kinds])
                if cpu.sum() <= ghz + TINY / 2 and (cpu <= arrays.max_ghz[kinds] + TINY / 2).all():
                    queued = (load / _shared(layout, kinds, load, far, ghz)[0]).sum()
                    if queued < least:
                        best, least = groups, queued
        if best is None:
            return
        for group in best:
            layout.start(site, group)


def _dealt(loads: Ints, size: Floats, count: int) -> list[Ints]:
    """Groups of about equal size: the largest load first, each to the smallest group."""
    groups: list[list[int]] = [[] for _ in range(count)]
    totals = [(0.0, group) for group in range(count)]
    for load in loads[np.lexsort((loads, -size[loads]))].tolist():
        total, group = totals[0]
        groups[group].append(load)
        heapreplace(totals, (total + size[load], group))
    return [np.array(group) for group in groups]


class Best:
    """The best layout so far: most load, then least mean latency."""

    SAME_LOAD = 1e-7  # as a fraction: less is rounding

    def __init__(self, layout: Layout) -> None:
        self.layout, self.in_flight, self.most_rps = layout, in_flight(layout), layout.admitted_rps

    def offer(self, layout: Layout) -> bool:
        """Keep the layout if it holds and is better."""
        rps = layout.admitted_rps
        if rps < self.most_rps * (1 - self.SAME_LOAD) or not layout.holds:
            return False
        more, requests = rps > self.most_rps * (1 + self.SAME_LOAD), in_flight(layout)
        if not more and (
            not rps or requests / rps >= (self.in_flight - GAIN) / self.layout.admitted_rps
        ):
            return False
        self.layout, self.in_flight = layout, requests
        self.most_rps = rps if more else self.most_rps
        return True
