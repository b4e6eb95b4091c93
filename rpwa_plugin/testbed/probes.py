"""Timing links with probe frames.

A probe enters a switch by its local port, crosses one link, is turned round by a rule at the far
end, and comes back out of the local port. A probe that the first switch turns round at once
times all but the link, and that is taken off.
"""

import select
import struct
import time
from collections.abc import Callable, Sequence
from math import ceil
from statistics import mean, median
from typing import NamedTuple

from rpwa_plugin.clock import Clock
from rpwa_plugin.errors import TestbedError
from rpwa_plugin.scenario import Link
from rpwa_plugin.scenario.model import FRAME_BYTES
from rpwa_plugin.steering.rules import PROBE_BACK, PROBE_ETHERTYPE, PROBE_OUT, probe_address
from rpwa_plugin.system import linux
from rpwa_plugin.testbed.network import Network
from rpwa_plugin.testbed.shaping import Shape

_ANSWERS = 9  # their median shrugs off four stalls
_ANSWERS_WITH_JITTER = 201
_MOST_PROBES = 400
_OVERHEAD_PROBES = 60
ROUND_S = 0.03  # a link's probes lie at least this far apart, so that one stall hits few
_SILENCE_S = 5.0
_STAMP = struct.Struct("!d")


class Overhead(NamedTuple):
    """What the emulator adds to a frame's way, in wall seconds."""

    edge_s: float  # from a host through its switch and out again
    hop_s: float  # for each link crossed


class _Probe(NamedTuple):
    switch: str
    port: int  # 0: no link


