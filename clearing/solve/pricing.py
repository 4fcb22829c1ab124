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
# The largest part of a need's `HAIR` that is put back, to break ties another way.
_MOST_TAKEN_BACK = 0.5


def valuations(
    model: Model, program: Program, solve: Callable[[Program], Solution], awards: Awards
) -> list[Valuation]:
    """Where several prices support the awards, these are the lowest."""
    return _valued(model, _lowered(model, program, awards), solve, awards)


def other_valuations(
    model: Model, program: Program, solve: Callable[[Program], Solution], awards: Awards
) -> list[list[Valuation]]:
    """The same with the first needs lowered the most, and then with the last.

    They differ from `valuations` where a price is split by the solver's choice: between equal
    losses or requirements, or between periods that a marginal block joins.
    """
    lowered = _lowered(model, program, awards)
    moved = np.flatnonzero((lowered.lower != program.lower) & (lowered.lower == lowered.upper))
    if len(moved) < 2:
        return []
    found, shares = [], np.linspace(0, _MOST_TAKEN_BACK, len(moved))
    for share in (shares, shares[::-1]):
        lower, upper = lowered.lower.copy(), lowered.upper.copy()
        lower[moved] = upper[moved] = lower[moved] + share * (program.lower[moved] - lower[moved])
        found.append(_valued(model, replace(lowered, lower=lower, upper=upper), solve, awards))
    return found


def _lowered(model: Model, program: Program, awards: Awards) -> Program:
    for need in model.consumptions:
        program = need.lowered(program, awards)
    return program


def _valued(
    model: Model, program: Program, solve: Callable[[Program], Solution], awards: Awards
) -> list[Valuation]:
    duals = solve(program)
    for need in model.consumptions:
        if other := need.repriced(program, duals, awards):
            program, duals = other, solve(other)
    cost = duals.reduced_cost
    duals = replace(duals, reduced_cost=np.where(abs(cost) < _NO_COST, 0.0, cost))
    return [need.valuation(duals) for need in model.consumptions]
