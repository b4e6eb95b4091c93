"""The two promises: programs written for a release still run, and what it saved still opens.

tests/released holds the API of commit 8d19239, and files that it wrote. Never regenerate them.
"""

import json
import shutil

import pytest
import typer

from rpwa_plugin.cli import app
from rpwa_plugin.cli.mn.prompt import Prompt
from rpwa_plugin.planning import plan_json, read_plan, verify_plan
from rpwa_plugin.report import write_report
from rpwa_plugin.scenario import load_scenario
from tests.released.api import arguments, find, flags
from tests.rigs import ROOT

RELEASED = ROOT / "tests/released"
API = json.loads((RELEASED / "api.json").read_text())


@pytest.mark.parametrize("name", API["names"])
def test_a_released_name_takes_the_same_arguments(name):
    old, new = API["names"][name] or [], arguments(find(name)) or []
    by_place = [parameter for parameter in old if parameter[1].startswith("POSITIONAL")]
    assert new[: len(by_place)] == by_place
    assert [parameter for parameter in old if parameter not in new] == []
    added = [parameter for parameter in new if parameter not in old]
    assert all(default or kind.startswith("VAR") for _, kind, default in added)


@pytest.mark.parametrize("where", ["flags", "prompt"])
def test_every_released_flag_remains(where):
    commands = typer.main.get_command(app if where == "flags" else Prompt(None)._verbs).commands
    for verb, released in API[where].items():
        assert set(released) <= set(flags(commands[verb])), verb


@pytest.mark.parametrize("folder", [RELEASED, RELEASED / "run"], ids=["plan", "run"])
def test_a_released_plan_opens_whole_and_holds(folder):
    plan = read_plan(folder / "plan.json")
    saved = json.loads((folder / "plan.json").read_text())
    assert json.loads(plan_json(plan)).items() >= saved.items()
    if folder == RELEASED:  # a run's predictions are for its measured delays
        assert not verify_plan(load_scenario(RELEASED / "pair.yaml"), plan)


def test_a_released_run_gets_its_report(tmp_path):
    folder = shutil.copytree(RELEASED / "run", tmp_path / "run")
    assert load_scenario(folder / "scenario.yaml") == load_scenario(RELEASED / "pair.yaml")
    page = write_report(folder).read_text()
    (row,) = json.loads((folder / "summary.json").read_text())["types"]
    assert f"{row['measured_ms']:.2f}" in page
    assert "delay of link a to b becomes 2 ms" in page
