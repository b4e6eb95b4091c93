from dataclasses import replace
from math import inf

import numpy as np
import pytest

from rpwa_plugin.planning import App, Assignment, Plan, Server, repredict, verify_plan
from rpwa_plugin.scenario import ServerModel
from tests.planning.scenarios import VISION, build

SCENARIO = build(
    [("a", "b", 1)],
    {("a", "vision"): 300, ("b", "vision"): 350},
    [replace(VISION, max_instances=1), replace(VISION, name="voice")],
    [ServerModel("c2", 2, count=1)],
)
SERVER, APP = Server("a", "c2", 2), App("v", "vision", "a", 1.7)
NEAR, FAR = Assignment("a", "vision", "v", 300, 300, 5), Assignment("b", "vision", "v", 350, 350, 7)
PLAN = Plan("by hand", "feasible", 4, None, 1, 0, (SERVER,), (APP,), (NEAR, FAR))


def test_a_sound_plan_has_no_faults():
    assert verify_plan(SCENARIO, PLAN) == []


@pytest.mark.parametrize(
    ("changes", "kind", "reason"),
    [
        ({"servers": [replace(SERVER, site="x")]}, "name", "no access point 'x'"),
        ({"servers": [replace(SERVER, model="x")]}, "name", "no server model 'x'"),
        ({"apps": [replace(APP, type="x")]}, "name", "no type 'x'"),
        ({"apps": []}, "name", "no app 'v'"),
        ({"apps": [APP, APP]}, "name", "2 apps are named 'v'"),
        ({"servers": [SERVER, SERVER]}, "server", "a has 2 servers"),
        ({"servers": [SERVER, replace(SERVER, site="b")]}, "server", "its count is 1"),
        ({"servers": [replace(SERVER, cpu_ghz=9)]}, "server", "states 9 GHz"),
        ({"apps": [APP, App("w", "voice", "a", 1.7)]}, "server", "take 3.4 GHz"),
        ({"apps": [replace(APP, site="b")]}, "app", "has no server"),
        ({"apps": [replace(APP, cpu_ghz=1.95)]}, "app", "takes 1.7 to 1.9"),
        ({"apps": [replace(APP, cpu_ghz=1.69)]}, "app", "takes 1.7 to 1.9"),
        ({"apps": [APP, replace(APP, name="w")]}, "app", "max_instances is 1"),
        ({"apps": [replace(APP, type="voice")]}, "load", "an app of voice"),
        ({"assignments": [NEAR]}, "load", "vision from b has no assignment"),
        ({"assignments": [NEAR, FAR, FAR]}, "load", "2 assignments"),
        ({"assignments": [NEAR, replace(FAR, offered_rps=9)]}, "load", "offers 350"),
        ({"assignments": [NEAR, replace(FAR, admitted_rps=351)]}, "load", "at 351"),
        ({"assignments": [NEAR, replace(FAR, admitted_rps=-1)]}, "load", "at -1"),
        ({"assignments": [NEAR, replace(FAR, app=None)]}, "load", "has no app"),
        ({"cost": 3}, "figure", "servers cost 4"),
        ({"admitted_fraction": 0.5}, "figure", "it admits 100.00%"),
        ({"lower_bound": 5}, "figure", "above the plan's own cost"),
        ({"assignments": [NEAR, replace(FAR, predicted_ms=6)]}, "deadline", "delays give 7 ms"),
        ({"apps": [replace(APP, cpu_ghz=1.3)]}, "deadline", "waits without end"),
    ],
)
def test_each_broken_rule_is_found(changes, kind, reason):
    faults = verify_plan(SCENARIO, replace(PLAN, **changes))
    assert [fault.kind for fault in faults if reason in fault.message][:1] == [kind]


@pytest.mark.parametrize(
    ("delay_ms", "kind", "reason"), [(2.6, "deadline", "takes 10.2 ms"), (inf, "route", "no route")]
)
def test_other_delays(delay_ms, kind, reason):
    [fault] = verify_plan(SCENARIO, PLAN, np.array([[0, 1], [delay_ms, 0]]))
    assert fault.kind == kind
    assert reason in fault.message


def test_repredict_changes_the_predictions_alone():
    plan = repredict(SCENARIO, PLAN, np.array([[0, 1], [2.0, 0]]))
    assert plan == replace(PLAN, assignments=(NEAR, replace(FAR, predicted_ms=9)))
