"""Changes to a running testbed, and when they happen. All times are model time."""

from collections.abc import Mapping
from dataclasses import dataclass

from rpwa_plugin.wording import listing


@dataclass(frozen=True)
class LinkDown:
    """All parallel links between two switches stop carrying packets."""

    a: str
    b: str

    def __str__(self) -> str:
        return f"link {self.a} to {self.b} goes down"


@dataclass(frozen=True)
class LinkUp:
    """All parallel links between two switches carry packets again."""

    a: str
    b: str

    def __str__(self) -> str:
        return f"link {self.a} to {self.b} comes up"


@dataclass(frozen=True)
class LinkDelay:
    """All parallel links between two switches get a new delay."""

    a: str
    b: str
    delay_ms: float  # one way

    def __str__(self) -> str:
        return f"delay of link {self.a} to {self.b} becomes {self.delay_ms:g} ms"


@dataclass(frozen=True)
class ServerDown:
    """A server dies with all its apps."""

    server: str  # its site, or else the name of an app that it runs

    def __str__(self) -> str:
        return f"server of {self.server} goes down"


@dataclass(frozen=True)
class AppDown:
    """One app dies; its server stays."""

    app: str

    def __str__(self) -> str:
        return f"app {self.app} goes down"


@dataclass(frozen=True)
class Demand:
    """Some loads get new rates; the others keep theirs."""

    rates_rps: Mapping[tuple[str, str], float]  # by (access point, type); 0 ends a load

    def __str__(self) -> str:
        rates = [f"{rps:g}/s of {name} from {ap}" for (ap, name), rps in self.rates_rps.items()]
        return f"demand becomes {listing(rates, most=3)}"


Change = LinkDown | LinkUp | LinkDelay | ServerDown | AppDown | Demand


@dataclass(frozen=True)
class Event:
    at_ms: float  # from the start of the load
    change: Change
