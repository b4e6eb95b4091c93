"""The stages of an experiment on one network, for the API, the commands and the prompt alike."""

import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from rpwa_plugin.errors import InputError, TestbedError
from rpwa_plugin.experiment.bench import Bench
from rpwa_plugin.experiment.live.changes import make, subjects_of
from rpwa_plugin.experiment.rig import Rig
from rpwa_plugin.experiment.settings import Settings
from rpwa_plugin.files import give_to_sudo_user
from rpwa_plugin.planning import Plan, make_plan, repredict, verify_plan
from rpwa_plugin.results.record import Happened, Record
from rpwa_plugin.scenario import (
    Change,
    Event,
    LinkDown,
    Scenario,
    check_change,
    load_scenario,
    topology_from_mininet,
)
from rpwa_plugin.system import linux
from rpwa_plugin.testbed.measured import Delays
from rpwa_plugin.wording import listing
from rpwa_plugin.workload.load import Amount

if TYPE_CHECKING:
    from mininet.net import Mininet
    from mininet.topo import Topo

PathLike = str | os.PathLike[str]
Solve = Callable[..., Plan]


class _Deployed(NamedTuple):
    """What every bench starts from."""

    scenario: Scenario
    delays: Delays
    plan: Plan
    changes: list[Happened]  # made by hand since


