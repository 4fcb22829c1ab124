"""A mixed-integer linear program as sparse matrices, and the builder that offers and needs fill."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from clearing.model.arrays import NONE, Floats, Indices, Mask, Matrix, label_components, sum_by
from clearing.model.cuts import Cuts
from clearing.model.expressions import Linear, Rows, Variables
from clearing.model.horizon import Horizon

# Less than this is the solver's noise, in the program's units.
SOLVER_NOISE = 1e-8
# Stands in for a missing bound, so that its product with 0 is 0.
NO_BOUND = 1e100
# A unit has about this many columns over a day. A family of linked services has far fewer.
LARGE_FAMILY = 60


@dataclass(frozen=True, eq=False)
class Structure:
    """What all variants of a program share."""

    matrix: Matrix
    row_upper: Floats
    is_equality: Mask
    is_integer: Mask
    is_system: Mask  # columns of the totals and the needs, rather than of an offer
    unit_money: float

    @cached_property
    def row_lower(self) -> Floats:
        """The lower limit of each row."""
        return np.where(self.is_equality, self.row_upper, -np.inf)

    @cached_property
    def by_column(self) -> Matrix:
        return self.matrix.tocsc()

    @cached_property
    def is_system_row(self) -> Mask:
        return np.asarray(abs(self.matrix) @ self.is_system > 0)

    @cached_property
    def families(self) -> tuple[Indices, Indices]:
        """Of each column and each row: offers joined by links make a family."""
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
    """Minimise `cost @ x`, with `x` between its bounds and `matrix @ x` up to its limit."""

    structure: Structure
    cost: Floats
    lower: Floats
    upper: Floats
    is_strict: bool = False
    """Whether it may well be infeasible by a sliver, which no looser tolerance should hide."""

    def with_bounds(self, variables: Variables, lower: ArrayLike, upper: ArrayLike) -> Self:
        """With other bounds, in MW or whatever the variables count."""
        lowers, uppers = self.lower.copy(), self.upper.copy()
        lowers[variables.column] = variables.to_solver_units(lower)
        uppers[variables.column] = variables.to_solver_units(upper)
        return replace(self, lower=lowers, upper=uppers)

    def with_values(self, variables: Variables, values: ArrayLike) -> Self:
        return self.with_bounds(variables, values, values)

    def with_cost(self, variables: Variables, money_each: ArrayLike) -> Self:
        cost = self.cost.copy()
        cost[variables.column] = (money_each * variables).weight / self.structure.unit_money
        return replace(self, cost=cost)

    def with_fixed(self, columns: Mask, x: Floats) -> Self:
        """With these columns held where `x` has them."""
        lower, upper = (np.where(columns, x, bound) for bound in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def column_mask(self, variables: Iterable[Variables]) -> Mask:
        chosen = np.zeros(len(self.cost), dtype=bool)
        for each in variables:
            chosen[each.column] = True
        return chosen

    def with_freed(self, columns: Mask, like: "Program") -> Self:
        """With these columns between the bounds that they have in another variant."""
        lower, upper = (
            np.where(columns, like.lower, self.lower),
            np.where(columns, like.upper, self.upper),
        )
        return replace(self, lower=lower, upper=upper)

    def with_rows(self, rows: Mask) -> Self:
        """With only these rows."""
        old = self.structure
        matrix, limit, is_equality = old.matrix[rows], old.row_upper[rows], old.is_equality[rows]
        return replace(
            self, structure=replace(old, matrix=matrix, row_upper=limit, is_equality=is_equality)
        )

    def with_implied_bounds(self) -> Self:
        """Fix at 0 what a row leaves no room for, such as the extra volume of a fixed loser."""
        structure, free = self.structure, self.lower < self.upper
        finite_lower = np.maximum(self.lower, -NO_BOUND)
        only_rises = structure.matrix.minimum(0) @ free == 0
        is_full = only_rises & (structure.matrix @ finite_lower >= structure.row_upper)
        # A weight that rounding left in place of 0 holds nothing.
        is_held = (is_full & ~structure.is_system_row) @ abs(structure.matrix) > SOLVER_NOISE
        return self.with_fixed(free & is_held, self.lower)


@dataclass(frozen=True)
class Solution:
    x: Floats
    reduced_cost: Floats
    unit_money: float
    cuts: Cuts
    cut_dual: Floats

    def marginal_cost(self, given: Variables) -> Floats:
        """What one more of each of these fixed inputs would cost, in money."""
        per_unit = self.reduced_cost[given.column] * self.unit_money / given.weight
        return sum_by(given.entry, per_unit, given.size)


class ProgramBuilder:
    """Takes variables, rows and costs in MW and money, and scales them for the solvers.

    A `tight` program has the same optimum, but a relaxation that is closer to it.
    Without `integer`, units may be partly on.
    """

    def __init__(self, horizon: Horizon, *, tight: bool = True, integer: bool = True) -> None:
        self.horizon, self.tight, self.integer = horizon, tight, integer
        self.n_columns = self.n_rows = 0
        self._lower: list[Floats] = []
        self._upper: list[Floats] = []
        self._is_integer: list[Mask] = []
        self._rows: list[Linear] = []
        self._limit: list[Floats] = []
        self._is_equality: list[Mask] = []
        self._costs: list[Linear] = []
        self._bids: list[Linear] = []

    def add_variables(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        where: Mask | None = None,
        *,
        unit: ArrayLike | None = None,
        step: ArrayLike = 0.0,
    ) -> Variables:
        """Variables between these bounds, in MW, MW.s or MWh. Outside `where` they are 0.

        One whose `grain` is above 0 is a multiple of that.
        """
        is_whole = np.greater(step, 0)
        unit = np.where(is_whole, step, self.horizon.unit_mw if unit is None else unit)
        lower, upper, unit, is_whole, chosen = np.broadcast_arrays(
            lower, upper, unit, is_whole, _or_all(where)
        )
        entry = np.flatnonzero(chosen)
        added = Variables(
            len(chosen), entry, self.n_columns + np.arange(len(entry)), unit[entry] * 1.0
        )
        is_whole, lower, upper = (
            is_whole[entry],
            added.to_solver_units(lower),
            added.to_solver_units(upper),
        )
        self._lower.append(lower)
        self._upper.append(np.where(is_whole, np.floor(upper + SOLVER_NOISE), upper))
        self._is_integer.append(is_whole)
        self.n_columns += len(entry)
        return added

    def add_counts(
        self, lower: ArrayLike, upper: ArrayLike, where: Mask | None = None, *, integer: bool = True
    ) -> Variables:
        """Variables that count units, or say yes or no."""
        return self.add_variables(
            lower, upper, where, unit=1.0, step=float(integer and self.integer)
        )

    def add_parameters(self, values: ArrayLike, where: Mask | None = None) -> Variables:
        """Input data as fixed variables: each one's reduced cost is then its price."""
        return self.add_variables(values, values, where)

    def add_totals(self, expression: Linear) -> Variables:
        """Variables that stand for an expression. Bounds would take a share of the prices."""
        total = self.add_variables(np.full(expression.size, -np.inf), np.inf)
        self.add_constraints(total.equals(expression))
        return total

    def add_constraints(
        self, rows: Rows, where: Mask | None = None, unit: ArrayLike | None = None
    ) -> None:
        """Rows in MW, MW.s or MWh, unless they have another `unit`."""
        unit = self.horizon.unit_mw if unit is None else unit
        chosen = np.broadcast_to(_or_all(where), rows.left.size)
        kept = int(chosen.sum())
        self._rows.append(
            (rows.left / unit).sum_by(np.where(chosen, chosen.cumsum() - 1, NONE), kept)
        )
        self._limit.append(np.broadcast_to(np.divide(rows.limit, unit), len(chosen))[chosen])
        self._is_equality.append(np.full(kept, rows.is_equality))
        self.n_rows += kept

    def add_count_constraints(self, rows: Rows, where: Mask | None = None) -> None:
        self.add_constraints(rows, where, unit=1.0)

    def add_cost(self, money: Linear) -> None:
        self._costs.append(money)

    def add_offered_cost(
        self, price: Floats, volume: Linear, floored: Floats | None = None
    ) -> None:
        """An offer's own price, which may be negative. `floored` is that with no price under 0."""
        self.add_cost(price * volume)
        self._bids.append(((price.clip(min=0) if floored is None else floored) - price) * volume)

    def negative_bid_costs(self) -> Floats:
        """What each column would cost more if no offer's price were under 0."""
        bids = Linear.concatenate(self._bids)
        return sum_by(bids.column, bids.weight, self.n_columns) / self.horizon.unit_money

    def build(self, first_system_column: int) -> Program:
        rows, costs = Linear.concatenate(self._rows), Linear.concatenate(self._costs)
        structure = Structure(
            matrix=rows.matrix(self.n_columns),
            row_upper=np.concatenate(self._limit),
            is_equality=np.concatenate(self._is_equality),
            is_integer=np.concatenate(self._is_integer),
            is_system=np.arange(self.n_columns) >= first_system_column,
            unit_money=self.horizon.unit_money,
        )
        cost = sum_by(costs.column, costs.weight, self.n_columns) / structure.unit_money
        return Program(structure, cost, np.concatenate(self._lower), np.concatenate(self._upper))


def _or_all(where: Mask | None) -> Mask | bool:
    return True if where is None else where
