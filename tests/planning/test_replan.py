from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from itertools import product
from math import inf
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linprog

from rpwa_plugin.errors import InputError
from rpwa_plugin.planning import (
    App,
    Assignment,
    Plan,
    Server,
    make_plan,
    plan_json,
    read_plan,
    verify_plan,
)
from rpwa_plugin.planning.delays import declared_delays
from rpwa_plugin.planning.prediction import under_demand
from rpwa_plugin.planning.replan import moved_loads, replan
from rpwa_plugin.planning.search.disruption import DisruptionSearch
from rpwa_plugin.scenario import AppType, ServerModel
from tests.planning.scenarios import build, line, small_scenarios


def in_force(scenario, servers, apps, assigned):
    """A plan from {site: model}, (name, type, site, GHz) and {(access point, type): app}."""
    return Plan(
        *("by hand", "feasible", 0, None, 1, 0),
        tuple(Server(s, model, scenario.servers[model].cpu_ghz) for s, model in servers.items()),
        tuple(App(*app) for app in apps),
        tuple(
            Assignment(*load, assigned.get(load), rps, rps if assigned.get(load) else 0, None)
            for load, rps in scenario.demand_rps.items()
        ),
    )


def checked(scenario, old, delays=None, sites=(), apps=(), used=(), seconds=60, **options):
    """Re-plan, and check what must hold of every result."""
    new = replan(
        scenario, old, delays, dead_sites=sites, dead_apps=apps, used_names=used,
        time_limit_s=seconds, **options,
    )  # fmt: skip
    assert verify_plan(scenario, new, delays) == []
    assert new.method == "replan"
    assert new.servers == tuple(server for server in old.servers if server.site not in sites)
    before = {app.name: app for app in old.apps}
    for app in new.apps:
        if app.name in before:
            assert app.name not in apps
            assert (app.type, app.site) == (before[app.name].type, before[app.name].site)
        else:
            assert app.name not in used
            assert app.name.removeprefix(f"{app.type}-").isdigit()
    for load in new.assignments:
        assert (load.app is None) == (load.predicted_ms is None)
        assert not load.offered_rps or (load.app is None) == (load.admitted_rps == 0)
    assert bool(new.notes) or new.admitted_fraction == 1
    return new


def two_sites(rates, **changes):
    """vision-1 at ap0 serves ap0 and ap1, and vision-2 at ap3 serves ap2 and ap3."""
    scenario = line(rates, **changes)
    apps = [("vision-1", "vision", "ap0", 1.7), ("vision-2", "vision", "ap3", 1.7)]
    assigned = {(f"ap{i}", "vision"): f"vision-{1 + i // 2}" for i in range(4)}
    return scenario, in_force(scenario, {"ap0": "c6", "ap3": "c6"}, apps, assigned)


def assigned(plan):
    return [load.app for load in plan.assignments]


def admitted(plan):
    return sum(load.admitted_rps for load in plan.assignments)


def test_a_plan_that_holds_is_kept():
    scenario, old = two_sites([100] * 4)
    new = checked(scenario, old)
    assert (new.apps, assigned(new)) == (old.apps, assigned(old))


def test_a_dead_servers_loads_join_an_app_with_room():
    scenario, old = two_sites([100] * 4)
    new = checked(scenario, old, sites={"ap3"})
    assert (new.apps, assigned(new)) == (old.apps[:1], ["vision-1"] * 4)
    assert moved_loads(old, new) == 2


def test_a_new_app_gets_a_name_never_used_and_slack():
    scenario, old = two_sites([350] * 4)
    new = checked(scenario, old, apps={"vision-2"}, used={"vision-3"})
    assert assigned(new) == ["vision-1"] * 2 + ["vision-4"] * 2
    assert new.assignments[3].predicted_ms < 6


def test_an_app_grows_before_a_load_moves_and_not_just_to_the_deadline():
    scenario, old = two_sites([400, 400, 100, 100])
    new = checked(scenario, old)
    assert assigned(new) == assigned(old)
    assert [app.cpu_ghz for app in new.apps] == approx([1.9, 1.7])


