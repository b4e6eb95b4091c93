"""Putting the pieces of split loads together again."""

from collections.abc import Sequence

import numpy as np

from rpwa_plugin.planning.arrays import ProblemArrays
from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.planning.milp.program import Program
from rpwa_plugin.planning.problem import Budget
from rpwa_plugin.planning.solutions import Shares


def fewest_shares(
    arrays: ProblemArrays, apps: Sequence[Shares], cpu_ghz: Floats | None
) -> list[Shares]:
    """The same load on the same apps, over the least delay. Without `cpu_ghz`, none gets more.

    That is a transportation problem. At a corner of it, fewer loads are split than there are apps.
    """
    found = list(apps)
    for t in {app.type for app in apps}:
        own = [number for number, app in enumerate(apps) if app.type == t]
        loads = np.unique(np.concatenate([apps[number].loads for number in own]))
        ghz = np.zeros((len(own), len(loads)))  # [app, load]
        for row, number in zip(ghz, own, strict=True):
            row[np.searchsorted(loads, apps[number].loads)] = apps[number].sizes
        if np.count_nonzero(ghz) == len(loads):
            continue
        sites = np.array([apps[number].site for number in own])[:, None]
        asked, totals, room = arrays.spare(loads, sites), ghz.sum(axis=0), ghz.sum(axis=1)
        spare = (asked * (ghz > 0)).max(axis=1)
        room = room if cpu_ghz is None else np.maximum(cpu_ghz[own] - spare, room)
        reach, program = asked <= spare[:, None], Program()
        flow = np.zeros(ghz.shape, dtype=np.intp)
        flow[reach] = program.columns(int(reach.sum()))  # the part of the load
        program.rows((reach.T, flow.T), lower=1, upper=1)
        program.rows((reach * totals, flow), upper=room)
        delays_ms = arrays.delays_ms[arrays.ap[loads], sites]
        program.minimise((delays_ms[reach] * (reach * totals)[reach], flow[reach]))
        if (values := program.solve(Budget()).values) is not None:
            parts = values[flow] * reach * (values[flow] > 1e-9)
            ghz = parts * totals / parts.sum(axis=0)
            if (ghz.sum(axis=1) <= room + 1e-12).all():  # not beyond the solver's tolerance
                for row, number in zip(ghz, own, strict=True):
                    found[number] = apps[number]._replace(loads=loads[row > 0], sizes=row[row > 0])
    return found
