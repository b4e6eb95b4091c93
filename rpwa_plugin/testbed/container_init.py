"""A container's process: enters its namespaces, and starts the app."""

import socket

from rpwa_plugin.system import fork_server, linux
from rpwa_plugin.system.channel import unpacked
from rpwa_plugin.workload.apps.kind import AppKind, Launch


def main() -> None:
    channel, (visits_fd,) = fork_server.serve()
    order = channel.receive()
    kind: AppKind = unpacked(order["kind"])
    with linux.open_namespace(order["host_pid"], "net") as network:
        linux.enter(network.fileno())
    linux.unshare(linux.NEW_UTS | linux.NEW_IPC)
    linux.own_mounts()
    socket.sethostname(order["hostname"])
    kind.start(Launch(**unpacked(order["launch"]), channel=channel, visits_fd=visits_fd))
