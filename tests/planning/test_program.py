from math import inf

from rpwa_plugin.planning.milp.program import Program
from rpwa_plugin.planning.problem import Budget


def test_solutions_above_the_cutoff_are_not_looked_for():
    program = Program()
    columns = program.columns(2, integer=True)
    program.minimise(([4, 6], columns))
    program.row(([3, 5], columns), lower=7)
    assert program.solve(Budget(), cutoff=10.5).bound == 10
    outcome = program.solve(Budget(), cutoff=9.5)
    assert (outcome.values, outcome.bound, outcome.proved) == (None, inf, True)
