from math import inf

from rpwa_plugin.planning.budget import Budget
from rpwa_plugin.planning.highs import Program


def test_solutions_above_the_cutoff_are_not_looked_for():
    program = Program()
    program.row(([3, 5], program.columns(2, cost=[4, 6], integer=True)), lower=7)
    assert program.solve(Budget(), cutoff=10.5).bound == 10
    outcome = program.solve(Budget(), cutoff=9.5)
    assert (outcome.values, outcome.bound, outcome.proved) == (None, inf, True)
