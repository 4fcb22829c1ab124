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
    RampContingency,
    given_inertia_mws,
)

# A figure above this is published as null, as it may not fit a float.
_LARGEST_FIGURE = 1e300

Volumes = Mapping[Good, Fraction]
_Trip = tuple[tuple[Good, Fraction], ...]  # what one unit takes with it


class _Outcome(NamedTuple):
    contingency: Contingency
    response: Volumes
    shortfall_mw: float
    rocof_hz_per_s: float | None
    time_s: float | None
    deviation_hz: float | None
    binding: list[Limit]
    swings_hz: tuple[float, float] | None


def assess_security(contingencies: Contingencies, awards: Awards) -> Verdict:
    """Judge each period by its worst contingency, and give the fields of its `security` row."""
    step_mw = Fraction(10) ** -contingencies.horizon.decimals
    figures, is_met = [], []
    for period, each in enumerate(awarded_contingencies(contingencies, awards)):
        worst, fastest = _worst_and_fastest(_assess(*pair, step_mw) for pair in each)
        figures.append(_security_fields(contingencies, period, worst, fastest))
        is_met.append(not worst.shortfall_mw)
    return Verdict(np.array(is_met), figures)


def awarded_contingencies(
    contingencies: Contingencies, awards: Awards, forecasts: Sequence[Forecast] | None = None
) -> Iterator[Iterator[tuple[Contingency, Volumes]]]:
    """Yield each period's contingencies under these awards, each with the response that survives.

    `forecasts` replace those of the first periods, and the later periods are then left out.
    """
    sales, forecasts = contingencies.sales, forecasts or contingencies.horizon.periods
    sold: list[dict[Good, Fraction]] = [_held_response(contingencies, x) for x in forecasts]
    lost: dict[int, dict[Good, Fraction]] = defaultdict(lambda: defaultdict(Fraction))
    goods = [good.physical for good in sales.goods]
    is_untimed = sales.is_kind("response") & ~sales.totals.has_shape[sales.total]
    is_won = np.where(sales.is_kind("energy"), contingencies.output_sign, 1) * awards.volume > 0
    counts = is_won & ~is_untimed & (sales.period < len(forecasts))
    for sale in np.flatnonzero(counts).tolist():
        good, trip = goods[sales.good[sale]], int(contingencies.sale_trip[sale])
        counted = as_fraction(awards.volume[sale])
        if (share := sales.counted_share[sale]) != 1:  # Multiplying fractions is slow.
            counted *= as_fraction(share)
        if good != ENERGY:
            sold[sales.period[sale]][good] += counted
        if trip != NONE:  # One unit of a cluster trips.
            lost[trip][good] += counted / as_fraction(max(awards.on[sale], 1))

    for period, forecast in enumerate(forecasts):
        trip_indices = contingencies.trip[contingencies.in_period(period)].tolist()
        # Equal trips count once.
        trips = dict.fromkeys(
            None if each == NONE else tuple(lost[each].items()) for each in trip_indices
        )
        yield (
            _build_contingency(contingencies, period, forecast, sold[period], trip)
            for trip in trips
        )


def _held_response(contingencies: Contingencies, forecast: Forecast) -> dict[Good, Fraction]:
    """Return the held MW of each good that the swing equation sees. No unit's trip takes any."""
    held_mw: dict[Good, Fraction] = defaultdict(Fraction)
    for product, mw in forecast.held_mw.items():
        if (good := contingencies.horizon.catalogue.products()[product].physical).shape:
            held_mw[good] += as_fraction(mw)
    return held_mw


