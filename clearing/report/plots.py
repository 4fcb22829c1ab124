"""Charts as matplotlib figures."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from datetime import tzinfo
from math import nan
from textwrap import fill
from typing import Any, Self

import numpy as np
from matplotlib import dates, pyplot, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from pydantic import BaseModel

from clearing.documents.periods import load_time_zone
from clearing.documents.products import Direction
from clearing.documents.result import PeriodPrices, Result, Security
from clearing.report.tables import volume_rows

# MERGED: What the plots share: panels, legends and steps over time.


Values = Sequence[float | None]

# matplotlib has ten colours, and a longer legend is taller than its panel.
MOST_SERIES = 10
LIMIT_STYLE: dict[str, Any] = {"color": "firebrick", "linestyle": "--", "linewidth": 1}
_LABEL_WIDTH = 30


class Panels:
    """One under the other, on one horizontal axis."""

    def __init__(self, count: int, x_label: str) -> None:
        # Through pyplot, so that `pyplot.show()` and notebooks display it.
        self.figure: Figure = pyplot.figure(figsize=(9, 0.7 + 2.5 * count), layout="constrained")
        self.axes: list[Axes] = list(self.figure.subplots(count, sharex=True, squeeze=False)[:, 0])
        self.axes[-1].set_xlabel(x_label)
        for axes in self.axes:
            axes.grid(alpha=0.3)
            axes.set_axisbelow(True)
            axes.margins(x=0)
            axes.spines[["top", "right"]].set_visible(False)
            axes.ticklabel_format(axis="y", useOffset=False, style="plain")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for axes in self.axes:
            drawn = [*axes.collections[::-1], *axes.lines]
            if named := [each for each in drawn if each.get_gid()]:
                labels = [fill(str(each.get_gid()), _LABEL_WIDTH, max_lines=3) for each in named]
                axes.legend(named, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def label(axes: Axes, title: str, unit: str) -> None:
    axes.set_title(title, loc="left")
    axes.set_ylabel(unit)


def stack(axes: Axes, x: Any, layers: Mapping[str, Any]) -> None:
    """The first at the bottom. What is negative, such as charging, hangs under the axis."""
    names, rows = list(layers), [np.asarray(each, dtype=float) for each in layers.values()]
    if len(names) > MOST_SERIES:
        kept = MOST_SERIES - 1
        names[kept:], rows[kept:] = [f"{len(names) - kept} more"], [np.sum(rows[kept:], axis=0)]
    above, below = np.zeros(len(x)), np.zeros(len(x))
    for name, row in zip(names, rows, strict=True):
        base = np.where(row < 0, below, above)
        axes.fill_between(x, base, base + row, alpha=0.85, linewidth=0, gid=name)
        above, below = above + np.maximum(row, 0), below + np.minimum(row, 0)


class Timeline:
    """A figure holds for its whole period, so it is drawn as a step. A gap stays empty."""

    def __init__(self, periods: Sequence[PeriodPrices], zone: tzinfo | None) -> None:
        spans = [(each.start, each.end) for each in periods if each.start and each.end]
        self._ids = [each.period for each in periods]
        # A result of release 0.1.0 has no times, so its periods are only counted.
        self._zone = (zone or spans[0][0].tzinfo) if spans else None
        edges = (
            [dates.date2num(span) for span in spans]
            if spans
            else [(index, index + 1) for index in range(len(periods))]
        )
        points: list[tuple[float, int]] = []
        for index, (start, end) in enumerate(edges):
            if points and start > points[-1][0]:
                points.append((points[-1][0], -1))
            points += [(start, index), (end, index)]
        self.x = [x for x, _ in points]
        self._indexes = [index for _, index in points]

    def panels(self, count: int) -> Panels:
        panels = Panels(count, f"time ({self._zone})" if self._zone else "periods, in order")
        if self._zone:
            locator = dates.AutoDateLocator(self._zone)
            panels.axes[-1].xaxis.set_major_locator(locator)
            formatter = dates.ConciseDateFormatter(locator, self._zone, show_offset=False)
            panels.axes[-1].xaxis.set_major_formatter(formatter)
        panels.axes[-1].set_xlim(self.x[0], self.x[-1])
        return panels

    def steps(self, values: Values) -> NDArray[np.float64]:
        """One value for each period, as one for each of `x`."""
        return np.array([*values, nan], dtype=float)[self._indexes]

    def lines(self, axes: Axes, series: Mapping[str, Values]) -> None:
        """Series that would hide each other, such as zones with one price, share a line."""
        names: dict[tuple[float | None, ...], list[str]] = defaultdict(list)
        for name, values in series.items():
            names[tuple(values)].append(name)
        for values, alike in names.items():
            axes.plot(self.x, self.steps(values), gid=", ".join(alike))


# MERGED: The console's main charts, drawn with matplotlib.


Charts = dict[tuple[str, str], Mapping[str, Values]]
"""By title and unit, the series of each panel."""

_MOST_SHAPES = 6
_MOST_PANELS = 12
# A curve runs half as long again as the fall, or this long if the fall never stops.
_PAST_NADIR, _UNARRESTED_S, _LONGEST_S = 1.5, 20.0, 10_000.0


def plot(result: Result, name: str, period: str | None, time_zone: str | None) -> Figure:
    if name not in _OVER_TIME and name not in _OF_A_PERIOD:
        names = ", ".join([*_OVER_TIME, *_OF_A_PERIOD])
        raise ValueError(f"there is no plot {name!r}; choose one of {names}")
    with rc_context({"text.parse_math": False}):  # A name may hold dollar signs.
        if name in _OF_A_PERIOD:
            return _OF_A_PERIOD[name](result, _index_of(result, period, name))
        if period is not None:
            raise ValueError(f"the plot {name!r} shows every period, so it takes none")
        zone = load_time_zone(time_zone) if time_zone else None
        return _OVER_TIME[name](result, Timeline(result.prices, zone))


def _index_of(result: Result, period: str | None, plot_name: str) -> int:
    """By default the period in which frequency goes furthest. None there means without end."""
    rows, ids = result.security, [each.period for each in result.security]
    if period is None:
        peaks_hz = [each.rise.peak_deviation_hz if each.rise else -1.0 for each in rows]
        furthest_hz = peaks_hz if plot_name == "rise" else _figures(rows, "nadir_deviation_hz")
        return int(np.argmax([np.inf if hz is None else hz for hz in furthest_hz]))
    if period not in ids:
        raise ValueError(f"the result has no period {period!r}")
    return ids.index(period)


def _prices(result: Result, timeline: Timeline) -> Figure:
    prices = result.prices
    charts: Charts = {}
    if any(each.energy is not None for each in prices):
        charts["Energy price", "per MWh"] = {"": [each.energy for each in prices]}
    for name in prices[0].products if prices[0].zones else ():
        by_zone = {z: [x.zones[z].products.get(name) for x in prices] for z in prices[0].zones}
        charts[f"Price of {name}, by zone", "per MW and hour"] = by_zone
    if not prices[0].zones:
        products = {name: [x.products.get(name) for x in prices] for name in prices[0].products}
        charts["Response price, by product", "per MW and hour"] = products
    if any(award.kind == "response" and not award.product for award in result.awards):
        charts["Response price, by speed", "per MW and hour"] = _by_speed(prices)
    inertia: dict[str, Values] = {z: [x.zones[z].inertia for x in prices] for z in prices[0].zones}
    everywhere = [each.inertia for each in prices]
    is_zonal = any(each != everywhere for each in inertia.values())
    charts["Inertia price", "per MW.s and hour"] = inertia if is_zonal else {"": everywhere}
    return _draw(timeline, charts, stacked=False)


def _by_speed(prices: list[PeriodPrices]) -> dict[str, Values]:
    """A spread of the priced shapes, fastest first."""
    priced = {(s.delay_s, s.delivery_time_s) for each in prices for s in each.response}
    shapes = sorted(priced, key=_mean_arrival_s)
    picks = np.linspace(0, len(shapes) - 1, min(len(shapes), _MOST_SHAPES)).round().astype(int)
    return {_speed(*shapes[i]): [x.response_price(*shapes[i]) for x in prices] for i in picks}


def _mean_arrival_s(shape: tuple[float, float]) -> tuple[float, float]:
    return shape[0] + shape[1] / 2, shape[0]


def _speed(delay_s: float, delivery_time_s: float) -> str:
    ramp = f"{delivery_time_s:.12g} s ramp" if delivery_time_s else "step"
    return f"{ramp} after {delay_s:.12g} s" if delay_s else ramp


def _volumes(result: Result, timeline: Timeline) -> Figure:
    winners = (vars(award) for award in result.awards if award.volume)
    rows = volume_rows(map(vars, result.prices), winners)
    products: dict[str, Values] = {}
    shapes: dict[tuple[float, float], Values] = {}
    charts: Charts = {}
    for column in rows[0]:
        kind, _, name = column.partition(".")
        if kind == "products":
            products[name] = [row[column] for row in rows]
        elif kind == "response":
            delay_s, delivery_time_s = map(float, name.split("+"))
            shapes[delay_s, delivery_time_s] = [row[column] for row in rows]
    by_speed = {_speed(*shape): shapes[shape] for shape in sorted(shapes, key=_mean_arrival_s)}
    charts["Response bought", "MW"] = products | by_speed
    for kind, unit in (("inertia", "MW.s"), ("loss_reduction", "MW")):
        if kind in rows[0]:
            title = f"{kind.replace('_', ' ').capitalize()} bought"
            charts[title, unit] = {"": [row[kind] for row in rows]}
    return _draw(timeline, charts, stacked=True)


def _dispatch(result: Result, timeline: Timeline) -> Figure:
    """By offer, the largest at the bottom."""
    index = {each.period: at for at, each in enumerate(result.prices)}
    output_mw: dict[str, Any] = defaultdict(lambda: np.zeros(len(index)))
    for award in result.awards:
        if award.kind == "energy" and award.volume:
            output_mw[f"{award.offer} ({award.provider})"][index[award.period]] += award.volume
    if not output_mw:
        raise ValueError("the result has no awards of energy, so it has no dispatch")
    layers = dict(sorted(output_mw.items(), key=lambda item: -np.abs(item[1]).sum()))
    return _draw(timeline, {("Dispatch", "MW"): layers}, stacked=True)


def _requirements(result: Result, timeline: Timeline) -> Figure:
    if not result.requirements:
        raise ValueError("the result has no requirements")
    found = {(each.id, each.period): each for each in result.requirements}
    ids = dict.fromkeys(each.id for each in result.requirements)
    rows = {id: [found.get((id, each.period)) for each in result.prices] for id in ids}
    shortfalls = {id: _figures(own, "shortfall") for id, own in rows.items()}
    charts: Charts = {
        ("Requirements: bought", "MW or MW.s"): {id: _figures(rows[id], "volume") for id in ids},
        ("Requirements: price", "per unit and hour"): {
            id: _figures(rows[id], "price") for id in ids
        },
        ("Requirements: shortfall", "MW or MW.s"): {
            id: x for id, x in shortfalls.items() if any(x)
        },
    }
    return _draw(timeline, charts, stacked=False)


def _figures(rows: Sequence[BaseModel | None], field: str) -> Values:
    """A period with no row leaves a gap."""
    return [None if row is None else getattr(row, field) for row in rows]


def _draw(timeline: Timeline, charts: Charts, *, stacked: bool) -> Figure:
    """Lines that are too many for one panel go on in the next."""
    panels = [
        (heading, dict(list(series.items())[first : None if stacked else first + MOST_SERIES]))
        for heading, series in charts.items()
        for first in range(0, min(len(series), 1) if stacked else len(series), MOST_SERIES)
    ] or [(next(iter(charts)), {})]
    with timeline.panels(min(len(panels), _MOST_PANELS)) as drawn:
        for axes, (heading, series) in zip(drawn.axes, panels, strict=False):
            label(axes, *heading)
            if stacked:
                stack(axes, timeline.x, {name: timeline.steps(x) for name, x in series.items()})
            else:
                timeline.lines(axes, series)
            axes.update_datalim([(timeline.x[0], 0)])
        if len(panels) > _MOST_PANELS:
            drawn.figure.suptitle(f"The first {_MOST_PANELS} of {len(panels)} panels")
    return drawn.figure


def _security(result: Result, timeline: Timeline) -> Figure:
    rows, grid = result.security, result.grid
    rises = [each.rise for each in rows]
    rates = {"fall": _figures(rows, "rocof_hz_per_s")}
    charts: Charts = {
        ("Depth of the fall", "Hz"): {"nadir": _figures(rows, "nadir_deviation_hz")},
        ("Rate of change of frequency", "Hz/s"): rates,
    }
    limits = [grid.limit_hz("up"), grid.max_rocof_hz_per_s]
    if any(rises):
        rates["rise"] = _figures(rises, "rocof_hz_per_s")
        charts["Height of the rise", "Hz"] = {"peak": _figures(rises, "peak_deviation_hz")}
        limits.append(grid.limit_hz("down"))
    insecure = timeline.steps([not each.secure for each in rows]) == 1
    with timeline.panels(len(charts)) as drawn:
        for axes, (heading, series), limit in zip(drawn.axes, charts.items(), limits, strict=True):
            label(axes, *heading)
            timeline.lines(axes, series)
            axes.axhline(limit, gid="limit", **LIMIT_STYLE)
            axes.set_ylim(0, 1.1 * max(limit, axes.get_ylim()[1]))
            if insecure.any():
                style: dict[str, Any] = {"color": "firebrick", "alpha": 0.12, "linewidth": 0}
                top = axes.get_ylim()[1]
                axes.fill_between(timeline.x, 0, top, insecure, gid="not secure", **style)
    return drawn.figure


def _fault(result: Result, security: Security, direction: Direction) -> Figure:
    """Frequency after the worst fault, over the response that meets it."""
    from clearing.simulation import Ramp, period_scenario, simulate  # It is slow to import.
    from clearing.simulation.simulator import NO_LIMITS

    rise = security.rise if direction == "down" else None
    turn_s = rise.peak_time_s if rise else security.nadir_time_s
    duration_s = min(_PAST_NADIR * turn_s, _LONGEST_S) if turn_s else _UNARRESTED_S
    changes = {"direction": direction, "duration_s": duration_s, **NO_LIMITS}
    run = simulate(scenario := period_scenario(security, result.grid, **changes))
    limit_hz = scenario.nominal_frequency_hz + scenario.sign * result.grid.limit_hz(direction)
    ramps = [each for each in scenario.services if isinstance(each, Ramp)]
    speeds = {each.name: _speed(each.delay_s, each.delivery_time_s) for each in ramps}
    layers: dict[str, Any] = {speeds.get(x, x): mw for x, mw in run.power_mw.items() if any(mw)}
    if security.damping_mw_per_hz:
        moved_hz = scenario.sign * np.subtract(run.frequency_hz, scenario.start_hz)
        layers["load damping"] = security.damping_mw_per_hz * moved_hz.clip(min=0)
    lost, turn = ("loss of demand", "peak") if rise else ("loss", "nadir")
    with Panels(2, "seconds since the fault") as drawn:
        upper, lower = drawn.axes
        label(upper, f"Frequency after the worst {lost} in {security.period}", "Hz")
        upper.plot(run.time_s, run.frequency_hz)
        upper.axhline(limit_hz, gid=f"limit {limit_hz:g} Hz", **LIMIT_STYLE)
        if run.arrested:
            upper.plot(run.nadir_time_s, run.nadir_hz, "ko", gid=f"{turn} {run.nadir_hz:.3f} Hz")
        label(lower, f"Response against the {lost}", "MW")
        stack(lower, run.time_s, layers)
        lower.axhline(scenario.loss_mw, gid=lost, **LIMIT_STYLE)
    return drawn.figure


def _price_by_speed(result: Result, index: int) -> Figure:
    """A line for each of a few delays, and a dot for each priced shape."""
    prices = result.prices[index]
    fulls_s = [shape.delay_s + shape.delivery_time_s for shape in prices.response]
    delays_s = sorted({0.0, *(shape.delay_s for shape in prices.response)})
    with Panels(1, "seconds from the fault to full power") as drawn:
        (axes,) = drawn.axes
        label(axes, f"Response price by speed in {prices.period}", "per MW and hour")
        for delay_s in sorted({delays_s[0], delays_s[len(delays_s) // 2], delays_s[-1]}):
            times_s = np.linspace(delay_s, max([10.0, *fulls_s]), 101).tolist()
            line = [prices.response_price(delay_s, full_s - delay_s) for full_s in times_s]
            axes.plot(times_s, line, gid=f"{delay_s:g} s delay")
        dots = [shape.price for shape in prices.response]
        axes.plot(fulls_s, dots, "k.", clip_on=False, gid="speeds in this auction")
        axes.update_datalim([(0, 0)])
    return drawn.figure


_OVER_TIME: dict[str, Callable[[Result, Timeline], Figure]] = {
    "prices": _prices,
    "volumes": _volumes,
    "dispatch": _dispatch,
    "security": _security,
    "requirements": _requirements,
}
_OF_A_PERIOD: dict[str, Callable[[Result, int], Figure]] = {
    "frequency": lambda result, index: _fault(result, result.security[index], "up"),
    "rise": lambda result, index: _fault(result, result.security[index], "down"),
    "speed": _price_by_speed,
}
