"""The process that does one point, and the Outcome that it gives.

`main` plans and simulates, and `rpwa run` emulates. Either way a crash costs only that point.
"""

import json
import os
import pickle
import queue
import shutil
import sys
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from rpwa_plugin.errors import ERROR_FILE, InvalidPlanError, NoPlanError, RpwaError, read_error
from rpwa_plugin.planning import METHODS, Plan, make_plan, plan_json, read_plan, repredict
from rpwa_plugin.planning.options import given
from rpwa_plugin.planning.prediction import mean_latency_ms
from rpwa_plugin.planning.verify import check_deployable, verify_plan
from rpwa_plugin.scenario import Scenario, load_scenario
from rpwa_plugin.sweep.model import (
    DECLARED_TYPE_COLUMNS,
    FAILED,
    LONG_RUN_COLUMNS,
    LONG_RUN_VERDICT,
    NO_PLAN,
    PREDICTED_VERDICT,
    SCENARIO_FILE,
    TYPE_COLUMNS,
    Outcome,
    Task,
    without_plan,
)
from rpwa_plugin.system.processes import python_module

_UNITS = {"duration": "s"}


def _plan_cells(scenario: Scenario | None, plan: Plan) -> dict[str, Any]:
    capacity_ghz = sum(server.cpu_ghz for server in plan.servers)
    used_ghz = sum(app.cpu_ghz for app in plan.apps)
    return {
        "status": plan.status,
        "cost": plan.cost,
        "lower_bound": plan.lower_bound,
        "admitted_percent": 100 * plan.admitted_fraction,
        "admitted_rps": sum(load.admitted_rps for load in plan.assignments),
        "offered_rps": sum(load.offered_rps for load in plan.assignments),
        "predicted_mean_ms": scenario and mean_latency_ms(scenario, plan),
        "latency_bound_ms": plan.latency_bound_ms,
        "server_count": len(plan.servers),
        "app_count": len(plan.apps),
        "utilization_percent": 100 * used_ghz / capacity_ghz if capacity_ghz else None,
        "solve_seconds": plan.solve_seconds,
    }


def _type_cells(summary: Mapping[str, Any], columns: Sequence[str]) -> tuple[dict[str, Any], ...]:
    """For each type of a run or a simulation, these columns and its long run."""
    from rpwa_plugin.results.rows import TURNED_AWAY  # slow to import, and plans don't need it

    types = []
    for row in summary["types"]:
        cells, found = {column: row[column] for column in columns}, row["long_run"]
        if found:
            cells |= {name: found[name.removeprefix("long_run_")] for name in LONG_RUN_COLUMNS}
        elif row.get("verdict", TURNED_AWAY) == TURNED_AWAY:  # a simulation lacks no other
            cells[LONG_RUN_VERDICT] = TURNED_AWAY
        types.append(cells)
    return tuple(types)


def main() -> None:
    """Do one point after another: read (settings, simulated, scratch), and write an Outcome."""
    orders, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # On Windows, loading a library can hang while another thread reads standard input.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a method prints must not mix with the answers
    requests: queue.SimpleQueue[tuple[Mapping[str, Any], bool, Path]] = queue.SimpleQueue()
    threading.Thread(target=_receive, args=[orders, requests], daemon=True).start()
    while True:
        settings, simulated, scratch = requests.get()
        os.chdir(scratch)
        outcome = _plan(settings, simulated)
        if settings["method"] not in METHODS:
            _forget_modules(scratch)
        os.chdir("/")
        pickle.dump(outcome, answers)
        answers.flush()


def _receive(orders: BinaryIO, requests: "queue.SimpleQueue[Any]") -> None:
    """The pipe closes when the sweep ends, however it ends. Then stop, even in mid-search."""
    scratch = None
    try:
        while True:
            settings, simulated, scratch = pickle.load(orders)
            requests.put((settings, simulated, scratch))
    finally:
        if scratch:  # a sweep that was killed could not remove it
            shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)


