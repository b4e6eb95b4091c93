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
from collections.abc import Callable, Mapping
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats import mininet_topos
from rpwa_plugin.scenario.formats.dry_run import confinement
from rpwa_plugin.scenario.formats.dry_run.recording import Recording
from rpwa_plugin.scenario.formats.mininet_scripts import Reading, Request
from rpwa_plugin.wording import listing

_AFTER_START_S = 3  # for which a script is followed once its network is up
_PYTHON_2 = {"xrange": range, "unicode": str, "basestring": str, "long": int}
_PYTHON_2_ERRORS = "iteritems|itervalues|iterkeys|has_key|'float' object cannot be interpreted"
_NEVER_STARTED = "the script never starts its network, which may be incomplete"
_BUILDING = {"Mininet", "Containernet", "Mininet_wifi", "Topo", "addSwitch"}
_PICK = "Pick one with 'mininet: NAME' in the scenario, or with --mininet NAME."


def main(scratch: str) -> None:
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
                self._build_chosen(module)
            elif not recording.is_started:
                recording.warn(_NEVER_STARTED)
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
        from rpwa_plugin.scenario.formats.dry_run import forks, missing, stand_ins

        mininet_topos.limit_topos()
        stand_ins.install(recording)
        forks.install(recording)
        missing.install(recording)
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
        if any("asks for input" in each for each in self.recording.warnings):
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

    def _build_chosen(self, module: ModuleType) -> None:
        """Build what `mininet: NAME` picks, or the only topology that the script offers."""
        from mininet.link import TCLink
        from mininet.net import Mininet
        from mininet.topo import Topo

        recording, choice = self.recording, self.request.choice
        offered, others = self._factories(module)
        if not offered and choice is None:
            raise InputError(
                "the script builds no network, and there is no 'topos' and no Topo class. Add one."
            )
        if choice is None and len(offered) > 1:
            raise InputError(f"there are several topologies: {listing(offered, most=8)}. {_PICK}")
        recording.forget_networks()
        self.is_loading = False
        choice = choice or next(iter(offered))
        self.reading.is_from_topos = isinstance(vars(module).get("topos"), Mapping)
        is_default = not self.request.choice and isinstance(offered.get(choice), type)
        made = mininet_topos.call(offered, choice, others)
        if not isinstance(made, Topo) and recording.networks:  # an object that holds a network
            for step in ("build", "setup", "start", "run"):
                if not recording.is_started and isinstance(
                    getattr(type(made), step, 0), FunctionType
                ):
                    getattr(made, step)()
        if isinstance(made, Topo):
            unused = [name for name, each in others.items() if _builds(each, {"Mininet"})]
            if is_default and unused and self.request.as_main and not self.reading.is_from_topos:
                recording.warn(
                    f"{choice} is read with its default arguments, as the script did not run "
                    f"{listing(unused)}. For that network, give 'mininet: {unused[0]}'"
                )
            self.reading.printed = self.output.tail.decode(errors="replace")
            plain = mininet_topos.graph_of_topo(made, Findings())
            recording.forget_networks()
            try:
                Mininet(made, link=TCLink, controller=None)
            except Exception:  # Mininet asks more of a Topo than rpwa needs
                recording.forget_networks()
                self.reading.vertices, self.reading.edges = plain.vertices, plain.edges
                for warning in plain.findings.warnings:
                    recording.warnings[warning.removeprefix(": ")] = None
        elif recording.network is None:
            name = choice.split(",")[0]
            raise InputError(f"{name!r} gives a {type(made).__name__}. It must return a Topo.")
        elif not recording.is_started:
            recording.warn(_NEVER_STARTED)

    def _factories(self, module: ModuleType) -> tuple[dict[str, Any], dict[str, Any]]:
        """What the script offers by the first rule that finds any, and all else that has a name."""
        from mininet.topo import Topo

        names = vars(module)
        own = {k: v for k, v in names.items() if getattr(v, "__module__", "") == module.__name__}
        topos = names["topos"] if isinstance(names.get("topos"), Mapping) else {}
        classes = {k: v for k, v in own.items() if isinstance(v, type) and issubclass(v, Topo)}
        objects = {k: lambda v=v: v for k, v in names.items() if isinstance(v, Topo)}
        builders = {name: value for name, value in own.items() if _builds(value, _BUILDING)}
        made = self.recording.topos
        is_only = len(made) == 1 and (not classes or type(made[0]) in classes.values())
        only = {type(made[0]).__name__: lambda: made[0]} if is_only else {}
        rules = (topos, only if self.request.choice is None else {}, classes, objects, builders)
        offered = {str(name): value for name, value in next(filter(None, rules), {}).items()}
        return offered, builders | objects | classes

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
            os._exit(0)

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


def _builds(value: object, names: set[str]) -> bool:
    """Whether this function, or this class's constructor, uses one of the names."""
    function = vars(value).get("__init__") if isinstance(value, type) else value
    return isinstance(function, FunctionType) and bool(names & set(function.__code__.co_names))


def _lines_that_set_delay(nodes: list[ast.AST]) -> list[int]:
    """With netem, or with `config` on an interface that is already made."""
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    texts = [n for n in nodes if isinstance(n, ast.Constant) and n not in docstrings]
    calls = [n for n in nodes if isinstance(n, ast.Call) and "delay" in [k.arg for k in n.keywords]]
    return [
        *(text.lineno for text in texts if re.search(r"\bnetem\b", str(text.value))),
        *(c.lineno for c in calls if re.match(r"(?!super|TCIntf).*\.config$", ast.unparse(c.func))),
    ]
