"""The security assessment of rounded awards: exact for ramps, and otherwise simulated."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from math import inf
from typing import Any, NamedTuple, get_args

import numpy as np

from clearing.constraints.frequency.contingencies import Contingencies
from clearing.documents.fields import as_fraction
from clearing.documents.periods import Forecast
from clearing.documents.products import ENERGY, INERTIA, Good
from clearing.documents.result import Limit, ResponseVolume
from clearing.model.arrays import NONE
from clearing.model.constraint import Verdict
from clearing.model.sales import Awards
from clearing.physics.contingency import (
    ZERO,
    Contingency,
    ExactTimes,
    RampContingency,
    given_inertia_mws,
)

# A figure above this is given as not finite, as it would not fit a float.
_LARGEST_FIGURE = 1e300

Sold = Mapping[Good, Fraction]


class _Outcome(NamedTuple):
    """Of one fault."""

    fault: Contingency
    response: Sold
    shortfall_mw: float
    rocof_hz_per_s: float | None
    time_s: float | None
    deviation_hz: float | None
    binding: list[Limit]
    swings_hz: tuple[float, float] | None


def assess_security(faults: Contingencies, awards: Awards) -> Verdict:
    step_mw = Fraction(10) ** -faults.horizon.decimals
    figures, is_met = [], []
    for period, each in enumerate(awarded_contingencies(faults, awards)):
        worst, fastest = _worst(_outcome(*pair, step_mw) for pair in each)
        figures.append(_figures(faults, period, worst, fastest))
        is_met.append(not worst.shortfall_mw)
    return Verdict(np.array(is_met), figures)


def awarded_contingencies(
    faults: Contingencies, awards: Awards, forecasts: Sequence[Forecast] | None = None
) -> Iterator[Iterator[tuple[Contingency, Sold]]]:
    """The faults of each period, or of the first few under other forecasts, and their response."""
    sales, forecasts = faults.sales, forecasts or faults.horizon.periods
    sold: list[dict[Good, Fraction]] = [defaultdict(Fraction) for _ in forecasts]
    lost: dict[int, dict[Good, Fraction]] = defaultdict(lambda: defaultdict(Fraction))
    goods = [good.physical for good in sales.goods]
    is_untimed = sales.is_kind("response") & ~sales.totals.has_shape[sales.total]
    is_won = np.where(sales.is_kind("energy"), faults.output_sign, 1) * awards.volume > 0
    counts = is_won & ~is_untimed & (sales.period < len(forecasts))
    for sale in np.flatnonzero(counts).tolist():
        good, outage = goods[sales.good[sale]], int(faults.sale_outage[sale])
        if good != ENERGY:
            sold[sales.period[sale]][good] += as_fraction(awards.volume[sale])
        if outage != NONE:
            lost[outage][good] += as_fraction(awards.volume[sale]) / as_fraction(
                max(awards.on[sale], 1)
            )

    for period, forecast in enumerate(forecasts):
        outages = faults.outage[faults.in_period(period)].tolist()
        # Equal trips count once.
        trips = dict.fromkeys(
            None if each == NONE else tuple(lost[each].items()) for each in outages
        )
        yield (
            _fault(faults, period, forecast, sold[period], None if trip is None else dict(trip))
            for trip in trips
        )


def _fault(
    faults: Contingencies, period: int, forecast: Forecast, sold: Sold, lost: Sold | None
) -> tuple[Contingency, Sold]:
    """The largest named loss after reductions. Or the trip of a unit, with all that it gave."""
    if lost is None:
        named = forecast.losses_met_by(faults.direction).items()
        after_mw = [
            as_fraction(mw) - sold.get(Good("loss_reduction", loss=name), 0) for name, mw in named
        ]
        loss_mw, left = max([ZERO, *after_mw]), sold
    else:
        loss_mw, after_mw = abs(lost.get(ENERGY, ZERO)), []
        left = {good: volume - lost.get(good, 0) for good, volume in sold.items()}
    response = {good: mw for good, mw in sorted(left.items()) if mw and faults.product(good)}
    acting = ((faults.acting(good, period), mw) for good, mw in sorted(left.items()))
    awarded = [(product, mw) for product, mw in acting if product and mw]

    grid, bought_mws = faults.horizon.terms.grid, left.get(INERTIA, ZERO)
    rocof_mws = bought_mws + given_inertia_mws(forecast, grid.rocof_confidence)
    nadir_mws = bought_mws + given_inertia_mws(forecast, grid.nadir_confidence)
    basis = grid, faults.direction, loss_mw, rocof_mws, nadir_mws
    if faults.is_simulated[period]:
        # Its compiler takes half a second to import, which ramps alone never need.
        from clearing.physics.simulated_contingency import SimulatedContingency

        return SimulatedContingency(*basis, awarded, forecast.damping_mw_per_hz, after_mw), response
    counted_mw: dict[ExactTimes, Fraction] = defaultdict(Fraction)
    for product, mw in awarded:
        counted_mw[as_fraction(product.delay_s), as_fraction(product.delivery_time_s)] += (
            mw * as_fraction(product.counted_share)
        )
    return RampContingency(*basis, counted_mw), response


def _outcome(fault: Contingency, response: Sold, step_mw: Fraction) -> _Outcome:
    secured = fault.secured_part(step_mw)
    time_s, deviation_hz = fault.nadir()
    return _Outcome(
        fault=fault,
        response=response,
        shortfall_mw=float(fault.loss_mw - secured.loss_mw),
        rocof_hz_per_s=_finite(fault.rocof_hz_per_s()),
        time_s=_finite(time_s),
        deviation_hz=_finite(deviation_hz),
        binding=secured.binding_limits(fault.loss_mw),
        swings_hz=fault.swings_hz(),
    )


def _worst(outcomes: Iterator[_Outcome]) -> tuple[_Outcome, _Outcome]:
    """The worst of a period's faults, with all the limits that bind any, and the fastest."""

    def severity(each: _Outcome) -> tuple[float, float, Fraction]:
        return each.shortfall_mw, _or_infinite(each.deviation_hz), each.fault.loss_mw

    worst = fastest = next(outcomes)
    binding, swings_hz = set(worst.binding if worst.fault.loss_mw else ()), worst.swings_hz
    for each in outcomes:  # One at a time, as there may be thousands.
        worst = max(worst, each, key=severity)
        fastest = max(fastest, each, key=lambda one: _or_infinite(one.rocof_hz_per_s))
        if each.fault.loss_mw:  # A unit that is off has no trip to bind anything.
            binding.update(each.binding)
        if each.swings_hz:
            overshoot_hz, late_hz = map(max, each.swings_hz, swings_hz or each.swings_hz)
            swings_hz = overshoot_hz, late_hz
    limits = [limit for limit in get_args(Limit) if limit in binding.union(worst.binding)]
    return worst._replace(binding=limits, swings_hz=swings_hz), fastest


