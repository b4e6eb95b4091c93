"""The loads of a type as each site sees them, and what a site can earn if loads have prices."""

import numpy as np

from rpwa_plugin.planning.arrays import ProblemArrays
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.layout import Layout
from rpwa_plugin.planning.limits import TINY, within

_MAX_RINGS = 20
_MAX_PATTERNS = 1500
_IN_REACH = 0.9  # the part of all pairs of load and site above which a type is served from anywhere
_THINNEST = 0.012  # of max_cpu: the mean width of a ring, if there are fewer
_NEVER = 1e15  # the loss of an app whose radius is an empty ring


def priced_types(arrays: ProblemArrays) -> list[int]:
    """The types whose loads get a price each, the tightest first."""
    types = list(filter(arrays.distance_matters, arrays.tightest_first))
    return types[:1] + [t for t in types[1:] if arrays.reach(arrays.sample(t)).mean() < _IN_REACH]


def server_patterns(arrays: ProblemArrays) -> tuple[Ints, Ints] | None:
    """The ways to fill a server, as apps by type and a model; or None if they are too many."""
    catalogue, apps = arrays.catalogue, np.zeros((1, 0), dtype=np.intp)
    for t in range(len(arrays.types)):
        counts = np.arange(arrays.most_on_a_site(t) + 1)
        apps = np.column_stack([apps.repeat(len(counts), axis=0), np.tile(counts, len(apps))])
        fits = within((apps @ arrays.footprint[: t + 1])[:, None], catalogue.capacity[:-1])
        apps, fits = apps[fits.any(axis=1)], fits[fits.any(axis=1)]
        if len(apps) > _MAX_PATTERNS:
            return None
    # A model is needless if one that is no dearer, and that its sites may have too, has all the CPU.
    ample = fits & ((apps @ arrays.max_ghz)[:, None] <= catalogue.ghz[:-1] + TINY)
    instead = np.triu(catalogue.price[:-1, None] <= catalogue.price[:-1], 1)
    fits &= ~(ample @ (instead & ~(~catalogue.allowed.T @ catalogue.allowed)))
    pattern, model = fits.nonzero()
    return (apps[pattern], model) if len(model) <= _MAX_PATTERNS else None


class Rings:
    """Around each site, the loads lie in rings, by the spare GHz that they ask for there.

    An app's *radius* is the ring of its farthest load. It keeps that ring's least spare, or more.
    """

    def __init__(self, arrays: ProblemArrays, t: int) -> None:
        loads, sites = arrays.loads[t], np.arange(arrays.sites)
        self.sizes, self.min_ghz = arrays.size[loads], arrays.min_ghz[t]
        self.max_ghz = arrays.max_at[t] + TINY  # by site
        spare, reach = np.ascontiguousarray(arrays.spare(loads).T), arrays.reach(loads).T
        least = spare.min()
        width = spare.max(where=reach, initial=least) - least + TINY
        self.count = min(_MAX_RINGS, 1 + int(width / (_THINNEST * arrays.max_ghz[t])))
        ring = self.count * np.sqrt((spare - least) / width)  # thinner where most apps end
        # [site, load]. It is `count` for a load that is out of reach.
        self.ring = np.where(reach, np.minimum(ring, self.count - 1), self.count).astype(np.int8)
        cells = np.full((self.count + 1) * len(sites), np.inf)
        cell = self.ring.astype(np.intp) * len(sites) + sites[:, None]
        np.minimum.at(cells, cell.ravel(), spare.ravel())
        self.spare: Floats = cells.reshape(-1, len(sites))[:-1]  # [ring, site]: inf if it is empty
        self.most_apps = arrays.most_on_a_site(t)


