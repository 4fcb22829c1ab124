"""One period's delivery inside its band, with the stretches in which it left the band."""

import math
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from clearing.delivery.band_chart import DeliveryBand, Excursion
from clearing.delivery.readings import US_PER_S
from clearing.documents.periods import to_microseconds
from clearing.model.arrays import Floats
from clearing.report.charts import Chart, Point, Series
from clearing.report.labels import clock_time, zone_name

# A close look at an excursion starts this long before it, and ends as long after.
_MARGIN_S = 5.0
_TICK_STEPS_S = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 3 * 3600, 24 * 3600)
_MOST_TICKS = 12


class ListedExcursion(NamedTuple):
    """An excursion, with the seconds of its period between which to look at it closely."""

    excursion: Excursion
    from_s: float
    to_s: float


def list_excursions(band: DeliveryBand, period_start: datetime) -> list[ListedExcursion]:
    return [
        ListedExcursion(
            each,
            round(max(0.0, (each.start - period_start).total_seconds() - _MARGIN_S), 3),
            round((each.end - period_start).total_seconds() + _MARGIN_S, 3),
        )
        for each in band.excursions
    ]


def band_charts(band: DeliveryBand, period_start: datetime) -> list[Chart]:
    """Chart delivery, and under it the frequency that asked for it."""
    start_us = to_microseconds(period_start)
    time_s = (band.time_us - start_us) / US_PER_S

    def points(values: Floats) -> list[Point]:
        pairs = zip(time_s.tolist(), values.round(6).tolist(), strict=True)
        return [(x, None if np.isnan(y) else y) for x, y in pairs]

    series = [
        Series(label="delivered", style="line", points=points(band.delivered_mw)),
        Series(label="least allowed", style="floor", points=points(band.low_mw)),
        Series(label="allowed", style="ceiling", points=points(band.high_mw)),
    ]
    if len(time_s) and band.excursions:
        series.append(_excursion_series(band, start_us, (time_s[0], time_s[-1])))
    x_label, x_names = f"time ({zone_name(period_start)})", _clock_ticks(time_s, period_start)
    return [
        Chart(
            title="Delivery and its band",
            note="Power less baseline. The band holds the product's own response, and any quicker.",
            x_label=x_label,
            x_names=x_names,
            y_label="MW",
            series=series,
        ),
        Chart(
            title="Recorded frequency",
            note="The operator's record, which alone decides what was asked for.",
            x_label=x_label,
            x_names=x_names,
            y_label="Hz",
            series=[Series(label="frequency", style="line", points=points(band.frequency_hz))],
            from_zero=False,
        ),
    ]


def _clock_ticks(time_s: Floats, period_start: datetime) -> list[tuple[float, str]]:
    """Name some round seconds of the period by the auction's clock."""
    if not len(time_s):
        return []
    first_s, last_s = time_s[[0, -1]].tolist()
    steps_s = (each for each in _TICK_STEPS_S if last_s - first_s <= each * _MOST_TICKS)
    step_s, start = next(steps_s, _TICK_STEPS_S[-1]), period_start.astimezone(UTC)
    return [
        (x, clock_time((start + timedelta(seconds=x)).astimezone(period_start.tzinfo)))
        for x in range(math.ceil(first_s / step_s) * step_s, int(last_s) + 1, step_s)
    ]


def _excursion_series(band: DeliveryBand, start_us: int, shown_s: tuple[float, float]) -> Series:
    """Mark each excursion with a stripe of the chart's whole height."""
    points: list[Point] = []
    for each in band.excursions:
        ends_s = (np.array([to_microseconds(x) for x in each[:2]]) - start_us) / US_PER_S
        first_s, last_s = ends_s.clip(*shown_s).tolist()
        points += [(first_s, 1), (last_s, 1), (last_s, None)]
    return Series(label="outside the band, or not read", style="stripe", points=points)
