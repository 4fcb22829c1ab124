"""What a product gives once frequency has settled: `sum R share(s) + D s >= P`."""

from math import exp

import numpy as np

from clearing.documents.products import Product, corners

HORIZON_S = 300.0
"""A simulation lasts at least this long if it must, and counts nothing that comes later."""

# What a lag has still to deliver at the horizon is ignored under this share.
_CAUGHT_UP = 1e-9


def steady_share(product: Product, deviation_hz: float, *, is_simulated: bool) -> float:
    """Of an award, after `counted_share`."""
    share = 1.0
    if product.curve:
        points = corners(product.deadband_hz, product.curve)
        share = float(
            np.interp(deviation_hz, *np.array([(p.deviation_hz, p.share) for p in points]).T)
        )
    elif (product.trigger_deviation_hz or 0) > deviation_hz:
        share = 0.0
    if is_simulated:
        share = min(share, _share_by_horizon(product))
    return share * product.counted_share


def _share_by_horizon(product: Product) -> float:
    """At least this much of its power has arrived, if it was called at the fault."""
    since_s, ramp_s = HORIZON_S - product.delay_s, product.delivery_time_s
    if since_s <= ramp_s:
        return max(0.0, since_s - product.lag_s) / ramp_s if since_s > 0 else 0.0
    to_come = exp(-(since_s - ramp_s) / product.lag_s) if product.lag_s else 0.0
    return 1.0 if to_come < _CAUGHT_UP else 1 - to_come
