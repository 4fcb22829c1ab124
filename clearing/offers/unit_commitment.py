"""Unit commitment: starts and stops, minimum up and down times, and start-up costs.

For each slot t, `on[t]`, `starts[t]` and `stops[t]` count units, and::

    stops[t] = on[t-1] + starts[t] - on[t] >= 0

Only `on` is integer. `window(t, h)` is t and the slots that start less than h hours before it.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from clearing.documents.energy_offers import GeneratorOffer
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
from clearing.offers.slots import Slots

if TYPE_CHECKING:
    from clearing.offers.generator_parameters import Fleet

# Solvers do best when a row lists each start or stop in its window. Beyond this many slots a
# running count is used instead, so that a long window takes no more memory than a short one.
_LONGEST_LISTED = 50


class UnitCommitment:
    """The variables and rows of starts and stops.

    The state before the first period is held in fixed variables, which a study sets hour by hour.
    """

    def __init__(self, fleet: "Fleet", builder: ProgramBuilder, on: Linear) -> None:
        self._fleet, self._builder, self.on = fleet, builder, on
        slots, before = fleet.slots, fleet.units_on_before

        def add_fixed(counts: Floats, where: Mask) -> Variables:
            return builder.add_counts(counts, counts, where, integer=False)

        def is_within(hours: Floats) -> Mask:
            return fleet.may_be_off & (slots.start_h < hours - SAME_TIME_H)

        self.on_before = add_fixed(before, fleet.joins_periods & slots.is_first)
        self.output_before = builder.add_variables(
            np.fmax(fleet.initial_mw, before * fleet.min_mw),
            np.fmin(fleet.initial_mw, before * fleet.max_mw),
            fleet.is_ramped & slots.is_first,
        )
        self.held_on = add_fixed(fleet.held_on, is_within(fleet.min_up_h))
        self.held_off = add_fixed(fleet.held_off, is_within(fleet.min_down_h))

        self.order_of = _number_start_orders(fleet)
        max_starts = max_by(self.order_of, fleet.units * ~fleet.is_too_soon)
        self.orders = builder.add_counts(0, max_starts, integer=False)
        self.starts = self.orders[self.order_of]
        self.stops = self.in_slots(slots.previous, on, self.on_before) + self.starts - on
        builder.add_count_constraints(self.stops >= 0, fleet.joins_periods)

        # These units would gain from a stop and a start at one instant, which escapes a ramp or
        # makes a start seem warm. The rows of both minimum times forbid that, even at 0 hours.
        self._gains_by_restart = fleet.is_ramped | fleet.cold_starts.apply
        self._add_min_up_time()
        self._add_min_down_time()
        self.imposed = list(self._add_start_up_costs())
        """The variables of start-up costs that a must-run offer imposes."""

    def in_slots(self, slot: Indices, values: Linear, initial: Variables) -> Linear:
        """Return `values[slot]`, with the chain's `initial` value where the slot is `NONE`."""
        slots = self._fleet.slots
        first = np.flatnonzero(slots.is_first)[slots.chain]
        return values[slot] + initial[np.where(slot == NONE, first, NONE)]

    def _add_min_up_time(self) -> None:
        """Keep on the units that started recently::

            sum of starts over window(t, min_up_h) + held_on[t] <= on[t]

        `held_on` counts the starts before the market that are still within `min_up_h`.
        """
        fleet = self._fleet
        recent_starts, _ = self._sum_recent_starts(fleet.min_up_h)
        applies = fleet.may_be_off & ((fleet.min_up_h > 0) | self._gains_by_restart)
        self._builder.add_count_constraints(recent_starts + self.held_on <= self.on, applies)

    def _add_min_down_time(self) -> None:
        """Let only the units that were off before a window start within it::

            sum of starts over window(t, min_down_h) + on[before it] + held_off[t] <= units

        `held_off` counts the stops before the market that are still within `min_down_h`.
        """
        fleet = self._fleet
        recent_starts, before = self._sum_recent_starts(fleet.min_down_h)
        unavailable = self.in_slots(before, self.on, self.on_before) + self.held_off
        applies = (fleet.min_down_h > 0) | self._gains_by_restart
        self._builder.add_count_constraints(recent_starts + unavailable <= fleet.units, applies)

    def _add_start_up_costs(self) -> Iterator[Variables]:
        """Charge each start as the coldest, less a saving if the unit stopped recently::

            cost = coldest start cost * starts[t] - saving * warm

        Yields the variables that a must-run offer imposes.
        """
        fleet, cold_starts = self._fleet, self._fleet.cold_starts
        self._builder.add_cost(fleet.slots.probability * fleet.start_cost * self.starts)
        yield self.orders.subset(sum_by(self.order_of, fleet.must_run, self.orders.size) > 0)
        if cold_starts.apply.any():
            is_long = self._has_long_window(fleet.slots.window(cold_starts.coldest_h)[1])
            yield self._match_warm_starts(cold_starts.apply & ~is_long)
            if is_long.any():
                yield from self._count_warm_starts(is_long)

    def _match_warm_starts(self, applies: Mask) -> Variables:
        """Match starts t with earlier stops s, each pair with the saving of its time off::

            sum over s of warm[s, t] <= starts[t]
            sum over t of warm[s, t] <= stops[s]

        Returns the variables that a must-run offer imposes.
        """
        fleet, slots, builder = self._fleet, self._fleet.slots, self._builder
        start, stop = slots.window_pairs(fleet.cold_starts.coldest_h * applies)
        off_h = slots.start_h[start] - slots.start_h[stop]
        is_allowed = (start != stop) & (off_h > fleet.min_down_h[start] - SAME_TIME_H)
        # A unit that is off at first stopped before the market, which counts as the stop `NONE`.
        was_off = np.flatnonzero(applies & (fleet.units_on_before == 0))
        off_h = np.append(off_h[is_allowed], fleet.initial_h[was_off] + slots.start_h[was_off])
        start = np.append(start[is_allowed], was_off)
        stop = np.append(stop[is_allowed], np.full(len(was_off), NONE))
        saving = fleet.cold_starts.saving(start, off_h)
        warm = builder.add_counts(0, 1, saving > 0, integer=False)
        builder.add_cost(-saving * slots.probability[start] * warm)

        for slot, transitions in ((start, self.starts), (stop, self.stops)):
            is_matched = sum_by(slot, saving, len(slots)) > 0
            builder.add_count_constraints(warm.sum_by(slot, len(slots)) <= transitions, is_matched)
        chain = group_ids(slots.chain[start], where=(stop == NONE) & (saving > 0))
        builder.add_count_constraints(warm.sum_by(chain, count_groups(chain)) <= 1)
        return warm.subset(fleet.must_run[start])

    def _count_warm_starts(self, applies: Mask) -> Iterator[Variables]:
        """Give the same costs with fewer variables, but a weaker relaxation.

        For each step of the cold starts, a start saves the step's rise if any stop is recent::

            warm[t] <= starts[t]
            warm[t] <= sum of stops over window(t, off_h)
        """
        fleet, slots, builder = self._fleet, self._fleet.slots, self._builder
        stops = self._add_running_count(self.stops, applies)
        initially_off_h = np.where(fleet.units_on_before, np.inf, fleet.initial_h) + slots.start_h
        for off_h, rise in fleet.cold_starts.steps():
            saves = applies & (rise > 0)
            before, _ = slots.window(off_h * saves)
            warm = builder.add_counts(0, 1, saves, integer=False)
            builder.add_cost(-rise * slots.probability * warm)
            builder.add_count_constraints(warm <= self.starts, saves)
            may_be_cold = initially_off_h > off_h - SAME_TIME_H
            builder.add_count_constraints(warm <= stops - stops[before], saves & may_be_cold)
            yield warm.subset(fleet.must_run)

    def _sum_recent_starts(self, length_h: Floats) -> tuple[Linear, Indices]:
        """Return the starts in each slot's window, and the slot before that window."""
        slots = self._fleet.slots
        before, size = slots.window(length_h)
        is_long = self._has_long_window(size)
        so_far = self._add_running_count(self.starts, is_long)
        slot, earlier = slots.window_pairs(length_h * ~is_long)
        slot, earlier = slot[~is_long[slot]], earlier[~is_long[slot]]
        return so_far - so_far[before] + self.starts[earlier].sum_by(slot, len(slots)), before

    def _has_long_window(self, window_size: Indices) -> Mask:
        """Return whether each slot's chain has any window that is too long to list."""
        chain = self._fleet.slots.chain
        return np.isin(chain, chain[window_size > _LONGEST_LISTED])

    def _add_running_count(self, transitions: Linear, where: Mask) -> Variables:
        so_far = self._builder.add_counts(0, np.inf, where, integer=False)
        before = so_far[self._fleet.slots.previous]
        self._builder.add_count_constraints(so_far.equals(before + transitions), where)
        return so_far


