"""The CPU that `service` plans give one app, over the least that a SimPy model of it needs.

    python benchmarks/service_sizing.py [CASES]

Each case fixes an app's CPU and its utilisation, and takes as its deadline the latency that SimPy
finds. Latency falls as CPU grows, so that CPU is the least that meets the deadline. With several
cameras, it is the latency of the worst off, in the draw of phases that 19 in 20 are no worse than.
"""

import sys
from collections import defaultdict, deque
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from itertools import product
from math import ceil

import numpy as np
import simpy

from rpwa_plugin.planning import make_plan
from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.scenario.model import AppType, Link, Scenario, ServerModel, Topology, Trace

CPU_GHZ, CYCLES, REQUESTS, DRAWS = 4.0, 1e7, 400_000, 2000
GRID = {
    "arrivals": ("poisson", "camera", "cameras", "trace"),
    "sizes": ("exponential", "constant", "listed"),
    "waiting": ("none", "blocking", "not blocking"),
    "percentile": (None, 95, 99),
}


@dataclass(frozen=True)
class Case:
    seed: int
    arrivals: str
    sizes: str
    waiting: str
    percentile: float | None
    workers: int
    utilisation: float


def cases(count: int) -> list[Case]:
    """Every combination of the grid in turn, with random workers and utilisation."""
    grid, draw = list(product(*GRID.values())), np.random.default_rng(0)
    workers = draw.choice([1, 1, 2, 3, 4, 6, 8, 12, 16], count).tolist()
    busy = draw.choice(np.linspace(0.3, 0.95, 14), count).round(2).tolist()
    return [Case(n, *grid[n % len(grid)], workers[n], busy[n]) for n in range(count)]  # type: ignore


def scenario_of(case: Case) -> Scenario:
    """Without its deadline. All cameras are at no distance from the one site."""
    draw, computing_ms = np.random.default_rng(case.seed), case.workers * CYCLES / CPU_GHZ / 1e6
    waiting_ms = computing_ms * draw.uniform(0.2, 2) * (case.waiting != "none")
    kind = AppType("t", 0, CYCLES, 0.01, 4 * CPU_GHZ, case.percentile, workers=case.workers)
    kind = replace(kind, waiting_ms=waiting_ms, blocking=case.waiting == "blocking")
    rps = 1e3 * case.utilisation * case.workers / (computing_ms + kind.blocked_ms)
    aps = [f"ap{n}" for n in range(draw.integers(2, 9) if case.arrivals == "cameras" else 1)]
    if case.sizes == "listed":
        sizes = draw.lognormal(0, draw.uniform(0.3, 1.1), 500)
        kind = replace(kind, sizes=tuple((sizes * CYCLES / sizes.mean()).tolist()))
    elif case.sizes == "constant":
        kind = replace(kind, sizes="constant")
    if case.arrivals == "trace":  # spells of 20 requests, some five times as dense as others
        times = (draw.exponential(1, (100, 20)) * draw.choice([1, 5], (100, 1))).cumsum()
        times_ms = (times - times[0]) * 1e3 * (len(times) - 1) / rps / (times[-1] - times[0])
        kind = replace(kind, arrivals=Trace(tuple(times_ms.tolist()), ("ap0",) * len(times), ()))
    elif case.arrivals != "poisson":
        kind = replace(kind, arrivals="periodic")
    topology = Topology(("site", *aps), tuple(Link("site", ap, 0) for ap in aps))
    demand, servers = (
        {(ap, "t"): rps / len(aps) for ap in aps},
        {"s": ServerModel("s", 4 * CPU_GHZ)},
    )
    kind = replace(kind, max_instances=1)
    return Scenario(
        topology, tuple(aps), {"t": kind}, demand, servers, 1, {"site": 0}, listed_sites=("site",)
    )


