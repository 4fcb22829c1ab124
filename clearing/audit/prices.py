"""Whether each price is the sum of what the needs say, and the rows quote the prices."""

from collections.abc import Iterator, Sequence
from math import nan

import numpy as np

from clearing.documents.goods import ENERGY, INERTIA, Good
from clearing.documents.result import PeriodPrices
from clearing.model.arrays import NONE
from clearing.model.book import Book
from clearing.model.need import Valuation
from clearing.model.published import PRICE_DIGITS, PublishedPeriods, PublishedSales


def wrong_prices(
    book: Book, valuations: Sequence[Valuation], periods: PublishedPeriods, sold: PublishedSales
) -> Iterator[str]:
    listed: dict[tuple[int, Good], float] = {}
    for at, row in enumerate(periods.prices):
        for name, good, price in _listed(book, row):
            listed.setdefault((at, good), price)
            worth = sum(each.price(at, good) for each in valuations)
            doubt = sum(each.doubt(at, good) for each in valuations) + periods.no_price
            if not abs(price - worth) <= doubt + PRICE_DIGITS * abs(price):
                yield f"period {row.period!r}: {name} and the rest are not the duals of one problem"

    sales, totals = book.sales, book.sales.totals
    keys = zip(totals.period.tolist(), totals.goods, strict=True)
    # An offer may reduce a loss that only other periods have, which is worth nothing here.
    public = np.array([listed.get(key, 0.0 if key[1].loss else nan) for key in keys])[sales.total]
    is_same = np.isclose(sold.price, public, rtol=PRICE_DIGITS, atol=periods.no_price)
    # A credible loss earns less, by what it cannot give against its own trip.
    may_be_less = (sales.outage != NONE) & ~sales.are("energy") & (sold.price >= 0)
    # In a simulated swing, more of a good may do harm, and its own trip may then add to its price.
    is_simulated = np.array([bool(row.step_prices) for row in periods.prices])[sales.period]
    is_free = (sales.outage != NONE) & ~sales.are("energy") & is_simulated
    is_right = is_same | may_be_less & (sold.price < public) | is_free
    yield from sold.about(~is_right, "its price is not the period's")


def _listed(book: Book, row: PeriodPrices) -> Iterator[tuple[str, Good, float]]:
    yield "the price of inertia", INERTIA, row.inertia
    yield "the price of energy", ENERGY, row.energy or 0.0
    for name, price in row.loss_reduction.items():
        yield f"the price of reducing {name!r}", Good("loss_reduction", loss=name), price
    for each in row.response:
        name = f"the price of response {each.delay_s:g}+{each.delivery_time_s:g} s"
        yield name, Good("response", (each.delay_s, each.delivery_time_s)), each.price
    for name, product in book.horizon.terms.products.items():
        price = row.products.get(name, nan)
        yield f"the price of product {name!r}", product.good(name), price
