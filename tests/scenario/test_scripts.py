"""Scripts that build a network of their own. Each reading starts a process, so each checks much."""

import socket
from pathlib import Path
from textwrap import dedent

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from mininet.nodelib import NAT
from mininet.topo import Topo

from rpwa_plugin.scenario import Link, topology_from_mininet
from rpwa_plugin.scenario.formats import Source, mininet_scripts
from rpwa_plugin.scenario.formats.dry_run.commands import after_tc
from rpwa_plugin.scenario.inspection import inspect_topology
from rpwa_plugin.scenario.topology import max_delay_ms

SCRIPTS = Path(__file__).parent / "scripts"
START = """\
from mininet.cli import CLI
from mininet.link import TCLink
from mininet.net import Mininet
net = Mininet(link=TCLink)
s1, s2, s3 = (net.addSwitch(f"s{n}") for n in (1, 2, 3))
"""
ROW = (SCRIPTS / "main_arguments.py").read_text()


def delays(seen):
    return {f"{link.a}-{link.b}": link.delay_ms for link in seen.topology.links}


def warned(seen, *parts):
    """Whether there are as many warnings as parts, and each part is in one."""
    assert len(seen.warnings) == len(parts), seen.warnings
    return all(any(part in warning for warning in seen.warnings) for part in parts)


