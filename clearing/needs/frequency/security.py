"""What awards do against each fault, in closed form and exact arithmetic."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import chain
from math import inf
from typing import NamedTuple, get_args

import numpy as np

from clearing.documents.fields import exact
from clearing.documents.goods import INERTIA, Good, Times
from clearing.documents.periods import Forecast
from clearing.documents.result import Limit, ResponseVolume, Security
from clearing.model.arrays import NONE
from clearing.model.need import Concern, Verdict
from clearing.model.sales import Awards
from clearing.needs.frequency.faults import Faults
from clearing.physics.closed_form import ZERO, ExactTimes, Fault, given_inertia_mws

# A unit must be larger than the loss by this fraction, which rounding never is.
_LARGER = 1e-6
# A figure above this is given as not finite, as it would not fit a float.
_LARGEST_FIGURE = 1e300


class _Sold(NamedTuple):
    good: Good
    volume: Fraction


def assess(faults: Faults, awards: Awards) -> Verdict:
    horizon, step_mw = faults.horizon, Fraction(10) ** -faults.horizon.decimals
    rows, secured_mw = [], []
    for period, each in zip(horizon.periods, awarded_faults(faults, awards), strict=True):
        row, largest_mw = _worst(_describe(period.id, fault, step_mw) for fault in each)
        rows.append(row)
        secured_mw.append(max(0.0, largest_mw - row.shortfall_mw))
    own_fields = Security.model_fields.keys() - {"period", "unserved_mw", "surplus_mw"}
    return Verdict(
        is_met=np.array([row.secure for row in rows]),
        figures=[{name: value for name, value in row if name in own_fields} for row in rows],
        concerns=list(_large_units(faults, awards, secured_mw)),
    )


def awarded_faults(
    faults: Faults, awards: Awards, forecasts: Sequence[Forecast] | None = None
) -> Iterator[Iterator[Fault]]:
    """The faults of each period, or of the first few under other forecasts, with these awards."""
    sales, forecasts = faults.sales, forecasts or faults.horizon.periods
    sold: list[dict[Good, Fraction]] = [defaultdict(Fraction) for _ in forecasts]
    lost: dict[int, list[_Sold]] = defaultdict(list)
    for sale in np.flatnonzero((awards.volume > 0) & (sales.period < len(forecasts))).tolist():
        good, outage = sales.goods[sales.good[sale]], int(sales.outage[sale])
        if good.kind != "energy":
            sold[sales.period[sale]][good] += exact(awards.volume[sale])
        if outage != NONE:
            share = exact(awards.volume[sale]) / exact(max(awards.on[sale], 1))
            lost[outage].append(_Sold(good, share))

    for period, forecast in enumerate(forecasts):
        whole = _named_fault(faults, forecast, sold[period])
        outages = faults.outage[faults.in_period(period)].tolist()
        # Equal trips count once.
        trips = dict.fromkeys(None if each == NONE else tuple(lost[each]) for each in outages)
        yield (whole if trip is None else _after_trip(whole, trip) for trip in trips)


def _named_fault(faults: Faults, forecast: Forecast, sold: dict[Good, Fraction]) -> Fault:
    """The largest named loss after reductions, against which everything counts."""
    grid, bought_mws = faults.horizon.terms.grid, sold[INERTIA]
    losses_mw = (
        exact(mw) - sold[Good("loss_reduction", loss=name)]
        for name, mw in forecast.losses_mw.items()
    )
    return Fault(
        grid=grid,
        loss_mw=max([ZERO, *losses_mw]),
        rocof_inertia_mws=bought_mws + given_inertia_mws(forecast, grid.rocof_confidence),
        nadir_inertia_mws=bought_mws + given_inertia_mws(forecast, grid.nadir_confidence),
        response_mw={_exactly(good.shape): mw for good, mw in sold.items() if good.shape},
    )


def _after_trip(whole: Fault, lost: Iterable[_Sold]) -> Fault:
    """The loss of one unit's output, and with it of its inertia and response."""
    loss_mw, inertia_mws, response_mw = ZERO, ZERO, dict(whole.response_mw)
    for good, volume in lost:
        if good.shape:
            response_mw[_exactly(good.shape)] -= volume
        elif good == INERTIA:
            inertia_mws += volume
        else:
            loss_mw += volume
    return replace(
        whole,
        loss_mw=loss_mw,
        rocof_inertia_mws=whole.rocof_inertia_mws - inertia_mws,
        nadir_inertia_mws=whole.nadir_inertia_mws - inertia_mws,
        response_mw={times: mw for times, mw in response_mw.items() if mw},
    )