def latencies_ms(kind: AppType, arrivals_ms: Floats, cycles: Floats) -> Floats:
    """One queue and its workers. Callbacks are four times as fast as a process for each request."""
    env, queue, idle = simpy.Environment(), deque[int](), [kind.workers]
    held_ms = (cycles * kind.workers / CPU_GHZ / 1e6 + kind.waiting_ms * kind.blocking).tolist()
    at_ms, done_ms = arrivals_ms.tolist(), [0.0] * len(cycles)

    def serve(number: int) -> None:
        env.timeout(held_ms[number], number).callbacks.append(finish)

    def finish(event: simpy.Event) -> None:
        done_ms[event.value] = env.now  # type: ignore[index]
        if queue:
            serve(queue.popleft())
        else:
            idle[0] += 1

    def source():  # type: ignore[no-untyped-def]
        for number, ms in enumerate(at_ms):
            yield env.timeout(max(ms - env.now, 0))
            if idle[0]:
                idle[0] -= 1
                serve(number)
            else:
                queue.append(number)

    env.process(source())
    env.run()
    return np.array(done_ms) - arrivals_ms + kind.waiting_ms * (not kind.blocking)


def simulated_ms(scenario: Scenario, seed: int) -> float:
    kind, sources = scenario.types["t"], len(scenario.access_points)
    gap_ms, draw = 1e3 / sum(scenario.demand_rps.values()), np.random.default_rng([seed, 1])

    def worst_ms(count: int, phases: Floats, cycles: Floats) -> float:
        count -= count % sources
        if kind.trace:
            turn, row = np.divmod(np.arange(count), len(kind.trace.times_ms))
            at_ms = turn * kind.trace.period_ms + np.array(kind.trace.times_ms)[row]
        elif kind.arrivals == "periodic":
            at_ms = (
                (np.arange(count // sources)[:, None] + np.sort(phases)).ravel() * gap_ms * sources
            )
        else:
            at_ms = np.sort(draw.uniform(0, count * gap_ms, count))
        ms = latencies_ms(kind, at_ms, cycles[:count]).reshape(-1, sources)
        ms = ms[len(ms) // 20 :]
        return float(
            (np.percentile(ms, kind.percentile, 0) if kind.percentile else ms.mean(0)).max()
        )

    cycles = draw.choice(kind.listed_cycles or [CYCLES], REQUESTS)
    cycles = draw.exponential(1, REQUESTS) if kind.sizes == "exponential" else cycles
    cycles *= CYCLES / cycles.mean()
    if sources == 1:
        return worst_ms(REQUESTS, np.zeros(1), cycles)
    if kind.sizes == "constant":
        found = [
            worst_ms(20 * sources * ceil(kind.workers / sources), draw.random(sources), cycles)
            for _ in range(DRAWS)
        ]
        return float(np.percentile(found, 95))
    ranked = sorted(draw.random((DRAWS // 4, sources)), key=lambda own: worst_ms(2000, own, cycles))
    return worst_ms(REQUESTS, ranked[round(0.95 * len(ranked)) - 1], cycles)


def with_deadline(case: Case) -> Scenario:
    scenario = scenario_of(case)
    kind = replace(scenario.types["t"], deadline_ms=simulated_ms(scenario, case.seed))
    return replace(scenario, types={"t": kind})


def ratio(scenario: Scenario) -> float:
    plan = make_plan(scenario, "delay-aware")
    return plan.apps[0].cpu_ghz / CPU_GHZ if plan.admitted_fraction == 1 else np.inf


def main(count: int) -> int:
    chosen = cases(count)
    with ProcessPoolExecutor(2) as pool:
        ratios = list(pool.map(ratio, pool.map(with_deadline, chosen)))
    groups = defaultdict(list)
    for case, value in zip(chosen, ratios, strict=True):
        groups[case.arrivals].append(value)
        if not 0.98 <= value <= 1.10:
            print(f"{value:.3f} for {case}")
    print("arrivals  cases  least  median  most")
    for name, own in (*groups.items(), ("all", ratios)):
        print(f"{name:9} {len(own):5}  {min(own):.3f}  {np.median(own):.3f}  {max(own):.3f}")
    return int(not 0.98 <= min(ratios) <= max(ratios) <= 1.10)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 216))
