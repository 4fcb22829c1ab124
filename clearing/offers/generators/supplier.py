"""The awards of generators: their reasons, their fixed costs and their rows of commitment."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np

from clearing.documents.result import Commitment, Idling, UnitDispatch, round_price
from clearing.model.arrays import NONE, Floats, Mask, sum_by
from clearing.model.program import Builder
from clearing.model.published import PublishedSales
from clearing.model.sales import SalePrices
from clearing.model.supplier import Account, SupplierCheck
from clearing.offers.generators.check import check
from clearing.offers.generators.fleet import Fleet
from clearing.offers.generators.supply import GeneratorSupply
from clearing.offers.plant import Dispatch, Rules, held_back
from clearing.offers.reasons import Why

_NOT_RUNNING = Why("not_running", "No unit is on in this period.")
_OWN_TRIP = Why(
    "own_trip",
    "Not paid the clearing price, because the loss to secure is this unit's own trip, "
    "which takes its inertia and response with it.",
)
_COMES_WITH_RUNNING = Why(
    "comes_with_running", "It comes with running, and inertia has no price in this period."
)
_MUST_RUN = Why(
    "needed_whole",
    "Runs although {margin} above the clearing price, because it was offered as must_run. "
    "No make-whole covers its minimum output.",
)
_MUST_GIVE = Why(
    "needed_whole",
    "Won although {margin} above the clearing price, because of its minimum output or its ramp. "
    "Make-whole covers any loss.",
)
_NOT_WORTH_RUNNING = Why(
    "too_lumpy",
    "In the money but too lumpy: with its minimum output, its no-load and start costs and its "
    "times, running more units would not have cut the total cost.",
)
_TRIP, _RAMP = "a larger output would be a larger loss to secure", "its ramp limits it"


class Generators(Fleet):
    def formulate(self, builder: Builder, useful: Floats) -> GeneratorSupply:
        return GeneratorSupply(self, builder)

    def check(self, published: PublishedSales) -> SupplierCheck:
        return check(self, published)

    def _may_tie(self) -> tuple[Mask, Mask]:
        return ~self.is_credible & ~self.is_ramped, ~self.is_credible

    def _own_reasons(
        self, dispatch: Dispatch, prices: SalePrices, margin: Floats
    ) -> tuple[Rules, Rules]:
        sales, is_off, is_energy = self.sales, dispatch.on == 0, self.sales.are("energy")
        loses = (margin < 0) & (dispatch.volume > 0)
        first = [
            (is_off & ~is_energy, _NOT_RUNNING),
            ((margin <= 0) & (prices.public > np.maximum(prices.paid, sales.price)), _OWN_TRIP),
            ((margin == 0) & sales.are("inertia"), _COMES_WITH_RUNNING),
            (loses & self.must_run[self.slot], _MUST_RUN),
            (loses, _MUST_GIVE),
            (is_off & (margin >= 0), _NOT_WORTH_RUNNING),
        ]
        by_trip, by_ramp = (
            is_energy & each[self.slot] for each in (self.is_credible, self.is_ramped)
        )
        return first, [
            (by_trip & by_ramp, held_back(f"{_TRIP}, or {_RAMP}")),
            (by_trip, held_back(_TRIP)),
            (by_ramp, held_back(_RAMP)),
        ]

    def accounts(self, awards: Dispatch, prices: SalePrices) -> Iterator[Account]:
        slots, on = self.slots, awards.units_on
        starts = np.maximum(on - slots.before(on, self.units_on_before), 0)
        fixed = sum_by(slots.offer, self.no_load_cost * on * slots.hours + self.start_cost * starts)
        usual = super().accounts(awards, prices)
        for offer, account, cost in zip(self.offers, usual, fixed.tolist(), strict=True):
            forced_profit = account.forced_profit - cost * offer.must_run
            yield account._replace(
                cost=account.cost + cost,
                at_stake=account.at_stake + cost,
                forced_profit=forced_profit,
            )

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