def _worst(rows: Iterator[Security]) -> tuple[Security, float]:
    """One row for all of a period's faults, and the largest of their losses."""

    def severity(row: Security) -> tuple[float, float, float]:
        return row.shortfall_mw, _or_infinite(row.nadir_deviation_hz), row.loss_mw

    worst = fastest = first = next(rows)
    binding, largest_mw = set[Limit](), 0.0
    for row in chain([first], rows):  # One at a time, as there may be thousands.
        worst, largest_mw = max(worst, row, key=severity), max(largest_mw, row.loss_mw)
        fastest = max(fastest, row, key=lambda each: _or_infinite(each.rocof_hz_per_s))
        if row.loss_mw:  # A unit that is off has no trip to bind anything.
            binding.update(row.binding)
    figures = {
        "rocof_hz_per_s": fastest.rocof_hz_per_s,
        "rocof_inertia_mws": fastest.rocof_inertia_mws,
        "binding": [limit for limit in get_args(Limit) if limit in binding.union(worst.binding)],
    }
    return worst.model_copy(update=figures), largest_mw


def _describe(period_id: str, fault: Fault, step_mw: Fraction) -> Security:
    secured = fault.secured_part(step_mw)
    nadir_time_s, nadir_deviation_hz = fault.nadir()
    return Security(
        period=period_id,
        secure=secured.loss_mw == fault.loss_mw,
        loss_mw=float(fault.loss_mw),
        shortfall_mw=float(fault.loss_mw - secured.loss_mw),
        inertia_mws=float(fault.nadir_inertia_mws),
        rocof_inertia_mws=float(fault.rocof_inertia_mws),
        response_mw=float(fault.total_response_mw),
        rocof_hz_per_s=_finite(fault.rocof_hz_per_s()),
        nadir_deviation_hz=_finite(nadir_deviation_hz),
        nadir_time_s=_finite(nadir_time_s),
        binding=secured.binding(fault.loss_mw),
        response=[
            ResponseVolume(delay_s=float(delay_s), delivery_time_s=float(ramp_s), mw=float(mw))
            for (delay_s, ramp_s), mw in sorted(fault.response_mw.items())
        ],
    )


def _large_units(faults: Faults, awards: Awards, secured_mw: list[float]) -> Iterator[Concern]:
    """Units that are no `credible_loss`, and that give more than the loss secured."""
    sales = faults.sales
    is_unsecured = sales.has_commitment & (sales.outage == NONE)
    output_mw = awards.volume / np.maximum(awards.on, 1) * is_unsecured
    for sale in np.flatnonzero(output_mw > np.array(secured_mw)[sales.period] * (1 + _LARGER)):
        period, mw = faults.horizon.periods[sales.period[sale]].id, secured_mw[sales.period[sale]]
        text = (
            f"runs a unit at {output_mw[sale]:.6g} MW in period {period!r}, which is larger than "
            f"the loss secured, {mw:.6g} MW. It is not a credible_loss, so its trip is not secured."
        )
        yield Concern(sales.offers[sales.offer[sale]], period, output_mw[sale] - mw, text)


def _exactly(times: Times) -> ExactTimes:
    return exact(times[0]), exact(times[1])


def _or_infinite(figure: float | None) -> float:
    return inf if figure is None else figure


def _finite(figure: Fraction | None) -> float | None:
    return None if figure is None or figure > _LARGEST_FIGURE else float(figure)
