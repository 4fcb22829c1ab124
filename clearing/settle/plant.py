"""What generators, renewables and storage win: an award row per product and period."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache, cached_property
from math import fsum, isclose

import numpy as np

from clearing.arrays import NONE, Floats
from clearing.book import Book
from clearing.documents.result import (
    Award,
    Commitment,
    Idling,
    Kind,
    Reason,
    UnitDispatch,
    round_price,
)
from clearing.fleet import Dispatch
from clearing.payments import Account, Prices
from clearing.settle.reasons import SAME_PRICE, sentence

_NOT_WORTH_RUNNING = (
    "In the money but too lumpy: with its minimum output, its no-load and start costs and its "
    "times, running more units would not have cut the total cost."
)
_MUST_GIVE = (
    "Won although {margin} above the clearing price, because of its minimum output or its ramp. "
    "Make-whole covers any loss."
)
_MUST_RUN = (
    "Runs although {margin} above the clearing price, because it was offered as must_run. "
    "No make-whole covers its minimum output."
)
_MAKES_ROOM = "Discharges although {margin} above the clearing price, to charge in another period."


@dataclass(frozen=True)
class _Sale:
    """One product of one slot, or of all the units of a split cluster in a period."""

    kind: Kind
    volume: float
    most: float  # with the units that are on
    offered_price: float
    public_price: float
    price: float  # less, for what a credible loss cannot give against its own trip


class PlantAwards:
    def __init__(self, book: Book, dispatch: Dispatch, prices: Prices) -> None:
        self._book, self._fleet, self._dispatch, self._prices = book, book.fleet, dispatch, prices
        self._response_price = cache(
            lambda period, shape: prices.periods[period].response_price(*book.shapes[shape])
        )

    @cached_property
    def _slots_of_rows(self) -> list[list[int]]:
        """For each offer and period, its slot, or those of its units."""
        fleet, slots = self._fleet, defaultdict(list)
        for slot in np.flatnonzero(fleet.is_offered).tolist():
            slots[fleet.offer[slot], fleet.period[slot]].append(slot)
        return list(slots.values())

    @cached_property
    def _sales(self) -> list[list[_Sale]]:
        return [
            [_together(each) for each in zip(*map(self._products, slots), strict=True)]
            for slots in self._slots_of_rows
        ]

    def awards(self) -> Iterator[Award]:
        book, fleet = self._book, self._fleet
        for slots, sales in zip(self._slots_of_rows, self._sales, strict=True):
            slot = slots[0]
            offer = fleet.offers[fleet.offer[slot]]
            for sale in sales:
                reason, explanation = self._explain(slots, sale)
                is_response = sale.kind == "response"
                delay_s, ramp_s = book.shapes[fleet.shape[slot]] if is_response else (None, None)
                yield Award(
                    provider=offer.provider,
                    offer=offer.id,
                    kind=sale.kind,
                    period=book.periods[fleet.period[slot]].id,
                    volume=sale.volume,
                    price=sale.price,
                    payment=sale.volume * sale.price * fleet.hours[slot] + 0.0,
                    reason=reason,
                    explanation=explanation,
                    delay_s=delay_s,
                    delivery_time_s=ramp_s,
                )

    def commitment(self) -> Iterator[Commitment]:
        fleet, dispatch, idling = self._fleet, self._dispatch, self._idling()
        for slots in self._slots_of_rows:
            if not fleet.is_generator[first := slots[0]]:
                continue
            offer, is_split = fleet.offers[fleet.offer[first]], fleet.unit[first] != NONE
            trips = [self._prices.trips[slot].loss for slot in slots if fleet.is_credible[slot]]
            yield Commitment(
                provider=offer.provider,
                offer=offer.id,
                period=self._book.periods[fleet.period[first]].id,
                units_on=int(dispatch.units_on[slots].sum()),
                trip_price=round_price(fsum(trips)) if trips else None,
                idling=[] if is_split else idling[first],
                by_unit=[
                    UnitDispatch(
                        on=bool(dispatch.units_on[slot]),
                        energy_mw=dispatch.energy_mw[slot],
                        response_mw=dispatch.response_mw[slot],
                        idling=idling[slot],
                    )
                    for slot in (slots if is_split else ())
                ],
            )

    def accounts(self) -> Iterator[Account]:
        """Each offer's profit in this book, and that of what `must_run` forces."""
        fleet, dispatch = self._fleet, self._dispatch
        forced_mw = dispatch.units_on * fleet.min_mw
        forced = Dispatch(dispatch.units_on, forced_mw, np.zeros(len(fleet)))
        paid, paid_for_forced = np.zeros((2, len(fleet)))
        for slots, sales in zip(self._slots_of_rows, self._sales, strict=True):
            hours, by_kind = fleet.hours[slots[0]], {sale.kind: sale for sale in sales}
            paid[slots[0]] = fsum(sale.volume * sale.price * hours for sale in sales)
            paid_for_forced[slots[0]] = forced_mw[slots].sum() * by_kind["energy"].price * hours
            if inertia := by_kind.get("inertia"):
                paid_for_forced[slots[0]] += inertia.volume * inertia.price * hours

        def by_offer(amounts: Floats) -> list[float]:
            return list(map(float, np.bincount(fleet.offer, amounts, len(fleet.offers))))

        cost = fleet.offered_cost(dispatch)
        for offer, profit, forced_profit, turnover in zip(
            fleet.offers,
            by_offer(paid - cost),
            by_offer((paid_for_forced - fleet.offered_cost(forced)) * fleet.must_run),
            by_offer(abs(paid) + abs(cost)),
            strict=True,
        ):
            yield Account(offer.provider, offer.id, profit, forced_profit, turnover)

    def _idling(self) -> dict[int, list[Idling]]:
        """The time on between periods, under the chain's next period, or else its last."""
        fleet, on = self._fleet, self._dispatch.units_on
        offered = np.flatnonzero(fleet.is_offered)
        spells: dict[int, list[Idling]] = defaultdict(list)
        for slot in np.flatnonzero(~fleet.is_offered & (on > 0)).tolist():
            at = int(np.searchsorted(offered, slot))
            has_next = at < len(offered) and fleet.chain[offered[at]] == fleet.chain[slot]
            own = spells[int(offered[at if has_next else at - 1])]
            start, end = (
                datetime.fromtimestamp(fleet.origin_s + time_s[slot], UTC)
                for time_s in (fleet.start_s, fleet.end_s)
            )
            if own and (own[-1].end, own[-1].units_on) == (start, on[slot]):
                own[-1].end = end
            else:
                own.append(Idling(start=start, end=end, units_on=int(on[slot])))
        return spells

    def _products(self, slot: int) -> Iterator[_Sale]:
        fleet, dispatch, on = self._fleet, self._dispatch, self._dispatch.units_on[slot]
        public, own = self._prices.periods[fleet.period[slot]], self._prices.trips.get(slot)

        def less_own_trip(price: float, against_own: float) -> float:
            """One unit's share of the cluster is worth nothing against that unit's trip."""
            rest = price - against_own / max(on, 1)
            return round_price(rest) if rest > 1e-8 * price else 0.0

        price, most_mw = public.energy or 0.0, on * fleet.max_mw[slot]
        yield _Sale("energy", dispatch.energy_mw[slot], most_mw, fleet.price[slot], price, price)
        if (shape := fleet.shape[slot]) != NONE:
            price = self._response_price(fleet.period[slot], shape)
            paid = less_own_trip(price, own.response.price(*self._book.shapes[shape]) if own else 0)
            mw, most_mw = dispatch.response_mw[slot], on * fleet.response_mw[slot]
            yield _Sale("response", mw, most_mw, fleet.response_price[slot], price, paid)
        if fleet.inertia_mws[slot]:
            mws = on * fleet.inertia_mws[slot]
            paid = less_own_trip(public.inertia, own.inertia if own else 0)
            yield _Sale("inertia", mws, mws, 0.0, public.inertia, paid)

    def _explain(self, slots: list[int], sale: _Sale) -> tuple[Reason, str]:
        fleet, slot, on = self._fleet, slots[0], self._dispatch.units_on[slots].sum()
        is_same = isclose(sale.price, sale.offered_price, rel_tol=SAME_PRICE)
        margin = 0.0 if is_same else sale.price - sale.offered_price
        is_full = sale.volume >= sale.most * (1 - 1e-9)
        loses_by_trip = margin <= 0 and sale.public_price > max(sale.price, sale.offered_price)

        # The first that applies. None stands for the code's usual sentence.
        rules: list[tuple[bool, Reason, str | None]] = [
            (sale.volume < 0, "charging", None),
            (on == 0 and sale.kind != "energy", "not_running", None),
            (on > 0 and sale.most == 0, "no_volume", None),
            (loses_by_trip, "own_trip", None),
            (margin == 0 and sale.kind == "inertia", "comes_with_running", None),
            (margin < 0 and sale.volume == 0, "too_dear", None),
            (margin < 0 and fleet.is_storage[slot], "needed_whole", _MAKES_ROOM),
            (margin < 0 and fleet.must_run[slot], "needed_whole", _MUST_RUN),
            (margin < 0, "needed_whole", _MUST_GIVE),
            (on == 0, "too_lumpy", _NOT_WORTH_RUNNING),
            (margin == 0, "marginal", None),
            (is_full, "in_the_money", None),
            (True, "held_back", None),
        ]
        reason, text = next((reason, text) for applies, reason, text in rules if applies)
        unit = "MW.s" if sale.kind == "inertia" else "MW"
        cause = self._what_holds_back(slots, sale.kind) if reason == "held_back" else None
        return reason, sentence(reason, abs(margin), unit, text, cause=cause)

    def _what_holds_back(self, slots: list[int], kind: Kind) -> str:
        fleet, dispatch, slot = self._fleet, self._dispatch, slots[0]
        used_mw = (dispatch.energy_mw[slots] + dispatch.response_mw[slots]).sum()
        if used_mw >= dispatch.units_on[slots].sum() * fleet.max_mw[slot] * (1 - 1e-6):
            return (
                f"its headroom is worth as much for {'response' if kind == 'energy' else 'energy'}"
            )
        if fleet.is_storage[slot]:
            return "its stored energy is worth as much for other periods or products"
        causes = []
        if kind == "energy" and fleet.is_credible[slot]:
            causes.append("a larger output would be a larger loss to secure")
        if kind == "energy" and np.isfinite(fleet.ramp_mw_per_h[slot]):
            causes.append("its ramp limits it")
        return ", or ".join(causes) or "the units that are on leave no need"


def _together(by_unit: tuple[_Sale, ...]) -> _Sale:
    """A split cluster's units are paid their mean price, weighted by what each gives."""
    first, volume = by_unit[0], fsum(each.volume for each in by_unit)
    price = max(each.price for each in by_unit)
    if volume and any(each.price != price for each in by_unit):
        price = round_price(fsum(each.price * each.volume for each in by_unit) / volume)
    most = fsum(each.most for each in by_unit)
    return _Sale(first.kind, volume + 0.0, most, first.offered_price, first.public_price, price)
