"""Calls to an integer solver through cvxpy, with each solver's quirks."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from clearing.arrays import Floats, Mask, Matrix
from clearing.model.program import Program
from clearing.model.units import between

# Measured on the benchmark's books: these cost more time than they save on small cores.
CORE_SETTINGS: dict[str, object] = {
    "presolving/maxrestarts": 0,
    "misc/usesymmetry": 0,
}


@dataclass(frozen=True)
class Stop:
    """When a solver may stop."""

    seconds: float
    absolute_gap: float = 0.0
    relative_gap: float = 0.0
    nodes: int | None = None


def solve(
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
        except (cp.SolverError, KeyError):  # both mean a stop with nothing found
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
    seconds = max(stop.seconds, 1e-3)
    if solver == "SCIP":
        limits = {
            "limits/time": seconds,
            "limits/gap": stop.relative_gap,
            "limits/absgap": stop.absolute_gap,
            "limits/totalnodes": stop.nodes or -1,
        }
        return {"scip_params": scip_settings | limits}
    shared = {"time_limit": seconds, "mip_rel_gap": stop.relative_gap}
    if solver == "SCIPY":
        return {"scipy_options": shared}
    return shared | {"mip_abs_gap": stop.absolute_gap}


def solve_core(
    program: Program, tangents: Matrix, solver: str, stop: Stop, *, strict: bool = False
) -> tuple[Floats, float] | None:
    """Search the columns that are not fixed. Gives a point and how far it may be from the best."""
    free = program.lower < program.upper
    x = np.where(free, 0.0, program.lower)
    matrix = sparse.vstack([program.structure.matrix, tangents], format="csr")
    limit = np.append(program.row_upper, np.zeros(tangents.shape[0])) - matrix @ x
    is_equality = np.append(program.row_lower == program.row_upper, np.zeros(len(limit), bool))
    is_equality = is_equality[: len(limit)]
    matrix = matrix[:, free]
    lower, upper = program.lower[free], program.upper[free]

    is_integer = program.structure.is_integer[free]
    parts = [part for part in (is_integer, ~is_integer) if part.any()]
    variables = [between(lower[p], upper[p], integer=bool(is_integer[p][0])) for p in parts]

    def product(rows: Matrix | Floats) -> cp.Expression:
        return sum(rows[..., p] @ v for p, v in zip(parts, variables, strict=True))

    used = np.diff(matrix.indptr) > 0
    equal = used & is_equality
    at_most = used & ~is_equality & _can_bind(matrix, limit, lower, upper)
    constraints = [
        product(matrix[equal]) == limit[equal],
        product(matrix[at_most]) <= limit[at_most],
    ]
    problem = cp.Problem(
        cp.Minimize(product(program.cost[free])), [row for row in constraints if row.size]
    )
    settings = CORE_SETTINGS | ({"numerics/feastol": 1e-9} if strict else {})
    gap = solve(problem, solver, stop, settings)
    if gap is None:
        return None
    for part, variable in zip(parts, variables, strict=True):
        x[np.flatnonzero(free)[part]] = variable.value
    return x, gap


def _can_bind(matrix: Matrix, limit: Floats, lower: Floats, upper: Floats) -> Mask:
    most = matrix.maximum(0) @ np.minimum(upper, 1e100)
    most += matrix.minimum(0) @ np.maximum(lower, -1e100)
    return np.asarray(most > limit)
