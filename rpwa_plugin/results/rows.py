"""Predicted against measured latency, and a verdict, for each load and each type."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isfinite

import numpy as np

from rpwa_plugin.planning.plan import Plan
from rpwa_plugin.results import intervals
from rpwa_plugin.results.prediction import Response, predicted_ms, responses
from rpwa_plugin.scenario.model import AppType, Scenario
from rpwa_plugin.workload.load import Sample, is_measurable

MET, MISSED, TOO_CLOSE, TOO_FEW = "met", "missed", "too close", "too few"
TURNED_AWAY, NOT_MEASURED = "turned away", "not measured"

_RISK = 0.05
_WARM_UP_MEMORIES, _WARM_UP_SHARE = 3, 0.2
_LOSS_ALLOWED_PERCENT = 1.0


@dataclass(frozen=True)
class Row:
    """One load, or with `ap` None all loads of a type. Times are model ms; None is missing.

    `predicted_ms`, `measured_ms` and its 95% interval are for what the deadline is on: the mean,
    or `percentile`. The counts include the warm-up and the latencies don't.
    """

    ap: str | None
    type: str
    app: str | None
    deadline_ms: float
    percentile: float | None
    predicted_ms: float | None
    measured_ms: float | None
    low_ms: float | None
    high_ms: float | None
    mean_ms: float | None
    p95_ms: float | None
    p99_ms: float | None
    sent: int
    admitted: int  # answered or lost
    rejected: int
    lost: int
    verdict: str


def tabulate(
    scenario: Scenario, plan: Plan, samples: Sequence[Sample]
) -> tuple[tuple[Row, ...], tuple[Row, ...]]:
    """The rows of the types, and those of the loads. The samples are in order of sending."""
    expected = responses(scenario, plan)
    grouped: dict[tuple[str | None, str], list[Sample]] = defaultdict(list)
    for sample in samples:
        grouped[sample.ap, sample.type].append(sample)
        grouped[None, sample.type].append(sample)
    span = (samples[0].sent_ms, samples[-1].sent_ms) if samples else (0.0, 0.0)
    # Among many loads that sit on their deadline, some would look late by chance alone.
    table = _Table(span, risk_of_missed=_RISK / max(len(expected), 1))

    types, loads = [], []
    for name, kind in scenario.types.items():
        own = [load for load in plan.assignments if load.type == name]
        rows = []
        for load in own:
            model = [expected[key]] if (key := (load.ap, name)) in expected else []
            rows.append(replace(table.row(kind, model, grouped[key]), ap=load.ap, app=load.app))
        if rows:
            model = [response for (_, of), response in expected.items() if of == name]
            total = table.row(kind, model, grouped[None, name])
            missed = any(row.verdict == MISSED for row in rows)
            types.append(replace(total, verdict=MISSED) if missed else total)
            loads += rows
    return tuple(types), tuple(loads)


@dataclass(frozen=True)
class _Table:
    span_ms: tuple[float, float]
    risk_of_missed: float

    def row(self, kind: AppType, model: Sequence[Response], samples: Sequence[Sample]) -> Row:
        first_ms, last_ms = self.span_ms
        memory_ms = max((response.memory_ms for response in model), default=0.0)
        from_ms = first_ms + min(
            _WARM_UP_MEMORIES * memory_ms, _WARM_UP_SHARE * (last_ms - first_ms)
        )
        values = np.array(
            [s.latency_ms for s in samples if s.outcome == "ok" and s.sent_ms >= from_ms], float
        )
        # A queue that grows without end has no memory to outlast: it only gets later.
        memories = (last_ms - from_ms) / memory_ms if 0 < memory_ms < np.inf else np.inf
        found, cautious = (
            intervals.interval(values, kind.percentile, memories, risk)
            for risk in (_RISK, self.risk_of_missed)
        )
        mean_ms = float(values.mean()) if len(values) else None
        counts = Counter(sample.outcome for sample in samples)
        verdict = _verdict(kind, bool(model), counts, found, cautious)
        return Row(
            ap=None,
            type=kind.name,
            app=None,
            deadline_ms=kind.deadline_ms,
            percentile=kind.percentile,
            predicted_ms=predicted_ms(model, kind.percentile),
            measured_ms=intervals.percentile(values, kind.percentile)
            if kind.percentile
            else mean_ms,
            low_ms=found.low if found else None,
            high_ms=found.high if found and isfinite(found.high) else None,
            mean_ms=mean_ms,
            p95_ms=intervals.percentile(values, 95),
            p99_ms=intervals.percentile(values, 99),
            sent=len(samples),
            admitted=counts["ok"] + counts["lost"],
            rejected=counts["rejected"],
            lost=counts["lost"],
            verdict=MISSED
            if verdict == MET and np.inf in (r.memory_ms for r in model)
            else verdict,
        )


def _verdict(
    kind: AppType,
    served: bool,
    counts: Counter[str],
    found: intervals.Interval | None,
    cautious: intervals.Interval | None,
) -> str:
    admitted = counts["ok"] + counts["lost"]
    if not served and not admitted:
        return TURNED_AWAY
    if not is_measurable(kind):
        return NOT_MEASURED
    allowed_percent = 100 - kind.percentile if kind.percentile else _LOSS_ALLOWED_PERCENT
    if counts["lost"] > 1 and counts["lost"] > admitted * allowed_percent / 100:
        return MISSED
    if found is None or cautious is None:
        return TOO_FEW
    if cautious.low > kind.deadline_ms:
        return MISSED
    if found.high <= kind.deadline_ms:
        return MET
    return TOO_CLOSE if isfinite(found.high) else TOO_FEW
