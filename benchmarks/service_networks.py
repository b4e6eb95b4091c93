"""`service` plans on random networks with thin links and large messages, against the simulator.

python benchmarks/service_networks.py [NETWORKS [FIRST_SEED]]
"""

import sys
from collections import Counter

import numpy as np

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning import make_plan
from rpwa_plugin.results.simulated import simulate
from rpwa_plugin.scenario.model import AppType, Link, Scenario, ServerModel, Topology


def thin_network(seed: int) -> Scenario:
    """5 to 16 switches and 1 to 3 types. Sites are the cheaper, the nearer they are to the root."""
    draw = np.random.default_rng(seed)
    names = [f"n{n}" for n in range(draw.integers(5, 17))]
    pairs = {(int(draw.integers(max(n - 4, 0), n)), n) for n in range(1, len(names))}
    pairs |= {(n, n + 4) for n in range(len(names) - 4) if draw.random() < 0.15}
    links = tuple(
        Link(
            names[a],
            names[b],
            round(draw.uniform(0.2, 3), 1),
            draw.choice([20, 50, 50, 100, 100, 200]).item(),
        )
        for a, b in sorted(pairs)
    )
    types, demand = {}, {}
    for name in "abc"[: draw.integers(1, 4)]:
        cycles, size = draw.uniform(5e6, 3e7), int(draw.uniform(20e3, 200e3))
        percentile = (None, None, 95, 99)[draw.integers(4)]
        types[name] = AppType(
            name,
            round(draw.uniform(40, 120) * (2 if percentile else 1)),
            round(cycles, -5),
            0.2,
            8.0,
            percentile,
            arrivals="periodic" if draw.random() < 0.25 else "poisson",
            sizes="constant" if draw.random() < 0.5 else "exponential",
            request_bytes=size,
            reply_bytes=int(size * draw.uniform(0.1, 1)) if draw.random() < 0.25 else 1000,
            workers=int(draw.choice([1, 1, 1, 2, 4])),
        )
        rps = draw.uniform(3e6, 15e6) / 8 / size
        same = types[name].arrivals == "periodic"
        for ap in names:
            if draw.random() < 0.8:
                demand[ap, name] = round(rps * (1 if same else draw.uniform(0.5, 1.5)), 1)
    servers = {name: ServerModel(name, ghz) for name, ghz in (("small", 4), ("large", 16))}
    costs = {name: float(round(3 + 2 * n + draw.uniform(0, 5))) for n, name in enumerate(names)}
    return Scenario(Topology(tuple(names), links), tuple(names), types, demand, servers, 1, costs)


def main(count: int, first: int) -> int:
    verdicts, ratios = Counter[str](), []
    print("seed  loads  cost  bound  admits  plan s  within 10%  missed")
    for seed in range(first, first + count):
        try:
            plan = make_plan(scenario := thin_network(seed), "delay-aware")
        except NoPlanError as error:
            print(f"{seed:4}  {error}")
            continue
        rows = [(r.predicted_ms, r.long_run) for r in simulate(scenario, plan).loads if r.long_run]
        own = np.array([(ms or np.inf) / (run.ms or 1e-9) for ms, run in rows])
        ratios += own.tolist()
        verdicts += (found := Counter(run.verdict for _, run in rows))
        print(
            f"{seed:4}  {len(rows):5}  {plan.cost:4g}  {plan.lower_bound or np.nan:5g}  "
            f"{plan.admitted_fraction:6.1%}  {plan.solve_seconds:6.1f}  "
            f"{np.sum(abs(own - 1) <= 0.1):10}  {found['missed']:6}",
            flush=True,
        )
    near = np.mean(abs(np.array(ratios) - 1) <= 0.1)
    low, median, high = np.percentile(ratios, [5, 50, 95])
    print(f"{len(ratios)} loads: {dict(verdicts)}. {near:.1%} are predicted within 10%.")
    print(f"Predicted over simulated: median {median:.3f}, 9 in 10 from {low:.3f} to {high:.3f}.")
    return int(verdicts["missed"] > 0 or near < 0.9)


if __name__ == "__main__":
    sys.exit(main(*[int(text) for text in [*sys.argv[1:], *["50", "0"][len(sys.argv) - 1 :]]]))
