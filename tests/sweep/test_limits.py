"""The planner's options as a sweep's settings."""

import csv
from pathlib import Path

import pytest

from rpwa_plugin.errors import InputError
from rpwa_plugin.sweep.point_process import run_command
from tests.sweep.helpers import sweep_file
from tests.sweep.test_sweep_file import points, scenario_of


def test_a_sweep_over_k_gives_load_and_mean_latency(rpwa):
    assert rpwa("sweep", sweep_file("vary: {servers: 1 to 2}"), "-o", "out", "--jobs", 1)[0] == 0
    rows = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
    assert [(row["servers"], row["server_count"]) for row in rows] == [("1", "1"), ("2", "2")]
    means_ms = [float(row["predicted_mean_ms"]) for row in rows]
    assert means_ms == pytest.approx([2 + 1e3 / 890, 1e3 / 890])


def test_servers_is_a_limit_as_a_number_and_the_scenarios_section_otherwise():
    [point] = points(
        "set: {servers: {big: {cpu: 8GHz}}, max_cost: 30}\n"
        "vary: {fleet: {other: {servers: {c4: {cpu: 4GHz}}}}, servers: [2], servers.c4.cpu: [5GHz]}"
    )
    assert point.task.settings == {"method": "delay-aware", "seed": 0, "servers": 2, "max_cost": 30}
    assert {name: m.cpu_ghz for name, m in scenario_of(point).servers.items()} == {"c4": 5}
    assert {"--servers=2", "--max-cost=30.0"} < set(run_command(point.task, Path("out")))


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("vary: {servers: [1, 2.5]}", "not a whole number"),
        ("vary: {servers: [1], method: [mip, dbc]}", "line .*dbc does not take --servers"),
        ("set: {solver: cbc}\nvary: {method: [random]}", "random does not take --solver"),
    ],
)
def test_a_wrong_limit_stops_the_sweep_before_it_starts(text, reason):
    with pytest.raises(InputError, match=reason):
        points(text)
