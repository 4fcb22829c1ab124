"""Prices for given awards under each pricing rule.

A good's price is the sum of what it is worth to each constraint, and each constraint works that out
from the duals of a convex problem. The rules differ in which problem that is:

- `fixed_binary`: the program with its integers fixed at the awards (O'Neill's IP pricing).
- `relaxed`: its LP relaxation, so that a lumpy offer can set the price.
- `uniform`: none. `uniform_pricing` chooses multipliers in place of the duals.

Duals are not unique where the LP is degenerate. So each constraint is first made smaller by one
part in a million, which picks the lowest prices that support the awards.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from time import monotonic

import numpy as np

from clearing.documents.result import UNIFORM_MAKE_WHOLE, ClearingError
from clearing.model.arrays import Floats, Mask
from clearing.model.constraint import Valuation
from clearing.model.program import Program, Solution
from clearing.model.sales import Awards
from clearing.model.subproblem import Model, Subproblem
from clearing.settlement.awards import PricingOutcome
from clearing.solve.lp import LinearSolver, NotConvergedError, OutOfTimeError
from clearing.solve.symmetry import solver_for
from clearing.solve.time_budget import TimeBudget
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


Pricer = Callable[[Model, LinearSolver, Program, list[Awards]], PricingOutcome]
"""Prices awards, given the model, the solver and the program with fixed integers that made them."""


def prepare_pricing(subproblem: Subproblem, budget: TimeBudget) -> Pricer:
    """Return the market's own pricing rule, with all the work done that needs no awards.

    The relaxation may be slow, so it is solved before the search, which can make do with less time.
    """
    match subproblem.horizon.terms.rules.pricing:
        case "uniform":
            return _uniform_prices
        case "fixed_binary":
            return _fixed_binary_prices
        case "relaxed":
            return _prepare_relaxed_prices(subproblem, budget)


def _prepare_relaxed_prices(subproblem: Subproblem, budget: TimeBudget) -> Pricer:
    early = None
    # A simulated limit's cuts may settle only once the awards have capped the shortfall.
    with suppress(NotConvergedError):
        early = Relaxation(subproblem, budget.for_relaxed_prices())

    def price(
        model: Model, _: LinearSolver, fixed: Program, awards: list[Awards]
    ) -> PricingOutcome:
        max_unmet, deadline = fixed.upper[model.is_unmet], budget.for_relaxed_prices()
        relaxation = early or Relaxation(subproblem, deadline, max_unmet=max_unmet)
        return relaxation.prices(awards, max_unmet, deadline)

    return price


def _uniform_prices(
    model: Model, lp: LinearSolver, fixed: Program, awards: list[Awards]
) -> PricingOutcome:
    valuations, all_break_even = uniform_valuations(model.subproblem, awards)
    return PricingOutcome(valuations, [] if all_break_even else [UNIFORM_MAKE_WHOLE], set())


def _fixed_binary_prices(
    model: Model, lp: LinearSolver, fixed: Program, awards: list[Awards]
) -> PricingOutcome:
    return _dual_prices(model, lp, model.without_volume_steps(fixed), awards)


class Relaxation:
    """The relaxation of the offers as they were made, not of the search's tighter model.

    Whatever passes its deadline raises `OutOfTimeError`.
    """

    def __init__(
        self,
        subproblem: Subproblem,
        deadline: float,
        unbid: Mask | None = None,
        max_unmet: Floats | None = None,
    ) -> None:
        """Solve it. The sales in `unbid` have their negative prices at 0.

        Give `max_unmet` here if it is known, which saves solving again for `prices`.
        """
        self._model = model = Model(subproblem, tight=False)
        cost = model.program.cost
        if unbid is not None:
            is_unbid = np.isin(np.arange(len(cost)), model.volume.column[unbid[model.volume.entry]])
            cost = cost + model.negative_bid_costs * is_unbid
        upper = model.program.upper.copy()
        if max_unmet is not None:
            upper[model.is_unmet] = max_unmet
        self._program = replace(model.program, cost=cost, upper=upper)
        self._lp = solver_for(subproblem.sales, self._program, model.cut_generators)
        self._solve(deadline)

    def prices(self, awards: list[Awards], max_unmet: Floats, deadline: float) -> PricingOutcome:
        """Price awards that were chosen to leave at most `max_unmet`."""
        upper = self._program.upper.copy()
        upper[self._model.is_unmet] = max_unmet
        if (upper != self._program.upper).any():
            self._program = replace(self._program, upper=upper)
            self._solve(deadline)
        with self._until(deadline):
            return _dual_prices(self._model, self._lp, self._program, awards)

    def _solve(self, deadline: float) -> None:
        model, program = self._model, self._program
        try:
            with self._until(deadline):
                x = solve_to_local_optimum(model, self._lp, program).x
        except OutOfTimeError:
            raise
        except ClearingError:
            if not any(each.has_heuristic_cuts() for each in model.local_cut_generators):
                raise
            # The awards are checked on their own, so the prices may do without the heuristic cuts.
            for generator in model.local_cut_generators:
                generator.follows_events = False
            self._lp = solver_for(model.subproblem.sales, program, model.cut_generators)
            with self._until(deadline):
                x = solve_to_local_optimum(model, self._lp, program).x
        lp = self._lp
        with self._until(deadline):
            start = find_cautious_start(model, lp, program, x, lambda each: lp.solve(each).x)
            # Those tries hide their errors, so this solve also finds out whether time ran out.
            if start is not None or monotonic() >= deadline:
                solve_to_local_optimum(model, lp, program)

    @contextmanager
    def _until(self, deadline: float) -> Iterator[None]:
        try:
            with self._lp.until(deadline):
                yield
        except OutOfTimeError as error:
            limit_s = self._model.subproblem.horizon.terms.rules.time_limit_s
            text = f"the relaxed prices were not found within the time limit of {limit_s:g} s"
            raise OutOfTimeError(text) from error


def _dual_prices(
    model: Model, lp: LinearSolver, program: Program, awards: list[Awards]
) -> PricingOutcome:
    won, horizon = Awards.concatenate(awards), model.subproblem.horizon
    # A simulated limit gets no new cuts here, or its prices might not support the awards.
    lp.cut_generators = [x for x in model.cut_generators if x not in model.local_cut_generators]
    from_cuts = dual_valuations(model, program, lp.solve, won)
    try:
        alternatives = _alternative_valuations(model, program, lp, won)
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
    model: Model, program: Program, lp: LinearSolver, awards: Awards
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
    rank = np.unique(lp.column_classes(perturbed)[moved], return_inverse=True)[1]
    valuations, shares = [], np.linspace(0, _MAX_UNDONE_SHARE, rank.max() + 1)
    for share in (shares[rank], shares[::-1][rank]):
        lower, upper = perturbed.lower.copy(), perturbed.upper.copy()
        lower[moved] = upper[moved] = lower[moved] + share * (program.lower[moved] - lower[moved])
        tilted = replace(perturbed, lower=lower, upper=upper)
        valuations.append(_value_from_duals(model, tilted, lp.solve, awards))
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
