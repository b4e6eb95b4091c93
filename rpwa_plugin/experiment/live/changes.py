"""Making changes to a running testbed, at once or on time."""

import threading
import time
from collections.abc import Sequence

from rpwa_plugin.errors import InputError, RpwaError
from rpwa_plugin.experiment.rig import Rig
from rpwa_plugin.results.record import Happened, Subject
from rpwa_plugin.scenario import (
    AppDown,
    Change,
    Demand,
    Event,
    LinkDelay,
    LinkDown,
    LinkUp,
    ServerDown,
)
from rpwa_plugin.scenario.changed import changed, links_between
from rpwa_plugin.wording import listing
from rpwa_plugin.workload.load import LoadRun


def subjects_of(rig: Rig, change: Change) -> frozenset[Subject]:
    """What a change touches. Raises InputError if it names a server or app that isn't there."""
    if isinstance(change, LinkDown | LinkUp | LinkDelay):
        return frozenset(("link", n) for n in links_between(rig.scenario, change.a, change.b))
    if isinstance(change, Demand):
        return frozenset(("load", load) for load in change.rates_rps)
    if rig.deployment is None:
        raise InputError(f"Cannot make '{change}': nothing is deployed. Deploy a plan first.")
    sites = {c.app.name: c.app.site for c in rig.deployment.running()}
    if isinstance(change, AppDown) and change.app in sites:
        return frozenset({("app", change.app)})
    if isinstance(change, ServerDown):
        site = (
            change.server if change.server in rig.deployment.servers else sites.get(change.server)
        )
        if site is not None:
            apps = (("app", name) for name in sites if sites[name] == site)
            return frozenset({("server", site), *apps})
    running = listing([f"{name} at {site}" for name, site in sites.items()]) or "none"
    raise InputError(f"Cannot make '{change}': there is no such one. The apps are {running}.")


def make(rig: Rig, change: Change) -> frozenset[Subject]:
    subjects = subjects_of(rig, change)
    rig.scenario = changed(rig.scenario, change)
    if isinstance(change, LinkDown | LinkUp):
        links = set(links_between(rig.scenario, change.a, change.b))
        down = isinstance(change, LinkDown)
        rig.set_down_links(rig.down_links | links if down else rig.down_links - links)
    elif isinstance(change, LinkDelay):
        rig.network.shape(rig.shapes())
    elif isinstance(change, ServerDown) and rig.deployment:
        rig.deployment.stop_server(next(str(name) for what, name in subjects if what == "server"))
    elif isinstance(change, AppDown) and rig.deployment:
        rig.deployment.stop_app(change.app)
    return subjects


class Timetable:
    """Makes events happen on a thread of its own, so that a slow reaction delays none of them."""

    def __init__(self, rig: Rig, load: LoadRun, events: Sequence[Event]) -> None:
        self._rig, self._load, self._events = rig, load, events
        self.happened: list[Happened] = []
        self._lock, self._ended = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._follow, name="rpwa events")
        self._failure: RpwaError | None = None

    def tick(self) -> None:
        if self._thread.ident is None:
            self._thread.start()
        if self._failure:
            raise self._failure

    def stop(self) -> None:
        self._ended.set()
        if self._thread.ident is not None:
            self._thread.join()

    def make_now(self, change: Change) -> None:
        with self._lock:
            at_ms = self._load.model_ms(time.monotonic())
            self.happened.append(Happened(at_ms, change, make(self._rig, change)))
            if isinstance(change, Demand):
                self._load.set_rates(change.rates_rps)

    def _follow(self) -> None:
        for event in self._events:
            ahead_ms = event.at_ms - self._load.model_ms(time.monotonic())
            if self._ended.wait(ahead_ms * self._rig.dilation / 1e3) or not self._load.sending:
                return
            with self._lock:
                at_ms = self._load.model_ms(time.monotonic())
                if isinstance(event.change, Demand):  # the load source has it, to the microsecond
                    at_ms = event.at_ms
                try:
                    subjects = make(self._rig, event.change)
                except InputError:
                    subjects = frozenset()
                except RpwaError as error:
                    self._failure = error
                    return
                self.happened.append(Happened(at_ms, event.change, subjects))
