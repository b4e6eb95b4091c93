"""Tables and maps as the field has them: pings, masts, traffic matrices and simulators' files."""

import json
from pathlib import Path

import networkx as nx
import pytest

from rpwa_plugin.scenario import Link, load_scenario
from rpwa_plugin.scenario.formats import Source
from rpwa_plugin.scenario.inspection import inspect_topology

INPUTS = Path(__file__).with_name("inputs")
LIMITS = "deadline: 1s, cycles_per_request: 1e6, min_cpu: 1GHz, max_cpu: 2GHz"
NO_RATE = f"{{web: {{{LIMITS}}}}}"


def given(name):
    return (INPUTS / name).read_bytes()


def says(seen, part):
    return any(part in warning for warning in seen.warnings) if part else not seen.warnings


def delays(seen):
    return " ".join(f"{link.a}-{link.b}:{link.delay_ms:g}" for link in seen.topology.links)


def numbered(header, *rows):
    return "\n".join([header, *(f"{n},{row}" for n, row in enumerate(rows))])


@pytest.mark.parametrize(
    ("content", "links", "warning"),
    [
        (given("repeated-pings.csv"), "a-b:25", "6 rows make 1 link"),
        ("src,dst,rtt_ms\na,b,900\na,b,0.01s\na,b,8\na,b,timeout", "a-b:5", "as lost: 1 sample"),
        ("src,dst,rtt_ms\na,b,8\na,b,8\nb,a,12\na,c,-1", "a-b:5", "isolated switch (c)"),
        (numbered("seq,src,dst,delay_ms", "a,b,2", "a,b,4"), "a-b:3", "median"),
        ("u,v,latency_ms" + "".join(f"\na,b,{n}" for n in range(1, 6)), "a-b:3", "median"),
        ("u,v,delay_ms\na,b,2\na,b,4", "a-b:2 a-b:4", "parallel links, and requests take"),
        (numbered("link,src,dst,rtt_ms", "a,b,2", "a,b,4"), "a-b:1 a-b:2", "ignored: link"),
        (given("ping-summary.csv"), "a-b:10 b-c:30", "'avg' is read as a round trip"),
        ("from,to,Min (s),Avg (s)\na,b,0.01,0.02\na,b,0.01,0.06", "a-b:20", "median"),
        ("Delays in µs\nu,v,delay\na,b,500", "a-b:0.5", "as 'Delays in µs' says"),
        ("Delays in the US\nu,v,delay\na,b,5", "a-b:5", "delay in ms"),
        ("Round-trip times\nu,v,delay_ms\na,b,5", "a-b:5", "speaks of round trips"),
        (given("hash-names.csv"), "#1-#2:2 #2-c:3 c-d:4", None),
        ("#1 #2 2\n#2 c 3", "#1-#2:2 #2-c:3", "no header"),
        ("u,v,delay_ms\n#1,a,2\n#2,a,3", "#1-a:2 #2-a:3", None),
        ("u,v,delay_ms\n#a,b,2\nb,c,3", "b-c:3", "line 2: left out as comments"),
        ("u,v,delay_ms\n#a,b,2\na,#1,3", "a-#1:3", "line 2: left out as comments"),
        ("u,v,delay_ms\n# a,b,2\nb,c,3", "b-c:3", None),
        ("one-way ms,#1,#2\n#1,0,3\n#2,3,0", "#1-#2:3", None),
        ("u,v,delay_ms\na,Málaga,1\nMalaga,a,2", "a-Málaga:1 Malaga-a:2", "read as two nodes"),
        ("4 3\n0 1 4\n1 2 5\n2 3 6", "0-1:4 1-2:5 2-3:6", "no header"),
        ("3\n0 1 4\n1 2 5\n2 0 6\n0 2 7", "0-1:4 1-2:5 2-0:6.5", "no header"),
        ("3 4 1\n1 2 4\n2 3 5\n1 3 6\n3 1 6", "1-2:4 2-3:5 1-3:6", "the counts of nodes"),
        (given("diagonal.txt"), "1-2:8 1-3:14 2-3:6", "to itself are ignored"),
        ("1 8 14\n8 1 6\n14 6 1", "1-2:8 1-3:14 2-3:6", "to itself are ignored"),
        ("0 1 5\n2 1 6\n2 3 1", "0-1:5 2-1:6 2-3:1", "no header"),
        (
            given("uneven-matrix.csv"),
            "east-west:5 east-south:15 east-north:8 west-south:12 west-north:6 south-north:19",
            "a row, but no column: north",
        ),
        ("RTT ms,x,y\na,2,4\nb,4,-\nMean,3,4", "x-a:1 x-b:2 y-a:2", "'Mean' is ignored"),
        ("RTT ms,x,y,notes\na,-,4,new\nb,4,-,", "x-b:2 y-a:2", "ignored: notes"),
        (given("edgesimpy.json"), "1-2:4", "delay in ms"),
        (given("pair.brite"), "0-1:2", None),
        (given("pair.brite").replace(b"\t2.0\t", b"\t-1\t"), "0-1:3", None),  # 600 km
        (given("pair.brite").replace(b"Edges: ( 1", b"Edges: ( 5"), "0-1:2", "5 edges are"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_links_and_their_delays(see, content, links, warning):
    seen = see("network.txt", content)
    assert delays(seen) == links
    assert says(seen, warning), seen.warnings


@pytest.mark.parametrize(
    ("content", "sites", "warning"),
    [
        (given("sectors.csv"), "9000 9256 9512 9768", "the 12 rows are sectors"),
        (given("sectors.csv").replace(b"9001,0,13.4,", b"9001,0,13.403,"), 4, "are sectors"),
        (numbered("id,site,azimuth,lat,lon", "A,0,5,5", "A,120,5.001,5"), "A", "are sectors"),
        (given("sessions.csv"), "1 4", "the 4 rows are sessions"),
        (numbered("user,lat/lon", "5.1/6.1", "5.2/6.1", "5.1/6.1", ""), "1 2", "no position"),
        ("name,lat,lon\na,5,5\nb,5,5", "a b", "share a position"),
        ("name,lat,lon\n#1,5,5\n#2,5,5.1", "#1 #2", None),
        ("name,lat,lon\na,5,5\nb,5,5.1\nAverage,5,5.05", "a b", "'Average' is ignored"),
        (given("stray-site.csv"), 6, "far from the other sites, but kept: 1 site (6 at 1,051 km)"),
        (given("sites.xlsx"), "a b", None),
        (given("sites.geojson"), "a b", None),
        (given("sites.geojson").replace(b'"Point"', b'"Polygon"', 1), "b", "1 of Polygon"),
        ('{"type": "MultiPoint", "coordinates": [[2, 48, 90], [2.1, 48, 95]]}', "1 2", None),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_sites(see, content, sites, warning):
    seen = see("sites.txt", content)
    names = seen.topology.switches
    assert (len(names) if isinstance(sites, int) else " ".join(names)) == sites
    assert says(seen, warning), seen.warnings


def test_many_sessions_and_many_strays(see):
    city = [f"{31 + n % 20 / 50},{121 + n // 20 / 50}" for n in range(400)]
    strays = [f"{22.5 + n / 100},114" for n in range(33)]
    seen = see("a.csv", numbered("user id,lat,lon", *(city + strays) * 25))
    assert len(seen.topology.switches) == 433 and says(seen, "but kept: 33 sites")


def test_a_node_at_zero_is_named(see):
    graph = nx.path_graph("abcd")
    for name, lat, lon in zip("abcd", (48, 48.5, 49, 0), (2, 3, 2, 0), strict=True):
        graph.nodes[name].update(lat=lat, lon=lon)
    assert says(see("a.gml", "\n".join(nx.generate_gml(graph))), "far from the rest: d")


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (given("two-sections.txt"), "line 2: there are two sections: 4 nodes"),
        (given("two-sections.txt").removeprefix(b"4 3\n"), "line 1: there are two sections"),
        ("src,dst,rtt\na,b,-1", "'-1' is negative"),
        ("ms,Roma,Bari,Lisboa\nRoma,,1,1\nBari,1,,1\nLisbao,1,1,", "Did you mean 'Lisboa'?"),
        (given("sites.geojson").replace(b"48.85", b"6250000"), "export the file in WGS 84"),
        (given("sites.geojson").replace(b"[2.35,48.85]", b"[]"), "feature 1 is not valid"),
        (given("edgesimpy.json").replace(b'"id": 2}]', b'"id": 3}]'), "'3', which is not a node"),
        (given("pair.brite").partition(b"Edges:")[0], "Is the file cut short?"),
        ('{"nodes": [{"id": 1}], "adjacency": []}', "one list for each"),
        ("<gexf><graph><edges><edge source='a' target='b'/></edges></graph></gexf>", "no switches"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_refusal_names_the_cause(file_refusal, content, reason):
    assert reason in file_refusal("network.txt", content)


@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiGraph, nx.DiGraph])
def test_gexf_and_adjacency_json_as_networkx_writes_them(see, kind):
    graph = kind()
    graph.add_edge("Málaga", "b", delay_ms=2.5, bandwidth_mbps=100.0)
    graph.add_edge("b", "c", delay_ms=4.0)
    graph.add_edge("c", "b", delay_ms=4.0)
    links = (Link("Málaga", "b", 2.5, 100), *[Link("b", "c", 4)] * (1 + graph.is_multigraph()))
    gexf = "\n".join(nx.generate_gexf(graph))
    gephi = gexf.replace("www.gexf.net/1.2draft", "gexf.net/1.3")
    for text in (gexf, gephi, json.dumps(nx.adjacency_data(graph))):
        seen = see("network.txt", text)
        assert seen.topology.links == links
        assert says(seen, "is directed" if graph.is_directed() else None)


def test_gexf_with_defaults_labels_and_mixed_edges(see):
    text = """<gexf xmlns="http://gexf.net/1.3"><graph defaultedgetype="directed">
    <attributes class="edge"><attribute id="0" title="delay_ms" type="float"><default>3</default>
    </attribute></attributes><nodes><node id="0" label="a"/><node id="1"/></nodes>
    <edges><edge source="0" target="1" type="undirected"/></edges></graph></gexf>"""
    assert delays(see("a.gexf", text)) == "a-1:3"


def test_edgesimpys_users_enter_at_base_stations(see):
    switch = {"class": "NetworkSwitch", "id": 2}
    station = {"attributes": {"wireless_delay": 5}, "relationships": {"network_switch": switch}}
    seen = see(
        "a.json", json.dumps(json.loads(given("edgesimpy.json")) | {"BaseStation": [station]})
    )
    assert seen.access_points == ("2",) and says(seen, "ignored: wireless_delay")


def test_sndlib_with_no_links_is_joined_as_advised_and_gives_its_demands(load, refusal, write):
    assert says(inspect_topology(Source(INPUTS / "no-links.xml")), "'connect: gabriel'")
    write("n.xml", given("no-links.xml"))
    assert "'connect: gabriel'" in refusal(topology="{file: n.xml}", demand="{Milan: {web: 1}}")
    joined = {"topology": "{file: n.xml, connect: gabriel}", "types": NO_RATE}
    scenario = load(demand="n.xml", **joined)
    assert len(scenario.access_points) == 3 and scenario.demand_rps == {("Lyon", "web"): 12}
    rows = "a ( Lyon Milan ) 1 2.500 UNLIMITED\nb ( Lyon Turin ) 1 4.00 UNLIMITED"
    write("n.txt", f"NODES (\n)\nDEMANDS (\n{rows}\n)")
    assert load(demand="n.txt", **joined).demand_rps == {("Lyon", "web"): 6.5}


def test_a_title_per_minute_and_a_matrix_of_pairs():
    scenario = load_scenario(INPUTS / "per-minute.yaml")
    assert scenario.demand_rps == {("west", "t"): 10} and says(scenario, "'Requests per minute'")
    assert list(load_scenario(INPUTS / "pairs.yaml").demand_rps.values()) == [12, 3, 7]


@pytest.mark.parametrize(
    ("text", "rates", "warning"),
    [
        ("Load (req/h)\nap,a\nap1,7200", [2], "divided by 3,600"),
        ("ap,a\nap1,600\n# calls per 5 minutes", [2], "divided by 300"),
        ("rpm,a\nap1,120", [2], "divided by 60"),
        ("ap,type,rate,unit\nap1,a,120,req/min", [2], "divided by 60"),
        ("ap,type,rate,unit\nap1,a,120,req/min\nap2,a,1,", [120, 1], "in spite of 'req/min'"),
        ("Requests/s, averaged per minute\nap,a\nap1,2", [2], None),
        ("Requests per minute\nap,type,rps\nap1,a,2", [2], None),
        ("Anfragen pro Minute\nap,a\nap1,2", [2], "in spite of 'Anfragen pro Minute'"),
        ("In thousands\nap,a\nap1,2", [2], "the scale in 'In thousands' is not applied"),
        (",ap1,ap2,Total\nap1,-,8,8\nap2,2,,2\nTotal,2,8,10", [4, 4, 1, 1], "evenly among the 2"),
        ("b,ap1,ap2\nap1,1,8", [9], "the sum of what it sends."),
        ("src,dst,type,rate\nap1,ap2,a,1\nap1,core,a,2\nap2,ap1,b,4", [3, 4], "what it sends."),
    ],
)
def test_what_a_demand_table_says_of_itself(load, write, text, rates, warning):
    write("d.csv", text)
    scenario = load(types=f"{{a: {{{LIMITS}}}, b: {{{LIMITS}}}}}", demand="d.csv")
    assert list(scenario.demand_rps.values()) == rates
    assert says(scenario, warning), scenario.warnings


def test_users_in_geojson(load, write):
    write("sites.json", given("sites.geojson"))
    write(
        "users.json",
        given("sites.geojson")
        .replace(b'"name":"a"', b'"users":3')
        .replace(b'"name":"b"', b'"users":5'),
    )
    users = "{file: users.json, rate: {web: 2}}"
    scenario = load(topology="{file: sites.json}", types=NO_RATE, users=users)
    assert scenario.demand_rps == {("a", "web"): 6, ("b", "web"): 10}


def test_a_trace_keeps_or_names_rows_that_start_with_a_hash(load, write):
    keys = {
        "topology": "{links: [{between: ['#1', b], delay: 1ms}]}",
        "types": f"{{web: {{{LIMITS}, arrivals: t.csv}}}}",
    }
    write("t.csv", "ap,time\n#1,0\nb,1\n#1,2")
    assert load(**keys).types["web"].trace.aps == ("#1", "b", "#1")
    write("t.csv", "time,ap\n0,b\n#1,b\n2,#1")
    assert says(load(**keys), "line 3: left out as comments")
