"""A plan made real: a host for each edge server, and a container for each app."""

from collections.abc import Mapping
from contextlib import ExitStack
from itertools import product
from pathlib import Path

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.planning.plan import App, Plan
from rpwa_plugin.scenario.model import Scenario
from rpwa_plugin.steering import addresses
from rpwa_plugin.steering.fabric import Load
from rpwa_plugin.testbed import cgroups
from rpwa_plugin.testbed.container import Container
from rpwa_plugin.testbed.cpu_scale import CpuScale
from rpwa_plugin.testbed.hosts import Hosts, Plugged, unplug
from rpwa_plugin.testbed.network import Network
from rpwa_plugin.workload import wire

_SERVER_PERIOD_S = 0.1  # long, so that a server's quota never cuts into those of its apps


def service_of(scenario: Scenario, kind: str) -> tuple[str, int]:
    """The address and port that clients know a type by."""
    service = scenario.types[kind].service
    address = addresses.nth(addresses.SERVICES, list(scenario.types).index(kind))
    return address, service.port if service else wire.PORT


class Deployment:
    def __init__(
        self, network: Network, scenario: Scenario, scale: CpuScale, dilation: float, logs: Path
    ) -> None:
        self._scenario, self._scale, self._dilation, self._logs = scenario, scale, dilation, logs
        self.servers: dict[str, Plugged] = {}  # by site
        self.containers: dict[str, Container] = {}  # by the app's name; stopped ones too
        self._groups: dict[str, cgroups.Cgroup] = {}  # by site
        self._hosts, self._stack = Hosts(network), ExitStack()

    def start(self, plan: Plan) -> None:
        run_group = self._stack.enter_context(cgroups.run_group())
        sites = (server.site for server in plan.servers)
        self.servers = self._hosts.plug_in(
            "edge", {site: addresses.nth(addresses.SERVERS, n) for n, site in enumerate(sites)}
        )
        self._groups = {site: run_group.child(s.host.name) for site, s in self.servers.items()}
        self.launch(plan)
        self.adopt(plan)
        per_ghz = max(map(self._scale.cores_per_ghz, self._scenario.types.values()))
        for server in plan.servers:
            # v1 refuses a quota below a child's, which is rounded, or above a parent's.
            cores = max(server.cpu_ghz * per_ghz, cgroups.LEAST_CORES) * 1.002
            cores = min(cores, cgroups.own_limit_cores())
            period_s = max(_SERVER_PERIOD_S, cgroups.shortest_period_s(cores))
            self._groups[server.site].limit(cores, period_s)

    def running(self) -> list[Container]:
        return [container for container in list(self.containers.values()) if not container.stopped]

    def visits(self) -> dict[str, list[tuple[int, float, float]]]:
        """What each app has logged since the last call."""
        return {name: container.visits() for name, container in self.containers.items()}

    def launch(self, plan: Plan) -> int:
        """Start the plan's new apps, and tell how many."""
        new = [self._launch(app) for app in plan.apps if app.name not in self.containers]
        for container in new:
            try:
                container.finish_starting()
            except TestbedError:
                if not container.stopped:  # else an event has hit it, or its server
                    raise
        return len(new)

    def adopt(self, plan: Plan) -> None:
        """Resize the plan's apps. Those that it drops keep running."""
        self.plan = plan
        for app in plan.apps:
            if app != self.containers[app.name].app:
                self.containers[app.name].resize(app)

    def _launch(self, app: App) -> Container:
        kind = self._scenario.types[app.type]
        address = addresses.nth(addresses.APPS, len(self.containers))
        host = self._hosts.behind(self.servers[app.site].host, address)
        group, per_ghz = self._groups[app.site].child(host.name), self._scale.cores_per_ghz(kind)
        container = Container(app, kind.service, host, group, per_ghz, self._dilation, self._logs)
        self._stack.callback(container.close)
        self.containers[app.name] = container
        return container

    def stop_app(self, name: str) -> None:
        container = self.containers[name]
        container.stop()
        unplug(container.host)

    def stop_server(self, site: str) -> None:
        unplug(self.servers[site].host)
        for container in self.running():
            if container.app.site == site:
                container.stop()

    def loads(self, clients: Mapping[str, Plugged]) -> list[Load]:
        """Every type at every access point. What the plan doesn't assign is turned away."""
        assigned = {(load.ap, load.type): load for load in self.plan.assignments if load.app}
        loads = []
        for (ap, client), (name, kind) in product(clients.items(), self._scenario.types.items()):
            protocol = "tcp" if kind.service and kind.service.protocol != "udp" else "udp"
            address, port = service_of(self._scenario, name)
            load = Load(client.endpoint, address, protocol, port, 0.0, None, None)
            if (planned := assigned.get((ap, name))) and planned.app:
                container = self.containers[planned.app]
                load = load._replace(
                    admitted_fraction=planned.admitted_rps / planned.offered_rps,
                    server=self.servers[container.app.site].endpoint,
                    app_address=container.host.IP(),
                )
            loads.append(load)
        return loads

    def stop(self, *, network_stays: bool) -> None:
        try:
            self._stack.close()
        finally:
            self._hosts.remove() if network_stays else self._hosts.end()
