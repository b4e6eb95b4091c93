"""From a scenario file to a Scenario: the one path on which every command validates."""

import os
from collections.abc import Collection
from dataclasses import replace
from math import isclose
from pathlib import Path
from statistics import fmean

from rpwa_plugin.scenario import schema
from rpwa_plugin.scenario.demand_table import Loads, read_demand_table
from rpwa_plugin.scenario.events import Scope
from rpwa_plugin.scenario.events_section import read_events_section
from rpwa_plugin.scenario.findings import MAX_LOADS, MAX_PROBLEMS, Findings
from rpwa_plugin.scenario.formats import Source
from rpwa_plugin.scenario.model import AppType, Scenario, ServerModel, Topology
from rpwa_plugin.scenario.names import Choices
from rpwa_plugin.scenario.section import Section, parse_yaml
from rpwa_plugin.scenario.service import read_service
from rpwa_plugin.scenario.text import locate, read_text
from rpwa_plugin.scenario.topology import (
    Draft,
    DraftLink,
    complete,
    default_access_points,
    main_component,
)
from rpwa_plugin.scenario.traffic import read_arrivals, read_sizes
from rpwa_plugin.wording import counted, listing

_SOURCES = ("links", "file", "mininet", "topohub")
_NEAR = 0.05  # a stated value this near to a file's needs no warning


def load_scenario(path: str | os.PathLike[str], *, topology: Topology | None = None) -> Scenario:
    """Read a scenario, or raise one InputError that lists all that is wrong with it.

    With `topology`, the scenario is set on that network instead of the file's own.
    """
    return read_scenario(Path(path), topology)[0]


def read_scenario(path: Path, topology: Topology | None = None) -> tuple[Scenario, Draft | None]:
    """The scenario, and its topology as written unless one is given."""
    root, draft = parse_scenario(path), None
    if topology is None:
        topology, draft = read_topology(root["topology"], path.parent)
    elif root["topology"]:
        root["topology"].warn("ignored, because the scenario runs on a network that is given.")
    return resolve_scenario(root, topology, path.parent), draft


def parse_scenario(path: Path) -> Section:
    """The top of a scenario file, with its own keys checked. Errors wait in its findings."""
    findings = Findings(str(path))
    root = parse_yaml(read_text(path, findings), findings)
    children = root.node.value
    if (
        not isinstance(children, dict)
        or not children.keys() & schema.ScenarioKeys.model_fields.keys()
    ):
        message = "not a scenario. For a topology file, 'rpwa init --topology FILE' writes one."
        findings.stop(None, message)
    root.read(schema.ScenarioKeys)
    _warn_of_empty_keys(root)
    return root


def _warn_of_empty_keys(root: Section) -> None:
    empty = []
    for keys, section in root.empty_keys():
        match keys:
            case ("types", _, "env", _) | ("types", _, "request", "headers", _):  # any text
                if not (section.node.value or section.node.quoted):
                    empty.append((section, 'it is empty. Give a value, or write "" for none.'))
            case ("events", "server"):  # a site may be named null
                pass
            case _:
                empty.append((section, "it is empty, so it is ignored. Fill it in, or remove it."))
    for section, message in empty[:MAX_PROBLEMS]:
        section.warn(message)
    if more := empty[MAX_PROBLEMS:]:
        root.findings.warn(f"{counted(len(more), 'more empty key')}.", more[0][0].node.line)


