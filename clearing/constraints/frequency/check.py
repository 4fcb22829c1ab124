"""The part of `verify` that checks published security figures and frequency prices."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from math import isclose, nan
from typing import Any

import numpy as np
from pydantic import BaseModel
from scipy import sparse

from clearing.constraints.frequency.contingencies import Contingencies
from clearing.constraints.frequency.security import assess_security
from clearing.constraints.frequency.valuation import ReportOnlyValuation
from clearing.documents.products import INERTIA, Good
from clearing.documents.result import PeriodPrices, Rise, Security
from clearing.model.arrays import sum_by
from clearing.model.constraint import ConstraintCheck, Multipliers, Valuation
from clearing.model.published import (
    PRICE_ROUNDING,
    PRICE_TOLERANCE,
    VOLUME_TOLERANCE,
    PublishedPeriods,
)
from clearing.model.sales import Awards

# Exact figures were rounded once. Simulated ones may differ a little more from machine to machine.
_SAME_EXACT, _SAME_SIMULATED = 1e-11, 1e-6
# A simulated period secures more than its prices pay for, by the margin that its awards aim at.
_MARGIN_OF_WORTH = 0.05
# These figures are published to the nearest mHz.
_SWINGS, _SAME_SWING_HZ = ("overshoot_hz", "late_deviation_hz"), 0.0015


@dataclass(frozen=True)
class _PublishedValuation(Valuation):
    """In closed form, inertia is worth `2 df μ / f0 + rho`, and the loss `λ + rho f0 / (2 r)`.

    Where no duals are published, the fall stands for both directions and takes each price as it is.
    """

    faults: Contingencies
    published: PublishedPeriods

    @property
    def prices(self) -> Sequence[PeriodPrices]:
        return self.published.prices

    def price(self, period: int, good: Good) -> float:
        row, catalogue = self.prices[period], self.faults.horizon.catalogue
        if self.faults.direction == "down":
            return 0.0
        if good.shape and good.product:
            listed = catalogue.good(good.physical, good.product, None)
            return row.products.get(good.product, nan) - self.published.value_to_others(
                period, listed
            )
        if good.shape:
            return row.response_price(*good.shape)
        if good.loss:
            return row.loss_reduction.get(good.loss, 0.0)
        if good.kind != "inertia":
            return 0.0
        if self.has_duals(period):
            return self.for_nadir(period) + self.rho(period)
        return row.inertia - self.published.value_to_others(period, catalogue.inertia())

    def tolerance(self, period: int, good: Good) -> float:
        loss, is_inertia = self.prices[period].loss, good.kind == "inertia"
        of_others = PRICE_ROUNDING * abs(
            self.published.value_to_others(period, good._replace(zone=""))
        )
        return of_others + is_inertia * PRICE_ROUNDING * abs(loss) / self.faults.inertia_per_loss_s

    def has_duals(self, period: int) -> bool:
        has_rise = self.faults.horizon.periods[period].demand_losses_mw
        return not (has_rise or self.faults.is_simulated[period])

    def for_nadir(self, period: int) -> float:
        mu = sum(value.lost_per_s for value in self.prices[period].response_values)
        return mu * self.faults.energy_per_inertia

    def rho(self, period: int) -> float:
        row = self.prices[period]
        instant = sum(value.instant for value in row.response_values)
        return (row.loss - instant) / self.faults.inertia_per_loss_s


def check_frequency(
    faults: Contingencies, awards: Awards, published: PublishedPeriods
) -> ConstraintCheck:
    verdict, values = assess_security(faults, awards), _PublishedValuation(faults, published)
    tolerances = np.where(faults.is_simulated, _SAME_SIMULATED, _SAME_EXACT).tolist()
    of_periods = map(
        partial(_wrong_security, unrecorded=published.unrecorded),
        published.security,
        verdict.security_fields,
        tolerances,
    )
    if faults.horizon.terms.rules.security == "report":
        priced = [
            bool(row.loss or row.demand_loss or row.response_values or row.step_prices)
            for row in published.prices
        ]
        found = chain(
            *of_periods,
            published.problems_where(
                np.array(priced), "security has a price, but is only reported"
            ),
        )
        return ConstraintCheck(verdict.is_met, ReportOnlyValuation(faults), found)
    found = chain(*of_periods, _impossible_duals(values, published))
    if published.prices_support_awards:
        found = chain(found, _unsupported(faults, published))
        if faults.direction == "up":
            found = chain(found, _wrong_worth(values, awards, published))
    return ConstraintCheck(verdict.is_met, values, found, partial(_levers, values))


def _levers(values: _PublishedValuation) -> Multipliers:
    """All of a period's prices of frequency could be scaled together, where no trip alters them."""
    faults, sales, totals = values.faults, values.faults.sales, values.faults.sales.totals
    periods = np.arange(len(faults.horizon))
    is_priced = np.array([bool(row.loss or row.demand_loss) for row in values.prices])
    is_priced &= ~np.isin(periods, sales.period[sales.can_trip])
    price = np.array(list(map(values.price, totals.period.tolist(), totals.goods)))[sales.total]
    places = sales.period, np.arange(len(sales))
    on_sales = sparse.csr_array((price, places), (len(periods), len(sales)))[is_priced]
    on_sales.eliminate_zeros()
    return Multipliers(
        on_sales, periods[is_priced], is_priced[is_priced], np.full(is_priced.sum(), nan)
    )


