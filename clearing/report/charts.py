"""The charts of a result, as plain data.

`plots` draws a `Chart` with matplotlib, and the console's charts.js draws it in the browser. The
functions take only the rows that they show, so the console can pass them as a caller may see them.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime, tzinfo
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from clearing.documents.periods import load_time_zone
from clearing.documents.products import Direction, GoodKind, ResponseTimes
from clearing.documents.result import (
    AwardList,
    Charge,
    PeriodPrices,
    RequirementOutcome,
    Result,
    Security,
)
from clearing.documents.terms import Grid
from clearing.report.charges import payer_label
from clearing.report.labels import (
    LONGEST_DAY_S,
    clock_time,
    format_number,
    price_unit,
    ramp_label,
    service_label,
    volume_unit,
    zone_name,
)
from clearing.report.security import contingencies, worst_deviation, worst_period
from clearing.report.tables import Volumes, sum_volumes
from clearing.settlement.comparison import Comparison

if TYPE_CHECKING:
    from clearing.simulation import Simulation

MOST_SERIES = 8
"""A chart has this many colours."""
_MOST_CHARTS_OF_A_KIND = 6

Point = tuple[float, float | None]
"""A point whose y is None leaves a gap."""
Values = Sequence[float | None]
"""One value for each period, in time order."""
Levels = Mapping[str, float]
"""Volumes in MW or MW.s, by period id."""


class Series(BaseModel):
    """One named set of points.

    | style | is drawn as |
    |---|---|
    | `line`, `step` | a line, or steps that hold each value until the next point |
    | `layer`, `blocks` | the same two as areas, stacked on the earlier ones |
    | `target`, `limit` | dashed steps in black, and a dashed line in red |
    | `band` | a pale red area, to mark periods |
    | `dots` | points alone |
    | `floor`, `ceiling` | in the console, two edges with a shade between them |
    | `stripe` | in the console, a pale red area of the whole height, wherever its value is 1 |
    """

    label: str
    style: (
        Literal["line", "step", "layer", "blocks", "target", "limit", "band", "dots"]
        | Literal["floor", "ceiling", "stripe"]
    )
    points: list[Point]


class Chart(BaseModel):
    model_config = ConfigDict(arbitrary_types_allowed=True)

    title: str
    note: str
    """What to read in it. It is also the text for those who cannot see it."""
    x_label: str
    y_label: str
    series: list[Series]
    from_zero: bool = True
    always_has_legend: bool = False
    time_zone: tzinfo | None = Field(None, exclude=True)
    """Where x is a POSIX timestamp, the clock on which to show it."""
    x_names: list[tuple[float, str]] = []
    """Where x is a time in seconds, its ticks, each with its name on the clock."""


# Charts over the periods


class TimeSpan(Protocol):
    """A period, of an auction's terms or of a result. Charts take them in time order."""

    @property
    def id(self) -> str: ...
    @property
    def start(self) -> datetime: ...
    @property
    def end(self) -> datetime: ...


def _time_chart(periods: Sequence[TimeSpan], **fields: Any) -> Chart:
    first = periods[0].start
    edges = sorted({time.timestamp(): time for p in periods for time in (p.start, p.end)}.items())
    needs_date = edges[-1][0] - edges[0][0] > LONGEST_DAY_S

    def name(time: datetime) -> str:
        local = time.astimezone(first.tzinfo)  # With no named zone, this keeps the first offset.
        return f"{local.day} {local:%b} {clock_time(local)}" if needs_date else clock_time(local)

    return Chart(
        x_label=f"time ({zone_name(first)})",
        time_zone=first.tzinfo,
        x_names=[(x, name(time)) for x, time in edges],
        **fields,
    )


