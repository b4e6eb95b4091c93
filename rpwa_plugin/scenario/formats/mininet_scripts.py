"""Topologies that are code: Mininet's own, and users' scripts, chosen as with `mn --topo`."""

import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout
from importlib import import_module
from inspect import getfullargspec
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats.graph import Graph
from rpwa_plugin.scenario.formats.mininet_objects import graph_of_topo, import_mininet
from rpwa_plugin.scenario.limits import MAX_LINKS, MAX_NODES
from rpwa_plugin.scenario.names import suggestion
from rpwa_plugin.wording import listing

BUILT_IN = {  # mn keeps this table in its script, which cannot be imported
    "linear": ("mininet.topo", "LinearTopo"),
    "minimal": ("mininet.topo", "MinimalTopo"),
    "reversed": ("mininet.topo", "SingleSwitchReversedTopo"),
    "single": ("mininet.topo", "SingleSwitchTopo"),
    "torus": ("mininet.topolib", "TorusTopo"),
    "tree": ("mininet.topolib", "TreeTopo"),
}
_MODULE = "rpwa_topology_script"  # not __main__, so that the script's own experiment doesn't start

Makers = Mapping[str, Callable[..., object]]


def read_built_in(choice: str) -> Graph:
    import_mininet()
    makers = {name: getattr(import_module(where), cls) for name, (where, cls) in BUILT_IN.items()}
    try:
        with _only_describing():
            return _build(makers, choice, choice)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Mininet cannot build {choice!r}: {error}. Check the arguments."
        ) from None


def read_script(text: str, path: Path, choice: str | None, findings: Findings) -> Graph:
    import_mininet()
    try:
        with _only_describing(), _script_module(path) as module:
            exec(compile(text, str(path), "exec", dont_inherit=True), vars(module))
            makers = _makers(module)
            if choice is None and len(makers) > 1:
                raise InputError(
                    f"there are several topologies: {listing(makers, most=8)}. "
                    "Pick one with 'mininet: NAME' in the scenario, or with --mininet NAME."
                )
            return _build(makers, choice or next(iter(makers)), str(path))
    except SyntaxError as error:
        findings.stop(error.filename or path, error.lineno, f"not valid Python 3: {error.msg}.")
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        if isinstance(error, InputError):
            message = str(error).removeprefix(f"{path}: ")
        else:
            message = f"the script failed with {type(error).__name__}: {error}."
            if not lines:
                message += " Give its arguments as 'mininet: NAME,key=value', or with --mininet."
        findings.stop(path, lines[-1] if lines else None, message)


def _makers(module: ModuleType) -> Makers:
    """The script's `topos`, else the Topo classes that it defines, else its Topo objects."""
    from mininet.topo import Topo

    names = vars(module)
    if isinstance(topos := names.get("topos"), Mapping) and topos:
        return {str(name): maker for name, maker in topos.items()}
    makers: Makers = {
        name: value
        for name, value in names.items()
        if isinstance(value, type) and issubclass(value, Topo) and value.__module__ == _MODULE
    } or {name: _giving(value) for name, value in names.items() if isinstance(value, Topo)}
    if not makers:
        raise InputError(
            "there is no 'topos' and no Topo class. Add one. A script that builds its network "
            "with net.addSwitch() can attach rpwa to it from Python instead."
        )
    return makers


def _giving(topo: object) -> Callable[[], object]:
    return lambda: topo


def _build(makers: Makers, choice: str, source: str) -> Graph:
    from mininet.topo import Topo
    from mininet.util import splitArgs

    words = ("=".join(map(str.strip, word.split("=", 1))) for word in choice.split(","))
    name, arguments, keywords = splitArgs(",".join(words))
    if name not in makers:
        raise InputError(f"there is no topology {name!r}. {suggestion(name, makers)}")
    _check_keywords(name, makers[name], keywords)
    topo = makers[name](*arguments, **keywords)
    if not isinstance(topo, Topo):
        raise InputError(f"{name!r} gives a {type(topo).__name__}. It must return a Topo.")
    return graph_of_topo(topo, source)


def _check_keywords(name: str, maker: Any, keywords: Iterable[str]) -> None:
    """Some of Mininet's own topologies swallow any keyword, such as a delay, without a word."""
    if isinstance(maker, type) and maker.__module__.startswith("mininet."):
        known = getfullargspec(getattr(maker, "build", maker)).args[1:]
        if unknown := [key for key in keywords if key not in known]:
            hint = suggestion(unknown[0], known)
            if unknown[0] == "delay":
                hint = "Set topology.default_delay instead."
            raise InputError(f"{name} has no argument {unknown[0]!r}. {hint}")


@contextmanager
def _script_module(path: Path) -> Iterator[ModuleType]:
    """A module in which a script finds its neighbours, and none of rpwa's arguments."""
    from unittest.mock import patch

    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = str(path)
    try:
        with (
            patch.object(sys, "path", [*sys.path, str(path.absolute().parent)]),
            patch.object(sys, "argv", [str(path)]),
            redirect_stdout(sys.stderr),
        ):
            yield module
    finally:
        sys.modules.pop(_MODULE, None)


@contextmanager
def _only_describing() -> Iterator[None]:
    """Stop code that starts a network, or whose topology outgrows the limits."""
    from unittest.mock import patch

    from mininet.net import Mininet
    from mininet.topo import Topo

    with ExitStack() as stack:
        stack.enter_context(patch.object(Mininet, "__init__", _refuse_to_start))
        for method, most, what in (
            ("addNode", MAX_NODES, "nodes"),
            ("addLink", MAX_LINKS, "links"),
        ):
            limited = _limited(getattr(Topo, method), most, what)
            stack.enter_context(patch.object(Topo, method, limited))
        yield


def _refuse_to_start(*_: object, **__: object) -> None:
    raise InputError(
        "the script starts a network as soon as it is loaded. "
        "Move that under 'if __name__ == \"__main__\":'."
    )


def _limited(method: Callable[..., object], most: int, what: str) -> Callable[..., object]:
    calls = count(1)

    def limited(*arguments: Any, **keywords: Any) -> object:
        if next(calls) > most:
            raise InputError(f"the topology has more than the limit of {most:,} {what}.")
        return method(*arguments, **keywords)

    return limited