def _wrong_security(
    row: Security, actual: Mapping[str, Any], tolerance: float, unrecorded: frozenset[str]
) -> Iterator[str]:
    where = f"period {row.period!r}"
    if row.secure and (unsecured_mw := (actual.get("rise") or actual).get("shortfall_mw")):
        yield f"{where}: it is called secure, but {unsecured_mw:.9g} MW of the loss is not"
    yield from (
        f"{where}: security.{each} the awards"
        for each in _differences(row, actual, tolerance, unrecorded)
    )


def _differences(
    published: BaseModel, actual: Mapping[str, Any], tolerance: float, unrecorded: frozenset[str]
) -> Iterator[str]:
    for field, stated in published:
        value = actual.get(field, stated)
        if stated is None and field in unrecorded:
            continue
        if (
            field in _SWINGS
            and None not in (stated, value)
            and abs(stated - value) <= _SAME_SWING_HZ
        ):
            continue
        if isinstance(stated, Rise) and isinstance(value, Mapping):
            yield from (
                f"{field}.{each}" for each in _differences(stated, value, tolerance, unrecorded)
            )
        elif isinstance(stated, float) and isinstance(value, float):
            if not isclose(stated, value, rel_tol=tolerance, abs_tol=tolerance / 10):
                yield f"{field} is {stated}, but {value} by"
        elif stated != value:
            is_long = field.endswith("response") or field == "rise"
            yield f"{field} differs from" if is_long else f"{field} is {stated}, but {value} by"


def _impossible_duals(values: _PublishedValuation, published: PublishedPeriods) -> Iterator[str]:
    faults = values.faults
    # Where too much response would overshoot, a larger loss can be the cheaper to secure.
    may_swing = faults.may_swing("up") | faults.may_swing("down")
    for period, row in enumerate(published.prices):
        duals = [x for value in row.response_values for x in (value.instant, value.lost_per_s)]
        if not may_swing[period]:
            duals += [row.loss, row.demand_loss or 0, *row.loss_reduction.values()]
        if min(duals, default=0) < -published.price_noise:
            yield f"period {row.period!r}: a price is negative"
        if faults.direction == "up" and bool(row.step_prices) != faults.is_simulated[period]:
            yield f"period {row.period!r}: there are step_prices only where the fall is simulated"
        least_rho = -values.tolerance(period, INERTIA) - published.price_noise
        if values.rho(period) < least_rho and not may_swing[period]:
            yield f"period {row.period!r}: its prices are not the duals of one problem"


def _unsupported(faults: Contingencies, published: PublishedPeriods) -> Iterator[str]:
    """A loss's price is never above the penalty for going without, and is the sum of its parts."""
    is_fall, penalty = faults.direction == "up", faults.horizon.terms.rules.shortfall_price
    loss = np.array([row.loss if is_fall else row.demand_loss or 0.0 for row in published.prices])
    sides = [row if is_fall else row.rise for row in published.security]
    is_short = np.array(
        [bool(side and side.shortfall_mw > published.volume_tolerance) for side in sides]
    )
    is_above = (loss > penalty * (1 + PRICE_TOLERANCE)) & ~published.refused_shortfall
    is_off = is_above | is_short & (loss < penalty * (1 - PRICE_TOLERANCE))
    yield from published.problems_where(
        is_off & ~faults.may_swing(faults.direction),  # There the price has the overshoot's part.
        "the loss price does not agree with the shortfall and its price",
    )
    named = [
        [row.loss_reduction[name] for name in period.losses_met_by(faults.direction)]
        for row, period in zip(published.prices, faults.horizon.periods, strict=True)
    ]
    of_trips = published.trip_prices[faults.direction]
    size = np.maximum(abs(loss), [sum(map(abs, each)) for each in named])
    off_by = abs(of_trips + list(map(sum, named)) - loss)
    is_sum = off_by <= PRICE_ROUNDING * size + published.price_noise
    yield from published.problems_where(~is_sum, "the prices of the losses do not add up")


