"""How a testbed is set up, and how it tells what it is doing."""

from dataclasses import dataclass, field
from math import inf
from pathlib import Path

from rpwa_plugin.errors import InputError
from rpwa_plugin.planning.plan import Plan
from rpwa_plugin.steering.controller import check_controller
from rpwa_plugin.workload.load import Amount


class Reporter:
    """Says nothing. The command line has one that does."""

    def say(self, text: str) -> None:
        """One line of news."""

    def progress(self, stage: str, done: float) -> None:
        """How far a long stage is, from 0 to 1. At 1 it has ended."""


@dataclass(frozen=True)
class Settings:
    dilation: float | None = None  # None: choose it
    controller: str = "os-ken"
    apps: tuple[Path, ...] = ()
    seed: int = 0
    logs: Path | None = None  # None: a temporary folder, kept only after a failure
    reporter: Reporter = field(default_factory=Reporter)
    command: tuple[str, ...] | None = None  # that started the run, if one did
    # What the dilation is chosen for. Links must be dilated before they can be measured, so
    # without a plan a sketch from the declared delays stands in.
    expected_plan: Plan | None = None
    expected_method: str = "delay-aware"
    expected_amount: Amount = field(default_factory=Amount)

    def __post_init__(self) -> None:
        if self.dilation is not None and not 1 <= self.dilation < inf:
            raise InputError(f"The dilation is {self.dilation:g}. Give a factor of 1 or more.")
        check_controller(self.controller, self.apps)
