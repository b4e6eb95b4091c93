"""Finding a re-plan's layout: by local search, and then by the exact model, goal after goal."""

from collections.abc import Iterable
from math import inf
from random import Random
from typing import Any

import numpy as np

from rpwa_plugin.planning.assignment import AssignmentModel
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.highs import Model, Program, constraint
from rpwa_plugin.planning.problem import Budget
from rpwa_plugin.planning.replan.layout import (
    AWAY,
    NO_CHANGE,
    TOLERANCES,
    Layout,
    ReplanProblem,
    better,
)

Pairs = list[tuple[int, int]]  # (load, slot)

_PATIENCE = 2  # rounds without progress for each load, before the search ends
_PAIRS_PER_SECOND = 600  # HiGHS cannot be stopped at every step, and overruns on larger programs
_FEW_PAIRS = 100  # so few that the whole program is quicker than its parts
_NEIGHBOURHOOD_NODES = 20


def best_layout(problem: ReplanProblem, budget: Budget, time_limit_s: float) -> tuple[Layout, bool]:
    """The best layout found, and whether it is proved best and would be the same every time."""
    layout = Layout(problem)
    for i, load in enumerate(problem.loads):  # every load stays that can
        if load.old_slot is not None:
            layout.put(i, load.old_slot)
    for i in _largest_first(problem, range(len(problem.loads))):
        if layout.where[i] == AWAY:
            _assign(layout, i)
    _descend(layout, budget)
    searching = budget.portion(0.7)
    layout = _ruin_and_recreate(layout, searching, seed=0)
    cut_short = searching.spent
    _descend(layout, budget)
    layout, proved = solve_exactly(layout, budget, time_limit_s)
    if cut_short and not proved:
        layout = _ruin_and_recreate(layout, budget, seed=1).with_idle()
    return layout, proved and not cut_short and not budget.spent


def _descend(layout: Layout, budget: Budget, loads: Iterable[int] | None = None) -> None:
    """Move one load at a time while that helps."""
    order = _largest_first(layout.problem, range(len(layout.where)) if loads is None else loads)
    while True:
        before = layout.score
        for load in order:
            if budget.spent:
                return
            was = layout.where[load]
            layout.take(load)
            _assign(layout, load, was)
        if not better(layout.score[:4], before):
            return


def _ruin_and_recreate(layout: Layout, budget: Budget, seed: int) -> Layout:
    """Rebuild parts of the layout at random, until it is ideal or that has stopped helping."""
    random = Random(seed)
    patience = _PATIENCE * sum(bool(load.spare_rps) for load in layout.problem.loads)
    failures, ideal, score = 0, _ideal(layout.problem), layout.with_idle().score
    while failures < patience and not budget.spent and better(ideal, score):
        trial = layout.without_idle()
        _rebuild(trial, random, budget)
        found = trial.with_idle().score
        failures = 0 if better(found[:4], score) else failures + 1
        if not better(score[:4], found):
            layout, score = trial, found
    return layout


def _largest_first(problem: ReplanProblem, loads: Iterable[int]) -> list[int]:
    return sorted(loads, key=lambda load: -problem.loads[load].rps)


def _assign(layout: Layout, load: int, first: int = AWAY) -> None:
    """Put a load in its best slot, if any is better than none. `first` wins a tie."""
    slots, members = layout.problem.slots, layout.members
    best, best_gain = AWAY, NO_CHANGE
    if first != AWAY and (gain := layout.gain(load, first)) and not better(best_gain, gain):
        best, best_gain = first, gain
    for s in layout.problem.loads[load].spare_rps:
        after = slots[s].after
        if s != first and (members[s] or after is None or members[after]):
            gain = layout.gain(load, s)
            if gain and better(gain, best_gain):
                best, best_gain = s, gain
    if best != AWAY:
        layout.put(load, best)


def _rebuild(layout: Layout, random: Random, budget: Budget) -> None:
    """Offer one slot the loads that are out of place, after emptying an app in its way."""
    problem, loads = layout.problem, layout.problem.loads
    target = random.choice(list(random.choice([x for x in loads if x.spare_rps]).spare_rps))
    slot = problem.slots[target]
    near = random.choice([problem.slots_at[slot.server], problem.slots_of[slot.kind.name]])
    used = [s for s in near if layout.members[s]]
    emptied = random.sample(used, min(len(used), random.choice([0, 1, 1, 2])))
    types = {problem.slots[s].kind.name for s in [target, *emptied]}
    share = random.choice([0.3, 1])
    freed = [
        i
        for i, (load, s) in enumerate(zip(loads, layout.where, strict=True))
        if s in emptied or (load.type in types and s != load.old_slot and random.random() < share)
    ]
    for i in freed:
        layout.take(i)
    random.shuffle(freed)
    if random.random() < 0.5:
        freed = _largest_first(problem, freed)
    offered = [i for i in freed if target in loads[i].spare_rps]
    if random.random() < 0.5:
        offered.sort(key=lambda i: loads[i].spare_rps[target])
    for i in offered:
        gain = layout.gain(i, target)
        if not layout.members[target] or (gain and -gain[0] > 0.999 * loads[i].rps):
            layout.put(i, target)
    _descend(layout, budget, [i for i in freed if layout.where[i] == AWAY])
    _descend(layout, budget, freed)


def _ideal(problem: ReplanProblem) -> tuple[float, ...]:
    """For each of the first four goals, a value that no layout beats."""
    return (
        -sum(load.rps for load in problem.loads if load.spare_rps),
        -sum(load.old_slot is not None for load in problem.loads),
        0,
        -sum(slot.had_ghz for slot in problem.slots),
    )


