"""Generators: their output and response in the program, and their awards, costs and reasons."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np

from clearing.documents.result import Commitment, Idling, UnitDispatch, round_price
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    count_groups,
    first_indices,
    group_ids,
    group_sum,
    matching_pairs,
    sum_by,
)
from clearing.model.expressions import Linear, Variables
from clearing.model.program import ProgramBuilder
from clearing.model.published import PublishedSales
from clearing.model.sales import SalePrices
from clearing.model.supplier import Account, SupplierCheck
from clearing.offers.commitment_check import check_generators
from clearing.offers.fleet import Fleet
from clearing.offers.plant import LARGER_TRIP, Dispatch, PlantBlock, ReasonRules, held_back
from clearing.offers.ramp_limits import OutputCeilings, add_ramp_constraints
from clearing.offers.reasons import NO_VOLUME, Explanation, price_margin
from clearing.offers.unit_commitment import UnitCommitment

# MERGED: What generators can give, and what one unit takes away when it trips.


class GeneratorBlock(PlantBlock):
    """`output = min x on + above_min`, with `output + up <= max x on` and `down <= above_min`."""

    on: Variables

    def __init__(self, fleet: Fleet, builder: ProgramBuilder) -> None:
        super().__init__(fleet, builder, fleet.max_on)
        self._fleet, self._builder, slots, ratings = fleet, builder, fleet.slots, fleet.ratings
        self.on = on = builder.add_counts(fleet.min_on, fleet.max_on)
        room_mw = ratings.max_mw - ratings.min_mw

        # Generators whose output is interchangeable share a variable, which saves many pivots.
        # A pool's first slot holds it all, until equal offers share pro rata.
        reserves = fleet.reserves
        is_bound = (
            fleet.is_ramped | fleet.ladders.has_rungs | fleet.is_credible_loss | reserves.has_down
        )
        # A pool's room is shared, so each member's responses must fit in its own.
        most_up_mw, _ = reserves.by_direction(reserves.max_mw)
        is_bound |= reserves.has_up & (most_up_mw >= room_mw)
        is_plain = slots.is_offered & fleet.is_flexible & ~is_bound
        pool = group_ids(np.where(is_plain, NONE, np.arange(len(slots))), slots.period, fleet.price)
        pooled = builder.add_variables(0, sum_by(pool, fleet.max_on * room_mw))
        above_min = pooled.sum_by(first_indices(pool), len(slots))
        self.output = ratings.min_mw * on + above_min

        self.commitment = transitions = UnitCommitment(fleet, builder, on)
        ceilings = OutputCeilings(fleet, builder, transitions)
        add_ramp_constraints(fleet, builder, transitions, ceilings, self.output, self.spinning)

        # Where a unit is always on and gives no response, its bounds say it all.
        has_other_up = reserves.by_slot(reserves.is_up & ~reserves.is_spinning) > 0
        needs_row = has_other_up | (fleet.is_flexible | reserves.has_up) & ~ceilings.apply
        is_limited = sum_by(pool, needs_row) > 0
        headroom = (room_mw * on - self.up).sum_by(pool, count_groups(pool))
        builder.add_constraints(pooled <= headroom, is_limited)
        builder.add_constraints(self.down <= above_min, reserves.has_down)
        most_response = reserves.max_mw * on[reserves.slot]
        is_less_than_room = reserves.max_mw < room_mw[reserves.slot]
        builder.add_constraints(
            self.response <= most_response, fleet.is_flexible[reserves.slot] & is_less_than_room
        )

        builder.add_offered_cost(self.expected_hours * fleet.price, self.output)
        builder.add_cost(self.expected_hours * fleet.no_load_cost * on)
        self.imposed = [
            on.subset(fleet.must_run | (fleet.min_on > 0)),
            pooled.subset(sum_by(pool, ratings.forced_mw > fleet.min_on * ratings.min_mw) > 0),
            *transitions.imposed,
            self._climb_ladders(ceilings),
        ]

        self.volume = self.per_sale(self.output, self.response, ratings.inertia_mws * on)
        self.lost = self.per_sale(*self._one_unit())

    def _climb_ladders(self, ceilings: OutputCeilings) -> Variables:
        """Output above each rung pays that rung's rise in price. Gives what the offer forces."""
        ladders, ratings, builder = self._fleet.ladders, self._fleet.ratings, self._builder
        slot, rung_mw = ladders.slot, ladders.above_mw
        is_above_min = rung_mw > ratings.min_mw[slot]
        most_mw = self._fleet.max_on[slot] * (ratings.max_mw[slot] - rung_mw)
        above = builder.add_variables(0, most_mw, is_above_min)
        builder.add_constraints(
            self.output[slot] - above <= ceilings.under(rung_mw, slot), is_above_min
        )
        always_above = ~is_above_min * (self.output[slot] - rung_mw * self.on[slot])
        above_mwh = self.expected_hours[slot] * (above + always_above)
        builder.add_offered_cost(ladders.rise, above_mwh, ladders.floored_rise)
        return above.subset(ratings.forced_mw[slot] > rung_mw * self._fleet.max_on[slot])

    def _one_unit(self) -> tuple[Linear, Linear, Linear]:
        """Its output, response and inertia, where the units that are on share them equally.

        A total over the number of units on is not linear, but is once that number is written in
        binary digits: `total <= sum of place x digit x each`, with `digit x each` a variable.
        """
        fleet, builder, ratings = self._fleet, self._builder, self._fleet.ratings
        varies = fleet.is_credible_loss & fleet.is_flexible & (fleet.units > 1)
        places = 2.0 ** np.arange(int(fleet.units.max()).bit_length())
        slot, position = np.nonzero(varies[:, None] & (places <= fleet.units[:, None]))

        digit, any_on = builder.add_counts(np.zeros(len(slot)), 1), builder.add_counts(0, 1, varies)
        number = (places[position] * digit).sum_by(slot, len(varies))
        builder.add_count_constraints(number.equals(self.on), varies)
        builder.add_count_constraints(digit <= any_on[slot])
        fixed_share = ~varies / fleet.units

        def per_unit(total: Linear, of_slot: Indices, most_mw: Floats) -> Linear:
            entry, its_digit = matching_pairs(of_slot, slot)
            each = builder.add_variables(0, most_mw, varies[of_slot])
            where_on = builder.add_variables(0, most_mw[entry])
            builder.add_constraints(where_on <= each[entry])
            builder.add_constraints(where_on <= most_mw[entry] * digit[its_digit])
            of_all = (places[position[its_digit]] * where_on).sum_by(entry, total.size)
            builder.add_constraints(total <= of_all, varies[of_slot])
            return fixed_share[of_slot] * total + each

        return (
            per_unit(self.output, np.arange(len(varies)), ratings.max_mw),
            per_unit(self.response, fleet.reserves.slot, fleet.reserves.max_mw),
            ratings.inertia_mws * (fixed_share * self.on + any_on),
        )


