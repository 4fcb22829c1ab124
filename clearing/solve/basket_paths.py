"""Strong reduced-cost bounds for baskets, from shortest paths through each unit's day.

A basket is a parent offer with its children. Exclusive groups let only one of a unit's baskets win
at a time, so at given prices the unit's best day is a shortest path.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clearing.model.arrays import Floats, Indices, Mask, Matrix, first_indices, max_by, sum_by
from clearing.model.program import NO_BOUND, Program
from clearing.solve.lp import LpSolution, solve_lp
from clearing.solve.milp import INTEGER_TOLERANCE, PresolvedProgram

# Each basket is costed at this fraction of its size, so that none competes with another.
_BASKET_FRACTION = 1e-2
# Duals that prove a family's cost to within this, in the program's units, are optimal.
_DUALITY_TOLERANCE = 1e-5


class ReducedCostBounds(NamedTuple):
    move_cost: Floats
    """For each integer, the least that changing it adds to the relaxation's cost."""
    row_dual: Floats
    reduced_cost: Floats
    """These duals are optimal like the simplex method's, but lie midway between the extremes."""


def reduced_cost_bounds(program: Program, relaxed: LpSolution) -> ReducedCostBounds:
    """Strengthen the relaxation's reduced costs, by shortest paths through each family's baskets.

    The duals of exclusive groups are far from unique, and the simplex method's leave half of the
    reduced costs at 0. But at the relaxation's prices each basket has one net cost, and a family's
    best day is a shortest path along the rows that let only one basket win. So for a loser,

        move cost = shortest path through the basket - shortest path

    and a winner's comes from the paths that avoid it. A family that is no such path keeps the
    relaxation's own duals.
    """
    structure = program.structure
    matrix, (of_column, of_row) = structure.matrix, structure.families
    simplex = ReducedCostBounds(abs(relaxed.reduced_cost), relaxed.row_dual, relaxed.reduced_cost)
    is_exclusive = _is_exclusive_row(program)
    if not is_exclusive.any():
        return simplex
    rows = np.flatnonzero(is_exclusive)[np.argsort(of_row[is_exclusive], kind="stable")]
    graph = _BasketGraph(matrix[rows], of_row[rows], program.upper > 0)
    is_link = ~structure.is_system_row
    net_cost = relaxed.reduced_cost + (relaxed.row_dual * is_link) @ matrix
    at_prices = replace(program, cost=net_cost)
    if (dual := _duals_within_baskets(at_prices, is_link & ~is_exclusive, graph.baskets)) is None:
        return simplex

    basket_cost = (net_cost - dual @ matrix)[graph.baskets]
    dual[rows], basket_move_cost = graph.solve(basket_cost, relaxed.x[graph.baskets])
    reduced_cost = net_cost - dual @ matrix
    move_cost = abs(reduced_cost)
    move_cost[graph.baskets] = basket_move_cost
    is_optimal = _duality_gaps(program, relaxed.x, dual, reduced_cost) < _DUALITY_TOLERANCE
    return ReducedCostBounds(
        np.maximum(simplex.move_cost, move_cost * (is_optimal[of_column] & ~structure.is_system)),
        np.where(is_link & is_optimal[of_row], dual, relaxed.row_dual),
        np.where(is_optimal[of_column], reduced_cost, relaxed.reduced_cost),
    )


def _is_exclusive_row(program: Program) -> Mask:
    """Mark the set-packing rows: a sum of binaries that is at most 1."""
    structure = program.structure
    is_binary = structure.is_integer & (program.lower == 0) & (program.upper <= 1)
    ones = (structure.matrix == 1) @ (is_binary & ~structure.is_system).astype(int)
    is_sum = (ones == np.diff(structure.matrix.indptr)) & (ones > 0)
    return np.asarray(is_sum & (structure.row_upper == 1) & ~structure.is_equality)


