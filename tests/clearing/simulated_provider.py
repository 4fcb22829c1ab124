"""A provider's controller, stepped through a record of frequency. It shares no code with ours."""

from math import exp, inf

import numpy as np

STEP_S = 0.01


def delivered_share(product, time_s, fall_hz, until_s):
    """Return times and the signed share at each, for a product's document.

    It starts settled. A relay trips once on each side, and a product with `sustain_s` then stops.
    """
    steps_s = np.arange(round(until_s / STEP_S) + 1) * STEP_S
    seen_hz = np.interp(steps_s - product.get("delay_s", 0), time_s, fall_hz)
    sides = {"up": [1], "down": [-1], "both": [1, -1]}[product.get("direction", "up")]
    if "curve" in product:
        asked = sum(side * droop(product, side * seen_hz) for side in sides)
        return steps_s, _respond(product, asked)
    shares = 0
    for side in sides:
        is_tripped = np.logical_or.accumulate(side * seen_hz >= product["trigger_deviation_hz"])
        on_s = np.cumsum(is_tripped) * STEP_S
        lasts_s = product.get("delivery_time_s", 0) + product.get("sustain_s", inf)
        shares = shares + side * _respond(product, is_tripped * 1.0) * (on_s <= lasts_s + STEP_S)
    return steps_s, shares


def droop(product, deviation_hz):
    corners = [(product.get("deadband_hz", 0), 0)]
    corners += [(point["deviation_hz"], point["share"]) for point in product["curve"]]
    return np.interp(deviation_hz, *zip(*corners, strict=True))


def _respond(product, asked):
    ramp_s, lag_s = product.get("delivery_time_s", 0), product.get("lag_s", 0)
    most = STEP_S / ramp_s if ramp_s else inf
    closing = 1 - exp(-STEP_S / lag_s) if lag_s else 1
    ramped = lagged = asked[0]
    shares = []
    for target in asked.tolist():
        ramped += min(max(target - ramped, -most), most)
        lagged += (ramped - lagged) * closing
        shares.append(lagged)
    return np.array(shares)
