"""Each unit's best plan at given prices. No row joins units, so each takes a tiny program."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from clearing.model.arrays import NONE, Floats, Indices, Mask, Matrix, count
from clearing.model.program import LARGE_FAMILY, Program
from clearing.solve.highs import part_in_highs, run
from clearing.solve.linear import InfeasibleError

# A program of about this many columns stays in the processor's cache.
_BATCH_COLUMNS = 3000
_DEVEX = 1  # The pricing rule of HiGHS that costs least to start again.


class Units:
    """The large families of a program. Other columns and rows have the number `NONE`."""

    def __init__(self, program: Program) -> None:
        family, family_of_row = program.structure.families
        columns = np.bincount(family, minlength=count(family_of_row))
        is_large = columns >= LARGE_FAMILY
        number = np.where(is_large, np.cumsum(is_large) - 1, NONE)
        self.of_column: Indices = number[family]
        self.of_row: Indices = number[family_of_row]
        self.widths: Indices = columns[is_large]

    def __len__(self) -> int:
        return len(self.widths)

    def are_in(self, rows: Matrix) -> Mask:
        return np.asarray(abs(rows) @ (self.of_column != NONE) > 0)


class Planner:
    """Batches share nothing, so the plans are the same on any number of `cores`."""

    def __init__(self, program: Program, units: Units, cores: int) -> None:
        self._cores = cores
        batch = np.append(np.cumsum(units.widths) // _BATCH_COLUMNS, NONE)
        of_column, of_row = batch[units.of_column], batch[units.of_row]
        self._batches = [
            _Batch(program, np.flatnonzero(of_column == each), np.flatnonzero(of_row == each))
            for each in np.unique(batch[:-1])
        ]

    def cheapest(self, cost: Floats, deadline: float) -> Floats:
        """With the integers relaxed. Other columns are 0."""
        x = np.zeros(len(cost))
        with ThreadPoolExecutor(self._cores) as pool:  # HiGHS lets go of Python's lock.
            plans = pool.map(lambda batch: batch.cheapest(cost, deadline), self._batches)
            for batch, plan in zip(self._batches, plans, strict=True):
                x[batch.columns] = plan
        return x


class _Batch:
    def __init__(self, program: Program, columns: Indices, rows: Indices) -> None:
        self.columns, self._highs = columns, part_in_highs(program, columns, rows)
        self._highs.setOptionValue("presolve", "off")
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX)

    def cheapest(self, cost: Floats, deadline: float) -> Floats:
        at = self.columns
        self._highs.changeColsCost(len(at), np.arange(len(at)), cost[at])
        if not run(self._highs, deadline):
            raise InfeasibleError
        return np.array(self._highs.getSolution().col_value)
