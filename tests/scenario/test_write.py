from dataclasses import replace
from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st

from rpwa_plugin.scenario import (
    AppDown,
    AppType,
    Demand,
    Event,
    Link,
    LinkDelay,
    LinkDown,
    LinkUp,
    Scenario,
    ServerDown,
    ServerModel,
    Service,
    Topology,
    load_scenario,
    scenario_yaml,
)
from rpwa_plugin.scenario.model import Image, Request
from rpwa_plugin.scenario.names import name_from_label

AWKWARD = ["NO", "on", "007", "null", "~", "<<", "1e3", "a: b", "a; touch x", "<b>", "*x", "#", "-"]
names = st.sampled_from(AWKWARD) | st.text(max_size=12).map(name_from_label).filter(bool)
amounts = st.floats(0, 1e18)
positive = st.floats(1e-9, 1e18)
percents = st.floats(0, 100, exclude_min=True, exclude_max=True)
limits = st.none() | st.integers(1, 1000)


@st.composite
def links(draw, a, b):
    jitter, delay = sorted([draw(amounts), draw(amounts)])
    return Link(a, b, delay, draw(st.none() | positive), draw(st.just(0.0) | percents), jitter)


@st.composite
def services(draw):
    protocol = draw(st.sampled_from(["tcp", "udp", "http"]))
    command = (draw(names), *draw(st.lists(st.sampled_from(["", "a b", "$X", "8", "a\nb"]))))
    path = draw(st.sampled_from(["/", "/a?b=c#d"])) if protocol == "http" else "/"
    service = Service(command, draw(st.integers(1, 65535)), protocol, Path("/srv/my app"), path)
    bodies = st.binary(min_size=1) | st.sampled_from([b"null", b"~", b" a: b ", b"\x9e\xe9e"])
    headers = st.sampled_from([(), (("Host", "a"), ("X-Empty", ""))])
    requests = {
        "tcp": st.none(),
        "udp": st.builds(Request, body=bodies),
        "http": st.builds(Request, st.just("PUT"), headers, st.just(b"") | bodies),
    }
    function = st.just(Request(function=(Path("/srv/a:b.py"), "ask")))
    env = st.dictionaries(st.sampled_from(["A", "no", "1"]), st.sampled_from(["", "~", "0 1\n"]))
    service = replace(
        service, request=draw(requests[protocol] | function), env=tuple(draw(env).items())
    )
    images = Image("docker", None, "//a/b:1"), Image("oci", Path("/srv/my app"), "v1")
    if image := draw(st.none() | st.sampled_from(images)):
        return replace(service, image=image, directory=Path("/"), command=())
    return service


@st.composite
def app_types(draw, name):
    low, high = sorted([draw(positive), draw(positive)])
    optional = draw(st.none() | percents), draw(limits), draw(st.none() | services())
    return AppType(name, draw(positive), draw(positive), low, high, *optional)


def events(topology, aps, sites, types):
    apps = st.builds("{}-{}".format, st.sampled_from(list(types)), st.integers(1, 99))
    loads = st.tuples(st.sampled_from(aps), st.sampled_from(list(types)))
    changes = [
        st.builds(ServerDown, st.sampled_from(sites) | apps),
        st.builds(AppDown, apps),
        st.builds(Demand, st.dictionaries(loads, amounts, min_size=1, max_size=3)),
    ]
    for link in topology.links[:1]:
        delay_ms = max(each.delay_ms for each in topology.links)
        ends = link.b, link.a
        changes.append(
            st.sampled_from([LinkDown(*ends), LinkUp(*ends), LinkDelay(*ends, delay_ms)])
        )
    listed = st.lists(st.builds(Event, amounts, st.one_of(changes)), max_size=4)
    return listed.map(lambda found: tuple(sorted(found, key=lambda event: event.at_ms)))


@st.composite
def scenarios(draw):
    def some(elements):
        return draw(st.lists(elements, min_size=1, max_size=4, unique=True))

    joined = some(names)
    switches = draw(st.permutations(list(dict.fromkeys(joined + some(names)))))
    tree = [(draw(st.sampled_from(joined[:i])), joined[i]) for i in range(1, len(joined))]
    switch = st.sampled_from(switches)
    topology = Topology(
        tuple(switches),
        tuple(draw(links(*ends)) for ends in tree + tree[:1]),
        draw(st.dictionaries(names, st.lists(switch, unique=True).map(tuple), max_size=2)),
        draw(st.dictionaries(switch, st.tuples(st.floats(-180, 180), st.floats(-90, 90)))),
    )
    aps = some(st.sampled_from(joined))
    listed = tuple(some(st.sampled_from(joined))) if draw(st.booleans()) else None
    sites = listed or aps
    tied = st.none() | st.lists(st.sampled_from(sites), min_size=1, unique=True).map(tuple)
    types = {name: draw(app_types(name)) for name in some(names)}
    loads = some(st.tuples(st.sampled_from(aps), st.sampled_from(list(types))))
    return Scenario(
        topology,
        tuple(aps),
        types,
        {load: draw(positive) for load in loads},
        {name: ServerModel(name, draw(positive), draw(limits), draw(tied)) for name in some(names)},
        draw(amounts),
        {site: draw(amounts) for site in sites},
        events=draw(events(topology, aps, sites, types)),
        listed_sites=listed,
    )


@given(scenarios())
def test_a_written_scenario_reads_back_equal(tmp_path_factory, scenario):
    path = tmp_path_factory.getbasetemp() / "written.yaml"
    path.write_text(scenario_yaml(scenario), encoding="utf-8")
    assert (read := load_scenario(path)) == scenario
    assert not any("it is empty" in warning for warning in read.warnings)


def test_a_plain_scenario_is_written_in_the_plain_form(load):
    assert scenario_yaml(load(access_points="[ap1]")) == (
        "version: 1\n"
        "topology:\n"
        "  links:\n"
        "  - between: [ap1, core]\n"
        "    delay: 2ms\n"
        "  - between: [ap2, core]\n"
        "    delay: 0.5ms\n"
        "access_points: [ap1]\n"
        "types:\n"
        "  web: {deadline: 10ms, cycles_per_request: 2000000, min_cpu: 1GHz, max_cpu: 2GHz}\n"
        "demand:\n"
        "  ap1: {web: 60}\n"
        "servers:\n"
        "  c6: {cpu: 6GHz}\n"
        "cost:\n"
        "  per_ghz: 1\n"
        "  sites: {ap1: 0}\n"
    )
