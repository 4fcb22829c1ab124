"""Whether the prices agree with each other, and with the rows that quote them."""

from collections.abc import Iterator
from functools import cache
from math import nan

import numpy as np
from numpy.typing import ArrayLike

from clearing.arrays import Mask
from clearing.audit.reading import Reading
from clearing.documents.offers import Shape
from clearing.documents.result import Kind, PeriodPrices, ResponsePrice
from clearing.payments import lot_prices

# Published prices have nine digits.
_DIGITS = 1e-7


def inconsistent_prices(reading: Reading) -> Iterator[str]:
    book = reading.book
    for index, row in enumerate(reading.prices):
        yield from (f"period {row.period!r}: {x}" for x in _within_a_period(reading, index, row))
    quoted = np.array([row.price for row in reading.lot_rows])
    is_wrong = _differ(reading, quoted, lot_prices(book, reading.prices))
    yield from reading.about_lots(is_wrong, "its price is not the period's")

    fleet = book.fleet
    public = [reading.prices[index] for index in fleet.period.tolist()]
    shapes = [*book.shapes, (0.0, 0.0)]
    of_response = cache(lambda period, shape: reading.prices[period].response_price(*shapes[shape]))
    by_kind: dict[Kind, list[float]] = {
        "energy": [row.energy or 0.0 for row in public],
        "inertia": [row.inertia for row in public],
        "response": list(map(of_response, fleet.period.tolist(), fleet.shape.tolist())),
    }
    for kind, prices in by_kind.items():
        quoted, has_row = reading.of_plant(kind, "price"), [kind in r for r in reading.plant_rows]
        # A credible loss earns less, by what it cannot give against its own trip.
        may_be_less = fleet.is_credible & (kind != "energy") & (quoted >= 0) & (quoted < prices)
        is_wrong = np.array(has_row, dtype=bool) & _differ(reading, quoted, prices) & ~may_be_less
        yield from reading.about_plant(is_wrong, f"its {kind} price is not the period's")


def _within_a_period(reading: Reading, index: int, row: PeriodPrices) -> Iterator[str]:
    book, grid, values = reading.book, reading.book.terms.grid, row.response_values

    def is_wrong(price: float, shape: Shape | ResponsePrice) -> bool:
        right = row.response_price(shape.delay_s, shape.delivery_time_s)
        return not abs(price - right) <= reading.no_price

    duals = [x for value in values for x in (value.instant, value.lost_per_s)]
    if min(row.inertia, row.loss, *row.loss_reduction.values(), *duals) < -reading.no_price:
        yield "a price is negative"
    if (row.energy is None) != (book.periods[index].demand_mw is None):
        yield "there is an energy price only where there is demand_mw"
    for each in row.response:
        if is_wrong(each.price, each):
            times = f"{each.delay_s:g}+{each.delivery_time_s:g} s"
            yield f"the price of response {times} is not that of response_values"
    for name, shape in book.terms.products.items():
        if is_wrong(row.products.get(name, nan), shape):
            yield f"the price of product {name!r} is not that of response_values"

    # inertia = 2 df mu / f0 + rho, and loss = lambda + rho f0 / (2 rocof).
    per_hz = 2 / grid.nominal_frequency_hz
    for_nadir = per_hz * grid.max_deviation_hz * sum(value.lost_per_s for value in values)
    rho = (row.loss - sum(value.instant for value in values)) * per_hz * grid.max_rocof_hz_per_s
    noise = _DIGITS * (row.inertia + row.loss * per_hz * grid.max_rocof_hz_per_s)
    noise += reading.no_price
    if rho < -noise or abs(row.inertia - for_nadir - rho) > noise:
        yield "the inertia, loss and response prices are not the duals of one problem"


def _differ(reading: Reading, first: ArrayLike, second: ArrayLike) -> Mask:
    return ~np.isclose(first, second, rtol=_DIGITS, atol=reading.no_price)
