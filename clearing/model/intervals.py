"""The nadir limit of Badesa, Teng and Strbac: a binary and a cone for each interval of time."""

from itertools import pairwise

import cvxpy as cp
import numpy as np

from clearing.arrays import Floats
from clearing.model.limits import Limits


def interval_constraints(
    limits: Limits, most_response: Floats, most_loss: Floats
) -> list[cp.Constraint]:
    """Each big-M is the most that its row can be broken within the bounds of its variables."""
    constraints = [limits.secured >= 0]
    for fault, loss in enumerate(most_loss):
        services = np.flatnonzero(limits.service_fault == fault)
        if len(services):
            constraints += _one_fault(limits, fault, services, most_response[services], loss)
    return constraints


def _one_fault(
    limits: Limits, fault: int, services: np.ndarray, most: Floats, most_loss: float
) -> list[cp.Constraint]:
    response, loss = limits.response[services], limits.secured[fault]
    delay_s = limits.delay_s[limits.service_shape[services]]
    ramp_s = limits.ramp_s[limits.service_shape[services]]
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
    given_energy = limits.energy_per_inertia * limits.nadir_inertia.bounds[0][fault]

    # energy * slope >= lacking^2 / 2, in the interval that holds the nadir.
    energy = limits.energy_per_inertia * limits.inertia[fault]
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
