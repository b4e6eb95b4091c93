"""Wall time and peak memory of whole `rpwa` commands: start-up, and plans for large networks.

python benchmarks/planning_scale.py [--size 2000] [SCENARIO ...]

Each scenario is planned with rpwa-d. Linux only.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

from rpwa_plugin.wording import share


def measure(*arguments: object, checkout: Path | None = None) -> tuple[float, float, bytes]:
    """Seconds, peak MB and output of one command, by the code of a checkout."""
    command = [sys.executable, "-m", "rpwa_plugin", *map(str, arguments)]
    started = perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=checkout) as process:
        assert process.stdout
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} ended with status {process.returncode}.")
    return perf_counter() - started, usage.ru_maxrss / 1024, output


def plan_row(label: str, file: Path, *options: object) -> None:
    seconds, megabytes, output = measure("plan", file, "--json", *options)
    plan = json.loads(output)
    result = f"cost {plan['cost']:g}, admits {share(plan['admitted_fraction'])}"
    if plan["lower_bound"] is not None:
        gap = 1 - plan["lower_bound"] / plan["cost"] if plan["cost"] > 0 else 0
        result += f", gap {gap:.1%}"
    print(f"| {label} | {seconds:.1f} s | {megabytes:.0f} MB | {result} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenarios", nargs="*", type=Path)
    parser.add_argument("--size", type=int, default=2000, help="access points")
    options = parser.parse_args()
    print("| command | time | peak memory | result |\n| --- | --- | --- | --- |")
    seconds = median(measure("--help")[0] for _ in range(9))
    print(f"| `rpwa --help`, median of 9 | {seconds:.2f} s | | |")
    for file in options.scenarios:
        plan_row(f"`rpwa-d` on {file.stem}", file)
    # A child's peak memory starts from its parent's, so the heavy imports come last.
    from random_scenarios import random_scenario

    from rpwa_plugin.scenario import scenario_yaml

    with TemporaryDirectory() as folder:
        file, label = Path(folder, "large.yaml"), f"`delay-aware` on metro:{options.size}"
        file.write_text(scenario_yaml(random_scenario("metro", options.size)), encoding="utf-8")
        plan_row(f"{label}, first plan", file, "--method", "delay-aware", "--work-limit", 1)
        plan_row(f"{label}, 10 s limit", file, "--method", "delay-aware")


if __name__ == "__main__":
    main()
