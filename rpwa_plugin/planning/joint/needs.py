"""What each type needs in any plan that admits all its load, found by counting."""

from bisect import bisect_left
from dataclasses import dataclass
from math import ceil

import numpy as np

from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.planning.joint.tables import TINY, Tables, common_step
from rpwa_plugin.planning.packing import evenest_fills


@dataclass(frozen=True)
class Need:
    apps: int
    cpu_ghz: float
    spare_ghz: float  # the least that any app keeps spare


def shares(tables: Tables, kind: int) -> tuple[Floats, Floats]:
    """[load, site]: the least part of an app, and the least GHz, that a load takes there.

    An app that reaches as far as the load carries no more than the loads within that radius, nor
    than max_cpu less the spare for that radius. The load is charged its part of the best such app.
    """
    loads = tables.loads[kind]
    sizes, spare = tables.size[loads], tables.spare[loads].T
    order = spare.argsort(axis=1, kind="stable")
    spare = np.take_along_axis(spare, order, 1)
    room = tables.max_ghz[kind] - spare + TINY
    if step := common_step(sizes * tables.rps_per_ghz[kind]) / tables.rps_per_ghz[kind]:
        room = np.floor(room / step + 1e-6) * step  # whole loads add up to a multiple of it
    fill = np.maximum(np.minimum(sizes[order].cumsum(axis=1), room), TINY / 1e6)
    per_ghz = np.maximum(fill + spare, tables.min_ghz[kind]) / fill
    results = []
    for by_radius in (1 / fill, per_ghz):
        by_load = np.empty_like(spare)
        np.put_along_axis(by_load, order, np.minimum.accumulate(by_radius[:, ::-1], 1)[:, ::-1], 1)
        results.append(by_load.T * sizes[:, None])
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
    cpu_ghz = max(cpu_ghz, apps * tables.min_ghz[kind], sizes.sum() + apps * spare_ghz)
    return Need(apps, float(cpu_ghz) - 1e-7, spare_ghz)


def _far_apart(reach: np.ndarray) -> int:
    """How many loads were found of which no two have a site in common."""
    taken, count = np.zeros(reach.shape[1], dtype=bool), 0
    for sites in reach[np.argsort(reach.sum(axis=1), kind="stable")]:
        if not (taken & sites).any():
            taken |= sites
            count += 1
    return count
