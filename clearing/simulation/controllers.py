"""The control laws of relays and droops, as the simulator steps through them.

Over one step, a controller sees a deviation that is a straight line in time. Its power before the
lag is then a few straight pieces, so the curve's corners, the rate limit and the lag are all
followed exactly, however sharp or quick they are beside the step.
"""

from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from math import copysign, expm1, inf
from typing import NamedTuple

import numpy as np

from clearing.documents.products import Direction, Product, droop_corners, opposite_direction
from clearing.model.arrays import Floats
from clearing.simulation.scenario import Droop, ProductVolume

# A gain is modelled as a curve whose last point is further out than frequency can go.
_OUT_OF_REACH_HZ = 10_000.0

Point = tuple[float, float]
"""A time in seconds, and a deviation in Hz or a power in MW at that time."""


class State(NamedTuple):
    """A controller's state at the end of a step."""

    mw: float  # after the rate limit, and before the lag
    lagged_mw: float  # after the lag, and before saturation
    is_triggered: bool = False
    stop_s: float = inf


class ControlLaw(ABC):
    """A delay, a power setpoint, a rate limit, a first-order lag, saturation, and perhaps a stop.

    Powers that it returns count from what it gave before the loss.
    """

    follows_clock = False
    """Whether the loss itself starts it, whatever frequency does."""
    is_smooth = False
    """Whether it has no trigger, rate limit or stop, so that long steps can follow it."""

    def __init__(
        self, start: State, full_mw: float, delay_s: float, ramp_s: float, lag_s: float
    ) -> None:
        self.start, self.full_mw, self.delay_s, self.lag_s = start, full_mw, delay_s, lag_s
        self._start_mw = min(start.mw, full_mw)
        self.headroom_mw = full_mw - self._start_mw
        """The power that it can add before it saturates."""
        self._max_mw_per_s = full_mw / ramp_s if ramp_s else inf

    def step(self, state: State, first: Point, last: Point) -> tuple[State, float]:
        """Return the next state and the mean power, from the deviation seen at each end."""
        setpoints, after = self._setpoints(state, first, last)
        time_s, mw, lagged_mw, energy_mws = first[0], state.mw, state.lagged_mw, 0.0
        powers = setpoints if self._max_mw_per_s == inf else self._limit_rate(mw, setpoints)
        for next_s, next_mw in powers:
            if next_s > time_s:
                energy_mws += (next_s - time_s) * (mw + next_mw) / 2
                lagged_mw = self._apply_lag(lagged_mw, mw, next_mw, next_s - time_s)
            time_s, mw = next_s, next_mw
        # Integrating lag dy/dt = u - y shows that the lag holds back this much energy.
        energy_mws -= self.lag_s * (lagged_mw - state.lagged_mw)
        mean_mw = min(energy_mws / (last[0] - first[0]), self.full_mw)
        if after.stop_s < last[0]:
            mean_mw *= max(after.stop_s - first[0], 0) / (last[0] - first[0])
        return State(mw, lagged_mw, after.is_triggered, after.stop_s), mean_mw - self._start_mw

    def power_mw(self, state: State) -> float:
        """Return the power of a smooth law at the instant of this state."""
        return min(state.lagged_mw, self.full_mw) - self._start_mw

    def unsaturated_mw(self, state: State) -> float:
        """Return what that power would be with no saturation."""
        return state.lagged_mw - self._start_mw

    @abstractmethod
    def settled_mw(self, state: State, deviation_hz: float) -> float:
        """Return its final power, if frequency goes from this state to rest at `deviation_hz`."""

    @abstractmethod
    def _setpoints(self, state: State, first: Point, last: Point) -> tuple[list[Point], State]:
        """Return the corners of the setpoint over a step, and the state with any new trigger."""

    def _limit_rate(self, mw: float, setpoints: list[Point]) -> Iterator[Point]:
        """Yield the corners of a power that follows the setpoints within the rate limit."""
        max_rate = self._max_mw_per_s
        time_s, setpoint_mw = setpoints[0]
        for next_s, next_mw in setpoints[1:]:
            if next_s > time_s:
                # The power chases the setpoint at the full rate, and then follows as best it can.
                gap_mw, rate = setpoint_mw - mw, copysign(max_rate, setpoint_mw - mw)
                closing = rate - (next_mw - setpoint_mw) / (next_s - time_s)
                if gap_mw * closing > 0 and time_s + gap_mw / closing < next_s:
                    time_s, mw = time_s + gap_mw / closing, mw + rate * gap_mw / closing
                    yield time_s, mw
                reach_mw = max_rate * (next_s - time_s)
                mw = min(max(next_mw, mw - reach_mw), mw + reach_mw)
                yield next_s, mw
            time_s, setpoint_mw = next_s, next_mw

    def _apply_lag(self, lagged_mw: float, from_mw: float, to_mw: float, span_s: float) -> float:
        """Solve `lag dy/dt = u - y` exactly, for an input `u` that is a straight line."""
        if not self.lag_s:
            return to_mw
        lags = span_s / self.lag_s
        closed = -expm1(-lags)
        return lagged_mw + (from_mw - lagged_mw) * closed + (to_mw - from_mw) * (1 - closed / lags)


