"""A good's price is the sum of what it is worth to each need."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from clearing.documents.goods import ENERGY, INERTIA, Good, Times
from clearing.documents.result import PeriodPrices, ResponsePrice, round_price
from clearing.model.arrays import NONE, Floats, group_sum, largest_by
from clearing.model.book import Book
from clearing.model.need import Valuation
from clearing.model.sales import Awards, SalePrices

# What is left of a price under this fraction, after taking a part off, is rounding.
_NOTHING_LEFT = 1e-8


class Prices:
    def __init__(self, book: Book, valuations: Sequence[Valuation]) -> None:
        self._book, self._valuations = book, valuations

    def of(self, period: int, good: Good) -> float:
        return round_price(sum(each.price(period, good) for each in self._valuations))

    def rows(self, shapes: Sequence[Times]) -> Iterator[PeriodPrices]:
        """Every period prices all of these shapes, whether or not they are offered in it."""
        products = sorted(self._book.horizon.terms.products.items())
        for at, period in enumerate(self._book.horizon.periods):
            yield PeriodPrices(
                **period.stamp,
                inertia=self.of(at, INERTIA),
                loss_reduction={
                    name: self.of(at, Good("loss_reduction", loss=name))
                    for name in sorted(period.losses_mw | period.demand_losses_mw)
                },
                response=[
                    ResponsePrice(
                        delay_s=d, delivery_time_s=t, price=self.of(at, Good("response", (d, t)))
                    )
                    for d, t in shapes
                ],
                products={name: self.of(at, each.good(name)) for name, each in products},
                energy=None if period.demand_mw is None else self.of(at, ENERGY),
                **self._figures(at),
            )

    def _figures(self, period: int) -> dict[str, Any]:
        """A price that several needs give is their sum."""
        figures: dict[str, Any] = {}
        for name, figure in chain(*(each.figures(period).items() for each in self._valuations)):
            figures[name] = round_price(figures[name] + figure) if name in figures else figure
        return figures

    def of_sales(self, awards: Awards) -> SalePrices:
        """One unit's share of a service is worth nothing against that unit's own trip."""
        sales, totals = self._book.sales, self._book.sales.totals
        public = np.array(list(map(self.of, totals.period.tolist(), totals.goods)))[sales.total]
        paid, in_outage = public.copy(), np.zeros(len(sales))
        for sale in np.flatnonzero(sales.outage != NONE).tolist():
            good = sales.goods[sales.good[sale]]
            in_outage[sale] = sum(
                each.in_outage(sales.outage[sale], good) for each in self._valuations
            )
            if good != ENERGY:
                rest = public[sale] - in_outage[sale] / max(awards.on[sale], 1)
                paid[sale] = (
                    round_price(rest) if abs(rest) > _NOTHING_LEFT * abs(public[sale]) else 0.0
                )
        return SalePrices(public, self._one_for_each_row(paid, awards.volume), in_outage)

    def _one_for_each_row(self, paid: Floats, volume: Floats) -> Floats:
        """The units of a cluster are paid their mean price, weighted by what each gives."""
        row = self._book.sales.row
        highest, lowest = (
            sign * largest_by(row, sign * paid, lowest=-np.inf)[row] for sign in (1, -1)
        )
        all_volume, payment = group_sum(row, volume), group_sum(row, volume * paid)
        for sale in np.flatnonzero((highest > lowest) & (all_volume > 0)).tolist():
            highest[sale] = round_price(payment[sale] / all_volume[sale])
        return highest
