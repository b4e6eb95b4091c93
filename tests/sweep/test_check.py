"""A sweep's table, figures, report and `--check` hide no point that went wrong."""

import subprocess
from pathlib import Path

import pytest

from rpwa_plugin.sweep.model import Design, Plot
from rpwa_plugin.sweep.plots import draw
from rpwa_plugin.sweep.point_process import run_command, run_outcome
from rpwa_plugin.sweep.points import expand
from rpwa_plugin.sweep.sweep_file import read_sweep
from rpwa_plugin.sweep.table import Table
from tests.sweep.helpers import rows, sweep_a_saved_run, sweep_file

INVALID = """\
from rpwa_plugin.planning import Instance, Solution

def solve(problem):
    return Solution({"ap1": "c4.7"}, [Instance("vision", "ap1", 99, {"ap1": 60})])
"""


def test_an_axis_does_not_change_the_method_unseen():
    points, (warning,) = expand(read_sweep(sweep_file("vary: {split: [false, true]}")))
    assert [point.task.settings["method"] for point in points] == 2 * ["delay-aware"]
    assert "delay-aware also without split" in warning

    cases = "vary: {case: {paper: {}, ours: {split: yes, method: mip}}}"
    points, warnings = expand(read_sweep(sweep_file(cases)))
    assert ([point.task.settings["method"] for point in points], warnings) == (
        ["rpwa-d", "mip"],
        [],
    )


def test_an_invalid_plan_fails_and_a_given_plan_that_is_late_misses(rpwa):
    Path("invalid.py").write_text(INVALID)
    assert rpwa("plan", "base.yaml", "-o", "plan.json")[0] == 0
    sweep_file(
        "plots: []\nvary:\n  case:\n    invalid: {method: 'invalid.py:solve'}\n"
        "    late: {plan: plan.json, types.vision.deadline: 3ms}\n    fine: {plan: plan.json}"
    )
    status, _, errors = rpwa("sweep", "sweep.yaml", "-o", "out", "--jobs", 1, "--check")
    assert [row["status"] for row in rows("out")] == ["failed", "feasible", "optimal"]
    assert status == 1 and "As predicted, a deadline is missed at 1 point" in errors


@pytest.mark.root
def test_an_invalid_plan_fails_in_an_emulation_too(tmp_path):
    Path("invalid.py").write_text(INVALID)
    text = "mode: run\nvary: {method: ['invalid.py:solve'], dilation: [1]}"
    ((point,), _), results = expand(read_sweep(sweep_file(text))), tmp_path / "results"
    point.task.unpack(tmp_path)
    done = subprocess.run(run_command(point.task, results), capture_output=True, text=True)
    cells = run_outcome(done.returncode, done.stderr, results).cells
    assert (done.returncode, cells["status"]) == (3, "failed")
    assert cells["message"].startswith("The plan of invalid.py:solve fails its check")


def test_a_measured_miss_fails_the_check_and_its_rejections_show(rpwa):
    text = "mode: run\nplots: []\nvary: {seed: [1]}"
    sweep_a_saved_run(text, verdict="missed", rejected=177, long_run=None)
    status, out, errors = rpwa("sweep", "sweep.yaml", "-o", "out", "--check")
    assert status == 1 and "177" in out
    for text in (errors, Path("out/report.html").read_text()):
        assert "As measured, a deadline is missed at 1 point" in text


def test_the_cost_figure_marks_what_is_cheap_for_serving_less():
    found = {"whole": (9, 100, "met"), "half": (4, 50, "met"), "late": (5, 100, "missed")}
    points = [
        {
            "point": n,
            "method": name,
            "status": "optimal",
            "cost": cost,
            "admitted_percent": admitted,
        }
        for n, (name, (cost, admitted, _)) in enumerate(found.items())
    ]
    types = [{**point, "type": "t", "verdict": found[point["method"]][2]} for point in points]
    table = Table(Design("", "", True, {"method": tuple(found)}, ()), "", points, types)
    figure = draw(table, Plot("cost", "method"))
    _, *marks = figure.axes[0].lines
    assert [(m.get_marker(), *m.get_ydata()) for m in marks] == [("s", 4), ("D", 5)]
    legend = [text.get_text() for text in figure.legends[0].get_texts()]
    assert legend == ["turns load away", "misses a deadline"]


@pytest.mark.parametrize(
    ("simulated", "percents", "passes"),
    [(False, [None, None], False), (False, [0, 50], True), (True, [0, 50], False)],
)
def test_serving_nothing_is_no_success(simulated, percents, passes):
    points = [
        {"status": "no plan"} if x is None else {"status": "optimal", "admitted_percent": x}
        for x in percents
    ]
    table = Table(Design("", "", False, {}, (), simulated), "", points, points)
    assert (not list(table.faults())) == passes
