"""A mixed-integer linear program as sparse matrices, and the builder that fills it.

Suppliers and constraints write their rows in MW and money. The builder scales them to the solver
units of the `Horizon`, which are what a `Program` and a `Solution` hold.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from clearing.caching import cached_property
from clearing.model.arrays import NONE, Floats, Indices, Mask, Matrix, label_components, sum_by
from clearing.model.cuts import Cuts
from clearing.model.expressions import Linear, Rows, Variables
from clearing.model.horizon import Horizon

# A value under this, in solver units, is numerical noise.
SOLVER_NOISE = 1e-8
# A finite stand-in for an infinite bound, whose product with 0 is 0 rather than NaN.
NO_BOUND = 1e100
# A generating unit has about this many columns over a day. Linked services have far fewer.
LARGE_FAMILY = 60


@dataclass(frozen=True, eq=False)
class Structure:
    """The rows and the column types, which all variants of a program share."""

    matrix: Matrix
    row_upper: Floats
    is_equality: Mask
    is_integer: Mask
    is_system: Mask  # the columns of totals and constraints, rather than of offers
    unit_money: float
    is_presolved: bool = False  # whether its redundant rows have been removed

    @cached_property
    def row_lower(self) -> Floats:
        return np.where(self.is_equality, self.row_upper, -np.inf)

    @cached_property
    def by_column(self) -> Matrix:
        return self.matrix.tocsc()

    @cached_property
    def is_system_row(self) -> Mask:
        """The rows that have a system column. These are all that couple unlinked offers."""
        return np.asarray(abs(self.matrix) @ self.is_system > 0)

    @cached_property
    def families(self) -> tuple[Indices, Indices]:
        """The family of each column and of each row: its block, once system rows are removed."""
        rows, columns = self.matrix.shape
        entries = self.matrix.tocoo()
        own = ~self.is_system_row[entries.row]
        family = label_components(columns + rows, entries.col[own], columns + entries.row[own])
        return family[:columns], family[columns:]

    @cached_property
    def has_large_families(self) -> bool:
        """Whether most columns are in large families, as of committed units or looped baskets."""
        family = self.families[0]
        return bool(np.median(np.bincount(family)[family]) >= LARGE_FAMILY)


@dataclass(frozen=True, eq=False)
class Program:
    """The program::

        minimise    cost @ x
        subject to  row_lower <= matrix @ x <= row_upper
                    lower <= x <= upper, with x integer where is_integer

    It is immutable. The `with_` methods return variants.
    """

    structure: Structure
    cost: Floats
    lower: Floats
    upper: Floats
    is_strict: bool = False
    """Whether it may be only just infeasible, so that no looser tolerance may be tried on it."""

    def with_bounds(self, variables: Variables, lower: ArrayLike, upper: ArrayLike) -> Self:
        """Set the bounds of some variables, in MW or whatever else they count."""
        lowers, uppers = self.lower.copy(), self.upper.copy()
        lowers[variables.column] = variables.to_solver_units(lower)
        uppers[variables.column] = variables.to_solver_units(upper)
        return replace(self, lower=lowers, upper=uppers)

    def with_values(self, variables: Variables, values: ArrayLike) -> Self:
        """Fix some variables, in MW or whatever else they count."""
        return self.with_bounds(variables, values, values)

    def with_cost(self, variables: Variables, money_each: ArrayLike) -> Self:
        """Set the cost of some variables, in money for each MW or whatever else they count."""
        cost = self.cost.copy()
        cost[variables.column] = (money_each * variables).weight / self.structure.unit_money
        return replace(self, cost=cost)

    def with_fixed(self, columns: Mask, x: Floats) -> Self:
        """Fix these columns at their values in the solution `x`."""
        lower, upper = (np.where(columns, x, bound) for bound in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def with_freed(self, columns: Mask, like: "Program") -> Self:
        """Give these columns the bounds that they have in another variant."""
        lower = np.where(columns, like.lower, self.lower)
        upper = np.where(columns, like.upper, self.upper)
        return replace(self, lower=lower, upper=upper)

    def with_rows(self, rows: Mask) -> Self:
        """Keep only these rows."""
        old = self.structure
        matrix, upper, is_equality = old.matrix[rows], old.row_upper[rows], old.is_equality[rows]
        structure = replace(old, matrix=matrix, row_upper=upper, is_equality=is_equality)
        return replace(self, structure=structure)

    def with_columns(self, columns: Indices) -> Self:
        """Keep only these columns."""
        old = self.structure
        is_integer, is_system = old.is_integer[columns], old.is_system[columns]
        matrix = old.matrix[:, columns]
        structure = replace(old, matrix=matrix, is_integer=is_integer, is_system=is_system)
        cost, lower, upper = (each[columns] for each in (self.cost, self.lower, self.upper))
        return replace(self, structure=structure, cost=cost, lower=lower, upper=upper)

    def with_implied_bounds(self) -> Self:
        """Fix at its lower bound each column that a row leaves no room to rise.

        An example is the volume of an offer whose binary is fixed at 0.
        """
        structure, free = self.structure, self.lower < self.upper
        finite_lower = np.maximum(self.lower, -NO_BOUND)
        only_rises = structure.matrix.minimum(0) @ free == 0
        is_full = only_rises & (structure.matrix @ finite_lower >= structure.row_upper)
        # A coefficient that is only a rounding error fixes nothing.
        is_held = (is_full & ~structure.is_system_row) @ abs(structure.matrix) > SOLVER_NOISE
        return self.with_fixed(free & is_held, self.lower)

    def column_mask(self, variables: Iterable[Variables]) -> Mask:
        """Return which columns belong to any of these variables."""
        mask = np.zeros(len(self.cost), dtype=bool)
        for each in variables:
            mask[each.column] = True
        return mask


@dataclass(frozen=True)
class Solution:
    """The primal and dual solution of an LP, with the cuts that it was solved under."""

    x: Floats
    reduced_cost: Floats
    unit_money: float
    cuts: Cuts
    cut_dual: Floats

    def marginal_cost(self, given: Variables) -> Floats:
        """Return the cost in money of one more MW, or other unit, of each of these parameters."""
        per_unit = self.reduced_cost[given.column] * self.unit_money / given.weight
        return sum_by(given.entry, per_unit, given.size)


class ProgramBuilder:
    """Collects variables, rows and costs in MW and money, and scales them for the solvers.

    Every method takes whole vectors, and broadcasts scalars. `where` selects the entries that get
    a column or a row. The other entries of a vector of variables are the constant 0.

    Args:
        horizon: The periods, which set the scaling.
        tight: Whether to strengthen the formulation. The optimum stays the same, but the LP
            relaxation is closer to it.
        integer: Whether counts are integers. If not, units may be partly on.
    """

    def __init__(self, horizon: Horizon, *, tight: bool = True, integer: bool = True) -> None:
        self.horizon, self.tight, self.integer = horizon, tight, integer
        self.n_columns = self.n_rows = 0
        self._lower: list[Floats] = []
        self._upper: list[Floats] = []
        self._is_integer: list[Mask] = []
        self._rows: list[Linear] = []
        self._row_upper: list[Floats] = []
        self._is_equality: list[Mask] = []
        self._costs: list[Linear] = []
        self._negative_bids: list[Linear] = []

    def add_variables(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        where: Mask | bool = True,
        *,
        unit: ArrayLike | None = None,
        step: ArrayLike = 0.0,
    ) -> Variables:
        """Add variables in MW, MW.s or MWh, each a multiple of its `step` if that is above 0.

        `unit` is the amount that the solver sees as 1, if that is not the horizon's `unit_mw`.
        """
        is_integer = np.greater(step, 0)
        unit = np.where(is_integer, step, self.horizon.unit_mw if unit is None else unit)
        lower, upper, unit, is_integer, chosen = np.broadcast_arrays(
            lower, upper, unit, is_integer, where
        )
        entry = np.flatnonzero(chosen)
        column = self.n_columns + np.arange(len(entry))
        added = Variables(len(chosen), entry, column, unit[entry] * 1.0)
        is_integer, upper = is_integer[entry], added.to_solver_units(upper)
        self._lower.append(added.to_solver_units(lower))
        self._upper.append(np.where(is_integer, np.floor(upper + SOLVER_NOISE), upper))
        self._is_integer.append(is_integer)
        self.n_columns += len(entry)
        return added

    def add_counts(
        self, lower: ArrayLike, upper: ArrayLike, where: Mask | bool = True, *, integer: bool = True
    ) -> Variables:
        """Add unscaled variables: binaries, or counts of generating units."""
        step = float(integer and self.integer)
        return self.add_variables(lower, upper, where, unit=1.0, step=step)

    def add_parameters(self, values: ArrayLike, where: Mask | bool = True) -> Variables:
        """Add input data as fixed variables, so that the reduced cost of each is its price."""
        return self.add_variables(values, values, where)

    def add_totals(self, expression: Linear) -> Variables:
        """Add variables that equal an expression. They are free, as a bound would take a dual."""
        total = self.add_variables(np.full(expression.size, -np.inf), np.inf)
        self.add_constraints(total.equals(expression))
        return total

    def add_constraints(
        self, rows: Rows, where: Mask | bool = True, unit: ArrayLike | None = None
    ) -> None:
        """Add rows in MW, MW.s or MWh, which are divided by `unit` or the horizon's `unit_mw`."""
        unit = self.horizon.unit_mw if unit is None else unit
        chosen = np.broadcast_to(where, rows.left.size)
        n_added, row = int(chosen.sum()), np.where(chosen, chosen.cumsum() - 1, NONE)
        self._rows.append((rows.left / unit).sum_by(row, n_added))
        self._row_upper.append(np.broadcast_to(np.divide(rows.limit, unit), len(chosen))[chosen])
        self._is_equality.append(np.full(n_added, rows.is_equality))
        self.n_rows += n_added

    def add_count_constraints(self, rows: Rows, where: Mask | bool = True) -> None:
        """Add unscaled rows over binaries and counts."""
        self.add_constraints(rows, where, unit=1.0)

    def add_cost(self, money: Linear) -> None:
        """Add the sum of an expression's entries to the objective."""
        self._costs.append(money)

    def add_offered_cost(
        self, price: Floats, volume: Linear, floored: Floats | None = None
    ) -> None:
        """Add `price * volume` to the objective, for a price that a provider may make negative.

        `floored` is what `price` would be if no offered price were under 0. It is needed only
        where `price` is a difference of offered prices.
        """
        self.add_cost(price * volume)
        floored = price.clip(min=0) if floored is None else floored
        self._negative_bids.append((floored - price) * volume)

    def negative_bid_costs(self) -> Floats:
        """Return what each column would cost more if negative offered prices were raised to 0."""
        return self._cost_by_column(self._negative_bids)

    def build(self, first_system_column: int) -> Program:
        """Assemble the program. The columns before `first_system_column` are those of offers."""
        structure = Structure(
            matrix=Linear.concatenate(self._rows).matrix(self.n_columns),
            row_upper=np.concatenate(self._row_upper),
            is_equality=np.concatenate(self._is_equality),
            is_integer=np.concatenate(self._is_integer),
            is_system=np.arange(self.n_columns) >= first_system_column,
            unit_money=self.horizon.unit_money,
        )
        cost = self._cost_by_column(self._costs)
        return Program(structure, cost, np.concatenate(self._lower), np.concatenate(self._upper))

    def _cost_by_column(self, costs: list[Linear]) -> Floats:
        terms = Linear.concatenate(costs)
        return sum_by(terms.column, terms.weight, self.n_columns) / self.horizon.unit_money
