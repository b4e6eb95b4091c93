"""Apps with several workers and with waiting, against closed forms and against SimPy."""

from random import Random

import numpy as np
import pytest
import simpy

from rpwa_plugin.scenario import Link
from rpwa_plugin.simulation.long_run import Range
from tests.simulation.rigs import long_run

M_M_4_MS = 10 + 10 * 27 / 53  # Erlang C is 27/53 for 4 workers and 3 erlangs


@pytest.mark.parametrize(
    ("cpu_ghz", "rps", "keys", "true_ms"),
    [
        (1, 80, {"sizes": "constant"}, 30),
        (4, 300, {"workers": 4}, M_M_4_MS),
        (1, 20, {"waiting_ms": 20}, 55),
        (1, 20, {"waiting_ms": 20, "blocking": False}, 32.5),
        (4, 300, {"workers": 4, "waiting_ms": 500, "blocking": False}, M_M_4_MS + 500),
    ],
)
def test_an_app_has_its_closed_form(cpu_ghz, rps, keys, true_ms):
    found = long_run(cpu_ghz, {"a": rps}, **keys)
    assert found.low_ms < true_ms < found.high_ms < 1.08 * found.low_ms


def test_waiting_fills_the_workers_only_if_it_blocks():
    keys = {"workers": 4, "waiting_ms": 5}
    assert long_run(4, {"a": 300}, **keys).ms is None
    assert long_run(4, {"a": 300}, **keys, blocking=False).verdict == "met"


def test_a_slow_app_computes_longer_and_waits_the_same():
    keys = {"arrivals": "periodic", "sizes": "constant", "workers": 2, "waiting_ms": 20}
    found = long_run(2, {"a": 50}, slowness={"web-1": Range(1.5, 1.5, 1.5)}, **keys)
    assert found.ms == pytest.approx(15 + 20)


@pytest.mark.parametrize("blocking", [True, False])
def test_simpy_agrees_on_workers_whose_replies_share_a_link(blocking):
    env, draw, took_ms = simpy.Environment(), Random(0), []
    workers, link = simpy.Resource(env, 3), simpy.Resource(env)

    def request():
        sent_ms = env.now
        with workers.request() as turn:
            yield turn
            yield env.timeout(draw.expovariate(1 / 10) + 8 * blocking)
        yield env.timeout(8 * (not blocking))
        with link.request() as turn:
            yield turn
            yield env.timeout(5)
        took_ms.append(env.now - sent_ms + 2 + 0.064)  # with the delays, and the request's bytes

    def source():
        for _ in range(30_000):
            yield env.timeout(draw.expovariate(1 / 10))
            env.process(request())

    env.process(source())
    env.run()
    keys = {"workers": 3, "waiting_ms": 8, "blocking": blocking, "reply_bytes": 10_000}
    links = [Link("a", "b", 1.0, bandwidth_mbps=16)]
    mean, tail = (long_run(3, {"b": 100}, links, percentile=p, **keys) for p in (None, 95))
    assert mean.ms == pytest.approx(np.mean(took_ms), rel=0.03)
    assert tail.ms == pytest.approx(np.percentile(took_ms, 95), rel=0.04)
