"""How long a scenario with a long list of sites and of users takes to read.

python benchmarks/reading.py [--sites 5000] [--users 500000]
"""

import argparse
import random
import tempfile
import time
from pathlib import Path

from rpwa_plugin.scenario import load_scenario
from rpwa_plugin.scenario.globe import SHAPES

SCENARIO = """\
topology: {{file: sites.csv, connect: {shape}}}
types:
  vision: {{deadline: 20ms, cycles_per_request: 2e6, min_cpu: 1GHz, max_cpu: 2GHz}}
users: {{file: users.csv, rate: {{vision: 1}}}}
servers:
  edge: {{cpu: 8GHz}}
"""


def write_positions(path: Path, count: int, draw: random.Random) -> None:
    """Rows scattered over a city, with the further columns that such lists have."""
    with path.open("w", encoding="utf-8") as file:
        file.write("ID,Latitude,Longitude,Postcode,City,State\n")
        for number in range(count):
            lat, lon = draw.gauss(-37.81, 0.1), draw.gauss(144.96, 0.12)
            file.write(f"{number},{lat!r},{lon!r},3000,Melbourne,VIC\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=5000)
    parser.add_argument("--users", type=int, default=500_000)
    options, draw = parser.parse_args(), random.Random(0)
    with tempfile.TemporaryDirectory() as name:
        path = Path(name, "scenario.yaml")
        write_positions(path.with_name("sites.csv"), options.sites, draw)
        write_positions(path.with_name("users.csv"), options.users, draw)
        for shape in SHAPES:
            path.write_text(SCENARIO.format(shape=shape), encoding="utf-8")
            started = time.perf_counter()
            scenario = load_scenario(path)
            print(
                f"{shape}: {time.perf_counter() - started:.1f} s for "
                f"{len(scenario.access_points):,} sites, {len(scenario.topology.links):,} links "
                f"and {sum(scenario.demand_rps.values()):,.0f} users"
            )


if __name__ == "__main__":
    main()
