"""What a re-plan chooses among, which slot serves which load, and how good that is."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import ceil, inf
from typing import NamedTuple

from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.planning.plan import App, Assignment, Plan, Server, shares_by_load
from rpwa_plugin.planning.queueing import spare_needed_rps
from rpwa_plugin.scenario.model import AppType, Scenario

AWAY = -1  # in place of a slot's number: the load is turned away
SLACK = 0.2  # an app that starts or grows gets up to this much more CPU than it needs
_PIECES_AN_APP, _MOST_PIECES = 4, 32  # into which a load that may be split is cut, if it must move
_ROUNDING_GHZ = 1e-9
_NO_GROWTH_GHZ = 1e-6


@dataclass(frozen=True)
class Slot:
    """A surviving app, or a place for a new one."""

    kind: AppType
    server: int
    rps_per_ghz: float
    survivor: App | None
    had_ghz: float  # the survivor's CPU, or 0
    after: int | None = None  # a slot just like this one, which is to be used first


@dataclass(frozen=True)
class Load:
    """A whole one, or a piece of one that may be split."""

    ap: str
    type: str
    rps: float
    spare_rps: dict[int, float]  # for each slot that can answer in time, the spare rate it needs
    old_slot: int | None  # the slot of its app in the plan in force, if that is one of them


class ReplanProblem:
    """The servers that stand, the slots on them, and the loads. All are known by number."""

    def __init__(self, scenario: Scenario, plan: Plan, delays_ms: Floats) -> None:
        """`plan` is what is left of the plan in force."""
        self.servers = plan.servers
        self.slots: list[Slot] = []
        self.slots_at: list[list[int]] = [[] for _ in self.servers]
        self.slots_of: dict[str, list[int]] = {name: [] for name in scenario.types}
        number = {server.site: i for i, server in enumerate(self.servers)}
        for app in plan.apps:
            self._add(scenario.types[app.type], number[app.site], app)
        for kind in scenario.types.values():
            loads = sum(name == kind.name for _, name in scenario.demand_rps)
            loads *= _MOST_PIECES if plan.split else 1
            for i, server in enumerate(self.servers):
                for copy in range(min(loads, _most_new_apps(kind, server))):
                    self._add(kind, i, None, len(self.slots) - 1 if copy else None)
        self.loads = self._loads(scenario, plan, delays_ms)

    def _add(self, kind: AppType, server: int, app: App | None, after: int | None = None) -> None:
        self.slots_at[server].append(len(self.slots))
        self.slots_of[kind.name].append(len(self.slots))
        had_ghz = app.cpu_ghz if app else 0.0
        self.slots.append(Slot(kind, server, kind.service_rps(1), app, had_ghz, after))

    def _loads(self, scenario: Scenario, plan: Plan, delays_ms: Floats) -> list[Load]:
        index = {name: i for i, name in enumerate(scenario.places)}
        to_servers_ms = delays_ms[:, [index[server.site] for server in self.servers]]
        spare = {n: spare_needed_rps(k, to_servers_ms).tolist() for n, k in scenario.types.items()}
        most_rps = [
            slot.rps_per_ghz * min(slot.kind.max_cpu_ghz, self.servers[slot.server].cpu_ghz)
            for slot in self.slots
        ]
        named = {slot.survivor.name: s for s, slot in enumerate(self.slots) if slot.survivor}
        shares, loads = shares_by_load(plan), []
        for (ap, name), rps in scenario.demand_rps.items():
            needs = ((s, spare[name][index[ap]][self.slots[s].server]) for s in self.slots_of[name])
            reach = {s: need for s, need in needs if need < most_rps[s]}
            room_rps = max((most_rps[s] - need for s, need in reach.items()), default=inf)
            for app, part in parts_of(shares.get((ap, name), ())):
                old_slot = slot if (slot := named.get(app or "")) in reach else None
                pieces = 1
                if plan.split and (old_slot is None or rps * part > room_rps):
                    pieces = min(max(ceil(_PIECES_AN_APP * rps * part / room_rps), 1), _MOST_PIECES)
                loads += [Load(ap, name, rps * part / pieces, reach, old_slot)] * pieces
        return loads


def parts_of(shares: Sequence[Assignment]) -> list[tuple[str | None, float]]:
    """The apps of one load, each with its part of it."""
    if len(shares) < 2:
        return [(shares[0].app if shares else None, 1.0)]
    return [(x.app, x.admitted_rps / sum(x.admitted_rps for x in shares)) for x in shares]


def _most_new_apps(kind: AppType, server: Server) -> int:
    """The most new apps of one type that a best plan starts on one server.

    Two that have no more than max_cpu between them would do better as one.
    """
    fit = server.cpu_ghz / kind.min_cpu_ghz + 1e-9 if kind.min_cpu_ghz else inf
    useful = max(1, ceil(2 * server.cpu_ghz / kind.max_cpu_ghz) - 1)
    return int(min(fit, useful, inf if kind.max_instances is None else kind.max_instances))


class AppLoad(NamedTuple):
    """What is asked of one app."""

    slot: Slot
    offered_rps: float
    spare_rps: float  # what its farthest load needs


def needs_ghz(apps: Sequence[AppLoad], server_ghz: float) -> list[float] | None:
    """The least CPU for each app with which the server admits the most; None if they don't fit."""
    least, wanted = [], []
    for slot, offered_rps, spare_rps in apps:
        kind, rate = slot.kind, slot.rps_per_ghz
        least.append(max(kind.min_cpu_ghz, spare_rps / rate))
        full_ghz = (offered_rps + spare_rps) / rate
        wanted.append(max(kind.min_cpu_ghz, min(kind.max_cpu_ghz, full_ghz)))
    if sum(wanted) <= server_ghz + _ROUNDING_GHZ:
        return wanted
    free_ghz = server_ghz - sum(least)
    if free_ghz < -_ROUNDING_GHZ:
        return None
    # CPU goes where it admits the most. Among equals, it goes where it changes survivors least.
    claims = []
    for i, (slot, _, _) in enumerate(apps):
        claims.append((-slot.rps_per_ghz, 0, i, min(wanted[i], slot.had_ghz)))
        claims.append((-slot.rps_per_ghz, 2 if slot.survivor else 1, i, wanted[i]))
    for _, _, i, up_to_ghz in sorted(claims):
        more_ghz = min(free_ghz, up_to_ghz - least[i])
        if more_ghz > 0:
            least[i] += more_ghz
            free_ghz -= more_ghz
    return least


