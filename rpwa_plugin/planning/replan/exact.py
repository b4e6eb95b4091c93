"""The goals as one mixed-integer program, solved for one goal after another."""

from math import inf

import numpy as np

from rpwa_plugin.planning.budget import Budget
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.highs import Program
from rpwa_plugin.planning.replan.layout import TOLERANCES, Layout, better
from rpwa_plugin.planning.replan.search import descend
from rpwa_plugin.planning.replan.situation import AWAY, Situation

Pairs = list[tuple[int, int]]  # (load, slot)

_PAIRS_PER_SECOND = 600  # HiGHS cannot be stopped at every step, and overruns on larger programs
_FEW_PAIRS = 100  # so few that the whole program is quicker than its parts
_NEIGHBOURHOOD_NODES = 20


def ideal_score(situation: Situation) -> tuple[float, ...]:
    """For each of the first four goals, a value that no layout beats."""
    return (
        -sum(load.rps for load in situation.loads if load.spare_rps),
        -sum(load.home is not None for load in situation.loads),
        0,
        -sum(slot.survivor.cpu_ghz for slot in situation.slots if slot.survivor),
    )


def perfect(layout: Layout, budget: Budget, time_limit_s: float) -> tuple[Layout, bool]:
    """The best layout found, with its idle apps, and whether it is proved best on four goals."""
    situation = layout.situation
    best = layout.with_idle()
    if not better(ideal_score(situation), best.score):
        return best, True
    most_pairs = _PAIRS_PER_SECOND * time_limit_s
    every = [(i, s) for i, load in enumerate(situation.loads) for s in load.spare_rps]
    if len(every) > _FEW_PAIRS:
        for kind in situation.slots_of:
            fixed, free = _neighbourhood(best, kind)
            if 0 < len(free) <= most_pairs:
                best, _ = _improve(best, fixed, free, budget, _NEIGHBOURHOOD_NODES)
        if not better(ideal_score(situation), best.score):
            return best, True
    return _improve(best, [], every, budget, inf) if len(every) <= most_pairs else (best, False)


def _neighbourhood(layout: Layout, kind: str) -> tuple[Pairs, Pairs]:
    """One type's moved loads may change among the apps that run. All other loads stay."""
    fixed: Pairs = []
    free: Pairs = []
    slots = layout.situation.slots
    for i, (load, at) in enumerate(zip(layout.situation.loads, layout.where, strict=True)):
        if load.type == kind and at != load.home:
            free += [(i, s) for s in load.spare_rps if layout.members[s] or slots[s].survivor]
        elif at != AWAY:
            fixed.append((i, at))
    return fixed, free


def _improve(
    best: Layout, fixed: Pairs, free: Pairs, budget: Budget, max_nodes: float
) -> tuple[Layout, bool]:
    """Look for a better value of each goal, while holding the goals before it."""
    if budget.spent:
        return best, False
    ideal = ideal_score(best.situation)
    model = _Model(best.situation, fixed, free)
    solving = budget.portion(0.9)  # the rest is for polishing what HiGHS has when it is stopped
    proved = True
    for goal, terms in enumerate(model.goals):
        if best.score[goal] > ideal[goal] + TOLERANCES[goal]:
            model.program.minimise(*terms)
            cutoff = best.score[goal] - TOLERANCES[goal]
            outcome = model.program.solve(solving, max_nodes=max_nodes, cutoff=cutoff)
            proved &= outcome.proved
            if outcome.values is not None:
                found, running = model.read(outcome.values)
                polished = found.copy()
                descend(polished, budget)
                for candidate in (found.with_idle(running), polished.with_idle(running)):
                    if better(candidate.score, best.score):
                        best = candidate
        model.program.row(*terms, upper=best.score[goal] + TOLERANCES[goal] / 10)
    return best, proved


