"""rpwa's handle on the controller's process."""

import importlib.util
import socket
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rpwa_plugin.errors import InputError, TestbedError
from rpwa_plugin.steering.fabric import Endpoint, Load, Wire
from rpwa_plugin.steering.frameworks import PACKAGES
from rpwa_plugin.system.processes import Helper

Paths = Mapping[tuple[str, str], tuple[int, ...]]  # links by index; pairs with no way are absent


def check_controller(framework: str, apps: Sequence[Path]) -> None:
    if framework not in PACKAGES:
        raise InputError(f"There is no controller {framework!r}. Choose {' or '.join(PACKAGES)}.")
    for app in apps:
        if not app.is_file():
            raise InputError(f"{app}: no such file. Give the Python file of a Ryu app.")
    if importlib.util.find_spec(PACKAGES[framework]) is None:
        cure = "scripts/install-ryu" if framework == "ryu" else "pip install os-ken"
        raise TestbedError(f"The controller {framework} is not installed. Run `{cure}`.")


class Controller:
    def __init__(self, framework: str, apps: Sequence[Path], log: Path) -> None:
        self.framework = framework
        with socket.socket() as placeholder:
            placeholder.bind(("127.0.0.1", 0))
            self.port: int = placeholder.getsockname()[1]
        arguments = [framework, str(self.port), *(str(app.resolve()) for app in apps)]
        self.process = Helper("controller", "rpwa_plugin.steering.manager", log, arguments)

    def _ask(self, command: str, **arguments: object) -> Any:
        return self.process.ask([command, arguments])

    def stop(self) -> None:
        self.process.stop()

    def wait_until_started(self) -> None:
        self._ask("hello")

    def take_network(self, dpids: Mapping[str, int], wires: Sequence[Wire]) -> None:
        """Returns once every switch is connected and answers probes."""
        self._ask("network", dpids=dpids, wires=wires)

    def route(self, delays_ms: Sequence[float | None], among: Sequence[str]) -> Paths:
        """Fix the routes for these link delays. `steer` installs no others."""
        table = self._ask("routes", delays_ms=delays_ms, among=among)
        return {
            (source, target): tuple(links)
            for source, row in zip(among, table, strict=True)
            for target, links in zip(among, row, strict=True)
            if links is not None
        }

    def steer(self, loads: Sequence[Load]) -> None:
        """Replace the steering rules. Returns once every switch has confirmed them."""
        self._ask("steer", loads=loads)

    def connect(self, hosts: Sequence[Endpoint]) -> None:
        """Let these hosts reach each other."""
        self._ask("connect", hosts=hosts)
