"""An LP with many equal trips, solved as a far smaller one in which equal units count once.

Every trip's rows hold the period's totals. So where n trips bind, the simplex method takes some n
pivots, and each of them moves all n units.

Colour refinement finds classes of columns, and of rows, that the LP cannot tell apart. Some optimum
has one value in each class, both primal and dual. So it is enough to solve the *folded* LP, with
the sum of each class of columns and one row of each class. Equal units get equal volumes and equal
prices, where a vertex of the whole LP might favour one of them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from clearing.model.arrays import Indices, Matrix, first_indices, membership_matrix
from clearing.model.cuts import TIGHT_CUT_TOLERANCE, CutGenerator, Cuts
from clearing.model.program import Program, Structure
from clearing.model.sales import Sales
from clearing.solve.lp import LinearSolver, LpSolution, NotConvergedError

_Colours = NDArray[np.uint64]

# With fewer trips in a period, the simplex method is quick as it is.
_MANY_TRIPS = 50
# The folded LP starts from cold, so it is used only if it has this many times fewer rows.
_LEAST_REDUCTION = 5
_MAX_ROUNDS = 500
_DEVEX = 1  # HiGHS's code for that rule of pricing


def has_many_trips(sales: Sales) -> bool:
    trips = np.bincount(sales.period[sales.can_trip & sales.is_kind("energy")], minlength=1)
    return bool(trips.max() >= _MANY_TRIPS)


def solver_for(
    sales: Sales, program: Program, cut_generators: Sequence[CutGenerator]
) -> LinearSolver:
    """Return the linear solver that suits a program over these sales."""
    return (FoldingSolver if has_many_trips(sales) else LinearSolver)(program, cut_generators)


class Classes(NamedTuple):
    """The class of each column and of each row of a matrix."""

    of_column: Indices
    of_row: Indices

    @property
    def first_columns(self) -> Indices:
        return first_indices(self.of_column)

    @property
    def first_rows(self) -> Indices:
        return first_indices(self.of_row)

    def sum_columns(self, rows: Matrix) -> Matrix:
        return sparse.csr_array(rows @ membership_matrix(self.of_column).T)


def find_classes(
    matrix: Matrix, of_columns: Sequence[np.ndarray], of_rows: Sequence[np.ndarray]
) -> Classes | None:
    """Group the columns and the rows that are alike, or return None if too few are.

    The first colours are hashes of the given figures, such as costs and bounds. Each step mixes
    into a colour those of its neighbours in the matrix, with their coefficients, until none splits.
    """
    entries = sparse.csr_array((_hash(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    columns, rows, counts = _hash(*of_columns), _hash(*of_rows), (0, 0)
    while counts != (counts := (_count_distinct(columns), _count_distinct(rows))):
        if counts[1] * _LEAST_REDUCTION > len(rows):
            return None
        rows = _scramble(rows + entries @ columns)
        columns = _scramble(columns + rows @ entries)
    return Classes(*(np.unique(each, return_inverse=True)[1] for each in (columns, rows)))


class FoldingSolver(LinearSolver):
    """Solves the folded LP where that is far smaller, and otherwise the whole one."""

    def __init__(self, program: Program, cut_generators: Sequence[CutGenerator]) -> None:
        super().__init__(program, cut_generators)
        # Steepest edge would find a weight for each row after each round of cuts, by dense solves.
        self.highs.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX)

    def solve(
        self, program: Program, tolerance: float = TIGHT_CUT_TOLERANCE, *, retry: bool = True
    ) -> LpSolution:
        for rounds in range(1, _MAX_ROUNDS):
            if (solution := self._solve_folded(program, retry)) is None:
                return super().solve(program, tolerance, retry=retry)
            new_cuts = [
                generator.separate(solution.x, tolerance, self.cuts, rounds)
                for generator in self.cut_generators
            ]
            if not any(new_cuts):
                return solution
            for cuts in filter(None, new_cuts):
                self.add_cuts(cuts)
        raise NotConvergedError("the linear solver did not converge")

    def column_classes(self, program: Program) -> Indices:
        classes = _classes_of(_with_cuts(program, self.cuts))
        return classes.of_column if classes else super().column_classes(program)

    def _solve_folded(self, program: Program, retry: bool) -> LpSolution | None:
        """Solve with the cuts so far. Return None if too little of the LP is alike."""
        whole = _with_cuts(program, self.cuts)
        if (classes := _classes_of(whole)) is None:
            return None
        folded = _fold(whole, classes)
        lp = LinearSolver(folded, [])
        with lp.until(self._deadline):
            found = lp.solve(folded, retry=retry)
        # The members of a class share its dual equally.
        reduced_cost = (found.reduced_cost / np.bincount(classes.of_column))[classes.of_column]
        dual = (found.row_dual / np.bincount(classes.of_row))[classes.of_row]
        row_dual, cut_dual = np.split(dual, [len(program.structure.row_upper)])
        x, unit_money = found.x[classes.of_column], program.structure.unit_money
        return LpSolution(x, reduced_cost, unit_money, self.cuts, cut_dual, row_dual)


def _with_cuts(program: Program, cuts: Cuts) -> Program:
    """Return the program with the cuts as its last rows."""
    old = program.structure
    structure = replace(
        old,
        matrix=sparse.vstack([old.matrix, cuts.rows], format="csr"),
        row_upper=np.pad(old.row_upper, (0, len(cuts))),
        is_equality=np.pad(old.is_equality, (0, len(cuts))),
    )
    return replace(program, structure=structure)


def _classes_of(program: Program) -> Classes | None:
    structure = program.structure
    kinds = structure.is_integer, structure.is_system
    of_columns = program.cost, program.lower, program.upper, *kinds
    return find_classes(structure.matrix, of_columns, (structure.row_upper, structure.is_equality))


def _fold(program: Program, classes: Classes) -> Program:
    old, column, row = program.structure, classes.first_columns, classes.first_rows
    structure = Structure(
        matrix=classes.sum_columns(old.matrix[row]),
        row_upper=old.row_upper[row],
        is_equality=old.is_equality[row],
        is_integer=old.is_integer[column],
        is_system=old.is_system[column],
        unit_money=old.unit_money,
    )
    cost = program.cost[column] * np.bincount(classes.of_column)
    return Program(structure, cost, program.lower[column], program.upper[column], program.is_strict)


def _hash(*figures: np.ndarray) -> _Colours:
    colours = np.zeros(len(figures[0]), np.uint64)
    for each in figures:
        colours = _scramble(colours + (each + 0.0).view(np.uint64))  # Adding 0 turns -0.0 into 0.0.
    return colours


def _scramble(bits: _Colours) -> _Colours:
    """Mix 64 bits as SplitMix64 does, so that sums of different colours do not coincide."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ (bits >> 31))


def _count_distinct(colours: _Colours) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(colours))))