# MERGED: The awards of generators: their reasons, their fixed costs and their rows of commitment.


_NOT_RUNNING = Explanation("not_running", "No unit is on in this period.")
_CANNOT_START = Explanation(
    "not_running", "No unit can be on yet, because of its start time or its least time off."
)
_COMES_WITH_RUNNING = Explanation(
    "comes_with_running", "It comes with running, and inertia has no price in this period."
)
_UNWANTED_INERTIA = Explanation(
    "comes_with_running", "It comes with running, and inertia has a negative price in this period."
)
_MUST_RUN = Explanation(
    "needed_whole",
    "Runs although {margin} above the clearing price, because it was offered as must_run. "
    "No make-whole covers its minimum output.",
)
_HELD_ON = Explanation(
    "needed_whole",
    "Runs although {margin} above the clearing price, because its initial state keeps it on. "
    "No make-whole covers the output that it cannot avoid.",
)
_MUST_GIVE = Explanation(
    "needed_whole",
    "Won although {margin} above the clearing price, because its minimum output, its ramp or its "
    "down response needs that output. Make-whole covers any loss.",
)
_NOT_WORTH_RUNNING = Explanation(
    "too_lumpy",
    "{standing}, but too lumpy: with its minimum output, its no-load and start costs and its "
    "times, the cheapest mix that keeps every limit has no place for it.",
)
_AT_RUNG = held_back("the next step of its ladder is dearer than the clearing price")
_RAMP = "its ramp limits it"


