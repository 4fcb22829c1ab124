"""Ramp limits of generators, and their output limits at start-up and shut-down.

For one unit in slot t, with output p and spinning reserve r in MW::

    p[t] - p[t-1] + r[t]  <=  RU * (on[t] - starts[t]) + SU * starts[t] - min_mw * stops[t]
    p[t-1] - p[t]         <=  RD * (on[t] - starts[t]) + SD * stops[t]  - min_mw * starts[t]

RU and RD are the ramp rates times the hours from the middle of slot t-1 to that of t. SU is the
most output in a unit's first slot on, and SD the most in its last.
"""

from math import inf
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from clearing.documents.energy_offers import GeneratorOffer
from clearing.model.arrays import NONE, Floats, Indices, Mask
from clearing.model.expressions import Linear
from clearing.model.horizon import SAME_TIME_H, Timeline
from clearing.model.program import ProgramBuilder
from clearing.offers.unit_commitment import UnitCommitment

if TYPE_CHECKING:
    from clearing.offers.generator_parameters import Fleet

# A ceiling looks this many slots away for a start or a stop. The ramp rows cover the rest.
_CEILING_REACH = 8


class RampRate(NamedTuple):
    """The limits in one direction on the move into each slot from the one before."""

    step_mw: Floats  # RU or RD: the largest change of output while a unit stays on
    transition_mw: Floats  # SU or SD: the most output just after a start, or just before a stop
    with_reserve_mw: Floats  # the same for output and spinning reserve together


def ramp_can_bind(offer: GeneratorOffer, timeline: Timeline) -> bool:
    """Return false if a unit can go between off and its maximum in the shortest period."""
    hours = min(timeline.shortest_h, offer.initial_period_h or inf)
    return any(
        (per_h * hours if stated_mw is None else min(stated_mw, offer.min_mw + per_h * hours))
        < offer.max_mw
        for per_h, stated_mw in (
            (offer.rise_mw_per_h, offer.start_up_mw),
            (offer.fall_mw_per_h, offer.shut_down_mw),
        )
    )


def ramp_rates(fleet: "Fleet") -> tuple[RampRate, RampRate]:
    """Compute the upward and the downward limits of each slot.

    In its first or last period on, a unit gives at most its `start_up_mw` or `shut_down_mw`, or
    else one period's ramp. In a gap between periods it ramps from or to its minimum.
    """
    slots, per_slot, min_mw, max_mw = fleet.slots, fleet.per_slot, fleet.min_mw, fleet.max_mw
    first_h = fleet.horizon.timeline.first_h
    previous_h = slots.shift(slots.hours, per_slot(lambda o: o.initial_period_h or first_h))
    apart_h = (previous_h + slots.hours) / 2
    was_offered = slots.is_first | slots.is_offered[slots.previous]
    both_are_periods = slots.is_offered & was_offered

    def rate(mw_per_h: Floats, stated_mw: Floats, is_period: Mask, own_h: Floats) -> RampRate:
        ramp_mw = mw_per_h * np.where(both_are_periods, apart_h, own_h)
        in_period_mw = np.where(stated_mw < inf, stated_mw, ramp_mw)
        limit_mw = np.where(is_period, in_period_mw, min_mw + ramp_mw / 2).clip(min_mw, max_mw)
        step_mw = np.minimum(mw_per_h * apart_h, max_mw)
        return RampRate(step_mw, np.minimum(limit_mw, min_mw + ramp_mw), limit_mw)

    start_up_mw = per_slot(lambda o: inf if o.start_up_mw is None else o.start_up_mw)
    shut_down_mw = per_slot(lambda o: inf if o.shut_down_mw is None else o.shut_down_mw)
    return (
        rate(per_slot(lambda o: o.rise_mw_per_h), start_up_mw, slots.is_offered, slots.hours),
        rate(per_slot(lambda o: o.fall_mw_per_h), shut_down_mw, was_offered, previous_h),
    )


def add_ramp_constraints(
    fleet: "Fleet",
    builder: ProgramBuilder,
    commitment: UnitCommitment,
    ceilings: "OutputCeilings",
    output: Linear,
    spinning: Linear,
) -> None:
    """Add the output ceilings, and the two ramp rows at the top of this module."""
    if not fleet.is_ramped.any():
        return
    slots, up, down = fleet.slots, fleet.ramp_up, fleet.ramp_down
    every_slot, previous = np.arange(len(slots)), slots.previous

    has_both = (up.transition_mw < fleet.max_mw) & (down.with_reserve_mw[slots.next] < fleet.max_mw)
    for stop_first, where in ((False, True), (True, ceilings.may_run_one_slot & has_both)):
        ceiling = ceilings.up_to(fleet.max_mw, every_slot, stop_first=stop_first)
        builder.add_constraints(output + spinning <= ceiling, ceilings.apply & where)
    ceiling, takes_several_slots = ceilings.before_stops()
    builder.add_constraints(output <= ceiling, takes_several_slots)

    # Under the ceilings, the row of a ramp that can cross the unit's whole range is redundant.
    range_mw = fleet.max_mw - fleet.min_mw
    is_fast_up = ceilings.apply & (up.step_mw >= range_mw)
    is_fast_down = ceilings.apply[previous] & (slots.next[previous] == every_slot) & ~slots.is_first
    is_fast_down &= (down.step_mw >= range_mw) & (down.transition_mw == down.with_reserve_mw)

    starts, stops, staying = commitment.starts, commitment.stops, commitment.on - commitment.starts
    change = output - commitment.in_slots(previous, output, commitment.output_before)
    max_rise = up.step_mw * staying + up.transition_mw * starts - fleet.min_mw * stops
    max_fall = down.step_mw * staying + down.transition_mw * stops - fleet.min_mw * starts
    builder.add_constraints(change + spinning <= max_rise, fleet.is_ramped & ~is_fast_up)
    builder.add_constraints(-1 * change <= max_fall, fleet.is_ramped & ~is_fast_down)


