"""The `rpwa` command of the `mininet>` prompt."""

import shlex
import signal
import sys
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from mininet.cli import CLI
from mininet.net import Mininet

from rpwa_plugin.cli import job
from rpwa_plugin.cli.mn.arguments import HELP, change_from, parse, planning_options
from rpwa_plugin.cli.mn.status import flows_text, status_text
from rpwa_plugin.cli.output import console, exit_status_of, warn
from rpwa_plugin.cli.planning import print_plan, solve_live
from rpwa_plugin.cli.reporter import TerminalReporter
from rpwa_plugin.cli.run import dilation_factor, duration_s
from rpwa_plugin.errors import InputError
from rpwa_plugin.experiment.settings import Settings
from rpwa_plugin.experiment.stages import Stages, scenario_on
from rpwa_plugin.planning import check_method, read_plan
from rpwa_plugin.results.folder import LOGS, folder_for_run
from rpwa_plugin.scenario import Event, Scenario, check_change, topology_from_mininet
from rpwa_plugin.workload.load import Amount

_DILATION_WITHOUT_SCENARIO = 50.0


class Prompt:
    """Attaches to the network at its first command, unless `rpwa run --cli` has given it stages."""

    def __init__(self, net: Mininet, stages: Stages | None = None) -> None:
        self._net, self._stages, self._fixed = net, stages, stages is not None
        self._reporter = TerminalReporter()
        self._stack = ExitStack()
        self._events: list[Event] = []  # for the next bench

    def obey(self, line: str) -> int | None:
        try:
            words = shlex.split(line)
        except ValueError as error:
            raise InputError(f"{error}. Check the quotes.") from None
        return self.run(words)

    def run(self, words: list[str]) -> int | None:
        if not words or {"help", "-h", "--help"} & {words[0], words[-1]}:
            print(HELP)
            return 0
        asked = parse(words)
        try:
            return getattr(self, f"_{asked.verb}")(asked)
        finally:
            self._reporter.close()
            sys.stdout.flush()

    def detach(self) -> None:
        if not self._fixed:
            self._stages = None
            self._stack.close()

    def _attached(self, asked: Namespace, **expected: Any) -> Stages:
        """The stages for the command's scenario, or else for the one named before."""
        setup = asked.dilation or asked.app or asked.controller
        if self._stages and self._fixed and (asked.scenario or setup):
            raise InputError("This network has its scenario and settings from `rpwa run`.")
        enough = self._stages and (self._stages.scenario.types or asked.verb == "measure")
        if self._stages and enough and asked.scenario is None and not setup:
            return self._stages
        if asked.scenario is None and asked.verb != "measure":
            raise InputError(f"Name a scenario: `rpwa {asked.verb} scenario.yaml`.")
        scenario = scenario_on(self._net, asked.scenario) if asked.scenario else self._links_only()
        if self._stages and not setup and not expected and self._stages.scenario == scenario:
            return self._stages
        factor = dilation_factor(asked.dilation or "auto")
        settings = Settings(
            dilation=factor or (None if scenario.types else _DILATION_WITHOUT_SCENARIO),
            controller=asked.controller or "os-ken",
            apps=tuple(asked.app),
            reporter=self._reporter,
        )
        for warning in scenario.warnings:
            warn(warning)
        self.detach()
        stages = Stages(scenario, replace(settings, **expected), self._net)
        self._stages = self._stack.enter_context(stages)
        return stages

    def _links_only(self) -> Scenario:
        return Scenario(topology_from_mininet(self._net)[0], (), {}, {}, {}, 0.0, {})

    def _measure(self, asked: Namespace) -> None:
        stages = self._attached(asked)
        job.measure(stages)
        delays = stages.measured()
        for link, found_ms in zip(delays.links, delays.measured_ms, strict=True):
            found = "no answer" if found_ms is None else f"{found_ms:.3f} ms"
            print(f"{link.a} to {link.b}: {found}, declared {link.delay_ms:g} ms")

    def _plan(self, asked: Namespace) -> None:
        check_method(asked.method)
        stages = self._attached(asked)
        plan = stages.plan(asked.method, solve_live, **planning_options(asked))
        print_plan(stages.rig.scenario, plan, console())

    def _deploy(self, asked: Namespace) -> None:
        plan = read_plan(asked.plan) if asked.plan else None
        stages = self._attached(asked)
        stages.deploy(plan)
        stages.rig.connect_hosts()
        print(status_text(stages))

    def _bench(self, asked: Namespace) -> int:
        amount = Amount(asked.requests, duration_s(asked.duration))
        stages = self._attached(asked)
        folder = folder_for_run(asked.output, _stem(stages.scenario), overwrite=asked.force)
        return self._finish(stages, job.Job(folder, amount, seed=asked.seed), asked)

    def _finish(self, stages: Stages, work: job.Job, asked: Namespace) -> int:
        events, self._events = tuple(self._events), []
        work = replace(work, events=events, replan=not asked.no_replan, report=not asked.no_report)
        return job.finish(stages, work)

    def _event(self, asked: Namespace) -> None:
        change, at_s = change_from(asked.words), duration_s(asked.at)
        if self._stages is None:
            raise InputError("There is nothing to change yet. Run `rpwa deploy scenario.yaml`.")
        if at_s is None:
            self._stages.apply(change)
            print(f"Now: {change}.")
        else:
            check_change(self._stages.scenario, change)
            self._events.append(Event(at_s * 1e3, change))
            print(f"At {at_s * 1e3:g} ms of the next bench: {change}.")

    def _run(self, asked: Namespace) -> int:
        check_method(asked.method)
        amount = Amount(asked.requests, duration_s(asked.duration))
        plan = read_plan(asked.plan) if asked.plan else None
        if asked.scenario:  # bad input must be refused before an earlier run's folder is emptied
            name = _stem(scenario_on(self._net, asked.scenario))
        else:
            name = _stem(self._attached(asked).scenario)
        folder = folder_for_run(asked.output, name, overwrite=asked.force)
        expected = {"expected_plan": plan, "expected_method": asked.method}
        stages = self._attached(asked, logs=folder / LOGS, expected_amount=amount, **expected)
        options = planning_options(asked) | {"seed": asked.seed or 0}
        work = job.Job(folder, amount, asked.method, options, plan, asked.seed, check=asked.check)
        job.prepare(stages, work)
        return self._finish(stages, work, asked)

    def _status(self, _: Namespace) -> None:
        print(status_text(self._stages) if self._stages else "rpwa has not been attached yet.")

    def _flows(self, asked: Namespace) -> None:
        if self._stages is None:
            raise InputError("There are no steering rules yet. Run `rpwa deploy scenario.yaml`.")
        print(flows_text(self._stages, asked.switch))

    def _detach(self, _: Namespace) -> None:
        if self._fixed:
            raise InputError("This network is rpwa's own. Leave it with `exit`.")
        self.detach()


def _stem(scenario: Scenario) -> str:
    return Path(scenario.source).stem


def open_prompt(stages: Stages) -> None:
    """The Mininet prompt on a deployed testbed, until the user leaves it."""
    prompt = Prompt(stages.rig.network.net, stages)

    class RpwaCLI(CLI):
        def do_rpwa(self, line: str) -> None:
            exit_status_of(lambda: prompt.obey(line))

        def help_rpwa(self) -> None:
            print(HELP)

    stages.rig.connect_hosts()
    print(f"\n{status_text(stages)}\nTry `rpwa help`, `rpwa bench` or `pingall`.", flush=True)
    for number in (signal.SIGTERM, signal.SIGHUP):  # the prompt would swallow a KeyboardInterrupt
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    RpwaCLI(stages.rig.network.net)
