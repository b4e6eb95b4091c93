"""Following a changing network: new routes, and a new plan when the old one no longer holds."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from math import inf

from rpwa_plugin.experiment.forwarding import Detection
from rpwa_plugin.experiment.parts import Parts
from rpwa_plugin.experiment.watch import Watch
from rpwa_plugin.planning import Plan, verify_plan
from rpwa_plugin.planning.plan import Share, without
from rpwa_plugin.planning.prediction import under_demand
from rpwa_plugin.planning.replan import moved_loads, replan
from rpwa_plugin.results.record import Delays, Finding, Step
from rpwa_plugin.scenario.model import Scenario
from rpwa_plugin.wording import counted, share

_WORTH_A_MOVE = 0.01  # a plan that holds gives way only to one that admits this much more


class Reactor:
    """`known` and `delays` are what the deployed plan was made for."""

    def __init__(
        self,
        parts: Parts,
        known: Scenario,
        delays: Delays,
        model_ms: Callable[[float], float],
        may_replan: bool,
        longest_request_s: float,
    ) -> None:
        assert parts.deployment
        self._parts, self._deployment = parts, parts.deployment
        self._known, self._delays = known, delays
        self._model_ms, self._may_replan = model_ms, may_replan
        self._longest_request_s, self._retire_at = longest_request_s, inf
        self._watch = Watch(parts, known, delays)
        self.findings: list[Finding] = []
        self.steps: list[Step] = []

    def tick(self, *, load_is_on: bool) -> None:
        """Call it many times a second."""
        if seen := self._watch.look(load_is_on=load_is_on):
            self._react(seen, self._may_replan and load_is_on)
        wanted = {app.name for app in self._deployment.plan.apps}
        for container in self._deployment.running():
            if container.app.name not in wanted and self._watch.has_drained(container.app.name):
                self._deployment.stop_app(container.app.name)
        if time.monotonic() > self._retire_at:
            self._retire_at = inf
            self._parts.controller.retire()

    def _react(self, seen: Sequence[Detection], may_replan: bool) -> None:
        for detection in seen:
            self._say(self._model_ms(detection.at), detection.text)
        links = [s for s in seen if any(what in ("link", "route") for what, _ in s.subjects)]
        step = self._reroute(links) if links else None
        now = replace(self._known, demand_rps=self._watch.demand_rps())
        if self._watch.dead_sites and self._deployment.plan.failover:
            step = self._fail_over(now, may_replan) or step
        plan = self._under(now, self._deployment.plan)
        holds = self._holds(now, plan)
        planned = {(load.ap, load.type) for load in self._deployment.plan.assignments}
        # A new load is turned away whole until a plan has it, however small it is.
        worth = _WORTH_A_MOVE if now.demand_rps.keys() <= planned else 1e-9
        if may_replan and (not holds or plan.admitted_fraction < 1 - worth):
            new = replan(
                now,
                self._deployment.plan,
                self._delays,
                dead_sites=self._watch.dead_sites,
                dead_apps=self._watch.dead_apps,
                used_names=set(self._deployment.containers),
            )
            if not holds or new.admitted_fraction > plan.admitted_fraction + worth:
                step, holds = self._switch_to(new), True
        self.findings += [
            Finding(self._model_ms(s.at), s.subjects, s.text, step, holds) for s in seen if s.text
        ]

    def _under(self, now: Scenario, plan: Plan) -> Plan:
        return under_demand(now, replace(plan, failover={}), self._delays)

    def _fail_over(self, now: Scenario, may_replan: bool) -> Step | None:
        """To the stored layout. If more has changed than that foresaw, a new plan is better."""
        site, *others = self._watch.dead_sites
        stored = without(now, self._deployment.plan, site)
        started = self._deployment.containers
        if others or any(app.name in started and started[app.name].stopped for app in stored.apps):
            return None
        stored = self._under(now, stored)
        if may_replan and not self._holds(now, stored):
            return None
        return self._switch_to(stored, f"the stored layout without {site}")

    def _holds(self, now: Scenario, plan: Plan) -> bool:
        used = {load.app for load in plan.assignments}
        dead_sites, dead_apps = self._watch.dead_sites, self._watch.dead_apps
        if any(a.site in dead_sites or a.name in dead_apps for a in plan.apps if a.name in used):
            return False
        faults = verify_plan(now, plan, self._delays)
        return not any(fault.kind in ("route", "deadline") for fault in faults)

    def _reroute(self, seen: Sequence[Detection]) -> Step | None:
        before = self._delays
        self._delays = self._watch.routes.reroute(self._parts.scenario)
        self._deployment.steer()
        started = min(detection.since or detection.at for detection in seen)
        done = max(detection.rerouted_at or time.monotonic() for detection in seen)
        plan = self._deployment.plan
        old, new = (_routes(delays, plan) for delays in (before, self._delays))
        moved = sum(old.get(load) != new.get(load) for load in old.keys() | new.keys())
        cut_off = f", {len(old.keys() - new.keys())} cut off" if old.keys() - new.keys() else ""
        text = f"{counted(moved, 'load')} rerouted{cut_off}" if moved else ""
        step = self._step(started, done, "rerouted", text, 0)
        return step if moved else None

    def _switch_to(self, plan: Plan, name: str = "new plan") -> Step:
        """Make before break. The old apps and rules stay until they have drained."""
        moved = moved_loads(self._deployment.plan, plan)
        new = self._deployment.launch(plan)
        started = time.monotonic()
        self._deployment.switch_to(plan)
        text = (
            f"{name}: {counted(moved, 'load')} moved, {counted(new, 'app')} started, "
            f"admits {share(plan.admitted_fraction)}"
        )
        return self._step(started, time.monotonic(), "replanned", text, moved)

    def _step(self, started: float, done: float, kind: str, text: str, moved: int) -> Step:
        self._retire_at = done + self._longest_request_s
        span_ms = self._model_ms(started), self._model_ms(done)
        self.steps.append(Step(*span_ms, kind, text, self._deployment.plan, self._delays, moved))
        self._say(span_ms[1], text)
        return self.steps[-1]

    def _say(self, at_ms: float, text: str) -> None:
        if text:
            self._parts.reporter.say(f"At {at_ms:.0f} ms: {text}")


def _routes(delays: Delays, plan: Plan) -> dict[Share, object]:
    ways_back = delays.ways_back_of(plan)
    return {load: (path, ways_back[load]) for load, path in delays.paths_of(plan).items()}
