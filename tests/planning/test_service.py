"""Plans under the queue model `service`: the worked values, the links, and every option."""

import json
from dataclasses import replace
from math import inf
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpwa_plugin.errors import InputError, InvalidPlanError, NoPlanError
from rpwa_plugin.planning import (
    METHODS,
    Instance,
    Solution,
    make_plan,
    plan_json,
    read_plan,
    repredict,
    verify_plan,
    with_spare_cpu,
)
from rpwa_plugin.planning.options import BASELINES
from rpwa_plugin.planning.prediction import mean_latency_ms
from rpwa_plugin.planning.replan import replan
from rpwa_plugin.results.record import Delays
from rpwa_plugin.results.simulated import simulate
from rpwa_plugin.scenario import Link, load_scenario
from tests.planning.scenarios import paper
from tests.planning.service_cases import least_cost, service_scenario

INPUTS = Path(__file__).parent / "inputs" / "service"


def case(name, **changes):
    scenario = load_scenario(INPUTS / f"{name}.yaml")
    types = {key: replace(kind, **changes) for key, kind in scenario.types.items()}
    return replace(scenario, types=types)


def with_links(scenario, *links):
    switches = tuple(dict.fromkeys(end for link in links for end in (link.a, link.b)))
    return replace(scenario, topology=replace(scenario.topology, switches=switches, links=links))


def reasons(plan):
    return [why for note in plan.notes for why in note.fields.get("reasons", [note])]


def local(problem):
    """A user's method: each load at its own access point."""
    apps = [
        Instance(name, ap, problem.cpu_needed_ghz(name, ap, {ap: rps}), {ap: rps})
        for (ap, name), rps in problem.scenario.demand_rps.items()
    ]
    return Solution({app.site: "box" for app in apps}, apps)


@pytest.mark.parametrize(
    ("name", "changes", "ms"),
    [
        ("constant", {}, 30),
        ("workers", {}, 15.094),
        ("waiting", {}, 55),
        ("waiting", {"blocking": False}, 32.5),
    ],
)
def test_the_worked_values_are_predicted_and_simulated(name, changes, ms):
    plan = make_plan(scenario := case(name, **changes), "delay-aware")
    (row,) = simulate(scenario, plan).loads
    assert (plan.status, plan.admitted_fraction, plan.queue_model) == ("optimal", 1, "service")
    assert plan.assignments[0].predicted_ms == row.predicted_ms == pytest.approx(ms, rel=1e-4)
    assert row.long_run.low_ms < ms < row.long_run.high_ms


@pytest.mark.parametrize(
    ("name", "cost", "site", "ghz"),
    [
        ("thin-link", 3, "cam", 1),
        ("shared-uplink", 7, "agg", 4),
        ("slow-frame", 3, "cam", 1),
        ("steady", 1, "cam", 1),
        ("bursts", 2, "shop", 1.37),
        ("two-cameras", 14, "edge", 2.33),  # frames 1.67 ms apart, as 1 pair in 20 is, take 50 ms
    ],
)
def test_plans_follow_the_traffic_and_the_bytes(name, cost, site, ghz):
    plan = make_plan(scenario := case(name), "delay-aware", work_limit=2000)
    assert (plan.cost, plan.status, plan.admitted_fraction) == (cost, "optimal", 1)
    (app,) = plan.apps
    assert app.site == site and 0.98 <= app.cpu_ghz / ghz <= 1.10
    assert simulate(scenario, plan).passed


@pytest.mark.parametrize("method", ["delay-aware", "busiest", "rpwa-d"])
def test_a_link_that_turns_load_away_is_named_and_its_cure_works(method):
    scenario = replace(case("thin-link"), listed_sites=("dc",))
    plan = make_plan(scenario, method, work_limit=500, queue_model="service")
    assert plan.admitted_fraction == pytest.approx(0.45, abs=0.01)  # M/D/1 waits 105 ms at 72%
    (why,) = (why for why in reasons(plan) if why.kind == "link")
    assert "from cam to dc would carry 16 of its 10 Mbit/s" in why
    wider = with_links(scenario, Link("cam", "dc", 2, 30))
    assert make_plan(wider, method, work_limit=500, queue_model="service").admitted_fraction == 1


