"""The neighbours of a layout in which one load of an app has moved, or two have swapped."""

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.layout import Layout

_MANY = 100  # apps and servers


class Exchanges:
    """Arrays are [row, column], or by column. A row is one of the app's loads, `mine`.

    A column is one of the `partners` to swap it with, or else an app that takes it for nothing:
    one that runs or, if the layout may `grow`, a new one. `here` is the partners' spare GHz at the
    app's site.
    """

    def __init__(
        self, layout: Layout, app: int, mine: Ints, partners: Ints, here: Floats, grow: bool = True
    ) -> None:
        arrays, t, self._slot = layout.arrays, layout.type[app], layout.free_slot()
        self.app, self.mine, self.partners, self.swaps = app, mine, partners, len(partners)
        apps = np.flatnonzero(layout.type == t)
        grow = grow and len(apps) < arrays.max_instances[t]
        fresh, apps = layout.sites_with_room(t) if grow else apps[:0], apps[apps != app]
        if len(apps) + len(fresh) > _MANY:  # leave out those that none of the rows can reach
            servers, near = layout.servers, np.zeros(arrays.sites, dtype=bool)
            near[servers] = arrays.spare(mine[:, None], servers).min(axis=0) < arrays.max_ghz[t]
            apps, fresh = apps[near[layout.site[apps]]], fresh[near[fresh]]
        none = np.zeros(len(apps) + len(fresh))
        new = np.full(len(fresh), self._slot)
        self.other = np.concatenate([layout.app_of[partners], apps, new])
        self.sites = sites = layout.site[self.other]
        sites[len(sites) - len(fresh) :] = fresh
        self.size = np.concatenate([layout.size[partners], none])  # of what the app gets back
        self.here = np.concatenate([here, none])
        few = arrays.sites < 600  # whole rows are then the quicker way to the same values
        self.there = arrays.spare(mine)[:, sites] if few else arrays.spare(mine[:, None], sites)
        shift = layout.size[mine, None] - self.size
        kept = [layout.spare_without(partners), layout.spare[self.other[self.swaps :]]]
        # What the two apps would have afterwards:
        self.load, self.other_load = layout.load[app] - shift, layout.load[self.other] + shift
        self.spare = np.maximum(layout.spare_without(mine)[:, None], self.here)
        self.other_spare = np.maximum(np.concatenate(kept), self.there)

    def make(self, layout: Layout, row: int, column: int) -> None:
        """Carry one out, on the layout or on a copy of it."""
        load, other = self.mine[row], self.other[column]
        if column < self.swaps:
            layout.assign([load, self.partners[column]], [other, self.app])
        elif other == self._slot:
            layout.start(self.sites[column], self.mine[[row]])
        else:
            layout.assign([load], other)
