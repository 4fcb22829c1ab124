"""Primal heuristics: diving, a first secure solution, and neighbourhood search."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from time import monotonic

import numpy as np

from clearing.model.arrays import NONE, Floats, Indices, Mask, factorize, sum_by
from clearing.model.cuts import LOOSE_CUT_TOLERANCE
from clearing.model.program import Program
from clearing.solve.highs import OutOfTimeError, solve_lp
from clearing.solve.incumbent import Incumbent
from clearing.solve.lp import InfeasibleError, LinearSolver
from clearing.solve.milp import INTEGER_TOLERANCE, PresolvedProgram, is_fractional

# MERGED: From the relaxation to whole numbers: round up the largest fractions, and solve again.


# A value this close to a whole number needs no step of its own.
_NEARLY_WHOLE = 1e-6
# The part of the fractions that each step of a dive usually rounds.
DIVE_SHARE = 0.3

RelaxationSolver = Callable[[Program], Floats | None]
"""The optimum with the integers relaxed, or None if there is none."""


def dive(solve: RelaxationSolver, program: Program, x: Floats, share: float) -> Floats | None:
    """Each step rounds this `share` of the fractions of `x`. None if it meets a dead end."""
    while len(at := np.flatnonzero(is_fractional(program, x, _NEARLY_WHOLE))):
        at = at[np.argsort(-(x[at] % 1), kind="stable")][: max(1, int(share * len(at)))]
        if (step := _dive_step(solve, program, x, at)) is None:
            return None
        program, x = step
    return x


def full_relaxation_solver(linear: LinearSolver) -> RelaxationSolver:
    """For the whole program, with its curves."""

    def solve(step: Program) -> Floats | None:
        try:
            return linear.solve(step, LOOSE_CUT_TOLERANCE, retry=False).x
        except InfeasibleError:
            return None

    return solve


def presolved_relaxation_solver(core: PresolvedProgram, deadline: float) -> RelaxationSolver:
    """For variants of its program, each from the last one's basis."""
    highs, every = core.in_highs(), np.arange(len(core.free))

    def solve(step: Program) -> Floats | None:
        highs.changeColsBounds(len(every), every, step.lower[core.free], step.upper[core.free])
        is_solved = solve_lp(highs, deadline)
        return core.whole(np.array(highs.getSolution().col_value)) if is_solved else None

    return solve


