"""Diagnostics: the cause of a shortfall, and the offers behind a solver's failure."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from clearing.documents.result import ClearingError
from clearing.model import constraint
from clearing.model.arrays import Floats, Indices
from clearing.model.constraint import ConstraintBlock
from clearing.model.program import SOLVER_NOISE, Program
from clearing.model.subproblem import Model, Subproblem
from clearing.solve.highs import OutOfTimeError
from clearing.solve.incumbent import Incumbent
from clearing.solve.lp import LinearSolver
from clearing.solve.milp import is_fractional

# MERGED: Whether a shortfall comes from too little supply, a limit, too high a cost, or rounding.


# A shortfall that only the volume step causes costs this many times more.
_INSISTENCE = 1e4
# A limit is in the way if lifting it takes this fraction off the least shortfall.
_LESS = 1e-4


def penalise_rounding_shortfall(
    model: Model, linear: LinearSolver, program: Program, fixed: Program
) -> Program | None:
    """A sliver of shortfall can cost less than one more whole step. This program forbids it."""
    if not model.is_volume_step.any():
        return None
    is_shortfall = program.column_mask(
        each.shortfall for each in model.constraint_blocks if each.shortfall
    )
    is_short = is_shortfall & (linear.solve(fixed).x > SOLVER_NOISE)
    if not is_short.any():
        return None
    need_not_be = is_shortfall & (linear.solve(model.without_volume_steps(fixed)).x <= SOLVER_NOISE)
    if not (is_short & need_not_be).any():
        return None
    return replace(program, cost=program.cost * np.where(need_not_be, _INSISTENCE, 1))


class ShortfallDiagnosis:
    """Finds a cause by clearing again with every offer free, and one shortfall to pay for."""

    def __init__(
        self, model: Model, linear: LinearSolver, search: Callable[[Program], Program]
    ) -> None:
        self._model, self._linear, self._search = model, linear, search

    def cause(self, block: ConstraintBlock, period: int) -> constraint.ShortfallDiagnosis:
        assert block.shortfall is not None
        column, cost = block.shortfall.column[period], np.zeros_like(self._model.program.cost)
        cost[column] = 1.0
        free = lifted = replace(self._model.program, cost=cost)
        for other in self._model.constraint_blocks:
            lifted = other.lift_hard_limits(lifted) or lifted
        try:
            return self._cause(free, lifted, column)
        except OutOfTimeError:  # No way to meet it was found.
            return constraint.ShortfallDiagnosis("supply", {})

    def _cause(self, free: Program, lifted: Program, column: int) -> constraint.ShortfallDiagnosis:
        """`lifted` is `free` without the other needs' hard limits. Relaxations spare searches."""
        least = self._relaxed(free)[column]
        is_possible = least <= SOLVER_NOISE and self._searched(free)[column] <= SOLVER_NOISE
        if lifted is free:
            return constraint.ShortfallDiagnosis("shortfall_price" if is_possible else "supply", {})
        if is_possible:
            return constraint.ShortfallDiagnosis(
                "shortfall_price", self._in_the_way_of_cheaper(lifted, column)
            )
        if (less := self._relaxed(lifted)[column]) > SOLVER_NOISE:
            helps = less < least * (1 - _LESS)
            return constraint.ShortfallDiagnosis(
                "supply", self._in_the_way(lifted, self._relaxed) if helps else {}
            )
        is_met = self._searched(lifted)[column] <= SOLVER_NOISE
        if not (limits := self._in_the_way(lifted, self._searched) if is_met else {}):
            return constraint.ShortfallDiagnosis("supply", {})
        left = self._at_offered_prices(lifted)[column]
        is_too_dear = left > SOLVER_NOISE and not self._is_less(left, column)
        return constraint.ShortfallDiagnosis(
            "shortfall_price" if is_too_dear else "requirement", limits
        )

    def _in_the_way_of_cheaper(self, lifted: Program, column: int) -> dict[str, str]:
        """The limits that keep out offers which are worth their price."""
        x = self._at_offered_prices(lifted)
        if not self._is_less(x[column], column):
            return {}
        upper = np.where(lifted.structure.is_system, lifted.upper, np.maximum(x, lifted.lower))
        return self._in_the_way(replace(lifted, upper=upper), self._relaxed)

    def _at_offered_prices(self, program: Program) -> Floats:
        return self._relaxed(replace(program, cost=self._model.program.cost))

    def _is_less(self, shortfall: float, column: int) -> bool:
        """Than the shortfall at the offered prices, with every limit kept."""
        return bool(shortfall + SOLVER_NOISE < self._within_limits[column] * (1 - _LESS))

    @cached_property
    def _within_limits(self) -> Floats:
        return self._relaxed(self._model.program)

    def _in_the_way(self, lifted: Program, solve: Callable[[Program], Floats]) -> dict[str, str]:
        """The limits that are passed when the least shortfall is reached with the least excess."""
        is_excess = (lifted.upper > self._model.program.upper) & lifted.structure.is_system
        x = solve(replace(lifted, cost=is_excess + _INSISTENCE * lifted.cost))
        return dict(
            pair for each in self._model.constraint_blocks for pair in each.violated_limits(x)
        )

    def _relaxed(self, program: Program) -> Floats:
        return self._linear.solve(program).x

    def _searched(self, program: Program) -> Floats:
        try:
            return self._relaxed(self._search(program))
        except ClearingError:  # Time ran out, so the relaxation's word stands.
            return self._relaxed(program)


# MERGED: Which offers to look at when a solver fails.


# Solvers lose digits on a volume this many times larger or smaller than the typical loss.
_OUT_OF_SCALE = 1e4
_MOST_NAMED = 5


@contextmanager
def scaling_diagnostics(subproblem: Subproblem) -> Iterator[None]:
    """A failure gains its periods, and the offers there whose volumes are furthest out of scale."""
    try:
        yield
    except ClearingError as error:
        text = f"{error}, in {subproblem.horizon.name}"
        if suspects := _badly_scaled_offers(subproblem):
            text += f". These offers are far out of scale with the loss: {', '.join(suspects)}"
        raise ClearingError(text) from error


def time_limit_error(incumbent: Incumbent) -> ClearingError:
    """It names the offers that the relaxation takes in part, though they cannot be."""
    model, limit_s = incumbent.model, incumbent.rules.time_limit_s
    is_undecided = is_fractional(incumbent.program, incumbent.relaxed)
    names = _offer_names(model.subproblem, model.volume.entry[is_undecided[model.volume.column]])
    among = f" among the lumpy offers {', '.join(names)}" if names else ""
    return ClearingError(
        f"no secure awards were found within the time limit of {limit_s:g} s{among}"
    )


def _badly_scaled_offers(subproblem: Subproblem) -> list[str]:
    model = Model(subproblem, tight=False)
    most = np.concatenate(
        [[], *(each.volume.value(model.program.upper) for each in model.supply_blocks)]
    )
    with np.errstate(divide="ignore"):
        decades = abs(np.log10(abs(most)) - np.log10(subproblem.horizon.typical_loss_mw))
    chosen = np.flatnonzero((most != 0) & (decades >= np.log10(_OUT_OF_SCALE)))
    return _offer_names(subproblem, chosen[np.argsort(-decades[chosen])])


def _offer_names(subproblem: Subproblem, chosen: Indices) -> list[str]:
    """Of the offers of the first of these sales."""
    offers = (subproblem.sales.offers[offer] for offer in subproblem.sales.offer[chosen].tolist())
    return list(dict.fromkeys(f"{each.id!r} of {each.provider!r}" for each in offers))[:_MOST_NAMED]