class Stages:
    """Each stage runs those before it, if they haven't run.

    The testbed stays as a bench has left it, to be looked at, until the next stage undoes that.
    """

    def __init__(
        self, scenario: Scenario, settings: Settings, net: "Mininet | None" = None
    ) -> None:
        self.scenario, self.settings, self._net = scenario, settings, net
        self.delays: Delays | None = None
        self.last_plan: Plan | None = None
        self._rig: Rig | None = None
        self._stack, self._lock = ExitStack(), threading.RLock()
        self._deployed: _Deployed | None = None
        self._bench: Bench | None = None
        self._disturbed = False
        self._measured_with: object = None

    @property
    def rig(self) -> Rig:
        if self._rig is None:
            raise TestbedError("The testbed is not running. Use it in a `with` block.")
        return self._rig

    def __enter__(self) -> "Stages":
        if self._rig is not None:
            raise TestbedError("The testbed is running already.")
        with ExitStack() as stack:
            self._rig = Rig(self.scenario, self.settings, self._net, self._logs(stack), stack)
            self._namespace = stack.enter_context(linux.open_namespace("thread-self", "net"))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        with self._lock:
            if self._rig:
                linux.enter(self._namespace.fileno())
            self._rig = self.delays = self.last_plan = self._deployed = None
            self._disturbed = False
            self._stack.__exit__(*failure)

    def _logs(self, stack: ExitStack) -> Path:
        if logs := self.settings.logs:
            logs.mkdir(parents=True, exist_ok=True)

            @stack.callback
            def hand_over() -> None:
                for path in (logs, *logs.glob("*.log")):
                    give_to_sudo_user(path)

            return logs
        temporary = Path(tempfile.mkdtemp(prefix="rpwa-logs-"))

        @stack.push
        def remove_unless_named(kind: type[BaseException] | None, *_: object) -> None:
            if kind is not TestbedError:
                shutil.rmtree(temporary, ignore_errors=True)

        return temporary

    def measure(self) -> Delays:
        self._undo_bench()
        self._measured_with, self.delays = self._link_states(), None
        self.delays = self.rig.measure()
        return self.delays

    def measured(self) -> Delays:
        self._undo_bench()
        current = self.delays is not None and self._measured_with == self._link_states()
        return self.delays if self.delays and current else self.measure()

    def _link_states(self) -> object:
        """What the delays depend on. A link may also be taken down through Mininet."""
        return self.rig.scenario.topology.links, self.rig.network.links_up()

    def plan(self, method: Any = "rpwa-d", solve: Solve = make_plan, **options: Any) -> Plan:
        options.setdefault("seed", self.settings.seed)
        delays = self.measured().matrix()
        self.last_plan = solve(self.rig.scenario, method, delays=delays, **options)
        return self.last_plan

    def deploy(self, plan: Plan | None = None) -> Plan:
        """Returns the plan with its predictions for the measured delays."""
        delays, rig = self.measured(), self.rig
        plan = plan or self.last_plan or self.plan()
        check_deployable(rig.scenario, plan, delays.matrix())
        rig.check_limits(plan.apps)
        self.last_plan, self._deployed = repredict(rig.scenario, plan, delays.matrix()), None
        rig.deploy(self.last_plan)
        down = (rig.scenario.topology.links[index] for index in sorted(rig.down_links))
        cuts = dict.fromkeys(LinkDown(link.a, link.b) for link in down)
        changes = [Happened(0.0, cut, subjects_of(rig, cut)) for cut in cuts]
        self._deployed = _Deployed(rig.scenario, delays, self.last_plan, changes)
        return self.last_plan

    def apply(self, change: Change) -> None:
        """Make a change now. From another thread during a bench, it is one of that bench's."""
        check_change(self.scenario, change)
        self.rig.check_limits(events=[Event(0.0, change)])
        if bench := self._bench:
            if not (timetable := bench.timetable):
                raise InputError("The load is not on yet, or no longer. Give the change to bench.")
            with linux.inside(self._namespace):
                timetable.make_now(change)
        else:
            with self.turn():
                self._apply(change)

    @contextmanager
    def turn(self) -> Iterator[None]:
        """One stage at a time, with the calling thread in the testbed's network namespace."""
        with self._lock:
            assert self.rig
            with linux.inside(self._namespace):
                yield

    def _apply(self, change: Change) -> None:
        self._undo_bench()
        subjects = make(self.rig, change)
        if self._deployed:
            self._deployed.changes.append(Happened(0.0, change, subjects))
        else:
            self.last_plan = None

    def bench(
        self,
        amount: Amount,
        seed: int | None = None,
        events: Iterable[Event] = (),
        *,
        may_replan: bool = True,
    ) -> Record:
        """The scenario's events happen, and these too."""
        events = sorted([*self.scenario.events, *events], key=lambda event: event.at_ms)
        for event in events:
            check_change(self.scenario, event.change)
            if not 0 <= event.at_ms < inf:
                raise InputError(f"'{event.change}' is set for {event.at_ms} ms. Give 0 or later.")
        self.rig.check_limits(events=events)
        self._undo_bench()
        if self._deployed is None:
            self.deploy()
        rig, deployed = self.rig, self._deployed
        assert deployed and rig.deployment
        rig.route(deployed.delays.measured_ms)  # a later `measure` must not mix with this plan
        bench = Bench(
            rig, rig.deployment, deployed.scenario, deployed.delays, deployed.changes, events
        )
        amount = amount.or_default(replace(rig.scenario, events=tuple(events)))
        self._bench, self._disturbed = bench, True
        try:
            seed = self.settings.seed if seed is None else seed
            record = bench.run(amount, seed, may_replan=may_replan)
        finally:
            self._bench = None
        history = record.history
        self._disturbed = len(history.events) > len(deployed.changes) or bool(history.steps)
        self._disturbed |= bool(history.faults or record.offered.unfinished)
        return record

    def _undo_bench(self) -> None:
        rig, deployed = self.rig, self._deployed
        if self._disturbed and deployed:
            rig.scenario = deployed.scenario
            rig.network.shape(rig.shapes())
            rig.set_down_links(frozenset())
            rig.route(deployed.delays.measured_ms)
            rig.deploy(deployed.plan)
            rig.connect_hosts()
            for earlier in deployed.changes:
                make(rig, earlier.change)
        self._disturbed = False


def check_deployable(scenario: Scenario, plan: Plan, delays: Any, name: str = "The plan") -> None:
    """A plan that only misses deadlines may be deployed: the run will show by how much."""
    faults = [f.message for f in verify_plan(scenario, plan, delays) if f.kind != "deadline"]
    if faults:
        raise InputError(
            f"{name} does not fit {scenario.source}. {listing(faults, ' ')} Plan again."
        )


def scenario_on(source: "Topo | Mininet", path: PathLike) -> Scenario:
    topology, remarks = topology_from_mininet(source)
    scenario = load_scenario(path, topology=topology)
    return replace(scenario, warnings=(*remarks, *scenario.warnings))
