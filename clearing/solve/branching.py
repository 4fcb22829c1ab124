"""Plain branch and bound, for the many small programs of a search that each need few nodes.

On those, an integer solver spends most of its time on presolve, cuts and heuristics. Here a node is
one warm-started LP. The search plunges from the open node with the lowest bound, and branches on
the integer whose two sides are expected to cost most (pseudocost branching).
"""

import heapq
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import highspy
import numpy as np

from clearing.model.arrays import Floats, Indices
from clearing.solve.lp import solve_lp
from clearing.solve.milp import PresolvedProgram

# A value this close to a whole number needs no branch. HiGHS keeps bounds to the same tolerance,
# so with less a branch might change nothing, and a plunge would never end.
_WHOLE_TOLERANCE = 1e-7
# A side that is expected to be free still counts this much, so that the other side ranks it.
_LEAST_RISE = 1e-6
# The guess at a branch's cost counts for this much of one that has been tried.
_GUESS_WEIGHT = 0.5
_DOWN, _UP = 0, 1

Guess = Callable[[Floats], Floats]
"""Given a solution, guesses in any unit what rounding each column down, and up, would cost."""


class _Branch(NamedTuple):
    side: int
    integer: int
    guess: float


class _Node(NamedTuple):
    bound: float
    number: int  # It breaks ties, so that arrays are never compared.
    lower: Floats
    upper: Floats
    branch: _Branch | None = None


class Tree:
    """A search for a solution that beats a cutoff by more than a gap. It can be taken up again.

    Costs are those of the free columns, plus `offset`. Of the fractional integers, only those of
    the highest `rank` are branched on.

    Attributes:
        best: The best solution so far, over all of the program's columns.
        cutoff: Its cost or, until there is one, the cost to beat.
    """

    def __init__(
        self,
        presolved: PresolvedProgram,
        offset: float,
        rank: Indices,
        guess: Guess,
        gap: float,
        cutoff: float,
    ) -> None:
        self._presolved, self._guess, self._gap = presolved, guess, gap
        self._highs, self._integers = presolved.to_highs(), np.flatnonzero(presolved.is_integer)
        self._offset, self._rank = offset, rank[presolved.free[self._integers]]
        self._highs.setOptionValue("presolve", "off")
        self._rises, self._guesses = np.zeros((2, 2, len(self._integers)))
        self._numbers, self._closed_bound = count(1), np.inf
        bounds = presolved.lower[self._integers], presolved.upper[self._integers]
        self._open = [_Node(-np.inf, 0, *bounds)]
        self.best: Floats | None = None
        self.cutoff = cutoff

    @property
    def bound(self) -> float:
        """No solution costs less than this."""
        return min(self.cutoff, self._closed_bound, *(node.bound for node in self._open[:1]))

    @property
    def is_finished(self) -> bool:
        return not self._open or self._open[0].bound >= self.cutoff - self._gap

    def search(self, nodes: int, deadline: float, depth: float = 1.0) -> None:
        """Plunge until about this many more nodes are solved.

        A plunge ends once its cost has gone this `depth` of the way from the bound to the cutoff.
        Deep ones find solutions, and shallow ones raise the bound.

        Raises:
            OutOfTimeError: The deadline passed. The bound still holds.
        """
        while nodes > 0 and not self.is_finished:
            least = self._open[0].bound
            most = least + depth * (self.cutoff - least) if np.isfinite(least) else least
            node: _Node | None = heapq.heappop(self._open)
            try:
                while node and node.bound <= most:
                    node, nodes = self._visit(node, deadline), nodes - 1
            finally:
                if node:
                    heapq.heappush(self._open, node)

    def _visit(self, node: _Node, deadline: float) -> _Node | None:
        """Close a node or branch on it, and return the child to plunge into."""
        cost, x = self._solve(node, deadline)
        if node.branch and np.isfinite(cost):
            side, integer, guess = node.branch
            self._rises[side, integer] += cost - node.bound
            self._guesses[side, integer] += guess
        if x is None:
            self._closed_bound = min(self._closed_bound, cost)
            return None
        values = x[self._integers]
        if not (branches := self._choose_branches(x)):
            self.best, self.cutoff = self._presolved.postsolve(x), cost
            return None
        cheaper, dearer = (self._child(node, each, values, cost) for each in branches)
        heapq.heappush(self._open, dearer)
        return cheaper

    def _solve(self, node: _Node, deadline: float) -> tuple[float, Floats | None]:
        """Return a bound on the node's cost, and its optimum if that is worth a search."""
        highs, statuses, limit = self._highs, highspy.HighsModelStatus, self.cutoff - self._gap
        highs.changeColsBounds(len(self._integers), self._integers, node.lower, node.upper)
        highs.setOptionValue("objective_bound", limit - self._offset)
        if solve_lp(highs, deadline) or highs.getModelStatus() == statuses.kModelEmpty:
            cost = highs.getObjectiveValue() + self._offset
            return cost, np.array(highs.getSolution().col_value) if cost < limit else None
        bounds = {statuses.kInfeasible: np.inf, statuses.kObjectiveBound: limit}
        return bounds.get(highs.getModelStatus(), node.bound), None

    def _choose_branches(self, x: Floats) -> list[_Branch]:
        """Return the two sides of the best branch, the cheaper first, or none if all are whole."""
        values, presolved = x[self._integers], self._presolved
        at = np.flatnonzero(abs(values - np.round(values)) > _WHOLE_TOLERANCE)
        if not len(at):
            return []
        at = at[self._rank[at] == self._rank[at].max()]
        guess = self._guess(presolved.postsolve(x))[:, presolved.free[self._integers[at]]]
        # Each guess is scaled by how that side's guesses have turned out, and how all have.
        usual = self._rises.sum() / self._guesses.sum() if self._guesses.any() else 1.0
        prior = _GUESS_WEIGHT * guess
        expected = guess * (self._rises[:, at] + usual * prior) / (self._guesses[:, at] + prior)
        best = np.argmax(np.maximum(expected, _LEAST_RISE).prod(axis=0))
        sides = np.argsort(expected[:, best], kind="stable")
        return [_Branch(side, at[best], guess[side, best]) for side in sides]

    def _child(self, parent: _Node, branch: _Branch, values: Floats, bound: float) -> _Node:
        lower, upper, at = parent.lower.copy(), parent.upper.copy(), branch.integer
        if branch.side == _UP:
            lower[at] = np.ceil(values[at])
        else:
            upper[at] = np.floor(values[at])
        return _Node(bound, next(self._numbers), lower, upper, branch)
