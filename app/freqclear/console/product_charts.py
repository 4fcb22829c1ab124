"""What an auction's products ask of a provider, as charts."""

from collections.abc import Mapping

import numpy as np

from clearing.documents.products import Product, corners
from freqclear.console.charts import MOST_LAYERS, Chart, Point, Series

_MARGIN = 1.2
_LAGS_TO_SETTLE = 4


def product_charts(products: Mapping[str, Product]) -> list[Chart]:
    """Each product has one colour in both charts, so those that follow frequency come first."""
    ordered = sorted(products.items(), key=lambda item: not _reach_hz(item[1]))
    charts = []
    for first in range(0, len(ordered), MOST_LAYERS):
        some = dict(ordered[first : first + MOST_LAYERS])
        if controllers := {name: each for name, each in some.items() if _reach_hz(each)}:
            charts.append(_against_frequency(controllers))
        charts.append(_against_time(some))
    return charts


def _reach_hz(product: Product) -> float:
    """The deviation past which it asks for no more. 0 if it follows the clock."""
    return product.curve[-1].deviation_hz if product.curve else product.trigger_deviation_hz or 0


def _against_frequency(products: Mapping[str, Product]) -> Chart:
    edge_hz = round(_MARGIN * max(map(_reach_hz, products.values())), 9)
    return Chart(
        title="Response to frequency",
        note="The power that each product must give at each deviation. Negative power is absorbed. "
        "A relay does not back off once it has started.",
        x_label="Hz from nominal",
        y_label="% of the award",
        series=[
            Series(label=name, style="line", points=_asked(product, edge_hz))
            for name, product in products.items()
        ],
        always_has_legend=True,
    )


def _asked(product: Product, edge_hz: float) -> list[Point]:
    if product.curve:
        side = [
            (x.deviation_hz, 100 * x.share) for x in corners(product.deadband_hz, product.curve)
        ]
    else:
        side = [(_reach_hz(product), 0.0), (_reach_hz(product), 100.0)]
    side.append((edge_hz, side[-1][1]))
    idle = [(edge_hz, 0.0)]
    low, high = (side if product.answers(way) else idle for way in ("up", "down"))
    return [
        *((-hz, share) for hz, share in reversed(low)),
        *((hz, 0 - share) for hz, share in high),
    ]


def _against_time(products: Mapping[str, Product]) -> Chart:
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
            Series(label=name, style="line", points=_delivered(product, end_s))
            for name, product in products.items()
        ],
        always_has_legend=True,
    )


def _delivered(product: Product, end_s: float) -> list[Point]:
    if product.stops:
        return [*_until(product, product.stop_s), (product.stop_s, 0), (end_s, 0)]
    return _until(product, end_s)


def _until(product: Product, end_s: float) -> list[Point]:
    start_s, ramp_s, lag_s = product.delay_s, product.delivery_time_s, product.lag_s
    if not lag_s:
        return [(0, 0), (start_s, 0), (start_s + ramp_s, 100), (end_s, 100)]
    bends_s = min(ramp_s + _LAGS_TO_SETTLE * lag_s, end_s - start_s)
    since_s = np.append(np.linspace(0, bends_s, 60), end_s - start_s)
    # A ramp through a first-order lag. What it lacks at the ramp's end then dies away.
    ramped_s = np.minimum(since_s, ramp_s)
    lacks = 1 - (ramped_s + lag_s * np.expm1(-ramped_s / lag_s)) / ramp_s if ramp_s else 1
    share = 1 - lacks * np.exp((ramped_s - since_s) / lag_s)
    points = np.column_stack([start_s + since_s, 100 * share]).round(6).tolist()
    return [(0, 0), *map(tuple, points)]
