"""DBC: the density-based clustering baseline. docs/model.md lists what we assume of it."""

from collections import Counter

import numpy as np

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.planning.notes import turned_away
from rpwa_plugin.planning.problem import Instance, Problem, Solution
from rpwa_plugin.planning.queueing import spare_needed_rps
from rpwa_plugin.scenario.model import AppType, ServerModel

_NEAR = 0.5  # a load counts towards a site's density if the round trip takes this much deadline


def solve(problem: Problem) -> Solution:
    """Put servers at the densest sites in turn, and fill each with whole loads."""
    scenario = problem.scenario
    clusters = _Clusters(problem)
    servers: dict[str, str] = {}
    untried = np.isin(np.arange(len(scenario.places)), problem.sites)
    while untried.any() and (stock := _in_stock(problem, servers)):
        density = np.where(untried, sum(clusters.near_rps.values()), -np.inf)
        site = int(density.argmax())
        untried[site] = False
        stock = [model for model in stock if model in problem.models_at[scenario.places[site]]]
        if stock and (used_ghz := clusters.fill(site, stock[-1].cpu_ghz)):
            model = next(model for model in stock if model.cpu_ghz >= used_ghz - 1e-9)
            servers[scenario.places[site]] = model.name
    notes = [
        _why(problem, kind, clusters, servers)
        for kind in scenario.types.values()
        if clusters.waiting_rps[kind.name].any()
    ]
    if notes and not clusters.apps:
        raise NoPlanError("\n  ".join(["DBC admits no load.", *notes]))
    return Solution(servers, clusters.apps, notes=notes)


def _in_stock(problem: Problem, servers: dict[str, str]) -> list[ServerModel]:
    bought = Counter(servers.values())
    models = problem.scenario.servers.values()
    left = (model for model in models if model.count is None or bought[model.name] < model.count)
    return sorted(left, key=lambda model: model.cpu_ghz)


class _Clusters:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._types = problem, problem.scenario.types
        self.apps: list[Instance] = []
        self.instances: Counter[str] = Counter()
        self.waiting_rps = {name: problem.rates_rps(name) for name in self._types}
        self.near_rps = {name: self._near(kind) for name, kind in self._types.items()}

    def _near(self, kind: AppType) -> Floats:
        """For each site, the rate of the waiting loads near it."""
        waiting = np.flatnonzero(self.waiting_rps[kind.name])
        if self.instances[kind.name] == kind.max_instances:
            waiting = waiting[:0]
        near = 2 * self._problem.delays_ms[waiting] <= _NEAR * kind.deadline_ms
        return (self.waiting_rps[kind.name][waiting, None] * near).sum(axis=0)

    def fill(self, site: int, server_ghz: float) -> float:
        """Start apps at a site, each for the type with most load near it. Return their GHz."""
        used_ghz, names, started = 0.0, list(self._types), set()
        near_rps = {name: self.near_rps[name][site] for name in names}
        while names:
            name = max(names, key=near_rps.__getitem__)
            if app := self._start(self._types[name], site, server_ghz - used_ghz):
                used_ghz += app.cpu_ghz
                near_rps[name] -= sum(app.admitted_rps.values())
                started.add(name)
            else:
                names.remove(name)
        self.near_rps |= {name: self._near(self._types[name]) for name in started}
        return used_ghz

    def _start(self, kind: AppType, site: int, free_ghz: float) -> Instance | None:
        """One app, which takes whole loads, nearest first, as long as all stay in time."""
        if kind.min_cpu_ghz > free_ghz + 1e-9 or self.instances[kind.name] == kind.max_instances:
            return None
        names, waiting_rps = self._problem.scenario.places, self.waiting_rps[kind.name]
        delays_ms = self._problem.delays_ms[:, site]
        most_rps = kind.service_rps(min(kind.max_cpu_ghz, free_ghz)) * (1 + 1e-12)
        room_rps = most_rps - spare_needed_rps(kind, delays_ms)
        aps = np.flatnonzero((waiting_rps > 0) & (waiting_rps <= room_rps))
        admitted_rps, total_rps = {}, 0.0
        for ap in aps[np.argsort(delays_ms[aps], kind="stable")]:
            if total_rps + waiting_rps[ap] <= room_rps[ap]:
                admitted_rps[names[ap]] = float(waiting_rps[ap])
                total_rps += waiting_rps[ap]
                waiting_rps[ap] = 0
        if not admitted_rps:
            return None
        cpu_ghz = self._problem.cpu_needed_ghz(kind.name, names[site], admitted_rps)
        self.apps.append(Instance(kind.name, names[site], cpu_ghz, admitted_rps))
        self.instances[kind.name] += 1
        return self.apps[-1]


def _why(problem: Problem, kind: AppType, clusters: _Clusters, servers: dict[str, str]) -> str:
    offered_rps = problem.rates_rps(kind.name).sum()
    admitted_rps = offered_rps - clusters.waiting_rps[kind.name].sum()
    if clusters.instances[kind.name] == kind.max_instances:
        reason = f"max_instances is {kind.max_instances}"
    elif not _in_stock(problem, servers):
        reason = "every server on offer is in use"
    else:
        reason = "no site can serve what is left within the deadline"
    return (
        f"{turned_away(kind.name, admitted_rps, offered_rps)} DBC admits a load whole or not at "
        f"all, and {reason}. --method delay-aware may admit more."
    )
