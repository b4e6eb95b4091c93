"""Reading a run's folder back."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, TypeVar

from pydantic import BaseModel, BeforeValidator, FiniteFloat, TypeAdapter, ValidationError

from rpwa_plugin.csv_text import cell_text
from rpwa_plugin.errors import InputError
from rpwa_plugin.planning import Plan, read_plan
from rpwa_plugin.report.map_layout import Route
from rpwa_plugin.results.record import AppUsage
from rpwa_plugin.results.rows import Row
from rpwa_plugin.scenario import Scenario, load_scenario
from rpwa_plugin.wording import listing

_CURE = "Restore the file as `rpwa run` wrote it, or repeat the run."
_Line = TypeVar("_Line", bound=tuple)
_Name = Annotated[str, BeforeValidator(cell_text)]
_Measured = Annotated[FiniteFloat | None, BeforeValidator(lambda cell: cell or None)]


class Request(NamedTuple):
    """The columns of samples.csv that a report draws."""

    type: _Name
    sent_ms: FiniteFloat
    latency_ms: _Measured
    outcome: Literal["ok", "rejected", "lost"]


class LinkDelay(NamedTuple):
    a: _Name
    b: _Name
    declared_ms: FiniteFloat
    measured_ms: _Measured


class EventResult(BaseModel):
    at_ms: float
    text: str
    detect_ms: float | None
    recover_ms: float | None
    lost: int | None
    outcome: str


class Moment(BaseModel):
    at_ms: float
    kind: str
    text: str


class PlanInForce(BaseModel):
    file: str
    from_ms: float
    moved_loads: int | None
    admitted_fraction: float


class Phase(BaseModel):
    from_ms: float
    to_ms: float
    types: list[Row]
    loads: list[Row]


class Summary(BaseModel):
    version: Literal[1]
    complete: bool
    trusted: bool
    warnings: list[str]
    notes: list[str]
    emulation_error_percent: float | None
    seed: int
    requests: int | None
    duration_s: float | None
    dilation: float
    backends: dict[str, str]
    versions: dict[str, str]
    types: list[Row]
    loads: list[Row]
    apps: list[AppUsage]
    routes: list[Route] | None = None
    events: list[EventResult] = []
    timeline: list[Moment] = []
    plans: list[PlanInForce] = []
    phases: list[Phase] = []
    replan: bool | None = None
    forwarding: str = "rpwa"
    command: list[str] | None = None


@dataclass(frozen=True)
class Run:
    folder: Path
    summary: Summary
    scenario: Scenario
    plan: Plan  # the first, if there were several
    delays: Sequence[LinkDelay]
    requests: Mapping[str, Sequence[Request]]  # for each type that has a load


def read_run(folder: Path) -> Run:
    """Read a run's folder. Raises InputError for a file that is missing or damaged."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder of a run or of a sweep.")
    if not (folder / "summary.json").exists():
        raise InputError(
            f"{folder} has no summary.json, so it holds no results. Give the folder of a run "
            "that offered load, or of a sweep."
        )
    with _reading(folder / "summary.json") as path:
        summary = Summary.model_validate_json(path.read_text(encoding="utf-8-sig"))
    scenario, plan = load_scenario(folder / "scenario.yaml"), read_plan(folder / "plan.json")
    _check_match(folder, summary, scenario, plan)
    requests: dict[str, list[Request]] = {row.type: [] for row in summary.types}
    for request in _read_csv(folder / "samples.csv", Request):
        requests.get(request.type, []).append(request)
    delays = _read_csv(folder / "delays.csv", LinkDelay)
    return Run(folder, summary, scenario, plan, delays, requests)


def _check_match(folder: Path, summary: Summary, scenario: Scenario, plan: Plan) -> None:
    places = {load.ap for load in plan.assignments} | {app.site for app in plan.apps}
    places |= {server.site for server in plan.servers}
    places |= {switch for route in summary.routes or () for switch in route.switches or ()}
    types = {load.type for load in plan.assignments} | {row.type for row in summary.types}
    apps = {load.app for load in plan.assignments if load.app}
    unknown = (places - set(scenario.topology.switches)) | (types - set(scenario.types))
    if unknown := unknown | (apps - {app.name for app in plan.apps}):
        raise InputError(
            f"{folder}: scenario.yaml, plan.json and summary.json disagree about "
            f"{listing(sorted(unknown))}. Restore them as `rpwa run` wrote them."
        )


def _read_csv(path: Path, kind: type[_Line]) -> list[_Line]:
    """The columns that the named tuple `kind` has."""
    columns: tuple[str, ...] = kind._fields  # type: ignore[attr-defined]
    check = TypeAdapter(kind).validate_python
    with _reading(path), path.open(encoding="utf-8-sig", newline="") as file:
        reader = csv.DictReader(file, restval="")
        if missing := [name for name in columns if name not in (reader.fieldnames or ())]:
            raise InputError(f"{path} has no column {listing(missing)}. {_CURE}")
        try:
            return [check({name: row[name] for name in columns}) for row in reader]
        except ValidationError as error:
            raise InputError(f"{path}, line {reader.line_num}: {_faults(error)}. {_CURE}") from None


@contextmanager
def _reading(path: Path) -> Iterator[Path]:
    try:
        yield path
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {_CURE}") from None
    except ValidationError as error:
        raise InputError(f"{path}: {_faults(error)}. {_CURE}") from None
    except (UnicodeError, csv.Error):
        raise InputError(f"{path} is not the UTF-8 text that a run writes. {_CURE}") from None


def _faults(error: ValidationError) -> str:
    found = ((".".join(map(str, fault["loc"])), fault["msg"]) for fault in error.errors())
    return listing([f"{place}: {text.lower()}" if place else text for place, text in found], "; ")
