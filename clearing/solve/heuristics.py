"""Primal heuristics: rounding, diving, a first secure solution, and neighbourhood search.

They find solutions for the incumbent, and prove no bound.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from time import monotonic

import numpy as np

from clearing.model.arrays import NONE, Floats, Indices, Mask, factorize, sum_by
from clearing.model.cuts import LOOSE_CUT_TOLERANCE
from clearing.model.program import Program
from clearing.solve.incumbent import Incumbent
from clearing.solve.lp import InfeasibleError, OutOfTimeError, solve_lp
from clearing.solve.milp import INTEGER_TOLERANCE, PresolvedProgram, is_fractional

# A row among integers holds to this, as its limit is a whole number.
_INTEGER_ROW_TOLERANCE = 1e-6

# A dive leaves alone a value that is this close to a whole number.
_DIVE_TOLERANCE = 1e-6
# The share of the fractional integers that each step of a dive rounds.
_DIVE_SHARE = 0.3

# So many providers are left out in turn, and each search without one stops after so many nodes.
_MAX_PROVIDERS_LEFT_OUT, _WITHOUT_PROVIDER_NODES = 8, 300
# The share of the remaining time for the first try at a secure solution, and for each later one.
_FIRST_TIME_SHARE, _LATER_TIME_SHARE = 0.7, 0.3

# Each stage lets starts and stops move by so many periods, then frees windows of so many periods.
_NEIGHBOURHOOD_STAGES = ((1, 12), (3, 24))
_NEIGHBOURHOOD_NODES = 20
# The share of the allowed gap that the search of one neighbourhood may leave open.
NEIGHBOURHOOD_GAP_SHARE = 0.1

RelaxationSolver = Callable[[Program], Floats | None]
"""Gives a program's optimum with the integers relaxed, or None if it is infeasible."""


def try_rounding(incumbent: Incumbent) -> None:
    """Try the relaxation with every integer rounded up, and then with every one rounded down."""
    structure, x = incumbent.program.structure, incumbent.relaxed
    is_integer_row = abs(structure.matrix) @ ~structure.is_integer == 0
    for rounded in (np.ceil(x - INTEGER_TOLERANCE), np.floor(x + INTEGER_TOLERANCE)):
        # The links are checked first, because an infeasible LP takes far longer.
        holds = structure.matrix @ rounded <= structure.row_upper + _INTEGER_ROW_TOLERANCE
        if holds[is_integer_row].all() and not incumbent.is_proven:
            incumbent.try_integers(rounded)


def dive(solve: RelaxationSolver, program: Program, x: Floats) -> Floats | None:
    """Fractional diving: round up the largest fractions and solve again, until none is left.

    Returns None at a dead end.
    """
    while len(columns := np.flatnonzero(is_fractional(program, x, _DIVE_TOLERANCE))):
        by_fraction = columns[np.argsort(-(x[columns] % 1), kind="stable")]
        largest = by_fraction[: max(1, int(_DIVE_SHARE * len(columns)))]
        if (step := _dive_step(solve, program, x, largest)) is None:
            return None
        program, x = step
    return x


