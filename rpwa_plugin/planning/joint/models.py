"""Mixed-integer models of the joint problem: one of the fleet alone, and the exact one.

The first is a relaxation: its optimum is a lower bound. They are built as matrices, because the
exact one has 100,000s of terms. Numbers in brackets are the paper's equations.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from rpwa_plugin.planning.assignment import AssignmentModel
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.highs import Model, Program, constraint
from rpwa_plugin.planning.joint.arrays import NONE, TINY, ProblemArrays
from rpwa_plugin.planning.joint.bounds import TypeBound, least_shares
from rpwa_plugin.planning.joint.layout import Layout

Bounds = Sequence[TypeBound] | None  # by type; None if load may be turned away

FLEET_NODES = 300  # of branch and bound, for a bound from a FleetModel
_MAX_COVER_TERMS = 150_000


class _Whole(Protocol):
    program: Program
    arrays: ProblemArrays

    @property
    def bounds(self) -> Bounds: ...


class AppCounts(Model):
    """Variables apps and cpu, [host, type], for hosts made of `servers` of these `models`."""

    def __init__(self, whole: _Whole, servers: Ints, models: Ints) -> None:
        self.program, self.arrays, self.bounds = whole.program, whole.arrays, whole.bounds
        self.servers, self.models, self.types = servers, models, range(len(self.arrays.kinds))
        self.apps = self.program.columns((len(servers), len(self.types)), integer=True)
        self.cpu = self.program.columns(self.apps.shape)

    @constraint("types")
    def cpu_range(self, t: int) -> None:
        """(5), (6): min_cpu × apps ≤ cpu ≤ max_cpu × apps."""
        self.program.rows((1, self.cpu[:, t]), (-self.arrays.min_ghz[t], self.apps[:, t]), lower=0)
        self.program.rows((1, self.cpu[:, t]), (-self.arrays.max_ghz[t], self.apps[:, t]), upper=0)

    @constraint("types")
    def max_instances(self, t: int) -> None:
        """The type's fewest apps ≤ Σ apps ≤ max_instances."""
        fewest = self.bounds[t].apps if self.bounds else 0
        self.program.row((1, self.apps[:, t]), lower=fewest, upper=self.arrays.limit[t])

    @constraint("types")
    def least_cpu(self, t: int) -> None:
        """Σ cpu ≥ the type's least CPU;  Σ cpu ≥ its load + the least spare × Σ apps."""
        if self.bounds:
            bound, cpu = self.bounds[t], (1, self.cpu[:, t])
            self.program.row(cpu, lower=bound.cpu_ghz)
            self.program.row(cpu, (-bound.spare_ghz, self.apps[:, t]), lower=bound.load_ghz - 1e-7)

    @constraint()
    def server_capacity(self) -> None:
        """(7): Σ cpu ≤ Σ the GHz that apps can use of a model × servers, for each host."""
        usable_ghz = self.arrays.usable_ghz[self.models]
        self.program.rows((1, self.cpu), (-usable_ghz, self.servers), upper=0)

    @constraint()
    def apps_per_server(self) -> None:
        """Σ worth × apps ≤ Σ the most on a model × servers. Worth is min_cpu, or 1 above a size."""
        min_ghz = self.arrays.min_ghz
        for worth in [*((min_ghz >= size) * 1.0 for size in np.unique(min_ghz)), min_ghz]:
            most = self.arrays.most_on_a_server(worth)[self.models]
            self.program.rows((worth, self.apps), (-most, self.servers), upper=0)


class FleetModel(Model):
    """Which sites are open, and the fleet's number of each model, but not which stands where."""

    def __init__(self, arrays: ProblemArrays, bounds: Bounds, *, cover: bool) -> None:
        self.arrays, self.bounds, self._cover, self.program = arrays, bounds, cover, Program()
        models = np.arange(len(arrays.models))
        self.open = self.program.columns(arrays.sites, upper=arrays.useful, integer=cover)
        self.fleet = self.program.columns(len(models), upper=arrays.stock, integer=True)
        self.counts = AppCounts(self, self.fleet[:, None], models[:, None])
        self.program.minimise((arrays.site_cost, self.open), (arrays.price[:-1], self.fleet))
        self.build()

    @constraint()
    def one_server_per_site(self) -> None:
        """(3): Σ open = Σ fleet, with open ≤ 1 and fleet ≤ count."""
        self.program.row((1, self.open), (-1, self.fleet), lower=0, upper=0)

    @constraint()
    def tied_models(self) -> None:
        """stands[group, model] shares the fleet among groups of sites that offer the same models.

        Σ stands = fleet for each model, and Σ stands = Σ open for each group. A model runs no app
        of a type if it can serve none of its loads from where it may stand.
        """
        arrays, program = self.arrays, self.program
        if arrays.tied:
            offers, group_of = np.unique(arrays.allowed, axis=0, return_inverse=True)
            stands = program.columns(offers.shape, upper=offers * arrays.sites)
            program.rows((1, stands.T), (-1, self.fleet), lower=0, upper=0)
            for group, own in enumerate(stands):
                program.row((1, own), (-1, self.open[group_of.ravel() == group]), lower=0, upper=0)
            program.rows((1, self.counts.apps[~(arrays.serves @ arrays.allowed).T]), upper=0)

    @constraint()
    def app_counts(self) -> None:
        """The families of AppCounts, with all servers of one model as a host."""
        self.counts.build()

    @constraint()
    def cover(self) -> None:
        """Σ open ≥ 1 over the sites within reach of each access point."""
        if self._cover:
            add_cover(self.program, narrowest_reach(self.arrays), self.open)

    def choice(self, values: Floats) -> tuple[Ints, Ints]:
        """The models that a solution buys, and as many sites."""
        bought = np.repeat(np.arange(len(self.fleet)), values[self.fleet].round().astype(int))
        return bought, np.argsort(-values[self.open], kind="stable")[: len(bought)]