def resolve_scenario(root: Section, topology: Topology | None, folder: Path) -> Scenario:
    """Read all but the topology, which is None if it had errors."""
    access_points = _access_points(root["access_points"], topology)
    type_sections = _at_least_one(root["types"])
    types, rates = {}, {}
    for name, section in type_sections.items():
        if found := _app_type(name, section, access_points, folder):
            types[name], rates[name] = found
    if len(access_points or ()) * len(types) > MAX_LOADS:
        message = f"more than the limit of {MAX_LOADS:,} loads (access points × types)."
        root.findings.stop(None, message)
    stated_rps = _demand(root["demand"], access_points, type_sections or None, folder)
    sites = _sites(root["sites"], topology, access_points) if root["sites"] else access_points
    scope = Scope(topology, access_points, type_sections or None, sites)
    servers = _servers(root["servers"], scope)
    cost = root["cost"].read(schema.CostKeys)
    site_cost = _site_costs(root["cost"]["sites"], scope)
    events = read_events_section(root["events"], scope)
    root.findings.raise_errors()
    assert topology and access_points and sites and cost
    for name, kind in types.items():
        if trace := kind.trace:
            traced = {(ap, name): trace.rate_rps(ap) for ap in access_points}
            stated = ((stated_rps.get(load, rates[name]), rps) for load, rps in traced.items())
            if any(given and not isclose(given, rps, rel_tol=_NEAR) for given, rps in stated):
                message = "the trace sets the rates, so those in 'rate' and 'demand' are ignored."
                type_sections[name]["arrivals"].warn(message)
            stated_rps |= traced
    return Scenario(
        topology=topology,
        access_points=tuple(access_points),
        types=types,
        demand_rps=_positive_loads(root, access_points, rates, stated_rps),
        servers=servers,
        cost_per_ghz=cost.per_ghz,
        site_cost={name: site_cost.get(name, cost.site) for name in sites},
        source=root.findings.source,
        warnings=tuple(root.findings.warnings),
        events=events,
        listed_sites=tuple(sites) if root["sites"] else None,
    )


def _at_least_one(section: Section) -> dict[str, Section]:
    if section.node.value == {}:
        section.error("there are none. Add at least one.")
    return section.named()


def _listed(section: Section) -> dict[str, Section]:
    if section.node.value == []:
        section.error("the list is empty. Name a switch, or remove the key.")
    return section.names()


def _access_points(section: Section, topology: Topology | None) -> Collection[str] | None:
    """The access points in order, or None if errors hide them."""
    listed = _listed(section)
    if topology is None or (section and not listed):
        return listed or None
    if not listed:
        return _choices(topology, *default_access_points(topology, section.findings))
    switches = dict.fromkeys(topology.switches)
    known = [name for name, item in listed.items() if item.is_among(name, switches, "a switch")]
    part = main_component(topology, known, section.findings)
    if apart := [name for name in known if name not in part]:
        section.error(
            f"no path joins {listing(apart, most=8)} to the other access points. "
            "Add a link, or plan each part in a scenario of its own."
        )
    return _choices(topology, known, part) if len(known) == len(listed) else None


def _sites(
    section: Section, topology: Topology | None, access_points: Collection[str] | None
) -> Collection[str] | None:
    """The listed sites in order, or None if errors hide them."""
    listed = _listed(section)
    if topology is None or not listed:
        return listed or None
    switches = _choices(topology, topology.switches, set())
    known = [name for name, item in listed.items() if item.is_among(name, switches, "a switch")]
    part = main_component(topology, access_points or known, section.findings)
    if apart := [name for name in known if name not in part]:
        section.error(
            f"no path joins {listing(apart, most=8)} to the access points. "
            "Add a link, or remove the site."
        )
    return _choices(topology, known, part, "sites") if len(known) == len(listed) else None


def _choices(
    topology: Topology, chosen: Collection[str], part: set[str], key: str = "access_points"
) -> Choices:
    why_not = {
        name: f"It is a switch: list it in {key!r}."
        if name in part
        else "It has no path to the rest of the network: add a link, or remove it here."
        for name in topology.switches
    }
    why_not |= dict.fromkeys(topology.hosts, "It is a host: name its switch.")
    return Choices(chosen, why_not)


