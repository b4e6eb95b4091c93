"""Keeps a script from running programs, changing files, using the network or waiting.

This stops what an ordinary script does. It is no defence against one that means harm.
"""

import builtins
import io
import itertools
import linecache
import multiprocessing.process
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rpwa_plugin.scenario.formats.dry_run.recording import Recording

_FILE_CHANGES = (
    *("mkdir", "rmdir", "remove", "unlink", "rename", "replace", "link", "symlink"),
    *("chmod", "chown", "utime", "truncate", "mkfifo", "mknod", "setxattr"),
)
_FORBIDDEN = re.compile(  # audit events, for what goes round the replacements below
    r"subprocess\.Popen|os\.(system|exec|fork|forkpty|posix_spawn|spawn|startfile|kill|killpg)"
    r"|socket\.(connect|bind|sendto|sendmsg|getaddrinfo|gethostby\w+)"
)
_WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC


def nothing(*_: object, **__: object) -> None:
    """Stands for a function whose effect is not wanted."""


def stop_commands(recording: Recording) -> None:
    """Commands are recorded, and succeed at once with no output."""

    class Process:
        pid, returncode = 2**22 + 1, 0  # above Linux's highest PID
        kill = terminate = send_signal = __exit__ = nothing
        __class_getitem__ = classmethod(lambda cls, _: cls)

        def __init__(self, args: Any = "", *_: object, node: Any = None, **options: Any) -> None:
            is_text = any(options.get(key) for key in ("text", "universal_newlines", "encoding"))
            stream = io.StringIO if is_text else io.BytesIO
            self.args, self.stdin, self.stdout, self.stderr = args, stream(), stream(), stream()
            recording.command(args, node, is_read=options.get("stdout") == subprocess.PIPE)

        def __enter__(self) -> "Process":
            return self

        def communicate(self, *_: object, **__: object) -> tuple[Any, Any]:
            return self.stdout.read(), self.stderr.read()

        def wait(self, timeout: object = None) -> int:
            return 0

        poll = wait

    which = shutil.which
    vars(subprocess).update(Popen=Process)
    vars(shutil).update(which=lambda name, *more, **named: which(name, *more, **named) or name)
    vars(os).update(system=lambda command: Process(command).wait(), kill=nothing, killpg=nothing)
    vars(os).update(_exit=sys.exit)
    vars(os).update(getuid=lambda: 0, geteuid=lambda: 0)  # scripts insist on root


def stop_waiting(recording: Recording, seed: int) -> None:
    """Sleeping moves a made-up clock. What would run beside the started network does not run."""
    now_s, sleep, start, join = (
        1.7e9 + seed,
        time.sleep,
        threading.Thread.start,
        threading.Thread.join,
    )

    def clock() -> float:
        nonlocal now_s
        now_s += 0.001
        return now_s

    def skip(seconds: float = 0) -> None:
        nonlocal now_s
        if threading.current_thread() is not threading.main_thread():
            return sleep(seconds)
        now_s += seconds
        return recording.wait(is_sleep=True)

    def ask(prompt: object = "") -> str:
        if not recording.is_started:
            recording.has_asked = True
            recording.warn("the script asks for input, and was given an empty line")
        recording.wait()
        return ""

    def leave_out(_: object) -> None:
        recording.is_partial = True

    vars(time).update(sleep=skip, time=clock, monotonic=clock)
    vars(signal).update(pause=recording.end)
    vars(builtins).update(input=ask, raw_input=ask)
    replace_methods(
        multiprocessing.process.BaseProcess, start=leave_out, join=nothing, terminate=nothing
    )
    replace_methods(
        threading.Thread,
        start=lambda thread: (leave_out if recording.is_started else start)(thread),
        join=lambda thread, timeout=None: thread.ident and join(thread, timeout),
    )


def replace_methods(cls: type, **methods: object) -> None:
    """For the rest of this process."""
    for name, method in methods.items():
        setattr(cls, name, method)


