"""A long day of baskets, searched and bounded one window of periods at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from time import monotonic
from typing import NamedTuple

import numpy as np

from clearing.model.arrays import Floats, Indices, Mask, Matrix, first_indices, max_by, sum_by
from clearing.model.program import NO_BOUND, Program
from clearing.model.subproblem import Model
from clearing.solve.heuristics import dive, presolved_relaxation_solver
from clearing.solve.highs import solve_lp
from clearing.solve.incumbent import Incumbent
from clearing.solve.lp import LpSolution
from clearing.solve.milp import (
    INTEGER_TOLERANCE,
    MilpSolution,
    PresolvedProgram,
    SolverLimits,
    is_fractional,
    solve_milp,
    solve_sub_milp,
)

# MERGED: Where in the day each column and row of a program lies, and where the day is nearly cut.


# A window ends where no more than this share of a period's choices go on into the next.
_FEW_GO_ON = 0.25


class Windows:
    """Each column lies in the periods from `first` to `last`. In doubt, that is all of them."""

    def __init__(self, model: Model) -> None:
        subproblem, structure = model.subproblem, model.program.structure
        self._periods = periods = len(subproblem.horizon)
        self.is_choice: Mask = structure.is_integer & ~model.is_volume_step
        sold = model.volume.sum_by(subproblem.sales.period, periods).matrix(len(self.is_choice))
        # A parent lies wherever its children do, and may itself sell nothing.
        links = structure.matrix[~structure.is_system_row]
        sold = abs(sold) + abs(sold) @ links.maximum(0).T @ abs(links.minimum(0))
        self.first, self.last = self._hull(sold)

        # A row lies where all its columns do. Totals learn that from sales, and needs from totals.
        entries = structure.matrix.tocoo()
        for _ in range(2):
            rows = self._common(entries.row, entries.col, self.first, self.last, entries.shape[0])
            first, last = self._common(entries.col, entries.row, *rows, entries.shape[1])
            self.first = np.where(structure.is_system, first, self.first)
            self.last = np.where(structure.is_system, last, self.last)
        self._of_rows = rows[0]

    def natural(self) -> list[range]:
        """The day, cut wherever few choices lie on both sides, as between blocks of four hours."""
        begun, ended = (
            np.bincount(each[self.is_choice], minlength=self._periods)
            for each in (self.first, self.last)
        )
        go_on = np.cumsum(begun - ended)
        ends = np.flatnonzero(go_on[:-1] <= _FEW_GO_ON * (go_on + ended)[:-1]) + 1
        return [range(*pair) for pair in pairwise([0, *ends.tolist(), self._periods])]

    def inside(self, window: range) -> Mask:
        return (self.first >= window.start) & (self.last < window.stop)

    def touching(self, window: range) -> Mask:
        return (self.last >= window.start) & (self.first < window.stop)

    def throughout(self, window: range) -> Mask:
        return (self.first <= window.start) & (self.last >= window.stop - 1)

    def rows(self, window: range) -> Mask:
        """Each row is in just one window of a day."""
        return (self._of_rows >= window.start) & (self._of_rows < window.stop)

    def _hull(self, in_periods: Matrix) -> tuple[Indices, Indices]:
        entries, end = in_periods.tocoo(), self._periods - 1
        first = end - max_by(entries.col, end - entries.row, entries.shape[1], -1)
        last = max_by(entries.col, entries.row, entries.shape[1], -1)
        return np.where(last < 0, 0, first).astype(int), np.where(last < 0, end, last).astype(int)

    def _common(
        self, group: Indices, member: Indices, first: Indices, last: Indices, groups: int
    ) -> tuple[Indices, Indices]:
        """The periods in which all members of each group lie."""
        end = self._periods - 1
        latest_first = max_by(group, first[member], groups)
        earliest_last = end - max_by(group, end - last[member], groups)
        return latest_first.astype(int), earliest_last.astype(int)


# MERGED: What changing each basket adds to the relaxation's cost at least, and duals that show it.
# MERGED:
# MERGED: The duals of exclusive groups are far from unique. In a day of baskets, the simplex method's leave
# MERGED: half of the reduced costs at 0. But at the relaxation's prices each basket has one cost, and a
# MERGED: family's best day is a shortest path along the rows that let only one basket win. A basket's regret
# MERGED: is how much more the best path through it costs.


# Each basket is costed at this share of itself, so that none is in another's way.
_SLIVER = 1e-2
# Duals that prove a family's cost to within this, in the program's units, are optimal.
_NO_GAP = 1e-5


class ReducedCostBounds(NamedTuple):
    of_columns: Floats
    """For each integer, no less than its reduced cost."""
    row_dual: Floats
    reduced_cost: Floats
    """Optimal like the relaxation's own, but midway between the extremes that paths allow."""


