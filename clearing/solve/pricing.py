"""What goods are worth to each need, from the duals of the convex problem."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from clearing.model.need import Valuation
from clearing.model.program import Program, Solution
from clearing.model.sales import Awards
from clearing.model.whole import Model

# A reduced cost under this, in the program's units, is 0.
_NO_COST = 1e-11


def valuations(
    model: Model, program: Program, solve: Callable[[Program], Solution], awards: Awards
) -> list[Valuation]:
    """Where several prices support the awards, these are the lowest."""
    for need in model.consumptions:
        program = need.lowered(program, awards)
    duals = solve(program)
    for need in model.consumptions:
        if other := need.repriced(program, duals, awards):
            program, duals = other, solve(other)
    cost = duals.reduced_cost
    duals = replace(duals, reduced_cost=np.where(abs(cost) < _NO_COST, 0.0, cost))
    return [need.valuation(duals) for need in model.consumptions]
