"""Mininet scripts. Each is run in a child process, by `dry_run`, so that it starts nothing."""

import ast
import os
import pickle
import re
import shlex
import subprocess
import sys
import tempfile
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats.graph import MININET, Edge, Graph, Vertex
from rpwa_plugin.scenario.text import absolute

TIME_LIMIT_S = 30.0
_CHILD = (
    "import sys; sys.path[:] = sys.argv[2:]; "
    "from rpwa_plugin.scenario.formats.dry_run.main import main; main(sys.argv[1])"
)
_PYTHON_2 = r"(?m)\bprint +[^\s(=]|^\s*except [\w.]+ *, *\w+:|^ *\t"


@dataclass(frozen=True)
class Request:
    """How to run a script."""

    text: str
    path: Path
    limit_s: float
    as_main: bool = True  # as `python` runs it, or else as `mn --custom` loads it
    choice: str | None = None  # as for `mn --topo`
    arguments: tuple[str, ...] = ()
    seed: int = 0


@dataclass
class Reading:
    """What one run of a script gave."""

    vertices: list[Vertex] = field(default_factory=list)
    edges: list[Edge] = field(default_factory=list)
    warnings: dict[str, int | None] = field(default_factory=dict)  # each with its line
    error: tuple[int | None, str] | None = None
    topo_links: list[tuple[str, ...]] | None = None  # as stated, if the network came from a Topo
    is_from_topos: bool = False  # whether the script has `topos`, and its own network was not used
    printed: str = ""
    is_random: bool = False
    may_be_random: bool = False


def read_script(text: str, path: Path, choice: str | None, findings: Findings) -> Graph:
    """The network that a script builds. `choice` is as for `mn --topo`, or its command line."""
    _check_syntax(text, findings)
    request = Request(text, absolute(path), TIME_LIMIT_S)
    if not choice:
        request, reading = _run_unasked(request)
    else:
        request = _as_asked(request, choice.strip(), findings)
        reading = _run(request)
    if reading.error:
        findings.stop(*reading.error)
    sys.stderr.write(reading.printed)
    for message, line in reading.warnings.items():
        findings.warn(message, line)
    if reading.is_random or (
        reading.may_be_random and not _alike(reading, _run(replace(request, seed=1)))
    ):
        findings.warn(
            "the script draws random numbers. rpwa seeds them, so that it reads the same network "
            "each time. For another, set a seed in the script, as with random.seed(1)."
        )
    return Graph(findings, "Mininet", reading.vertices, reading.edges, MININET)


def _check_syntax(text: str, findings: Findings) -> None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # such as of "\d" in a plain string
            ast.parse(text)
    except SyntaxError as error:
        cure = " It looks like Python 2: convert it." if re.search(_PYTHON_2, text) else ""
        findings.stop(error.lineno, f"not valid Python 3: {error.msg.rstrip('.')}.{cure}")
    except (ValueError, RecursionError, MemoryError):
        findings.stop(None, "not valid Python 3: it is too long or too deeply nested.")


def _as_asked(request: Request, choice: str, findings: Findings) -> Request:
    name = request.path.name
    if not (choice.startswith(("-", f"{name} ")) or choice == name):
        return replace(request, as_main=False, choice=choice)
    try:
        return replace(request, arguments=tuple(shlex.split(choice.removeprefix(name))))
    except ValueError as error:
        findings.stop(None, f"cannot split the arguments {choice!r}: {error}. Check the quotes.")


def _run_unasked(request: Request) -> tuple[Request, Reading]:
    """The script's own network, unless it fails to build one, or its `topos` offers another."""
    own = _run(request)
    may_differ = own.error or (
        re.search(r"\b(topos|TOPOS)\b", request.text) and not own.is_from_topos
    )
    if "__name__" not in request.text or not may_differ:
        return request, own
    as_custom = replace(request, as_main=False)
    offered = _run(as_custom)
    if offered.error:
        return request, own
    if own.error:
        line, why = own.error
        taken = "So its topology is read with the default arguments, which may not be the script's."
        offered.warnings[f"{why} {taken}"] = line
    elif not offered.is_from_topos or own.topo_links == offered.topo_links or _alike(own, offered):
        return request, own
    else:
        message = (
            "this is the network of the script's 'topos'. When run by itself, it builds another. "
            f"For that one, give 'mininet: {request.path.name}', or --mininet."
        )
        offered.warnings[message] = None
    return as_custom, offered


def _alike(one: Reading, other: Reading) -> bool:
    return (one.vertices, one.edges) == (other.vertices, other.edges)


def _run(request: Request) -> Reading:
    with tempfile.TemporaryDirectory(prefix="rpwa-script-") as scratch:
        Path(scratch, "request").write_bytes(pickle.dumps(request))
        paths = [str(absolute(Path(each))) for each in sys.path]
        try:
            status = subprocess.run(
                [sys.executable, "-c", _CHILD, scratch, *paths],
                env=os.environ | {"PYTHONHASHSEED": "0", "MPLBACKEND": "agg"},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                timeout=request.limit_s + 10,  # the child keeps to the limit, if it can
            ).returncode
        except subprocess.TimeoutExpired:
            problem = f"has started no network after {request.limit_s:g} s"
        else:
            if (answer := Path(scratch, "reading")).exists():
                return pickle.loads(answer.read_bytes())
            problem = f"ended Python with status {status}"
    return Reading(error=(None, f"the script {problem}. Check that it runs by itself."))
