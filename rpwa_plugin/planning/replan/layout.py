"""Which slot serves which load, and how good that is."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rpwa_plugin.planning.replan.situation import AWAY, Situation
from rpwa_plugin.planning.replan.sizing import SLACK, Duty, admitted_rps, needs_ghz


class Score(NamedTuple):
    """The goals in their order. Less is better, and each is a sum over servers."""

    minus_admitted_rps: float
    minus_kept_loads: float
    new_apps: float
    change_ghz: float  # what survivors must gain or lose, less all the CPU that they had
    strain: float  # grows as apps near their deadlines


TOLERANCES = Score(1e-4, 0.5, 0.5, 1e-6, 1e-6)
NO_CHANGE = Score(0, 0, 0, 0, 0)


def better(one: Sequence[float], other: Sequence[float]) -> bool:
    for a, b, tolerance in zip(one, other, TOLERANCES, strict=False):
        if abs(a - b) > tolerance:
            return a < b
    return False


class Layout:
    """It always keeps to every limit. Apps without loads run only after `with_idle`."""

    def __init__(self, situation: Situation) -> None:
        self.situation = situation
        self.where = [AWAY] * len(situation.loads)
        self.members: list[tuple[int, ...]] = [() for _ in situation.slots]
        self._duties: list[dict[int, Duty]] = [{} for _ in situation.servers]
        self._scores = [NO_CHANGE] * len(situation.servers)
        self._kept = 0
        self._running = dict.fromkeys(situation.slots_of, 0)

    def copy(self) -> "Layout":
        twin = Layout(self.situation)
        twin.where, twin.members = self.where[:], self.members[:]
        twin._duties, twin._scores = [dict(d) for d in self._duties], self._scores[:]
        twin._kept, twin._running = self._kept, dict(self._running)
        return twin

    @property
    def score(self) -> Score:
        total = Score(*map(sum, zip(NO_CHANGE, *self._scores, strict=True)))
        return total._replace(minus_kept_loads=-self._kept)

    def duties(self, server: int) -> dict[int, Duty]:
        """The apps that run on a server, by slot."""
        return dict(sorted(self._duties[server].items()))

    def gain(self, load: int, s: int) -> Score | None:
        """How the score changes if a load that is turned away goes to a slot; None if it can't."""
        slot, item = self.situation.slots[s], self.situation.loads[load]
        duties = self._duties[slot.server]
        if duty := duties.get(s):
            duty = Duty(slot, duty.offered_rps + item.rps, max(duty.spare_rps, item.spare_rps[s]))
        elif self._running[item.type] == slot.kind.max_instances:
            return None
        else:
            duty = Duty(slot, item.rps, item.spare_rps[s])
        new, old = self._rate(slot.server, {**duties, s: duty}), self._scores[slot.server]
        if new is None:
            return None
        kept = -(item.home == s)
        return Score(new[0] - old[0], kept, new[2] - old[2], new[3] - old[3], new[4] - old[4])

    def put(self, load: int, s: int) -> bool:
        """Give a slot a load that is turned away, if the limits allow."""
        if not self._set(s, (*self.members[s], load)):
            return False
        self.where[load] = s
        self._kept += self.situation.loads[load].home == s
        return True

    def take(self, load: int) -> None:
        """Turn a load away."""
        if (s := self.where[load]) != AWAY:
            self._set(s, tuple(other for other in self.members[s] if other != load))
            self.where[load] = AWAY
            self._kept -= self.situation.loads[load].home == s

    def with_idle(self, first: Iterable[int] = ()) -> "Layout":
        """A copy in which survivors without loads run on, where that turns no load away."""
        layout = self
        survivors = [s for s, slot in enumerate(self.situation.slots) if slot.survivor]
        for s in dict.fromkeys([*first, *survivors]):
            if not self.members[s]:
                trial = layout.copy()
                if trial._set(s, (), idle=True) and not better(layout.score[:4], trial.score):
                    layout = trial
        return layout

    def without_idle(self) -> "Layout":
        """A copy in which only apps with loads run."""
        layout = self.copy()
        for duties in self._duties:
            for s in duties:
                if not self.members[s]:
                    layout._set(s, ())
        return layout

    def _set(self, s: int, members: tuple[int, ...], idle: bool = False) -> bool:
        slot = self.situation.slots[s]
        duties = dict(self._duties[slot.server])
        running = self._running[slot.kind.name] - (duties.pop(s, None) is not None)
        if members or idle:
            if running == slot.kind.max_instances:
                return False
            running += 1
            loads = [self.situation.loads[load] for load in members]
            spare_rps = max([load.spare_rps[s] for load in loads], default=0.0)
            duties[s] = Duty(slot, sum([load.rps for load in loads]), spare_rps)
        score = self._rate(slot.server, duties)
        if score is None:
            return False
        self.members[s], self._running[slot.kind.name] = members, running
        self._duties[slot.server], self._scores[slot.server] = duties, score
        return True

    def _rate(self, server: int, by_slot: dict[int, Duty]) -> Score | None:
        duties = list(by_slot.values())
        free_ghz = self.situation.servers[server].cpu_ghz
        needs = needs_ghz(duties, free_ghz)
        if needs is None:
            return None
        admitted = change_ghz = strain = 0.0
        new_apps = 0
        for duty, need in zip(duties, needs, strict=True):
            slot = duty.slot
            admitted += admitted_rps(duty, need)
            had = slot.survivor.cpu_ghz if slot.survivor else 0.0
            if slot.survivor:
                change_ghz += max(0.0, need - had) - had
            else:
                new_apps += 1
            free_ghz -= max(need, had)
            size = had if need <= had else min(slot.kind.max_cpu_ghz, need * (1 + SLACK))
            strain += ((duty.offered_rps + duty.spare_rps) / (slot.rps_per_ghz * size)) ** 2
        return Score(-admitted, 0, new_apps, change_ghz + max(0.0, -free_ghz), strain)
