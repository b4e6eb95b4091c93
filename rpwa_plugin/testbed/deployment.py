"""A plan made real: a host for each edge server, and a container for each app."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from rpwa_plugin.planning.plan import Plan
from rpwa_plugin.scenario.model import Scenario
from rpwa_plugin.steering import addresses
from rpwa_plugin.steering.fabric import Load
from rpwa_plugin.testbed import cgroups
from rpwa_plugin.testbed.container import Container
from rpwa_plugin.testbed.cpu_scale import CpuScale
from rpwa_plugin.testbed.hosts import Hosts, Plugged
from rpwa_plugin.testbed.network import Network
from rpwa_plugin.workload import wire

_SERVER_PERIOD_S = 0.1  # long, so that a server's quota never cuts into those of its apps


def service_of(scenario: Scenario, kind: str) -> tuple[str, int]:
    """The address and port that clients know a type by."""
    service = scenario.types[kind].service
    address = addresses.nth(addresses.SERVICES, list(scenario.types).index(kind))
    return address, service.port if service else wire.PORT


class Deployment:
    def __init__(self, network: Network, scenario: Scenario, plan: Plan) -> None:
        self.plan, self._scenario = plan, scenario
        self.servers: dict[str, Plugged] = {}  # by site
        self.containers: dict[str, Container] = {}  # by the app's name
        self._hosts, self._stack = Hosts(network), ExitStack()

    def start(self, scale: CpuScale, dilation: float, logs: Path) -> None:
        run_group = self._stack.enter_context(cgroups.run_group())
        sites = (server.site for server in self.plan.servers)
        self.servers = self._hosts.plug_in(
            "edge", {site: addresses.nth(addresses.SERVERS, n) for n, site in enumerate(sites)}
        )
        groups = {site: run_group.child(server.host.name) for site, server in self.servers.items()}
        per_ghz = dict.fromkeys(groups, 0.0)
        for number, app in enumerate(self.plan.apps):
            kind = self._scenario.types[app.type]
            address = addresses.nth(addresses.APPS, number)
            host = self._hosts.behind(self.servers[app.site].host, address)
            group, cores = (
                groups[app.site].child(host.name),
                app.cpu_ghz * scale.cores_per_ghz(kind),
            )
            container = Container(app, kind.service, host, group, cores, dilation, logs)
            self._stack.callback(container.process.stop)
            self.containers[app.name] = container
            per_ghz[app.site] = max(per_ghz[app.site], scale.cores_per_ghz(kind))
        for container in self.containers.values():
            container.finish_starting()
        for server in self.plan.servers:
            # v1 refuses a quota below a child's, which is rounded, or above a parent's.
            cores = server.cpu_ghz * (per_ghz[server.site] or scale.built_in) * 1.002
            cores = min(cores, cgroups.own_limit_cores())
            groups[server.site].limit(
                cores, max(_SERVER_PERIOD_S, cgroups.shortest_period_s(cores))
            )

    def loads(self, clients: Mapping[str, Plugged]) -> list[Load]:
        """The plan's assignments, as the controller takes them."""
        loads = []
        for load in self.plan.assignments:
            service = self._scenario.types[load.type].service
            address, port = service_of(self._scenario, load.type)
            container = self.containers[load.app] if load.app else None
            loads.append(
                Load(
                    client=clients[load.ap].endpoint,
                    service_address=address,
                    protocol="tcp" if service and service.protocol != "udp" else "udp",
                    service_port=port,
                    admitted_fraction=load.admitted_rps / load.offered_rps,
                    server=self.servers[container.app.site].endpoint if container else None,
                    app_address=container.host.IP() if container else None,
                )
            )
        return loads

    def stop(self, *, network_stays: bool) -> None:
        try:
            self._stack.close()
        finally:
            self._hosts.remove() if network_stays else self._hosts.end()
