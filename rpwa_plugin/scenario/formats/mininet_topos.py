"""Mininet's topologies: `Topo` objects, built networks, and what `mn --topo` can name."""

import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout
from importlib import import_module
from inspect import getfullargspec
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario.findings import MAX_LINKS, MAX_NODES, Findings
from rpwa_plugin.scenario.formats.graph import MININET, Edge, Graph, Vertex, as_text, draft_of
from rpwa_plugin.scenario.model import Topology
from rpwa_plugin.scenario.names import suggestion
from rpwa_plugin.scenario.topology import complete
from rpwa_plugin.wording import listing

if TYPE_CHECKING:
    from mininet.net import Mininet
    from mininet.topo import Topo

_CLASS_OPTIONS = ("cls", "cls1", "cls2", "intf")
_UNIX_ONLY = {  # what Mininet imports to run a network, and not to describe one
    "fcntl": ("fcntl", "F_GETFL", "F_SETFL"),
    "resource": ("getrlimit", "setrlimit", "RLIMIT_NPROC", "RLIMIT_NOFILE"),
    "select": ("poll", "POLLIN", "POLLHUP"),
    "os": ("O_NONBLOCK",),
    "pty": (),
}

BUILT_IN = {  # mn keeps this table in its script, which cannot be imported
    "linear": ("mininet.topo", "LinearTopo"),
    "minimal": ("mininet.topo", "MinimalTopo"),
    "reversed": ("mininet.topo", "SingleSwitchReversedTopo"),
    "single": ("mininet.topo", "SingleSwitchTopo"),
    "torus": ("mininet.topolib", "TorusTopo"),
    "tree": ("mininet.topolib", "TreeTopo"),
}
_MODULE = "rpwa_topology_script"  # not __main__, so that the script's own experiment doesn't start

_Factories = Mapping[str, Callable[..., object]]


def topology_from_mininet(
    source: "Topo | Mininet", *, default_delay_ms: float | None = None
) -> tuple[Topology, tuple[str, ...]]:
    """The switches and links of a `Topo` or of a built `Mininet`, and warnings for the user.

    The links of a network are those between two different switches, in the order of `net.links`,
    with `a` at `intf1`. As in tc, a delay with no unit is in microseconds.
    """
    from mininet.net import Mininet
    from mininet.topo import Topo

    if default_delay_ms is not None and not 0 <= default_delay_ms < float("inf"):
        raise InputError(f"default_delay_ms is {default_delay_ms}. Give a delay of 0 or more.")
    if isinstance(source, Topo):
        graph = _graph_of_topo(source, Findings(type(source).__name__))
    elif isinstance(source, Mininet):
        graph = _graph_of_network(source)
        default_delay_ms = default_delay_ms or 0.0  # no estimate: such a link has no delay
    else:
        raise InputError(f"Expected a Mininet Topo or network object, not {source!r}.")
    topology = complete(draft_of(graph), default_delay_ms)
    graph.findings.raise_errors()
    return topology, tuple(graph.findings.warnings)


def _graph_of_topo(topo: "Topo", findings: Findings) -> Graph:
    if not hasattr(topo, "g"):
        cure = "the __init__ of a Topo must call Topo.__init__(self) first."
        raise InputError(f"{findings.source}: {cure}")
    vertices = [
        Vertex(str(name), _position(topo.nodeInfo(name)), is_host=not topo.isSwitch(name))
        for name in topo.nodes(sort=False)
    ]
    edges = []
    for a, b, info in topo.links(withInfo=True):
        shared = {key: value for key, value in info.items() if key not in ("params1", "params2")}
        forward, backward = ({**(info.get(key) or {}), **shared} for key in ("params1", "params2"))
        edges.append(Edge(str(a), str(b), _options(forward), backward=_options(backward)))
    return Graph(findings, "Mininet", vertices, edges, MININET)


def _graph_of_network(net: "Mininet") -> Graph:
    if net.topo and not net.built and not net.switches:
        raise InputError("The Mininet network is not built yet. Call net.build() first.")
    vertices = [Vertex(switch.name) for switch in net.switches]
    vertices += [Vertex(host.name, is_host=True) for host in net.hosts]
    known = {vertex.id for vertex in vertices}  # a controller may have links too
    edges = [
        Edge(one.node.name, other.node.name, _options(one.params), backward=_options(other.params))
        for one, other in ((link.intf1, link.intf2) for link in net.links)
        if one and other and {one.node.name, other.node.name} <= known
    ]
    return Graph(Findings("the Mininet network"), "Mininet", vertices, edges, MININET)


