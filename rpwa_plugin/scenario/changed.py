"""A scenario after a change."""

from dataclasses import replace

from rpwa_plugin.scenario.events import Change, Demand, LinkDelay
from rpwa_plugin.scenario.model import Scenario


def links_between(scenario: Scenario, a: str, b: str) -> list[int]:
    return [n for n, link in enumerate(scenario.topology.links) if {link.a, link.b} == {a, b}]


def changed(scenario: Scenario, change: Change) -> Scenario:
    """With the new delay or demand. A scenario has no way to say that something is down."""
    if isinstance(change, Demand):
        rates = {**scenario.demand_rps, **change.rates_rps}
        return replace(scenario, demand_rps={load: rps for load, rps in rates.items() if rps})
    if isinstance(change, LinkDelay):
        links = list(scenario.topology.links)
        for index in links_between(scenario, change.a, change.b):
            links[index] = replace(links[index], delay_ms=change.delay_ms)
        return replace(scenario, topology=replace(scenario.topology, links=tuple(links)))
    return scenario


def at_its_busiest(scenario: Scenario) -> Scenario:
    """With the highest total demand that its events lead to."""
    states = [scenario]
    for event in scenario.events:
        states.append(changed(states[-1], event.change))
    busiest = max(states, key=lambda state: sum(state.demand_rps.values()))
    return replace(scenario, demand_rps=busiest.demand_rps)
