"""Reading and validating scenarios."""

import importlib
from typing import TYPE_CHECKING, Any

from rpwa_plugin.scenario.events import (
    AppDown,
    Change,
    Demand,
    Event,
    LinkDelay,
    LinkDown,
    LinkUp,
    ServerDown,
    check_change,
)
from rpwa_plugin.scenario.model import AppType, Link, Scenario, ServerModel, Service, Topology

if TYPE_CHECKING:
    from rpwa_plugin.scenario.formats.mininet_topos import topology_from_mininet
    from rpwa_plugin.scenario.load import load_scenario
    from rpwa_plugin.scenario.write import scenario_yaml

__all__ = [
    "AppDown",
    "AppType",
    "Change",
    "Demand",
    "Event",
    "Link",
    "LinkDelay",
    "LinkDown",
    "LinkUp",
    "Scenario",
    "ServerDown",
    "ServerModel",
    "Service",
    "Topology",
    "check_change",
    "load_scenario",
    "scenario_yaml",
    "topology_from_mininet",
]

_HOMES = {
    "load_scenario": "load",
    "scenario_yaml": "write",
    "topology_from_mininet": "formats.mininet_topos",
}


def __getattr__(name: str) -> Any:
    """Import on first use. A run's helper processes need only the model, and Pydantic is slow."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
