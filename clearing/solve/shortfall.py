"""Whether a shortfall is for want of supply, or because securing it cost too much."""

from dataclasses import replace

import numpy as np

from clearing.documents.result import Security
from clearing.model.market import Model
from clearing.progress import ClearingError
from clearing.solve.linear import LinearSolver
from clearing.solve.search import Search


def name_causes(
    model: Model, linear: LinearSolver, security: list[Security], deadline: float
) -> None:
    for period, row in enumerate(security):
        if not row.secure:
            could = _can_be_secured(model, linear, period, deadline)
            row.shortfall_cause = "shortfall_price" if could else "supply"


def _can_be_secured(model: Model, linear: LinearSolver, period: int, deadline: float) -> bool:
    """Clear again with every offer free, and only this period's shortfall to pay for."""
    shortfall = model.program.columns(model.limits.shortfall)[period]
    cost = np.zeros_like(model.program.cost)
    cost[shortfall] = 1.0
    free_offers = replace(model.program, cost=cost)
    if model.is_short(linear.solve(free_offers).x)[period]:
        return False
    try:
        fixed, _ = Search(model, free_offers, linear, deadline).run()
    except ClearingError:  # out of time, so the relaxation's word stands
        return True
    return not model.is_short(linear.solve(fixed).x)[period]
