"""The emulation error of each scenario at the automatic dilation, beside the same run without.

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


def cells(scenario: Path, requests: int, dilation: str) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        words = ["--requests", str(requests), "--dilation", dilation, "--json", "--no-report"]
        command = [sys.executable, "-m", "rpwa_plugin", "run", str(scenario), "-o", folder, *words]
        started = time.monotonic()
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        return [dilation, "-", done.stderr.strip().splitlines()[-1], "-"]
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
        for dilation in ("auto", "1"):
            row = [scenario.stem, *cells(scenario, asked.requests, dilation)]
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
