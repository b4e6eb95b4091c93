"""The exact model with mean latency as its objective, made linear by tangents."""

import numpy as np

from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.planning.highs import constraint
from rpwa_plugin.planning.joint.arrays import ProblemArrays
from rpwa_plugin.planning.joint.latency import spare_ghz
from rpwa_plugin.planning.joint.layout import Layout
from rpwa_plugin.planning.joint.models import Bounds, ExactModel

_FIRST_TANGENTS = 6


class LatencyModel(ExactModel):
    """The fewest requests in flight, among the plans that admit `least_rps`, the most possible.

    It adds part[slot, load], the GHz admitted; held[slot, load], the requests of that load in the
    app; and by slot, queued, all requests in the app, and cuts: whether it admits a load in part.
    Its optimum is a lower bound, which rises to the truth as tangents are added.
    """

    def __init__(self, arrays: ProblemArrays, bounds: Bounds, least_rps: float) -> None:
        super().__init__(arrays, bounds)
        self._tangents: set[tuple[int, int, float]] = set()
        self.program.row(*self.admitted_rps, lower=least_rps)
        objective = []
        for t, loads in enumerate(arrays.loads):
            delays_ms = arrays.delays_ms[arrays.ap[loads]][:, self.sites[t]].T[self.slots[t].reach]
            on_path = arrays.rps_per_ghz[t] * delays_ms / 500
            objective += [(on_path, self.part[t][self.slots[t].reach]), (1, self.queued[t])]
            least_ghz = arrays.spare[loads].min()
            for spare in np.geomspace(least_ghz, arrays.max_ghz[t], _FIRST_TANGENTS):
                self._add_tangent(t, np.ones(len(self.sites[t]), dtype=bool), spare)
        self.program.minimise(*objective)

    def build(self) -> list[object]:
        """Add the model's own variables, and then all families."""
        columns = self.program.columns
        self.part, self.held = ([np.zeros_like(s.takes) for s in self.slots] for _ in range(2))
        for by_pair, slots in zip(self.part + self.held, 2 * self.slots, strict=True):
            by_pair[slots.reach] = columns(int(slots.reach.sum()))
        self.queued = [columns(len(sites)) for sites in self.sites]
        self.cuts = [columns(len(s.reach), upper=not s.whole, integer=True) for s in self.slots]
        return super().build()

    @constraint("types")
    def admitted_parts(self, t: int) -> None:
        """size × (takes − cuts) ≤ part ≤ size × takes, and Σ part = admitted for each slot."""
        slots, (slot, load) = self.slots[t], self.slots[t].reach.nonzero()
        beyond = (1, self.part[t][slot, load]), (-slots.sizes[load], slots.takes[slot, load])
        self.program.rows(*beyond, upper=0)
        self.program.rows(*beyond, (slots.sizes[load], self.cuts[t][slot]), lower=0)
        self.program.rows((slots.reach, self.part[t]), (-1, slots.admitted), lower=0, upper=0)

    @constraint("types")
    def queue_length(self, t: int) -> None:
        """queued ≥ Σ held, where tangents say held ≥ part² / (size × spare).

        That is exact for whole loads. An app that cuts a load keeps only the spare g that its
        farthest load asks for, or it could admit more. So for each load's g, queued ≥ admitted / g
        if the app cuts a load and takes none from farther away.
        """
        slots, queued = self.slots[t], self.queued[t]
        self.program.rows((slots.reach, self.held[t]), (-1, queued), upper=0)
        if not slots.whole:
            slot, load = slots.reach.nonzero()
            spare = slots.spares[slot, load]
            farther = slots.reach[slot] & (slots.spares[slot] > spare[:, None])
            most = (slots.max_ghz - spare) / spare
            self.program.rows(
                (1, queued[slot]),
                (-1 / spare, slots.admitted[slot]),
                (farther * most[:, None], slots.takes[slot]),
                (-most, self.cuts[t][slot]),
                lower=-most,
            )

    @constraint("types")
    def load_order(self, t: int) -> None:
        """admitted[s] ≥ admitted[s + 1] for slots that are alike. This only breaks symmetry."""
        admitted, alike = self.slots[t].admitted, self.slots[t].alike
        self.program.rows((1, admitted[alike]), (-1, admitted[alike + 1]), lower=0)

    def _add_tangent(self, t: int, chosen: np.ndarray, spare: float) -> None:
        """held ≥ 2 part / s − size × spare / s², which touches at spare = s, for these slots."""
        slots = self.slots[t]
        slot, load = (slots.reach & chosen[:, None]).nonzero()
        self.program.rows(
            (1, self.held[t][slot, load]),
            (-2 / spare, self.part[t][slot, load]),
            (slots.sizes[load] / spare**2, slots.spare[slot]),
            lower=0,
        )

    def tighten(self, layout: Layout) -> bool:
        """Add the tangents that make the model exact at a layout. False if it had them all."""
        known, spares = len(self._tangents), spare_ghz(layout)
        for app in layout.apps:
            key = t, site, spare = layout.kind[app], layout.site[app], float(f"{spares[app]:.6g}")
            if key not in self._tangents:
                self._tangents.add(key)
                self._add_tangent(t, self.sites[t] == site, spare)
        return len(self._tangents) > known

    def layout(self, values: Floats) -> Layout:
        """A solution's servers, apps and loads."""
        layout = self._empty_layout(values)
        for t, (loads, slots) in enumerate(zip(self.arrays.loads, self.slots, strict=True)):
            parts = values[self.part[t]] * slots.taken(values)
            for slot in np.flatnonzero((parts > 1e-6).any(axis=1)):
                mine = parts[slot] > 1e-6
                if values[self.cuts[t][slot]] > 0.5:
                    layout.size[loads[mine]] = np.minimum(parts[slot], slots.sizes)[mine]
                layout.start(self.sites[t][slot], loads[mine])
        return layout
