"""Prices for given awards under each pricing rule.

A good's price is the sum of what it is worth to each constraint, and each constraint works that out
from the duals of a convex problem. The rules differ in which problem that is:

- `fixed_binary`: the program with its integers fixed at the awards (O'Neill's IP pricing).
- `relaxed`: its LP relaxation, so that a lumpy offer can set the price.
- `uniform`: none. `uniform_pricing` chooses multipliers in place of the duals.

Duals are not unique where the LP is degenerate. So each constraint is first made smaller by one
part in a million, which picks the lowest prices that support the awards.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from clearing.documents.result import UNIFORM_MAKE_WHOLE, ClearingError
from clearing.model.arrays import Floats, Mask
from clearing.model.constraint import Valuation
from clearing.model.program import Program, Solution
from clearing.model.sales import Awards
from clearing.model.subproblem import Model, Subproblem
from clearing.settlement.awards import PricingOutcome
from clearing.solve.lp import LinearSolver
from clearing.solve.trust_region import find_cautious_start, solve_to_local_optimum
from clearing.solve.uniform_pricing import uniform_valuations

# A reduced cost under this, in the program's units, is 0.
_DUAL_NOISE = 1e-11
# To break ties another way, up to this share of a constraint's perturbation is undone.
_MAX_UNDONE_SHARE = 0.5
_NO_CONE_DUALS = (
    "Clarabel did not reach the lowest prices in {}. "
    "The prices there are the duals of the tangent rows, as in the convex formulation."
)


def price_awards(
    model: Model, lp: LinearSolver, fixed: Program, awards: list[Awards]
) -> PricingOutcome:
    """Price by the market's own rule. `fixed` is the program that gave the awards."""
    subproblem = model.subproblem
    match subproblem.horizon.terms.rules.pricing:
        case "uniform":
            valuations, all_break_even = uniform_valuations(subproblem, awards)
            return PricingOutcome(valuations, [] if all_break_even else [UNIFORM_MAKE_WHOLE], set())
        case "relaxed":
            return relaxed_prices(subproblem, awards, fixed.upper[model.is_unmet])
        case "fixed_binary":
            return _dual_prices(model, lp, model.without_volume_steps(fixed), awards)


def relaxed_prices(
    subproblem: Subproblem, awards: list[Awards], max_unmet: Floats, unbid: Mask | None = None
) -> PricingOutcome:
    """Price from the relaxation of the offers as they were made, not the search's tighter model.

    The sales in `unbid` have their negative prices at 0.
    """
    model = Model(subproblem, tight=False)
    upper = model.program.upper.copy()
    upper[model.is_unmet] = max_unmet
    program = replace(model.program, upper=upper)
    if unbid is not None:
        is_unbid = np.isin(np.arange(len(upper)), model.volume.column[unbid[model.volume.entry]])
        program = replace(program, cost=program.cost + model.negative_bid_costs * is_unbid)
    lp = LinearSolver(program, model.cut_generators)
    try:
        x = solve_to_local_optimum(model, lp, program).x
    except ClearingError:
        if not any(each.has_heuristic_cuts() for each in model.local_cut_generators):
            raise
        # The awards are secure already, so the relaxation may do without the heuristic cuts.
        for generator in model.local_cut_generators:
            generator.follows_events = False
        lp = LinearSolver(program, model.cut_generators)
        x = solve_to_local_optimum(model, lp, program).x
    if find_cautious_start(model, lp, program, x, lambda each: lp.solve(each).x) is not None:
        solve_to_local_optimum(model, lp, program)
    return _dual_prices(model, lp, program, awards)


def _dual_prices(
    model: Model, lp: LinearSolver, program: Program, awards: list[Awards]
) -> PricingOutcome:
    won, horizon = Awards.concatenate(awards), model.subproblem.horizon
    # A simulated limit gets no new cuts here, or its prices might not support the awards.
    lp.cut_generators = [x for x in model.cut_generators if x not in model.local_cut_generators]
    from_cuts = dual_valuations(model, program, lp.solve, won)
    try:
        alternatives = _alternative_valuations(model, program, lp.solve, won)
    except ClearingError:  # Only the advice to losers needs them.
        alternatives = None
    lp.cut_generators = model.cut_generators
    if horizon.terms.rules.formulation != "conic" or horizon.terms.rules.security == "report":
        return PricingOutcome(from_cuts, [], set(), alternatives)
    from clearing.solve import conic  # It imports cvxpy, which is slow to load.

    from_cones = conic.prices(model, program, won, from_cuts)
    warnings = [] if from_cones else [_NO_CONE_DUALS.format(horizon.name)]
    return PricingOutcome(from_cones or from_cuts, warnings, {"CLARABEL"}, alternatives)


def dual_valuations(
    model: Model, program: Program, solve: Callable[[Program], Solution], awards: Awards
) -> list[Valuation]:
    """Value the goods for each constraint, at the lowest duals that support the awards."""
    return _value_from_duals(model, _perturb(model, program, awards), solve, awards)


def _alternative_valuations(
    model: Model, program: Program, solve: Callable[[Program], Solution], awards: Awards
) -> list[list[Valuation]]:
    """Value the goods twice more: with the first inputs perturbed the most, and then the last.

    These differ from `dual_valuations` where the solver's choice splits a price: between equal
    losses or requirements, or between periods that a marginal block joins.
    """
    perturbed = _perturb(model, program, awards)
    is_input = perturbed.lower == perturbed.upper
    moved = np.flatnonzero(is_input & (perturbed.lower != program.lower))
    if len(moved) < 2:
        return []
    valuations, shares = [], np.linspace(0, _MAX_UNDONE_SHARE, len(moved))
    for share in (shares, shares[::-1]):
        lower, upper = perturbed.lower.copy(), perturbed.upper.copy()
        lower[moved] = upper[moved] = lower[moved] + share * (program.lower[moved] - lower[moved])
        tilted = replace(perturbed, lower=lower, upper=upper)
        valuations.append(_value_from_duals(model, tilted, solve, awards))
    return valuations


def _perturb(model: Model, program: Program, awards: Awards) -> Program:
    for block in model.constraint_blocks:
        program = block.perturb(program, awards)
    return program


def _value_from_duals(
    model: Model, program: Program, solve: Callable[[Program], Solution], awards: Awards
) -> list[Valuation]:
    duals = solve(program)
    for block in model.constraint_blocks:
        if other := block.repricing_program(program, duals, awards):
            program, duals = other, solve(other)
    cost = duals.reduced_cost
    duals = replace(duals, reduced_cost=np.where(abs(cost) < _DUAL_NOISE, 0.0, cost))
    return [block.valuation(duals) for block in model.constraint_blocks]
