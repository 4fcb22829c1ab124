"""Prices as columns over the periods, for tables and charts, and as a curve against speed."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from clearing.documents.goods import Kind, Times
from clearing.documents.periods import Period
from clearing.documents.result import PeriodPrices
from clearing.documents.terms import Terms
from freqclear.access.budgets import paced
from freqclear.console.charts import MOST_LAYERS, Chart, Point, Series, over_time
from freqclear.console.formats import price_unit
from freqclear.labels import figure, speed

_MOST_SPEEDS = 6
_MOST_ZONES_NAMED = 6
_MOST_CHARTS_OF_A_KIND = 6
_NOTES: dict[Kind, str] = {
    "energy": "The marginal cost of one more MWh of demand.",
    "response": "The clearing price of each product or speed.",
    "inertia": "It is 0 where the grid has inertia to spare.",
}


class Column(NamedTuple):
    kind: Kind
    label: str
    values: Sequence[float | None]
    """One for each period, in time order."""


def price_columns(
    terms: Terms, prices: Sequence[PeriodPrices], *, has_losses: bool, merge_zones: bool = True
) -> list[Column]:
    """Energy where it clears, every product, a spread of the other speeds, and inertia."""
    columns = []
    by_zones = _merged if merge_zones else _apart
    is_priced = has_losses and any(map(has_physical_prices, prices))
    if any(each.energy is not None for each in prices):
        columns.append(Column("energy", "Energy", [each.energy for each in prices]))
    for name in paced(terms.products):
        by_zone = {x: [row.zones[x].products[name] for row in prices] for x in terms.zones}
        columns += by_zones("response", name, [row.products[name] for row in prices], by_zone)
    for times in _unnamed_speeds(terms, prices) if is_priced else ():
        values = [each.response_price(*times) for each in prices]
        columns.append(Column("response", speed(*times), values))
    if is_priced or requires_inertia(terms):
        by_zone = {x: [row.zones[x].inertia for row in prices] for x in terms.zones}
        columns += by_zones("inertia", "Inertia", [row.inertia for row in prices], by_zone)
    return columns


def has_physical_prices(prices: PeriodPrices) -> bool:
    """Where the rules only report on security, the frequency limits give nothing a price."""
    return bool(prices.response_values or prices.step_prices)


def requires_inertia(terms: Terms) -> bool:
    return any(each.kind == "inertia" for each in terms.requirements)


def _apart(
    kind: Kind, name: str, unzoned: list[float], by_zone: Mapping[str, list[float]]
) -> list[Column]:
    zoned = [Column(kind, f"{name}, {zone}", values) for zone, values in by_zone.items()]
    return zoned or [Column(kind, name, unzoned)]


def _merged(
    kind: Kind, name: str, unzoned: list[float], by_zone: Mapping[str, list[float]]
) -> list[Column]:
    """Zones whose prices are the same all day share a column."""
    alike: dict[tuple[float, ...], list[str]] = defaultdict(list)
    for zone, values in by_zone.items():
        alike[tuple(values)].append(zone)
    if alike.keys() <= {tuple(unzoned)}:
        return [Column(kind, name, unzoned)]
    alike.setdefault(tuple(unzoned), ["no zone"])
    return [Column(kind, f"{name}, {_listed(zones)}", values) for values, zones in alike.items()]


def _listed(zones: Sequence[str]) -> str:
    if len(zones) <= _MOST_ZONES_NAMED:
        return " / ".join(zones)
    return f"{zones[0]} and {len(zones) - 1} more zones"


def _unnamed_speeds(terms: Terms, prices: Sequence[PeriodPrices]) -> list[Times]:
    """A spread of those that are priced but are no product, fastest first."""
    priced = {(each.delay_s, each.delivery_time_s) for row in prices for each in row.response}
    priced -= {product.times for product in terms.timed_products.values() if product.is_plain}
    ordered = sorted(priced, key=lambda times: (times[0] + times[1] / 2, times))
    picks = np.linspace(0, len(ordered) - 1, min(len(ordered), _MOST_SPEEDS)).round()
    return [ordered[int(index)] for index in picks]


def prices_over_time(
    periods: Sequence[Period], columns: Sequence[Column], currency: str
) -> list[Chart]:
    charts = []
    for kind, note in _NOTES.items():
        lines = [
            Series(label=each.label, style="step", points=list(steps(periods, each.values)))
            for each in paced(columns)
            if each.kind == kind
        ]
        title, y_label = f"{kind.capitalize()} price", price_unit(kind, currency)
        for first in range(0, len(lines), MOST_LAYERS)[:_MOST_CHARTS_OF_A_KIND]:
            chart = over_time(periods, title, note, y_label, lines[first : first + MOST_LAYERS])
            charts.append(chart.model_copy(update={"always_has_legend": kind == "response"}))
    return charts


def steps(periods: Sequence[Period], values: Sequence[float | None]) -> Iterator[Point]:
    reached = periods[0].start.timestamp()
    for period, value in zip(periods, values, strict=True):
        if period.start.timestamp() > reached:
            yield reached, None
        reached = period.end.timestamp()
        yield from ((period.start.timestamp(), value), (reached, value))


def price_by_speed(prices: PeriodPrices, currency: str) -> Chart:
    """A line for each of a few delays, and a dot for each priced shape."""
    dots: list[Point] = sorted((s.delay_s + s.delivery_time_s, s.price) for s in prices.response)
    slowest_s = max([10.0, *(full_s for full_s, _ in dots)])
    delays = sorted({0.0, *(shape.delay_s for shape in prices.response)})
    lines = [
        Series(
            label=f"delay {figure(delay_s)} s",
            style="line",
            points=[
                (round(full_s, 3), prices.response_price(delay_s, full_s - delay_s))
                for full_s in np.linspace(delay_s, slowest_s, 61).tolist()
            ],
        )
        for delay_s in sorted({delays[0], delays[len(delays) // 2], delays[-1]})
    ]
    if dots:
        lines.append(Series(label="listed speeds", style="dots", points=dots))
    return Chart(
        title="Response price by speed",
        note="The price of a linear ramp of any speed, whether or not it was offered.",
        x_label="seconds from the fault to full power",
        y_label=price_unit("response", currency),
        series=lines,
    )