def _duals_within_baskets(at_prices: Program, rows: Mask, baskets: Indices) -> Floats | None:
    """Find duals for these rows that pass to each basket just what its children can gain."""
    cost, upper = at_prices.cost.copy(), at_prices.upper.copy()
    cost[baskets], upper[baskets] = -1.0, _BASKET_FRACTION  # The reward draws each to its bound.
    program, zeros = replace(at_prices, cost=cost, upper=upper).with_rows(rows), np.zeros(len(cost))
    presolved = PresolvedProgram(program.with_fixed(program.structure.is_system, zeros))
    highs = presolved.to_highs()
    if not solve_lp(highs, np.inf):
        return None
    dual = np.zeros(len(rows))
    dual[np.flatnonzero(rows)[presolved.rows]] = highs.getSolution().row_dual
    return dual


def _duality_gaps(program: Program, x: Floats, dual: Floats, reduced_cost: Floats) -> Floats:
    """Sum, for each family, how far `x` and these duals are from complementary slackness."""
    structure = program.structure
    bound = np.where(reduced_cost > 0, program.lower, program.upper).clip(-NO_BOUND, NO_BOUND)
    gaps = reduced_cost * (x - bound), dual * (structure.matrix @ x - structure.row_upper)
    return sum_by(np.append(*structure.families), abs(np.concatenate(gaps)))


class _BasketGraph:
    """The acyclic graph whose paths are a family's compatible sets of baskets.

    A node lies on either side of each exclusive row, and a family's nodes are in a line. A basket
    is an edge over the rows that it holds. Leaving a row free is an edge of no cost.
    """

    def __init__(self, rows: Matrix, family: Indices, can_win: Mask) -> None:
        entries = rows.T.tocsr().tocoo()
        column, row = (each[can_win[entries.row]] for each in (entries.row, entries.col))
        self.baskets, first, basket = np.unique(column, return_index=True, return_inverse=True)
        # An edge spans only a basket's first run of consecutive rows. Ignoring its other rows is a
        # relaxation, so the bounds stay valid.
        is_consecutive = row - row[first][basket] == np.arange(len(row)) - first[basket]
        self._basket, self._row = basket[is_consecutive], row[is_consecutive]

        # The edges are the baskets, and then the rows that are left free.
        line = np.unique(family, return_inverse=True)[1]
        first_row = np.append(row[first], np.arange(len(family)))
        self._tail = first_row + line[first_row]
        self._head = self._tail + np.append(np.bincount(self._basket), np.ones(len(family), int))
        self._source = (first_indices(line)[line] + line)[first_row]
        depth = self._tail - self._source
        order = np.argsort(depth, kind="stable")
        self._edges_by_depth = np.split(order, np.flatnonzero(np.diff(depth[order])) + 1)

    def solve(self, cost: Floats, relaxed: Floats) -> tuple[Floats, Floats]:
        """Return the rows' duals and the baskets' move costs, given their costs and values."""
        tail, head, baskets = self._tail, self._head, len(cost)
        cost = np.pad(cost, (0, len(tail) - baskets))
        from_source, to_sink = np.zeros((2, head.max() + 1))
        for edges in self._edges_by_depth:
            np.minimum.at(from_source, head[edges], from_source[tail[edges]] + cost[edges])
        for edges in reversed(self._edges_by_depth):
            np.minimum.at(to_sink, tail[edges], to_sink[head[edges]] + cost[edges])
        detour = from_source[tail] + cost + to_sink[head] - to_sink[self._source]
        if_taken, if_free = detour[:baskets], detour[baskets:]

        # If a winner is dropped, each of its rows is either free or held by a loser.
        has_lost, has_won = relaxed < INTEGER_TOLERANCE, relaxed > 1 - INTEGER_TOLERANCE
        np.minimum.at(if_free, self._row, np.where(has_won, np.inf, if_taken)[self._basket])
        if_dropped = max_by(self._basket, if_free[self._row])
        potential = (from_source - to_sink) / 2
        duals = (potential[head] - potential[tail])[baskets:]
        return duals, np.select([has_lost, has_won], [if_taken, if_dropped])
