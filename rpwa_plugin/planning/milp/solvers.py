"""Solving an integer program with any solver that Pyomo knows, in place of the built-in HiGHS."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from difflib import get_close_matches
from math import inf
from subprocess import TimeoutExpired
from time import monotonic
from typing import Any

import numpy as np

from rpwa_plugin.errors import InputError
from rpwa_plugin.planning.milp.program import OTHER_SOLVER, Matrix, Outcome
from rpwa_plugin.planning.problem import Budget

_BUILT_IN = "highs"
_INSTALL = {
    "cbc": "apt install coinor-cbc",
    "glpk": "apt install glpk-utils",
    "gurobi": "pip install gurobipy",
    "cplex": "pip install cplex",
    "scip": "conda install -c conda-forge scip pyscipopt",
}
# By a solver's family: its own names for the limits on seconds and nodes, and for no gap.
_OPTIONS: dict[str, tuple[str | None, str | None, dict[str, float]]] = {
    "cbc": (None, "maxNodes", {"increment": 1e-8}),
    "glpk": (None, None, {}),
    "gurobi": ("TimeLimit", "NodeLimit", {"MIPGap": 0}),
    "cplex": ("timelimit", "mip_limits_nodes", {"mip_tolerances_mipgap": 0}),
    "scip": ("limits/time", "limits/nodes", {"limits/gap": 0}),
    "highs": (None, "mip_max_nodes", {"mip_rel_gap": 0}),
}
_NO_GAP = ("cbc", "glpk", "scip")  # their "optimal" allows no gap, and may lack a precise bound
_BOUND_ALONE = ("gurobi", "cplex", "scip", "highs")  # their bound holds without a solution too
_CUT_SHORT = ("maxTimeLimit", "maxEvaluations", "maxIterations")
_INFINITY = 1e20  # of SCIP and CPLEX
_TOLERANCE = 1e-5
_TERMS_PER_S = 60_000  # that Pyomo builds and writes out, which cannot be interrupted


def check_solver(name: str) -> None:
    """Raise InputError unless Pyomo knows this solver and finds it on this machine."""
    if str(name).lower() != _BUILT_IN:
        _open(str(name).lower())


@contextmanager
def solving_with(name: str | None, whole: Budget) -> Iterator[None]:
    """Within this, `Program.solve` uses the named solver, and no call outlasts `whole` by much."""

    def solve(matrix: Matrix, budget: Budget, nodes: float) -> Outcome:
        seconds = min(budget.seconds_left, max(whole.seconds_left, 1))
        try:
            return _solve(str(name).lower(), matrix, seconds, nodes)
        except InputError:
            if whole.stopped:  # Ctrl-C reaches the solver's process too
                return Outcome(None, -inf, proved=False)
            raise

    token = OTHER_SOLVER.set(None if (name or _BUILT_IN).lower() == _BUILT_IN else solve)
    try:
        yield
    finally:
        OTHER_SOLVER.reset(token)


@contextmanager
def _quietly() -> Iterator[None]:
    from pyomo.common.log import LoggingIntercept

    with LoggingIntercept(io.StringIO(), "pyomo"), redirect_stdout(io.StringIO()):
        yield


def _open(name: str) -> Any:
    from pyomo.environ import SolverFactory

    if name not in SolverFactory:
        near = get_close_matches(name, list(SolverFactory), n=1)
        raise InputError(
            f"Pyomo knows no solver {name!r}.{f' Did you mean {near[0]}?' if near else ''} "
            "`pyomo help --solvers` lists them. Without --solver, HiGHS is used."
        )
    # A plain name is the solver's program. Its Python package has none, and is `NAME_direct`.
    for interface in (name, f"{name}_direct"):
        with suppress(Exception), _quietly():  # each interface fails in its own way
            known = interface in SolverFactory
            if known and (solver := SolverFactory(interface)).available(exception_flag=False):
                return solver
    command = _INSTALL.get(_family(name))
    raise InputError(
        f"The solver {name} is not installed, or Pyomo cannot find it. Install it"
        f"{f' ({command})' if command else ''}, or leave out --solver to use HiGHS."
    )


def _family(name: str) -> str:
    return next((family for family in _OPTIONS if family in name), name)


def pyomo_model(matrix: Matrix) -> Any:
    """The program with variables x[column] and constraints rows[row]. Empty rows are left out."""
    import pyomo.environ as pyo
    from pyomo.core.expr import LinearExpression, MonomialTermExpression

    def limits(lower: Any, upper: Any) -> tuple[float | None, float | None]:
        return float(lower) if lower > -inf else None, float(upper) if upper < inf else None

    def total(values: Any, columns: Any) -> Any:
        terms = zip(values.tolist(), columns.tolist(), strict=True)
        return LinearExpression([MonomialTermExpression((v, model.x[c])) for v, c in terms])

    def row(_: Any, r: int) -> Any:
        lower, upper = limits(matrix.row_lower[r], matrix.row_upper[r])
        own = slice(*matrix.rows.indptr[r : r + 2])
        if own.start == own.stop or (lower is None and upper is None):
            return pyo.Constraint.Skip
        body = total(matrix.rows.data[own], matrix.rows.indices[own])
        return body == lower if lower == upper else (lower, body, upper)

    model = pyo.ConcreteModel("rpwa")
    model.x = pyo.Var(
        range(len(matrix.cost)),
        domain=lambda _, c: pyo.Integers if matrix.integer[c] else pyo.Reals,
        bounds=lambda _, c: limits(matrix.lower[c], matrix.upper[c]),
    )
    model.rows = pyo.Constraint(range(len(matrix.row_lower)), rule=row)
    priced = np.flatnonzero(matrix.cost)
    model.objective = pyo.Objective(expr=total(matrix.cost[priced], priced))
    return model


def _solve(name: str, matrix: Matrix, seconds: float, nodes: float) -> Outcome:
    """The solver's answer, with no more claimed than it proves."""
    empty = np.diff(matrix.rows.indptr) == 0
    if (matrix.row_lower[empty] > 0).any() or (matrix.row_upper[empty] < 0).any():
        return Outcome(None, inf, proved=True)
    if (matrix.row_lower > matrix.row_upper).any():
        return Outcome(None, inf, proved=True)
    if matrix.rows.nnz / _TERMS_PER_S > max(seconds, 0.5):
        return Outcome(None, -inf, proved=False)
    solver, model, family = _open(name), pyomo_model(matrix), _family(name)
    time_option, node_option, options = _OPTIONS.get(family, (None, None, {}))
    limit_s = max(1, int(seconds - matrix.rows.nnz / _TERMS_PER_S)) if seconds < inf else None
    limits = {time_option: limit_s, node_option: int(nodes) if nodes < inf else None}
    options = options | {key: value for key, value in limits.items() if key and value}
    started = monotonic()
    try:
        results = _run(solver, model, limit_s, options)
    except TimeoutExpired:
        return Outcome(None, -inf, proved=False)
    except Exception as error:  # each interface fails in its own way
        raise InputError(
            f"The solver {name} failed: {' '.join(str(error).split()).rstrip('.')}. "
            "Try another solver of mixed-integer linear programs, or leave out --solver."
        ) from error
    ending = str(results.solver.termination_condition)
    if ending in ("infeasible", "infeasibleOrUnbounded"):
        # CBC also says so when its time runs out before it has begun to branch.
        in_time = limit_s is None or monotonic() - started < limit_s
        return Outcome(None, inf if in_time else -inf, proved=in_time)
    unset = np.clip(0, matrix.lower, matrix.upper)
    values = np.array([unset[c] if x.value is None else x.value for c, x in model.x.items()])
    bound = _stated_bound(results)
    rounded_down = bound - 1e-3 - 1e-5 * abs(bound)  # it may be read from a log, with few digits
    if not _satisfies(matrix, values):
        if ending == "optimal" and (abs(values - values.round()) > 0.01)[matrix.integer].any():
            raise InputError(f"The solver {name} ignores whole numbers. Choose one for MILPs.")
        holds = family in _BOUND_ALONE and ending in _CUT_SHORT
        return Outcome(None, rounded_down if holds else -inf, proved=False)
    objective = float(matrix.cost @ values)
    if ending == "optimal" and (family in _NO_GAP or bound >= objective - 1e-6):
        return Outcome(values, objective, proved=True)
    # A bound that meets the objective, from a solver that does not call that optimal, is only a
    # copy of it.
    return Outcome(values, rounded_down if bound < objective - 1e-6 else -inf, proved=False)


