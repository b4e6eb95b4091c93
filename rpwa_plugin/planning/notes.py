"""The sentences that the methods share: why load is turned away, and what else to know."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from math import sqrt

import numpy as np

from rpwa_plugin.planning.delays import declared_delays
from rpwa_plugin.planning.queueing import spare_needed_rps
from rpwa_plugin.scenario.model import AppType, Scenario, Trace
from rpwa_plugin.wording import listing

NO_INSTANCES = "max_instances is 0: raise it."
NO_SERVERS = "Every server's count is 0: raise one."

_MAX_SWITCHES = 500  # up to which all are tried as sites, for a note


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
        f"requests/s, less than is offered at {listing(aps)}: "
        f"{more_cpu(kind, ghz)}, or add --split."
    )


def too_far(most_rps: float, aps: Collection[str]) -> str:
    """The loads of these access points would fit better if the largest server stood there."""
    answers = f"carry more than {most_rps:.5g} requests/s" if most_rps else "answer"
    return (
        f"At no site can an app {answers} in time for {listing(aps)}: "
        "add a nearer switch to `sites`, or offer a larger server nearby."
    )


def better_site(scenario: Scenario, types: Collection[str]) -> Iterator[str]:
    """If `sites` is not given, a note on a switch where an app of these types would carry more."""
    aps, switches = scenario.access_points, scenario.topology.switches
    if scenario.listed_sites or not types or len(switches) > _MAX_SWITCHES:
        return
    if not set(aps) < set(switches):
        return
    everywhere = replace(scenario, listed_sites=switches)
    delays_ms = declared_delays(everywhere)[: len(aps)]
    nearest_first = delays_ms.argsort(axis=0, kind="stable")
    delays_ms = np.take_along_axis(delays_ms, nearest_first, 0)
    largest_ghz = max((m.cpu_ghz for m in scenario.servers.values() if m.count != 0), default=0)
    for kind in (kind for name, kind in scenario.types.items() if name in types):
        rates_rps = np.array([scenario.demand_rps.get((ap, kind.name), 0.0) for ap in aps])
        service_rps = kind.service_rps(min(kind.max_cpu_ghz, largest_ghz))
        room_rps = service_rps - spare_needed_rps(kind, delays_ms)
        most_rps = np.minimum(rates_rps[nearest_first].cumsum(axis=0), room_rps).max(axis=0)
        best, now_rps = most_rps.argmax(), most_rps[: len(aps)].max()
        if most_rps[best] > 1.1 * now_rps > 0:
            yield (
                f"Servers stand only at access points, where one app of {kind.name} carries up to "
                f"{now_rps:.4g} requests/s. At {everywhere.places[best]} it would carry "
                f"{most_rps[best]:.4g}: list in `sites` all switches that may have a server."
            )
            return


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
