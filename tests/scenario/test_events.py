from math import inf, nan

import pytest

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario import (
    AppDown,
    Demand,
    Event,
    LinkDelay,
    LinkDown,
    LinkUp,
    ServerDown,
    check_change,
)

EVERY_KIND = """
    - {at: 3s, demand: {ap2: {web: 120}, ap1: {web: 0}}}
    - {at: 1s, link: [core, ap1], state: Down}
    - {at: 1000ms, link: [ap1, core], state: up}
    - {at: 1s, link: [ap2, core], delay: 0ms}
    - {at: 2s, server: ap1, state: down}
    - {at: 2s, server: web-12, state: down}
    - {at: 0s, app: web-1, state: down}"""


def test_events_are_sorted_by_time_and_else_keep_their_order(load):
    scenario = load(events=EVERY_KIND)
    assert scenario.events == (
        Event(0, AppDown("web-1")),
        Event(1000, LinkDown("core", "ap1")),
        Event(1000, LinkUp("ap1", "core")),
        Event(1000, LinkDelay("ap2", "core", 0)),
        Event(2000, ServerDown("ap1")),
        Event(2000, ServerDown("web-12")),
        Event(3000, Demand({("ap2", "web"): 120, ("ap1", "web"): 0})),
    )
    assert scenario.demand_rps == load().demand_rps
    for event in scenario.events:
        check_change(scenario, event.change)


def test_each_change_reads_as_a_phrase(load):
    assert [str(event.change) for event in load(events=EVERY_KIND).events] == [
        "app web-1 goes down",
        "link core to ap1 goes down",
        "link ap1 to core comes up",
        "delay of link ap2 to core becomes 0 ms",
        "server of ap1 goes down",
        "server of web-12 goes down",
        "demand becomes 120/s of web from ap2, 0/s of web from ap1",
    ]


@pytest.mark.parametrize("text", ["[]", ""])
def test_there_may_be_none(load, text):
    assert load(events=text).events == ()


@pytest.mark.parametrize(
    ("event", "reason"),
    [
        ("{app: web-1, state: down}", "'at' is missing"),
        ("{at: 1, app: web-1, state: down}", "has no unit"),
        ("{at: -1s, app: web-1, state: down}", "is negative"),
        ("{at: 1s}", "give one of"),
        ("{at: 1s, app: web-1, server: ap1, state: down}", "not 'server' and 'app'"),
        ("{at: 1s, sever: ap1, state: down}", "Did you mean 'server'?"),
        ("{at: 1s, server: ap1, stat: down}", "Did you mean 'state'?"),
        ("{at: 1s, server: ap1}", "'state' is missing"),
        ("{at: 1s, server: ap1, state: up}", "only a link can come up"),
        ("{at: 1s, server: ap1, state: dwn}", "Did you mean 'down'?"),
        ("{at: 1s, server: ap1, state: down, delay: 1ms}", "does not go with 'server'"),
        ("{at: 1s, server: core, state: down}", "list it in 'access_points'"),
        ("{at: 1s, server: wep-2, state: down}", "Did you mean 'web-2'?"),
        ("{at: 1s, server: [ap1], state: down}", "expected one value"),
        ("{at: 1s, app: web, state: down}", "Did you mean 'web-1'?"),
        ("{at: 1s, app: web-0, state: down}", "Did you mean 'web-1'?"),
        ("{at: 1s, link: [ap1, cor], state: down}", "Did you mean 'core'?"),
        ("{at: 1s, link: [ap1, ap2], state: down}", "'ap1' has links to: core"),
        ("{at: 1s, link: ap1, state: down}", "expected two switches"),
        ("{at: 1s, link: [ap1, core]}", "say what happens"),
        ("{at: 1s, link: [ap1, core], state: up, delay: 1ms}", "not both"),
        ("{at: 1s, link: [ap1, core], delay: 5}", "has no unit"),
        ("{at: 1s, link: null, state: up}", "expected two switches"),
        ("{at: 1s, demand: null}", "names no load"),
        ("{at: 1s, demand: {}}", "names no load"),
        ("{at: 1s, demand: {ap1: }}", "names no type"),
        ("{at: 1s, demand: d.csv}", "expected keys with values"),
        ("{at: 1s, demand: {AP1: {web: 1}}}", "Did you mean 'ap1'?"),
        ("{at: 1s, demand: {ap1: {wep: 1}}}", "Did you mean 'web'?"),
        ("{at: 1s, demand: {ap1: {web: -1}}}", "is negative"),
        ("{at: 1s, demand: {ap1: {web: 1}}, state: up}", "does not go with 'demand'"),
        ("soon", "expected keys with values"),
    ],
)
def test_a_bad_event_gets_one_message_with_its_line(refusal, event, reason):
    message = refusal(access_points="[ap1, ap2]", events=f"\n- {event}")
    assert reason in message
    assert ", line 10: events" in message
    assert "\n" not in message


def test_a_missing_dash_is_named(refusal):
    assert "Start each event with '- '" in refusal(events="{at: 1s, app: web-1, state: down}")


def test_all_errors_come_at_once(refusal):
    events = "\n- {at: 1, link: [ap1, cor], state: dwn}\n- {at: 1s, app: x, state: down}"
    assert refusal(events=events, servers="{c6: {cpu: 6}}").startswith("5 problems")


def test_a_broken_topology_makes_no_false_errors_in_events(refusal):
    message = refusal(topology="{links: [{between: [ap1, core], delay: 2}]}", events=EVERY_KIND)
    assert "events" not in message


def test_a_delay_below_the_jitter_of_any_parallel_link_is_refused(load):
    scenario = load(
        topology="""
        links:
          - {between: [a, b], delay: 2ms, jitter: 1ms}
          - {between: [b, a], delay: 2ms}"""
    )
    check_change(scenario, LinkDelay("a", "b", 1))
    with pytest.raises(InputError, match="below the link's jitter"):
        check_change(scenario, LinkDelay("b", "a", 0.5))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (LinkDown("ap1", "ap1"), "no link joins"),
        (LinkUp("Core", "ap1"), "Did you mean 'core'?"),
        (LinkDelay(1, "core", 1), "1 is not a switch"),
        *((LinkDelay("ap1", "core", bad), "not a delay") for bad in (-1, nan, inf, "5ms", True)),
        (ServerDown("ap11"), "Did you mean 'ap1'?"),
        (ServerDown(None), "neither an access point nor an app"),
        (AppDown("ap1"), "Choose from: web-1."),
        (Demand({}), "names no load"),
        (Demand({"ap1": {"web": 1}}), "not a load"),
        (Demand({("ap11", "wep"): 1}), "Did you mean 'ap1'?\n  'wep' is not a type"),
        *((Demand({("ap1", "web"): bad}), "not a rate") for bad in (-1, nan, inf, None)),
        ("link down", "not a change"),
    ],
)
def test_a_change_from_python_is_checked(load, change, reason):
    with pytest.raises(InputError) as caught:
        check_change(load(), change)
    assert reason in str(caught.value)
