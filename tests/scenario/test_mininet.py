"""Mininet's own topologies, scripts, objects and MiniEdit files. None of this needs root."""

import json
import sys
from types import SimpleNamespace

import pytest
from mininet.link import Intf, TCLink
from mininet.net import Mininet
from mininet.topo import Topo
from mininet.topolib import TreeTopo

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario import Link, Topology, topology_from_mininet
from rpwa_plugin.scenario.formats import Source
from rpwa_plugin.scenario.inspection import inspect_topology

PAIR = """\
from mininet.topo import Topo
class Pair(Topo):
    def build(self, delay="1ms"):
        self.addLink(self.addSwitch("a; touch x"), self.addSwitch("<b>"), delay=delay)
"""


def pair(**options):
    topo = Topo()
    topo.addLink(topo.addSwitch("b"), topo.addSwitch("a"), **options)
    return topo


@pytest.mark.parametrize(
    ("choice", "switches", "links", "access_points"),
    [
        ("tree,depth=2", 3, 2, ("s2", "s3")),
        ("tree, depth = 2, fanout=3", 4, 3, ("s2", "s3", "s4")),
        ("linear,3", 3, 2, ("s1", "s2", "s3")),
        ("single,4", 1, 0, ("s1",)),
        ("minimal", 1, 0, ("s1",)),
        ("reversed", 1, 0, ("s1",)),
        ("torus,3,3", 9, 18, tuple(f"s{x}x{y}" for x in "123" for y in "123")),
    ],
)
def test_mininets_own(load, choice, switches, links, access_points):
    scenario = load(topology=f"{{mininet: '{choice}', default_delay: 2ms}}")
    assert len(scenario.topology.switches) == switches
    assert [link.delay_ms for link in scenario.topology.links] == [2] * links
    assert (scenario.access_points, scenario.warnings) == (access_points, ())


@pytest.mark.parametrize(
    ("choice", "reason"),
    [
        ("tre", "Did you mean 'tree'?"),
        ("tree,dept=2", "no argument 'dept'. Did you mean 'depth'?"),
        ("linear,3,delay=2ms", "no argument 'delay'. Set topology.default_delay"),
        ("torus,2,2", "Mininet cannot build 'torus,2,2'"),
        ("tree,depth=40", "limit of 10,000 nodes"),
    ],
)
def test_a_wrong_choice(refusal, choice, reason):
    message = refusal(topology=f"{{mininet: '{choice}'}}")
    assert "s.yaml, line 1: topology.mininet: " in message
    assert reason in message


def test_a_link_with_no_delay_has_none_and_says_so(load):
    scenario = load(topology="{mininet: linear}")
    assert scenario.topology.links == (Link("s2", "s1", 0),)
    assert "Using 0 ms, as in Mininet" in scenario.warnings[0]


def test_the_example_script_takes_arguments(load, examples):
    script = json.dumps(str(examples / "metro.py"))
    scenario = load(topology=f"{{file: {script}, mininet: 'metro,sites=6,delay=2ms'}}")
    assert {(link.delay_ms, link.bandwidth_mbps) for link in scenario.topology.links} == {(2, 100)}
    assert len(scenario.topology.links) == len(scenario.access_points) == 6


@pytest.mark.parametrize(
    ("script", "choice", "delay_ms"),
    [
        (PAIR, None, 1),
        (PAIR, "Pair,3ms", 3),
        (PAIR + "topos = {'x': Pair, 'y': lambda: Pair('4ms')}", "y", 4),
        (PAIR + "if __name__ == '__main__':\n    raise SystemExit", None, 1),
        (PAIR + "topo = Pair('5ms')\ndel Pair", None, 5),
        (PAIR + "import mininet.net\nmininet.net.Mininet(build=False)", None, 1),
        (
            PAIR.replace("build", "__init__").replace("self.addL", "super().__init__(); self.addL"),
            "Pair,delay=6ms",
            6,
        ),
    ],
)
def test_scripts_as_people_write_them(see, script, choice, delay_ms):
    assert see("t.py", script, choice).topology.links == (Link("a; touch x", "<b>", delay_ms),)


