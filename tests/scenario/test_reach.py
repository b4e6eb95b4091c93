import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpwa_plugin.scenario import Link, Topology
from rpwa_plugin.scenario.topology import max_delay_ms


@given(st.data(), st.integers(1, 25))
def test_the_largest_delay_is_that_of_a_search_from_every_access_point(data, size):
    switch = st.integers(0, size - 1)
    ends = [(n, data.draw(st.integers(0, n - 1))) for n in range(1, size)]
    ends += data.draw(st.lists(st.tuples(switch, switch), max_size=15))
    links = [Link(str(a), str(b), data.draw(st.floats(0, 50))) for a, b in ends if a != b]
    access_points = data.draw(st.lists(switch.map(str), min_size=1, unique=True))
    graph = nx.MultiGraph([(link.a, link.b, {"weight": link.delay_ms}) for link in links])
    graph.add_node("0")
    delay_ms = dict(nx.all_pairs_dijkstra_path_length(graph))
    expected_ms = max(delay_ms[a][b] for a in access_points for b in access_points)
    topology = Topology(tuple(graph), tuple(links))
    assert max_delay_ms(topology, access_points) == pytest.approx(expected_ms)
