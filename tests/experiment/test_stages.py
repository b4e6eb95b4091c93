"""The stages in any order, and from any thread."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import pytest

from rpwa_plugin import Testbed, TestbedError
from rpwa_plugin.scenario import LinkDelay, LinkDown, LinkUp
from tests.rigs import DILATION

pytestmark = pytest.mark.root

PAIR = Path(__file__).with_name("inputs") / "pair.yaml"


def on_a_thread_that_ends(work, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work, *arguments).result()


def own_network():
    return Path("/proc/thread-self/ns/net").readlink()


def test_any_change_to_a_link_outdates_the_delays():
    with Testbed(PAIR, dilation=DILATION) as testbed:

        def sites():
            return [server.site for server in testbed.plan("delay-aware").servers]

        assert sites() == ["near"]
        testbed.deploy()
        for change, site in [
            (LinkDelay("near", "far", 30), "far"),
            (LinkDelay("near", "far", 2), "near"),
            (LinkDown("near", "far"), "far"),
            (LinkUp("near", "far"), "near"),
        ]:
            testbed.apply(change)
            assert sites() == [site], change
        testbed.net.configLinkStatus("s1", "s2", "down")
        assert sites() == ["far"]


def test_apps_outlive_the_thread_that_deployed_them():
    with Testbed(PAIR, dilation=DILATION) as testbed:
        on_a_thread_that_ends(testbed.deploy)
        assert {sample.outcome for sample in testbed.bench(30).samples} == {"ok"}


def test_each_call_may_come_from_another_thread():
    testbed, home = Testbed(PAIR, dilation=DILATION), own_network()
    on_a_thread_that_ends(testbed.__enter__)
    try:
        with pytest.raises(TestbedError, match="a process for each"), Testbed(PAIR):
            pass
        testbed.apply(LinkDelay("near", "far", 3))
        assert own_network() == home
        assert testbed.measure().measured_ms == pytest.approx([3], rel=0.3)
        with ThreadPoolExecutor(2) as pool:
            runs = list(pool.map(testbed.bench, [20, 20]))
        assert [[sample.outcome for sample in run.samples] for run in runs] == [["ok"] * 20] * 2
    finally:
        testbed.__exit__(None, None, None)
    assert own_network() == home


def test_ctrl_c_after_the_load_keeps_whole_results(monkeypatch):
    with Testbed(PAIR, dilation=2) as testbed:
        before_and_after = Mock(side_effect=[0, KeyboardInterrupt])
        monkeypatch.setattr(testbed.parts.forwarding, "packet_ins", before_and_after)
        with pytest.raises(KeyboardInterrupt) as caught:
            testbed.bench(10)
    assert caught.value.results.summary()["complete"] and len(caught.value.results.samples) == 10