def _dive_step(
    solve: RelaxationSolver, program: Program, x: Floats, columns: Indices
) -> tuple[Program, Floats] | None:
    """Round these columns up, or ever fewer of them. If even the first fails, round it down."""
    first = columns[0]
    while len(columns):
        lower = program.lower.copy()
        lower[columns] = np.ceil(x[columns])
        if (found := solve(raised := replace(program, lower=lower))) is not None:
            return raised, found
        columns = columns[: len(columns) // 2]
    upper = program.upper.copy()
    upper[first] = np.floor(x[first])
    found = solve(lowered := replace(program, upper=upper))
    return None if found is None else (lowered, found)


def presolved_relaxation_solver(presolved: PresolvedProgram, deadline: float) -> RelaxationSolver:
    """Return a warm-started solver for a dive within a presolved program. It adds no cuts."""
    highs, free, columns = presolved.to_highs(), presolved.free, np.arange(len(presolved.free))

    def solve(program: Program) -> Floats | None:
        highs.changeColsBounds(len(columns), columns, program.lower[free], program.upper[free])
        if not solve_lp(highs, deadline):
            return None
        return presolved.postsolve(np.array(highs.getSolution().col_value))

    return solve


def find_secure_solution(incumbent: Incumbent) -> None:
    """Find any secure solution, before a search that one provider's offers could make endless.

    These are tried in turn, until one has no avoidable shortfall:

    1. A dive from the relaxation.
    2. A dive that turns back from each step that causes a shortfall.
    3. Leaving out one provider's lumpy offers at a time. Providers that the relaxation leaves
       undecided come first, and then the largest.
    4. Leaving out every lumpy offer.
    """
    time_share = _FIRST_TIME_SHARE
    for attempt in _secure_attempts(incumbent):
        now = monotonic()
        with suppress(OutOfTimeError):
            attempt(now + time_share * (incumbent.deadlines.first_solution - now))
        if incumbent.has_secure_solution:
            return
        time_share = _LATER_TIME_SHARE
    try_without_lumpy_offers(incumbent)


def try_without_lumpy_offers(incumbent: Incumbent) -> None:
    """As a last resort, put every integer at its lower bound. It takes one LP and no relaxation."""
    if not incumbent.has_secure_solution:
        incumbent.try_integers(np.where(incumbent.is_integer, incumbent.program.lower, 0.0))


def _secure_attempts(incumbent: Incumbent) -> Iterator[Callable[[float], None]]:
    """Yield the first three steps of `find_secure_solution`. Each takes its deadline."""

    def solve(program: Program) -> Floats | None:
        try:
            return incumbent.lp.solve(program, LOOSE_CUT_TOLERANCE, retry=False).x
        except InfeasibleError:
            return None

    def solve_securely(program: Program) -> Floats | None:
        x = solve(program)
        return None if x is None or incumbent.has_avoidable_shortfall(x) else x

    for each in (solve, solve_securely):
        yield partial(_try_dive, incumbent, each, incumbent.program, incumbent.relaxed)
    provider = _provider_of_integers(incumbent)
    undecided = sum_by(provider, is_fractional(incumbent.program, incumbent.relaxed))
    supplied = abs(incumbent.model.volume.matrix(len(provider))).sum(axis=0) * incumbent.relaxed
    ranked = np.lexsort((-sum_by(provider, supplied), -undecided))
    for number in ranked[:_MAX_PROVIDERS_LEFT_OUT]:
        yield partial(_try_without, incumbent, solve_securely, provider == number)


def _try_dive(
    incumbent: Incumbent, solve: RelaxationSolver, program: Program, x: Floats, deadline: float
) -> None:
    with incumbent.lp.until(min(deadline, incumbent.lp_deadline)):
        found = dive(solve, program, x)
    if found is not None:
        incumbent.try_integers(found)


def _try_without(
    incumbent: Incumbent, solve: RelaxationSolver, left_out: Mask, deadline: float
) -> None:
    """Dive with these integers at their lower bounds, and search briefly if the dive fails."""
    program = incumbent.program.with_fixed(left_out, incumbent.program.lower)
    with incumbent.lp.until(deadline):
        if (x := solve(program)) is None:
            return
    _try_dive(incumbent, solve, program, x, deadline)
    if not incumbent.has_secure_solution:
        gap, nodes = incumbent.allowed_gap, _WITHOUT_PROVIDER_NODES
        incumbent.solve_sub_milp(~left_out, x, gap, solver="HIGHS", nodes=nodes, deadline=deadline)


def _provider_of_integers(incumbent: Incumbent) -> Indices:
    """Number the provider of each integer column that carries a volume. Others get `NONE`."""
    volume, sales = incumbent.model.volume, incumbent.model.subproblem.sales
    provider = np.full(len(incumbent.is_integer), NONE)
    of_offer = factorize(sales.offers.provider)
    provider[volume.column] = of_offer[sales.offer[volume.entry]]
    return np.where(incumbent.is_integer, provider, NONE)


class NeighbourhoodSearch:
    """Large neighbourhood search for unit commitment: small MILPs around the incumbent.

    One kind of neighbourhood frees the commitments near each start and stop. The other frees every
    unit within a window of periods. As in RINS, both are drawn to where the incumbent and the
    relaxation disagree. The columns in `is_settled` are never freed.
    """

    def __init__(self, incumbent: Incumbent, is_settled: Mask | None = None) -> None:
        self._incumbent, self._is_integer = incumbent, incumbent.is_integer
        self._may_move = True if is_settled is None else ~is_settled
        volume, subproblem = incumbent.model.volume, incumbent.model.subproblem
        self._periods = len(subproblem.horizon)
        self._period_of_column = np.full(len(self._is_integer), NONE)
        self._period_of_column[volume.column] = subproblem.sales.period[volume.entry]

    def run(self) -> None:
        for is_free in self._neighbourhoods():
            if self._incumbent.is_finished:
                return
            self.solve(is_free)

    def solve(self, is_free: Mask) -> None:
        """Give HiGHS a brief search of one neighbourhood."""
        self._incumbent.solve_sub_milp(
            is_free & self._may_move,
            self.centre,
            NEIGHBOURHOOD_GAP_SHARE * self._incumbent.allowed_gap,
            solver="HIGHS",
            nodes=_NEIGHBOURHOOD_NODES,
        )

    def _neighbourhoods(self) -> Iterator[Mask]:
        incumbent = self._incumbent
        for reach, length in _NEIGHBOURHOOD_STAGES:
            before = incumbent.upper_bound
            yield self.near_starts_and_stops(reach)
            yield from self.time_windows(length)
            if incumbent.upper_bound > before - NEIGHBOURHOOD_GAP_SHARE * incumbent.allowed_gap:
                return  # Little was gained, so the gap probably lies in the lower bound.

    def near_starts_and_stops(self, reach: int) -> Mask:
        """Free all volumes, and commitments within `reach` periods of a switch or disagreement."""
        # A unit's commitments are consecutive integer columns, in the order of their periods.
        at = np.flatnonzero(self._is_integer)
        family, on = self._incumbent.program.structure.families[0][at], np.round(self.centre[at])
        is_same_unit = family[1:] == family[:-1]
        is_switch = is_same_unit & (on[1:] != on[:-1])
        chosen = self._disagrees[at] | np.append(is_switch, False) | np.append(False, is_switch)
        for _ in range(reach):
            before, after = chosen[1:] & is_same_unit, chosen[:-1] & is_same_unit
            chosen |= np.append(before, False) | np.append(False, after)
        is_free = ~self._is_integer
        is_free[at] = chosen
        return is_free

    def time_windows(self, length: int) -> Iterator[Mask]:
        """Free the commitments in each window, and the volumes half its length further each way."""
        if length >= self._periods:
            return
        period, half = self._period_of_column, length // 2
        for start in range(0, self._periods - half, half):
            inside = (period >= start) & (period < start + length)
            near = (period >= start - half) & (period < start + length + half)
            if (inside & self._disagrees).any():
                yield np.where(self._is_integer, inside, near) | (period == NONE)

    @property
    def centre(self) -> Floats:
        """The point at which a neighbourhood's other columns are fixed."""
        best = self._incumbent.best
        return best.x if best else self._incumbent.relaxed

    @property
    def _disagrees(self) -> Mask:
        """The integers in which the centre differs from the relaxation."""
        difference = abs(np.round(self.centre) - self._incumbent.relaxed)
        return self._is_integer & (difference > INTEGER_TOLERANCE)
