"""How a generator's slots bear on each other: starts, times on and off, and ramps."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from clearing.arrays import NONE, Floats, Indices, Mask, Matrix, largest_by, numbered, picking
from clearing.fleet import Fleet
from clearing.model.units import Some, between, times
from clearing.timeline import SAME_TIME_H, joins_periods

# Solvers do best when a window's starts are listed. Past this many slots, a running count of starts
# stands in for them, so that a long least time takes no more memory than a short one.
_LONGEST_LISTED = 50


class Commitment:
    """What happened before the first period is held in variables too, for a study to set."""

    def __init__(self, fleet: Fleet, mw: float, on: cp.Expression, output: cp.Expression) -> None:
        self._fleet, self._mw, self._on = fleet, mw, on
        is_linked = np.array([joins_periods(offer) for offer in fleet.offers])[fleet.offer]
        is_linked &= fleet.is_generator
        first = is_linked & (fleet.previous == NONE)
        self._first_of = np.flatnonzero(fleet.previous == NONE)[fleet.chain]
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
        self.constraints = [self._stops[np.flatnonzero(is_linked)] >= 0]
        self._stay_on()
        self._stay_off()
        self._ramp(output)

    def _earlier(self, slot: Indices, values: cp.Expression, initial: Some) -> cp.Expression:
        """The values in these slots, and the initial ones where there is no such slot."""
        size = len(self._fleet)
        before_all = picking(np.where(slot == NONE, self._first_of, NONE), size)
        return picking(slot, size) @ values + before_all @ initial.spread

    def _recent_starts(self, length_h: Floats) -> tuple[cp.Expression, Indices]:
        """The starts in each slot's window, and the slot before that window."""
        fleet = self._fleet
        before, size = fleet.before_window(length_h)
        is_long = np.isin(fleet.chain, fleet.chain[size > _LONGEST_LISTED])
        listed = _last_slots(fleet, size * ~is_long) @ self.starts
        if not is_long.any():
            return listed, before
        so_far = Some(is_long, 0, np.inf).spread
        added = so_far - picking(fleet.previous, len(fleet)) @ so_far
        self.constraints.append((added - self.starts)[np.flatnonzero(is_long)] == 0)
        return listed + so_far - picking(before, len(fleet)) @ so_far, before

    def _stay_on(self) -> None:
        """Units that started within `min_up_h` are still on."""
        fleet = self._fleet
        recent_starts = self._recent_starts(fleet.min_up_h)[0] + self.held_on.spread
        rows = np.flatnonzero(fleet.is_flexible & (fleet.min_up_h > 0))
        self.constraints.append((recent_starts - self._on)[rows] <= 0)

    def _stay_off(self) -> None:
        """Only a unit that was off before the window of `min_down_h` can start within it."""
        fleet = self._fleet
        recent_starts, before = self._recent_starts(fleet.min_down_h)
        taken = self._earlier(before, self._on, self.on_before) + self.held_off.spread
        # A ramped unit must not pretend to start again while it runs, to escape its ramp.
        rows = np.flatnonzero((fleet.min_down_h > 0) | fleet.is_ramped)
        self.constraints.append((recent_starts + taken)[rows] <= fleet.units[rows])

    def _ramp(self, output: cp.Expression) -> None:
        """Output changes at most at its rate, from the middle of one slot to that of the next."""
        fleet, rows = self._fleet, np.flatnonzero(self._fleet.is_ramped)
        if not len(rows):
            return
        hours_before = fleet.before(fleet.hours, fleet.hours)
        apart_h = (hours_before + fleet.hours) / 2
        was_offered = (fleet.previous == NONE) | fleet.is_offered[fleet.previous]
        are_periods = fleet.is_offered & was_offered
        first = self._edge(fleet.is_offered, np.where(are_periods, apart_h, fleet.hours))
        last = self._edge(was_offered, np.where(are_periods, apart_h, hours_before))

        ramp = np.minimum(fleet.ramp_mw_per_h * apart_h, fleet.max_mw) / self._mw
        of_staying, least = times(ramp, self._on - self.starts), fleet.min_mw / self._mw
        rise = output - self._earlier(fleet.previous, output, self.output_before)
        self.constraints += [
            (of_staying + times(first, self.starts) - times(least, self._stops) - rise)[rows] >= 0,
            (of_staying + times(last, self._stops) - times(least, self.starts) + rise)[rows] >= 0,
        ]

    def _edge(self, is_period: Mask, hours: Floats) -> Floats:
        """The most that a unit gives in its first slot on, or in its last.

        In a period that is one period's ramp. In a gap the unit ramps from or to its minimum.
        """
        fleet = self._fleet
        ramp_mw = fleet.ramp_mw_per_h * hours
        most_mw = np.where(is_period, ramp_mw, fleet.min_mw + ramp_mw / 2)
        return np.asarray(np.clip(most_mw, fleet.min_mw, fleet.max_mw) / self._mw)


def _last_slots(fleet: Fleet, how_many: Indices) -> Matrix:
    """The matrix that sums, for each slot, this many slots back from it, itself included."""
    rows, columns = [], []
    slots = earlier = np.arange(len(fleet))
    for back in range(max(1, how_many.max())):
        wanted = how_many[slots] > back
        slots, earlier = slots[wanted], earlier[wanted]
        rows.append(slots)
        columns.append(earlier)
        earlier = fleet.previous[earlier]
    at = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.ones(len(at[0])), at), (len(fleet), len(fleet)))


def _start_decisions(fleet: Fleet, needed: Mask) -> Indices:
    """Number the starts. One that is ordered before a tree branches holds in all its branches."""
    with_notice = fleet.before_window(fleet.start_time_h)[0]
    ordered_in = np.where(fleet.start_time_h > 0, with_notice, np.arange(len(fleet)))
    keys = np.array([fleet.chain, ordered_in, fleet.start_h]).T.tolist()
    return numbered(tuple(key) if needed[slot] else None for slot, key in enumerate(keys))
