"""Bin packing: quick heuristics, and the bounds that prove them right."""

from collections.abc import Callable

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.limits import TINY
from rpwa_plugin.planning.problem import Budget

_KICKS = 60


def fills_of(sizes: Floats, bin_of: Ints, bins: int) -> Floats:
    """The total size in each bin."""
    return np.bincount(bin_of, weights=sizes, minlength=bins).astype(float)


def most_that_fit(sizes: Floats, capacity: float) -> int:
    return int(np.searchsorted(np.sort(sizes).cumsum(), capacity + TINY, side="right"))


def first_fit(sizes: Floats, capacities: Floats) -> Ints | None:
    """Put each item, largest first, in the first bin with room. None if one finds no room.

    Both arrays have a column for each limit.
    """
    room = capacities + TINY
    bin_of = np.zeros(len(sizes), dtype=np.intp)
    for item in np.argsort(-(sizes / capacities.max(axis=0)).max(axis=1), kind="stable"):
        bin_of[item] = first = np.argmax((room >= sizes[item]).all(axis=1))
        room[first] -= sizes[item]
        if room[first].min() < 0:
            return None
    return bin_of


def evenest_fills(sizes: Floats, bins: int) -> Floats:
    """Fills, fullest first, at least as even as those of any real sharing of the items.

    Of the m largest items, some j bins hold j·⌊m/bins⌋ + min(j, m mod bins) or more, which
    weigh at least what the smallest of them do. So no sum of a concave function of the
    fills is above its sum over the result. The bound is exact if all items are alike.
    """
    top = np.concatenate([[0.0], np.sort(sizes)[::-1].cumsum()])
    m = np.arange(len(top))
    held = [(top - top[m - m // bins * j - np.minimum(j, m % bins)]).max() for j in range(bins + 1)]
    runs: list[tuple[float, int]] = []  # the least concave curve above `held`: (rise, length)
    for rise in np.diff(held):
        length = 1
        while runs and runs[-1][0] * length < rise * runs[-1][1]:
            earlier_rise, earlier_length = runs.pop()
            rise, length = rise + earlier_rise, length + earlier_length
        runs.append((rise, length))
    return np.concatenate([np.full(length, rise / length) for rise, length in runs])


def balance(
    sizes: Floats, capacities: Floats, gap: Callable[[Floats], float], budget: Budget
) -> Ints:
    """Share the items so that the bins have about equal room, until `gap(fills)` is 0."""
    bins = len(capacities)
    best = np.zeros(len(sizes), dtype=np.intp)
    room = capacities.astype(float)
    for item in np.argsort(-sizes, kind="stable"):
        best[item] = room.argmax()
        room[best[item]] -= sizes[item]
    least, trial = np.inf, best
    rng = np.random.default_rng(0)
    for _ in range(_KICKS):
        _even_out(sizes, capacities, trial, gap, budget)
        if (value := gap(fills_of(sizes, trial, bins))) <= least:
            best, least = trial, value
        if least <= 0 or bins == 1 or budget.spent:
            break
        trial = best.copy()
        fullest = np.argmax(fills_of(sizes, trial, bins) - capacities)
        kicked = np.flatnonzero(np.isin(trial, [fullest, *rng.integers(bins, size=2)]))
        trial[kicked] = rng.permutation(trial[kicked])
    return best


def _even_out(
    sizes: Floats,
    capacities: Floats,
    bin_of: Ints,
    gap: Callable[[Floats], float],
    budget: Budget,
) -> None:
    """Move and swap items while that lowers the sum of the squares of the bins' room."""
    bins = len(capacities)
    partner_sizes = np.concatenate([sizes, np.zeros(bins)])  # a move is a swap with nothing
    fills = fills_of(sizes, bin_of, bins)
    improved = True
    while improved:
        improved = False
        for source in np.argsort(capacities - fills, kind="stable"):
            if gap(fills) <= 0 or budget.spent:
                return
            budget.spend()
            items = np.flatnonzero(bin_of == source)[:200]
            partner_bins = np.concatenate([bin_of, np.arange(bins)])
            excess = fills - capacities
            shift = sizes[items, None] - partner_sizes
            gain = shift * (excess[source] - excess[partner_bins] - shift)
            if not gain.size or gain.max() <= 1e-12 * capacities[source] ** 2:
                continue
            row, partner = np.unravel_index(gain.argmax(), gain.shape)
            bin_of[items[row]] = partner_bins[partner]
            if partner < len(sizes):
                bin_of[partner] = source
            fills, improved = fills_of(sizes, bin_of, bins), True
