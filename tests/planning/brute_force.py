"""Optimal values by trying everything, sharing no code with the planner."""

from collections import Counter
from functools import cache
from itertools import combinations, combinations_with_replacement, product
from math import inf
from operator import add

import networkx as nx
from scipy.optimize import brentq


def partitions(items):
    """Every way to split a list into groups."""
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for i, group in enumerate(rest):
            yield [*rest[:i], [items[0], *group], *rest[i + 1 :]]


def _models_at(scenario, site):
    if site in scenario.existing:
        return [scenario.servers[scenario.existing[site]]]
    return [m for m in scenario.servers.values() if m.sites is None or site in m.sites]


def cheapest_servers(scenario, ghz_by_site):
    """The least cost of servers with at least these GHz at these sites, or inf."""
    fitting = [
        [model for model in _models_at(scenario, site) if model.cpu_ghz >= ghz - 1e-9]
        for site, ghz in ghz_by_site.items()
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
    for sites in product(scenario.sites, repeat=len(sizes_ghz)):
        used = Counter()
        for site, ghz in zip(sites, sizes_ghz, strict=True):
            used[site] += ghz
        yield cheapest_servers(scenario, used), sites


def _shortest_delays(scenario):
    graph = nx.MultiGraph()
    graph.add_nodes_from(scenario.topology.switches)
    graph.add_weighted_edges_from((k.a, k.b, k.delay_ms) for k in scenario.topology.links)
    return nx.floyd_warshall(graph)


def _app_sets(scenario, kind, loads, delays):
    """Every set of apps for these access points: [(site, requests/s, spare requests/s)]."""
    for groups in partitions(loads):
        if kind.max_instances is not None and len(groups) > kind.max_instances:
            continue
        for sites in product(scenario.sites, repeat=len(groups)):
            apps = []
            for site, group in zip(sites, groups, strict=True):
                queue_ms = kind.deadline_ms - 2 * max(delays[ap][site] for ap in group)
                spare = 1e3 * kind.tail_factor / queue_ms if queue_ms > 0 else inf
                apps.append((site, sum(scenario.demand_rps[ap, kind.name] for ap in group), spare))
            yield apps


def _ghz_by_site(scenario):
    """What each plan that admits all load would use."""
    delays, aps = _shortest_delays(scenario), scenario.places
    totals = {(0.0,) * len(aps)}  # GHz at each site
    for kind in scenario.types.values():
        loads = [ap for ap in aps if (ap, kind.name) in scenario.demand_rps]
        options = set()
        for apps in _app_sets(scenario, kind, loads, delays):
            sizes = [(site, (rps + spare) / kind.service_rps(1)) for site, rps, spare in apps]
            if all(ghz <= kind.max_cpu_ghz + 1e-9 for _, ghz in sizes):
                at = (sum(max(g, kind.min_cpu_ghz) for s, g in sizes if s == ap) for ap in aps)
                options.add(tuple(at))
        totals = {tuple(map(add, total, option)) for total in totals for option in options}
    return [{ap: ghz for ap, ghz in zip(aps, total, strict=True) if ghz} for total in totals]


def least_cost(scenario):
    """The cost of the cheapest plan that admits all load, or inf."""
    return min((cheapest_servers(scenario, ghz) for ghz in _ghz_by_site(scenario)), default=inf)


def fleets(scenario, servers=None, max_cost=None):
    """(cost, model by site) of all that can be had within these limits, the cheapest first."""
    found, existing = [], scenario.existing
    choices = ([None] * (s not in existing) + _models_at(scenario, s) for s in scenario.sites)
    for models in product(*choices):
        fleet = {site: m for site, m in zip(scenario.sites, models, strict=True) if m}
        bought = {site: m for site, m in fleet.items() if site not in existing}
        prices = (
            scenario.cost_per_ghz * m.cpu_ghz if m.price is None else m.price
            for m in bought.values()
        )
        cost = sum(prices) + sum(scenario.site_cost[site] for site in bought)
        in_stock = all(m.count is None or n <= m.count for m, n in Counter(bought.values()).items())
        if (
            in_stock
            and len(bought) <= (servers or inf)
            and (max_cost is None or cost <= max_cost + 1e-9)
        ):
            found.append((cost, fleet))
    return sorted(found, key=lambda fleet: fleet[0])


def _holds(model, types):
    return model.memory_gb is None or sum(t.memory_gb for t in types) <= model.memory_gb + 1e-9


def least_cost_of_apps(scenario, apps):
    """Of the cheapest fleet that holds these apps, wherever each may stand."""

    def holds(model, here):
        types = [scenario.types[app.type] for app in here]
        return sum(app.cpu_ghz for app in here) <= model.cpu_ghz + 1e-9 and _holds(model, types)

    for cost, fleet in fleets(scenario):
        for sites in product(fleet, repeat=len(apps)):
            at = {
                site: [a for a, s in zip(apps, sites, strict=True) if s == site] for site in fleet
            }
            if all(holds(fleet[site], here) for site, here in at.items()):
                return cost
    return inf


def least_cost_surviving(scenario):
    """Of the cheapest fleet that admits all load without any one of its servers, or inf."""
    plans = _ghz_by_site(scenario)

    def does(fleet, failed):
        return any(
            failed not in used
            and all(s in fleet and ghz <= fleet[s].cpu_ghz + 1e-9 for s, ghz in used.items())
            for used in plans
        )

    good = (
        cost for cost, fleet in fleets(scenario) if fleet and all(does(fleet, s) for s in fleet)
    )
    return next(good, inf)


def most_load_split(scenario, fleet):
    """For one type with max_instances. The most that flows to given apps is their least cut."""
    [kind] = scenario.types.values()
    delays, rates = (
        _shortest_delays(scenario),
        {ap: r for (ap, _), r in scenario.demand_rps.items()},
    )
    least, most = kind.service_rps(kind.min_cpu_ghz), kind.service_rps(kind.max_cpu_ghz)
    groups = [set(c) for size in range(len(rates)) for c in combinations(rates, size + 1)]
    kinds = [  # site, the access points within reach, and the spare rate
        (site, {a for a in rates if delays[a][site] <= ms}, 1e3 * kind.tail_factor / left_ms)
        for site in scenario.sites
        for ms in {delays[ap][site] for ap in rates}
        if (left_ms := kind.deadline_ms - 2 * ms) > 1e3 * kind.tail_factor / most
    ]

    def carries(apps, fleet, group):
        total = 0
        for site, model in fleet.items():
            ghz = model.cpu_ghz
            here = [(aps, spare, max(least, spare)) for s, aps, spare in apps if s == site]
            if (free := kind.service_rps(ghz) - sum(base for *_, base in here)) < -1e-6:
                return -inf
            if not _holds(model, [kind] * len(here)):
                return -inf
            total += sum(base - spare for aps, spare, base in here if aps & group)
            total += min(free, sum(most - base for aps, _, base in here if aps & group))
        return total

    usable, total = [app for app in kinds if app[0] in fleet], sum(rates.values())
    counts = range(1, kind.max_instances + 1)
    found = 0
    for apps in (a for count in counts for a in combinations_with_replacement(usable, count)):
        cuts = (total - sum(map(rates.get, g)) + carries(apps, fleet, g) for g in groups)
        if (found := max(found, min(total, *cuts))) == total:
            break
    return found


def least_cost_split(scenario):
    total = sum(scenario.demand_rps.values()) - 1e-6
    return next(
        (c for c, fleet in fleets(scenario) if most_load_split(scenario, fleet) >= total), inf
    )


def least_apps_and_ghz(scenario):
    """For one type and servers without limit: the fewest apps, and the least GHz, for all load."""
    [kind] = scenario.types.values()
    delays = _shortest_delays(scenario)

    @cache
    def ghz(group):
        radius = min(max(delays[ap][site] for ap in group) for site in scenario.sites)
        queue_ms = kind.deadline_ms - 2 * radius
        spare = 1e3 * kind.tail_factor / queue_ms if queue_ms > 0 else inf
        rps = sum(scenario.demand_rps[ap, kind.name] for ap in group)
        return max(kind.min_cpu_ghz, (rps + spare) / kind.service_rps(1))

    loads = [ap for ap, _ in scenario.demand_rps]
    sizes = ([ghz(tuple(group)) for group in groups] for groups in partitions(loads))
    possible = [each for each in sizes if max(each) <= kind.max_cpu_ghz + 1e-9]
    return min(map(len, possible)), min(map(sum, possible))


def most_load(scenario):
    """(requests/s, cost) of the best plan for one type, which may admit loads in part."""
    [kind] = scenario.types.values()
    delays, answers = _shortest_delays(scenario), [(0, 0)]
    least, most = kind.service_rps(kind.min_cpu_ghz), kind.service_rps(kind.max_cpu_ghz)
    loads = [ap for ap, _ in scenario.demand_rps]
    subsets = (c for size in range(len(loads)) for c in combinations(loads, size + 1))
    for apps in (a for chosen in subsets for a in _app_sets(scenario, kind, list(chosen), delays)):
        if any(spare >= most for *_, spare in apps):
            continue
        sites = sorted({site for site, *_ in apps})
        for models in product(*(_models_at(scenario, site) for site in sites)):
            if any(m.count is not None and n > m.count for m, n in Counter(models).items()):
                continue
            admitted = cost = 0
            for site, model in zip(sites, models, strict=True):
                here = [(rps, spare, max(least, spare)) for s, rps, spare in apps if s == site]
                free = kind.service_rps(model.cpu_ghz) - sum(base for *_, base in here)
                wanted = sum(max(0, min(most, rps + spare) - base) for rps, spare, base in here)
                admitted += sum(min(rps, base - spare) for rps, spare, base in here)
                admitted += min(free, wanted) if free > -1e-6 else -inf
                cost += scenario.server_cost(site, model.name)
            answers.append((admitted, cost))
    best = max(admitted for admitted, _ in answers)
    return best, min(cost for admitted, cost in answers if admitted > best - 1e-6)


def _on_one_server(apps, ghz):
    """(requests/s, their total ms) of apps [(type, [(round trip, rate)])], if they fit.

    The total is None where several apps share a server that must turn load away.
    """
    loads, needs = [], []
    for kind, rates in apps:
        queue_ms = kind.deadline_ms - max(rates)[0]
        loads.append(sum(rps for _, rps in rates) / kind.service_rps(1))
        needs.append(
            1e3 * kind.tail_factor / queue_ms / kind.service_rps(1) if queue_ms > 0 else inf
        )
    rows = [(kind, load, need) for (kind, _), load, need in zip(apps, loads, needs, strict=True)]
    free = ghz - sum(max(kind.min_cpu_ghz, need) for kind, _, need in rows)
    if free < -1e-9 or any(need >= min(kind.max_cpu_ghz, ghz) for kind, _, need in rows):
        return None
    admitted_rps = 0
    for kind, load, need in sorted(rows, key=lambda row: -row[0].service_rps(1)):
        base = max(kind.min_cpu_ghz, need)
        more = max(0, min(free, min(kind.max_cpu_ghz, load + need) - base))
        free -= more
        admitted_rps += kind.service_rps(min(load, base + more - need))
    trips = sorted(pair for _, rates in apps for pair in rates)
    if admitted_rps < sum(rps for _, rps in trips) - 1e-7:
        if len(apps) > 1:
            return admitted_rps, None
        total_ms, left = 1e3 * admitted_rps / apps[0][0].service_rps(needs[0]), admitted_rps
        for ms, rps in trips:
            total_ms, left = total_ms + ms * min(rps, left), max(0, left - rps)
        return admitted_rps, total_ms

    def cpus(level):
        return [
            min(kind.max_cpu_ghz, max(kind.min_cpu_ghz, load + max(need, level * load**0.5)))
            for kind, load, need in rows
        ]

    level = 1e3
    if sum(cpus(level)) > ghz:
        level = 0 if sum(cpus(0)) >= ghz else brentq(lambda x: sum(cpus(x)) - ghz, 0, level)
    queued = sum(load / (cpu - load) for load, cpu in zip(loads, cpus(level), strict=True))
    return admitted_rps, 1e3 * queued + sum(ms * rps for ms, rps in trips)


def whole_load_plans(scenario):
    """A function that gives, for a fleet, (requests/s, their total ms or inf) of every plan."""
    delays, loads = _shortest_delays(scenario), list(scenario.demand_rps)

    @cache
    def at_site(site, here, model):
        """What each way to share these loads among apps gives, with the apps by type."""
        found = []
        for groups in partitions(list(here)):
            if all(len({name for _, name in group}) == 1 for group in groups):
                apps = [
                    (
                        scenario.types[group[0][1]],
                        [(2 * delays[ap][site], scenario.demand_rps[ap, t]) for ap, t in group],
                    )
                    for group in groups
                ]
                fits = _holds(model, [kind for kind, _ in apps])
                if fits and (answer := _on_one_server(apps, model.cpu_ghz)):
                    found.append((*answer, [kind.name for kind, _ in apps]))
        return found

    @cache
    def on(fleet):
        answers, models = [], dict(fleet)
        for where in product([None, *models], repeat=len(loads)):
            sites = sorted(set(where) - {None})
            here = {s: tuple(k for k, w in zip(loads, where, strict=True) if w == s) for s in sites}
            for ways in product(*(at_site(s, here[s], models[s]) for s in sites)):
                apps = Counter(name for *_, names in ways for name in names)
                if all(n <= (scenario.types[t].max_instances or inf) for t, n in apps.items()):
                    totals = [ms for _, ms, _ in ways]
                    answers.append(
                        (sum(w[0] for w in ways), inf if None in totals else sum(totals))
                    )
        return answers

    return lambda fleet: on(tuple(fleet.items()))


def best_within(scenario, servers=None, max_cost=None):
    """The most requests/s, the least mean ms among those known, and whether all are known."""
    plans_on = whole_load_plans(scenario)
    answers = [a for _, fleet in fleets(scenario, servers, max_cost) for a in plans_on(fleet)]
    most_rps = max(rps for rps, _ in answers)
    totals = [ms for rps, ms in answers if rps > most_rps - 1e-7]
    return most_rps, min(totals) / (most_rps or 1), inf not in totals
