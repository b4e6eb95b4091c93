"""The long-run latency and verdict of each load and each type."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf, isfinite
from typing import NamedTuple

from rpwa_plugin.planning.plan import Share
from rpwa_plugin.simulation.engine import simulate_flows
from rpwa_plugin.simulation.estimates import LOWER, ROUNDING, UPPER, Estimate, estimate
from rpwa_plugin.simulation.flows import Flow, groups_of, phases_matter, queue_usage
from rpwa_plugin.simulation.tallies import Part
from rpwa_plugin.wording import listing

RowKey = tuple[str | None, ...]  # a `Share`, or None and a type for all loads of that type
Parts = Mapping[Share, Part | None]

MET, MISSED, TOO_CLOSE, TOO_FEW = "met", "missed", "too close", "too few"
LOSS_ALLOWED_PERCENT = 1.0  # where the deadline is on the mean

MOST_JOBS = 240e6  # of all simulations for one verdict together: seconds of work
_RISK = 0.025  # half of an interval's 5%. The rest is for what was measured, and for the skew


@dataclass(frozen=True)
class LongRun:
    """A simulated latency, of the kind that the deadline is on, with its 95% interval.

    A figure is None where it has no limit, as in a queue that grows without end. Where the phases
    of periodic sources matter, `ms` is the mean over draws of them, and the interval covers 95%.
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

    def with_network(case: int) -> Parts:
        found = dict(runs[speeds.index(speeds[case])])
        for load, part in found.items():
            if part and added_ms:
                found[load] = part._replace(added_ms=part.added_ms + added_ms[load][case])
        return found

    return judged(flows, [with_network(case) for case in range(3)])


def by_row(flows: Sequence[Flow]) -> dict[RowKey, list[Flow]]:
    rows: dict[RowKey, list[Flow]] = defaultdict(list)
    for flow in flows:
        rows[flow.load].append(flow)
        rows[None, flow.kind.name].append(flow)
    return dict(rows)


def judged(flows: Sequence[Flow], cases: Sequence[Parts]) -> dict[RowKey, LongRun]:
    """`cases` are simulations: the fastest that may be true, the likeliest and the slowest."""

    def parts(members: Sequence[Flow], case: Parts) -> tuple[Part, ...] | None:
        found = [case[flow.load] for flow in members]
        answered = (part for part in found if part and part.rps and part.tally.counts.any())
        return None if None in found else tuple(answered)

    # Among many loads that sit on their deadline, some would look late by chance alone.
    risk_of_missed = _RISK / max(len(flows), 1)
    rows = {
        key: _judge(members, [parts(members, case) for case in cases], risk_of_missed)
        for key, members in by_row(flows).items()
    }
    for (_, name, *_), row in list(rows.items()):
        if row.verdict == MISSED:
            rows[None, name] = replace(rows[None, name], verdict=MISSED)
    return rows


def _judge(
    flows: Sequence[Flow], cases: Sequence[tuple[Part, ...] | None], risk_of_missed: float
) -> LongRun:
    """`cases` are the lowest, the best and the highest. None stands for an endless queue."""
    kind = flows[0].kind
    answered = sum(f.admitted_rps * f.survival for f in flows) / sum(f.admitted_rps for f in flows)
    level = kind.percentile / 100 if kind.percentile else None
    too_lossy = answered <= level if level else answered < 1 - LOSS_ALLOWED_PERCENT / 100
    if cases[0] is None or not all(case is None or case for case in cases):
        return LongRun(None, None, None, MISSED if cases[0] is None or too_lossy else TOO_FEW)

    def estimates(level: float | None) -> list[Estimate | None]:
        found = {case: estimate(case, level) if case else None for case in set(cases)}
        return [found[case] for case in cases]

    lowest, best, highest = estimates(level)
    assert lowest
    ms = best.ms if best else inf
    low_ms = min(lowest.limit(LOWER, _RISK), ms)
    high_ms = max(highest.limit(UPPER, _RISK), ms) if highest else inf
    if level and answered < 1 and not too_lossy:  # for the verdict, a lost request is late
        lowest, _, highest = estimates(level / answered)
        assert lowest
    deadline_ms = kind.deadline_ms * (1 + ROUNDING)
    if too_lossy or lowest.judged(LOWER, risk_of_missed) > deadline_ms:
        verdict = MISSED
    elif highest and highest.judged(UPPER, _RISK) <= deadline_ms:
        verdict = MET
    else:
        verdict = TOO_FEW if highest and high_ms == inf else TOO_CLOSE
    figures = (
        float(f"{value:.6g}") if isfinite(value) else None for value in (ms, low_ms, high_ms)
    )
    return LongRun(next(figures), next(figures), next(figures), verdict)


def over_phases(flows: Sequence[Flow]) -> Iterator[str]:
    """A note, if any of these loads' intervals is over phases."""
    groups = filter(phases_matter, groups_of(flows, queue_usage(flows, {})))
    if names := sorted({flow.kind.name for group in groups for flow in group}):
        yield (
            f"The long run of {listing(names)} depends on the phases of periodic sources. It is "
            "the mean over many draws of them, its interval covers 95% of the draws, and 19 in 20 "
            "must meet the deadline."
        )
