"""GraphML, GML, SNDlib and node-link JSON, and the rules that all formats share."""

import json
import sys
from dataclasses import replace

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpwa_plugin import errors
from rpwa_plugin.scenario import Link
from rpwa_plugin.scenario.formats import Source
from rpwa_plugin.scenario.inspection import inspect_topology

IBERIA = ["iberia.graphml", "iberia.gml", "iberia-sndlib.xml", "iberia-sndlib.txt"]


def pair(edge="", a="", b=""):
    return f"graph [\nnode [ id 0 {a} ]\nnode [ id 1 {b} ]\nedge [ source 0 target 1 {edge} ]\n]"


def graphml(body, keys=""):
    return f"<graphml>{keys}<graph>\n{body}</graph></graphml>"


@pytest.mark.parametrize("name", IBERIA)
def test_every_format_gives_the_same_network(examples, name):
    seen = inspect_topology(Source(examples / name))
    assert seen.topology.switches == ("Madrid", "Lisboa", "Málaga", "Barcelona")
    assert seen.topology.coordinates["Madrid"] == (-3.7, 40.42)
    first, *others = seen.topology.links
    assert first.delay_ms == pytest.approx(503 / 200, abs=0.005)  # Madrid to Lisbon is 503 km
    assert first.bandwidth_mbps == (None if "sndlib" in name else 1000)
    assert tuple(others) == inspect_topology(Source(examples / IBERIA[0])).topology.links[1:]
    assert seen.warnings == []


