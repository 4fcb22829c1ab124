"""Whether each price is the sum of what the needs say, and the rows quote the prices."""

from collections.abc import Iterator, Sequence
from math import isnan, nan

import numpy as np

from clearing.documents.goods import ENERGY, Good
from clearing.documents.result import PeriodPrices, ZonePrices
from clearing.model.arrays import NONE
from clearing.model.book import Book
from clearing.model.need import Valuation
from clearing.model.published import PRICE_DIGITS, PublishedPeriods, PublishedSales


def wrong_prices(
    book: Book,
    valuations: Sequence[Valuation],
    periods: PublishedPeriods,
    paid: Sequence[PeriodPrices],
    sold: PublishedSales,
) -> Iterator[str]:
    listed: dict[tuple[int, Good], float] = {}
    step, rounded = book.horizon.terms.rules.price_step, book.horizon.terms.rules.up_to_price_step
    for at, (row, as_paid) in enumerate(zip(periods.prices, paid, strict=True)):
        published = {(name, good): price for name, good, price in _listed(book, as_paid)}
        for name, good, price in _listed(book, row):
            listed.setdefault((at, good), published.get((name, good), nan))
            if step and (isnan(price) or rounded(price) != published.get((name, good))):
                yield f"period {row.period!r}: {name} is not its unrounded price, up to the step"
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
    least = np.zeros(len(sales))
    if book.horizon.terms.requirements:  # A maximum can take that price under 0.
        loss_price = np.array([row.loss for row in paid])[sales.period]
        least = np.minimum(public - loss_price * (1 + PRICE_DIGITS) - 2 * (step or 0.0), 0)
    may_be_less = (sales.outage != NONE) & ~sales.are("energy") & (sold.price >= least)
    # In a simulated swing, more of a good may do harm, and its own trip may then add to its price.
    is_simulated = np.array([bool(row.step_prices) for row in periods.prices])[sales.period]
    is_free = (sales.outage != NONE) & ~sales.are("energy") & is_simulated
    is_right = is_same | may_be_less & (sold.price < public) | is_free
    yield from sold.about(~is_right, "its price is not the period's")


def _listed(book: Book, row: PeriodPrices) -> Iterator[tuple[str, Good, float]]:
    yield "the price of energy", ENERGY, row.energy or 0.0
    for name, price in row.loss_reduction.items():
        yield f"the price of reducing {name!r}", Good("loss_reduction", loss=name), price
    for each in row.response:
        name = f"the price of response {each.delay_s:g}+{each.delivery_time_s:g} s"
        yield name, Good("response", (each.delay_s, each.delivery_time_s)), each.price
    catalogue = book.horizon.catalogue
    with_no_zone = ZonePrices(products=row.products, inertia=row.inertia)
    for zone, prices in [(None, with_no_zone), *row.zones.items()]:
        where = f" in zone {zone!r}" if zone else ""
        yield f"the price of inertia{where}", catalogue.inertia(zone), prices.inertia
        for name, good in catalogue.products(zone).items():
            yield f"the price of product {name!r}{where}", good, prices.products.get(name, nan)
