"""Local search: take some loads out, and seat each again where it does the most good."""

from collections.abc import Iterable
from random import Random

from rpwa_plugin.planning.budget import Budget
from rpwa_plugin.planning.replan.layout import NO_CHANGE, Layout, better
from rpwa_plugin.planning.replan.situation import AWAY, Situation

_PATIENCE = 2  # rounds without progress for each load, before the search ends


def first_layout(situation: Situation) -> Layout:
    """Every load stays that can. The others are seated, the largest first."""
    layout = Layout(situation)
    for i, load in enumerate(situation.loads):
        if load.home is not None:
            layout.put(i, load.home)
    for i in _largest_first(situation, range(len(situation.loads))):
        if layout.where[i] == AWAY:
            _seat(layout, i)
    return layout


def descend(layout: Layout, budget: Budget, loads: Iterable[int] | None = None) -> None:
    """Move one load at a time while that helps."""
    order = _largest_first(layout.situation, range(len(layout.where)) if loads is None else loads)
    while True:
        before = layout.score
        for load in order:
            if budget.spent:
                return
            was = layout.where[load]
            layout.take(load)
            _seat(layout, load, was)
        if not better(layout.score[:4], before):
            return


def explore(layout: Layout, budget: Budget, ideal: tuple[float, ...], seed: int = 0) -> Layout:
    """Rebuild parts of the layout at random, until it is ideal or that has stopped helping."""
    random = Random(seed)
    patience = _PATIENCE * sum(bool(load.spare_rps) for load in layout.situation.loads)
    failures = 0
    score = layout.with_idle().score
    while failures < patience and not budget.spent and better(ideal, score):
        trial = layout.without_idle()
        _rebuild(trial, random, budget)
        found = trial.with_idle().score
        failures = 0 if better(found[:4], score) else failures + 1
        if not better(score[:4], found):
            layout, score = trial, found
    return layout


def _largest_first(situation: Situation, loads: Iterable[int]) -> list[int]:
    return sorted(loads, key=lambda load: -situation.loads[load].rps)


def _seat(layout: Layout, load: int, first: int = AWAY) -> None:
    """Put a load in its best slot, if any is better than none. `first` wins a tie."""
    slots, members = layout.situation.slots, layout.members
    best, best_gain = AWAY, NO_CHANGE
    if first != AWAY and (gain := layout.gain(load, first)) and not better(best_gain, gain):
        best, best_gain = first, gain
    for s in layout.situation.loads[load].spare_rps:
        after = slots[s].after
        if s != first and (members[s] or after is None or members[after]):
            gain = layout.gain(load, s)
            if gain and better(gain, best_gain):
                best, best_gain = s, gain
    if best != AWAY:
        layout.put(load, best)


def _rebuild(layout: Layout, random: Random, budget: Budget) -> None:
    """Offer one slot the loads that are out of place, after emptying an app in its way."""
    situation = layout.situation
    loads = situation.loads
    target = random.choice(list(random.choice([x for x in loads if x.spare_rps]).spare_rps))
    slot = situation.slots[target]
    near = random.choice([situation.slots_at[slot.server], situation.slots_of[slot.kind.name]])
    used = [s for s in near if layout.members[s]]
    emptied = random.sample(used, min(len(used), random.choice([0, 1, 1, 2])))
    types = {situation.slots[s].kind.name for s in [target, *emptied]}
    share = random.choice([0.3, 1])
    freed = [
        i
        for i, (load, s) in enumerate(zip(loads, layout.where, strict=True))
        if s in emptied or (load.type in types and s != load.home and random.random() < share)
    ]
    for i in freed:
        layout.take(i)
    random.shuffle(freed)
    if random.random() < 0.5:
        freed = _largest_first(situation, freed)
    offered = [i for i in freed if target in loads[i].spare_rps]
    if random.random() < 0.5:
        offered.sort(key=lambda i: loads[i].spare_rps[target])
    for i in offered:
        gain = layout.gain(i, target)
        if not layout.members[target] or (gain and -gain[0] > 0.999 * loads[i].rps):
            layout.put(i, target)
    descend(layout, budget, [i for i in freed if layout.where[i] == AWAY])
    descend(layout, budget, freed)