def _position(info: Mapping[str, object]) -> dict[str, str]:
    return as_text({key: info.get(key) for key in ("lon", "lat", "longitude", "latitude")})


def _options(params: Mapping[Any, Any]) -> dict[str, str]:
    """Mininet's own link classes only apply the options. What a user's class adds is unknown."""
    return as_text(
        {
            key: value
            for key, value in params.items()
            if not (key in _CLASS_OPTIONS and getattr(value, "__module__", "") == "mininet.link")
        }
    )


def read_built_in(choice: str, findings: Findings) -> Graph:
    """One of Mininet's own topologies, such as `tree,depth=2`."""
    _import_mininet()
    factories = {
        name: getattr(import_module(where), cls) for name, (where, cls) in BUILT_IN.items()
    }
    try:
        with _without_starting():
            return _build(factories, choice, findings)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Mininet cannot build {choice!r}: {error}. Check the arguments."
        ) from None


def read_script(text: str, path: Path, choice: str | None, findings: Findings) -> Graph:
    """Execute a user's script, and take the topology that `choice` names, or its only one."""
    _import_mininet()
    try:
        with _without_starting(), _script_module(path) as module:
            exec(compile(text, str(path), "exec", dont_inherit=True), vars(module))
            factories = _factories(module)
            if choice is None and len(factories) > 1:
                raise InputError(
                    f"there are several topologies: {listing(factories, most=8)}. "
                    "Pick one with 'mininet: NAME' in the scenario, or with --mininet NAME."
                )
            return _build(factories, choice or next(iter(factories)), findings)
    except SyntaxError as error:
        message = f"not valid Python 3: {error.msg}."
        findings.about(error.filename or path).stop(error.lineno, message)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        if isinstance(error, InputError):
            message = str(error).removeprefix(f"{path}: ")
        else:
            message = f"the script failed with {type(error).__name__}: {error}."
            if not lines:
                message += " Give its arguments as 'mininet: NAME,key=value', or with --mininet."
        findings.stop(lines[-1] if lines else None, message)


def _factories(module: ModuleType) -> _Factories:
    """The script's `topos`, else the Topo classes that it defines, else its Topo objects."""
    from mininet.topo import Topo

    names = vars(module)
    if isinstance(topos := names.get("topos"), Mapping) and topos:
        return {str(name): factory for name, factory in topos.items()}
    factories: _Factories = {
        name: value
        for name, value in names.items()
        if isinstance(value, type) and issubclass(value, Topo) and value.__module__ == _MODULE
    } or {name: _constant(value) for name, value in names.items() if isinstance(value, Topo)}
    if not factories:
        raise InputError(
            "there is no 'topos' and no Topo class. Add one. A script that builds its network "
            "with net.addSwitch() can attach rpwa to it from Python instead."
        )
    return factories


def _constant(topo: object) -> Callable[[], object]:
    return lambda: topo


def _build(factories: _Factories, choice: str, findings: Findings) -> Graph:
    from mininet.topo import Topo
    from mininet.util import splitArgs

    words = ("=".join(map(str.strip, word.split("=", 1))) for word in choice.split(","))
    name, arguments, keywords = splitArgs(",".join(words))
    if name not in factories:
        raise InputError(f"there is no topology {name!r}. {suggestion(name, factories)}")
    _check_keywords(name, factories[name], keywords)
    topo = factories[name](*arguments, **keywords)
    if not isinstance(topo, Topo):
        raise InputError(f"{name!r} gives a {type(topo).__name__}. It must return a Topo.")
    return _graph_of_topo(topo, findings)


def _check_keywords(name: str, factory: Any, keywords: Iterable[str]) -> None:
    """Some of Mininet's own topologies swallow any keyword, such as a delay, without a word."""
    if isinstance(factory, type) and factory.__module__.startswith("mininet."):
        known = getfullargspec(getattr(factory, "build", factory)).args[1:]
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
def _without_starting() -> Iterator[None]:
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


def _import_mininet() -> None:
    """Import Mininet on any system. On Windows, what it misses is None while it loads."""
    from unittest.mock import patch

    with ExitStack() as stack:
        for name, attributes in _UNIX_ONLY.items():
            try:
                module = import_module(name)
            except ImportError:
                if name in sys.modules:  # as None, which marks it as missing
                    stack.callback(sys.modules.__setitem__, name, sys.modules[name])
                module = sys.modules[name] = ModuleType(name)
                stack.callback(sys.modules.pop, name)
            for attribute in attributes:
                if not hasattr(module, attribute):
                    stack.enter_context(patch.object(module, attribute, None, create=True))
        import_module("mininet.topolib")  # and with it all that a script is likely to import
