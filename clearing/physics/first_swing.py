"""The first swing after a loss, with controllers or damping: its nadir and sensitivities."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from clearing.documents.products import Direction, Product, opposite_direction
from clearing.physics import integrator
from clearing.physics.integrator import Floats
from clearing.physics.steady_state import HORIZON_S

# MERGED: The first swing of a fault that has no closed form, as controllers or damping stand against it.
# MERGED:
# MERGED: Scaling the loss `P`, the response `R`, the inertia `H` and the damping `D` together leaves the
# MERGED: deviation as it is. So the largest loss `L(R, H, D)` that a portfolio holds is homogeneous, and
# MERGED: its tangent is a row through the origin: `P <= slopes . (R, H, D)`.

# The fall's own time is how long the limit would take at the first rate of fall.
STEPS_PER_FALL = 200
# With this many steps at most, a run reaches the horizon, and 1,000 such times.
_MOST_STEPS = 200_000
# The check of published awards is run again with steps this many times shorter.
CHECK_REFINEMENT = 4
# A run ends when no swing has been deeper for 20 s, six of the slowest controller's reactions
# and ten of the fall's own times. A lag takes about three time constants to react.
_QUIET_S, _QUIET_REACTIONS, _QUIET_FALLS, _LAGS = 20.0, 6, 10, 3
# Past this multiple of the limit, a deviation tells nothing more.
RUNAWAY = 4.0
# The largest loss is found to this fraction, in at most so many runs.
_PRECISION, _MOST_RUNS = 1e-7, 60
# Slopes mean nothing if their divisor is what is left of terms this many times larger.
_MOST_CANCELLED = 50


class Nadir(NamedTuple):
    time_s: float
    deviation_hz: float


class Controllers:
    """Products that are no plain ramps, as the laws that `stepping` takes.

    A droop is one law. A relay is one for each direction that it answers.
    """

    def __init__(self, products: Sequence[Product], direction: Direction) -> None:
        self.products, self.direction = products, direction
        laws = [
            (place, side)
            for place, each in enumerate(products)
            for side, way in ((1, direction), (-1, opposite_direction(direction)))
            if (each.answers(way) if each.trigger_deviation_hz else side > 0)
        ]
        self.product, side = np.array(laws, dtype=np.intp).reshape(-1, 2).T
        self.side = side.astype(float)
        of_laws = [products[place] for place in self.product.tolist()]
        self.delay_s, self.ramp_s, self.lag_s, self.stop_s = (
            np.array([(*p.times, p.lag_s, p.stop_s) for p in of_laws]).reshape(-1, 4).T.copy()
        )
        self.trigger_hz = np.array(
            [np.nan if p.curve else p.trigger_deviation_hz or 0.0 for p in of_laws]
        )
        self.is_droop = np.isnan(self.trigger_hz)
        self.may_swing = np.array([each.may_swing(direction) for each in products], dtype=bool)
        curves = [each.signed_curve(direction) for each in of_laws]
        self._curves = [np.array(curve).T for curve in curves]
        width = 1 + max(map(len, curves), default=0)
        self.curve_hz, self.curve_share = (
            np.full((len(curves), width), inf),
            np.zeros((len(curves), width)),
        )
        for row, curve in enumerate(curves):
            self.curve_hz[row, : len(curve)] = [deviation_hz for deviation_hz, _ in curve]
            self.curve_share[row] = curve[-1][1]
            self.curve_share[row, : len(curve)] = [share for _, share in curve]

    def droop_share(self, deviation_hz: float) -> Floats:
        """What each law's curve asks for at this deviation. It is 0 for all but droops."""
        return np.array([np.interp(deviation_hz, *curve) for curve in self._curves])

    def by_product(self, of_laws: Floats) -> Floats:
        return np.bincount(self.product, of_laws, len(self.products)).astype(float)


