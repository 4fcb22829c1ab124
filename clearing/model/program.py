"""A linear cvxpy model, compiled once into the sparse matrices that the search works on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from clearing.arrays import Floats, Indices, Mask, Matrix, components

# cvxpy's default backend is quicker below this many variables, and its COO backend above.
_MANY_VARIABLES = 10_000


@dataclass(frozen=True, eq=False)
class Structure:
    """What all variants of a program share."""

    matrix: Matrix
    is_integer: Mask
    is_system: Mask  # columns of the grid, rather than of an offer
    variables: Sequence[cp.Variable]
    first_column: dict[int, int]

    @cached_property
    def is_system_row(self) -> Mask:
        return np.asarray(abs(self.matrix) @ self.is_system > 0)

    @cached_property
    def families(self) -> tuple[Indices, Indices]:
        """Of each column and each row: offers joined by links make a family."""
        rows, columns = self.matrix.shape
        entries = self.matrix.tocoo()
        own = ~self.is_system_row[entries.row]
        family = components(columns + rows, entries.col[own], columns + entries.row[own])
        return family[:columns], family[columns:]


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `cost @ x`, with `x` and `matrix @ x` between their bounds."""

    structure: Structure
    cost: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats

    def columns(self, variable: cp.Variable) -> Indices:
        # cvxpy leaves out a variable of size 0.
        first = self.structure.first_column[variable.id] if variable.size else 0
        return first + np.arange(variable.size)

    def fixing(self, columns: Indices | Mask, values: ArrayLike) -> Self:
        return self.bounding(columns, values, values)

    def bounding(self, columns: Indices | Mask, lower: ArrayLike, upper: ArrayLike) -> Self:
        lowers, uppers = self.lower.copy(), self.upper.copy()
        lowers[columns], uppers[columns] = lower, upper
        return replace(self, lower=lowers, upper=uppers)

    def pricing(self, columns: Indices, cost: ArrayLike) -> Self:
        costs = self.cost.copy()
        costs[columns] = cost
        return replace(self, cost=costs)

    def tightened(self) -> Self:
        """Fix at 0 what a row leaves no room for, such as the extra volume of a fixed loser."""
        matrix, free = self.structure.matrix, self.lower < self.upper
        floor = np.maximum(self.lower, -1e100)
        only_rises = matrix.minimum(0) @ free == 0
        is_full = only_rises & (matrix @ floor >= self.row_upper) & ~self.structure.is_system_row
        held = free & (is_full @ abs(matrix) > 0)
        return self.fixing(held, self.lower[held])

    def load(self, x: Floats) -> None:
        """Give the model's variables these values, so that its expressions have theirs."""
        for variable in self.structure.variables:
            variable.save_value(x[self.columns(variable)])


def compile_program(
    cost: cp.Expression,
    constraints: Sequence[cp.Constraint],
    system: Sequence[cp.Variable],
) -> Program:
    rows = [constraint for constraint in constraints if constraint.size]
    problem = cp.Problem(cp.Minimize(cost), rows)
    variables = problem.variables()
    is_large = sum(variable.size for variable in variables) > _MANY_VARIABLES
    data = problem.get_problem_data(cp.HIGHS, canon_backend="COO" if is_large else "CPP")[0]
    first_column = dict(data["param_prob"].var_id_to_col)
    matrix = sparse.csr_array(data["A"])
    matrix.eliminate_zeros()
    row, column = (np.arange(size) for size in matrix.shape)

    def columns_of(chosen: Sequence[cp.Variable]) -> Mask:
        mask = np.zeros(len(column), dtype=bool)
        for variable in chosen:
            mask[first_column.get(variable.id, 0) :][: variable.size] = True
        return mask

    # cvxpy puts the equalities first.
    structure = Structure(
        matrix=matrix,
        is_integer=columns_of([v for v in variables if v.attributes["integer"]]),
        is_system=columns_of(system),
        variables=variables,
        first_column=first_column,
    )
    return Program(
        structure=structure,
        cost=data["c"],
        lower=data["lower_bounds"],
        upper=data["upper_bounds"],
        row_lower=np.where(row < data["dims"].zero, data["b"], -np.inf),
        row_upper=data["b"],
    )
