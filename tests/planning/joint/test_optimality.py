"""The joint methods and each of their bounds, against brute force."""

from contextlib import suppress
from math import inf

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning import METHODS, Problem, make_plan, verify_plan
from rpwa_plugin.planning.delays import declared_delays
from rpwa_plugin.planning.joint.arrays import ProblemArrays
from rpwa_plugin.planning.joint.bounds import AdmissionBound, counting_bound, priced_bound
from rpwa_plugin.planning.joint.models import ExactModel, FleetModel, FlowModel
from rpwa_plugin.planning.problem import Budget
from tests.planning.brute_force import least_cost, most_load
from tests.planning.scenarios import sited_scenarios, small_scenarios

STEPS = 20_000


@settings(max_examples=100)
@given(small_scenarios())
def test_mip_is_optimal_or_proves_that_no_plan_exists(scenario):
    least = least_cost(scenario)
    if least == inf:
        with pytest.raises(NoPlanError, match="No plan admits all load"):
            make_plan(scenario, "mip", work_limit=STEPS)
    else:
        plan = make_plan(scenario, "mip", work_limit=STEPS)
        assert (plan.cost, plan.lower_bound) == pytest.approx((least, least))
        assert (plan.status, plan.admitted_fraction) == ("optimal", 1)


@settings(max_examples=100)
@given(small_scenarios())
def test_the_relaxations_bound_the_optimum_and_the_exact_model_finds_it_unaided(scenario):
    arrays = ProblemArrays(Problem(scenario, declared_delays(scenario)))
    assume(arrays.complete)
    least = least_cost(scenario)
    bounds = [
        priced_bound(arrays, t, counting_bound(arrays, t), Budget())
        for t in range(len(arrays.kinds))
    ]
    for model in (FleetModel(arrays, bounds, cover=True), FlowModel(arrays, bounds)):
        assert arrays.round_up(model.program.solve(Budget()).bound) <= least + 1e-6
    assert ExactModel(arrays, bounds).program.solve(Budget()).bound == pytest.approx(least)


@settings(max_examples=60)
@given(small_scenarios(max_types=1))
def test_delay_aware_admits_the_most_load_at_the_least_cost(scenario):
    most_rps, cost = most_load(scenario)
    assume(most_rps > 0)
    plan = make_plan(scenario, "delay-aware", work_limit=STEPS)
    admitted_rps = sum(load.admitted_rps for load in plan.assignments)
    assert (admitted_rps, plan.cost) == pytest.approx((most_rps, cost))
    assert bool(plan.notes) == (plan.admitted_fraction < 1)
    arrays = ProblemArrays(Problem(scenario, declared_delays(scenario)))
    admission = AdmissionBound(arrays)
    assert admission.most_rps >= most_rps - 1e-6
    fleet = FleetModel(arrays, admission.type_bounds(most_rps * (1 - 1e-9)), cover=False)
    assert fleet.program.solve(Budget()).bound <= cost + 1e-6


@settings(max_examples=80)
@given(small_scenarios(max_aps=7, max_types=3))
def test_every_plan_holds_and_delay_aware_is_never_worse_than_rpwa_d(scenario):
    ranks = {}
    for method in METHODS:
        with suppress(NoPlanError):
            plan = _plan(scenario, method)
            assert verify_plan(scenario, plan) == []
            ranks[method] = (round(plan.admitted_fraction, 8), -plan.cost)
    assert ranks.get("delay-aware", (0, 0)) >= ranks.get("rpwa-d", (0, 0))


def _plan(scenario, method):
    try:
        return make_plan(scenario, method, work_limit=150)
    except NoPlanError as error:
        assert "fails its check" not in str(error)
        raise


@pytest.mark.parametrize(
    ("test", "max_aps", "max_types"),
    [
        (test_mip_is_optimal_or_proves_that_no_plan_exists, 3, 2),
        (test_the_relaxations_bound_the_optimum_and_the_exact_model_finds_it_unaided, 3, 2),
        (test_delay_aware_admits_the_most_load_at_the_least_cost, 3, 1),
        (test_every_plan_holds_and_delay_aware_is_never_worse_than_rpwa_d, 4, 3),
    ],
)
@settings(max_examples=60)
@given(data=st.data())
def test_all_that_holds_with_sites_and_tied_models(test, max_aps, max_types, data):
    test.hypothesis.inner_test(data.draw(sited_scenarios(max_aps, max_types)))
