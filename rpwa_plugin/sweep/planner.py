"""A process that plans one task after another, so that a method that crashes takes only its point.

It reads pickled (settings, scratch folder) pairs, and answers each with a pickled Outcome.
"""

import os
import pickle
import queue
import shutil
import sys
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

from rpwa_plugin.errors import NoPlanError, RpwaError
from rpwa_plugin.planning import METHODS, Plan, make_plan, plan_json
from rpwa_plugin.scenario import load_scenario
from rpwa_plugin.sweep.task import FAILED, NO_PLAN, SCENARIO_FILE, Outcome, without_plan


def plan_cells(plan: Plan) -> dict[str, Any]:
    capacity_ghz = sum(server.cpu_ghz for server in plan.servers)
    used_ghz = sum(app.cpu_ghz for app in plan.apps)
    return {
        "status": plan.status,
        "cost": plan.cost,
        "lower_bound": plan.lower_bound,
        "admitted_percent": 100 * plan.admitted_fraction,
        "admitted_rps": sum(load.admitted_rps for load in plan.assignments),
        "offered_rps": sum(load.offered_rps for load in plan.assignments),
        "server_count": len(plan.servers),
        "app_count": len(plan.apps),
        "utilization_percent": 100 * used_ghz / capacity_ghz if capacity_ghz else None,
        "solve_seconds": plan.solve_seconds,
    }


def main() -> None:
    orders, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # On Windows, loading a library can hang while another thread reads standard input.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a method prints must not mix with the answers
    requests: queue.SimpleQueue[tuple[Mapping[str, Any], Path]] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=[orders, requests], daemon=True).start()
    while True:
        settings, scratch = requests.get()
        os.chdir(scratch)
        outcome = _plan(settings)
        if settings["method"] not in METHODS:
            _forget_modules(scratch)
        os.chdir("/")
        pickle.dump(outcome, answers)
        answers.flush()


def _listen(orders: BinaryIO, requests: "queue.SimpleQueue[Any]") -> None:
    """The pipe closes when the sweep ends, however it ends. Then stop, even in mid-search."""
    scratch = None
    try:
        while True:
            settings, scratch = pickle.load(orders)
            requests.put((settings, scratch))
    finally:
        if scratch:  # a sweep that was killed could not remove it
            shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)


def _plan(settings: Mapping[str, Any]) -> Outcome:
    try:
        plan = make_plan(
            load_scenario(SCENARIO_FILE),
            settings["method"],
            time_limit_s=settings.get("time_limit"),
            work_limit=settings.get("work_limit"),
            headroom_percent=settings.get("headroom", 0.0),
            seed=settings["seed"],
        )
    except NoPlanError as error:
        return without_plan(NO_PLAN, str(error))
    except RpwaError as error:
        return without_plan(FAILED, str(error).replace(f"{Path.cwd()}{os.sep}", ""))
    except Exception as error:
        return without_plan(FAILED, f"{type(error).__name__}: {error}")
    cells = plan_cells(plan) | {"message": " ".join(plan.notes)}
    return Outcome(cells, files={"plan.json": plan_json(plan).encode()})


def _forget_modules(scratch: Path) -> None:
    """Let no state of a user's method reach the next point."""
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(scratch)):
            del sys.modules[name]
