"""The stages of an experiment on one network, for the API, the commands and the prompt alike."""

import os
import shutil
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rpwa_plugin.errors import InputError, TestbedError
from rpwa_plugin.experiment.bench import bench
from rpwa_plugin.experiment.rig import Rig
from rpwa_plugin.experiment.settings import Settings
from rpwa_plugin.files import give_to_sudo_user
from rpwa_plugin.planning import Plan, make_plan, repredict, verify_plan
from rpwa_plugin.planning.wording import listing
from rpwa_plugin.results.record import Record
from rpwa_plugin.scenario import Scenario, load_scenario, topology_from_mininet
from rpwa_plugin.testbed.measured import Delays
from rpwa_plugin.workload.load import Amount

if TYPE_CHECKING:
    from mininet.net import Mininet
    from mininet.topo import Topo

PathLike = str | os.PathLike[str]


class Stages:
    """Each stage runs those before it, if they haven't run."""

    def __init__(
        self, scenario: Scenario, settings: Settings, net: "Mininet | None" = None
    ) -> None:
        self.scenario, self.settings, self._net = scenario, settings, net
        self.delays: Delays | None = None
        self.last_plan: Plan | None = None
        self._rig: Rig | None = None
        self._stack = ExitStack()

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
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._rig = self.delays = self.last_plan = None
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
        self.delays = self.rig.measure()
        return self.delays

    def measured(self) -> Delays:
        return self.delays or self.measure()

    def plan(self, method: Any = "rpwa-d", **options: Any) -> Plan:
        options.setdefault("seed", self.settings.seed)
        self.last_plan = make_plan(
            self.scenario, method, delays=self.measured().matrix(), **options
        )
        return self.last_plan

    def deploy(self, plan: Plan | None = None) -> Plan:
        """Returns the plan with its predictions for the measured delays."""
        plan, matrix = plan or self.last_plan or self.plan(), self.measured().matrix()
        check_deployable(self.scenario, plan, matrix)
        self.last_plan = repredict(self.scenario, plan, matrix)
        self.rig.deploy(self.last_plan)
        return self.last_plan

    def bench(self, amount: Amount, seed: int | None = None) -> Record:
        if self.rig.deployment is None:
            self.deploy()
        assert self.rig.deployment is not None
        seed = self.settings.seed if seed is None else seed
        return bench(self.rig, self.rig.deployment, self.measured(), amount.or_default(), seed)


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
