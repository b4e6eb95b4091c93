"""How another terminal gets into a live testbed: a Unix socket that hands out its namespaces."""

import os
import secrets
import socket
import struct
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from rpwa_plugin.errors import InputError, RpwaError, TestbedError
from rpwa_plugin.system import linux
from rpwa_plugin.system.channel import Channel
from rpwa_plugin.system.processes import PATIENCE_S

HOME = Path("/run/rpwa-exec")  # beside the scratch folder, which a run hides from all others
_NAMESPACES = ("net", "uts", "ipc", "pid", "mnt")
_PEER = struct.Struct("iII")  # a process's id, user and group
_PATIENCE_S = 10.0


class Place(NamedTuple):
    """Where a command is to run."""

    process: str  # under /proc, whose namespaces it gets
    environment: Mapping[str, str]


@contextmanager
def doorway(about: str, find: Callable[[str], Place]) -> Iterator[None]:
    """Meanwhile, root can ask for the place of a node. `find` may raise InputError."""
    HOME.mkdir(mode=0o700, exist_ok=True)
    path = HOME / secrets.token_hex(8)
    with socket.socket(socket.AF_UNIX) as door, ExitStack() as stack:
        door.bind(str(draft := path.with_suffix(".new")))
        door.listen()
        draft.rename(path)  # only now, as a socket that no one listens on is cleared away
        stack.callback(path.unlink, missing_ok=True)
        stack.callback(door.shutdown, socket.SHUT_RDWR)
        threading.Thread(target=_answer, args=(door, about, find), daemon=True).start()
        for _ in live_runs():  # which clears away those of dead runs
            pass
        yield


def _answer(door: socket.socket, about: str, find: Callable[[str], Place]) -> None:
    with suppress(OSError):
        while True:
            with door.accept()[0] as visitor, suppress(OSError, EOFError, ValueError):
                if _peer(visitor)[1] == 0:
                    _let_in(Channel(visitor), about, find)


def _let_in(channel: Channel, about: str, find: Callable[[str], Place]) -> None:
    if (node := channel.receive(_PATIENCE_S)) is None:
        channel.send(about)
        return
    with ExitStack() as stack:
        try:
            place = find(node)
            spaces = [
                stack.enter_context(linux.open_namespace(place.process, k)) for k in _NAMESPACES
            ]
        except (RpwaError, OSError) as error:
            channel.send({"error": str(error) if isinstance(error, RpwaError) else "It has ended."})
            return
        channel.send({"environment": dict(place.environment)})
        channel.receive(_PATIENCE_S)  # so that the files don't come with that line
        channel.send_fds([space.fileno() for space in spaces])


def _peer(sock: socket.socket) -> tuple[int, int, int]:
    return _PEER.unpack(sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER.size))


class LiveRun(NamedTuple):
    path: Path
    pid: int  # of the process that runs its stages; 0 if that is out of this one's sight

    @contextmanager
    def _asked(self, message: object) -> Iterator[tuple[Channel, Any]]:
        try:
            with socket.socket(socket.AF_UNIX) as sock:
                sock.connect(str(self.path))
                (channel := Channel(sock)).send(message)
                yield channel, channel.receive(PATIENCE_S)  # hosts may have to start
        except (OSError, EOFError):
            raise TestbedError(f"The run {self.pid} has ended, or does not answer.") from None

    def about(self) -> str:
        with self._asked(None) as (_, about):
            return about

    def enter(self, node: str) -> Mapping[str, str]:
        """Have this process's children start at a node. Returns what their environment needs."""
        with self._asked(node) as (channel, answer):
            if "error" in answer:
                raise InputError(answer["error"])
            channel.send({})
            if len(spaces := channel.receive_fds()) != len(_NAMESPACES):
                raise EOFError
        folder = Path.cwd()
        for fd in spaces:
            linux.enter(fd)
            os.close(fd)
        with suppress(OSError):
            os.chdir(folder)
        return answer["environment"]


def live_runs() -> Iterator[LiveRun]:
    for path in sorted(HOME.glob("?" * 16)):
        with socket.socket(socket.AF_UNIX) as sock:
            sock.settimeout(_PATIENCE_S)
            try:
                sock.connect(str(path))
            except ConnectionRefusedError:
                path.unlink(missing_ok=True)
                continue
            except OSError:
                continue
            pid = _peer(sock)[0]
        yield LiveRun(path, pid)
