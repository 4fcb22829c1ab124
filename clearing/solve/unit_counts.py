"""Branch and bound on how many units of each size are on, for a fleet with standard sizes.

A relaxation that runs 4.3 units of one size loses little when one of them is fixed on or off, as
the fraction moves to the next. But it must pay to obey either side of

    sum of on[unit, t] <= 4    or    sum of on[unit, t] >= 5

So these *counts* are branched on first, and single integers only once the counts are whole. HiGHS
takes no priorities for its own branching, so it solves only the LP of each node here.
"""

import heapq
from dataclasses import dataclass, field
from math import inf, log2
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from clearing.model.arrays import NONE, Floats, Indices, Mask, group_ids, max_by, membership_matrix
from clearing.model.program import Program
from clearing.model.subproblem import Model
from clearing.solve.heuristics import NEIGHBOURHOOD_GAP_SHARE, NeighbourhoodSearch
from clearing.solve.incumbent import Incumbent
from clearing.solve.lp import add_rows, solve_lp
from clearing.solve.milp import PresolvedProgram

# Units are of one size if their minimums and their ratings are within this ratio.
_SAME_SIZE = 1.02
# HiGHS is the quicker with fewer commitments than this, or fewer units of each size.
_MIN_COMMITMENTS, _MIN_UNITS_PER_SIZE = 500, 2
# Each stage frees windows of so many periods, and then takes the whole tree to so many nodes.
_STAGES = ((12, 16), (24, 32), (36, inf))
# HiGHS is given a neighbourhood that needs more nodes than this.
_NEIGHBOURHOOD_NODES = 200
# From the first of these on, the whole tree is given up if it would need more than the second.
_FIRST_JUDGED_NODES, _MAX_NODES = 64, 4096
# A value this close to a whole number is not branched on.
_WHOLE_TOLERANCE = 1e-6
# At each node, so many branches whose gains are not yet known are solved on trial.
_TRIAL_BRANCHES = 2
# A side counts as gaining this share of what its node lacks, so that the other side still matters.
_LEAST_GAIN_SHARE = 0.02
# A best-first search meets no solution until its end, so it also dives this often.
_NODES_PER_DIVE = 50
_DEVEX_PRICING = 1  # Steepest edge, HiGHS's default, takes longer to start from a given basis.


def suits_counts(incumbent: Incumbent) -> bool:
    """Whether this is a fleet with convex limits, most of whose MW is in units of shared sizes."""
    program = incumbent.program
    count, rating_mw = _number_counts(incumbent.model, program)
    return bool(
        not incumbent.model.local_cut_generators
        and (count != NONE).sum() >= _MIN_COMMITMENTS
        and rating_mw.sum() >= _MIN_UNITS_PER_SIZE * max_by(count, rating_mw).sum()
    )


def search_by_counts(incumbent: Incumbent) -> None:
    """Improve the best solution in ever longer windows, and raise the bound between them.

    Either may be what keeps the gap open. The whole tree waits for the longer windows, as it grows
    exponentially with the bound that it must reach, and a better solution lowers that.
    """
    neighbourhoods, whole = NeighbourhoodSearch(incumbent), None

    def improve(is_free: Mask) -> None:
        if incumbent.is_finished:
            return
        program = incumbent.with_rest_fixed(is_free, neighbourhoods.centre)
        tree = CountTree(incumbent, program, NEIGHBOURHOOD_GAP_SHARE)
        while tree.is_open and tree.nodes < _NEIGHBOURHOOD_NODES and not incumbent.is_finished:
            tree.expand()
        if tree.bound < tree.goal and not incumbent.is_finished:
            neighbourhoods.solve(is_free)

    improve(neighbourhoods.near_starts_and_stops(reach=1))
    for length, nodes in _STAGES:
        for is_free in neighbourhoods.time_windows(length):
            improve(is_free)
        if incumbent.is_finished:
            return
        whole = whole or CountTree(incumbent, incumbent.program)
        while whole.is_open and whole.nodes < nodes and whole.is_on_course:
            whole.expand()
            incumbent.raise_lower_bound(whole.bound)
        incumbent.raise_lower_bound(whole.bound)


class _Fraction(NamedTuple):
    """A count or an integer whose value is not whole."""

    column: int
    value: float

    @property
    def split(self) -> tuple[int, int]:
        """What a branch on it has in common with the same branch at other nodes."""
        return self.column, int(self.value)

    @property
    def moves(self) -> Floats:
        """How far it is from the whole numbers below and above."""
        return np.array([self.value % 1, 1 - self.value % 1])


class _Branch(NamedTuple):
    column: int
    lower: float
    upper: float


@dataclass(order=True)
class _Node:
    bound: float  # on the extra cost of any solution that obeys `branches`
    branches: tuple[_Branch, ...]
    fractions: list[_Fraction] = field(default_factory=list, compare=False)
    basis: highspy.HighsBasis | None = field(default=None, compare=False)


