"""Generators: their output and response in the program, and their awards, costs and reasons.

Their data is in `generator_parameters`, their starts and stops in `unit_commitment`, their ramps in
`ramp_limits`, and their checks in `commitment_check`.
"""

from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np

from clearing.documents.energy_offers import GeneratorOffer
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
from clearing.model.published_result import PublishedSales
from clearing.model.sales import SalePrices
from clearing.model.supplier import Account, SupplierCheck
from clearing.offers.commitment_check import check_generators
from clearing.offers.generator_parameters import Fleet
from clearing.offers.plant import LARGER_TRIP, Dispatch, PlantBlock
from clearing.offers.ramp_limits import OutputCeilings, add_ramp_constraints
from clearing.offers.reasons import NO_VOLUME, Explanation, ReasonRules, held_back, price_margin
from clearing.offers.unit_commitment import UnitCommitment, start_up_costs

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


class GeneratorBlock(PlantBlock):
    """The rows of generators. In each slot, with `on` units running::

        output = min_mw * on + above_min
        above_min + up response <= (max_mw - min_mw) * on
        down response <= above_min
        cost per hour = price * output + no_load_cost * on + the ladder's rises

    `UnitCommitment` and `add_ramp_constraints` add the rows that join one slot to the next.
    """

    on: Variables

    def __init__(self, fleet: Fleet, builder: ProgramBuilder) -> None:
        super().__init__(fleet, builder, fleet.max_on)
        self._fleet, self._builder = fleet, builder
        ratings, reserves = fleet.ratings, fleet.reserves
        self.on = on = builder.add_counts(fleet.min_on, fleet.max_on)
        range_mw, pool = ratings.max_mw - ratings.min_mw, _number_pools(fleet)
        pooled = builder.add_variables(0, sum_by(pool, fleet.max_on * range_mw))
        above_min = pooled.sum_by(first_indices(pool), len(fleet.slots))
        self.output = ratings.min_mw * on + above_min

        self.commitment = UnitCommitment(fleet, builder, on)
        ceilings = OutputCeilings(fleet, builder, self.commitment)
        add_ramp_constraints(fleet, builder, self.commitment, ceilings, self.output, self.spinning)

        # No headroom row is needed under a ceiling, or for a unit that is always on and offers no
        # up response. But a ceiling counts only the response that is spinning.
        has_other_up = reserves.sum_by_slot(reserves.is_up & ~reserves.is_spinning) > 0
        needs_row = has_other_up | (fleet.may_be_off | reserves.has_up) & ~ceilings.apply
        headroom = (range_mw * on - self.up).sum_by(pool, count_groups(pool))
        builder.add_constraints(pooled <= headroom, sum_by(pool, needs_row) > 0)
        builder.add_constraints(self.down <= above_min, reserves.has_down)
        can_bind = fleet.may_be_off[reserves.slot] & (reserves.max_mw < range_mw[reserves.slot])
        builder.add_constraints(self.response <= reserves.max_mw * on[reserves.slot], can_bind)

        builder.add_offered_cost(self.expected_hours * fleet.price, self.output)
        builder.add_cost(self.expected_hours * fleet.no_load_cost * on)
        self.imposed = [
            on.subset(fleet.must_run | (fleet.min_on > 0)),
            pooled.subset(sum_by(pool, ratings.forced_mw > fleet.min_on * ratings.min_mw) > 0),
            *self.commitment.imposed,
            self._add_ladder_costs(ceilings),
        ]

        self.volume = self.per_sale(self.output, self.response, ratings.inertia_mws * on)
        self.lost = self.per_sale(*self._add_share_of_one_unit())

    def _add_ladder_costs(self, ceilings: OutputCeilings) -> Variables:
        """Charge each rung's rise on `above >= output - above_mw * on`.

        Returns the variables that the offer's forced output imposes.
        """
        fleet, ladders, builder = self._fleet, self._fleet.ladders, self._builder
        slot, rung_mw = ladders.slot, ladders.above_mw
        is_above_min = rung_mw > fleet.min_mw[slot]
        max_mw = fleet.max_on[slot] * (fleet.max_mw[slot] - rung_mw)
        above = builder.add_variables(0, max_mw, is_above_min)
        below = self.output[slot] - above
        builder.add_constraints(below <= ceilings.up_to(rung_mw, slot), is_above_min)
        # A running unit is always past a rung under its minimum, which then needs no variable.
        always_above = ~is_above_min * (self.output[slot] - rung_mw * self.on[slot])
        above_mwh = self.expected_hours[slot] * (above + always_above)
        builder.add_offered_cost(ladders.rise, above_mwh, ladders.floored_rise)
        return above.subset(fleet.ratings.forced_mw[slot] > rung_mw * fleet.max_on[slot])

    def _add_share_of_one_unit(self) -> tuple[Linear, Linear, Linear]:
        """Return the output, response and inertia that a cluster loses when one unit trips.

        The units that are on share a total equally, and `share = total / on` is not linear. So
        `on` is written in binary digits, and each product of a digit and the share is a variable::

            on = sum of 2^k * digit[k]
            total <= sum of 2^k * product[k]
            product[k] <= share,  product[k] <= max_mw * digit[k]
        """
        fleet, builder, ratings = self._fleet, self._builder, self._fleet.ratings
        varies = fleet.is_credible_loss & fleet.may_be_off & (fleet.units > 1)
        powers = 2.0 ** np.arange(int(fleet.units.max()).bit_length())
        slot, k = np.nonzero(varies[:, None] & (powers <= fleet.units[:, None]))

        digit, any_on = builder.add_counts(np.zeros(len(slot)), 1), builder.add_counts(0, 1, varies)
        number = (powers[k] * digit).sum_by(slot, len(varies))
        builder.add_count_constraints(number.equals(self.on), varies)
        builder.add_count_constraints(digit <= any_on[slot])
        fixed_fraction = ~varies / fleet.units

        def add_share(total: Linear, slot_of_total: Indices, max_mw: Floats) -> Linear:
            entry, its_digit = matching_pairs(slot_of_total, slot)
            share = builder.add_variables(0, max_mw, varies[slot_of_total])
            product = builder.add_variables(0, max_mw[entry])
            builder.add_constraints(product <= share[entry])
            builder.add_constraints(product <= max_mw[entry] * digit[its_digit])
            of_all_units = (powers[k[its_digit]] * product).sum_by(entry, total.size)
            builder.add_constraints(total <= of_all_units, varies[slot_of_total])
            return fixed_fraction[slot_of_total] * total + share

        return (
            add_share(self.output, np.arange(len(varies)), ratings.max_mw),
            add_share(self.response, fleet.reserves.slot, fleet.reserves.max_mw),
            ratings.inertia_mws * (fixed_fraction * self.on + any_on),
        )


