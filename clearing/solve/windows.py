"""A day cut into windows of periods that few offers cross, each with a small program of its own.

The cost `c` is split into a `c_w` for each window that has the rows `A_w`. Solutions of the windows
that agree on the columns which they share make a solution of the day, at the sum of their costs.
Without that agreement, the sum is a lower bound (Lagrangian decomposition):

    least cost >= sum over windows of min { c_w x : x is integer and meets the rows A_w }
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from time import monotonic

import numpy as np

from clearing.model.arrays import Floats, Indices, Mask, Matrix, group_ids, group_sum, max_by
from clearing.model.program import NO_BOUND, Program
from clearing.model.subproblem import Model
from clearing.solve.basket_paths import ReducedCostBounds
from clearing.solve.branching import Tree
from clearing.solve.lp import DUAL_TOLERANCE
from clearing.solve.milp import PresolvedProgram, SolverLimits, solve_milp

# A window ends where at most this share of a period's choices go on into the next period.
_MAX_CROSSING_SHARE = 0.25
# A window cannot see what changing a shared choice does to its neighbour, so it takes that change
# to be this many times dearer.
_SHARED_CAUTION = 10
# A value this close to the relaxation's has not moved.
_MOVE_TOLERANCE = 1e-6
# A row may be over its limit by this, from rounding. The day's own LP holds it exactly.
_ROW_TOLERANCE = 1e-3
# No branch is guessed to move less than this volume, in the program's units.
_LEAST_VOLUME = 1e-3
# A choice lies in one period, joins some, or covers its window. The longest are made first.
_SINGLE, _JOINING, _COVERING = range(3)


class TimeSpans:
    """Where in the day each column and row of a program lies.

    A column spans the periods from `first` to `last`, or the whole day if that is not known.
    A *choice* is an integer that accepts an offer, rather than one that counts volume steps.
    """

    def __init__(self, model: Model) -> None:
        subproblem, structure = model.subproblem, model.program.structure
        self.periods = len(subproblem.horizon)
        self.is_choice: Mask = structure.is_integer & ~model.is_volume_step
        by_period = model.volume.sum_by(subproblem.sales.period, self.periods)
        sold = abs(by_period.matrix(len(self.is_choice)))
        self.volume: Floats = sold.sum(axis=0)
        """What one unit of each column sells, summed over its periods."""
        # A parent lies wherever its children do, and may itself sell nothing.
        links = structure.matrix[~structure.is_system_row]
        under = links.maximum(0).T @ abs(links.minimum(0))
        self.first, self.last = self._span(sold + sold @ under)
        child, parent = under.nonzero()
        self.basket: Indices = np.arange(len(self.is_choice))
        """For each column, the choice that switches it on, or else itself."""
        self.basket[child] = np.where(self.is_choice[child], child, parent)

        # A row lies where all its columns do. The passes place the totals by their sales, then the
        # totals that repeat those, and then the constraints by their totals.
        entries, (height, width) = structure.matrix.tocoo(), structure.matrix.shape
        for _ in range(3):
            of_rows = self._overlap(entries.row, entries.col, self.first, self.last, height)
            first, last = self._overlap(entries.col, entries.row, *of_rows, width)
            self.first = np.where(structure.is_system, first, self.first)
            self.last = np.where(structure.is_system, last, self.last)
        self._period_of_row = of_rows[0]

    def windows(self) -> list[range]:
        """Cut the day wherever few choices lie on both sides, as between blocks of four hours."""
        begun, ended = (
            np.bincount(each[self.is_choice], minlength=self.periods)
            for each in (self.first, self.last)
        )
        crossing = np.cumsum(begun - ended)
        ends = np.flatnonzero(crossing[:-1] <= _MAX_CROSSING_SHARE * (crossing + ended)[:-1]) + 1
        return [range(*pair) for pair in pairwise([0, *ends.tolist(), self.periods])]

    def rows_in(self, window: range) -> Mask:
        """Mark the rows that start in the window, so that each row is in just one window."""
        return (self._period_of_row >= window.start) & (self._period_of_row < window.stop)

    def _span(self, by_period: Matrix) -> tuple[Indices, Indices]:
        """Return each column's first and last period with an entry, or the day's if it has none."""
        entries, end = by_period.tocoo(), self.periods - 1
        first = end - max_by(entries.col, end - entries.row, entries.shape[1], -1)
        last = max_by(entries.col, entries.row, entries.shape[1], -1)
        return np.where(last < 0, 0, first).astype(int), np.where(last < 0, end, last).astype(int)

    def _overlap(
        self, group: Indices, member: Indices, first: Indices, last: Indices, groups: int
    ) -> tuple[Indices, Indices]:
        """Return the first and last period that all the members of each group share."""
        end = self.periods - 1
        latest_first = max_by(group, first[member], groups)
        earliest_last = end - max_by(group, end - last[member], groups)
        return latest_first.astype(int), earliest_last.astype(int)


def cut_into_windows(
    program: Program, spans: TimeSpans, relaxed: Floats, duals: ReducedCostBounds
) -> list["Window"]:
    """Give each window its rows, and the cost `c_w = y_w A_w + share of the reduced cost`.

    The relaxation is optimal for each `c_w`, and the `c_w` add up to `c`.
    """
    matrix, cuts = program.structure.matrix, spans.windows()
    columns_of = [np.unique(matrix[spans.rows_in(periods)].nonzero()[1]) for periods in cuts]
    sharers = np.bincount(np.concatenate(columns_of), minlength=len(relaxed))
    share, is_shared = duals.reduced_cost / np.maximum(sharers, 1), sharers > 1
    windows = []
    for periods, columns in zip(cuts, columns_of, strict=True):
        rows = spans.rows_in(periods)
        own = program.with_rows(rows).with_columns(columns)
        own = replace(own, cost=duals.row_dual[rows] @ own.structure.matrix + share[columns])
        windows.append(Window(periods, own, columns, is_shared, spans, relaxed, duals.move_cost))
    return windows


class Window:
    """One window's program. Its arrays and solutions have only its own `columns` of the day's."""

    def __init__(
        self,
        periods: range,
        program: Program,
        columns: Indices,
        is_shared: Mask,
        spans: TimeSpans,
        relaxed: Floats,
        move_cost: Floats,
    ) -> None:
        """`program` is the window's own, and the arrays after `columns` are the day's."""
        self.periods, self.program, self.columns = periods, program, columns
        self.is_shared, self.is_choice = is_shared[columns], spans.is_choice[columns]
        self.relaxed, self.move_cost = relaxed[columns], move_cost[columns]
        self._first, self._last = spans.first[columns], spans.last[columns]
        self._volume, self._family = spans.volume[columns], program.structure.families[0]
        self._basket = group_ids(spans.basket[columns])
        covers = (self._first <= periods.start) & (self._last >= periods.stop - 1)
        self._rank = np.select([self._first == self._last, covers], [_SINGLE, _COVERING], _JOINING)

    def extra_cost(self, x: Floats) -> float:
        return float(self.program.cost @ (x - self.relaxed))

    def bounding_tree(self, is_fixed: Mask, cutoff: float) -> Tree:
        """Start an exact search, in which these choices stay as the relaxation has them."""
        program = self.program.with_fixed(is_fixed, np.round(self.relaxed))
        return self._tree(program, self.is_choice, 0.0, cutoff)

    def solve(
        self, program: Program, reach: float, limits: SolverLimits, cutoff: float = np.inf
    ) -> Floats | None:
        """Find a good solution of a variant of the program, by relax-and-fix.

        The choices that cover the window are made first, with the shorter ones relaxed. Then come
        the others that join periods, and then those of each period alone. So the searches add up,
        where in one tree they would multiply.

        Args:
            program: The window's program, perhaps with some shared columns fixed.
            reach: The share of the choices that may change in the first two steps.
            limits: Each step gets the nodes, and the gap for each of its periods.
            cutoff: The extra cost to beat. The result is None if that is not done.
        """
        deadline, nodes = monotonic() + limits.seconds, limits.nodes or 1
        x = self.relaxed.clip(program.lower, program.upper)
        for is_in_step, joins_periods in self._steps():
            is_chosen = is_in_step & self.is_choice
            is_kept = self._out_of_reach(x, reach) if joins_periods else ~is_in_step
            gap = limits.absolute_gap * (len(self.periods) if joins_periods else 1)
            tree = self._tree(program.with_fixed(is_kept, x), is_chosen, gap, cutoff)
            tree.search(nodes, deadline)
            if tree.best is None or self._breaks_a_row(x := tree.best):
                return None
            x = np.where(self.is_choice & (abs(x - x.round()) <= _MOVE_TOLERANCE), x.round(), x)
            program = program.with_fixed(is_chosen, x)
        return self._in_volume_steps(program, x, limits._replace(seconds=deadline - monotonic()))

    def _steps(self) -> Iterator[tuple[Mask, bool]]:
        """Yield the columns of each step, and whether they join periods."""
        yield self._rank == _COVERING, True
        yield self._rank == _JOINING, True
        is_single = self._first == self._last
        for period in np.unique(self._first[self.is_choice & is_single]):
            yield is_single & (self._first == period), False

    def _breaks_a_row(self, x: Floats) -> bool:
        """No tree sees a row whose columns are all fixed, as by two neighbours' rival loops."""
        structure = self.program.structure
        return bool((structure.matrix @ x > structure.row_upper + _ROW_TOLERANCE).any())

    def _in_volume_steps(self, program: Program, x: Floats, limits: SolverLimits) -> Floats | None:
        """Leave any volume steps to a solver, as there are too many for plain branching."""
        presolved = PresolvedProgram(program.with_fixed(self.is_choice, x).with_implied_bounds())
        if not presolved.is_integer.any():
            return x
        gap = limits.absolute_gap * len(self.periods)
        found = solve_milp(presolved, "HIGHS", limits._replace(absolute_gap=gap))
        return np.where(program.structure.is_integer, found.x.round(), found.x) if found else None

    def _out_of_reach(self, x: Floats, reach: float) -> Mask:
        """Mark the offers that are dearest to change, except in a family that has changed."""
        program, is_choice = self.program, self.is_choice
        span = np.minimum(program.upper - program.lower, NO_BOUND)
        per_period = self.move_cost * span / np.maximum(self._last - self._first + 1, 1)
        dear = per_period[is_choice & (per_period > DUAL_TOLERANCE)]
        limit = np.quantile(dear, reach) if len(dear) else np.inf
        is_dear = per_period * np.where(self.is_shared, _SHARED_CAUTION, 1) > limit
        has_moved = is_choice & (abs(x - self.relaxed) > _MOVE_TOLERANCE)
        is_settled = (group_sum(self._family, has_moved) == 0) & ~program.structure.is_system
        return np.asarray(is_dear & is_settled & (is_choice | (x == 0)))

    def _tree(self, program: Program, is_integer: Mask, gap: float, cutoff: float) -> Tree:
        presolved = PresolvedProgram(program.with_implied_bounds())
        presolved.is_integer = is_integer[presolved.free]
        volume = self._volume * (program.lower < program.upper)

        def guess(x: Floats) -> Floats:
            """Prices move with the volume that a branch shifts, so its cost is that squared."""
            own = group_sum(self._basket, volume * x)
            rivals = group_sum(self._family, volume * x) - own
            return np.asarray(
                (abs(np.array([own, rivals + volume * (1 - x)])) + _LEAST_VOLUME) ** 2
            )

        return Tree(presolved, self.extra_cost(presolved.fixed), self._rank, guess, gap, cutoff)
