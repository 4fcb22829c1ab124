"""The rows that join the units, with the needs and the small offers, but none of the units."""

from collections.abc import Sequence

import numpy as np

from clearing.model.arrays import NONE, Floats, Matrix
from clearing.model.cuts import ROUGH, Curve, Cuts
from clearing.model.program import Program
from clearing.solve.highs import add_rows, part_in_highs, run
from clearing.solve.linear import MOST_ROUNDS, InfeasibleError
from clearing.solve.plant.units import Units


class Master:
    """Its user adds columns that stand for the units to `highs`, and rows after those it has."""

    def __init__(self, program: Program, units: Units, curves: Sequence[Curve]) -> None:
        structure, self._curves = program.structure, curves
        self._at, rows = (np.flatnonzero(unit == NONE) for unit in (units.of_column, units.of_row))
        self.highs = part_in_highs(program, self._at, rows)
        self.matrix: Matrix = structure.matrix[rows]
        self.is_total = (structure.is_equality & structure.is_system_row)[rows]
        self.cuts = Cuts.none(len(program.cost))

    def solve(self, deadline: float) -> None:
        for rounds in range(1, MOST_ROUNDS):
            if not run(self.highs, deadline):
                break
            x = self.x
            found = [curve.broken(x, ROUGH, self.cuts, rounds) for curve in self._curves]
            if not any(found):
                return
            for cuts in filter(None, found):
                add_rows(self.highs, cuts.rows[:, self._at], -np.inf, 0.0)
                self.cuts += cuts
        raise InfeasibleError

    @property
    def x(self) -> Floats:
        """The units' columns are 0."""
        x = np.zeros(self.matrix.shape[1])
        x[self._at] = self.highs.getSolution().col_value[: len(self._at)]
        return x

    @property
    def added_columns(self) -> Floats:
        return np.array(self.highs.getSolution().col_value[len(self._at) :])

    @property
    def cost(self) -> float:
        return float(self.highs.getObjectiveValue())

    @property
    def duals(self) -> tuple[Floats, Floats]:
        """Of the rows of `matrix`, and of those that were added."""
        duals = np.array(self.highs.getSolution().row_dual)
        return duals[: self.matrix.shape[0]], duals[self.matrix.shape[0] :]