class RelayLaw(ControlLaw):
    """Full power from the moment that the deviation reaches a trigger.

    With no trigger, the loss itself starts it. With a `side` of -1, it answers an overshoot.
    """

    def __init__(self, product: Product, full_mw: float, start_hz: float, side: int) -> None:
        self._trigger_hz, self._side = product.trigger_deviation_hz or 0.0, side
        self._runs_s = product.stop_s - product.delay_s
        self.follows_clock = not self._trigger_hz
        has_tripped = 0 < self._trigger_hz <= side * start_hz
        start = State(full_mw, full_mw, is_triggered=True) if has_tripped else State(0.0, 0.0)
        super().__init__(start, full_mw, product.delay_s, product.delivery_time_s, product.lag_s)

    def step(self, state: State, first: Point, last: Point) -> tuple[State, float]:
        side = self._side
        state, mw = super().step(state, (first[0], side * first[1]), (last[0], side * last[1]))
        return state, side * mw

    def settled_mw(self, state: State, deviation_hz: float) -> float:
        is_called = self._side * deviation_hz >= self._trigger_hz
        is_on = is_called or (state.is_triggered and not self.follows_clock)
        adds = is_on and self._runs_s == inf and not self.start.is_triggered
        return self._side * self.full_mw * adds

    def _setpoints(self, state: State, first: Point, last: Point) -> tuple[list[Point], State]:
        if state.is_triggered:
            return [(first[0], self.full_mw), (last[0], self.full_mw)], state
        on_s = self.delay_s
        if self._trigger_hz:
            is_reached = last[1] >= self._trigger_hz
            on_s = _crossing_time_s(self._trigger_hz, first, last) if is_reached else inf
        if on_s > last[0]:
            return [(first[0], 0.0), (last[0], 0.0)], state
        setpoints = [(first[0], 0.0), (on_s, 0.0), (on_s, self.full_mw), (last[0], self.full_mw)]
        return setpoints, state._replace(is_triggered=True, stop_s=on_s + self._runs_s)


class DroopLaw(ControlLaw):
    """A setpoint that follows a curve, whose points are a deviation in Hz and a power in MW."""

    def __init__(
        self,
        curve: Sequence[tuple[float, float]],
        start_hz: float,
        *,
        full_mw: float,
        delay_s: float,
        lag_s: float,
        ramp_s: float = 0.0,
        stop_s: float = inf,
    ) -> None:
        self._corners_hz, self._corners_mw = [hz for hz, _ in curve], [mw for _, mw in curve]
        start = State(self._on_curve(start_hz), self._on_curve(start_hz), stop_s=stop_s)
        super().__init__(start, full_mw, delay_s, ramp_s, lag_s)
        self.is_smooth = not ramp_s and stop_s == inf

    def settled_mw(self, state: State, deviation_hz: float) -> float:
        mw = min(self._on_curve(deviation_hz), self.full_mw) if state.stop_s == inf else 0.0
        return mw - self._start_mw

    def unlagged_mw(self, deviations_hz: Floats) -> Floats:
        """Return its power at each deviation that it sees, if it has no lag or rate limit."""
        mw = np.interp(deviations_hz, self._corners_hz, self._corners_mw)
        return np.asarray(np.minimum(mw, self.full_mw) - self._start_mw)

    def _setpoints(self, state: State, first: Point, last: Point) -> tuple[list[Point], State]:
        hz, from_hz, to_hz = self._corners_hz, first[1], last[1]
        if to_hz > from_hz:
            passed = range(bisect_right(hz, from_hz), bisect_left(hz, to_hz))
        else:
            passed = range(bisect_right(hz, to_hz), bisect_left(hz, from_hz))[::-1]
        setpoints = [(first[0], self._on_curve(from_hz))]
        for k in passed:
            setpoints.append((_crossing_time_s(hz[k], first, last), self._corners_mw[k]))
        setpoints.append((last[0], self._on_curve(to_hz)))
        return setpoints, state

    def _on_curve(self, deviation_hz: float) -> float:
        hz, mw = self._corners_hz, self._corners_mw
        after = bisect_right(hz, deviation_hz)
        if after in (0, len(hz)):
            return mw[-1] if after else mw[0]
        part = (deviation_hz - hz[after - 1]) / (hz[after] - hz[after - 1])
        return mw[after - 1] + part * (mw[after] - mw[after - 1])


def droop_law(droop: Droop, start_hz: float) -> DroopLaw:
    """Build the law of one plant's controller. `start_hz` is the deviation before the loss."""
    points = droop_corners(droop.deadband_hz, droop.curve or ())
    curve = [(point.deviation_hz, point.share * droop.max_mw) for point in points]
    if gain := droop.gain_mw_per_hz:
        curve.append((droop.deadband_hz + _OUT_OF_REACH_HZ, gain * _OUT_OF_REACH_HZ))
    return DroopLaw(curve, start_hz, full_mw=droop.max_mw, delay_s=droop.delay_s, lag_s=droop.lag_s)


def control_laws(
    service: Droop | ProductVolume, start_hz: float, direction: Direction
) -> list[ControlLaw]:
    """Build a service's laws: one for a droop, and one for each direction that a relay answers."""
    if isinstance(service, Droop):
        return [droop_law(service, start_hz)]
    product = service.product
    full_mw = service.max_mw * product.counted_share
    if not product.curve:
        sides = [1] * product.answers(direction)
        sides += [-1] * (
            product.follows_frequency and product.answers(opposite_direction(direction))
        )
        return [RelayLaw(product, full_mw, start_hz, side) for side in sides]
    law = DroopLaw(
        [(hz, share * full_mw) for hz, share in product.signed_curve(direction)],
        start_hz,
        full_mw=full_mw,
        delay_s=product.delay_s,
        lag_s=product.lag_s,
        ramp_s=product.delivery_time_s,
        stop_s=product.stop_s,
    )
    return [law]


def _crossing_time_s(deviation_hz: float, first: Point, last: Point) -> float:
    """Return when the straight line from `first` to `last` reaches this deviation."""
    if first[1] == last[1]:
        return first[0]
    part = (deviation_hz - first[1]) / (last[1] - first[1])
    return min(first[0] + max(part, 0) * (last[0] - first[0]), last[0])
