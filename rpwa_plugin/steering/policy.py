"""Which rules the network should have, and in which order to get there without loss."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from collections.abc import Set as AbstractSet
from ipaddress import IPv4Address

from rpwa_plugin.steering import edge_rules, rules
from rpwa_plugin.steering.addresses import EVERYONE, Endpoint, Traffic, Wire
from rpwa_plugin.steering.routing import RouteFunction, Routes, least_delay
from rpwa_plugin.steering.rules import Rule


class Policy:
    """With `places`, the switches are edge bridges: each has this address, and an uplink."""

    def __init__(
        self,
        switches: Sequence[str],
        wires: Sequence[Wire],
        route: RouteFunction,
        places: Mapping[str, str] | None = None,
    ):
        self._switches, self._wires, self._route, self._places = switches, wires, route, places
        self.delays_ms: Sequence[float | None] = [None] * len(wires)
        self.loads: Sequence[Traffic] = ()
        self.hosts: Sequence[Endpoint] = ()
        self._usable_ms: list[float | None] | None = None
        self._routes = self._trees = Routes([], [], [], route)
        self._sets: dict[str, set[Rule]] = {name: set() for name in ("paths", "replies", "entries")}
        self._sets["base"] = set(rules.base_rules(switches, wires))
        for switch, address in (places or {}).items():
            self._sets["base"].update(edge_rules.place_rules(switch, address))
        self._draining: dict[tuple[str, object], Rule] = {}

    def routes(self, down_ports: AbstractSet[tuple[str, int]]) -> Routes:
        """The routes for the last delays, without the links that have a port down."""
        usable_ms = [
            None if {(wire.a, wire.port_a), (wire.b, wire.port_b)} & down_ports else delay_ms
            for wire, delay_ms in zip(self._wires, self.delays_ms, strict=True)
        ]
        if usable_ms != self._usable_ms:
            self._usable_ms = usable_ms
            self._routes = Routes(self._switches, self._wires, usable_ms, self._route)
            # Paths of a user's route function need not form trees, which the hosts' rules rely on.
            self._trees = Routes(self._switches, self._wires, usable_ms, least_delay)
        return self._routes

    def update(self, down_ports: AbstractSet[tuple[str, int]]) -> Iterator[None]:
        """Make before break. At each yield, the switches must confirm `by_switch()`.

        New paths come first, then the way back, then the switch-over. The old ones stay for what
        is under way, until `retire`.
        """
        routes = self.routes(down_ports)
        paths: set[Rule] = set()
        replies: set[Rule] = set()
        entries: set[Rule] = set()
        loads = defaultdict(list)
        for share in self.loads:
            loads[share.client, share.service_address].append(share)
        for own in loads.values():
            routed = []
            for share, server in ((share, share.server) for share in own if share.server):
                hops = routes.hops(share.client.switch, server.switch)
                if self._places and hops is None:
                    hops = []
                    paths.update(edge_rules.leaving_rules(share, self._places))
                if hops is not None:
                    routed.append((share, hops))
                    paths.update(rules.path_rules(share, server, hops))
                    replies.update(rules.reply_rules(share, server, hops))
            if self._places:
                replies.update(edge_rules.arriving_rules([s for s, _ in routed], self._places))
            entries.update(rules.entry_rules(own[0], routed))
        for name, wanted in (("paths", paths), ("replies", replies)):
            self._draining |= {(rule.switch, rule.key): rule for rule in self._sets[name]}
            self._sets[name] = wanted
            yield
        self._sets["entries"], self._sets["hosts"] = entries, set(self._host_rules())
        yield

    def ports(self) -> dict[str, set[int]]:
        """For each switch, those by which our traffic may enter it."""
        ends = [end for wire in self._wires for end in (wire[:2], wire[2:])]
        ends += [host[:2] for load in self.loads for host in (load.client, load.server) if host]
        found: dict[str, set[int]] = {switch: set() for switch in self._switches}
        for switch, port in ends:
            found[switch].add(port)
        return found

    def retire(self) -> None:
        self._draining.clear()

    def _host_rules(self) -> Iterator[Rule]:
        for host in self.hosts:
            if self._places:
                yield from edge_rules.client_rules(host)
                continue
            paths = {switch: self._trees.hops(host.switch, switch) for switch in self._switches}
            is_ours = IPv4Address(host.address) in EVERYONE
            make = rules.host_rules if is_ours else rules.other_host_rules
            yield from make(host, {s: p[-1].port_b for s, p in paths.items() if p})

    def by_switch(self) -> dict[str, list[Rule]]:
        """Of two rules with one key, the later one holds."""
        found: dict[str, list[Rule]] = {switch: [] for switch in self._switches}
        for group in (self._draining.values(), *self._sets.values()):
            for rule in group:
                found[rule.switch].append(rule)
        return found