@dataclass(frozen=True)
class Portfolio:
    """Volumes are those that are counted."""

    nominal_hz: float
    start_hz: float  # the deviation before the fault, positive on the side that the loss drives
    inertia_mws: float
    damping_mw_per_hz: float
    controllers: Controllers
    controller_mw: Floats
    ramps: Floats  # a row for each: its MW, its delay and its delivery time

    @property
    def momentum(self) -> float:
        """`M = 2 H / f0`."""
        return 2 * self.inertia_mws / self.nominal_hz

    @property
    def law_mw(self) -> Floats:
        return self.controller_mw[self.controllers.product]

    @property
    def may_swing(self) -> bool:
        """Whether it holds a droop, a relay or something that stops."""
        return bool(self.controller_mw[self.controllers.may_swing].any())

    @property
    def last_stop_s(self) -> float:
        stop_s = self.controllers.stop_s
        return float(stop_s[(self.law_mw > 0) & (stop_s < inf)].max(initial=0))

    def step_s(self, limit_hz: float, loss_mw: float) -> float:
        # Against a small loss, it is the droops and the damping that move frequency fastest.
        following_mw = self.law_mw @ self.controllers.is_droop + self.damping_mw_per_hz * limit_hz
        quickest_s = limit_hz * self.momentum / max(loss_mw, following_mw / 2)
        return float(max(quickest_s / STEPS_PER_FALL, HORIZON_S / _MOST_STEPS))

    def system(self, step_s: float, most_steps: int) -> integrator.SwingModel:
        """Counted from the start, at which droops have settled and relays may be spent."""
        laws = self.controllers
        start_share = laws.droop_share(self.start_hz)
        to_go_hz = laws.trigger_hz - laws.side * self.start_hz
        to_go_hz[to_go_hz <= 0] = inf
        # A corner at the start lets `stepping` time a droop that is on its slope there.
        curves = laws.curve_hz - self.start_hz, laws.curve_share - start_share[:, None]
        curve_hz, curve_share = (np.column_stack([0 * start_share, each]) for each in curves)
        in_order = np.arange(len(curve_hz))[:, None], curve_hz.argsort(axis=1)
        return integrator.SwingModel(
            step_s=step_s,
            momentum=self.momentum,
            damping=float(self.damping_mw_per_hz),
            ramps_mw=self._ramps_mw(step_s, most_steps),
            backs_off=False,
            mw=self.law_mw,
            side=laws.side,
            delay_s=laws.delay_s,
            ramp_s=laws.ramp_s,
            lag_s=laws.lag_s,
            stop_s=laws.stop_s,
            start_share=start_share,
            trigger_hz=np.where(laws.trigger_hz == 0, 0.0, to_go_hz),
            curve_hz=curve_hz[in_order],
            curve_share=curve_share[in_order],
        )

    def _ramps_mw(self, step_s: float, most_steps: int) -> Floats:
        """The mean over each step, until all are done."""
        done_s = (self.ramps[:, 1] + self.ramps[:, 2]).max(initial=0)
        times_s = step_s * np.arange(min(ceil(done_s / step_s), most_steps) + 2)
        energy_mws = np.zeros(len(times_s))
        for mw, delay_s, ramp_s in self.ramps:
            since_s = np.maximum(times_s - delay_s, 0)
            share = np.minimum(since_s, ramp_s) / ramp_s if ramp_s else 1.0
            energy_mws += mw * share * (since_s - share * ramp_s / 2)
        return np.diff(energy_mws) / step_s


@dataclass(frozen=True)
class Slopes:
    """A row: `loss x P` is at most the sum of each other slope times its quantity."""

    inertia: float
    damping: float
    controllers: Floats  # NaN where `of_unoffered` has it
    step_s: float = 1.0
    of_steps: Floats = field(default_factory=lambda: np.zeros(2))
    """Of a MW that arrives whole at the start of each step."""
    of_any_ramp: float = 0.0
    """Of a MW of ramp, whenever it arrives. It adds to `of_steps`."""
    loss: float = 1.0
    """Negative where a larger loss would help, as it does against an overshoot."""
    of_unoffered: Callable[[int], float] | None = None

    def of_controller(self, place: int) -> float:
        slope = float(self.controllers[place])
        return self.of_unoffered(place) if self.of_unoffered and np.isnan(slope) else slope

    def of_ramps(self, delay_s: Floats, ramp_s: Floats) -> Floats:
        """A ramp is many small steps, so its slope is their mean."""
        times_s = self.step_s * np.arange(len(self.of_steps))
        so_far = self.step_s * np.append(0, np.cumsum(self.of_steps[1:] + self.of_steps[:-1]) / 2)
        over_ramp = np.interp(delay_s + ramp_s, times_s, so_far) - np.interp(
            delay_s, times_s, so_far
        )
        at_middle = np.interp(delay_s + ramp_s / 2, times_s, self.of_steps)
        # Over a few steps the mean is no better than the middle, and loses digits.
        mean = np.divide(over_ramp, ramp_s, out=at_middle, where=ramp_s > 10 * self.step_s)
        return np.asarray(mean + self.of_any_ramp)


