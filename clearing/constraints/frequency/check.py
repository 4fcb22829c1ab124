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
from clearing.model.constraint import ConstraintCheck, Multipliers, Valuation
from clearing.model.published_result import (
    PRICE_ROUNDING,
    PRICE_TOLERANCE,
    VOLUME_TOLERANCE,
    PublishedPeriods,
)
from clearing.model.sales import Awards

# Exact figures were rounded once. Simulated ones may differ a little more from machine to machine.
_EXACT_TOLERANCE, _SIMULATED_TOLERANCE = 1e-11, 1e-6
# A simulated period secures more than its prices pay for, by the margin that its awards aim at.
_SIMULATED_VALUE_TOLERANCE = 0.05
# These figures are published to the nearest mHz.
_SWINGS, _SWING_TOLERANCE_HZ = ("overshoot_hz", "late_deviation_hz"), 0.0015


@dataclass(frozen=True)
class _PublishedValuation(Valuation):
    """What goods are worth to frequency, worked out again from a result's published duals.

    In closed form, inertia is worth `2 df μ / f0 + rho`, and the loss `λ + rho f0 / (2 r)`.
    Where no duals are published, the fall stands for both directions and takes each price as it is.
    """

    contingencies: Contingencies
    published: PublishedPeriods

    @property
    def prices(self) -> Sequence[PeriodPrices]:
        return self.published.prices

    def price(self, period: int, good: Good) -> float:
        row, catalogue = self.prices[period], self.contingencies.horizon.catalogue
        if self.contingencies.direction == "down":
            return 0.0
        if good.shape and good.product:
            listed = catalogue.good(good.physical, good.product, None)
            to_others = self.published.value_to_others(period, listed)
            return row.products.get(good.product, nan) - to_others
        if good.shape:
            return row.response_price(*good.shape)
        if good.loss:
            return row.loss_reduction.get(good.loss, 0.0)
        if good.kind != "inertia":
            return 0.0
        if self.has_duals(period):
            mu = sum(value.lost_per_s for value in row.response_values)
            return mu * self.contingencies.usable_inertia_share + self.rho(period)
        return row.inertia - self.published.value_to_others(period, catalogue.inertia())

    def tolerance(self, period: int, good: Good) -> float:
        to_others = self.published.value_to_others(period, good._replace(zone=""))
        in_rho = abs(self.prices[period].loss) / self.contingencies.inertia_per_loss_s
        return PRICE_ROUNDING * (abs(to_others) + (good.kind == "inertia") * in_rho)

    def has_duals(self, period: int) -> bool:
        has_rise = self.contingencies.horizon.periods[period].demand_losses_mw
        return not (has_rise or self.contingencies.is_simulated[period])

    def rho(self, period: int) -> float:
        row = self.prices[period]
        instant = sum(value.instant for value in row.response_values)
        return (row.loss - instant) / self.contingencies.inertia_per_loss_s


def check_frequency(
    contingencies: Contingencies, awards: Awards, published: PublishedPeriods
) -> ConstraintCheck:
    """Assess the awards again, and compare that with the published figures and prices."""
    verdict = assess_security(contingencies, awards)
    tolerances = np.where(contingencies.is_simulated, _SIMULATED_TOLERANCE, _EXACT_TOLERANCE)
    of_periods = map(
        partial(_check_security_row, unrecorded=published.unrecorded),
        published.security,
        verdict.security_fields,
        tolerances.tolist(),
    )
    if contingencies.horizon.terms.rules.security == "report":
        priced = [
            bool(row.loss or row.demand_loss or row.response_values or row.step_prices)
            for row in published.prices
        ]
        message = "security has a price, but is only reported"
        found = chain(*of_periods, published.problems_where(np.array(priced), message))
        return ConstraintCheck(verdict.is_met, ReportOnlyValuation(contingencies), found)
    valuation = _PublishedValuation(contingencies, published)
    found = chain(*of_periods, _check_signs(valuation, published))
    if published.prices_support_awards:
        found = chain(found, _check_loss_prices(contingencies, published))
        if contingencies.direction == "up":
            found = chain(found, _check_value_balance(valuation, awards, published))
    return ConstraintCheck(verdict.is_met, valuation, found, partial(_multipliers, valuation))


