"""Commands and helper processes that end with their owner and say why they failed."""

import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.system.channel import FD_VARIABLE, Channel

PATIENCE_S = 120.0  # for anything that takes a moment on a healthy machine
DIE_WITH_PARENT = ("setpriv", "--pdeathsig", "KILL")
_LOOK_UP_S = 0.5
_TAIL_BYTES, _LINE_LENGTH, _LAST_WORDS_LENGTH = 1 << 16, 400, 800
_FOR_A_TERMINAL = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0e-\x1f\x7f-\x9f]")


class _Checked(Protocol):
    def check(self) -> None:
        """Raise TestbedError if it has died."""


_vital: list[_Checked] = []


@contextmanager
def depending_on(daemon: _Checked) -> Iterator[None]:
    """Meanwhile, waiting for a command or a helper fails as soon as this process has died."""
    _vital.append(daemon)
    try:
        yield
    finally:
        _vital.remove(daemon)


def _waits(patience_s: float = PATIENCE_S) -> Iterator[float]:
    give_up_at = time.monotonic() + patience_s
    while time.monotonic() < give_up_at:
        yield _LOOK_UP_S
        _check_vital()


def _check_vital() -> None:
    for daemon in list(_vital):
        daemon.check()


def run(*command: object, feed: str = "", patience_s: float = PATIENCE_S) -> str:
    """Run a short command without a shell, and return its output."""
    words = [str(word) for word in command]
    shown, pipe = shlex.join(words)[:200], subprocess.PIPE
    try:
        with tempfile.TemporaryFile("w+") as fed:
            fed.write(feed)
            fed.seek(0)
            # In a session of its own, as Ctrl-C is ours to handle.
            process = subprocess.Popen(
                words, stdin=fed, stdout=pipe, stderr=pipe, text=True, start_new_session=True
            )
    except OSError as error:
        raise TestbedError(f"`{shown}` failed: {error}. `rpwa doctor` may say why.") from None
    with process, ExitStack() as stack:
        stack.callback(process.kill)
        for wait_s in _waits(patience_s):
            with suppress(subprocess.TimeoutExpired):
                output, errors = process.communicate(timeout=wait_s)
                if process.returncode:
                    _check_vital()
                    raise TestbedError(f"`{shown}` failed: {errors.strip()}")
                return output
    raise TestbedError(f"`{shown}` has not ended after {patience_s:g} s.")


def python_module(name: str) -> list[str]:
    """The command that runs one of our modules, whatever files the current folder holds."""
    start = f"import sys; del sys.path[0]; from {name} import main; main()"
    return [sys.executable, "-c", start]


def _start_on_own_thread(command: Sequence[str], **options: Any) -> subprocess.Popen:
    """Linux takes the thread that started a process for its parent, and the caller's may end."""
    started: Future[subprocess.Popen] = Future()

    def start_and_stay() -> None:
        try:
            started.set_result(subprocess.Popen(command, **options))
        except Exception as error:
            started.set_exception(error)
        else:
            started.result().wait()

    threading.Thread(target=start_and_stay, name="rpwa parent", daemon=True).start()
    return started.result()


class _Process(Protocol):
    """What is used of Popen."""

    pid: int
    returncode: Any

    def poll(self) -> int | None: ...
    def wait(self, timeout: float | None = None) -> int: ...
    def kill(self) -> None: ...


class Daemon:
    """A long-running process. It writes to a log, and dies when we do."""

    last_lines = 1  # of its log, that say why it stopped

    def __init__(
        self,
        name: str,
        command: Sequence[str],
        log: Path,
        *,
        environment: Mapping[str, str] | None = None,
        pass_fds: Sequence[int] = (),
    ) -> None:
        self.name, self.log = name, log
        with log.open("ab") as output:
            self._log_start = output.tell()
            self._process: _Process = _start_on_own_thread(
                [*DIE_WITH_PARENT, *command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env={**os.environ, **(environment or {})},
                pass_fds=pass_fds,
                start_new_session=True,
            )
        self.pid = self._process.pid

    def is_running(self) -> bool:
        return self._process.poll() is None

    def was_killed(self) -> bool:
        return (self._process.poll() or 0) < 0

    def check(self) -> None:
        if not self.is_running():
            raise self._failure()

    def kill(self) -> None:
        self._process.kill()

    def interrupt(self, patience_s: float) -> None:
        """Ask it to end, as Ctrl-C does, and give it this long."""
        with suppress(subprocess.TimeoutExpired, ProcessLookupError):
            if self.is_running():
                os.kill(self.pid, signal.SIGINT)
                self._process.wait(patience_s)

    def stop(self) -> None:
        self.kill()
        self._process.wait()

    def _failure(self) -> TestbedError:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(2)
        status = self._process.returncode
        if status is None:
            what = "does not answer"
        elif status < 0:
            what = f"was killed ({signal.strsignal(-status)})"
        else:
            what = f"stopped with status {status}"
            if last_words := self._last_words():
                what += f": {last_words}"
        return TestbedError(f"The {self.name} {what}. Its log is {self.log}.")

    def _last_words(self) -> str:
        """On one line, and none of an earlier process with the same log."""
        with self.log.open("rb") as log:
            log.seek(max(self._log_start, self.log.stat().st_size - _TAIL_BYTES))
            text = _FOR_A_TERMINAL.sub("", log.read().decode(errors="replace"))
        lines = [" ".join(line.split())[:_LINE_LENGTH] for line in text.splitlines()]
        lines = list(filter(None, lines))[-self.last_lines :]
        while len(" | ".join(lines)) > _LAST_WORDS_LENGTH:
            del lines[0]
        return " | ".join(lines).rstrip(".")


def stop_all(daemons: Sequence[Daemon]) -> None:
    """At the same time: the kernel can take long to close a process's sockets."""
    for daemon in daemons:
        daemon.kill()
    for daemon in daemons:
        daemon.stop()


class Helper(Daemon):
    """One of our modules as a process, with a channel to it."""

    def __init__(
        self,
        name: str,
        module: str,
        log: Path,
        arguments: Sequence[str] = (),
    ) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            super().__init__(
                name,
                [*python_module(module), *arguments],
                log,
                environment={FD_VARIABLE: str(theirs.fileno()), "PYTHONUNBUFFERED": "1"},
                pass_fds=[theirs.fileno()],
            )
        self._channel = Channel(ours)

    def send(self, message: object) -> None:
        try:
            self._channel.send(message)
        except OSError:
            raise self._failure() from None

    def poll(self, timeout_s: float) -> Any:
        """The next message, or None if none comes in time."""
        try:
            return self._channel.receive(timeout_s)
        except TimeoutError:
            return None
        except EOFError:
            raise self._failure() from None

    def fileno(self) -> int:
        return self._channel.fileno()

    def waiting(self) -> list[Any]:
        """The messages that have come."""
        try:
            return list(self._channel.waiting())
        except EOFError:
            raise self._failure() from None

    def receive(self) -> Any:
        for wait_s in _waits():
            if (message := self.poll(wait_s)) is not None:
                return message
        raise self._failure()

    def ask(self, message: object) -> Any:
        self.send(message)
        return self.receive()

    def stop(self) -> None:
        super().stop()
        self._channel.close()