class Chance:
    """Seeds every source of random numbers, NumPy's too, and tells whether any was used."""

    def __init__(self, seed: int) -> None:
        self._has_own_seed = self._gave_entropy = False
        entropy, real_seed = random.Random(seed), random.Random.seed

        def urandom(count: int) -> bytes:
            self._gave_entropy = True
            return entropy.randbytes(count)

        def set_seed(generator: random.Random, a: Any = None, version: int = 2) -> None:
            caller = sys._getframe(1)
            while caller.f_back and caller.f_globals["__name__"] == "random":
                caller = caller.f_back
            line = linecache.getline(caller.f_code.co_filename, caller.f_lineno)
            if a is None or re.search(r"\b(now|time|time_ns|getpid)\(", line):
                a = urandom(8)
            elif generator is shared:
                self._has_own_seed = True
            real_seed(generator, a, version)

        shared = vars(random)["_inst"]
        random.seed(seed)
        self._state = random.getstate()
        replace_methods(random.Random, seed=set_seed)
        vars(random).update(seed=shared.seed, _urandom=urandom)
        vars(os).update(urandom=urandom)

    @property
    def was_used(self) -> bool:
        return not self._has_own_seed and random.getstate() != self._state

    @property
    def may_be_used(self) -> bool:
        """Also true of a script that only imports NumPy, or makes a temporary file."""
        return self._gave_entropy


def protect_files(scratch: Path, folder: Path) -> None:
    """What the script writes goes to the scratch folder, where it can read it back.

    A file that it does not find is looked for in its own folder.
    """
    copies: dict[str, str] = {}
    numbers = itertools.count()
    real_open, real_os_open = io.open, os.open
    tempfile.tempdir = str(scratch)

    def is_free(file: Any) -> bool:
        if isinstance(file, int):
            return True
        path = Path(os.path.abspath(os.fsdecode(file)))  # noqa: PTH100
        return path.is_relative_to(scratch) or os.fsdecode(file) == os.devnull

    def diverted(file: Any, is_written: bool) -> Any:
        if is_free(file):
            return file
        path = os.path.realpath(os.fsdecode(file))
        if is_written and path not in copies:
            copies[path] = str(scratch / f"copy-{next(numbers)}")
            if Path(path).is_file():
                with real_open(path, "rb") as old, real_open(copies[path], "wb") as new:
                    new.write(old.read(2**26))
        beside = folder / os.fsdecode(file)
        return copies.get(path, beside if not Path(path).exists() and beside.exists() else file)

    def open_file(file: Any, mode: str = "r", *more: Any, **named: Any) -> Any:
        return real_open(diverted(file, bool(set(mode) & set("wax+"))), mode, *more, **named)

    def open_descriptor(path: Any, flags: int, *more: Any, **named: Any) -> int:
        return real_os_open(diverted(path, bool(flags & _WRITING)), flags, *more, **named)

    def in_scratch_only(change: Callable[..., None]) -> Callable[..., None]:
        def guarded(path: Any, *more: Any, **named: Any) -> None:
            paths = [each for each in (path, *more) if isinstance(each, str | bytes | os.PathLike)]
            if paths and all(map(is_free, paths)) and os.devnull not in paths:
                change(path, *more, **named)
            elif paths and change.__name__ in ("remove", "unlink"):
                copies.pop(os.path.realpath(os.fsdecode(path)), None)

        return guarded

    def refuse(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open":
            is_allowed = not arguments[2] & _WRITING or is_free(arguments[0])
        elif event == "sqlite3.connect":
            is_allowed = arguments[0] == ":memory:" or is_free(arguments[0])
        elif event.removeprefix("os.") in _FILE_CHANGES:
            is_allowed = is_free(arguments[0])
        else:
            is_allowed = not _FORBIDDEN.fullmatch(event)
        if not is_allowed:
            raise PermissionError(f"rpwa allows no {event} while it reads a script")

    vars(builtins)["open"] = vars(io)["open"] = open_file
    vars(os)["open"] = open_descriptor
    for name in _FILE_CHANGES:
        if hasattr(os, name):
            setattr(os, name, in_scratch_only(getattr(os, name)))
    sys.addaudithook(refuse)
