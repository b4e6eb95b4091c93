"""The Python API of the testbed. docs/python.md describes it."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any

from rpwa_plugin.errors import InputError
from rpwa_plugin.experiment.settings import Settings
from rpwa_plugin.experiment.stages import PathLike, Stages, scenario_on
from rpwa_plugin.planning import Plan, make_plan
from rpwa_plugin.results.results import Results, evaluate
from rpwa_plugin.scenario import Change, Event, Scenario, load_scenario
from rpwa_plugin.testbed.deployment import service_of
from rpwa_plugin.testbed.measured import Delays
from rpwa_plugin.wording import listing
from rpwa_plugin.workload.load import Amount

if TYPE_CHECKING:
    from mininet.net import Mininet
    from mininet.node import Host
    from mininet.topo import Topo


class Testbed:
    """A network with clients, a controller and, once deployed, edge servers. It needs root.

    Use it in a `with` block. Meanwhile the calling thread is in the testbed's network namespace.
    """

    __test__ = False  # pytest would collect it by its name

    def __init__(
        self,
        scenario: Scenario | PathLike,
        *,
        topo: "Topo | None" = None,
        dilation: float | None = None,
        seed: int = 0,
        controller: str = "os-ken",
        apps: Iterable[PathLike] = (),
        logs: PathLike | None = None,
    ) -> None:
        if not isinstance(scenario, Scenario):
            scenario = load_scenario(scenario) if topo is None else scenario_on(topo, scenario)
            _warn_of(scenario)
        elif topo is not None:
            raise InputError("With a topo, give the path of the scenario's file.")
        folder = None if logs is None else Path(logs)
        settings = Settings(dilation, controller, tuple(map(Path, apps)), seed, folder)
        self._stages = Stages(scenario, settings)

    @classmethod
    def attach(cls, net: "Mininet", scenario: PathLike, **options: Any) -> "Testbed":
        """A testbed on a network that you have started. The options are the constructor's."""
        testbed = cls(_warn_of(scenario_on(net, scenario)), **options)
        testbed._stages = Stages(testbed.scenario, testbed._stages.settings, net)
        return testbed

    def __enter__(self) -> "Testbed":
        self._stages.__enter__()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._stages.__exit__(kind, error, traceback)

    @property
    def scenario(self) -> Scenario:
        return self._stages.scenario

    @property
    def net(self) -> "Mininet":
        return self._stages.rig.network.net

    @property
    def dilation(self) -> float:
        return self._stages.rig.dilation

    def client(self, ap: str) -> "Host":
        """The Mininet host at an access point."""
        return self._stages.rig.clients[
            _known(ap, self.scenario.access_points, "access point")
        ].host

    def service(self, type: str) -> tuple[str, int]:
        """The address and port at which every client finds this type."""
        return service_of(self.scenario, _known(type, self.scenario.types, "type"))

    def measure(self) -> Delays:
        """Probe every link, and fix the routes."""
        with self._stages.turn():
            return self._stages.measure()

    def plan(self, method: Any = "rpwa-d", **options: Any) -> Plan:
        """Plan from the measured delays. The options are those of `make_plan`."""
        with self._stages.turn():
            return self._stages.plan(method, make_plan, **options)

    def deploy(self, plan: Plan | None = None) -> Plan:
        """Start the servers and apps of this plan, or else the last one, and steer to them."""
        with self._stages.turn():
            deployed = self._stages.deploy(plan)
            self._stages.rig.connect_hosts()
        return deployed

    def apply(self, change: Change) -> None:
        """Make a change now. The controller reroutes at once; a new plan waits for a bench."""
        self._stages.apply(change)

    def bench(
        self,
        requests: int | None = None,
        *,
        duration_s: float | None = None,
        seed: int | None = None,
        events: Iterable[Event] = (),
        replan: bool = True,
    ) -> Results:
        """Offer load, until the first limit is reached. Without one, 1000 requests.

        The scenario's events happen, and these too. The next stage undoes them.
        If Ctrl-C or a failure cuts it short, the exception's `results` holds what there was.
        """
        amount = Amount(requests, duration_s)
        with self._stages.turn():
            record = self._stages.bench(amount, seed, events, may_replan=replan)
        results = evaluate(record)
        if error := record.offered.cut_short_by:
            vars(error)["results"] = results
            raise error
        return results


def _warn_of(scenario: Scenario) -> Scenario:
    for text in scenario.warnings:
        warnings.warn(text, stacklevel=3)
    return scenario


def _known(name: str, names: Iterable[str], what: str) -> str:
    if name not in names:
        raise InputError(f"There is no {what} {name!r}. The scenario has {listing(list(names))}.")
    return name
