"""Probes from place to place through a user's forwarding app, followed on every link.

They are ordinary ARP requests and UDP datagrams, sent from the edge bridges' local ports. Each
ends with a mark and its number, which one socket looks for on all interfaces. So its route is
known without asking the app, and also if the app changes its headers on the way.
"""

import itertools
import select
import socket
import struct
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from random import Random
from typing import NamedTuple

from os_ken.lib.packet import arp, ether_types, ethernet, ipv4, packet, udp

from rpwa_plugin.scenario.model import FRAME_BYTES
from rpwa_plugin.steering.addresses import PROBE_PORT, mac_of
from rpwa_plugin.system import linux
from rpwa_plugin.testbed.network import Network

Pair = tuple[str, str]  # from a place, to a place

_TAIL, _MARK = struct.Struct("!II"), 0x52505741
_ALL_PROTOCOLS, _SOL_PACKET, _IGNORE_OUTGOING = 3, 263, 23
_ARP_OR_MARKED = (
    (0x28, 0, 0, 12),  # load the Ethernet type
    (0x15, 5, 0, ether_types.ETH_TYPE_ARP),
    (0x80, 0, 0, 0),  # load the length
    (0x14, 0, 0, _TAIL.size),  # subtract
    (0x07, 0, 0, 0),  # make that the index
    (0x40, 0, 0, 0),  # load the word there
    (0x15, 0, 1, _MARK),
    (0x06, 0, 0, 0xFFFF),  # accept
    (0x06, 0, 0, 0),  # drop
)
_HEADERS_BYTES = 42  # of ARP and of UDP alike, with Ethernet's
_CIRCLES_AFTER = 4  # times that one frame crosses one link one way
_REMEMBERED = 100_000  # probes
_MOST_AT_ONCE = 2000  # frames read, of a storm that has no end


class Trace(NamedTuple):
    """A probe that arrived. The times are wall seconds."""

    pair: Pair
    sent_at: float
    one_way_s: float
    links: tuple[int, ...] | None  # None if it went part of its way over no link
    on_links_s: tuple[float, ...]


class _Crossing(NamedTuple):
    link: int
    start: str
    end: str


@dataclass
class _Flight:
    pair: Pair
    sent_at: float
    crossings: list[tuple[float, _Crossing]] = field(default_factory=list)  # each at its end
    arrived: bool = False


class Tracer:
    """`places` has each one's address. `edge_s` is the time of a probe that crosses no link."""

    def __init__(self, network: Network, places: Mapping[str, str], edge_s: float) -> None:
        self._places, self._edge_s = places, edge_s
        self._place_of = {address: place for place, address in places.items()}
        self._ports = {place: bridge.name for place, bridge in network.steered.switches.items()}
        self._crossings: dict[str, _Crossing] = {}  # by the interface at which each ends
        for number, (link, wire) in enumerate(zip(network.links, network.wires(), strict=True)):
            self._crossings[link.intf2.name] = _Crossing(number, wire.a, wire.b)
            self._crossings[link.intf1.name] = _Crossing(number, wire.b, wire.a)
        self._flights: dict[int, _Flight] = {}
        self._numbers, self._draw = itertools.count(), Random(0)
        self._traces: list[Trace] = []
        self.resolved: set[Pair] = set()  # whose ARP request was answered; its user may clear this
        self.circling_on: set[int] = set()  # links
        self._socket = linux.packet_socket(_ALL_PROTOCOLS)
        linux.attach_filter(self._socket, _ARP_OR_MARKED)
        self._socket.setsockopt(_SOL_PACKET, _IGNORE_OUTGOING, 1)
        self._poller = select.epoll()
        self._poller.register(self._socket, select.EPOLLIN)

    def close(self) -> None:
        self._poller.close()
        self._socket.close()

    def resolve(self, pair: Pair) -> None:
        """Broadcast the first place's ARP request for the second."""
        source, target = (self._places[place] for place in pair)
        frame = ethernet.ethernet(src=mac_of(source), ethertype=ether_types.ETH_TYPE_ARP)
        request = arp.arp_ip(arp.ARP_REQUEST, mac_of(source), source, "00:" * 5 + "00", target)
        self._send(pair, frame / request)

    def probe(self, pair: Pair) -> None:
        """Each has another source port, as requests do. `collect` gives what became of it."""
        source, target = (self._places[place] for place in pair)
        frame = ethernet.ethernet(mac_of(target), mac_of(source))
        header = ipv4.ipv4(src=source, dst=target, proto=socket.IPPROTO_UDP, ttl=64)
        self._send(
            pair, frame / header / udp.udp(self._draw.randrange(1 << 15, 1 << 16), PROBE_PORT)
        )

    def _send(self, pair: Pair, headers: packet.Packet) -> None:
        number = next(self._numbers)
        headers.add_protocol(_TAIL.pack(_MARK, number).rjust(FRAME_BYTES - _HEADERS_BYTES, b"\0"))
        headers.serialize()
        self._flights.pop(number - _REMEMBERED, None)
        self._flights[number] = _Flight(pair, time.monotonic())
        with suppress(OSError):  # the bridge is gone, which the network's check will tell
            self._socket.sendto(headers.data, (self._ports[pair[0]], 0))

    def collect(self, wait_s: float = 0.0) -> list[Trace]:
        """The probes that have arrived since the last call, after this long a wait."""
        until = time.monotonic() + wait_s
        while True:
            for _ in range(_MOST_AT_ONCE):
                try:
                    frame, (interface, *_), at = linux.receive_stamped(self._socket)
                except OSError:
                    break
                self._take(frame, interface, at)
            if (left_s := until - time.monotonic()) <= 0:
                traces, self._traces = self._traces, []
                return traces
            linux.ready(self._poller, left_s)

    def _take(self, frame: bytes, interface: str, at: float) -> None:
        mark, number = _TAIL.unpack(frame[-_TAIL.size :])
        flight = self._flights.get(number) if mark == _MARK else None
        if crossing := self._crossings.get(interface):
            if flight and crossing.link not in self.circling_on:
                flight.crossings.append((at, crossing))
                if Counter(seen for _, seen in flight.crossings)[crossing] >= _CIRCLES_AFTER:
                    self.circling_on.add(crossing.link)
        elif reply := packet.Packet(frame).get_protocol(arp.arp):
            asker, asked = self._place_of.get(reply.dst_ip), self._place_of.get(reply.src_ip)
            if asker and asked and interface == self._ports[asker]:
                self.resolved.add((asker, asked))
        elif flight and not flight.arrived and interface == self._ports[flight.pair[1]]:
            flight.arrived = True
            self._traces.append(self._trace(flight, at))

    def _trace(self, flight: _Flight, arrived_at: float) -> Trace:
        """Backwards from its end, as copies of it may have been flooded to other switches."""
        source, here = flight.pair
        links, times = [], []
        for at, crossing in reversed(flight.crossings):
            if crossing.end == here:
                links.append(crossing.link)
                times.append(at)
                here = crossing.start
        one_way_s = max(arrived_at - flight.sent_at - self._edge_s, 0.0)
        if here != source:
            return Trace(flight.pair, flight.sent_at, one_way_s, None, ())
        steps = itertools.pairwise([flight.sent_at, *reversed(times)])
        on_links_s = tuple(end - start for start, end in steps)
        return Trace(flight.pair, flight.sent_at, one_way_s, tuple(reversed(links)), on_links_s)
