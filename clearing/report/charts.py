"""The charts of a result, as data that the console and matplotlib both draw."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from pydantic import BaseModel

from clearing.documents.periods import Period
from clearing.documents.products import Direction, GoodKind, ResponseTimes
from clearing.documents.result import PeriodPrices, Security
from clearing.documents.terms import Grid, Terms
from clearing.report.labels import format_number, ramp_label, service_label
from clearing.report.security import contingencies, worst_deviation
from clearing.settlement.comparison import Comparison
from freqclear.access.throttling import with_checkpoints
from freqclear.console.formatting import LONGEST_DAY_S, clock, price_unit, unit, zone_name
from freqclear.market.result_summaries import AwardGroup, AwardTotals
from freqclear.simulations import Curve, simulate_around_nadir

# MERGED: What each chart shows. static/charts.js draws it.


MOST_LAYERS = 8
SECONDS = "seconds since the fault"

Point = tuple[float, float | None]


class Series(BaseModel):
    label: str
    style: Literal["line", "step", "layer", "blocks", "target", "limit", "dots"]
    points: list[Point]


class Chart(BaseModel):
    title: str
    note: str
    """What to read in it. It is the text for those who cannot see it, too."""
    x_label: str
    y_label: str
    series: list[Series]
    x_names: list[tuple[float, str]] = []
    from_zero: bool = True
    always_has_legend: bool = False


def over_time(
    periods: Sequence[Period], title: str, note: str, y_label: str, series: list[Series]
) -> Chart:
    """The periods are in time order, and the series' times are timestamps."""
    first = periods[0].start
    edges = sorted({time.timestamp(): time for p in periods for time in (p.start, p.end)}.items())
    long = edges[-1][0] - edges[0][0] > LONGEST_DAY_S
    # With no named zone, the whole axis keeps the first period's offset.
    local = [(x, time.astimezone(first.tzinfo)) for x, time in edges]
    name: Callable[..., str] = (lambda t: f"{t.day} {t:%b} {clock(t)}") if long else clock
    return Chart(
        title=title,
        note=note,
        x_label=f"time ({zone_name(first)})",
        y_label=y_label,
        x_names=[(x, name(time)) for x, time in local],
        series=series,
    )


def frequency_chart(curve: Curve, security: Security, grid: Grid, direction: Direction) -> Chart:
    """Its nadir is marked from `security`, so give that as the caller may see it."""
    ends = curve.time_s[0], curve.time_s[-1]
    series = [
        Series(label="frequency", style="line", points=_points(curve.time_s, curve.frequency_hz)),
        Series(label="limit", style="limit", points=[(t, curve.limit_hz) for t in ends]),
    ]
    fault, going, turn, sign = {
        "up": ("fault", "falling", "nadir", -1),
        "down": ("loss of demand", "rising", "peak", 1),
    }[direction]
    deviation_hz, time_s = worst_deviation(contingencies(security)[direction])
    outcome = f"never stops {going}, as response is less than the loss"
    if security.damping_mw_per_hz:
        outcome = f"goes on {going} past the limit, as there is too little response"
    if deviation_hz is not None:
        worst_hz = grid.nominal_frequency_hz + sign * deviation_hz
        outcome = f"settles towards {worst_hz:.3f} Hz"
        if time_s is not None:
            outcome = f"stops at {worst_hz:.3f} Hz after {format_number(time_s, 3)} s"
            series.append(Series(label=turn, style="dots", points=[(time_s, worst_hz)]))
    return Chart(
        title=f"Frequency after the worst {fault}",
        note=f"Frequency {outcome}. The limit is {format_number(curve.limit_hz)} Hz.",
        x_label=SECONDS,
        y_label="Hz",
        series=series,
        from_zero=False,
    )


def response_chart(security: Security, grid: Grid, direction: Direction) -> Chart:
    """For the operator only: a shape may have a single seller."""
    run = simulate_around_nadir(security, grid, direction, samples=201)
    names, powers = list(map(service_label, run.power_mw)), np.array(list(run.power_mw.values()))
    groups = np.array_split(range(len(names)), min(len(names), MOST_LAYERS)) if names else []
    layers = [
        Series(
            label=names[group[0]] + (f" and {len(group) - 1} slower" if len(group) > 1 else ""),
            style="layer",
            points=_points(run.time_s, powers[group].sum(axis=0).round(6).tolist()),
        )
        for group in groups
    ]
    loss_mw = contingencies(security)[direction].loss_mw
    event, lost = ("fall", "loss") if direction == "up" else ("rise", "loss of demand")
    damping = ", less what load damping gives" if security.damping_mw_per_hz else ""
    loss: list[Point] = [(time_s, loss_mw) for time_s in (0, run.time_s[-1])]
    return Chart(
        title=f"Response against the {lost}",
        note=f"The response that is relied on, fastest first. The {event} stops when the stack "
        f"reaches the loss of {format_number(loss_mw)} MW{damping}.",
        x_label=SECONDS,
        y_label="MW",
        series=[*layers, Series(label="loss", style="limit", points=loss)],
    )


