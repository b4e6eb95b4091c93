"""`rpwa exec`, from beside a run."""

import os
import re
import subprocess

import pytest

from rpwa_plugin import Testbed
from rpwa_plugin.system import doorway
from rpwa_plugin.testbed import ovs
from tests.rigs import RPWA, ring, rpwa, under_load

pytestmark = pytest.mark.root


def test_commands_run_at_the_nodes_with_their_streams_and_status_and_end_with_the_run(tmp_path):
    with under_load(ring(tmp_path), tmp_path / "run", "--requests", 9000) as (process, _):

        def at(node, *command, **options):
            return rpwa("exec", "--run", process.pid, node, "--", *command, **options)

        assert "198.18.0.2" in at("b", "ip", "address").stdout
        assert at("web-1", "hostname").stdout == "app1\n"
        flows = at("controller", "ovs-ofctl", "-O", "OpenFlow13", "dump-flows", "s1").stdout
        assert "priority=60000" in flows
        done = at("a", "sh", "-c", "cat; pwd >&2; exit 7", input="$x; y", cwd=tmp_path)
        assert (done.returncode, done.stdout, done.stderr) == (7, "$x; y", f"{tmp_path}\n")
        assert at("a", "no-such-program").returncode == 127
        wrong = at("web1", "true")
        assert wrong.returncode == 2 and "Did you mean 'web-1'?" in wrong.stderr
        elsewhere = rpwa("exec", "--run", 999_999_999, "a", "--", "true")
        assert elsewhere.returncode == 2 and str(tmp_path / "ring.yaml") in elsewhere.stderr

        words = "exec", f"--run={process.pid}", "a", "--", "sh", "-c", "echo in; exec sleep 200"
        with subprocess.Popen([*RPWA, *words], stdout=subprocess.PIPE) as visitor:
            assert visitor.stdout.readline() == b"in\n"
            process.kill()
            assert visitor.wait(30) == 137


def test_only_root_can_enter(tmp_path):
    may_read = "--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"  # this Python
    command = ["setpriv", "--reuid=65534", *may_read, *RPWA, "exec", "a", "--", "true"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 4 and "Only root" in done.stderr
    with doorway.doorway("a test", lambda node: doorway.Place("self", {})):
        status = doorway.HOME.stat()
    assert (status.st_uid, status.st_mode & 0o777) == (os.geteuid(), 0o700)


@pytest.mark.parametrize("apps", [[], ["ryu.app.simple_switch_13"]], ids=["by rpwa", "by the app"])
def test_the_topologys_hosts_carry_cross_traffic(tmp_path, apps):
    links = [{"between": list(ends), "delay": "4ms"} for ends in ("ab", "bc")]
    scenario = ring(tmp_path, topology={"links": links, "hosts": {"h1": ["a"], "my pc": ["c"]}})
    with Testbed(scenario, dilation=5, apps=apps) as testbed:
        testbed.deploy()
        assert ("h1" in testbed.net) == bool(apps)
        ping = "exec", f"--run={os.getpid()}", "my pc", "--", "ping", "-c9", "-i0.4", "10.0.0.1"
        with subprocess.Popen([*RPWA, *ping], stdout=subprocess.PIPE, text=True) as pinging:
            pinging.stdout.readline(), pinging.stdout.readline()
            results, printed = testbed.bench(40), pinging.stdout.read()
        learnt = "dl_dst=00:00:00:00:00:01" in "".join(ovs.dump_flows("s2"))
        assert testbed.host("h1").IP() == "10.0.0.1" and learnt == bool(apps)
    assert float(re.search(r"= ([\d.]+)/", printed)[1]) >= 80 and " 9 received" in printed
    assert {sample.outcome for sample in results.samples} == {"ok"}
    assert "The topology's hosts sent" in " ".join(results.notes)