def _multipliers(valuation: _PublishedValuation) -> Multipliers:
    """Return a multiplier for each period where no unit can trip. It scales all its prices."""
    sales, totals = valuation.contingencies.sales, valuation.contingencies.sales.totals
    periods = np.arange(len(valuation.prices))
    is_priced = np.array([bool(row.loss or row.demand_loss) for row in valuation.prices])
    is_priced &= ~np.isin(periods, sales.period[sales.can_trip])
    price = np.array(list(map(valuation.price, totals.period.tolist(), totals.goods)))[sales.total]
    places = sales.period, np.arange(len(sales))
    price = price * sales.counted_share
    on_sales = sparse.csr_array((price, places), (len(periods), len(sales)))[is_priced]
    on_sales.eliminate_zeros()
    return Multipliers(
        on_sales, periods[is_priced], is_priced[is_priced], np.full(is_priced.sum(), nan)
    )


def _check_security_row(
    row: Security, actual: Mapping[str, Any], tolerance: float, unrecorded: frozenset[str]
) -> Iterator[str]:
    where = f"period {row.period!r}"
    if row.secure and (unsecured_mw := (actual.get("rise") or actual).get("shortfall_mw")):
        yield f"{where}: it is called secure, but {unsecured_mw:.9g} MW of the loss is not"
    for each in _differences(row, actual, tolerance, unrecorded):
        yield f"{where}: security.{each} the awards"


def _differences(
    published: BaseModel, actual: Mapping[str, Any], tolerance: float, unrecorded: frozenset[str]
) -> Iterator[str]:
    for field, stated in published:
        value = actual.get(field, stated)
        if stated is None and field in unrecorded:
            continue
        is_swing = field in _SWINGS and None not in (stated, value)
        if is_swing and abs(stated - value) <= _SWING_TOLERANCE_HZ:
            continue
        if isinstance(stated, Rise) and isinstance(value, Mapping):
            for each in _differences(stated, value, tolerance, unrecorded):
                yield f"{field}.{each}"
        elif isinstance(stated, float) and isinstance(value, float):
            if not isclose(stated, value, rel_tol=tolerance, abs_tol=tolerance / 10):
                yield f"{field} is {stated}, but {value} by"
        elif stated != value:
            is_long = field.endswith("response") or field == "rise"
            yield f"{field} differs from" if is_long else f"{field} is {stated}, but {value} by"


def _check_signs(valuation: _PublishedValuation, published: PublishedPeriods) -> Iterator[str]:
    """No dual is negative, unless an overshoot can make it so."""
    contingencies = valuation.contingencies
    # Where too much response would overshoot, a larger loss can be the cheaper to secure.
    may_swing = contingencies.may_swing("up") | contingencies.may_swing("down")
    for period, row in enumerate(published.prices):
        duals = [x for value in row.response_values for x in (value.instant, value.lost_per_s)]
        if not may_swing[period]:
            duals += [row.loss, row.demand_loss or 0, *row.loss_reduction.values()]
        if min(duals, default=0) < -published.price_noise:
            yield f"period {row.period!r}: a price is negative"
        is_fall = contingencies.direction == "up"
        if is_fall and bool(row.step_prices) != contingencies.is_simulated[period]:
            yield f"period {row.period!r}: there are step_prices only where the fall is simulated"
        least_rho = -valuation.tolerance(period, INERTIA) - published.price_noise
        if valuation.rho(period) < least_rho and not may_swing[period]:
            yield f"period {row.period!r}: its prices are not the duals of one problem"


def _check_loss_prices(contingencies: Contingencies, published: PublishedPeriods) -> Iterator[str]:
    """A loss's price is never above `shortfall_price`, and is the sum of its parts."""
    direction, horizon = contingencies.direction, contingencies.horizon
    is_fall, penalty = direction == "up", horizon.terms.rules.shortfall_price
    loss = np.array([row.loss if is_fall else row.demand_loss or 0.0 for row in published.prices])
    sides = [row if is_fall else row.rise for row in published.security]
    is_short = np.array(
        [bool(side and side.shortfall_mw > published.volume_tolerance) for side in sides]
    )
    is_above = (loss > penalty * (1 + PRICE_TOLERANCE)) & ~published.refused_shortfall
    is_off = is_above | is_short & (loss < penalty * (1 - PRICE_TOLERANCE))
    yield from published.problems_where(
        is_off & ~contingencies.may_swing(direction),  # An overshoot also moves the price.
        "the loss price does not agree with the shortfall and its price",
    )
    named = [
        [row.loss_reduction[name] for name in period.losses_met_by(direction)]
        for row, period in zip(published.prices, horizon.periods, strict=True)
    ]
    of_trips = published.trip_prices[direction]
    size = np.maximum(abs(loss), [sum(map(abs, each)) for each in named])
    off_by = abs(of_trips + list(map(sum, named)) - loss)
    is_sum = off_by <= PRICE_ROUNDING * size + published.price_noise
    yield from published.problems_where(~is_sum, "the prices of the losses do not add up")


