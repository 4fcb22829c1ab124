"""The power that ramps and droop controllers deliver."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from clearing.documents.products import corners
from clearing.model.arrays import Floats
from clearing.simulation.documents import Droop, LaterLoss, Ramp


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
        points = corners(droop.deadband_hz, droop.curve or ())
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
