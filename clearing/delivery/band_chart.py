"""One period's delivery inside its band, thinned for a chart."""

import datetime as dt
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from clearing.delivery.readings import US_PER_S, FrequencyRecord, MeterReadings, Microseconds
from clearing.delivery.scoring import GAP_ERROR, MeterScorer, PeriodDelivery
from clearing.documents.periods import from_microseconds, to_microseconds
from clearing.documents.result import Award
from clearing.documents.terms import Performance, Terms
from clearing.model.arrays import Floats, Indices


class Excursion(NamedTuple):
    """A stretch that lowers the score: a lasting error over the tolerance, or a gap."""

    start: dt.datetime
    end: dt.datetime
    error: float
    is_gap: bool


class DeliveryBand(NamedTuple):
    """Delivery and its band at the same times. NaN marks what was not read or not recorded."""

    time_us: Microseconds
    frequency_hz: Floats
    delivered_mw: Floats
    low_mw: Floats
    high_mw: Floats
    excursions: list[Excursion]
    """In order of time. Those that a chart could not tell apart are joined."""


def delivery_band(
    terms: Terms,
    awards: Sequence[Award],
    standing_mw: Sequence[float],
    frequency: FrequencyRecord | None,
    readings: MeterReadings | None,
    period: str,
    *,
    between: tuple[dt.datetime, dt.datetime] | None = None,
    columns: int = 400,
) -> DeliveryBand | None:
    """Trace one period's delivery and band. The first arguments are those of `score_meter`.

    Args:
        period: The period's id.
        between: The start and the end of a part of the period to look at closely.
        columns: The time is cut into this many parts. Each keeps the extremes of delivery and of
            the band, and its worst error, so that thinning hides nothing.

    Returns:
        The traces, or None if the period has nothing to assess or there is no record of frequency.
    """
    meter = MeterScorer(terms, awards, standing_mw, frequency, readings)
    found = next((each for each in terms.periods if each.id == period), None)
    rule = terms.rules.performance
    if not (found and frequency and rule and meter.assessed_mw(found)):
        return None
    delivery = meter.delivery(found)
    start_us, end_us = found.span_us
    if between:
        start_us, end_us = np.clip([to_microseconds(x) for x in between], start_us, end_us)

    time_us, delivered_mw, error = _points(delivery, frequency)
    shown = slice(*np.searchsorted(time_us, [start_us, end_us]))
    time_us, delivered_mw, error = time_us[shown], delivered_mw[shown], error[shown]
    low_mw, high_mw = meter.band_mw(found, time_us)
    frequency_hz = np.interp(time_us, frequency.time_us, frequency.frequency_hz)
    frequency_hz[np.isnan(low_mw)] = np.nan

    traces = frequency_hz, delivered_mw, low_mw, high_mw
    column_starts = np.searchsorted(time_us, np.linspace(start_us, end_us, columns + 1))
    kept = _extremes(column_starts, [error, delivered_mw, -delivered_mw, -low_mw, high_mw])
    excursions = [
        each
        for each in _excursions(delivery, rule, apart_us=(end_us - start_us) // columns)
        if to_microseconds(each.start) < end_us and to_microseconds(each.end) >= start_us
    ]
    frequency_hz, delivered_mw, low_mw, high_mw = (each[kept] for each in traces)
    return DeliveryBand(time_us[kept], frequency_hz, delivered_mw, low_mw, high_mw, excursions)


def _points(
    delivery: PeriodDelivery, frequency: FrequencyRecord
) -> tuple[Microseconds, Floats, Floats]:
    """Return times, delivery and errors. The record's own times carry the band across a gap."""
    is_in_gap = np.searchsorted(delivery.gaps_us.ravel(), frequency.time_us) % 2 == 1
    is_read = ~np.isnan(delivery.delivered_mw)
    time_us = np.union1d(delivery.time_us[is_read], frequency.time_us[is_in_gap])
    delivered_mw, error = np.full((2, len(time_us)), np.nan)
    places = np.searchsorted(time_us, delivery.time_us[is_read])
    delivered_mw[places] = delivery.delivered_mw[is_read]
    error[places] = delivery.lasting_error[is_read]
    return time_us, delivered_mw, error


def _extremes(column_starts: Indices, traces: list[Floats]) -> Indices:
    """Return the indices of each trace's maximum in each column, and of its first NaN there."""
    kept = set()
    for first, stop in pairwise(np.unique(column_starts)):
        kept |= {first, stop - 1}
        for trace in traces:
            part = trace[first:stop]
            kept |= {first + part.argmax(), first + np.nan_to_num(part, nan=-np.inf).argmax()}
    return np.array(sorted(kept), np.intp)


def _excursions(delivery: PeriodDelivery, rule: Performance, apart_us: int) -> list[Excursion]:
    is_over = delivery.lasting_error > rule.tolerance
    over = np.flatnonzero(is_over)
    starts_us = delivery.time_us[over]
    ends_us = starts_us + round(rule.lasting_s * US_PER_S)
    # An error that the next reading shows too has lasted until then.
    goes_on = np.append(np.diff(over) == 1, False)[: len(over)]
    ends_us[goes_on] = np.maximum(ends_us[goes_on], delivery.time_us[over[goes_on] + 1])
    outside = _joined(starts_us, ends_us, delivery.lasting_error[over], apart_us)
    gap_starts_us, gap_ends_us = delivery.gaps_us.T
    gaps = _joined(gap_starts_us, gap_ends_us, np.full(len(gap_ends_us), GAP_ERROR), apart_us)
    return sorted(
        [
            *(Excursion(*x, is_gap=False) for x in outside),
            *(Excursion(*x, is_gap=True) for x in gaps),
        ]
    )


def _joined(
    starts_us: Microseconds, ends_us: Microseconds, errors: Floats, apart_us: int
) -> Iterator[tuple[dt.datetime, dt.datetime, float]]:
    """Join stretches that are within `apart_us`. Yield each start, end and greatest error."""
    if len(starts_us):
        breaks = np.flatnonzero(starts_us[1:] - ends_us[:-1] > apart_us) + 1
        for first, stop in pairwise([0, *breaks, len(starts_us)]):
            start, end = from_microseconds(starts_us[first]), from_microseconds(ends_us[stop - 1])
            yield start, end, float(errors[first:stop].max())
