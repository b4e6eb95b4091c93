"""rpwa inside stock `mn`, and at its own Mininet prompt."""

import re
import shutil

import pytest

from tests.rigs import ROOT, on_a_machine_of_its_own, ring, rpwa, samples_of, summary_of

pytestmark = pytest.mark.root

TREE = ("--topo", "tree,depth=2", "--link", "tc,delay=2ms")
TRIANGLE = """
from mininet.cli import CLI
from mininet.net import Mininet
from mininet.topo import Topo

class Triangle(Topo):
    def build(self):
        switches = [self.addSwitch(f"s{n}") for n in (1, 2, 3)]
        for n, switch in enumerate(switches):
            self.addLink(self.addHost(f"h{n + 1}"), switch)
            self.addLink(switch, switches[n - 1], delay="3ms")

topos = {"triangle": Triangle}
"""


@pytest.fixture
def mn(tmp_path):
    shutil.copy(ROOT / "topologies/any-network.yaml", tmp_path / "scenario.yaml")
    plugin = rpwa("mn-plugin").stdout.strip()
    stock = shutil.which("mn", path="/usr/bin:/usr/local/bin")
    return lambda *words, feed="": on_a_machine_of_its_own(
        tmp_path, stock, "--custom", plugin, *words, feed=feed
    )


def test_the_main_job_runs_as_a_test_of_mn(mn, tmp_path):
    done = mn(*TREE, "--test", "rpwa,scenario.yaml,requests=60")
    assert done.returncode == 0, done.stdout
    (folder,) = (tmp_path / "rpwa-runs").iterdir()
    samples = samples_of(folder)
    assert {(s["ap"], s["outcome"]) for s in samples} == {("s2", "ok"), ("s3", "ok")}
    site = summary_of(folder)["apps"][0]["site"]
    assert min(float(s["latency_ms"]) for s in samples if s["ap"] != site) > 8  # two links, twice


def test_mn_exits_with_the_status_of_a_failure(mn):
    done = mn(*TREE, "--test", "rpwa,missing.yaml")
    assert done.returncode == 2
    assert "error: Cannot read missing.yaml" in done.stdout and "Traceback" not in done.stdout


def test_the_prompts_commands_beside_a_users_file_with_a_loop(mn, tmp_path):
    (tmp_path / "mine.py").write_text(TRIANGLE)
    lines = [
        "rpwa measure scenario.yaml --dilation 5",
        "rpwa plan --method delay-aware",
        "rpwa deploy",
        "pingall",
        "rpwa event link s1 s2 sideways",
        "rpwa event link s1 s2 down --at 100ms",
        "rpwa bench --duration 300ms -o run --no-report",
        "rpwa deploy --plan run/plan.json",
        "rpwa bench -o run --force",
        "rpwa run -o . --force",
        "rpwa status",
        "rpwa flows s1",
        "py h2.IP()",
        "rpwa detach",
        "sh ovs-vsctl list-ports s1 | xargs echo ports",
    ]
    words = ("--custom", "mine.py", "--topo", "triangle", "--link", "tc", "--switch", "ovsbr,stp=1")
    done = mn(*words, "--controller", "none", feed="\n".join(lines) + "\nexit\n")
    assert done.returncode == 0 and "Traceback" not in done.stdout, done.stdout
    for expected in (
        r"s2 to s1: 3\.\d+ ms, declared 3 ms",
        "Plan by delay-aware",
        r" 0% dropped \(6/6",
        "'link s1 s2 sideways' is not a change",
        "run/plan.json is an input",
        "scenario.yaml is an input",
        "vision-1 at s., .* running",
        "table=101, .*set_field",
        r"10\.0\.0\.2",
        "ports s1-eth1 s1-eth2 s1-eth3\n",
    ):
        assert re.search(expected, done.stdout), done.stdout
    assert summary_of(tmp_path / "run")["events"][0]["detect_ms"] is not None


def test_run_cli_opens_the_prompt_on_the_deployed_network(tmp_path):
    lines = "pingall\nrpwa event app web-1 down\nrpwa status\nexit\n"
    words = ("run", ring(tmp_path), "--cli", "--dilation", 1, "-o", tmp_path / "run")
    done = rpwa(*words, input=lines, env={"HOME": str(tmp_path), "PATH": "/usr/bin:/bin"})
    assert done.returncode == 0, done.stderr
    assert " 0% dropped (20/20" in done.stdout + done.stderr
    assert re.search("web-1 at a, 1 GHz, running(.|\n)*web-1 at a, 1 GHz, down", done.stdout)
