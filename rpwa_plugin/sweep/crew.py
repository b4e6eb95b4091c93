"""Doing tasks on this machine, each in another process. Local sweeps and Dask workers share it."""

import os
import pickle
import platform
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from threading import Event, Lock
from typing import Any

import rpwa_plugin
from rpwa_plugin.sweep.emulation import run_command, run_outcome
from rpwa_plugin.sweep.task import FAILED, Outcome, Task, without_plan
from rpwa_plugin.sweep.turns import StoppedError, turn
from rpwa_plugin.system.processes import python_module

Process = subprocess.Popen[bytes]


class Crew:
    """`do` may be called from many threads at once."""

    def __init__(self) -> None:
        self._lock, self._stop = Lock(), Event()
        self._idle: list[Process] = []
        self._busy: set[Process] = set()

    def do(self, task: Task) -> Outcome:
        """A point that fails is an Outcome. An exception means that the machine failed."""
        with (
            turn(alone=task.emulated, stop=self._stop) as lock,
            tempfile.TemporaryDirectory(prefix="rpwa-point-", ignore_cleanup_errors=True) as name,
        ):
            scratch = Path(name).resolve()
            outcome = self._run(task, scratch, lock) if task.emulated else self._plan(task, scratch)
        if self._stop.is_set():
            raise StoppedError
        files = {"scenario.yaml": task.scenario.encode(), **outcome.files}
        return replace(outcome, cells={**outcome.cells, "machine": platform.node()}, files=files)

    def stop(self) -> None:
        """End all processes. The tasks under way raise StoppedError."""
        with self._lock:
            self._stop.set()
            for process in self._busy:
                process.terminate()
        self.rest()

    def rest(self) -> None:
        """End the processes that have nothing to do."""
        with self._lock:
            idle, self._idle = self._idle, []
        for process in idle:
            _end(process)

    def _plan(self, task: Task, scratch: Path) -> Outcome:
        task.unpack(scratch)
        with self._lock:
            self._idle = [process for process in self._idle if process.poll() is None]
            process = self._idle.pop() if self._idle else None
        process = process or _start(
            python_module("rpwa_plugin.sweep.planner"),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert process.stdin and process.stdout
        try:
            with self._watching(process):
                pickle.dump((task.settings, scratch), process.stdin)
                process.stdin.flush()
                outcome: Outcome = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):  # on Windows, EPIPE is EINVAL
            status = _end(process)
            how = signal.strsignal(-status) if status < 0 else f"status {status}"
            return without_plan(FAILED, f"The planning process ended ({how}).")
        with self._lock:
            self._idle.append(process)
        if self._stop.is_set():
            self.rest()
        return outcome

    def _run(self, task: Task, scratch: Path, lock: list[int]) -> Outcome:
        home, results, log = scratch / "files", scratch / "results", scratch / "log"
        home.mkdir()
        task.unpack(home)
        with log.open("wb") as errors:
            process = _start(
                run_command(task, results),
                cwd=home,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=errors,
                pass_fds=lock,
            )
        with self._watching(process):
            status = process.wait()
        return run_outcome(status, log.read_text(encoding="utf-8", errors="replace"), results)

    @contextmanager
    def _watching(self, process: Process) -> Iterator[None]:
        with self._lock:
            self._busy.add(process)
            if self._stop.is_set():
                process.terminate()
        try:
            yield
        finally:
            with self._lock:
                self._busy.discard(process)


def _start(command: Sequence[str], **options: Any) -> Process:
    """Start this same rpwa, out of reach of the terminal's Ctrl-C, which is ours to handle."""
    path = _python_path(os.environ.get("PYTHONPATH", ""))
    environment = {"OPENBLAS_NUM_THREADS": "1", **os.environ, "PYTHONPATH": path}
    windows_group = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)  # it has no sessions
    return subprocess.Popen(
        command, env=environment, start_new_session=True, creationflags=windows_group, **options
    )


@cache
def _python_path(inherited: str) -> str:
    """The PYTHONPATH with which a new process imports this same rpwa, in whatever folder it starts.

    The folder that holds rpwa is added only if need be. It may be a clone in which the user keeps
    a queue.py, and PYTHONPATH comes before Python's own modules.
    """
    own = Path(rpwa_plugin.__file__).absolute()
    folders = [str(Path(folder).absolute()) for folder in inherited.split(os.pathsep) if folder]
    script = "import sys; sys.path = [*filter(None, sys.path)]; import rpwa_plugin as found; "
    script += "sys.exit(found.__file__ != sys.argv[1])"
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(folders)}
    asked = subprocess.run(
        [sys.executable, "-c", script, str(own)], env=environment, capture_output=True
    )
    return os.pathsep.join([str(own.parents[1]), *folders] if asked.returncode else folders)


def _end(process: Process) -> int:
    with suppress(OSError), process:  # closes the pipes, and waits
        process.kill()
    return process.wait()