def test_a_link_that_is_too_slow_for_one_message_is_named_when_there_is_no_plan():
    with pytest.raises(NoPlanError, match="from cam to dc takes 16 ms to send a message"):
        make_plan(replace(case("slow-frame"), listed_sites=("dc",)), "delay-aware")
    with pytest.raises(NoPlanError, match="from cam to dc"):
        make_plan(replace(case("thin-link"), listed_sites=("dc",)), "mip", work_limit=500)


@pytest.mark.parametrize("name", ["thin-link", "slow-frame", "bursts", "workers"])
def test_an_mm1_plan_that_would_miss_gets_a_warning_whose_cure_works(name):
    scenario = case(name, min_cpu_ghz=0.1)
    for method in ("rpwa-d", "delay-aware"):
        plan = make_plan(scenario, method, queue_model="mm1")
        assert plan.queue_model == "mm1" and verify_plan(scenario, plan) == []
        assert "misses_in_service" in [note.kind for note in plan.notes]
        assert verify_plan(scenario, replace(plan, queue_model="service"))
    assert make_plan(scenario, "delay-aware", queue_model="service").notes == ()


@pytest.mark.parametrize("method", METHODS)
def test_waiting_that_takes_the_whole_deadline_leaves_no_plan(method):
    with pytest.raises(NoPlanError, match="deadline"):
        make_plan(case("waiting", waiting_ms=60), method, queue_model="service")


def test_the_cure_for_a_load_that_no_app_can_take_works():
    def why(scenario):
        plan = make_plan(scenario, work_limit=300)
        return [note for note in reasons(plan) if note.kind == "too_large"]

    busy = replace(case("workers"), demand_rps={("a", "web"): 900})
    ghz = why(busy)[0].fields["max_cpu_ghz"]
    larger = {"box": replace(busy.servers["box"], cpu_ghz=ghz)}
    assert not why(replace(busy, servers=larger, types=case("workers", max_cpu_ghz=ghz).types))
    blocked = replace(case("waiting"), demand_rps={("a", "web"): 80})
    assert "more `workers`" in why(blocked)[0]


def test_the_defaults_of_method_and_queue_model(tmp_path):
    def chosen(name, *method, **options):
        plan = make_plan(case(name), *method, **options)
        return plan.method, plan.queue_model

    assert chosen("workers") == chosen("waiting") == ("delay-aware", "service")
    assert chosen("steady") == ("rpwa-d", "mm1")
    assert chosen("steady", queue_model="service") == ("delay-aware", "service")
    assert (chosen("steady", "dbc")[1], chosen("steady", "k-median")[1]) == ("mm1", "service")
    assert (chosen("thin-link", local)[1], chosen("workers", local)[1]) == ("mm1", "service")
    assert [note.kind for note in make_plan(case("workers"), "rpwa-d").notes] == ["keys_ignored"]
    with pytest.raises(InputError, match="no queue model 'mmc'"):
        make_plan(case("steady"), queue_model="mmc")
    document = json.loads(plan_json(make_plan(case("steady"))))
    del document["queue_model"]
    (tmp_path / "plan.json").write_text(json.dumps(document))
    assert read_plan(tmp_path / "plan.json").queue_model == "mm1"


def test_a_users_method_is_sized_for_the_real_service():
    scenario = case("workers", min_cpu_ghz=0.1)
    least = make_plan(scenario, local)
    assert least.assignments[0].predicted_ms == pytest.approx(20)
    spare = make_plan(scenario, lambda problem: with_spare_cpu(problem, local(problem)), servers=1)
    assert mean_latency_ms(scenario, spare) == pytest.approx(15.094, rel=1e-4)


def test_the_two_models_give_the_same_plan_where_the_service_is_the_papers():
    plans = (
        make_plan(paper("ring15"), "delay-aware", work_limit=300, queue_model=model)
        for model in ("mm1", "service")
    )
    assert len({replace(plan, queue_model="mm1", solve_seconds=0) for plan in plans}) == 1