def admitted_rps(app: AppLoad, cpu_ghz: float) -> float:
    """What an app with this much CPU admits of its loads."""
    room_rps = cpu_ghz * app.slot.rps_per_ghz - app.spare_rps
    return app.offered_rps if room_rps > app.offered_rps - 1e-9 else max(0.0, room_rps)


def _sizes_ghz(apps: Sequence[AppLoad], server_ghz: float) -> list[float]:
    """The CPU that each app gets.

    A survivor that has enough keeps what it has, unless others need it: then the one with the
    most to spare gives first. Apps that start or grow share what is free, for slack.
    """
    needs = needs_ghz(apps, server_ghz + 1e-12)  # summed in another order, they fitted
    assert needs is not None
    sizes, extras = [], []
    for (slot, _, _), need in zip(apps, needs, strict=True):
        sizes.append(max(need, slot.had_ghz))
        grows = need > slot.had_ghz + _NO_GROWTH_GHZ
        extras.append(min(slot.kind.max_cpu_ghz - need, SLACK * need) if grows else 0.0)
    free_ghz = server_ghz - sum(sizes)
    if free_ghz >= -_ROUNDING_GHZ:
        share = min(1.0, max(0.0, free_ghz) / (sum(extras) or 1))
        return [size + share * extra for size, extra in zip(sizes, extras, strict=True)]
    for i in sorted(range(len(sizes)), key=lambda i: needs[i] - sizes[i]):
        given_ghz = min(-free_ghz, sizes[i] - needs[i])
        sizes[i] -= given_ghz
        free_ghz += given_ghz
    return sizes


class Score(NamedTuple):
    """The goals in their order. Less is better, and each is a sum over servers."""

    minus_admitted_rps: float
    minus_kept_loads: float
    new_apps: float
    change_ghz: float  # what survivors must gain or lose, less all the CPU that they had
    utilisation: float  # grows as apps near their deadlines


TOLERANCES = Score(1e-4, 0.5, 0.5, 1e-6, 1e-6)
NO_CHANGE = Score(0, 0, 0, 0, 0)


def better(one: Sequence[float], other: Sequence[float]) -> bool:
    """Whether one score is less than another, in the first goal in which they differ."""
    for a, b, tolerance in zip(one, other, TOLERANCES, strict=False):
        if abs(a - b) > tolerance:
            return a < b
    return False


