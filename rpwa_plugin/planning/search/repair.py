"""Making an overfull layout hold, by local search.

Each step takes an overfull app or server and makes the move or swap that most lowers the weighted
overflow. If there is none, its weight rises, until the overflow is pushed on to a neighbour. So
the overflow wanders through the network until it finds room. The functions after `Repair` find a
place for apps and loads that have lost theirs, at the price of some overflow.
"""

import numpy as np

from rpwa_plugin.planning.catalogue import NONE
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.layout import Layout
from rpwa_plugin.planning.limits import TINY
from rpwa_plugin.planning.problem import Budget
from rpwa_plugin.planning.search.exchanges import Exchanges

_ROWS = 16  # of an app's loads that one step tries
_PARTNERS = 160  # other loads that it tries to swap them with
_SPARE = 0.3  # the weight of GHz kept spare for distance, against 1 for overflow
_DISTANCE = 0.3  # and of each load's own distance
_GAIN = 1e-9
_RANDOM_STEP = 0.2
_BUMP = 1.2
_EVICTABLE = 8  # apps that are considered for giving up their place


def _over(excess: Floats) -> Floats:
    return np.maximum(excess, TINY / 2)


class Repair:
    """The search may move servers too, as long as the cost stays within `max_cost`.

    It starts new apps only if it may `grow`, or when it kicks one.
    """

    def __init__(
        self,
        layout: Layout,
        rng: np.random.Generator,
        budget: Budget,
        max_cost: float,
        *,
        grow: bool = True,
    ) -> None:
        self._layout, self._arrays, self._grow = layout, layout.arrays, grow
        self._rng, self._budget, self._max_cost = rng, budget, max_cost
        self._app_weight = np.ones(len(layout.size) + len(layout.type) + len(layout.size) // 4 + 4)
        self._site_weight = np.ones(self._arrays.sites)

    def run(self, patience: int, kicks: int) -> bool:
        """Whether its apps and servers hold. `kicks` times, `patience` idle steps end in a kick."""
        layout, rng = self._layout, self._rng
        least, stalled = np.inf, 0
        while not self._budget.spent:
            app_excess, site_excess = layout.app_excess, layout.site_excess
            crowded = (site_excess[layout.site] > TINY) & (layout.type != NONE)
            overfull = np.flatnonzero((app_excess > TINY) | crowded)
            if not len(overfull):
                break
            overflow = np.maximum(app_excess, 0).sum() + np.maximum(site_excess, 0).sum()
            least, stalled = (overflow, 0) if overflow < 0.97 * least else (least, stalled + 1)
            app = overfull[rng.integers(len(overfull))]
            if stalled > patience + len(overfull):
                if not kicks or not _kick(layout, app, rng, self._max_cost):
                    return False
                least, kicks = np.inf, kicks - 1
                self._app_weight[:] = self._site_weight[:] = 1
                continue
            site = layout.site[app]
            if self._step(app) < min(overflow, 0.01) / 10:
                self._app_weight[app] *= _BUMP if app_excess[app] > TINY else 1
                self._site_weight[site] *= _BUMP if crowded[app] else 1
                if max(self._app_weight[app], self._site_weight[site]) > 100:
                    self._app_weight **= 0.7
                    self._site_weight **= 0.7
            if rng.random() < _RANDOM_STEP:
                self._step(rng.choice(layout.apps))
        return layout.holds_on_servers

    def shorten_delays(self, rounds: int) -> None:
        """Bring loads and their apps closer together, and overfill nothing."""
        self._app_weight[:] = self._site_weight[:] = 1e12
        for _ in range(rounds):
            gain = 0.0
            for app in self._layout.apps:
                for move in (self._move_server, self._move_app, *[self._move_load] * 3):
                    if self._layout.type[app] != NONE and not self._budget.spent:
                        self._budget.spend()
                        gain += move(app)
            if not gain:
                return

    def _step(self, app: int) -> float:
        """Try the cheapest sort of move first. Return the gain."""
        self._budget.spend()
        luck = self._rng.random()
        if luck < 0.05 and (gain := self._move_server(app)):
            return gain
        if luck < 0.2 and (gain := self._move_app(app)):
            return gain
        return self._move_load(app)

    def _move_load(self, app: int) -> float:
        """Swap one of the app's loads with another's, or hand it to another app or a new one."""
        layout, arrays = self._layout, self._arrays
        t, site, mine = layout.type[app], layout.site[app], layout.members(app)
        least, most, alone = arrays.min_ghz[t], arrays.max_ghz[t], len(mine) == 1
        if len(mine) > _ROWS:
            rank = self._rng.random(len(mine)) + (mine != layout.farthest[app])
            mine = mine[np.argsort(rank)[:_ROWS]]
        moves = Exchanges(layout, app, mine, *self._partners(app), self._grow)
        other, sites, swaps = moves.other, moves.sites, moves.swaps
        if not len(other):
            return 0.0
        need, other_need = moves.load + moves.spare, moves.other_load + moves.other_spare
        grows = np.minimum(np.maximum(need, least), most) - layout.cpu[app]
        if alone:
            grows[:, swaps:] = -layout.cpu[app]
        other_grows = np.minimum(np.maximum(other_need, least), most) - layout.cpu[other]
        change = self._site_change(site, grows, sites, other_grows)
        change += self._app_change(app, need - most) + self._app_change(other, other_need - most)
        spare_before = layout.spare[app] + layout.spare[other]
        change += _SPARE * (moves.spare + moves.other_spare - spare_before)
        distance = layout.size[mine, None] * (moves.there - arrays.spare(mine, site)[:, None])
        nearer = moves.here[:swaps] - arrays.spare(moves.partners, sites[:swaps])
        distance[:, :swaps] += moves.size[:swaps] * nearer
        change += _DISTANCE / most * distance
        row, column = divmod(int(change.argmin()), change.shape[1])
        if change[row, column] > -_GAIN:
            return 0.0
        moves.make(layout, row, column)
        return -float(change[row, column])

    def _partners(self, app: int) -> tuple[Ints, Floats]:
        """Other apps' loads that this one could take, the nearer the likelier, with their spare."""
        layout = self._layout
        loads = self._arrays.loads[layout.type[app]]
        here, owners = self._arrays.spare_at(layout.site[app])[loads], layout.app_of[loads]
        chosen = np.flatnonzero((here < layout.max_ghz[app]) & (owners != app) & (owners != NONE))
        if len(chosen) > _PARTNERS:
            aps = self._arrays.ap[loads[chosen]]
            rank = self._arrays.delays_ms[aps, layout.site[app]] * self._rng.random(len(chosen))
            chosen = chosen[np.argpartition(rank, _PARTNERS)[:_PARTNERS]]
        return loads[chosen], here[chosen]

    def _app_change(self, apps: Ints | int, excess: Floats) -> Floats:
        layout = self._layout
        before = _over(layout.load[apps] + layout.spare[apps] - layout.max_ghz[apps])
        return self._app_weight[apps] * (_over(excess) - before)

    def _site_change(self, site: int, grows: Floats, sites: Ints, other_grows: Floats) -> Floats:
        """The change in weighted overflow when `site` and one of `sites` use this much more."""
        layout, ghz, same = self._layout, self._layout.catalogue.ghz, sites == site
        excess = layout.used[site] - ghz[layout.fleet[site]]
        others = layout.used[sites] - ghz[layout.fleet[sites]]
        here = _over(grows + same * other_grows + excess) - _over(excess)
        there = _over(other_grows + others) - _over(others)
        return self._site_weight[site] * here + (self._site_weight[sites] * ~same) * there

    def _move_app(self, app: int) -> float:
        """Swap the app with one on another server, or move it to a server with room."""
        layout, arrays = self._layout, self._arrays
        site, blank, apps = layout.site[app], layout.free_slot(), layout.apps
        vacant = layout.sites_with_room(layout.type[app])
        other = np.concatenate([apps, np.full(len(vacant), blank)])
        sites = np.concatenate([layout.site[apps], vacant])
        own, theirs = arrays.footprint[layout.type[app]], arrays.footprint[layout.type[other]]
        least, other_least = own[0], theirs[:, 0]
        allowed = layout.fits(site, theirs - own) & layout.fits(sites, own - theirs)
        allowed &= sites != site
        if not allowed.any():
            return 0.0
        here = np.zeros(len(layout.type) + 1)  # the last is for the loads that have no app
        np.maximum.at(here, layout.app_of, arrays.spare_at(site))
        spare = arrays.spare(layout.members(app)[:, None], sites).max(axis=0)
        other_spare = here[other]
        need, other_need = layout.load[app] + spare, layout.load[other] + other_spare
        grows = np.clip(other_need, other_least, layout.max_ghz[other]) - layout.cpu[app]
        other_grows = np.clip(need, least, layout.max_ghz[app]) - layout.cpu[other]
        change = self._site_change(site, grows, sites, other_grows)
        change += self._app_change(app, need - layout.max_ghz[app])
        change += self._app_change(other, other_need - layout.max_ghz[other])
        spare_before = layout.spare[app] + layout.spare[other]
        change += (_SPARE + _DISTANCE) * (spare + other_spare - spare_before)
        best = np.where(allowed, change, np.inf).argmin()
        if change[best] > -_GAIN:
            return 0.0
        layout.move_app(app, sites[best])
        if other[best] != blank:
            layout.move_app(other[best], site)
        return -float(change[best])

    def _move_server(self, app: int) -> float:
        """Move the app's server, with all that runs on it, to a free site."""
        layout, arrays, site = self._layout, self._arrays, self._layout.site[app]
        site_cost, allowed = layout.catalogue.site_cost, layout.catalogue.allowed
        affordable = site_cost <= site_cost[site] + self._max_cost - layout.cost + 1e-9
        free = (layout.fleet == NONE) & allowed[:, layout.fleet[site]]
        sites = np.append(site, np.flatnonzero(affordable & free))
        apps = layout.apps_at(site)
        spare = np.array([arrays.spare(layout.members(a)[:, None], sites).max(0) for a in apps])
        need, most = layout.load[apps, None] + spare, layout.max_ghz[apps, None]
        used = np.clip(need, arrays.min_ghz[layout.type[apps], None], most).sum(axis=0)
        score = self._app_weight[apps, None] * (_over(need - most) - TINY / 2)
        score = (score + (_SPARE + _DISTANCE) * spare).sum(axis=0)
        score += self._site_weight[site] * (_over(used - layout.capacity[site]) - TINY / 2)
        best = score.argmin()
        if score[best] > score[0] - _GAIN:
            return 0.0
        layout.fleet[sites[best]], layout.fleet[site] = layout.fleet[site], NONE
        self._site_weight[sites[best]] = self._site_weight[site]
        for each in apps:
            layout.move_app(each, sites[best])
        return float(score[0] - score[best])


def reassign(layout: Layout, loads: Ints) -> bool:
    """Hand each load to the app that it overfills least. False if its type has no app."""
    arrays = layout.arrays
    for load in loads[np.argsort(-layout.size[loads], kind="stable")]:
        apps = np.flatnonzero(layout.type == arrays.type[load])
        if not len(apps):
            return False
        spare = np.maximum(layout.spare[apps], arrays.spare(load, layout.site[apps]))
        excess = layout.load[apps] + layout.size[load] + spare - layout.max_ghz[apps]
        app = apps[(np.maximum(excess, 0) + spare - layout.spare[apps]).argmin()]
        layout.join(load, app, layout.site[app])
    return True


def insert_app(layout: Layout, loads: Ints, rng: np.random.Generator, must: bool = False) -> bool:
    """Give loads that have no app a new one: where there is room, or in place of another.

    Unless they `must` have it, they join other apps if that overfills least.
    """
    arrays, t = layout.arrays, layout.arrays.type[loads[0]]
    servers = layout.servers
    if not layout.may_start(t) or not len(servers):
        return reassign(layout, loads)
    spare = np.full(arrays.sites, np.inf)
    spare[servers] = arrays.spare(loads[:, None], servers).max(axis=0)
    penalty = np.maximum(layout.size[loads].sum() + spare - arrays.max_ghz[t], 0) + 0.3 * spare
    options = [] if must else [(reassign_penalty(layout, loads, NONE), NONE, NONE)]
    if len(vacant := layout.sites_with_room(t)):
        site = vacant[penalty[vacant].argmin()]
        options.append((penalty[site], site, NONE))
    apps = layout.apps
    added = arrays.footprint[t] - arrays.footprint[layout.type[apps]]
    apps = apps[layout.fits(layout.site[apps], added)]
    rank = (penalty[layout.site[apps]] + 0.3 * layout.load[apps]) * (1 + rng.random(len(apps)))
    for app in apps[np.argsort(rank)[:_EVICTABLE]]:
        loss = reassign_penalty(layout, layout.members(app), app)
        options.append((penalty[layout.site[app]] + loss, layout.site[app], app))
    if not options:
        return reassign(layout, loads)
    _, site, victim = min(options, key=lambda option: option[0] * (1 + 0.5 * rng.random()))
    if site == NONE:
        return reassign(layout, loads)
    evicted = loads[:0] if victim == NONE else layout.stop(victim)
    layout.start(site, loads)
    return reassign(layout, evicted)


def reassign_penalty(layout: Layout, loads: Ints, own: int) -> float:
    """A guess at the overflow that stays if the type's other apps must take these loads."""
    arrays, t = layout.arrays, layout.arrays.type[loads[0]]
    apps = np.flatnonzero(layout.type == t)
    apps = apps[apps != own]
    if not len(apps):
        return np.inf
    spare, sizes = arrays.spare(loads[:, None], layout.site[apps]), layout.size[loads]
    unreached = np.maximum(spare.min(axis=1) + sizes - arrays.max_ghz[t], 0).sum()
    room = layout.max_ghz[apps] - layout.load[apps] - layout.spare[apps]
    near_room = np.maximum(room - np.maximum(spare.min(axis=0) - layout.spare[apps], 0), 0).sum()
    short = max(sizes.sum() - near_room, 0) + max(sizes.sum() - room.sum(), 0)
    return float(unreached + short / 2 + 0.1 * sizes.sum())


def _kick(layout: Layout, app: int, rng: np.random.Generator, max_cost: float) -> bool:
    """Change the number of apps to relieve an overfull one, or its server."""
    arrays, site, mine = layout.arrays, layout.site[app], layout.members(app)
    crowded = layout.load[app] + layout.spare[app] <= layout.max_ghz[app] + TINY
    if max_cost >= layout.catalogue.max_cost:
        _buy_near(layout, layout.farthest[app], rng)
    if crowded and rng.random() < 0.7:
        apps = layout.apps_at(site)
        losses = [reassign_penalty(layout, layout.members(a), a) * rng.uniform(1, 2) for a in apps]
        if min(losses) < np.inf:
            return reassign(layout, layout.stop(apps[np.argmin(losses)]))
    if not layout.may_start(layout.type[app]) or len(mine) == 1:
        return insert_app(layout, layout.stop(app), rng, must=True)
    apart_ms = arrays.problem.delays_ms[arrays.ap[mine], arrays.ap[layout.farthest[app]]]
    mine = mine[np.argsort(apart_ms, kind="stable")]
    half = mine[: rng.integers(1, len(mine) // 2 + 1)]
    layout.assign(half, NONE)
    return insert_app(layout, half, rng, must=True)


def _buy_near(layout: Layout, load: int, rng: np.random.Generator) -> None:
    """Put the largest server in stock at a free site near a load."""
    free = np.flatnonzero(layout.fleet == NONE)
    if len(free := free[layout.in_stock(free).any(axis=1)]):
        rank = layout.arrays.spare(load, free) * rng.uniform(1, 1.2, len(free))
        layout.enlarge_server(free[rank.argmin()])


def change_fleet(layout: Layout, fleet: Ints, rng: np.random.Generator) -> bool:
    """Put these models at the sites, and insert anew the apps that no longer fit."""
    layout.fleet = fleet.copy()
    evicted = []
    for site in np.flatnonzero(~layout.fits(np.arange(len(fleet)))).tolist():
        for app in rng.permutation(layout.apps_at(site)):
            if not layout.fits(site):
                evicted.append((-layout.spare[app], app, layout.stop(app)))
    evicted.sort(key=lambda each: each[:2])  # those that depend most on distance choose first
    return all(insert_app(layout, loads, rng) for *_, loads in evicted)


def trimmed(layout: Layout) -> Layout:
    """Turn away the farthest loads of what is overfull, until the layout holds."""
    while len(loads := np.flatnonzero(layout.parts_on_links() < 1)):
        spare = layout.arrays.spare(loads, layout.site[layout.app_of[loads]])
        layout.assign(loads[np.argsort(-spare, kind="stable")[: 1 + len(loads) // 8]], NONE)
    for app in layout.apps:
        site = layout.site[app]
        while layout.type[app] != NONE and (
            layout.load[app] + layout.spare[app] > layout.max_ghz[app] + TINY
            or (
                layout.used[site] > layout.capacity[site] + TINY
                and layout.cpu[app] > layout.arrays.min_ghz[layout.type[app]]
            )
        ):
            layout.assign([layout.farthest[app]], NONE)
    return layout