class FirstSwing:
    """One portfolio against losses of about one size, which sets the step.

    It follows frequency until that is back at its start. `Event` has what comes afterwards.
    """

    def __init__(
        self, portfolio: Portfolio, limit_hz: float, loss_mw: float, finer: int = 1
    ) -> None:
        self._portfolio, self._room_hz = portfolio, limit_hz - portfolio.start_hz
        self._hopeless_hz = RUNAWAY * limit_hz - portfolio.start_hz
        self._step_s = portfolio.step_s(limit_hz, loss_mw) / finer
        self._most_steps = _MOST_STEPS * finer
        laws, fall_s = portfolio.controllers, limit_hz * portfolio.momentum / loss_mw
        reactions_s = (laws.delay_s + laws.ramp_s + _LAGS * laws.lag_s)[portfolio.law_mw > 0]
        quiet_s = _QUIET_S + _QUIET_REACTIONS * reactions_s.max(initial=0) + _QUIET_FALLS * fall_s
        quiet_s += portfolio.last_stop_s
        self._quiet_steps = ceil(min(quiet_s / self._step_s, self._most_steps))
        self._system = portfolio.system(self._step_s, self._most_steps)

    def peak(self, loss_mw: float) -> Nadir:
        """Its deviation counts from nominal."""
        x, place = self._run(loss_mw, self._most_steps)
        weights, offset = _reading(x, place)
        fall_hz = float(weights @ x[: len(weights)])
        return Nadir((place + offset) * self._step_s, self._portfolio.start_hz + fall_hz)

    def largest_loss(self, at_most_mw: float) -> tuple[float, Slopes | None]:
        """The loss whose peak is the limit, and its slopes. Or `at_most_mw`, if that is held."""
        peak = self.peak(at_most_mw)
        if peak.deviation_hz - self._portfolio.start_hz <= self._room_hz:
            return at_most_mw, None
        # Short runs find it quickly. If a later dip is then the deepest, the next round sees it.
        steps = min(ceil(2 * peak.time_s / self._step_s) + STEPS_PER_FALL, self._most_steps)
        return self._solve(at_most_mw, steps)

    def _solve(self, most_mw: float, steps: int) -> tuple[float, Slopes]:
        """Newton's method, kept within a bracket. The peak may jump as the loss grows."""
        least_mw, loss_mw, precision_mw = 0.0, most_mw, _PRECISION * most_mw
        for _ in range(_MOST_RUNS):
            x, place = self._run(loss_mw, steps)
            weights, _ = _reading(x, place)
            over_hz = float(weights @ x[: len(weights)]) - self._room_hz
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
        tape = integrator.Tape(*np.zeros((_TAPES, len(x) - 1, len(self._system.mw))))
        integrator.integrate(self._system, loss_mw, x, len(x), len(x), (-inf, inf), tape)
        by_step = integrator.sensitivity(self._system, tape, peak_by_x.copy())
        by_loss = float(by_step.sum())
        # Where a steep controller sets the peak whatever the loss, the feedback is left out.
        is_sound = by_loss * _MOST_CANCELLED > abs(by_step).sum()
        weight = by_step / by_loss if is_sound else np.full(len(by_step), 1 / len(by_step))
        return by_loss, Slopes(
            inertia=float(weight @ np.diff(x)) / self._step_s * 2 / self._portfolio.nominal_hz,
            damping=float(weight @ (x[1:] + x[:-1])) / 2,
            controllers=self._portfolio.controllers.by_product(weight @ tape.share),
            step_s=self._step_s,
            of_steps=np.append(np.cumsum(weight[::-1])[::-1], 0.0),
        )

    def _run(self, loss_mw: float, steps: int) -> tuple[Floats, int]:
        """The fall from the start at each step, and the step of its peak."""
        x, within_hz = np.empty(steps + 1), (0.0, self._hopeless_hz)
        quiet = self._quiet_steps
        place, end = integrator.integrate(
            self._system, loss_mw, x, quiet, steps, within_hz, NO_TAPE
        )
        return x[: end + 1], place


_TAPES = len(integrator.Tape._fields)
NO_TAPE = integrator.Tape(*np.zeros((_TAPES, 0, 0)))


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


def checked_nadir(portfolio: Portfolio, limit_hz: float, loss_mw: float) -> tuple[Nadir, float]:
    """The peak with short steps, and the most that it may be off: all that they changed."""
    coarse, fine = (
        FirstSwing(portfolio, limit_hz, loss_mw, finer).peak(loss_mw)
        for finer in (1, CHECK_REFINEMENT)
    )
    if fine.deviation_hz > RUNAWAY * limit_hz:
        return Nadir(inf, inf), 0.0
    return fine, abs(fine.deviation_hz - coarse.deviation_hz)
