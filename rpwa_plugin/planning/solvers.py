"""Solving an integer program with any solver that Pyomo knows, in place of the built-in HiGHS."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from difflib import get_close_matches
from math import inf, isfinite
from subprocess import TimeoutExpired
from time import monotonic
from typing import Any

import numpy as np

from rpwa_plugin.errors import InputError
from rpwa_plugin.planning.highs import OTHER_SOLVER, Matrix, Outcome
from rpwa_plugin.planning.problem import Budget

_BUILT_IN = "highs"
_PACKAGES = {"cbc": "coinor-cbc", "glpk": "glpk-utils"}  # of Debian and Ubuntu
# By a solver's family: its own names for the limits on seconds and nodes, and for no gap.
_OPTIONS: dict[str, tuple[str | None, str | None, dict[str, float]]] = {
    "cbc": (None, "maxNodes", {"increment": 1e-8}),
    "glpk": (None, None, {}),
    "gurobi": ("TimeLimit", "NodeLimit", {"MIPGap": 0}),
    "cplex": ("timelimit", "mip_limits_nodes", {"mip_tolerances_mipgap": 0}),
    "scip": ("limits/time", "limits/nodes", {}),
    "highs": (None, "mip_max_nodes", {"mip_rel_gap": 0}),
}
_NO_GAP = ("cbc", "glpk")  # their "optimal" allows no gap, and comes without a precise bound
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
    try:
        with _quietly():
            if (solver := SolverFactory(name)).available(exception_flag=False):
                return solver
    except Exception:  # each interface fails in its own way
        pass
    package = f" (apt install {_PACKAGES[name]})" if name in _PACKAGES else ""
    raise InputError(
        f"The solver {name} is not installed, or Pyomo cannot find it. Install it{package} and "
        "put it on the PATH, or leave out --solver to use HiGHS."
    )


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
    solver, model = _open(name), pyomo_model(matrix)
    family = next((family for family in _OPTIONS if family in name), name)
    time_option, node_option, options = _OPTIONS.get(family, (None, None, {}))
    limit_s = max(1, int(seconds - matrix.rows.nnz / _TERMS_PER_S)) if seconds < inf else None
    limits = {time_option: limit_s, node_option: int(nodes) if nodes < inf else None}
    options = options | {key: value for key, value in limits.items() if key and value}
    started = monotonic()
    try:
        with _quietly():
            results = solver.solve(model, load_solutions=False, timelimit=limit_s, options=options)
            if len(results.solution) and str(results.solver.status) != "error":
                model.solutions.load_from(results)
    except TimeoutExpired:
        return Outcome(None, -inf, proved=False)
    except Exception as error:  # each interface fails in its own way
        raise InputError(
            f"The solver {name} failed: {' '.join(str(error).split()).rstrip('.')}. "
            "It must solve mixed-integer linear programs: try another, or leave out --solver."
        ) from error
    ending = str(results.solver.termination_condition)
    if ending in ("infeasible", "infeasibleOrUnbounded"):
        # CBC also says so when its time runs out before it has begun to branch.
        in_time = limit_s is None or monotonic() - started < limit_s
        return Outcome(None, inf if in_time else -inf, proved=in_time)
    unset = np.clip(0, matrix.lower, matrix.upper)
    values = np.array([unset[c] if x.value is None else x.value for c, x in model.x.items()])
    if not _satisfies(matrix, values):
        if ending == "optimal" and (abs(values - values.round()) > 0.01)[matrix.integer].any():
            raise InputError(f"The solver {name} ignores whole numbers. Choose one for MILPs.")
        return Outcome(None, -inf, proved=False)
    objective, bound = float(matrix.cost @ values), results.problem.lower_bound
    bound = float(bound) if isinstance(bound, int | float) and isfinite(bound) else -inf
    if ending == "optimal" and (family in _NO_GAP or bound >= objective - 1e-6):
        return Outcome(values, objective, proved=True)
    # The bound may be read from a log, with few digits. One that meets the objective, from a
    # solver that does not call that optimal, is only a copy of it.
    bound = bound - 1e-3 - 1e-5 * abs(bound) if bound < objective - 1e-6 else -inf
    return Outcome(values, bound, proved=False)


def _satisfies(matrix: Matrix, values: np.ndarray) -> bool:
    totals, slack = matrix.rows @ values, _TOLERANCE * (1 + abs(matrix.rows) @ abs(values))
    return bool(
        (abs(values - values.round())[matrix.integer] <= 10 * _TOLERANCE).all()
        and (matrix.row_lower - slack <= totals).all()
        and (totals <= matrix.row_upper + slack).all()
    )
