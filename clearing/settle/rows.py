"""The fields of a book's award rows."""

from typing import Any

import numpy as np

from clearing.documents.result import Award, round_price
from clearing.model.arrays import Floats, firsts, sum_by
from clearing.model.book import Book
from clearing.model.sales import SalePrices
from clearing.settle.advice import Told


def award_rows(
    book: Book,
    volume: Floats,
    prices: SalePrices,
    offered_price: Floats,
    level_mwh: Floats,
    told: Told,
) -> list[dict[str, Any]]:
    """From figures for each sale. A cluster's row gives the reason of its unit that won most."""
    sales, periods, price = book.sales, book.horizon.periods, prices.paid
    by_size = np.argsort(-abs(volume), kind="stable")
    # In the order of the sales, which has an offer's energy before its response and inertia.
    lead = by_size[firsts(sales.row[by_size])][np.argsort(firsts(sales.row))]
    volume = sum_by(sales.row, volume)[sales.row[lead]]
    payment = volume * price[lead] * book.horizon.hours[sales.period[lead]] + 0.0
    assert np.isfinite(payment).all()
    shapes = [good.shape or (None, None) for good in sales.goods]
    columns = (
        lead,
        sales.offer[lead],
        sales.good[lead],
        sales.period[lead],
        volume,
        price[lead],
        payment,
        np.where(np.isnan(offered_price), np.array(None), offered_price)[lead],
    )
    rows = [
        {
            "provider": sales.offers[offer].provider,
            "offer": sales.offers[offer].id,
            "kind": sales.goods[good].kind,
            "period": periods[period].id,
            "volume": amount,
            "price": rate,
            "payment": paid,
            "reason": told.reasons[sale],
            "explanation": told.explanations[sale],
            "delay_s": shapes[good][0],
            "delivery_time_s": shapes[good][1],
            "product": sales.product[sale],
            "zone": sales.offers[offer].zone,
            "start": periods[period].start,
            "end": periods[period].end,
            "level_mwh": None,
            "trip_price": None,
            "offered_price": asked,
            "advice": told.advice.get(sale),
        }
        for sale, offer, good, period, amount, rate, paid, asked in zip(
            *(column.tolist() for column in columns), strict=True
        )
    ]
    for at in np.flatnonzero(~np.isnan(level_mwh[lead])).tolist():
        rows[at]["level_mwh"] = float(level_mwh[lead[at]])
    # A generator's trip has its price in its row of commitment.
    has_trip_price = sales.can_trip & sales.are("energy") & ~sales.has_commitment
    for at in np.flatnonzero(has_trip_price[lead]).tolist():
        rows[at]["trip_price"] = round_price(prices.in_outage[lead[at]])
    return rows


def as_awards(rows: list[dict[str, Any]]) -> list[Award]:
    """Each row has every field, in order, so it becomes an award's state as in unpickling.

    Validation would copy it, and give it a set of names that is larger than the row itself.
    """
    awards = [Award.__new__(Award) for _ in rows]
    state = Award.model_validate(rows[0]).__getstate__() if rows else {}
    for award, row in zip(awards, rows, strict=True):
        award.__setstate__(state | {"__dict__": row})
    return awards
