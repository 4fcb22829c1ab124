"""The `intervals` formulation of Badesa, Teng and Strbac: a binary and a cone for each interval.

The times at which ramps start and end cut time into intervals. Within one, each shape with delay d
and delivery time T is delivered, ramping or still waiting. If the nadir falls there, its limit is
the rotated cone `energy x slope >= unmet^2 / 2`, where

    energy = 2 df H / f0 - sum over delivered of R (d + T / 2) + sum over ramping of R d^2 / (2 T)
    slope  = sum over ramping of R / T
    unmet  = P - sum over delivered of R + sum over ramping of R d / T

The nadir falls there if the power at the interval's start is at most P, and at its end at least P.
"""

from itertools import pairwise
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from clearing.constraints.frequency.limits import FrequencyBlock
from clearing.model.arrays import Floats
from clearing.model.program import Program
from clearing.model.subproblem import Model
from clearing.solve.conic import CvxpyProgram, response_by_shape, solve_with_cones
from clearing.solve.milp import MilpSolution, SolverLimits


class _Bounded(NamedTuple):
    """An expression, and the bound that its big-M comes from."""

    value: cp.Expression
    bound: Floats


def search(model: Model, program: Program, stop: SolverLimits) -> MilpSolution | None:
    limits, columns = model.block(FrequencyBlock), CvxpyProgram(program)
    contingencies, shapes = limits.contingencies, response_by_shape(limits)
    mw, usable_share = contingencies.horizon.unit_mw, contingencies.usable_inertia_share
    response, secured = (columns.expression(x / mw) for x in (shapes.response, limits.secured))
    energy = usable_share * columns.expression(limits.inertia / mw)

    on_offer = model.volume.sum_by(contingencies.sales.total, len(contingencies.sales.totals))
    held_mw = contingencies.sales.totals.held_mw
    most_response = (on_offer.value(program.upper) + held_mw)[shapes.total] / mw
    most_loss = contingencies.largest_loss_mw()[contingencies.period] / mw
    least_energy = usable_share * limits.given_for_nadir.value(program.lower) / mw
    cones = [secured >= 0]
    for contingency in np.unique(shapes.contingency):
        own = np.flatnonzero(shapes.contingency == contingency)
        cones += _nadir_constraints(
            shapes.delay_s[own],
            shapes.ramp_s[own],
            response=_Bounded(response[own], most_response[own]),
            loss=_Bounded(secured[contingency], most_loss[contingency]),
            allowed_energy=_Bounded(energy[contingency], least_energy[contingency]),
        )
    return solve_with_cones(columns, cones, stop)


def _nadir_constraints(
    delay_s: Floats, ramp_s: Floats, response: _Bounded, loss: _Bounded, allowed_energy: _Bounded
) -> list[cp.Constraint]:
    """Each big-M is the most that its row can be broken within the bounds of its variables."""
    full_s = delay_s + ramp_s
    edges_s = np.array(list(pairwise(np.unique([*delay_s, *full_s])))).reshape(-1, 2)
    start_s, end_s = edges_s[:, :1], edges_s[:, 1:]
    delivered = full_s <= start_s
    ramping = (delay_s <= start_s) & ~delivered
    share_at_start, share_at_end = (np.clip((t - delay_s) / ramp_s, 0, 1) for t in (start_s, end_s))
    late_s, head_start = delivered * (delay_s + ramp_s / 2), ramping * delay_s / ramp_s

    holds_nadir = cp.Variable(len(edges_s), boolean=True)

    def unless_here(big_m: Floats) -> cp.Expression:
        return cp.multiply(big_m, 1 - holds_nadir)

    energy = allowed_energy.value + (head_start * delay_s / 2 - late_s) @ response.value
    energy += unless_here(np.maximum(late_s @ response.bound - allowed_energy.bound, 0))
    slope = (ramping / ramp_s) @ response.value
    unmet = cp.Variable(len(edges_s), nonneg=True)
    unmet_here = loss.value + (head_start - delivered) @ response.value
    return [
        cp.sum(holds_nadir) == 1,
        share_at_start @ response.value
        <= loss.value + unless_here(share_at_start @ response.bound),
        share_at_end @ response.value >= loss.value - unless_here(loss.bound),
        unmet >= unmet_here - unless_here(loss.bound + head_start @ response.bound),
        cp.SOC(energy + slope, cp.vstack([np.sqrt(2) * unmet, energy - slope])),
    ]
