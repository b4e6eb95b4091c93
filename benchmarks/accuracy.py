"""The emulation error of each scenario at the automatic dilation, beside the same run without.

The second run deploys the first one's plan: the delays that it measures may allow none.

sudo .venv/bin/python benchmarks/accuracy.py [--requests N] [SCENARIO ...]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PAPER = Path(__file__).parents[1] / "topologies" / "paper"
CASES = [PAPER / f"{name}.yaml" for name in ("table5-l5-a4", "table5-l15-a4", "ring15")]


def cells(scenario: Path, folder: Path, *words: object) -> list[str]:
    command = [sys.executable, "-m", "rpwa_plugin", "run", scenario, "-o", folder, *words]
    started = time.monotonic()
    done = subprocess.run(
        [*map(str, command), "--json", "--no-report"], capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    summary = json.loads(done.stdout)
    error = summary["emulation_error_percent"]
    return [
        f"{summary['dilation']:g}",
        "none answered" if error is None else f"{error:.2f}%",
        "yes" if summary["trusted"] else "no",
        f"{time.monotonic() - started:.0f} s",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", type=Path, default=CASES)
    parser.add_argument("--requests", type=int, default=800)
    asked = parser.parse_args()
    print("| scenario | dilation | emulation error | trusted | whole run |")
    print("| --- | --- | --- | --- | --- |")
    for scenario in asked.scenarios:
        with tempfile.TemporaryDirectory() as scratch:
            dilated, plain = Path(scratch, "dilated"), Path(scratch, "plain")
            undilated = ("--dilation", 1, "--plan", dilated / "plan.json")
            for folder, words in ((dilated, ()), (plain, undilated)):
                row = cells(scenario, folder, "--requests", asked.requests, *words)
                print(f"| {scenario.stem} | {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
