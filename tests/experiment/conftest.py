import shutil
from pathlib import Path

import pytest

from tests.rigs import ROOT


@pytest.fixture
def inputs(tmp_path):
    return Path(shutil.copytree(Path(__file__).with_name("inputs"), tmp_path / "inputs"))


@pytest.fixture
def examples(tmp_path):
    return Path(shutil.copytree(ROOT / "topologies/apps", tmp_path / "apps"))
