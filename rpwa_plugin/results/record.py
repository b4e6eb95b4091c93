"""All that a run observed. Results are computed from this alone."""

from collections.abc import Mapping
from dataclasses import dataclass

from rpwa_plugin.planning.plan import Plan
from rpwa_plugin.scenario.events import Change
from rpwa_plugin.scenario.model import Scenario
from rpwa_plugin.testbed.measured import Delays
from rpwa_plugin.workload.load import Offered

# ("link", index), ("server", site), ("app", name) or ("load", (access point, type))
Subject = tuple[str, object]


@dataclass(frozen=True)
class AppUsage:
    """An app's CPU while it was under load."""

    name: str
    site: str
    cpu_ghz: float
    quota_cores: float
    used_percent: float  # of its quota
    throttled_percent: float  # of the time


@dataclass(frozen=True)
class Setup:
    """What it takes to repeat a run."""

    seed: int
    requests: int | None
    duration_s: float | None
    dilation: float
    replan: bool
    backends: Mapping[str, str]
    hop_overhead_wall_ms: float
    command: tuple[str, ...] | None


@dataclass(frozen=True)
class Happened:
    """An event, when it really happened. Without subjects, it named something that wasn't there."""

    at_ms: float
    change: Change
    subjects: frozenset[Subject]


@dataclass(frozen=True)
class Step:
    """New routes or a new plan. Between its two times, a request may go either way."""

    from_ms: float
    done_ms: float
    kind: str  # rerouted or replanned
    text: str  # empty if no load was touched
    plan: Plan
    delays: Delays
    moved_loads: int


@dataclass(frozen=True)
class Finding:
    """Something that watching the network showed."""

    at_ms: float
    subjects: frozenset[Subject]
    text: str
    reaction: Step | None
    plan_holds: bool  # after the reaction


@dataclass(frozen=True)
class History:
    events: tuple[Happened, ...] = ()
    findings: tuple[Finding, ...] = ()
    steps: tuple[Step, ...] = ()
    restarts_ms: tuple[float, ...] = ()  # of the controller
    faults: tuple[tuple[float, str], ...] = ()  # apps that died, though no event said so

    @property
    def replans(self) -> list[Step]:
        return [step for step in self.steps if step.kind == "replanned"]


@dataclass(frozen=True)
class Record:
    scenario: Scenario
    delays: Delays
    plan: Plan
    offered: Offered
    usage: tuple[AppUsage, ...]
    setup: Setup
    versions: Mapping[str, str]  # of the programs that made the testbed
    history: History = History()
