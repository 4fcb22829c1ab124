"""What each chart shows. static/charts.js draws it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Literal

import numpy as np
from pydantic import BaseModel

from clearing.documents.periods import Period
from clearing.documents.products import Direction
from clearing.documents.result import PeriodPrices, Security
from clearing.documents.terms import Grid, Terms
from freqclear.console.formats import LONGEST_DAY_S, clock, figure, price_unit, speed, zone_name
from freqclear.faults import extreme, faults
from freqclear.simulation.curve import around_nadir, public_curve

MOST_LINES = 6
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


def in_time_order(terms: Terms) -> list[Period]:
    """On the auction's own clock."""
    periods = sorted(terms.periods, key=lambda period: period.start.timestamp())
    if not terms.time_zone:
        return periods
    return [
        each.model_copy(update={"start": terms.local(each.start), "end": terms.local(each.end)})
        for each in periods
    ]


def headline_shapes(prices: Sequence[PeriodPrices]) -> dict[str, tuple[float, float]]:
    """A spread of the priced shapes, fastest first."""
    priced = {(s.delay_s, s.delivery_time_s) for each in prices for s in each.response}
    shapes = {speed(*shape): shape for shape in priced}
    ordered = sorted(shapes.items(), key=lambda item: (_mean_arrival_s(*item[1]), item[1]))
    picks = np.linspace(0, len(ordered) - 1, min(len(ordered), MOST_LINES)).round()
    return dict(ordered[int(index)] for index in picks)


def _mean_arrival_s(delay_s: float, delivery_time_s: float) -> float:
    return delay_s + delivery_time_s / 2


def prices_over_time(terms: Terms, prices: Sequence[PeriodPrices]) -> list[Chart]:
    """Energy where it clears, response by product or by speed, and inertia."""
    periods = in_time_order(terms)

    def chart(kind: str, note: str, lines: dict[str, list[float | None]]) -> Chart:
        title, y_label = f"{kind.capitalize()} price", price_unit(kind, terms.currency)
        series = [
            Series(label=label, style="step", points=list(_steps(periods, values)))
            for label, values in lines.items()
        ]
        return over_time(periods, title, note, y_label, series)

    charts = []
    if any(each.energy is not None for each in prices):
        lines = {"energy": [each.energy for each in prices]}
        charts.append(chart("energy", "The marginal cost of one more MWh of demand.", lines))
    names = list(terms.products)
    for first in range(0, len(names), MOST_LAYERS):
        some = names[first : first + MOST_LAYERS]
        lines = {name: [each.products[name] for each in prices] for name in some}
        drawn = chart("response", "By product.", lines)
        charts.append(drawn.model_copy(update={"always_has_legend": True}))
    if not names and (shapes := headline_shapes(prices)):
        lines = {
            name: [each.response_price(*shape) for each in prices] for name, shape in shapes.items()
        }
        charts.append(
            chart("response", "By speed of response. Each period's page lists them all.", lines)
        )
    lines = {"inertia": [each.inertia for each in prices]}
    return [*charts, chart("inertia", "It is 0 where the grid has inertia to spare.", lines)]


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


def _steps(periods: Sequence[Period], values: Sequence[float | None]) -> Iterable[Point]:
    reached = periods[0].start.timestamp()
    for period, value in zip(periods, values, strict=True):
        if period.start.timestamp() > reached:
            yield reached, None
        reached = period.end.timestamp()
        yield from ((period.start.timestamp(), value), (reached, value))


def frequency(security: Security, grid: Grid, direction: Direction) -> Chart:
    curve = public_curve(security, grid, direction)
    ends = curve.time_s[0], curve.time_s[-1]
    series = [
        Series(label="frequency", style="line", points=_points(curve.time_s, curve.frequency_hz)),
        Series(label="limit", style="limit", points=[(t, curve.limit_hz) for t in ends]),
    ]
    fault, going, turn, sign = {
        "up": ("fault", "falling", "nadir", -1),
        "down": ("loss of demand", "rising", "peak", 1),
    }[direction]
    deviation_hz, time_s = extreme(faults(security)[direction])
    outcome = f"never stops {going}, as response is less than the loss"
    if security.damping_mw_per_hz:
        outcome = f"goes on {going} past the limit, as there is too little response"
    if deviation_hz is not None:
        worst_hz = grid.nominal_frequency_hz + sign * deviation_hz
        outcome = f"settles towards {worst_hz:.3f} Hz"
        if time_s is not None:
            outcome = f"stops at {worst_hz:.3f} Hz after {figure(time_s, 3)} s"
            series.append(Series(label=turn, style="dots", points=[(time_s, worst_hz)]))
    return Chart(
        title=f"Frequency after the worst {fault}",
        note=f"Frequency {outcome}. The limit is {figure(curve.limit_hz)} Hz.",
        x_label=SECONDS,
        y_label="Hz",
        series=series,
        from_zero=False,
    )


def response_stack(security: Security, grid: Grid, direction: Direction) -> Chart:
    """For the operator only: a shape may have a single seller."""
    run = around_nadir(security, grid, direction, samples=201)
    names, powers = list(run.power_mw), np.array(list(run.power_mw.values()))
    groups = np.array_split(range(len(names)), min(len(names), MOST_LAYERS)) if names else []
    layers = [
        Series(
            label=names[group[0]] + (f" and {len(group) - 1} slower" if len(group) > 1 else ""),
            style="layer",
            points=_points(run.time_s, powers[group].sum(axis=0).round(6).tolist()),
        )
        for group in groups
    ]
    loss_mw = faults(security)[direction].loss_mw
    event, lost = ("fall", "loss") if direction == "up" else ("rise", "loss of demand")
    damping = ", less what load damping gives" if security.damping_mw_per_hz else ""
    loss: list[Point] = [(time_s, loss_mw) for time_s in (0, run.time_s[-1])]
    return Chart(
        title=f"Response against the {lost}",
        note=f"The response that is relied on, fastest first. The {event} stops when the stack "
        f"reaches the loss of {figure(loss_mw)} MW{damping}.",
        x_label=SECONDS,
        y_label="MW",
        series=[*layers, Series(label="loss", style="limit", points=loss)],
    )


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
        lines.append(Series(label="speeds in this auction", style="dots", points=dots))
    return Chart(
        title="Response price by speed",
        note="The price of a linear ramp of any speed, whether or not it was offered. "
        "A faster one never earns less.",
        x_label="seconds from the fault to full power",
        y_label=price_unit("response", currency),
        series=lines,
    )


def _points(xs: Iterable[float], ys: Iterable[float]) -> list[Point]:
    return list(zip(xs, ys, strict=True))
