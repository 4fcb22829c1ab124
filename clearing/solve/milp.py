"""Mixed-integer solves of a presolved program by SCIP, HiGHS or SciPy."""

import signal
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from clearing.documents.scipy_highs import solve_on_one_thread
from clearing.model.arrays import Floats, Mask, Matrix
from clearing.model.program import NO_BOUND, Program
from clearing.solve.highs import build_lp, run_on_one_thread

# MERGED: When a search must stop, and what a solver answers.


class SolverLimits(NamedTuple):
    """When a solver may stop."""

    seconds: float
    absolute_gap: float
    nodes: int | None = None


class MilpSolution(NamedTuple):
    x: Floats
    left_open: float  # how much cheaper the optimum may be


# MERGED: What a solver needs of a program: the columns that are not fixed, and the rows that can bind.


class PresolvedProgram:
    """Minimise `cost @ x`, with `x` between its bounds and `least <= matrix @ x <= limit`."""

    def __init__(
        self, program: Program, cuts: Matrix | None = None, *, without: slice = slice(0)
    ) -> None:
        structure = program.structure
        self.free = free = np.flatnonzero(program.lower < program.upper)
        self.fixed: Floats = np.where(program.lower < program.upper, 0.0, program.lower)
        self.cost, self.is_integer = program.cost[free], structure.is_integer[free]
        self.lower, self.upper = program.lower[free], program.upper[free]

        cuts = sparse.csr_array((0, len(self.fixed))) if cuts is None else cuts
        matrix = sparse.vstack([structure.by_column[:, free].tocsr(), cuts[:, free]], format="csr")
        limit = np.append(structure.row_upper - structure.matrix @ self.fixed, -cuts @ self.fixed)
        is_equality = np.pad(structure.is_equality, (0, cuts.shape[0]))
        is_kept = (np.diff(matrix.indptr) > 0) & (is_equality | self._can_bind(matrix, limit))
        is_kept[without] = False
        self.rows = np.flatnonzero(is_kept)
        self.matrix: Matrix = matrix[is_kept]
        self.limit, self.is_equality = limit[is_kept], is_equality[is_kept]
        self.least = np.where(self.is_equality, self.limit, -np.inf)

    def whole(self, own: Floats) -> Floats:
        """With the fixed columns too."""
        x = self.fixed.copy()
        x[self.free] = own
        return x

    def in_highs(self) -> highspy.Highs:
        """With its integers relaxed."""
        return build_lp(self.cost, self.lower, self.upper, self.matrix, self.least, self.limit)

    def _can_bind(self, matrix: Matrix, limit: Floats) -> Mask:
        most = matrix.maximum(0) @ np.minimum(self.upper, NO_BOUND)
        most += matrix.minimum(0) @ np.maximum(self.lower, -NO_BOUND)
        return np.asarray(most > limit)


# MERGED: Calls to each integer solver, with its quirks. SCIP and SciPy are imported only when chosen.


_LEAST_SECONDS, _ALL_NODES = 1e-3, 2**31 - 1  # What the solvers accept as limits.
# On cores this small, these cost more time than they save.
_SCIP_SETTINGS = {"presolving/maxrestarts": 0, "misc/usesymmetry": 0}
# Trying every mix of this many binaries is quicker than cuts and heuristics.
_FEW_CHOICES = 6
_STRICT_TOLERANCE = 1e-8
_LEAN_HIGHS: dict[str, object] = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_effort": 0.0,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 0,
}


def solve_milp(
    core: PresolvedProgram,
    solver: str,
    stop: SolverLimits,
    start: Floats | None = None,
    *,
    strict: bool = False,
) -> MilpSolution | None:
    """`start` is an answer to improve on. `strict` holds rows to a finer tolerance."""
    own_start = None if start is None else start[core.free]
    found = _SOLVERS[solver](core, stop, own_start, strict)
    return found and MilpSolution(core.whole(found.x), max(0.0, found.left_open))


def solve_sub_milp(
    core: PresolvedProgram, stop: SolverLimits, start: Floats
) -> MilpSolution | None:
    """For one of many small searches from a good start, on which HiGHS's heuristics are wasted."""
    found = _solve_with_highs(core, stop, start[core.free], False, _LEAN_HIGHS)
    return found and MilpSolution(core.whole(found.x), max(0.0, found.left_open))


def scip_limits(stop: SolverLimits) -> dict[str, object]:
    return {
        "limits/time": max(stop.seconds, _LEAST_SECONDS),
        "limits/absgap": stop.absolute_gap,
        "limits/totalnodes": stop.nodes or _ALL_NODES,
        # SCIP replaces the process's handler of Ctrl-C, even one that ignores it.
        "misc/catchctrlc": signal.getsignal(signal.SIGINT) != signal.SIG_IGN,
    }


def raise_if_interrupted(scip: Any) -> None:
    """SCIP catches Ctrl-C itself, and then returns as if it had reached a limit."""
    if scip.getStatus() == "userinterrupt":
        raise KeyboardInterrupt


