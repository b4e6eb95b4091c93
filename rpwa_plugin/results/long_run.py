"""The long run of a live run: its last state, simulated with what was measured.

Two things are measured for it: how long each app really took for the work that it was given, and
how much longer than declared each load really spent on the network.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import sqrt

import numpy as np
from scipy import stats

from rpwa_plugin.results.phases import Phase, Phases
from rpwa_plugin.results.record import Record
from rpwa_plugin.results.replay import Served
from rpwa_plugin.scenario.model import FRAME_BYTES, Load
from rpwa_plugin.simulation.flows import Flow
from rpwa_plugin.simulation.long_run import MISSED, LongRun, Range, long_runs
from rpwa_plugin.wording import listing

LongRuns = Mapping[tuple[str | None, str], LongRun]

_RISK = 0.025
_NOTICEABLY_SLOW = 1.01
_FEWEST = 5  # samples that tell their own spread; with fewer, that of all is taken
_FEWEST_WITH_JITTER, _PROBES_WITH_JITTER = 20, 201


def long_run_of(
    record: Record, phases: Phases, served: Sequence[Served]
) -> tuple[LongRuns, list[str]]:
    """The rows that the run gives ground for, and notes on the others."""
    if record.offered.cut_short_by is not None or record.history.faults:
        why = "an app died" if record.history.faults else "the run ended early"
        return {}, [f"There is no long run, as {why}."]
    last, slowness = phases.all[-1], _slowness(served)
    added_ms = _added_ms(phases, served)
    known = {flow.load for flow in last.flows if flow.app.name in slowness and added_ms}
    own = sorted({flow.kind.name for flow in last.flows if flow.kind.service})
    unseen = [flow for flow in last.flows if flow.load not in known and not flow.kind.service]
    flowing = {flow.load for flow in last.flows}
    routed = (x for x in last.as_run.assignments if x.admitted_rps > 0)
    broken = {x.type for x in routed if (x.ap, x.type) not in flowing}
    notes = []
    if own:
        notes.append(
            f"There is no long run for {listing(own)}: a program's service times are not measured."
        )
    if unseen:
        notes.append(
            f"No answered request measured {listing(sorted({f.app.name for f in unseen}))}, so "
            "their loads and types have no long run. Give more --requests."
        )
    if broken:
        notes.append(
            f"{listing(sorted(broken))} ended with a load that could get no answer, which has no "
            "long run."
        )
    apps = sorted({flow.app.name for flow in last.flows} & slowness.keys())
    if slow := [name for name in apps if slowness[name].low > _NOTICEABLY_SLOW]:
        notes.append(
            f"{listing(slow)} worked up to {max(slowness[name].best for name in slow) - 1:.0%} "
            "slower than planned, and the long run includes that. If you did not intend it, raise "
            "--dilation."
        )
    if known and len(phases.all) > 1:
        notes.append(f"The long run is that of the last state, from {last.from_ms:.0f} ms on.")
    # Unmeasured apps are left out. Their frames would matter only on a busy link.
    flows = [flow for flow in last.flows if flow.load in known]
    rows = long_runs(flows, record.setup.seed, slowness, added_ms)
    for name in broken | {flow.kind.name for flow in unseen}:
        if (total := rows.get((None, name))) and total.verdict == MISSED:
            rows[None, name] = LongRun(None, None, None, MISSED)
        else:
            rows.pop((None, name), None)
    return rows, notes


def _range(best: float, error: float, samples: int) -> Range:
    half = float(stats.t.isf(_RISK / 2, max(samples - 1, 1))) * error
    return Range(best - half, best, best + half)


def _slowness(served: Sequence[Served]) -> dict[str, Range]:
    """For each app, the time that it was busy over the time that its requests should have taken."""
    pairs_ms, free_ms = defaultdict(list), defaultdict[str | None, float](float)
    for request in sorted(served, key=lambda request: request.visit.replied_ms):
        app, (arrived_ms, replied_ms) = request.sample.app, request.visit
        if app and request.there:
            pairs_ms[app].append((replied_ms - max(arrived_ms, free_ms[app]), request.service_ms))
        free_ms[app] = replied_ms
    off_ms = [took - due for pairs in pairs_ms.values() for took, due in pairs]
    found = {}
    for app, pairs in pairs_ms.items():
        took_ms, due_ms = np.array(pairs).T
        ratio = float(took_ms.sum() / due_ms.sum())
        if len(pairs) >= _FEWEST:  # in batches too, as an app may be slow for a while
            rest_ms = took_ms - ratio * due_ms
            batches_ms = np.array([batch.sum() for batch in np.array_split(rest_ms, _FEWEST)])
            variance = max(len(rest_ms) * rest_ms.var(ddof=1), _FEWEST * batches_ms.var(ddof=1))
        else:
            variance = len(pairs) * np.mean(np.square(off_ms))
        low, _, high = _range(ratio, sqrt(variance) / due_ms.sum(), min(len(off_ms), 2 * _FEWEST))
        found[app] = Range(max(low, ratio / 2), ratio, high)
    return found


def _probed_ms(phase: Phase, load: Load) -> float:
    """What the probes found on a load's round trip, beyond the declared times."""
    hops = phase.trips[load][0].hops
    declared_ms = sum(hop.link.delay_ms + hop.link.sending_ms(FRAME_BYTES) for hop in hops)
    return 2 * (sum(phase.delays.measured_ms[hop.number] or 0.0 for hop in hops) - declared_ms)


def _added_ms(phases: Phases, served: Sequence[Served]) -> dict[Load, Range]:
    """For each load, its time on the network beyond the declared one, as things last stood.

    A load with too few requests has its probes' time, and what others' requests took beyond theirs.
    """
    last, own_ms, beyond_probes_ms = phases.all[-1], defaultdict(list), []
    for sample, _, _, there, back in served:
        if there and back and there.took_ms is not None and back.took_ms is not None:
            load, phase = (sample.ap, sample.type), phases.at(sample.sent_ms)
            ms = there.took_ms - there.ideal_ms + back.took_ms - back.ideal_ms
            probed_ms = _probed_ms(phase, load)
            beyond_probes_ms.append(ms if there.reach_ms else ms - probed_ms)
            same_way = phase.trips[load] == last.trips.get(load)
            if same_way and probed_ms == _probed_ms(last, load):
                own_ms[load].append(ms)
    if not beyond_probes_ms:
        return {}
    usual_ms, spread = float(np.median(beyond_probes_ms)), float(np.var(beyond_probes_ms))

    def of(flow: Flow) -> Range:
        own = own_ms[flow.load]
        jitter = float(flow.there.idle_ms().var() + flow.back.idle_ms().var())
        if len(own) < (_FEWEST_WITH_JITTER if jitter else 1):
            error_ms = sqrt(spread + jitter / _PROBES_WITH_JITTER)
            return _range(_probed_ms(last, flow.load) + usual_ms, error_ms, len(beyond_probes_ms))
        if len(own) < _FEWEST:
            return _range(float(np.mean(own)), sqrt(spread / len(own)), len(beyond_probes_ms))
        error_ms = sqrt((float(np.var(own, ddof=1)) + jitter) / len(own))
        return _range(float(np.mean(own)), error_ms, len(own))

    return {flow.load: of(flow) for flow in last.flows}
