from dataclasses import replace
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from rpwa_plugin.planning import make_plan
from rpwa_plugin.report.map_layout import Route, least_delay_routes, positions
from rpwa_plugin.report.network_map import map_figure
from rpwa_plugin.scenario import AppType, Link, Scenario, ServerModel, Topology


def topology_of(graph, **coordinates):
    links = tuple(Link(str(a), str(b), 0.1) for a, b in graph.edges)
    return Topology(tuple(map(str, graph)), links, coordinates=coordinates)


def planned(graph, deadlines_ms=(50,)):
    topology = topology_of(graph)
    types = {f"t{ms}": AppType(f"t{ms}", ms, 2e6, 1.7, 1.9) for ms in deadlines_ms}
    aps = topology.switches
    demand = {(ap, name): 30.0 for ap in aps for name in types}
    servers = {"s": ServerModel("s", 4)}
    scenario = Scenario(topology, aps, types, demand, servers, 1, dict.fromkeys(aps, 2))
    plan = make_plan(scenario)
    links = [(link.a, link.b, link.delay_ms) for link in topology.links]
    return scenario, plan, least_delay_routes(scenario, plan, links)


@settings(max_examples=15)
@given(st.integers(1, 14), st.floats(0, 1), st.integers(0, 99))
def test_any_network_gets_a_distinct_place_for_each_switch(size, density, seed):
    points = positions(topology_of(nx.gnp_random_graph(size, density, seed)))
    assert points.shape == (size, 2)
    assert ((points >= 0) & (points <= 1)).all()
    assert (pdist(points) > 0.005).all()


def test_coordinates_are_kept_and_missing_ones_fall_between():
    a, b, c, d = positions(topology_of(nx.path_graph("abcd"), a=(0, 59), c=(4, 61), d=(4, 61)))
    assert (c + d) / 2 - a == pytest.approx([1, 1], abs=0.05)  # a degree east is half as long
    assert b == pytest.approx((a + c) / 2, abs=0.02)
    assert np.linalg.norm(c - d) > 0.01


def test_a_network_across_the_date_line_stays_together():
    places = {"a": (170, 0), "b": (179, 0), "c": (-170, 0)}
    assert positions(topology_of(nx.path_graph("abc"), **places))[:, 0] == pytest.approx(
        [0, 0.45, 1]
    )


@pytest.mark.parametrize("graph", [nx.empty_graph(1), nx.cycle_graph(5), nx.grid_2d_graph(10, 20)])
def test_labels_name_the_servers_and_never_overlap(graph):
    scenario, plan, routes = planned(graph)
    figure = map_figure(scenario, plan, routes)
    (axes,) = figure.axes
    names = {text.get_text().split("\n")[0].split(" ×")[0] for text in axes.texts}
    assert names >= {app.site for app in plan.apps} != set()
    assert len(graph) > 5 or names >= set(scenario.topology.switches)
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in axes.texts]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_the_routes_drawn_are_the_ones_given():
    scenario, plan, _ = planned(nx.cycle_graph(5))
    site = int(plan.apps[0].site)
    long_way = tuple(str((site + step) % 5) for step in range(1, 6))
    (axes,) = map_figure(scenario, plan, [Route(long_way[0], "t50", long_way)]).axes
    _, route, *_ = axes.collections
    hops = route.get_segments()
    assert len(hops) == 4
    assert hops[-1][1] == pytest.approx(axes.collections[-2].get_offsets().data[0])  # the server


def test_a_type_without_apps_is_named_and_gets_no_panel():
    scenario, plan, routes = planned(nx.path_graph(3), deadlines_ms=(50, 60))
    loads = [
        replace(load, app=None, admitted_rps=0) if load.type == "t60" else load
        for load in plan.assignments
    ]
    plan = replace(plan, apps=[app for app in plan.apps if app.type == "t50"], assignments=loads)
    figure = map_figure(scenario, plan, routes)
    assert [axes.get_title() for axes in figure.axes] == ["t50: 1 app, 100% of 90 requests/s"]
    assert [text.get_text() for text in figure.texts] == ["All load is turned away for t60."]


def test_a_hub_that_has_no_load_is_drawn_with_its_server_and_routes():
    scenario, *_ = planned(nx.star_graph(3))
    scenario = replace(
        scenario,
        access_points=("1", "2"),
        listed_sites=("0", "3"),
        demand_rps={("1", "t50"): 30.0, ("2", "t50"): 30.0},
    )
    plan = make_plan(scenario)
    routes = least_delay_routes(scenario, plan)
    assert [route.switches for route in routes] == [("1", "0"), ("2", "0")]
    key = {text.get_text() for text in map_figure(scenario, plan, routes).legends[0].texts}
    assert {"site without a server", "server with apps of the type"} <= key