def scip_absolute_gap(scip: Any) -> float:
    return max(0.0, float(scip.getPrimalbound() - scip.getDualbound()))


def _solve_with_scip(
    core: PresolvedProgram, stop: SolverLimits, start: Floats | None, strict: bool
) -> MilpSolution | None:
    from pyscipopt.scip import PY_SCIP_PARAMSETTING

    scip, variables = _build_scip_model(core)
    scip.setParams(_SCIP_SETTINGS | scip_limits(stop))
    if (core.upper - core.lower)[core.is_integer].sum() <= _FEW_CHOICES:
        scip.setHeuristics(PY_SCIP_PARAMSETTING.OFF)
        scip.setSeparating(PY_SCIP_PARAMSETTING.OFF)
    if strict:
        scip.setParam("numerics/feastol", _STRICT_TOLERANCE)
    if start is not None:
        known = scip.createSol()
        for variable, value in zip(variables, start.tolist(), strict=True):
            known[variable] = value
        scip.addSol(known)
    try:
        scip.optimize()
    except Exception as error:  # SCIP's numerical troubles are plain exceptions.
        if type(error) is not Exception:
            raise
        return None
    raise_if_interrupted(scip)
    if not scip.getNSols() or scip.getStatus() in ("infeasible", "unbounded", "inforunbd"):
        return None
    best = scip.getBestSol()
    return MilpSolution(
        np.array([best[variable] for variable in variables]), scip_absolute_gap(scip)
    )


def _build_scip_model(core: PresolvedProgram) -> tuple[Any, list[Any]]:
    from pyscipopt.scip import Expr, ExprCons, Model, Term

    scip, matrix = Model(), core.matrix
    scip.hideOutput()
    columns = zip(core.is_integer, core.lower, core.upper, core.cost, strict=True)
    variables = [
        scip.addVar(vtype="I" if is_integer else "C", lb=lower, ub=upper, obj=cost)
        for is_integer, lower, upper, cost in columns
    ]
    term_of = [Term(variable) for variable in variables]
    terms, weights = [term_of[column] for column in matrix.indices], matrix.data.tolist()
    rows = zip(pairwise(matrix.indptr), core.is_equality, core.limit.tolist(), strict=True)
    for (first, end), is_equality, limit in rows:
        row = Expr(dict(zip(terms[first:end], weights[first:end], strict=True)))
        scip.addCons(ExprCons(row, lhs=limit if is_equality else None, rhs=limit))
    return scip, variables


def _solve_with_highs(
    core: PresolvedProgram,
    stop: SolverLimits,
    start: Floats | None,
    strict: bool,
    settings: dict[str, object] | None = None,
) -> MilpSolution | None:
    highs, every = core.in_highs(), np.arange(len(core.cost))
    highs.changeColsIntegrality(len(every), every, core.is_integer.astype(np.uint8))
    highs.setOptionValue("time_limit", max(stop.seconds, _LEAST_SECONDS))
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.setOptionValue("mip_abs_gap", stop.absolute_gap)
    highs.setOptionValue("mip_max_nodes", stop.nodes or _ALL_NODES)
    highs.setOptionValue("mip_allow_restart", stop.nodes is None)
    for name, value in (settings or {}).items():
        highs.setOptionValue(name, value)
    if strict:
        highs.setOptionValue("mip_feasibility_tolerance", _STRICT_TOLERANCE)
    if start is not None:
        highs.setSolution(len(every), every, start)
    run_on_one_thread(highs)
    info = highs.getInfo()
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return None
    x = np.array(highs.getSolution().col_value)
    if core.is_integer.any():
        return MilpSolution(x, info.objective_function_value - info.mip_dual_bound)
    return (
        MilpSolution(x, 0.0)
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        else None
    )


def _solve_with_scipy(
    core: PresolvedProgram, stop: SolverLimits, _start: Floats | None, _strict: bool
) -> MilpSolution | None:
    from scipy.optimize import milp

    found = solve_on_one_thread(
        milp,
        core.cost,
        integrality=core.is_integer,
        bounds=(core.lower, core.upper),
        constraints=(core.matrix, core.least, core.limit),
        options={"time_limit": max(stop.seconds, _LEAST_SECONDS), "mip_rel_gap": 0.0},
    )
    if found.x is None:
        return None
    return MilpSolution(found.x, found.fun - found.mip_dual_bound if core.is_integer.any() else 0.0)


_SOLVERS: dict[
    str, Callable[[PresolvedProgram, SolverLimits, Floats | None, bool], MilpSolution | None]
] = {
    "SCIP": _solve_with_scip,
    "HIGHS": _solve_with_highs,
    "SCIPY": _solve_with_scipy,
}
# A value this close to a whole number is that number.
INTEGER_TOLERANCE = 1e-9


def is_fractional(program: Program, x: Floats, tolerance: float = INTEGER_TOLERANCE) -> Mask:
    return np.asarray(program.structure.is_integer & (abs(x - np.round(x)) > tolerance))
