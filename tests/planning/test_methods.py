"""A researcher's own method, as a function and as file.py:function."""

from dataclasses import replace
from math import inf, nan

import pytest

from rpwa_plugin.errors import InputError, NoPlanError
from rpwa_plugin.planning import Instance, Solution, check_method, make_plan
from tests.planning.scenarios import line

SCENARIO = line([100, 200], delay_ms=1)
APP = Instance("vision", "ap0", 1.8, {"ap0": 100, "ap1": 200})
GOOD = Solution({"ap0": "c6"}, [APP])


def test_a_function_gets_its_plan_named_costed_and_predicted():
    def mine(problem):
        assert problem.cpu_needed_ghz("vision", "ap0", {"ap1": 800}) == pytest.approx(1.85)
        return replace(GOOD, notes=[f"seed {problem.seed}"])

    plan = make_plan(SCENARIO, mine, seed=7)
    assert (plan.method, plan.cost, plan.notes) == ("mine", 8, ("seed 7",))
    assert [(load.app, load.predicted_ms) for load in plan.assignments] == [
        ("vision-1", pytest.approx(1e3 / 600)),
        ("vision-1", pytest.approx(2 + 1e3 / 600)),
    ]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"servers": {}}, "runs at ap0, which has no server"),
        ({"servers": {"ap0": "c7"}}, "no server model 'c7'"),
        ({"apps": [replace(APP, site="ap9")]}, "no access point 'ap9'"),
        ({"apps": [replace(APP, type="speech")]}, "no load of 'speech'"),
        ({"apps": [replace(APP, cpu_ghz=0.7)]}, "its deadline is 10 ms"),
        ({"apps": [replace(APP, cpu_ghz=nan)]}, "has nan GHz"),
        ({"apps": [replace(APP, cpu_ghz=inf)]}, "has inf GHz"),
        ({"apps": [replace(APP, admitted_rps={"ap0": 150})]}, "admitted at 150 requests/s, of 100"),
        ({"apps": [APP, APP]}, "goes to 2 apps"),
        ({"lower_bound": 9}, "lower bound of 9 is above"),
    ],
)
def test_a_faulty_plan_is_refused(changes, reason):
    with pytest.raises(NoPlanError, match=f"fails its check.*{reason}"):
        make_plan(SCENARIO, lambda _: replace(GOOD, **changes))


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (None, "returned NoneType"),
        (replace(GOOD, servers=["ap0"]), "servers"),
        (replace(GOOD, apps=[("vision", "ap0")]), r"apps\[0\]"),
        (replace(GOOD, apps=[replace(APP, admitted_rps=300)]), r"apps\[0\]\.admitted_rps"),
        (replace(GOOD, apps=[replace(APP, cpu_ghz="1.8GHz")]), r"apps\[0\]\.cpu_ghz"),
        (replace(GOOD, notes="one note"), "notes"),
    ],
)
def test_an_answer_of_the_wrong_shape_is_explained(answer, reason):
    with pytest.raises(InputError, match=reason):
        make_plan(SCENARIO, lambda _: answer)


def test_a_file_may_import_the_files_beside_it(tmp_path):
    (tmp_path / "beside_my_method.py").write_text("SITE = 'ap1'")
    (tmp_path / "mine.py").write_text(
        "from beside_my_method import SITE\n"
        "from rpwa_plugin.planning import Instance, Solution\n"
        "def solve(problem):\n"
        "    return Solution({SITE: 'c6'}, [Instance('vision', SITE, 1.7, {SITE: 150})])\n"
    )
    plan = make_plan(SCENARIO, f"{tmp_path}/mine.py:solve")
    assert (plan.method, plan.admitted_fraction) == ("mine.py:solve", 0.5)
    assert plan.assignments[0].app is None


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        (None, "Cannot read the method's file"),
        ("def other(problem): pass", "no function 'solve'. It defines: other"),
        ("def solve(problem)", "SyntaxError.*line 1"),
        ("def solve(problem):\n    1 / 0", "mine.py, line 2: the method failed: ZeroDivisionError"),
        ("import sys\nsys.exit(5)", "line 2: the method failed: SystemExit"),
    ],
)
def test_a_broken_file_is_explained(tmp_path, source, reason):
    if source:
        (tmp_path / "mine.py").write_text(source)
    with pytest.raises(InputError, match=reason):
        make_plan(SCENARIO, f"{tmp_path}/mine.py:solve")


def test_a_file_without_its_function_is_explained():
    with pytest.raises(InputError, match=r"file\.py:function"):
        check_method("mine.py")
