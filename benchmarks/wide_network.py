"""Write a wide scenario on a TopoHub backbone, made as networks/europe.yaml is.

python benchmarks/wide_network.py emea emea.yaml [SEED]

Every node is an access point. Four types have deadlines of 10 to 110 ms; rates and site costs are
drawn. emea has 1,560 nodes, atlantica 1,196 and eurasia 2,031.
"""

import sys
from pathlib import Path

import numpy as np
import topohub

from rpwa_plugin.scenario import AppType, Link, Scenario, ServerModel, Topology, scenario_yaml

DEADLINES_MS = {"control": 10, "vision": 20, "telemetry": 50, "analytics": 110}


def wide_scenario(backbone: str, seed: int = 0) -> Scenario:
    graph, rng = topohub.get(f"backbone/{backbone}"), np.random.default_rng(seed)
    aps = tuple(f"n{node['id']}" for node in graph["nodes"])
    links = tuple(
        Link(f"n{edge['source']}", f"n{edge['target']}", round(edge["dist"] / 200, 4))
        for edge in graph["edges"]
    )
    types = {name: AppType(name, ms, 2e6, 1.7, 1.9) for name, ms in DEADLINES_MS.items()}
    demand = {(ap, name): float(rng.integers(5, 61)) for ap in aps for name in types}
    servers = {f"c{ghz}": ServerModel(f"c{ghz}", ghz) for ghz in (3, 5, 7, 9, 11)}
    site_cost = {ap: float(rng.integers(5, 21)) for ap in aps}
    return Scenario(Topology(aps, links), aps, types, demand, servers, 1.0, site_cost)


if __name__ == "__main__":
    backbone, file, *seed = sys.argv[1:]
    Path(file).write_text(scenario_yaml(wide_scenario(backbone, *map(int, seed))), encoding="utf-8")