class CountTree:
    """A best-first search of the incumbent's program, or of one with some of its columns fixed.

    It offers its solutions to the incumbent, and may leave open `gap_share` of the allowed gap.
    """

    def __init__(self, incumbent: Incumbent, program: Program, gap_share: float = 1.0) -> None:
        self._incumbent, self._gap_share = incumbent, gap_share
        self._relaxation = _CountRelaxation(incumbent, program)
        self._leaves = [self._relaxation.solve(_Node(-inf, ()))]
        self._bounds_so_far: list[float] = []
        # Pseudocosts: what each side of a split last added to a bound, for each unit that it moved.
        self._pseudocosts: dict[tuple[int, int], Floats] = {}

    @property
    def nodes(self) -> int:
        return len(self._bounds_so_far)

    @property
    def bound(self) -> float:
        """A lower bound on the extra cost of the program's solutions."""
        return min(self._leaves[0].bound, self._incumbent.upper_bound)

    @property
    def goal(self) -> float:
        """The bound at which the search is done."""
        return self._incumbent.upper_bound - self._gap_share * self._incumbent.allowed_gap

    @property
    def is_open(self) -> bool:
        """Whether the bound is short of the goal, and a branch could raise it."""
        return self.bound < self.goal and bool(self._leaves[0].fractions)

    @property
    def is_on_course(self) -> bool:
        """Whether the goal is in reach, if each doubling of the nodes gains as the last did."""
        if self.nodes < _FIRST_JUDGED_NODES:
            return True
        gain = self.bound - self._bounds_so_far[self.nodes // 2]
        return gain * log2(_MAX_NODES / self.nodes) > self.goal - self.bound

    def expand(self) -> None:
        """Replace the leaf that has the lowest bound by its two children."""
        self._bounds_so_far.append(self.bound)
        for child in self._best_children(heapq.heappop(self._leaves)):
            heapq.heappush(self._leaves, child)
        if self.nodes % _NODES_PER_DIVE == 0:
            self._dive()

    def _dive(self) -> None:
        """Seek a solution below the best leaf, by always taking the cheaper side of a branch."""
        node = self._leaves[0]
        while node.fractions and node.bound < self.goal:
            node = min(self._children(node, node.fractions[0]))

    def _best_children(self, node: _Node) -> list[_Node]:
        """Branch where the product of the two sides' gains is largest (reliability branching)."""
        tried, lacking = {}, self.goal - node.bound
        unknown = [each for each in node.fractions if each.split not in self._pseudocosts]
        for fraction in unknown[:_TRIAL_BRANCHES]:
            tried[fraction] = children = self._children(node, fraction)
            if max(children).bound >= self.goal:
                return children  # One side is done with, so the tree gets no wider.

        def score(fraction: _Fraction) -> float:
            gains = self._pseudocosts.get(fraction.split, 0.0) * fraction.moves
            return float(gains.clip(_LEAST_GAIN_SHARE * lacking, lacking).prod())

        best = max(node.fractions, key=score)
        return tried.get(best) or self._children(node, best)

    def _children(self, node: _Node, fraction: _Fraction) -> list[_Node]:
        column, below = fraction.column, np.floor(fraction.value)
        children = [
            self._relaxation.solve(_Node(node.bound, (*node.branches, side), basis=node.basis))
            for side in (_Branch(column, -inf, below), _Branch(column, below + 1, inf))
        ]
        gains = np.array([child.bound for child in children]) - node.bound
        self._pseudocosts[fraction.split] = gains / fraction.moves
        return children


class _CountRelaxation:
    """The LP of the nodes: a presolved program's columns, and then one for each count."""

    def __init__(self, incumbent: Incumbent, program: Program) -> None:
        self._incumbent, program = incumbent, program.with_implied_bounds()
        self._presolved = presolved = PresolvedProgram(program, incumbent.lp.cuts.rows)
        count, rating_mw = _number_counts(incumbent.model, program)
        count, rating_mw = count[presolved.free], rating_mw[presolved.free]
        members = membership_matrix(count)
        counts, width = members.shape
        integers = np.flatnonzero(presolved.is_integer)
        # The columns to branch on and their units' ratings, in order of priority.
        self._priorities = (
            (width + np.arange(counts), max_by(count, rating_mw)),
            (integers, rating_mw[integers]),
        )
        self._lower = np.append(presolved.lower, members @ presolved.lower)
        self._upper = np.append(presolved.upper, members @ presolved.upper)
        self._branched = np.zeros(0, dtype=np.intp)
        self._highs = highs = presolved.to_highs()
        highs.addVars(counts, self._lower[width:], self._upper[width:])
        add_rows(highs, sparse.hstack([members, -sparse.eye_array(counts)], format="csr"), 0, 0)
        highs.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX_PRICING)
        self._first_rows = highs.getNumRow()

    def solve(self, node: _Node) -> _Node:
        """Solve a node that has its parent's bound and basis. The incumbent tries a whole solution.

        The result has no fractions if it is whole, beaten or infeasible, or if the LP failed.
        """
        incumbent, highs, presolved = self._incumbent, self._highs, self._presolved
        self._move_to(node)
        cutoff = incumbent.upper_bound - incumbent.extra_cost(presolved.fixed)
        highs.setOptionValue("objective_bound", cutoff)
        while solve_lp(highs, incumbent.deadline):
            values = np.array(highs.getSolution().col_value)
            x = presolved.postsolve(values[: len(presolved.free)])
            bound = incumbent.extra_cost(x)
            for columns, rating_mw in self._priorities:
                if fractions := _rank_fractions(columns, values[columns], rating_mw):
                    return _Node(bound, node.branches, fractions, highs.getBasis())
            if not self._add_cuts_against(x):
                if bound < incumbent.upper_bound:
                    incumbent.try_integers(x)
                return _Node(bound, node.branches)
        status = highspy.HighsModelStatus
        is_beaten = highs.getModelStatus() in (status.kObjectiveBound, status.kInfeasible)
        return _Node(incumbent.upper_bound if is_beaten else node.bound, node.branches)

    def _move_to(self, node: _Node) -> None:
        lower, upper, highs = self._lower.copy(), self._upper.copy(), self._highs
        for column, least, most in node.branches:
            lower[column], upper[column] = max(lower[column], least), min(upper[column], most)
        branched = np.array([branch.column for branch in node.branches], dtype=np.intp)
        changed, self._branched = np.union1d(self._branched, branched), branched
        highs.changeColsBounds(len(changed), changed, lower[changed], upper[changed])
        if node.basis:
            if highs.getNumRow() > self._first_rows:  # Cuts that are newer than it start slack.
                known = node.basis.row_status
                newer = highs.getNumRow() - len(known)
                node.basis.row_status = known + [highspy.HighsBasisStatus.kBasic] * newer
            highs.setBasis(node.basis)

    def _add_cuts_against(self, x: Floats) -> bool:
        """Add cuts for the nonlinear limits that `x` violates, and return whether there are any."""
        found = [each.cuts_against(x).rows for each in self._incumbent.model.cut_generators]
        for rows in found:
            limit = -rows @ self._presolved.fixed
            add_rows(self._highs, rows[:, self._presolved.free], -inf, limit)
        return any(rows.shape[0] for rows in found)


