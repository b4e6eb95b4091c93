"""Cost, admitted load, gap and time of each method.

python benchmarks/planning_methods.py germany50.yaml wide:150 overload:50:2

A case is a scenario file, or FAMILY:SIZE[:SEED] from random_scenarios.py.
"""

import argparse
from pathlib import Path
from time import perf_counter

from random_scenarios import FAMILIES, random_scenario

from rpwa_plugin import NoPlanError
from rpwa_plugin.planning import METHODS, make_plan
from rpwa_plugin.scenario import Scenario, load_scenario
from rpwa_plugin.wording import share


def scenario_of(case: str) -> Scenario:
    family, *numbers = case.split(":")
    if family in FAMILIES and numbers:
        return random_scenario(family, *map(int, numbers))
    return load_scenario(case)


def figures(scenario: Scenario, method: str, time_limit_s: float) -> list[str]:
    started = perf_counter()
    try:
        plan = make_plan(scenario, method, time_limit_s=time_limit_s)
    except NoPlanError:
        cells = ["no plan", "", "", ""]
    else:
        cells = [f"{plan.cost:g}", share(plan.admitted_fraction), "", ""]
        if plan.lower_bound is not None:
            gap = 1 - plan.lower_bound / plan.cost if plan.cost > 0 else 0
            cells[2:] = f"{plan.lower_bound:g}", f"{gap:.1%}"
    return [*cells, f"{perf_counter() - started:.2f} s"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=[f"{family}:50" for family in FAMILIES])
    parser.add_argument("--methods", type=lambda text: text.split(","), default=METHODS)
    parser.add_argument("--time-limit", type=float, default=10, metavar="S")
    options = parser.parse_args()
    for method in METHODS:  # so that no row pays for imports
        make_plan(random_scenario("metro", 5), method)
    print("| case | method | cost | admitted | bound | gap | time |")
    print("| --- " * 7 + "|")
    for case in options.cases:
        scenario, name = scenario_of(case), Path(case).stem
        for method in options.methods:
            cells = [name, method, *figures(scenario, method, options.time_limit)]
            print("|", " | ".join(cells), "|", flush=True)
            name = ""


if __name__ == "__main__":
    main()
