"""A run as stretches of time in which nothing changed."""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from math import inf

from rpwa_plugin.admission import is_admitted
from rpwa_plugin.planning.plan import App, Assignment, Plan, Share, by_share
from rpwa_plugin.planning.prediction import under_demand
from rpwa_plugin.queueing.trips import Trip, round_trip
from rpwa_plugin.results.record import Delays, Happened, Record, Sample, Step
from rpwa_plugin.scenario.events import Subject
from rpwa_plugin.scenario.model import Load, Scenario
from rpwa_plugin.simulation.flows import Flow, flows_of


@dataclass(frozen=True)
class Phase:
    """The true state of the testbed from one change to the next."""

    from_ms: float
    settled_ms: float  # until then, the phase before it may still apply to a request
    scenario: Scenario  # with the true demand and delays
    plan: Plan
    plan_number: int
    delays: Delays
    down: frozenset[Subject] = frozenset()
    ports: Mapping[tuple[str, str, float], int] = field(default_factory=dict)  # as in `Offered`
    is_reaction: bool = False  # whether new routes or a new plan began it, and not an event

    @cached_property
    def apps(self) -> dict[str, App]:
        return {app.name: app for app in self.plan.apps}

    @cached_property
    def assigned(self) -> dict[Share, str | None]:
        return {key: share.app for key, share in by_share(self.plan).items()}

    @cached_property
    def _split(self) -> dict[Load, dict[Share, Assignment]]:
        found: dict[Load, dict[Share, Assignment]] = {}
        for key, share in by_share(self.plan).items():
            if key != (load := (share.ap, share.type)):
                found.setdefault(load, {})[key] = share
        return found

    def share_of(self, sample: Sample) -> Share:
        """Its load, or the share of it that the switch's rules give to its source port.

        Those that are turned away are counted with the shares in the same proportions.
        """
        if not (shares := self._split.get((sample.ap, sample.type))):
            return sample.ap, sample.type
        offered_rps = sum(share.offered_rps for share in shares.values())
        keys = [key for key in shares if key in self.paths] or list(shares)
        ends = list(accumulate(shares[key].admitted_rps / offered_rps for key in keys))
        if (admitted := ends[-1]) < 1 - 1e-9:
            ends += [admitted + (1 - admitted) * end / admitted for end in ends]
        port = self.ports.get((sample.ap, sample.type, sample.sent_ms), 0)
        number = next((n for n, end in enumerate(ends[:-1]) if is_admitted(port, end)), -1)
        return keys[number % len(keys)]

    @cached_property
    def paths(self) -> dict[Share, tuple[int, ...]]:
        return self.delays.paths_of(self.plan)

    @cached_property
    def ways_back(self) -> dict[Share, tuple[int, ...]]:
        return self.delays.ways_back_of(self.plan)

    @cached_property
    def unknown_routes(self) -> set[Share]:
        return self.delays.unknown_of(self.plan)

    @cached_property
    def trips(self) -> dict[Share, tuple[Trip, Trip]]:
        """Of each load's request and reply."""
        links, types = self.scenario.topology.links, self.scenario.types
        return {
            key: round_trip(links, path, key[0], types[key[1]].messages, self.ways_back[key])
            for key, path in self.paths.items()
        }

    @cached_property
    def flows(self) -> list[Flow]:
        """The loads that can be answered."""
        whole = {load: p for load, p in self.paths.items() if not self.needs(load) & self.down}
        return flows_of(self.scenario, self.as_run, whole, self.ways_back)

    @cached_property
    def as_run(self) -> Plan:
        """The plan under the true demand. A load that can get no answer has no prediction."""
        plan = under_demand(self.scenario, self.plan, self.delays)
        loads = []
        for key, load in by_share(plan).items():
            if key not in self.paths:
                app = load.app if key[:2] in self._split else None  # which tells shares apart
                load = replace(load, app=app, admitted_rps=0.0, predicted_ms=None)
            elif self.needs(key) & self.down:
                load = replace(load, predicted_ms=None)
            loads.append(load)
        return replace(plan, assignments=tuple(loads))

    def needs(self, load: Share) -> set[Subject]:
        """The links, server and app that a request of this load depends on."""
        if load not in self.paths or (name := self.assigned[load]) is None:
            return set()
        links = (("link", index) for index in (*self.paths[load], *self.ways_back[load]))
        return {("app", name), ("server", self.apps[name].site), *links}

    def conditions(self, sample: Sample) -> tuple[App, Trip, Trip] | None:
        """The app that served it and its trips, if those are known and all on them was up."""
        load = self.share_of(sample)
        if sample.app is None or self.assigned.get(load) != sample.app or load not in self.paths:
            return None
        if load in self.unknown_routes or (self.down and self.down & self.needs(load)):
            return None
        return self.apps[sample.app], *self.trips[load]

    def after(self, change: Happened | Step) -> "Phase":
        if isinstance(change, Step):
            return replace(
                self,
                from_ms=change.from_ms,
                settled_ms=max(change.done_ms, self.settled_ms),
                plan=change.plan,
                plan_number=self.plan_number + (change.kind == "replanned"),
                delays=change.delays,
                is_reaction=True,
            )
        scenario, down = change.change.applied_to(self.scenario), self.down
        if change.change.state:
            down = (
                down | change.subjects if change.change.state == "down" else down - change.subjects
            )
        links = enumerate(zip(self.scenario.topology.links, scenario.topology.links, strict=True))
        delays = self.delays.with_links_ms(  # predict from a new delay until it has been measured
            {index: new.delay_ms for index, (old, new) in links if old.delay_ms != new.delay_ms}
        )
        settled_ms = max(change.at_ms, self.settled_ms)
        return replace(
            self,
            from_ms=change.at_ms,
            settled_ms=settled_ms,
            scenario=scenario,
            delays=delays,
            down=down,
            is_reaction=False,
        )


