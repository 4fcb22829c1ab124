"""Prices for given awards under each pricing rule, from the duals of the convex problem."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from clearing.documents.result import UNIFORM_MAKE_WHOLE, ClearingError
from clearing.model.arrays import Floats, Mask
from clearing.model.constraint import Valuation
from clearing.model.program import Program, Solution
from clearing.model.sales import Awards
from clearing.model.subproblem import Model, Subproblem
from clearing.settlement.payments import PricingOutcome
from clearing.solve import uniform_pricing
from clearing.solve.lp import LinearSolver
from clearing.solve.trust_region import find_cautious_start, solve_to_local_optimum

# MERGED: What goods are worth to each need, from the duals of the convex problem.


# A reduced cost under this, in the program's units, is 0.
_NO_COST = 1e-11
# The largest part of a need's `HAIR` that is put back, to break ties another way.
_MOST_TAKEN_BACK = 0.5


def dual_valuations(
    model: Model, program: Program, solve: Callable[[Program], Solution], awards: Awards
) -> list[Valuation]:
    """Where several prices support the awards, these are the lowest."""
    return _value_from_duals(model, _perturb(model, program, awards), solve, awards)


def alternative_valuations(
    model: Model, program: Program, solve: Callable[[Program], Solution], awards: Awards
) -> list[list[Valuation]]:
    """The same with the first needs lowered the most, and then with the last.

    They differ from `valuations` where a price is split by the solver's choice: between equal
    losses or requirements, or between periods that a marginal block joins.
    """
    lowered = _perturb(model, program, awards)
    moved = np.flatnonzero((lowered.lower != program.lower) & (lowered.lower == lowered.upper))
    if len(moved) < 2:
        return []
    found, shares = [], np.linspace(0, _MOST_TAKEN_BACK, len(moved))
    for share in (shares, shares[::-1]):
        lower, upper = lowered.lower.copy(), lowered.upper.copy()
        lower[moved] = upper[moved] = lower[moved] + share * (program.lower[moved] - lower[moved])
        found.append(
            _value_from_duals(model, replace(lowered, lower=lower, upper=upper), solve, awards)
        )
    return found


def _perturb(model: Model, program: Program, awards: Awards) -> Program:
    for constraint in model.constraint_blocks:
        program = constraint.perturb(program, awards)
    return program


def _value_from_duals(
    model: Model, program: Program, solve: Callable[[Program], Solution], awards: Awards
) -> list[Valuation]:
    duals = solve(program)
    for constraint in model.constraint_blocks:
        if other := constraint.repricing_program(program, duals, awards):
            program, duals = other, solve(other)
    cost = duals.reduced_cost
    duals = replace(duals, reduced_cost=np.where(abs(cost) < _NO_COST, 0.0, cost))
    return [constraint.valuation(duals) for constraint in model.constraint_blocks]


# MERGED: What goods are worth under each pricing rule, once the awards are known.


_NO_CONE_DUALS = (
    "Clarabel did not reach the lowest prices in {}. "
    "The prices there are the duals of the tangent rows, as in the convex formulation."
)


class Pricing:
    def __init__(self, subproblem: Subproblem, awards: list[Awards]) -> None:
        self._subproblem, self._awards, self._rules = (
            subproblem,
            awards,
            subproblem.horizon.terms.rules,
        )

    def fixed_binary(self, model: Model, linear: LinearSolver, fixed: Program) -> PricingOutcome:
        return self._duals(model, linear, model.without_volume_steps(fixed))

    def relaxed(self, most_unmet: Floats, unbid: Mask | None = None) -> PricingOutcome:
        """Of the offers as they were made, and not of the search's tighter model.

        The sales in `unbid` have their negative prices at 0.
        """
        model = Model(self._subproblem, tight=False)
        upper = model.program.upper.copy()
        upper[model.is_unmet] = most_unmet
        program = replace(model.program, upper=upper)
        if unbid is not None:
            columns = model.volume.column[unbid[model.volume.entry]]
            is_unbid = np.isin(np.arange(len(upper)), columns)
            program = replace(program, cost=program.cost + model.negative_bid_costs * is_unbid)
        linear = LinearSolver(program, model.cut_generators)
        try:
            x = solve_to_local_optimum(linear, model.local_cut_generators, program).x
        except ClearingError:
            if not any(curve.has_heuristic_cuts() for curve in model.local_cut_generators):
                raise
            # The awards are secure already, and a relaxation may leave those rows out.
            for curve in model.local_cut_generators:
                curve.follows_events = False
            linear = LinearSolver(program, model.cut_generators)
            x = solve_to_local_optimum(linear, model.local_cut_generators, program).x
        if (
            find_cautious_start(model, linear, program, x, lambda each: linear.solve(each).x)
            is not None
        ):
            solve_to_local_optimum(linear, model.local_cut_generators, program)
        return self._duals(model, linear, program)

    def uniform(self) -> PricingOutcome:
        found, all_break_even = uniform_pricing.uniform_valuations(self._subproblem, self._awards)
        return PricingOutcome(found, [] if all_break_even else [UNIFORM_MAKE_WHOLE], set())

    def _duals(self, model: Model, linear: LinearSolver, program: Program) -> PricingOutcome:
        awards = Awards.concatenate(self._awards)
        # A local curve's rows stay those that hold the awards, or its prices would not.
        linear.cut_generators = [
            curve for curve in model.cut_generators if curve not in model.local_cut_generators
        ]
        of_tangents = dual_valuations(model, program, linear.solve, awards)
        try:
            others = alternative_valuations(model, program, linear.solve, awards)
        except ClearingError:  # Only advice needs them.
            others = None
        linear.cut_generators = model.cut_generators
        if self._rules.formulation != "conic" or self._rules.security == "report":
            return PricingOutcome(of_tangents, [], set(), others)
        from clearing.solve import conic

        if of_cones := conic.prices(model, program, awards, of_tangents):
            return PricingOutcome(of_cones, [], {"CLARABEL"}, others)
        warning = _NO_CONE_DUALS.format(self._subproblem.horizon.name)
        return PricingOutcome(of_tangents, [warning], {"CLARABEL"}, others)
