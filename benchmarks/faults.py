"""Kills rpwa and each of its parts at random moments, then watches the memory of a long run.

sudo .venv/bin/python benchmarks/faults.py [--kills N] [--minutes M] [--seed N]
"""

import argparse
import itertools
import json
import os
import random
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from traces import Traces, dead_cgroups

SCENARIO = Path(__file__).parent / "networks" / "polska.yaml"  # has several switch daemons
DILATION, LOAD_S, HANG_S = 60, 8, 60
# By a piece of the command line, and which of several such processes. None: any one.
PARTS: dict[str, tuple[str, int | None]] = {
    "rpwa": ("rpwa_plugin run", 0),
    "rpwa's sandbox": ("rpwa_plugin run", 1),
    "controller": ("steering.manager", 0),
    "delay line": ("testbed.delay_line", 0),
    "load source": ("workload.source", 0),
    "starter of the containers": ("testbed.container_init", 0),
    "app": ("testbed.container_init", 2),
    "ovs-vswitchd": ("ovs-vswitchd unix", None),
    "ovsdb-server": ("ovsdb-server /", None),
    "a host's shell": ("mininet:client1", 0),
}


class Ending(NamedTuple):
    status: str
    after_s: float
    faults: list[str]


@contextmanager
def running(load_s: float) -> Iterator[tuple["subprocess.Popen[str]", Traces, Path]]:
    traces = Traces()
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as output:
        words = ["--dilation", str(DILATION), "--duration", f"{load_s / DILATION}s", "--no-report"]
        words += ["--method", "delay-aware", "--time-limit", "1"]
        command = [sys.executable, "-m", "rpwa_plugin", "run", str(SCENARIO), "-o", folder, *words]
        with subprocess.Popen(
            command, env=traces.environment, stdout=output, stderr=subprocess.PIPE, text=True
        ) as process:
            try:
                yield process, traces, Path(folder)
            finally:
                process.kill()


def pid_of(part: str, traces: Traces, which: float = 0.0) -> int | None:
    """`which`, below 1, picks among the switch daemons."""
    piece, nth = PARTS[part]
    pids = traces.pids_of(piece)
    return next(iter(pids[int(which * len(pids)) if nth is None else nth :]), None)


def lifetimes() -> dict[str, float]:
    """How long each part lives in an undisturbed run."""
    seen = defaultdict(list)
    with running(LOAD_S) as (process, traces, _):
        while process.poll() is None:
            for part in PARTS:
                if pid_of(part, traces):
                    seen[part].append(time.monotonic())
            time.sleep(0.1)
    return {part: times[-1] - times[0] for part, times in seen.items()}


def kill(part: str, which: float, at_s: float) -> Ending | None:
    """None if the part had ended by then."""
    with running(LOAD_S) as (process, traces, _):
        while process.poll() is None and not pid_of(part, traces):
            time.sleep(0.02)
        time.sleep(at_s)
        if not (pid := pid_of(part, traces, which)):
            return None
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
        killed_at = time.monotonic()
        try:
            errors = process.communicate(timeout=HANG_S)[1]
        except subprocess.TimeoutExpired:
            return Ending("hung", HANG_S, ["hung"])
        after_s = time.monotonic() - killed_at
        faults = traces.left_behind(cgroups=part != "rpwa")  # those are the next run's to clear
        faults += [errors] if "Traceback" in errors else []
    return Ending("killed" if process.returncode < 0 else str(process.returncode), after_s, faults)


def kill_many(count: int, seed: int, only: list[str]) -> int:
    draw, lives_s = random.Random(seed), lifetimes()
    endings: dict[str, list[Ending]] = defaultdict(list)
    parts = itertools.cycle(only or ["rpwa", "controller", "rpwa", *lives_s])
    while sum(map(len, endings.values())) < count:
        if ending := kill(part := next(parts), draw.random(), draw.uniform(0, lives_s[part])):
            endings[part].append(ending)
    lifetimes()  # the next run
    print("| killed | times | exit status | slowest end | hangs or leftovers |")
    print("| --- | --- | --- | --- | --- |")
    for part, found in endings.items():
        statuses = ", ".join(Counter(ending.status for ending in found))
        slowest_s, bad = max(e.after_s for e in found), sum(bool(e.faults) for e in found)
        print(f"| {part} | {len(found)} | {statuses} | {slowest_s:.1f} s | {bad} |")
    faults = [f"{part}: {f}" for part in endings for e in endings[part] for f in e.faults]
    faults += map(str, dead_cgroups())
    print(*faults, sep="\n", flush=True)
    return len(faults)


def memory_mb(pid: int) -> float:
    resident = re.search(r"VmRSS:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(resident[1]) / 1024 if resident else 0.0


def watch_memory(minutes: float) -> None:
    readings = defaultdict(list)
    with running(minutes * 60 + 5) as (process, traces, folder):
        while process.poll() is None and not pid_of("load source", traces):
            time.sleep(0.1)
        started = time.monotonic()
        for share in (0.1, 0.5, 1.0):
            time.sleep(started + share * minutes * 60 - time.monotonic())
            for part in PARTS:
                if pid := pid_of(part, traces):
                    readings[part].append(memory_mb(pid))
        process.communicate()
        summary = json.loads((folder / "summary.json").read_text())
    print(f"| MB after | {' | '.join(f'{minutes * s:g} min' for s in (0.1, 0.5, 1))} | growth |")
    print("| --- | --- | --- | --- | --- |")
    for part, found in readings.items():
        cells = " | ".join(f"{mb:.1f}" for mb in found)
        print(f"| {part} | {cells} | {found[-1] / found[0] - 1:.1%} |")
    total = {key: sum(row[key] for row in summary["types"]) for key in ("sent", "lost")}
    print(
        f"\n{total['sent']} requests, {total['lost']} lost, {len(summary['plans']) - 1} new plans, "
        f"{len(summary['timeline'])} timeline entries, emulation error "
        f"{summary['emulation_error_percent']:.2f}%"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=36)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--part", action="append", default=[], choices=PARTS, help="kill only this")
    asked = parser.parse_args()
    faults = kill_many(asked.kills, asked.seed, asked.part) if asked.kills else 0
    if asked.minutes:
        watch_memory(asked.minutes)
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
