"""An emulated point: the `rpwa run` command for it, and its outcome from what that leaves."""

import json
from pathlib import Path

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning import read_plan
from rpwa_plugin.sweep.design import TYPE_COLUMNS
from rpwa_plugin.sweep.planner import plan_cells
from rpwa_plugin.sweep.task import FAILED, NO_PLAN, SCENARIO_FILE, Outcome, Task, without_plan
from rpwa_plugin.system.processes import python_module

_UNITS = {"duration": "s"}


def run_command(task: Task, results: Path) -> list[str]:
    """To start in the task's scratch folder. If its parent dies, it takes its testbed down."""
    options = [
        f"--{name.replace('_', '-')}={value}{_UNITS.get(name, '')}"
        for name, value in task.settings.items()
        if name != "replan"
    ]
    if not task.settings.get("replan", True):
        options.append("--no-replan")
    rpwa = python_module("rpwa_plugin.cli")
    command = [*rpwa, "run", SCENARIO_FILE, f"--output={results}", "--json", *options]
    return ["setpriv", "--pdeathsig", "TERM", *command]


def run_outcome(status: int, log: str, results: Path) -> Outcome:
    files = {
        path.relative_to(results).as_posix(): path.read_bytes()
        for path in sorted(results.rglob("*"))
        if path.is_file()
    }
    files["logs/rpwa.log"] = log.encode()
    if status:
        _, found, error = f"\n{log}".rpartition("\nerror: ")
        last = "".join(log.strip().splitlines()[-1:])
        message = error if found else f"rpwa run ended with status {status}. {last}"
        kind = NO_PLAN if status == NoPlanError.exit_status else FAILED
        return Outcome(without_plan(kind, message).cells, files=files)
    summary = json.loads(files["summary.json"])
    plan = read_plan(results / "plan.json")
    cells = plan_cells(plan) | {
        "trusted": summary["trusted"],
        "emulation_error_percent": summary["emulation_error_percent"],
        "dilation_used": summary["dilation"],
        "message": " ".join([*summary["warnings"], *summary["notes"], *plan.notes]),
    }
    types = tuple({column: row[column] for column in TYPE_COLUMNS} for row in summary["types"])
    return Outcome(cells, types, files)
