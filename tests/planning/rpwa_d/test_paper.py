"""The values of Kherraf et al., IEEE TNSM 2019."""

import pytest

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning import make_plan
from tests.planning.scenarios import paper


@pytest.mark.parametrize(
    ("case", "cost", "percent"),
    [
        ("table5-l5-a4", 16, 100),
        ("table5-l7-a4", 16, 100),
        ("table5-l15-a4", 16, 50),
        ("table5-l15-a12", 32, 100),
        ("ring15", 32, 100),
        # The paper finds no plan for these two, because its DALA does not minimise CPU.
        ("fig7-c4-150", 24, 100),
        ("fig7-c5.4-200", 29.6, 100),
    ],
)
def test_cost(case, cost, percent):
    plan = make_plan(paper(case))
    assert (plan.cost, 100 * plan.admitted_fraction) == pytest.approx((cost, percent))
    assert plan.status == "optimal"


@pytest.mark.parametrize(
    ("case", "percent"),
    [
        ("fig3-tactile", 57.447),
        ("fig3-factory", 94.347),
        ("fig4-grid-265", 93.629),
        ("fig4-surgery-265", 95.496),
        ("fig9-550", 81.016),
    ],
)
def test_admitted_load(case, percent):
    plan = make_plan(paper(case))
    assert 100 * plan.admitted_fraction == pytest.approx(percent, abs=0.001)
    assert len(plan.notes) == 4
    assert "raise max_instances" in plan.notes[0]


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        ("fig7-c4.7-200", "needs 12 apps .* do not fit on the 5 servers on offer.* at most 2"),
        ("fig8-10ms", "worst-case delay, 20 ms from ap1 to ap2 and back"),
    ],
)
def test_no_plan(case, reason):
    with pytest.raises(NoPlanError, match=reason):
        make_plan(paper(case))