def _build_contingency(
    contingencies: Contingencies, period: int, forecast: Forecast, sold: Volumes, trip: _Trip | None
) -> tuple[Contingency, Volumes]:
    """Build a unit's trip, or with no trip, the largest named loss after reductions."""
    if trip is None:
        named = forecast.losses_met_by(contingencies.direction).items()
        after_mw = [
            as_fraction(mw) - sold.get(Good("loss_reduction", loss=name), 0) for name, mw in named
        ]
        loss_mw, surviving = max([ZERO, *after_mw]), sold
    else:
        lost = dict(trip)
        loss_mw, after_mw = abs(lost.get(ENERGY, ZERO)), []
        surviving = {good: volume - lost.get(good, 0) for good, volume in sold.items()}
    volumes = sorted(surviving.items())
    response = {good: mw for good, mw in volumes if mw and contingencies.product(good)}
    acting = ((contingencies.acting_product(good, period), mw) for good, mw in volumes)
    awarded = [(product, mw) for product, mw in acting if product and mw]

    grid, bought_mws = contingencies.horizon.terms.grid, surviving.get(INERTIA, ZERO)
    rocof_mws = bought_mws + given_inertia_mws(forecast, grid.rocof_confidence)
    nadir_mws = bought_mws + given_inertia_mws(forecast, grid.nadir_confidence)
    basis = grid, contingencies.direction, loss_mw, rocof_mws, nadir_mws
    if contingencies.is_simulated[period]:
        # It loads numba, which takes half a second that ramps alone never need.
        from clearing.physics.simulated_contingency import SimulatedContingency

        return SimulatedContingency(*basis, awarded, forecast.damping_mw_per_hz, after_mw), response
    return RampContingency.of_products(basis, awarded), response


def _assess(contingency: Contingency, response: Volumes, step_mw: Fraction) -> _Outcome:
    secured = contingency.secured_part(step_mw)
    time_s, deviation_hz = contingency.nadir()
    return _Outcome(
        contingency=contingency,
        response=response,
        shortfall_mw=float(contingency.loss_mw - secured.loss_mw),
        rocof_hz_per_s=_as_float(contingency.rocof_hz_per_s()),
        time_s=_as_float(time_s),
        deviation_hz=_as_float(deviation_hz),
        binding=secured.binding_limits(contingency.loss_mw),
        swings_hz=contingency.swings_hz(),
    )


def _worst_and_fastest(outcomes: Iterator[_Outcome]) -> tuple[_Outcome, _Outcome]:
    """Return the worst outcome, with every limit that binds any, and that of the highest RoCoF."""

    def severity(each: _Outcome) -> tuple[float, float, Fraction]:
        return each.shortfall_mw, _or_infinite(each.deviation_hz), each.contingency.loss_mw

    worst = fastest = next(outcomes)
    binding, swings_hz = set(worst.binding if worst.contingency.loss_mw else ()), worst.swings_hz
    for each in outcomes:  # One at a time, as there may be thousands.
        worst = max(worst, each, key=severity)
        fastest = max(fastest, each, key=lambda one: _or_infinite(one.rocof_hz_per_s))
        if each.contingency.loss_mw:  # A unit that is off has no trip to bind anything.
            binding.update(each.binding)
        if each.swings_hz:
            overshoot_hz, late_hz = map(max, each.swings_hz, swings_hz or each.swings_hz)
            swings_hz = overshoot_hz, late_hz
    limits = [limit for limit in get_args(Limit) if limit in binding.union(worst.binding)]
    return worst._replace(binding=limits, swings_hz=swings_hz), fastest


def _security_fields(
    contingencies: Contingencies, period: int, worst: _Outcome, fastest: _Outcome
) -> dict[str, Any]:
    horizon = contingencies.horizon
    forecast, products = horizon.periods[period], horizon.terms.timed_products
    figures: dict[str, Any] = {
        "loss_mw": float(worst.contingency.loss_mw),
        "shortfall_mw": worst.shortfall_mw,
        "inertia_mws": float(worst.contingency.nadir_inertia_mws),
        "rocof_inertia_mws": float(fastest.contingency.rocof_inertia_mws),
        "response_mw": float(sum(worst.response.values())),
        "rocof_hz_per_s": fastest.rocof_hz_per_s,
        "binding": worst.binding,
    }
    # These figures are public, and more digits would reveal something of the awards.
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
    if contingencies.direction == "up":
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


def _as_float(figure: Fraction | None) -> float | None:
    return None if figure is None or figure > _LARGEST_FIGURE else float(figure)
