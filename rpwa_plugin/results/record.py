"""All that a run observed. Results are computed from this alone."""

from collections.abc import Mapping
from dataclasses import dataclass

from rpwa_plugin.planning.plan import Plan
from rpwa_plugin.scenario.model import Scenario
from rpwa_plugin.testbed.measured import Delays
from rpwa_plugin.workload.load import Offered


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
    backends: Mapping[str, str]
    hop_overhead_wall_ms: float


@dataclass(frozen=True)
class Record:
    scenario: Scenario
    delays: Delays
    plan: Plan
    offered: Offered
    usage: tuple[AppUsage, ...]
    setup: Setup
    versions: Mapping[str, str]  # of the programs that made the testbed