@pytest.mark.parametrize(
    ("name", "largest_ms", "notes"),
    [
        ("function_style", 7, ()),
        ("containers", 5, ()),
        ("router", 12, ("become switches: r0",)),
        ("main_arguments", 40, ()),
        ("link_class", 13, ()),
        ("nat", 1, ("no load starts there: nat0",)),
        ("python2", 5, ()),
        ("starts_itself", 6, ()),
        ("fills_a_topo", 9, ()),
    ],
)
def test_the_network_that_the_script_builds(name, largest_ms, notes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    seen = inspect_topology(Source(SCRIPTS / f"{name}.py"))
    assert seen.facts()["max_delay_ms"] == largest_ms
    assert warned(seen, *notes)
    assert list(tmp_path.iterdir()) == []


def test_mn_also_finds_the_names_of_a_table_in_capitals(see):
    text = "from mininet.topo import LinearTopo\nTOPOS = {'row': lambda k=2: LinearTopo(k)}"
    assert len(see("a.py", text, "row,3").topology.switches) == 3


def test_delay_on_links_to_hosts_counts_or_is_named(load, write):
    path = write("t.py", (SCRIPTS / "host_delays.py").read_text())
    assert warned(inspect_topology(Source(path)), "name the host in 'access_points'")
    scenario = load(topology="{file: t.py}", access_points="[phone, near, cloud]")
    assert max_delay_ms(scenario.topology, scenario.access_points) == 44


def test_numpys_random_numbers_get_the_note_too(see):
    script = "import numpy\nnet.addLink(s1, s2, delay=f'{numpy.random.default_rng().random()}ms')"
    assert "random numbers" in see("t.py", f"{START}{script}\nnet.start()").warnings[0]


def test_a_random_script_gives_one_network_and_a_note():
    first = inspect_topology(Source(SCRIPTS / "random_delays.py"))
    assert warned(first, "random numbers")
    assert first.topology == inspect_topology(Source(SCRIPTS / "random_delays.py")).topology


def test_reading_does_nothing_to_the_machine(see, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kept = write("results.txt", "precious")
    with socket.create_server(("127.0.0.1", 0)) as server:
        script = f"""
            import os, pathlib, shutil, socket, subprocess, time, docker
            from mininet.clean import cleanup
            from mininet.util import quietRun
            assert os.geteuid() == 0
            os.system("touch a"); subprocess.run(["touch", "b"], check=True); cleanup()
            s1.cmd("touch c"); s1.popen("touch d").wait(); time.sleep(1000); input("Ready?")
            os.makedirs("logs"); open("logs/delay", "w").write("5ms")
            open("results.txt", "a").write("!"); os.remove("results.txt")
            shutil.rmtree({str(tmp_path)!r}); docker.from_env().containers.prune()
            try:
                socket.create_connection({server.getsockname()})
            except PermissionError:
                net.addLink(s1, s2, delay=open("logs/delay").read())
            net.addLink(s2, s3, delay="1ms")
            net.start(); quietRun("touch e"); CLI(net)
            while True:
                time.sleep(60)
            """
        seen = see("t.py", START + dedent(script))
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
    assert delays(seen) == {"s1-s2": 5, "s2-s3": 1}
    assert warned(seen, "line 12: the script asks for input", "taken to do nothing: docker")
    assert {path.name for path in tmp_path.iterdir()} == {"results.txt", "t.py"}
    assert kept.read_text() == "precious"


def test_a_script_that_never_gets_there_is_stopped(file_refusal, monkeypatch):
    monkeypatch.setattr(mininet_scripts, "TIME_LIMIT_S", 1)
    assert "has started no network after 1 s" in file_refusal("t.py", "while True: pass")


def test_delay_that_is_set_later_is_read_or_named(see):
    script = """
        one, two, three = net.addLink(s1, s2), net.addLink(s2, s3, delay="1ms"), net.addLink(s3, s1)
        import time; net.start()
        for end in ("s1-eth1", "s2-eth1"):
            s1.cmd(f"sudo tc qdisc add dev {end} root netem delay 8ms 1ms loss 2% rate 5mbit")
        two.intf1.config(delay="3ms"); two.intf2.config(delay="3ms")
        s1.cmd("tc qdisc add dev $PORT root netem delay 9ms")
        time.sleep(2); three.intf1.config(bw=7); three.intf2.config(bw=7); net.pingAll()
        three.intf1.config(delay="50ms")
        net.stop()
        Mininet().start()
        """
    seen = see("t.py", START + dedent(script))
    assert seen.topology.links == (
        Link("s1", "s2", 8, 5, 2, 1),
        Link("s2", "s3", 3),
        Link("s3", "s1", 0, 7),
    )
    assert warned(
        seen,
        "line 12: this command is not read",
        "line 13: link options that are first set after a sleep",
        "line 14: the script changes links after its first ping",
        "line 16: the script starts another network",
        "no delay or distance for 1 link (s3 - s1)",
    )


def test_a_failure_after_the_start_hides_no_delay(see):
    script = """
        net.addLink(s1, s2, delay="1ms"); net.addLink(s2, s3, delay="1ms"); net.start()
        port = s1.cmd("ls /sys/class/net").split()[1]
        s1.cmd(f"tc qdisc change dev {port} root netem delay 8ms")
        """
    seen = see("t.py", START + dedent(script))
    assert warned(seen, "line 8: what the script sets up from here", "line 9: this sets a delay")


@pytest.mark.parametrize(
    ("command", "before", "after"),
    [
        ("add dev e root netem delay 2.5ms", {}, {"delay": "2.5ms"}),
        ("add dev e root netem delay 10msec 2ms 25%", {}, {"delay": "10ms", "jitter": "2ms"}),
        ("add dev e root netem delay 2ms", {"delay": "1ms"}, None),
        ("add dev e parent 1:3 netem delay 2ms", {}, None),
        ("add dev e root netem delay $D", {}, None),
        ("change dev e parent 5:1 netem loss 1%", {"bw": 5, "delay": "1"}, {"bw": 5, "loss": "1"}),
        ("replace dev e root tbf rate 1Gbit latency 50ms", {"delay": "1ms"}, {"bw": 1000}),
        ("del dev e root", {"delay": "1ms"}, {}),
    ],
)
def test_tc_commands(command, before, after):
    assert after_tc(f"tc qdisc {command}", before) == after


def test_hosts_that_forward_become_switches(see):
    script = """
        for name in ("by_sysctl", "by_route", "laptop"):
            host = net.addHost(name)
            net.addLink(s1, host, delay="2ms"); net.addLink(host, s2, delay="3ms")
        net.addLink(s2, s3, delay="1ms"); net.addNAT(); net.start(); net.pingAll()
        net["by_sysctl"].cmd("echo 1 > /proc/sys/net/ipv4/ip_forward")
        net["by_route"].setIP("10.1.0.1/24", intf="by_route-eth1")
        net["laptop"].cmd("sysctl net.ipv4.ip_forward=0; ip route add default via 10.1.0.1")
        """
    seen = see("t.py", START + dedent(script))
    assert seen.topology.switches == ("s1", "s2", "s3", "by_sysctl", "by_route")
    assert list(seen.topology.hosts) == ["laptop"]
    assert any("do not forward" in warning and "laptop" in warning for warning in seen.warnings)


def test_a_topo_object_has_routers_and_gateways_too():
    topo = Topo()
    for name in ("s1", "s2"):
        topo.addLink(topo.addSwitch(name), topo.addNode("r0"), delay="2ms")
    topo.addLink(topo.addNode("nat0", cls=NAT), "s2")
    topology, warnings = topology_from_mininet(topo)
    assert (topology.links, topology.hosts) == ((Link("s1", "r0", 2), Link("s2", "r0", 2)), {})
    assert len(warnings) == 2


def test_a_command_line_and_a_default_class_of_link(load, write):
    script = """
        import argparse, functools
        from mininet.link import Link, TCLink
        from mininet.net import Mininet
        from mininet.topo import LinearTopo
        parser = argparse.ArgumentParser()
        parser.add_argument("sites", type=int); parser.add_argument("--delay")
        given = parser.parse_args()
        net = Mininet(LinearTopo(given.sites), link=functools.partial(TCLink, delay=given.delay))
        net.addLink("s1", "s3", cls=Link, delay="9ms")
        net.start()
        """
    write("t.py", dedent(script))
    scenario = load(topology="{file: t.py, mininet: t.py 3 --delay 4ms}")
    assert delays(scenario) == {"s2-s1": 4, "s3-s2": 4, "s1-s3": 9}
    assert "Mininet would ignore the delay, loss and bw of these links" in scenario.warnings[0]
    assert scenario.warnings[0].endswith(": s1 - s3.")


def test_topos_comes_first_if_the_script_builds_another(see):
    seen = see("t.py", ROW + "topos = {'row': Row}")
    assert delays(seen) == {"s1-s2": 1}
    assert warned(seen, "For that one, give 'mininet: t.py'")


def test_defaults_are_not_taken_in_silence(see):
    seen = see("t.py", "import sys\n" + ROW.replace("sites=5", "sites=int(sys.argv[1])"))
    assert delays(seen) == {"s1-s2": 1}
    assert warned(seen, "'mininet: t.py ARGUMENTS', or --mininet. So its topology is read with")


def test_a_class_that_uses_its_projects_modules_and_files(tmp_path, write):
    (tmp_path / "nets").mkdir()
    write("settings.py", "FILE = 'delay.txt'")
    write("nets/delay.txt", "6ms")
    script = """
        from mininet.net import Containernet
        from mininet.link import TCLink
        import settings
        class Lab:
            def __init__(self):
                self.net = Containernet(link=TCLink)
            def build(self):
                ends = self.net.addDocker("d1"), self.net.addDocker("d2")
                self.net.addLink(*ends, delay=open(settings.FILE).read())
                self.net.start()
        """
    seen = inspect_topology(Source(write("nets/t.py", dedent(script))))
    assert delays(seen) == {"d1-d2": 6}
    assert warned(seen, "there are no switches, so these hosts become switches: d1, d2")


def test_mininet_wifi(see):
    script = """
        from mn_wifi.link import mesh, wmediumd
        from mn_wifi.net import Mininet_wifi
        from mn_wifi.wmediumdConnector import interference
        net = Mininet_wifi(link=wmediumd, wmediumd_mode=interference)
        aps = [net.addAccessPoint(f"ap{n}", position=f"{n}00,0,0", range=120) for n in (1, 2, 3)]
        near, moving = net.addStation("near", position="290,0,0"), net.addStation("moving")
        net.addStation("far", position="900,0,0")
        net.setPropagationModel(model="logDistance"); net.configureWifiNodes()
        net.addLink(aps[0], aps[2], delay="5ms")
        for ap in aps:
            net.addLink(ap, cls=mesh, ssid="backbone")
        net.mobility(moving, "start", time=1, position="90,0,0")
        net.mobility(moving, "stop", time=9, position="300,0,0")
        net.build(); aps[0].start([])
        """
    seen = see("t.py", dedent(script))
    assert delays(seen) == {"ap1-ap3": 5, "ap1-ap2": 0, "ap2-ap3": 0}
    assert seen.topology.hosts == {"near": ("ap3",), "moving": ("ap1",), "far": ()}
    assert warned(seen, "peers get a link", "near at ap3", "access point: far", "no delay or")


@pytest.mark.parametrize(
    ("script", "reason"),
    [
        (START + "print 'up'", "line 6: not valid Python 3"),
        (START + "print 'up'", "It looks like Python 2"),
        (START + "import wiring\nwiring.add(net)\nnet.start()", "It imports wiring: install that"),
    ],
)
def test_what_cannot_be_read_is_refused(file_refusal, script, reason):
    assert reason in file_refusal("t.py", script)


@settings(
    max_examples=3,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.lists(st.tuples(st.permutations("abcde"), st.integers(0, 99)), min_size=12, max_size=30))
def test_a_script_reads_as_its_topo_does(see, links):
    script = "from mininet.topo import Topo\ntopo = Topo()\n" + "".join(
        f"topo.addLink(topo.addSwitch({a!r}), topo.addSwitch({b!r}), delay='{ms}ms', bw={ms + 1})\n"
        for (a, b, *_), ms in links
    )
    names = {}
    exec(script, names)
    assert see("t.py", script).topology == topology_from_mininet(names["topo"])[0]