def _app_type(
    name: str, section: Section, access_points: Collection[str] | None, folder: Path
) -> tuple[AppType, float] | None:
    """With its `rate`."""
    arrivals = read_arrivals(section["arrivals"], access_points, folder)
    sizes = read_sizes(section["sizes"], folder)
    sized = section["arrivals"] or section["sizes"]
    if (keys := section.read(schema.SizedTypeKeys if sized else schema.TypeKeys)) is None:
        return None
    if keys.percentile and keys.percentile < 1:
        section["percentile"].warn(f"this is a percentage. Did you mean {100 * keys.percentile:g}?")
    kind = AppType(
        name=name,
        deadline_ms=keys.deadline,
        cycles_per_request=keys.cycles_per_request,
        min_cpu_ghz=keys.min_cpu,
        max_cpu_ghz=keys.max_cpu,
        percentile=keys.percentile,
        max_instances=keys.max_instances,
        service=read_service(section, keys, folder),
        arrivals=arrivals,
        sizes=sizes,
        request_bytes=keys.request_bytes,
        reply_bytes=keys.reply_bytes,
    )
    if kind.trace and kind.trace.cycles and section["sizes"]:
        section["sizes"].error("the trace has a column of cycles. Remove that, or this key.")
    if kind.listed_cycles:
        stated, mean = keys.cycles_per_request, fmean(kind.listed_cycles)
        if stated and not isclose(stated, mean, rel_tol=_NEAR):
            section["cycles_per_request"].warn(f"ignored: the file's mean is {mean:.4g}.")
        kind = replace(kind, cycles_per_request=mean)
    elif not keys.cycles_per_request and not section.findings.has_errors:
        section.read(schema.TypeKeys)  # which says that it is missing
    return kind, keys.rate


def _demand(
    section: Section,
    access_points: Collection[str] | None,
    types: Collection[str] | None,
    folder: Path,
) -> Loads:
    loads: Loads = {}
    if section and isinstance(section.node.value, str):
        with section.findings.catching(section.error):
            path = locate(folder, section.node.value)
            return read_demand_table(path, access_points, types, section.findings)
        return loads
    for access_point, entry in section.named().items():
        entry.is_among(access_point, access_points, "an access point")
        for name, rate_rps in entry.amounts(types, "a type").items():
            loads[access_point, name] = rate_rps
    return loads


def _positive_loads(
    root: Section, access_points: Collection[str], rates: dict[str, float], stated_rps: Loads
) -> Loads:
    loads = {
        (access_point, name): rate_rps
        for access_point in access_points
        for name, default_rps in rates.items()
        if (rate_rps := stated_rps.get((access_point, name), default_rps)) > 0
    }
    if not loads:
        message = "there is no load. Give a type a 'rate' above 0, or add 'demand'."
        root.findings.stop(root["types"].node.line, message)
    return loads


def _servers(section: Section, scope: Scope) -> dict[str, ServerModel]:
    sites = scope.sites
    if isinstance(sites, Choices):  # by default they are the access points, whose cure is another
        cures = {name: why.replace("access_points", "sites") for name, why in sites.why_not.items()}
        sites = Choices(sites, cures)
    models = {}
    for name, entry in _at_least_one(section).items():
        tied = _listed(entry["sites"])
        for site, item in tied.items():
            item.is_among(site, sites, "a site")
        if keys := entry.read(schema.ServerKeys):
            models[name] = ServerModel(name, keys.cpu, keys.count, tuple(tied) or None)
    return models


def _site_costs(section: Section, scope: Scope) -> dict[str, float]:
    known = scope.sites
    if isinstance(known, Choices):
        for name, entry in section.named().items():
            if name not in known and name in (scope.access_points or ()):
                entry.warn("ignored, because this access point is not in 'sites'.")
        known = Choices([*known, *(scope.access_points or ())], known.why_not)
    return section.amounts(known, scope.a_site)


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
    default_delay_ms = keys.default_delay if keys else None
    return complete(draft, default_delay_ms) if draft else None, draft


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
    return Draft(section.findings, list(switches), links, hosts, coordinates)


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