def _figures(
    faults: Contingencies, period: int, worst: _Outcome, fastest: _Outcome
) -> dict[str, Any]:
    """For the period's row of `security`."""
    forecast, products = faults.horizon.periods[period], faults.horizon.terms.timed_products
    figures: dict[str, Any] = {
        "loss_mw": float(worst.fault.loss_mw),
        "shortfall_mw": worst.shortfall_mw,
        "inertia_mws": float(worst.fault.nadir_inertia_mws),
        "rocof_inertia_mws": float(fastest.fault.rocof_inertia_mws),
        "response_mw": float(sum(worst.response.values())),
        "rocof_hz_per_s": fastest.rocof_hz_per_s,
        "binding": worst.binding,
    }
    # More digits would tell of the awards, and these figures are public.
    swings_hz = [round(hz, 3) if hz < inf else None for hz in worst.swings_hz or (inf, inf)]
    figures["overshoot_hz"], figures["late_deviation_hz"] = swings_hz
    volumes = [
        ResponseVolume(
            delay_s=good.shape[0],
            delivery_time_s=good.shape[1],
            mw=float(mw),
            product=good.product or None,
            definition=products.get(good.product),
        )
        for good, mw in worst.response.items()
        if good.shape
    ]
    if faults.direction == "up":
        return figures | {
            "nadir_deviation_hz": worst.deviation_hz,
            "nadir_time_s": worst.time_s,
            "response": volumes,
            "damping_mw_per_hz": forecast.damping_mw_per_hz,
        }
    rise = figures | {"peak_deviation_hz": worst.deviation_hz, "peak_time_s": worst.time_s}
    return {"rise": rise, "rise_response": volumes} if forecast.demand_losses_mw else {"rise": None}


def _or_infinite(figure: float | None) -> float:
    return inf if figure is None else figure


def _finite(figure: Fraction | None) -> float | None:
    return None if figure is None or figure > _LARGEST_FIGURE else float(figure)
