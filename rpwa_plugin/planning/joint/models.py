"""Three mixed-integer models of the joint problem, each stronger and larger than the one before.

The first two are relaxations: their optimum is a lower bound. They are built as matrices, because
the larger ones have 100,000s of terms.
"""

from collections.abc import Sequence

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.highs import Program
from rpwa_plugin.planning.joint.layout import Layout
from rpwa_plugin.planning.joint.needs import Need, shares
from rpwa_plugin.planning.joint.tables import NONE, TINY, Tables

_MAX_COVER_TERMS = 150_000
_MAX_LINKED_FLOWS = 6000


def _add_apps(
    program: Program, tables: Tables, needs: Sequence[Need] | None, servers: Ints, models: Ints
) -> tuple[Ints, Ints]:
    """Count apps and their CPU, [host, type], on hosts made of `servers` of these `models`.

    places:  min_cpu × apps ≤ cpu ≤ max_cpu × apps;  Σ cpu ≤ usable GHz;  Σ apps ≤ places
    needs:   fewest apps ≤ Σ apps ≤ max_instances;  Σ cpu ≥ least CPU
    """
    shape = (len(servers), len(tables.kinds))
    apps, cpu = program.columns(shape, integer=True), program.columns(shape)
    for t, (least, most) in enumerate(zip(tables.min_ghz, tables.max_ghz, strict=True)):
        program.rows((1, cpu[:, t]), (-least, apps[:, t]), lower=0)
        program.rows((1, cpu[:, t]), (-most, apps[:, t]), upper=0)
        program.row((1, apps[:, t]), lower=needs[t].apps if needs else 0, upper=tables.limit[t])
        if needs:
            load_ghz = needs[t].load_ghz
            program.row((1, cpu[:, t]), lower=needs[t].cpu_ghz)
            program.row((1, cpu[:, t]), (-needs[t].spare_ghz, apps[:, t]), lower=load_ghz - 1e-7)
    program.rows((1, cpu), (-tables.usable_ghz[models], servers), upper=0)
    sizes = np.unique(tables.min_ghz)
    for worth in [*((tables.min_ghz >= size) * 1.0 for size in sizes), tables.min_ghz]:
        program.rows((worth, apps), (-tables.most_on_a_server(worth)[models], servers), upper=0)
    return apps, cpu


def _add_cover(program: Program, reach: np.ndarray, columns: Ints) -> None:
    """cover: one of the sites that reach a load is open. Rows that others imply are left out."""
    rows, terms = [], 0
    left = reach[np.argsort(reach.sum(axis=1), kind="stable")]
    while len(left) and terms < _MAX_COVER_TERMS:
        rows.append(left[0].copy())  # a view would keep all of `left` alive
        terms += left[0].sum()
        left = left[~left[:, left[0]].all(axis=1)]
    program.rows((np.array(rows), np.broadcast_to(columns, (len(rows), len(columns)))), lower=1)


def _narrowest_reach(tables: Tables) -> np.ndarray:
    """[access point, site]: the sites that can serve every load of the access point."""
    reach = np.ones((tables.sites, tables.sites), dtype=bool)
    for loads in tables.loads:
        reach[tables.ap[loads]] &= tables.reach(loads)
    return reach


class FleetModel:
    """How many servers of each model there are, and which sites they take, but not which where."""

    def __init__(self, tables: Tables, needs: Sequence[Need], *, cover: bool) -> None:
        self.program = program = Program()
        models = np.arange(len(tables.models))
        self.sites = program.columns(tables.sites, cost=tables.site_cost, upper=1, integer=cover)
        self.fleet = program.columns(
            len(models), cost=tables.price[:-1], upper=tables.stock, integer=True
        )
        program.row((1, self.sites), (-1, self.fleet), lower=0, upper=0)
        _add_apps(program, tables, needs, self.fleet[:, None], models[:, None])
        if cover:
            _add_cover(program, _narrowest_reach(tables), self.sites)

    def choice(self, values: Floats) -> tuple[Ints, Ints]:
        """The models that a solution buys, and as many sites."""
        bought = np.repeat(np.arange(len(self.fleet)), values[self.fleet].round().astype(int))
        return bought, np.argsort(-values[self.sites], kind="stable")[: len(bought)]


