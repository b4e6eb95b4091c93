"""Users' Ryu apps beside ours, on os-ken and on Ryu."""

import pytest

from rpwa_plugin import Testbed, TestbedError
from rpwa_plugin.testbed import ovs
from tests.rigs import DILATION, ROOT, ring, rpwa, summary_of

pytestmark = pytest.mark.root

LEARNING, FEWEST_HOPS, STEERING = (
    ROOT / f"controllers/{name}.py" for name in ("learning_switch", "fewest_hops", "rpwa_steering")
)
APP = """\
from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls

class Mine(OSKenApp):
    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def on_switch(self, event):
        switch, parser = event.datapath, event.datapath.ofproto_parser
        {}
"""


def test_a_ryu_app_runs_beside_replaced_routing(tmp_path):
    delays = {"ab": 2, "bc": 2, "ca": 10}
    links = [{"between": list(ends), "delay": f"{ms}ms"} for ends, ms in delays.items()]
    scenario = ring(tmp_path, topology={"links": links})
    with Testbed(scenario, dilation=DILATION, apps=[LEARNING, FEWEST_HOPS]) as testbed:
        results = testbed.bench(60)
        assert any("actions=CONTROLLER" in flow for flow in ovs.dump_flows("s1", "cookie=0/-1"))
    assert {sample.outcome for sample in results.samples} == {"ok"}
    assert results.loads[2].ap == "c" and results.loads[2].predicted_ms > 20
    assert min(sample.latency_ms for sample in results.samples if sample.ap == "c") > 20


def test_the_main_job_runs_on_real_ryu_with_an_os_ken_app(tmp_path):
    (tmp_path / "mine.py").write_text(APP.format("print('met', type(switch).__module__)"))
    events = [{"at": "100ms", "link": ["a", "b"], "state": "down"}]
    apps = ("--app", tmp_path / "mine.py", "--app", STEERING, "--controller", "ryu")
    words = ("-o", tmp_path / "run", "--duration", "300ms", "--dilation", DILATION, "--no-report")
    done = rpwa("run", ring(tmp_path, events=events), *words, *apps)
    assert done.returncode == 0, done.stderr
    summary = summary_of(tmp_path / "run")
    assert (summary["backends"]["controller"], summary["versions"]["ryu"]) == ("ryu", "4.34")
    assert summary["types"][0]["lost"] == summary["events"][0]["lost"] < 10
    assert summary["events"][0]["recover_ms"] is not None
    assert "met ryu.controller" in (tmp_path / "run/logs/controller.log").read_text()


@pytest.mark.parametrize(
    ("framework", "line", "message"),
    [
        ("os-ken", "1 / 0", "mine.py, line 9: ZeroDivisionError"),
        ("ryu", "1 / 0", "mine.py, line 9: ZeroDivisionError"),
        ("os-ken", "switch.send_msg(parser.OFPFlowMod(switch, table_id=255))", "refused a message"),
    ],
)
def test_an_exception_or_a_rejected_message_fails_the_run(tmp_path, framework, line, message):
    (tmp_path / "mine.py").write_text(APP.format(line))
    options = {"apps": [tmp_path / "mine.py"], "controller": framework, "logs": tmp_path / "logs"}
    with pytest.raises(TestbedError, match=message), Testbed(ring(tmp_path), **options) as testbed:
        testbed.measure()
