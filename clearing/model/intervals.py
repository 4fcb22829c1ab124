"""The nadir limit of Badesa, Teng and Strbac: a binary and a cone for each interval of time."""

from itertools import pairwise

import cvxpy as cp
import numpy as np

from clearing.arrays import NONE, Floats
from clearing.model.market import Model
from clearing.model.program import Program


def interval_constraints(model: Model, program: Program, x: cp.Expression) -> list[cp.Constraint]:
    """For a program whose columns are `x`."""
    limits, book = model.limits, model.book
    secured, inertia, response = (
        x[program.columns(v)] for v in (limits.secured, limits.inertia, limits.response)
    )
    least_inertia = program.lower[program.columns(limits.nadir_inertia)]
    most_loss = book.largest_loss_mw[book.faults.period] / model.units.mw
    constraints = [secured >= 0]
    lost_at = np.cumsum(limits.lost_service != NONE) - 1
    for fault, period in enumerate(book.faults.period):
        services = np.flatnonzero(limits.service_period == period)
        if not len(services):
            continue
        shapes, left = limits.service_shape[services], response[services]
        if (is_lost := services == limits.lost_service[fault]).any():
            left -= is_lost * x[program.columns(limits.lost_response)[lost_at[fault]]]
        constraints += _one_fault(
            limits.delay_s[shapes],
            limits.ramp_s[shapes],
            (left, limits.most_response[services]),
            (secured[fault], most_loss[fault]),
            (
                limits.energy_per_inertia * inertia[fault],
                limits.energy_per_inertia * least_inertia[fault],
            ),
        )
    return constraints


def _one_fault(
    delay_s: Floats,
    ramp_s: Floats,
    response_and_most: tuple[cp.Expression, Floats],
    loss_and_most: tuple[cp.Expression, float],
    energy_and_least: tuple[cp.Expression, float],
) -> list[cp.Constraint]:
    """Each big-M is the most that its row can be broken within the bounds of its variables."""
    (response, most), (loss, most_loss) = response_and_most, loss_and_most
    energy, given_energy = energy_and_least
    full_s = delay_s + ramp_s
    edges_s = np.array(list(pairwise(np.unique([*delay_s, *full_s])))).reshape(-1, 2)
    start_s, end_s = edges_s[:, :1], edges_s[:, 1:]
    delivered = full_s <= start_s
    ramping = (delay_s <= start_s) & ~delivered
    share_at_start, share_at_end = (np.clip((t - delay_s) / ramp_s, 0, 1) for t in (start_s, end_s))

    holds_nadir = cp.Variable(len(edges_s), boolean=True)
    off = 1 - holds_nadir
    late_s = delivered * (delay_s + ramp_s / 2)
    head_start = ramping * delay_s / ramp_s

    # energy * slope >= lacking^2 / 2, in the interval that holds the nadir.
    energy += (head_start * delay_s / 2 - late_s) @ response
    energy += cp.multiply(np.maximum(late_s @ most - given_energy, 0), off)
    slope = (ramping / ramp_s) @ response
    lacking = cp.Variable(len(edges_s), nonneg=True)
    return [
        cp.sum(holds_nadir) == 1,
        share_at_start @ response <= loss + cp.multiply(share_at_start @ most, off),
        share_at_end @ response >= loss - most_loss * off,
        lacking
        >= loss
        + (head_start - delivered) @ response
        - cp.multiply(most_loss + head_start @ most, off),
        cp.SOC(energy + slope, cp.vstack([np.sqrt(2) * lacking, energy - slope])),
    ]
