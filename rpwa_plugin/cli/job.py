"""The main job as a user watches it, for `rpwa run`, `mn --test rpwa` and the prompt."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rpwa_plugin.cli.output import CHECK_FAILED, console, warn
from rpwa_plugin.cli.planning import print_plan, solve_live
from rpwa_plugin.experiment.stages import Stages
from rpwa_plugin.planning import Plan, verify_plan
from rpwa_plugin.report import write_report
from rpwa_plugin.results import folder as run_folder
from rpwa_plugin.results.results import Results, evaluate
from rpwa_plugin.scenario import Event
from rpwa_plugin.wording import counted, listing
from rpwa_plugin.workload.load import Amount


@dataclass(frozen=True)
class Job:
    folder: Path
    amount: Amount
    method: str = "rpwa-d"
    planning: Mapping[str, Any] = field(default_factory=dict)  # options of make_plan
    plan: Plan | None = None  # deploy this one instead of planning
    seed: int | None = None  # of the load
    as_json: bool = False
    check: bool = False
    replan: bool = True
    report: bool = True
    events: tuple[Event, ...] = ()  # beside the scenario's


def measure(stages: Stages) -> None:
    delays = stages.measure()
    if found := [ms for ms in delays.measured_ms if ms is not None]:
        stages.settings.reporter.say(
            f"Measured {counted(len(found), 'link')}: {min(found):.3f} to {max(found):.3f} ms"
        )
    rig = stages.rig
    added_ms = rig.overhead.hop_s * 1e3 / rig.dilation
    if any(added_ms > kind.deadline_ms / 100 for kind in rig.scenario.types.values()):
        warn(
            f"At dilation {rig.dilation:g} this machine adds about {added_ms:.2g} ms to each link, "
            "and the plan is made for the measured delays. Raise --dilation."
        )
    if dead := [f"{link.a} to {link.b}" for link in delays.dead_links()]:
        warn(f"No probe came back over {listing(dead)}. The plan will do without.")


def prepare(stages: Stages, job: Job) -> None:
    """Measure, plan and deploy. Each stage's file is written as soon as it is known."""
    run_folder.write_scenario(job.folder, stages.rig.scenario)
    measure(stages)
    run_folder.write_delays(job.folder, stages.measured())
    plan = stages.deploy(job.plan or stages.plan(job.method, solve_live, **job.planning))
    run_folder.write_plan(job.folder, plan)
    print_plan(stages.rig.scenario, plan, console(stderr=job.as_json))
    if late := verify_plan(stages.rig.scenario, plan, stages.measured().matrix()):
        warn(f"With the measured delays: {listing([fault.message for fault in late], ' ')}")


def finish(stages: Stages, job: Job) -> int:
    """Offer the load, save and show the results, and give the exit status."""
    record = stages.bench(job.amount, job.seed, job.events, may_replan=job.replan)
    results = evaluate(record)
    run_folder.write_results(job.folder, record, results.summary())
    show(results, as_json=job.as_json)
    print(f"Results are in {job.folder}", file=sys.stderr, flush=True)
    if job.report:
        print(f"Report: {write_report(job.folder)}", file=sys.stderr, flush=True)
    if error := record.offered.cut_short_by:
        raise error
    return CHECK_FAILED if job.check and not results.passed else 0


def show(results: Results, *, as_json: bool = False) -> None:
    if as_json:
        print(run_folder.summary_json(results.summary()), end="", flush=True)
    else:
        print(f"\n{results}", flush=True)
    if not results.trusted and (as_json or not sys.stdout.isatty()):
        warn(f"Do not trust this run. {' '.join(results.warnings)}")
