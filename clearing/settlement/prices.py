"""Clearing prices. A good's price is the sum of its value to each constraint."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from clearing.documents.periods import Period
from clearing.documents.products import ENERGY, Good, ResponseTimes
from clearing.documents.result import (
    GoodPrices,
    PeriodPrices,
    ResponsePrice,
    ZonePrices,
    round_price,
)
from clearing.model.arrays import Floats, group_sum, max_by
from clearing.model.constraint import Valuation
from clearing.model.sales import Awards, SalePrices
from clearing.model.subproblem import Subproblem

# What is left of a price under this fraction, after taking a part off, is rounding.
_CANCELLATION_TOLERANCE = 1e-8


class ClearingPrices:
    def __init__(
        self,
        subproblem: Subproblem,
        valuations: Sequence[Valuation],
        others: Sequence[Sequence[Valuation]] | None,
    ) -> None:
        self._subproblem, self._valuations, self._rules = (
            subproblem,
            valuations,
            subproblem.horizon.terms.rules,
        )
        self._others = others

    def of(self, period: int, good: Good) -> float:
        return round_price(sum(each.price(period, good) for each in self._valuations))

    def in_others(self, period: int, good: Good) -> list[float]:
        """Its price under each other valuation that would have done as well. 0 if not known."""
        if self._others is None:
            return [0.0]
        return [sum(each.price(period, good) for each in other) for other in self._others]

    def rows(
        self, shapes: Sequence[ResponseTimes], *, refused_shortfall: bool
    ) -> Iterator[PeriodPrices]:
        """Every period prices all of these shapes, whether or not they are offered in it."""
        for at, period in enumerate(self._subproblem.horizon.periods):
            listed = partial(self._listed, period, shapes)
            yield PeriodPrices(
                **period.stamp,
                **dict(listed(partial(self._paid_for, at))),
                unrounded=listed(partial(self.of, at)) if self._rules.price_step else None,
                refused_shortfall=refused_shortfall,
                **self._figures(at),
            )

    def _paid_for(self, period: int, good: Good) -> float:
        return self._rules.up_to_price_step(self.of(period, good))

    def _listed(
        self, period: Period, shapes: Sequence[ResponseTimes], price: Callable[[Good], float]
    ) -> GoodPrices:
        horizon = self._subproblem.horizon

        def in_zone(zone: str | None) -> ZonePrices:
            products = {
                name: price(good) for name, good in horizon.catalogue.products(zone).items()
            }
            return ZonePrices(products=products, inertia=price(horizon.catalogue.inertia(zone)))

        return GoodPrices(
            **dict(in_zone(None)),
            loss_reduction={
                name: price(Good("loss_reduction", loss=name))
                for name in sorted(period.losses_mw | period.demand_losses_mw)
            },
            response=[
                ResponsePrice(delay_s=d, delivery_time_s=t, price=price(Good("response", (d, t))))
                for d, t in shapes
            ],
            energy=None if period.demand_mw is None else price(ENERGY),
            zones={zone: in_zone(zone) for zone in horizon.terms.zones},
        )

    def _figures(self, period: int) -> dict[str, Any]:
        """A price that several needs give is their sum."""
        figures: dict[str, Any] = {}
        for name, figure in chain(
            *(each.price_fields(period).items() for each in self._valuations)
        ):
            figures[name] = round_price(figures[name] + figure) if name in figures else figure
        return figures

    def of_sales(self, awards: Sequence[Awards]) -> SalePrices:
        """From each supplier's awards. A unit that can trip may have prices of its own.

        Its share of a service is worth nothing against its own trip. And if it bids to run, it is
        bidding for that trip's security, and bears the cost up to its bid.
        """
        sales, totals, won = (
            self._subproblem.sales,
            self._subproblem.sales.totals,
            Awards.concatenate(awards),
        )
        public = np.array(list(map(self.of, totals.period.tolist(), totals.goods)))[sales.total]
        paid, in_outage = public.copy(), np.zeros(len(sales))
        can_trip = np.flatnonzero(sales.can_trip).tolist()
        for sale in can_trip:
            good = sales.goods[sales.good[sale]]
            in_outage[sale] = sum(each.trip_price(sale, good) for each in self._valuations)
        if can_trip:
            own_part = in_outage / np.maximum(won.on, 1)
            own_part = np.where(
                sales.is_kind("energy"), self._borne(awards, own_part, public), own_part
            )
            rest = np.where(
                abs(public - own_part) > _CANCELLATION_TOLERANCE * abs(public), public - own_part, 0
            )
            paid[can_trip] = list(map(round_price, rest[can_trip].tolist()))
        paid = self._one_for_each_row(paid, won.volume)
        return SalePrices(self._up_to_step(public), self._up_to_step(paid), in_outage)

    def _borne(self, awards: Sequence[Awards], trip_price: Floats, public: Floats) -> Floats:
        """The part of its trip's price that a sale of energy bears: all of it, up to its bid.

        A MW is worth that bid and the price of energy. Where its trip costs more, bids in joined
        periods keep the unit running, so what is left of those bears the excess.
        """
        subproblem, volume = self._subproblem, Awards.concatenate(awards).volume
        pairs, sales = zip(subproblem.suppliers, awards, strict=True), subproblem.sales
        bid = np.concatenate([supplier.trip_bids(own) for supplier, own in pairs])
        mwh = abs(volume) * sales.is_kind("energy") * subproblem.horizon.hours[sales.period]
        price = abs(trip_price) * (trip_price * volume > 0)
        within_bid, excess = np.minimum(price, bid), (price - bid - abs(public)).clip(min=0)
        joins = np.array([offer.joins_periods for offer in sales.offers])[sales.offer]
        left = group_sum(sales.offer, (bid - within_bid) * mwh * joins)
        wanted = group_sum(sales.offer, excess * mwh)
        share = np.divide(left, wanted, out=np.zeros(len(sales)), where=wanted > 0).clip(max=1)
        return np.asarray(np.sign(volume) * (within_bid + share * excess))

    def _up_to_step(self, prices: Floats) -> Floats:
        distinct, place = np.unique(prices, return_inverse=True)
        return np.array(list(map(self._rules.up_to_price_step, distinct.tolist())))[place]

    def _one_for_each_row(self, paid: Floats, volume: Floats) -> Floats:
        """The units of a cluster are paid their mean price, weighted by what each gives."""
        row = self._subproblem.sales.row
        highest, lowest = (sign * max_by(row, sign * paid, lowest=-np.inf)[row] for sign in (1, -1))
        all_volume, payment = group_sum(row, volume), group_sum(row, volume * paid)
        for sale in np.flatnonzero((highest > lowest) & (all_volume > 0)).tolist():
            highest[sale] = round_price(payment[sale] / all_volume[sale])
        return highest
