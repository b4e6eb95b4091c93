"""A run's folder. docs/results.md describes its files."""

import json
import shutil
import time
from itertools import count, permutations
from pathlib import Path
from typing import Any

from rpwa_plugin.csv_text import csv_text
from rpwa_plugin.errors import InputError
from rpwa_plugin.files import CANNOT_WRITE, give_to_sudo_user, make_folder, write_atomically
from rpwa_plugin.planning import Plan, plan_json
from rpwa_plugin.results.record import Delays, Record, Sample
from rpwa_plugin.scenario import Scenario, scenario_yaml

LOGS = "logs"
_FILES = ("summary.json", "samples.csv", "plan.json", "delays.csv", "scenario.yaml", "report.html")
_END_TO_END = "end_to_end.csv"
_FOLDERS = (LOGS, "plans", "figures")
_DEFAULT_HOME = Path("rpwa-runs")


def claim_folder(folder: Path, *, overwrite: bool) -> None:
    """Make the folder, or empty it of an earlier run's files, so that two runs never mix."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the results.")
    if folder.is_dir() and not overwrite and any(folder.iterdir()):
        raise InputError(
            f"{folder} is not empty. Choose another folder, or add --force to replace its results."
        )
    try:
        make_folder(folder)
        if (folder / "summary.json").exists() or (folder / LOGS / "controller.log").exists():
            for name in (*_FILES, _END_TO_END):
                (folder / name).unlink(missing_ok=True)
            for name in _FOLDERS:
                shutil.rmtree(folder / name, ignore_errors=True)
    except OSError as error:
        raise InputError(CANNOT_WRITE.format(folder, error.strerror)) from None


def folder_for_run(asked: Path | None, name: str, *, overwrite: bool) -> Path:
    """The folder asked for, or else a fresh one under rpwa-runs/ with this name and the time."""
    if asked:
        claim_folder(asked, overwrite=overwrite)
        return asked
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    for number in count(1):
        folder = _DEFAULT_HOME / (stem if number == 1 else f"{stem}-{number}")
        try:
            make_folder(folder.parent)
            folder.mkdir()
            break
        except OSError as error:
            if not folder.exists():
                raise InputError(CANNOT_WRITE.format(folder, error.strerror)) from None
    give_to_sudo_user(folder)
    return folder


def write_scenario(folder: Path, scenario: Scenario) -> None:
    write_atomically(folder / "scenario.yaml", scenario_yaml(scenario))


def write_delays(folder: Path, delays: Delays) -> None:
    pairs = zip(delays.links, delays.measured_ms, strict=True)
    rows = ((link.a, link.b, link.delay_ms, measured_ms) for link, measured_ms in pairs)
    write_atomically(
        folder / "delays.csv", csv_text(("a", "b", "declared_ms", "measured_ms"), rows)
    )
    if (found_ms := delays.end_to_end_ms) is None:
        return

    def route(pair: tuple[str, str]) -> str:
        if pair not in delays.paths or pair in delays.unknown:
            return "unknown" if pair in delays.paths else "none"
        return json.dumps(delays.switches(pair[0], delays.paths[pair]), ensure_ascii=False)

    routes = ((*pair, found_ms.get(pair), route(pair)) for pair in permutations(delays.places, 2))
    write_atomically(folder / _END_TO_END, csv_text(("from", "to", "measured_ms", "route"), routes))


def plan_file(number: int) -> str:
    return "plan.json" if number == 1 else f"plans/{number}.json"


def write_plan(folder: Path, plan: Plan, number: int = 1) -> None:
    path = folder / plan_file(number)
    make_folder(path.parent)
    write_atomically(path, plan_json(plan))


def summary_json(summary: dict[str, Any]) -> str:
    return json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def write_results(folder: Path, record: Record, summary: dict[str, Any]) -> None:
    """summary.json comes last, so a folder that has it is whole."""
    write_atomically(folder / "samples.csv", csv_text(Sample._fields, record.offered.samples))
    write_scenario(folder, record.scenario)
    write_delays(folder, record.delays)
    write_plan(folder, record.plan)
    for number, step in enumerate(record.history.replans, start=2):
        write_plan(folder, step.plan, number)
    write_atomically(folder / "summary.json", summary_json(summary))