def _wrong_worth(
    values: _PublishedValuation, awards: Awards, published: PublishedPeriods
) -> Iterator[str]:
    """At their prices, the losses secured are worth the inertia, damping and response."""
    faults, horizon, totals = values.faults, values.faults.horizon, values.faults.sales.totals
    sold: list[dict[Good, float]] = [{} for _ in horizon.periods]
    volumes = sum_by(faults.sales.total, awards.volume).tolist()
    for period, good, volume in zip(totals.period.tolist(), totals.goods, volumes, strict=True):
        sold[period][good] = volume
    has_trips = np.isin(np.arange(len(horizon)), faults.sales.period[faults.sales.can_trip])
    for period in np.flatnonzero(~has_trips).tolist():
        prices, row = published.prices[period], published.security[period]
        yield from _priced_but_not_largest(faults, published, period, sold[period])

        worth = prices.loss * (row.loss_mw - row.shortfall_mw)
        if row.rise:
            worth += (prices.demand_loss or 0.0) * (row.rise.loss_mw - row.rise.shortfall_mw)
        worth -= _worth_of_smaller_losses(faults, published, period, sold[period])
        paid = sum(
            mw * values.price(period, good) for good, mw in sold[period].items() if good.shape
        )
        paid += (
            values.price(period, INERTIA) * row.inertia_mws
            + (prices.damping or 0.0) * row.damping_mw_per_hz
        )
        doubt = (
            PRICE_TOLERANCE
            * (abs(prices.loss) + abs(prices.demand_loss or 0.0))
            * horizon.typical_loss_mw
        )
        doubt += published.price_noise * (
            row.inertia_mws + sum(sold[period].values()) + row.loss_mw
        )
        doubt += sum(
            mw * values.tolerance(period, good) for good, mw in sold[period].items() if good.shape
        )
        doubt += PRICE_ROUNDING * abs(prices.inertia) * row.inertia_mws
        # The RoCoF limit may count other inertia than the nadir's does.
        more_for_rocof_mws = row.rocof_inertia_mws - row.inertia_mws
        if values.has_duals(period):
            paid += values.rho(period) * more_for_rocof_mws
            doubt += values.tolerance(period, INERTIA) * row.rocof_inertia_mws
        else:
            doubt += (
                abs(prices.inertia * more_for_rocof_mws)
                + _MARGIN_OF_WORTH * abs(worth)
                + PRICE_TOLERANCE * abs(prices.inertia) * row.inertia_mws
            )
        # A simulated swing may hold another loss than the one that the clearing priced.
        is_known = row.secure or values.has_duals(period)
        if is_known and not abs(paid - worth) <= doubt:
            yield f"period {row.period!r}: the prices pay for more or less than the loss is worth"


def _after_reductions_mw(
    losses_mw: Mapping[str, float], sold: Mapping[Good, float]
) -> dict[str, float]:
    return {
        name: mw - sold.get(Good("loss_reduction", loss=name), 0.0)
        for name, mw in losses_mw.items()
    }


def _worth_of_smaller_losses(
    faults: Contingencies, published: PublishedPeriods, period: int, sold: Mapping[Good, float]
) -> float:
    """Each loss's price times what it is smaller by. Only an overshoot gives those a price."""
    prices, forecast, worth = published.prices[period], faults.horizon.periods[period], 0.0
    for losses_mw in (forecast.losses_mw, forecast.demand_losses_mw):
        after_mw = _after_reductions_mw(losses_mw, sold)
        largest_mw = max(after_mw.values(), default=0.0)
        worth += sum(prices.loss_reduction[x] * (largest_mw - mw) for x, mw in after_mw.items())
    return worth


def _priced_but_not_largest(
    faults: Contingencies, published: PublishedPeriods, period: int, sold: Mapping[Good, float]
) -> Iterator[str]:
    prices, forecast = published.prices[period], faults.horizon.periods[period]
    for losses_mw in (forecast.losses_mw, forecast.demand_losses_mw):
        after_mw = _after_reductions_mw(losses_mw, sold)
        least_price = PRICE_TOLERANCE * sum(abs(prices.loss_reduction[name]) for name in losses_mw)
        for name, mw in after_mw.items():
            is_smaller = max(0, *after_mw.values()) - mw > VOLUME_TOLERANCE * max(
                losses_mw.values()
            )
            if is_smaller and prices.loss_reduction[name] > least_price + published.price_noise:
                yield f"period {prices.period!r}: loss {name!r} has a price, but is not the largest"
