"""The examples of docs/planning.md run, and print what the page shows."""

import re
import shlex
import sys
from dataclasses import fields

import pytest

from rpwa_plugin import planning
from rpwa_plugin.cli import main


@pytest.fixture
def page(pytestconfig, tmp_path, monkeypatch):
    (tmp_path / "topologies").symlink_to(pytestconfig.rootpath / "topologies")
    monkeypatch.chdir(tmp_path)
    return (pytestconfig.rootpath / "docs" / "planning.md").read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", page)


def headline(output):
    """The first line without its time. The table below it may differ among equal plans."""
    return re.sub(r"[\d.]+ s\)", "", output.splitlines()[0])


def test_the_commands_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    (tmp_path / "local.py").write_text(blocks(page, "python")[1])
    sessions = re.findall(r"(?m)^\$ (rpwa .*)\n(.*)", "".join(blocks(page, "console")))
    assert len(sessions) == 3
    for command, shown in sessions:
        monkeypatch.setattr(sys, "argv", shlex.split(command))
        with pytest.raises(SystemExit) as stop:
            main()
        assert (stop.value.code, headline(capsys.readouterr().out)) == (0, headline(shown))


def test_the_script_prints_what_is_shown(page, capsys):
    exec(blocks(page, "python")[0], {})
    assert capsys.readouterr().out == blocks(page, "text")[0]


def test_every_public_name_and_every_key_of_a_plan_is_listed(page):
    records = (planning.Plan, planning.Server, planning.App, planning.Assignment, planning.Solution)
    names = [*planning.__all__, *planning.METHODS, *(f.name for r in records for f in fields(r))]
    assert [name for name in names if not re.search(rf"`{name}[`(]", page)] == []