@pytest.mark.parametrize("name", [*IBERIA, "lab.mn"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_content_tells_the_format_in_any_encoding(examples, see, name, encoding):
    text = "\n" + (examples / name).read_text(encoding="utf-8")
    saved = see("network.dat", text.replace("\n", "\r\n").encode(encoding))
    assert saved.topology == inspect_topology(Source(examples / name)).topology


def test_xml_in_the_encoding_that_it_declares(see):
    text = '<?xml version="1.0" encoding="ISO-8859-2"?>' + graphml('<node id="Łódź"/>')
    seen = see("a.graphml", text.encode("iso-8859-2"))
    assert (seen.topology.switches, seen.warnings) == (("Łódź",), [])


def test_a_delay_is_stated_else_measured_on_the_globe_else_the_default(load, write):
    write(
        "a.gml",
        """graph [
        node [ id 0 lon 0 lat 0 ] node [ id 1 lon 0 lat 90 ] node [ id 2 ]
        edge [ source 0 target 1 delay "3ms" dist 400 ]
        edge [ source 0 target 1 dist 400 ]
        edge [ source 0 target 1 ]
        edge [ source 1 target 2 ] ]""",
    )
    stated = load(topology="{file: a.gml, default_delay: 7ms}")
    delays_ms = [link.delay_ms for link in stated.topology.links]
    assert delays_ms == pytest.approx([3, 2, 50, 7], rel=1e-3)  # the pole is 10,000 km away
    assert stated.warnings == ()
    estimated = load(topology="{file: a.gml}")
    assert estimated.topology.links[3].delay_ms == 3
    assert "1 link (1 - 2). Using 3 ms, the median" in estimated.warnings[0]


def test_with_nothing_to_go_by_the_delay_is_a_stated_guess(see):
    seen = see("a.gml", pair())
    assert seen.topology.links == (Link("0", "1", 1),)
    assert "Using 1 ms, a guess" in seen.warnings[0]


def test_link_options_are_honoured_or_named(see):
    seen = see("a.gml", pair('delay 2 bw "1Gbps" loss_percent 1 jitter_ms 0.5 mtu 9000 label "x"'))
    assert seen.topology.links == (Link("0", "1", 2, 1000, 1, 0.5),)
    assert [warning.split(": ", 1)[1] for warning in seen.warnings] == [
        "numbers with no unit are read as: delay in ms.",
        "these link options are ignored: mtu.",
    ]


def test_the_zoos_speed_is_named_only_if_it_is_not_used(see):
    spelt = 'delay_ms 1 LinkSpeed "10" LinkSpeedUnits "G"'
    assert see("a.gml", pair(f"{spelt} LinkSpeedRaw 1e10")).warnings == []
    assert "ignored: LinkSpeed, LinkSpeedUnits" in see("a.gml", pair(spelt)).warnings[0]


def test_repeated_and_empty_labels_get_distinct_names(see):
    labels = ["None", "None", "None-1", "", "NO", " a\n b &amp; c&copy"]
    nodes = " ".join(f'node [ id {n} label "{label}" ]' for n, label in enumerate(labels))
    seen = see("a.gml", f"graph [ {nodes} ]")
    assert seen.topology.switches == ("None-0", "None-1-2", "None-1", "3", "NO", "a b & c&copy")
    assert "share a label" in seen.warnings[0]


def test_loops_and_isolated_nodes_count_as_written_and_are_reported(see):
    more = "node [ id 2 ] edge [ source 1 target 1 ] edge [ source 1 target 0 delay_ms 2 ]"
    facts = see("a.gml", pair(f"delay_ms 5 ] {more[:-1]}")).facts()
    assert (facts["nodes"], facts["links"], facts["max_delay_ms"]) == (3, 3, 2)
    assert facts["access_points"] == ["0", "1"]
    assert "to itself are left out: 1" in facts["warnings"][0]
    assert "1 isolated switch (2)" in facts["warnings"][1]


def test_positions_in_a_drawing_are_not_taken_as_degrees(see, examples):
    native = see("a.txt", "NODES (\n a ( 243 574 )\n b ( 10 20 ) EDGE\n)\nLINKS (\n L ( a b )\n)")
    assert "a is at (243, 574)" in native.warnings[0]
    text = (examples / "iberia-sndlib.xml").read_text(encoding="utf-8")
    xml = see("a.xml", text.replace("geographical", "pixel"))
    assert "in pixels" in xml.warnings[0]
    for seen in (native, xml):
        assert (seen.topology.coordinates, seen.topology.links[0].delay_ms) == ({}, 1)


def test_sndlibs_capacities_are_named(see, examples):
    text = (examples / "iberia-sndlib.txt").read_text(encoding="utf-8")
    (warning,) = see("a.txt", text.replace("0.00 0.00 0.00 0.00 ( )", "9 0 0 0 ( 4 2 )")).warnings
    assert "ignored: preInstalledCapacity, additionalModules" in warning
    text = (examples / "iberia-sndlib.xml").read_text(encoding="utf-8")
    (warning,) = see("a.xml", text.replace("</link>", "<setupCost>5</setupCost></link>")).warnings
    assert "ignored: setupCost" in warning


def test_graphml_defaults_groups_and_drawn_labels(see):
    seen = see(
        "a.graphml",
        graphml(
            '<node id="group"><graph><node id="a"/></graph></node>'
            '<node id="b"><data key="g"><y:Shape><y:NodeLabel>Bern</y:NodeLabel></y:Shape></data>'
            '</node><edge source="a" target="b" directed="true"/>',
            '<key id="k" for="edge" attr.name="delay_ms"><default>4</default></key>',
        ),
    )
    assert seen.topology.switches == ("a", "Bern")
    assert seen.topology.links == (Link("a", "Bern", 4),)
    assert "each edge becomes a two-way link" in seen.warnings[0]


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        ("", "is empty"),
        ("hello", "not a topology in a known format"),
        ("<html/>", "not a topology in a known format"),
        ("types: a\nservers: b", "is a scenario, not a topology"),
        ("graph [ ]", "there are no switches"),
        ("graph [ ] graph [ ]", "there are 2 graphs"),
        ('graph [\nnode [ label "a ] ]', "line 2: not valid GML"),
        ("graph [ " + "a [ " * 50, "nested deeper than 32"),
        (pair().replace("id 1", "id 0"), "line 3: the id '0' is repeated"),
        (pair().replace("id 1", ""), "line 3: a node has no id"),
        (pair().replace("target 1", "target 7"), "line 4: a link ends at '7', which is not a node"),
        (pair().replace("target 1", ""), "line 4: a link lacks an end"),
        (pair("delay -1"), "line 4: link 0 - 1: delay: '-1ms' is negative"),
        (pair("bw 0"), "line 4: link 0 - 1: bw: must be above 0"),
        (pair(a='lon "1,5" lat 2'), "line 2: the coordinates of 0: '1,5' has a comma"),
        ("\n" + graphml("<node>"), "line 3: not valid XML: mismatched tag"),
        (graphml("<hyperedge/><node id='a'/>"), "line 2: a hyperedge is no link"),
        ("<graphml>" + "<a>" * 50, "nested deeper than 32"),
        ('<!DOCTYPE graphml [<!ENTITY a "b">]><graphml/>', "the entity 'a' is not read"),
        ("NODES (\n a ( 1 )\n)", "line 2: expected a node"),
        ("NODES (\n a\n)\nLINKS (\n L ( a )\n)", "line 5: expected a link"),
        ("NODES (\n a", "line 1: the ( of NODES is never closed"),
        ('{\n"nodes": [,]}', "line 2: not valid JSON"),
        ('{"nodes": 1}', "'nodes' must be a list of objects"),
        ('{"nodes": [{"id": 1, "id": 2}]}', "the key 'id' is repeated"),
        ('{"a": 1}', "neither MiniEdit's 'switches' nor 'nodes'"),
        pytest.param('{"a":' + "[" * 200_000, "nested too deeply", id="deep JSON"),
        pytest.param("<graphml>" + "<edge/>" * 100_001, "100,000 links", id="many links"),
        pytest.param("graph [" + "node [ ]" * 10_001 + "]", "10,000 nodes", id="many nodes"),
    ],
)
def test_a_broken_file_says_where_and_why(file_refusal, content, reason):
    message = file_refusal("network.dat", content)
    assert reason in message
    assert "network.dat" in message


