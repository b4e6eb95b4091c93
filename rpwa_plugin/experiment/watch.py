"""What is known of a running testbed from its probes, port states and counters."""

import time
from collections import defaultdict
from collections.abc import Iterator
from math import inf
from typing import NamedTuple

from rpwa_plugin.experiment.detectors import AppWatch, LinkWatch, RateWatch, rare_wait_s
from rpwa_plugin.experiment.parts import Parts
from rpwa_plugin.planning.queueing import under_demand
from rpwa_plugin.results.record import Delays
from rpwa_plugin.scenario.events import Subject, at_its_busiest
from rpwa_plugin.scenario.model import Load, Scenario
from rpwa_plugin.simulation.flows import flows_of, link_usage
from rpwa_plugin.steering.controller import Observation, PortChange
from rpwa_plugin.steering.rules import OFFERED, REPLIES, REQUESTS
from rpwa_plugin.testbed.container import Container
from rpwa_plugin.testbed.deployment import service_of
from rpwa_plugin.testbed.shaping import Shape
from rpwa_plugin.wording import listing
from rpwa_plugin.workload.apps import kind_of

# Watching costs the switches time, so a larger network is watched less often.
_PROBE_EVERY_S, _HOPS_A_PROBE = 0.4, 40
_LOOK_EVERY_S, _LOOK_A_SWITCH_S = 0.25, 0.03
_SERVICE_TIMES = 25  # of silence, before an app is taken for dead


class Detection(NamedTuple):
    """The times are on the monotonic clock."""

    at: float
    subjects: frozenset[Subject]
    text: str  # empty if only an estimate has been improved
    rerouted_at: float | None = None  # if the controller has reacted by itself


