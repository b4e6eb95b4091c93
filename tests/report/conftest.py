import shutil
import subprocess
import sys

import pytest

from tests.report.names import SCENARIO


@pytest.fixture(scope="session")
def finished_run(tmp_path_factory):
    """The folder of one real run, with awkward names and a link that fails. Needs root."""
    home = tmp_path_factory.mktemp("report")
    (home / "awkward.yaml").write_text(SCENARIO, encoding="utf-8")
    command = [sys.executable, "-m", "rpwa_plugin", "run", home / "awkward.yaml"]
    options = ["-o", home / "<b>run", "--duration", "1s", "--dilation", "4", "--seed", "7"]
    done = subprocess.run([*command, *options], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return home / "<b>run"


@pytest.fixture
def folder(finished_run, tmp_path):
    """A copy of that run to change, without its report."""
    without = shutil.ignore_patterns("report.html", "figures", "logs")
    return shutil.copytree(finished_run, tmp_path / "run", ignore=without)