def test_topohub(load):
    polska = load(topology="{topohub: sndlib/polska}")
    assert (len(polska.topology.switches), len(polska.topology.links)) == (12, 18)
    assert replace(polska.topology.links[0], delay_ms=0) == Link("Gdansk", "Warsaw", 0)
    assert polska.topology.links[0].delay_ms == pytest.approx(274 / 200, rel=0.01)
    assert polska.warnings == ()
    plane = load(topology="{topohub: gabriel/25/0}")
    assert (plane.topology.coordinates, plane.warnings) == ({}, ())


def test_topohubs_distances_in_a_drawing_are_not_used(load):
    drawn = load(topology="{topohub: sndlib/atlanta, default_delay: 2ms}")
    assert {link.delay_ms for link in drawn.topology.links} == {2}
    assert "not longitude and latitude" in drawn.warnings[0]


def test_a_wrong_topohub_key_or_no_topohub(load, refusal, monkeypatch):
    assert "Did you mean 'sndlib/polska'?" in refusal(topology="{topohub: sndlib/polsak}")
    assert "is not in TopoHub" in refusal(topology="{topohub: sndlib/../sndlib/polska}")
    monkeypatch.setitem(sys.modules, "topohub", None)
    with pytest.raises(errors.TestbedError, match="pip install topohub"):
        load(topology="{topohub: sndlib/polska}")


NAMES = ["NO", "007", "a; touch x", "<b>", 'a "b" & c', "São Paulo", "東京", "[x]", "# y"]
WRITERS = {
    "graphml": nx.write_graphml,
    "gml": nx.write_gml,
    "json": lambda graph, path: path.write_text(
        json.dumps(
            {
                "nodes": [{"id": name} for name in graph],
                "links": [{"source": a, "target": b, **d} for a, b, d in graph.edges(data=True)],
            }
        )
    ),
}


@given(
    st.lists(st.tuples(st.permutations(NAMES), st.floats(0, 1e6)), min_size=1, max_size=12),
    st.sampled_from(sorted(WRITERS)),
)
def test_what_networkx_writes_reads_back_equal(tmp_path_factory, links, kind):
    graph = nx.MultiGraph()
    graph.add_edges_from((a, b, {"delay_ms": delay_ms}) for (a, b, *_), delay_ms in links)
    path = tmp_path_factory.getbasetemp() / f"written.{kind}"
    WRITERS[kind](graph, path)
    seen = inspect_topology(Source(path))
    assert seen.topology.switches == tuple(graph)
    assert seen.topology.links == tuple(Link(*edge) for edge in graph.edges(data="delay_ms"))
    part = graph.subgraph(seen.access_points)
    lengths = nx.all_pairs_dijkstra_path_length(part, weight="delay_ms")
    diameter_ms = max(max(row.values()) for _, row in lengths)
    assert seen.facts()["max_delay_ms"] == pytest.approx(diameter_ms, abs=1e-6)
