"""Runs a script, finds the network that it means, and hands that to the parent process."""

import ast
import builtins
import functools
import io
import os
import pickle
import re
import sys
import threading
import time
import traceback
from collections.abc import Callable
from os import _exit
from pathlib import Path
from types import ModuleType
from typing import Any

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario.formats import mininet_topos
from rpwa_plugin.scenario.formats.dry_run import confinement
from rpwa_plugin.scenario.formats.dry_run.recording import NEVER_STARTED, Recording
from rpwa_plugin.scenario.formats.mininet_scripts import Reading, Request
from rpwa_plugin.wording import listing

_AFTER_START_S = 3  # for which a script is followed once its network is up
_PYTHON_2 = {"xrange": range, "unicode": str, "basestring": str, "long": int}
_PYTHON_2_ERRORS = "iteritems|itervalues|iterkeys|has_key|'float' object cannot be interpreted"


def main(scratch: str) -> None:
    """Carry out the `request` in this folder, and leave the `reading` there."""
    folder = Path(scratch)
    _Run(pickle.loads((folder / "request").read_bytes()), folder).run()


class _Output(io.RawIOBase):
    """Keeps the end of what the script prints."""

    tail = b""

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self.tail = (self.tail + bytes(data))[-4000:]
        return len(data)

    def fileno(self) -> int:
        return 1


