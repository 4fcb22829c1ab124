"""The awards of generators: their reasons, their fixed costs and their rows of commitment."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np

from clearing.documents.result import Commitment, Idling, UnitDispatch, round_price
from clearing.model.arrays import NONE, Floats, Mask, group_sum, sum_by
from clearing.model.program import Builder
from clearing.model.published import PublishedSales
from clearing.model.sales import SalePrices
from clearing.model.supplier import Account, SupplierCheck
from clearing.offers.generators.check import check
from clearing.offers.generators.fleet import Fleet
from clearing.offers.generators.supply import GeneratorSupply
from clearing.offers.plant import LARGER_TRIP, Dispatch, Rules, held_back
from clearing.offers.reasons import NO_VOLUME, Why, margin_of

_NOT_RUNNING = Why("not_running", "No unit is on in this period.")
_CANNOT_START = Why(
    "not_running", "No unit can be on yet, because of its start time or its least time off."
)
_COMES_WITH_RUNNING = Why(
    "comes_with_running", "It comes with running, and inertia has no price in this period."
)
_UNWANTED_INERTIA = Why(
    "comes_with_running", "It comes with running, and inertia has a negative price in this period."
)
_MUST_RUN = Why(
    "needed_whole",
    "Runs although {margin} above the clearing price, because it was offered as must_run. "
    "No make-whole covers its minimum output.",
)
_HELD_ON = Why(
    "needed_whole",
    "Runs although {margin} above the clearing price, because its initial state keeps it on. "
    "No make-whole covers the output that it cannot avoid.",
)
_MUST_GIVE = Why(
    "needed_whole",
    "Won although {margin} above the clearing price, because its minimum output, its ramp or its "
    "down response needs that output. Make-whole covers any loss.",
)
_NOT_WORTH_RUNNING = Why(
    "too_lumpy",
    "{standing}, but too lumpy: with its minimum output, its no-load and start costs and its "
    "times, the cheapest mix that keeps every limit has no place for it.",
)
_AT_RUNG = held_back("the next step of its ladder is dearer than the clearing price")
_RAMP = "its ramp limits it"


class Generators(Fleet):
    def formulate(self, builder: Builder, useful: Floats) -> GeneratorSupply:
        return GeneratorSupply(self, builder)

    def check(self, published: PublishedSales) -> SupplierCheck:
        return check(self, published)

    def unlinked_volume(self) -> Floats:
        has_reserves = self.reserves.has_up | self.reserves.has_down
        is_linked = self.is_linked | has_reserves | self.ladders.has_rungs | (self.no_load_cost > 0)
        return self.per_sale(self.most_on * self.max_mw * ~is_linked, 0.0, 0.0)

    def _may_tie(self) -> tuple[Mask, Mask]:
        return (
            ~self.is_ramped & ~self.ladders.has_rungs,
            ~(self.is_ramped & self.reserves.has_spinning),
        )

    def _offered(self, dispatch: Dispatch, prices: SalePrices) -> Floats:
        """On a ladder, that of the last MW, unless the next one is marginal."""
        of_last, of_next = self._ladder_prices(dispatch)
        is_marginal = margin_of(of_next, prices.paid, self.horizon.terms.rules) == 0
        return np.where(is_marginal, of_next, of_last)

    def _ladder_prices(self, dispatch: Dispatch) -> Iterator[Floats]:
        """Of each sale's last MW, and of its next."""
        energy_mw, _ = self.apart(dispatch.volume)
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
        starts_at_price = self.each(lambda o: all(r.above_mw > o.min_mw for r in o.ladder)) > 0
        is_free = (self.no_load_cost == 0) & ~self.is_linked & (self.ratings.inertia_mws == 0)
        return starts_at_price & ~self._cannot_start, is_free

    def _fixed_cost_per_mwh(self, dispatch: Dispatch, prices: SalePrices) -> Floats:
        """At full output, less what its inertia earns. A start is spread over all its periods."""
        slots, is_inertia = self.slots, self.sales.are("inertia")
        never_runs = group_sum(slots.chain, dispatch.units_on + self.units_on_before) == 0
        hours = group_sum(slots.chain, slots.hours * slots.is_offered)
        earned = sum_by(self.slot, prices.paid * is_inertia, len(slots)) * self.ratings.inertia_mws
        per_h = (self.no_load_cost + self.start_cost * never_runs / hours - earned).clip(min=0)
        return np.asarray(per_h / np.where(self.max_mw > 0, self.max_mw, np.inf))

    def _own_reasons(
        self, dispatch: Dispatch, prices: SalePrices, margin: Floats
    ) -> tuple[Rules, Rules]:
        sales, is_off, is_energy = self.sales, dispatch.on == 0, self.sales.are("energy")
        loses = is_energy & (margin < 0) & (dispatch.volume > 0)
        _, next_price = self._ladder_prices(dispatch)
        of_next = margin_of(next_price, prices.paid, self.horizon.terms.rules)
        is_bound = (self.min_mw > 0) | self.is_ramped | self.reserves.has_down
        first = [
            (is_off & ~is_energy, _NOT_RUNNING),
            (self.max_mw[self.slot] == 0, NO_VOLUME),
            (is_off & self._cannot_start[self.slot], _CANNOT_START),
            self._own_trip_rule(prices, margin),
            ((margin == 0) & sales.are("inertia"), _COMES_WITH_RUNNING),
            ((margin < 0) & sales.are("inertia"), _UNWANTED_INERTIA),
            (loses & (sales.forced > 0) & self.must_run[self.slot], _MUST_RUN),
            (loses & (sales.forced > 0), _HELD_ON),
            (loses & is_bound[self.slot], _MUST_GIVE),
            (is_off & (margin >= 0) & self._has_lump[self.slot], _NOT_WORTH_RUNNING),
            ((margin > 0) & (of_next < 0), _AT_RUNG),
        ]
        by_trip, by_ramp = (
            is_energy & each[self.slot] for each in (self.is_credible, self.is_ramped)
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
                at_stake=account.at_stake + cost,
                forced_profit=account.forced_profit - forced,
            )

    def _chosen_costs(self, awards: Dispatch) -> Floats:
        cost, forced = self._costs_of_slots(awards)
        of_units: Floats = self.per_sale(cost - forced, 0.0, 0.0)
        return super()._chosen_costs(awards) + of_units

    def _costs_of_slots(self, awards: Dispatch) -> tuple[Floats, Floats]:
        """All but its volumes at their offered prices, and the part of that which is forced."""
        slots, on, (energy_mw, _) = self.slots, awards.units_on, self.apart(awards.volume)
        no_load = self.no_load_cost * slots.hours
        of_running = no_load * on + self._cost_of_starts(on)
        return (
            of_running + self.ladders.cost_per_h(on, energy_mw) * slots.hours,
            np.where(self.must_run, of_running, no_load * self.least_on)
            + self.ladders.cost_per_h(self.least_on, self.ratings.forced_mw) * slots.hours,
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
        energy_mw, response_mw = self.apart(awards.volume)
        trip_price, _ = self.apart(prices.in_outage)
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
                trip_price=round_price(trip_price[own].sum()) if self.is_credible[own[0]] else None,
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
