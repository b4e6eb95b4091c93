"""Whole runs on networks of 15 to 500 switches, each beside the same run on one switch daemon.

With --interrupt N, each network's run is then repeated N times and ended by Ctrl-C, at even steps
through its course. Memory is what the whole machine loses, so nothing else should run.

sudo .venv/bin/python benchmarks/scale.py [--requests N] [--limit SECONDS] [SCENARIO ...]
"""

import argparse
import csv
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
CASES = [
    HERE.parent / "topologies" / "paper" / "ring15.yaml",
    *(HERE / "networks" / f"{name}.yaml" for name in ("germany50", "gabriel100", "gabriel500")),
]
HEADINGS = "network", "daemons", "dilation", "a hop", "requests/s", "error", "trusted"


class Course(NamedTuple):
    ready_s: float | None  # when the load began
    whole_s: float
    memory_gb: float
    interrupted: bool


def available_gb() -> float:
    found = re.search(r"MemAvailable:\s+(\d+)", Path("/proc/meminfo").read_text())
    assert found
    return int(found[1]) * 1024 / 1e9


def run(scenario: Path, folder: Path, requests: int, limit_s: float, one_daemon: bool) -> Course:
    words = ["--method", "delay-aware", "--requests", str(requests), "-o", str(folder / "run")]
    command = [sys.executable, "-u", "-m", "rpwa_plugin", "run", str(scenario), *words]
    environment = {**os.environ, "RPWA_ONE_DAEMON": "1" * one_daemon}
    before_gb = least_gb = available_gb()
    started, ready_s, interrupted, log = time.monotonic(), None, False, folder / "output"
    with (
        log.open("w") as output,
        subprocess.Popen(command, env=environment, stdout=output, stderr=output) as process,
    ):
        while process.poll() is None:
            time.sleep(0.1)
            least_gb, now_s = min(least_gb, available_gb()), time.monotonic() - started
            if ready_s is None and "\nLoad: " in log.read_text():
                ready_s = now_s
            if now_s > limit_s and not interrupted:
                interrupted = True
                process.send_signal(signal.SIGINT)
    if process.returncode and not interrupted:
        print(log.read_text()[-1000:], file=sys.stderr)
    return Course(ready_s, time.monotonic() - started, before_gb - least_gb, interrupted)


def figures(folder: Path) -> list[str]:
    summary = json.loads((folder / "summary.json").read_text())
    with (folder / "samples.csv").open(newline="") as file:
        sent_ms = [float(row["sent_ms"]) for row in csv.DictReader(file)]
    error = summary["emulation_error_percent"]
    return [
        f"{summary['dilation']:g}",
        f"{summary['hop_overhead_wall_ms']:.2f} ms",
        f"{len(sent_ms) / (max(sent_ms) / 1e3 * summary['dilation']):.0f}",
        "unknown" if error is None else f"{error:.2f}%",
        "yes" if summary["trusted"] else "no",
    ]


def row(scenario: Path, requests: int, limit_s: float, one_daemon: bool) -> Course:
    with tempfile.TemporaryDirectory() as scratch:
        course = run(scenario, Path(scratch), requests, limit_s, one_daemon)
        ended = not course.interrupted and Path(scratch, "run", "summary.json").exists()
        cells = figures(Path(scratch, "run")) if ended else [""] * 5
    cells += [
        f"{course.ready_s:.0f} s" if course.ready_s else "",
        f"{course.whole_s:.0f} s" if ended else f"over {limit_s:g} s" * course.interrupted,
        f"{course.memory_gb:.1f} GB",
    ]
    daemons = "one" if one_daemon else "several"
    print(f"| {scenario.stem} | {daemons} | {' | '.join(cells)} |", flush=True)
    return course


def ending_s(scenario: Path, requests: int, at_s: float) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        return max(run(scenario, Path(scratch), requests, at_s, False).whole_s - at_s, 0.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", type=Path, default=CASES)
    parser.add_argument("--requests", type=int, default=2000)
    parser.add_argument("--limit", type=float, default=600, help="seconds for one run")
    parser.add_argument("--interrupt", type=int, default=0, metavar="N")
    parser.add_argument("--several-only", action="store_true")
    asked = parser.parse_args()
    headings = (*HEADINGS, "start-up", "whole run", "memory")
    print(f"| {' | '.join(headings)} |\n|{' --- |' * len(headings)}")
    whole_s = {}
    for scenario in asked.scenarios:
        whole_s[scenario] = row(scenario, asked.requests, asked.limit, False).whole_s
        if not asked.several_only:
            row(scenario, asked.requests, asked.limit, True)
    for scenario in asked.scenarios * bool(asked.interrupt):
        for step in range(1, asked.interrupt + 1):
            at_s = whole_s[scenario] * step / (asked.interrupt + 1)
            took_s = ending_s(scenario, asked.requests, at_s)
            print(f"{scenario.stem}: Ctrl-C at {at_s:.0f} s took {took_s:.1f} s", flush=True)


if __name__ == "__main__":
    main()
