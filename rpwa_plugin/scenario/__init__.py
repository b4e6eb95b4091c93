"""Reading and validating scenarios."""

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
from rpwa_plugin.scenario.formats.mininet_topos import topology_from_mininet
from rpwa_plugin.scenario.load import load_scenario
from rpwa_plugin.scenario.model import AppType, Link, Scenario, ServerModel, Service, Topology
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