def solve_exactly(layout: Layout, budget: Budget, time_limit_s: float) -> tuple[Layout, bool]:
    """The best layout found, with its idle apps, and whether it is proved best on four goals."""
    problem = layout.problem
    best = layout.with_idle()
    if not better(_ideal(problem), best.score):
        return best, True
    most_pairs = _PAIRS_PER_SECOND * time_limit_s
    every = [(i, s) for i, load in enumerate(problem.loads) for s in load.spare_rps]
    if len(every) > _FEW_PAIRS:
        for kind in problem.slots_of:
            fixed, free = _neighbourhood(best, kind)
            if 0 < len(free) <= most_pairs:
                best, _ = _improve(best, fixed, free, budget, _NEIGHBOURHOOD_NODES)
        if not better(_ideal(problem), best.score):
            return best, True
    return _improve(best, [], every, budget, inf) if len(every) <= most_pairs else (best, False)


def _neighbourhood(layout: Layout, kind: str) -> tuple[Pairs, Pairs]:
    """One type's moved loads may change among the apps that run. All other loads stay."""
    fixed: Pairs = []
    free: Pairs = []
    slots = layout.problem.slots
    for i, (load, at) in enumerate(zip(layout.problem.loads, layout.where, strict=True)):
        if load.type == kind and at != load.old_slot:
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
    ideal = _ideal(best.problem)
    model = ReplanModel(best.problem, fixed, free)
    solving = budget.portion(0.9)  # the rest is for polishing what HiGHS has when it is stopped
    proved = True
    for goal, term in enumerate(model.goals):
        if best.score[goal] > ideal[goal] + TOLERANCES[goal]:
            model.program.minimise(term)
            cutoff = best.score[goal] - TOLERANCES[goal]
            outcome = model.program.solve(solving, max_nodes=max_nodes, cutoff=cutoff)
            proved &= outcome.proved
            if outcome.values is not None:
                found, running = model.read(outcome.values)
                polished = found.copy()
                _descend(polished, budget)
                for candidate in (found.with_idle(running), polished.with_idle(running)):
                    if better(candidate.score, best.score):
                        best = candidate
        model.program.row(term, upper=best.score[goal] + TOLERANCES[goal] / 10)
    return best, proved


class ReplanModel(Model):
    """The exact model on the servers that stand, with these pairs of load and slot to choose."""

    def __init__(self, problem: ReplanProblem, fixed: Pairs, free: Pairs) -> None:
        self.problem, self.program, slots = problem, (program := Program()), problem.slots
        self.servers, self.types = range(len(problem.servers)), problem.slots_of.values()
        reach, is_fixed, stays = np.zeros((3, len(slots), len(problem.loads)), dtype=bool)
        sizes, spares = np.zeros(len(problem.loads)), np.full(reach.shape, inf)
        for pair, (i, s) in enumerate(fixed + free):
            load, rate = problem.loads[i], slots[s].rps_per_ghz
            reach[s, i], is_fixed[s, i], stays[s, i] = True, pair < len(fixed), load.old_slot == s
            sizes[i], spares[s, i] = load.rps / rate, load.spare_rps[s] / rate
        self.had = np.array([slot.had_ghz for slot in slots])
        is_new = np.array([slot.survivor is None for slot in slots], dtype=bool)
        alike = [s for s in range(len(slots) - 1) if slots[s + 1].after == s]
        self.slots = AssignmentModel(
            program,
            reach,
            sizes,
            spares,
            min_ghz=np.array([slot.kind.min_cpu_ghz for slot in slots]),
            max_ghz=np.array([slot.kind.max_cpu_ghz for slot in slots]),
            least_spares=np.where(is_new & reach.any(axis=1), spares.min(axis=1, initial=inf), 0),
            open=program.columns(len(slots), lower=1, upper=1),
            alike=np.array([s for s in alike if (reach[s] == reach[s + 1]).all()], dtype=np.intp),
            fixed=is_fixed,
        )
        self.survivors = np.flatnonzero(~is_new)
        self.change = program.columns(len(self.survivors), lower=-self.had[self.survivors])
        self.goals: list[tuple[Any, Ints]] = [  # in the order of Score
            ([-slot.rps_per_ghz for slot in slots], self.slots.admitted),
            (-1, self.slots.takes[stays]),
            (1, self.slots.runs[is_new]),
            (1, self.change),
        ]
        self.build()

    @constraint()
    def assignment(self) -> None:
        """The families of AssignmentModel."""
        self.slots.build()

    @constraint("servers")
    def server_capacity(self, server: int) -> None:
        """Σ cpu ≤ the server's GHz."""
        cpu = self.slots.cpu[self.problem.slots_at[server]]
        self.program.row((1, cpu), upper=self.problem.servers[server].cpu_ghz)

    @constraint("types")
    def max_instances(self, slots: list[int]) -> None:
        """Σ runs ≤ max_instances."""
        if slots and (limit := self.problem.slots[slots[0]].kind.max_instances) is not None:
            self.program.row((1, self.slots.runs[slots]), upper=limit)

    @constraint()
    def cpu_change(self) -> None:
        """change ≥ |cpu − had| − had, for each app that survives with `had` GHz."""
        cpu, had = self.slots.cpu[self.survivors], self.had[self.survivors]
        self.program.rows((1, self.change), (-1, cpu), lower=-2 * had)
        self.program.rows((1, self.change), (1, cpu), lower=0)

    def read(self, values: Floats) -> tuple[Layout, list[int]]:
        """A solution's layout, and the survivors that it lets run."""
        layout = Layout(self.problem)
        for load, s in np.argwhere(self.slots.taken(values).T).tolist():
            layout.put(load, s)
        return layout, [s for s in self.survivors.tolist() if values[self.slots.runs[s]] > 0.5]
