"""A Lagrangian bound over sites, which also tells which sites a good plan uses.

Give each load a price, and let each site buy the server and serve the loads that pay it best,
whether or not other sites serve them too. A plan collects every price once, so for any prices

    the plan's cost ≥ Σ prices + Σ over its sites of (the site's cost - the most it can gain).

Good prices are found by subgradient steps: a load that no site takes becomes dearer, and one that
several take becomes cheaper. A type that can be served from almost anywhere has only two prices,
for an app and for a GHz, of which any plan has at least those of its `TypeBound`.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import product
from math import ceil, inf

import numpy as np

from rpwa_plugin.planning.arrays import ProblemArrays
from rpwa_plugin.planning.bounds.counting import TypeBound
from rpwa_plugin.planning.bounds.rings import Profits, Rings, server_patterns
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.problem import Budget

_ROUNDS, _CUT_ROUNDS = 200, 30
_FIRST_STEP, _LAST_STEP = 0.6, 0.025
_MOMENTUM = 0.7
_REVIEW = 33  # rounds between two looks at all sites: the others see only the best sites
_LEVELS, _LAST_LEVELS = 10, 30  # of rent: see Profits
_CELLS_PER_STEP = 25_000


@dataclass(frozen=True)
class Cut:
    """For any plan, total ≤ the gains of its sites + price × the apps, or the GHz, of one type.

    With no type, the last term is the price of its servers.
    """

    total: float
    gains: Floats
    type: int | None = None
    price: float = 1.0
    by_app: bool = False


@dataclass(frozen=True)
class Offers:
    """What each of some sites would do at some prices."""

    total: float  # all prices
    gain: Floats  # by site: what it collects less the price of its server
    apps: Ints  # [site, type]
    ghz_price: Ints  # by site: which price of a GHz bounds its gain
    profits: dict[int, Profits]  # by type


class SitePrices:
    """The prices, and the sites, apps and loads that were chosen at them of late."""

    def __init__(
        self, arrays: ProblemArrays, bounds: Sequence[TypeBound], types: list[int]
    ) -> None:
        self.arrays, self.rings = arrays, {t: Rings(arrays, t) for t in types}
        self._patterns = server_patterns(arrays)
        catalogue = arrays.catalogue
        per_ghz = catalogue.price[:-1] / catalogue.ghz[:-1]
        whole = per_ghz + catalogue.least_site_cost / catalogue.ghz[:-1]
        sold = catalogue.counted[:-1] | ~catalogue.counted.any()
        self._per_ghz = max(per_ghz[sold].min(), whole[sold].min() / 2) or 1.0
        self._ghz_prices = np.array([0, self._per_ghz])
        # Without patterns, a GHz is paid for at that price, which may be above its own.
        self._is_cost = self._patterns is not None or self._per_ghz <= per_ghz.min()
        self._loose = ~np.isin(np.arange(len(arrays.types)), types)
        self._needs = np.array([[b.apps, b.cpu_ghz] for b in bounds]).T  # [apps or GHz, type]
        self._need_prices = np.outer([0, self._per_ghz], self._loose)
        self._need_slopes = np.zeros_like(self._need_prices)
        self._prices, self._slopes = {}, {}  # by type and load
        for t, rings in self.rings.items():
            spare = arrays.least_spare[arrays.loads[t]]
            self._prices[t] = 1.15 * self._per_ghz * rings.sizes / (1 - spare / arrays.max_ghz[t])
            self._slopes[t] = np.zeros(len(spare))
        # Each load of the tightest type starts with its share of the site that is cheapest for it.
        reach = (tightest := self.rings[types[0]]).ring < tightest.count
        each = (catalogue.site_cost + catalogue.price[:-1].min() / 2) / np.maximum(reach.sum(1), 1)
        self._prices[types[0]] += np.where(reach, each[:, None], inf).min(axis=0)
        self.servers, self._fixed = 1, np.zeros(arrays.sites, dtype=bool)
        self._most_apps = {t: own.most_apps for t, own in self.rings.items()}  # that a step tries
        self._use = np.zeros(arrays.sites)  # how often each was chosen of late
        self.cuts: list[Cut] = []
        self._best, self.regret = -inf, np.zeros(arrays.sites)  # what opening a site adds to it
        self.bound = -inf  # on the cost of any plan that admits all load
        self.bound_if_open = np.full(arrays.sites, -inf)  # and of any that has a server at a site

    def improve(self, servers: int, budget: Budget) -> None:
        """Find good prices. Every plan must be known to have this many servers or more."""
        self.servers, seconds, work = servers, budget.seconds_left, budget.work_left
        rounds, done = 0, 0.0
        while done < 1 and not budget.spent:
            if rounds % _REVIEW == 0 or rounds in (5, 14):
                core = self._review(_LEVELS, budget)
            if budget.spent:
                break
            self._step(core, _FIRST_STEP * (_LAST_STEP / _FIRST_STEP) ** done, 0.97, budget)
            rounds += 1
            used = max(_used(budget.seconds_left, seconds), _used(budget.work_left, work))
            done = max(rounds / _ROUNDS, used / 0.97)
        if rounds:  # the steps would be wasted without it, so it may take from the time for others
            self._review(_LAST_LEVELS, self.arrays.problem.budget)

    @property
    def usual_servers(self) -> int:
        """How many sites are chosen at these prices."""
        return round(self._use.sum())

    def cuts_for(
        self, sites: Ints, candidates: Ints, budget: Budget, rounds: int = _CUT_ROUNDS
    ) -> Iterator[Cut]:
        """Cuts that are tight for plans on these sites. They hold for plans on the candidates."""
        for (t, rings), by_app in product(self.rings.items(), (True, False)):
            price = self._per_ghz * (0.95 * self.arrays.max_ghz[t] if by_app else 1)
            per_ghz, each = np.array([0.0 if by_app else price]), np.arange(len(sites))
            paid = by_app * price * np.arange(rings.most_apps + 1)[:, None]
            prices, slopes, most, best = self._prices[t], np.zeros(1), -inf, self._prices[t]
            for step in np.geomspace(0.5, 1.5 / rounds, rounds):
                if budget.spent:
                    return
                profits = _profits(rings, sites, prices, per_ghz, _LEVELS, budget)
                gains = profits.bound[:, 0] - paid
                if (bound := prices.sum() - gains.max(axis=0).sum()) > most:
                    most, best = bound, prices
                served = profits.served(each, gains.argmax(axis=0), 0 * each)
                prices, slopes = self._moved(t, prices, slopes, served, step)
            profits = _profits(rings, candidates, best, per_ghz, _LAST_LEVELS, budget)
            gains = np.zeros(self.arrays.sites)
            gains[candidates] = (profits.bound[:, 0] - paid).max(axis=0)
            yield Cut(float(best.sum()), gains, t, price, by_app)

    def choose_sites(
        self, rng: np.random.Generator, budget: Budget, extra: int
    ) -> tuple[Ints, Floats, dict[int, Floats]] | None:
        """Sites for a plan; their mean apps, [site, type]; and by type, the loads that each takes.

        The sites that are chosen most often are opened for good, a few at a time, and the prices
        adapt. There are at least `extra` more than at the best prices.
        """
        dive = copy(self)
        for name in (
            "_prices",
            "_slopes",
            "_need_prices",
            "_need_slopes",
            "_fixed",
            "_use",
            "_most_apps",
        ):
            setattr(dive, name, getattr(self, name).copy())
        dive.servers = max(self.servers, int(self._use.sum() + extra) if extra else 0)
        enough = int(self._use.sum() + rng.random()) + extra
        core, step = self._core(self.regret, enough + 8), rng.uniform(0.05, 0.2)
        own = budget.portion(0.3)
        while True:
            for _ in range(0 if own.spent else 8):
                dive._step(core, step, 0.9, own)
            use = dive._use * ~dive._fixed
            if use.sum() < 0.4 or (dive._fixed.sum() >= enough and dive._covered()):
                break
            count = max(1, np.count_nonzero(use > 0.9), int(use.sum() / 3))
            dive._fixed[np.argsort(-use * rng.uniform(0.8, 1, len(use)))[:count]] = True
        sites = np.flatnonzero(dive._fixed)
        own = budget.portion(0.15)
        steps = [
            dive._step(sites, step / 2, 0.9, own) for _ in range(15) if len(sites) and not own.spent
        ]
        if not steps:
            return None
        apps = np.mean([apps for apps, _ in steps], axis=0)
        return sites, apps, {t: np.sum([served[t] for _, served in steps], 0) for t in self.rings}

    def _covered(self) -> bool:
        return all((r.ring[self._fixed] < r.count).any(axis=0).all() for r in self.rings.values())

    def _offers(self, sites: Ints, levels: int, budget: Budget, *, rough: bool) -> Offers:
        arrays, price, (per_app, per_ghz) = self.arrays, self._ghz_prices, self._need_prices
        profits = {
            t: _profits(
                rings, sites, self._prices[t], price, levels, budget, rough * self._most_apps[t]
            )
            for t, rings in self.rings.items()
        }
        total = sum(map(np.sum, self._prices.values())) + (self._need_prices * self._needs).sum()
        if self._patterns is None:  # GHz are bought at their price, whatever the servers
            apps = np.zeros((len(sites), len(per_app)), dtype=np.intp)
            for t, each in profits.items():
                apps[:, t] = each.bound[:, 1].argmax(axis=0)
            gain = np.sum([each.bound[:, 1].max(axis=0) for each in profits.values()], axis=0)
            return Offers(total, gain, apps, np.ones(len(sites), dtype=np.intp), profits)
        apps, models = self._patterns
        known = np.all([apps[:, t] < len(each.bound) for t, each in profits.items()], axis=0)
        apps, models = apps[known], models[known]
        by_app = (per_ghz[:, None] - price) * self._loose_cpu() + per_app[:, None]
        catalogue = arrays.catalogue
        fixed = apps @ by_app + catalogue.ghz[models, None] * price - catalogue.price[models, None]
        gains = np.sum([each.bound[apps[:, t]] for t, each in profits.items()], axis=0)
        gains += fixed[:, :, None]
        least = gains.min(axis=1)  # [pattern, site]
        if arrays.catalogue.differs_by_site:
            least[~catalogue.allowed[sites].T[models]] = -catalogue.price.max()  # as if no apps
        best, site = least.argmax(axis=0), np.arange(len(sites))
        return Offers(total, least[best, site], apps[best], gains[best, :, site].argmin(1), profits)

    def _loose_cpu(self) -> Floats:
        """[type, price of a GHz]: the CPU of an app that is paid by the GHz."""
        pays = self._need_prices[1, :, None] > self._ghz_prices
        cpu = np.where(pays, self.arrays.max_ghz[:, None], self.arrays.min_ghz[:, None])
        return cpu * self._loose[:, None]

    def _chosen(self, net: Floats) -> Ints:
        return np.sort(np.argsort(net, kind="stable")[: max(self.servers, (net < 0).sum())])

    def _review(self, levels: int, budget: Budget) -> Ints:
        """Look at all sites, keep the cuts if they are the best, and return the best sites."""
        count = self.arrays.sites
        gain, by_type = np.zeros(count), {t: np.zeros(count) for t in self.rings}
        for sites in np.array_split(np.arange(count), 1 + count // 100):  # these fit in the cache
            if budget.spent:
                return sites
            offers = self._offers(sites, levels, budget, rough=False)
            gain[sites] = offers.gain
            for t, profits in offers.profits.items():
                by_type[t][sites] = profits.bound[:, 1].max(axis=0)
        net = self.arrays.catalogue.site_cost - gain
        chosen = self._chosen(net)
        if (bound := offers.total * (1 - 1e-7) + net[chosen].sum()) > self._best:
            self.cuts = [
                Cut(p.sum(), by_type[t], t, self._per_ghz) for t, p in self._prices.items()
            ]
            self.cuts += [Cut(offers.total, gain)] * (self._patterns is not None)
            self._best, self.regret = bound, np.maximum(net - max(0, net[chosen].max()), 0)
            if self._is_cost:
                self.bound, self.bound_if_open = bound, bound + self.regret
        return self._core(net, 15 + int(1.5 * max(self.servers, self._use.sum())))

    def _core(self, net: Floats, count: int) -> Ints:
        """The best sites, those chosen of late, and for each load the best that reach it.

        Where sites cost the same, the best ones lie side by side. Without the others, the prices
        of the loads that they leave out would grow without end.
        """
        order = np.argsort(net, kind="stable")
        core = [order[:count], np.flatnonzero(self._use > 0.02)]
        for rings in self.rings.values():
            core.append(order[(rings.ring[order] < rings.count).argmax(axis=0)])
        return np.unique(np.concatenate(core))

    def _step(
        self, sites: Ints, step: float, memory: float, budget: Budget
    ) -> tuple[Ints, dict[int, Floats]]:
        """Move the prices. Return the apps and, by type, the loads of the sites that are chosen."""
        offers = self._offers(sites, _LEVELS, budget, rough=True)
        net = self.arrays.catalogue.site_cost[sites] - offers.gain
        chosen = self._chosen(np.where(self._fixed[sites], -inf, net))
        apps, price, served = offers.apps[chosen], offers.ghz_price[chosen], {}
        self._use *= memory
        self._use[sites[chosen]] += 1 - memory
        for t, profits in offers.profits.items():
            self._most_apps[t] = min(apps[:, t].max() + 1, self.rings[t].most_apps)
            served[t] = profits.served(chosen, apps[:, t], price)
            moved = self._moved(t, self._prices[t], self._slopes[t], served[t], step)
            self._prices[t], self._slopes[t] = moved
        if self._patterns is not None:
            got = np.array([apps, apps * self._loose_cpu().T[price]]).sum(axis=1)
            self._need_slopes = _smoothed(self._need_slopes, np.maximum(1 - got / self._needs, -2))
            scale = 0.07 * self._per_ghz * np.array([self.arrays.max_ghz, self._loose])
            self._need_prices = np.maximum(self._need_prices + step * scale * self._need_slopes, 0)
        return apps, served

    def _moved(
        self, t: int, prices: Floats, slopes: Floats, served: Floats, step: float
    ) -> tuple[Floats, Floats]:
        """The prices of a type's loads, and their smoothed subgradient, after one step."""
        short, base = 1 - served.sum(axis=0), self._per_ghz * self.rings[t].sizes
        slopes = _smoothed(slopes, short / max(1, short.std()))
        scale = np.maximum(prices - base, 0) + 0.15 * base  # remote loads need far larger steps
        return np.maximum(prices + scale * np.expm1(step * slopes), 0), slopes


def priced_bound(arrays: ProblemArrays, t: int, bound: TypeBound, budget: Budget) -> TypeBound:
    """A type's bound, raised by the cuts for plans that have every site open."""
    sites = np.arange(arrays.sites)
    for cut in SitePrices(arrays, [], [t]).cuts_for(sites, sites, budget, rounds=80):
        least = (cut.total * (1 - 1e-7) - cut.gains.sum()) / cut.price
        if cut.by_app:
            bound = bound.with_apps(ceil(least))
        else:
            bound = replace(bound, cpu_ghz=max(bound.cpu_ghz, least))
    return bound


def _profits(
    rings: Rings,
    sites: Ints,
    prices: Floats,
    per_ghz: Floats,
    levels: int,
    budget: Budget,
    most_apps: int = 0,
) -> Profits:
    cells = len(rings.sizes) + rings.most_apps * rings.count * levels
    budget.spend(3 + len(sites) * cells / _CELLS_PER_STEP)
    return Profits(rings, sites, prices, per_ghz, levels, most_apps)


def _smoothed(old: Floats, new: Floats) -> Floats:
    return _MOMENTUM * old + (1 - _MOMENTUM) * new


def _used(left: float, whole: float) -> float:
    return 1 - left / whole if whole < inf else 0.0
