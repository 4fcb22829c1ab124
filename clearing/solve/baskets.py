"""A long day of baskets, searched and bounded one window of periods at a time.

A basket is a parent offer with its children. Loops and exclusive groups chain a unit's baskets
through the day, so no small set of families holds all that is undecided. But a few periods hold few
real choices while the rest of the day stands still. So the day is cut into windows, and:

1. Shortest paths through each unit's baskets give strong reduced-cost bounds.
2. A dive gives a first solution, and fix-and-optimise improves it one window at a time.
3. Lagrangian decomposition gives a lower bound. The cost `c` is split into a `c_w` for each window
   that has the rows `A_w`, and then

       least cost >= sum over windows of min { c_w x : x is integer and meets the rows A_w }
"""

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
from clearing.solve.incumbent import Incumbent
from clearing.solve.lp import LpSolution, solve_lp
from clearing.solve.milp import (
    INTEGER_TOLERANCE,
    PresolvedProgram,
    SolverLimits,
    is_fractional,
    solve_milp,
    solve_milp_without_heuristics,
)

# With fewer integer choices than this, a solver does as well with the whole book.
_MIN_CHOICES = 2000
# A window ends where at most this share of a period's choices go on into the next period.
_MAX_CROSSING_SHARE = 0.25
_DIVE_SHARE = 0.15
# Each period gets an equal part of the allowed gap. A choice is undecided if its reduced-cost bound
# is under this share of its periods' part.
_UNDECIDED_SHARE = 0.3
# A choice's part grows with this power of its length, as long choices are few and lumpy.
_LENGTH_POWER = 1.5
# The search of a window may leave open this share of its periods' part.
_WINDOW_GAP_SHARE = 0.1
_FEW_NODES, _MANY_NODES = 10, 100

# Each basket is costed at this fraction of its size, so that none competes with another.
_BASKET_FRACTION = 1e-2
# Duals that prove a family's cost to within this, in the program's units, are optimal.
_DUALITY_TOLERANCE = 1e-5


def search_by_windows(incumbent: Incumbent, relaxed: LpSolution) -> bool:
    """Search a large book of services with only linear limits, and return whether that succeeded.

    Any other book is left alone.
    """
    model, horizon = incumbent.model, incumbent.model.subproblem.horizon
    is_linear = not len(relaxed.binding_cuts) and not model.local_cut_generators
    is_large = (incumbent.is_integer & ~model.is_volume_step).sum() >= _MIN_CHOICES
    if not (is_large and is_linear) or horizon.has_demand.any():
        return False
    spans = TimeSpans(model)
    # Where most periods stand nearly alone, the usual search is quicker.
    if not 1 < len(spans.windows()) <= len(horizon) // 2:
        return False
    WindowSearch(incumbent, relaxed, spans).run()
    return incumbent.best is not None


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
        # A parent lies wherever its children do, and may itself sell nothing.
        links = structure.matrix[~structure.is_system_row]
        self.first, self.last = self._span(sold + sold @ links.maximum(0).T @ abs(links.minimum(0)))

        # A row lies where all its columns do. The first pass places the totals by their sales, and
        # the second places the constraints by their totals.
        entries, (height, width) = structure.matrix.tocoo(), structure.matrix.shape
        for _ in range(2):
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

    def columns_inside(self, window: range) -> Mask:
        return (self.first >= window.start) & (self.last < window.stop)

    def columns_touching(self, window: range) -> Mask:
        return (self.last >= window.start) & (self.first < window.stop)

    def columns_covering(self, window: range) -> Mask:
        return (self.first <= window.start) & (self.last >= window.stop - 1)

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