def _points(xs: Iterable[float], ys: Iterable[float]) -> list[Point]:
    return list(zip(xs, ys, strict=True))


# MERGED: Prices as columns over the periods, for tables and charts, and as a curve against speed.


_MOST_SPEEDS = 6
_MOST_ZONES_NAMED = 6
_MOST_CHARTS_OF_A_KIND = 6
_NOTES: dict[GoodKind, str] = {
    "energy": "The marginal cost of one more MWh of demand.",
    "response": "The clearing price of each product or speed.",
    "inertia": "It is 0 where the grid has inertia to spare.",
}


class PriceSeries(NamedTuple):
    kind: GoodKind
    label: str
    values: Sequence[float | None]
    """One for each period, in time order."""


def price_series(
    terms: Terms, prices: Sequence[PeriodPrices], *, has_losses: bool, merge_zones: bool = True
) -> list[PriceSeries]:
    """Energy where it clears, every product, a spread of the other speeds, and inertia."""
    columns = []
    by_zones = _merged if merge_zones else _apart
    is_priced = has_losses and any(map(has_physical_prices, prices))
    if any(each.energy is not None for each in prices):
        columns.append(PriceSeries("energy", "Energy", [each.energy for each in prices]))
    for name in with_checkpoints(terms.products):
        by_zone = {x: [row.zones[x].products[name] for row in prices] for x in terms.zones}
        columns += by_zones("response", name, [row.products[name] for row in prices], by_zone)
    for times in _unnamed_speeds(terms, prices) if is_priced else ():
        values = [each.response_price(*times) for each in prices]
        columns.append(PriceSeries("response", ramp_label(*times), values))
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
    kind: GoodKind, name: str, unzoned: list[float], by_zone: Mapping[str, list[float]]
) -> list[PriceSeries]:
    zoned = [PriceSeries(kind, f"{name}, {zone}", values) for zone, values in by_zone.items()]
    return zoned or [PriceSeries(kind, name, unzoned)]


def _merged(
    kind: GoodKind, name: str, unzoned: list[float], by_zone: Mapping[str, list[float]]
) -> list[PriceSeries]:
    """Zones whose prices are the same all day share a column."""
    alike: dict[tuple[float, ...], list[str]] = defaultdict(list)
    for zone, values in by_zone.items():
        alike[tuple(values)].append(zone)
    if alike.keys() <= {tuple(unzoned)}:
        return [PriceSeries(kind, name, unzoned)]
    alike.setdefault(tuple(unzoned), ["no zone"])
    return [
        PriceSeries(kind, f"{name}, {_listed(zones)}", values) for values, zones in alike.items()
    ]


def _listed(zones: Sequence[str]) -> str:
    if len(zones) <= _MOST_ZONES_NAMED:
        return " / ".join(zones)
    return f"{zones[0]} and {len(zones) - 1} more zones"


def _unnamed_speeds(terms: Terms, prices: Sequence[PeriodPrices]) -> list[ResponseTimes]:
    """A spread of those that are priced but are no product, fastest first."""
    priced = {(each.delay_s, each.delivery_time_s) for row in prices for each in row.response}
    priced -= {product.times for product in terms.timed_products.values() if product.is_plain}
    ordered = sorted(priced, key=lambda times: (times[0] + times[1] / 2, times))
    picks = np.linspace(0, len(ordered) - 1, min(len(ordered), _MOST_SPEEDS)).round()
    return [ordered[int(index)] for index in picks]