def test_plans_follow_the_measured_routes_and_count_a_probes_time_once():
    thin, wide = Link("cam", "dc", 2, 10), Link("cam", "dc", 3, 100)
    scenario = with_links(case("thin-link"), thin, wide)

    def measured(there, back):
        paths = {("cam", "dc"): (there,), ("dc", "cam"): (back,), ("cam",) * 2: (), ("dc",) * 2: ()}
        links_ms = [link.delay_ms + link.sending_ms(128) for link in (thin, wide)]
        ms = {pair: sum(links_ms[n] for n in path) for pair, path in paths.items()}
        return Delays((thin, wide), tuple(links_ms), scenario.places, paths, ms)

    assert make_plan(scenario, "delay-aware").cost == 3
    assert make_plan(scenario, "delay-aware", delays=measured(0, 1)).cost == 3
    plan = make_plan(scenario, "delay-aware", delays=measured(1, 1))
    assert plan.cost == 1 and "gets 16 Mbit/s" in verify_plan(scenario, plan)[0].message
    declared = repredict(with_links(scenario, wide), plan, None)
    assert plan.assignments[0].predicted_ms == pytest.approx(declared.assignments[0].predicted_ms)


def test_a_replan_keeps_to_the_links():
    scenario = replace(case("shared-uplink"), existing={"agg": "box", "dc": "box"})
    plan = make_plan(scenario, "delay-aware")
    dead = {"dead_sites": ["agg"], "dead_apps": (), "used_names": ()}
    new = replan(scenario, plan, None, **dead, time_limit_s=0.5)
    assert new.queue_model == "service" and verify_plan(scenario, new) == []
    assert 0.7 < new.admitted_fraction < 100 / 120
    assert any(note.kind == "link" and "from agg to dc" in note for note in new.notes)


def test_a_camera_may_stop_sending():
    plan = make_plan(scenario := case("two-cameras"), "delay-aware", work_limit=300)
    one = replace(scenario, demand_rps={**scenario.demand_rps, ("cam1", "video"): 0.0})
    new = replan(one, plan, None, dead_sites=(), dead_apps=(), used_names=())
    assert new.apps == plan.apps and verify_plan(one, new) == []
    assert new.assignments[1].predicted_ms < plan.assignments[1].predicted_ms


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_least_cost_is_found_and_proved_on_small_networks(seed):
    best = least_cost(scenario := service_scenario(seed))
    try:
        plan = make_plan(scenario, "mip", work_limit=20_000)
    except NoPlanError as error:
        assert best == inf and not isinstance(error, InvalidPlanError)
    else:
        assert (plan.cost, plan.lower_bound, plan.status) == (best, best, "optimal")


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(METHODS + ("delay-aware",) * 5), st.data())
def test_every_method_and_option_gives_a_plan_that_holds(seed, method, data):
    scenario = service_scenario(seed, 4, 2, ("poisson",) * 4 + ("periodic", "trace"))
    options = {"headroom_percent": [0, 0, 20]}
    if method in ("delay-aware", "mip", *BASELINES):
        options |= {"servers": [None, None, 2], "max_cost": [None, None, None, 15]}
    if method in ("delay-aware", "mip"):
        options |= {"split": [False, True], "survive": [0, 0, 1]}
    options = {name: data.draw(st.sampled_from(values)) for name, values in options.items()}
    try:
        plan = make_plan(scenario, method, work_limit=100, queue_model="service", **options)
    except NoPlanError as error:
        assert not isinstance(error, InvalidPlanError), error
        return
    assert plan.admitted_fraction == 1 or plan.notes
    assert (plan.latency_bound_ms or 0) <= (mean_latency_ms(scenario, plan) or np.inf) * (1 + 1e-6)
    dead = {"dead_sites": [plan.servers[0].site], "dead_apps": (), "used_names": ()}
    for each in (plan, replan(scenario, plan, None, **dead, time_limit_s=0.05)):
        assert verify_plan(scenario, each) == []
