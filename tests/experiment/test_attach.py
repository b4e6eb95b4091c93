"""Attaching leaves a user's network as it was. The cases are in attach_cases.py."""

import sys
from pathlib import Path

import pytest

from tests.rigs import on_a_machine_of_its_own

pytestmark = pytest.mark.root


@pytest.mark.parametrize(
    "case", ["everything_stays", "loops", "own_controller", "attach_cut_short", "detach_cut_short"]
)
def test_the_users_network_outlives_an_attach(case: str, tmp_path: Path) -> None:
    script = Path(__file__).with_name("attach_cases.py")
    done = on_a_machine_of_its_own(tmp_path, sys.executable, script, case)
    assert done.returncode == 0, done.stdout


def test_a_rule_keeps_its_group_and_its_meter(tmp_path: Path) -> None:
    script = Path(__file__).with_name("own_groups.py")
    done = on_a_machine_of_its_own(tmp_path, sys.executable, script)
    assert done.returncode == 0, done.stdout
