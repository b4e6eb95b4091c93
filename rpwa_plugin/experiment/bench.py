"""Offering load to a deployed plan, and recording what happens."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import isfinite

from rpwa_plugin.errors import InputError, TestbedError
from rpwa_plugin.experiment.live.changes import Timetable, subjects_of
from rpwa_plugin.experiment.live.reactor import Reactor
from rpwa_plugin.experiment.rig import Rig
from rpwa_plugin.results.prediction import responses
from rpwa_plugin.results.record import AppUsage, Happened, History, Record, Setup
from rpwa_plugin.scenario import Demand, Event, LinkDelay, Scenario
from rpwa_plugin.scenario.changed import at_its_busiest
from rpwa_plugin.testbed.container import Meter
from rpwa_plugin.testbed.deployment import Deployment, service_of
from rpwa_plugin.testbed.measured import Delays
from rpwa_plugin.workload.clients import Target
from rpwa_plugin.workload.load import Amount, LoadRun, Patience, is_measurable
from rpwa_plugin.workload.schedule import Stream

_STAGE = "Offering load"


def check_load(scenario: Scenario) -> None:
    if not any(is_measurable(scenario.types[k]) for _, k in at_its_busiest(scenario).demand_rps):
        raise InputError(
            f"{scenario.source}: there is no load that rpwa can generate. Give a rate to a type "
            "with the built-in app or `protocol: http`, or use --cli and run your own client."
        )


class Bench:
    """One run of load.

    `known` and `delays` are what the deployed plan was made for, and `earlier` the changes since.
    """

    def __init__(
        self,
        rig: Rig,
        deployment: Deployment,
        known: Scenario,
        delays: Delays,
        earlier: Sequence[Happened],
        events: Sequence[Event],
    ) -> None:
        self._rig, self._deployment, self._known, self._delays = rig, deployment, known, delays
        self._earlier, self._events, self._plan = earlier, events, deployment.plan
        self._faults: dict[str, float] = {}
        self.timetable: Timetable | None = None  # while the load is on
        check_load(replace(rig.scenario, events=tuple(events)))
        if events and not earlier:  # a later one may name an app that a new plan starts
            subjects_of(rig, events[0].change)

    def run(self, amount: Amount, seed: int, *, may_replan: bool) -> Record:
        """A run that is cut short, by Ctrl-C or a failure, still gives a record, which says so."""
        rig, deployment = self._rig, self._deployment
        streams, patience = _streams(rig.scenario), self._patience()
        total_rps = sum(stream.rate_rps for stream in streams)
        model_s = amount.expected_s(total_rps)
        count = "" if self._events else f"about {model_s * total_rps:.0f} requests in "
        rig.reporter.say(f"Load: {count}{_span(model_s * rig.dilation)}")
        before = {name: container.meter() for name, container in deployment.containers.items()}
        restarts = len(rig.controller.restarted_at)
        targets = [_target(rig, stream) for stream in streams]
        load = LoadRun(streams, targets, rig.dilation, rig.logs / "load-source.log")
        timetable = Timetable(rig, load, self._events)
        reactor = Reactor(
            rig,
            deployment,
            self._known,
            self._delays,
            load.model_ms,
            may_replan=may_replan,
            longest_request_s=patience.timeout_s,
        )

        def tick() -> None:
            self.timetable = timetable
            timetable.tick()
            rig.check()
            now_ms = load.model_ms(time.monotonic())
            self._note_dead_apps(now_ms)
            reactor.tick(load_is_on=load.sending)
            rig.reporter.progress(_STAGE, min(amount.share_done(load.sent, now_ms / 1e3), 0.99))

        rates = [
            (e.at_ms, e.change.rates_rps) for e in self._events if isinstance(e.change, Demand)
        ]
        try:
            offered = load.run(amount, seed, patience, rates, tick, deployment.visits)
        finally:
            self.timetable = None
            timetable.stop()
            rig.reporter.progress(_STAGE, 1.0)
        history = History(
            events=(*self._earlier, *sorted(timetable.happened, key=lambda event: event.at_ms)),
            findings=tuple(reactor.findings),
            steps=tuple(reactor.steps),
            restarts_ms=tuple(map(load.model_ms, rig.controller.restarted_at[restarts:])),
            faults=tuple((at_ms, text) for text, at_ms in self._faults.items()),
        )
        setup = Setup(
            seed=seed,
            requests=amount.requests,
            duration_s=amount.duration_s,
            dilation=rig.dilation,
            replan=may_replan,
            backends=rig.backend_names(),
            hop_overhead_wall_ms=rig.overhead.hop_s * 1e3,
            command=rig.settings.command,
        )
        events = (*(Event(0.0, event.change) for event in self._earlier), *self._events)
        scenario, usage = replace(self._known, events=events), tuple(_usage(deployment, before))
        return Record(
            scenario, self._delays, self._plan, offered, usage, setup, rig.versions(), history
        )

    def _note_dead_apps(self, now_ms: float) -> None:
        """For the results alone. The reactor must find out from the network."""
        for container in self._deployment.running():
            try:
                container.process.check()
            except TestbedError as error:
                if not container.stopped:
                    self._faults.setdefault(str(error), now_ms)

    def _patience(self) -> Patience:
        """So long that a healthy app's slowest reply is never taken for a loss."""
        types, plan = self._known.types, self._plan
        slowest_ms = max(kind.deadline_ms for kind in types.values())
        for response in responses(self._known, plan).values():
            if isfinite(response.mean_in_app_ms):
                slowest_ms = max(slowest_ms, response.round_trip_ms + response.mean_in_app_ms)
        changes = [event.change for event in self._earlier] + [e.change for e in self._events]
        slowest_ms += sum(change.delay_ms for change in changes if isinstance(change, LinkDelay))
        service_ms = max((1e3 / types[a.type].service_rps(a.cpu_ghz) for a in plan.apps), default=0)
        wall_s = self._rig.dilation / 1e3
        least_s = 10.0 if any(kind.service for kind in types.values()) else 2.0
        silence_s = least_s + (2 * slowest_ms + 25 * service_ms) * wall_s
        return Patience(timeout_s=60 + 100 * slowest_ms * wall_s, silence_s=silence_s)


def _streams(scenario: Scenario) -> list[Stream]:
    """Those without a rate too: an event may give them one."""
    return [
        Stream(ap, name, scenario.demand_rps.get((ap, name), 0.0), kind.cycles_per_request)
        for ap in scenario.access_points
        for name, kind in scenario.types.items()
        if is_measurable(kind)
    ]


def _span(seconds: float) -> str:
    if not isfinite(seconds):
        return "as long as it takes"
    return f"{seconds:.0f} s" if seconds < 180 else f"{seconds / 60:.0f} minutes"


def _target(rig: Rig, stream: Stream) -> Target:
    service = rig.scenario.types[stream.type].service
    address, port = service_of(rig.scenario, stream.type)
    return Target(rig.clients[stream.ap].host.pid, address, port, service.path if service else None)


def _usage(deployment: Deployment, before: Mapping[str, Meter]) -> Iterator[AppUsage]:
    for name, container in deployment.containers.items():
        used = container.meter().since(before.get(name, Meter()))
        if used.ran_s > 0:
            yield AppUsage(
                name=name,
                site=container.app.site,
                cpu_ghz=container.app.cpu_ghz,
                quota_cores=container.cores,
                used_percent=100 * used.cpu_s / used.granted_s,
                throttled_percent=100 * used.throttled_s / used.ran_s,
            )
