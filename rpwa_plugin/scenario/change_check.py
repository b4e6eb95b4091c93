"""Whether a change fits a scenario: one check for the file, the prompt and the Python API."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import inf
from numbers import Real

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario.events import (
    AppDown,
    Change,
    Demand,
    LinkDelay,
    LinkDown,
    LinkUp,
    ServerDown,
)
from rpwa_plugin.scenario.model import Scenario, Topology
from rpwa_plugin.scenario.names import suggestion
from rpwa_plugin.wording import listing

_APP_NAME = re.compile(r"(.+)-([1-9][0-9]*)")


def check_change(scenario: Scenario, change: Change) -> None:
    """Raise an InputError that lists all that keeps this change from fitting the scenario.

    Which servers and apps exist depends on the plan, so their names need only be possible.
    """
    scope = Scope(scenario.topology, scenario.access_points, scenario.types)
    if faults := list(dict.fromkeys(scope.faults(change))):
        raise InputError("\n  ".join(faults))


@dataclass(frozen=True)
class Scope:
    """What a change may name. A part is None where an earlier error hides it."""

    topology: Topology | None
    access_points: Collection[str] | None
    types: Collection[str] | None

    def faults(self, change: Change) -> Iterator[str]:
        match change:
            case LinkDown(a, b) | LinkUp(a, b):
                yield from self._link(a, b)
            case LinkDelay(a, b, delay_ms):
                yield from self._link(a, b)
                yield from self._delay(a, b, delay_ms)
            case ServerDown(name):
                yield from self._server(name)
            case AppDown(name):
                yield from self._app(name)
            case Demand(rates_rps):
                yield from self._demand(rates_rps)
            case _:
                yield (
                    f"{change!r} is not a change. "
                    "Give a LinkDown, LinkUp, LinkDelay, ServerDown, AppDown or Demand."
                )

    @cached_property
    def _jitter_ms(self) -> dict[str, dict[str, float]]:
        """For each switch, the largest jitter on the links to each of its neighbours."""
        assert self.topology
        found: dict[str, dict[str, float]] = {name: {} for name in self.topology.switches}
        for link in self.topology.links:
            most_ms = max(link.jitter_ms, found[link.a].get(link.b, 0.0))
            found[link.a][link.b] = found[link.b][link.a] = most_ms
        return found

    def _link(self, a: str, b: str) -> Iterator[str]:
        if self.topology is None:
            return
        if faults := [f for end in (a, b) for f in _unknown(end, self._jitter_ms, "a switch")]:
            yield from faults
        elif b not in self._jitter_ms[a]:
            neighbours = listing(self._jitter_ms[a], most=8) or "no switch"
            yield f"no link joins {a!r} and {b!r}. {a!r} has links to: {neighbours}."

    def _delay(self, a: str, b: str, delay_ms: float) -> Iterator[str]:
        if not _is_amount(delay_ms):
            yield f"{delay_ms!r} is not a delay. Give a finite number of ms, 0 or more."
        elif self.topology and not any(self._link(a, b)) and delay_ms < self._jitter_ms[a][b]:
            yield (
                f"the delay ({delay_ms:g} ms) is below the link's jitter "
                f"({self._jitter_ms[a][b]:g} ms), so packets would arrive before they leave. "
                "Raise it."
            )

    def _server(self, name: str) -> Iterator[str]:
        if self.access_points is None or self.types is None:
            return
        if not _is_among(name, self.access_points) and any(self._app(name)):
            nearest = suggestion(str(name), self.access_points)
            if not nearest.startswith(("Did", "It")):
                nearest = suggestion(str(name), [*self.access_points, *self._apps_like(name)])
            yield f"{name!r} is neither an access point nor an app's name (TYPE-N). {nearest}"

    def _app(self, name: str) -> Iterator[str]:
        match = _APP_NAME.fullmatch(name) if isinstance(name, str) else None
        if self.types is not None and not (match and match[1] in self.types):
            nearest = suggestion(str(name), self._apps_like(name))
            yield f"{name!r} is not an app's name (TYPE-N). {nearest}"

    def _apps_like(self, name: str) -> list[str]:
        match = _APP_NAME.fullmatch(str(name))
        return [f"{kind}-{match[2] if match else 1}" for kind in self.types or ()]

    def _demand(self, rates_rps: Mapping[tuple[str, str], float]) -> Iterator[str]:
        if not isinstance(rates_rps, Mapping) or not rates_rps:
            yield "the demand names no load. Give a rate by access point and type."
            return
        for load, rate_rps in rates_rps.items():
            if not isinstance(load, tuple) or len(load) != 2:
                yield f"{load!r} is not a load. Give a pair of an access point and a type."
                continue
            yield from _unknown(load[0], self.access_points, "an access point")
            yield from _unknown(load[1], self.types, "a type")
            if not _is_amount(rate_rps):
                yield f"{rate_rps!r} is not a rate. Give a finite number of requests/s, 0 or more."


def _is_among(name: object, known: Collection[str]) -> bool:
    return isinstance(name, str) and name in known


def _unknown(name: str, known: Collection[str] | None, what: str) -> Iterator[str]:
    if known is not None and not _is_among(name, known):
        yield f"{name!r} is not {what}. {suggestion(str(name), known)}"


def _is_amount(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < inf
