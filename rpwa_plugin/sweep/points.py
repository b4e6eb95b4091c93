"""From a sweep to its points: every combination of the axes' values, as a task."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import Any

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario import Scenario, scenario_yaml
from rpwa_plugin.scenario.findings import place
from rpwa_plugin.scenario.section import Section, single
from rpwa_plugin.scenario.text import locate
from rpwa_plugin.sweep.fields import Base
from rpwa_plugin.sweep.settings import SETTINGS, USERS
from rpwa_plugin.sweep.shipping import Parcel, read_listed
from rpwa_plugin.sweep.sweep_file import Changes, Sweep
from rpwa_plugin.sweep.task import Task
from rpwa_plugin.sweep.users import with_users

_DEFAULTS: dict[str, Any] = {"method": "rpwa-d", "seed": 0}


@dataclass(frozen=True)
class Point:
    labels: Mapping[str, str]  # by axis
    task: Task | None  # None if these values make no valid scenario together
    error: str = ""


def expand(sweep: Sweep) -> tuple[list[Point], list[str]]:
    """The points, and warnings about their scenarios.

    A value that is valid in no point is a mistake in the file, and raises InputError.
    """
    maker = _Maker(sweep)
    points = []
    for values in product(*sweep.axes.values()):
        labels = dict(zip(sweep.axes, values, strict=True))
        try:
            task = maker.task([sweep.axes[name][label] for name, label in labels.items()])
            points.append(Point(labels, task))
        except InputError as error:
            points.append(Point(labels, None, str(error)))
    valid = {value for point in points if point.task for value in point.labels.items()}
    for point in points:
        if not valid.issuperset(point.labels.items()):
            where = describe(point.labels)
            raise InputError(f"{point.error}\n  This is at the point {where} of {sweep.path}.")
    return points, [*sweep.warnings, *maker.warnings, *_idle_axes(sweep, points)]


def _idle_axes(sweep: Sweep, points: Sequence[Point]) -> Iterator[str]:
    keys = {point.task and point.task.key for point in points}
    for name, axis in sweep.axes.items():
        if len(axis) < 2 or len(keys) == len(points):
            continue
        along = defaultdict(set)
        for point in points:
            others = tuple(label for other, label in point.labels.items() if other != name)
            along[others].add(point.task and point.task.key)
        if all(len(found) == 1 for found in along.values()):
            yield (
                f"{sweep.path}: the axis {name} changes nothing. Another field may override it, "
                "as 'demand' and random users override a type's rate."
            )


def describe(labels: Mapping[str, str]) -> str:
    return ", ".join(f"{name} = {label}" for name, label in labels.items())


class _Maker:
    """Makes tasks, and does once what several of them share."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep, self._folder = sweep, sweep.path.parent
        self._listed = read_listed(sweep.files, self._folder)
        self._bases: dict[str, Base] = {}
        self._parcels: dict[str, Parcel] = {}
        self._scenarios: dict[object, Scenario] = {}
        self._texts: dict[object, str] = {}
        self.warnings: dict[str, None] = {}

    def task(self, varied: Sequence[Changes]) -> Task:
        layers = [self._sweep.fixed, *varied]
        given = {key: it for layer in layers for key, it in layer.items() if key in SETTINGS}
        settings = _DEFAULTS | {k: SETTINGS[k](single(it.node.value)) for k, it in given.items()}
        file, method = settings.pop("scenario"), settings["method"]
        if file not in self._bases:
            with _blaming(given["scenario"]):
                self._bases[file] = Base(locate(self._folder, file), self._sweep.path)
        if method not in self._parcels:
            with _blaming(given.get("method", given["scenario"])):
                self._parcels[method] = Parcel(method, self._folder, self._listed)
        parcel = self._parcels[method]
        fields = [{k: it for k, it in layer.items() if k not in SETTINGS} for layer in layers]
        edit = (file, *(id(change) for layer in fields for change in layer.values()))
        if edit not in self._scenarios:
            self._scenarios[edit] = self._bases[file].changed(fields[0], fields[1:])
            self.warnings |= dict.fromkeys(self._scenarios[edit].warnings)
        users = _users(settings, given)
        variant = edit, users, method if parcel.files else None
        if variant not in self._texts:
            scenario = parcel.rehomed(self._scenarios[edit])
            self._texts[variant] = scenario_yaml(
                with_users(scenario, *users) if users else scenario
            )
        settings["method"] = parcel.method
        return Task(self._texts[variant], self._sweep.design.emulated, settings, parcel.files)


def _users(settings: dict[str, Any], given: Changes) -> tuple[int, float, float, int] | None:
    """Take the arguments of `with_users` out of the settings."""
    stated = [name for name in USERS if name in settings]
    if not stated:
        return None
    with _blaming(given[stated[-1]]):
        if missing := [name for name in USERS if name not in stated]:
            raise InputError(f"random users also need {' and '.join(missing)}.")
        count, min_rps, max_rps = (settings.pop(name) for name in USERS)
        if min_rps > max_rps or not max_rps:
            raise InputError("must be above 0, and at least users.min_rate.")
    return count, min_rps, max_rps, settings["seed"]


@contextmanager
def _blaming(section: Section) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        where = place(section.source, section.node.line)
        raise InputError(f"{where}: {section.path}: {error}") from None
