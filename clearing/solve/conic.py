"""The `conic` formulation: the whole mixed-integer second-order cone program, in cvxpy.

SCIP chooses its binaries. With those fixed, Clarabel's duals give the prices. The cones are those
of `constraints/frequency/cones.py`. The `intervals` formulation shares `CvxpyProgram` and SCIP.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from math import isclose
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from clearing.constraints.frequency.cones import Ramps, conic_limits
from clearing.constraints.frequency.limits import FrequencyBlock
from clearing.documents.products import ENERGY, INERTIA, Good
from clearing.model.arrays import NONE, Floats, Indices, Matrix, matching_pairs
from clearing.model.constraint import Valuation
from clearing.model.cuts import Cuts
from clearing.model.expressions import Linear
from clearing.model.program import Program, Solution
from clearing.model.published_result import PRICE_TOLERANCE
from clearing.model.sales import Awards
from clearing.model.subproblem import Model
from clearing.solve.milp import (
    MilpSolution,
    PresolvedProgram,
    SolverLimits,
    raise_if_interrupted,
    scip_absolute_gap,
    scip_limits,
)
from clearing.solve.pricing import dual_valuations

_CONE_SETTINGS = {"nlpi/ipopt/optfile": str(Path(__file__).with_name("ipopt.opt"))}
# Prices are those of a loss one part in a million smaller, which the usual 1e-8 would not see.
_CLARABEL_TOLERANCES = {
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13),
    # The program is known to have an optimum, so a proof that it has none would be an error.
    **dict.fromkeys(("tol_infeas_abs", "tol_infeas_rel"), 1e-20),
}
# An interior point leaves about this much of a price on what does not bind.
_DUAL_NOISE = 3e-6
# Prices agree within this fraction, which is just inside what `verify` allows.
_AGREE = 0.9 * PRICE_TOLERANCE


class _NoDualsError(Exception):
    """Clarabel did not converge."""


class CvxpyProgram:
    """A program in cvxpy. `x` has all its columns, but only the free ones are variables."""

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
    """Solve a program and its cones with SCIP. Return None if it stops with no solution."""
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


class ResponseByShape(NamedTuple):
    """The response that survives each contingency, for each shape that is offered in its period."""

    contingency: Indices
    total: Indices  # among the totals of goods
    delay_s: Floats
    ramp_s: Floats
    response: Linear


def response_by_shape(limits: FrequencyBlock) -> ResponseByShape:
    contingencies, sales = limits.contingencies, limits.contingencies.sales
    offered = np.flatnonzero(sales.totals.has_shape)
    contingency, place = matching_pairs(contingencies.period, sales.totals.period[offered])
    total = offered[place]
    entries = zip(contingency.tolist(), total.tolist(), strict=True)
    entry_of = {key: at for at, key in enumerate(entries)}
    keys = zip(contingencies.of_sale.tolist(), sales.total.tolist(), strict=True)
    lost_from = np.array([entry_of.get(key, NONE) for key in keys], dtype=np.intp)
    response = limits.supplied.total[total] - limits.supplied.lost.sum_by(lost_from, len(total))
    shapes = [sales.totals.goods[each].shape for each in total.tolist()]
    delay_s, ramp_s = np.array(shapes, dtype=float).reshape(-1, 2).T
    return ResponseByShape(contingency, total, delay_s, ramp_s, response)


def search(model: Model, program: Program, stop: SolverLimits) -> MilpSolution | None:
    return solve_with_cones(*_cone_program(model, program), stop)


def prices(
    model: Model, program: Program, awards: Awards, of_tangents: Sequence[Valuation]
) -> list[Valuation] | None:
    """Return prices from Clarabel's duals, or None if they differ from the tangents' lowest.

    An interior point loses digits on figures of very different sizes, and where several prices
    support the awards it may stop between them.
    """
    try:
        of_cones = dual_valuations(model, program, partial(_duals, model), awards)
    except _NoDualsError:
        return None
    goods = [ENERGY, INERTIA, Good("response", (0, 0)), *model.subproblem.sales.goods]
    keys = product(range(len(model.subproblem.horizon)), [good for good in goods if not good.loss])
    agree = (
        isclose(ours.price(*key), theirs.price(*key), rel_tol=_AGREE)
        for key in keys
        for ours, theirs in zip(of_cones, of_tangents, strict=True)
    )
    return of_cones if all(agree) else None


def _duals(model: Model, program: Program) -> Solution:
    """Solve with the integers relaxed. An equation holds each parameter, and gives its price."""
    structure = replace(program.structure, is_integer=np.zeros(len(program.cost), dtype=bool))
    program = program.with_implied_bounds()
    is_parameter = structure.is_system & (program.lower == program.upper)
    lower = np.where(is_parameter, -np.inf, program.lower)
    upper = np.where(is_parameter, np.inf, program.upper)
    offers, cones = _cone_program(model, Program(structure, program.cost, lower, upper))
    fixing = offers.x[is_parameter] == program.lower[is_parameter]
    problem = offers.problem([*cones, fixing])
    with warnings.catch_warnings(), suppress(cp.SolverError):
        warnings.filterwarnings("ignore", message="Solution may be inaccurate")
        problem.solve(solver=cp.CLARABEL, **_CLARABEL_TOLERANCES)
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise _NoDualsError
    reduced_cost = np.zeros(len(program.cost))
    reduced_cost[is_parameter] = np.where(
        abs(fixing.dual_value) > _DUAL_NOISE, -fixing.dual_value, 0
    )
    no_cuts = Cuts.empty(len(reduced_cost))
    return Solution(offers.x.value, reduced_cost, structure.unit_money, no_cuts, np.zeros(0))


def _cone_program(model: Model, program: Program) -> tuple[CvxpyProgram, list[cp.Constraint]]:
    """Replace the default formulation's rows and columns for frequency with cones."""
    limits, is_unused = model.block(FrequencyBlock), np.zeros(len(program.cost), dtype=bool)
    is_unused[limits.columns] = True
    offers = CvxpyProgram(program.with_fixed(is_unused, 0 * program.cost), without=limits.rows)
    contingencies, shapes = limits.contingencies, response_by_shape(limits)
    horizon = contingencies.horizon

    def of(expression: Linear) -> cp.Expression:
        return offers.expression(expression / horizon.unit_mw)

    secured = cp.Variable(len(contingencies))
    covered = secured + of(limits.shortfall[contingencies.period])
    cones = conic_limits(
        horizon.terms.grid,
        contingencies.direction,
        secured,
        rocof_inertia=of(limits.bought_inertia + limits.given_for_rocof),
        nadir_inertia=of(limits.bought_inertia + limits.given_for_nadir),
        ramps=Ramps(shapes.contingency, shapes.delay_s, shapes.ramp_s, of(shapes.response)),
    )
    return offers, [covered[contingencies.of_loss] + of(limits.relief) >= of(limits.loss), *cones]