def _check_value_balance(
    valuation: _PublishedValuation, awards: Awards, published: PublishedPeriods
) -> Iterator[str]:
    """The limits are homogeneous, so at dual prices the loss is worth all that secures it:

        loss price x P = inertia price x H + damping price x D + sum of response price x R

    Periods with trips are left out, as each of their contingencies has its own duals.
    """
    horizon, sales = valuation.contingencies.horizon, valuation.contingencies.sales
    sold: list[dict[Good, float]] = [{} for _ in horizon.periods]
    volumes, totals = sales.counted_totals(awards.volume).tolist(), sales.totals
    for period, good, volume in zip(totals.period.tolist(), totals.goods, volumes, strict=True):
        sold[period][good] = volume
    has_trips = np.isin(np.arange(len(horizon)), sales.period[sales.can_trip])
    for period in np.flatnonzero(~has_trips).tolist():
        prices, row = published.prices[period], published.security[period]
        forecast, demand_loss = horizon.periods[period], prices.demand_loss or 0.0
        worth = prices.loss * (row.loss_mw - row.shortfall_mw)
        if row.rise:
            worth += demand_loss * (row.rise.loss_mw - row.rise.shortfall_mw)
        for losses_mw in (forecast.losses_mw, forecast.demand_losses_mw):
            after_mw = {
                name: mw - sold[period].get(Good("loss_reduction", loss=name), 0.0)
                for name, mw in losses_mw.items()
            }
            yield from _check_only_largest_priced(prices, losses_mw, after_mw, published)
            # An overshoot can give a smaller loss a price, which counts at that loss's own size.
            largest_mw = max(after_mw.values(), default=0.0)
            worth -= sum(prices.loss_reduction[x] * (largest_mw - mw) for x, mw in after_mw.items())

        response = {good: mw for good, mw in sold[period].items() if good.shape}
        paid = sum(mw * valuation.price(period, good) for good, mw in response.items())
        paid += valuation.price(period, INERTIA) * row.inertia_mws
        paid += (prices.damping or 0.0) * row.damping_mw_per_hz

        all_volumes = row.inertia_mws + sum(sold[period].values()) + row.loss_mw
        tolerance = (
            PRICE_TOLERANCE * (abs(prices.loss) + abs(demand_loss)) * horizon.typical_loss_mw
        )
        tolerance += published.price_noise * all_volumes
        tolerance += sum(mw * valuation.tolerance(period, good) for good, mw in response.items())
        tolerance += PRICE_ROUNDING * abs(prices.inertia) * row.inertia_mws
        # The RoCoF limit may count more of the given inertia than the nadir limit does, or less.
        more_for_rocof_mws = row.rocof_inertia_mws - row.inertia_mws
        if valuation.has_duals(period):
            paid += valuation.rho(period) * more_for_rocof_mws
            tolerance += valuation.tolerance(period, INERTIA) * row.rocof_inertia_mws
        else:
            tolerance += abs(prices.inertia * more_for_rocof_mws)
            tolerance += _SIMULATED_VALUE_TOLERANCE * abs(worth)
            tolerance += PRICE_TOLERANCE * abs(prices.inertia) * row.inertia_mws
        # With a shortfall, a simulation may secure another loss than the one that was priced.
        is_known = row.secure or valuation.has_duals(period)
        if is_known and not abs(paid - worth) <= tolerance:
            yield f"period {row.period!r}: the prices pay for more or less than the loss is worth"


def _check_only_largest_priced(
    prices: PeriodPrices,
    losses_mw: Mapping[str, float],
    after_reductions_mw: Mapping[str, float],
    published: PublishedPeriods,
) -> Iterator[str]:
    """A named loss has a positive price only if it is the largest after reductions."""
    least_price = PRICE_TOLERANCE * sum(abs(prices.loss_reduction[name]) for name in losses_mw)
    for name, mw in after_reductions_mw.items():
        smaller_by_mw = max(0, *after_reductions_mw.values()) - mw
        is_smaller = smaller_by_mw > VOLUME_TOLERANCE * max(losses_mw.values())
        if is_smaller and prices.loss_reduction[name] > least_price + published.price_noise:
            yield f"period {prices.period!r}: loss {name!r} has a price, but is not the largest"
