"""Links do what they are told, on whichever back ends this kernel has."""

import time
from statistics import mean, median, pstdev

import pytest

from rpwa_plugin import Testbed
from rpwa_plugin.scenario.model import FRAME_BYTES
from rpwa_plugin.testbed.shaping import Shape
from tests.rigs import ring

pytestmark = pytest.mark.root


@pytest.fixture(scope="module")
def one_way_s(tmp_path_factory):
    """Sends probes over a link of this shape, and gives half of each round trip."""
    with Testbed(ring(tmp_path_factory.mktemp("ring")), dilation=1) as testbed:
        parts = testbed.parts

        def probe(shape, count, gap_s=0.01):
            parts.network.shape([shape] * len(parts.network.links))
            found, quiet_since = [], time.monotonic()
            while count or time.monotonic() < quiet_since + 1.5:
                if count:
                    parts.prober.send(0)
                answers = parts.prober.collect()
                found += [delay_s for _, delay_s in answers]
                quiet_since = time.monotonic() if count or answers else quiet_since
                count = max(count - 1, 0)
                time.sleep(gap_s)
            return found

        yield probe


def test_delay(one_way_s):
    times = one_way_s(Shape(delay_s=0.2), 20)
    assert len(times) == 20
    assert median(times) == pytest.approx(0.2, rel=0.15)


def test_loss_strikes_in_each_direction(one_way_s):
    assert 45 < len(one_way_s(Shape(loss_percent=50), 300, 0.004)) < 110


@pytest.mark.parametrize("bits_per_s", [None, 1e7])
def test_jitter_is_uniform_around_the_delay(one_way_s, bits_per_s):
    times = one_way_s(Shape(delay_s=0.3, jitter_s=0.2, bits_per_s=bits_per_s), 150)
    assert median(times) == pytest.approx(0.3, rel=0.2)
    assert pstdev(times) == pytest.approx(0.2 / 6**0.5, rel=0.3)  # the mean of two crossings


def test_a_jitter_of_seconds_does_not_shift_the_delay(one_way_s):
    times = one_way_s(Shape(delay_s=1.5, jitter_s=1.45), 1000, 0.004)
    assert mean(times) == pytest.approx(1.5, abs=0.11)  # 6 standard errors; a modulo gives 1.3


def test_a_lost_frame_takes_no_bandwidth(one_way_s):
    frame_s = 0.05
    times = one_way_s(Shape(loss_percent=50, bits_per_s=8 * FRAME_BYTES / frame_s), 120, 0.001)
    assert 25 * frame_s < 2 * max(times) < 90 * frame_s  # about 60 frames queue, not 120


def test_bandwidth_queues_frames(one_way_s):
    frame_s = 0.2
    times = one_way_s(Shape(bits_per_s=8 * FRAME_BYTES / frame_s), 8, 0.001)
    assert times[0] == pytest.approx(frame_s, rel=0.25)
    assert times[-1] == pytest.approx(frame_s * (8 + 1) / 2, rel=0.25)