class OutputCeilings:
    """Upper bounds on output that allow for a recent start and a coming stop::

        p[t] + r[t] <= max_mw * on[t] - (max_mw - SD) * stops[t+1]
                       - sum over k >= 0 of (max_mw - SU - k * RU) * starts[t-k]

    The sum has only its positive terms, and only starts so recent that the unit must still be on.

    Ceilings tighten the LP relaxation. Relaxed prices and relaxed studies go without them, unless
    spinning reserve needs them.
    """

    def __init__(self, fleet: "Fleet", builder: ProgramBuilder, commitment: UnitCommitment) -> None:
        self._fleet, self._commitment, slots = fleet, commitment, fleet.slots
        is_wanted = (builder.tight and builder.integer) | fleet.reserves.has_spinning
        self.apply: Mask = fleet.is_ramped & is_wanted
        is_long_enough = slots.hours > fleet.min_up_h - SAME_TIME_H
        self.may_run_one_slot: Mask = (slots.next != NONE) & is_long_enough
        """Whether a unit may start in a slot, and stop at its end."""

    def up_to(self, level_mw: Floats, slot: Indices, *, stop_first: bool = False) -> Linear:
        """Return the ceiling of each of these slots, with `level_mw` in place of `max_mw`.

        Where a unit may run for one slot, the stop takes off only what the start has left, or the
        other way round if `stop_first`.
        """
        fleet, slots, commitment = self._fleet, self._fleet.slots, self._commitment
        applies, is_brief = self.apply[slot], self.may_run_one_slot[slot]
        following = slots.next[slot]
        first_mw = np.minimum(fleet.ramp_up.transition_mw[slot], level_mw)
        last_mw = np.minimum(fleet.ramp_down.with_reserve_mw[following], level_mw)
        at_start_mw = np.where(is_brief & stop_first, last_mw, level_mw) - first_mw
        at_stop_mw = np.where(is_brief & (not stop_first), first_mw, level_mw) - last_mw
        ceiling: Linear = (
            level_mw * commitment.on[slot]
            - applies * at_start_mw.clip(min=0) * commitment.starts[slot]
            - applies * at_stop_mw.clip(min=0) * commitment.stops[following]
            - self._after_starts(level_mw, slot, slots.end_h[slot], first_k=1)
        )
        return ceiling

    def before_stops(self) -> tuple[Linear, Mask]:
        """Return the ceiling on the way down to a stop, and where that takes several slots.

        It takes off `(max_mw - SD - k * RD) * stops[t+1+k]` for each k >= 0.
        """
        fleet, slots, down = self._fleet, self._fleet.slots, self._fleet.ramp_down
        ceiling: Linear = fleet.max_mw * self._commitment.on
        applies, stop, last_stop_h = self.apply, slots.next, slots.end_h
        fallen_mw = np.zeros(len(slots))
        for _ in range(_CEILING_REACH):
            deficit_mw = fleet.max_mw - down.transition_mw[stop] - fallen_mw
            is_soon = slots.start_h[stop] - slots.start_h < fleet.min_up_h - SAME_TIME_H
            applies = applies & (stop != NONE) & is_soon & (deficit_mw > 0)
            ceiling -= deficit_mw * self._commitment.stops[np.where(applies, stop, NONE)]
            last_stop_h = np.where(applies, slots.start_h[stop], last_stop_h)
            fallen_mw, stop = fallen_mw + down.step_mw[stop], slots.next[stop]
        ceiling -= self._after_starts(fleet.max_mw, np.arange(len(slots)), last_stop_h, first_k=0)
        return ceiling, last_stop_h > slots.end_h + SAME_TIME_H

    def _after_starts(
        self, level_mw: Floats, slot: Indices, stop_h: Floats, first_k: int
    ) -> Linear:
        """Sum the ceiling's terms from `k = first_k`, for starts that cannot stop by `stop_h`."""
        fleet, slots, starts = self._fleet, self._fleet.slots, self._commitment.starts
        total, applies, start = starts[np.full(len(slot), NONE)], self.apply[slot], slot
        risen_mw = np.zeros(len(slot))
        for k in range(_CEILING_REACH):
            deficit_mw = level_mw - fleet.ramp_up.transition_mw[start] - risen_mw
            is_recent = stop_h - slots.start_h[start] < fleet.min_up_h[slot] - SAME_TIME_H
            applies = applies & (start != NONE) & is_recent & (deficit_mw > 0)
            if k >= first_k and applies.any():
                total += deficit_mw * starts[np.where(applies, start, NONE)]
            risen_mw, start = risen_mw + fleet.ramp_up.step_mw[start], slots.previous[start]
        return total
