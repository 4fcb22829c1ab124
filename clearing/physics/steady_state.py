"""What each product has added once frequency has settled."""

from fractions import Fraction
from itertools import pairwise
from math import exp

from clearing.documents.fields import as_fraction
from clearing.documents.products import Direction, Product, droop_corners
from clearing.documents.terms import Grid

# MERGED: What a product has added once frequency has settled at `s`, from a start at `x0`.
# MERGED:
# MERGED: The steady-state limit is `sum R (share(s) - share(x0)) + D (s - x0) >= P`.

HORIZON_S = 300.0
"""A simulation lasts at least this long if it must, and counts nothing that comes later."""

EVENT_S, LATE_S = 400.0, 120.0
"""The whole event lasts this long past any stop, and its swings are late from this time on."""
SETTLED_WITHIN = 1e-4
"""Frequency that nears the steady limit from outside is on it within this fraction."""

# What a lag has still to deliver at the horizon is ignored under this share.
_CAUGHT_UP = 1e-9


def steady_share(
    product: Product, grid: Grid, direction: Direction, *, is_simulated: bool
) -> Fraction:
    """Of an award, after `counted_share`. It is exact, so that an exact fit is secure."""
    # Frequency would have to pass its limit for a relay there to act.
    is_in_time = (product.trigger_deviation_hz or 0) < grid.limit_hz(direction)
    if not (product.answers(direction) and is_in_time):
        return Fraction(0)
    share = added_share(product, grid.start_deviation_hz, grid.steady_limit_hz(direction))
    if is_simulated:
        share = min(share, as_fraction(_share_by_horizon(product)))
    return share * as_fraction(product.counted_share)


def added_share(product: Product, start_hz: float, deviation_hz: float) -> Fraction:
    """What it has added once frequency has moved from one deviation to rest at a larger one.

    A droop that stops also takes away what it gave at the start.
    """
    before = settled_share(product, start_hz) if product.follows_frequency else Fraction(0)
    if product.stops:
        return -before if product.curve else Fraction(0)
    return settled_share(product, deviation_hz) - before


def settled_share(product: Product, deviation_hz: float) -> Fraction:
    """What it gives if frequency rests at this deviation, on its own side."""
    if product.curve:
        return _on_curve(product, as_fraction(deviation_hz))
    return Fraction((product.trigger_deviation_hz or 0) <= deviation_hz)


def _on_curve(product: Product, deviation_hz: Fraction) -> Fraction:
    share = Fraction(0)
    for before, after in pairwise(droop_corners(product.deadband_hz, product.curve or ())):
        start_hz, end_hz = as_fraction(before.deviation_hz), as_fraction(after.deviation_hz)
        part = min(max((deviation_hz - start_hz) / (end_hz - start_hz), Fraction(0)), Fraction(1))
        share += part * (as_fraction(after.share) - as_fraction(before.share))
    return share


def _share_by_horizon(product: Product) -> float:
    """At least this much of its power has arrived, if it was called at the fault."""
    since_s, ramp_s = HORIZON_S - product.delay_s, product.delivery_time_s
    if since_s <= ramp_s:
        return max(0.0, since_s - product.lag_s) / ramp_s if since_s > 0 else 0.0
    to_come = exp(-(since_s - ramp_s) / product.lag_s) if product.lag_s else 0.0
    return 1.0 if to_come < _CAUGHT_UP else 1 - to_come
