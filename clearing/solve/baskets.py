"""A long day of baskets, searched and bounded one window of periods at a time.

A basket is a parent offer with its children. Loops and exclusive groups chain a unit's baskets
through the day, so no small set of families holds all that is undecided. But a few periods hold few
real choices while the rest of the day stands still. So the day is cut into `windows`, and:

1. The windows are solved in turn, each with the loops that the earlier ones chose.
2. Until the gap is proven, a tree for each window raises the lower bound. Meanwhile the windows
   that are furthest above their bounds are solved again, with more choices free.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

import numpy as np

from clearing.model.arrays import Floats
from clearing.solve.basket_paths import reduced_cost_bounds
from clearing.solve.branching import Tree
from clearing.solve.heuristics import find_secure_solution
from clearing.solve.incumbent import Incumbent
from clearing.solve.lp import LpSolution, OutOfTimeError
from clearing.solve.milp import SolverLimits
from clearing.solve.windows import TimeSpans, Window, cut_into_windows

# With fewer integer choices than this, a solver does as well with the whole book.
_MIN_CHOICES = 2000
# Each period has an equal part of the allowed gap. A step may leave open this share of its parts.
_STEP_GAP_SHARE = 0.05
# Choices are fixed for only this share of the allowed gap, which shrinks as the answer improves.
_SURE_GAP_SHARE = 0.9
# The trees are for the bound, so their plunges are shallow.
_BOUNDING_DEPTH = 0.1


class _Effort(NamedTuple):
    reach: float  # the share of a window's choices that may change
    nodes: int  # for each step of solving a window
    bounding_nodes: int  # for each window's tree, in each round


_FIRST_EFFORT = _Effort(0.15, 60, 0)
_LATER_EFFORTS = _Effort(0.3, 60, 8), _Effort(0.6, 150, 20), _Effort(1.0, 400, 50)


def search_by_windows(incumbent: Incumbent, relaxed: LpSolution, cores: int = 1) -> bool:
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
    WindowSearch(incumbent, relaxed, spans).run(cores)
    return incumbent.best is not None


class WindowSearch:
    """Improves the incumbent's candidate and its lower bound, one window at a time."""

    def __init__(self, incumbent: Incumbent, relaxed: LpSolution, spans: TimeSpans) -> None:
        self._incumbent, program = incumbent, incumbent.program
        duals = reduced_cost_bounds(program, relaxed)
        self.windows = cut_into_windows(program, spans, relaxed.x, duals)
        self._step_gap = _STEP_GAP_SHARE * incumbent.allowed_gap / spans.periods

    def run(self, cores: int = 1) -> None:
        incumbent = self._incumbent
        x = self._solve_in_turn(self.windows, None, _FIRST_EFFORT, incumbent.lp_deadline)
        if x is None:
            return
        incumbent.propose(x)
        incumbent.try_candidate()
        if not (incumbent.is_proven or incumbent.has_secure_solution):
            find_secure_solution(incumbent)  # Closing the gap may take all the time that is left.
        if not incumbent.is_finished:
            with suppress(OutOfTimeError):
                self._close_gap(cores)
            incumbent.try_candidate()

    @property
    def _x(self) -> Floats:
        assert self._incumbent.candidate is not None
        return self._incumbent.candidate

    def _close_gap(self, cores: int) -> None:
        """In each round, make one move and grow every tree.

        Those share nothing until the round ends, so the result does not depend on the cores.
        """
        incumbent = self._incumbent
        trees, bound_outside = self._start_trees()
        with ThreadPoolExecutor(cores) as pool:  # HiGHS releases the GIL.
            for windows, effort in self._moves(trees):
                deadline, nodes = incumbent.deadline, effort.bounding_nodes
                move = pool.submit(self._solve_in_turn, windows, self._x, effort, deadline)
                growing = [
                    pool.submit(tree.search, nodes, deadline, _BOUNDING_DEPTH) for tree in trees
                ]
                if (x := move.result()) is not None:
                    incumbent.propose(x)
                for each in growing:
                    each.result()
                incumbent.raise_lower_bound(min(sum(tree.bound for tree in trees), bound_outside))
                if incumbent.extra_cost(self._x) - incumbent.lower_bound <= incumbent.allowed_gap:
                    incumbent.try_candidate()
                if incumbent.is_finished:
                    return

    def _start_trees(self) -> tuple[list[Tree], float]:
        """Return a tree for each window, and a bound on the solutions that they leave out.

        Those are the ones with a change whose move cost alone would prove the gap.
        """
        incumbent, trees, bound_outside = self._incumbent, [], np.inf
        enough = max(incumbent.extra_cost(self._x) - _SURE_GAP_SHARE * incumbent.allowed_gap, 0)
        for window in self.windows:
            is_whole = window.relaxed == np.round(window.relaxed)
            is_fixed = window.is_choice & is_whole & (window.move_cost > enough)
            bound_outside = window.move_cost[is_fixed].min(initial=bound_outside)
            trees.append(window.bounding_tree(is_fixed, self._cost_of(window, self._x)))
        return trees, float(bound_outside)

    def _moves(self, trees: Sequence[Tree]) -> Iterator[tuple[list[Window], _Effort]]:
        """Yield each window alone, and then before its neighbours, so that it chooses their loops.

        The window that is furthest above its bound comes first.
        """
        windows = self.windows

        def left_open(at: int) -> float:
            return self._cost_of(windows[at], self._x) - max(trees[at].bound, 0)

        for effort in _LATER_EFFORTS:
            waiting = list(range(len(windows)))
            while waiting:
                waiting.remove(at := max(waiting, key=left_open))
                yield [windows[at]], effort
                neighbours = [windows[x] for x in (at - 1, at + 1) if 0 <= x < len(windows)]
                yield [windows[at], *neighbours], effort

    def _solve_in_turn(
        self, windows: Sequence[Window], known: Floats | None, effort: _Effort, deadline: float
    ) -> Floats | None:
        """Solve these windows, each with what it shares fixed by the earlier ones and the others.

        The others stay as in the `known` solution. Returns None if that is not beaten.
        """
        x = (self._incumbent.relaxed if known is None else known).copy()
        is_decided = np.zeros(len(x), dtype=bool)
        for window in self.windows:
            is_decided[window.columns] |= window not in windows
        to_beat = np.inf if known is None else sum(self._cost_of(each, known) for each in windows)
        for window in windows:
            own, shared = window.columns, window.columns[window.is_shared]
            # The first must gain by itself. Another is solved only if its loops have changed.
            is_first = window is windows[0]
            if known is None or is_first or (x[shared] != known[shared]).any():
                program = window.program.with_fixed(is_decided[own], x[own])
                limits = SolverLimits(deadline - monotonic(), self._step_gap, effort.nodes)
                cutoff = self._cost_of(window, x) if known is not None and is_first else to_beat
                if (found := window.solve(program, effort.reach, limits, cutoff)) is None:
                    return None
                x[own] = found
            is_decided[own] = True
            to_beat -= self._cost_of(window, x)
        return x

    @staticmethod
    def _cost_of(window: Window, x: Floats) -> float:
        return window.extra_cost(x[window.columns])
