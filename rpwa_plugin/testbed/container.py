"""An app's container, as rpwa sees it from outside."""

import os
import time
from contextlib import suppress
from typing import NamedTuple

from mininet.node import Host

from rpwa_plugin.clock import Clock
from rpwa_plugin.errors import TestbedError
from rpwa_plugin.planning import App
from rpwa_plugin.system.channel import packed
from rpwa_plugin.system.fork_server import ForkServer
from rpwa_plugin.testbed.cgroups import LEAST_CORES, Cgroup, shortest_period_s
from rpwa_plugin.workload.apps import AppKind
from rpwa_plugin.workload.apps.built_in import VISIT


class CpuTime(NamedTuple):
    """What a container has had under its quota, in wall seconds."""

    cpu_s: float = 0.0
    throttled_s: float = 0.0
    granted_s: float = 0.0  # the CPU time that its quota allowed
    ran_s: float = 0.0

    def since(self, earlier: "CpuTime") -> "CpuTime":
        return CpuTime(*(now - then for now, then in zip(self, earlier, strict=True)))


class Container:
    """Starts without its quota, so that starting doesn't take minutes. Call `finish_starting`."""

    def __init__(
        self,
        app: App,
        kind: AppKind,
        host: Host,
        cgroup: Cgroup,
        cores_per_ghz: float,
        clock: Clock,
        starter: ForkServer,
    ) -> None:
        self.app, self.kind, self.host, self.cgroup = app, kind, host, cgroup
        self._cores_per_ghz, self._clock = cores_per_ghz, clock
        self._stopped_at: float | None = None
        self._granted_s, self._resized_at = 0.0, time.monotonic()
        self._at_start: CpuTime | None = None
        self._visits_fd, self._visits_read = os.memfd_create("visits"), 0
        log = starter.log.with_name(f"{host.name}.log")
        self.process = starter.fork(f"app {app.name!r}", log, [self._visits_fd])
        self.process.send(
            {
                "kind": packed(kind),
                "name": app.name,
                "hostname": host.name,
                "host_pid": host.pid,
                "cgroups": [str(path) for path in cgroup.paths],
                "dilation": clock.dilation,
            }
        )

    def finish_starting(self) -> None:
        """Wait until the app can serve, and put it under its quota."""
        self.kind.wait_until_ready(self.process, self.host.pid)
        self.resize(self.app)
        self._at_start = self._cpu_time()

    @property
    def stopped(self) -> bool:
        """On purpose."""
        return self._stopped_at is not None

    @property
    def cores(self) -> float:
        """Its quota. The built-in app paces itself, so a quota above its due does no harm."""
        return max(self.app.cpu_ghz * self._cores_per_ghz, LEAST_CORES)

    def resize(self, app: App) -> None:
        self._granted_s, self._resized_at = self._cpu_time().granted_s, time.monotonic()
        self.app = app
        self.cgroup.limit(self.cores, shortest_period_s(self.cores))
        if not self.kind.does_real_work:
            speed = [self._clock.wall_rate(app.cpu_ghz * 1e9), app.cpu_ghz * self._cores_per_ghz]
            with suppress(TestbedError):  # it may die at any moment, which its watcher will see
                self.process.send(speed)

    def cpu_time(self) -> CpuTime:
        """Since it finished starting."""
        return self._cpu_time().since(self._at_start) if self._at_start else CpuTime()

    def _cpu_time(self) -> CpuTime:
        now = self._stopped_at or time.monotonic()
        granted_s = self._granted_s + self.cores * max(now - self._resized_at, 0.0)
        return CpuTime(*self.cgroup.account(), granted_s, now)

    def visits(self) -> list[tuple[int, float, float]]:
        """What the app has logged since the last call."""
        size = os.fstat(self._visits_fd).st_size // VISIT.size * VISIT.size
        data = os.pread(self._visits_fd, size - self._visits_read, self._visits_read)
        self._visits_read += len(data)
        return list(VISIT.iter_unpack(data))

    def stop(self) -> None:
        """End the app. Its accounts and its log can be read until `close`."""
        self._stopped_at = self._stopped_at or time.monotonic()
        self.process.stop()

    def close(self) -> None:
        self.stop()
        os.close(self._visits_fd)
