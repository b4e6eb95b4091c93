"""Apps that are written for ryu-manager, and Ryu's own. Each file in inputs/ says what it holds."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from rpwa_plugin import Testbed, TestbedError
from rpwa_plugin.testbed import ovs
from tests.rigs import DILATION, RPWA, rpwa, wait_for

pytestmark = pytest.mark.root

INPUTS = Path(__file__).with_name("inputs")
RING = INPUTS / "ring.yaml"
GET = """
import sys, urllib.request as web
url = "http://localhost:8080" + sys.argv[1]
print(web.build_opener(web.ProxyHandler({})).open(url).read().decode())
"""
DROPS = """
from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import CONFIG_DISPATCHER, set_ev_cls

class Drops(RyuApp):
    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def connected(self, event):
        switch, parser = event.msg.datapath, event.msg.datapath.ofproto_parser
        for fields in {}:
            match = parser.OFPMatch(**fields)
            switch.send_msg(parser.OFPFlowMod(switch, priority=65000, match=match))
"""


def get(path):
    done = rpwa("exec", "--run", os.getpid(), "controller", "--", sys.executable, "-c", GET, path)
    assert done.returncode == 0, done.stderr
    return done.stdout


def log_of(folder):
    return (folder / "controller.log").read_text()


def without_ryu(*words):
    hide = "import sys; sys.modules['ryu'] = None; from rpwa_plugin.cli import main; main()"
    command = [sys.executable, "-c", hide, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.parametrize("framework", ["os-ken", "ryu"])
def test_apps_that_poll_wait_and_use_threads_work_as_under_ryu_manager(tmp_path, framework):
    names = "polls_topology", "count_links", "polls", "waits_on_a_queue", "ordinary_habits"
    apps = [INPUTS / f"{name}.py" for name in names]
    lines = "switches: 4", "links: 8", "Waits: tick", "ofctl has 4", "discovery: True"
    with Testbed(
        RING, dilation=2, apps=apps, observe_links=True, controller=framework, logs=tmp_path
    ) as testbed:
        wait_for(lambda: all(line in log_of(tmp_path) for line in lines))
        wait_for(lambda: log_of(tmp_path).count("tick") > 5)  # so a timed wait times out
        assert testbed.parts.controller.framework == framework
    assert "closed" in log_of(tmp_path) and "at exit" in log_of(tmp_path)


def test_an_app_that_asks_for_links_is_told_the_flag(tmp_path):
    words = "--requests=5", "--dilation=1", "--no-report", "-o", tmp_path / "run"
    done = rpwa("run", RING, "--app", INPUTS / "count_links.py", *words)
    assert (
        "count_links.py asks for the links, and will find none. Add --observe-links" in done.stderr
    )


def test_an_app_that_needs_ryu_gets_it_or_the_command_that_installs_it(tmp_path):
    apps = [INPUTS / "rest_app.py", INPUTS / "builds_on_switch.py"]
    with Testbed(RING, dilation=DILATION, apps=apps) as testbed:
        assert get("/hello") == "hello\n"
        assert testbed.bench(20).summary()["backends"]["controller"] == "ryu"
    done = without_ryu("run", RING, "--app", apps[0], "-o", tmp_path / "run")
    assert done.returncode == 4 and "rest_app.py needs what os-ken lacks" in done.stderr
    command = done.stderr.split("`")[1].split()
    assert command == [*RPWA, "install-ryu"]
    assert subprocess.check_output(command, text=True) == "Ryu is installed.\n"


def test_ryus_own_monitor_and_rest_apps_give_true_answers(tmp_path):
    apps = [f"ryu.app.{name}" for name in ("simple_monitor_13", "ofctl_rest", "rest_topology")]
    apps.insert(0, INPUTS / "hears_datapaths.py")  # before the app that has dpset as a context
    wide = 4 * DILATION  # the apps poll and discover links while the requests flow
    with Testbed(RING, dilation=wide, apps=apps, observe_links=True, logs=tmp_path) as testbed:
        results = testbed.bench(60)
        assert sorted(json.loads(get("/stats/switches"))) == [1, 2, 3, 4]
        assert len(json.loads(get("/stats/flow/1"))["1"]) == len(ovs.dump_flows("s1"))
        links = json.loads(get("/v1.0/topology/links"))
        wait_for(lambda: "rx-pkts" in log_of(tmp_path))
    ends = {(int(link["src"]["dpid"], 16), int(link["dst"]["dpid"], 16)) for link in links}
    assert ends == {(a, b) for a in range(1, 5) for b in range(1, 5) if (a - b) % 2}
    assert all(f"Hears: datapath {dpid}" in log_of(tmp_path) for dpid in range(1, 5))
    assert results.trusted, results.warnings
    # It prints a table of rules for each reply, and asks for ports as often: rpwa's are not its.
    assert log_of(tmp_path).count("eth-dst") <= log_of(tmp_path).count("rx-pkts") + 4


def test_a_file_inside_a_package_may_import_its_neighbours(tmp_path):
    (package := tmp_path / "lab/routing").mkdir(parents=True)
    for folder in (package, package.parent):
        (folder / "__init__.py").touch()
    (package.parent / "settings.py").write_text("WORD = 'relative'")
    (package / "helper.py").write_text("WORD = 'beside'")
    imports = "from ..settings import WORD\nimport helper\nprint(WORD, helper.WORD)\n"
    (package / "mine.py").write_text(imports + DROPS.format([]))
    with Testbed(RING, dilation=1, apps=[package / "mine.py"], logs=tmp_path) as testbed:
        assert "relative beside" in log_of(tmp_path)
        assert testbed.parts.controller.framework == "os-ken"  # it needs nothing of Ryu's own


@pytest.mark.parametrize(
    ("app", "reason"),
    [
        ("ryu.app.no_such", "there is no file or module ryu.app.no_such"),
        ("ryu.app.simple_switch", "lacks OpenFlow 1.3"),
    ],
)
def test_an_app_that_cannot_run_is_told_why(tmp_path, app, reason):
    with pytest.raises(TestbedError, match=reason), Testbed(RING, apps=[app], logs=tmp_path):
        pass


def test_an_app_for_python_2_is_told_so(tmp_path):
    (tmp_path / "old.py").write_text("import ryu\nprint 'hello'\n")
    refused = pytest.raises(TestbedError, match=r"old.py, line 2: SyntaxError.*Python 2")
    with refused, Testbed(RING, apps=[tmp_path / "old.py"], logs=tmp_path):
        pass


def test_deleted_rules_come_back_with_a_note():
    with Testbed(RING, dilation=DILATION) as testbed:
        testbed.deploy()
        before = sorted(ovs.dump_flows("s1", "--no-stats"))
        testbed.net["s1"].dpctl("del-flows", "-O", "OpenFlow13")
        wait_for(lambda: sorted(ovs.dump_flows("s1", "--no-stats")) == before)
        results, later = testbed.bench(60), testbed.bench(10)
    assert results.types[0].lost == 0
    assert f"Someone deleted {len(before)} rules of rpwa's from a." in " ".join(results.notes)
    assert "deleted" not in " ".join(later.notes)


def test_a_rule_that_outranks_ours_is_named_with_its_switch():
    with Testbed(RING, dilation=5, apps=[INPUTS / "outranks.py"]) as testbed:
        warnings = " ".join(testbed.bench(20).warnings)
    assert "'table=0,priority=65535,in_port=1 actions=drop' on switch a" in warnings


def test_only_a_rule_that_can_match_our_traffic_is_named(tmp_path):
    rules = [{"eth_type": 0x88CC}, {"eth_type": 0x800, "ipv4_src": "198.18.0.2"}]
    (tmp_path / "drops.py").write_text(DROPS.format(rules))
    options = {"apps": [tmp_path / "drops.py", INPUTS / "count_links.py"], "observe_links": True}
    with Testbed(RING, dilation=5, **options) as testbed:
        warnings = " ".join(testbed.bench(40, replan=False).warnings)
    assert "ipv4_src=198.18.0.2 actions=drop' on switch b" in warnings and "88cc" not in warnings


def test_with_no_link_alive_there_is_no_plan(tmp_path):
    (tmp_path / "drops.py").write_text(DROPS.format([{"in_port": 1}, {"in_port": 2}]))
    done = rpwa("run", RING, "--app", tmp_path / "drops.py", "-o", tmp_path / "run", "--dilation=1")
    assert done.returncode == 4 and "No probe came back over any link" in done.stderr
    assert "priority=65000,in_port=1" in done.stderr and not (tmp_path / "run/plan.json").exists()
