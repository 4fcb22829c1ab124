"""The fields of a book's award rows."""

from typing import Any

import numpy as np

from clearing.documents.result import Reason
from clearing.model.arrays import Floats, firsts, sum_by
from clearing.model.book import Book


def award_rows(
    book: Book, volume: Floats, price: Floats, level_mwh: Floats, reasons: list[tuple[Reason, str]]
) -> list[dict[str, Any]]:
    """From figures for each sale. A cluster's row gives the reason of its unit that won most."""
    sales, stamps = book.sales, [period.stamp for period in book.horizon.periods]
    by_size = np.argsort(-abs(volume), kind="stable")
    # In the order of the sales, which has an offer's energy before its response and inertia.
    lead = by_size[firsts(sales.row[by_size])][np.argsort(firsts(sales.row))]
    volume = sum_by(sales.row, volume)[sales.row[lead]]
    payment = volume * price[lead] * book.horizon.hours[sales.period[lead]] + 0.0
    shapes = [good.shape or (None, None) for good in sales.goods]
    columns = (
        lead,
        sales.offer[lead],
        sales.good[lead],
        sales.period[lead],
        volume,
        price[lead],
        payment,
    )
    rows = [
        {
            "provider": sales.offers[offer].provider,
            "offer": sales.offers[offer].id,
            "kind": sales.goods[good].kind,
            **stamps[period],
            "volume": amount,
            "price": rate,
            "payment": paid,
            "reason": reasons[sale][0],
            "explanation": reasons[sale][1],
            "delay_s": shapes[good][0],
            "delivery_time_s": shapes[good][1],
            "product": sales.product[sale],
            "zone": sales.offers[offer].zone,
        }
        for sale, offer, good, period, amount, rate, paid in zip(
            *(column.tolist() for column in columns), strict=True
        )
    ]
    for at in np.flatnonzero(~np.isnan(level_mwh[lead])).tolist():
        rows[at]["level_mwh"] = float(level_mwh[lead[at]])
    return rows