def test_a_script_finds_its_neighbours_and_leaves_no_trace(see, write, capsys, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    write("neighbour_of_script.py", "DELAY = '7ms'")
    before = list(sys.path), list(sys.argv), Mininet.__init__, Topo.addNode
    script = "import sys, neighbour_of_script as n\nprint(len(sys.argv))\n"
    seen = see("t.py", script + PAIR.replace('"1ms"', "n.DELAY"))
    assert seen.topology.links[0].delay_ms == 7
    assert capsys.readouterr() == ("", "1\n")
    assert (sys.path, sys.argv, Mininet.__init__, Topo.addNode) == before


@pytest.mark.parametrize(
    ("script", "choice", "reason"),
    [
        ("x = 1", None, "there is no 'topos' and no Topo class"),
        ("\nprint 'x'", None, "line 2: not valid Python 3"),
        (PAIR + "1 / 0", None, "line 5: the script failed with ZeroDivisionError"),
        (PAIR + "raise SystemExit(0)", None, "line 5: the script failed with SystemExit"),
        (PAIR + "class Other(Pair): pass", None, "several topologies: Pair, Other"),
        (PAIR, "Piar", "Did you mean 'Pair'?"),
        (PAIR, "Pair,size=2", "unexpected keyword argument 'size'"),
        (PAIR, "Pair,fast", "delay: 'fast' is not a time"),
        ("topos = {'x': list}", None, "It must return a Topo"),
        (PAIR + "    def __init__(self): pass", None, "must call Topo.__init__"),
    ],
)
def test_a_broken_script_says_where_and_why(file_refusal, script, choice, reason):
    message = file_refusal("t.py", script, choice)
    assert "t.py" in message
    assert reason in message


def test_only_a_py_file_is_executed(file_refusal, tmp_path):
    script = f"open({str(tmp_path / 'ran')!r}, 'w').close()\n{PAIR}"
    assert "not a topology in a known format" in file_refusal("t.gml", script)
    assert "picks from a script" in file_refusal("t.gml", script, "Pair")
    assert not (tmp_path / "ran").exists()


def test_a_topos_link_options():
    topo = pair(cls=TCLink, delay="2ms", bw=10, loss=1, jitter="1ms")
    assert topology_from_mininet(topo) == (
        Topology(("b", "a"), (Link("b", "a", 2, 10, 1, 1),)),
        (),
    )


@pytest.mark.parametrize(
    ("options", "link", "warning"),
    [
        ({"delay": 50}, Link("b", "a", 0.05), "no unit are read as: delay in us"),
        ({"max_queue_size": 9, "use_htb": True}, Link("b", "a", 3), "max_queue_size, use_htb"),
        ({"cls": type("Radio", (TCLink,), {})}, Link("b", "a", 3), "ignored: cls"),
        (
            {"params1": {"delay": "1ms", "bw": 5}, "params2": {"delay": "4ms"}},
            Link("b", "a", 2.5, 5),
            "differ by direction",
        ),
    ],
)
def test_no_option_is_dropped_in_silence(options, link, warning):
    topology, warnings = topology_from_mininet(pair(**options), default_delay_ms=3)
    assert topology.links == (link,)
    assert len(warnings) == 1
    assert warning in warnings[0]


def test_hosts_and_parallel_links():
    topo = pair(delay="1ms")
    topo.addLink("a", "b", delay="2ms")
    for other in ("a", "b", "a", topo.addHost("h2")):
        topo.addLink(topo.addHost("h1"), other, delay="9ms")
    topology, warnings = topology_from_mininet(topo)
    assert topology.links == (Link("b", "a", 1), Link("a", "b", 2))
    assert {host: set(at) for host, at in topology.hosts.items()} == {"h1": {"a", "b"}, "h2": set()}
    assert "links to hosts are ignored, as load starts at the switch: delay" in warnings[0]
    assert "between two hosts are left out, as only switches forward: h1 - h2" in warnings[1]


@pytest.fixture
def net(monkeypatch):
    """Mininet's own bookkeeping, over nodes and links that never reach the kernel."""

    def node(name, **_):
        return SimpleNamespace(name=name, addIntf=lambda *_, **__: None, newPort=lambda: 1)

    class Unwired(TCLink):
        def makeIntfPair(self, *_, **__):
            pass

    class Unconfigured(Intf):
        def config(self, **_):
            pass

    def link(*ends, **params):
        return Unwired(*ends, cls1=Unconfigured, cls2=Unconfigured, **params)

    monkeypatch.setattr(Mininet, "inited", True)
    return Mininet(switch=node, host=node, link=link, controller=None, build=False)


def test_a_built_network_keeps_the_order_of_its_links(net):
    for name in ("s1", "s2", "s3"):
        net.addSwitch(name)
    net.addLink("s3", "s2", delay="2ms", bw=10, loss=1, jitter=500)
    net.addLink(net.addHost("h1"), "s3")
    net.addLink("s1", "s2")
    net.addLink("s2", "s3", delay="1500")
    topology, warnings = topology_from_mininet(net)
    assert topology == Topology(
        ("s1", "s2", "s3"),
        (Link("s3", "s2", 2, 10, 1, 0.5), Link("s1", "s2", 0), Link("s2", "s3", 1.5)),
        {"h1": ("s3",)},
    )
    assert len(warnings) == 1
    assert "jitter in us, delay in us" in warnings[0]


def test_what_is_no_topology_is_refused(net):
    with pytest.raises(InputError, match="Expected a Mininet Topo or network object"):
        topology_from_mininet(TreeTopo)
    with pytest.raises(InputError, match="delay of 0 or more"):
        topology_from_mininet(TreeTopo(), default_delay_ms=-1)
    net.topo = TreeTopo()
    with pytest.raises(InputError, match="not built yet"):
        topology_from_mininet(net)


def test_the_miniedit_example(examples):
    seen = inspect_topology(Source(examples / "lab.mn"))
    assert seen.topology == Topology(
        ("s1", "s2", "s3"),
        (Link("s1", "s2", 2, 100), Link("s2", "s3", 3, None, 1, 0.5)),
        {"h1": ("s1",), "h2": ("s3",)},
    )
    assert (seen.access_points, seen.warnings) == (("s1", "s3"), [])


def test_miniedit_with_extra_keys_and_without_host_names(examples, see):
    document = json.loads((examples / "lab.mn").read_text())
    for switch, lat in zip(document["switches"], ("0", "1.8", "3"), strict=True):
        switch["opts"] = {"attributes": {"lon": "0", "lat": lat, "name": "x"}}
    document["switches"][1]["opts"]["switchType"] = "legacyRouter"
    document["links"][2]["opts"] = {"speedup": 2, "port1": 1}
    document["links"][3]["opts"] = {"delay": "50"}
    seen = see("a.mn", json.dumps(document))
    assert [link.delay_ms for link in seen.topology.links] == pytest.approx([1, 0.05], rel=1e-3)
    assert [warning.rsplit(": ", 1)[1] for warning in seen.warnings] == [
        "s2.",
        "speedup.",
        "delay in us.",
    ]
