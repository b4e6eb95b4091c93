"""Real maps: missing positions, junctions, units, directions, drawings, hosts and JSON forms."""

import json
from itertools import combinations
from pathlib import Path

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpwa_plugin.planning import make_plan, verify_plan
from rpwa_plugin.scenario import Link, load_scenario, scenario_yaml
from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats import Source
from rpwa_plugin.scenario.globe import distance_km
from rpwa_plugin.scenario.inspection import inspect_any, inspect_topology
from rpwa_plugin.scenario.topology import Draft, DraftLink, complete, delay_graph

MAPS = Path(__file__).with_name("maps")
HOST_DELAYS = "../scripts/host_delays.py"


def on(name, more=""):
    return f"{{file: {json.dumps(str(MAPS / name))}{more}}}"


def pair(edge="", top="", a="", b=""):
    return f"graph [ {top} node [ id 0 {a} ] node [ id 1 {b} ] edge [ source 0 target 1 {edge} ] ]"


@pytest.mark.parametrize(
    ("name", "delay_ms", "access_points", "warnings"),
    [
        ("junction.gml", 11.766, 3, ["placed amid their neighbours", "1 junction (None)"]),
        ("not_sites.gml", 4, 2, ["1 junction (None) and 1 external node (Upstream)"]),
        ("drawing_dist.json", 1, 2, ["a distance in a drawing", "a guess"]),
        ("two_directions.graphml", 5, 2, ["differ by direction"]),
        ("stated_unit.gml", 0.5, 2, []),
        ("link_delay.graphml", 7, 2, []),
        ("fog.json", 40, 2, ["latency in ms"]),
        ("wifi.mn", 5, 2, []),
        ("edges.csv", 5.5, 3, []),
        ("matrix.csv", 5.5, 3, []),
        ("sites.csv", 0.016, 12, []),
        (HOST_DELAYS, 0, 1, ["name the host in 'access_points'"]),
    ],
)
def test_each_kind_of_map(name, delay_ms, access_points, warnings):
    facts = inspect_topology(Source(MAPS / name)).facts()
    assert facts["max_delay_ms"] == pytest.approx(delay_ms, abs=5e-4)
    assert len(facts["access_points"]) == access_points
    assert all(part in text for part, text in zip(warnings, facts["warnings"], strict=True))


position = st.tuples(st.floats(-180, 180), st.floats(-90, 90))
node = st.integers(0, 7)


@settings(max_examples=150)
@given(
    st.dictionaries(node.map(str), position, min_size=2, max_size=5),
    st.lists(st.tuples(node, node, st.none() | st.floats(0, 30)), max_size=12),
    st.none() | st.floats(0, 30),
)
def test_no_path_over_an_estimate_is_faster_than_light(located, edges, default_ms):
    links = [DraftLink(str(a), str(b), ms) for a, b, ms in edges if a != b]
    draft = Draft(Findings(), list(map(str, range(8))), links, coordinates=located)
    graph = nx.MultiGraph()
    graph.add_nodes_from(located)
    for link, origin in zip(complete(draft, default_ms).links, draft.origins, strict=True):
        graph.add_edge(link.a, link.b, ms=link.delay_ms, estimated=origin != "stated")
    for a, b in combinations(located, 2):
        between = graph.subgraph(set(graph) - set(located) | {a, b})
        for path in nx.all_simple_edge_paths(between, a, b):
            hops = [graph.edges[edge] for edge in path]
            if any(hop["estimated"] for hop in hops):
                light_ms = distance_km(located[a], located[b]) / 200
                assert sum(hop["ms"] for hop in hops) >= light_ms - 1e-4


def test_a_default_delay_holds_unless_light_needs_longer(load):
    def lisboa_to_wien(default):
        scenario = load(topology=on("junction.gml", f", default_delay: {default}"))
        delay_ms = nx.dijkstra_path_length(delay_graph(scenario.topology), "Lisboa", "Wien")
        return delay_ms, any("longer than default_delay" in text for text in scenario.warnings)

    assert lisboa_to_wien("10ms") == (20, False)
    assert lisboa_to_wien("1ms") == (pytest.approx(2298 / 200, abs=0.01), True)