def _run(solver: Any, model: Any, limit_s: int | None, options: dict[str, float]) -> Any:
    """Solve, and set the model's variables to whatever solution comes back."""
    from pyomo.opt import SolverStatus
    from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

    with _quietly():
        if isinstance(solver, PersistentSolver):
            solver.set_instance(model)
        results = solver.solve(model, load_solutions=False, timelimit=limit_s, options=options)
        if len(results.solution):
            # CPLEX's interfaces call a node limit an error, or unknown, and Pyomo then refuses
            # to load the solution. It is checked here in any case.
            results.solver.status = SolverStatus.ok
            model.solutions.load_from(results)
    return results


def _stated_bound(results: Any) -> float:
    """Unless it has finished, SCIP's program gives its bound only as `dual_bound`."""
    for bound in (results.problem.lower_bound, getattr(results.solver, "dual_bound", None)):
        if isinstance(bound, int | float) and abs(bound) < _INFINITY:
            return float(bound)
    return -inf


def _satisfies(matrix: Matrix, values: np.ndarray) -> bool:
    totals, slack = matrix.rows @ values, _TOLERANCE * (1 + abs(matrix.rows) @ abs(values))
    return bool(
        (abs(values - values.round())[matrix.integer] <= 10 * _TOLERANCE).all()
        and (matrix.row_lower - slack <= totals).all()
        and (totals <= matrix.row_upper + slack).all()
    )
