"""The sentences that the methods share: why load is turned away, and where M/M/1 is unsafe."""

from collections.abc import Collection, Iterable, Iterator
from math import sqrt

import numpy as np

from rpwa_plugin.scenario.model import AppType, Trace
from rpwa_plugin.wording import listing

NO_INSTANCES = "max_instances is 0: raise it."
NO_SERVERS = "Every server's count is 0: raise one."


def turned_away(type_name: str, admitted_rps: float, offered_rps: float) -> str:
    """The opening of a note on one type."""
    if admitted_rps <= 0:
        return f"{type_name}: all load is turned away."
    lost_rps = offered_rps - admitted_rps
    return (
        f"{type_name}: {lost_rps:.5g} of {offered_rps:.7g} requests/s "
        f"({100 * lost_rps / offered_rps:.3g}%) are turned away."
    )


def more_cpu(kind: AppType, ghz: float) -> str:
    """How an app of this type could get more than `ghz`."""
    return "offer a larger server" if ghz < kind.max_cpu_ghz else "raise max_cpu"


def too_slow(kind: AppType, ghz: float, delay_ms: float) -> str:
    """The largest app misses the deadline with no load at all."""
    idle_ms = 1e3 * kind.tail_factor / kind.service_rps(ghz) + 2 * delay_ms
    return (
        f"Even an idle app with {ghz:g} GHz takes {idle_ms:.4g} ms, and the deadline is "
        f"{kind.deadline_ms:g} ms: relax it or {more_cpu(kind, ghz)}."
    )


def too_large(kind: AppType, ghz: float, most_rps: float, aps: Collection[str]) -> str:
    """The loads of these access points don't fit in the largest app."""
    return (
        f"A load goes to one app, and an app with {ghz:g} GHz carries at most {most_rps:.5g} "
        f"requests/s, less than is offered at {listing(aps)}: {more_cpu(kind, ghz)}."
    )


def burstier(kinds: Iterable[AppType]) -> Iterator[str]:
    """A note for each type whose traffic queues longer than M/M/1 does."""
    for kind in kinds:
        reasons = []
        if kind.trace and _is_bursty(kind.trace):
            reasons.append("arrivals are burstier than Poisson")
        if kind.listed_cycles and kind.size_variability > _chance_limit(len(kind.listed_cycles)):
            reasons.append("sizes vary more than exponential ones")
        if reasons:
            yield (
                f"{kind.name}: its {' and its '.join(reasons)}, so the plan may be too small. "
                "See the long run of `rpwa simulate`, and add --headroom."
            )


def _chance_limit(samples: int) -> float:
    """A variability that so many samples of Poisson traffic hardly ever show. Its mean is 1."""
    return 1.1 + 6 / sqrt(samples)


def _is_bursty(trace: Trace) -> bool:
    """By the index of dispersion: the variance of the count in a window, over its mean."""
    for rows in (range(len(trace.aps)), *trace.rows.values()):
        offsets_ms = np.array([trace.times_ms[row] for row in rows]) - trace.times_ms[0]
        for windows in (len(rows) // size for size in (1, 10, 100)):
            if windows >= 10:
                counts = np.histogram(offsets_ms, windows, (0, trace.period_ms))[0]
                if counts.var(ddof=1) > counts.mean() * _chance_limit(windows):
                    return True
    return False