def _dive_step(
    solve: RelaxationSolver, program: Program, x: Floats, at: Indices
) -> tuple[Program, Floats] | None:
    """If these cannot all go up, fewer do. If the first cannot, it goes down."""
    while len(at):
        lower = program.lower.copy()
        lower[at] = np.ceil(x[at])
        if (found := solve(raised := replace(program, lower=lower))) is not None:
            return raised, found
        first, at = at[0], at[: len(at) // 2]
    upper = program.upper.copy()
    upper[first] = np.floor(x[first])
    found = solve(lowered := replace(program, upper=upper))
    return None if found is None else (lowered, found)


# MERGED: A plain secure answer, found before any search that one provider's offers could make endless.
# MERGED:
# MERGED: It dives from the relaxation. If that ends short, it dives again and turns back from each step that
# MERGED: falls short. Then it leaves out one provider's lumpy offers at a time, beginning with those that the
# MERGED: relaxation leaves undecided and then the largest. Last of all it leaves out every lumpy offer.


# So many providers are left out in turn, and each search without one stops after so many nodes.
_MOST_PROVIDERS, _WITHOUT_PROVIDER_NODES = 8, 300
# The first dive may take this part of the time that is left, and each later try a smaller one.
_FIRST_SHARE, _LATER_SHARE = 0.7, 0.3


def find_secure_solution(incumbent: Incumbent) -> None:
    share = _FIRST_SHARE
    for attempt in _attempts(incumbent):
        now = monotonic()
        with suppress(OutOfTimeError):
            attempt(now + share * (incumbent.deadlines.first_answer - now))
        if incumbent.is_secure:
            return
        share = _LATER_SHARE
    try_without_lumpy_offers(incumbent)


def try_without_lumpy_offers(incumbent: Incumbent) -> None:
    """It takes one linear step, and needs no relaxation."""
    if not incumbent.is_secure:
        incumbent.consider(np.where(incumbent.is_integer, incumbent.program.lower, 0.0))


def _attempts(incumbent: Incumbent) -> Iterator[Callable[[float], None]]:
    """Each takes its deadline."""
    solve = full_relaxation_solver(incumbent.linear)

    def solve_securely(program: Program) -> Floats | None:
        x = solve(program)
        return None if x is None or incumbent.falls_short(x) else x

    for each in (solve, solve_securely):
        yield partial(_try_dive, incumbent, each, incumbent.program, incumbent.relaxed)
    provider = _providers_of_choices(incumbent)
    in_doubt = sum_by(provider, is_fractional(incumbent.program, incumbent.relaxed))
    supplied = abs(incumbent.model.volume.matrix(len(provider))).sum(axis=0) * incumbent.relaxed
    ranked = np.lexsort((-sum_by(provider, supplied), -in_doubt))
    for number in ranked[:_MOST_PROVIDERS]:
        yield partial(_try_without_provider, incumbent, solve_securely, provider == number)


def _try_dive(
    incumbent: Incumbent, solve: RelaxationSolver, program: Program, x: Floats, deadline: float
) -> None:
    with incumbent.linear.until(min(deadline, incumbent.linear_deadline)):
        found = dive(solve, program, x, DIVE_SHARE)
    if found is not None:
        incumbent.consider(found)


def _try_without_provider(
    incumbent: Incumbent, solve: RelaxationSolver, choices: Mask, deadline: float
) -> None:
    program = incumbent.program.with_fixed(choices, incumbent.program.lower)
    with incumbent.linear.until(deadline):
        if (x := solve(program)) is None:
            return
    _try_dive(incumbent, solve, program, x, deadline)
    if not incumbent.is_secure:
        gap = incumbent.allowed
        incumbent.search(
            ~choices, x, gap, solver="HIGHS", nodes=_WITHOUT_PROVIDER_NODES, until=deadline
        )


def _providers_of_choices(incumbent: Incumbent) -> Indices:
    """For each integer that decides an award, a number for its provider. Otherwise `NONE`."""
    volume, sales = incumbent.model.volume, incumbent.model.subproblem.sales
    provider = np.full(len(incumbent.is_integer), NONE)
    of_offers = factorize(offer.provider for offer in sales.offers)
    provider[volume.column] = of_offers[sales.offer[volume.entry]]
    return np.where(incumbent.is_integer, provider, NONE)


# MERGED: Better commitments, by small searches around the best answer.


# Each stage lets starts and stops move by so many periods, then frees windows of so many periods.
_STAGES = ((1, 12), (3, 24))
_NEIGHBOURHOOD_NODES = 20
# The part of the allowed gap that a search may leave open.
_NEIGHBOURHOOD_GAP = 0.1


class NeighbourhoodSearch:
    """The columns that are settled stay as the best answer has them."""

    def __init__(self, incumbent: Incumbent, is_settled: Mask | None = None) -> None:
        self._incumbent, self._is_integer = incumbent, incumbent.is_integer
        self._is_open = True if is_settled is None else ~is_settled
        volume, subproblem = incumbent.model.volume, incumbent.model.subproblem
        self._periods, self._period = len(subproblem.horizon), np.full(len(self._is_integer), NONE)
        self._period[volume.column] = subproblem.sales.period[volume.entry]

    def search(self) -> None:
        incumbent = self._incumbent
        for free in self._neighbourhoods():
            if incumbent.is_final:
                return
            gap = _NEIGHBOURHOOD_GAP * incumbent.allowed
            incumbent.search(
                free & self._is_open, self._centre, gap, solver="HIGHS", nodes=_NEIGHBOURHOOD_NODES
            )

    def _neighbourhoods(self) -> Iterator[Mask]:
        incumbent = self._incumbent
        for reach, length in _STAGES:
            before = incumbent.upper
            yield self._near_turns(reach)
            if length < self._periods:
                yield from self._windows(length)
            if incumbent.upper > before - _NEIGHBOURHOOD_GAP * incumbent.allowed:
                return  # What is lacking is probably the bound.

    def _near_turns(self, reach: int) -> Mask:
        """A unit's commitments are consecutive columns, in the order of their periods."""
        at = np.flatnonzero(self._is_integer)
        family, on = self._incumbent.program.structure.families[0][at], np.round(self._centre[at])
        is_same = family[1:] == family[:-1]
        is_turn = is_same & (on[1:] != on[:-1])
        chosen = self._is_doubted[at] | np.append(is_turn, False) | np.append(False, is_turn)
        for _ in range(reach):
            before, after = chosen[1:] & is_same, chosen[:-1] & is_same
            chosen |= np.append(before, False) | np.append(False, after)
        free = ~self._is_integer
        free[at] = chosen
        return free

    def _windows(self, length: int) -> Iterator[Mask]:
        """Every unit is free within one, and output may change for half as long on each side."""
        period, half = self._period, length // 2
        for start in range(0, self._periods - half, half):
            inside = (period >= start) & (period < start + length)
            near = (period >= start - half) & (period < start + length + half)
            if (inside & self._is_doubted).any():
                yield np.where(self._is_integer, inside, near) | (period == NONE)

    @property
    def _centre(self) -> Floats:
        best = self._incumbent.best
        return best.x if best else self._incumbent.relaxed

    @property
    def _is_doubted(self) -> Mask:
        """The integers on which the relaxation disagrees."""
        return self._is_integer & (
            abs(np.round(self._centre) - self._incumbent.relaxed) > INTEGER_TOLERANCE
        )
