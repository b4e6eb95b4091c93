"""Our whole RPWA-D against DALA alone in the paper's form, in one run and on the same HiGHS.

python benchmarks/paper_dala.py [SCENARIO ...]
"""

import argparse
from collections.abc import Callable
from itertools import product
from math import isclose
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import pyomo.core as pyo

from rpwa_plugin.planning import make_plan
from rpwa_plugin.planning.delays import declared_delays
from rpwa_plugin.planning.milp.program import solve_model
from rpwa_plugin.planning.problem import Budget
from rpwa_plugin.scenario import AppType, Scenario, load_scenario

PAPER = Path(__file__).parents[1] / "topologies" / "paper"
CASES = [PAPER / "table5-l15-a12.yaml", PAPER / "fig3-factory.yaml"]


def paper_model(kind: AppType, rates_rps: list[float], worst_ms: float) -> Any:
    """Equations (23)-(25), (29), (30) and (69)-(83), under the paper's names for the variables.

    Mended: (75) is linear, (76), (77) and (81) have the right α, (78) binds only a load that is
    assigned, and only such a load counts as admitted.
    """
    loads, apps = range(len(rates_rps)), range(kind.max_instances or len(rates_rps))
    queue_ms, most = max(kind.deadline_ms - 2 * worst_ms, 1e-3), kind.max_cpu_ghz
    m = pyo.ConcreteModel()
    m.rho, m.p = pyo.Var(apps, domain=pyo.Binary), pyo.Var(apps, bounds=(0, most))
    m.z, m.alpha = pyo.Var(loads, apps, domain=pyo.Binary), pyo.Var(loads, bounds=(0, 1))
    m.nu, m.x = pyo.Var(loads, apps, bounds=(0, most)), pyo.Var(loads, apps, bounds=(0, 1))
    m.tau = pyo.Var(loads, loads, apps, domain=pyo.Binary)
    m.gamma = pyo.Var(loads, loads, apps, bounds=(0, 1))
    m.objective = pyo.Objective(expr=-sum(rates_rps[r] * m.alpha[r] for r in loads))  # 23
    m.rules = pyo.ConstraintList()
    add = m.rules.add
    for a in apps:
        add(m.p[a] >= kind.min_cpu_ghz * m.rho[a])  # 29
        add(m.p[a] <= most * m.rho[a])  # 30
        add(kind.service_rps(1) * m.p[a] >= sum(rates_rps[r] * m.x[r, a] for r in loads))  # 83
    for r, a in product(loads, apps):
        add(m.rho[a] >= m.z[r, a])  # 24
        add(m.nu[r, a] <= most * m.z[r, a])  # 69
        add(m.nu[r, a] <= m.p[a])  # 70
        add(m.nu[r, a] >= m.p[a] - most * (1 - m.z[r, a]))  # 71
        add(m.x[r, a] <= m.z[r, a])  # 80
        add(m.x[r, a] <= m.alpha[r])  # 81
        add(m.x[r, a] >= m.alpha[r] - (1 - m.z[r, a]))  # 82
    for r, s, a in product(loads, loads, apps):
        add(m.tau[r, s, a] <= m.z[r, a])  # 72
        add(m.tau[r, s, a] <= m.z[s, a])  # 73
        add(m.tau[r, s, a] >= m.z[r, a] + m.z[s, a] - 1)  # 74
        add(m.gamma[r, s, a] <= m.tau[r, s, a])  # 75
        add(m.gamma[r, s, a] <= m.alpha[s])  # 76
        add(m.gamma[r, s, a] >= m.alpha[s] - (1 - m.tau[r, s, a]))  # 77
    for r in loads:
        assigned = sum(m.z[r, a] for a in apps)
        service_rps = kind.service_rps(1) * sum(m.nu[r, a] for a in apps)
        load_rps = sum(rates_rps[s] * m.gamma[r, s, a] for s, a in product(loads, apps))
        add(assigned <= 1)  # 25
        add(m.alpha[r] <= assigned)
        add(service_rps - load_rps >= 1e3 * kind.tail_factor / queue_ms * assigned)  # 78
    return m


def paper_admitted_rps(scenario: Scenario) -> float:
    """Build and solve DALA for one type after another."""
    worst_ms, total_rps = float(declared_delays(scenario).max()), 0.0
    for kind in scenario.types.values():
        if rates := [rps for (_, name), rps in scenario.demand_rps.items() if name == kind.name]:
            outcome = solve_model(paper_model(kind, rates, worst_ms), Budget(time_limit_s=600))
            if not outcome.proved:
                raise SystemExit(f"HiGHS did not solve the paper's form for {kind.name} in 600 s.")
            total_rps -= outcome.bound
    return total_rps


def our_admitted_rps(scenario: Scenario) -> float:
    return sum(load.admitted_rps for load in make_plan(scenario, "rpwa-d").assignments)


def timed(
    solve: Callable[[Scenario], float], scenario: Scenario, repeats: int
) -> tuple[float, float]:
    """The admitted rate, and the median time in seconds."""
    seconds = []
    for _ in range(repeats):
        started = perf_counter()
        admitted_rps = solve(scenario)
        seconds.append(perf_counter() - started)
    return admitted_rps, median(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenarios", nargs="*", type=Path, default=CASES)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print("| case | admitted by both | the paper's DALA | our RPWA-D | ratio |")
    print("| --- | --- | --- | --- | --- |")
    for file in options.scenarios:
        scenario = load_scenario(file)
        our_admitted_rps(scenario)  # so that neither side pays for imports
        ours_rps, ours_s = timed(our_admitted_rps, scenario, options.repeats)
        paper_rps, paper_s = timed(paper_admitted_rps, scenario, options.repeats)
        if not isclose(ours_rps, paper_rps, rel_tol=1e-5):
            raise SystemExit(
                f"{file}: we admit {ours_rps} requests/s, the paper's form {paper_rps}."
            )
        print(
            f"| {file.stem} | {ours_rps:.1f} requests/s | {paper_s:.2f} s | {ours_s:.3f} s "
            f"| {paper_s / ours_s:.0f} |"
        )


if __name__ == "__main__":
    main()
