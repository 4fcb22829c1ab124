"""The console's charts that need an auction's terms.

`clearing.report.charts` defines the charts of a result, and this module fits them to the auction's
clock and products. It also defines the charts of the terms themselves: what each product must
deliver, and the supply against a requirement. static/charts.js draws them all.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import inf, isfinite

import numpy as np

from clearing.documents.periods import Period, in_time_order
from clearing.documents.products import Product, droop_corners
from clearing.documents.requirements import Requirement, VolumeLimits
from clearing.documents.result import PeriodPrices, RequirementOutcome, Security
from clearing.documents.terms import Terms
from clearing.report.charts import (
    MOST_SERIES,
    Chart,
    Point,
    PriceSeries,
    Series,
    has_physical_prices,
    price_series,
)
from clearing.report.labels import format_number, price_unit, ramp_label
from freqclear.access.throttling import with_checkpoints
from freqclear.market.merit_order import Tranche

# A result's charts, fitted to its auction


def local_periods(terms: Terms) -> list[Period]:
    """Return the periods in time order, with their times on the auction's own clock."""
    periods = in_time_order(terms.periods)
    if not terms.time_zone:
        return periods
    return [
        each.model_copy(update={"start": terms.local(each.start), "end": terms.local(each.end)})
        for each in periods
    ]


def demand_by_period(periods: Iterable[Period]) -> dict[str, float]:
    return {period.id: period.demand_mw or 0 for period in periods}


def has_losses(periods: Iterable[Period], security: Iterable[Security] = ()) -> bool:
    """Whether any period has a loss to secure. A trip or a what-if's is only in `security`."""
    stated = any(mw for x in periods for mw in (x.losses_mw | x.demand_losses_mw).values())
    return stated or any(row.loss_mw or (row.rise and row.rise.loss_mw) for row in security)


def requires_inertia(terms: Terms) -> bool:
    return any(each.kind == "inertia" for each in terms.requirements)


def auction_price_series(
    terms: Terms, prices: Sequence[PeriodPrices], *, has_losses: bool, merge_zones: bool = True
) -> list[PriceSeries]:
    """Return the prices to show. Ramps and inertia are left out if nothing can price them."""
    is_priced = has_losses and any(map(has_physical_prices, prices))
    ramps = {(x.delay_s, x.delivery_time_s) for row in prices for x in row.response if is_priced}
    ramps -= {product.times for product in terms.timed_products.values() if product.is_plain}
    with_inertia = is_priced or requires_inertia(terms)
    series = price_series(prices, ramps, with_inertia=with_inertia, merge_zones=merge_zones)
    return list(with_checkpoints(series))


def with_product_names(stack: Chart, terms: Terms) -> Chart:
    """Name the layers that are products. A result knows a plain ramp only by its times."""
    plain = {ramp_label(*x.times): name for name, x in terms.timed_products.items() if x.is_plain}
    for layer in stack.series:
        if layer.label in plain:
            layer.label += f" ({plain[layer.label]})"
    return stack


# What each product must deliver

# An axis runs this many times as far as the last bend in any line.
_MARGIN = 1.2
_LAGS_TO_SETTLE = 4


def product_charts(products: Mapping[str, Product]) -> list[Chart]:
    """Chart the products against frequency and against time.

    Products that follow frequency come first, so that each has the same colour in both charts.
    """
    ordered = sorted(products.items(), key=lambda item: not _full_response_hz(item[1]))
    charts = []
    for first in range(0, len(ordered), MOST_SERIES):
        some = dict(ordered[first : first + MOST_SERIES])
        if controllers := {name: each for name, each in some.items() if _full_response_hz(each)}:
            charts.append(_droop_chart(controllers))
        charts.append(_delivery_chart(some))
    return charts


def _full_response_hz(product: Product) -> float:
    """Return the deviation at which a product gives full power, or 0 if it is only a ramp."""
    return product.curve[-1].deviation_hz if product.curve else product.trigger_deviation_hz or 0


def _droop_chart(products: Mapping[str, Product]) -> Chart:
    edge_hz = round(_MARGIN * max(map(_full_response_hz, products.values())), 9)
    return Chart(
        title="Response to frequency",
        note="The power that each product must give at each deviation. Negative power is absorbed. "
        "A relay does not back off once it has started.",
        x_label="Hz from nominal",
        y_label="% of the award",
        series=[
            Series(label=name, style="line", points=_droop_points(product, edge_hz))
            for name, product in products.items()
        ],
        always_has_legend=True,
    )


def _droop_points(product: Product, edge_hz: float) -> list[Point]:
    if product.curve:
        side = [
            (x.deviation_hz, 100 * x.share)
            for x in droop_corners(product.deadband_hz, product.curve)
        ]
    else:
        side = [(_full_response_hz(product), 0.0), (_full_response_hz(product), 100.0)]
    side.append((edge_hz, side[-1][1]))
    idle = [(edge_hz, 0.0)]
    low, high = (side if product.answers(way) else idle for way in ("up", "down"))
    return [
        *((-hz, share) for hz, share in reversed(low)),
        *((hz, 0 - share) for hz, share in high),
    ]