@pytest.mark.parametrize(
    "naming",
    [
        {"demand": "{Upstream: {web: 60}}"},
        {"demand": "d.csv"},
        {"cost": "{sites: {Upstream: 0}}"},
        {"events": "[{at: 1s, server: Upstream, state: down}]"},
        {"events": "[{at: 1s, demand: {Upstream: {web: 5}}}]"},
    ],
)
def test_a_scenario_that_names_an_external_node_has_it_as_an_access_point(load, write, naming):
    write("d.csv", "ap,web\nupstream,60\n")
    scenario = load(topology=on("not_sites.gml"), **naming)
    assert scenario.access_points == scenario.sites == ("West", "East", "Upstream")
    assert scenario.demand_rps["Upstream", "web"] == 60
    assert "1 junction (None)." in scenario.warnings[0]
    assert load_scenario(write("saved.yaml", scenario_yaml(scenario))) == scenario


def test_a_junction_may_be_a_site_without_getting_load(load):
    scenario = load(topology=on("not_sites.gml"), sites="[None]", cost="{sites: {None: 3}}")
    assert (scenario.access_points, scenario.site_cost) == (("West", "East"), {"None": 3})


def test_a_plan_that_names_a_junction_gets_the_scenario_that_it_was_made_for(load):
    every = load(topology=on("not_sites.gml"), access_points="[West, East, None, Upstream]")
    plan, scenario = make_plan(every, "delay-aware"), load(topology=on("not_sites.gml"))
    assert every.warnings == ()
    assert scenario.naming(["West", "Nowhere"]) is scenario
    assert scenario.naming(load.ap for load in plan.assignments) == every
    assert verify_plan(scenario.naming(["None"]), plan) == []


@pytest.mark.parametrize(
    ("edge", "top", "link"),
    [
        ("delay_us 500", "", (0.5,)),
        ("PropagationDelay_s 0.002", "", (2,)),
        ("RTT_ms 8", "", (4,)),
        ("rtt_ms 8 delay_ms 3", "", (3,)),
        ('latency 2 latency_unit "seconds"', 'latency_unit "us"', (2000,)),
        ("delay 2 jitter 1", 'TimeUnits "microseconds"', (0.002, None, 0, 0.001)),
        ("delay_ms 2", 'delay_unit "us"', (2,)),
        ('delay "2ms"', 'delay_unit "us"', (2,)),
        ("delay_ms 1 bw 2", 'bandwidth_unit "Gbit/s"', (1, 2000)),
        ("dist 400000", 'units "m"', (2,)),
        ("length_miles 1000", "", (8.04672,)),
    ],
)
def test_stated_units_are_honoured(see, edge, top, link):
    seen = see("a.gml", pair(edge, top))
    assert seen.topology.links == (Link("0", "1", *link),)
    assert not any("no unit" in text for text in seen.warnings)


def test_units_stated_in_graphml_and_json(see):
    keys = '<key id="u" for="graph" attr.name="delay_unit"/><key id="d" attr.name="delay"/>'
    edge = '<node id="a"/><node id="b"/><edge source="a" target="b"><data key="d">500</data></edge>'
    xml = f'<graphml>{keys}<graph><data key="u">us</data>{edge}</graph></graphml>'
    document = {
        "graph": {"units": {"delay": "us"}},
        "nodes": [{"id": "a"}, {"id": "b"}],
        "links": [{"source": "a", "target": "b", "delay": 500}],
    }
    for seen in (see("a.graphml", xml), see("a.json", json.dumps(document))):
        assert (seen.topology.links, seen.warnings) == ((Link("a", "b", 0.5),), [])


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (pair("delay_min 3"), "ignored: delay_min"),
        (pair('LinkDelay "high"'), "cannot be read, and are ignored: LinkDelay of 0 - 1"),
        (pair('label "1G, 7 ms"'), "not read as delays: label '1G, 7 ms'"),
        (pair("bandwidth_MBps 3"), "ignored: bandwidth_MBps"),
        (pair(a="processingDelay 3"), "attributes of nodes are ignored: processingDelay"),
        (pair(top="default_latency 3"), "attributes of the graph are ignored: default_latency"),
        (pair(top='delay_unit "ticks"'), "attributes of the graph are ignored: delay_unit"),
    ],
)
def test_what_looks_like_a_delay_and_is_not_read_is_named(see, text, named):
    seen = see("a.gml", text)
    assert seen.topology.links == (Link("0", "1", 1),)
    assert named in seen.warnings[0]


def test_only_in_a_directed_graph_are_opposite_edges_one_link(see):
    edges = "delay_ms 1 bandwidth_mbps 10 ] edge [ source 1 target 0 bandwidth_mbps 5"
    directed = see("a.gml", pair(edges, "directed 1"))
    assert (directed.topology.links, directed.facts()["links"]) == ((Link("0", "1", 1, 5),), 2)
    assert len(see("a.gml", pair(edges)).topology.links) == 2


