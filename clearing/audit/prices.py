"""Whether each price is the sum of what the needs say, and the rows quote the prices."""

from collections.abc import Iterator, Sequence
from math import copysign, isnan, nan

import numpy as np

from clearing.documents.base import BaseOffer
from clearing.documents.goods import ENERGY, Good
from clearing.documents.plant import StorageOffer
from clearing.documents.result import PeriodPrices, ZonePrices
from clearing.documents.terms import Rules
from clearing.model.arrays import NONE, group_sum, grouped
from clearing.model.book import Book
from clearing.model.need import Valuation
from clearing.model.published import (
    PRICE_DIGITS,
    PRICE_DOUBT,
    PublishedPeriods,
    PublishedSales,
    about_award,
)
from clearing.model.sales import Awards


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
    # A unit that can trip earns less, by what it cannot give against its own trip.
    least = np.zeros(len(sales))
    if book.horizon.terms.requirements:  # A maximum can take that price under 0.
        of_losses = np.array([row.loss + (row.demand_loss or 0.0) for row in paid])[sales.period]
        least = np.minimum(public - of_losses * (1 + PRICE_DIGITS) - 2 * (step or 0.0), 0)
    is_less = (sold.price >= least) & (sold.price < public)
    # In a simulated swing, more of a good may do harm, and its own trip may then add to its price.
    is_simulated = np.array([bool(row.step_prices) for row in periods.prices])[sales.period]
    is_own = sales.can_trip & (is_less | is_simulated | sales.are("energy"))
    yield from sold.about(~is_same & ~is_own, "its price is not the period's")


def wrong_energy_prices(
    book: Book, awards: Awards, periods: PublishedPeriods, sold: PublishedSales
) -> Iterator[str]:
    """A unit that bids to run bears the price of its own trip, up to that bid.

    One that joins periods may also bear what that price is above its bid and the price of energy.
    """
    sales, rules = book.sales, book.horizon.terms.rules
    is_energy = sales.are("energy")
    if not is_energy.any():
        return
    can_have = np.where(sold.trip_price > 0, sales.outage, sales.charging_outage) != NONE
    yield from sold.about(
        (sold.trip_price != 0) & ~can_have, "its trip has a price, but is no loss"
    )

    # Each unit of a cluster that is listed unit by unit has the whole row of its offer here.
    is_one_sale = group_sum(sales.row, np.ones(len(sales))) == 1
    offered_to_pay = -sales.price.clip(max=0) * awards.volume * ~is_energy
    for_response = group_sum(grouped(sales.offer, sales.period), offered_to_pay)
    for sale in np.flatnonzero(is_energy & sales.can_trip).tolist():
        row, offer = sold.rows[sale], sales.offers[sales.offer[sale]]
        public = periods.prices[sales.period[sale]].energy or 0.0
        trip_price = sold.trip_price[sale] / max(awards.on[sale], 1)
        least = most = 0.0
        if trip_price * row.volume > 0:
            bid = _bid(offer, row.volume, rules) + for_response[sale] / abs(row.volume)
            # Only the sum of a cluster's trip prices is published, so its units may bear less.
            least = min(abs(trip_price), bid) * is_one_sale[sale]
            most = abs(trip_price) if offer.joins_periods else min(abs(trip_price), bid)
            if is_one_sale[sale] and offer.joins_periods:
                most = max(least, most - abs(public))
        lowest, highest = sorted(public - copysign(borne, row.volume) for borne in (least, most))
        doubt = PRICE_DIGITS * (abs(public) + abs(trip_price)) + periods.no_price
        if not lowest - doubt <= row.price <= highest + (rules.price_step or 0.0) + doubt:
            yield about_award(row, "its price is not the period's, less its bid for its own trip")


def _bid(offer: BaseOffer, volume: float, rules: Rules) -> float:
    """What it offers to pay for each MWh that it gives, or that it takes."""
    if volume < 0 and isinstance(offer, StorageOffer):
        return offer.efficiency * (rules.refill_price if offer.refill_mwh else offer.final_price)
    return max(0.0, -offer.price)


def too_high_for_relaxed(
    book: Book, awards: Awards, periods: PublishedPeriods, valuations: Sequence[Valuation]
) -> Iterator[str]:
    """The relaxation takes whole every unlinked offer that is under its price.

    At those prices its volumes are the cheapest that meet the needs. The awards meet them too, so
    those offers alone cannot be worth more than the awards. That proof needs convex needs that
    value nothing beyond themselves, and no sale that can be worth less than nothing.
    """
    sales, totals, hours = book.sales, book.sales.totals, book.horizon.hours
    keys = zip(totals.period.tolist(), totals.goods, strict=True)
    price = np.array([sum(each.price(*key) for each in valuations) for key in keys])[sales.total]
    has_steps = any(each.steps for each in book.horizon.terms.requirements)
    is_simulated = any(row.step_prices or row.demand_loss is not None for row in periods.prices)
    can_charge = any(isinstance(offer, StorageOffer) for offer in sales.offers)
    if has_steps or is_simulated or can_charge or sales.can_trip.any() or (price < 0).any():
        return
    free = np.concatenate([[], *(supplier.unlinked_volume() for supplier in book.suppliers)])
    in_the_money = price - sales.price > PRICE_DOUBT * price + periods.no_price
    worth = price * hours[sales.period]
    doubt = worth @ np.full(len(worth), book.horizon.step_mw) + PRICE_DOUBT * worth @ awards.volume
    if worth @ (free * in_the_money - awards.volume) > doubt:
        yield f"{book.horizon.name}: more is offered under these relaxed prices than is needed"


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
