"""`rpwa profile`."""

import json
from contextlib import closing
from math import isfinite
from pathlib import Path
from statistics import fmean, pstdev
from typing import TYPE_CHECKING, Annotated

import typer

from rpwa_plugin.cli import options
from rpwa_plugin.cli.output import exit_status_of, warn
from rpwa_plugin.errors import InputError

if TYPE_CHECKING:
    from rpwa_plugin.scenario import Scenario
    from rpwa_plugin.workload.warm_up import Profile

_STEADY = 0.3  # the sizes' standard deviation over their mean; it is 1 for exponential ones


def profile(
    scenario_file: options.ScenarioFile,
    chosen: Annotated[
        str | None, options.option("--type", metavar="T", help="Only this type.")
    ] = None,
    requests: Annotated[
        int, typer.Option(metavar="N", min=1, help="Time this many, or for 30 s.")
    ] = 100,
    as_json: options.Json = False,
) -> None:
    """Measure the cycles and the waiting of your own apps' requests. Needs root."""
    from rpwa_plugin.scenario.names import suggestion
    from rpwa_plugin.testbed.machine import check_machine

    scenario = _read(scenario_file)
    if chosen is not None and chosen not in scenario.types:
        raise InputError(f"There is no type {chosen!r}. {suggestion(chosen, scenario.types)}")
    check_machine()  # before Mininet is imported

    from rpwa_plugin.cli.main_job import TerminalReporter
    from rpwa_plugin.experiment.profile import profiles, with_programs_only
    from rpwa_plugin.testbed.sandbox import run_sandboxed

    scenario = with_programs_only(scenario, chosen)

    def in_sandbox() -> None:
        with closing(TerminalReporter()) as reporter:
            found = dict(profiles(scenario, requests, reporter))
        print(_json(found) if as_json else _lines_to_paste(found))

    raise typer.Exit(run_sandboxed(lambda: exit_status_of(in_sandbox)))


def _read(path: Path) -> "Scenario":
    """A type may still lack the `cycles_per_request` that this command is to find."""
    from rpwa_plugin.scenario.load import parse_scenario, read_topology, resolve_scenario
    from rpwa_plugin.scenario.section import Node

    root = parse_scenario(path)
    types = root["types"].node.value
    for name, node in types.items() if isinstance(types, dict) else ():
        section = root["types"][name]
        is_program = section["command"] or section["image"]
        if is_program and not section["cycles_per_request"] and isinstance(node.value, dict):
            node.value["cycles_per_request"] = Node("1", node.line)
    scenario = resolve_scenario(root, read_topology(root["topology"], path.parent)[0], path.parent)
    for warning in scenario.warnings:
        warn(warning)
    return scenario


def _json(found: dict[str, "Profile"]) -> str:
    means = {
        name: {"cycles_per_request": fmean(p.cycles), "waiting_ms": 1e3 * fmean(p.waiting_s)}
        for name, p in found.items()
    }
    return json.dumps(means, indent=2, ensure_ascii=False)


def _lines_to_paste(found: dict[str, "Profile"]) -> str:
    import yaml

    from rpwa_plugin.testbed.machine import core_ghz
    from rpwa_plugin.wording import counted, scientific

    lines = ["types:"]
    for name, p in found.items():
        cycles, waiting_ms = fmean(p.cycles), 1e3 * fmean(p.waiting_s)
        key = yaml.safe_dump({name: None}, allow_unicode=True).removesuffix(" null\n")
        lines += [
            f"  {key}",
            f"    cycles_per_request: {scientific(cycles)}  # {cycles / core_ghz() / 1e6:.3g} ms "
            f"at {core_ghz():.3g} GHz, the mean of {counted(len(p.cycles), 'request')}",
        ]
        if len(p.cycles) > 1 and pstdev(p.cycles) < _STEADY * cycles:
            lines.append(f"    sizes: constant  # they vary by {pstdev(p.cycles) / cycles:.0%}")
        if workers := p.workers:
            at_once = f"{workers:g}" if isfinite(workers) else "many"
            lines.append(
                f"    # It also waits {waiting_ms:.3g} ms a request, for {at_once} at a time. "
                "Plans leave that out."
            )
    return "\n".join(lines)
