"""What a link's attributes mean in each family of formats. None is dropped in silence."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from rpwa_plugin.scenario import units
from rpwa_plugin.scenario.draft import DraftLink
from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.wording import listing

_PARSERS: dict[str, Callable[[str], float]] = {
    "delay_ms": units.parse_time_ms,
    "jitter_ms": units.parse_time_ms,
    "bandwidth_mbps": units.parse_bandwidth_mbps,
    "loss_percent": units.parse_percent,
    "length_km": units.parse_length_km,
}


@dataclass(frozen=True)
class Option:
    field: str  # of DraftLink
    unit: str  # of a bare number
    doubtful: bool = False  # whether the writer of a bare number may have meant another unit


@dataclass(frozen=True)
class Dialect:
    options: Mapping[str, Option]  # by attribute, in lower case
    harmless: frozenset[str]  # attributes that say nothing of how a link carries packets
    is_mininet: bool = False


GRAPH_FILES = Dialect(
    {
        **dict.fromkeys(("delay", "latency"), Option("delay_ms", "ms", doubtful=True)),
        **dict.fromkeys(("delay_ms", "latency_ms"), Option("delay_ms", "ms")),
        "jitter": Option("jitter_ms", "ms", doubtful=True),
        "jitter_ms": Option("jitter_ms", "ms"),
        **dict.fromkeys(("bandwidth", "bw"), Option("bandwidth_mbps", "Mbps", doubtful=True)),
        "bandwidth_mbps": Option("bandwidth_mbps", "Mbps"),
        "linkspeedraw": Option("bandwidth_mbps", "bps"),  # the Topology Zoo's
        "loss": Option("loss_percent", "%", doubtful=True),
        "loss_percent": Option("loss_percent", "%"),
        **dict.fromkeys(("distance", "length"), Option("length_km", "km", doubtful=True)),
        **dict.fromkeys(("dist", "distance_km", "length_km"), Option("length_km", "km")),
    },
    frozenset(
        (
            *("id", "key", "label", "name", "type", "description", "graphics"),
            *("linklabel", "linknote", "linktype", "ecmp_fwd", "ecmp_bwd"),
        )
    ),
)
MININET = Dialect(
    {
        "delay": Option("delay_ms", "us", doubtful=True),  # as in tc
        "jitter": Option("jitter_ms", "us", doubtful=True),
        "bw": Option("bandwidth_mbps", "Mbps"),
        "loss": Option("loss_percent", "%"),
    },
    frozenset(
        (
            *("node1", "node2", "port1", "port2", "addr1", "addr2", "intfname1", "intfname2"),
            *("ip", "mac", "fast", "moveintffn", "txo", "rxo"),
        )
    ),
    is_mininet=True,
)
_SPELT_OUT = ("linkspeed", "linkspeedunits")  # LinkSpeedRaw again, as a number and a prefix


class LinkReader:
    """Reads the links of one source, and then warns once of each kind of doubt."""

    def __init__(self, dialect: Dialect, source: str, findings: Findings) -> None:
        self._dialect = dialect
        self._source = source
        self._findings = findings
        self._doubts: dict[str, dict[str, None]] = {}  # a sentence: the things that it lists

    def link(
        self,
        a: str,
        b: str,
        forward: Mapping[str, str],
        backward: Mapping[str, str] | None,
        line: int | None,
    ) -> DraftLink:
        name = f"{a} - {b}"
        values = self._values(name, forward, line)
        if backward is not None and (other := self._values(name, backward, line)) != values:
            values = _both_ways(values, other)
            self._doubt(
                "links that differ by direction get the mean delay, jitter and loss, "
                "and the lower bandwidth",
                name,
            )
        return DraftLink(a, b, **values, line=line)

    def host_link(self, attributes: Mapping[str, str]) -> None:
        for key in self._telling(attributes):
            self._doubt("options of links to hosts are ignored, as load starts at the switch", key)

    def warn(self) -> None:
        for sentence, things in self._doubts.items():
            self._findings.warn(f"{self._source}: {sentence}: {listing(things, most=40)}.")

    def _values(
        self, name: str, attributes: Mapping[str, str], line: int | None
    ) -> dict[str, float]:
        values: dict[str, float] = {}
        for key, text in self._telling(attributes).items():
            option = self._dialect.options.get(key.lower())
            if option is None or option.field in values:
                self._doubt("these link options are ignored", key)
                continue
            try:
                values[option.field] = self._value(key, text, option)
            except ValueError as error:
                self._findings.error(self._source, line, f"link {name}: {key}: {error}")
        return values

    def _value(self, key: str, text: str, option: Option) -> float:
        bare = not units.has_unit(text)
        value = _PARSERS[option.field](text + option.unit if bare else text)
        if option.field == "bandwidth_mbps" and not value:
            raise ValueError("must be above 0. Remove it for a link with no limit.")
        if bare and value and option.doubtful:
            self._doubt("numbers with no unit are read as", f"{key} in {option.unit}")
        return value

    def _telling(self, attributes: Mapping[str, str]) -> dict[str, str]:
        said_twice = _SPELT_OUT if "linkspeedraw" in map(str.lower, attributes) else ()
        return {
            key: text.strip()
            for key, text in attributes.items()
            if text.strip()
            and key.lower() not in self._dialect.harmless
            and key.lower() not in said_twice
        }

    def _doubt(self, sentence: str, thing: str) -> None:
        self._doubts.setdefault(sentence, {})[thing if thing.isprintable() else repr(thing)] = None


def _both_ways(one: Mapping[str, float], other: Mapping[str, float]) -> dict[str, float]:
    values = {key: (one.get(key, 0) + other.get(key, 0)) / 2 for key in {*one, *other}}
    if limits := [each["bandwidth_mbps"] for each in (one, other) if "bandwidth_mbps" in each]:
        values["bandwidth_mbps"] = min(limits)
    return values
