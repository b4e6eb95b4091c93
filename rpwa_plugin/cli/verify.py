"""`rpwa verify`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from rpwa_plugin.cli.output import CHECK_FAILED, warn


def verify(
    scenario_file: Annotated[Path, typer.Argument(metavar="SCENARIO", help="A scenario (YAML).")],
    plan_file: Annotated[Path, typer.Argument(metavar="PLAN", help="A plan (JSON).")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the verdict as JSON.")] = False,
) -> None:
    """Recompute every constraint of a plan, without a solver."""
    from rpwa_plugin.planning import read_plan, verify_plan
    from rpwa_plugin.scenario import load_scenario
    from rpwa_plugin.wording import counted, share

    scenario = load_scenario(scenario_file)
    for warning in scenario.warnings:
        warn(warning)
    plan = read_plan(plan_file)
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