def _step_series(periods: Sequence[TimeSpan], label: str, values: Values) -> Series:
    """Draw each value across its whole period, and leave any time between periods empty."""
    points: list[Point] = []
    reached = periods[0].start.timestamp()
    for period, value in zip(periods, values, strict=True):
        if period.start.timestamp() > reached:
            points.append((reached, None))
        reached = period.end.timestamp()
        points += [(period.start.timestamp(), value), (reached, value)]
    return Series(label=label, style="step", points=points)


def _level_points(periods: Sequence[TimeSpan], levels: Levels) -> list[Point]:
    """Give one point for each time, as areas are stacked by time. Between periods it is 0."""
    points = {each.end.timestamp(): 0.0 for each in periods}
    points |= {each.start.timestamp(): round(levels.get(each.id, 0), 6) for each in periods}
    points[periods[-1].end.timestamp()] = points[periods[-1].start.timestamp()]
    return sorted(points.items())


def _limit_series(periods: Sequence[TimeSpan], limit: float) -> Series:
    ends = periods[0].start, periods[-1].end
    return Series(label="limit", style="limit", points=[(x.timestamp(), limit) for x in ends])


def _step_charts(
    periods: Sequence[TimeSpan], lines: Sequence[tuple[str, Values]], note: str, **fields: Any
) -> Iterator[Chart]:
    """Yield as many charts as it takes to give each line a colour of its own, up to a limit."""
    most = MOST_SERIES * _MOST_CHARTS_OF_A_KIND
    if len(lines) > most:
        note += f" Only the first {most} of {len(lines):,} are drawn."
    for first in range(0, min(len(lines), most), MOST_SERIES):
        series = [_step_series(periods, *line) for line in lines[first : first + MOST_SERIES]]
        yield _time_chart(periods, note=note, series=series, **fields)


# Prices

_MOST_RAMPS = 6
_MOST_ZONES_NAMED = 6
_PRICE_NOTES: dict[GoodKind, str] = {
    "energy": "The marginal cost of one more MWh of demand.",
    "response": "The clearing price of each product or speed.",
    "inertia": "It is 0 where the grid has inertia to spare.",
}


class PriceSeries(NamedTuple):
    """One price over the periods: a line in a chart, and a column in the console's tables."""

    kind: GoodKind
    label: str
    values: Values


def price_series(
    prices: Sequence[PeriodPrices],
    ramps: Collection[ResponseTimes],
    *,
    with_inertia: bool,
    merge_zones: bool = True,
) -> Iterator[PriceSeries]:
    """Yield the prices of energy, of every product, of a spread of the `ramps`, and of inertia.

    With `merge_zones`, zones whose prices are the same in every period share a series.
    """

    def by_zone(kind: GoodKind, name: str, price: Callable[[Any], float]) -> list[PriceSeries]:
        unzoned = [price(row) for row in prices]
        zoned = {zone: [price(row.zones[zone]) for row in prices] for zone in prices[0].zones}
        labelled = _merge_zones(unzoned, zoned) if merge_zones else list(zoned.items())
        series = [PriceSeries(kind, f"{name}, {zones}", values) for zones, values in labelled]
        return series or [PriceSeries(kind, name, unzoned)]

    if any(row.energy is not None for row in prices):
        yield PriceSeries("energy", "Energy", [row.energy for row in prices])
    for name in prices[0].products:
        yield from by_zone("response", name, lambda row: row.products[name])  # noqa: B023
    fastest_first = sorted(ramps, key=lambda times: (times[0] + times[1] / 2, times))
    for index in np.linspace(0, len(ramps) - 1, min(len(ramps), _MOST_RAMPS)).round():
        times = fastest_first[int(index)]
        values = [row.response_price(*times) for row in prices]
        yield PriceSeries("response", ramp_label(*times), values)
    if with_inertia:
        yield from by_zone("inertia", "Inertia", lambda row: row.inertia)


