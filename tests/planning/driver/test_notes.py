"""Where load is turned away, the note names the limit that binds, and its cure helps."""

from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning import make_plan
from rpwa_plugin.scenario import ServerModel, load_scenario
from tests.planning.scenarios import VISION, build, line, paper, small_scenarios, with_server_keys


def c(ghz, count=None):
    return [ServerModel(f"c{ghz}", ghz, count)]


def two_types(other=VISION, ghz=6):
    demand = {("a", "vision"): 100, ("a", "other"): 50}
    return build([], demand, [VISION, replace(other, name="other")], c(ghz), aps=["a"])


@pytest.mark.parametrize(
    ("scenario", "reason", "cured"),
    [
        (
            line([600, 600], max_instances=1),
            "max_instances is 1",
            line([600, 600], max_instances=2),
        ),
        (
            line([600, 600], servers=c(2, 1)),
            "raise the count of c2 (1)",
            line([600, 600], servers=c(2, 2)),
        ),
        (line([100, 1000]), "offered at ap1: raise max_cpu", line([100, 1000], max_cpu_ghz=2.2)),
        (
            line([1000], servers=c(2), max_cpu_ghz=3),
            "offer a larger server",
            line([1000], servers=c(3), max_cpu_ghz=3),
        ),
        (two_types(ghz=2), "A site holds one server", two_types(ghz=4)),
        (two_types(replace(VISION, deadline_ms=1)), "Even an idle app", two_types()),
        (two_types(replace(VISION, max_instances=0)), "max_instances is 0", two_types()),
        (
            two_types(replace(VISION, min_cpu_ghz=7, max_cpu_ghz=7)),
            "min_cpu is above the 6 GHz",
            two_types(replace(VISION, min_cpu_ghz=7, max_cpu_ghz=7), ghz=9),
        ),
    ],
)
def test_the_limit_that_binds_is_named(scenario, reason, cured):
    plan = make_plan(scenario, "delay-aware")
    [note] = plan.notes
    assert reason in note
    assert (plan.status, plan.lower_bound) == ("optimal", None)
    with pytest.raises(NoPlanError, match=r"(?s)No plan admits all load.*--method delay-aware"):
        make_plan(scenario, "mip")
    assert make_plan(cured, "delay-aware").admitted_fraction == 1


def test_mip_counts_the_apps_that_a_type_lacks():
    with pytest.raises(
        NoPlanError, match="vision needs at least 3 apps, and its max_instances is 1"
    ):
        make_plan(paper("table5-l15-a4"), "mip")


def test_rpwa_d_blames_its_worst_case_delay_and_names_a_method_that_does_better():
    scenario = line([800, 800], delay_ms=4)
    [note] = make_plan(scenario, "rpwa-d").notes
    assert "worst-case delay, 8 ms from ap0 to ap1 and back" in note
    assert "--method delay-aware" in note
    assert make_plan(scenario, "delay-aware").admitted_fraction == 1


def test_counting_proves_the_most_load_on_a_network_too_large_for_the_exact_model():
    plan = make_plan(line([50] * 120, delay_ms=0, max_instances=3), "delay-aware", work_limit=500)
    assert (plan.status, plan.cost) == ("optimal", 8)
    assert plan.admitted_fraction == pytest.approx(3 * 850 / 6000)
    [note] = plan.notes
    assert "max_instances is 3" in note


def test_scarce_cpu_goes_to_the_type_that_admits_most_with_it():
    types = [replace(VISION, name="tight", deadline_ms=2), replace(VISION, deadline_ms=100)]
    aps = [f"ap{i}" for i in range(70)]
    demand = {(ap, kind.name): 94 for ap in aps for kind in types}
    scenario = build([("hub", ap, 0) for ap in aps], demand, types, c(2, 7), aps=aps)
    plan = make_plan(scenario, "delay-aware", work_limit=100)
    assert (plan.admitted_fraction, {app.type for app in plan.apps}) == (0.5, {"vision"})


def reasons_of(scenario, method):
    """(type, reason) for all that is turned away."""
    try:
        notes = make_plan(scenario, method, work_limit=300).notes
    except NoPlanError as error:
        notes = error.notes
    return [(n.fields["type"], why) for n in notes for why in n.fields.get("reasons", ())]


def with_more_cpu(scenario, name, cure):
    app_type, ghz = scenario.types[name], cure.fields.get("server_ghz")
    app_type = replace(app_type, max_cpu_ghz=cure.fields.get("max_cpu_ghz", app_type.max_cpu_ghz))
    larger = {f"for {name}": ServerModel(f"for {name}", ghz)} if ghz else {}
    return replace(
        scenario, types=scenario.types | {name: app_type}, servers=scenario.servers | larger
    )


@pytest.mark.parametrize(("method", "ghz"), [("rpwa-d", "7.09 GHz"), ("delay-aware", "4.5")])
def test_a_large_server_is_no_cure_where_max_cpu_binds(method, ghz):
    """Steady frames need only their own 4.5 GHz. M/M/1 needs more."""
    scenario = load_scenario(Path(__file__).parents[1] / "inputs/one-core.yaml")
    [(name, cure)] = reasons_of(scenario, method)
    assert f"raise max_cpu to {ghz}" in cure and "server" not in cure and "--split" not in cure
    assert make_plan(with_more_cpu(scenario, name, cure), method).admitted_fraction == 1


@settings(max_examples=40)
@given(with_server_keys(small_scenarios(3, 2)), st.sampled_from(["rpwa-d", "delay-aware"]))
def test_the_cpu_that_a_note_asks_for_is_enough(scenario, method):
    scenario = replace(
        scenario, existing={}, demand_rps={k: 3 * r for k, r in scenario.demand_rps.items()}
    )
    kinds = ("too_large", "too_slow")
    for name, cure in reasons_of(scenario, method):
        if cure.kind in kinds:
            after = reasons_of(with_more_cpu(scenario, name, cure), method)
            assert [why for own, why in after if own == name and why.kind == cure.kind] == []