class _Run:
    def __init__(self, request: Request, scratch: Path) -> None:
        self.request, self.scratch = request, scratch
        self.tree = ast.parse(request.text)
        self.recording = Recording(request.path, self.end)
        self.reading, self.output = Reading(), _Output()
        self.is_loading = request.choice is not None  # so the script's own network is not wanted
        self.ending = threading.RLock()
        self.chance = confinement.Chance(request.seed)

    def run(self) -> None:
        request, recording = self.request, self.recording
        threading.Thread(target=self._watch, args=(time.monotonic, time.sleep), daemon=True).start()
        module = self._prepare()
        try:
            code = compile(request.text, str(request.path), "exec", dont_inherit=True)
            exec(code, vars(module))
            if request.choice is not None or not request.as_main or recording.network is None:
                self._choose(module)
            elif not recording.is_started:
                recording.warn(NEVER_STARTED)
        except BaseException as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == str(request.path)]
            is_clean_exit = isinstance(error, SystemExit) and not error.code
            if not (is_clean_exit and recording.is_started):
                self._cut_short(lines[-1] if lines else None, self._explain(error, bool(lines)))
        self.end()

    def _prepare(self) -> ModuleType:
        """Make this process look to the script as if Python had been started on it."""
        request, recording, folder = self.request, self.recording, self.request.path.parent
        texts = [each.value for each in ast.walk(self.tree) if isinstance(each, ast.Constant)]
        names = [text for text in (*texts, *request.arguments) if isinstance(text, str)]
        if any(os.path.lexists(folder / name) and not os.path.lexists(name) for name in names):
            os.chdir(folder)  # it names a file beside it
        confinement.stop_commands(recording)
        confinement.stop_waiting(recording, request.seed)
        mininet_topos.import_mininet()
        # Only now, so that Mininet imports the confined `sleep` and `Popen`.
        from rpwa_plugin.scenario.formats.dry_run import forks, missing, stand_ins

        mininet_topos.limit_topos()
        stand_ins.install(recording)
        forks.install(recording)
        missing.install(recording)
        sys.dont_write_bytecode = True
        confinement.protect_files(self.scratch, folder)
        vars(builtins).update(_PYTHON_2, reduce=functools.reduce)
        sys.stdout = sys.stderr = io.TextIOWrapper(
            self.output, "utf-8", "replace", write_through=True
        )
        sys.argv = [str(request.path), *request.arguments]
        sys.path.insert(0, str(folder))
        name = "__main__" if request.as_main else "rpwa_topology_script"
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(request.path)
        return module

    def _watch(self, clock: Callable[[], float], sleep: Callable[[float], None]) -> None:
        deadline = clock() + self.request.limit_s
        while clock() < deadline:
            sleep(0.05)
            if self.recording.is_started and not self.is_loading:
                deadline = min(deadline, clock() + _AFTER_START_S)
        with self.ending:
            self._cut_short(
                self.recording.line(),
                "the script is still busy here."
                if self.recording.is_started
                else f"the script has started no network after {self.request.limit_s:g} s, and is "
                "still here. Make it build the network without waiting for anything.",
            )
            self.end()

    def _cut_short(self, line: int | None, why: str) -> None:
        recording = self.recording
        recording.is_partial = True
        if self.is_loading or not recording.is_started:
            self.reading.error = line, why
        elif not recording.is_settled:
            message = f"what the script sets up from here on is not read, as {why}"
            recording.warnings[message] = line

    def _explain(self, error: BaseException, is_in_script: bool) -> str:
        if isinstance(error, InputError):
            message = str(error)
        else:
            message = f"the script failed with {type(error).__name__}: {error}."
        if self.recording.is_started:
            return message
        said = self.output.tail.decode(errors="replace").strip().splitlines()
        if isinstance(error, SystemExit) and said:
            message += f" Its last words: {said[-1][:200]!r}."
        if isinstance(error, SyntaxError) or re.search(_PYTHON_2_ERRORS, str(error)):
            message += " If it is written for Python 2, convert it to Python 3."
        if self.recording.missing_modules:
            missing = listing(self.recording.missing_modules)
            message += f" It imports {missing}: install that, or put it on PYTHONPATH."
        if self.recording.has_asked:
            message += " It asks for input, and gets none: put the answers into the script."
        elif isinstance(error, InputError):
            pass
        elif self.recording.has_read_output and isinstance(error, SystemExit):
            message += " Its commands were not run, so it may miss their output. Skip that check."
        elif not is_in_script:
            message += " Give its arguments as 'mininet: NAME,key=value', or with --mininet."
        elif re.search(r"argv|argparse|optparse|\bclick\b", self.request.text):
            example = f"{self.request.path.name} ARGUMENTS"
            message += f" If it needs arguments, give 'mininet: {example}', or --mininet."
        return message

    def _choose(self, module: ModuleType) -> None:
        from rpwa_plugin.scenario.formats.dry_run import choosing

        reading, self.is_loading = self.reading, False
        reading.is_from_topos = choosing.has_topos(module)
        if written := choosing.build(module, self.tree, self.request.choice, self.recording):
            reading.vertices, reading.edges = written.vertices, written.edges
            for warning in written.findings.warnings:
                self.recording.warnings[warning.removeprefix(": ")] = None
        if not self.recording.is_started:  # or else it tells of an experiment that never ran
            reading.printed = self.output.tail.decode(errors="replace")

    def end(self) -> None:
        """Report and exit, from anywhere: the script could catch an exception."""
        with self.ending:
            interval_s = sys.getswitchinterval()
            sys.setswitchinterval(60)  # so that a script that is still busy stands still
            try:
                self._complete()
            except Exception as error:
                self.reading.error = None, f"cannot read the script's network: {error!r}."
            sys.setswitchinterval(interval_s)
            (self.scratch / "reading").write_bytes(pickle.dumps(self.reading))
            _exit(0)

    def _complete(self) -> None:
        reading, recording = self.reading, self.recording
        net = recording.network
        if not reading.error and (self.is_loading or (net is None and not reading.vertices)):
            cure = "Move that under 'if __name__ == \"__main__\":'."
            reading.error = recording.line(), f"the script starts its experiment too soon. {cure}"
        if reading.error:
            return
        if net is not None:
            if net.topo and not net.built and not net.switches:
                net.build()
            reading.vertices, reading.edges = recording.graph()
            reading.topo_links = mininet_topos.stated_links(net.topo) if net.topo else None
        self._warn_of_source()
        reading.warnings = recording.warnings
        reading.is_random = self.chance.was_used
        reading.may_be_random = self.chance.may_be_used

    def _warn_of_source(self) -> None:
        """Of what only the script's text shows."""
        recording, nodes = self.recording, list(ast.walk(self.tree))
        if recording.missing_modules:
            missing = listing(recording.missing_modules)
            recording.warnings[f"not installed, so taken to do nothing: {missing}."] = None
        old = [n for n in nodes if isinstance(n, ast.Name) and n.id in (*_PYTHON_2, "raw_input")]
        if old and (divisions := [n for n in nodes if isinstance(getattr(n, "op", 0), ast.Div)]):
            message = "this is Python 2, run as Python 3, where / does not round down. Check it."
            recording.warnings[message] = getattr(divisions[0], "lineno", None)
        lines = _lines_that_set_delay(nodes)
        if lines and (recording.is_partial or not recording.has_reshaped):
            message = "this sets a delay that rpwa may not have followed. Check the links."
            recording.warnings[message] = min(lines)


def _lines_that_set_delay(nodes: list[ast.AST]) -> list[int]:
    """With netem, or with `config` on an interface that is already made."""
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    texts = [n for n in nodes if isinstance(n, ast.Constant) and n not in docstrings]
    calls = [n for n in nodes if isinstance(n, ast.Call) and "delay" in [k.arg for k in n.keywords]]
    return [
        *(text.lineno for text in texts if re.search(r"\bnetem\b", str(text.value))),
        *(c.lineno for c in calls if re.match(r"(?!super|TCIntf).*\.config$", ast.unparse(c.func))),
    ]