class SiteModel(Model):
    """Which model each site buys, and its apps and CPU by type: the base of other models."""

    def __init__(
        self, arrays: ProblemArrays, bounds: Bounds, program: Program | None = None
    ) -> None:
        self.arrays, self.bounds, self.program = arrays, bounds, (program := program or Program())
        models, self.types = np.arange(len(arrays.models)), range(len(arrays.kinds))
        self.open = program.columns(arrays.sites, upper=arrays.useful, integer=True)
        self.buys = program.columns((arrays.sites, len(models)), upper=1, integer=True)
        self.fleet = program.columns(len(models), upper=arrays.stock, integer=True)
        self.counts = AppCounts(self, self.buys, models)
        self.totals = AppCounts(self, self.fleet[:, None], models[:, None]) if bounds else None
        self.cost = (arrays.site_cost, self.open), (arrays.price[:-1], self.buys)
        program.minimise(*self.cost)

    @constraint()
    def one_server_per_site(self) -> None:
        """(3): Σ buys = open ≤ 1 for each site."""
        self.program.rows((1, self.buys), (-1, self.open), lower=0, upper=0)

    @constraint()
    def server_count(self) -> None:
        """(2): Σ buys = fleet ≤ count for each model."""
        self.program.rows((1, self.buys.T), (-1, self.fleet), lower=0, upper=0)

    @constraint()
    def fleet_limits(self) -> None:
        """Σ open ≤ the most servers, and cost ≤ the greatest cost, if these are given."""
        if self.arrays.problem.servers is not None:
            self.program.row((1, self.open), upper=self.arrays.max_servers)
        if self.arrays.problem.max_cost is not None:
            self.program.row(*self.cost, upper=self.arrays.max_cost + 1e-9)

    @constraint()
    def tied_models(self) -> None:
        """buys = 0 where the site may not have the model."""
        self.program.rows((1, self.buys[~self.arrays.allowed]), upper=0)

    @constraint()
    def app_counts(self) -> None:
        """The families of AppCounts, with each site as a host."""
        self.counts.build()

    @constraint()
    def cover(self) -> None:
        """Σ open ≥ 1 within reach of each access point, and Σ apps ≥ 1 within that of each load."""
        if self.bounds:
            add_cover(self.program, narrowest_reach(self.arrays), self.open)
            for t, loads in enumerate(self.arrays.loads):
                add_cover(self.program, self.arrays.reach(loads), self.counts.apps[:, t])

    @constraint()
    def fleet_totals(self) -> None:
        """Σ apps by site = Σ apps by model, whose whole numbers close most of the LP's gap."""
        if self.totals:
            self.totals.build()
            self.program.rows((1, self.totals.apps.T), (-1, self.counts.apps.T), lower=0, upper=0)

    def _empty_layout(self, values: Floats) -> Layout:
        layout, buys = Layout(self.arrays), values[self.buys]
        layout.model = np.where(buys.max(axis=1) > 0.5, buys.argmax(axis=1), NONE)
        return layout


