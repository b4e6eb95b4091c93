"""No value that the reader accepts ends in a traceback, a broken plan or a false "no plan"."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpwa_plugin.errors import InputError, NoPlanError
from rpwa_plugin.planning import METHODS, make_plan
from rpwa_plugin.scenario import load_scenario

SCENARIO = """
topology: {{links: [{{between: [a, b], delay: {delay}ms}}, {{between: [b, c], delay: 1ms}}]}}
types:
  t: {{deadline: {deadline}ms, cycles_per_request: {cycles}, min_cpu: {min_cpu}GHz,
      max_cpu: {max_cpu}GHz, rate: {rate}, memory: {memory}GB}}
  u: {{deadline: 30ms, cycles_per_request: 2e6, min_cpu: 0.5GHz, max_cpu: 1GHz, rate: 40}}
demand: {{a: {{t: {one_rate}}}}}
servers: {{s: {{cpu: {cpu}GHz, memory: {has}GB}}, l: {{cpu: 5GHz, price: {price}}}}}
cost: {{site: {site}, per_ghz: {per_ghz}, sites: {{b: {one_site}}}}}
"""
USUAL = {"delay": 1, "deadline": 20, "cycles": 1e6, "min_cpu": 0.5, "max_cpu": 1, "rate": 10}
USUAL |= {"one_rate": 30, "memory": 1, "cpu": 2, "has": 4, "price": 6, "site": 2, "per_ghz": 1}
USUAL |= {"one_site": 3}
POWERS = st.sampled_from([-30, -21, -12, -9, -7, -5, -3, 3, 5, 7, 9, 12, 13, 15, 21, 30])
CHANGES = st.dictionaries(st.sampled_from(list(USUAL)), POWERS, min_size=1, max_size=2)
OPTIONS = st.sampled_from(
    [{}, {}, {"servers": 2}, {"split": True}, {"survive": 1}, {"max_cost": 20}]
)


def outcome(scenario, method, **options):
    try:
        return make_plan(scenario, method, work_limit=150, **options)
    except InputError as error:
        assert "cannot plan with" in str(error)
    except NoPlanError as error:
        assert error.notes, error  # a plan that fails its check has none
        return error.notes[0]


@settings(max_examples=30)
@given(CHANGES, OPTIONS)
def test_extreme_values(tmp_path_factory, changes, options):
    check(tmp_path_factory.mktemp("extreme") / "s.yaml", changes, options)


def check(path, changes, options):
    values = USUAL | {name: USUAL[name] * 10.0**power for name, power in changes.items()}
    values["min_cpu"], values["max_cpu"] = sorted([values["min_cpu"], values["max_cpu"]])
    path.write_text(SCENARIO.format(**values))
    try:
        scenario = load_scenario(path)
    except InputError:
        return
    found = {method: outcome(scenario, method) for method in METHODS}
    outcome(scenario, None, **options)
    plans = [plan for plan in found.values() if hasattr(plan, "cost")]
    whole = [
        plan.cost
        for plan in plans
        if plan.admitted_fraction == 1 and all(x.app for x in plan.assignments)
    ]
    for method, answer in found.items():
        if method in ("mip", "delay-aware") and answer is not None and whole:
            assert answer.admitted_fraction == 1, method
            assert (answer.lower_bound or 0) <= min(whole) * (1 + 1e-8) + 1e-6
        elif method == "rpwa-d" and answer is not None and whole:
            assert hasattr(answer, "cost") or answer.kind in (
                "no_room",
                "no_load",
                "no_server_holds",
            )


@pytest.mark.parametrize("method", METHODS)
def test_a_tiny_rate_is_served(tmp_path, method):
    path = tmp_path / "tiny-rate.yaml"
    path.write_text(SCENARIO.format(**USUAL | {"rate": 1e-7, "one_rate": 1e-7}))
    assert all(load.app for load in make_plan(load_scenario(path), method).assignments)