class WindowSearch:
    """Improves the incumbent's candidate and its lower bound, one window at a time."""

    def __init__(self, incumbent: Incumbent, relaxed: LpSolution, spans: TimeSpans) -> None:
        self._incumbent, self._spans, self._program = incumbent, spans, incumbent.program
        self._relaxed, self._duals = relaxed.x, reduced_cost_bounds(self._program, relaxed)
        self._gap_per_period = incumbent.allowed_gap / spans.periods
        # Lower bounds on the extra cost: in each window, and of moving any integer that was fixed.
        self._window_bounds, self._bound_outside = dict.fromkeys(spans.windows(), 0.0), np.inf
        # A column's reduced cost is shared evenly by the windows whose rows it is in.
        rows = np.array([spans.rows_in(window) for window in self._window_bounds])
        is_in_window = rows @ abs(self._program.structure.matrix) > 0
        self._cost_share = self._duals.reduced_cost / np.maximum(is_in_window.sum(axis=0), 1)

    def run(self) -> None:
        incumbent = self._incumbent
        if (x := self._dive()) is None:
            return
        incumbent.propose(x)
        for step in self._steps():
            gap = incumbent.extra_cost(self._x) - incumbent.lower_bound
            if incumbent.is_out_of_time or gap <= incumbent.allowed_gap:
                incumbent.try_candidate()
            if incumbent.is_finished:
                return
            step()

    @property
    def _x(self) -> Floats:
        """The incumbent's candidate or, before the dive has found one, the relaxation."""
        candidate = self._incumbent.candidate
        return self._relaxed if candidate is None else candidate

    def _steps(self) -> Iterator[Callable[[], None]]:
        """Yield the steps, quickest first, so that the search can stop after any of them."""
        spans, try_candidate = self._spans, self._incumbent.try_candidate
        for window in self._window_bounds:
            middle = (window.start + window.stop) // 2
            for half in (range(window.start, middle), range(middle, window.stop)):
                yield partial(self._improve, half, spans.columns_inside(half), heuristics=False)
        yield try_candidate
        for window in self._windows_by_gap():
            yield partial(self._raise_bound, window, spans.columns_covering(window), _MANY_NODES)
        for window in self._windows_by_gap():
            yield partial(self._improve, window, spans.columns_touching(window))
            yield try_candidate
        for window in self._windows_by_gap():
            touching = spans.columns_touching(window)
            yield partial(self._raise_bound, window, touching, _FEW_NODES)
            yield partial(self._improve, window, touching, 2 * _UNDECIDED_SHARE)
            yield try_candidate

    def _dive(self) -> Floats | None:
        """Dive among the undecided choices, with the others as the relaxation has them."""
        is_choice = self._spans.is_choice
        is_settled = is_choice & ~self._undecided(_UNDECIDED_SHARE)
        program = self._program.with_fixed(is_settled, np.round(self._relaxed))
        program = program.with_implied_bounds()
        solve = presolved_relaxation_solver(PresolvedProgram(program), self._incumbent.lp_deadline)
        without_steps = replace(program, structure=replace(program.structure, is_integer=is_choice))
        x = dive(solve, without_steps, self._relaxed, _DIVE_SHARE)
        if x is None or not self._incumbent.model.is_volume_step.any():
            return x
        # Volume steps are left to a solver, as rounding them up would soon pass a maximum.
        limits = self._limits(range(self._spans.periods), _FEW_NODES)
        found = solve_milp(_presolve(program, is_choice, np.round(x)), "HIGHS", limits)
        return found.x if found else None

    def _improve(
        self, window: range, among: Mask, share: float = _UNDECIDED_SHARE, heuristics: bool = True
    ) -> None:
        """Fix and optimise: free the undecided choices among these, and their periods' volumes."""
        spans, x = self._spans, self._x
        if not (chosen := among & self._undecided(share)).any():
            return
        reached = range(spans.first[chosen].min(), spans.last[chosen].max() + 1)
        is_free = chosen | (spans.columns_touching(reached) & ~spans.is_choice)
        presolved, limits = _presolve(self._program, ~is_free, x), self._limits(window, _FEW_NODES)
        if heuristics:
            found = solve_milp(presolved, "HIGHS", limits, x)
        else:
            found = solve_milp_without_heuristics(presolved, limits, x)
        if found:
            self._incumbent.propose(found.x)

    def _raise_bound(self, window: range, among: Mask, nodes: int) -> None:
        """Bound a window's extra cost, keeping only these columns' rows and integrality."""
        incumbent, move_cost, x = self._incumbent, self._duals.move_cost, self._x
        has_column = abs(self._program.structure.matrix) @ among > 0
        program = self._lagrangian_subproblem(self._spans.rows_in(window) & has_column)
        # No solution that moves one of these beats the candidate by more than the allowed gap.
        cutoff = incumbent.extra_cost(x) - incumbent.allowed_gap
        is_fixed = incumbent.is_integer & (move_cost > cutoff) & (x == np.round(self._relaxed))
        self._bound_outside = move_cost[is_fixed].min(initial=self._bound_outside)
        presolved = _presolve(program, is_fixed, x)
        presolved.is_integer &= among[presolved.free]
        if found := solve_milp_without_heuristics(presolved, self._limits(window, nodes), x):
            bound = float(program.cost @ (found.x - self._relaxed)) - found.absolute_gap
            self._window_bounds[window] = max(self._window_bounds[window], bound)
            bound_inside = sum(self._window_bounds.values())
            incumbent.raise_lower_bound(float(min(bound_inside, self._bound_outside)))

    def _lagrangian_subproblem(self, rows: Mask) -> Program:
        """Keep these rows of one window, with the cost `c_w = y_w A_w + share of reduced cost`.

        The relaxation is optimal for `c_w`, and over whole windows the `c_w` add up to `c`.
        """
        own = self._program.with_rows(rows)
        is_absent = np.diff(own.structure.by_column.indptr) == 0
        cost = self._duals.row_dual[rows] @ own.structure.matrix + self._cost_share * ~is_absent
        return replace(own, cost=cost).with_fixed(is_absent, self._relaxed)

    def _undecided(self, share: float) -> Mask:
        """Mark the choices that are cheap to change, or that are not as the relaxation has them."""
        spans, relaxed = self._spans, self._relaxed
        part_of_gap = self._gap_per_period * (spans.last - spans.first + 1) ** _LENGTH_POWER
        has_moved = is_fractional(self._program, relaxed) | (np.round(self._x - relaxed) != 0)
        is_cheap: Mask = self._duals.move_cost < share * part_of_gap
        return np.asarray(spans.is_choice & (has_moved | is_cheap))

    def _windows_by_gap(self) -> list[range]:
        """Sort the windows by how far the candidate's cost is above their bound, furthest first."""
        moved = self._x - self._relaxed
        gaps = {
            window: self._lagrangian_subproblem(self._spans.rows_in(window)).cost @ moved - bound
            for window, bound in self._window_bounds.items()
        }
        return sorted(gaps, key=gaps.__getitem__, reverse=True)

    def _limits(self, window: range, nodes: int) -> SolverLimits:
        seconds = self._incumbent.deadline - monotonic()
        return SolverLimits(seconds, _WINDOW_GAP_SHARE * self._gap_per_period * len(window), nodes)


def _presolve(program: Program, is_fixed: Mask, x: Floats) -> PresolvedProgram:
    return PresolvedProgram(program.with_fixed(is_fixed, x).with_implied_bounds())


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
