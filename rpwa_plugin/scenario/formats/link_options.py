"""What a link's attributes mean, and in which unit. None is dropped without a warning."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

from rpwa_plugin.scenario import units
from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.topology import DraftLink
from rpwa_plugin.wording import listing

Attributes = Mapping[str, str]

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
    ambiguous: bool = False  # whether the writer of a bare number may have meant another unit
    unit_in_name: bool = False  # then no other statement of a unit applies
    share: float = 1.0  # of the value, for one direction: a half of a round trip

    def number(self, text: str) -> float:
        """A value with or without a unit, as a bare number in this option's. Raises ValueError."""
        parse = _PARSERS[self.field]
        return parse(text if units.has_unit(text) else text + self.unit) / parse(f"1{self.unit}")


@dataclass(frozen=True)
class Dialect:
    """What a link's attributes mean in a family of formats."""

    options: Mapping[str, Option]  # by attribute, in lower case
    ignorable: frozenset[str]  # attributes that say nothing of how a link carries packets
    is_mininet: bool = False

    def option(self, key: str) -> Option | None:
        """Mininet itself knows no other spellings."""
        if _BYTES.search(key):
            return None
        return self.options.get(key.lower()) or (None if self.is_mininet else option_named(key))


_QUANTITIES = {
    **dict.fromkeys(("delay", "latency"), Option("delay_ms", "ms", ambiguous=True)),
    **dict.fromkeys(("rtt", "roundtrip", "ping"), Option("delay_ms", "ms", True, share=0.5)),
    "jitter": Option("jitter_ms", "ms", ambiguous=True),
    **dict.fromkeys(("bandwidth", "bw"), Option("bandwidth_mbps", "Mbps", ambiguous=True)),
    "loss": Option("loss_percent", "%", ambiguous=True),
    **dict.fromkeys(("distance", "length", "dist"), Option("length_km", "km", ambiguous=True)),
}
_TIMES = {
    "ns": "ns|nsecs?|nanoseconds?",
    "us": "[uμ]s|[uμ]secs?|microseconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "s": "s|secs?|seconds?",
}
_SPELLINGS = {  # by field: each unit, and how a heading may spell it
    "delay_ms": _TIMES,
    "jitter_ms": _TIMES,
    "bandwidth_mbps": {f"{p}bps": f"{p.lower()}(bps|bs|bits?|bitss)" for p in ("", *"kMGT")},
    "loss_percent": {"%": "%|percent|pct"},
    "length_km": {"km": "kms?|kilomet(er|re)s?", "m": "m|met(er|re)s?", "mi": "mi|miles?"},
}
_BYTES = re.compile("B(ps|/s)")
_FILLER = "link|edge|prop|propagation|one ?way|avg|average|mean|median|packet|time|in"
_NAME = re.compile(
    rf"(?:(?:{_FILLER}) ?)*({'|'.join(_QUANTITIES)})s?(?: ?(?:{_FILLER}|delay|latency))*"
    r" ?([^\W\d]*|%)(?: one ?way)?"
)


def words_of(name: str) -> str:
    """`link delay ms` for `LinkDelay (ms)`, `link_delay_ms` and `LINK-DELAY [MS]`."""
    apart = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name.replace("/", "")).casefold()
    return " ".join(re.findall(r"[^\W_]+|%", apart)).replace("round trip", "roundtrip")


def unit_spelt(field: str, text: str) -> str | None:
    """The field's unit that a word such as `microseconds` means. Bytes are none."""
    word = "" if _BYTES.search(text) else words_of(text).replace(" ", "")
    return next(
        (unit for unit, ways in _SPELLINGS[field].items() if re.fullmatch(ways, word)), None
    )


@lru_cache(maxsize=256)
def option_named(key: str) -> Option | None:
    """The meaning of a name such as `LinkDelay`, `RTT (ms)` or `length_miles`, if it is plain."""
    match = _NAME.fullmatch(words_of(key[:100]))
    if not match:
        return None
    option = _QUANTITIES[match[1]]
    if not match[2]:
        return option
    unit = unit_spelt(option.field, match[2])
    return replace(option, unit=unit, ambiguous=False, unit_in_name=True) if unit else None


def looks_like_a_delay(key: str) -> bool:
    return bool(re.search(r"delay|latenc|jitter|\brtt\b", words_of(key)))


def stated_delay(text: str) -> tuple[str | None, str | None]:
    """What a title says of delays: `delay` for one way or `rtt`, and a unit of time or length."""
    words = words_of(re.sub(r"['’]s\b", "", text))
    found = [
        unit
        for word in words.split()
        if (unit := unit_spelt("delay_ms", word) or unit_spelt("length_km", word))
        and (len(word) > 1 or re.search(rf"(?i)(^|[(\[_ ]){word}([)\]]|$)", text))
    ]
    kinds = {"delay": "one ?way", "rtt": r"\b(rtts?|roundtrips?|pings?)\b"}
    kind = next((kind for kind, signs in kinds.items() if re.search(signs, words)), None)
    return kind, found[-1] if found else None


def stated_units(attributes: Attributes) -> tuple[dict[str, str], set[str]]:
    """The units that attributes such as `delay_unit` state, by field; and those attributes."""
    found: dict[str, str] = {}
    used = set()
    for key in sorted((key for key in attributes if "unit" in key.lower()), key=len):
        subject = re.sub(r"units?|\bof\b", "", words_of(key)).strip()
        if option := option_named(subject.replace("time", "delay")):
            fields = [option.field, *(["jitter_ms"] if option.field == "delay_ms" else [])]
        else:
            fields = [] if subject else list(_SPELLINGS)
        for field in fields:
            if unit := unit_spelt(field, attributes[key]):
                found[field] = unit
                used.add(key)
    return found, used


