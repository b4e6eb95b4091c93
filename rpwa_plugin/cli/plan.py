"""`rpwa plan`."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from rpwa_plugin.cli.output import console, warn
from rpwa_plugin.cli.planning import Headroom, Method, TimeLimit, WorkLimit, print_plan, solve_live
from rpwa_plugin.errors import InputError
from rpwa_plugin.files import check_writable, write_atomically


def plan(
    scenario_file: Annotated[Path, typer.Argument(metavar="SCENARIO", help="A scenario (YAML).")],
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="Write the plan as JSON.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the plan as .svg, .pdf or .png.")
    ] = None,
    method: Method = "rpwa-d",
    time_limit: TimeLimit = None,
    work_limit: WorkLimit = None,
    headroom: Headroom = 0.0,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Seed of the search.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print the plan as JSON.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace FILE if it exists.")] = False,
) -> None:
    """Plan servers and apps from the declared delays. Needs no root."""
    from rpwa_plugin.planning import check_method, plan_json
    from rpwa_plugin.scenario import load_scenario

    with redirect_stdout(sys.stderr):  # a plug-in may print as it is loaded
        check_method(method)
    if output:
        check_writable(output, overwrite=force)
    if plot:
        from rpwa_plugin.report.network_map import plot_format, plot_plan

        plot_format(plot)
        check_writable(plot, overwrite=force)
        if output and output.resolve() == plot.resolve():
            raise InputError(f"-o and --plot both name {plot}. Give each its own file.")
    scenario = load_scenario(scenario_file)
    for warning in scenario.warnings:
        warn(warning)
    made = solve_live(
        scenario,
        method,
        time_limit_s=time_limit,
        work_limit=work_limit,
        headroom_percent=headroom,
        seed=seed,
    )
    if output:
        write_atomically(output, plan_json(made))
    if plot:
        plot_plan(scenario, made, plot)
    if as_json:
        print(plan_json(made), end="")
    else:
        print_plan(scenario, made, console())
