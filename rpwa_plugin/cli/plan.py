"""`rpwa plan`."""

from pathlib import Path
from typing import Annotated

import typer

from rpwa_plugin.cli.output import console, warn
from rpwa_plugin.cli.planning import Method, TimeLimit, print_plan
from rpwa_plugin.files import check_writable, write_atomically


def plan(
    scenario_file: Annotated[Path, typer.Argument(metavar="SCENARIO", help="A scenario (YAML).")],
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="Write the plan as JSON.")
    ] = None,
    method: Method = "rpwa-d",
    time_limit: TimeLimit = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Seed of the search.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print the plan as JSON.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace FILE if it exists.")] = False,
) -> None:
    """Plan servers and apps from the declared delays. Needs no root."""
    from rpwa_plugin.planning import check_method, make_plan, plan_json
    from rpwa_plugin.scenario import load_scenario

    check_method(method)
    if output:
        check_writable(output, overwrite=force)
    scenario = load_scenario(scenario_file)
    for warning in scenario.warnings:
        warn(warning)
    made = make_plan(scenario, method, time_limit_s=time_limit, seed=seed)
    if output:
        write_atomically(output, plan_json(made))
    if as_json:
        print(plan_json(made), end="")
    else:
        print_plan(scenario, made, console())
