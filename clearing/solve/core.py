"""Which offers the relaxation leaves undecided, and which it settles for certain."""

from functools import cached_property

import numpy as np

from clearing.model.arrays import Floats, Mask, count
from clearing.model.program import NO_BOUND, Program
from clearing.solve.linear import Vertex

# A reduced cost under this is within the solver's tolerance, and settles nothing.
_NEGLIGIBLE = 1e-7
# A value this close to a whole number is that number.
WHOLE = 1e-9


class Core:
    def __init__(self, program: Program, relaxed: Vertex) -> None:
        self._program, self._relaxed = program, relaxed
        self._family = program.structure.families[0]

    def nearest(self, families: int) -> Mask:
        """The columns of the families that are closest to changing, and of the grid."""
        closest = np.argsort(self._doubt, kind="stable")[:families]
        return np.isin(self._family, closest) | self._program.structure.is_system

    def unsettled(self, worth: float, known: Vertex | None = None) -> tuple[Mask, float]:
        """The columns that an answer less than `worth` above the relaxation may differ in.

        Those in which `known` differs count too. Also gives the least that any answer which
        differs in the others lies above it.
        """
        # Moving an integer off its bound costs at least its reduced cost.
        regret = abs(self._relaxed.reduced_cost)
        settled = self._program.structure.is_integer & (regret >= max(worth, _NEGLIGIBLE))
        if known:
            settled &= abs(known.x - self._relaxed.x) <= WHOLE
        return ~settled, float(regret[settled].min(initial=np.inf))

    @cached_property
    def _doubt(self) -> Floats:
        """A guess at the cost of changing each family, from the smallest dual that holds it."""
        program, relaxed, structure = self._program, self._relaxed, self._program.structure
        of_column, of_row = structure.families
        is_offer = ~structure.is_system & (program.lower < program.upper)
        span = np.where(is_offer, np.minimum(program.upper - program.lower, NO_BOUND), 0.0)
        at_prices = program.cost - (relaxed.row_dual * structure.is_system_row) @ structure.matrix
        supplies = structure.is_system_row @ abs(structure.matrix) > 0
        row_span = abs(structure.matrix).multiply(span).max(axis=1).toarray().ravel()

        doubt = np.full(max(count(of_column), count(of_row)), np.inf)
        for family, cost, counts in (
            (of_column, at_prices * span, supplies & is_offer),
            (of_column, relaxed.reduced_cost * span, is_offer & (relaxed.reduced_cost != 0)),
            (
                of_row,
                relaxed.row_dual * row_span,
                ~structure.is_system_row & (relaxed.row_dual != 0),
            ),
        ):
            np.minimum.at(doubt, family[counts], abs(cost[counts]))
        doubt[of_column[is_fractional(program, relaxed.x)]] = -1.0
        return doubt


def is_fractional(program: Program, x: Floats, tolerance: float = WHOLE) -> Mask:
    return np.asarray(program.structure.is_integer & (abs(x - np.round(x)) > tolerance))
