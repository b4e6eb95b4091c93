"""Offering load to a deployed plan, and recording what happens."""

import time
from collections.abc import Iterator
from math import isfinite

from rpwa_plugin.errors import InputError
from rpwa_plugin.experiment.rig import Rig
from rpwa_plugin.results.prediction import responses
from rpwa_plugin.results.record import AppUsage, Record, Setup
from rpwa_plugin.scenario import Scenario
from rpwa_plugin.testbed.cgroups import Account
from rpwa_plugin.testbed.deployment import Deployment, service_of
from rpwa_plugin.testbed.measured import Delays
from rpwa_plugin.workload.clients import Target
from rpwa_plugin.workload.load import Amount, LoadRun, Patience, is_measurable
from rpwa_plugin.workload.schedule import Stream

_STAGE = "Offering load"


def streams_of(scenario: Scenario) -> list[Stream]:
    streams = [
        Stream(ap, name, rate_rps, scenario.types[name].cycles_per_request)
        for (ap, name), rate_rps in scenario.demand_rps.items()
        if is_measurable(scenario.types[name])
    ]
    if not streams:
        raise InputError(
            f"{scenario.source}: there is no load that rpwa can generate. Give a rate to a type "
            "with the built-in app or `protocol: http`, or use --cli and run your own client."
        )
    return streams


def bench(rig: Rig, deployment: Deployment, delays: Delays, amount: Amount, seed: int) -> Record:
    """A run that is cut short, by Ctrl-C or a failure, still gives a record, which says so."""
    streams = streams_of(rig.scenario)
    total_rps = sum(stream.rate_rps for stream in streams)
    wall_s = amount.expected_s(total_rps) * rig.dilation
    rig.reporter.say(
        f"Load: about {amount.expected_s(total_rps) * total_rps:.0f} requests in {_span(wall_s)}"
    )
    containers = deployment.containers
    before = {name: container.cgroup.account() for name, container in containers.items()}
    started = time.monotonic()

    def tick(_finished: int) -> None:
        rig.check()
        for container in containers.values():
            container.process.check()
        rig.reporter.progress(_STAGE, min((time.monotonic() - started) / wall_s, 0.99))

    targets = [_target(rig, stream) for stream in streams]
    load = LoadRun(streams, targets, rig.dilation, rig.logs / "load-source.log")
    offered = load.run(amount, seed, _patience(rig, deployment), tick)
    rig.reporter.progress(_STAGE, 1.0)
    setup = Setup(
        seed=seed,
        requests=amount.requests,
        duration_s=amount.duration_s,
        dilation=rig.dilation,
        backends=rig.backend_names(),
        hop_overhead_wall_ms=rig.overhead.hop_s * 1e3,
    )
    usage = tuple(_usage(deployment, before, time.monotonic() - started))
    return Record(rig.scenario, delays, deployment.plan, offered, usage, setup, rig.versions())


def _span(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 180 else f"{seconds / 60:.0f} minutes"


def _target(rig: Rig, stream: Stream) -> Target:
    service = rig.scenario.types[stream.type].service
    address, port = service_of(rig.scenario, stream.type)
    return Target(rig.clients[stream.ap].host.pid, address, port, service.path if service else None)


def _patience(rig: Rig, deployment: Deployment) -> Patience:
    """So long that a healthy app's slowest reply is never taken for a loss."""
    types = rig.scenario.types
    slowest_ms = max(kind.deadline_ms for kind in types.values())
    for response in responses(rig.scenario, deployment.plan).values():
        if isfinite(response.mean_in_app_ms):
            slowest_ms = max(slowest_ms, response.round_trip_ms + response.mean_in_app_ms)
    service_ms = max(
        (1e3 / types[app.type].service_rps(app.cpu_ghz) for app in deployment.plan.apps), default=0
    )
    wall_s = rig.dilation / 1e3
    least_s = 10.0 if any(kind.service for kind in types.values()) else 2.0
    silence_s = least_s + (2 * slowest_ms + 25 * service_ms) * wall_s
    return Patience(timeout_s=60 + 100 * slowest_ms * wall_s, silence_s=silence_s)


def _usage(deployment: Deployment, before: dict[str, Account], wall_s: float) -> Iterator[AppUsage]:
    for name, container in deployment.containers.items():
        now = container.cgroup.account()
        yield AppUsage(
            name=name,
            site=container.app.site,
            cpu_ghz=container.app.cpu_ghz,
            quota_cores=container.cores,
            used_percent=100 * (now.cpu_s - before[name].cpu_s) / (container.cores * wall_s),
            throttled_percent=100 * (now.throttled_s - before[name].throttled_s) / wall_s,
        )
