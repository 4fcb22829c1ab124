"""A linear program with several aims in turn. Each is met among the best answers to the last."""

import highspy
import numpy as np

from clearing.documents.progress import ClearingError
from clearing.model.arrays import Floats, Matrix

# A dual holds nothing if it is under this, or under this fraction of the largest.
_NO_DUAL, _DUAL_DIGITS = 1e-9, 1e-12
# A row may be broken by this much, which is noise in a price.
_FEASIBLE = 1e-10
# The last aim only chooses among equals, so it is given up after this many steps for each column.
_STEPS_PER_COLUMN = 20


class InTurn:
    """`row_lower <= matrix @ x <= row_upper`, with `x` between `lower` and `upper`."""

    def __init__(
        self, matrix: Matrix, row_lower: Floats, row_upper: Floats, lower: Floats, upper: Floats
    ) -> None:
        self._matrix, self._columns = matrix, np.arange(len(lower))
        self._row_bounds, self._bounds = np.array([row_lower, row_upper]), np.array([lower, upper])
        self._highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("primal_feasibility_tolerance", _FEASIBLE)
        highs.setOptionValue("dual_feasibility_tolerance", _NO_DUAL)
        highs.setOptionValue("small_matrix_value", 1e-12)
        highs.addVars(len(lower), lower, upper)
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        highs.addRows(len(row_lower), row_lower, row_upper, *entries)
        self.x: Floats = np.zeros(len(lower))

    def minimise(self, cost: Floats) -> None:
        """Then keep to the best answers: whatever has a dual must stay where it is."""
        highs = self._highs
        highs.changeColsCost(len(cost), self._columns, cost)
        if not self._run():
            highs.clearSolver()
            if not self._run():
                status = highs.modelStatusToString(highs.getModelStatus())
                raise ClearingError(f"the search for prices stopped with status {status!r}")
        found = highs.getSolution()
        self.x = np.array(found.col_value)
        row_dual = np.array(found.row_dual)
        noise = max(_NO_DUAL, _DUAL_DIGITS * abs(row_dual).max(initial=0))
        _hold(self._bounds, np.array(found.col_dual), noise)
        highs.changeColsBounds(len(cost), self._columns, *self._bounds)
        for row in _hold(self._row_bounds, row_dual, noise):
            highs.changeRowBounds(row, *self._row_bounds[:, row])

    def even_out(self, weight: Floats) -> None:
        """Minimise `sum weight x^2`. If the quadratic solver loses digits, the answer stays."""
        highs, size = self._highs, len(weight)
        highs.changeColsCost(size, self._columns, np.zeros(size))
        highs.setOptionValue("qp_iteration_limit", _STEPS_PER_COLUMN * size)
        highs.passHessian(
            size,
            size,
            highspy.HessianFormat.kTriangular,
            np.arange(size + 1),
            self._columns,
            weight,
        )
        if self._run():
            x = np.array(highs.getSolution().col_value).clip(*self._bounds)
            rows = self._matrix @ x
            if abs(rows - rows.clip(*self._row_bounds)).max(initial=0) <= _FEASIBLE:
                self.x = x

    def _run(self) -> bool:
        self._highs.run()
        statuses = highspy.HighsModelStatus
        return self._highs.getModelStatus() in (statuses.kOptimal, statuses.kModelEmpty)


def _hold(bounds: Floats, dual: Floats, noise: float) -> list[int]:
    """Close the bounds of what has a dual, onto the one that it presses on."""
    pressed = np.where(dual > 0, *bounds)
    held = np.flatnonzero((abs(dual) > noise) & np.isfinite(pressed))
    bounds[:, held] = pressed[held]
    return list(held.tolist())