def _merge_zones(
    unzoned: list[float], zoned: Mapping[str, list[float]]
) -> list[tuple[str, list[float]]]:
    """Return each different run of prices with its zones' names, or none if no zone differs."""
    alike: dict[tuple[float, ...], list[str]] = defaultdict(list)
    for zone, values in zoned.items():
        alike[tuple(values)].append(zone)
    if alike.keys() <= {tuple(unzoned)}:
        return []
    alike.setdefault(tuple(unzoned), ["no zone"])

    def label(zones: list[str]) -> str:
        if len(zones) <= _MOST_ZONES_NAMED:
            return " / ".join(zones)
        return f"{zones[0]} and {len(zones) - 1} more zones"

    return [(label(zones), list(values)) for values, zones in alike.items()]


def has_physical_prices(prices: PeriodPrices) -> bool:
    """Whether the frequency limits price anything. They do not where the rules only report."""
    return bool(prices.response_values or prices.step_prices)


def price_charts(
    periods: Sequence[TimeSpan], series: Sequence[PriceSeries], currency: str = ""
) -> Iterator[Chart]:
    for kind, note in _PRICE_NOTES.items():
        yield from _step_charts(
            periods,
            [(each.label, each.values) for each in series if each.kind == kind],
            note,
            title=f"{kind.capitalize()} price",
            y_label=price_unit(kind, currency),
            always_has_legend=kind == "response",
        )


