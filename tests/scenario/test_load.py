import subprocess
import sys

import pytest

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario import AppType, Link, ServerModel, Service, Topology, load_scenario

FULL = """\
version: 1
topology:
  links:
    - {between: [ap1, core], delay: 2ms, bandwidth: 1Gbps, loss: 0.5, jitter: 100us}
    - {between: [ap2, core]}
  default_delay: 500µs
access_points: [ap1, ap2]
types:
  vision:
    deadline: 10 ms
    percentile: 99
    cycles_per_request: 2e6
    min_cpu: 1.7GHz
    max_cpu: 1900MHz
    max_instances: 3
    rate: 60
demand:
  ap2: {vision: 120}
servers:
  c6: {cpu: 6GHz, count: 10}
cost:
  per_ghz: 1.5
  site: 2
  sites: {ap1: 5}
"""
WEB = "deadline: 10ms, cycles_per_request: 2e6, min_cpu: 1GHz, max_cpu: 2GHz, rate: 60"
TWO_PARTS = "links: [{between: [a, b]}, {between: [b, c]}, {between: [x, y]}]"


def web(more):
    return f"{{web: {{{WEB}, {more}}}}}"


def test_every_key_is_read(write):
    scenario = load_scenario(write("s.yaml", FULL))
    assert scenario.topology == Topology(
        ("ap1", "core", "ap2"), (Link("ap1", "core", 2, 1000, 0.5, 0.1), Link("ap2", "core", 0.5))
    )
    assert scenario.access_points == ("ap1", "ap2")
    assert scenario.types == {"vision": AppType("vision", 10, 2e6, 1.7, 1.9, 99, 3)}
    assert scenario.demand_rps == {("ap1", "vision"): 60, ("ap2", "vision"): 120}
    assert scenario.servers == {"c6": ServerModel("c6", 6, 10)}
    assert [scenario.server_cost(site, "c6") for site in ("ap1", "ap2")] == [14, 11]
    assert scenario.warnings == ()


def test_defaults(load):
    scenario = load()
    assert scenario.access_points == ("ap1", "core", "ap2")
    assert scenario.server_cost("core", "c6") == 6
    assert scenario.servers["c6"].count is None
    assert scenario.types["web"] == AppType("web", 10, 2e6, 1, 2)


def test_a_demand_of_zero_removes_the_load(load):
    assert list(load(demand="{core: {web: 0}}").demand_rps) == [("ap1", "web"), ("ap2", "web")]


@pytest.mark.parametrize(
    "name", ["NO", "on", "007", "1e3", "null", "São Paulo", "a; touch x", "<b>"]
)
def test_an_unquoted_name_stays_as_typed(load, name):
    scenario = load(
        topology=f"{{links: [{{between: [{name}, x], delay: 1ms}}]}}",
        access_points=f"[{name}]",
        demand=f"{{{name}: {{web: 5}}}}",
    )
    assert scenario.demand_rps == {(name, "web"): 5}


def test_composed_and_decomposed_accents_are_one_name(load):
    scenario = load(topology="{links: [{between: [São, x]}]}", access_points="[Sa\u0303o]")
    assert scenario.access_points == ("São",)


