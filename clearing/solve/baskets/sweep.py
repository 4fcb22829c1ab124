"""A long day of baskets, searched and proven a window at a time.

Loops and exclusive groups chain a unit's offers through the day, so no few families hold all the
doubt. But a few periods do hold few real choices, once the rest of the day stands still. And with
the cost of each loop split between its windows, the windows' own least costs add up to a bound.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from time import monotonic

import numpy as np

from clearing.model.arrays import Floats, Mask
from clearing.model.program import Program
from clearing.solve.baskets.regrets import regrets
from clearing.solve.baskets.windows import Windows
from clearing.solve.core import is_fractional
from clearing.solve.dive import dive, solver_of
from clearing.solve.incumbent import Incumbent
from clearing.solve.integer import solve_integers, solve_leanly
from clearing.solve.linear import Vertex
from clearing.solve.reduced import Reduced
from clearing.solve.stop import Found, Stop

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

_Solve = Callable[[Reduced, Stop, Floats], Found | None]


def swept(incumbent: Incumbent, relaxed: Vertex) -> bool:
    """Whether it found an answer. It suits a large book of services with only linear limits."""
    model = incumbent.model
    is_linear = not len(relaxed.binding_cuts) and not model.local_curves
    is_large = (incumbent.is_integer & ~model.is_whole_volume).sum() >= _MANY_CHOICES
    if not (is_large and is_linear) or model.book.horizon.has_demand.any():
        return False
    windows = Windows(model)
    # Where most periods stand nearly alone, the usual search is quicker.
    if not 1 < len(windows.natural()) <= len(model.book.horizon) // 2:
        return False
    Sweep(incumbent, relaxed, windows).run()
    return incumbent.best is not None


class Sweep:
    """It keeps its own answer, as the incumbent solves the whole day for each that it is given."""

    def __init__(self, incumbent: Incumbent, relaxed: Vertex, windows: Windows) -> None:
        self._incumbent, self._windows, self._program = incumbent, windows, incumbent.program
        self._relaxed = self._x = relaxed.x
        self._regrets = regrets(self._program, relaxed)
        self._gap_per_period = incumbent.allowed / len(incumbent.model.book.horizon)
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
                yield partial(self._improve, half, windows.inside(half), _DOUBT, solve_leanly)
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
            range(len(self._incumbent.model.book.horizon)),
        )
        is_settled = is_choice & ~self._in_doubt(_DOUBT)
        program = self._program.fixing(is_settled, np.round(self._relaxed)).tightened()
        solve = solver_of(Reduced(program), self._incumbent.linear_deadline)
        in_any_volume = replace(program, structure=replace(program.structure, is_integer=is_choice))
        x = dive(solve, in_any_volume, self._relaxed, _DIVE_SHARE)
        if x is None or not self._incumbent.model.is_whole_volume.any():
            return x
        # Whole volumes are left to a search, as rounding them up would soon pass a maximum.
        core = Reduced(program.fixing(is_choice, np.round(x)).tightened())
        found = solve_integers(core, "HIGHS", self._stop(whole_day, _FEW_NODES))
        return found.x if found else None

    def _improve(self, window: range, among: Mask, doubt: float, solve: _Solve) -> None:
        """Search those of these choices that are in doubt, and the volumes in their periods."""
        windows, x = self._windows, self._x
        if not (chosen := among & self._in_doubt(doubt)).any():
            return
        reached = range(windows.first[chosen].min(), windows.last[chosen].max() + 1)
        free = chosen | (windows.touching(reached) & ~windows.is_choice)
        core = Reduced(self._program.fixing(~free, x).tightened())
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
        core = Reduced(own.fixing(is_settled, self._x).tightened())
        core.is_integer &= among[core.free]
        if found := solve_leanly(core, self._stop(window, nodes), self._x):
            least = float(own.cost @ (found.x - relaxed)) - found.left_open
            self._bounds[window] = max(self._bounds[window], least)
            incumbent.raise_bound(float(min(sum(self._bounds.values()), self._least_outside)))

    def _priced(self, rows: Mask) -> Program:
        """Some of a window's rows, with all others priced at their duals.

        Nothing in it costs less than the relaxation, and no answer more than it does in the day.
        """
        own = self._program.within(rows)
        is_absent = np.diff(own.structure.by_column.indptr) == 0
        cost = self._regrets.row_dual[rows] @ own.structure.matrix + self._shared_cost * ~is_absent
        return replace(own, cost=cost).fixing(is_absent, self._relaxed)

    def _stop(self, window: range, nodes: int) -> Stop:
        seconds = self._incumbent.deadline - monotonic()
        return Stop(seconds, _LEFT_OPEN * self._gap_per_period * len(window), nodes)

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


def _solve_fully(core: Reduced, stop: Stop, start: Floats) -> Found | None:
    return solve_integers(core, "HIGHS", stop, start)
