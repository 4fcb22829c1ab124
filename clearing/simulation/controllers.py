"""The power that ramps, relays and droops deliver."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from math import copysign, expm1, inf
from typing import NamedTuple

import numpy as np

from clearing.documents.products import Direction, Product, droop_corners, opposite_direction
from clearing.model.arrays import Floats
from clearing.simulation.scenario import Droop, LaterLoss, ProductVolume, Ramp

# MERGED: The power that ramps and droop controllers deliver.


def ramp_power_mw(ramp: Ramp, time_s: Floats) -> Floats:
    """A step counts from the instant of its delay."""
    if ramp.delivery_time_s == 0:
        return np.where(time_s >= ramp.delay_s, ramp.max_mw, 0.0)
    elapsed_s = np.clip(time_s - ramp.delay_s, 0, ramp.delivery_time_s)
    return ramp.max_mw * (elapsed_s / ramp.delivery_time_s)


class Stretch(NamedTuple):
    """A span of time in which the ramps' total, less the later losses, is one straight line."""

    start_s: float
    end_s: float
    start_mw: float
    end_mw: float

    def power_mw(self, time_s: float) -> float:
        part = (time_s - self.start_s) / (self.end_s - self.start_s)
        return self.start_mw + part * (self.end_mw - self.start_mw)


def stretches(
    ramps: Sequence[Ramp],
    duration_s: float,
    losses: Sequence[LaterLoss] = (),
    other_corners_s: Iterable[float] = (),
) -> Iterator[Stretch]:
    """The integrator restarts at each corner, so that it never steps over a jump."""
    shapes = [(ramp.max_mw, ramp.delay_s, ramp.delay_s + ramp.delivery_time_s) for ramp in ramps]
    shapes += [(-loss.loss_mw, loss.time_s, loss.time_s) for loss in losses]
    mw, first_s, last_s = np.array(shapes).reshape(-1, 3).T
    corners_s = np.r_[0, first_s, last_s, list(other_corners_s), duration_s].clip(max=duration_s)
    for start_s, end_s in pairwise(np.unique(corners_s).tolist()):
        full_mw = mw[last_s <= start_s].sum()
        rising = (first_s <= start_s) & (start_s < last_s)
        since_s, length_s = first_s[rising], (last_s - first_s)[rising]
        start_mw, end_mw = (
            float(full_mw + mw[rising] @ ((time_s - since_s) / length_s))
            for time_s in (start_s, end_s)
        )
        yield Stretch(start_s, end_s, start_mw, end_mw)


class Controller:
    """A droop's law as a function of the fall from the starting frequency."""

    def __init__(self, droop: Droop, start_deviation_hz: float) -> None:
        self.droop = droop
        points = droop_corners(droop.deadband_hz, droop.curve or ())
        self._fall_hz = np.array([point.deviation_hz - start_deviation_hz for point in points])
        self._mw = droop.max_mw * np.array([point.share for point in points])
        self.asked_before_mw = float(self.asked_mw(0.0))
        self.before_mw = min(self.asked_before_mw, droop.max_mw)

    @property
    def steepest_mw_per_hz(self) -> float:
        return self.droop.gain_mw_per_hz or float(max(np.diff(self._mw) / np.diff(self._fall_hz)))

    @property
    def headroom_mw(self) -> float:
        """The most that it can add after the fault."""
        return (float(self._mw[-1]) if self.droop.curve else self.droop.max_mw) - self.before_mw

    def asked_mw(self, fall_hz: Floats | float) -> Floats:
        asked: Floats
        if self.droop.gain_mw_per_hz is None:
            asked = np.asarray(np.interp(fall_hz, self._fall_hz, self._mw))
        else:
            asked = self.droop.gain_mw_per_hz * np.maximum(fall_hz - self._fall_hz[0], 0)
        return asked

    def added_mw(self, lagged_mw: Floats | float) -> Floats:
        """Saturation comes after the lag, as in the paper's block diagram."""
        added: Floats = np.minimum(lagged_mw, self.droop.max_mw) - self.before_mw
        return added


# MERGED: What a relay or a droop gives over one step, in which the deviation that it sees is straight.
# MERGED:
# MERGED: Its power before the lag is then a few straight pieces, so corners, the rate limit and the lag are
# MERGED: all followed exactly, however sharp or quick they are beside the step.


