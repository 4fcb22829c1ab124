"""A first answer for a large fleet, by a dive from its decomposed relaxation."""

import numpy as np

from clearing.solve.core import WHOLE, is_fractional
from clearing.solve.dive import DIVE_SHARE, dive, solver_of
from clearing.solve.incumbent import Incumbent
from clearing.solve.plant.decomposition import Mix
from clearing.solve.reduced import Reduced


def from_mix(incumbent: Incumbent, mix: Mix) -> None:
    """Only the few units that the mix leaves open take part, which keeps each step quick."""
    is_whole = incumbent.is_integer & ~is_fractional(incumbent.program, mix.x)
    rest = np.where(is_whole, np.round(mix.x), mix.x)
    program = incumbent.program.fixing(mix.is_settled | is_whole, rest).tightened()
    solve = solver_of(Reduced(program, mix.cuts.rows), np.inf)
    x = dive(solve, program, mix.x, DIVE_SHARE)
    incumbent.consider(np.ceil(mix.x - WHOLE) if x is None else x)
