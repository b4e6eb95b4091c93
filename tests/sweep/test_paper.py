"""The sweep files give the values that the paper prints."""

from functools import cache
from pathlib import Path

import pytest

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning import make_plan
from rpwa_plugin.scenario import load_scenario
from rpwa_plugin.sweep.points import expand
from rpwa_plugin.sweep.sweep_file import read_sweep
from tests.sweep.helpers import ROOT

PAPER = ROOT / "topologies/sweeps/paper"


@cache
def tasks(name):
    points, warnings = expand(read_sweep(PAPER / f"{name}.yaml"))
    assert not warnings
    return {tuple(point.labels.values()): point.task for point in points}


def plan(name, *labels):
    task = tasks(name)[(*labels, "rpwa-d")]
    Path("point.yaml").write_text(task.scenario)
    return make_plan(load_scenario("point.yaml"), task.settings["method"])


def test_every_figure_has_a_valid_sweep():
    names = {path.stem for path in PAPER.iterdir()}
    assert names == {"table5", *(f"fig{number}" for number in range(3, 11))}
    assert all(task for name in names for task in tasks(name).values())


def test_table_5():
    plans = [plan("table5", row) for row in ("L=5, A=4", "L=7, A=4", "L=15, A=4", "L=15, A=12")]
    assert [(p.cost, p.admitted_fraction) for p in plans] == [(16, 1), (16, 1), (16, 0.5), (32, 1)]


@pytest.mark.parametrize(
    ("point", "percent"),
    [
        (("fig3", "12", "Tactile Internet (5 ms)"), 57.4),
        (("fig3", "12", "factory automation (10 ms)"), 94.3),
        (("fig3", "12", "telesurgery (110 ms)"), 100),
        (("fig4", "205", "smart grids (20 ms)"), 100),
        (("fig4", "265", "smart grids (20 ms)"), 100 - 6.4),
        (("fig4", "265", "telesurgery (110 ms)"), 95.5),
        (("fig5", "10", "12"), 94.3),
        (("fig9", "450"), 17820 / 180),
        (("fig9", "650"), 17820 / 260),
    ],
)
def test_admitted_load(point, percent):
    assert 100 * plan(*point).admitted_fraction == pytest.approx(percent, abs=0.05)


@pytest.mark.parametrize("point", [("fig7", "4.7GHz", "200 requests/s"), ("fig8", "10ms")])
def test_no_plan(point):
    with pytest.raises(NoPlanError):
        plan(*point)
