"""What each chart shows. static/charts.js draws it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Literal

import numpy as np
from pydantic import BaseModel

from clearing.documents.periods import Period
from clearing.documents.products import Direction
from clearing.documents.result import Security
from clearing.documents.terms import Grid, Terms
from freqclear.console.formats import LONGEST_DAY_S, clock, zone_name
from freqclear.faults import extreme, faults
from freqclear.labels import figure, service_label, speed
from freqclear.simulation.curve import Curve, around_nadir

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


def frequency(curve: Curve, security: Security, grid: Grid, direction: Direction) -> Chart:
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


def with_product_names(stack: Chart, terms: Terms) -> Chart:
    """A result knows a plain ramp only by its speed, even where that is a product's."""
    plain = {speed(*x.times): name for name, x in terms.timed_products.items() if x.is_plain}
    for layer in stack.series:
        if layer.label in plain:
            layer.label += f" ({plain[layer.label]})"
    return stack


def _points(xs: Iterable[float], ys: Iterable[float]) -> list[Point]:
    return list(zip(xs, ys, strict=True))
