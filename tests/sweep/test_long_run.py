"""`mode: simulate`, and the long run of emulated points."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from rpwa_plugin.errors import InputError
from rpwa_plugin.sweep.model import Design, Plot, Task
from rpwa_plugin.sweep.plots import draw
from rpwa_plugin.sweep.points import expand
from rpwa_plugin.sweep.sweep_file import read_sweep
from rpwa_plugin.sweep.table import Table, estimate
from tests.sweep.helpers import BASE, rows, sweep_a_saved_run, sweep_file

SIMULATE = "mode: simulate\n"
TRACE = "time_ms,ap\n0,ap1\n10,ap2\n20,ap1\n30,ap2\n"


def tasks(text):
    return [point.task for point in expand(read_sweep(sweep_file(text)))[0]]


def test_simulated_points_follow_their_seeds_and_have_nothing_measured(rpwa):
    Path("base.yaml").write_text(BASE.replace("vision", "=<b>"))
    sweep_file(SIMULATE + "vary: {types.*.sizes: [exponential, constant], seed: 1 to 2}")
    status, out, _ = rpwa("sweep", "sweep.yaml", "-o", "out", "--check", "--jobs", "2")
    assert (status, "Nothing was measured" in out) == (0, True)
    first, second, constant, _ = found = rows("out")
    assert {(row["type"], row["long_run_verdict"]) for row in found} == {("'=<b>", "met")}
    assert not {"measured_ms", "verdict", "trusted", "low_ms", "sent"} & set(first)
    assert first["long_run_ms"] != second["long_run_ms"]
    low, ms, high = (float(first[f"long_run_{name}"]) for name in ("low_ms", "ms", "high_ms"))
    assert low < ms < high
    assert ms == pytest.approx(float(first["predicted_ms"]), rel=0.01)
    assert float(constant["long_run_high_ms"]) < low

    point = Path("out", second["folder"])
    again = rpwa(
        "simulate", point / "scenario.yaml", "--plan", point / "plan.json", "--seed=2", "--json"
    )
    assert json.loads(again[1]) == json.loads((point / "simulation.json").read_bytes())
    html = Path("out/report.html").read_text()
    assert "Nothing was measured" in html
    assert "measured latency" not in html
    assert "<b>" not in html
    assert "(simulated, ms)" in Path("out/figures/long_run_ms.svg").read_text()
    assert rpwa("report", "out")[0] == 0
    assert Path("out/report.html").read_text() == html


def test_check_fails_on_a_long_run_miss(rpwa):
    Path("base.yaml").write_text(BASE.replace("delay: 1ms", "delay: 1ms, bandwidth: 10Mbps"))
    sweep_file(SIMULATE + "plots: []\nvary: {types.*.request_bytes: [128, 60000]}")
    assert rpwa("sweep", "sweep.yaml", "-o", "out")[0] == 0
    light, heavy = rows("out")
    assert (light["long_run_verdict"], heavy["long_run_verdict"]) == ("met", "missed")
    status, out, errors = rpwa("sweep", "sweep.yaml", "-o", "out", "--check")
    assert (status, "no limit" in out, "missed at 1 point" in errors) == (1, True, True)
    html = Path("out/report.html").read_text()
    assert html.index("a deadline is missed at 1 point") < html.index("<table")


def test_a_trace_lies_beside_the_scenario_and_a_changed_one_is_not_resumed(rpwa):
    Path("far").mkdir()
    Path("base.yaml").rename("far/base.yaml")
    Path("far/day.csv").write_text(TRACE)
    Path("sweep.yaml").write_text(
        f"scenario: far/base.yaml\n{SIMULATE}plots: []\nset: {{types.*.reply_bytes: 400}}\n"
        "vary: {types.*.arrivals: [periodic, day.csv]}"
    )
    assert rpwa("sweep", "sweep.yaml", "-o", "out", "--check")[0] == 0
    periodic, traced = rows("out")
    assert periodic["offered_rps"] != traced["offered_rps"]
    assert "reply_bytes: 400" in Path("out", traced["folder"], "scenario.yaml").read_text()
    assert "0 of 2 points to do" in rpwa("sweep", "sweep.yaml", "-o", "out")[2]
    Path("far/day.csv").write_text(TRACE + "31,ap1\n")
    status, _, errors = rpwa("sweep", "sweep.yaml", "-o", "out")
    assert (status, "its inputs have changed" in errors) == (2, True)


def test_random_users_that_a_trace_overrides_are_warned_of():
    Path("day.csv").write_text(TRACE)
    text = "set: {types.*.arrivals: day.csv, users.min_rate: 1, users.max_rate: 2}\n"
    _, warnings = expand(read_sweep(sweep_file(text + "vary: {users.count: [1, 2]}")))
    assert any("random users do not change vision" in warning for warning in warnings)


def test_each_mode_has_its_own_keys_and_the_released_ones_stay():
    keys = {tasks(f"mode: {m}\nvary: {{seed: [1]}}")[0].key for m in ("plan", "simulate", "run")}
    assert len(keys) == 3
    released = [Task("text", emulated, {"seed": 0}, {}, "0.1.0").key for emulated in (False, True)]
    assert released == ["5b70e23c7f07be16", "e0e15a609dbf2510"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SIMULATE + "plots: [{y: measured_ms}]", "a number that this sweep yields"),
        (SIMULATE + "set: {requests: 10}", "applies only with 'mode: run'"),
        ("plots: [{y: long_run_ms}]", "a number that this sweep yields"),
        ("mode: simulated", "Did you mean 'simulate'"),
    ],
)
def test_what_a_mode_lacks_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        tasks(text + "\nvary: {seed: [1]}")


@pytest.mark.parametrize(
    "long_run", [None, {"ms": 41, "low_ms": 35, "high_ms": None, "verdict": "missed"}]
)
def test_a_runs_long_run_stands_beside_what_it_measured(rpwa, long_run):
    sweep_a_saved_run("mode: run\nvary: {seed: [1]}", long_run=long_run)
    assert rpwa("sweep", "sweep.yaml", "-o", "out", "--check")[0] == (1 if long_run else 0)
    (row,) = rows("out")
    assert (row["verdict"], float(row["measured_ms"])) == ("too few", pytest.approx(5.2008, 1e-4))
    cells = [cell for name, cell in row.items() if name.startswith("long_run")]
    assert cells == (["41", "35", "", "missed"] if long_run else 4 * [""])
    assert ("simulated" in Path("out/report.html").read_text()) == bool(long_run)
    assert Path("out/figures/long_run_ms.svg").exists() == bool(long_run)


def test_an_endless_queue_is_not_averaged_away_and_a_label_says_simulated():
    calm = {"rate": "1", "status": "optimal", "type": "t", "long_run_ms": 5}
    busy = [
        calm | {"rate": "2"},
        calm | {"rate": "2", "long_run_ms": None, "long_run_verdict": "missed"},
    ]
    assert str(estimate(busy, "long_run_ms")) == "no limit"
    design = Design("", "", False, {"rate": ("1", "2")}, (), simulated=True)
    plot = Plot("long_run_ms", "rate", y_label="delay")
    figure = draw(Table(design, "", [], [calm, *busy]), plot)
    (axes,) = figure.axes
    assert list(axes.lines[0].get_ydata()) == pytest.approx([5, float("nan")], nan_ok=True)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["no limit"]
    assert axes.get_ylabel() == "delay (simulated)"
    assert replace(plot, y="measured_ms").y_text == "delay"
