"""What changing each basket adds to the relaxation's cost at least, and duals that show it.

The duals of exclusive groups are far from unique. In a day of baskets, the simplex method's leave
half of the reduced costs at 0. But at the relaxation's prices each basket has one cost, and a
family's best day is a shortest path along the rows that let only one basket win. A basket's regret
is how much more the best path through it costs.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clearing.model.arrays import Floats, Indices, Mask, Matrix, firsts, largest_by, sum_by
from clearing.model.program import NO_BOUND, Program
from clearing.solve.core import WHOLE
from clearing.solve.highs import run
from clearing.solve.linear import Vertex
from clearing.solve.reduced import Reduced

# Each basket is costed at this share of itself, so that none is in another's way.
_SLIVER = 1e-2
# Duals that prove a family's cost to within this, in the program's units, are optimal.
_NO_GAP = 1e-5


class Regrets(NamedTuple):
    of_columns: Floats
    """For each integer, no less than its reduced cost."""
    row_dual: Floats
    reduced_cost: Floats
    """Optimal like the relaxation's own, but midway between the extremes that paths allow."""


def regrets(program: Program, relaxed: Vertex) -> Regrets:
    """A family that is not such a path keeps the relaxation's own duals."""
    structure = program.structure
    matrix, (of_column, of_row) = structure.matrix, structure.families
    plain = Regrets(abs(relaxed.reduced_cost), relaxed.row_dual, relaxed.reduced_cost)
    is_exclusive = _is_exclusive(program)
    if not is_exclusive.any():
        return plain
    rows = np.flatnonzero(is_exclusive)[np.argsort(of_row[is_exclusive], kind="stable")]
    paths = _Paths(matrix[rows], of_row[rows], program.upper > 0)
    is_own = ~structure.is_system_row
    at_prices = replace(program, cost=relaxed.reduced_cost + (relaxed.row_dual * is_own) @ matrix)
    if (dual := _within_baskets(at_prices, is_own & ~is_exclusive, paths.baskets)) is None:
        return plain

    cost = (at_prices.cost - dual @ matrix)[paths.baskets]
    dual[rows], of_baskets = paths.walk(cost, relaxed.x[paths.baskets])
    reduced_cost = at_prices.cost - dual @ matrix
    regret = abs(reduced_cost)
    regret[paths.baskets] = of_baskets
    is_optimal = _gaps(program, relaxed.x, dual, reduced_cost) < _NO_GAP
    return Regrets(
        np.maximum(plain.of_columns, regret * (is_optimal[of_column] & ~structure.is_system)),
        np.where(is_own & is_optimal[of_row], dual, relaxed.row_dual),
        np.where(is_optimal[of_column], reduced_cost, relaxed.reduced_cost),
    )


def _is_exclusive(program: Program) -> Mask:
    """The rows that let at most one of some binaries be 1."""
    structure = program.structure
    is_binary = structure.is_integer & (program.lower == 0) & (program.upper <= 1)
    ones = (structure.matrix == 1) @ (is_binary & ~structure.is_system).astype(int)
    is_sum = (ones == np.diff(structure.matrix.indptr)) & (ones > 0)
    return np.asarray(is_sum & (structure.limit == 1) & ~structure.is_equality)


def _within_baskets(at_prices: Program, rows: Mask, baskets: Indices) -> Floats | None:
    """Duals for these rows, which pass to each basket just what its children can gain."""
    cost, upper = at_prices.cost.copy(), at_prices.upper.copy()
    cost[baskets], upper[baskets] = -1.0, _SLIVER  # The reward draws each to its bound.
    slivers = replace(at_prices, cost=cost, upper=upper).within(rows)
    reduced = Reduced(slivers.fixing(at_prices.structure.is_system, np.zeros(len(cost))))
    highs = reduced.in_highs()
    if not run(highs, np.inf):
        return None
    dual = np.zeros(len(rows))
    dual[np.flatnonzero(rows)[reduced.rows]] = highs.getSolution().row_dual
    return dual


def _gaps(program: Program, x: Floats, dual: Floats, reduced_cost: Floats) -> Floats:
    """How far each family's cost at `x` lies above the least that these duals prove."""
    structure = program.structure
    of_column, of_row = structure.families
    best = np.where(reduced_cost > 0, program.lower, program.upper).clip(-NO_BOUND, NO_BOUND)
    gaps = reduced_cost * (x - best), dual * (structure.matrix @ x - structure.limit)
    return sum_by(np.append(of_column, of_row), abs(np.concatenate(gaps)))


class _Paths:
    """A node lies on either side of each exclusive row, and a family's nodes are in a line.

    A basket is an edge over the rows that it holds. A row that is left free is an edge of no cost.
    """

    def __init__(self, rows: Matrix, family: Indices, can_win: Mask) -> None:
        entries = rows.T.tocsr().tocoo()
        column, row = (each[can_win[entries.row]] for each in (entries.row, entries.col))
        self.baskets, first, basket = np.unique(column, return_index=True, return_inverse=True)
        # Only a basket's first unbroken run of rows counts. That leaves out rules, but no path.
        is_unbroken = row - row[first][basket] == np.arange(len(row)) - first[basket]
        self._basket, self._row = basket[is_unbroken], row[is_unbroken]

        line = np.unique(family, return_inverse=True)[1]
        first_row = np.append(row[first], np.arange(len(family)))
        self._start = first_row + line[first_row]
        self._end = self._start + np.append(np.bincount(self._basket), np.ones(len(family), int))
        self._origin = (firsts(line)[line] + line)[first_row]
        depth = self._start - self._origin
        order = np.argsort(depth, kind="stable")
        self._in_turn = np.split(order, np.flatnonzero(np.diff(depth[order])) + 1)

    def walk(self, cost: Floats, share: Floats) -> tuple[Floats, Floats]:
        """The rows' duals and the baskets' regrets, from their costs and their relaxed shares."""
        start, end, baskets = self._start, self._end, len(cost)
        cost = np.pad(cost, (0, len(start) - baskets))
        before, after = np.zeros((2, end.max() + 1))
        for at in self._in_turn:
            np.minimum.at(before, end[at], before[start[at]] + cost[at])
        for at in reversed(self._in_turn):
            np.minimum.at(after, start[at], after[end[at]] + cost[at])
        excess = before[start] + cost + after[end] - after[self._origin]
        if_taken, if_free = excess[:baskets], excess[baskets:]

        # Without a winner, each of its rows is free or held by a loser.
        has_lost, has_won = share < WHOLE, share > 1 - WHOLE
        np.minimum.at(if_free, self._row, np.where(has_won, np.inf, if_taken)[self._basket])
        if_dropped = largest_by(self._basket, if_free[self._row])
        midway = (before - after) / 2
        duals = (midway[end] - midway[start])[baskets:]
        return duals, np.select([has_lost, has_won], [if_taken, if_dropped])
