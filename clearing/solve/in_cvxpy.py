"""A program in cvxpy, for the formulations that have cones."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy import sparse

from clearing.model.arrays import Floats, Matrix
from clearing.model.expressions import Linear
from clearing.model.program import Program
from clearing.solve.milp import (
    MilpSolution,
    PresolvedProgram,
    SolverLimits,
    raise_if_interrupted,
    scip_absolute_gap,
    scip_limits,
)

_CONE_SETTINGS = {"nlpi/ipopt/optfile": str(Path(__file__).with_name("ipopt.opt"))}


class CvxpyProgram:
    """`x` has all of the program's columns, but only those that are not fixed are variables."""

    def __init__(self, program: Program, *, without: slice = slice(0)) -> None:
        own = PresolvedProgram(program, without=without)
        self._parts = [
            (at, cp.Variable(len(at), bounds=[own.lower[at], own.upper[at]], integer=integer))
            for integer in (True, False)
            if len(at := np.flatnonzero(own.is_integer == integer))
        ]
        placing = sparse.eye_array(len(own.fixed), format="csc")[:, own.free]
        self.x = own.fixed + self._times_variables(placing)
        self._cost = self._times_variables(own.cost)
        self._rows = [
            self._times_variables(own.matrix[own.is_equality]) == own.row_upper[own.is_equality],
            self._times_variables(own.matrix[~own.is_equality]) <= own.row_upper[~own.is_equality],
        ]

    def expression(self, linear: Linear) -> cp.Expression:
        return linear.matrix(self.x.size) @ self.x

    def problem(self, more: Sequence[cp.Constraint] = ()) -> cp.Problem:
        return cp.Problem(cp.Minimize(self._cost), [r for r in (*self._rows, *more) if r.size])

    def _times_variables(self, rows: Matrix | Floats) -> cp.Expression:
        return sum(rows[..., at] @ variable for at, variable in self._parts)


def solve_with_cones(
    model: CvxpyProgram, cones: list[cp.Constraint], stop: SolverLimits
) -> MilpSolution | None:
    """By SCIP's default search."""
    problem = model.problem(cones)
    with warnings.catch_warnings():
        # cvxpy calls a stop at the gap or the time limit inaccurate. The bound says how much.
        warnings.filterwarnings("ignore", message="Solution may be inaccurate")
        try:
            # These are the steps of `problem.solve`, which would report Ctrl-C as a failure.
            options = {"scip_params": _CONE_SETTINGS | scip_limits(stop)}
            data, chain, inverse = problem.get_problem_data(cp.SCIP, solver_opts=options)
            solution = chain.solve_via_data(problem, data, solver_opts=options)
            raise_if_interrupted(solution["model"])
            problem.unpack_results(solution, chain, inverse)
        # cvxpy's errors mean a stop with nothing found. SCIP's own are plain exceptions.
        except Exception as error:
            if type(error) not in (cp.SolverError, KeyError, Exception):
                raise
            return None
    if problem.status not in cp.settings.SOLUTION_PRESENT:
        return None
    return MilpSolution(model.x.value, scip_absolute_gap(solution["model"]))
