"""Calls to an integer solver through cvxpy, with each solver's quirks."""

import warnings
from pathlib import Path

import cvxpy as cp

from clearing.model.arrays import Matrix
from clearing.model.program import Program
from clearing.solve.in_cvxpy import InCvxpy
from clearing.solve.stop import Found, Stop

_LEAST_SECONDS, _ALL_NODES = 1e-3, 2**31 - 1  # What the solvers accept as limits.
# On cores this small, these cost more time than they save.
_CORE_SETTINGS: dict[str, object] = {"presolving/maxrestarts": 0, "misc/usesymmetry": 0}
_STRICT_SETTINGS: dict[str, object] = {"numerics/feastol": 1e-8}
_CONE_SETTINGS: dict[str, object] = {
    "nlpi/ipopt/optfile": str(Path(__file__).with_name("ipopt.opt"))
}


def solve_core(
    program: Program, cuts: Matrix, solver: str, stop: Stop, *, strict: bool = False
) -> Found | None:
    """Search the columns that are not fixed."""
    model = InCvxpy(program.tightened(), cuts=cuts)
    settings = _CORE_SETTINGS | (_STRICT_SETTINGS if strict else {})
    gap = _solve(model.problem(), solver, stop, settings)
    return None if gap is None else Found(model.x.value, gap)


def solve_with_cones(model: InCvxpy, cones: list[cp.Constraint], stop: Stop) -> Found | None:
    """By SCIP's default search."""
    gap = _solve(model.problem(cones), "SCIP", stop, _CONE_SETTINGS)
    return None if gap is None else Found(model.x.value, gap)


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
    seconds, nodes = max(stop.seconds, _LEAST_SECONDS), stop.nodes or _ALL_NODES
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
