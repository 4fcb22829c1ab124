"""What generators can give, and what one unit takes away when it trips."""

import numpy as np

from clearing.model.arrays import NONE, Floats, Indices, count, firsts, grouped, matches, sum_by
from clearing.model.expressions import Linear, Variables
from clearing.model.program import Builder
from clearing.offers.generators.fleet import Fleet
from clearing.offers.generators.ramps import Ceilings, limit_ramps
from clearing.offers.generators.transitions import Transitions
from clearing.offers.plant import PlantSupply


class GeneratorSupply(PlantSupply):
    """`output = min x on + above_min`, with `output + up <= max x on` and `down <= above_min`."""

    on: Variables

    def __init__(self, fleet: Fleet, builder: Builder) -> None:
        super().__init__(fleet, builder, fleet.most_on)
        self._fleet, self._builder, slots, ratings = fleet, builder, fleet.slots, fleet.ratings
        self.on = on = builder.counts(fleet.least_on, fleet.most_on)
        room_mw = ratings.max_mw - ratings.min_mw

        # Generators whose output is interchangeable share a variable, which saves many pivots.
        # A pool's first slot holds it all, until equal offers share pro rata.
        reserves = fleet.reserves
        is_bound = fleet.is_ramped | fleet.ladders.has_rungs | fleet.is_credible | reserves.has_down
        # A pool's room is shared, so each member's responses must fit in its own.
        most_up_mw, _ = reserves.by_direction(reserves.max_mw)
        is_bound |= reserves.has_up & (most_up_mw >= room_mw)
        is_plain = slots.is_offered & fleet.is_flexible & ~is_bound
        pool = grouped(np.where(is_plain, NONE, np.arange(len(slots))), slots.period, fleet.price)
        pooled = builder.amounts(0, sum_by(pool, fleet.most_on * room_mw))
        above_min = pooled.sum_by(firsts(pool), len(slots))
        self.output = ratings.min_mw * on + above_min

        self.transitions = transitions = Transitions(fleet, builder, on)
        ceilings = Ceilings(fleet, builder, transitions)
        limit_ramps(fleet, builder, transitions, ceilings, self.output, self.spinning)

        # Where a unit is always on and gives no response, its bounds say it all.
        has_other_up = reserves.by_slot(reserves.is_up & ~reserves.is_spinning) > 0
        needs_row = has_other_up | (fleet.is_flexible | reserves.has_up) & ~ceilings.apply
        is_limited = sum_by(pool, needs_row) > 0
        headroom = (room_mw * on - self.up).sum_by(pool, count(pool))
        builder.require(pooled <= headroom, is_limited)
        builder.require(self.down <= above_min, reserves.has_down)
        most_response = reserves.max_mw * on[reserves.slot]
        is_less_than_room = reserves.max_mw < room_mw[reserves.slot]
        builder.require(
            self.response <= most_response, fleet.is_flexible[reserves.slot] & is_less_than_room
        )

        builder.pay_offered(self.expected_hours * fleet.price, self.output)
        builder.pay(self.expected_hours * fleet.no_load_cost * on)
        self.imposed = [
            on.only(fleet.must_run | (fleet.least_on > 0)),
            pooled.only(sum_by(pool, ratings.forced_mw > fleet.least_on * ratings.min_mw) > 0),
            *transitions.imposed,
            self._climb_ladders(ceilings),
        ]

        self.volume = self.per_sale(self.output, self.response, ratings.inertia_mws * on)
        self.lost = self.per_sale(*self._one_unit())

    def _climb_ladders(self, ceilings: Ceilings) -> Variables:
        """Output above each rung pays that rung's rise in price. Gives what the offer forces."""
        ladders, ratings, builder = self._fleet.ladders, self._fleet.ratings, self._builder
        slot, rung_mw = ladders.slot, ladders.above_mw
        is_above_min = rung_mw > ratings.min_mw[slot]
        most_mw = self._fleet.most_on[slot] * (ratings.max_mw[slot] - rung_mw)
        above = builder.amounts(0, most_mw, is_above_min)
        builder.require(self.output[slot] - above <= ceilings.under(rung_mw, slot), is_above_min)
        always_above = ~is_above_min * (self.output[slot] - rung_mw * self.on[slot])
        above_mwh = self.expected_hours[slot] * (above + always_above)
        builder.pay_offered(ladders.rise, above_mwh, ladders.floored_rise)
        return above.only(ratings.forced_mw[slot] > rung_mw * self._fleet.most_on[slot])

    def _one_unit(self) -> tuple[Linear, Linear, Linear]:
        """Its output, response and inertia, where the units that are on share them equally.

        A total over the number of units on is not linear, but is once that number is written in
        binary digits: `total <= sum of place x digit x each`, with `digit x each` a variable.
        """
        fleet, builder, ratings = self._fleet, self._builder, self._fleet.ratings
        varies = fleet.is_credible & fleet.is_flexible & (fleet.units > 1)
        places = 2.0 ** np.arange(int(fleet.units.max()).bit_length())
        slot, position = np.nonzero(varies[:, None] & (places <= fleet.units[:, None]))

        digit, any_on = builder.counts(np.zeros(len(slot)), 1), builder.counts(0, 1, varies)
        number = (places[position] * digit).sum_by(slot, len(varies))
        builder.require_counts(number.equals(self.on), varies)
        builder.require_counts(digit <= any_on[slot])
        fixed_share = ~varies / fleet.units

        def per_unit(total: Linear, of_slot: Indices, most_mw: Floats) -> Linear:
            entry, its_digit = matches(of_slot, slot)
            each = builder.amounts(0, most_mw, varies[of_slot])
            where_on = builder.amounts(0, most_mw[entry])
            builder.require(where_on <= each[entry])
            builder.require(where_on <= most_mw[entry] * digit[its_digit])
            of_all = (places[position[its_digit]] * where_on).sum_by(entry, total.size)
            builder.require(total <= of_all, varies[of_slot])
            return fixed_share[of_slot] * total + each

        return (
            per_unit(self.output, np.arange(len(varies)), ratings.max_mw),
            per_unit(self.response, fleet.reserves.slot, fleet.reserves.max_mw),
            ratings.inertia_mws * (fixed_share * self.on + any_on),
        )