# A gain is a curve whose last point is further out than frequency can go.
_OUT_OF_REACH_HZ = 10_000.0

Point = tuple[float, float]
"""A time, and a deviation or a power at that time."""


class State(NamedTuple):
    mw: float  # before the lag
    lagged_mw: float
    is_triggered: bool = False
    stop_s: float = inf


class ControlLaw:
    """A delay, what is asked for, a rate limit, a lag, saturation, and perhaps a stop."""

    start: State
    follows_clock = False

    def __init__(self, full_mw: float, delay_s: float, ramp_s: float, lag_s: float) -> None:
        self.full_mw, self.delay_s, self._lag_s = full_mw, delay_s, lag_s
        self._most_mw_per_s = full_mw / ramp_s if ramp_s else inf

    def step(self, state: State, first: Point, last: Point) -> tuple[State, float]:
        """From the deviation seen at each end, the next state and the mean power that it adds."""
        asked, after = self._asked(state, first, last)
        time_s, mw, lagged_mw, energy_mws = first[0], state.mw, state.lagged_mw, 0.0
        for next_s, next_mw in self._limited(mw, asked):
            if next_s > time_s:
                energy_mws += (next_s - time_s) * (mw + next_mw) / 2
                lagged_mw = self._lagged(lagged_mw, mw, next_mw, next_s - time_s)
            time_s, mw = next_s, next_mw
        energy_mws -= self._lag_s * (lagged_mw - state.lagged_mw)  # what the lag holds back
        mean_mw = min(energy_mws / (last[0] - first[0]), self.full_mw)
        if after.stop_s < last[0]:
            mean_mw *= max(after.stop_s - first[0], 0) / (last[0] - first[0])
        return State(mw, lagged_mw, *after[2:]), mean_mw - min(self.start.mw, self.full_mw)

    def resting_mw(self, state: State, deviation_hz: float) -> float:
        """What it has added in the end, if frequency goes from this state to rest there."""
        raise NotImplementedError

    def _asked(self, state: State, first: Point, last: Point) -> tuple[list[Point], State]:
        """The corners of the power that is asked for, and the state with any new trigger."""
        raise NotImplementedError

    def _limited(self, mw: float, asked: list[Point]) -> Iterator[Point]:
        most = self._most_mw_per_s
        if most == inf:
            yield from asked
            return
        time_s, asked_mw = asked[0]
        for next_s, next_mw in asked[1:]:
            if next_s > time_s:
                # It chases what is asked for at its full rate, and then follows as best it can.
                gap_mw, chase = asked_mw - mw, copysign(most, asked_mw - mw)
                closing = chase - (next_mw - asked_mw) / (next_s - time_s)
                if gap_mw * closing > 0 and time_s + gap_mw / closing < next_s:
                    time_s, mw = time_s + gap_mw / closing, mw + chase * gap_mw / closing
                    yield time_s, mw
                reach_mw = most * (next_s - time_s)
                mw = min(max(next_mw, mw - reach_mw), mw + reach_mw)
                yield next_s, mw
            time_s, asked_mw = next_s, next_mw

    def _lagged(self, lagged_mw: float, from_mw: float, to_mw: float, span_s: float) -> float:
        if not self._lag_s:
            return to_mw
        lags = span_s / self._lag_s
        closed = -expm1(-lags)
        return lagged_mw + (from_mw - lagged_mw) * closed + (to_mw - from_mw) * (1 - closed / lags)