def test_a_load_that_must_move_goes_where_there_is_most_slack():
    scenario = line([600, 100, 100])
    apps = [(f"vision-{i}", "vision", "ap0", 1.7) for i in range(3)]
    homes = {(f"ap{i}", "vision"): f"vision-{i}" for i in range(3)}
    new = checked(scenario, in_force(scenario, {"ap0": "c6"}, apps, homes), apps={"vision-2"})
    assert assigned(new) == ["vision-0", "vision-1", "vision-1"]


def test_what_has_no_room_is_turned_away_evenly():
    scenario, old = two_sites(
        [300] * 4, delay_ms=0, max_instances=2, servers=[ServerModel("c6", 2)]
    )
    new = checked(scenario, old, sites={"ap3"})
    assert admitted(new) == approx(850)
    assert len({load.admitted_rps for load in new.assignments if load.app}) == 1
    assert "want of room" in new.notes[0]


def test_an_access_point_that_is_cut_off_is_turned_away():
    scenario, old = two_sites([100] * 4)
    delays = declared_delays(scenario)
    delays[1, [0, 2, 3]] = delays[[0, 2, 3], 1] = inf
    new = checked(scenario, old, delays)
    assert assigned(new) == ["vision-1", None, "vision-2", "vision-2"]
    assert new.notes == ("No server that stands can answer in time: vision from ap1.",)


def test_with_no_server_the_plan_is_empty_and_can_be_saved_and_replanned(tmp_path):
    scenario, old = two_sites([100] * 4)
    new = checked(scenario, old, sites={"ap0", "ap3"})
    assert (new.servers, new.apps, new.cost, new.admitted_fraction) == ((), (), 0, 0)
    (tmp_path / "plan.json").write_text(plan_json(new))
    assert assigned(checked(scenario, read_plan(tmp_path / "plan.json"))) == [None] * 4


@pytest.mark.parametrize("demand", [{}, {("ap0", "vision"): 0.0}, {("ap0", "vision"): 800}])
def test_apps_outlive_their_demand(demand):
    scenario, old = two_sites([100] * 4)
    new = checked(replace(scenario, demand_rps=demand), old)
    assert [app.name for app in new.apps] == ["vision-1", "vision-2"]
    assert (moved_loads(old, new), new.admitted_fraction) == (0, 1)


def test_a_load_that_is_turned_away_has_moved_and_one_that_is_let_in_has_not():
    scenario, served = two_sites([100] * 4)
    empty = in_force(scenario, {}, [], {})
    assert (moved_loads(served, empty), moved_loads(empty, served)) == (4, 0)


def test_bad_arguments_are_named():
    scenario, old = two_sites([100] * 4)
    with pytest.raises(InputError, match="no access point 'ap3'"):
        checked(line([100] * 3), old)
    with pytest.raises(InputError, match="time limit is nan"):
        checked(scenario, old, seconds=float("nan"))
    with pytest.raises(InputError, match="headroom is -1"):
        checked(scenario, old, headroom_percent=-1)


def assert_it_has_its_headroom(scenario, plan):
    """The plan still holds when every load grows by the headroom that it states."""
    growth = 1 + plan.headroom_percent / 100
    grown = replace(scenario, demand_rps={k: r * growth for k, r in scenario.demand_rps.items()})
    assert verify_plan(grown, under_demand(grown, plan, None)) == []


def test_the_headroom_of_the_plan_in_force_is_kept_unless_another_is_given(tmp_path):
    scenario = line([200, 200], delay_ms=0, min_cpu_ghz=0.1)
    (tmp_path / "plan.json").write_text(plan_json(make_plan(scenario, headroom_percent=50)))
    old = read_plan(tmp_path / "plan.json")
    assert replace(checked(scenario, old), method=old.method, solve_seconds=0) == replace(
        old, solve_seconds=0
    )
    for asked, percent in [(None, 50), (0, 0), (70, 70)]:
        new = checked(scenario, old, apps={"vision-1"}, headroom_percent=asked)
        assert (new.headroom_percent, new.notes, admitted(new)) == (percent, (), 400)
        assert new.apps[0].cpu_ghz == approx(1.2 * (400 + 4 * percent + 100) * 2e-3)
        assert_it_has_its_headroom(scenario, new)


