"""A plain `rpwa run` of apps with workers or waiting, and of two cameras.

Run as root, with nothing else running: python benchmarks/workers.py [SCENARIO...]
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

INPUTS = Path(__file__).parents[1] / "tests/experiment/inputs"
CASES = {  # with the mean latency in ms, where a formula gives it
    "workers": "15.09",
    "waiting": "55.00",
    "gunicorn": "",
    "asyncio": "",
    "two-cameras": "",
}
REQUESTS = {"waiting": 500}  # 1000 take over two minutes


def row(name: str, folder: Path) -> list[str]:
    command = [sys.executable, "-m", "rpwa_plugin", "run", str(INPUTS / f"{name}.yaml"), "--json"]
    command += ["--requests", str(REQUESTS[name])] if name in REQUESTS else []
    started = time.monotonic()
    done = subprocess.run([*command, "-o", folder / name], stdout=subprocess.PIPE, check=True)
    summary = json.loads(done.stdout)
    (total,), error_percent = summary["types"], summary["emulation_error_percent"]
    return [
        name,
        f"{summary['dilation']:g}",
        "unknown" if error_percent is None else f"{error_percent:.2f}%",
        "yes" if summary["trusted"] else "no",
        CASES[name],
        f"{total['measured_ms']:.2f}",
        f"{total['long_run']['ms']:.2f}",
        f"{time.monotonic() - started:.0f} s",
    ]


def main() -> None:
    titles = "scenario, dilation, emulation error, trusted, formula, measured, long run, whole run"
    with tempfile.TemporaryDirectory() as folder:
        rows = [row(name, Path(folder)) for name in sys.argv[1:] or CASES]
    for cells in (titles.split(", "), ["---"] * len(rows[0]), *rows):
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
