"""What the gates measured of the user's programs, and what follows from it."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from math import inf, isfinite
from statistics import fmean
from typing import NamedTuple

import numpy as np

from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.planning.plan import App
from rpwa_plugin.planning.prediction import app_loads_rps
from rpwa_plugin.results.calls import calls_of
from rpwa_plugin.results.phases import Phases
from rpwa_plugin.results.record import AppUsage, Record, Turn
from rpwa_plugin.wording import listing, scientific

FEWEST = 5  # requests that tell a mean and its error
_FEWEST_OF_ITS_OWN = 30  # an app with fewer is taken to be like all of its type
_CYCLES_OFF = 0.2  # from the declared ones, for a note
_WAITING_SHARE = 0.05  # of a request's time in an idle app, for a note
_UNKNOWN_SHARE = 0.05  # of the latency, or of the processor
_TIMERS_VARY = 1.5  # in their cost, from the second in which it was measured


class Work(NamedTuple):
    """What one request asked of a program."""

    cycles: float
    after_cycles: float  # the part that its reply did not wait for
    waiting_ms: float


class Processor:
    """An ideal app: one FIFO processor, and workers that each keep a request through its wait."""

    def __init__(self, workers: float) -> None:
        self._free_ms = -inf
        self._workers_ms = [-inf] * int(workers) if isfinite(workers) else []

    def serve(self, arrival_ms: float, cpu_ms: float, waiting_ms: float) -> float:
        """When this request is done. Call it in order of arrival."""
        self._free_ms = max(self._free_ms, arrival_ms, *self._workers_ms[:1]) + cpu_ms
        if self._workers_ms:
            heapq.heapreplace(self._workers_ms, self._free_ms + waiting_ms)
        return self._free_ms + waiting_ms

    def keep_until(self, until_ms: float) -> None:
        self._free_ms = max(self._free_ms, until_ms)


def with_measured_bytes(record: Record) -> Record:
    """The scenario declares no sizes for a program's messages. They matter on links."""
    turns: dict[str, list[Turn]] = defaultdict(list)
    plans = record.plan, *(step.plan for step in record.history.replans)
    for name, type_name in {app.name: app.type for plan in plans for app in plan.apps}.items():
        turns[type_name] += [t for t in Turn.finished(record.offered.turns.get(name, ())) if t.ap]
    types, answered = dict(record.scenario.types), _answered(record)
    for name, kind in types.items():
        if kind.service and turns[name]:
            count = answered[name] if kind.service.function else 0
            there, back = (
                round(sum(sizes) / max(count or np.count_nonzero(sizes), 1))
                for sizes in ([t.bytes_in for t in turns[name]], [t.bytes_out for t in turns[name]])
            )
            types[name] = replace(kind, request_bytes=max(there, 1), reply_bytes=max(back, 1))
    return replace(record, scenario=replace(record.scenario, types=types))


def _answered(record: Record) -> Counter[str]:
    return Counter(sample.type for sample in record.offered.samples if sample.outcome == "ok")


