"""Unit commitment: starts and stops, minimum up and down times, and start-up costs."""

from collections.abc import Iterator

import numpy as np

from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    count_groups,
    group_ids,
    max_by,
    sum_by,
)
from clearing.model.expressions import Linear, Variables
from clearing.model.horizon import SAME_TIME_H
from clearing.model.program import ProgramBuilder
from clearing.offers.fleet import Fleet

# Solvers do best when a window's starts or stops are listed. Past this many slots, a running count
# stands in for them, so that a long time takes no more memory than a short one.
_LONGEST_LISTED = 50


class UnitCommitment:
    """What happened before the first period is held in variables too, for a study to set."""

    def __init__(self, fleet: Fleet, builder: ProgramBuilder, on: Linear) -> None:
        self._fleet, self._builder, self.on = fleet, builder, on
        slots, before = fleet.slots, fleet.units_on_before
        self.on_before = builder.add_counts(
            before, before, fleet.is_linked & slots.is_first, integer=False
        )
        self.output_before = builder.add_variables(
            np.fmax(fleet.initial_mw, before * fleet.min_mw),
            np.fmin(fleet.initial_mw, before * fleet.max_mw),
            fleet.is_ramped & slots.is_first,
        )
        self.held_on, self.held_off = (
            builder.add_counts(
                held, held, fleet.is_flexible & (slots.start_h < h - SAME_TIME_H), integer=False
            )
            for held, h in ((fleet.held_on, fleet.min_up_h), (fleet.held_off, fleet.min_down_h))
        )

        self.order_of = _number_start_orders(fleet)
        most_starts = max_by(self.order_of, fleet.units * ~fleet.is_too_soon)
        self.orders = builder.add_counts(0, most_starts, integer=False)
        self.starts = self.orders[self.order_of]
        self.stops = self.earlier(slots.previous, on, self.on_before) + self.starts - on
        builder.add_count_constraints(self.stops >= 0, fleet.is_linked)
        builder.add_cost(slots.probability * fleet.start_cost * self.starts)
        self.imposed = [
            self.orders.subset(sum_by(self.order_of, fleet.must_run, self.orders.size) > 0)
        ]

        # Such a unit must not pretend to stop and start, to escape its ramp or to seem warm.
        self._is_tempted = fleet.is_ramped | fleet.cold_starts.apply
        self._stay_on()
        self._stay_off()
        if fleet.cold_starts.apply.any():
            is_long = self._is_long(slots.window(fleet.cold_starts.coldest_h)[1])
            self.imposed.append(self._match_warm_starts(fleet.cold_starts.apply & ~is_long))
            self.imposed += self._count_warm_starts(is_long) if is_long.any() else []

    def earlier(self, slot: Indices, values: Linear, initial: Variables) -> Linear:
        """The values in these slots, and the initial ones where there is no such slot."""
        slots = self._fleet.slots
        first = np.flatnonzero(slots.is_first)[slots.chain]
        return values[slot] + initial[np.where(slot == NONE, first, NONE)]

    def _stay_on(self) -> None:
        """Units that started within `min_up_h` are still on."""
        fleet = self._fleet
        recent_starts, _ = self._recent_starts(fleet.min_up_h)
        applies = fleet.is_flexible & ((fleet.min_up_h > 0) | self._is_tempted)
        self._builder.add_count_constraints(recent_starts + self.held_on <= self.on, applies)

    def _stay_off(self) -> None:
        """Only a unit that was off before the window of `min_down_h` can start within it."""
        fleet = self._fleet
        recent_starts, before = self._recent_starts(fleet.min_down_h)
        taken = self.earlier(before, self.on, self.on_before) + self.held_off
        applies = (fleet.min_down_h > 0) | self._is_tempted
        self._builder.add_count_constraints(recent_starts + taken <= fleet.units, applies)

    def _match_warm_starts(self, applies: Mask) -> Variables:
        """A start pays for its coldest kind, less a saving if it is matched with a recent stop."""
        fleet, slots, builder = self._fleet, self._fleet.slots, self._builder
        start, stop = slots.pairs(fleet.cold_starts.coldest_h * applies)
        off_h = slots.start_h[start] - slots.start_h[stop]
        is_allowed = (start != stop) & (off_h > fleet.min_down_h[start] - SAME_TIME_H)
        # A unit that is off at first stopped before the market, which counts as the stop `NONE`.
        first = np.flatnonzero(applies & (fleet.units_on_before == 0))
        off_h = np.append(off_h[is_allowed], fleet.initial_h[first] + slots.start_h[first])
        start, stop = (
            np.append(start[is_allowed], first),
            np.append(stop[is_allowed], 0 * first + NONE),
        )
        saving = fleet.cold_starts.saving(start, off_h)
        warm = builder.add_counts(0, 1, saving > 0, integer=False)
        builder.add_cost(-saving * slots.probability[start] * warm)

        for slot, turns in ((start, self.starts), (stop, self.stops)):
            is_matched = sum_by(slot, saving, len(slots)) > 0
            builder.add_count_constraints(warm.sum_by(slot, len(slots)) <= turns, is_matched)
        chain = group_ids(slots.chain[start], where=(stop == NONE) & (saving > 0))
        builder.add_count_constraints(warm.sum_by(chain, count_groups(chain)) <= 1)
        return warm.subset(fleet.must_run[start])

    def _count_warm_starts(self, applies: Mask) -> Iterator[Variables]:
        """The same costs with a weaker relaxation: any recent stop saves a start a step."""
        fleet, slots, builder = self._fleet, self._fleet.slots, self._builder
        stops = self._running_count(self.stops, applies)
        since_initial_stop_h = (
            np.where(fleet.units_on_before, np.inf, fleet.initial_h) + slots.start_h
        )
        for off_h, rise in fleet.cold_starts.steps():
            saves = applies & (rise > 0)
            before, _ = slots.window(off_h * saves)
            warm = builder.add_counts(0, 1, saves, integer=False)
            builder.add_cost(-rise * slots.probability * warm)
            builder.add_count_constraints(warm <= self.starts, saves)
            may_be_cold = since_initial_stop_h > off_h - SAME_TIME_H
            builder.add_count_constraints(warm <= stops - stops[before], saves & may_be_cold)
            yield warm.subset(fleet.must_run)

    def _is_long(self, window_size: Indices) -> Mask:
        chain = self._fleet.slots.chain
        return np.isin(chain, chain[window_size > _LONGEST_LISTED])

    def _running_count(self, turns: Linear, where: Mask) -> Variables:
        so_far = self._builder.add_counts(0, np.inf, where, integer=False)
        before = so_far[self._fleet.slots.previous]
        self._builder.add_count_constraints(so_far.equals(before + turns), where)
        return so_far

    def _recent_starts(self, length_h: Floats) -> tuple[Linear, Indices]:
        """The starts in each slot's window, and the slot before that window."""
        slots = self._fleet.slots
        before, size = slots.window(length_h)
        is_long = self._is_long(size)
        so_far = self._running_count(self.starts, is_long)
        slot, earlier = slots.pairs(length_h * ~is_long)
        slot, earlier = slot[~is_long[slot]], earlier[~is_long[slot]]
        return so_far - so_far[before] + self.starts[earlier].sum_by(slot, len(slots)), before


def _number_start_orders(fleet: Fleet) -> Indices:
    """Number the starts. One that is ordered before a tree branches holds in all its branches."""
    slots = fleet.slots
    with_notice, _ = slots.window(fleet.start_time_h)
    ordered_in = np.where(fleet.start_time_h > 0, with_notice, np.arange(len(slots)))
    return group_ids(slots.chain, ordered_in, slots.start_h, where=fleet.is_linked)