class RelayLaw(ControlLaw):
    """With no trigger, the fault itself starts it. With a `side` of -1, it answers an overshoot."""

    def __init__(self, product: Product, full_mw: float, start_hz: float, side: int) -> None:
        super().__init__(full_mw, product.delay_s, product.delivery_time_s, product.lag_s)
        self._trigger_hz, self._side = product.trigger_deviation_hz or 0.0, side
        self._runs_s = product.stop_s - product.delay_s
        self.follows_clock = not self._trigger_hz
        is_spent = 0 < self._trigger_hz <= side * start_hz
        self.start = State(full_mw, full_mw, is_triggered=True) if is_spent else State(0.0, 0.0)

    def step(self, state: State, first: Point, last: Point) -> tuple[State, float]:
        side = self._side
        state, mw = super().step(state, (first[0], side * first[1]), (last[0], side * last[1]))
        return state, side * mw

    def resting_mw(self, state: State, deviation_hz: float) -> float:
        is_called = self._side * deviation_hz >= self._trigger_hz
        is_on = is_called or (state.is_triggered and not self.follows_clock)
        adds = is_on and self._runs_s == inf and not self.start.is_triggered
        return self._side * self.full_mw * adds

    def _asked(self, state: State, first: Point, last: Point) -> tuple[list[Point], State]:
        if state.is_triggered:
            return [(first[0], self.full_mw), (last[0], self.full_mw)], state
        on_s = self.delay_s
        if self._trigger_hz:
            on_s = _time_of(self._trigger_hz, first, last) if last[1] >= self._trigger_hz else inf
        if on_s > last[0]:
            return [(first[0], 0.0), (last[0], 0.0)], state
        asked = [(first[0], 0.0), (on_s, 0.0), (on_s, self.full_mw), (last[0], self.full_mw)]
        return asked, state._replace(is_triggered=True, stop_s=on_s + self._runs_s)


class DroopLaw(ControlLaw):
    """It follows a curve, whose points are a deviation and a power."""

    def __init__(
        self,
        curve: Sequence[Point],
        start_hz: float,
        stop_s: float,
        *,
        full_mw: float,
        **times_s: float,
    ) -> None:
        super().__init__(full_mw, **times_s)
        self._corners_hz, self._corners_mw = zip(*curve, strict=True)
        self.start = State(self._on_curve(start_hz), self._on_curve(start_hz), stop_s=stop_s)

    def resting_mw(self, state: State, deviation_hz: float) -> float:
        mw = min(self._on_curve(deviation_hz), self.full_mw) if state.stop_s == inf else 0.0
        return mw - min(self.start.mw, self.full_mw)

    def _on_curve(self, deviation_hz: float) -> float:
        hz, mw = self._corners_hz, self._corners_mw
        after = bisect_right(hz, deviation_hz)
        if after in (0, len(hz)):
            return float(mw[-1] if after else mw[0])
        part = (deviation_hz - hz[after - 1]) / (hz[after] - hz[after - 1])
        return float(mw[after - 1] + part * (mw[after] - mw[after - 1]))

    def _asked(self, state: State, first: Point, last: Point) -> tuple[list[Point], State]:
        hz, (low_hz, high_hz) = self._corners_hz, sorted((first[1], last[1]))
        passed = range(bisect_right(hz, low_hz), bisect_left(hz, high_hz))
        asked = [(first[0], self._on_curve(first[1]))]
        for k in passed if last[1] > first[1] else reversed(passed):
            asked.append((_time_of(hz[k], first, last), self._corners_mw[k]))
        asked.append((last[0], self._on_curve(last[1])))
        return asked, state


def _time_of(deviation_hz: float, first: Point, last: Point) -> float:
    if first[1] == last[1]:
        return first[0]
    part = (deviation_hz - first[1]) / (last[1] - first[1])
    return min(first[0] + max(part, 0) * (last[0] - first[0]), last[0])


def control_laws(
    service: Droop | ProductVolume, start_hz: float, direction: Direction
) -> list[ControlLaw]:
    """`start_hz` is the steady deviation before the fault. A relay has a law for each direction."""
    law: Droop | Product
    if isinstance(service, Droop):
        law, full_mw, ramp_s, stop_s = service, service.max_mw, 0.0, inf
        points = droop_corners(law.deadband_hz, law.curve or ())
        curve = [(point.deviation_hz, point.share * full_mw) for point in points]
        if gain := law.gain_mw_per_hz:
            curve.append((law.deadband_hz + _OUT_OF_REACH_HZ, gain * _OUT_OF_REACH_HZ))
    else:
        law, stop_s = service.product, service.product.stop_s
        full_mw, ramp_s = service.max_mw * law.counted_share, law.delivery_time_s
        if not law.curve:
            sides = [1] * law.answers(direction)
            sides += [-1] * (law.follows_frequency and law.answers(opposite_direction(direction)))
            return [RelayLaw(law, full_mw, start_hz, side) for side in sides]
        curve = [(hz, share * full_mw) for hz, share in law.signed_curve(direction)]
    times_s = {"delay_s": law.delay_s, "ramp_s": ramp_s, "lag_s": law.lag_s}
    return [DroopLaw(curve, start_hz, stop_s, full_mw=full_mw, **times_s)]
