"""How a generator's periods bear on each other: starts, times on and off, and ramps."""

import cvxpy as cp
import numpy as np

from clearing.arrays import NONE, Indices, Mask, largest_by, numbered, picking
from clearing.fleet import SAME_TIME_H, Fleet, joins_periods
from clearing.model.units import Some, between, times


class Commitment:
    """What happened before the first period is held in variables too, for a study to set."""

    def __init__(self, fleet: Fleet, mw: float, on: cp.Expression, output: cp.Expression) -> None:
        self._fleet, self._mw, self._on = fleet, mw, on
        is_linked = np.array([joins_periods(offer) for offer in fleet.offers])[fleet.offer]
        is_linked &= fleet.is_generator
        first = is_linked & (fleet.previous == NONE)
        self._first_of = np.flatnonzero(fleet.previous == NONE)[fleet.offer]
        self.on_before = Some(first, fleet.units_on_before, fleet.units_on_before)
        self.output_before = Some(
            first & fleet.is_ramped,
            fleet.units_on_before * fleet.min_mw / mw,
            fleet.units_on_before * fleet.max_mw / mw,
        )

        self.start_at = _start_decisions(fleet, is_linked)
        self.start = between(0, largest_by(self.start_at, fleet.units * ~fleet.is_too_soon))
        self.starts = picking(self.start_at, self.start.size) @ self.start
        self._stops = self._earlier(fleet.previous, on, self.on_before) + self.starts - on

        # Units that an earlier start keeps on, or an earlier stop keeps off.
        self.held_on, self.held_off = (
            Some(fleet.is_flexible & (fleet.start_h < length_h - SAME_TIME_H), 0, 0)
            for length_h in (fleet.min_up_h, fleet.min_down_h)
        )
        self.constraints = [
            self._stops[np.flatnonzero(is_linked)] >= 0,
            self._stay_on(),
            self._stay_off(),
            *self._ramp(output),
        ]

    def _earlier(self, slot: Indices, values: cp.Expression, initial: Some) -> cp.Expression:
        """The values in these slots, and the initial ones where there is no such slot."""
        size = len(self._fleet)
        before_all = picking(np.where(slot == NONE, self._first_of, NONE), size)
        return picking(slot, size) @ values + before_all @ initial.spread

    def _stay_on(self) -> cp.Constraint:
        fleet = self._fleet
        recent_starts = fleet.window(fleet.min_up_h)[0] @ self.starts + self.held_on.spread
        rows = np.flatnonzero(fleet.is_flexible & (fleet.min_up_h > 0))
        return (recent_starts - self._on)[rows] <= 0

    def _stay_off(self) -> cp.Constraint:
        """Only a unit that was off before the window can start within it."""
        fleet = self._fleet
        window, before = fleet.window(fleet.min_down_h)
        taken = self._earlier(before, self._on, self.on_before) + self.held_off.spread
        rows = np.flatnonzero(fleet.is_flexible & (fleet.min_down_h > 0))
        return (window @ self.starts + taken)[rows] <= fleet.units[rows]

    def _ramp(self, output: cp.Expression) -> list[cp.Constraint]:
        fleet, rows = self._fleet, np.flatnonzero(self._fleet.is_ramped)
        if not len(rows):
            return []
        rise = output - self._earlier(fleet.previous, output, self.output_before)
        ramp = np.minimum(fleet.ramp_mw, fleet.max_mw) / self._mw
        of_staying = times(ramp, self._on - self.starts)
        edge, least = fleet.start_mw / self._mw, fleet.min_mw / self._mw
        return [
            (of_staying + times(edge, self.starts) - times(least, self._stops) - rise)[rows] >= 0,
            (of_staying + times(edge, self._stops) - times(least, self.starts) + rise)[rows] >= 0,
        ]


def _start_decisions(fleet: Fleet, needed: Mask) -> Indices:
    """Number the starts. One that is ordered before a tree branches holds in all its branches."""
    with_notice = fleet.window(fleet.start_time_h)[1]
    ordered_in = np.where(fleet.start_time_h > 0, with_notice, np.arange(len(fleet)))
    keys = np.array([fleet.offer, ordered_in, fleet.start_h]).T.tolist()
    return numbered(tuple(key) if needed[slot] else None for slot, key in enumerate(keys))
