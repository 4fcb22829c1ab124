"""A fault that has no closed form, as controllers or damping stand against it.

Scaling the loss `P`, the response `R`, the inertia `H` and the damping `D` together leaves the
deviation as it is. So the largest loss `L(R, H, D)` that a portfolio holds is homogeneous, and
its tangent is a row through the origin: `P <= slopes . (R, H, D)`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from clearing.documents.products import Direction, Product, corners
from clearing.physics import stepping
from clearing.physics.steady import HORIZON_S
from clearing.physics.stepping import Floats

# The fall's own time is how long the limit would take at the first rate of fall.
_STEPS_PER_FALL = 200
# With this many steps at most, a run reaches the horizon, and 1,000 such times.
_MOST_STEPS = 200_000
# The check of published awards is run again with steps this many times shorter.
_FINER = 4
# A run ends when no swing has been deeper for 20 s, six of the slowest controller's reactions
# and ten of the fall's own times. A lag takes about three time constants to react.
_QUIET_S, _QUIET_REACTIONS, _QUIET_FALLS, _LAGS = 20.0, 6, 10, 3
# Past this multiple of the limit, a deviation tells nothing more.
_HOPELESS = 4.0
# The largest loss is found to this fraction, in at most so many runs.
_PRECISION, _MOST_RUNS = 1e-7, 60
# A later swing counts as hunting only if it is past the limit by this fraction.
_PAST = 2e-5
# Slopes mean nothing if their divisor is what is left of terms this many times larger.
_MOST_CANCELLED = 50
# A droop with no delay still acts about a step late.
_LEAST_LATENESS_S = 0.01
# Hunting sets in abruptly, so a clearing keeps this fraction of inertia away from it.
_HUNTING_MARGIN = 0.02


class Peak(NamedTuple):
    time_s: float
    deviation_hz: float


def _unrest(product: Product) -> float:
    """A droop's gain times its lateness, for each side that it acts on."""
    points = corners(product.deadband_hz, product.curve or ())[1:]
    gain_per_hz = max((point.share / point.deviation_hz for point in points), default=0.0)
    lateness_s = product.delay_s + product.delivery_time_s / 2 + product.lag_s
    return gain_per_hz * max(lateness_s, _LEAST_LATENESS_S) * (1 + (product.direction == "both"))


class Controllers:
    """Products that follow frequency or lag, as the arrays that `stepping` takes."""

    def __init__(self, products: Sequence[Product], direction: Direction) -> None:
        self.delay_s, self.ramp_s, self.lag_s = (
            np.array([(p.delay_s, p.delivery_time_s, p.lag_s) for p in products])
            .reshape(-1, 3)
            .T.copy()
        )
        self.trigger_hz = np.array(
            [np.nan if p.curve else p.trigger_deviation_hz or 0.0 for p in products]
        )
        self.unrest = np.array(list(map(_unrest, products)), dtype=float)
        curves = [each.signed_curve(direction) for each in products]
        width = 1 + max(map(len, curves), default=0)
        self.curve_hz, self.curve_share = (
            np.full((len(curves), width), inf),
            np.zeros((len(curves), width)),
        )
        for row, curve in enumerate(curves):
            self.curve_hz[row, : len(curve)] = [deviation_hz for deviation_hz, _ in curve]
            self.curve_share[row] = curve[-1][1]
            self.curve_share[row, : len(curve)] = [share for _, share in curve]


@dataclass(frozen=True)
class Portfolio:
    """Volumes are those that are counted."""

    nominal_hz: float
    inertia_mws: float
    damping_mw_per_hz: float
    controllers: Controllers
    controller_mw: Floats
    ramps: Floats  # a row for each: its MW, its delay and its delivery time


@dataclass(frozen=True)
class Slopes:
    """How much more loss is held for one more unit of each thing."""

    inertia: float
    damping: float
    controllers: Floats
    step_s: float
    of_steps: Floats  # of a MW that arrives whole at the start of each step
    loss: float = 1.0  # 0 in a row against hunting, which no loss is part of

    def of_ramps(self, delay_s: Floats, ramp_s: Floats) -> Floats:
        """A ramp is many small steps, so its slope is their mean."""
        times_s = self.step_s * np.arange(len(self.of_steps))
        so_far = self.step_s * np.append(0, np.cumsum(self.of_steps[1:] + self.of_steps[:-1]) / 2)
        over_ramp = np.interp(delay_s + ramp_s, times_s, so_far) - np.interp(
            delay_s, times_s, so_far
        )
        at_middle = np.interp(delay_s + ramp_s / 2, times_s, self.of_steps)
        # Over a few steps the mean is no better than the middle, and loses digits.
        return np.asarray(
            np.divide(over_ramp, ramp_s, out=at_middle, where=ramp_s > 10 * self.step_s)
        )