def _rank_fractions(columns: Indices, values: Floats, rating_mw: Floats) -> list[_Fraction]:
    """Return the fractions among these columns, from the one that holds the most MW.

    Start-up costs keep a fraction the same over a run of periods, so its middle stands for the run.
    """
    first = np.flatnonzero(abs(np.diff(values, prepend=inf)) > _WHOLE_TOLERANCE)
    length = np.diff(first, append=len(values))
    middle, off_whole = first + length // 2, abs(values - np.round(values))
    merit = off_whole[middle] * rating_mw[middle] * np.sqrt(length)
    ranked = middle[np.argsort(-merit, kind="stable")]
    ranked = ranked[off_whole[ranked] > _WHOLE_TOLERANCE]
    return list(map(_Fraction, columns[ranked].tolist(), values[ranked].tolist()))


def _number_counts(model: Model, program: Program) -> tuple[Indices, Floats]:
    """Return the count that each free commitment is in, and its unit's rating in MW.

    Other columns get `NONE` and 0. The counts of one size are in the order of their periods.
    """
    volume, sales, width = model.volume, model.subproblem.sales, len(program.cost)
    is_free = program.structure.is_integer & (program.lower < program.upper)
    is_output = sales.has_commitment & sales.is_kind("energy")
    # Output is `min_mw * on + ...`, so these terms give each commitment's sale and its minimum.
    is_on = is_free[volume.column] & is_output[volume.entry]
    column, sale, min_mw = volume.column[is_on], volume.entry[is_on], volume.weight[is_on]
    count, rating_mw = np.full(width, NONE), sales.rating_mw[sale]
    count[column] = group_ids(_number_sizes(rating_mw), _number_sizes(min_mw), sales.period[sale])
    return count, max_by(column, rating_mw, width)


def _number_sizes(mw: Floats) -> Indices:
    """Number like figures alike. Each size starts at the smallest figure that has none yet."""
    starts: list[float] = []
    for each in np.unique(mw).tolist():
        if not starts or each > _SAME_SIZE * starts[-1]:
            starts.append(each)
    return np.searchsorted(starts, mw, side="right")
