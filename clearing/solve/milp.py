"""Mixed-integer solves of a presolved program by SCIP, HiGHS or SciPy, with each one's quirks.

SCIP and SciPy are imported only when they are chosen.
"""

import signal
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from clearing.model.arrays import Floats, Mask, Matrix
from clearing.model.program import NO_BOUND, Program
from clearing.scipy_highs import solve_on_one_thread
from clearing.solve.lp import build_lp, run_on_one_thread

# A value this close to a whole number is that number.
INTEGER_TOLERANCE = 1e-9

_MIN_SECONDS, _MAX_NODES = 1e-3, 2**31 - 1  # The extreme limits that the solvers accept.
_STRICT_FEASIBILITY = 1e-8
# On programs this small, restarts and symmetry detection cost SCIP more time than they save.
_SCIP_OPTIONS = {"presolving/maxrestarts": 0, "misc/usesymmetry": 0}
# With this few binaries, plain branching is quicker than SCIP's cuts and heuristics.
_FEW_BINARIES = 6


class SolverLimits(NamedTuple):
    """A solver stops at the first of these that it reaches."""

    seconds: float
    absolute_gap: float
    nodes: int | None = None


class MilpSolution(NamedTuple):
    x: Floats
    absolute_gap: float  # how much cheaper the optimum may be


class PresolvedProgram:
    """A program without its fixed columns, and without the rows that cannot bind.

        minimise  cost @ x   with   lower <= x <= upper,   row_lower <= matrix @ x <= row_upper

    `free` and `rows` say which of the program's columns and rows remain.
    """

    def __init__(
        self, program: Program, cuts: Matrix | None = None, *, without: slice = slice(0)
    ) -> None:
        """`cuts @ x <= 0` follow the program's own rows, and the rows in `without` are dropped."""
        structure = program.structure
        self.free = free = np.flatnonzero(program.lower < program.upper)
        self.fixed: Floats = np.where(program.lower < program.upper, 0.0, program.lower)
        self.cost, self.is_integer = program.cost[free], structure.is_integer[free]
        self.lower, self.upper = program.lower[free], program.upper[free]

        cuts = sparse.csr_array((0, len(self.fixed))) if cuts is None else cuts
        matrix = sparse.vstack([structure.by_column[:, free].tocsr(), cuts[:, free]], format="csr")
        limit = np.append(structure.row_upper - structure.matrix @ self.fixed, -cuts @ self.fixed)
        is_equality = np.pad(structure.is_equality, (0, cuts.shape[0]))
        max_activity = matrix.maximum(0) @ np.minimum(self.upper, NO_BOUND)
        max_activity += matrix.minimum(0) @ np.maximum(self.lower, -NO_BOUND)
        is_kept = (np.diff(matrix.indptr) > 0) & (is_equality | (max_activity > limit))
        is_kept[without] = False
        self.rows = np.flatnonzero(is_kept)
        self.matrix: Matrix = matrix[is_kept]
        self.row_upper, self.is_equality = limit[is_kept], is_equality[is_kept]
        self.row_lower = np.where(self.is_equality, self.row_upper, -np.inf)

    def postsolve(self, free_values: Floats) -> Floats:
        """Return a solution over all of the program's columns."""
        x = self.fixed.copy()
        x[self.free] = free_values
        return x

    def to_highs(self) -> highspy.Highs:
        """Load it into HiGHS, with its integers relaxed."""
        return build_lp(
            self.cost, self.lower, self.upper, self.matrix, self.row_lower, self.row_upper
        )


def is_fractional(program: Program, x: Floats, tolerance: float = INTEGER_TOLERANCE) -> Mask:
    """Mark the integer columns in which `x` is not a whole number."""
    return np.asarray(program.structure.is_integer & (abs(x - np.round(x)) > tolerance))


def solve_milp(
    presolved: PresolvedProgram,
    solver: str,
    limits: SolverLimits,
    start: Floats | None = None,
    *,
    strict: bool = False,
) -> MilpSolution | None:
    """Solve by branch and bound, and return None if no solution is found.

    `start` is a solution to improve on. `strict` holds the rows to a finer tolerance.
    """
    own_start = None if start is None else start[presolved.free]
    return _postsolve(presolved, _SOLVERS[solver](presolved, limits, own_start, strict))


def _postsolve(presolved: PresolvedProgram, found: MilpSolution | None) -> MilpSolution | None:
    return found and MilpSolution(presolved.postsolve(found.x), max(0.0, found.absolute_gap))


def scip_limits(limits: SolverLimits) -> dict[str, object]:
    """Return the limits as SCIP's parameters."""
    return {
        "limits/time": max(limits.seconds, _MIN_SECONDS),
        "limits/absgap": limits.absolute_gap,
        "limits/totalnodes": limits.nodes or _MAX_NODES,
        # SCIP replaces the process's handler of Ctrl-C, even one that ignores it.
        "misc/catchctrlc": signal.getsignal(signal.SIGINT) != signal.SIG_IGN,
    }