class Layout:
    """Each load's slot, within every limit. Apps without loads run only after `with_idle`."""

    def __init__(self, problem: ReplanProblem) -> None:
        self.problem = problem
        self.where = [AWAY] * len(problem.loads)
        self.members: list[tuple[int, ...]] = [() for _ in problem.slots]
        self._apps: list[dict[int, AppLoad]] = [{} for _ in problem.servers]
        self._scores = [NO_CHANGE] * len(problem.servers)
        self._kept = 0
        self._running = dict.fromkeys(problem.slots_of, 0)

    def copy(self) -> "Layout":
        twin = Layout(self.problem)
        twin.where, twin.members = self.where[:], self.members[:]
        twin._apps, twin._scores = [dict(d) for d in self._apps], self._scores[:]
        twin._kept, twin._running = self._kept, dict(self._running)
        return twin

    @property
    def score(self) -> Score:
        total = Score(*map(sum, zip(NO_CHANGE, *self._scores, strict=True)))
        return total._replace(minus_kept_loads=-self._kept)

    def sized_apps(self, server: int) -> Iterator[tuple[int, float, float]]:
        """The slot, the CPU and the admitted fraction of each app that runs on a server."""
        by_slot = dict(sorted(self._apps[server].items()))
        sizes = _sizes_ghz(list(by_slot.values()), self.problem.servers[server].cpu_ghz)
        for (s, app), cpu_ghz in zip(by_slot.items(), sizes, strict=True):
            cpu_ghz = app.slot.had_ghz if abs(cpu_ghz - app.slot.had_ghz) < 1e-12 else cpu_ghz
            yield s, cpu_ghz, admitted_rps(app, cpu_ghz) / app.offered_rps if app.offered_rps else 1

    def gain(self, load: int, s: int) -> Score | None:
        """How the score changes if a load that is turned away goes to a slot; None if it can't."""
        slot, item = self.problem.slots[s], self.problem.loads[load]
        apps = self._apps[slot.server]
        if app := apps.get(s):
            app = AppLoad(slot, app.offered_rps + item.rps, max(app.spare_rps, item.spare_rps[s]))
        elif self._running[item.type] == slot.kind.max_instances:
            return None
        else:
            app = AppLoad(slot, item.rps, item.spare_rps[s])
        new, old = self._rate(slot.server, {**apps, s: app}), self._scores[slot.server]
        if new is None:
            return None
        kept = -(item.old_slot == s)
        return Score(new[0] - old[0], kept, new[2] - old[2], new[3] - old[3], new[4] - old[4])

    def put(self, load: int, s: int) -> bool:
        """Give a slot a load that is turned away, if the limits allow."""
        if not self._set(s, (*self.members[s], load)):
            return False
        self.where[load] = s
        self._kept += self.problem.loads[load].old_slot == s
        return True

    def take(self, load: int) -> None:
        """Turn a load away."""
        if (s := self.where[load]) != AWAY:
            self._set(s, tuple(other for other in self.members[s] if other != load))
            self.where[load] = AWAY
            self._kept -= self.problem.loads[load].old_slot == s

    def with_idle(self, first: Iterable[int] = ()) -> "Layout":
        """A copy in which survivors without loads run on, where that turns no load away."""
        layout = self
        survivors = [s for s, slot in enumerate(self.problem.slots) if slot.survivor]
        for s in dict.fromkeys([*first, *survivors]):
            if not self.members[s]:
                trial = layout.copy()
                if trial._set(s, (), idle=True) and not better(layout.score[:4], trial.score):
                    layout = trial
        return layout

    def without_idle(self) -> "Layout":
        """A copy in which only apps with loads run."""
        layout = self.copy()
        for apps in self._apps:
            for s in apps:
                if not self.members[s]:
                    layout._set(s, ())
        return layout

    def _set(self, s: int, members: tuple[int, ...], idle: bool = False) -> bool:
        slot = self.problem.slots[s]
        apps = dict(self._apps[slot.server])
        running = self._running[slot.kind.name] - (apps.pop(s, None) is not None)
        if members or idle:
            if running == slot.kind.max_instances:
                return False
            running += 1
            loads = [self.problem.loads[load] for load in members]
            spare_rps = max([load.spare_rps[s] for load in loads], default=0.0)
            apps[s] = AppLoad(slot, sum([load.rps for load in loads]), spare_rps)
        score = self._rate(slot.server, apps)
        if score is None:
            return False
        self.members[s], self._running[slot.kind.name] = members, running
        self._apps[slot.server], self._scores[slot.server] = apps, score
        return True

    def _rate(self, server: int, by_slot: dict[int, AppLoad]) -> Score | None:
        apps = list(by_slot.values())
        free_ghz = self.problem.servers[server].cpu_ghz
        needs = needs_ghz(apps, free_ghz)
        if needs is None:
            return None
        admitted = change_ghz = utilisation = 0.0
        new_apps = 0
        for app, need in zip(apps, needs, strict=True):
            slot, had = app.slot, app.slot.had_ghz
            admitted += admitted_rps(app, need)
            if slot.survivor:
                change_ghz += max(0.0, need - had) - had
            else:
                new_apps += 1
            free_ghz -= max(need, had)
            size = had if need <= had else min(slot.kind.max_cpu_ghz, need * (1 + SLACK))
            utilisation += ((app.offered_rps + app.spare_rps) / (slot.rps_per_ghz * size)) ** 2
        return Score(-admitted, 0, new_apps, change_ghz + max(0.0, -free_ghz), utilisation)