class _Model:
    def __init__(self, situation: Situation, fixed: Pairs, free: Pairs) -> None:
        self._situation = situation
        loads, slots = situation.loads, situation.slots
        self._pairs = fixed + free
        self.program = program = Program()
        is_fixed = np.arange(len(self._pairs)) < len(fixed)
        self._serves = program.columns(len(self._pairs), lower=is_fixed, upper=1, integer=True)
        self._runs = program.columns(len(slots), upper=1, integer=True)
        self._cpu, self._admitted, self._spare = program.columns((3, len(slots)))
        self._seat_loads()
        self._size_apps()
        if not fixed and len(free) == sum(len(load.spare_rps) for load in loads):
            self._order_new_apps()  # only while slots that are alike are open to the same loads
        at_home = np.array([loads[i].home == s for i, s in self._pairs], dtype=bool)
        is_new = np.array([slot.survivor is None for slot in slots], dtype=bool)
        self.goals: list[list[tuple[float, Ints]]] = [
            [(-1, self._admitted)],
            [(-1, self._serves[at_home])],
            [(1, self._runs[is_new])],
            [(1, self._changes(np.flatnonzero(~is_new)))],
        ]

    def _seat_loads(self) -> None:
        """A load has one app at most, which admits no more than it gets and has spare for each."""
        program, loads, serves = self.program, self._situation.loads, self._serves
        load_of, slot_of = np.array(self._pairs, dtype=np.intp).reshape(-1, 2).T
        rps = np.array([load.rps for load in loads])[load_of]
        spare_rps = np.array([loads[i].spare_rps[s] for i, s in self._pairs])
        for i in np.unique(load_of):
            program.row((1, serves[load_of == i]), upper=1)
        program.rows((1, serves), (-1, self._runs[slot_of]), upper=0)
        program.rows((spare_rps, serves), (-1, self._spare[slot_of]), upper=0)
        for s, slot in enumerate(self._situation.slots):
            here = slot_of == s
            program.row((1, self._admitted[s]), (-rps[here], serves[here]), upper=0)
            if here.any() and not slot.survivor:  # it starts only for a load
                program.row((spare_rps[here].min(), self._runs[s]), (-1, self._spare[s]), upper=0)

    def _size_apps(self) -> None:
        """μ − Λ ≥ spare, within the limits of the type and of the server."""
        program, situation, cpu, runs = self.program, self._situation, self._cpu, self._runs
        slots = situation.slots
        rates = [slot.rps_per_ghz for slot in slots]
        program.rows((rates, cpu), (-1, self._admitted), (-1, self._spare), lower=0)
        program.rows((1, cpu), ([-slot.kind.min_cpu_ghz for slot in slots], runs), lower=0)
        program.rows((1, cpu), ([-slot.kind.max_cpu_ghz for slot in slots], runs), upper=0)
        for server, here in zip(situation.servers, situation.slots_at, strict=True):
            program.row((1, cpu[here]), upper=server.cpu_ghz)
        for alike in situation.slots_of.values():
            if alike and (limit := slots[alike[0]].kind.max_instances) is not None:
                program.row((1, runs[alike]), upper=limit)

    def _order_new_apps(self) -> None:
        for s, slot in enumerate(self._situation.slots):
            if slot.after is not None:
                self.program.row((1, self._runs[s]), (-1, self._runs[slot.after]), upper=0)

    def _changes(self, survivors: Ints) -> Ints:
        """Columns for |cpu − had| − had, as the score counts it."""
        had = np.array([s.survivor.cpu_ghz for s in self._situation.slots if s.survivor])
        changes = self.program.columns(len(survivors), lower=-had)
        self.program.rows((1, changes), (-1, self._cpu[survivors]), lower=-2 * had)
        self.program.rows((1, changes), (1, self._cpu[survivors]), lower=0)
        return changes

    def read(self, values: Floats) -> tuple[Layout, list[int]]:
        """A solution's layout, and the survivors that it lets run."""
        layout, slots = Layout(self._situation), self._situation.slots
        for pair in np.flatnonzero(values[self._serves] > 0.5):
            layout.put(*self._pairs[pair])
        running = np.flatnonzero(values[self._runs] > 0.5).tolist()
        return layout, [s for s in running if slots[s].survivor]
