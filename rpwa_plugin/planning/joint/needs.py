"""What each type needs in any plan that admits all its load, found by counting."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.joint.tables import TINY, Tables, common_step
from rpwa_plugin.planning.packing import evenest_fills


@dataclass(frozen=True)
class Need:
    apps: int
    cpu_ghz: float
    load_ghz: float
    min_ghz: float  # of any app
    spare_ghz: float  # the least that any app keeps spare

    def with_apps(self, apps: int) -> "Need":
        """The need once it is known to take this many apps or more."""
        cpu_ghz = max(apps * self.min_ghz, self.load_ghz + apps * self.spare_ghz) - 1e-7
        return replace(self, apps=max(self.apps, apps), cpu_ghz=max(self.cpu_ghz, cpu_ghz))


def by_radius(
    tables: Tables, kind: int, loads: Ints, sites: Ints, *, whole: bool = True
) -> tuple[Ints, Floats, Floats]:
    """[site, rank]: the loads, nearest first; their spare GHz; and the most load out to there."""
    sizes, spare = tables.size[loads], np.ascontiguousarray(tables.spare[loads].T[sites])
    order = spare.argsort(axis=1, kind="stable")
    spare = np.take_along_axis(spare, order, 1)
    room = tables.max_ghz[kind] - spare + TINY
    if whole and (step := common_step(sizes * tables.rps_per_ghz[kind]) / tables.rps_per_ghz[kind]):
        room = np.floor(room / step + 1e-6) * step  # whole loads add up to a multiple of it
    return order, spare, np.maximum(np.minimum(sizes[order].cumsum(axis=1), room), TINY / 1e6)


def shares(tables: Tables, kind: int) -> tuple[Floats, Floats]:
    """[load, site]: the least part of an app, and the least GHz, that a load takes there.

    An app that reaches as far as the load carries no more than the loads within that radius, nor
    than max_cpu less the spare for that radius. The load is charged its part of the best such app.
    """
    loads = tables.loads[kind]
    order, spare, fill = by_radius(tables, kind, loads, np.arange(tables.sites))
    per_ghz = np.maximum(fill + spare, tables.min_ghz[kind]) / fill
    results = []
    for at_radius in (1 / fill, per_ghz):
        by_load = np.empty_like(spare)
        np.put_along_axis(by_load, order, np.minimum.accumulate(at_radius[:, ::-1], 1)[:, ::-1], 1)
        results.append(by_load.T * tables.size[loads, None])
    return results[0], results[1]


def need_of(tables: Tables, kind: int) -> Need:
    loads = tables.loads[kind]
    sizes, spare_ghz = tables.size[loads], float(tables.spare[loads].min())
    part, cpu_ghz = (share.min(axis=1).sum() for share in shares(tables, kind))
    room = tables.max_ghz[kind] - spare_ghz + 2 * TINY

    def could_fit(apps: int) -> bool:
        return bool(evenest_fills(sizes, apps).max() <= room)

    apps = max(ceil(part - 1e-6), _far_apart(tables.reach(loads)))
    if not could_fit(apps):
        apps = bisect_left(range(len(loads)), True, lo=apps, key=could_fit)
    need = Need(0, float(cpu_ghz) - 1e-7, sizes.sum(), tables.min_ghz[kind], spare_ghz)
    return need.with_apps(apps)


def _far_apart(reach: np.ndarray) -> int:
    """How many loads were found of which no two have a site in common."""
    taken, count = np.zeros(reach.shape[1], dtype=bool), 0
    for sites in reach[np.argsort(reach.sum(axis=1), kind="stable")]:
        if not (taken & sites).any():
            taken |= sites
            count += 1
    return count
