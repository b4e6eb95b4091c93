"""Seeded scenarios on random planar networks, for the planning benchmarks."""

import numpy as np
from scipy.spatial import Delaunay

from rpwa_plugin.scenario import AppType, Link, Scenario, ServerModel, Topology

FAMILIES = ("metro", "wide", "sparse", "unlike", "heavy", "limited", "overload", "islands")


def random_scenario(family: str, size: int, seed: int = 0) -> Scenario:
    """`size` access points on a Delaunay graph.

    metro     the network cases' types and servers, with neighbours about 0.5 ms apart
    wide      the same, with neighbours 1.5 ms apart
    sparse    wide, with a tenth of the load, so that reach alone decides
    unlike    types and servers drawn at random, some deadlines on a percentile
    heavy     loads of up to half an app
    limited   unlike, with few of the large servers and few apps to spare
    overload  unlike, with too few servers and apps
    islands   unlike, on a network in three parts
    """
    rng = np.random.default_rng([FAMILIES.index(family), size, seed])
    aps = tuple(f"n{i}" for i in range(size))
    points = rng.random((size, 2)) * np.sqrt(size) * (1.3 if family in ("wide", "sparse") else 0.45)
    part = (3 * points[:, 0] / points[:, 0].max()).clip(0, 2).astype(int) * (family == "islands")
    triangles = Delaunay(points).simplices.tolist()
    pairs = sorted(
        {(min(t[i - 1], t[i]), max(t[i - 1], t[i])) for t in triangles for i in range(3)}
    )
    links = tuple(
        Link(aps[a], aps[b], round(float(np.hypot(*(points[a] - points[b]))), 4))
        for a, b in pairs
        if part[a] == part[b]
    )
    unlike = family in ("unlike", "limited", "overload", "islands")
    types = {}
    demand: dict[tuple[str, str], float] = {}
    for t, deadline_ms in enumerate((10, 20, 50, 110)):
        cycles, min_ghz, max_ghz, percentile = 2e6, 1.7, 1.9, None
        if unlike:
            cycles = float(rng.choice([5e5, 1e6, 2e6, 4e6]))
            min_ghz = float(rng.choice([0.3, 0.8, 1.2, 2.0]))
            max_ghz = max(1.5, min_ghz + float(rng.choice([0.2, 1.0, 2.5])))
            percentile = 95.0 if t and rng.random() < 0.4 else None
        rates = rng.integers(10, 151, size) * {"sparse": 0.1, "heavy": 3}.get(family, 1)
        rates = rates * (rng.random(size) < (0.8 if unlike else 1))
        full_apps = rates.sum() * cycles / 1e9 / max_ghz
        limit = {"limited": int(1.7 * full_apps) + 2, "overload": int(full_apps) + 1 + 9 * (t % 2)}
        name = f"t{t}"
        types[name] = AppType(
            name, deadline_ms, cycles, min_ghz, max_ghz, percentile, limit.get(family)
        )
        demand |= {(ap, name): float(r) for ap, r in zip(aps, rates, strict=True) if r}
    sizes = sorted(rng.choice([2.5, 4, 5.4, 6, 8, 12, 16], 3, replace=False).tolist())
    load_ghz = sum(rps * types[name].cycles_per_request for (_, name), rps in demand.items()) / 1e9
    servers = {}
    for ghz in sizes if unlike else [3, 5, 7, 9, 11]:
        counts = {
            "limited": None if ghz == sizes[0] else 1 + int(0.4 * load_ghz / ghz),
            "overload": 1 + int(0.3 * load_ghz / ghz),
        }
        servers[f"c{ghz:g}"] = ServerModel(f"c{ghz:g}", ghz, counts.get(family))
    site_cost = dict(zip(aps, rng.integers(5, 21, size).astype(float).tolist(), strict=True))
    return Scenario(Topology(aps, links), aps, types, demand, servers, 1.0, site_cost)
