"""Optimal values by trying everything, sharing no code with the planner."""

from collections import Counter
from itertools import product
from math import inf


def partitions(items):
    """Every way to split a list into groups."""
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for i, group in enumerate(rest):
            yield [*rest[:i], [items[0], *group], *rest[i + 1 :]]


def cheapest_servers(scenario, ghz_by_site):
    """The least cost of servers with at least these GHz at these sites, or inf."""
    fitting = [
        [model for model in scenario.servers.values() if model.cpu_ghz >= ghz - 1e-9]
        for ghz in ghz_by_site.values()
    ]
    costs = [
        sum(scenario.server_cost(s, m.name) for s, m in zip(ghz_by_site, models, strict=True))
        for models in product(*fitting)
        if all(model.count is None or n <= model.count for model, n in Counter(models).items())
    ]
    return min(costs, default=inf)


def best_dala(kind, rates, worst_ms):
    """(admitted requests/s, apps, GHz) of the best sharing of one type's loads."""
    spare = 1e3 * kind.tail_factor / (kind.deadline_ms - 2 * worst_ms)
    capacity = kind.service_rps(kind.max_cpu_ghz) - spare
    answers = []
    for groups in partitions(rates):
        if len(groups) <= (kind.max_instances or inf):
            loads = [min(capacity, sum(group)) for group in groups]
            ghz = sum(max(kind.min_cpu_ghz, (load + spare) / kind.service_rps(1)) for load in loads)
            answers.append((round(sum(loads), 7), len(groups), ghz))
    return min(answers, key=lambda answer: (-answer[0], *answer[1:]))


def placements(scenario, sizes_ghz):
    """(cost, site by app) of every way to place apps of these sizes."""
    for sites in product(scenario.access_points, repeat=len(sizes_ghz)):
        used = Counter()
        for site, ghz in zip(sites, sizes_ghz, strict=True):
            used[site] += ghz
        yield cheapest_servers(scenario, used), sites
