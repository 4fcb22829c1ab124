"""How a generator's slots bear on each other: starts, times on and off, and ramps."""

import numpy as np

from clearing.model.arrays import NONE, Floats, Indices, Mask, grouped, largest_by
from clearing.model.expressions import Linear, Variables
from clearing.model.program import Builder
from clearing.model.timeline import SAME_TIME_H
from clearing.offers.generators.fleet import Fleet

# Solvers do best when a window's starts are listed. Past this many slots, a running count of starts
# stands in for them, so that a long least time takes no more memory than a short one.
_LONGEST_LISTED = 50


class Transitions:
    """What happened before the first period is held in variables too, for a study to set."""

    def __init__(self, fleet: Fleet, builder: Builder, on: Linear, output: Linear) -> None:
        self._fleet, self._builder, self._on = fleet, builder, on
        slots, before, ratings = fleet.slots, fleet.units_on_before, fleet.ratings
        self.on_before = builder.counts(
            before, before, fleet.is_linked & slots.is_first, whole=False
        )
        self.output_before = builder.amounts(
            before * ratings.min_mw, before * ratings.max_mw, fleet.is_ramped & slots.is_first
        )
        # Units that an earlier start keeps on, or an earlier stop keeps off.
        self.held_on, self.held_off = (
            builder.counts(0, 0, fleet.is_flexible & (slots.start_h < h - SAME_TIME_H), whole=False)
            for h in (fleet.min_up_h, fleet.min_down_h)
        )

        self.order_of = _orders(fleet)
        most_starts = largest_by(self.order_of, fleet.units * ~fleet.is_too_soon)
        self.orders = builder.counts(0, most_starts, whole=False)
        self.starts = self.orders[self.order_of]
        self._stops = self._earlier(slots.previous, on, self.on_before) + self.starts - on
        builder.require_counts(self._stops >= 0, fleet.is_linked)
        self._stay_on()
        self._stay_off()
        if fleet.is_ramped.any():
            self._ramp(output)

    def _stay_on(self) -> None:
        """Units that started within `min_up_h` are still on."""
        fleet = self._fleet
        recent_starts, _ = self._recent_starts(fleet.min_up_h)
        applies = fleet.is_flexible & (fleet.min_up_h > 0)
        self._builder.require_counts(recent_starts + self.held_on <= self._on, applies)

    def _stay_off(self) -> None:
        """Only a unit that was off before the window of `min_down_h` can start within it."""
        fleet = self._fleet
        recent_starts, before = self._recent_starts(fleet.min_down_h)
        taken = self._earlier(before, self._on, self.on_before) + self.held_off
        # A ramped unit must not pretend to start again while it runs, to escape its ramp.
        applies = (fleet.min_down_h > 0) | fleet.is_ramped
        self._builder.require_counts(recent_starts + taken <= fleet.units, applies)

    def _ramp(self, output: Linear) -> None:
        """Output changes at most at its rate, from the middle of one slot to that of the next."""
        fleet, slots, starts, stops = self._fleet, self._fleet.slots, self.starts, self._stops
        hours_before = slots.before(slots.hours, slots.hours)
        apart_h = (hours_before + slots.hours) / 2
        was_offered = slots.is_first | slots.is_offered[slots.previous]
        are_periods = slots.is_offered & was_offered
        first_mw = self._edge_mw(slots.is_offered, np.where(are_periods, apart_h, slots.hours))
        last_mw = self._edge_mw(was_offered, np.where(are_periods, apart_h, hours_before))

        min_mw, max_mw = fleet.ratings.min_mw, fleet.ratings.max_mw
        of_staying = np.minimum(fleet.ramp_mw_per_h * apart_h, max_mw) * (self._on - starts)
        rise = output - self._earlier(slots.previous, output, self.output_before)
        for rows in (
            rise <= of_staying + first_mw * starts - min_mw * stops,
            -1 * rise <= of_staying + last_mw * stops - min_mw * starts,
        ):
            self._builder.require(rows, fleet.is_ramped)

    def _edge_mw(self, is_period: Mask, hours: Floats) -> Floats:
        """The most that a unit gives in its first slot on, or in its last.

        In a period that is one period's ramp. In a gap the unit ramps from or to its minimum.
        """
        ratings, ramp_mw = self._fleet.ratings, self._fleet.ramp_mw_per_h * hours
        most_mw = np.where(is_period, ramp_mw, ratings.min_mw + ramp_mw / 2)
        return np.clip(most_mw, ratings.min_mw, ratings.max_mw)

    def _earlier(self, slot: Indices, values: Linear, initial: Variables) -> Linear:
        """The values in these slots, and the initial ones where there is no such slot."""
        slots = self._fleet.slots
        first = np.flatnonzero(slots.is_first)[slots.chain]
        return values[slot] + initial[np.where(slot == NONE, first, NONE)]

    def _recent_starts(self, length_h: Floats) -> tuple[Linear, Indices]:
        """The starts in each slot's window, and the slot before that window."""
        slots = self._fleet.slots
        before, size = slots.window(length_h)
        is_long = np.isin(slots.chain, slots.chain[size > _LONGEST_LISTED])
        so_far = self._builder.counts(0, np.inf, is_long, whole=False)
        self._builder.require_counts(so_far.equals(so_far[slots.previous] + self.starts), is_long)

        recent, earlier = so_far - so_far[before], np.arange(len(slots))
        for back in range(size[~is_long].max(initial=0)):
            recent += self.starts[np.where(~is_long & (back < size), earlier, NONE)]
            earlier = slots.previous[earlier]
        return recent, before


def _orders(fleet: Fleet) -> Indices:
    """Number the starts. One that is ordered before a tree branches holds in all its branches."""
    slots = fleet.slots
    with_notice, _ = slots.window(fleet.start_time_h)
    ordered_in = np.where(fleet.start_time_h > 0, with_notice, np.arange(len(slots)))
    return grouped(slots.chain, ordered_in, slots.start_h, where=fleet.is_linked)
