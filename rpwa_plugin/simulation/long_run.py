"""The long-run latency and verdict of each load and each type."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf, isfinite
from typing import NamedTuple

from rpwa_plugin.planning.plan import Share
from rpwa_plugin.simulation.batches import Estimate, Part
from rpwa_plugin.simulation.engine import simulate_flows
from rpwa_plugin.simulation.flows import Flow

RowKey = tuple[str | None, ...]  # a `Share`, or None and a type for all loads of that type

MET, MISSED, TOO_CLOSE, TOO_FEW = "met", "missed", "too close", "too few"
LOSS_ALLOWED_PERCENT = 1.0  # where the deadline is on the mean

MOST_JOBS = 240e6  # of all simulations for one verdict together: seconds of work
_RISK = 0.025  # half of an interval's 5%. The rest is for what was measured, and for the skew


@dataclass(frozen=True)
class LongRun:
    """A simulated latency, of the kind that the deadline is on, with its 95% interval.

    A figure is None where it has no limit, as in a queue that grows without end.
    """

    ms: float | None
    low_ms: float | None
    high_ms: float | None
    verdict: str


class Range(NamedTuple):
    """A measured value, between the least and the most that it may be."""

    low: float
    best: float
    high: float


def long_runs(
    flows: Sequence[Flow],
    seed: int,
    slowness: Mapping[str, Range] | None = None,
    added_ms: Mapping[Share, Range] | None = None,
    most_jobs: float = MOST_JOBS,
) -> dict[RowKey, LongRun]:
    """For each flow, and for all of each type.

    `slowness` is an app's service time over the planned one, and `added_ms` a load's time on the
    network beyond the declared one. The same requests are simulated at both ends of these ranges
    and at their best values, and the interval spans all three.
    """
    speeds = [{app: r[case] for app, r in (slowness or {}).items()} for case in range(3)]
    distinct = [case for case in range(3) if speeds[case] not in speeds[:case]]
    runs = {c: simulate_flows(flows, speeds[c], seed, most_jobs / len(distinct)) for c in distinct}

    def parts(members: Sequence[Flow], case: int) -> list[Part] | None:
        found = []
        for flow in members:
            if (part := runs[speeds.index(speeds[case])][flow.load]) is None:
                return None
            more_ms = added_ms[flow.load][case] if added_ms else 0.0
            found += [part._replace(added_ms=part.added_ms + more_ms)] * bool(part.rps)
        return [part for part in found if part.tally.counts.any()]

    groups: dict[RowKey, list[Flow]] = defaultdict(list)
    for flow in flows:
        groups[flow.load].append(flow)
        groups[None, flow.kind.name].append(flow)
    # Among many loads that sit on their deadline, some would look late by chance alone.
    risk_of_missed = _RISK / max(len(flows), 1)
    rows = {
        key: _judge(members, [parts(members, case) for case in range(3)], risk_of_missed)
        for key, members in groups.items()
    }
    for (_, name, *_), row in list(rows.items()):
        if row.verdict == MISSED:
            total = rows[None, name]
            rows[None, name] = LongRun(total.ms, total.low_ms, total.high_ms, MISSED)
    return rows


def _judge(
    flows: Sequence[Flow], cases: Sequence[Sequence[Part] | None], risk_of_missed: float
) -> LongRun:
    """`cases` are the lowest, the best and the highest. None stands for an endless queue."""
    kind = flows[0].kind
    answered = sum(f.admitted_rps * f.survival for f in flows) / sum(f.admitted_rps for f in flows)
    level = kind.percentile / 100 if kind.percentile else None
    too_lossy = answered <= level if level else answered < 1 - LOSS_ALLOWED_PERCENT / 100
    if cases[0] is None or not all(case is None or case for case in cases):
        return LongRun(None, None, None, MISSED if cases[0] is None or too_lossy else TOO_FEW)

    def estimates(level: float | None) -> list[Estimate | None]:
        return [Estimate(case, level) if case else None for case in cases]

    lowest, best, highest = estimates(level)
    assert lowest
    ms = best.ms if best else inf
    low_ms = min(lowest.interval(_RISK)[0], ms)
    high_ms = max(highest.interval(_RISK)[1], ms) if highest else inf
    if level and answered < 1 and not too_lossy:  # for the verdict, a lost request is late
        lowest, _, highest = estimates(level / answered)
        assert lowest
    if too_lossy or lowest.interval(risk_of_missed)[0] > kind.deadline_ms:
        verdict = MISSED
    elif highest and highest.interval(_RISK)[1] <= kind.deadline_ms:
        verdict = MET
    else:
        verdict = TOO_FEW if highest and high_ms == inf else TOO_CLOSE
    figures = (
        float(f"{value:.6g}") if isfinite(value) else None for value in (ms, low_ms, high_ms)
    )
    return LongRun(next(figures), next(figures), next(figures), verdict)
