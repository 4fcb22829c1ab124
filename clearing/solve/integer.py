"""Calls to each integer solver, with its quirks. SCIP and SciPy are imported only when chosen."""

import signal
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import highspy
import numpy as np

from clearing.documents.scipy_highs import on_one_thread
from clearing.model.arrays import Floats
from clearing.solve.highs import run_on_one_thread
from clearing.solve.reduced import Reduced
from clearing.solve.stop import Found, Stop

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


def solve_integers(
    core: Reduced, solver: str, stop: Stop, start: Floats | None = None, *, strict: bool = False
) -> Found | None:
    """`start` is an answer to improve on. `strict` holds rows to a finer tolerance."""
    own_start = None if start is None else start[core.free]
    found = _SOLVERS[solver](core, stop, own_start, strict)
    return found and Found(core.whole(found.x), max(0.0, found.left_open))


def solve_leanly(core: Reduced, stop: Stop, start: Floats) -> Found | None:
    """For one of many small searches from a good start, on which HiGHS's heuristics are wasted."""
    found = _by_highs(core, stop, start[core.free], False, _LEAN_HIGHS)
    return found and Found(core.whole(found.x), max(0.0, found.left_open))


def scip_limits(stop: Stop) -> dict[str, object]:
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


def left_open_by_scip(scip: Any) -> float:
    return max(0.0, float(scip.getPrimalbound() - scip.getDualbound()))


def _by_scip(core: Reduced, stop: Stop, start: Floats | None, strict: bool) -> Found | None:
    from pyscipopt.scip import PY_SCIP_PARAMSETTING

    scip, variables = _in_scip(core)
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
    return Found(np.array([best[variable] for variable in variables]), left_open_by_scip(scip))


def _in_scip(core: Reduced) -> tuple[Any, list[Any]]:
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


def _by_highs(
    core: Reduced,
    stop: Stop,
    start: Floats | None,
    strict: bool,
    settings: dict[str, object] | None = None,
) -> Found | None:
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
        return Found(x, info.objective_function_value - info.mip_dual_bound)
    return Found(x, 0.0) if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal else None


def _by_scipy(core: Reduced, stop: Stop, _start: Floats | None, _strict: bool) -> Found | None:
    from scipy.optimize import milp

    found = on_one_thread(
        milp,
        core.cost,
        integrality=core.is_integer,
        bounds=(core.lower, core.upper),
        constraints=(core.matrix, core.least, core.limit),
        options={"time_limit": max(stop.seconds, _LEAST_SECONDS), "mip_rel_gap": 0.0},
    )
    if found.x is None:
        return None
    return Found(found.x, found.fun - found.mip_dual_bound if core.is_integer.any() else 0.0)


_SOLVERS: dict[str, Callable[[Reduced, Stop, Floats | None, bool], Found | None]] = {
    "SCIP": _by_scip,
    "HIGHS": _by_highs,
    "SCIPY": _by_scipy,
}
