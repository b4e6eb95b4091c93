"""Why a layout turns load away, and what would help."""

from collections.abc import Iterator
from math import inf

import numpy as np

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.planning.joint.arrays import NONE, TINY, ProblemArrays
from rpwa_plugin.planning.joint.layout import Layout
from rpwa_plugin.planning.notes import (
    NO_INSTANCES,
    NO_SERVERS,
    too_far,
    too_large,
    too_slow,
    turned_away,
)
from rpwa_plugin.planning.queueing import spare_needed_rps
from rpwa_plugin.scenario.model import AppType
from rpwa_plugin.wording import counted, listing


def why_turned_away(layout: Layout) -> list[str]:
    """A note for each type that a layout does not admit in full."""
    arrays, notes = layout.arrays, []
    admitted_rps = layout.admitted_ghz * arrays.rps_per_ghz[arrays.kind]
    for kind in arrays.problem.scenario.types.values():
        t = arrays.kinds.index(kind) if kind in arrays.kinds else NONE
        offered_rps = arrays.problem.rates_rps(kind.name).sum()
        own_rps = admitted_rps[arrays.kind == t].sum()
        if own_rps < offered_rps * (1 - 1e-10):
            reasons = list(beyond_any_app(arrays, kind))
            if t != NONE and own_rps < _servable_rps(arrays, kind).sum() * (1 - 1e-10):
                reasons.append(_binding_limit(layout, t))
            notes.append(" ".join([turned_away(kind.name, own_rps, offered_rps), *reasons]))
    return notes


def checked_notes(layout: Layout, *, baseline: bool = False) -> list[str]:
    """Why load is turned away. NoPlanError if all is, unless a baseline's sites are to blame."""
    arrays, notes = layout.arrays, why_turned_away(layout)
    if arrays.kinds and not Layout(arrays).in_stock(np.flatnonzero(arrays.useful)).any():
        prices = (arrays.site_cost[:, None] + arrays.price[:-1])[
            (arrays.allowed.T & arrays.useful).T
        ]
        raise NoPlanError(
            f"No load can be admitted for a cost of {arrays.max_cost:g}: the cheapest server "
            f"within reach of any costs {prices.min():g}. Raise --max-cost."
        )
    if notes and not len(layout.apps) and not (baseline and arrays.kinds):
        raise NoPlanError("\n  ".join(["No load can be admitted.", *notes]))
    if baseline and not layout.admits_all:
        notes.append("A baseline's sites follow its rule alone: delay-aware may admit more.")
    return notes


def _servable_rps(arrays: ProblemArrays, kind: AppType) -> Floats:
    """By access point, what an app of its own would admit."""
    rates_rps = np.zeros(len(arrays.delays_ms))
    if kind in arrays.kinds:
        loads = arrays.loads[arrays.kinds.index(kind)]
        rates_rps[arrays.ap[loads]] = arrays.size[loads] * kind.service_rps(1)
    return rates_rps


def beyond_any_app(arrays: ProblemArrays, kind: AppType) -> Iterator[str]:
    """Why some loads fit in no app, whatever is bought."""
    servable_rps, largest_ghz = _servable_rps(arrays, kind), arrays.model_ghz.max()
    short = np.flatnonzero(servable_rps < arrays.problem.rates_rps(kind.name) * (1 - 1e-10))
    if not len(short):
        return
    ghz = min(kind.max_cpu_ghz, largest_ghz)
    if kind.max_instances == 0:
        yield NO_INSTANCES
    elif not arrays.models:
        yield NO_SERVERS
    elif kind.min_cpu_ghz > largest_ghz:
        yield (
            f"min_cpu is above the {largest_ghz:g} GHz of the largest server: "
            "offer a larger server or lower min_cpu."
        )
    else:
        names, own_ms = arrays.problem.scenario.places, arrays.problem.delays_ms.diagonal()
        local_rps = kind.service_rps(ghz) - spare_needed_rps(kind, own_ms)
        remote = servable_rps[short] < local_rps[short] - kind.service_rps(2 * TINY)
        if len(far := short[remote]):
            yield too_far(servable_rps[far].max(), [names[ap] for ap in far])
        elif not servable_rps.any():
            yield too_slow(kind, ghz, arrays.delays_ms.min())
        if servable_rps.any() and len(large := short[~remote]):
            yield too_large(kind, ghz, servable_rps[large].max(), [names[ap] for ap in large])


def _binding_limit(layout: Layout, t: int) -> str:
    arrays, kind = layout.arrays, layout.arrays.kinds[t]
    if not layout.may_start(t):
        return f"max_instances is {kind.max_instances}, and all are in use: raise it or max_cpu."
    free = np.flatnonzero(layout.model == NONE)
    if arrays.problem.servers == len(layout.servers) and len(free):
        return f"The limit is {counted(len(layout.servers), 'server')}: raise --servers."
    if (arrays.allowed[free] & (layout.stock_left > 0) & ~layout.in_stock(free)).any():
        return f"The limit is a cost of {arrays.max_cost:g}: raise --max-cost."
    large_enough = arrays.model_ghz[:-1] >= kind.min_cpu_ghz
    all_bought = arrays.stock - layout.stock_left == [model.count or inf for model in arrays.models]
    has_site = arrays.allowed[layout.model == NONE].any(axis=0)
    if len(sold_out := np.flatnonzero(large_enough & all_bought & has_site)):
        names = listing([f"{arrays.models[m].name} ({arrays.models[m].count})" for m in sold_out])
        return f"The servers on offer are all in use: raise the count of {names}."
    few = arrays.tied or arrays.problem.scenario.listed_sites
    return (
        "A site holds one server, and those within reach have no room left: "
        f"offer larger servers, or {'more `sites`' if few else 'more of the largest'}."
    )