@pytest.mark.parametrize(("rps", "kept", "admitted_rps"), [(190, 10, 760), (300, 0, 850)])
def test_headroom_gives_way_before_real_load_does(rps, kept, admitted_rps):
    scenario, old = two_sites([rps] * 4, delay_ms=0, servers=[ServerModel("c6", 2)])
    new = checked(scenario, replace(old, headroom_percent=40), sites={"ap3"})
    assert (new.headroom_percent, admitted(new)) == approx((kept, admitted_rps))
    assert f"The headroom is {kept}%, not 40%" in new.notes[-1]
    assert_it_has_its_headroom(scenario, new)


def test_headroom_is_kept_where_giving_it_up_would_admit_no_more():
    scenario, old = two_sites([100] * 4)
    delays = declared_delays(scenario)
    delays[1, [0, 2, 3]] = delays[[0, 2, 3], 1] = inf
    new = checked(scenario, old, delays, headroom_percent=20)
    assert (new.headroom_percent, new.admitted_fraction, len(new.notes)) == (20, 0.75, 1)


def test_a_plan_that_turned_load_away_for_its_headroom_goes_on_doing_so():
    scenario = line([800])
    new = checked(scenario, make_plan(scenario, headroom_percent=25), apps={"vision-1"})
    assert (new.headroom_percent, admitted(new)) == approx((25, 850 / 1.25))
    assert "turned away to keep 25% headroom" in new.notes[-1]


