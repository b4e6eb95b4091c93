"""Making an overfull layout hold, by local search.

Each step takes an overfull app or server and makes the move or swap that most lowers the weighted
overflow. If there is none, its weight rises, until the overflow is pushed on to a neighbour. So
the overflow wanders through the network until it finds room.
"""

import numpy as np

from rpwa_plugin.planning.budget import Budget
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.joint.layout import Layout
from rpwa_plugin.planning.joint.seating import reseat
from rpwa_plugin.planning.joint.tables import NONE, TINY

_ROWS = 16  # of an app's loads that one step tries
_PARTNERS = 160  # other loads that it tries to swap them with
_SPARE = 0.3  # the weight of GHz kept spare for distance, against 1 for overflow
_PULL = 0.3  # and of each load's own distance
_GAIN = 1e-9
_TIDY = 0.2
_BUMP = 1.2


def _over(excess: Floats) -> Floats:
    return np.maximum(excess, TINY / 2)


class Repair:
    """The search may move servers too, as long as the cost stays within `ceiling`."""

    def __init__(
        self, layout: Layout, rng: np.random.Generator, budget: Budget, ceiling: float
    ) -> None:
        self._layout, self._tables = layout, layout.tables
        self._rng, self._budget, self._ceiling = rng, budget, ceiling
        self._app_weight = np.ones(len(layout.size) + len(layout.kind) + len(layout.size) // 4 + 4)
        self._site_weight = np.ones(self._tables.sites)

    def run(self, patience: int, kicks: int) -> bool:
        """Whether it holds. After `patience` idle steps, reseat an app, up to `kicks` times."""
        layout, rng = self._layout, self._rng
        least, stalled = np.inf, 0
        while not self._budget.spent:
            app_excess = layout.load + layout.far - layout.top
            site_excess = layout.used - layout.capacity
            crowded = (site_excess[layout.site] > TINY) & (layout.kind != NONE)
            overfull = np.flatnonzero((app_excess > TINY) | crowded)
            if not len(overfull):
                return True
            overflow = np.maximum(app_excess, 0).sum() + np.maximum(site_excess, 0).sum()
            least, stalled = (overflow, 0) if overflow < 0.97 * least else (least, stalled + 1)
            app = overfull[rng.integers(len(overfull))]
            if stalled > patience + len(overfull):
                if not kicks or not reseat(layout, app, rng, self._ceiling):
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
            if rng.random() < _TIDY:
                self._step(rng.choice(layout.apps))
        return layout.holds

    def tidy(self, rounds: int) -> None:
        """Bring loads and their apps closer together, and overfill nothing."""
        self._app_weight[:] = self._site_weight[:] = 1e12
        for _ in range(rounds):
            gain = 0.0
            for app in self._layout.apps:
                for move in (self._move_server, self._move_app, *[self._move_load] * 3):
                    if self._layout.kind[app] != NONE and not self._budget.spent:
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
        layout, tables = self._layout, self._tables
        kind, site, blank = layout.kind[app], layout.site[app], layout.free_slot()
        least, top = tables.min_ghz[kind], tables.max_ghz[kind]
        mine = layout.members(app)
        alone = len(mine) == 1
        if len(mine) > _ROWS:
            mine = mine[
                np.argsort(self._rng.random(len(mine)) + (layout.rest[mine] >= layout.far[app]))[
                    :_ROWS
                ]
            ]
        partners, here = self._partners(app)
        apps = np.flatnonzero(layout.kind == kind)
        fresh = layout.sites_with_room(kind)[: None if len(apps) < tables.limit[kind] else 0]
        apps = apps[apps != app]
        none = np.zeros(len(apps) + len(fresh))
        if not len(none):
            return 0.0
        # A column is a load to swap with, or else an app that takes the row's load for nothing.
        other = np.concatenate([layout.app_of[partners], apps, np.full(len(fresh), blank)])
        sites = layout.site[other]
        sites[len(sites) - len(fresh) :] = fresh
        size, here = np.concatenate([layout.size[partners], none]), np.concatenate([here, none])
        rest = np.concatenate([layout.rest[partners], layout.far[other[len(partners) :]]])
        was = np.concatenate([tables.spare[partners, sites[: len(partners)]], none])

        shift = layout.size[mine, None] - size
        there = (
            tables.spare[mine][:, sites]
            if tables.sites < 600
            else tables.spare[mine[:, None], sites]
        )
        far, other_far = np.maximum(layout.rest[mine, None], here), np.maximum(rest, there)
        need, other_need = layout.load[app] - shift + far, layout.load[other] + shift + other_far
        grows = np.minimum(np.maximum(need, least), top) - layout.cpu[app]
        if alone:
            grows[:, len(partners) :] = -layout.cpu[app]
        other_grows = np.minimum(np.maximum(other_need, least), top) - layout.cpu[other]
        change = self._site_change(site, grows, sites, other_grows)
        change += self._app_change(app, need - top) + self._app_change(other, other_need - top)
        change += _SPARE * (far + other_far - (layout.far[app] + layout.far[other]))
        pull = layout.size[mine, None] * (there - tables.spare[mine, site, None])
        change += _PULL / top * (pull + size * (here - was))
        row, column = divmod(int(change.argmin()), change.shape[1])
        if change[row, column] > -_GAIN:
            return 0.0
        if column < len(partners):
            layout.assign([mine[row], partners[column]], [other[column], app])
        elif other[column] == blank:
            layout.start(sites[column], mine[[row]])
        else:
            layout.assign([mine[row]], other[column])
        return -float(change[row, column])

    def _partners(self, app: int) -> tuple[Ints, Floats]:
        """Other apps' loads that this one could take, the nearer the likelier, with their spare."""
        layout = self._layout
        loads = self._tables.loads[layout.kind[app]]
        here, owners = self._tables.spare[loads, layout.site[app]], layout.app_of[loads]
        chosen = np.flatnonzero((here < layout.top[app]) & (owners != app) & (owners != NONE))
        if len(chosen) > _PARTNERS:
            aps = self._tables.ap[loads[chosen]]
            rank = self._tables.delays_ms[aps, layout.site[app]] * self._rng.random(len(chosen))
            chosen = chosen[np.argpartition(rank, _PARTNERS)[:_PARTNERS]]
        return loads[chosen], here[chosen]

    def _app_change(self, apps: Ints | int, excess: Floats) -> Floats:
        layout = self._layout
        before = _over(layout.load[apps] + layout.far[apps] - layout.top[apps])
        return self._app_weight[apps] * (_over(excess) - before)

    def _site_change(self, site: int, grows: Floats, sites: Ints, other_grows: Floats) -> Floats:
        """The change in weighted overflow when `site` and one of `sites` use this much more."""
        layout, ghz, same = self._layout, self._tables.model_ghz, sites == site
        excess = layout.used[site] - ghz[layout.model[site]]
        others = layout.used[sites] - ghz[layout.model[sites]]
        change = self._site_weight[site] * (
            _over(grows + same * other_grows + excess) - _over(excess)
        )
        change += (self._site_weight[sites] * ~same) * (_over(other_grows + others) - _over(others))
        return change

    def _move_app(self, app: int) -> float:
        """Swap the app with one on another server, or move it to a server with room."""
        layout, tables = self._layout, self._tables
        site, blank, apps = layout.site[app], layout.free_slot(), layout.apps
        vacant = layout.sites_with_room(layout.kind[app])
        other = np.concatenate([apps, np.full(len(vacant), blank)])
        sites = np.concatenate([layout.site[apps], vacant])
        least = tables.min_ghz[layout.kind[app]]
        other_least = np.where(other == blank, 0, tables.min_ghz[layout.kind[other]])
        free = layout.capacity - layout.floor + TINY
        allowed = (sites != site) & (other_least - least <= free[site])
        allowed &= least - other_least <= free[sites]
        if not allowed.any():
            return 0.0
        served = np.flatnonzero(layout.app_of != NONE)
        here = np.zeros(len(layout.kind))
        np.maximum.at(here, layout.app_of[served], tables.spare[served, site])
        far, other_far = tables.spare[layout.members(app)[:, None], sites].max(axis=0), here[other]
        need, other_need = layout.load[app] + far, layout.load[other] + other_far
        grows = np.clip(other_need, other_least, layout.top[other]) - layout.cpu[app]
        other_grows = np.clip(need, least, layout.top[app]) - layout.cpu[other]
        change = self._site_change(site, grows, sites, other_grows)
        change += self._app_change(app, need - layout.top[app])
        change += self._app_change(other, other_need - layout.top[other])
        change += (_SPARE + _PULL) * (far + other_far - layout.far[app] - layout.far[other])
        best = np.where(allowed, change, np.inf).argmin()
        if change[best] > -_GAIN:
            return 0.0
        layout.move(app, sites[best])
        if other[best] != blank:
            layout.move(other[best], site)
        return -float(change[best])

    def _move_server(self, app: int) -> float:
        """Move the app's server, with all that runs on it, to a free site."""
        layout, tables, site = self._layout, self._tables, self._layout.site[app]
        affordable = tables.site_cost <= tables.site_cost[site] + self._ceiling - layout.cost + 1e-9
        sites = np.append(site, np.flatnonzero(affordable & (layout.model == NONE)))
        apps = layout.apps_at(site)
        far = np.array([tables.spare[layout.members(a)[:, None], sites].max(axis=0) for a in apps])
        need, top = layout.load[apps, None] + far, layout.top[apps, None]
        used = np.clip(need, tables.min_ghz[layout.kind[apps], None], top).sum(axis=0)
        score = self._app_weight[apps, None] * (_over(need - top) - TINY / 2)
        score = (score + (_SPARE + _PULL) * far).sum(axis=0)
        score += self._site_weight[site] * (_over(used - layout.capacity[site]) - TINY / 2)
        best = score.argmin()
        if score[best] > score[0] - _GAIN:
            return 0.0
        layout.model[sites[best]], layout.model[site] = layout.model[site], NONE
        self._site_weight[sites[best]] = self._site_weight[site]
        for each in apps:
            layout.move(each, sites[best])
        return float(score[0] - score[best])
