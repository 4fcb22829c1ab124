"""A plain secure answer, found before any search that one provider's offers could make endless.

It dives from the relaxation. If that ends short, it dives again and turns back from each step that
falls short. Then it leaves out one provider's lumpy offers at a time, beginning with those that the
relaxation leaves undecided and then the largest. Last of all it leaves out every lumpy offer.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from time import monotonic

import numpy as np

from clearing.model.arrays import NONE, Floats, Indices, Mask, numbered, sum_by
from clearing.model.program import Program
from clearing.solve.core import is_fractional
from clearing.solve.dive import DIVE_SHARE, Solve, dive, warm_solver
from clearing.solve.highs import OutOfTimeError
from clearing.solve.incumbent import Incumbent

# So many providers are left out in turn, and each search without one stops after so many nodes.
_MOST_PROVIDERS, _NODES = 8, 300
# The first dive may take this part of the time that is left, and each later try a smaller one.
_FIRST_SHARE, _LATER_SHARE = 0.7, 0.3


def find_plain_answer(incumbent: Incumbent) -> None:
    share = _FIRST_SHARE
    for attempt in _attempts(incumbent):
        now = monotonic()
        with suppress(OutOfTimeError):
            attempt(now + share * (incumbent.deadlines.first_answer - now))
        if incumbent.is_secure:
            return
        share = _LATER_SHARE
    leave_out_all_lumps(incumbent)


def leave_out_all_lumps(incumbent: Incumbent) -> None:
    """It takes one linear step, and needs no relaxation."""
    if not incumbent.is_secure:
        incumbent.consider(np.where(incumbent.is_integer, incumbent.program.lower, 0.0))


def _attempts(incumbent: Incumbent) -> Iterator[Callable[[float], None]]:
    """Each takes its deadline."""
    solve = warm_solver(incumbent.linear)

    def solve_securely(program: Program) -> Floats | None:
        x = solve(program)
        return None if x is None or incumbent.falls_short(x) else x

    for each in (solve, solve_securely):
        yield partial(_dive, incumbent, each, incumbent.program, incumbent.relaxed)
    provider = _providers_of_choices(incumbent)
    in_doubt = sum_by(provider, is_fractional(incumbent.program, incumbent.relaxed))
    supplied = abs(incumbent.model.volume.matrix(len(provider))).sum(axis=0) * incumbent.relaxed
    ranked = np.lexsort((-sum_by(provider, supplied), -in_doubt))
    for number in ranked[:_MOST_PROVIDERS]:
        yield partial(_leave_out, incumbent, solve_securely, provider == number)


def _dive(incumbent: Incumbent, solve: Solve, program: Program, x: Floats, deadline: float) -> None:
    with incumbent.linear.until(min(deadline, incumbent.linear_deadline)):
        found = dive(solve, program, x, DIVE_SHARE)
    if found is not None:
        incumbent.consider(found)


def _leave_out(incumbent: Incumbent, solve: Solve, choices: Mask, deadline: float) -> None:
    program = incumbent.program.fixing(choices, incumbent.program.lower)
    with incumbent.linear.until(deadline):
        if (x := solve(program)) is None:
            return
    _dive(incumbent, solve, program, x, deadline)
    if not incumbent.is_secure:
        gap = incumbent.allowed
        incumbent.search(~choices, x, gap, solver="HIGHS", nodes=_NODES, until=deadline)


def _providers_of_choices(incumbent: Incumbent) -> Indices:
    """For each integer that decides an award, a number for its provider. Otherwise `NONE`."""
    volume, sales = incumbent.model.volume, incumbent.model.book.sales
    provider = np.full(len(incumbent.is_integer), NONE)
    of_offers = numbered(offer.provider for offer in sales.offers)
    provider[volume.column] = of_offers[sales.offer[volume.entry]]
    return np.where(incumbent.is_integer, provider, NONE)