def metro(seed=0, rps=50):
    """50 access points on a ring, 4 types, and 16 apps on 6 servers."""
    random = Random(seed)
    aps = [f"ap{i}" for i in range(50)]
    links = [(aps[i - 1], aps[i], random.uniform(0.05, 0.25)) for i in range(50)]
    types = [AppType(f"t{t}", ms, 2e6, 1.0, 1.9) for t, ms in enumerate([10, 15, 20, 50])]
    demand = {(ap, kind.name): rps * random.uniform(0.5, 1.5) for ap in aps for kind in types}
    scenario = build(links, demand, types, [ServerModel("c7", 7)], aps=aps)
    sites = aps[4::8]
    apps = [
        (f"t{t}-{n + 1}", f"t{t}", sites[(4 * n + t) * 6 // 16], 1.8)
        for t, n in product(range(4), repeat=2)
    ]
    homes = {(aps[i], f"t{t}"): f"t{t}-{i * 4 // 50 + 1}" for i in range(50) for t in range(4)}
    return scenario, in_force(scenario, dict.fromkeys(sites, "c7"), apps, homes)


@pytest.mark.parametrize("seconds", [0, 1])
def test_a_large_network_is_repaired_however_short_the_time(seconds):
    scenario, old = metro(rps=45)
    dead = old.servers[1].site
    lost = {app.name for app in old.apps if app.site == dead}
    new = checked(scenario, old, sites={dead}, seconds=seconds)
    assert new.admitted_fraction == 1
    assert moved_loads(old, new) == sum(app in lost for app in assigned(old))


def test_threads_get_the_same_plan():
    scenario, old = two_sites([500, 450, 400, 380], servers=[ServerModel("c6", 4)])

    def solve(_=None):
        return replace(checked(scenario, old, sites={"ap3"}), solve_seconds=0)

    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(solve, range(6))) == {solve()}


@st.composite
def upsets(draw):
    """A scenario, a plan that was made for other demand and delays, and what has died."""
    scenario = draw(small_scenarios(max_aps=3))
    loads = draw(st.permutations(list(scenario.demand_rps)))[:4]
    scenario = replace(scenario, demand_rps={load: scenario.demand_rps[load] for load in loads})
    servers, apps = {}, []
    for site in draw(st.permutations(scenario.access_points))[:2]:
        model = draw(st.sampled_from(list(scenario.servers.values())))
        if Counter(servers.values())[model.name] == model.count:
            continue
        servers[site], free_ghz = model.name, model.cpu_ghz
        for _ in range(draw(st.sampled_from([1, 2, 0]))):
            kind = draw(st.sampled_from(list(scenario.types.values())))
            ghz = draw(st.sampled_from([kind.min_cpu_ghz, kind.max_cpu_ghz]))
            number = sum(app[1] == kind.name for app in apps)
            if ghz <= free_ghz and number != kind.max_instances:
                apps.append((f"{kind.name}-{number + 1}", kind.name, site, ghz))
                free_ghz -= ghz
    homes = {
        load: draw(st.sampled_from([*(app[0] for app in apps if app[1] == load[1]), None]))
        for load in loads
    }
    dead = {name for name in [*servers, *(app[0] for app in apps)] if draw(st.integers(0, 6)) == 3}
    return scenario, in_force(scenario, servers, apps, homes), dead


def brute_force(scenario, old, dead):
    """The best (−admitted, moved, started, GHz changed) over every assignment, with CPU by LP."""
    delays, aps = declared_delays(scenario), scenario.access_points
    ghz = {server.site: server.cpu_ghz for server in old.servers if server.site not in dead}
    alive = [app for app in old.apps if app.site in ghz and app.name not in dead]

    def assignments(loads, apps):
        if not loads:
            yield {}
            return
        load, *rest = loads
        fresh = [App(f"new {len(apps)}", load[1], site, 0) for site in ghz]
        for app in [None, *(app for app in apps if app.type == load[1]), *fresh]:
            for others in assignments(rest, [*apps, app] if app in fresh else apps):
                yield {load: app, **others}

    @cache
    def on_server(site, duties):
        """Each app has three columns: CPU, admitted rate and change."""
        rows, limits, bounds = [np.tile([1, 0, 0], len(duties))], [ghz[site]], []
        for i, (name, had, loads) in enumerate(duties):
            kind = scenario.types[name]
            cpu, rate, change = np.eye(3 * len(duties))[3 * i : 3 * i + 3]
            offered = sum(scenario.demand_rps[load] for load in loads)
            bounds += [(kind.min_cpu_ghz, kind.max_cpu_ghz), (0, offered), (0, None)]
            for ap, _ in loads:
                queue_ms = kind.deadline_ms - 2 * delays[aps.index(ap), aps.index(site)]
                if queue_ms <= 0:
                    return None
                rows.append(rate - kind.service_rps(1) * cpu)
                limits.append(-1e3 * kind.tail_factor / queue_ms)
            if had:
                rows += [cpu - change, -cpu - change]
                limits += [had, -had]
        found = linprog(np.tile([0, -1, 0.01], len(duties)), rows, limits, bounds=bounds)
        return (found.x[1::3].sum(), found.x[2::3].sum()) if found.success else None

    scores = []
    for assignment in assignments(list(scenario.demand_rps), alive):
        used = list(dict.fromkeys(app for app in assignment.values() if app))
        names = {load: app and app.name for load, app in assignment.items()}
        moved = sum(x.app not in (None, names[x.ap, x.type]) for x in old.assignments)
        idle = [app for app in alive if app not in used]
        for stays in product([True, False], repeat=len(idle)):
            running = used + [app for app, stay in zip(idle, stays, strict=True) if stay]
            counts = Counter(app.type for app in running)
            if any(n > (scenario.types[t].max_instances or inf) for t, n in counts.items()):
                continue
            duties = {app.site: [] for app in running}
            for app in running:
                loads = tuple(load for load in assignment if assignment[load] == app)
                duties[app.site].append((app.type, app.cpu_ghz, loads))
            parts = [on_server(site, tuple(sorted(here))) for site, here in duties.items()]
            if None not in parts:
                stopped_ghz = sum(app.cpu_ghz for app in alive if app not in running)
                change_ghz = stopped_ghz + sum(part[1] for part in parts)
                started = sum(app not in alive for app in used)
                scores.append((-round(sum(p[0] for p in parts), 5), moved, started, change_ghz))
    return min(scores)


def change_needed_ghz(scenario, old, new, dead):
    """The change to surviving apps' CPU, without the slack given to those that had to grow."""
    delays, aps = declared_delays(scenario), scenario.access_points
    now = {app.name: app.cpu_ghz for app in new.apps}
    total = 0
    for app in old.apps:
        if dead & {app.name, app.site}:
            continue
        ghz, kind = now.get(app.name, 0), scenario.types[app.type]
        if ghz > app.cpu_ghz:
            loads = [load for load in new.assignments if load.app == app.name]
            far_ms = max(delays[aps.index(load.ap), aps.index(app.site)] for load in loads)
            spare_rps = 1e3 * kind.tail_factor / (kind.deadline_ms - 2 * far_ms)
            need = (sum(load.admitted_rps for load in loads) + spare_rps) / kind.service_rps(1)
            assert app.cpu_ghz < need and ghz <= 1.2 * need + 1e-9
            ghz = need
        total += abs(ghz - app.cpu_ghz)
    return total


@settings(max_examples=50, deadline=None, derandomize=True)
@given(upsets())
def test_the_goals_are_met_in_order_as_brute_force_finds(upset):
    scenario, old, dead = upset
    new = checked(scenario, old, sites=dead, apps=dead)
    assert new.status == "optimal"
    assert goals(scenario, old, new, dead) == approx(brute_force(scenario, old, dead), abs=1e-3)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(upsets())
def test_replanning_a_replan_changes_nothing(upset):
    scenario, old, dead = upset
    new = checked(scenario, old, sites=dead, apps=dead)
    again = checked(scenario, new)
    assert (again.apps, assigned(again)) == (new.apps, assigned(new))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(upsets())
def test_headroom_costs_no_load_and_is_as_stated(upset):
    scenario, old, dead = upset
    new = checked(scenario, old, sites=dead, apps=dead, headroom_percent=30)
    assert admitted(new) == approx(admitted(checked(scenario, old, sites=dead, apps=dead)), 1e-5)
    assert (new.headroom_percent < 30) == any("headroom" in note for note in new.notes)
    assert_it_has_its_headroom(scenario, new)


def goals(scenario, old, new, dead):
    started = len({app.name for app in new.apps} - {app.name for app in old.apps})
    change_ghz = change_needed_ghz(scenario, old, new, dead)
    return -admitted(new), moved_loads(old, new), started, change_ghz


def assert_the_program_alone_agrees(scenario, old, dead):
    new = checked(scenario, old, sites=dead, apps=dead)
    with pytest.MonkeyPatch.context() as patch:
        for step in ("start", "improve", "_descend"):
            patch.setattr(DisruptionSearch, step, lambda *_: None)
        alone = checked(scenario, old, sites=dead, apps=dead)
    assert alone.status == new.status == "optimal"
    assert goals(scenario, old, alone, dead) == approx(goals(scenario, old, new, dead), abs=1e-3)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(upsets())
def test_the_program_finds_the_best_without_the_search(upset):
    assert_the_program_alone_agrees(*upset)


def test_a_larger_program_finds_the_best():
    scenario = line([90 + 7 * i for i in range(16)], delay_ms=0.05)
    apps = [(f"vision-{i}", "vision", f"ap{5 * i}", 1.8) for i in range(3)]
    homes = {(f"ap{i}", "vision"): f"vision-{i // 6}" for i in range(16)}
    old = in_force(scenario, {app[2]: "c6" for app in apps}, apps, homes)
    assert_the_program_alone_agrees(scenario, old, {"ap5"})


@pytest.mark.parametrize("method", ["rpwa-d", "delay-aware"])
def test_a_planners_own_plan_is_kept_though_it_sits_on_its_deadlines(method):
    scenario = line([410, 333, 290, 377, 120], delay_ms=0.3, min_cpu_ghz=0.2)
    old = make_plan(scenario, method, work_limit=200)
    new = checked(scenario, old)
    assert (new.apps, assigned(new)) == (old.apps, assigned(old))
