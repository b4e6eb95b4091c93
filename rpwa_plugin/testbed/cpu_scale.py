"""How much of a real core stands for one of the model's GHz."""

from dataclasses import dataclass

from rpwa_plugin.planning.plan import Plan
from rpwa_plugin.scenario.model import AppType

APPS_SHARE = 0.5  # of the machine, for all apps together; the rest moves packets
_MOST_CORES_AN_APP = 0.25


@dataclass(frozen=True)
class CpuScale:
    built_in: float  # cores a GHz; the built-in app scales its work to match
    own: float  # a user's program does a fixed amount of work, so its cycles are real ones

    @classmethod
    def of(cls, plan: Plan, dilation: float, cores: float, core_ghz: float) -> "CpuScale":
        return cls(built_in_cores_per_ghz(plan, cores), 1 / (core_ghz * dilation))

    def cores_per_ghz(self, kind: AppType) -> float:
        return self.own if kind.service else self.built_in


def built_in_cores_per_ghz(plan: Plan, cores: float) -> float:
    sizes = [app.cpu_ghz for app in plan.apps] or [1.0]
    return min(APPS_SHARE * cores / sum(sizes), _MOST_CORES_AN_APP / max(sizes))
