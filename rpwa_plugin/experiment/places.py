"""The nodes of a running testbed that `rpwa exec` can name."""

import os
from contextlib import suppress
from pathlib import Path

from rpwa_plugin.errors import InputError
from rpwa_plugin.experiment.parts import Parts
from rpwa_plugin.scenario.names import suggestion
from rpwa_plugin.system.doorway import Place

_FOR_THE_TOOLS = ("OVS_RUNDIR",)


def place_of(parts: Parts, node: str) -> Place:
    """The user's names come first, and then Mininet's, such as `client1`."""
    net, deployment = parts.network.net, parts.deployment
    processes = {name: found.pid for name, found in list(net.nameToNode.items())}
    processes["controller"] = next(iter(parts.network.switches.values())).pid
    for container in deployment.running() if deployment else ():
        processes[container.app.name] = _inside(container.process.pid) or container.host.pid
    hosts = parts.topology_hosts
    processes |= {name: hosts.host(name).pid if name == node else 0 for name in hosts.names}
    processes |= {ap: client.host.pid for ap, client in parts.clients.items()}
    if node not in processes:
        raise InputError(
            f"{node!r} is not an access point, a running app, a host or 'controller'. "
            f"{suggestion(node, list(reversed(processes)))}"
        )
    environment = {name: os.environ[name] for name in _FOR_THE_TOOLS if name in os.environ}
    return Place(str(processes[node]), environment)


def _inside(parent: int) -> int | None:
    """A container's first process."""
    with suppress(OSError, IndexError):
        return int(Path(f"/proc/{parent}/task/{parent}/children").read_text().split()[0])
    return None
