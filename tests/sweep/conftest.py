import sys

import pytest

from rpwa_plugin.cli import main
from tests.sweep.helpers import BASE, METHODS


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    (tmp_path / "base.yaml").write_text(BASE)
    (tmp_path / "own.py").write_text(METHODS.replace("WORKPLACE", repr(str(tmp_path))))
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rpwa(monkeypatch, capsys):
    """Run a command, and give (exit status, output, errors)."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["rpwa", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run