@pytest.mark.parametrize(
    ("old", "new", "line", "reason"),
    [
        ("version: 1", "version: 2", 1, "reads version 1, not '2'"),
        ("delay: 2ms", "delay: 2", 4, "'2' has no unit"),
        ("delay: 2ms", "delay: 2,5ms", 4, "use a decimal point"),
        ("delay: 2ms", "dealy: 2ms", 4, "unknown key 'dealy'. Did you mean 'delay'?"),
        ("loss: 0.5", "max_queue_size: 5", 4, "unknown key 'max_queue_size'"),
        ("loss: 0.5", "loss: 100", 4, "below 100"),
        ("1Gbps", "0Gbps", 4, "must be above 0"),
        ("jitter: 100us", "jitter: 3ms", 4, "the jitter (3 ms) is above the delay (2 ms)"),
        ("[ap2, core]", "[ap2, ap2]", 5, "both ends are 'ap2'"),
        ("[ap2, core]", "[ap2]", 5, "expected two switches"),
        ("[ap2, core]", '[ap2, "a\\eb"]', 5, "control character"),
        ("  default_delay: 500µs", "  file: a.gml", 2, "not 'links' and 'file'"),
        ("[ap1, ap2]", "[ap1, ap22]", 7, "'ap22' is not a switch. Did you mean 'ap2'?"),
        ("[ap1, ap2]", "[ap1, ap2, ap1]", 7, "'ap1' is repeated"),
        ("[ap1, ap2]", "[]", 7, "the list is empty"),
        ("[ap1, ap2]", "ap1", 7, "expected a list"),
        ("    deadline: 10 ms\n", "", 9, "'deadline' is missing"),
        ("10 ms", "[10ms]", 10, "expected one value"),
        ("10 ms", "0ms", 10, "must be above 0"),
        ("1.7GHz", "2GHz", 14, "min_cpu (2GHz) is above max_cpu (1.9GHz)"),
        ("max_instances: 3", "max_instances: 2.5", 15, "not a whole number"),
        ("max_instances: 3", "rate: 3", 16, "'rate' is repeated from line 15"),
        ("rate: 60", "rate: -60", 16, "'-60' is negative"),
        ("rate: 60", "rate: .nan", 16, "is not a number"),
        ("ap2: {vision", "ap2: {vison", 18, "'vison' is not a type. Did you mean 'vision'?"),
        ("ap2: {vision", "core: {vision", 18, "It is a switch: list it in 'access_points'"),
        ("\n  c6: {cpu: 6GHz, count: 10}", " {}", 19, "there are none"),
        ("6GHz", "6GB", 20, "is not a CPU speed"),
        ("cost:", "costs:", 21, "Did you mean 'cost'?"),
        ("{ap1: 5}", "{ap9: 5}", 24, "'ap9' is not an access point"),
    ],
)
def test_a_mistake_is_named_with_its_line(write, old, new, line, reason):
    with pytest.raises(InputError) as caught:
        load_scenario(write("s.yaml", FULL.replace(old, new)))
    reports = [each for each in str(caught.value).split("\n") if reason in each]
    assert reports, caught.value
    assert f"s.yaml, line {line}: " in reports[0]


def test_all_errors_come_at_once_in_order(write):
    text = (
        FULL.replace("2ms", "2").replace("60", "-60").replace("1.7", "2.7").replace("cost", "cots")
    )
    with pytest.raises(InputError) as caught:
        load_scenario(write("s.yaml", text))
    head, *lines = str(caught.value).split("\n")
    assert head == "4 problems:"
    assert [line.split("line ")[1].split(":")[0] for line in lines] == ["4", "14", "16", "21"]


def test_a_broken_file_hides_no_other_error(refusal, write):
    write("net.gml", "graph [ node [ id 0 ]")
    message = refusal(topology="{file: net.gml}", demand="gone.csv", servers="{c6: {cpu: 6}}")
    assert message.startswith("3 problems:")
    assert "net.gml, line 1: this [ is never closed" in message
    assert "gone.csv: No such file" in message
    assert "'6' has no unit" in message


def test_a_misspelt_required_key_is_one_error(refusal):
    assert "problems" not in refusal(types="{web: {" + WEB.replace("deadline", "dedline") + "}}")


def test_a_flood_of_errors_is_cut_short(refusal):
    message = refusal(demand="{" + ", ".join(f"x{i}: {{web: 1}}" for i in range(500)) + "}")
    assert message.startswith("the first 100 problems (there are more):")
    assert message.count("\n") == 100


