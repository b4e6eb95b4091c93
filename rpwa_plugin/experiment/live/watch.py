"""What is known of a running testbed from its probes, port states and counters."""

import time
from collections.abc import Iterator
from typing import NamedTuple

from rpwa_plugin.experiment.live.apps import AppWatch
from rpwa_plugin.experiment.live.links import LinkWatch
from rpwa_plugin.experiment.live.rates import Load, RateWatch
from rpwa_plugin.experiment.rig import Rig
from rpwa_plugin.results.record import Subject
from rpwa_plugin.scenario import Scenario
from rpwa_plugin.steering.controller import Observation, PortChange
from rpwa_plugin.steering.rules import OFFERED, REPLIES, REQUESTS
from rpwa_plugin.testbed.container import Container
from rpwa_plugin.testbed.deployment import Deployment, service_of
from rpwa_plugin.testbed.measured import Delays
from rpwa_plugin.wording import listing
from rpwa_plugin.workload.load import is_measurable

# Watching costs the switches time, so a larger network is watched less often.
_PROBE_EVERY_S, _HOPS_A_PROBE = 0.4, 40
_LOOK_EVERY_S, _LOOK_A_SWITCH_S = 0.25, 0.03
_SERVICE_TIMES, _BUILT_IN_PATIENCE_S, _OWN_APP_PATIENCE_S = 25, 1.5, 10.0


class Sighting(NamedTuple):
    """The times are on the monotonic clock."""

    at: float
    subjects: frozenset[Subject]
    text: str  # empty if only an estimate has been improved
    rerouted_at: float | None = None  # if the controller has reacted by itself


