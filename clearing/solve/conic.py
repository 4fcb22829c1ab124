"""The `conic` formulation: the whole mixed-integer second-order cone program."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from math import isclose
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from clearing.constraints.frequency.cones import Ramps, conic_limits
from clearing.constraints.frequency.limits import FrequencyBlock
from clearing.documents.products import ENERGY, INERTIA, Good
from clearing.model.arrays import NONE, Floats, Indices, matching_pairs
from clearing.model.constraint import Valuation
from clearing.model.cuts import Cuts
from clearing.model.expressions import Linear
from clearing.model.program import Program, Solution
from clearing.model.published import PRICE_TOLERANCE
from clearing.model.sales import Awards
from clearing.model.subproblem import Model
from clearing.solve.in_cvxpy import CvxpyProgram, solve_with_cones
from clearing.solve.milp import MilpSolution, SolverLimits
from clearing.solve.pricing import dual_valuations

# MERGED: The response that stands against each fault, shape by shape, as the cone formulations need it.


class ResponseByShape(NamedTuple):
    """An entry for each fault and each shape that is offered in its period."""

    fault: Indices
    total: Indices  # among the totals of goods
    delay_s: Floats
    ramp_s: Floats
    response: Linear


def response_by_shape(limits: FrequencyBlock) -> ResponseByShape:
    faults, sales = limits.faults, limits.faults.sales
    offered = np.flatnonzero(sales.totals.has_shape)
    fault, place = matching_pairs(faults.period, sales.totals.period[offered])
    total = offered[place]
    entry_of = {key: at for at, key in enumerate(zip(fault.tolist(), total.tolist(), strict=True))}
    keys = zip(faults.of_sale.tolist(), sales.total.tolist(), strict=True)
    lost_from = np.array([entry_of.get(key, NONE) for key in keys], dtype=np.intp)
    response = limits.supplied.total[total] - limits.supplied.lost.sum_by(lost_from, len(total))
    shapes = [sales.totals.goods[each].shape for each in total.tolist()]
    delay_s, ramp_s = np.array(shapes, dtype=float).reshape(-1, 2).T
    return ResponseByShape(fault, total, delay_s, ramp_s, response)


# MERGED: The whole mixed-integer second-order cone program, as docs/model.md states it.
# MERGED:
# MERGED: SCIP chooses its binaries. With those fixed, Clarabel's duals give the prices.


# Prices are those of a need one part in a million smaller, which the usual 1e-8 would not see.
_TOLERANCES = {
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13),
    # The program is known to have an optimum, so a proof that it has none would be an error.
    **dict.fromkeys(("tol_infeas_abs", "tol_infeas_rel"), 1e-20),
}
# An interior point leaves about this much of a price on what does not bind.
_NO_COST = 3e-6
# Prices agree within this fraction, which is just inside what `verify` allows.
_AGREE = 0.9 * PRICE_TOLERANCE


class _NoDualsError(Exception):
    """Clarabel did not converge."""


def frequency_constraints(limits: FrequencyBlock, offers: CvxpyProgram) -> list[cp.Constraint]:
    """`offers` brings the cost, and the rows of the offers and of the balance of energy."""
    faults, shapes = limits.faults, response_by_shape(limits)

    def of(expression: Linear) -> cp.Expression:
        return offers.expression(expression / faults.horizon.unit_mw)

    P = cp.Variable(len(faults))  # the loss that is secured
    H_rocof = of(limits.bought_inertia + limits.given_for_rocof)
    H_nadir = of(limits.bought_inertia + limits.given_for_nadir)
    shortfall = of(limits.shortfall[faults.period])
    ramps = Ramps(shapes.fault, shapes.delay_s, shapes.ramp_s, of(shapes.response))
    return [
        (P + shortfall)[limits.loss_fault] + of(limits.relief) >= of(limits.loss),
        *conic_limits(faults.horizon.terms.grid, faults.direction, P, H_rocof, H_nadir, ramps),
    ]


def search(model: Model, program: Program, stop: SolverLimits) -> MilpSolution | None:
    offers, cones = _cone_program(model, program)
    return solve_with_cones(offers, cones, stop)


def prices(
    model: Model, program: Program, awards: Awards, of_tangents: Sequence[Valuation]
) -> list[Valuation] | None:
    """From Clarabel's duals. None if they miss the lowest prices, which the tangents' duals give.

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
    """With the integers relaxed. Each input is held by an equation, whose dual is its price."""
    structure = replace(program.structure, is_integer=np.zeros(len(program.cost), dtype=bool))
    program = program.with_implied_bounds()
    is_input = structure.is_system & (program.lower == program.upper)
    lower, upper = (
        np.where(is_input, -np.inf, program.lower),
        np.where(is_input, np.inf, program.upper),
    )
    offers, cones = _cone_program(model, Program(structure, program.cost, lower, upper))
    inputs = offers.x[is_input] == program.lower[is_input]
    problem = offers.problem([*cones, inputs])
    with warnings.catch_warnings(), suppress(cp.SolverError):
        warnings.filterwarnings("ignore", message="Solution may be inaccurate")
        problem.solve(solver=cp.CLARABEL, **_TOLERANCES)
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise _NoDualsError
    reduced_cost = np.zeros(len(program.cost))
    reduced_cost[is_input] = np.where(abs(inputs.dual_value) > _NO_COST, -inputs.dual_value, 0)
    return Solution(
        offers.x.value,
        reduced_cost,
        structure.unit_money,
        Cuts.empty(len(reduced_cost)),
        np.zeros(0),
    )


def _cone_program(model: Model, program: Program) -> tuple[CvxpyProgram, list[cp.Constraint]]:
    """The fast path's own rows and columns for frequency are left out."""
    limits, is_unused = model.block(FrequencyBlock), np.zeros(len(program.cost), dtype=bool)
    is_unused[limits.columns] = True
    offers = CvxpyProgram(program.with_fixed(is_unused, 0 * program.cost), without=limits.rows)
    return offers, frequency_constraints(limits, offers)
