"""The rows that limit a unit's output by its ramps, and just after a start or before a stop."""

import numpy as np

from clearing.model.arrays import NONE, Floats, Indices, Mask
from clearing.model.expressions import Linear
from clearing.model.program import Builder
from clearing.model.timeline import SAME_TIME_H
from clearing.offers.generators.fleet import Fleet
from clearing.offers.generators.transitions import Transitions

# A ceiling looks back over this many slots for a start. The ramps' own rows hold the rest.
_LONGEST_CLIMB = 8


class Ceilings:
    """`output <= level x on`, less what a recent start or the next stop keeps out of reach.

    They make the relaxation tighter. Relaxed prices and relaxed studies go without, unless spinning
    reserve needs them.
    """

    def __init__(self, fleet: Fleet, builder: Builder, transitions: Transitions) -> None:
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
        first_mw = np.minimum(fleet.rise.edge_mw[slot], level_mw)
        last_mw = np.minimum(fleet.fall.with_reserve_mw[following], level_mw)
        at_start_mw = np.where(is_brief & stop_first, last_mw, level_mw) - first_mw
        at_stop_mw = np.where(is_brief & (not stop_first), first_mw, level_mw) - last_mw
        most: Linear = (
            level_mw * transitions.on[slot]
            - applies * at_start_mw.clip(min=0) * transitions.starts[slot]
            - applies * at_stop_mw.clip(min=0) * transitions.stops[following]
        )

        # A unit that started earlier is still climbing, and too young for the next stop.
        end_h, started, climbed_mw = (slots.start_h + slots.hours)[slot], slot, 0 * level_mw
        for _ in range(_LONGEST_CLIMB):
            climbed_mw = climbed_mw + fleet.rise.step_mw[started]
            started = slots.previous[started]
            lacking_mw = level_mw - fleet.rise.edge_mw[started] - climbed_mw
            is_young = end_h - slots.start_h[started] < fleet.min_up_h[slot] - SAME_TIME_H
            applies = applies & (started != NONE) & is_young & (lacking_mw > 0)
            if not applies.any():
                break
            most -= lacking_mw * transitions.starts[np.where(applies, started, NONE)]
        return most


def limit_ramps(
    fleet: Fleet,
    builder: Builder,
    transitions: Transitions,
    ceilings: Ceilings,
    output: Linear,
    spinning: Linear,
) -> None:
    if not fleet.is_ramped.any():
        return
    slots, rise, fall, every = fleet.slots, fleet.rise, fleet.fall, np.arange(len(fleet.slots))
    has_both = (rise.edge_mw < fleet.max_mw) & (fall.with_reserve_mw[slots.next] < fleet.max_mw)
    for stop_first, where in ((False, True), (True, ceilings.may_be_brief & has_both)):
        most = ceilings.under(fleet.max_mw, every, stop_first=stop_first)
        builder.require(output + spinning <= most, ceilings.apply & where)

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
    builder.require(change + spinning <= most_rise, fleet.is_ramped & ~is_fast_up)
    builder.require(-1 * change <= most_fall, fleet.is_ramped & ~is_fast_down)