class Programs:
    """The programs of one run."""

    def __init__(self, record: Record, phases: Phases) -> None:
        self.calls, self.unfollowed = calls_of(record, phases)
        self._record, self._last = record, phases.all[-1]
        self._apps = {name: app for phase in phases.all for name, app in phase.apps.items()}
        self._turns = {app: Turn.finished(log) for app, log in record.offered.turns.items()}
        self._work: dict[str, list[Work]] = defaultdict(list)
        for visit in record.offered.visits:
            if visit and visit.app and (turn := visit.turn):
                self._work[visit.app].append(Work(turn.cycles, turn.after_cycles, turn.waiting_ms))
        self._add_calls(phases)
        self._of_type: dict[str, list[Work]] = defaultdict(list)
        for name, work in self._work.items():
            self._of_type[self._apps[name].type] += work
        self.overlapping = self._overlapping()
        self.times_ms = cache(self._times_ms)

    def _add_calls(self, phases: Phases) -> None:
        """What a program does beside the replies that a call waits for is shared among all."""
        paths = defaultdict(list)
        for call in self.calls:
            paths[call.sample.app or ""].append(call.path)
        asked = Counter(
            phases.at(sample.sent_ms).assigned.get((sample.ap, sample.type))
            for sample in (self._record.offered.samples if self.calls else ())
            if sample.outcome != "rejected"
        )
        for name, own in paths.items():
            awaited = [sum(turn.cycles - turn.after_cycles for turn in path) for path in own]
            total = sum(turn.cycles for turn in self._turns[name] if turn.ap)
            rest = max(total / asked[name] - fmean(awaited), 0.0)
            for cycles, path in zip(awaited, own, strict=True):
                self._work[name].append(Work(cycles + rest, rest, sum(t.waiting_ms for t in path)))

    def workers(self, app: str | None) -> float:
        """As its gate took it."""
        gated = self._record.gated.get(app or "")
        return (gated and gated.workers) or 1

    def usage(self) -> tuple[AppUsage, ...]:
        return tuple(
            replace(
                app,
                measured_cycles_per_request=fmean(request.cycles for request in work),
                waiting_ms=fmean(request.waiting_ms for request in work),
            )
            if (work := self._work.get(app.name))
            else app
            for app in self._record.usage
        )

    def _times_ms(self, app: App) -> tuple[Floats, Floats] | None:
        """For each measured request, how long it keeps others waiting, and the rest of its time.

        The rest is waiting that overlaps with other requests, less the work after the reply.
        """
        work = self._work.get(app.name, [])
        work = work if len(work) >= _FEWEST_OF_ITS_OWN else self._of_type.get(app.type, [])
        if len(work) < FEWEST:
            return None
        cycles, after_cycles, waiting_ms = np.array(work).T
        cpu_ms = np.maximum(cycles, 1.0) / app.cpu_ghz / 1e6
        busy_ms = np.maximum(cpu_ms, (cpu_ms + waiting_ms) / self.workers(app.name))
        return busy_ms, cpu_ms - after_cycles / app.cpu_ghz / 1e6 + waiting_ms - busy_ms

    def service_ms(self, apps: Sequence[App]) -> dict[str, float]:
        """The mean service time of those of these apps that are measured programs."""
        found = {app.name: self.times_ms(app) for app in apps if app.type in self._of_type}
        return {name: float(times[0].mean()) for name, times in found.items() if times}

    def _overlapping(self) -> dict[str, float]:
        """The types whose latency depends on how their programs handle many requests at once.

        With the most workers that one was found to have, or 0 if that could not be found.
        """
        spared_ms, workers = defaultdict[str, float](float), defaultdict[str, float](float)
        awaited = [(v.app, v.turn) for v in self._record.offered.visits if v and v.turn]
        awaited += [(call.sample.app, turn) for call in self.calls for turn in call.path]
        waits_ms = {(app, turn.number): turn.waiting_ms for app, turn in awaited}
        for name, turns in self._turns.items():
            if (found := self._record.gated[name].workers) != 1:
                app, one, many = self._apps[name], Processor(1), Processor(inf)
                workers[app.type] = max(workers[app.type], found or 0)
                for turn in turns:
                    waiting_ms = waits_ms.get((name, turn.number))
                    job = turn.arrived_ms, turn.cycles / app.cpu_ghz / 1e6, waiting_ms or 0.0
                    spared = one.serve(*job) - many.serve(*job)
                    spared_ms[app.type] += 0.0 if waiting_ms is None else spared
        latency_ms = defaultdict[str, float](float)
        for sample in self._record.offered.samples:
            latency_ms[sample.type] += sample.latency_ms or 0.0
        return {
            name: workers[name]
            for name, ms in spared_ms.items()
            if ms > _UNKNOWN_SHARE * latency_ms[name] > 0
        }

    def warnings(self) -> Iterator[str]:
        for name, workers in self.overlapping.items():
            how_many = f"up to {workers:g}" if isfinite(workers) else "many"
            yield (
                f"{name} works on {how_many} requests at once, so its emulation error is unknown. "
                "Its latencies assume that their waits don't slow each other. For a trusted run, "
                "give it one worker."
                if workers
                else f"{name} waits for only some requests, so rpwa could not find whether it "
                "works on many at once, and its emulation error is unknown. Its latencies are "
                "those of one worker."
            )
        rps = app_loads_rps(self._last.as_run)
        if held := [
            f"{name} ({gated.after_ms:.2g} ms)"
            for name, gated in self._record.gated.items()
            if gated.after_ms / 1e3 * rps.get(name, 0.0) > _UNKNOWN_SHARE
            and self._record.setup.dilation > 1
        ]:
            yield (
                f"{listing(held)} waits after each reply, and takes no request meanwhile. That "
                "wait belongs to no request, and is not dilated. Have it wait before the reply."
            )
        if busy := list(self._busy_between_requests()):
            yield (
                f"{listing(busy)} computed between requests. What that would cost them on the "
                "planned processor is unknown. Turn that work off, or do it before the reply."
            )

    def _busy_between_requests(self) -> Iterator[str]:
        """Timers are not dilated, so their work counts by the wall's clock, and other work not."""
        for name, turns in self._turns.items():
            _, cycles, idle_hz, wall_s, _ = self._record.gated[name]
            hz, own = self._apps[name].cpu_ghz * 1e9, sum(turn.cycles for turn in turns)
            deferred = cycles - own - _TIMERS_VARY * idle_hz * wall_s
            deferred *= deferred > _UNKNOWN_SHARE * own
            share = idle_hz / hz + deferred / (self._record.setup.clock.wall_rate(hz) * wall_s)
            if share > _UNKNOWN_SHARE:
                yield f"{name} ({min(share, 1):.0%} of its processor)"

    def notes(self) -> Iterator[str]:
        for name, work in self._of_type.items():
            if len(work) < FEWEST:
                continue
            kind = self._record.scenario.types[name]
            cycles, _, waiting_ms = (fmean(column) for column in zip(*work, strict=True))
            if abs(cycles / kind.cycles_per_request - 1) > _CYCLES_OFF:
                yield (
                    f"{name} needs {scientific(cycles)} cycles a request, not the declared "
                    f"{scientific(kind.cycles_per_request)}. The long run uses what was "
                    "measured, but the plan and the prediction do not. Correct its "
                    "cycles_per_request."
                )
            if waiting_ms > _WAITING_SHARE * (waiting_ms + cycles / kind.max_cpu_ghz / 1e6):
                yield (
                    f"{name} waits {waiting_ms:.3g} ms a request, as for a timer, a disk or a "
                    "database. The plan and the prediction leave that out."
                )
        if full := sorted(self._overloaded()):
            yield f"{listing(full)} got more work than the planned processor can do."

    def _overloaded(self) -> Iterator[str]:
        rps = app_loads_rps(self._last.as_run)
        for name, ms in self.service_ms(self._last.plan.apps).items():
            if rps.get(name, 0.0) * ms >= 1e3:
                yield name
