"""The planning methods, by name."""

from collections.abc import Callable
from difflib import get_close_matches
from importlib import import_module

from rpwa_plugin.errors import InputError
from rpwa_plugin.planning.problem import Problem, Solution

Method = Callable[[Problem], Solution]

_MODULES = {"rpwa-d": "rpwa_d.method"}


def check_method(name: str) -> None:
    """Raise InputError unless `name` is a method."""
    if name not in _MODULES:
        near = get_close_matches(name.lower(), _MODULES, n=1)
        hint = f" Did you mean {near[0]}?" if near else ""
        raise InputError(f"There is no method {name!r}.{hint} Choose from {', '.join(_MODULES)}.")


def load_method(name: str) -> Method:
    check_method(name)
    return import_module(f"rpwa_plugin.planning.{_MODULES[name]}").solve