class Prober:
    """While it waits it calls `check`, which raises if the controller has failed."""

    def __init__(self, network: Network, check: Callable[[], None]) -> None:
        self._network, self._check = network, check
        self._links = [_Probe(wire.a, wire.port_a) for wire in network.wires()]
        self._numbers = {probe: number for number, probe in enumerate(self._links)}
        self._switch_of = {switch.name: name for name, switch in network.switches.items()}
        self._round_trips: dict[_Probe, list[float]] = {}
        self._since = 0.0
        # One for all switches: the kernel takes a hundredth of a second to close each.
        self._socket = linux.packet_socket(PROBE_ETHERTYPE)
        self._poller = select.epoll()
        self._poller.register(self._socket, select.EPOLLIN)

    def close(self) -> None:
        self._poller.close()
        self._socket.close()

    def calibrate(self) -> None:
        """Take the links' shapes away, and time the emulator itself, as `overhead`."""
        self._network.shape([Shape()] * len(self._links))
        edge_s = self._lockstep([_Probe(name, 0) for name in self._network.switches])
        if edge_s is None:
            raise TestbedError("No switch answers probes. `rpwa doctor` may say why.")
        both_ways_s = self._lockstep(self._links) or edge_s
        self.overhead = Overhead(edge_s, max(both_ways_s - edge_s, 0.0) / 2)

    def _lockstep(self, probes: Sequence[_Probe]) -> float | None:
        """The median round trip, with one probe under way at a time."""
        self._round_trips, self._since = {}, time.monotonic()
        for count in range(_OVERHEAD_PROBES if probes else 0):
            probe = probes[count * max(1, len(probes) // _OVERHEAD_PROBES) % len(probes)]
            self._send(probe)
            self._listen(0.25, first_only=True)
            self._listen(0.002)  # a machine that has gone idle is slower, as it will be in a run
        times = [time_s for found in self._round_trips.values() for time_s in found]
        return median(times) if times else None

    def measure(
        self, links: Sequence[Link], clock: Clock, progress: Callable[[float], None]
    ) -> list[float | None]:
        """Each link's one-way delay in model ms, or None if it doesn't answer.

        The declared links set only how many probes are sent, and how long they are waited for.
        """
        shapes = [Shape.of(link, clock) for link in links]
        self._round_trips, self._since = {}, time.monotonic()
        counts = [probes_needed(shape) for shape in shapes]
        rates = [shape.bits_per_s for shape in shapes if shape.bits_per_s]
        round_s = max([ROUND_S, *(2 * 8 * FRAME_BYTES / rate for rate in rates)])
        for number in range(rounds := max(counts, default=0)):
            started = time.monotonic()
            for probe, count in zip(self._links, counts, strict=True):
                if number < count:
                    self._send(probe)
                    self._listen(4 * self.overhead.hop_s + 1e-3)
            self._listen(started + round_s - time.monotonic())
            progress((number + 1) / (rounds + 1))
        # With jitter, to stop at the first lull would leave out the slow answers.
        self._listen(max((2 * (s.delay_s + s.jitter_s) for s in shapes if s.jitter_s), default=0))
        self._wait_for_answers(_SILENCE_S + 8 * max((s.delay_s for s in shapes), default=0))
        progress(1.0)
        return [
            round(
                clock.model_ms(
                    self._one_way_s(typical(self._round_trips[probe], shape.jitter_s > 0))
                ),
                6,
            )
            if probe in self._round_trips
            else None
            for probe, shape in zip(self._links, shapes, strict=True)
        ]

    def _wait_for_answers(self, silence_s: float) -> None:
        last_sent = time.monotonic()
        while (waited_s := time.monotonic() - last_sent) < silence_s:
            slowest_s = max(map(max, self._round_trips.values()), default=0.0)
            if len(self._round_trips) == len(self._links) and waited_s > 1.1 * slowest_s:
                return
            self._listen(0.02)

    def send(self, link: int) -> None:
        """Probe a link, without waiting. `collect` gives the answer."""
        self._send(self._links[link])

    def collect(self) -> list[tuple[int, float]]:
        """The links that have answered since the last call, each with its one-way wall seconds."""
        self._round_trips = {}
        while self._poller.poll(0):
            self._receive()
        return [
            (self._numbers[probe], self._one_way_s(time_s))
            for probe, times in self._round_trips.items()
            for time_s in times
            if probe in self._numbers
        ]

    def _one_way_s(self, round_trip_s: float) -> float:
        return max(round_trip_s - self.overhead.edge_s, 0.0) / 2

    def _tick(self) -> None:
        self._network.check()
        self._check()

    def _send(self, probe: _Probe) -> None:
        header = (
            _mac(probe_address(probe.port)) + _mac(PROBE_OUT) + PROBE_ETHERTYPE.to_bytes(2, "big")
        )
        frame = (header + _STAMP.pack(time.monotonic())).ljust(FRAME_BYTES, b"\0")
        try:
            self._socket.sendto(frame, (self._network.switches[probe.switch].name, PROBE_ETHERTYPE))
        except OSError:  # the switch is gone, so its links don't answer
            self._tick()

    def _listen(self, duration_s: float, *, first_only: bool = False) -> None:
        until = time.monotonic() + duration_s
        self._tick()
        while (left_s := until - time.monotonic()) > 0:
            if linux.ready(self._poller, min(left_s, 0.5)) and self._receive() and first_only:
                return

    def _receive(self) -> bool:
        try:
            frame, (interface, *_), arrived_at = linux.receive_stamped(self._socket)
        except OSError:
            return False
        switch = self._switch_of.get(interface)
        if switch is None or frame[6:12] != _mac(PROBE_BACK) or len(frame) < FRAME_BYTES:
            return False
        (sent_at,) = _STAMP.unpack_from(frame, 14)
        if sent_at >= self._since:
            probe = _Probe(switch, int.from_bytes(frame[2:6], "big"))
            self._round_trips.setdefault(probe, []).append(arrived_at - sent_at)
        return True


def typical(times: Sequence[float], varies: bool) -> float:
    """The median, or if they vary the mean without the extreme twentieths, which is steadier."""
    cut = len(times) // 20
    return mean(sorted(times)[cut : len(times) - cut]) if varies else median(times)


def _mac(text: str) -> bytes:
    return bytes.fromhex(text.replace(":", ""))


def probes_needed(shape: Shape) -> int:
    answers = _ANSWERS_WITH_JITTER if shape.jitter_s else _ANSWERS
    survives = (1 - shape.loss_percent / 100) ** 2
    return min(ceil(answers / survives), _MOST_PROBES) if survives else answers
