"""Finding which places a user's forwarding app connects, by which routes, and how fast.

A step is a generator that gives the seconds to wait before it goes on, and is sent the probes that
arrived meanwhile. So a survey can also run beside a load, a little at a time.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Generator, Iterable, Mapping, Sequence
from itertools import combinations
from math import prod
from statistics import median
from typing import TypeVar

import networkx as nx

from rpwa_plugin.clock import Clock
from rpwa_plugin.results.record import Delays
from rpwa_plugin.scenario.model import FRAME_BYTES, Link, Scenario
from rpwa_plugin.testbed.probes import ROUND_S, probes_needed, typical
from rpwa_plugin.testbed.shaping import Shape
from rpwa_plugin.testbed.tracer import Pair, Trace, Tracer

_T = TypeVar("_T")
Steps = Generator[float, Sequence[Trace], _T]

_PROBES = 12  # so many take the same of two equal ways once in 2,000 times
_FOR_THE_APP_S = 1.0  # to deal with a packet
_AN_ARP_S = 0.01  # a broadcast may reach the controller from every switch


def shape_of(links: Iterable[Link], clock: Clock) -> Shape:
    """Of a way over these links."""
    shapes = [Shape.of(link, clock) for link in links]
    loss_percent = 100 * (1 - prod(1 - shape.loss_percent / 100 for shape in shapes))
    return Shape(sum(s.delay_s for s in shapes), sum(s.jitter_s for s in shapes), loss_percent)


class Survey:
    """Of the network as it now is. Its links set only how many probes are sent, and the waits."""

    def __init__(
        self, tracer: Tracer, scenario: Scenario, up: Sequence[bool], clock: Clock, hop_s: float
    ) -> None:
        self._tracer, self._clock, self._places = tracer, clock, scenario.places
        self._links = links = scenario.topology.links
        graph = nx.empty_graph(scenario.topology.switches)
        graph.add_edges_from((k.a, k.b) for k, is_up in zip(links, up, strict=True) if is_up)
        part = {name: n for n, names in enumerate(nx.connected_components(graph)) for name in names}
        self.joined = [(a, b) for a, b in combinations(self._places, 2) if part[a] == part[b]]
        self.connected: set[Pair] = set()  # of those
        each_ms = sorted(k.delay_ms + k.jitter_ms + k.sending_ms(FRAME_BYTES) for k in links)
        self._longest_s = clock.wall_s(sum(each_ms[::-1][: len(graph) - 1])) + _FOR_THE_APP_S
        sending_s = clock.wall_s(max((link.sending_ms(FRAME_BYTES) for link in links), default=0))
        self._gap_s = max(4 * hop_s + 1e-3, 2 * sending_s)
        self.done = 0.0  # of `delays`

    def connect(self) -> Steps[None]:
        """Once, do for each pair that isn't connected yet what `ping` would: ARP, and then IP."""
        pairs, resolved = [p for p in self.joined if p not in self.connected], self._tracer.resolved
        resolved.clear()
        for pair in pairs:
            self._tracer.resolve(pair)
            yield max(self._gap_s, _AN_ARP_S)
        yield from self._wait(lambda _: resolved.issuperset(pairs), 2 * self._longest_s)
        pairs = [pair for pair in pairs if pair in resolved]
        found = yield from self._volley(dict.fromkeys(_both_ways(pairs), 1))
        self.connected.update(pair for pair in pairs if found[pair] and found[pair[::-1]])

    def delays(self) -> Steps[Delays]:
        """Of the pairs that are connected. One that has stopped answering no longer is."""
        pairs = _both_ways(pair for pair in self.joined if pair in self.connected)
        yield from self._volley(dict.fromkeys(pairs, 1))  # may still have made the app add rules
        found = yield from self._volley(dict.fromkeys(pairs, _PROBES))
        # The app may have been changing a route just then.
        found |= yield from self._volley({p: _PROBES for p in pairs if _route(found[p]) is None})
        shapes = {pair: shape_of(self._crossed(found[pair]), self._clock) for pair in pairs}
        more = yield from self._volley({p: probes_needed(shapes[p]) - _PROBES for p in pairs})
        found = {p: found[p] + more[p] for p in pairs if found[p] and found[p[::-1]]}
        self.connected.intersection_update(found)
        return self._delays_of(found, shapes)

    def _crossed(self, traces: Sequence[Trace]) -> list[Link]:
        return [self._links[link] for link in {n for trace in traces for n in trace.links or ()}]

    def _delays_of(self, found: Mapping[Pair, list[Trace]], shapes: Mapping[Pair, Shape]) -> Delays:
        def model_ms(wall_s: float) -> float:
            return round(self._clock.model_ms(wall_s), 6)

        on_link_s = defaultdict(list)
        for trace in (trace for traces in found.values() for trace in traces):
            for link, took_s in zip(trace.links or (), trace.on_links_s, strict=True):
                on_link_s[link].append(took_s)
        routes = {pair: _route(traces) for pair, traces in found.items()}
        unknown = frozenset(pair for pair in found if None in (routes[pair], routes[pair[::-1]]))
        paths = {(place, place): () for place in self._places} | {
            pair: () if pair in unknown else route or () for pair, route in routes.items()
        }
        end_to_end_ms = dict.fromkeys(paths, 0.0)
        for pair, traces in found.items():
            varies = bool(shapes[pair].jitter_s) or routes[pair] is None
            end_to_end_ms[pair] = model_ms(typical([t.one_way_s for t in traces], varies))
        measured_ms = tuple(
            model_ms(median(on_link_s[link])) if link in on_link_s else None
            for link in range(len(self._links))
        )
        unconnected = tuple(pair for pair in self.joined if pair not in found)
        known = self._links, measured_ms, self._places, paths
        return Delays(*known, end_to_end_ms, unknown, unconnected)

    def _volley(self, counts: Mapping[Pair, int]) -> Steps[dict[Pair, list[Trace]]]:
        """Send so many probes to each, in turns, and give those that arrive."""
        found: dict[Pair, list[Trace]] = {pair: [] for pair in counts}
        started, rounds = time.monotonic(), max(counts.values(), default=0)

        def take(traces: Iterable[Trace]) -> bool:
            for trace in traces:
                if trace.sent_at >= started and trace.pair in found:
                    found[trace.pair].append(trace)
            return all(len(found[pair]) >= count for pair, count in counts.items())

        for number in range(rounds):
            next_round_at, arrived = time.monotonic() + ROUND_S, list[Trace]()
            for pair in (pair for pair, count in counts.items() if number < count):
                self._tracer.probe(pair)
                arrived += yield self._gap_s
            take([*arrived, *(yield next_round_at - time.monotonic())])
            self.done = max(self.done, number / max(rounds, _PROBES))
        yield from self._wait(take, self._longest_s)
        return found

    def _wait(self, is_done: Callable[[Sequence[Trace]], bool], most_s: float) -> Steps[None]:
        give_up_at = time.monotonic() + most_s
        traces: Sequence[Trace] = ()
        while not is_done(traces) and time.monotonic() < give_up_at:
            traces = yield 0.02


def _both_ways(pairs: Iterable[Pair]) -> list[Pair]:
    return [way for a, b in pairs for way in ((a, b), (b, a))]


def _route(traces: Collection[Trace]) -> tuple[int, ...] | None:
    """The one that all of them took."""
    routes = {trace.links for trace in traces}
    return routes.pop() if len(routes) == 1 else None
