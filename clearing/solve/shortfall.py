"""Whether a shortfall is for want of supply, because the need cost too much, or from rounding."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from clearing.documents.progress import ClearingError
from clearing.model.need import Consumption
from clearing.model.program import NOISE, Program
from clearing.model.whole import Model
from clearing.solve.highs import OutOfTimeError
from clearing.solve.linear import LinearSolver

# A shortfall that only the volume step causes costs this many times more.
_INSISTENCE = 1e4


def short_by_rounding(
    model: Model, linear: LinearSolver, program: Program, fixed: Program
) -> Program | None:
    """A sliver of shortfall can cost less than one more whole step. This program forbids it."""
    if not model.is_whole_volume.any():
        return None
    is_shortfall = program.columns(each.shortfall for each in model.consumptions if each.shortfall)
    is_short = is_shortfall & (linear.solve(fixed).x > NOISE)
    if not is_short.any():
        return None
    need_not_be = is_shortfall & (linear.solve(model.in_any_volume(fixed)).x <= NOISE)
    if not (is_short & need_not_be).any():
        return None
    return replace(program, cost=program.cost * np.where(need_not_be, _INSISTENCE, 1))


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
    try:
        if need.is_short(linear.solve(free_offers).x)[period]:
            return False
    except OutOfTimeError:  # No way to meet it was found.
        return False
    try:
        return not need.is_short(linear.solve(search(free_offers)).x)[period]
    except ClearingError:  # Time ran out, so the relaxation's word stands.
        return True
