"""A linear program with several aims in turn. Each is met among the best answers to the last."""

import highspy
import numpy as np
from scipy import sparse

from clearing.documents.progress import ClearingError
from clearing.model.arrays import Floats, Matrix
from clearing.solve.highs import add_rows, run_on_one_thread

# A dual holds nothing if it is under this, or under this fraction of the largest.
_NO_DUAL, _DUAL_DIGITS = 1e-9, 1e-12
# A row may be broken by this much, which is noise in a price.
_FEASIBLE = 1e-10


class InTurn:
    """`row_lower <= matrix @ x <= row_upper`, with `x` between `lower` and `upper`."""

    def __init__(
        self, matrix: Matrix, row_lower: Floats, row_upper: Floats, lower: Floats, upper: Floats
    ) -> None:
        self._row_bounds, self._bounds = np.zeros((2, 0)), np.zeros((2, 0))
        self._highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("primal_feasibility_tolerance", _FEASIBLE)
        highs.setOptionValue("dual_feasibility_tolerance", _NO_DUAL)
        highs.setOptionValue("small_matrix_value", 1e-12)
        self._add(matrix, np.array([row_lower, row_upper]), np.array([lower, upper]))
        self.x: Floats = np.zeros(len(lower))

    def minimise(self, cost: Floats) -> None:
        """Then keep to the best answers: whatever has a dual must stay where it is."""
        highs, columns = self._highs, np.arange(self._bounds.shape[1])
        highs.changeColsCost(len(columns), columns, np.pad(cost, (0, len(columns) - len(cost))))
        if not self._run():
            highs.clearSolver()
            if not self._run():
                status = highs.modelStatusToString(highs.getModelStatus())
                raise ClearingError(f"the search for prices stopped with status {status!r}")
        found = highs.getSolution()
        self.x = np.array(found.col_value)[: len(self.x)]
        row_dual = np.array(found.row_dual)
        noise = max(_NO_DUAL, _DUAL_DIGITS * abs(row_dual).max(initial=0))
        _hold(self._bounds, np.array(found.col_dual), noise)
        highs.changeColsBounds(len(columns), columns, *self._bounds)
        for row in _hold(self._row_bounds, row_dual, noise):
            highs.changeRowBounds(row, *self._row_bounds[:, row])

    def approach(self, rows: Matrix, target: Floats, weight: Floats) -> None:
        """Minimise the weighted sum of `abs(rows @ x - target)`.

        Squares would choose better among equals, but HiGHS's quadratic solver can crash on them.
        """
        size, width = len(target), self._bounds.shape[1]
        over_and_under = np.array([np.zeros(2 * size), np.full(2 * size, np.inf)])
        each, unused = sparse.eye_array(size), sparse.csr_array((size, width - rows.shape[1]))
        matrix = sparse.hstack([rows, unused, -each, each], format="csr")
        self._add(matrix, np.array([target, target]), over_and_under)
        self.minimise(np.concatenate([np.zeros(width), weight, weight]))

    def _add(self, rows: Matrix, row_bounds: Floats, bounds: Floats) -> None:
        self._row_bounds = np.hstack([self._row_bounds, row_bounds])
        self._bounds = np.hstack([self._bounds, bounds])
        self._highs.addVars(bounds.shape[1], *bounds)
        add_rows(self._highs, rows, *row_bounds)

    def _run(self) -> bool:
        run_on_one_thread(self._highs)
        statuses = highspy.HighsModelStatus
        return self._highs.getModelStatus() in (statuses.kOptimal, statuses.kModelEmpty)


def _hold(bounds: Floats, dual: Floats, noise: float) -> list[int]:
    """Close the bounds of what has a dual, onto the one that it presses on."""
    pressed = np.where(dual > 0, *bounds)
    held = np.flatnonzero((abs(dual) > noise) & np.isfinite(pressed))
    bounds[:, held] = pressed[held]
    return list(held.tolist())