class Watch:
    def __init__(self, rig: Rig, deployment: Deployment, known: Scenario, delays: Delays) -> None:
        self._rig, self._deployment, self._known = rig, deployment, known
        self.measured_ms = list(delays.measured_ms)
        self.dead_sites: set[str] = set()
        self.dead_apps: set[str] = set()
        self._wall_s = rig.dilation / 1e3  # of a model ms
        deadline_ms = min(kind.deadline_ms for kind in known.types.values())
        noise_s = 3 * rig.overhead.hop_s + 1e-3 + deadline_ms / 200 * self._wall_s
        self._links = [
            LinkWatch(None if ms is None else ms * self._wall_s, shape, noise_s)
            for ms, shape in zip(self.measured_ms, rig.shapes(), strict=True)
        ]
        self._ends = [{(w.a, w.port_a), (w.b, w.port_b)} for w in rig.network.wires()]
        self._down_ports: set[tuple[str, int]] = set()
        self._apps: dict[str, AppWatch] = {}
        self._counter_of = {
            (ap, name): (OFFERED, ap, service_of(known, name)[0])
            for name, kind in known.types.items()
            for ap in known.access_points
            if is_measurable(kind)
        }
        self._rates = RateWatch(
            {load: known.demand_rps.get(load, 0.0) / rig.dilation for load in self._counter_of}
        )
        self._estimated: set[Load] = set()
        self._probe_gap_s = max(
            _PROBE_EVERY_S / max(len(self._links), 1), _HOPS_A_PROBE * rig.overhead.hop_s
        )
        self._look_gap_s = max(_LOOK_EVERY_S, _LOOK_A_SWITCH_S * len(rig.network.switches))
        self._probe_at = self._look_at = self._looked_at = time.monotonic()
        self._probes = 0
        rig.prober.collect(rig.overhead)
        self._untold = list(self._ports(rig.controller.observe()._replace(port_changes=[])))

    def demand_rps(self) -> dict[Load, float]:
        safe = self._rates.safe_rates()
        estimates = {load: safe[load] * self._rig.dilation for load in sorted(self._estimated)}
        return {load: rps for load, rps in {**self._known.demand_rps, **estimates}.items() if rps}

    def has_drained(self, app: str) -> bool:
        return app in self._apps and self._apps[app].is_idle(self._looked_at)

    def look(self, *, load_is_on: bool) -> list[Sighting]:
        """What is new since the last call. Call it many times a second."""
        seen, self._untold = [*self._untold, *self._probe()], []
        if time.monotonic() >= self._look_at:
            observation = self._rig.controller.observe()
            self._looked_at, self._look_at = observation.at, time.monotonic() + self._look_gap_s
            seen += self._ports(observation)
            seen += self._silent_apps(observation)
            seen += self._new_rates(observation) if load_is_on else ()
        return seen

    def _link_name(self, index: int) -> str:
        link = self._known.topology.links[index]
        return f"link {link.a} to {link.b}"

    def _probe(self) -> Iterator[Sighting]:
        rig, now = self._rig, time.monotonic()
        answers = rig.prober.collect(rig.overhead)
        changed = [index for index, delay_s in answers if self._links[index].answered(delay_s)]
        if self._links and now >= self._probe_at:
            index = self._probes % len(self._links)
            self._probes, self._probe_at = self._probes + 1, now + self._probe_gap_s
            if self._ends[index] & self._down_ports:
                self._links[index].forget()
            else:
                rig.prober.send(index)
                changed += [index] if self._links[index].probed(now) else []
        for index in dict.fromkeys(changed):
            delay_s = self._links[index].delay_s
            self.measured_ms[index] = ms = None if delay_s is None else delay_s / self._wall_s
            state = "does not answer" if ms is None else f"takes {ms:.3g} ms"
            yield Sighting(now, frozenset({("link", index)}), f"{self._link_name(index)} {state}")

    def _ports(self, observation: Observation) -> Iterator[Sighting]:
        for change in observation.port_changes:
            yield from self._port(change)
        if observation.down_ports is not None:  # a controller that is killed tells of no changes
            for port in sorted(observation.down_ports ^ self._down_ports):
                down = port in observation.down_ports
                yield from self._port(PortChange(*port, down, observation.at, observation.at))

    def _port(self, change: PortChange) -> Iterator[Sighting]:
        port, before = (change.switch, change.port), self._down_ports
        self._down_ports = before | {port} if change.down else before - {port}
        for index, ends in enumerate(self._ends):
            if bool(ends & before) != bool(ends & self._down_ports):
                text = f"{self._link_name(index)} is {'down' if change.down else 'up'}"
                subjects: frozenset[Subject] = frozenset({("link", index)})
                yield Sighting(change.noticed_at, subjects, text, change.rerouted_at)
        for site, server in self._deployment.servers.items():
            if change.down and server.endpoint[:2] == port and site not in self.dead_sites:
                self.dead_sites.add(site)
                subjects = frozenset({("server", site)})
                yield Sighting(change.noticed_at, subjects, f"the server at {site} is down")

    def _silent_apps(self, observation: Observation) -> Iterator[Sighting]:
        for name, container in list(self._deployment.containers.items()):
            app, address = container.app, container.host.IP()
            if name not in self._apps:
                self._apps[name] = AppWatch(self._patience_s(container), observation.at)
            counts = (
                observation.packets.get((w, app.site, address), 0) for w in (REQUESTS, REPLIES)
            )
            silent = self._apps[name].look(observation.at, *counts)
            known = name in self.dead_apps or app.site in self.dead_sites
            if silent and not known and is_measurable(self._known.types[app.type]):
                self.dead_apps.add(name)
                yield Sighting(
                    observation.at, frozenset({("app", name)}), f"{name} does not answer"
                )

    def _patience_s(self, container: Container) -> float:
        kind = self._known.types[container.app.type]
        service_ms = 1e3 / kind.service_rps(container.app.cpu_ghz)
        least_s = _OWN_APP_PATIENCE_S if kind.service else _BUILT_IN_PATIENCE_S
        return least_s + max(_SERVICE_TIMES * service_ms, kind.deadline_ms / 2) * self._wall_s

    def _new_rates(self, observation: Observation) -> Iterator[Sighting]:
        counts = {load: observation.packets.get(key, 0) for load, key in self._counter_of.items()}
        changed, refined = self._rates.look(observation.at, counts)
        self._estimated.update(changed)
        if changed:
            rates, factor = self._rates.rates(), self._rig.dilation
            texts = [f"{rates[ap, k] * factor:.3g}/s of {k} from {ap}" for ap, k in changed]
            subjects: frozenset[Subject] = frozenset(("load", load) for load in changed)
            yield Sighting(observation.at, subjects, f"demand is about {listing(texts)}")
        elif refined:
            yield Sighting(observation.at, frozenset(), "")