def _number_start_orders(fleet: "Fleet") -> Indices:
    """Number the decisions to start, of which each slot has one.

    In a scenario tree, a start that must be ordered before a branching holds in all its branches.
    """
    slots = fleet.slots
    with_notice, _ = slots.window(fleet.start_time_h)
    ordered_in = np.where(fleet.start_time_h > 0, with_notice, np.arange(len(slots)))
    return group_ids(slots.chain, ordered_in, slots.start_h, where=fleet.joins_periods)


class ColdStarts:
    """Start-up costs that rise in steps with the time that a unit has been off."""

    def __init__(self, offers: Sequence[GeneratorOffer], slots: Slots) -> None:
        # A row for each offer, and a column for each of its cold starts.
        shape = len(offers), max(len(offer.cold_starts) for offer in offers)
        self._off_h, self._rise, self._offer = np.zeros(shape), np.zeros(shape), slots.offer
        for index, offer in enumerate(offers):
            costs = [offer.start_cost, *(each.cost for each in offer.cold_starts)]
            self._off_h[index, : len(costs) - 1] = [each.off_h for each in offer.cold_starts]
            self._rise[index, : len(costs) - 1] = np.diff(costs)
        self.coldest_h: Floats = self._off_h.max(axis=1, initial=0)[slots.offer]
        self.apply: Mask = self.coldest_h > 0

    def steps(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield each step's time off and its rise in cost, for each slot."""
        return zip(self._off_h.T[:, self._offer], self._rise.T[:, self._offer], strict=True)

    def saving(self, slot: Indices, off_h: Floats) -> Floats:
        """Return what starts in these slots save against the coldest, after so many hours off."""
        saving = np.zeros(len(slot))
        for from_h, rise in self.steps():
            saving += rise[slot] * (off_h <= from_h[slot] - SAME_TIME_H)
        return saving


def start_up_costs(fleet: "Fleet", on: Floats) -> Floats:
    """Return the cost of the starts in each slot, given the units that are on."""
    slots, every_slot = fleet.slots, np.arange(len(fleet.slots))
    before = slots.shift(on, fleet.units_on_before)
    last_stop = np.maximum.accumulate(np.where(on < before, every_slot, NONE))
    has_stopped = slots.any_so_far(on < before)
    off_h = slots.start_h - np.where(has_stopped, slots.start_h[last_stop], -fleet.initial_h)
    cost = fleet.start_cost - fleet.cold_starts.saving(every_slot, off_h)
    return np.asarray(np.maximum(on - before, 0) * cost)