def raise_if_interrupted(scip: Any) -> None:
    """Pass Ctrl-C on. SCIP catches it, and then returns as if it had reached a limit."""
    if scip.getStatus() == "userinterrupt":
        raise KeyboardInterrupt


def scip_absolute_gap(scip: Any) -> float:
    return max(0.0, float(scip.getPrimalbound() - scip.getDualbound()))


def _solve_with_scip(
    presolved: PresolvedProgram, limits: SolverLimits, start: Floats | None, strict: bool
) -> MilpSolution | None:
    from pyscipopt.scip import PY_SCIP_PARAMSETTING

    scip, variables = _build_scip_model(presolved)
    scip.setParams(_SCIP_OPTIONS | scip_limits(limits))
    if (presolved.upper - presolved.lower)[presolved.is_integer].sum() <= _FEW_BINARIES:
        scip.setHeuristics(PY_SCIP_PARAMSETTING.OFF)
        scip.setSeparating(PY_SCIP_PARAMSETTING.OFF)
    if strict:
        scip.setParam("numerics/feastol", _STRICT_FEASIBILITY)
    if start is not None:
        known = scip.createSol()
        for variable, value in zip(variables, start.tolist(), strict=True):
            known[variable] = value
        scip.addSol(known)
    try:
        scip.optimize()
    except Exception as error:  # SCIP reports numerical trouble as a plain Exception.
        if type(error) is not Exception:
            raise
        return None
    raise_if_interrupted(scip)
    if not scip.getNSols() or scip.getStatus() in ("infeasible", "unbounded", "inforunbd"):
        return None
    best = scip.getBestSol()
    return MilpSolution(np.array([best[each] for each in variables]), scip_absolute_gap(scip))


def _build_scip_model(presolved: PresolvedProgram) -> tuple[Any, list[Any]]:
    from pyscipopt.scip import Expr, ExprCons, Model, Term

    scip, matrix = Model(), presolved.matrix
    scip.hideOutput()
    variables = [
        scip.addVar(vtype="I" if is_integer else "C", lb=lower, ub=upper, obj=cost)
        for is_integer, lower, upper, cost in zip(
            presolved.is_integer, presolved.lower, presolved.upper, presolved.cost, strict=True
        )
    ]
    term_of = [Term(variable) for variable in variables]
    terms, weights = [term_of[column] for column in matrix.indices], matrix.data.tolist()
    for (first, end), is_equality, limit in zip(
        pairwise(matrix.indptr), presolved.is_equality, presolved.row_upper.tolist(), strict=True
    ):
        row = Expr(dict(zip(terms[first:end], weights[first:end], strict=True)))
        scip.addCons(ExprCons(row, lhs=limit if is_equality else None, rhs=limit))
    return scip, variables


def _solve_with_highs(
    presolved: PresolvedProgram, limits: SolverLimits, start: Floats | None, strict: bool
) -> MilpSolution | None:
    highs, columns = presolved.to_highs(), np.arange(len(presolved.cost))
    highs.changeColsIntegrality(len(columns), columns, presolved.is_integer.astype(np.uint8))
    highs.setOptionValue("time_limit", max(limits.seconds, _MIN_SECONDS))
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.setOptionValue("mip_abs_gap", limits.absolute_gap)
    highs.setOptionValue("mip_max_nodes", limits.nodes or _MAX_NODES)
    highs.setOptionValue("mip_allow_restart", limits.nodes is None)
    if strict:
        highs.setOptionValue("mip_feasibility_tolerance", _STRICT_FEASIBILITY)
    if start is not None:
        highs.setSolution(len(columns), columns, start)
    run_on_one_thread(highs)
    info = highs.getInfo()
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return None
    x = np.array(highs.getSolution().col_value)
    if presolved.is_integer.any():
        return MilpSolution(x, info.objective_function_value - info.mip_dual_bound)
    is_optimal = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return MilpSolution(x, 0.0) if is_optimal else None


def _solve_with_scipy(
    presolved: PresolvedProgram, limits: SolverLimits, _start: Floats | None, _strict: bool
) -> MilpSolution | None:
    from scipy.optimize import milp

    found = solve_on_one_thread(
        milp,
        presolved.cost,
        integrality=presolved.is_integer,
        bounds=(presolved.lower, presolved.upper),
        constraints=(presolved.matrix, presolved.row_lower, presolved.row_upper),
        options={"time_limit": max(limits.seconds, _MIN_SECONDS), "mip_rel_gap": 0.0},
    )
    if found.x is None:
        return None
    gap = found.fun - found.mip_dual_bound if presolved.is_integer.any() else 0.0
    return MilpSolution(found.x, gap)


_SOLVERS: dict[
    str, Callable[[PresolvedProgram, SolverLimits, Floats | None, bool], MilpSolution | None]
] = {"SCIP": _solve_with_scip, "HIGHS": _solve_with_highs, "SCIPY": _solve_with_scipy}
