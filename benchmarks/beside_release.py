"""`rpwa plan` of this checkout beside that of another, on the same scenarios in one run.

git worktree add ../before COMMIT
python benchmarks/beside_release.py ../before benchmarks/networks/*.yaml --seeds 3

Flags that it does not know go to both. The time and the peak memory are the whole command's.
Linux only.
"""

import argparse
import json
from pathlib import Path
from statistics import median

from planning_scale import measure


def span(values: list[float | None]) -> str:
    known = [value for value in values if value is not None]
    return " to ".join(dict.fromkeys(f"{f(known):.5g}" for f in (min, max))) if known else ""


def cells(checkout: Path, file: Path, flags: list[str], seeds: int) -> list[str]:
    runs = [
        measure("plan", file.resolve(), "--json", "--seed", seed, *flags, checkout=checkout)
        for seed in range(seeds)
    ]
    plans = [json.loads(output) for *_, output in runs]
    gaps = [round(100 * (1 - p["lower_bound"] / p["cost"]), 1) for p in plans if p["lower_bound"]]
    return [
        *(
            span([plan[key] for plan in plans])
            for key in ("cost", "admitted_fraction", "lower_bound")
        ),
        span(list(gaps)),
        f"{median(run[0] for run in runs):.1f} s",
        f"{max(run[1] for run in runs):.0f} MB",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    parser.add_argument("other", type=Path, help="the other checkout")
    parser.add_argument("scenarios", nargs="+", type=Path)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--method", default="delay-aware")
    parser.add_argument("--its-time-limit", metavar="S", help="for the other checkout alone")
    options, flags = parser.parse_known_args()
    flags += ["--method", options.method]
    its_own = ["--time-limit", options.its_time_limit] if options.its_time_limit else []
    print("| case | code | cost | admitted | bound | gap, % | time | memory |")
    print("| --- " * 8 + "|")
    for file in options.scenarios:
        sides = [
            ("other", options.other, flags + its_own),
            ("this", Path(__file__).parents[1], flags),
        ]
        for name, checkout, own in sides:
            row = [file.stem, name, *cells(checkout, file, own, options.seeds)]
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
