"""Whether the prices agree with each other, and with the rows that quote them."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from clearing.arrays import Mask
from clearing.audit.reading import Reading
from clearing.book import Book
from clearing.documents.result import Kind, PeriodPrices
from clearing.payments import lot_prices

# Published prices have nine digits.
_DIGITS = 1e-7


def inconsistent_prices(reading: Reading) -> Iterator[str]:
    book = reading.book
    for index, row in enumerate(reading.prices):
        yield from (f"period {row.period!r}: {x}" for x in _within_a_period(book, index, row))
    quoted = np.array([row.price for row in reading.lot_rows])
    is_wrong = quoted != lot_prices(book, reading.prices)
    yield from reading.about_lots(is_wrong, "its price is not the period's")

    fleet = book.fleet
    public = [reading.prices[index] for index in fleet.period.tolist()]
    shapes = [[*book.shapes, (0.0, 0.0)][shape] for shape in fleet.shape.tolist()]
    by_kind: dict[Kind, list[float]] = {
        "energy": [row.energy or 0.0 for row in public],
        "inertia": [row.inertia for row in public],
        "response": [row.response_price(*s) for row, s in zip(public, shapes, strict=True)],
    }
    for kind, prices in by_kind.items():
        quoted, has_row = reading.of_plant(kind, "price"), [kind in r for r in reading.plant_rows]
        # A credible loss earns less, by what it cannot give against its own trip.
        may_be_less = fleet.is_credible & (kind != "energy") & (quoted >= 0) & (quoted < prices)
        is_wrong = np.array(has_row, dtype=bool) & _differ(quoted, prices) & ~may_be_less
        yield from reading.about_plant(is_wrong, f"its {kind} price is not the period's")


def _within_a_period(book: Book, index: int, row: PeriodPrices) -> Iterator[str]:
    grid, values = book.terms.grid, row.response_values
    duals = [x for value in values for x in (value.instant, value.lost_per_s)]
    if min(row.inertia, row.loss, *row.loss_reduction.values(), *duals) < 0:
        yield "a price is negative"
    if (row.energy is None) != (book.periods[index].demand_mw is None):
        yield "there is an energy price only where there is demand_mw"
    for each in row.response:
        if each.price != row.response_price(each.delay_s, each.delivery_time_s):
            times = f"{each.delay_s:g}+{each.delivery_time_s:g} s"
            yield f"the price of response {times} is not that of response_values"
    for name, shape in book.terms.products.items():
        if row.products.get(name) != row.response_price(shape.delay_s, shape.delivery_time_s):
            yield f"the price of product {name!r} is not that of response_values"

    # inertia = 2 df mu / f0 + rho, and loss = lambda + rho f0 / (2 rocof).
    per_hz = 2 / grid.nominal_frequency_hz
    for_nadir = per_hz * grid.max_deviation_hz * sum(value.lost_per_s for value in values)
    rho = (row.loss - sum(value.instant for value in values)) * per_hz * grid.max_rocof_hz_per_s
    noise = _DIGITS * (row.inertia + row.loss * per_hz * grid.max_rocof_hz_per_s)
    if rho < -noise or abs(row.inertia - for_nadir - rho) > noise:
        yield "the inertia, loss and response prices are not the duals of one problem"


def _differ(first: ArrayLike, second: ArrayLike) -> Mask:
    return ~np.isclose(first, second, rtol=_DIGITS, atol=0)