class Generators(Fleet):
    def formulate(self, builder: ProgramBuilder, useful: Floats) -> GeneratorBlock:
        return GeneratorBlock(self, builder)

    def check(self, published: PublishedSales) -> SupplierCheck:
        return check_generators(self, published)

    def unlinked_volume(self) -> Floats:
        has_reserves = self.reserves.has_up | self.reserves.has_down
        is_linked = self.is_linked | has_reserves | self.ladders.has_rungs | (self.no_load_cost > 0)
        return self.per_sale(self.max_on * self.max_mw * ~is_linked, 0.0, 0.0)

    def _may_tie(self) -> tuple[Mask, Mask]:
        return (
            ~self.is_ramped & ~self.ladders.has_rungs,
            ~(self.is_ramped & self.reserves.has_spinning),
        )

    def _offered(self, dispatch: Dispatch, prices: SalePrices) -> Floats:
        """On a ladder, that of the last MW, unless the next one is marginal."""
        of_last, of_next = self._ladder_prices(dispatch)
        is_marginal = price_margin(of_next, prices.paid, self.horizon.terms.rules) == 0
        return np.where(is_marginal, of_next, of_last)

    def _ladder_prices(self, dispatch: Dispatch) -> Iterator[Floats]:
        """Of each sale's last MW, and of its next."""
        energy_mw, _ = self.split_sales(dispatch.volume)
        each_mw = np.maximum(energy_mw / np.maximum(dispatch.units_on, 1), self.ratings.min_mw)
        for nudge_mw in (-2 * self.horizon.step_mw, 2 * self.horizon.step_mw):
            price = self.ladders.price_at(each_mw + nudge_mw, self.price)
            yield self.per_sale(price, self.reserves.price, 0.0)

    @property
    def _cannot_start(self) -> Mask:
        """The slots in which no unit can be on, whatever its price."""
        is_starting: Mask = self.is_too_soon & (self.units_on_before == 0)
        return is_starting | (self.held_off >= self.units)

    @property
    def _has_lump(self) -> Mask:
        """The slots in which being on costs or forces something."""
        return (self.min_mw > 0) | (self.no_load_cost > 0) | self.is_linked

    def _prospects_of_energy(self, dispatch: Dispatch) -> tuple[Mask, Mask]:
        # A lower `price` would not move a step of the ladder that its minimum is on.
        starts_at_price = self.per_slot(lambda o: all(r.above_mw > o.min_mw for r in o.ladder)) > 0
        is_free = (self.no_load_cost == 0) & ~self.is_linked & (self.ratings.inertia_mws == 0)
        return starts_at_price & ~self._cannot_start, is_free

    def _fixed_cost_per_mwh(self, dispatch: Dispatch, prices: SalePrices) -> Floats:
        """At full output, less what its inertia earns. A start is spread over all its periods."""
        slots, is_inertia = self.slots, self.sales.is_kind("inertia")
        never_runs = group_sum(slots.chain, dispatch.units_on + self.units_on_before) == 0
        hours = group_sum(slots.chain, slots.hours * slots.is_offered)
        earned = sum_by(self.slot, prices.paid * is_inertia, len(slots)) * self.ratings.inertia_mws
        per_h = (self.no_load_cost + self.start_cost * never_runs / hours - earned).clip(min=0)
        return np.asarray(per_h / np.where(self.max_mw > 0, self.max_mw, np.inf))

    def _own_reasons(
        self, dispatch: Dispatch, prices: SalePrices, margin: Floats
    ) -> tuple[ReasonRules, ReasonRules]:
        sales, is_off, is_energy = self.sales, dispatch.on == 0, self.sales.is_kind("energy")
        loses = is_energy & (margin < 0) & (dispatch.volume > 0)
        _, next_price = self._ladder_prices(dispatch)
        of_next = price_margin(next_price, prices.paid, self.horizon.terms.rules)
        is_bound = (self.min_mw > 0) | self.is_ramped | self.reserves.has_down
        first = [
            (is_off & ~is_energy, _NOT_RUNNING),
            (self.max_mw[self.slot] == 0, NO_VOLUME),
            (is_off & self._cannot_start[self.slot], _CANNOT_START),
            self._own_trip_rule(prices, margin),
            ((margin == 0) & sales.is_kind("inertia"), _COMES_WITH_RUNNING),
            ((margin < 0) & sales.is_kind("inertia"), _UNWANTED_INERTIA),
            (loses & (sales.forced > 0) & self.must_run[self.slot], _MUST_RUN),
            (loses & (sales.forced > 0), _HELD_ON),
            (loses & is_bound[self.slot], _MUST_GIVE),
            (is_off & (margin >= 0) & self._has_lump[self.slot], _NOT_WORTH_RUNNING),
            ((margin > 0) & (of_next < 0), _AT_RUNG),
        ]
        by_trip, by_ramp = (
            is_energy & each[self.slot] for each in (self.is_credible_loss, self.is_ramped)
        )
        is_spinning = self.per_sale(False, self.reserves.is_spinning, False)
        return first, [
            (by_trip & by_ramp, held_back(f"{LARGER_TRIP}, or {_RAMP}")),
            (by_trip, held_back(LARGER_TRIP)),
            (by_ramp | is_spinning & self.is_ramped[self.slot], held_back(_RAMP)),
        ]

    def accounts(self, awards: Dispatch, prices: SalePrices) -> Iterator[Account]:
        sums = (sum_by(self.slots.offer, each).tolist() for each in self._costs_of_slots(awards))
        for account, cost, forced in zip(super().accounts(awards, prices), *sums, strict=True):
            yield account._replace(
                cost=account.cost + cost,
                turnover=account.turnover + cost,
                forced_profit=account.forced_profit - forced,
            )

    def _chosen_costs(self, awards: Dispatch) -> Floats:
        cost, forced = self._costs_of_slots(awards)
        of_units: Floats = self.per_sale(cost - forced, 0.0, 0.0)
        return super()._chosen_costs(awards) + of_units

    def _costs_of_slots(self, awards: Dispatch) -> tuple[Floats, Floats]:
        """All but its volumes at their offered prices, and the part of that which is forced."""
        slots, on, (energy_mw, _) = self.slots, awards.units_on, self.split_sales(awards.volume)
        no_load = self.no_load_cost * slots.hours
        of_running = no_load * on + self._cost_of_starts(on)
        return (
            of_running + self.ladders.cost_per_h(on, energy_mw) * slots.hours,
            np.where(self.must_run, of_running, no_load * self.min_on)
            + self.ladders.cost_per_h(self.min_on, self.ratings.forced_mw) * slots.hours,
        )

    def _cost_of_starts(self, on: Floats) -> Floats:
        """In each slot."""
        slots, before = self.slots, self.slots.before(on, self.units_on_before)
        last_stop = np.maximum.accumulate(np.where(on < before, np.arange(len(slots)), NONE))
        has_stopped = slots.so_far(on < before)
        off_h = slots.start_h - np.where(has_stopped, slots.start_h[last_stop], -self.initial_h)
        cost = self.start_cost - self.cold_starts.saving(np.arange(len(slots)), off_h)
        return np.asarray(np.maximum(on - before, 0) * cost)

    def commitment(self, awards: Dispatch, prices: SalePrices) -> Iterator[Commitment]:
        slots, on, idling = self.slots, awards.units_on, self._idling(awards.units_on)
        energy_mw, response_mw = self.split_sales(awards.volume)
        trip_price, _ = self.split_sales(prices.trip_price)
        by_row, responses_mw = defaultdict(list), defaultdict(list)
        for slot, mw in zip(self.reserves.slot.tolist(), response_mw.tolist(), strict=True):
            responses_mw[slot].append(mw)
        for slot in np.flatnonzero(slots.is_offered).tolist():
            by_row[slots.offer[slot], slots.period[slot]].append(slot)
        for (offer, period), own in by_row.items():
            is_split = slots.unit[own[0]] != NONE
            yield Commitment(
                provider=self.offers[offer].provider,
                offer=self.offers[offer].id,
                **self.horizon.periods[period].stamp,
                units_on=int(on[own].sum()),
                trip_price=round_price(trip_price[own].sum())
                if self.is_credible_loss[own[0]]
                else None,
                idling=[] if is_split else idling[own[0]],
                by_unit=[
                    UnitDispatch(
                        on=bool(on[slot]),
                        energy_mw=energy_mw[slot],
                        response_mw=sum(responses_mw[slot]),
                        responses_mw=responses_mw[slot] if len(responses_mw[slot]) > 1 else [],
                        idling=idling[slot],
                    )
                    for slot in (own if is_split else ())
                ],
            )

    def _idling(self, on: Floats) -> dict[int, list[Idling]]:
        """The time on between periods, under the chain's next period, or else its last."""
        slots, offered = self.slots, np.flatnonzero(self.slots.is_offered)
        spells: dict[int, list[Idling]] = defaultdict(list)
        for slot in np.flatnonzero(~slots.is_offered & (on > 0)).tolist():
            at = int(np.searchsorted(offered, slot))
            has_next = at < len(offered) and slots.chain[offered[at]] == slots.chain[slot]
            own = spells[int(offered[at if has_next else at - 1])]
            start, end = (
                datetime.fromtimestamp(self.horizon.timeline.origin_s + time_s[slot], UTC)
                for time_s in (slots.start_s, slots.end_s)
            )
            if own and (own[-1].end, own[-1].units_on) == (start, on[slot]):
                own[-1].end = end
            else:
                own.append(Idling(start=start, end=end, units_on=int(on[slot])))
        return spells
