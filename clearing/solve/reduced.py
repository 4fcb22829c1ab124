"""What a solver needs of a program: the columns that are not fixed, and the rows that can bind."""

import highspy
import numpy as np
from scipy import sparse

from clearing.model.arrays import Floats, Mask, Matrix
from clearing.model.program import NO_BOUND, Program
from clearing.solve.highs import in_highs


class Reduced:
    """Minimise `cost @ x`, with `x` between its bounds and `least <= matrix @ x <= limit`."""

    def __init__(
        self, program: Program, cuts: Matrix | None = None, *, without: slice = slice(0)
    ) -> None:
        structure = program.structure
        self.free = free = np.flatnonzero(program.lower < program.upper)
        self.fixed: Floats = np.where(program.lower < program.upper, 0.0, program.lower)
        self.cost, self.is_integer = program.cost[free], structure.is_integer[free]
        self.lower, self.upper = program.lower[free], program.upper[free]

        cuts = sparse.csr_array((0, len(self.fixed))) if cuts is None else cuts
        matrix = sparse.vstack([structure.by_column[:, free].tocsr(), cuts[:, free]], format="csr")
        limit = np.append(structure.limit - structure.matrix @ self.fixed, -cuts @ self.fixed)
        is_equality = np.pad(structure.is_equality, (0, cuts.shape[0]))
        is_kept = (np.diff(matrix.indptr) > 0) & (is_equality | self._can_bind(matrix, limit))
        is_kept[without] = False
        self.rows = np.flatnonzero(is_kept)
        self.matrix: Matrix = matrix[is_kept]
        self.limit, self.is_equality = limit[is_kept], is_equality[is_kept]
        self.least = np.where(self.is_equality, self.limit, -np.inf)

    def whole(self, own: Floats) -> Floats:
        """With the fixed columns too."""
        x = self.fixed.copy()
        x[self.free] = own
        return x

    def in_highs(self) -> highspy.Highs:
        """With its integers relaxed."""
        return in_highs(self.cost, self.lower, self.upper, self.matrix, self.least, self.limit)

    def _can_bind(self, matrix: Matrix, limit: Floats) -> Mask:
        most = matrix.maximum(0) @ np.minimum(self.upper, NO_BOUND)
        most += matrix.minimum(0) @ np.maximum(self.lower, -NO_BOUND)
        return np.asarray(most > limit)
