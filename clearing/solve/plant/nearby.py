"""Better commitments, by small searches around the best answer."""

from collections.abc import Iterator

import numpy as np

from clearing.model.arrays import NONE, Floats, Mask
from clearing.solve.core import WHOLE
from clearing.solve.incumbent import Incumbent

# Each stage lets starts and stops move by so many periods, then frees windows of so many periods.
_STAGES = ((1, 12), (3, 24))
_NODES = 20
# The part of the allowed gap that a search may leave open.
_GAP = 0.1


class Nearby:
    """The columns that are settled stay as the best answer has them."""

    def __init__(self, incumbent: Incumbent, is_settled: Mask | None = None) -> None:
        self._incumbent, self._is_integer = incumbent, incumbent.is_integer
        self._is_open = True if is_settled is None else ~is_settled
        volume, book = incumbent.model.volume, incumbent.model.book
        self._periods, self._period = len(book.horizon), np.full(len(self._is_integer), NONE)
        self._period[volume.column] = book.sales.period[volume.entry]

    def search(self) -> None:
        incumbent = self._incumbent
        for free in self._neighbourhoods():
            if incumbent.is_final:
                return
            gap = _GAP * incumbent.allowed
            incumbent.search(free & self._is_open, self._centre, gap, solver="HIGHS", nodes=_NODES)

    def _neighbourhoods(self) -> Iterator[Mask]:
        incumbent = self._incumbent
        for reach, length in _STAGES:
            before = incumbent.upper
            yield self._near_turns(reach)
            if length < self._periods:
                yield from self._windows(length)
            if incumbent.upper > before - _GAP * incumbent.allowed:
                return  # What is lacking is probably the bound.

    def _near_turns(self, reach: int) -> Mask:
        """A unit's commitments are consecutive columns, in the order of their periods."""
        at = np.flatnonzero(self._is_integer)
        family, on = self._incumbent.program.structure.families[0][at], np.round(self._centre[at])
        is_same = family[1:] == family[:-1]
        is_turn = is_same & (on[1:] != on[:-1])
        chosen = self._is_doubted[at] | np.append(is_turn, False) | np.append(False, is_turn)
        for _ in range(reach):
            before, after = chosen[1:] & is_same, chosen[:-1] & is_same
            chosen |= np.append(before, False) | np.append(False, after)
        free = ~self._is_integer
        free[at] = chosen
        return free

    def _windows(self, length: int) -> Iterator[Mask]:
        """Every unit is free within one, and output may change for half as long on each side."""
        period, half = self._period, length // 2
        for start in range(0, self._periods - half, half):
            inside = (period >= start) & (period < start + length)
            near = (period >= start - half) & (period < start + length + half)
            if (inside & self._is_doubted).any():
                yield np.where(self._is_integer, inside, near) | (period == NONE)

    @property
    def _centre(self) -> Floats:
        best = self._incumbent.best
        return best.x if best else self._incumbent.relaxed

    @property
    def _is_doubted(self) -> Mask:
        """The integers on which the relaxation disagrees."""
        return self._is_integer & (abs(np.round(self._centre) - self._incumbent.relaxed) > WHOLE)