def price_by_speed_chart(prices: PeriodPrices, currency: str = "") -> Chart:
    """Draw one period's price against speed: a line for a few delays, and a dot for each ramp."""
    dots: list[Point] = sorted((x.delay_s + x.delivery_time_s, x.price) for x in prices.response)
    slowest_s = max([10.0, *(full_s for full_s, _ in dots)])
    delays_s = sorted({0.0, *(ramp.delay_s for ramp in prices.response)})
    series = [
        Series(
            label=f"delay {format_number(delay_s)} s",
            style="line",
            points=[
                (round(full_s, 3), prices.response_price(delay_s, full_s - delay_s))
                for full_s in np.linspace(delay_s, slowest_s, 61).tolist()
            ],
        )
        for delay_s in sorted({delays_s[0], delays_s[len(delays_s) // 2], delays_s[-1]})
    ]
    if dots:
        series.append(Series(label="listed speeds", style="dots", points=dots))
    return Chart(
        title="Response price by speed",
        note="The price of a linear ramp of any speed, whether or not it was offered.",
        x_label="seconds from the fault to full power",
        y_label=price_unit("response", currency),
        series=series,
    )


# Volumes

_VOLUME_CAPTIONS = {
    "energy": ("Energy dispatch", "Output by offer, stacked. Charging is shown below zero."),
    "response": ("Response awarded", "By product or speed, stacked."),
    "inertia": ("Inertia awarded", "It adds to the inertia that the operator forecast."),
    "loss_reduction": ("Loss reduction awarded", "How much the credible losses are reduced by."),
}


def volume_charts(
    periods: Sequence[TimeSpan],
    volumes: Volumes,
    kinds: Iterable[str] = _VOLUME_CAPTIONS,
    demand_mw: Levels | None = None,
) -> list[Chart]:
    """Stack what was won, in a chart for each kind that won something.

    Give `demand_mw` only beside the dispatch of all providers.
    """
    charts = []
    for kind in kinds:
        won = {group: levels for group, levels in volumes.items() if group.kind == kind}
        if not won:
            continue
        layers = _largest_layers([(x.label, _with_sign(each, 1)) for x, each in won.items()])
        drawn = [(label, "blocks", levels) for label, levels in layers]
        if charging := _sum_levels(_with_sign(each, -1) for each in won.values()):
            drawn.append(("storage charging", "step", charging))
        if kind == "energy" and demand_mw is not None:
            drawn.append(("demand", "target", demand_mw))
        title, note = _VOLUME_CAPTIONS[kind]
        chart = _time_chart(
            periods,
            title=title,
            note=note,
            y_label=volume_unit(kind),
            series=[
                {"label": label, "style": style, "points": _level_points(periods, levels)}
                for label, style, levels in drawn
            ],
            always_has_legend=kind in ("energy", "response"),
        )
        charts.append(chart)
    return charts


def charge_charts(
    periods: Sequence[TimeSpan], charges: Iterable[Charge], currency: str = ""
) -> list[Chart]:
    """Stack what each loss pays. There is no chart if nothing is paid."""
    paid: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for charge in (each for each in charges if each.amount):
        paid[payer_label(charge)][charge.period] += charge.amount
    layers = _largest_layers((label, _with_sign(each, 1)) for label, each in paid.items())
    drawn = [(label, "blocks", levels) for label, levels in layers]
    if credits := _sum_levels(_with_sign(each, -1) for each in paid.values()):
        drawn.append(("credits, at negative prices", "step", credits))
    chart = _time_chart(
        periods,
        title="Charges",
        note="What each loss pays in each period, stacked.",
        y_label=f"{currency or 'money'} per period",
        series=[
            {"label": label, "style": style, "points": _level_points(periods, levels)}
            for label, style, levels in drawn
        ],
        always_has_legend=True,
    )
    return [chart] if drawn else []


def _with_sign(levels: Levels, sign: int) -> Levels:
    return {period: level for period, level in levels.items() if sign * level > 0}


def _sum_levels(several: Iterable[Levels]) -> Levels:
    total: Counter[str] = Counter()
    for levels in several:
        total.update(levels)
    return total


def _largest_layers(layers: Iterable[tuple[str, Levels]]) -> list[tuple[str, Levels]]:
    """Return the largest first. Those past the number of colours share the last layer."""
    ranked = sorted((x for x in layers if x[1]), key=lambda x: -sum(x[1].values()))
    if len(ranked) <= MOST_SERIES:
        return ranked
    rest = [levels for _, levels in ranked[MOST_SERIES - 1 :]]
    return [*ranked[: MOST_SERIES - 1], (f"{len(rest):,} others", _sum_levels(rest))]


# Requirements and security over the periods


def requirement_charts(
    periods: Sequence[TimeSpan], outcomes: Iterable[RequirementOutcome]
) -> Iterator[Chart]:
    """Yield each requirement's volume, price and any shortfall, with gaps where it is not set."""
    by_id: dict[str, dict[str, RequirementOutcome]] = defaultdict(dict)
    for outcome in outcomes:
        by_id[outcome.id][outcome.period] = outcome
    for figure, unit, note in [
        ("volume", "MW or MW.s", "What was bought towards each, with any that was held already."),
        ("price", "per unit and hour", "What each adds to the price of the offers that it counts."),
        ("shortfall", "MW or MW.s", "How far each is under its minimum."),
    ]:
        lines = [
            (id, [getattr(rows.get(period.id), figure, None) for period in periods])
            for id, rows in by_id.items()
        ]
        yield from _step_charts(
            periods,
            [(id, values) for id, values in lines if figure != "shortfall" or any(values)],
            note,
            title=f"Requirements: {figure}",
            y_label=unit,
            always_has_legend=True,
        )


def security_charts(
    periods: Sequence[TimeSpan], security: Sequence[Security], grid: Grid
) -> Iterator[Chart]:
    """Yield the nadir, the RoCoF and any peak against their limits, and shade insecure periods."""

    def chart(title: str, unit: str, limit: float, lines: Mapping[str, Values]) -> Chart:
        series = [_step_series(periods, *line) for line in lines.items()]
        series.append(_limit_series(periods, limit))
        if not all(row.secure for row in security):
            top = 1.1 * max(y or 0 for each in series for _, y in each.points)
            shaded = _level_points(periods, {x.period: top for x in security if not x.secure})
            series.append(Series(label="not secure", style="band", points=shaded))
        note = "After each period's worst loss. A line has a gap where there is no finite figure."
        return _time_chart(periods, title=title, note=note, y_label=unit, series=series)

    rises = [row.rise for row in security]
    nadirs = [row.nadir_deviation_hz for row in security]
    rates = {"fall": [row.rocof_hz_per_s for row in security]}
    if any(rises):
        rates["rise"] = [rise.rocof_hz_per_s if rise else None for rise in rises]
    yield chart("Depth of the fall", "Hz", grid.limit_hz("up"), {"nadir": nadirs})
    yield chart("Rate of change of frequency", "Hz/s", grid.max_rocof_hz_per_s, rates)
    if any(rises):
        peaks = [rise.peak_deviation_hz if rise else None for rise in rises]
        yield chart("Height of the rise", "Hz", grid.limit_hz("down"), {"peak": peaks})


def nadir_comparison_chart(
    periods: Sequence[TimeSpan], comparison: Comparison, limit_hz: float
) -> Chart:
    before = [row.nadir_hz.before for row in comparison.periods]
    after = [row.nadir_hz.after for row in comparison.periods]
    note = "The lowest frequency after each period's worst loss."
    if None in before + after:
        note += " A line has a gap where the fall never stops."
    series = [_step_series(periods, "before", before), _step_series(periods, "after", after)]
    series.append(_limit_series(periods, limit_hz))
    return _time_chart(
        periods, title="Nadir", note=note, y_label="Hz", series=series, from_zero=False
    )


# The seconds after a loss

SAMPLES = 201
_SECONDS = "seconds since the fault"
# A curve runs half as long again as the fall, or for 20 s if the fall never stops.
_PAST_NADIR, _UNARRESTED_S, _SHORTEST_S, _LONGEST_S = 1.5, 20.0, 0.001, 10_000.0


class _Wording(NamedTuple):
    event: str
    loss: str
    going: str
    turn: str
    sign: int


_WORDING = {
    "up": _Wording("fall", "loss", "falling", "nadir", -1),
    "down": _Wording("rise", "loss of demand", "rising", "peak", 1),
}


class Trace(Protocol):
    """Frequency over time: a whole simulation, or the coarse curve that anyone may see."""

    time_s: list[float]
    frequency_hz: list[float]


def simulate_around_nadir(
    security: Security, grid: Grid, direction: Direction, samples: int = SAMPLES, **limits: Any
) -> "Simulation":
    """Simulate a period's worst loss until a little after frequency turns.

    The run's length depends only on the time of that turn, which is public. `limits` are passed
    to `simulate`.
    """
    from clearing.simulation import period_scenario, simulate  # It is slow to import.
    from clearing.simulation.simulator import NO_LIMITS

    _, turn_s = worst_deviation(contingencies(security).get(direction, security))
    duration_s = float(f"{_PAST_NADIR * (turn_s or 0):.2g}") or _UNARRESTED_S
    duration_s = min(max(duration_s, _SHORTEST_S), _LONGEST_S)
    changes = {"direction": direction, "duration_s": duration_s, "samples": samples}
    return simulate(period_scenario(security, grid, **changes, **NO_LIMITS), **limits)


def frequency_chart(trace: Trace, security: Security, grid: Grid, direction: Direction) -> Chart:
    """Draw frequency after a period's worst loss.

    The nadir is marked from `security`, so pass that as the caller may see it.
    """
    words = _WORDING[direction]
    deviation_hz, time_s = worst_deviation(contingencies(security)[direction])
    turn = None
    if deviation_hz is not None:
        worst_hz = grid.nominal_frequency_hz + words.sign * deviation_hz
        outcome = f"settles towards {worst_hz:.3f} Hz"
        if time_s is not None:
            outcome = f"stops at {worst_hz:.3f} Hz after {format_number(time_s, 3)} s"
            turn = Series(label=words.turn, style="dots", points=[(time_s, worst_hz)])
    elif security.damping_mw_per_hz:
        outcome = f"goes on {words.going} past the limit, as there is too little response"
    else:
        outcome = f"never stops {words.going}, as response is less than the loss"
    limit_hz = round(grid.nominal_frequency_hz + words.sign * grid.limit_hz(direction), 9)
    title = f"Frequency after the worst {'fault' if direction == 'up' else words.loss}"
    return _trace_chart(trace, title, outcome, limit_hz, turn)


def _trace_chart(
    trace: Trace, title: str, outcome: str, limit_hz: float | None, turn: Series | None
) -> Chart:
    points: list[Point] = list(zip(trace.time_s, trace.frequency_hz, strict=True))
    series, note = [Series(label="frequency", style="line", points=points)], f"Frequency {outcome}."
    if limit_hz is not None:
        ends: list[Point] = [(trace.time_s[0], limit_hz), (trace.time_s[-1], limit_hz)]
        series.append(Series(label="limit", style="limit", points=ends))
        note += f" The limit is {format_number(limit_hz)} Hz."
    if turn:
        series.append(turn)
    return Chart(
        title=title, note=note, x_label=_SECONDS, y_label="Hz", series=series, from_zero=False
    )


def response_chart(run: "Simulation", security: Security) -> Chart:
    """Stack a period's response and load damping against its loss.

    It is for the operator alone, as a ramp may have a single seller.
    """
    words, loss_mw = _WORDING[run.direction], contingencies(security)[run.direction].loss_mw
    series = _power_layers(run, MOST_SERIES - bool(security.damping_mw_per_hz))
    if security.damping_mw_per_hz:
        moved_hz = words.sign * np.subtract(run.frequency_hz, run.frequency_hz[0])
        series.append(_layer("load damping", run, security.damping_mw_per_hz * moved_hz.clip(0)))
    loss: list[Point] = [(0, loss_mw), (run.time_s[-1], loss_mw)]
    return Chart(
        title=f"Response against the {words.loss}",
        note=f"The response that is relied on, fastest first. The {words.event} stops when the "
        f"stack reaches the loss of {format_number(loss_mw)} MW.",
        x_label=_SECONDS,
        y_label="MW",
        series=[*series, Series(label="loss", style="limit", points=loss)],
    )


def simulation_charts(run: "Simulation") -> list[Chart]:
    """Draw any simulation: its frequency, over its services' stacked power."""
    words = _WORDING[run.direction]
    state = f"has its {words.turn}" if run.arrested else f"is still {words.going}"
    outcome = f"{state} at {run.nadir_hz:.3f} Hz after {format_number(run.nadir_time_s, 3)} s"
    label = words.turn if run.arrested else f"still {words.going}"
    turn = Series(label=label, style="dots", points=[(run.nadir_time_s, run.nadir_hz)])
    charts = [_trace_chart(run, "Frequency", outcome, run.limit_hz, turn)]
    if layers := _power_layers(run, MOST_SERIES):
        note = "The power of each service, stacked."
        labels = {"title": "Response", "note": note, "x_label": _SECONDS, "y_label": "MW"}
        charts.append(Chart(**labels, series=layers, always_has_legend=True))
    return charts


def _power_layers(run: "Simulation", most: int) -> list[Series]:
    """Return a layer for each service. If they are too many, neighbours share one."""
    names, power_mw = list(map(service_label, run.power_mw)), np.array(list(run.power_mw.values()))
    groups = np.array_split(range(len(names)), min(len(names), most)) if names else []
    return [
        _layer(
            names[group[0]] + (f" and {len(group) - 1} more" if len(group) > 1 else ""),
            run,
            power_mw[group].sum(axis=0),
        )
        for group in groups
    ]


def _layer(label: str, run: "Simulation", power_mw: Any) -> Series:
    points = list(zip(run.time_s, power_mw.round(6).tolist(), strict=True))
    return Series(label=label, style="layer", points=points)


# The charts that `Result.plot` names


class _ResultPeriod(NamedTuple):
    id: str
    start: datetime
    end: datetime


def _result_prices(result: Result, periods: Sequence[TimeSpan]) -> Iterable[Chart]:
    ramps = {group.times for group in sum_volumes(result.awards) if group.times}
    return price_charts(periods, list(price_series(result.prices, ramps, with_inertia=True)))


def _result_volumes(result: Result, periods: Sequence[TimeSpan], *kinds: str) -> list[Chart]:
    return volume_charts(periods, sum_volumes(AwardList.of(result.awards).winners()), kinds)


def _result_contingency(result: Result, security: Security, direction: Direction) -> list[Chart]:
    run = simulate_around_nadir(security, result.grid, direction)
    return [frequency_chart(run, security, result.grid, direction), response_chart(run, security)]


_OVER_TIME: dict[str, Callable[[Result, Sequence[TimeSpan]], Iterable[Chart]]] = {
    "prices": _result_prices,
    "volumes": lambda *given: _result_volumes(*given, "response", "inertia", "loss_reduction"),
    "dispatch": lambda *given: _result_volumes(*given, "energy"),
    "security": lambda result, periods: security_charts(periods, result.security, result.grid),
    "requirements": lambda result, periods: requirement_charts(periods, result.requirements),
    "charges": lambda result, periods: charge_charts(periods, result.charges),
}
_OF_A_PERIOD: dict[str, Callable[[Result, int], list[Chart]]] = {
    "frequency": lambda result, index: _result_contingency(result, result.security[index], "up"),
    "rise": lambda result, index: _result_contingency(result, result.security[index], "down"),
    "speed": lambda result, index: [price_by_speed_chart(result.prices[index])],
}
_NOTHING_TO_DRAW = {
    "dispatch": "the result has no awards of energy, so it has no dispatch",
    "requirements": "the result has no requirements",
    "charges": "the result charges nothing",
}


def result_charts(
    result: Result, name: str, period: str | None = None, time_zone: str | None = None
) -> list[Chart]:
    """Return the charts of one plot, from top to bottom. `Result.plot` describes the arguments."""
    if name in _OF_A_PERIOD:
        ids = [row.period for row in result.security]
        if period is None:
            period = worst_period(result.security, "down" if name == "rise" else "up").period
        elif period not in ids:
            raise ValueError(f"the result has no period {period!r}")
        charts = _OF_A_PERIOD[name](result, ids.index(period))
        charts[0].title += f" in {period}"
        return charts
    if name not in _OVER_TIME:
        names = ", ".join([*_OVER_TIME, *_OF_A_PERIOD])
        raise ValueError(f"there is no plot {name!r}; choose one of {names}")
    if period is not None:
        raise ValueError(f"the plot {name!r} shows every period, so it takes none")
    spans = [(row.period, row.start, row.end) for row in result.prices if row.start and row.end]
    if not spans:
        return _charts_without_times(result, name)
    zone = load_time_zone(time_zone) if time_zone else spans[0][1].tzinfo
    periods = [_ResultPeriod(id, a.astimezone(zone), b.astimezone(zone)) for id, a, b in spans]
    return _charts_over_time(result, name, periods)


def _charts_without_times(result: Result, name: str) -> list[Chart]:
    """Count the periods along x, by drawing period n from timestamp n to n + 1 with no clock."""
    edges = [datetime.fromtimestamp(n, UTC) for n in range(len(result.prices) + 1)]
    periods = list(map(_ResultPeriod, (row.period for row in result.prices), edges, edges[1:]))
    counted: dict[str, Any] = {"x_label": "periods, in order", "time_zone": None, "x_names": []}
    return [chart.model_copy(update=counted) for chart in _charts_over_time(result, name, periods)]


def _charts_over_time(result: Result, name: str, periods: Sequence[TimeSpan]) -> list[Chart]:
    if charts := list(_OVER_TIME[name](result, periods)):
        return charts
    if name in _NOTHING_TO_DRAW:
        raise ValueError(_NOTHING_TO_DRAW[name])
    note = "Nothing was awarded."
    return [_time_chart(periods, title=name.capitalize(), note=note, y_label="", series=[])]