def _number_pools(fleet: Fleet) -> Indices:
    """Pool the slots whose output above the minimum is interchangeable, by period and price.

    A pool shares one variable, which saves the solver many pivots. Its first slot holds all of that
    output, until tied offers share pro rata.
    """
    slots, reserves = fleet.slots, fleet.reserves
    is_apart = fleet.is_ramped | fleet.ladders.has_rungs | fleet.is_credible_loss
    # A pool's headroom is shared, so each member's responses must fit in its own range.
    max_up_mw, _ = reserves.up_and_down(reserves.max_mw)
    is_apart |= reserves.has_down | reserves.has_up & (max_up_mw >= fleet.max_mw - fleet.min_mw)
    can_pool = slots.is_offered & fleet.may_be_off & ~is_apart
    return group_ids(np.where(can_pool, NONE, np.arange(len(slots))), slots.period, fleet.price)


class Generators(Fleet):
    """The supplier of generator offers."""

    offer_type = GeneratorOffer

    def formulate(self, builder: ProgramBuilder, useful: Floats) -> GeneratorBlock:
        return GeneratorBlock(self, builder)

    def check(self, published: PublishedSales) -> SupplierCheck:
        return check_generators(self, published)

    def unlinked_volume(self) -> Floats:
        is_linked = self.joins_periods | self.reserves.has_up | self.reserves.has_down
        is_linked |= self.ladders.has_rungs | (self.no_load_cost > 0)
        return self.per_sale(self.max_on * self.max_mw * ~is_linked, 0.0, 0.0)

    def _can_tie(self) -> tuple[Mask, Mask]:
        energy_ties = ~self.is_ramped & ~self.ladders.has_rungs
        return energy_ties, ~(self.is_ramped & self.reserves.has_spinning)

    # Costs

    def accounts(self, awards: Dispatch, prices: SalePrices) -> Iterator[Account]:
        sums = (sum_by(self.slots.offer, each).tolist() for each in self._extra_costs(awards))
        for account, cost, forced in zip(super().accounts(awards, prices), *sums, strict=True):
            yield account._replace(
                cost=account.cost + cost,
                turnover=account.turnover + cost,
                forced_profit=account.forced_profit - forced,
            )

    def _unforced_costs(self, awards: Dispatch) -> Floats:
        cost, forced = self._extra_costs(awards)
        extra: Floats = self.per_sale(cost - forced, 0.0, 0.0)
        return super()._unforced_costs(awards) + extra

    def _extra_costs(self, awards: Dispatch) -> tuple[Floats, Floats]:
        """Return each slot's no-load, start-up and ladder costs, and the part that is forced."""
        hours, on = self.slots.hours, awards.units_on
        energy_mw, _ = self.split_sales(awards.volume)
        no_load = self.no_load_cost * hours
        running = no_load * on + start_up_costs(self, on)
        forced_running = np.where(self.must_run, running, no_load * self.min_on)
        return (
            running + self.ladders.cost_per_h(on, energy_mw) * hours,
            forced_running + self.ladders.cost_per_h(self.min_on, self.ratings.forced_mw) * hours,
        )

    # Reasons and advice

    def _asking_prices(self, dispatch: Dispatch, prices: SalePrices) -> Floats:
        """On a ladder, take the price of the last MW, unless the next MW is marginal."""
        of_last, of_next = self._ladder_prices(dispatch)
        is_marginal = price_margin(self.sales, of_next, prices.paid, self.horizon.terms.rules) == 0
        return np.where(is_marginal, of_next, of_last)

    def _ladder_prices(self, dispatch: Dispatch) -> Iterator[Floats]:
        """Yield the offered price of each sale's last MW, and then of its next MW."""
        energy_mw, _ = self.split_sales(dispatch.volume)
        unit_mw = np.maximum(energy_mw / np.maximum(dispatch.units_on, 1), self.min_mw)
        for nudge_mw in (-2 * self.horizon.step_mw, 2 * self.horizon.step_mw):
            price = self.ladders.price_at(unit_mw + nudge_mw, self.price)
            yield self.per_sale(price, self.reserves.price, 0.0)

    @property
    def _cannot_start(self) -> Mask:
        """Whether no unit can be on in a slot, whatever its price."""
        is_starting: Mask = self.is_too_soon & (self.units_on_before == 0)
        return is_starting | (self.held_off >= self.units)

    def _reason_rules(
        self, dispatch: Dispatch, prices: SalePrices, margin: Floats
    ) -> tuple[ReasonRules, ReasonRules]:
        sales, slot, is_off = self.sales, self.slot_of_sale, dispatch.on == 0
        is_energy, is_inertia = sales.is_kind("energy"), sales.is_kind("inertia")
        loses = is_energy & (margin < 0) & (dispatch.volume > 0)
        _, next_price = self._ladder_prices(dispatch)
        next_margin = price_margin(sales, next_price, prices.paid, self.horizon.terms.rules)
        has_floor = (self.min_mw > 0) | self.is_ramped | self.reserves.has_down
        is_lumpy = (self.min_mw > 0) | (self.no_load_cost > 0) | self.joins_periods
        first = [
            (is_off & ~is_energy, _NOT_RUNNING),
            (self.max_mw[slot] == 0, NO_VOLUME),
            (is_off & self._cannot_start[slot], _CANNOT_START),
            self._own_trip_rule(prices, margin),
            ((margin == 0) & is_inertia, _COMES_WITH_RUNNING),
            ((margin < 0) & is_inertia, _UNWANTED_INERTIA),
            (loses & (sales.forced > 0) & self.must_run[slot], _MUST_RUN),
            (loses & (sales.forced > 0), _HELD_ON),
            (loses & has_floor[slot], _MUST_GIVE),
            (is_off & (margin >= 0) & is_lumpy[slot], _NOT_WORTH_RUNNING),
            ((margin > 0) & (next_margin < 0), _AT_RUNG),
        ]
        by_trip, is_ramped = is_energy & self.is_credible_loss[slot], self.is_ramped[slot]
        is_spinning = self.per_sale(False, self.reserves.is_spinning, False)
        last = [
            (by_trip & is_ramped, held_back(f"{LARGER_TRIP}, or {_RAMP}")),
            (by_trip, held_back(LARGER_TRIP)),
            ((is_energy | is_spinning) & is_ramped, held_back(_RAMP)),
        ]
        return first, last

    def _energy_win_conditions(self) -> tuple[Mask, Mask]:
        # A lower `price` would not move a rung of the ladder that the unit's minimum is on.
        starts_at_price = self.per_slot(lambda o: all(r.above_mw > o.min_mw for r in o.ladder)) > 0
        is_free = (self.no_load_cost == 0) & ~self.joins_periods & (self.ratings.inertia_mws == 0)
        return starts_at_price & ~self._cannot_start, is_free

    def _fixed_cost_per_mwh(self, dispatch: Dispatch, prices: SalePrices) -> Floats:
        """Spread the no-load cost and one start, less what inertia earns, over full output."""
        slots, inertia_price = self.slots, prices.paid * self.sales.is_kind("inertia")
        never_runs = group_sum(slots.chain, dispatch.units_on + self.units_on_before) == 0
        hours = group_sum(slots.chain, slots.hours * slots.is_offered)
        earned = sum_by(self.slot_of_sale, inertia_price, len(slots)) * self.ratings.inertia_mws
        per_h = (self.no_load_cost + self.start_cost * never_runs / hours - earned).clip(min=0)
        return np.asarray(per_h / np.where(self.max_mw > 0, self.max_mw, np.inf))

    # The result's rows of commitment

    def commitment(self, awards: Dispatch, prices: SalePrices) -> Iterator[Commitment]:
        slots, on, idling = self.slots, awards.units_on, self._list_idling(awards.units_on)
        energy_mw, response_mw = self.split_sales(awards.volume)
        trip_price, _ = self.split_sales(prices.trip_price)
        slots_of_row, responses_mw = defaultdict(list), defaultdict(list)
        for slot, mw in zip(self.reserves.slot.tolist(), response_mw.tolist(), strict=True):
            responses_mw[slot].append(mw)
        for slot in self.energy_slots.tolist():
            slots_of_row[slots.offer[slot], slots.period[slot]].append(slot)
        for (offer, period), own in slots_of_row.items():
            is_by_unit, can_trip = slots.unit[own[0]] != NONE, self.is_credible_loss[own[0]]
            yield Commitment(
                provider=self.offers[offer].provider,
                offer=self.offers[offer].id,
                **self.horizon.periods[period].stamp,
                units_on=int(on[own].sum()),
                trip_price=round_price(trip_price[own].sum()) if can_trip else None,
                idling=[] if is_by_unit else idling[own[0]],
                by_unit=[
                    UnitDispatch(
                        on=bool(on[slot]),
                        energy_mw=energy_mw[slot],
                        response_mw=sum(responses_mw[slot]),
                        responses_mw=responses_mw[slot] if len(responses_mw[slot]) > 1 else [],
                        idling=idling[slot],
                    )
                    for slot in (own if is_by_unit else ())
                ],
            )

    def _list_idling(self, on: Floats) -> dict[int, list[Idling]]:
        """List the time on in gaps, under the slot of the chain's next period, or else its last."""
        slots, offered = self.slots, self.energy_slots
        idling: dict[int, list[Idling]] = defaultdict(list)
        for slot in np.flatnonzero(~slots.is_offered & (on > 0)).tolist():
            index = int(np.searchsorted(offered, slot))
            has_next = index < len(offered) and slots.chain[offered[index]] == slots.chain[slot]
            own = idling[int(offered[index if has_next else index - 1])]
            start, end = (
                datetime.fromtimestamp(self.horizon.timeline.origin_s + time_s[slot], UTC)
                for time_s in (slots.start_s, slots.end_s)
            )
            if own and (own[-1].end, own[-1].units_on) == (start, on[slot]):
                own[-1].end = end
            else:
                own.append(Idling(start=start, end=end, units_on=int(on[slot])))
        return idling
