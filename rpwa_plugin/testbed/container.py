"""An app's container, as rpwa sees it from outside."""

import os
import time
from pathlib import Path

from mininet.node import Host

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.planning.plan import App
from rpwa_plugin.scenario.model import Service
from rpwa_plugin.system.processes import Helper
from rpwa_plugin.testbed.cgroups import Cgroup, shortest_period_s

_NOBODY = 65534
_START_S = 60.0
_TCP_LISTENING, _UDP_UNCONNECTED = "0A", "07"
_LOOPBACK = ("0100007F", "00000000000000000000000001000000")  # as /proc/net writes them


class Container:
    """Starts without its quota, so that starting doesn't take minutes. Call `finish_starting`."""

    def __init__(
        self,
        app: App,
        service: Service | None,
        host: Host,
        cgroup: Cgroup,
        cores: float,
        dilation: float,
        logs: Path,
    ) -> None:
        self.app, self.host, self.cgroup, self.cores = app, host, cgroup, cores
        self._service = service
        module = "rpwa_plugin.testbed.container_init"
        self.process = Helper(f"app {app.name!r}", module, logs / f"{host.name}.log")
        self.process.send(
            {
                "name": app.name,
                "hostname": host.name,
                "host_pid": host.pid,
                "cgroups": [str(path) for path in cgroup.paths],
                "user": _user_for(service),
                "cpu_ghz": app.cpu_ghz,
                "cores": cores,
                "dilation": dilation,
                "service": service and [service.command, str(service.directory), service.port],
            }
        )

    def finish_starting(self) -> None:
        self.process.receive()
        if self._service:
            self._wait_until_listening(self._service)
        self.cgroup.limit(self.cores, shortest_period_s(self.cores))

    def _wait_until_listening(self, service: Service) -> None:
        protocol = "udp" if service.protocol == "udp" else "tcp"
        give_up_at = time.monotonic() + _START_S
        while not (bound := self._listening_addresses(protocol, service.port)):
            self.process.check()
            if time.monotonic() > give_up_at:
                raise TestbedError(
                    f"The app {self.app.name!r} does not listen on {protocol} port {service.port} "
                    f"after {_START_S:g} s. Check its type's port and protocol. "
                    f"Its log is {self.process.log}."
                )
            time.sleep(0.02)
        if all(address in _LOOPBACK for address in bound):
            raise TestbedError(
                f"The app {self.app.name!r} listens on localhost only. Have it listen on 0.0.0.0."
            )

    def _listening_addresses(self, protocol: str, port: int) -> list[str]:
        found = []
        for table in Path(f"/proc/{self.host.pid}/net").glob(f"{protocol}*"):
            for line in table.read_text().splitlines()[1:]:
                _, local, _, state, *_ = line.split()
                address, local_port = local.split(":")
                if int(local_port, 16) == port and state in (_TCP_LISTENING, _UDP_UNCONNECTED):
                    found.append(address)
        return found


def _user_for(service: Service | None) -> tuple[int, int]:
    """A user's program runs as the person who called sudo, who can read its files."""
    uid, gid = os.environ.get("SUDO_UID", ""), os.environ.get("SUDO_GID", "")
    if service and uid.isdigit() and gid.isdigit() and int(uid) and int(gid):
        return int(uid), int(gid)
    return _NOBODY, _NOBODY
