"""A container's process: enters its namespaces and its cgroup, and starts the app."""

import os
import signal
import socket
from pathlib import Path
from typing import NoReturn

from rpwa_plugin.system import linux
from rpwa_plugin.system.channel import Channel, unpacked
from rpwa_plugin.workload.apps.kind import AppKind, Launch


def main() -> None:
    channel = Channel.to_parent()
    order = channel.receive()
    kind: AppKind = unpacked(order["kind"])
    if pid := linux.fork_first_process():
        channel.close()
        _end_like(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    with linux.open_namespace(order["host_pid"], "net") as network:
        linux.enter(network.fileno())
    for group in order["cgroups"]:
        Path(group, "cgroup.procs").write_text("0")
    linux.unshare(linux.NEW_UTS | linux.NEW_IPC)
    linux.own_mounts()
    socket.sethostname(order["hostname"])
    kind.start(Launch(order["name"], order["dilation"], channel, order["visits_fd"]))


def _end_like(status: int) -> NoReturn:
    if status < 0:
        if -status != signal.SIGKILL:
            signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    os._exit(status)
