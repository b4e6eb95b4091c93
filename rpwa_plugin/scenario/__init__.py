"""Reading and validating scenarios."""

from rpwa_plugin.scenario.formats.mininet_objects import topology_from_mininet
from rpwa_plugin.scenario.load import load_scenario
from rpwa_plugin.scenario.model import AppType, Link, Scenario, ServerModel, Service, Topology
from rpwa_plugin.scenario.write import scenario_yaml

__all__ = [
    "AppType",
    "Link",
    "Scenario",
    "ServerModel",
    "Service",
    "Topology",
    "load_scenario",
    "scenario_yaml",
    "topology_from_mininet",
]