class Phases:
    """All phases of a run, and which of them a request met."""

    def __init__(self, record: Record) -> None:
        history = record.history
        changes: list[tuple[float, Happened | Step]] = [
            (event.at_ms, event) for event in history.events if event.subjects
        ]
        at_ms = 0.0
        for step in history.steps:  # a reroute may have been heard of after a later step
            at_ms = max(at_ms, step.from_ms)
            changes.append((at_ms, replace(step, from_ms=at_ms)))
        self.all = [
            Phase(
                0.0, 0.0, record.scenario, record.plan, 1, record.delays, ports=record.offered.ports
            )
        ]
        for _, change in sorted(changes, key=lambda timed: timed[0]):
            self.all.append(self.all[-1].after(change))
        slowest_ms = max((s.latency_ms or 0.0 for s in record.offered.samples), default=0.0)
        deadline_ms = max(kind.deadline_ms for kind in record.scenario.types.values())
        self.longest_ms = 2 * slowest_ms + deadline_ms  # that a lost request can be under way
        self._starts = [-inf, *(phase.from_ms for phase in self.all[1:])]

    def number_at(self, at_ms: float) -> int:
        return bisect_right(self._starts, at_ms) - 1

    def at(self, at_ms: float) -> Phase:
        return self.all[self.number_at(at_ms)]

    def before(self, at_ms: float) -> Phase:
        return self.all[bisect_left(self._starts, at_ms) - 1]

    def trips_of(self, sample: Sample) -> tuple[Trip, Trip] | None:
        """As things stood when it was sent."""
        phase = self.at(sample.sent_ms)
        return phase.trips.get(phase.share_of(sample))

    def met_by(self, sent_ms: float, latency_ms: float) -> list[Phase]:
        """Those that a request may have met on its way, oldest first."""
        first = self.number_at(sent_ms)
        while first and sent_ms < self.all[first].settled_ms:
            first -= 1
        return self.all[first : self.number_at(sent_ms + latency_ms) + 1]

    def steady_app(self, sample: Sample, end_ms: float) -> App | None:
        """The app that served it, if nothing on its way changed meanwhile."""
        met = self.met_by(sample.sent_ms, end_ms - sample.sent_ms)
        first, *later = (phase.conditions(sample) for phase in met)
        return first[0] if first and all(other == first for other in later) else None

    def broken_for(self, lost: Sample) -> set[Subject]:
        """What a lost request needed, and was down while it was under way."""
        taken = self.met_by(lost.sent_ms, 0.0)
        needs = set().union(*(phase.needs(phase.share_of(lost)) for phase in taken))
        met = self.met_by(lost.sent_ms, self.longest_ms)
        return {subject for phase in met for subject in phase.down & needs}

    def number_of(self, sample: Sample) -> int:
        """The phase in which it was sent, or else that of the failure that it met."""
        sent_in = self.number_at(sample.sent_ms)
        if sample.outcome != "lost" or not (broken := self.broken_for(sample)):
            return sent_in
        met = range(sent_in + 1 - len(self.met_by(sample.sent_ms, 0.0)), len(self.all))
        return next((number for number in met if self.all[number].down & broken), sent_in)