class Swing:
    """One portfolio against losses of about one size, which sets the step."""

    def __init__(
        self, portfolio: Portfolio, limit_hz: float, loss_mw: float, finer: int = 1
    ) -> None:
        self._portfolio, self._limit_hz = portfolio, limit_hz
        self._momentum = 2 * portfolio.inertia_mws / portfolio.nominal_hz
        laws, in_use = portfolio.controllers, portfolio.controller_mw > 0
        fall_s = limit_hz * self._momentum / loss_mw
        # Against a small loss, it is the droops and the damping that move frequency fastest.
        following_mw = portfolio.controller_mw @ np.isnan(laws.trigger_hz)
        following_mw += portfolio.damping_mw_per_hz * limit_hz
        quickest_s = limit_hz * self._momentum / max(loss_mw, following_mw / 2)
        self._step_s = max(quickest_s / _STEPS_PER_FALL, HORIZON_S / _MOST_STEPS) / finer
        self._most_steps = _MOST_STEPS * finer
        reaction_s = (laws.delay_s + laws.ramp_s + _LAGS * laws.lag_s)[in_use].max(initial=0)
        quiet_s = _QUIET_S + _QUIET_REACTIONS * reaction_s + _QUIET_FALLS * fall_s
        self._quiet_steps = ceil(min(quiet_s / self._step_s, self._most_steps))
        self._whole_runs: dict[float, tuple[Floats, int]] = {}

    def peak(self, loss_mw: float, *, whole: bool = True) -> Peak:
        """Of the whole run, or only until frequency first overshoots."""
        if loss_mw not in self._whole_runs:
            self._whole_runs[loss_mw] = self._run(loss_mw, self._most_steps, whole=True)
        x, place = self._whole_runs[loss_mw]
        if not whole and (overshoot := int((x < 0).argmax())):
            x, place = x[: overshoot + 1], int(x[:overshoot].argmax())
        weights, offset = _reading(x, place)
        return Peak((place + offset) * self._step_s, float(weights @ x[: len(weights)]))

    def hunts(self, loss_mw: float) -> bool:
        """Whether droops swing past the limit after an overshoot. The first swing must not."""
        has_droops = self._portfolio.controller_mw @ self._portfolio.controllers.unrest > 0
        is_past = self.peak(loss_mw).deviation_hz > self._limit_hz * (1 + _PAST)
        return bool(has_droops and is_past)

    def largest_loss(self, at_most_mw: float) -> tuple[float, Slopes | None]:
        """The loss whose peak is the limit, and its slopes. Or `at_most_mw`, if that is held.

        Swings after an overshoot are left out, as they hardly depend on the loss.
        """
        peak = self.peak(at_most_mw, whole=False)
        if peak.deviation_hz <= self._limit_hz:
            return at_most_mw, None
        # Short runs find it quickly. If a later swing is then the deepest, the next round sees it.
        steps = min(ceil(2 * peak.time_s / self._step_s) + _STEPS_PER_FALL, self._most_steps)
        return self._solve(at_most_mw, steps)

    def _solve(self, most_mw: float, steps: int) -> tuple[float, Slopes]:
        """Newton's method, kept within a bracket. The peak may jump as the loss grows."""
        least_mw, loss_mw, precision_mw = 0.0, most_mw, _PRECISION * most_mw
        for _ in range(_MOST_RUNS):
            x, place = self._run(loss_mw, steps)
            weights, _ = _reading(x, place)
            over_hz = float(weights @ x[: len(weights)]) - self._limit_hz
            by_loss, slopes = self._slopes(loss_mw, weights)
            least_mw, most_mw = (least_mw, loss_mw) if over_hz > 0 else (loss_mw, most_mw)
            change_mw = -over_hz / by_loss if by_loss > 0 else inf
            if abs(change_mw) <= precision_mw:
                return loss_mw, slopes
            if most_mw - least_mw <= precision_mw:
                break
            is_inside = least_mw < loss_mw + change_mw < most_mw
            loss_mw = loss_mw + change_mw if is_inside else (least_mw + most_mw) / 2
        return least_mw, slopes

    def slopes(self, loss_mw: float) -> Slopes:
        weights, _ = _reading(*self._run(loss_mw, self._most_steps))
        return self._slopes(loss_mw, weights)[1]

    def _slopes(self, loss_mw: float, peak_by_x: Floats) -> tuple[float, Slopes]:
        """The peak's slope by the loss, and the slopes of the loss that keeps the peak as it is."""
        if len(peak_by_x) == 1:  # The loss is met at once, so only the first step counts.
            peak_by_x = np.array([0.0, 1.0])
        x = np.zeros(len(peak_by_x))
        tape = stepping.Tape(*np.zeros((5, len(x) - 1, len(self._portfolio.controller_mw))))
        stepping.run(self._system, loss_mw, x, len(x), (-inf, inf), tape)
        by_step = stepping.sensitivity(self._system, tape, peak_by_x.copy())
        by_loss = float(by_step.sum())
        # Where a steep controller sets the peak whatever the loss, the feedback is left out.
        is_sound = by_loss * _MOST_CANCELLED > abs(by_step).sum()
        weight = by_step / by_loss if is_sound else np.full(len(by_step), 1 / len(by_step))
        return by_loss, Slopes(
            inertia=float(weight @ np.diff(x)) / self._step_s * 2 / self._portfolio.nominal_hz,
            damping=float(weight @ (x[1:] + x[:-1])) / 2,
            controllers=weight @ tape.share,
            step_s=self._step_s,
            of_steps=np.append(np.cumsum(weight[::-1])[::-1], 0.0),
        )

    def _run(self, loss_mw: float, steps: int, *, whole: bool = False) -> tuple[Floats, int]:
        """The deviation at each step, and the step of its peak."""
        x, within_hz = np.empty(steps + 1), (-inf if whole else 0.0, _HOPELESS * self._limit_hz)
        place, end = stepping.run(self._system, loss_mw, x, self._quiet_steps, within_hz, _NO_TAPE)
        return x[: end + 1], place

    @cached_property
    def _system(self) -> stepping.System:
        portfolio, laws = self._portfolio, self._portfolio.controllers
        return stepping.System(
            step_s=self._step_s,
            momentum=self._momentum,
            damping=float(portfolio.damping_mw_per_hz),
            ramps_mw=self._ramps_mw(),
            mw=portfolio.controller_mw,
            delay_s=laws.delay_s,
            ramp_s=laws.ramp_s,
            lag_s=laws.lag_s,
            trigger_hz=laws.trigger_hz,
            curve_hz=laws.curve_hz,
            curve_share=laws.curve_share,
        )

    def _ramps_mw(self) -> Floats:
        """The mean over each step, until all are done."""
        ramps = self._portfolio.ramps
        done_s = (ramps[:, 1] + ramps[:, 2]).max(initial=0)
        times_s = self._step_s * np.arange(min(ceil(done_s / self._step_s), self._most_steps) + 2)
        energy_mws = np.zeros(len(times_s))
        for mw, delay_s, ramp_s in ramps:
            since_s = np.maximum(times_s - delay_s, 0)
            share = np.minimum(since_s, ramp_s) / ramp_s if ramp_s else 1.0
            energy_mws += mw * share * (since_s - share * ramp_s / 2)
        return np.diff(energy_mws) / self._step_s