class _Sites:
    """Which model stands at each site, and how many apps of each type it runs."""

    def __init__(self, tables: Tables, needs: Sequence[Need] | None) -> None:
        self.tables, self.program = tables, (program := Program())
        models = np.arange(len(tables.models))
        self.open = program.columns(tables.sites, upper=1, integer=True)
        self.buys = program.columns((tables.sites, len(models)), upper=1, integer=True)
        self.cost = (tables.site_cost, self.open), (tables.price[:-1], self.buys)
        program.minimise(*self.cost)
        fleet = program.columns(len(models), upper=tables.stock, integer=True)
        program.rows((1, self.buys), (-1, self.open), lower=0, upper=0)
        program.rows((1, self.buys.T), (-1, fleet), lower=0, upper=0)
        self.apps, self.cpu = _add_apps(program, tables, needs, self.buys, models)
        if needs:
            _add_cover(program, _narrowest_reach(tables), self.open)
            for t, loads in enumerate(tables.loads):
                _add_cover(program, tables.reach(loads), self.apps[:, t])
            # The fleet's own counts again: whole numbers there close most of the gap.
            apps, _ = _add_apps(program, tables, needs, fleet[:, None], models[:, None])
            program.rows((1, apps.T), (-1, self.apps.T), lower=0, upper=0)

    def _empty_layout(self, values: Floats) -> Layout:
        layout, buys = Layout(self.tables), values[self.buys]
        layout.model = np.where(buys.max(axis=1) > 0.5, buys.argmax(axis=1), NONE)
        return layout


def distance_matters(tables: Tables, kind: int) -> bool:
    spare = tables.spare[tables.loads[kind]]
    return bool(spare.max() - spare.min() > 0.02 * (tables.max_ghz[kind] - spare.min()))


def flow_count(tables: Tables) -> int:
    kinds = [t for t in range(len(tables.kinds)) if distance_matters(tables, t)]
    return sum(int(tables.reach(tables.loads[t]).sum()) for t in kinds) + 3 * tables.sites


class FlowModel(_Sites):
    """Loads may be split among sites, and pay there the least that they would in any app.

    served:  Σ flow = 1 for each load;  flow ≤ open
    shares:  Σ part × flow ≤ apps;  Σ GHz × flow ≤ cpu;  Σ size × flow + spare × apps ≤ cpu
    """

    def __init__(self, tables: Tables, needs: Sequence[Need]) -> None:
        super().__init__(tables, needs)
        program, linked = self.program, flow_count(tables) <= _MAX_LINKED_FLOWS
        self._flows: dict[int, tuple[np.ndarray, Ints]] = {}
        for t, loads in enumerate(tables.loads):
            if not distance_matters(tables, t):
                continue
            reach = tables.reach(loads)
            flow = np.zeros(reach.shape, dtype=np.intp)
            flow[reach] = program.columns(int(reach.sum()), upper=1)
            self._flows[t] = reach, flow
            part, ghz = (np.where(reach, share, 0).T for share in shares(tables, t))
            sizes, spare = (reach * tables.size[loads, None]).T, tables.spare[loads].min(axis=0)
            program.rows((reach, flow), lower=1, upper=1)
            program.rows((part, flow.T), (-1, self.apps[:, t]), upper=0)
            program.rows((ghz, flow.T), (-1, self.cpu[:, t]), upper=0)
            program.rows((sizes, flow.T), (spare, self.apps[:, t]), (-1, self.cpu[:, t]), upper=0)
            if linked:
                program.rows((1, flow[reach]), (-1, self.open[reach.nonzero()[1]]), upper=0)

    def layout(self, values: Floats) -> Layout:
        """The servers and apps of a solution. Each load is where most of it flows, or left out."""
        layout, tables = self._empty_layout(values), self.tables
        for t, loads in enumerate(tables.loads):
            apps = values[self.apps[:, t]].round().astype(int)
            if t in self._flows:
                reach, flow = self._flows[t]
                site_of = (values[flow] * reach).argmax(axis=1)
            else:
                cpu = values[self.cpu[:, t]].cumsum()
                middles = tables.size[loads].cumsum() - tables.size[loads] / 2
                site_of = np.searchsorted(cpu / cpu[-1], middles / tables.size[loads].sum())
            for site in np.flatnonzero(apps).tolist():
                mine = loads[site_of == site]
                mine = mine[np.argsort(tables.spare[mine, site], kind="stable")]
                middles = tables.size[mine].cumsum() - tables.size[mine] / 2
                ring = (middles * apps[site] / (tables.size[mine].sum() + TINY)).astype(int)
                for k in np.unique(ring):
                    layout.start(site, mine[ring == k])
        return layout


