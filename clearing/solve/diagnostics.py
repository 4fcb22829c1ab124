"""Diagnostics: the cause of a shortfall, and the offers behind a solver's failure."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from time import monotonic

import numpy as np

from clearing.caching import cached_property
from clearing.documents.result import ClearingError
from clearing.model.arrays import Floats, Indices, Mask
from clearing.model.constraint import ConstraintBlock, ShortfallDiagnosis, Verdict
from clearing.model.program import SOLVER_NOISE, Program
from clearing.model.subproblem import Model, Subproblem
from clearing.solve.incumbent import Deadlines, Incumbent
from clearing.solve.lp import LinearSolver, OutOfTimeError
from clearing.solve.milp import is_fractional

# A shortfall weighs this many times more than passing a limit, so that it is minimised first.
_SHORTFALL_WEIGHT = 1e4
# A limit is blocking if lifting it takes this fraction off the shortfall.
_MIN_REDUCTION = 1e-4
# Solvers lose digits on a volume this many times larger or smaller than the typical loss.
_BAD_SCALE = 1e4
_MAX_NAMED_OFFERS = 5


IntegerSearch = Callable[[Program, Deadlines], tuple[Program, bool]]
"""Returns a program with its best integers fixed, and whether those are proven."""


def add_shortfall_causes(
    model: Model,
    lp: LinearSolver,
    search: IntegerSearch,
    verdicts: Sequence[Verdict],
    deadline: float,
) -> None:
    """Add to each verdict why its constraint is short, as far as that is found by the deadline."""
    analysis = _ShortfallAnalysis(model, lp, search, deadline)
    with lp.until(deadline):
        for block, verdict in zip(model.constraint_blocks, verdicts, strict=True):
            block.add_shortfall_causes(verdict, partial(analysis.diagnose, block))


class _ShortfallAnalysis:
    """Finds a shortfall's cause by clearing again with every offer free, and only it to pay for.

    - `shortfall_price`: some choice of offers meets it, but costs more than its penalty.
    - `requirement`: one does, but only by passing another constraint's hard limit.
    - `supply`: none does.
    - `unknown`: time ran out before one of those was proven.

    Each test tries the relaxation first, which often spares a search.
    """

    def __init__(
        self, model: Model, lp: LinearSolver, search: IntegerSearch, deadline: float
    ) -> None:
        self._model, self._lp, self._search, self._deadline = model, lp, search, deadline

    def diagnose(self, block: ConstraintBlock, periods: Indices) -> list[ShortfallDiagnosis]:
        """Return the cause in each of these periods."""
        assert block.shortfall is not None
        columns = block.shortfall.column[periods]
        causes = []
        with suppress(OutOfTimeError):
            for column, is_met in zip(columns.tolist(), self._met_together(columns), strict=True):
                causes.append(self._diagnose(column, is_met))
        return causes + [ShortfallDiagnosis("unknown", {})] * (len(columns) - len(causes))

    def _met_together(self, columns: Indices) -> Mask:
        """Mark the shortfalls that one quick answer avoids, which spares each its own search."""
        if len(columns) > 1:
            program = self._minimising(columns)
            if (self._solve_relaxed(program)[columns] <= SOLVER_NOISE).any():
                with suppress(ClearingError):
                    fixed, _ = self._search(program, Deadlines(monotonic(), self._deadline))
                    return np.asarray(self._solve_relaxed(fixed)[columns] <= SOLVER_NOISE)
        return np.zeros(len(columns), dtype=bool)

    def _minimising(self, columns: Indices | int) -> Program:
        cost = np.zeros_like(self._model.program.cost)
        cost[columns] = 1.0
        return replace(self._model.program, cost=cost)

    def _lift(self, program: Program) -> Program:
        """Let a program pass the hard limits. If there are none, it is returned as it is."""
        for block in self._model.constraint_blocks:
            program = block.lift_hard_limits(program) or program
        return program

    def _diagnose(self, column: int, can_be_met: bool) -> ShortfallDiagnosis:
        """Find the cause of the shortfall in `column`, which may be known to be avoidable."""
        free = self._minimising(column)
        lifted = self._lift(free)
        least = 0.0 if can_be_met else self._solve_relaxed(free)[column]
        if least <= SOLVER_NOISE and not can_be_met:
            can_be_met = self._solve_integer(free)[column] <= SOLVER_NOISE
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
        left = self._as_lifted[column]
        is_too_dear = left > SOLVER_NOISE and not self._is_reduced(left, column)
        return ShortfallDiagnosis("shortfall_price" if is_too_dear else "requirement", limits)

    def _limits_on_cheap_offers(self, lifted: Program, column: int) -> dict[str, str]:
        """Find the limits that keep out offers which are worth their price."""
        x = self._as_lifted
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

    @cached_property
    def _as_lifted(self) -> Floats:
        """The relaxation at the offered prices, with no hard limits."""
        return self._solve_relaxed(self._lift(self._model.program))

    def _solve_relaxed(self, program: Program) -> Floats:
        return self._lp.solve(program).x

    def _solve_integer(self, program: Program) -> Floats:
        try:
            fixed, is_proven = self._search(program, Deadlines(self._deadline, self._deadline))
        except OutOfTimeError:
            raise
        except ClearingError:  # A simulated limit's cuts can exclude every choice of the integers.
            return self._solve_relaxed(program)
        if not is_proven:  # A better choice could have another cause.
            raise OutOfTimeError
        return self._solve_relaxed(fixed)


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


def time_limit_error(incumbent: Incumbent) -> OutOfTimeError:
    """Build the error for a search that ran out of time, naming the undecided lumpy offers."""
    model, limit_s = incumbent.model, incumbent.rules.time_limit_s
    is_undecided = is_fractional(incumbent.program, incumbent.relaxed)
    names = _offer_names(model.subproblem, model.volume.entry[is_undecided[model.volume.column]])
    among = f" among the lumpy offers {', '.join(names)}" if names else ""
    return OutOfTimeError(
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
    keys = subproblem.sales.offers.keys(subproblem.sales.offer[sales])
    names = dict.fromkeys(f"{id!r} of {provider!r}" for provider, id in keys)
    return list(names)[:_MAX_NAMED_OFFERS]
