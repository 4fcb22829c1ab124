"""A first answer, by a dive from the relaxation."""

from functools import partial

import numpy as np

from clearing.model.arrays import Floats
from clearing.model.cuts import ROUGH
from clearing.model.program import Program
from clearing.solve.core import WHOLE, is_fractional
from clearing.solve.dive import dive, solver_of
from clearing.solve.incumbent import Incumbent
from clearing.solve.linear import InfeasibleError, LinearSolver
from clearing.solve.plant.decomposition import Mix
from clearing.solve.reduced import Reduced

# The part of the fractions that each step of a dive rounds.
_DIVE_SHARE = 0.3


def from_relaxation(incumbent: Incumbent) -> None:
    solve = partial(_solve_warm, incumbent.linear)
    with incumbent.linear.until(incumbent.linear_deadline):
        x = dive(solve, incumbent.program, incumbent.relaxed, _DIVE_SHARE)
    if x is not None:
        incumbent.consider(x)


def from_mix(incumbent: Incumbent, mix: Mix) -> None:
    """Only the few units that the mix leaves open take part, which keeps each step quick."""
    is_whole = incumbent.is_integer & ~is_fractional(incumbent.program, mix.x)
    rest = np.where(is_whole, np.round(mix.x), mix.x)
    program = incumbent.program.fixing(mix.is_settled | is_whole, rest).tightened()
    solve = solver_of(Reduced(program, mix.cuts.rows), np.inf)
    x = dive(solve, program, mix.x, _DIVE_SHARE)
    incumbent.consider(np.ceil(mix.x - WHOLE) if x is None else x)


def _solve_warm(linear: LinearSolver, program: Program) -> Floats | None:
    try:
        return linear.solve(program, ROUGH, retry=False).x
    except InfeasibleError:
        return None
