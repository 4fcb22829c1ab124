"""Whether a shortfall comes from too little supply, a limit, too high a cost, or rounding."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from clearing.documents.progress import ClearingError
from clearing.model.arrays import Floats
from clearing.model.need import Cause, Consumption
from clearing.model.program import NOISE, Program
from clearing.model.whole import Model
from clearing.solve.highs import OutOfTimeError
from clearing.solve.linear import LinearSolver

# A shortfall that only the volume step causes costs this many times more.
_INSISTENCE = 1e4
# A limit is in the way if lifting it takes this fraction off the least shortfall.
_LESS = 1e-4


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


class Shortfalls:
    """Finds a cause by clearing again with every offer free, and one shortfall to pay for."""

    def __init__(
        self, model: Model, linear: LinearSolver, search: Callable[[Program], Program]
    ) -> None:
        self._model, self._linear, self._search = model, linear, search

    def cause(self, need: Consumption, period: int) -> Cause:
        assert need.shortfall is not None
        column, cost = need.shortfall.column[period], np.zeros_like(self._model.program.cost)
        cost[column] = 1.0
        free = lifted = replace(self._model.program, cost=cost)
        for other in self._model.consumptions:
            lifted = other.lifted(lifted) or lifted
        try:
            return self._cause(free, lifted, column)
        except OutOfTimeError:  # No way to meet it was found.
            return Cause("supply", {})

    def _cause(self, free: Program, lifted: Program, column: int) -> Cause:
        """`lifted` is `free` without the other needs' hard limits. Relaxations spare searches."""
        least = self._relaxed(free)[column]
        is_possible = least <= NOISE and self._searched(free)[column] <= NOISE
        if lifted is free:
            return Cause("shortfall_price" if is_possible else "supply", {})
        if is_possible:
            return Cause("shortfall_price", self._in_the_way_of_cheaper(lifted, column))
        if (less := self._relaxed(lifted)[column]) > NOISE:
            helps = less < least * (1 - _LESS)
            return Cause("supply", self._in_the_way(lifted, self._relaxed) if helps else {})
        is_met = self._searched(lifted)[column] <= NOISE
        if not (limits := self._in_the_way(lifted, self._searched) if is_met else {}):
            return Cause("supply", {})
        left = self._at_offered_prices(lifted)[column]
        is_too_dear = left > NOISE and not self._is_less(left, column)
        return Cause("shortfall_price" if is_too_dear else "requirement", limits)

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
        return bool(shortfall + NOISE < self._within_limits[column] * (1 - _LESS))

    @cached_property
    def _within_limits(self) -> Floats:
        return self._relaxed(self._model.program)

    def _in_the_way(self, lifted: Program, solve: Callable[[Program], Floats]) -> dict[str, str]:
        """The limits that are passed when the least shortfall is reached with the least excess."""
        is_excess = (lifted.upper > self._model.program.upper) & lifted.structure.is_system
        x = solve(replace(lifted, cost=is_excess + _INSISTENCE * lifted.cost))
        return dict(pair for each in self._model.consumptions for pair in each.limits_passed(x))

    def _relaxed(self, program: Program) -> Floats:
        return self._linear.solve(program).x

    def _searched(self, program: Program) -> Floats:
        try:
            return self._relaxed(self._search(program))
        except ClearingError:  # Time ran out, so the relaxation's word stands.
            return self._relaxed(program)
