"""The steady-state limit: what each product has added once frequency has settled.

    sum over products of R (share(s) - share(x0)) + D (s - x0) >= P

R is a product's counted MW, and share(x) is the part of it that is given at a deviation of x Hz.
s is the steady-state limit and x0 the deviation before the loss, both in Hz. D is the damping in
MW/Hz, and P is the loss in MW. Shares are exact fractions, so that an exact fit is secure.
"""

from fractions import Fraction
from itertools import pairwise
from math import exp

from clearing.documents.fields import as_fraction
from clearing.documents.products import Direction, Product, droop_corners
from clearing.documents.terms import Grid

HORIZON_S = 300.0
"""A run of the first swing can last this long, and power that comes later is not counted."""

EVENT_S, LATE_S = 400.0, 120.0
"""The whole event lasts this long past any stop, and its swings are late from this time on."""
SETTLED_WITHIN = 1e-4
"""Frequency that approaches the steady limit from outside keeps it within this fraction."""

# A lag has caught up once under this share of its power is still to come.
_CAUGHT_UP = 1e-9


def steady_share(
    product: Product, grid: Grid, direction: Direction, *, is_simulated: bool
) -> Fraction:
    """Return the share of an award that counts in the steady state, after `counted_share`."""
    # A relay whose trigger is at or past the deviation limit would act too late.
    is_in_time = (product.trigger_deviation_hz or 0) < grid.limit_hz(direction)
    if not (product.answers(direction) and is_in_time):
        return Fraction(0)
    share = added_share(product, grid.start_deviation_hz, grid.steady_limit_hz(direction))
    if is_simulated:
        share = min(share, as_fraction(_share_by_horizon(product)))
    return share * as_fraction(product.counted_share)


def added_share(product: Product, start_hz: float, deviation_hz: float) -> Fraction:
    """Return the share that a product adds as frequency moves to rest at a larger deviation.

    A droop that stops also takes away what it gave at the start.
    """
    before = settled_share(product, start_hz) if product.follows_frequency else Fraction(0)
    if product.stops:
        return -before if product.curve else Fraction(0)
    return settled_share(product, deviation_hz) - before


def settled_share(product: Product, deviation_hz: float) -> Fraction:
    """Return the share that a product gives while frequency rests at this deviation."""
    if not product.curve:
        return Fraction((product.trigger_deviation_hz or 0) <= deviation_hz)
    at_hz = as_fraction(deviation_hz)
    share = Fraction(0)
    for before, after in pairwise(droop_corners(product.deadband_hz, product.curve or ())):
        start_hz, end_hz = as_fraction(before.deviation_hz), as_fraction(after.deviation_hz)
        part = min(max((at_hz - start_hz) / (end_hz - start_hz), Fraction(0)), Fraction(1))
        share += part * (as_fraction(after.share) - as_fraction(before.share))
    return share


def _share_by_horizon(product: Product) -> float:
    """Return a lower bound on the share that arrives by `HORIZON_S`, if called at the loss."""
    since_s, ramp_s = HORIZON_S - product.delay_s, product.delivery_time_s
    if since_s <= ramp_s:
        return max(0.0, since_s - product.lag_s) / ramp_s if since_s > 0 else 0.0
    to_come = exp(-(since_s - ramp_s) / product.lag_s) if product.lag_s else 0.0
    return 1.0 if to_come < _CAUGHT_UP else 1 - to_come
