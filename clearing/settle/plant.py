"""The award rows of generators, renewables and storage: one per product and period."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import isclose

import numpy as np

from clearing.book import Book
from clearing.documents.result import Award, Commitment, Kind, Reason, round_price
from clearing.fleet import Dispatch
from clearing.payments import Prices
from clearing.settle.reasons import SAME_PRICE, sentence

_NOT_WORTH_RUNNING = (
    "In the money but too lumpy: with its minimum output, its no-load and start costs and its "
    "times, running more units would not have cut the total cost."
)
_MUST_GIVE = (
    "Won although {margin} above the clearing price, because of its minimum output or its ramp. "
    "Make-whole covers any loss."
)
_MAKES_ROOM = "Discharges although {margin} above the clearing price, to charge in another period."


@dataclass(frozen=True)
class _Row:
    kind: Kind
    volume: float
    most: float  # with the units that are on
    offered_price: float
    price: float


def plant_rows(book: Book, dispatch: Dispatch, prices: Prices) -> Iterator[Award]:
    fleet = book.fleet
    for slot in np.flatnonzero(fleet.is_offered).tolist():
        offer = fleet.offers[fleet.offer[slot]]
        for row in _products(book, dispatch, prices, slot):
            reason, explanation = _explain(book, dispatch, slot, row)
            times_s = book.shapes[fleet.shape[slot]] if row.kind == "response" else (None, None)
            yield Award(
                provider=offer.provider,
                offer=offer.id,
                kind=row.kind,
                period=book.periods[fleet.period[slot]].id,
                volume=row.volume,
                price=row.price,
                payment=row.volume * row.price * fleet.hours[slot] + 0.0,
                reason=reason,
                explanation=explanation,
                delay_s=times_s[0],
                delivery_time_s=times_s[1],
            )


def _products(book: Book, dispatch: Dispatch, prices: Prices, slot: int) -> Iterator[_Row]:
    fleet, on = book.fleet, dispatch.units_on[slot]
    public, own = prices.periods[fleet.period[slot]], prices.trips.get(slot)

    def less_own_trip(price: float, against_own: float) -> float:
        """One unit's share of the cluster is worth nothing against that unit's trip."""
        rest = price - against_own / max(on, 1)
        return round_price(rest) if rest > 1e-8 * price else 0.0

    mw, most_mw = dispatch.energy_mw[slot], on * fleet.max_mw[slot]
    yield _Row("energy", mw, most_mw, fleet.price[slot], public.energy or 0.0)
    if fleet.shape[slot] >= 0:
        shape = book.shapes[fleet.shape[slot]]
        price = less_own_trip(
            public.response_price(*shape), own.response.price(*shape) if own else 0
        )
        mw, most_mw = dispatch.response_mw[slot], on * fleet.response_mw[slot]
        yield _Row("response", mw, most_mw, fleet.response_price[slot], price)
    if fleet.inertia_mws[slot]:
        mws = on * fleet.inertia_mws[slot]
        yield _Row(
            "inertia", mws, mws, 0.0, less_own_trip(public.inertia, own.inertia if own else 0)
        )


def _explain(book: Book, dispatch: Dispatch, slot: int, row: _Row) -> tuple[Reason, str]:
    fleet, on = book.fleet, dispatch.units_on[slot]
    is_same = isclose(row.price, row.offered_price, rel_tol=SAME_PRICE)
    margin = 0.0 if is_same else row.price - row.offered_price
    is_full = row.volume >= row.most * (1 - 1e-9)

    # The first that applies. None stands for the code's usual sentence.
    rules: list[tuple[bool, Reason, str | None]] = [
        (row.volume < 0, "charging", None),
        (on == 0 and row.kind != "energy", "not_running", None),
        (on > 0 and row.most == 0, "no_volume", None),
        (margin < 0 and row.volume == 0, "too_dear", None),
        (margin < 0, "needed_whole", _MAKES_ROOM if fleet.is_storage[slot] else _MUST_GIVE),
        (on == 0, "too_lumpy", _NOT_WORTH_RUNNING),
        (margin == 0, "marginal", None),
        (is_full, "in_the_money", None),
        (True, "held_back", None),
    ]
    reason, text = next((reason, text) for applies, reason, text in rules if applies)
    unit = "MW.s" if row.kind == "inertia" else "MW"
    cause = _what_holds_back(book, dispatch, slot, row.kind)
    return reason, sentence(reason, abs(margin), unit, text, cause=cause)


def _what_holds_back(book: Book, dispatch: Dispatch, slot: int, kind: Kind) -> str:
    fleet = book.fleet
    used_mw = dispatch.energy_mw[slot] + dispatch.response_mw[slot]
    if used_mw >= dispatch.units_on[slot] * fleet.max_mw[slot] * (1 - 1e-6):
        return f"its headroom is worth as much for {'response' if kind == 'energy' else 'energy'}"
    if fleet.is_storage[slot]:
        return "its stored energy is worth as much for other periods or products"
    causes = [
        *(["a larger output would be a larger loss to secure"] * int(fleet.is_credible[slot])),
        *(["its ramp limits it"] * int(fleet.is_ramped[slot])),
    ]
    return ", or ".join(causes if kind == "energy" else ()) or "the units that are on leave no need"


def commitment_rows(book: Book, dispatch: Dispatch, prices: Prices) -> Iterator[Commitment]:
    fleet = book.fleet
    for slot in np.flatnonzero(fleet.is_offered & fleet.is_generator).tolist():
        offer, trip = fleet.offers[fleet.offer[slot]], prices.trips.get(slot)
        yield Commitment(
            provider=offer.provider,
            offer=offer.id,
            period=book.periods[fleet.period[slot]].id,
            units_on=int(dispatch.units_on[slot]),
            trip_price=round_price(trip.loss) if trip else None,
        )


def plant_costs(book: Book, dispatch: Dispatch) -> Mapping[tuple[str, str], float]:
    """Each offer's cost over the book's periods, by provider and id."""
    fleet = book.fleet
    costs = np.bincount(fleet.offer, fleet.offered_cost(dispatch), len(fleet.offers))
    return {(o.provider, o.id): cost for o, cost in zip(fleet.offers, costs.tolist(), strict=True)}
