"""`rpwa run`."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from rpwa_plugin.cli.output import exit_status_of, warn
from rpwa_plugin.cli.planning import Headroom, Method, TimeLimit, WorkLimit
from rpwa_plugin.errors import InputError

DEMO = Path(__file__).parents[1] / "experiment" / "demo.yaml"


def _option(*names: str, metavar: str | None = None, help: str) -> typer.models.OptionInfo:
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


def run(
    scenario_file: Annotated[
        Path | None,
        typer.Argument(metavar="[SCENARIO]", help="A scenario (YAML). Without one, the demo."),
    ] = None,
    output: Annotated[
        Path | None,
        _option(
            "-o", "--output", metavar="DIR", help="The run's folder.  [default: in rpwa-runs/]"
        ),
    ] = None,
    method: Method = "rpwa-d",
    time_limit: TimeLimit = None,
    work_limit: WorkLimit = None,
    headroom: Headroom = 0.0,
    plan_file: Annotated[
        Path | None, _option("--plan", metavar="FILE", help="Deploy this plan; don't make one.")
    ] = None,
    requests: Annotated[
        int | None,
        _option(metavar="N", help="Stop after this many, from all sources.  [default: 1000]"),
    ] = None,
    duration: Annotated[
        str | None, _option(metavar="T", help="Stop after this much model time, such as 2s.")
    ] = None,
    dilation: Annotated[
        str, _option(metavar="auto|K", help="Run K times slower than the model.  [default: auto]")
    ] = "auto",
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Seed of the load and search.")] = 0,
    apps: Annotated[
        list[Path] | None, _option("--app", metavar="FILE", help="Also load this Ryu app.")
    ] = None,
    controller: Annotated[
        str, _option(metavar="os-ken|ryu", help="What runs the Ryu apps.  [default: os-ken]")
    ] = "os-ken",
    no_replan: Annotated[
        bool, _option("--no-replan", help="Keep the first plan, whatever happens.")
    ] = False,
    no_report: Annotated[
        bool, _option("--no-report", help="Write no report.html; `rpwa report` can later.")
    ] = False,
    cli: Annotated[
        bool, _option("--cli", help="Open the Mininet prompt on the deployed network.")
    ] = False,
    check: Annotated[
        bool, _option("--check", help="Exit with 1 if a deadline is missed or the run untrusted.")
    ] = False,
    as_json: Annotated[bool, _option("--json", help="Print the results as JSON.")] = False,
    force: Annotated[bool, _option("--force", help="Replace the results in DIR.")] = False,
) -> None:
    """Measure, plan, deploy, steer and measure live latency. Needs root."""
    from rpwa_plugin.planning import check_method, read_plan
    from rpwa_plugin.scenario import load_scenario
    from rpwa_plugin.workload.load import Amount

    with redirect_stdout(sys.stderr):  # a plug-in may print as it is loaded
        check_method(method)
    amount, factor = Amount(requests, duration_s(duration)), dilation_factor(dilation)
    if cli and (check or as_json or no_replan or amount != Amount()):
        raise InputError(
            "--cli offers no load, so it takes no --requests, --duration, --no-replan, --check "
            "or --json. At the prompt, use `rpwa bench`."
        )
    scenario = load_scenario(scenario_file or DEMO)
    for warning in scenario.warnings:
        warn(warning)
    plan = read_plan(plan_file) if plan_file else None

    from rpwa_plugin.testbed.machine import check_machine

    check_machine()

    from rpwa_plugin.cli import job
    from rpwa_plugin.cli.reporter import TerminalReporter
    from rpwa_plugin.experiment.bench import check_load
    from rpwa_plugin.experiment.settings import Settings
    from rpwa_plugin.experiment.stages import Stages, check_deployable
    from rpwa_plugin.results.folder import LOGS, folder_for_run
    from rpwa_plugin.steering.controller import check_controller
    from rpwa_plugin.testbed.sandbox import run_sandboxed

    check_controller(controller, apps or ())
    if plan:
        check_deployable(scenario, plan, None, str(plan_file))
    if not cli:
        check_load(scenario)
    folder = folder_for_run(output, (scenario_file or DEMO).stem, overwrite=force)
    options = {"time_limit_s": time_limit, "work_limit": work_limit, "headroom_percent": headroom}
    work = job.Job(
        folder, amount, method, options, plan, seed, as_json, check, not no_replan, not no_report
    )

    def in_sandbox() -> int:
        with TerminalReporter() as reporter:
            settings = Settings(
                dilation=factor,
                controller=controller,
                apps=tuple(apps or ()),
                seed=seed,
                logs=folder / LOGS,
                reporter=reporter,
                command=("rpwa", *sys.argv[1:]),
                expected_plan=plan,
                expected_method=method,
                expected_amount=amount,
            )
            with Stages(scenario, settings) as stages:
                job.prepare(stages, work)
                if not cli:
                    return job.finish(stages, work)
                from rpwa_plugin.cli.mn.prompt import open_prompt

                open_prompt(stages)
                return 0

    raise typer.Exit(run_sandboxed(lambda: exit_status_of(in_sandbox)))


def duration_s(text: str | None) -> float | None:
    from rpwa_plugin.scenario.units import parse_time_ms

    try:
        return None if text is None else parse_time_ms(text) / 1e3
    except ValueError:
        raise InputError(
            f"The duration is {text!r}. Give a time with a unit, such as 2s."
        ) from None


def dilation_factor(text: str) -> float | None:
    try:
        if text == "auto" or 1 <= float(text) < float("inf"):
            return None if text == "auto" else float(text)
    except ValueError:
        pass
    raise InputError(f"The dilation is {text!r}. Give auto, or a factor of 1 or more.")
