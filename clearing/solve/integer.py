"""Calls to an integer solver through cvxpy, with each solver's quirks."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy import sparse

from clearing.arrays import Floats, Mask, Matrix
from clearing.model.program import Program
from clearing.model.units import between

# On cores this small, these cost more time than they save.
_CORE_SETTINGS: dict[str, object] = {"presolving/maxrestarts": 0, "misc/usesymmetry": 0}
_STRICT_SETTINGS: dict[str, object] = {"numerics/feastol": 1e-8}
_CONE_SETTINGS: dict[str, object] = {
    "nlpi/ipopt/optfile": str(Path(__file__).with_name("ipopt.opt"))
}


@dataclass(frozen=True)
class Stop:
    """When a solver may stop."""

    seconds: float
    absolute_gap: float
    nodes: int | None = None


def _solve(
    problem: cp.Problem, solver: str, stop: Stop, scip_settings: dict[str, object]
) -> float | None:
    """Leave the best point in the variables, and return how much cheaper the optimum may be.

    None means that no point was found.
    """
    with warnings.catch_warnings():
        # cvxpy calls a stop at the gap or the time limit inaccurate. The bound says how much.
        warnings.filterwarnings("ignore", message="Solution may be inaccurate")
        try:
            problem.solve(solver=solver, **_options(solver, stop, scip_settings))
        # cvxpy's errors mean a stop with nothing found. SCIP's own are plain exceptions.
        except Exception as error:
            if type(error) not in (cp.SolverError, KeyError, Exception):
                raise
            return None
    if problem.status not in cp.settings.SOLUTION_PRESENT:
        return None
    stats = problem.solver_stats.extra_stats
    if solver == "SCIP":
        return max(0.0, float(stats["model"].getPrimalbound() - stats["model"].getDualbound()))
    if not problem.is_mixed_integer():
        return 0.0
    if solver == "SCIPY":
        return max(0.0, float(problem.value - stats["mip_dual_bound"]))
    if stats.primal_solution_status == 0:  # HiGHS gives zeros when it has nothing
        return None
    return max(0.0, float(stats.objective_function_value - stats.mip_dual_bound))


def _options(solver: str, stop: Stop, scip_settings: dict[str, object]) -> dict[str, object]:
    seconds, nodes = max(stop.seconds, 1e-3), stop.nodes or 2**31 - 1
    if solver == "SCIP":
        limits = {
            "limits/time": seconds,
            "limits/absgap": stop.absolute_gap,
            "limits/totalnodes": nodes,
        }
        return {"scip_params": scip_settings | limits}
    highs = {"time_limit": seconds, "mip_rel_gap": 0.0}
    if solver == "SCIPY":
        return {"scipy_options": highs}
    return highs | {"mip_abs_gap": stop.absolute_gap, "mip_max_nodes": nodes}


def solve_core(
    program: Program, tangents: Matrix, solver: str, stop: Stop, *, strict: bool = False
) -> tuple[Floats, float] | None:
    """Search the columns that are not fixed. Gives a point and how far it may be from the best."""
    x, cost, rows = _in_cvxpy(program.tightened(), tangents)
    settings = _CORE_SETTINGS | (_STRICT_SETTINGS if strict else {})
    gap = _solve(cp.Problem(cp.Minimize(cost), rows), solver, stop, settings)
    return None if gap is None else (x.value, gap)


def solve_with(
    program: Program, more: Callable[[cp.Expression], list[cp.Constraint]], stop: Stop
) -> tuple[Floats, float] | None:
    """The same by SCIP's default search, with more constraints on the columns, such as cones."""
    x, cost, rows = _in_cvxpy(program, sparse.csr_array((0, len(program.cost))))
    gap = _solve(cp.Problem(cp.Minimize(cost), rows + more(x)), "SCIP", stop, _CONE_SETTINGS)
    return None if gap is None else (x.value, gap)


def _in_cvxpy(
    program: Program, tangents: Matrix
) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
    """The columns, the cost and the rows, with variables only for what is not fixed."""
    free = np.flatnonzero(program.lower < program.upper)
    fixed = program.lower.copy()
    fixed[free] = 0.0
    matrix = sparse.vstack([program.structure.matrix, tangents], format="csr")
    limit = np.append(program.row_upper, np.zeros(tangents.shape[0])) - matrix @ fixed
    is_equality = np.pad(program.row_lower == program.row_upper, (0, tangents.shape[0]))

    is_integer = program.structure.is_integer
    parts = [
        (part, between(program.lower[part], program.upper[part], integer=bool(is_integer[part[0]])))
        for part in (free[is_integer[free]], free[~is_integer[free]])
        if len(part)
    ]

    def times_x(rows: Matrix | Floats) -> cp.Expression:
        return sum(rows[..., part] @ variable for part, variable in parts)

    searched = matrix[:, free]
    equal = is_equality & (np.diff(searched.indptr) > 0)
    at_most = ~is_equality & _can_bind(searched, limit, program.lower[free], program.upper[free])
    rows = [times_x(matrix[equal]) == limit[equal], times_x(matrix[at_most]) <= limit[at_most]]
    x = fixed + times_x(sparse.eye_array(len(fixed), format="csc"))
    return x, times_x(program.cost), [row for row in rows if row.size]


def _can_bind(matrix: Matrix, limit: Floats, lower: Floats, upper: Floats) -> Mask:
    most = matrix.maximum(0) @ np.minimum(upper, 1e100)
    most += matrix.minimum(0) @ np.maximum(lower, -1e100)
    return np.asarray((most > limit) & (np.diff(matrix.indptr) > 0))