class ExactModel(SiteModel):
    """Each site has slots for apps, and each load takes one: the paper's RPWA-MIP, made linear."""

    def __init__(
        self, arrays: ProblemArrays, bounds: Bounds, program: Program | None = None
    ) -> None:
        super().__init__(arrays, bounds, program)
        self.sites: list[Ints] = []  # by type and slot
        self.slots: list[AssignmentModel] = []  # by type
        for t, loads in enumerate(arrays.loads):
            spare = arrays.spare[loads]
            reach = arrays.reach(loads) if bounds else spare < arrays.max_ghz[t] - TINY
            sites = np.repeat(np.arange(arrays.sites), _slots(arrays, t, reach))
            slots = AssignmentModel(
                self.program,
                reach=reach[:, sites].T,
                sizes=arrays.size[loads],
                spares=spare[:, sites].T,
                min_ghz=arrays.min_ghz[t],
                max_ghz=arrays.max_ghz[t],
                least_spares=spare.min(axis=0)[sites],
                open=self.open[sites],
                alike=np.flatnonzero(sites[1:] == sites[:-1]),
                whole=bounds is not None,
            )
            self.sites.append(sites)
            self.slots.append(slots)
        self.admitted_rps = [(arrays.rps_per_ghz[t], self.slots[t].admitted) for t in self.types]
        self.build()

    @staticmethod
    def size(arrays: ProblemArrays) -> int:
        """How many pairs of load and slot the model would choose among."""
        reaches = [arrays.reach(loads) for loads in arrays.loads]
        return sum(int(r.sum(axis=0) @ _slots(arrays, t, r)) for t, r in enumerate(reaches))

    @constraint("types")
    def assignment(self, t: int) -> None:
        """The families of AssignmentModel."""
        self.slots[t].build()

    @constraint("types")
    def site_totals(self, t: int) -> None:
        """Σ runs = apps, and Σ cpu = cpu, over the slots of each site."""
        slots, counts = self.slots[t], self.counts
        for site in range(self.arrays.sites):
            here = self.sites[t] == site
            self.program.row((1, slots.runs[here]), (-1, counts.apps[site, t]), lower=0, upper=0)
            self.program.row((1, slots.cpu[here]), (-1, counts.cpu[site, t]), lower=0, upper=0)

    @constraint("types")
    def least_shares(self, t: int) -> None:
        """Σ least part of an app × takes ≤ runs, and Σ least GHz × takes ≤ cpu, for each slot."""
        if (slots := self.slots[t]).whole:
            part, ghz = (share[:, self.sites[t]].T for share in least_shares(self.arrays, t))
            self.program.rows((part * slots.reach, slots.takes), (-1, slots.runs), upper=0)
            self.program.rows((ghz * slots.reach, slots.takes), (-1, slots.cpu), upper=0)

    def layout(self, values: Floats) -> Layout:
        """A solution's servers, apps and loads."""
        layout, arrays = self._empty_layout(values), self.arrays
        for loads, sites, slots in zip(arrays.loads, self.sites, self.slots, strict=True):
            taken, admitted = slots.taken(values), values[slots.admitted]
            for slot in np.flatnonzero(taken.any(axis=1)):
                mine = loads[taken[slot]]
                fraction = 1 if slots.whole else admitted[slot] / arrays.size[mine].sum()
                if fraction > 1e-6:
                    layout.size[mine] *= 1 if fraction > 1 - 1e-9 else fraction
                    layout.start(sites[slot], mine)
        return layout


def _slots(arrays: ProblemArrays, kind: int, reach: np.ndarray) -> Ints:
    """The most apps of a type that a site needs. Two that fit in one are never better than it."""
    loads, ghz, top = arrays.loads[kind], arrays.model_ghz.max(), arrays.max_ghz[kind]
    most = min((ghz + TINY) // arrays.min_ghz[kind], ghz // (top / 2) + 1, arrays.limit[kind])
    one_would_do = arrays.size[loads] @ reach + (arrays.spare[loads] * reach).max(axis=0) <= top
    if arrays.problem.limited:  # an app then takes all the CPU that it can get
        one_would_do = arrays.site_ghz <= top
    return np.minimum(np.where(one_would_do, 1, most), reach.sum(axis=0)).astype(np.intp)


def add_cover(program: Program, reach: np.ndarray, columns: Ints, times: int = 1) -> None:
    """Σ columns ≥ times over the sites that reach each load. Implied rows are left out."""
    rows, terms = [], 0
    left = reach[np.argsort(reach.sum(axis=1), kind="stable")]
    while len(left) and terms < _MAX_COVER_TERMS:
        rows.append(left[0].copy())  # a view would keep all of `left` alive
        terms += left[0].sum()
        left = left[~left[:, left[0]].all(axis=1)]
    program.rows((np.array(rows), np.broadcast_to(columns, (len(rows), len(columns)))), lower=times)


def narrowest_reach(arrays: ProblemArrays) -> np.ndarray:
    """[access point, site]: the sites that can serve every load of the access point.

    Where models are tied, its loads may need different sites, so each load has a row.
    """
    if arrays.tied:
        return arrays.reach(np.arange(len(arrays.size)))
    reach = np.ones((arrays.aps, arrays.sites), dtype=bool)
    for loads in arrays.loads:
        reach[arrays.ap[loads]] &= arrays.reach(loads)
    return reach