def _delivery_chart(products: Mapping[str, Product]) -> Chart:
    slowest_s = max(
        each.stop_s if each.stops else sum(each.times) + _LAGS_TO_SETTLE * each.lag_s
        for each in products.values()
    )
    end_s = _MARGIN * slowest_s or 1.0
    return Chart(
        title="Response over time",
        note="How quickly each product reaches full power, once it is called in full, "
        "and when it stops, if that is within the event.",
        x_label="seconds since the call",
        y_label="% of the award",
        series=[
            Series(label=name, style="line", points=_delivery_points(product, end_s))
            for name, product in products.items()
        ],
        always_has_legend=True,
    )


def _delivery_points(product: Product, end_s: float) -> list[Point]:
    if product.stops:
        return [*_ramp_points(product, product.stop_s), (product.stop_s, 0), (end_s, 0)]
    return _ramp_points(product, end_s)


def _ramp_points(product: Product, end_s: float) -> list[Point]:
    """Return the power in % until `end_s`, for a ramp of length T through a first-order lag L.

    At t seconds after the delay, the share is (t - L (1 - exp(-t / L))) / T until t = T. The share
    that is still missing then decays as exp(-(t - T) / L).
    """
    start_s, ramp_s, lag_s = product.delay_s, product.delivery_time_s, product.lag_s
    if not lag_s:
        return [(0, 0), (start_s, 0), (start_s + ramp_s, 100), (end_s, 100)]
    bends_s = min(ramp_s + _LAGS_TO_SETTLE * lag_s, end_s - start_s)
    since_s = np.append(np.linspace(0, bends_s, 60), end_s - start_s)
    ramped_s = np.minimum(since_s, ramp_s)
    missing = 1 - (ramped_s + lag_s * np.expm1(-ramped_s / lag_s)) / ramp_s if ramp_s else 1
    share = 1 - missing * np.exp((ramped_s - since_s) / lag_s)
    points = np.column_stack([start_s + since_s, 100 * share]).round(6).tolist()
    return [(0, 0), *map(tuple, points)]


# Supply against a requirement


# The axis stops at this many times the most that could be bought, so that the rest stays legible.
_MOST_SHOWN = 2
# The vertical lines stand above the highest price by this share of the prices' range.
_HEADROOM = 0.1


def supply_chart(
    requirement: Requirement,
    period: Period,
    supply: Sequence[Tranche],
    outcome: RequirementOutcome | None,
    currency: str,
) -> Chart:
    """Draw the offers against what the operator would buy, for one requirement in one period."""
    limits, unit = requirement.limits(period.id), requirement.unit
    held = requirement.held_volume(period.held_mw)
    reach = max(filter(isfinite, (*limits, outcome.volume if outcome else held)))
    offered = list(_step_corners(supply, held, _MOST_SHOWN * reach if reach > 0 else inf))
    best_first = sorted((Tranche(x.price, x.size) for x in requirement.steps), reverse=True)
    wanted = list(_step_corners(best_first, limits.least, limits.most))
    prices = [0.0, *(price for _, price in (*offered, *wanted))]
    # The price of a shortfall is far off the scale, and the table beside the chart has it.
    prices += [outcome.price] if outcome and not outcome.shortfall else []
    low, high = min(prices), max(prices) + (_HEADROOM * (max(prices) - min(prices)) or 1.0)

    series = [Series(label="offers", style="line", points=list(offered))]
    series += _demand_series(requirement, limits, wanted, low, high)
    total = sum(each.volume for each in supply)
    note = f"{format_number(total)} {unit} is offered, "
    note += "if links and plant's other limits are left aside."
    if held:
        series.append(Series(label="held already", style="line", points=[(0.0, 0.0), (held, 0.0)]))
        note += f" {format_number(held)} {unit} is held already."
    if outcome:
        dot: Point = outcome.volume, min(outcome.price, high)
        label = "bought, short of the minimum" if outcome.shortfall else "bought"
        series.append(Series(label=label, style="dots", points=[dot]))
        note += (
            f" {format_number(outcome.volume - held)} {unit} was bought. "
            f"This requirement's part of the price is {format_number(outcome.price)}."
        )
    return Chart(
        title=f"Supply against the requirement in {period.id}",
        note=note,
        x_label=unit,
        y_label=price_unit(requirement.kind, currency),
        series=series,
        always_has_legend=True,
    )


def _demand_series(
    requirement: Requirement,
    limits: VolumeLimits,
    steps: Sequence[tuple[float, float]],
    low: float,
    high: float,
) -> Iterator[Series]:
    if steps:
        minimum: list[Point] = [(limits.least, high)] if requirement.has_minimum else []
        points = [*minimum, *steps, (steps[-1][0], low)]
        yield Series(label="the buyer's steps", style="line", points=points)
        return
    if isfinite(limits.least):
        points = [(limits.least, high), (limits.least, low)]
        yield Series(label="minimum", style="line", points=points)
    if isfinite(limits.most):
        points = [(limits.most, high), (limits.most, low)]
        yield Series(label="maximum", style="limit", points=points)


def _step_corners(
    tranches: Iterable[Tranche], start: float, end: float
) -> Iterator[tuple[float, float]]:
    """Yield the two corners of each tranche, from the volume `start` until `end`."""
    for each in tranches:
        if start >= end:
            return
        yield start, each.price
        start += each.volume
        yield min(start, end), each.price
