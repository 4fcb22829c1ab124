"""Diagnostics: the cause of a shortfall, and the offers behind a solver's failure."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from clearing.documents.result import ClearingError
from clearing.model.arrays import Floats, Indices
from clearing.model.constraint import ConstraintBlock, ShortfallDiagnosis, Verdict
from clearing.model.program import SOLVER_NOISE, Program
from clearing.model.subproblem import Model, Subproblem
from clearing.solve.incumbent import Incumbent
from clearing.solve.lp import LinearSolver, OutOfTimeError
from clearing.solve.milp import is_fractional

# A shortfall weighs this many times more than passing a limit, so that it is minimised first.
_SHORTFALL_WEIGHT = 1e4
# A limit is blocking if lifting it takes this fraction off the shortfall.
_MIN_REDUCTION = 1e-4
# Solvers lose digits on a volume this many times larger or smaller than the typical loss.
_BAD_SCALE = 1e4
_MAX_NAMED_OFFERS = 5


def add_shortfall_causes(
    model: Model,
    lp: LinearSolver,
    search: Callable[[Program], Program],
    verdicts: Sequence[Verdict],
) -> None:
    """Add to each verdict why its constraint is short. `search` fixes the best integers."""
    analysis = _ShortfallAnalysis(model, lp, search)
    for block, verdict in zip(model.constraint_blocks, verdicts, strict=True):
        block.add_shortfall_causes(verdict, partial(analysis.diagnose, block))


class _ShortfallAnalysis:
    """Finds a shortfall's cause by clearing again with every offer free, and only it to pay for.

    - `shortfall_price`: some choice of offers meets it, but costs more than its penalty.
    - `requirement`: one does, but only by passing another constraint's hard limit.
    - `supply`: none does.

    Each test tries the relaxation first, which often spares a search.
    """

    def __init__(
        self, model: Model, lp: LinearSolver, search: Callable[[Program], Program]
    ) -> None:
        self._model, self._lp, self._search = model, lp, search

    def diagnose(self, block: ConstraintBlock, period: int) -> ShortfallDiagnosis:
        assert block.shortfall is not None
        column, cost = block.shortfall.column[period], np.zeros_like(self._model.program.cost)
        cost[column] = 1.0
        free = lifted = replace(self._model.program, cost=cost)
        for other in self._model.constraint_blocks:
            lifted = other.lift_hard_limits(lifted) or lifted
        try:
            return self._diagnose(free, lifted, column)
        except OutOfTimeError:  # No way to meet the constraint was found.
            return ShortfallDiagnosis("supply", {})

    def _diagnose(self, free: Program, lifted: Program, column: int) -> ShortfallDiagnosis:
        """`free` minimises the shortfall in `column`, and `lifted` may also pass hard limits."""
        least = self._solve_relaxed(free)[column]
        can_be_met = least <= SOLVER_NOISE and self._solve_integer(free)[column] <= SOLVER_NOISE
        if lifted is free:
            return ShortfallDiagnosis("shortfall_price" if can_be_met else "supply", {})
        if can_be_met:
            return ShortfallDiagnosis(
                "shortfall_price", self._limits_on_cheap_offers(lifted, column)
            )

        if (least_lifted := self._solve_relaxed(lifted)[column]) > SOLVER_NOISE:
            lifting_helps = least_lifted < least * (1 - _MIN_REDUCTION)
            limits = self._blocking_limits(lifted, self._solve_relaxed) if lifting_helps else {}
            return ShortfallDiagnosis("supply", limits)
        is_met_if_lifted = self._solve_integer(lifted)[column] <= SOLVER_NOISE
        limits = self._blocking_limits(lifted, self._solve_integer) if is_met_if_lifted else {}
        if not limits:
            return ShortfallDiagnosis("supply", {})
        # The limits are the cause only if the offers beyond them are worth their price.
        left = self._solve_at_offered_prices(lifted)[column]
        is_too_dear = left > SOLVER_NOISE and not self._is_reduced(left, column)
        return ShortfallDiagnosis("shortfall_price" if is_too_dear else "requirement", limits)

    def _limits_on_cheap_offers(self, lifted: Program, column: int) -> dict[str, str]:
        """Find the limits that keep out offers which are worth their price."""
        x = self._solve_at_offered_prices(lifted)
        if not self._is_reduced(x[column], column):
            return {}
        upper = np.where(lifted.structure.is_system, lifted.upper, np.maximum(x, lifted.lower))
        return self._blocking_limits(replace(lifted, upper=upper), self._solve_relaxed)

    def _blocking_limits(
        self, lifted: Program, solve: Callable[[Program], Floats]
    ) -> dict[str, str]:
        """Find the limits that are passed when the least shortfall is reached with least excess."""
        is_excess = (lifted.upper > self._model.program.upper) & lifted.structure.is_system
        x = solve(replace(lifted, cost=is_excess + _SHORTFALL_WEIGHT * lifted.cost))
        blocks = self._model.constraint_blocks
        return dict(limit for block in blocks for limit in block.violated_limits(x))

    def _is_reduced(self, shortfall: float, column: int) -> bool:
        """Whether this is less than the shortfall of the market as it stands."""
        return bool(shortfall + SOLVER_NOISE < self._as_stated[column] * (1 - _MIN_REDUCTION))

    @cached_property
    def _as_stated(self) -> Floats:
        return self._solve_relaxed(self._model.program)

    def _solve_at_offered_prices(self, program: Program) -> Floats:
        return self._solve_relaxed(replace(program, cost=self._model.program.cost))

    def _solve_relaxed(self, program: Program) -> Floats:
        return self._lp.solve(program).x

    def _solve_integer(self, program: Program) -> Floats:
        try:
            return self._solve_relaxed(self._search(program))
        except ClearingError:  # Time ran out, so the relaxation has to decide.
            return self._solve_relaxed(program)


@contextmanager
def scaling_diagnostics(subproblem: Subproblem) -> Iterator[None]:
    """Add to a `ClearingError` its periods, and the offers there that are most badly scaled."""
    try:
        yield
    except ClearingError as error:
        text = f"{error}, in {subproblem.horizon.name}"
        if names := _badly_scaled_offers(subproblem):
            text += f". These offers are far out of scale with the loss: {', '.join(names)}"
        raise ClearingError(text) from error


def time_limit_error(incumbent: Incumbent) -> ClearingError:
    """Build the error for a search that ran out of time, naming the undecided lumpy offers."""
    model, limit_s = incumbent.model, incumbent.rules.time_limit_s
    is_undecided = is_fractional(incumbent.program, incumbent.relaxed)
    names = _offer_names(model.subproblem, model.volume.entry[is_undecided[model.volume.column]])
    among = f" among the lumpy offers {', '.join(names)}" if names else ""
    return ClearingError(
        f"no secure awards were found within the time limit of {limit_s:g} s{among}"
    )


def _badly_scaled_offers(subproblem: Subproblem) -> list[str]:
    model = Model(subproblem, tight=False)
    volumes = (block.volume.value(model.program.upper) for block in model.supply_blocks)
    max_volume = np.concatenate([[], *volumes])
    with np.errstate(divide="ignore"):
        decades = abs(np.log10(abs(max_volume)) - np.log10(subproblem.horizon.typical_loss_mw))
    sales = np.flatnonzero((max_volume != 0) & (decades >= np.log10(_BAD_SCALE)))
    return _offer_names(subproblem, sales[np.argsort(-decades[sales])])


def _offer_names(subproblem: Subproblem, sales: Indices) -> list[str]:
    """Name the first few offers that these sales belong to."""
    offers = (subproblem.sales.offers[offer] for offer in subproblem.sales.offer[sales].tolist())
    names = dict.fromkeys(f"{offer.id!r} of {offer.provider!r}" for offer in offers)
    return list(names)[:_MAX_NAMED_OFFERS]
