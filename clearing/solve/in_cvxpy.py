"""A program in cvxpy, with variables only for the columns that are not fixed."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from scipy import sparse

from clearing.model.arrays import Floats, Mask, Matrix
from clearing.model.expressions import Linear
from clearing.model.program import NO_BOUND, Program


class InCvxpy:
    """`x` has all of the program's columns. Of its rows, only those that can bind are kept."""

    def __init__(
        self, program: Program, *, cuts: Matrix | None = None, without: slice = slice(0)
    ) -> None:
        structure, lower, upper = program.structure, program.lower, program.upper
        free, is_integer = np.flatnonzero(lower < upper), structure.is_integer
        self._parts = [
            (at, cp.Variable(len(at), bounds=[lower[at], upper[at]], integer=integer))
            for integer in (True, False)
            if len(at := free[is_integer[free] == integer])
        ]
        fixed = np.where(lower < upper, 0.0, lower)
        self.x = fixed + self._times_x(sparse.eye_array(len(fixed), format="csc"))
        self._cost = self._times_x(program.cost)

        rows = np.delete(np.arange(len(structure.limit)), without)
        cuts = sparse.csr_array((0, len(fixed))) if cuts is None else cuts
        matrix = sparse.vstack([structure.matrix[rows], cuts], format="csr")
        limit = np.pad(structure.limit[rows], (0, cuts.shape[0])) - matrix @ fixed
        is_equality = np.pad(structure.is_equality[rows], (0, cuts.shape[0]))
        searched = matrix[:, free]
        is_kept = np.diff(searched.indptr) > 0
        equal = is_kept & is_equality
        at_most = is_kept & ~is_equality & _can_bind(searched, limit, lower[free], upper[free])
        self._rows = [
            self._times_x(matrix[equal]) == limit[equal],
            self._times_x(matrix[at_most]) <= limit[at_most],
        ]

    def expression(self, linear: Linear) -> cp.Expression:
        return linear.matrix(self.x.size) @ self.x

    def problem(self, more: Sequence[cp.Constraint] = ()) -> cp.Problem:
        return cp.Problem(cp.Minimize(self._cost), [r for r in (*self._rows, *more) if r.size])

    def _times_x(self, rows: Matrix | Floats) -> cp.Expression:
        return sum(rows[..., at] @ variable for at, variable in self._parts)


def _can_bind(matrix: Matrix, limit: Floats, lower: Floats, upper: Floats) -> Mask:
    most = matrix.maximum(0) @ np.minimum(upper, NO_BOUND)
    most += matrix.minimum(0) @ np.maximum(lower, -NO_BOUND)
    return np.asarray(most > limit)
