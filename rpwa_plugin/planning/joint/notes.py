"""Which limit keeps load from being admitted, and what would help."""

from collections.abc import Iterator

import numpy as np

from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.planning.joint.layout import Layout
from rpwa_plugin.planning.joint.search import Search
from rpwa_plugin.planning.joint.tables import NONE, Tables
from rpwa_plugin.planning.wording import turned_away
from rpwa_plugin.scenario.model import AppType
from rpwa_plugin.wording import counted, listing


def why_turned_away(layout: Layout) -> list[str]:
    """A note for each type that a layout does not admit in full."""
    tables, notes = layout.tables, []
    admitted_rps = layout.size * (layout.app_of != NONE) * tables.rps_per_ghz[tables.kind]
    for kind in tables.problem.scenario.types.values():
        t = tables.kinds.index(kind) if kind in tables.kinds else NONE
        offered_rps = tables.problem.rates_rps(kind.name).sum()
        own_rps = admitted_rps[tables.kind == t].sum()
        if own_rps < offered_rps * (1 - 1e-10):
            reasons = list(_beyond_any_app(tables, kind))
            if t != NONE and own_rps < _servable_rps(tables, kind).sum() * (1 - 1e-10):
                reasons.append(_binding_limit(layout, t))
            notes.append(" ".join([turned_away(kind.name, own_rps, offered_rps), *reasons]))
    return notes


def why_loads_do_not_fit(tables: Tables) -> list[str]:
    """The loads that no app can take whole, whatever is bought."""
    kinds = tables.problem.scenario.types.values()
    return [f"{kind.name}: {why}" for kind in kinds for why in _beyond_any_app(tables, kind)]


def why_not_all(search: Search) -> list[str]:
    """Why no plan admits all load: from counting where that shows it, else from the best plan."""
    tables = search.tables
    too_few = [
        f"{kind.name} needs at least {counted(need.apps, 'app')}, and its max_instances is "
        f"{kind.max_instances}: raise max_instances or max_cpu."
        for kind, need, limit in zip(tables.kinds, search.needs, tables.limit, strict=True)
        if need.apps > limit
    ]
    return too_few or [f"In the best plan found, {note}" for note in why_turned_away(search.best)]


def _servable_rps(tables: Tables, kind: AppType) -> Floats:
    """By access point, what an app of its own would admit."""
    rates_rps = np.zeros(tables.sites)
    if kind in tables.kinds:
        loads = tables.loads[tables.kinds.index(kind)]
        rates_rps[tables.ap[loads]] = tables.size[loads] * kind.service_rps(1)
    return rates_rps


def _beyond_any_app(tables: Tables, kind: AppType) -> Iterator[str]:
    servable_rps, largest_ghz = _servable_rps(tables, kind), tables.model_ghz.max()
    short = np.flatnonzero(servable_rps < tables.problem.rates_rps(kind.name) * (1 - 1e-10))
    if not len(short):
        return
    ghz = min(kind.max_cpu_ghz, largest_ghz)
    more_cpu = "offer a larger server" if ghz < kind.max_cpu_ghz else "raise max_cpu"
    if kind.max_instances == 0:
        yield "max_instances is 0: raise it."
    elif not tables.models:
        yield "Every server's count is 0: raise one."
    elif kind.min_cpu_ghz > largest_ghz:
        yield (
            f"min_cpu is above the {largest_ghz:g} GHz of the largest server: "
            "offer a larger server or lower min_cpu."
        )
    elif not servable_rps.any():
        idle_ms = 1e3 * kind.tail_factor / kind.service_rps(ghz) + 2 * tables.delays_ms.min()
        yield (
            f"Even an idle app with {ghz:g} GHz takes {idle_ms:.4g} ms, and the deadline is "
            f"{kind.deadline_ms:g} ms: relax it or {more_cpu}."
        )
    else:
        names = [tables.problem.scenario.access_points[ap] for ap in short]
        yield (
            f"A load goes to one app, and an app with {ghz:g} GHz carries at most "
            f"{servable_rps[short].max():.5g} requests/s, less than is offered at "
            f"{listing(names)}: {more_cpu}."
        )


def _binding_limit(layout: Layout, t: int) -> str:
    tables, kind = layout.tables, layout.tables.kinds[t]
    if not layout.may_start(t):
        return f"max_instances is {kind.max_instances}, and all are in use: raise it or max_cpu."
    large_enough = tables.model_ghz[:-1] >= kind.min_cpu_ghz
    counts = np.array([model.count is not None for model in tables.models])
    sold_out = np.flatnonzero(large_enough & counts & (layout.stock_left == 0))
    if len(sold_out) and len(layout.servers) < tables.sites:
        names = listing([f"{tables.models[m].name} ({tables.models[m].count})" for m in sold_out])
        return f"The servers on offer are all in use: raise the count of {names}."
    return (
        "A site holds one server, and those within reach have no room left: "
        "offer larger servers, or more of the largest."
    )