def _plan(settings: Mapping[str, Any], simulated: bool) -> Outcome:
    try:
        scenario = load_scenario(SCENARIO_FILE)
        given_file = settings.get("plan")
        plan, late = _given(scenario, given_file) if given_file else (_made(scenario, settings), [])
        summary = _simulate(scenario, plan, settings["seed"]) if simulated else None
    except RpwaError as error:
        return without_plan(_status(error), str(error).replace(f"{Path.cwd()}{os.sep}", ""))
    except Exception as error:
        return without_plan(FAILED, f"{type(error).__name__}: {error}")
    cells = _plan_cells(scenario, plan) | {"message": " ".join(plan.notes)}
    files = {"plan.json": plan_json(plan).encode()}
    if summary is None:
        if late:
            from rpwa_plugin.simulation.long_run import MISSED  # slow to import

            cells[PREDICTED_VERDICT] = MISSED
        return Outcome(cells, files=files)
    cells["message"] = " ".join([*summary["notes"], *plan.notes])
    files["simulation.json"] = f"{json.dumps(summary, indent=2)}\n".encode()
    return Outcome(cells, _type_cells(summary, DECLARED_TYPE_COLUMNS), files)


def _status(error: RpwaError) -> str:
    no_plan = isinstance(error, NoPlanError) and not isinstance(error, InvalidPlanError)
    return NO_PLAN if no_plan else FAILED


def _made(scenario: Scenario, settings: Mapping[str, Any]) -> Plan:
    return make_plan(
        scenario,
        settings["method"],
        time_limit_s=settings.get("time_limit"),
        work_limit=settings.get("work_limit"),
        headroom_percent=settings.get("headroom", 0.0),
        seed=settings["seed"],
        **given(settings),
    )


def _given(scenario: Scenario, file: str) -> tuple[Plan, list[str]]:
    """With its predictions for this point; and the deadlines that it misses here, also as notes."""
    plan = read_plan(Path(file))
    check_deployable(scenario, plan, None, file)
    late = [fault.message for fault in verify_plan(scenario, plan)]
    plan = replace(plan, status="feasible", lower_bound=None) if late else plan
    return replace(repredict(scenario, plan, None), notes=(*late, *plan.notes)), late


def _simulate(scenario: Scenario, plan: Plan, seed: int) -> dict[str, Any]:
    from rpwa_plugin.results.simulated import simulate

    return simulate(scenario, plan, seed=seed).summary()


def _forget_modules(scratch: Path) -> None:
    """Let no state of a user's method reach the next point."""
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(scratch)):
            del sys.modules[name]


def run_command(task: Task, results: Path) -> list[str]:
    """The `rpwa run` to start in a task's scratch folder. It ends if its parent dies."""
    options = []
    for name, value in task.settings.items():
        flag = name.replace("_", "-")
        if name == "replan":
            options += ["--no-replan"] * (not value)
        elif isinstance(value, bool):
            options += [f"--{flag}"] * value
        else:
            values = value if isinstance(value, list) else [value]
            options += [f"--{flag}={each}{_UNITS.get(name, '')}" for each in values]
    rpwa = python_module("rpwa_plugin.cli")
    command = [*rpwa, "run", SCENARIO_FILE, f"--output={results}", "--json", *options]
    return [
        "env",
        f"{ERROR_FILE}={_error_file(results)}",
        "setpriv",
        "--pdeathsig",
        "TERM",
        *command,
    ]


def _error_file(results: Path) -> Path:
    return results.parent / "error.json"


def run_outcome(status: int, log: str, results: Path) -> Outcome:
    """The outcome of an emulation, from the exit status, log and folder of `rpwa run`."""
    files = {
        path.relative_to(results).as_posix(): path.read_bytes()
        for path in sorted(results.rglob("*"))
        if path.is_file()
    }
    files["logs/rpwa.log"] = log.encode()
    if status:
        last = "".join(log.strip().splitlines()[-1:])
        error = read_error(_error_file(results))
        error = error or RpwaError(f"rpwa run ended with status {status}. {last}")
        return Outcome(without_plan(_status(error), str(error)).cells, files=files)
    summary = json.loads(files["summary.json"])
    scenario, plan = None, read_plan(results / "plan.json")
    with suppress(RpwaError):  # a file that it names may be gone
        scenario = load_scenario(results / "scenario.yaml")
    cells = _plan_cells(scenario, plan) | {
        "trusted": summary["trusted"],
        "emulation_error_percent": summary["emulation_error_percent"],
        "dilation_used": summary["dilation"],
        "message": " ".join([*summary["warnings"], *summary["notes"], *plan.notes]),
    }
    return Outcome(cells, _type_cells(summary, TYPE_COLUMNS), files)
