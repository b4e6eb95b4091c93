"""`rpwa plan`, `rpwa verify` and `rpwa simulate`: a plan on the declared values."""

import json
from pathlib import Path
from typing import Annotated

import typer

from rpwa_plugin.cli.options import (
    Force,
    Json,
    PlanFile,
    Planning,
    ScenarioFile,
    Seed,
    option,
    with_groups,
)
from rpwa_plugin.cli.output import CHECK_FAILED, console, read_scenario
from rpwa_plugin.cli.planning import print_plan, solve_live
from rpwa_plugin.errors import InputError
from rpwa_plugin.files import check_writable, write_atomically
from rpwa_plugin.wording import counted, share


@with_groups
def plan(
    *,
    scenario_file: ScenarioFile,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="Write the plan as JSON.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the plan as .svg, .pdf or .png.")
    ] = None,
    planning: Planning,
    seed: Seed = None,
    as_json: Json = False,
    force: Force = False,
) -> None:
    """Plan servers and apps from the declared delays. Needs no root."""
    from rpwa_plugin.planning import plan_json

    if output:
        check_writable(output, overwrite=force)
    if plot:
        from rpwa_plugin.report.network_map import plot_format, plot_plan

        plot_format(plot)
        check_writable(plot, overwrite=force)
        if output and output.resolve() == plot.resolve():
            raise InputError(f"-o and --plot both name {plot}. Give each its own file.")
    scenario = read_scenario(scenario_file)
    made = solve_live(scenario, **planning.keywords(), seed=seed or 0)
    if output:
        write_atomically(output, plan_json(made))
    if plot:
        plot_plan(scenario, made, plot)
    if as_json:
        print(plan_json(made), end="")
    else:
        print_plan(scenario, made, console())


def verify(
    scenario_file: ScenarioFile,
    plan_file: Annotated[Path, typer.Argument(metavar="PLAN", help="A plan (JSON).")],
    as_json: Json = False,
) -> None:
    """Recompute every constraint of a plan, without a solver."""
    from rpwa_plugin.planning import read_plan, verify_plan

    scenario, plan = read_scenario(scenario_file), read_plan(plan_file)
    faults = verify_plan(scenario, plan)
    if as_json:
        listed = [{"kind": fault.kind, "message": fault.message} for fault in faults]
        print(json.dumps({"holds": not faults, "faults": listed}, indent=2))
    elif faults:
        print(*(fault.message for fault in faults), sep="\n")
        print(f"{plan_file} does not hold: {counted(len(faults), 'fault')}.")
    else:
        admits = share(plan.admitted_fraction)
        print(f"{plan_file} holds: cost {plan.cost:.10g}, admits {admits} of the load.")
    if faults:
        raise typer.Exit(CHECK_FAILED)


@with_groups
def simulate(
    *,
    scenario_file: ScenarioFile,
    planning: Planning,
    plan_file: PlanFile = None,
    seed: Seed = None,
    check: Annotated[bool, option("--check", help="Exit with 1 if a deadline is missed.")] = False,
    as_json: Json = False,
) -> None:
    """Simulate a plan's queues in the long run, from the declared values. Needs no root."""
    from rpwa_plugin.planning import read_plan
    from rpwa_plugin.planning.plan import scenario_for
    from rpwa_plugin.planning.verify import check_deployable
    from rpwa_plugin.results import simulated

    scenario, seed = read_scenario(scenario_file), seed or 0
    if plan_file:
        made = read_plan(plan_file)
        scenario = scenario_for(made, scenario)
        check_deployable(scenario, made, None, str(plan_file))
    else:
        made = solve_live(scenario, **planning.keywords(), seed=seed)
    print_plan(scenario, made, console(stderr=as_json))
    results = simulated.simulate(scenario, made, seed=seed)
    print(json.dumps(results.summary(), indent=2) if as_json else f"\n{results}")
    if check and not results.passed:
        raise typer.Exit(CHECK_FAILED)
