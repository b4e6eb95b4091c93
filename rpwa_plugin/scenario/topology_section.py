"""The `topology` key of a scenario."""

from collections.abc import Collection
from pathlib import Path

from rpwa_plugin.scenario import schema
from rpwa_plugin.scenario.formats import Source
from rpwa_plugin.scenario.model import Topology
from rpwa_plugin.scenario.section import Section
from rpwa_plugin.scenario.text import locate
from rpwa_plugin.scenario.topology import Draft, DraftLink, complete, connect

_SOURCES = ("links", "file", "mininet", "topohub")


def read_topology(section: Section, folder: Path) -> tuple[Topology | None, Draft | None]:
    """A scenario's `topology`, completed and as written. None if errors hide its switches."""
    keys = section.read(schema.TopologyKeys)
    given = [key for key in _SOURCES if section[key]]
    if len(given) != 1 and given != ["file", "mininet"]:
        if given or keys:
            found = f", not {' and '.join(map(repr, given))}" if given else ""
            section.error(f"give one of 'links', 'file', 'mininet' and 'topohub'{found}.")
        return None, None
    draft = _inline(section) if section["links"] else _imported(section, given[0], keys, folder)
    if draft is None:
        return None, None
    keys = keys or schema.TopologyKeys()
    if keys.connect:
        with section.findings.catching(section["connect"].error):
            connect(draft, keys.connect)
    topology = complete(draft, keys.default_delay, keys.hop_delay, hosts_may_be_named=True)
    if keys.hop_delay and not {"distance", "neighbours"} & set(draft.origins):
        section["hop_delay"].warn("ignored, because no link's delay comes from a distance.")
    return topology, draft


def _imported(
    section: Section, key: str, keys: schema.TopologyKeys | None, folder: Path
) -> Draft | None:
    for other in ("switches", "hosts", "coordinates"):
        if section[other]:
            section[other].error(f"goes with 'links', not with {key!r}. Remove it.")
    if keys:
        file = locate(folder, keys.file) if keys.file else None
        with section.findings.catching(section[key].error):
            return Source(file, keys.mininet, keys.topohub).read(section.findings)
    return None


def _inline(section: Section) -> Draft | None:
    items = section["links"].items()
    section.findings.check_size(0, len(items))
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
    return Draft(
        section.findings, list(switches), links, hosts, coordinates, written_links=len(links)
    )


def _link(item: Section, switches: Collection[str] | None) -> DraftLink | None:
    keys = item.read(schema.LinkKeys)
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
        if entry.is_among(name, switches, "a switch")
        and (keys := entry.read(schema.CoordinateKeys))
    }