def reduced_cost_bounds(program: Program, relaxed: LpSolution) -> ReducedCostBounds:
    """A family that is not such a path keeps the relaxation's own duals."""
    structure = program.structure
    matrix, (of_column, of_row) = structure.matrix, structure.families
    plain = ReducedCostBounds(abs(relaxed.reduced_cost), relaxed.row_dual, relaxed.reduced_cost)
    is_exclusive = _is_exclusive(program)
    if not is_exclusive.any():
        return plain
    rows = np.flatnonzero(is_exclusive)[np.argsort(of_row[is_exclusive], kind="stable")]
    paths = _BasketGraph(matrix[rows], of_row[rows], program.upper > 0)
    is_own = ~structure.is_system_row
    at_prices = replace(program, cost=relaxed.reduced_cost + (relaxed.row_dual * is_own) @ matrix)
    if (dual := _within_baskets(at_prices, is_own & ~is_exclusive, paths.baskets)) is None:
        return plain

    cost = (at_prices.cost - dual @ matrix)[paths.baskets]
    dual[rows], of_baskets = paths.walk(cost, relaxed.x[paths.baskets])
    reduced_cost = at_prices.cost - dual @ matrix
    regret = abs(reduced_cost)
    regret[paths.baskets] = of_baskets
    is_optimal = _duality_gaps(program, relaxed.x, dual, reduced_cost) < _NO_GAP
    return ReducedCostBounds(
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
    return np.asarray(is_sum & (structure.row_upper == 1) & ~structure.is_equality)


def _within_baskets(at_prices: Program, rows: Mask, baskets: Indices) -> Floats | None:
    """Duals for these rows, which pass to each basket just what its children can gain."""
    cost, upper = at_prices.cost.copy(), at_prices.upper.copy()
    cost[baskets], upper[baskets] = -1.0, _SLIVER  # The reward draws each to its bound.
    slivers = replace(at_prices, cost=cost, upper=upper).with_rows(rows)
    reduced = PresolvedProgram(
        slivers.with_fixed(at_prices.structure.is_system, np.zeros(len(cost)))
    )
    highs = reduced.in_highs()
    if not solve_lp(highs, np.inf):
        return None
    dual = np.zeros(len(rows))
    dual[np.flatnonzero(rows)[reduced.rows]] = highs.getSolution().row_dual
    return dual


def _duality_gaps(program: Program, x: Floats, dual: Floats, reduced_cost: Floats) -> Floats:
    """How far each family's cost at `x` lies above the least that these duals prove."""
    structure = program.structure
    of_column, of_row = structure.families
    best = np.where(reduced_cost > 0, program.lower, program.upper).clip(-NO_BOUND, NO_BOUND)
    gaps = reduced_cost * (x - best), dual * (structure.matrix @ x - structure.row_upper)
    return sum_by(np.append(of_column, of_row), abs(np.concatenate(gaps)))


class _BasketGraph:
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
        self._origin = (first_indices(line)[line] + line)[first_row]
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
        has_lost, has_won = share < INTEGER_TOLERANCE, share > 1 - INTEGER_TOLERANCE
        np.minimum.at(if_free, self._row, np.where(has_won, np.inf, if_taken)[self._basket])
        if_dropped = max_by(self._basket, if_free[self._row])
        midway = (before - after) / 2
        duals = (midway[end] - midway[start])[baskets:]
        return duals, np.select([has_lost, has_won], [if_taken, if_dropped])


# MERGED: A long day of baskets, searched and proven a window at a time.
# MERGED:
# MERGED: Loops and exclusive groups chain a unit's offers through the day, so no few families hold all the
# MERGED: doubt. But a few periods do hold few real choices, once the rest of the day stands still. And with
# MERGED: the cost of each loop split between its windows, the windows' own least costs add up to a bound.


# With fewer choices than this, a solver does as well with the whole book.
_MANY_CHOICES = 2000
# Each step of the dive rounds this share of the fractions.
_DIVE_SHARE = 0.15
# These are shares of some periods' part of the allowed gap. A choice in those periods is in doubt
# if its regret is under the first, and a search of them may leave the second open.
_DOUBT, _LEFT_OPEN = 0.3, 0.1
# A choice's part of the gap grows with this power of its length, as long ones are few and lumpy.
_LENGTH_POWER = 1.5
_FEW_NODES, _MANY_NODES = 10, 100

_Solve = Callable[[PresolvedProgram, SolverLimits, Floats], MilpSolution | None]


def search_by_windows(incumbent: Incumbent, relaxed: LpSolution) -> bool:
    """Whether it found an answer. It suits a large book of services with only linear limits."""
    model = incumbent.model
    is_linear = not len(relaxed.binding_cuts) and not model.local_cut_generators
    is_large = (incumbent.is_integer & ~model.is_volume_step).sum() >= _MANY_CHOICES
    if not (is_large and is_linear) or model.subproblem.horizon.has_demand.any():
        return False
    windows = Windows(model)
    # Where most periods stand nearly alone, the usual search is quicker.
    if not 1 < len(windows.natural()) <= len(model.subproblem.horizon) // 2:
        return False
    WindowSearch(incumbent, relaxed, windows).run()
    return incumbent.best is not None


class WindowSearch:
    """It keeps its own answer, as the incumbent solves the whole day for each that it is given."""

    def __init__(self, incumbent: Incumbent, relaxed: LpSolution, windows: Windows) -> None:
        self._incumbent, self._windows, self._program = incumbent, windows, incumbent.program
        self._relaxed = self._x = relaxed.x
        self._regrets = reduced_cost_bounds(self._program, relaxed)
        self._gap_per_period = incumbent.allowed / len(incumbent.model.subproblem.horizon)
        self._bounds = dict.fromkeys(windows.natural(), 0.0)
        self._least_outside = np.inf
        # A column's reduced cost is shared evenly by the windows whose rows it is in.
        rows = np.array([windows.rows(window) for window in self._bounds])
        is_in = rows @ abs(self._program.structure.matrix) > 0
        self._shared_cost = self._regrets.reduced_cost / np.maximum(is_in.sum(axis=0), 1)

    def run(self) -> None:
        if (x := self._dive()) is None:
            return
        self._x, incumbent = self._whole(x), self._incumbent
        for step in self._steps():
            if incumbent.is_late or incumbent.above(self._x) - incumbent.lower <= incumbent.allowed:
                self._hand_over()
            if incumbent.is_final:
                return
            step()

    def _steps(self) -> Iterator[Callable[[], None]]:
        """The quickest come first."""
        windows = self._windows
        for window in self._bounds:
            middle = (window.start + window.stop) // 2
            for half in (range(window.start, middle), range(middle, window.stop)):
                yield partial(self._improve, half, windows.inside(half), _DOUBT, solve_sub_milp)
        yield self._hand_over
        for window in self._furthest_behind():
            yield partial(self._bound, window, windows.throughout(window), _MANY_NODES)
        for window in self._furthest_behind():
            yield partial(self._improve, window, windows.touching(window), _DOUBT, _solve_fully)
            yield self._hand_over
        for window in self._furthest_behind():
            yield partial(self._bound, window, windows.touching(window), _FEW_NODES)
            yield partial(self._improve, window, windows.touching(window), 2 * _DOUBT, _solve_fully)
            yield self._hand_over

    def _dive(self) -> Floats | None:
        is_choice, whole_day = (
            self._windows.is_choice,
            range(len(self._incumbent.model.subproblem.horizon)),
        )
        is_settled = is_choice & ~self._in_doubt(_DOUBT)
        program = self._program.with_fixed(
            is_settled, np.round(self._relaxed)
        ).with_implied_bounds()
        solve = presolved_relaxation_solver(
            PresolvedProgram(program), self._incumbent.linear_deadline
        )
        in_any_volume = replace(program, structure=replace(program.structure, is_integer=is_choice))
        x = dive(solve, in_any_volume, self._relaxed, _DIVE_SHARE)
        if x is None or not self._incumbent.model.is_volume_step.any():
            return x
        # Whole volumes are left to a search, as rounding them up would soon pass a maximum.
        core = PresolvedProgram(program.with_fixed(is_choice, np.round(x)).with_implied_bounds())
        found = solve_milp(core, "HIGHS", self._stop(whole_day, _FEW_NODES))
        return found.x if found else None

    def _improve(self, window: range, among: Mask, doubt: float, solve: _Solve) -> None:
        """Search those of these choices that are in doubt, and the volumes in their periods."""
        windows, x = self._windows, self._x
        if not (chosen := among & self._in_doubt(doubt)).any():
            return
        reached = range(windows.first[chosen].min(), windows.last[chosen].max() + 1)
        free = chosen | (windows.touching(reached) & ~windows.is_choice)
        core = PresolvedProgram(self._program.with_fixed(~free, x).with_implied_bounds())
        found = solve(core, self._stop(window, _FEW_NODES), x)
        if found and self._program.cost @ (found.x - x) < 0:
            self._x = self._whole(found.x)

    def _bound(self, window: range, among: Mask, nodes: int) -> None:
        """Search the window as if its loops were cut, with only the rows of these columns."""
        incumbent, regret, relaxed = self._incumbent, self._regrets.of_columns, self._relaxed
        own = self._priced(
            self._windows.rows(window) & (abs(self._program.structure.matrix) @ among > 0)
        )
        # No answer that changes one of these is cheaper by more than the allowed gap.
        is_settled = incumbent.is_integer & (regret > incumbent.above(self._x) - incumbent.allowed)
        is_settled &= self._x == np.round(relaxed)
        self._least_outside = regret[is_settled].min(initial=self._least_outside)
        core = PresolvedProgram(own.with_fixed(is_settled, self._x).with_implied_bounds())
        core.is_integer &= among[core.free]
        if found := solve_sub_milp(core, self._stop(window, nodes), self._x):
            least = float(own.cost @ (found.x - relaxed)) - found.left_open
            self._bounds[window] = max(self._bounds[window], least)
            incumbent.raise_bound(float(min(sum(self._bounds.values()), self._least_outside)))

    def _priced(self, rows: Mask) -> Program:
        """Some of a window's rows, with all others priced at their duals.

        Nothing in it costs less than the relaxation, and no answer more than it does in the day.
        """
        own = self._program.with_rows(rows)
        is_absent = np.diff(own.structure.by_column.indptr) == 0
        cost = self._regrets.row_dual[rows] @ own.structure.matrix + self._shared_cost * ~is_absent
        return replace(own, cost=cost).with_fixed(is_absent, self._relaxed)

    def _stop(self, window: range, nodes: int) -> SolverLimits:
        seconds = self._incumbent.deadline - monotonic()
        return SolverLimits(seconds, _LEFT_OPEN * self._gap_per_period * len(window), nodes)

    def _in_doubt(self, doubt: float) -> Mask:
        """The choices that are close to changing, or are not as the relaxation has them."""
        windows, relaxed = self._windows, self._relaxed
        allowed = self._gap_per_period * (windows.last - windows.first + 1) ** _LENGTH_POWER
        has_moved = is_fractional(self._program, relaxed) | (np.round(self._x - relaxed) != 0)
        is_close: Mask = self._regrets.of_columns < doubt * allowed
        return np.asarray(windows.is_choice & (has_moved | is_close))

    def _furthest_behind(self) -> list[range]:
        """The windows, by how far the answer's cost in each is above its bound."""
        moved = self._x - self._relaxed
        left_open = {
            window: self._priced(self._windows.rows(window)).cost @ moved - bound
            for window, bound in self._bounds.items()
        }
        return sorted(left_open, key=left_open.__getitem__, reverse=True)

    def _whole(self, x: Floats) -> Floats:
        return np.where(self._incumbent.is_integer, np.round(x), x)

    def _hand_over(self) -> None:
        if self._incumbent.above(self._x) < self._incumbent.upper:
            self._incumbent.consider(self._x)


def _solve_fully(core: PresolvedProgram, stop: SolverLimits, start: Floats) -> MilpSolution | None:
    return solve_milp(core, "HIGHS", stop, start)