@pytest.mark.parametrize(
    ("a", "b", "edge", "delay_ms"),
    [
        ("x 0 y 0", "x 300 y 400", "length 500", None),
        ("graphics [ x 0 y 0 ]", "graphics [ x 0.3 y 0.4 ]", "dist 0.5", None),
        ("lon 200 lat 300", "lon 260 lat 340", "distance 6440", None),
        ("x 0 y 0", "x 300 y 400", "length_km 500", 2.5),
        ("x 0 y 0", "x 300 y 400", "dist 800", 4),
    ],
)
def test_a_distance_in_a_drawing_is_not_taken_for_km(see, a, b, edge, delay_ms):
    seen = see("a.gml", pair(edge, a=a, b=b))
    assert seen.topology.links[0].delay_ms == (delay_ms or 1)
    assert any("distance in a drawing" in text for text in seen.warnings) == (delay_ms is None)


@pytest.mark.parametrize("key", ["sndlib/polska", "sndlib/atlanta", "gabriel/25/0"])
def test_a_file_of_topohubs_reads_as_its_key(see, key):
    import topohub

    saved = see("a.json", json.dumps(topohub.get(key)))
    assert saved.topology == inspect_topology(Source(topohub=key)).topology


def test_a_drawing_small_enough_for_degrees_is_told_by_its_whole_numbers():
    seen = inspect_topology(Source(topohub="sndlib/india35"))
    assert (seen.topology.coordinates, {k.delay_ms for k in seen.topology.links}) == ({}, {1})


def test_a_host_that_is_an_access_point_brings_its_link(load, write, scenario_text):
    keys = {"topology": on(HOST_DELAYS), "access_points": "[phone, near, cloud]"}
    facts = inspect_any(Source(write("s.yaml", scenario_text(**keys)))).facts()
    assert (facts["max_delay_ms"], facts["nodes"], facts["warnings"]) == (44, 4, [])
    scenario = load(**keys)
    assert scenario.topology.hosts["phone"] == ("phone",)
    assert load_scenario(write("saved.yaml", scenario_yaml(scenario))) == scenario


def test_a_host_may_be_a_site_and_the_others_are_warned_of(examples, load, write, scenario_text):
    network = f"{{file: {json.dumps(str(examples / 'ifogsim.json'))}}}"
    scenario = load(topology=network, sites="[camera-1]")
    assert scenario.topology.links[2:] == (Link("camera-1", "gate-1", 1),)
    assert scenario.access_points == ("gate-1", "gate-2")
    assert "delay (of camera-2)" in scenario.warnings[-1]
    other = write("other.yaml", scenario_text(topology=network, sites="[camera-2]"))
    assert load_scenario(other, topology=scenario.topology) == load_scenario(other)


def test_a_host_with_two_links_is_no_short_cut(load, refusal):
    network = "{links: [{between: [a, b], delay: 9ms}], hosts: {h: [a, b], alone: []}}"
    scenario = load(topology=network, access_points="[h, b]")
    assert scenario.topology.links == (Link("a", "b", 9), Link("h", "a", 0))
    assert "Only the one to a counts" in scenario.warnings[0]
    assert "a host with no link" in refusal(topology=network, access_points="[alone]")


def test_a_wrong_option_on_a_link_to_a_host_is_no_error(examples, see):
    document = json.loads((examples / "lab.mn").read_text())
    document["links"][0]["opts"] = {"delay": "soon"}
    assert "cannot be read, and are ignored" in see("a.mn", json.dumps(document)).warnings[0]


def test_ifogsims_sensors_are_hosts(examples, see):
    text = (examples / "ifogsim.json").read_text()
    seen = see("a", text.replace('"destination": "cloud"', '"Destination": "CLOUD"'))
    assert (seen.access_points, seen.facts()["max_delay_ms"]) == (("gate-1", "gate-2"), 45)


def test_yafs_needs_no_entity_for_a_node_and_takes_the_last_link(examples, see):
    document = json.loads((examples / "yafs.json").read_text())
    document["link"] += [{"s": 0.0, "d": 2, "PR": 4}, {"s": 2, "d": 7, "PR": 1}]
    seen = see("a.json", json.dumps(document))
    assert seen.topology.links == (Link("1", "0", 2, 100), Link("0", "2", 4), Link("2", "7", 1))
    assert "a later link replaces 1 link" in seen.warnings[0]
    assert "PR in ms, BW in Mbps" in seen.warnings[1]
