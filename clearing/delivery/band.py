"""A product's band: the shares that a provider gives if it is as quick as the product, or quicker.

The upper edge rises at once with what is asked, and falls as late and as slowly as the product may.
The lower edge is its mirror image. With `a` the share that is asked, `d` the delay and `T` the
delivery time, the upper edge before any lag is

    r(t) = max over s <= t of  a(s) - max(0, t - s - d) / T

So the band holds what was asked over the last `d`, the product's own response, and every response
in between. It is worked out at the times that are wanted, with no time step.
"""

import numpy as np

from clearing.delivery.setpoints import Trace, setpoint_ranges
from clearing.documents.products import Product
from clearing.model.arrays import Floats, Indices

# After this many time constants, a lag has forgotten all but 2e-9 of where it started.
_LAGS_TO_SETTLE = 20
# A lag's input is taken as straight between its corners, which are at most this far apart.
_LAG_STEP_S = 0.1


class ProductBand:
    """One product's band through a record of the fall in frequency."""

    def __init__(self, product: Product, fall: Trace) -> None:
        self._product = product
        self._ranges = list(setpoint_ranges(product, fall))

    def edges(self, time_s: Floats) -> tuple[Floats, Floats]:
        """Return the least and the most share at rising times. `down` is negative."""
        least, most = np.zeros((2, len(time_s)))
        for setpoint in self._ranges if len(time_s) else ():
            least -= _upper_edge(self._product, setpoint.least, time_s, sign=-1)
            most += _upper_edge(self._product, setpoint.most, time_s, sign=1)
        return least, most


def _upper_edge(product: Product, asked: Trace, time_s: Floats, sign: int) -> Floats:
    """Return the upper edge for `sign` times what is asked."""
    settling_s = _LAGS_TO_SETTLE * product.lag_s
    # A droop takes two delivery times from full power one way to full power the other.
    memory_s = product.delay_s + 2 * product.delivery_time_s + settling_s
    asked = asked.during(time_s[0] - memory_s, time_s[-1])
    asked = asked if sign > 0 else asked.negated()
    if not product.lag_s:
        return _ramped_edge(product, asked, time_s)
    regular_s = np.arange(time_s[0] - settling_s, time_s[-1], _LAG_STEP_S)
    corners_s = np.concatenate([time_s, regular_s, asked.time_s, asked.time_s + product.delay_s])
    corners_s = np.unique(corners_s[corners_s >= regular_s[0]])
    ramped = Trace(corners_s, _ramped_edge(product, asked, corners_s))
    return _lagged_edge(ramped, product.lag_s)[np.searchsorted(corners_s, time_s)]


def _ramped_edge(product: Product, asked: Trace, time_s: Floats) -> Floats:
    """Return `r`, whose maximum is at a corner of what is asked, or at an end of the delay."""
    seen_s = time_s - product.delay_s
    first, stop = (np.searchsorted(asked.time_s, each, "right") for each in (seen_s, time_s))
    edge = np.maximum(asked.at(seen_s), asked.at(time_s))
    edge = np.maximum(edge, window_maxima(asked.value, first, stop))
    if ramp_s := product.delivery_time_s:
        # The ramp down from each corner reaches 0 at some time, and the latest lies highest.
        ends_s = np.maximum.accumulate(asked.time_s + asked.value * ramp_s)
        edge = np.maximum(edge, (np.append(-np.inf, ends_s)[first] - seen_s) / ramp_s)
    return np.asarray(edge)


def _lagged_edge(ramped: Trace, lag_s: float) -> Floats:
    """Return an edge that rises at once with `r`, and falls towards it through the lag.

    Its height `h` over `r` follows `dh/dt = -h / lag - dr/dt`, and never goes under 0. That is the
    free solution of the same equation, plus the largest of its past dips, each fading with the lag.
    """
    lags = (ramped.time_s - ramped.time_s[0]) / lag_s
    steps = np.maximum(np.diff(lags), np.finfo(float).tiny)
    gains = np.append(0, np.diff(ramped.value) * np.expm1(-steps) / steps)
    # Fading sums are taken in logarithms, as exp(t / lag) would overflow.
    with np.errstate(divide="ignore"):
        rises, falls = (
            np.exp(np.logaddexp.accumulate(np.log(np.maximum(each, 0)) + lags) - lags)
            for each in (gains, -gains)
        )
        free = rises - falls
        dips = np.exp(np.maximum.accumulate(np.log(np.maximum(-free, 0)) + lags) - lags)
    return np.asarray(ramped.value + free + dips)


def window_maxima(values: Floats, first: Indices, stop: Indices) -> Floats:
    """Return the maximum of each `values[first:stop]`, or minus infinity where that is empty.

    Two runs whose length is a power of 2 cover each window, so long windows cost little more.
    """
    maxima, lengths = np.full(len(first), -np.inf), stop - first
    run, of_runs = 1, values
    while run <= lengths.max(initial=0):
        fitting = np.flatnonzero((lengths >= run) & (lengths < 2 * run))
        maxima[fitting] = np.maximum(of_runs[first[fitting]], of_runs[stop[fitting] - run])
        run, of_runs = 2 * run, np.maximum(of_runs[:-run], of_runs[run:])
    return maxima
