"""Ramp limits of generators, and their output limits at start-up and shut-down."""

import numpy as np

from clearing.model.arrays import NONE, Floats, Indices, Mask
from clearing.model.expressions import Linear
from clearing.model.horizon import SAME_TIME_H
from clearing.model.program import ProgramBuilder
from clearing.offers.fleet import Fleet
from clearing.offers.unit_commitment import UnitCommitment

# A ceiling looks this many slots away for a start or a stop. The ramps' own rows hold the rest.
_LONGEST_CLIMB = 8


class OutputCeilings:
    """`output <= level x on`, less what a recent start or the next stop keeps out of reach.

    They make the relaxation tighter. Relaxed prices and relaxed studies go without, unless spinning
    reserve needs them.
    """

    def __init__(self, fleet: Fleet, builder: ProgramBuilder, transitions: UnitCommitment) -> None:
        self._fleet, self._transitions, slots = fleet, transitions, fleet.slots
        is_wanted = (builder.tight and builder.integer) | fleet.reserves.has_spinning
        self.apply: Mask = fleet.is_ramped & is_wanted
        self.may_be_brief: Mask = (slots.next != NONE) & (
            slots.hours > fleet.min_up_h - SAME_TIME_H
        )
        """A unit may start in this slot, and stop at its end."""

    def under(self, level_mw: Floats, slot: Indices, *, stop_first: bool = False) -> Linear:
        """The most that each of these slots can give, counting nothing above this level.

        Where one slot can hold a start and a stop, the second takes off only what the first left.
        """
        fleet, slots, transitions = self._fleet, self._fleet.slots, self._transitions
        applies, is_brief, following = self.apply[slot], self.may_be_brief[slot], slots.next[slot]
        first_mw = np.minimum(fleet.ramp_up.edge_mw[slot], level_mw)
        last_mw = np.minimum(fleet.ramp_down.with_reserve_mw[following], level_mw)
        at_start_mw = np.where(is_brief & stop_first, last_mw, level_mw) - first_mw
        at_stop_mw = np.where(is_brief & (not stop_first), first_mw, level_mw) - last_mw
        most: Linear = (
            level_mw * transitions.on[slot]
            - applies * at_start_mw.clip(min=0) * transitions.starts[slot]
            - applies * at_stop_mw.clip(min=0) * transitions.stops[following]
            - self._climbing(level_mw, slot, slots.end_h[slot], after=1)
        )
        return most

    def before_stops(self) -> tuple[Linear, Mask]:
        """The most output on the way down to a stop, and where that takes more than one slot."""
        fleet, slots, every = self._fleet, self._fleet.slots, np.arange(len(self._fleet.slots))
        most: Linear = fleet.max_mw * self._transitions.on
        applies, stop, last_stop_h = self.apply, slots.next, slots.end_h
        fallen_mw = np.zeros(len(slots))
        for _ in range(_LONGEST_CLIMB):
            lacking_mw = fleet.max_mw - fleet.ramp_down.edge_mw[stop] - fallen_mw
            is_soon = slots.start_h[stop] - slots.start_h < fleet.min_up_h - SAME_TIME_H
            applies = applies & (stop != NONE) & is_soon & (lacking_mw > 0)
            most -= lacking_mw * self._transitions.stops[np.where(applies, stop, NONE)]
            last_stop_h = np.where(applies, slots.start_h[stop], last_stop_h)
            fallen_mw, stop = fallen_mw + fleet.ramp_down.step_mw[stop], slots.next[stop]
        most -= self._climbing(fleet.max_mw, every, last_stop_h, after=0)
        return most, last_stop_h > slots.end_h + SAME_TIME_H

    def _climbing(self, level_mw: Floats, slot: Indices, stop_h: Floats, after: int) -> Linear:
        """What a unit lacks that started `after` slots ago or more, too lately to stop by then."""
        fleet, slots, starts = self._fleet, self._fleet.slots, self._transitions.starts
        lacks, applies, start = starts[0 * slot + NONE], self.apply[slot], slot
        risen_mw = np.zeros(len(slot))
        for back in range(_LONGEST_CLIMB):
            lacking_mw = level_mw - fleet.ramp_up.edge_mw[start] - risen_mw
            is_young = stop_h - slots.start_h[start] < fleet.min_up_h[slot] - SAME_TIME_H
            applies = applies & (start != NONE) & is_young & (lacking_mw > 0)
            if back >= after and applies.any():
                lacks += lacking_mw * starts[np.where(applies, start, NONE)]
            risen_mw, start = risen_mw + fleet.ramp_up.step_mw[start], slots.previous[start]
        return lacks


def add_ramp_constraints(
    fleet: Fleet,
    builder: ProgramBuilder,
    transitions: UnitCommitment,
    ceilings: OutputCeilings,
    output: Linear,
    spinning: Linear,
) -> None:
    if not fleet.is_ramped.any():
        return
    slots, rise, fall, every = (
        fleet.slots,
        fleet.ramp_up,
        fleet.ramp_down,
        np.arange(len(fleet.slots)),
    )
    has_both = (rise.edge_mw < fleet.max_mw) & (fall.with_reserve_mw[slots.next] < fleet.max_mw)
    for stop_first, where in ((False, True), (True, ceilings.may_be_brief & has_both)):
        most = ceilings.under(fleet.max_mw, every, stop_first=stop_first)
        builder.add_constraints(output + spinning <= most, ceilings.apply & where)
    most, is_slow = ceilings.before_stops()
    builder.add_constraints(output <= most, is_slow)

    # Under the ceilings, a ramp that can cross the unit's whole range says nothing more.
    room_mw, before = fleet.max_mw - fleet.min_mw, slots.previous
    is_fast_up = ceilings.apply & (rise.step_mw >= room_mw)
    is_fast_down = ceilings.apply[before] & (slots.next[before] == every) & ~slots.is_first
    is_fast_down &= (fall.step_mw >= room_mw) & (fall.edge_mw == fall.with_reserve_mw)

    starts, stops, staying = (
        transitions.starts,
        transitions.stops,
        transitions.on - transitions.starts,
    )
    change = output - transitions.earlier(before, output, transitions.output_before)
    most_rise = rise.step_mw * staying + rise.edge_mw * starts - fleet.min_mw * stops
    most_fall = fall.step_mw * staying + fall.edge_mw * stops - fleet.min_mw * starts
    builder.add_constraints(change + spinning <= most_rise, fleet.is_ramped & ~is_fast_up)
    builder.add_constraints(-1 * change <= most_fall, fleet.is_ramped & ~is_fast_down)
