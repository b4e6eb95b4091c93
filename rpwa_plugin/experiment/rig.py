"""A running network with its controller and clients, dilated and ready to be measured."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from importlib import metadata
from pathlib import Path

from mininet.net import VERSION as MININET_VERSION
from mininet.net import Mininet

from rpwa_plugin.experiment.settings import Settings
from rpwa_plugin.experiment.sketch import sketch
from rpwa_plugin.planning import App, Plan
from rpwa_plugin.scenario import Event, Scenario
from rpwa_plugin.scenario.changed import at_its_busiest
from rpwa_plugin.steering import addresses
from rpwa_plugin.steering.controller import Controller
from rpwa_plugin.testbed import attach, machine, ovs
from rpwa_plugin.testbed.cpu_scale import CpuScale
from rpwa_plugin.testbed.deployment import Deployment
from rpwa_plugin.testbed.dilation import Dilation, check_dilation, choose_dilation, kernel_limit
from rpwa_plugin.testbed.hosts import Hosts
from rpwa_plugin.testbed.measured import Delays
from rpwa_plugin.testbed.network import build_network
from rpwa_plugin.testbed.probes import Prober
from rpwa_plugin.testbed.shaping import Shape
from rpwa_plugin.wording import counted


class Rig:
    """All that it starts is put on `stack`, which the caller closes.

    `scenario` and `down_links` are the true state, which changes keep up to date.
    """

    def __init__(
        self,
        scenario: Scenario,
        settings: Settings,
        net: Mininet | None,
        logs: Path,
        stack: ExitStack,
    ) -> None:
        self.scenario, self.settings, self.logs = scenario, settings, logs
        self.reporter = settings.reporter
        self.deployment: Deployment | None = None
        self.down_links: frozenset[int] = frozenset()
        self.backends, self.core_ghz = machine.probe_backends(), machine.core_ghz()
        self._start_network(net, stack)

        hosts = Hosts(self.network)
        stack.callback(hosts.remove if net else hosts.end)
        aps = scenario.access_points
        self.clients = hosts.plug_in(
            "client", {ap: addresses.nth(addresses.CLIENTS, n) for n, ap in enumerate(aps)}
        )
        stack.callback(self.undeploy, network_stays=net is not None)

        self.prober = Prober(self.network, self.check)
        stack.callback(self.prober.close)
        self.network.shape([Shape()] * len(self.network.links))
        self.overhead = self.prober.overhead()
        self.dilation = settings.dilation or self._choose_dilation()
        self.check_limits(events=scenario.events)
        self.network.shape(self.shapes())

    def _start_network(self, net: Mininet | None, stack: ExitStack) -> None:
        settings, topology = self.settings, self.scenario.topology
        if net:
            attach.check_attachable(net)
            self.backends = replace(self.backends, datapath=attach.datapath_of(net))
        backends = self.backends
        switches = counted(len(topology.switches), "switch")
        self.reporter.say(
            f"Network: {switches}, {counted(len(topology.links), 'link')} "
            f"({backends.delay}, {backends.datapath} datapath, cgroup {backends.cgroup})"
        )
        self.network = stack.enter_context(
            attach.attach_network(net, backends.delay, self.logs, settings.seed)
            if net
            else build_network(topology, backends, self.logs, settings.seed)
        )
        self.controller = Controller(
            settings.controller, settings.apps, self.logs / "controller.log"
        )
        stack.callback(self.controller.stop)
        self.controller.wait_until_started()
        if net:
            stack.enter_context(attach.beside_their_controller(self.network, self.controller.port))
        else:
            self.network.add_controller(self.controller.port)
        self.controller.take_network(self.network.dpids(), self.network.wires())
        if net:
            stack.callback(self.set_down_links, frozenset())

    def _choose_dilation(self) -> float:
        settings, scenario = self.settings, at_its_busiest(self.scenario)
        given = settings.expected_plan if scenario == self.scenario else None
        plan = given or sketch(scenario, settings.expected_method)
        amount = settings.expected_amount.or_default(self.scenario)
        load_s = amount.expected_s(sum(scenario.demand_rps.values()))
        limit = self._limit(plan.apps, scenario.events)
        factor, reason = choose_dilation(
            scenario, plan, self.overhead, machine.usable_cores(), self.core_ghz, load_s, limit
        )
        self.reporter.say(f"Time dilation: {factor:g}, {reason}")
        return factor

    def _limit(self, apps: Sequence[App], events: Sequence[Event]) -> Dilation:
        scenario = replace(self.scenario, events=tuple(events))
        return kernel_limit(scenario, apps, self.backends.delay == "netem", self.core_ghz)

    def check_limits(self, apps: Sequence[App] = (), events: Sequence[Event] = ()) -> None:
        """Raise TestbedError if the kernel can't make the links, or these, at this dilation."""
        check_dilation(self.dilation, self._limit(apps, events))

    def shapes(self) -> list[Shape]:
        return [Shape.of(link, self.dilation) for link in self.scenario.topology.links]

    def set_down_links(self, links: frozenset[int]) -> None:
        self.network.switch_links(links - self.down_links, "down")
        self.network.switch_links(self.down_links - links, "up")
        self.down_links = links

    def check(self) -> None:
        """Raise TestbedError if a part of the testbed has died."""
        for process in self.network.processes:
            process.check()
        self.controller.check()

    def measure(self) -> Delays:
        def progress(done: float) -> None:
            self.reporter.progress("Probing links", done)

        wall_s = self.prober.link_delays_s(self.shapes(), self.overhead, progress)
        progress(1.0)
        return self.route(
            [None if s is None else round(s * 1e3 / self.dilation, 6) for s in wall_s]
        )

    def route(self, measured_ms: Sequence[float | None]) -> Delays:
        aps = self.scenario.access_points
        paths = self.controller.route(list(measured_ms), aps)
        return Delays(self.scenario.topology.links, tuple(measured_ms), aps, paths)

    def deploy(self, plan: Plan) -> None:
        self.undeploy()
        scale = CpuScale.of(plan, self.dilation, machine.usable_cores(), self.core_ghz)
        self.deployment = Deployment(self.network, self.scenario, scale, self.dilation, self.logs)
        try:
            self.deployment.start(plan)
            self.steer()
            self.controller.retire()
        except BaseException:
            self.undeploy()
            raise

    def steer(self) -> None:
        if self.deployment:
            self.controller.steer(self.deployment.loads(self.clients))

    def undeploy(self, *, network_stays: bool = True) -> None:
        if deployment := self.deployment:
            self.deployment = None
            deployment.stop(network_stays=network_stays)

    def connect_hosts(self) -> None:
        """Let clients and servers reach each other, as someone at the prompt expects."""
        servers = self.deployment.servers.values() if self.deployment else ()
        self.controller.connect([host.endpoint for host in (*self.clients.values(), *servers)])

    def backend_names(self) -> dict[str, str]:
        return {**asdict(self.backends), "controller": self.controller.framework}

    def versions(self) -> dict[str, str]:
        framework = self.controller.framework
        return {
            "mininet": MININET_VERSION,
            "openvswitch": ovs.version(),
            framework: metadata.version(framework),
        }