def _slots(tables: Tables, kind: int, reach: np.ndarray) -> Ints:
    """The most apps of a type that a site needs. Two that fit in one are never better than it."""
    loads, ghz, top = tables.loads[kind], tables.model_ghz.max(), tables.max_ghz[kind]
    most = min((ghz + TINY) // tables.min_ghz[kind], ghz // (top / 2) + 1, tables.limit[kind])
    one_would_do = tables.size[loads] @ reach + (tables.spare[loads] * reach).max(axis=0) <= top
    return np.minimum(np.where(one_would_do, 1, most), reach.sum(axis=0)).astype(np.intp)


def choice_count(tables: Tables) -> int:
    reaches = [tables.reach(loads) for loads in tables.loads]
    return sum(int(r.sum(axis=0) @ _slots(tables, t, r)) for t, r in enumerate(reaches))


class ExactModel(_Sites):
    """Each site has slots for apps, and each load takes one slot.

    assigned:  Σ takes = 1 for each load;  takes ≤ runs
    deadline:  spare ≥ the load's spare at the site × takes;  cpu ≥ Σ size × takes + spare

    Without `needs`, loads may be turned away whole or in part; `carried` is what a slot admits.
    """

    def __init__(self, tables: Tables, needs: Sequence[Need] | None) -> None:
        super().__init__(tables, needs)
        self._slots: list[tuple[Ints, Ints, np.ndarray, Ints, Ints]] = []
        self._whole = needs is not None
        self.admitted_rps = [(rps, self._add_type(t)) for t, rps in enumerate(tables.rps_per_ghz)]

    def _add_type(self, t: int) -> Ints:
        whole = self._whole
        tables, program, loads = self.tables, self.program, self.tables.loads[t]
        least, top = tables.min_ghz[t], tables.max_ghz[t]
        reach = tables.reach(loads) if whole else tables.spare[loads] < top - TINY
        sites = np.repeat(np.arange(tables.sites), _slots(tables, t, reach))
        reach = reach[:, sites].T  # [slot, load], as are the others
        sizes, spares = reach * tables.size[loads], reach * tables.spare[loads][:, sites].T
        takes = np.zeros(reach.shape, dtype=np.intp)
        takes[reach] = program.columns(int(reach.sum()), upper=1, integer=True)
        runs = program.columns(len(sites), upper=1, integer=True)
        cpu, spare, carried = program.columns((3, len(sites)), upper=top)
        slot_of = reach.nonzero()[0]
        program.rows((reach.T, takes.T), lower=whole, upper=1)
        program.rows((1, takes[reach]), (-1, runs[slot_of]), upper=0)
        program.rows((spares[reach], takes[reach]), (-1, spare[slot_of]), upper=0)
        program.rows((sizes, takes), (-1, carried), lower=0, upper=0 if whole else np.inf)
        program.rows((1, carried), (1, spare), (-1, cpu), upper=0)
        program.rows((1, cpu), (-least, runs), lower=0)
        program.rows((1, cpu), (-top, runs), upper=0)
        program.rows((1, runs), (-1, self.open[sites]), upper=0)
        program.rows((1, spare), (-tables.spare[loads].min(axis=0)[sites], runs), lower=0)
        twins = np.flatnonzero(sites[1:] == sites[:-1])
        program.rows((1, runs[twins]), (-1, runs[twins + 1]), lower=0)
        for site in range(tables.sites):
            program.row((1, runs[sites == site]), (-1, self.apps[site, t]), lower=0, upper=0)
            program.row((1, cpu[sites == site]), (-1, self.cpu[site, t]), lower=0, upper=0)
        if whole:
            part, ghz = (np.where(reach, share[:, sites].T, 0) for share in shares(tables, t))
            program.rows((part, takes), (-1, runs), upper=0)
            program.rows((ghz, takes), (-1, cpu), upper=0)
        self._slots.append((loads, sites, reach, takes, carried))
        return carried

    def layout(self, values: Floats) -> Layout:
        layout, tables = self._empty_layout(values), self.tables
        for loads, sites, reach, takes, carried in self._slots:
            taken = reach & (values[takes] > 0.5)
            for slot in np.flatnonzero(taken.any(axis=1)):
                mine = loads[taken[slot]]
                fraction = 1 if self._whole else values[carried[slot]] / tables.size[mine].sum()
                if fraction > 1e-6:
                    layout.size[mine] *= 1 if fraction > 1 - 1e-9 else fraction
                    layout.start(sites[slot], mine)
        return layout
