"""A user's own server as the app, asked by a function of the user's."""

import select
import time
from dataclasses import dataclass
from pathlib import Path

from rpwa_plugin.errors import InputError, TestbedError
from rpwa_plugin.system.processes import Helper
from rpwa_plugin.workload.apps.program import Program
from rpwa_plugin.workload.clients import Answer, Request, Sockets, Target
from rpwa_plugin.workload.schedule import Arrival


@dataclass(frozen=True)
class FunctionProgram(Program):
    is_measurable, caveat, is_framed, hosts_s = True, None, False, 3e-3

    file: Path
    function: str

    @property
    def counts_a_request(self) -> None:
        return None

    @property
    def unsplittable(self) -> str:
        return "a client function chooses its own connections"

    def check(self) -> None:
        try:
            compile(self.file.read_bytes(), self.file, "exec", dont_inherit=True)
        except OSError as error:
            raise InputError(
                f"Cannot read {self.file}: {error.strerror}. Check the 'function' of the request."
            ) from None
        except (SyntaxError, ValueError) as error:
            raise InputError(f"{self.file} is not valid Python: {error}. Correct it.") from None

    def prepare(self, sockets: Sockets, target: Target) -> None:
        self._client(sockets, target)

    def ask(self, sockets: Sockets, target: Target, number: int, arrival: Arrival) -> Request:
        self._client(sockets, target).process.send(number)
        return Request(None, time.monotonic())

    def _client(self, sockets: Sockets, target: Target) -> "_Client":
        return sockets.kept((self.port, target), lambda: _Client(self, sockets, target))


class _Client:
    """A process for each access point, as the function may keep connections between calls."""

    def __init__(self, kind: FunctionProgram, sockets: Sockets, target: Target) -> None:
        module, log = "rpwa_plugin.workload.apps.function_client", sockets.logs / "clients.log"
        self.process = Helper(f"client function {kind.file.name}:{kind.function}", module, log)
        try:
            order = [str(kind.file), kind.function, target.host_pid, target.address, kind.port]
            if fault := self.process.ask(order):
                raise TestbedError(f"The {self.process.name} cannot be loaded: {fault}.")
        except BaseException:
            self.close()
            raise
        sockets.watch(self.process, select.EPOLLIN, self._on_answers)

    def _on_answers(self) -> list[Answer]:
        return [Answer(*answer) for answer in self.process.waiting()]

    def close(self) -> None:
        self.process.stop()
