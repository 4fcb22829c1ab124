"""Whether a shortfall is for want of supply, or because meeting the need cost too much."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from clearing.documents.progress import ClearingError
from clearing.model.need import Consumption
from clearing.model.program import Program
from clearing.solve.linear import LinearSolver


def could_be_met(
    program: Program,
    linear: LinearSolver,
    search: Callable[[Program], Program],
    need: Consumption,
    period: int,
) -> bool:
    """Clear again with every offer free, and only this period's shortfall to pay for."""
    assert need.shortfall is not None
    cost = np.zeros_like(program.cost)
    cost[need.shortfall.column[period]] = 1.0
    free_offers = replace(program, cost=cost)
    if need.is_short(linear.solve(free_offers).x)[period]:
        return False
    try:
        fixed = search(free_offers)
    except ClearingError:  # out of time, so the relaxation's word stands
        return True
    return not need.is_short(linear.solve(fixed).x)[period]
