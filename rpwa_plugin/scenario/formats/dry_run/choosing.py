"""Builds the topology that `mininet: NAME` picks from a script, or the only one that it offers."""

import ast
import re
from collections.abc import Callable, Mapping
from types import FunctionType, ModuleType
from typing import Any

from mininet.link import TCLink
from mininet.net import Mininet
from mininet.topo import Topo

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats.dry_run.recording import NEVER_STARTED, Recording
from rpwa_plugin.scenario.formats.graph import Graph
from rpwa_plugin.scenario.formats.mininet_topos import call, graph_of_topo
from rpwa_plugin.wording import listing

_NETWORKS = {"Mininet", "Containernet", "Mininet_wifi"}
_MANY_LINKS = 5000


def build(
    module: ModuleType, tree: ast.AST, choice: str | None, recording: Recording
) -> Graph | None:
    """Build it into the recording. A Topo that cannot be built there is returned as written."""
    offered, others = _factories(module, recording.topos if choice is None else [])
    if choice is None:
        choice = _only(offered)
        unused = [name for name, each in others.items() if _uses(each, _NETWORKS)]
        is_class = isinstance(offered[choice], type) and choice not in unused
        if is_class and unused and module.__name__ == "__main__" and not has_topos(module):
            recording.warn(
                f"{choice} is read with its default arguments, as the script did not run "
                f"{listing(unused)}. For that network, give 'mininet: {unused[0]}'"
            )
    recording.forget_networks()
    fillers = {name: _filled(others[name]) for name in _fillers(tree) if name in others}
    if not has_topos(module):
        offered = {name: fillers.get(name, each) for name, each in offered.items()}
    made = call(offered, choice, others | fillers)
    has_nodes = isinstance(made, Topo) and hasattr(made, "g") and made.nodes()
    if has_nodes or (isinstance(made, Topo) and recording.network is None):  # else it ran its own
        return _build_topo(made, recording)
    for step in ("build", "setup", "start", "run"):  # of an object that holds a network
        is_method = isinstance(getattr(type(made), step, None), FunctionType)
        if is_method and recording.networks and not recording.is_started:
            getattr(made, step)()
    if recording.network is None:
        name = choice.split(",")[0]
        raise InputError(f"{name!r} gives a {type(made).__name__}. It must return a Topo.")
    if not recording.is_started:
        recording.warn(NEVER_STARTED)
    return None


def has_topos(module: ModuleType) -> bool:
    """Whether the script has the table that `mn --custom` reads."""
    return bool(_topos(module))


def _topos(module: ModuleType) -> dict[Any, Any]:
    """`mn` takes every global of the script, so `TOPOS` becomes its own table."""
    tables = (vars(module).get(name) for name in ("TOPOS", "topos"))
    return {k: v for table in tables if isinstance(table, Mapping) for k, v in table.items()}


def _fillers(tree: ast.AST) -> list[str]:
    """The functions that add switches to their first argument."""
    return [
        function.name
        for function in ast.iter_child_nodes(tree)
        if isinstance(function, ast.FunctionDef)
        and len(function.args.args) > len(function.args.defaults)
        and re.search(rf"\b{function.args.args[0].arg}\.addSwitch\b", ast.unparse(function))
    ]


def _filled(fill: Callable[..., object]) -> Callable[..., Topo]:
    def make(*arguments: object, **keywords: object) -> Topo:
        fill(topo := Topo(), *arguments, **keywords)
        return topo

    return make


def _factories(module: ModuleType, made: list[Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """What the script offers by the first rule that finds any, and all else that has a name."""
    names = vars(module)
    own = {k: v for k, v in names.items() if getattr(v, "__module__", "") == module.__name__}
    classes = {k: v for k, v in own.items() if isinstance(v, type) and issubclass(v, Topo)}
    objects = {k: lambda v=v: v for k, v in names.items() if isinstance(v, Topo)}
    builders = {k: v for k, v in own.items() if _uses(v, {*_NETWORKS, "Topo", "addSwitch"})}
    is_only = len(made) == 1 and type(made[0]) in classes.values()  # with the script's arguments
    only = {type(made[0]).__name__: lambda: made[0]} if is_only else {}
    offered = _topos(module) or only or classes or objects or builders
    return {str(name): value for name, value in offered.items()}, builders | objects | classes


def _uses(value: object, names: set[str]) -> bool:
    """Whether this function, or this class's constructor, uses one of the names."""
    function = vars(value).get("__init__") if isinstance(value, type) else value
    return isinstance(function, FunctionType) and bool(names & set(function.__code__.co_names))


def _only(offered: Mapping[str, object]) -> str:
    if not offered:
        raise InputError(
            "the script builds no network, and there is no 'topos' and no Topo class. Add one."
        )
    if len(offered) > 1:
        raise InputError(
            f"there are several topologies: {listing(offered, most=8)}. "
            "Pick one with 'mininet: NAME' in the scenario, or with --mininet NAME."
        )
    return next(iter(offered))


def _build_topo(topo: Topo, recording: Recording) -> Graph | None:
    """Building lets a Topo's classes of node and link act, but is slow for a large one."""
    written = graph_of_topo(topo, Findings())
    recording.forget_networks()
    if len(written.edges) > _MANY_LINKS and not any("cls" in e.attributes for e in written.edges):
        return written
    try:
        Mininet(topo, link=TCLink, controller=None)
    except Exception:  # Mininet asks more of a Topo than rpwa needs
        recording.forget_networks()
        return written
    return None