class Watch:
    """Sends the probes and reads the counters, and has the detectors judge them."""

    def __init__(self, parts: Parts, known: Scenario, delays: Delays) -> None:
        assert parts.deployment
        self._parts, self._deployment, self._known = parts, parts.deployment, known
        self._clock, hop_s = parts.clock, parts.prober.overhead.hop_s
        self.measured_ms = list(delays.measured_ms)
        self.dead_sites: set[str] = set()
        self.dead_apps: set[str] = set()
        deadline_ms = min(kind.deadline_ms for kind in known.types.values())
        noise_s = 3 * hop_s + 1e-3 + self._clock.wall_s(deadline_ms / 200)
        links = parts.scenario.topology.links
        self._probe_gap_s = max(_PROBE_EVERY_S / max(len(links), 1), _HOPS_A_PROBE * hop_s)
        queueing_s = self._queueing_s(delays, self._probe_gap_s * len(links))
        self._links = [
            LinkWatch(
                ms and self._clock.wall_s(ms),
                Shape.of(link, self._clock),
                noise_s + queueing_s[number],
            )
            for number, (ms, link) in enumerate(zip(self.measured_ms, links, strict=True))
        ]
        self._ends = [{(w.a, w.port_a), (w.b, w.port_b)} for w in parts.network.wires()]
        self._down_ports: set[tuple[str, int]] = set()
        self._apps: dict[str, AppWatch] = {}
        self._counter_of = {
            (ap, name): (OFFERED, ap, service_of(known, name)[0])
            for name, kind in known.types.items()
            for ap in known.access_points
            if kind_of(kind).counts_a_request and not kind.trace  # whose bursts are no change
        }
        self._counts_a_request = {
            name: kind_of(kind).counts_a_request or 1 for name, kind in known.types.items()
        }
        self._rates = RateWatch(
            {
                load: parts.clock.wall_rate(known.demand_rps.get(load, 0.0))
                for load in self._counter_of
            }
        )
        self._estimated: set[Load] = set()
        self._look_gap_s = max(_LOOK_EVERY_S, _LOOK_A_SWITCH_S * len(parts.network.switches))
        self._probe_at = self._look_at = self._looked_at = time.monotonic()
        self._probes = 0
        parts.prober.collect()
        self._untold = list(self._ports(parts.controller.observe()._replace(port_changes=[])))

    def _queueing_s(self, delays: Delays, probe_every_s: float) -> dict[int, float]:
        """For each link, what the load's own frames may add to its probes."""
        busiest = at_its_busiest(self._known)
        plan = under_demand(busiest, self._deployment.plan, delays.matrix())
        flows, found = (
            flows_of(busiest, plan, delays.paths_of(plan)),
            defaultdict[int, float](float),
        )
        traced = {hop for f in flows if f.is_traced for hop in (*f.there.hops, *f.back.hops)}
        for hop, used in link_usage(flows).items():
            service_s = self._clock.wall_s(used.service_ms)
            wait_s = rare_wait_s(service_s, used.utilisation, probe_every_s)
            found[hop.number] += inf if hop in traced else wait_s / 2
        return found

    def demand_rps(self) -> dict[Load, float]:
        """The known rates, with a safe estimate for each that has changed."""
        safe = self._rates.safe_rates()
        estimates = {load: self._clock.model_rate(safe[load]) for load in sorted(self._estimated)}
        return {load: rps for load, rps in {**self._known.demand_rps, **estimates}.items() if rps}

    def has_drained(self, app: str) -> bool:
        return app in self._apps and self._apps[app].is_idle(self._looked_at)

    def look(self, *, load_is_on: bool) -> list[Detection]:
        """What is new since the last call. Call it many times a second."""
        seen, self._untold = [*self._untold, *self._probe()], []
        if time.monotonic() >= self._look_at:
            observation = self._parts.controller.observe()
            self._looked_at, self._look_at = observation.at, time.monotonic() + self._look_gap_s
            seen += self._ports(observation)
            seen += self._silent_apps(observation)
            seen += self._new_rates(observation) if load_is_on else ()
        return seen

    def _link_name(self, index: int) -> str:
        link = self._known.topology.links[index]
        return f"link {link.a} to {link.b}"

    def _probe(self) -> Iterator[Detection]:
        prober, now = self._parts.prober, time.monotonic()
        answers = prober.collect()
        changed = [index for index, delay_s in answers if self._links[index].answered(delay_s)]
        if self._links and now >= self._probe_at:
            index = self._probes % len(self._links)
            self._probes, self._probe_at = self._probes + 1, now + self._probe_gap_s
            if self._ends[index] & self._down_ports:
                self._links[index].forget()
            else:
                prober.send(index)
                changed += [index] if self._links[index].probed(now) else []
        for index in dict.fromkeys(changed):
            delay_s = self._links[index].delay_s
            self.measured_ms[index] = ms = delay_s and self._clock.model_ms(delay_s)
            state = "does not answer" if ms is None else f"takes {ms:.3g} ms"
            yield Detection(now, frozenset({("link", index)}), f"{self._link_name(index)} {state}")

    def _ports(self, observation: Observation) -> Iterator[Detection]:
        for change in observation.port_changes:
            yield from self._port(change)
        if observation.down_ports is not None:  # a controller that is killed tells of no changes
            for port in sorted(observation.down_ports ^ self._down_ports):
                down = port in observation.down_ports
                yield from self._port(PortChange(*port, down, observation.at, observation.at))

    def _port(self, change: PortChange) -> Iterator[Detection]:
        port, before = (change.switch, change.port), self._down_ports
        self._down_ports = before | {port} if change.down else before - {port}
        for index, ends in enumerate(self._ends):
            if bool(ends & before) != bool(ends & self._down_ports):
                text = f"{self._link_name(index)} is {'down' if change.down else 'up'}"
                subjects: frozenset[Subject] = frozenset({("link", index)})
                yield Detection(change.noticed_at, subjects, text, change.rerouted_at)
        for site, server in self._deployment.servers.items():
            if change.down and server.endpoint[:2] == port and site not in self.dead_sites:
                self.dead_sites.add(site)
                subjects = frozenset({("server", site)})
                yield Detection(change.noticed_at, subjects, f"the server at {site} is down")

    def _silent_apps(self, observation: Observation) -> Iterator[Detection]:
        for name, container in list(self._deployment.containers.items()):
            app, address = container.app, container.address
            if name not in self._apps:
                self._apps[name] = AppWatch(self._patience_s(container), observation.at)
            counts = (
                observation.packets.get((w, app.site, address), 0) for w in (REQUESTS, REPLIES)
            )
            silent = self._apps[name].look(observation.at, *counts)
            known = name in self.dead_apps or app.site in self.dead_sites
            if silent and not known and container.kind.is_measurable:
                self.dead_apps.add(name)
                yield Detection(
                    observation.at, frozenset({("app", name)}), f"{name} does not answer"
                )

    def _patience_s(self, container: Container) -> float:
        kind = self._known.types[container.app.type]
        service_ms = max(1e3 / kind.service_rps(container.app.cpu_ghz), container.alone_ms)
        model_ms = max(_SERVICE_TIMES * service_ms, kind.deadline_ms / 2)
        return container.kind.least_patience_s + self._clock.wall_s(model_ms)

    def _new_rates(self, observation: Observation) -> Iterator[Detection]:
        counts = {
            load: observation.packets.get(key, 0) // self._counts_a_request[load[1]]
            for load, key in self._counter_of.items()
        }
        changed, refined = self._rates.look(observation.at, counts)
        self._estimated.update(changed)
        if changed:
            rates = {x: self._clock.model_rate(rps) for x, rps in self._rates.rates().items()}
            texts = [f"{rates[ap, k]:.3g}/s of {k} from {ap}" for ap, k in changed]
            subjects: frozenset[Subject] = frozenset(("load", load) for load in changed)
            yield Detection(observation.at, subjects, f"demand is about {listing(texts)}")
        elif refined:
            yield Detection(observation.at, frozenset(), "")