def price_charts(
    periods: Sequence[Period], columns: Sequence[PriceSeries], currency: str
) -> list[Chart]:
    charts = []
    for kind, note in _NOTES.items():
        lines = [
            Series(label=each.label, style="step", points=list(steps(periods, each.values)))
            for each in with_checkpoints(columns)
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


def price_by_speed_chart(prices: PeriodPrices, currency: str) -> Chart:
    """A line for each of a few delays, and a dot for each priced shape."""
    dots: list[Point] = sorted((s.delay_s + s.delivery_time_s, s.price) for s in prices.response)
    slowest_s = max([10.0, *(full_s for full_s, _ in dots)])
    delays = sorted({0.0, *(shape.delay_s for shape in prices.response)})
    lines = [
        Series(
            label=f"delay {format_number(delay_s)} s",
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


# MERGED: The volumes that were won, stacked over time.


Volumes = Mapping[str, float]
"""By period id."""

_CAPTIONS = {
    "energy": ("Energy dispatch", "Output by offer, stacked. Charging is shown below zero."),
    "response": ("Response awarded", "By product or speed, stacked."),
    "inertia": ("Inertia awarded", "It adds to the inertia that the operator forecast."),
    "loss_reduction": ("Loss reduction awarded", "How much the credible losses are reduced by."),
}


def volume_charts(
    periods: Sequence[Period],
    totals: AwardTotals,
    kinds: Iterable[str] = _CAPTIONS,
    *,
    with_demand: bool,
) -> list[Chart]:
    """A chart for each kind that won something. Demand belongs only beside the whole dispatch."""
    charts = []
    for kind in kinds:
        sold = {_label(x): volumes for x, volumes in totals.volumes.items() if x.kind == kind}
        if not sold:
            continue
        layers = _largest({name: _signed(volumes, 1) for name, volumes in sold.items()})
        series = [
            Series(label=name, style="blocks", points=list(_levels(periods, volumes)))
            for name, volumes in layers
        ]
        if charging := _added([_signed(volumes, -1) for volumes in sold.values()]):
            points = list(_levels(periods, charging))
            series.append(Series(label="storage charging", style="step", points=points))
        if kind == "energy" and with_demand:
            points = list(_levels(periods, {each.id: each.demand_mw or 0 for each in periods}))
            series.append(Series(label="demand", style="target", points=points))
        chart = over_time(periods, *_CAPTIONS[kind], unit(kind), series)
        charts.append(
            chart.model_copy(update={"always_has_legend": kind in ("energy", "response")})
        )
    return charts


def _label(sold: AwardGroup) -> str:
    return ramp_label(*sold.times) if sold.times else sold.name or sold.kind.replace("_", " ")


def _signed(volumes: Volumes, sign: int) -> Volumes:
    return {period: volume for period, volume in volumes.items() if sign * volume > 0}


def _added(several: Sequence[Volumes]) -> Volumes:
    total: Counter[str] = Counter()
    for volumes in several:
        total.update(volumes)
    return total


def _largest(layers: Mapping[str, Volumes]) -> list[tuple[str, Volumes]]:
    """The largest first. Those past the number of colours share the last layer."""
    ranked = sorted(
        (item for item in layers.items() if item[1]), key=lambda item: -sum(item[1].values())
    )
    if len(ranked) <= MOST_LAYERS:
        return ranked
    rest = [volumes for _, volumes in ranked[MOST_LAYERS - 1 :]]
    return [*ranked[: MOST_LAYERS - 1], (f"{len(rest):,} others", _added(rest))]


def _levels(periods: Sequence[Period], volumes: Volumes) -> Iterator[Point]:
    """One point for each time, as Chart.js stacks by time. The level is 0 between periods."""
    levels = {each.end.timestamp(): 0.0 for each in periods}
    levels |= {each.start.timestamp(): round(volumes.get(each.id, 0), 6) for each in periods}
    levels[periods[-1].end.timestamp()] = levels[periods[-1].start.timestamp()]
    yield from sorted(levels.items())


# MERGED: A result's nadir beside that of its baseline.


def nadir_comparison_chart(
    periods: Sequence[Period], comparison: Comparison, limit_hz: float
) -> Chart:
    before = [row.nadir_hz.before for row in comparison.periods]
    after = [row.nadir_hz.after for row in comparison.periods]
    ends = periods[0].start, periods[-1].end
    series = [
        Series(label="before", style="step", points=list(steps(periods, before))),
        Series(label="after", style="step", points=list(steps(periods, after))),
        Series(label="limit", style="limit", points=[(x.timestamp(), limit_hz) for x in ends]),
    ]
    note = "The lowest frequency after each period's worst loss."
    if None in before + after:
        note += " A line has a gap where the fall never stops."
    return over_time(periods, "Nadir", note, "Hz", series).model_copy(update={"from_zero": False})
