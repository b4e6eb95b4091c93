"""`--servers K` on the p-median problems of J. E. Beasley's OR-Library.

python benchmarks/p_median.py FOLDER [--last 20]

The folder holds its files pmed1.txt, pmed2.txt, ... and pmedopt.txt. Each node sends one light
request a second, so the least mean latency is the least sum of delays.
"""

import argparse
import re
from pathlib import Path

from rpwa_plugin.planning import make_plan
from rpwa_plugin.planning.delays import declared_delays
from rpwa_plugin.planning.prediction import mean_latency_ms
from rpwa_plugin.scenario import AppType, Link, Scenario, ServerModel, Topology


def read_problem(path: Path) -> tuple[Scenario, int]:
    """The scenario and K. Of an edge that is listed twice, the last length counts."""
    (nodes, _, count), *edges = (line.split() for line in path.read_text().strip().splitlines())
    lengths = {(min(a, b), max(a, b)): float(length) for a, b, length in edges}
    aps = tuple(str(node + 1) for node in range(int(nodes)))
    topology = Topology(aps, tuple(Link(a, b, ms) for (a, b), ms in lengths.items()))
    types, servers = {"t": AppType("t", 5000, 1000, 1, 1)}, {"s": ServerModel("s", 1)}
    demand = {(ap, "t"): 1.0 for ap in aps}
    return Scenario(topology, aps, types, demand, servers, 1, dict.fromkeys(aps, 0)), int(count)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--last", type=int, default=20)
    options = parser.parse_args()
    optima = dict(re.findall(r"(pmed\d+)\s+(\d+)", (options.folder / "pmedopt.txt").read_text()))
    print("| problem | nodes | K | published | k-median | delay-aware | proved gap | time |")
    print("| --- " * 8 + "|")
    for name in (f"pmed{number + 1}" for number in range(options.last)):
        scenario, count = read_problem(options.folder / f"{name}.txt")
        delays_ms, sums = declared_delays(scenario), []
        for method in ("k-median", "delay-aware"):
            plan = make_plan(scenario, method, servers=count)
            site = {app.name: int(app.site) - 1 for app in plan.apps}
            sums.append(sum(delays_ms[int(x.ap) - 1, site[x.app or ""]] for x in plan.assignments))
        gap = 1 - (plan.latency_bound_ms or 0) / (mean_latency_ms(scenario, plan) or 1)
        row = [name, len(delays_ms), count, optima[name], *(f"{total:g}" for total in sums)]
        print(
            "|",
            " | ".join(map(str, row)),
            f"| {gap:.2%} | {plan.solve_seconds:.1f} s |",
            flush=True,
        )


if __name__ == "__main__":
    main()