class Profits:
    """`bound[apps, GHz price, site]`: the most that a site's loads pay, less the price of its GHz.

    The room in an app is given a rent per GHz, which is no lower for a larger radius. Whatever the
    rents, the site earns at most the rent of all its room, plus what each load pays above the rent
    of the smallest app that reaches it. Dynamic programming finds the best radii against the
    lowest such bound, an app at a time, with `levels` rents to choose from.
    """

    def __init__(
        self, rings: Rings, sites: Ints, prices: Floats, per_ghz: Floats, levels: int
    ) -> None:
        self._rings, self._sites = rings, sites
        self._order = np.argsort(-prices / rings.sizes, kind="stable")
        ranked = self._order[np.linspace(0, len(prices) - 1, levels).astype(int)]
        rents = np.unique(np.concatenate([prices[ranked] / rings.sizes[ranked], per_ghz, [0]]))
        # From here on, arrays are [radius, rent, GHz price, site].
        self._above = above = self._paid_above(prices, rents)[:, :, None]
        spare, rent, price = (
            rings.spare[:, None, None, sites],
            rents[:, None, None],
            per_ghz[:, None],
        )
        empty = np.isinf(spare)
        spare = np.where(empty, 0, spare)
        one_app = np.maximum(rent - price, 0) * rings.max_ghz[sites]
        one_app = one_app + np.minimum(rent - price, 0) * np.maximum(spare, rings.min_ghz)
        one_app += above - rent * spare - _NEVER * empty
        self._tables: list[Floats] = []  # by apps: for this radius and rent of the widest, at most
        for _ in range(rings.most_apps):
            if self._tables:
                table = _running(np.maximum, self._tables[-1] - above)
                table += one_app
            else:
                table = one_app.copy()
            _running(np.minimum, table.swapaxes(0, 1))
            self._tables.append(table)
        bounds = [table[:, -1].max(axis=0) for table in self._tables]
        self.bound: Floats = np.array([np.zeros_like(bounds[0]), *bounds])

    def _paid_above(self, prices: Floats, rents: Floats) -> Floats:
        """What the loads out to each ring pay above each rent."""
        rings, count = self._rings, len(self._sites)
        shape = rings.count + 1, len(rents), count
        level = np.searchsorted(rents, prices / rings.sizes, side="right") - 1
        cell = rings.ring[self._sites].astype(np.intp) * len(rents) + level
        cell = (cell * count + np.arange(count)[:, None]).ravel()
        paid, ghz = (
            np.bincount(cell, np.tile(each, count), np.prod(shape)).reshape(shape)[:-1]
            for each in (prices, rings.sizes)
        )
        for sums in (paid, ghz):
            _running(np.add, sums.swapaxes(0, 1)[::-1])
        return _running(np.add, paid - rents[:, None] * ghz)

    def served(self, chosen: Ints, apps: Ints, price: Ints) -> Floats:
        """[site, load]: the part of each load that the best apps of these of the sites take."""
        rings, sites = self._rings, self._sites[chosen]
        ring, level = (np.full(len(chosen), size - 1) for size in self._above.shape[:2])
        radii = []
        for count in range(apps.max(initial=0), 0, -1):
            i = np.flatnonzero(apps >= count)
            s, j, table = chosen[i], price[i], self._tables[count - 1]
            profit = table[:, level[i], j, s] - (apps[i] > count) * self._above[:, level[i], 0, s]
            inside = np.arange(rings.count)[:, None] <= ring[i]
            ring[i] = np.where(inside, profit, -np.inf).argmax(axis=0)
            least = table[ring[i], level[i], j, s]
            level[i] = (table[ring[i], :, j, s] <= least[:, None]).argmax(axis=1)
            radii.append((i, ring[i]))
        sizes, ring_of = rings.sizes[self._order], rings.ring[sites][:, self._order]
        left = np.tile(sizes, (len(chosen), 1))
        for i, radius in reversed(radii):  # the smallest app takes the best loads first
            inside = left[i] * (ring_of[i] <= radius[:, None])
            room = rings.max_ghz[sites[i]] - rings.spare[radius, sites[i]]
            left[i] -= np.clip(room[:, None] - inside.cumsum(axis=1) + inside, 0, inside)
        parts = np.empty_like(left)
        parts[:, self._order] = 1 - left / sizes
        return parts


def start_apps(layout: Layout, t: int, sites: Ints, apps: Ints, parts: Floats) -> None:
    """Start this many apps at each site. A load goes where `parts[site, load]` is largest.

    A site's apps are filled from the outside in, so the innermost may be overfull.
    """
    arrays, loads = layout.arrays, layout.arrays.loads[t]
    sites, apps, parts = sites[apps > 0], apps[apps > 0], parts[apps > 0]
    site_of = sites[(parts - arrays.spare(loads)[:, sites].T / 100).argmax(axis=0)]
    for site, count in zip(sites.tolist(), apps.tolist(), strict=True):
        left = loads[site_of == site]
        left = left[np.argsort(-arrays.spare(left, site), kind="stable")]
        for later in reversed(range(min(count, len(left)))):
            middles = arrays.size[left].cumsum() - arrays.size[left] / 2
            fit = np.searchsorted(middles, arrays.max_ghz[t] - arrays.spare(left[0], site))
            taken = np.clip(fit, 1, len(left) - later) if later else len(left)
            layout.start(site, left[:taken])
            left = left[taken:]


def _running(combine: np.ufunc, array: np.ndarray) -> Floats:
    """Accumulate along the first axis, in place. This is faster than NumPy's own way."""
    for i in range(1, len(array)):
        combine(array[i - 1], array[i], out=array[i])
    return array
