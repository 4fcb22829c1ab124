"""Clearing prices. A good's price is the sum of its value to each constraint."""

from collections.abc import Callable, Sequence
from functools import partial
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

# If a subtraction leaves less than this fraction of a price, what is left is rounding error.
_CANCELLATION_TOLERANCE = 1e-8


class ClearingPrices:
    """The prices of one subproblem, per unit and hour, from each constraint's valuation.

    `alternatives` are other valuations that are optimal too, or None if they could not be found.
    """

    def __init__(
        self,
        subproblem: Subproblem,
        valuations: Sequence[Valuation],
        alternatives: Sequence[Sequence[Valuation]] | None,
    ) -> None:
        self._subproblem = subproblem
        self._valuations = valuations
        self._alternatives = alternatives
        self._rules = subproblem.horizon.terms.rules

    def price(self, period: int, good: Good) -> float:
        """Return a good's clearing price, before any `price_step`."""
        return round_price(sum(each.price(period, good) for each in self._valuations))

    def alternative_prices(self, period: int, good: Good) -> list[float]:
        """Return a good's price under each alternative valuation, or 0 if they are unknown."""
        if self._alternatives is None:
            return [0.0]
        return [sum(each.price(period, good) for each in other) for other in self._alternatives]

    def period_prices(
        self, shapes: Sequence[ResponseTimes], *, refused_shortfall: bool
    ) -> list[PeriodPrices]:
        """Return the result's `prices`. Each period prices all the shapes, even if not offered."""
        rows = []
        for at, period in enumerate(self._subproblem.horizon.periods):
            price_goods = partial(self._price_goods, period, shapes)
            row = PeriodPrices(
                **period.stamp,
                **dict(price_goods(partial(self._stepped_price, at))),
                **self._constraint_prices(at),
                unrounded=price_goods(partial(self.price, at)) if self._rules.price_step else None,
                refused_shortfall=refused_shortfall,
            )
            rows.append(row)
        return rows

    def sale_prices(self, awards: Sequence[Awards]) -> SalePrices:
        """Return the price of each sale, given each supplier's awards.

        A sale is paid its good's clearing price, unless its unit is a credible loss. That unit's
        inertia and response are lost with it, so they are paid less by their value against its own
        trip. Its energy bears the cost of securing that trip only as far as it bid to run.

        An offer's `counted_share` multiplies its price last, after any `price_step`.
        """
        sales, totals = self._subproblem.sales, self._subproblem.sales.totals
        won = Awards.concatenate(awards)
        public = np.array(list(map(self.price, totals.period.tolist(), totals.goods)))[sales.total]
        paid, trip_price = public.copy(), np.zeros(len(sales))
        can_trip = np.flatnonzero(sales.can_trip).tolist()
        for sale in can_trip:
            good = sales.goods[sales.good[sale]]
            trip_price[sale] = sum(each.trip_price(sale, good) for each in self._valuations)
        if can_trip:
            per_unit = trip_price / np.maximum(won.on, 1)
            energy_charge = self._trip_charge(awards, per_unit, public)
            net = public - np.where(sales.is_kind("energy"), energy_charge, per_unit)
            net = np.where(abs(net) > _CANCELLATION_TOLERANCE * abs(public), net, 0)
            paid[can_trip] = list(map(round_price, net[can_trip].tolist()))
        paid = self._average_over_clusters(paid, won.volume)
        public, paid = (self._at_counted_share(self._round_up_to_step(x)) for x in (public, paid))
        return SalePrices(public, paid, sales.counted_share * trip_price)

    def _stepped_price(self, period: int, good: Good) -> float:
        return self._rules.up_to_price_step(self.price(period, good))

    def _price_goods(
        self, period: Period, shapes: Sequence[ResponseTimes], price: Callable[[Good], float]
    ) -> GoodPrices:
        """Apply `price` to every good that a period's row lists."""
        horizon = self._subproblem.horizon

        def price_zone(zone: str | None) -> ZonePrices:
            products = horizon.catalogue.products(zone)
            return ZonePrices(
                products={name: price(good) for name, good in products.items()},
                inertia=price(horizon.catalogue.inertia(zone)),
            )

        return GoodPrices(
            **dict(price_zone(None)),
            loss_reduction={
                name: price(Good("loss_reduction", loss=name)) for name in sorted(period.loss_names)
            },
            response=[
                ResponsePrice(delay_s=d, delivery_time_s=t, price=price(Good("response", (d, t))))
                for d, t in shapes
            ],
            energy=None if period.demand_mw is None else price(ENERGY),
            zones={zone: price_zone(zone) for zone in horizon.terms.zones},
        )

    def _constraint_prices(self, period: int) -> dict[str, Any]:
        """Return the fields that constraints publish, such as `loss`, summed where two give one."""
        fields: dict[str, Any] = {}
        for valuation in self._valuations:
            for name, value in valuation.price_fields(period).items():
                fields[name] = round_price(fields[name] + value) if name in fields else value
        return fields

    def _trip_charge(self, awards: Sequence[Awards], trip_price: Floats, public: Floats) -> Floats:
        """Return what each sale of energy is charged per MWh for securing its own trip.

        With trip price t, bid to run b and energy price p, all per MWh and taken as sizes:

            charge = min(t, b) + share * max(0, t - b - p)

        A MWh is worth b + p to the clearing. Where its trip costs more, the unit runs only because
        of its bids in linked periods. So `share`, from 0 to 1, is the part of that excess which
        the unspent bids of the same offer can cover.
        """
        subproblem, sales = self._subproblem, self._subproblem.sales
        volume = Awards.concatenate(awards).volume
        suppliers = zip(subproblem.suppliers, awards, strict=True)
        bid = np.concatenate([supplier.trip_bids(own) for supplier, own in suppliers])
        mwh = abs(volume) * sales.is_kind("energy") * subproblem.horizon.hours[sales.period]
        price = abs(trip_price) * (trip_price * volume > 0)
        within_bid, excess = np.minimum(price, bid), (price - bid - abs(public)).clip(min=0)
        is_linked = sales.offers.by_template(lambda offer: offer.joins_periods, bool)[sales.offer]
        unspent = group_sum(sales.offer, (bid - within_bid) * mwh * is_linked)
        needed = group_sum(sales.offer, excess * mwh)
        share = np.divide(unspent, needed, out=np.zeros(len(sales)), where=needed > 0).clip(max=1)
        return np.asarray(np.sign(volume) * (within_bid + share * excess))

    def _average_over_clusters(self, paid: Floats, volume: Floats) -> Floats:
        """Give the units of a cluster, which share one award row, their volume-weighted price."""
        row = self._subproblem.sales.row
        price = max_by(row, paid, lowest=-np.inf)[row]
        lowest = -max_by(row, -paid, lowest=-np.inf)[row]
        row_volume, row_payment = group_sum(row, volume), group_sum(row, volume * paid)
        for sale in np.flatnonzero((price > lowest) & (row_volume > 0)).tolist():
            price[sale] = round_price(row_payment[sale] / row_volume[sale])
        return price

    def _at_counted_share(self, prices: Floats) -> Floats:
        share = self._subproblem.sales.counted_share
        derated = np.flatnonzero(share < 1)
        prices[derated] = list(map(round_price, (share * prices)[derated].tolist()))
        return prices

    def _round_up_to_step(self, prices: Floats) -> Floats:
        distinct, place = np.unique(prices, return_inverse=True)
        return np.array(list(map(self._rules.up_to_price_step, distinct.tolist())))[place]
