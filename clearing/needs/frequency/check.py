"""Whether the published security is true of the awards, and the prices are those of its duals."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from math import isclose
from typing import Any

import numpy as np

from clearing.documents.goods import INERTIA, Good
from clearing.documents.result import PeriodPrices, Security
from clearing.model.arrays import NONE, sum_by
from clearing.model.need import NeedCheck, Valuation
from clearing.model.published import PRICE_DIGITS, PRICE_DOUBT, VOLUME_DOUBT, PublishedPeriods
from clearing.model.sales import Awards
from clearing.needs.frequency.faults import Faults
from clearing.needs.frequency.security import assess

# Figures are exact fractions that were rounded once.
_SAME_FIGURE = 1e-11


@dataclass(frozen=True)
class _PublishedValuation(Valuation):
    """Inertia is worth `2 df μ / f0 + rho`, and the loss `λ + rho f0 / (2 r)`."""

    faults: Faults
    prices: Sequence[PeriodPrices]

    def price(self, period: int, good: Good) -> float:
        row = self.prices[period]
        if good.shape:
            return row.response_price(*good.shape)
        if good.loss:
            return row.loss_reduction[good.loss]
        return self.for_nadir(period) + self.rho(period) if good == INERTIA else 0.0

    def doubt(self, period: int, good: Good) -> float:
        loss = self.prices[period].loss
        return PRICE_DIGITS * loss / self.faults.inertia_per_loss_s if good == INERTIA else 0.0

    def for_nadir(self, period: int) -> float:
        mu = sum(value.lost_per_s for value in self.prices[period].response_values)
        return mu * self.faults.energy_per_inertia

    def rho(self, period: int) -> float:
        row = self.prices[period]
        instant = sum(value.instant for value in row.response_values)
        return (row.loss - instant) / self.faults.inertia_per_loss_s


def check(faults: Faults, awards: Awards, published: PublishedPeriods) -> NeedCheck:
    verdict, values = assess(faults, awards), _PublishedValuation(faults, published.prices)
    problems = chain(
        *map(_wrong_security, published.security, verdict.figures),
        _impossible_duals(values, published),
        _unsupported(values, awards, published) if published.should_support else (),
    )
    return NeedCheck(verdict.is_met, values, problems)


def _wrong_security(published: Security, actual: Mapping[str, Any]) -> Iterator[str]:
    where = f"period {published.period!r}"
    if published.secure and not actual["secure"]:
        unsecured_mw = actual["shortfall_mw"]
        yield f"{where}: it is called secure, but {unsecured_mw:.9g} MW of the loss is not"
    for field, stated in published:
        # Only a solver can tell the cause.
        if field in actual and field != "shortfall_cause" and not _same(stated, actual[field]):
            shown = (
                "differs from" if field == "response" else f"is {stated}, but {actual[field]} by"
            )
            yield f"{where}: security.{field} {shown} the awards"


def _same(first: object, second: object) -> bool:
    if isinstance(first, float) and isinstance(second, float):
        return isclose(first, second, rel_tol=_SAME_FIGURE, abs_tol=_SAME_FIGURE / 10)
    return first == second


def _impossible_duals(values: _PublishedValuation, published: PublishedPeriods) -> Iterator[str]:
    for period, row in enumerate(published.prices):
        duals = [x for value in row.response_values for x in (value.instant, value.lost_per_s)]
        if min(row.loss, *row.loss_reduction.values(), *duals, 0) < -published.no_price:
            yield f"period {row.period!r}: a price is negative"
        if values.rho(period) < -values.doubt(period, INERTIA) - published.no_price:
            yield f"period {row.period!r}: its prices are not the duals of one problem"


def _unsupported(
    values: _PublishedValuation, awards: Awards, published: PublishedPeriods
) -> Iterator[str]:
    """A price is paid only for what binds, and never above the penalty for going without."""
    faults, about = values.faults, published.about
    penalty = faults.horizon.terms.rules.shortfall_price
    loss = np.array([row.loss for row in published.prices])
    is_short = np.array([row.shortfall_mw > published.volume_doubt for row in published.security])
    yield from about(
        (loss > penalty * (1 + PRICE_DOUBT)) | is_short & (loss < penalty * (1 - PRICE_DOUBT)),
        "the loss price does not agree with the shortfall and its price",
    )
    parts = published.trip_prices + [sum(row.loss_reduction.values()) for row in published.prices]
    is_sum = abs(parts - loss) <= PRICE_DIGITS * loss + published.no_price
    yield from about(~is_sum, "the prices of the losses do not add up")

    totals = faults.sales.totals
    keys = zip(totals.period.tolist(), totals.goods, strict=True)
    sold = dict(zip(keys, sum_by(faults.sales.total, awards.volume), strict=True))
    has_trips = np.isin(np.arange(len(loss)), faults.period[faults.outage != NONE])
    for period in np.flatnonzero(~has_trips).tolist():
        yield from _wrong_worth(values, published, period, sold)


def _wrong_worth(
    values: _PublishedValuation,
    published: PublishedPeriods,
    period: int,
    sold: Mapping[tuple[int, Good], float],
) -> Iterator[str]:
    """loss price x secured loss = inertia price x inertia + the sum of response price x volume."""
    horizon, prices, row = (
        values.faults.horizon,
        published.prices[period],
        published.security[period],
    )
    for name, mw in horizon.periods[period].losses_mw.items():
        spare_mw = row.loss_mw - mw + sold.get((period, Good("loss_reduction", loss=name)), 0.0)
        has_price = prices.loss_reduction[name] > PRICE_DOUBT * prices.loss + published.no_price
        if has_price and spare_mw > VOLUME_DOUBT * horizon.named_loss_mw[period]:
            yield f"period {row.period!r}: loss {name!r} has a price, but is not the largest"

    paid = values.for_nadir(period) * row.inertia_mws + values.rho(period) * row.rocof_inertia_mws
    paid += sum(r.mw * prices.response_price(r.delay_s, r.delivery_time_s) for r in row.response)
    doubt = PRICE_DOUBT * prices.loss * horizon.typical_loss_mw
    doubt += values.doubt(period, INERTIA) * row.inertia_mws
    doubt += published.no_price * (row.inertia_mws + row.response_mw + row.loss_mw)
    if abs(paid - prices.loss * (row.loss_mw - row.shortfall_mw)) > doubt:
        yield f"period {row.period!r}: the prices pay for more or less than the loss is worth"