GRAPH_FILES = Dialect(
    {
        **{
            name: option
            for name in (
                *("delay", "latency", "delay_ms", "latency_ms", "jitter", "jitter_ms"),
                *("bandwidth", "bw", "bandwidth_mbps", "loss", "loss_percent"),
                *("distance", "length", "distance_km", "length_km"),
            )
            if (option := option_named(name))
        },
        "dist": Option("length_km", "km"),  # TopoHub's
        "linkspeedraw": Option("bandwidth_mbps", "bps", unit_in_name=True),  # the Topology Zoo's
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
        "delay": Option("delay_ms", "us", ambiguous=True),  # as in tc
        "jitter": Option("jitter_ms", "us", ambiguous=True),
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
_A_TIME = re.compile(r"(?i)\d ?([mµμu]s|msec)\b")


class LinkReader:
    """Reads the links of one source, and then gives each kind of warning once."""

    def __init__(
        self, dialect: Dialect, of_graph: Attributes, findings: Findings, *, strict: bool
    ) -> None:
        self._dialect = dialect
        self._strict = strict
        self._findings = findings
        self._warnings: dict[str, dict[str, None]] = {}  # a sentence: the things that it lists
        self._units, used = stated_units(of_graph)
        self.lengths_are_drawn = False  # then those with no unit are left out
        for key in of_graph:
            if key not in used and (
                looks_like_a_delay(key) or re.search(r"\bunits?\b", words_of(key))
            ):
                self.note("these attributes of the graph are ignored", key)

    def link(
        self,
        ends: tuple[str, str],
        forward: Attributes,
        backward: Attributes | None,
        line: int | None,
        *,
        to_host: bool = False,
    ) -> DraftLink:
        name = " - ".join(ends)
        values = self._values(name, forward, line, to_host)
        other = values if backward is None else self._values(name, backward, line, to_host)
        if not self._dialect.is_mininet:  # there, a direction that states nothing has no delay
            values, other = other | values, values | other
        if other != values:
            values = _both_ways(values, other)
            self.note(
                "links that differ by direction get the mean delay, jitter and loss, "
                "and the lower bandwidth",
                name,
            )
        return DraftLink(ends[0], ends[1], **values, line=line)

    def unitless_length(self, attributes: Attributes) -> tuple[str, float] | None:
        """The attribute that gives a length and no unit, and its number."""
        if "length_km" not in self._units | stated_units(attributes)[0]:
            for key, text in attributes.items():
                option = self._dialect.option(key)
                if option and option.field == "length_km" and not option.unit_in_name:
                    try:
                        return key, units.parse_amount(text)
                    except ValueError:
                        return None
        return None

    def note(self, sentence: str, thing: str) -> None:
        shown = thing if thing.isprintable() else repr(thing)
        self._warnings.setdefault(sentence, {})[shown] = None

    def warn(self) -> None:
        for sentence, things in self._warnings.items():
            self._findings.warn(f"{sentence}: {listing(things, most=12)}.")

    def _values(
        self, name: str, attributes: Attributes, line: int | None, to_host: bool
    ) -> dict[str, float]:
        """What can't be read is an error in a table, and in a usual option between switches."""
        values: dict[str, float] = {}
        own_units, passed_over = stated_units(attributes)
        if self.lengths_are_drawn and (drawn := self.unitless_length(attributes)):
            passed_over.add(drawn[0])
        usual, significant = self._dialect.options, self._significant(attributes)
        for key in sorted(significant, key=lambda key: key.lower() not in usual):
            option = self._dialect.option(key)
            if key in passed_over:
                continue
            if option is None or option.field in values:
                self.note("these link options are ignored", key)
                continue
            if not option.unit_in_name and (unit := (self._units | own_units).get(option.field)):
                option = replace(option, unit=unit, ambiguous=False)
            try:
                values[option.field] = self._value(key, significant[key], option)
            except ValueError as error:
                if (self._strict or key.lower() in usual) and not to_host:
                    self._findings.error(line, f"link {name}: {key}: {error}")
                else:
                    self.note("these values cannot be read, and are ignored", f"{key} of {name}")
        for key, text in attributes.items() if "delay_ms" not in values else ():
            if key not in significant and _A_TIME.search(text):
                self.note("these labels are not read as delays", f"{key} {text[:40]!r}")
        return values

    def _value(self, key: str, text: str, option: Option) -> float:
        bare = not units.has_unit(text)
        value = _PARSERS[option.field](text + option.unit if bare else text)
        if option.field == "bandwidth_mbps" and not value:
            raise ValueError("must be above 0. Remove it for a link with no limit.")
        if bare and value and option.ambiguous:
            self.note("numbers with no unit are read as", f"{key} in {option.unit}")
        return value * option.share

    def _significant(self, attributes: Attributes) -> dict[str, str]:
        said_twice = _SPELT_OUT if "linkspeedraw" in map(str.lower, attributes) else ()
        return {
            key: text.strip()
            for key, text in attributes.items()
            if text.strip()
            and key.lower() not in self._dialect.ignorable
            and key.lower() not in said_twice
        }


def _both_ways(one: Mapping[str, float], other: Mapping[str, float]) -> dict[str, float]:
    values = {key: (one.get(key, 0) + other.get(key, 0)) / 2 for key in {*one, *other}}
    if limits := [each["bandwidth_mbps"] for each in (one, other) if "bandwidth_mbps" in each]:
        values["bandwidth_mbps"] = min(limits)
    return values
