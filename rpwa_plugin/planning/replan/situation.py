"""What is left to plan with: the loads, and every app that runs or could be started."""

from collections.abc import Collection
from dataclasses import dataclass
from math import ceil, inf

from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.planning.plan import App, Plan, Server
from rpwa_plugin.planning.queueing import spare_needed_rps
from rpwa_plugin.scenario.model import AppType, Scenario

AWAY = -1  # in place of a slot's number: the load is turned away


@dataclass(frozen=True)
class Slot:
    """A surviving app, or a place for a new one."""

    kind: AppType
    server: int
    rps_per_ghz: float
    survivor: App | None
    after: int | None = None  # a slot just like this one, which is to be used first


@dataclass(frozen=True)
class Load:
    ap: str
    type: str
    rps: float
    spare_rps: dict[int, float]  # for each slot that can answer in time, the spare rate it needs
    home: int | None  # the slot of its app in the plan in force, if that is one of them


class Situation:
    def __init__(
        self,
        scenario: Scenario,
        plan: Plan,
        delays_ms: Floats,
        dead_sites: Collection[str],
        dead_apps: Collection[str],
    ) -> None:
        self.servers = [server for server in plan.servers if server.site not in dead_sites]
        self.slots: list[Slot] = []
        self.slots_at: list[list[int]] = [[] for _ in self.servers]
        self.slots_of: dict[str, list[int]] = {name: [] for name in scenario.types}
        self._add_slots(scenario, [app for app in plan.apps if app.name not in dead_apps])
        self.loads = self._loads(scenario, plan, delays_ms)

    def _add_slots(self, scenario: Scenario, apps: list[App]) -> None:
        number = {server.site: i for i, server in enumerate(self.servers)}
        for app in apps:
            if app.site in number:
                self._add(scenario.types[app.type], number[app.site], app)
        for kind in scenario.types.values():
            loads = sum(name == kind.name for _, name in scenario.demand_rps)
            for i, server in enumerate(self.servers):
                for copy in range(min(loads, _most_new_apps(kind, server))):
                    self._add(kind, i, None, len(self.slots) - 1 if copy else None)

    def _add(self, kind: AppType, server: int, app: App | None, after: int | None = None) -> None:
        self.slots_at[server].append(len(self.slots))
        self.slots_of[kind.name].append(len(self.slots))
        self.slots.append(Slot(kind, server, kind.service_rps(1), app, after))

    def _loads(self, scenario: Scenario, plan: Plan, delays_ms: Floats) -> list[Load]:
        index = {ap: i for i, ap in enumerate(scenario.access_points)}
        to_servers_ms = delays_ms[:, [index[server.site] for server in self.servers]]
        spare = {n: spare_needed_rps(k, to_servers_ms).tolist() for n, k in scenario.types.items()}
        most_rps = [
            slot.rps_per_ghz * min(slot.kind.max_cpu_ghz, self.servers[slot.server].cpu_ghz)
            for slot in self.slots
        ]
        named: dict[str | None, int]
        named = {slot.survivor.name: s for s, slot in enumerate(self.slots) if slot.survivor}
        homes = {(load.ap, load.type): named.get(load.app) for load in plan.assignments}
        loads = []
        for (ap, name), rps in scenario.demand_rps.items():
            needs = ((s, spare[name][index[ap]][self.slots[s].server]) for s in self.slots_of[name])
            reach = {s: need for s, need in needs if need < most_rps[s]}
            home = homes.get((ap, name))
            loads.append(Load(ap, name, rps, reach, home if home in reach else None))
        return loads


def _most_new_apps(kind: AppType, server: Server) -> int:
    """The most new apps of one type that a best plan starts on one server.

    Two that have no more than max_cpu between them would do better as one.
    """
    fit = server.cpu_ghz / kind.min_cpu_ghz + 1e-9 if kind.min_cpu_ghz else inf
    useful = max(1, ceil(2 * server.cpu_ghz / kind.max_cpu_ghz) - 1)
    return int(min(fit, useful, inf if kind.max_instances is None else kind.max_instances))
