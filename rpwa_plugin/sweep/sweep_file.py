"""Reading a sweep file."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from math import prod
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, Field

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.names import parse_name, suggestion
from rpwa_plugin.scenario.schema import Nested, ScenarioKeys, Text
from rpwa_plugin.scenario.section import Section, single
from rpwa_plugin.scenario.text import read_text
from rpwa_plugin.scenario.yaml_tree import Node, parse_yaml
from rpwa_plugin.sweep.design import COLUMNS, MEASURES, METHOD, PLAN_MEASURES, SEED, Design, Plot
from rpwa_plugin.sweep.ranges import MAX_POINTS, parse_range
from rpwa_plugin.sweep.settings import RUN_ONLY, SETTINGS

VERSION = 1
_MODES = ("plan", "run")
_SECTIONS = [name for name in ScenarioKeys.model_fields if name != "version"]

Changes = Mapping[str, Section]  # by the name of a setting or the path of a field
Axis = Mapping[str, Changes]  # by label


@dataclass(frozen=True)
class Sweep:
    path: Path
    design: Design
    fixed: Changes
    axes: Mapping[str, Axis]
    files: tuple[Section, ...]
    warnings: tuple[str, ...]


def _version(value: object) -> int:
    if single(value).strip() not in (f"{VERSION}", f"{VERSION}.0"):
        raise ValueError(f"this rpwa reads version {VERSION}, not {value!r}. Upgrade rpwa.")
    return VERSION


def _mode(value: object) -> str:
    if (mode := single(value).strip().lower()) not in _MODES:
        raise ValueError(f"{value!r} is not a mode. {suggestion(mode, _MODES)}")
    return mode


Label = Annotated[str, BeforeValidator(lambda value: parse_name(single(value)))]


class SweepKeys(BaseModel):
    version: Annotated[int, BeforeValidator(_version)] = VERSION
    title: Label | None = None
    description: Text = ""
    scenario: Nested = None
    mode: Annotated[str, BeforeValidator(_mode)] = "plan"
    set: Nested = None
    vary: Nested = Field(description="what to vary, such as 'vary: {seed: 1 to 5}'")
    plots: Nested = None
    files: Nested = None


class PlotKeys(BaseModel):
    y: Label = Field(description="the number to plot, such as 'y: cost'")
    x: Label | None = None
    panels: Label | None = None
    x_label: Label | None = None
    y_label: Label | None = None


def read_sweep(path: Path) -> Sweep:
    """Read a sweep file, or raise one InputError that lists all that is wrong with it."""
    findings = Findings()
    text = read_text(path, findings)
    if all(line.strip()[:1] in ("", "#") for line in text.splitlines()):
        findings.stop(path, None, "the file is empty. A sweep needs 'scenario' and 'vary'.")
    root = Section(parse_yaml(text, str(path), findings), "", str(path), findings)
    if root["types"] and not root["vary"]:
        findings.stop(path, None, "this is a scenario. Name it as 'scenario' in a sweep file.")
    keys = root.read(SweepKeys)
    emulated = root.peek(SweepKeys, "mode") == "run"
    fixed = {"scenario": root["scenario"]} if root["scenario"] else {}
    fixed |= root["set"].named()
    axes = {name: _axis(name, section) for name, section in root["vary"].named().items()}
    if root["vary"].node.value == {}:
        root["vary"].error("there is nothing to vary. Add an axis, such as 'seed: 1 to 5'.")
    if (count := prod(map(len, axes.values()))) > MAX_POINTS:
        root["vary"].error(f"{count:,} points are more than the limit of {MAX_POINTS:,}.")
    for changes in (fixed, *(changes for axis in axes.values() for changes in axis.values())):
        _check(changes, emulated)
    _check_overlap(axes)
    plots = _plots(root["plots"], [name for name in axes if name != SEED], emulated)
    files = tuple(item for item in root["files"].items() if item.value(str))
    findings.raise_errors()
    assert keys
    if "scenario" not in fixed and not any(
        all("scenario" in changes for changes in axis.values()) for axis in axes.values()
    ):
        findings.stop(path, None, "'scenario' is missing. Add the path of the base scenario.")
    labels = {name: tuple(axis) for name, axis in axes.items()}
    design = Design(keys.title or path.stem, keys.description.strip(), emulated, labels, plots)
    return Sweep(path, design, fixed, axes, files, tuple(findings.warnings))


def _axis(name: str, section: Section) -> Axis:
    if section.node.value in ("", [], {}):
        section.error("there are no values. Give a list, such as [1, 2].")
        return {}
    if name in COLUMNS or (name == SEED and isinstance(section.node.value, dict)):
        section.error(f"{name!r} is a column of the results. Write cases under another name.")
    if isinstance(section.node.value, dict):
        return _cases(section)
    if isinstance(section.node.value, list):
        items = section.items()
    else:
        texts = section.value(parse_range) or ()
        items = [replace(section, node=Node(text, section.node.line)) for text in texts]
    axis: dict[str, Changes] = {}
    for item in items:
        if not isinstance(item.node.value, str):
            item.error(f"this value needs a label. Use cases: 'NAME: {{LABEL: {{{name}: ...}}}}'.")
        elif label := item.value(parse_name):
            if name == SEED:  # 1 and 01 are one sample, not two
                label = label.lstrip("0") or "0"
            if label in axis:
                item.error(f"{label!r} is repeated. Keep one. A decimal takes a point, no comma.")
            axis[label] = {name: item}
    return axis


def _cases(section: Section) -> Axis:
    cases = {label: case.named() for label, case in section.named().items()}
    for changes in cases.values():
        if SEED in changes:
            changes[SEED].error("a case cannot set the seed. Vary it as an axis of its own.")
    return cases


def _check(changes: Changes, emulated: bool) -> None:
    for name, section in changes.items():
        head = name.partition(".")[0]
        if name in SETTINGS:
            section.value(SETTINGS[name])
            if name in RUN_ONLY and not emulated:
                section.error("applies only with 'mode: run'. Set that, or remove this.")
        elif name.endswith("."):
            section.error("this path has a dot at its end. Remove it, or add a key.")
        elif head not in _SECTIONS:
            hint = suggestion(name if head == "users" else head, [*_SECTIONS, *SETTINGS])
            section.error(
                f"neither a setting nor a scenario's field, such as types.*.deadline. {hint}"
            )


def _check_overlap(axes: Mapping[str, Axis]) -> None:
    """One axis would undo the other, and the labels would lie."""
    changed = {
        name: {key: section for changes in axis.values() for key, section in changes.items()}
        for name, axis in axes.items()
    }
    for earlier, later in combinations(changed, 2):
        for key in changed[earlier].keys() & changed[later].keys():
            changed[later][key].error(f"the axis {earlier!r} sets {key} too. Keep it in one.")


def _plots(section: Section, factors: Collection[str], emulated: bool) -> tuple[Plot, ...]:
    first = next((name for name in factors if name != METHOD), next(iter(factors), None))
    if not section:
        panels = METHOD if METHOD in factors and len(factors) > 2 else None
        usual = (Plot("cost", first, panels), Plot("admitted_percent", first, panels))
        return (Plot("measured_ms", first), *usual) if emulated else usual
    plots = []
    for item in section.items():
        if keys := item.read(PlotKeys):
            measures = MEASURES if emulated else PLAN_MEASURES
            item["y"].is_among(keys.y, measures, "a number that this sweep yields")
            for key, axis in (("x", keys.x), ("panels", keys.panels)):
                if axis:
                    item[key].is_among(axis, factors, "an axis under 'vary', other than the seed")
            if keys.panels and keys.panels == (keys.x or first):
                item["panels"].error("this axis is on x already. Choose another 'x'.")
            plots.append(Plot(keys.y, keys.x or first, keys.panels, keys.x_label, keys.y_label))
    return tuple(plots)
