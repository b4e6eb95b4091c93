"""The long-run simulation beside Ciw, an independent simulator, on the same queues.

Then its memory for ever more requests, and how often its intervals hold the true value.

python benchmarks/simulation.py [--requests N] [--trials N]
"""

import argparse
import time
import tracemalloc
from dataclasses import replace
from math import log
from pathlib import Path
from statistics import fmean

import ciw

from rpwa_plugin.planning import App, Assignment, Plan
from rpwa_plugin.scenario import AppType, load_scenario
from rpwa_plugin.simulation.batches import Part
from rpwa_plugin.simulation.engine import simulate_flows
from rpwa_plugin.simulation.flows import Flow, flows_of, least_delay_paths
from rpwa_plugin.simulation.long_run import long_runs

LOAD = 0.9
POISSON = AppType("web", 100.0, 1e6, 1.0, 1.0)  # a service takes 1 ms
CONSTANT = replace(POISSON, sizes="constant")
QUEUES = {  # with the true figure, in ms
    "M/M/1": (POISSON, 1 / (1 - LOAD)),
    "M/M/1, 99th percentile": (replace(POISSON, percentile=99.0), log(100) / (1 - LOAD)),
    "M/D/1": (CONSTANT, 1 + LOAD / (2 * (1 - LOAD))),
    "D/D/1": (replace(CONSTANT, arrivals="periodic"), 1.0),
}


def one_queue(kind: AppType, load: float = LOAD) -> list[Flow]:
    """An app, and a load from its own switch."""
    ring = load_scenario(Path(__file__).parents[1] / "topologies" / "ring.yaml")
    ap, rps = ring.access_points[0], 1e3 * load
    scenario = replace(ring, types={kind.name: kind}, demand_rps={(ap, kind.name): rps})
    app, served = App("app", kind.name, ap, 1.0), Assignment(ap, kind.name, "app", rps, rps, None)
    plan = Plan("given", "feasible", 0.0, None, 1.0, 0.0, (), (app,), (served,))
    return list(flows_of(scenario, plan, least_delay_paths(scenario, plan)))


def simulated(flows: list[Flow], most_jobs: float) -> Part:
    (part,) = simulate_flows(flows, {}, 0, most_jobs).values()
    assert part
    return part


def with_ciw(kind: AppType, requests: int) -> list[float]:
    steady, random = ciw.dists.Deterministic, ciw.dists.Exponential
    network = ciw.create_network(
        arrival_distributions=[random(LOAD) if kind.arrivals == "poisson" else steady(1 / LOAD)],
        service_distributions=[random(1.0) if kind.sizes == "exponential" else steady(1.0)],
        number_of_servers=[1],
    )
    ciw.seed(0)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(requests)
    return sorted(r.exit_date - r.arrival_date for r in simulation.get_all_records())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=300_000, help="for Ciw")
    parser.add_argument("--trials", type=int, default=300)
    asked = parser.parse_args()
    print("| queue | true | rpwa | Ciw | times as many requests a second | intervals that hold |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, (kind, true_ms) in QUEUES.items():
        flows, started = one_queue(kind), time.perf_counter()
        count = simulated(flows, 1e8).tally.counts.sum()  # without those of the warm-up
        ours_per_s, started = count / (time.perf_counter() - started), time.perf_counter()
        times = with_ciw(kind, asked.requests)
        ratio = ours_per_s / (len(times) / (time.perf_counter() - started))
        ciw_ms = times[int(len(times) * kind.percentile / 100)] if kind.percentile else fmean(times)
        rows = [long_runs(flows, seed)[None, kind.name] for seed in range(asked.trials)]
        held = fmean((r.low_ms or 0) - 1e-6 <= true_ms <= (r.high_ms or 0) + 1e-6 for r in rows)
        figures = f"{true_ms:.2f} ms | {rows[0].ms:.2f} ms | {ciw_ms:.2f} ms"
        print(f"| {name} | {figures} | {ratio:.0f} | {held:.1%} |", flush=True)
    print("\n| requests | most memory |\n| --- | --- |")
    flows = one_queue(POISSON, 0.995)
    for most_jobs in (4e6, 4e7, 4e8):
        tracemalloc.start()
        count = simulated(flows, most_jobs).tally.counts.sum()
        print(f"| {count:,.0f} | {tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB |")
        tracemalloc.stop()


if __name__ == "__main__":
    main()
