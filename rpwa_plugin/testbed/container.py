"""An app's container, as rpwa sees it from outside."""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mininet.node import Host

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.planning.plan import App
from rpwa_plugin.scenario.model import Service
from rpwa_plugin.system.processes import Helper
from rpwa_plugin.testbed.cgroups import LEAST_CORES, Cgroup, shortest_period_s
from rpwa_plugin.workload.wire import VISIT

_NOBODY = 65534
_START_S = 60.0
_TCP_LISTENING, _UDP_UNCONNECTED = "0A", "07"
_LOOPBACK = ("0100007F", "00000000000000000000000001000000")  # as /proc/net writes them


class Meter(NamedTuple):
    """What a container has had under its quota, in wall seconds."""

    cpu_s: float = 0.0
    throttled_s: float = 0.0
    granted_s: float = 0.0  # the CPU time that its quota allowed
    ran_s: float = 0.0

    def since(self, earlier: "Meter") -> "Meter":
        return Meter(*(now - then for now, then in zip(self, earlier, strict=True)))


class Container:
    """Starts without its quota, so that starting doesn't take minutes. Call `finish_starting`."""

    def __init__(
        self,
        app: App,
        service: Service | None,
        host: Host,
        cgroup: Cgroup,
        cores_per_ghz: float,
        dilation: float,
        logs: Path,
    ) -> None:
        self.app, self.host, self.cgroup = app, host, cgroup
        self._stopped_at: float | None = None
        self._granted_s, self._resized_at = 0.0, time.monotonic()
        self._at_start: Meter | None = None
        self._service, self._cores_per_ghz, self._dilation = service, cores_per_ghz, dilation
        module = "rpwa_plugin.testbed.container_init"
        self._visits_fd, self._visits_read = os.memfd_create("visits"), 0
        log = logs / f"{host.name}.log"
        self.process = Helper(f"app {app.name!r}", module, log, fds=[self._visits_fd])
        self.process.send(
            {
                "name": app.name,
                "hostname": host.name,
                "host_pid": host.pid,
                "cgroups": [str(path) for path in cgroup.paths],
                "user": _user_for(service),
                "dilation": dilation,
                "visits_fd": self._visits_fd,
                "service": service and [service.command, str(service.directory), service.port],
            }
        )

    def finish_starting(self) -> None:
        self.process.receive()
        if self._service:
            self._wait_until_listening(self._service)
        self.resize(self.app)
        self._at_start = self._meter()

    @property
    def stopped(self) -> bool:
        """On purpose."""
        return self._stopped_at is not None

    @property
    def cores(self) -> float:
        """Its quota. The built-in app paces itself, so a quota above its due does no harm."""
        return max(self.app.cpu_ghz * self._cores_per_ghz, LEAST_CORES)

    def resize(self, app: App) -> None:
        self._granted_s, self._resized_at = self._meter().granted_s, time.monotonic()
        self.app = app
        self.cgroup.limit(self.cores, shortest_period_s(self.cores))
        if not self._service:
            share = app.cpu_ghz * self._cores_per_ghz
            with suppress(TestbedError):  # it may die at any moment, which its watcher will see
                self.process.send([app.cpu_ghz * 1e9 / self._dilation, share])

    def meter(self) -> Meter:
        return self._meter().since(self._at_start) if self._at_start else Meter()

    def _meter(self) -> Meter:
        now = self._stopped_at or time.monotonic()
        granted_s = self._granted_s + self.cores * max(now - self._resized_at, 0.0)
        return Meter(*self.cgroup.account(), granted_s, now)

    def visits(self) -> list[tuple[int, float, float]]:
        """What the built-in app has logged since the last call."""
        size = os.fstat(self._visits_fd).st_size // VISIT.size * VISIT.size
        data = os.pread(self._visits_fd, size - self._visits_read, self._visits_read)
        self._visits_read += len(data)
        return list(VISIT.iter_unpack(data))

    def stop(self) -> None:
        self._stopped_at = self._stopped_at or time.monotonic()
        self.process.stop()

    def close(self) -> None:
        self.stop()
        os.close(self._visits_fd)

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