def test_a_runaway_value_is_not_quoted_whole(refusal):
    message = refusal(servers="{c6: {cpu: 6" + " " * 100_000 + "7}}")
    assert len(message) < 1200
    assert "is not a CPU speed" in message


def test_a_scenario_needs_load_and_a_topology(refusal):
    assert "there is no load" in refusal(types="{web: {" + WEB.replace("60", "0") + "}}")
    assert "give one of 'links', 'file', 'mininet' and 'topohub'" in refusal(topology=None)
    assert "goes with 'links'" in refusal(topology="{mininet: linear, switches: [a]}")


def test_a_percentile_written_as_a_fraction_is_questioned(load):
    (warning,) = load(types=web("percentile: 0.99")).warnings
    assert "Did you mean 99?" in warning


def test_a_given_topology_replaces_the_files(write, scenario_text):
    given = Topology(("s1", "s2"), (Link("s1", "s2", 1),), hosts={"h1": ("s2",)})
    without = load_scenario(write("a.yaml", scenario_text(topology=None)), topology=given)
    assert (without.topology, without.access_points, without.warnings) == (given, ("s2",), ())
    over = load_scenario(write("b.yaml", scenario_text(topology="{file: gone}")), topology=given)
    assert over == without
    assert "topology: ignored" in over.warnings[0]


def test_switches_that_are_cut_off_are_left_out_with_a_warning(load):
    scenario = load(topology=f"{{{TWO_PARTS}, default_delay: 1ms}}")
    assert scenario.access_points == ("a", "b", "c")
    assert "2 isolated switches (x, y)" in scenario.warnings[0]


def test_load_at_a_switch_that_is_cut_off_is_refused(refusal):
    topology = f"{{{TWO_PARTS}}}"
    assert "no path joins x" in refusal(topology=topology, access_points="[a, b, x]")
    assert "It has no path" in refusal(topology=topology, demand="{x: {web: 1}}")


def test_a_path_is_relative_to_the_scenario(load, tmp_path, examples):
    (tmp_path / "nets").mkdir()
    (tmp_path / "nets" / "a.gml").write_bytes((examples / "iberia.gml").read_bytes())
    for written in ("nets/a.gml", "nets\\a.gml"):
        assert load(topology=f"{{file: '{written}'}}").access_points[0] == "Madrid"


def test_a_users_own_app(load, tmp_path):
    keys = "command: serve --name 'a b', port: 8000, protocol: HTTP, path: /x"
    expected = Service(("serve", "--name", "a b"), 8000, "http", tmp_path, "/x")
    assert load(types=web(keys)).types["web"].service == expected
    scenario = load(types=web("command: [a b], port: 53, directory: gone"))
    assert scenario.types["web"].service == Service(("a b",), 53, "tcp", tmp_path / "gone")
    assert "there is no folder" in scenario.warnings[0]


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ("port: 80", "Add its 'command'"),
        ("command: x", "'port' is missing"),
        ("command: x, port: 70000", "not a port"),
        ("command: x, port: 80, protocol: htp", "Did you mean 'http'?"),
        ("command: x, port: 80, path: /a", "applies to HTTP only"),
        ("command: x, port: 80, protocol: http, path: a", "Start with /"),
        ("command: x 'y, port: 80", "left open"),
        ("command: [], port: 80", "expected a program"),
    ],
)
def test_mistakes_in_a_users_own_app(refusal, keys, reason):
    assert reason in refusal(types=web(keys))


def test_reading_imports_neither_mininet_nor_a_solver(examples, pytestconfig):
    code = (
        "import sys; from rpwa_plugin.scenario import load_scenario; load_scenario(sys.argv[1]);"
        "print(sorted({'mininet', 'os_ken', 'ryu', 'pyomo', 'topohub'} & set(sys.modules)))"
    )
    command = [sys.executable, "-c", code, examples / "iberia.yaml"]
    assert subprocess.check_output(command, text=True, cwd=pytestconfig.rootpath) == "[]\n"