_NO_TAPE = stepping.Tape(*np.zeros((5, 0, 0)))


def _reading(x: Floats, place: int) -> tuple[Floats, float]:
    """The weights that read the peak off a parabola through three steps, and its offset."""
    if place in (0, len(x) - 1) or (bend := 2 * x[place] - x[place - 1] - x[place + 1]) <= 0:
        return np.append(np.zeros(place), 1.0), 0.0
    offset = float(np.clip((x[place + 1] - x[place - 1]) / (2 * bend), -1, 1))
    if bend * offset**2 / 2 > x[place] - x[max(place - 2, 0)]:
        # A vast response has made a corner. The peak is at most one more step of the fall.
        return np.append(np.zeros(place - 1), [-1.0, 2.0]), 0.0
    three = [offset * (offset - 1) / 2, 1 - offset**2, offset * (offset + 1) / 2]
    return np.append(np.zeros(place - 1), three), offset


def inertia_against_hunting(portfolio: Portfolio, limit_hz: float, loss_mw: float) -> float:
    """The inertia at which a portfolio that hunts no longer does."""

    def hunts(inertia_mws: float) -> bool:
        return Swing(replace(portfolio, inertia_mws=inertia_mws), limit_hz, loss_mw).hunts(loss_mw)

    least_mws = portfolio.inertia_mws
    for _ in range(_MOST_RUNS):
        if not hunts(2 * least_mws):
            break
        least_mws *= 2
    most_mws = 2 * least_mws
    while most_mws > least_mws * (1 + _HUNTING_MARGIN / 2):
        middle_mws = (least_mws + most_mws) / 2
        least_mws, most_mws = (
            (middle_mws, most_mws) if hunts(middle_mws) else (least_mws, middle_mws)
        )
    return most_mws * (1 + _HUNTING_MARGIN)


def checked_peak(portfolio: Portfolio, limit_hz: float, loss_mw: float) -> tuple[Peak, float]:
    """The peak with short steps, and the most that it may be off: all that they changed."""
    coarse, fine = (
        Swing(portfolio, limit_hz, loss_mw, finer).peak(loss_mw) for finer in (1, _FINER)
    )
    if fine.deviation_hz > _HOPELESS * limit_hz:
        return Peak(inf, inf), 0.0
    return fine, abs(fine.deviation_hz - coarse.deviation_hz)
