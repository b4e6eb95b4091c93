"""Counting where not all load fits: the most that a plan admits, and what it needs for that."""

from math import ceil

import numpy as np

from rpwa_plugin.planning.joint.needs import Need, by_radius
from rpwa_plugin.planning.joint.tables import Tables


class Ceilings:
    def __init__(self, tables: Tables) -> None:
        self._tables, sites = tables, np.arange(tables.sites)
        self._spare_ghz = np.array([tables.spare[loads].min() for loads in tables.loads])
        self._app_ghz = tables.max_ghz - self._spare_ghz  # by type: the most load in one app
        for t, loads in enumerate(tables.loads):
            if tables.limit[t] < len(loads):
                self._app_ghz[t] = by_radius(tables, t, loads, sites, whole=False)[2].max()
        load_ghz = np.minimum(np.bincount(tables.kind, tables.size), tables.limit * self._app_ghz)
        self._type_rps = load_ghz * tables.rps_per_ghz
        self.most_rps = self._on_all_servers()

    def _on_all_servers(self) -> float:
        """The GHz on offer go to the types in the order of what a GHz can admit."""
        tables, total_rps = self._tables, 0.0
        ghz = np.repeat(tables.usable_ghz[:-1], tables.stock)[::-1][: tables.sites].sum()
        yields = tables.rps_per_ghz * (1 - self._spare_ghz / tables.max_ghz)
        for t in np.argsort(-yields):
            rps = min(self._type_rps[t], ghz * yields[t])
            ghz, total_rps = ghz - rps / yields[t], total_rps + rps
        return float(total_rps)

    def needs(self, admitted_rps: float) -> list[Need]:
        """For any plan that admits this much: each type carries what the others cannot."""
        tables, needs = self._tables, []
        own_rps = np.maximum(admitted_rps - (self._type_rps.sum() - self._type_rps), 0)
        for t, load_ghz in enumerate(own_rps / tables.rps_per_ghz):
            need = Need(0, 0, load_ghz, tables.min_ghz[t], self._spare_ghz[t])
            needs.append(need.with_apps(ceil(load_ghz / self._app_ghz[t] - 1e-6)))
        return needs
