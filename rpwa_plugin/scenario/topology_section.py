"""The `topology` key of a scenario."""

from collections.abc import Collection
from pathlib import Path

from rpwa_plugin.scenario.draft import Draft, DraftLink, check_size
from rpwa_plugin.scenario.formats import Source
from rpwa_plugin.scenario.schema import CoordinateKeys, LinkKeys, TopologyKeys
from rpwa_plugin.scenario.section import Section
from rpwa_plugin.scenario.text import locate

_SOURCES = ("links", "file", "mininet", "topohub")


def read_topology_section(section: Section, folder: Path) -> tuple[Draft | None, float | None]:
    """The draft, unless errors hide its switches, and the default delay."""
    keys = section.read(TopologyKeys)
    given = [key for key in _SOURCES if section[key]]
    if len(given) != 1 and given != ["file", "mininet"]:
        if given or keys:
            found = f", not {' and '.join(map(repr, given))}" if given else ""
            section.error(f"give one of 'links', 'file', 'mininet' and 'topohub'{found}.")
        return None, None
    default_delay_ms = keys.default_delay if keys else None
    if section["links"]:
        return _inline(section), default_delay_ms
    for key in ("switches", "hosts", "coordinates"):
        if section[key]:
            section[key].error(f"goes with 'links', not with {given[0]!r}. Remove it.")
    if keys:
        source = Source(
            locate(folder, keys.file) if keys.file else None, keys.mininet, keys.topohub
        )
        with section.findings.going_on(section[given[0]].error):
            return source.read(section.findings), default_delay_ms
    return None, None


def _inline(section: Section) -> Draft | None:
    items = section["links"].items()
    check_size(section.source, 0, len(items), section.findings)
    listed = section["switches"].names() if section["switches"] else None
    links = [link for item in items if (link := _link(item, listed))]
    switches = dict.fromkeys(listed or (end for link in links for end in (link.a, link.b)))
    if len(links) < len(items):
        return None
    if not switches:
        section["links"].error(
            "there are none. Add one, such as '- {between: [a, b], delay: 2ms}'."
        )
        return None
    hosts = _hosts(section["hosts"], switches)
    coordinates = _coordinates(section["coordinates"], switches)
    return Draft(section.source, list(switches), links, hosts, coordinates)


def _link(item: Section, switches: Collection[str] | None) -> DraftLink | None:
    keys = item.read(LinkKeys)
    if keys is None:
        return None
    unlisted = [end for end in keys.between if not item.is_among(end, switches, "in 'switches'")]
    if unlisted:
        return None
    a, b = keys.between
    return DraftLink(a, b, keys.delay, keys.bandwidth, keys.loss, keys.jitter, line=item.node.line)


def _hosts(section: Section, switches: Collection[str]) -> dict[str, tuple[str, ...]]:
    return {
        host: tuple(
            name
            for name, item in entry.names().items()
            if item.is_among(name, switches, "a switch")
        )
        for host, entry in section.named().items()
    }


def _coordinates(section: Section, switches: Collection[str]) -> dict[str, tuple[float, float]]:
    return {
        name: (keys.lon, keys.lat)
        for name, entry in section.named().items()
        if entry.is_among(name, switches, "a switch") and (keys := entry.read(CoordinateKeys))
    }
