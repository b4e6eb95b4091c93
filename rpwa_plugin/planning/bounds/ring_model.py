"""A nearly exact relaxation on a few given sites: apps are whole, but loads may be split."""

from collections.abc import Sequence

import numpy as np

from rpwa_plugin.planning.arrays import ProblemArrays
from rpwa_plugin.planning.bounds.counting import TypeBound
from rpwa_plugin.planning.bounds.rings import Rings, start_apps
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.layout import Layout
from rpwa_plugin.planning.milp.fleet import HostModel, SiteModel
from rpwa_plugin.planning.milp.program import constraint


class RingModel(HostModel):
    """By type, flow[site, load] splits the loads, and wide[site, ring] apps reach that ring."""

    def __init__(
        self,
        arrays: ProblemArrays,
        bounds: Sequence[TypeBound],
        rings: Sequence[Rings],
        sites: Ints,
    ) -> None:
        super().__init__(SiteModel(arrays, sites), bounds)
        self.rings, self.sites = rings, sites
        self.reach = [each.ring[sites] < each.count for each in rings]
        self.flow, self.wide = [], []
        for each, reach in zip(rings, self.reach, strict=True):
            self.flow.append(self.program.columns(reach.shape, upper=reach))
            shape = len(sites), each.count
            self.wide.append(self.program.columns(shape, upper=each.most_apps, integer=True))
        self.build()

    @constraint("types")
    def all_load_flows(self, t: int) -> None:
        """Σ flow = 1 for each load."""
        self.program.rows((1, self.flow[t].T), lower=1, upper=1)

    @constraint("types")
    def app_runs(self, t: int) -> None:
        """flow ≤ wide for the load's ring; wide falls from ring to ring, and starts at apps."""
        program, wide, reach = self.program, self.wide[t], self.reach[t]
        own = wide[reach.nonzero()[0], self.rings[t].ring[self.sites][reach]]
        program.rows((1, self.flow[t][reach]), (-1, own), upper=0)
        program.rows((1, wide[:, 1:].ravel()), (-1, wide[:, :-1].ravel()), upper=0)
        program.rows((1, wide[:, 0]), (-1, self.counts.apps[:, t]), lower=0, upper=0)

    @constraint("types")
    def app_capacity(self, t: int) -> None:
        """The load in and beyond a ring fits in the apps that reach it, and all of it in cpu."""
        program, rings, wide = self.program, self.rings[t], self.wide[t]
        ring, most = rings.ring[self.sites], rings.max_ghz[self.sites, None]
        spare = np.minimum(rings.spare.T[self.sites], most)
        spare = np.minimum.accumulate(spare[:, ::-1], axis=1)[:, ::-1]  # fills in the empty rings
        more = np.diff(spare, axis=1, prepend=0)
        outer = program.columns(wide.shape)
        for r in range(rings.count):
            within = (ring == r) * rings.sizes, self.flow[t]
            program.rows(within, (1, outer[:, r + 1 : r + 2]), (-1, outer[:, r]), upper=0)
            room = (spare - most)[:, r], wide[:, r]
            program.rows((1, outer[:, r]), room, (more[:, r + 1 :], wide[:, r + 1 :]), upper=0)
        program.rows((1, outer[:, 0]), (more, wide), (-1, self.counts.cpu[:, t]), upper=0)

    def layout(self, values: Floats) -> Layout:
        """The servers and apps of a solution. Each load is where most of it flows."""
        layout = Layout(self.arrays)
        layout.fleet = self.servers.bought(values)
        for t in self.types:
            apps = values[self.counts.apps[:, t]].round().astype(int)
            start_apps(layout, t, self.sites, apps, values[self.flow[t]])
        return layout
