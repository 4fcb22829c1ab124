"""The nadir limit with controllers or damping, which has no closed form and is simulated.

The first swing lasts from the loss until frequency is back at its start. Let L(R, H, D) be the
largest loss whose first swing keeps the limit, for response R, inertia H and damping D.
Scaling the loss, R, H and D together leaves the deviation unchanged. So L is homogeneous, and
each of its tangents is a cut through the origin:

    P <= dL/dR . R + dL/dH H + dL/dD D
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from clearing.physics.integrator import TAPE, Floats, Portfolio, adjoint, integrate
from clearing.physics.steady_state import HORIZON_S

STEPS_PER_FALL = 200
"""Steps in the fall time, which is how long the initial RoCoF would take to reach the limit."""
CHECK_REFINEMENT = 4
"""The check of published awards is run again with steps this many times shorter."""
RUNAWAY = 4.0
"""A run ends once the deviation is this multiple of its limit."""

# A run has at most this many steps. They cover `HORIZON_S`, and usually 1,000 fall times.
_MAX_STEPS = 200_000
# A run ends when no dip has been deeper for 20 s, plus six of the slowest controller's reaction
# times and ten fall times. A lag takes about three time constants to react.
_QUIET_S, _QUIET_REACTIONS, _QUIET_FALLS, _LAGS_TO_REACT = 20.0, 6, 10, 3
# The largest loss is found to this fraction, in at most this many runs.
_PRECISION, _MAX_RUNS = 1e-7, 60
# Slopes are unreliable if their divisor is what is left of terms this many times larger.
_MAX_CANCELLATION = 50


class Nadir(NamedTuple):
    time_s: float
    deviation_hz: float


class _Run(NamedTuple):
    """The nadir of one run."""

    time_s: float
    fall_hz: float  # from the start
    weights: Floats  # on the fall at each step, which add up to `fall_hz`


class _Gradient(NamedTuple):
    """Each step of a run as far as its nadir."""

    fall_hz: Floats
    shares: Floats  # with a column for each law
    by_imbalance: Floats  # the nadir's derivative by the step's imbalance, in Hz/MW


@dataclass(frozen=True)
class Slopes:
    """The coefficients of a cut: `loss P <= inertia H + damping D + sum of slope R`."""

    inertia: float
    damping: float
    controllers: Floats  # for each controller, or NaN until `unoffered` is asked for it
    step_s: float = 1.0
    steps: Floats = field(default_factory=lambda: np.zeros(2))
    """The slope of a MW that arrives all at once, at each multiple of `step_s`."""
    any_ramp: float = 0.0
    """The slope of a MW of ramp, whenever it arrives. It adds to `steps`."""
    loss: float = 1.0
    """Negative where a larger loss would help, as it does against an overshoot."""
    unoffered: Callable[[int], float] | None = None
    """Works out the slope of a controller that nobody offers, which only pricing needs."""

    def controller_slope(self, controller: int) -> float:
        slope = float(self.controllers[controller])
        return self.unoffered(controller) if self.unoffered and np.isnan(slope) else slope

    def ramp_slopes(self, delay_s: Floats, ramp_s: Floats) -> Floats:
        """Return each ramp's slope. A ramp is many small steps, so its slope is their mean."""
        times_s = self.step_s * np.arange(len(self.steps))
        integral = self.step_s * np.append(0, np.cumsum(self.steps[1:] + self.steps[:-1]) / 2)
        at_start, at_end = (np.interp(at, times_s, integral) for at in (delay_s, delay_s + ramp_s))
        at_middle = np.interp(delay_s + ramp_s / 2, times_s, self.steps)
        # Over a few steps, the mean is no better than the middle and loses digits.
        mean = np.divide(at_end - at_start, ramp_s, out=at_middle, where=ramp_s > 10 * self.step_s)
        return np.asarray(mean + self.any_ramp)


class FirstSwing:
    """One portfolio against losses of about one size, which sets the length of a step."""

    def __init__(
        self, portfolio: Portfolio, limit_hz: float, loss_mw: float, refinement: int = 1
    ) -> None:
        self._portfolio = portfolio
        self._allowed_fall_hz = limit_hz - portfolio.start_hz
        self._runaway_hz = RUNAWAY * limit_hz - portfolio.start_hz

        # Against a small loss, it is the droops and the damping that move frequency fastest.
        following_mw = portfolio.law_mw @ portfolio.controllers.is_droop
        following_mw += portfolio.damping_mw_per_hz * limit_hz
        quickest_s = limit_hz * portfolio.momentum / max(loss_mw, following_mw / 2)
        self._step_s = float(max(quickest_s / STEPS_PER_FALL, HORIZON_S / _MAX_STEPS)) / refinement
        self._max_steps = _MAX_STEPS * refinement

        fall_s = limit_hz * portfolio.momentum / loss_mw
        reaction_s = portfolio.slowest_reaction_s(_LAGS_TO_REACT)
        quiet_s = _QUIET_S + _QUIET_REACTIONS * reaction_s + _QUIET_FALLS * fall_s
        quiet_s += portfolio.last_stop_s
        self._quiet_steps = ceil(min(quiet_s / self._step_s, self._max_steps))
        self._model = portfolio.swing_model(self._step_s, self._max_steps)

    @property
    def timing(self) -> tuple[float, int]:
        """The step in s, and the number of quiet steps that end a run."""
        return self._step_s, self._quiet_steps

    def nadir(self, loss_mw: float) -> Nadir:
        """Return the nadir, with its deviation from nominal."""
        run = self._run(loss_mw, self._max_steps)
        return Nadir(run.time_s, self._portfolio.start_hz + run.fall_hz)

    def slopes(self, loss_mw: float) -> Slopes:
        """Return the tangent at this loss, whatever its nadir is."""
        return self._slopes(self._differentiate(loss_mw, self._run(loss_mw, self._max_steps)))

    def largest_loss(self, at_most_mw: float) -> tuple[float, Slopes | None]:
        """Return L and its tangent, or else `at_most_mw` and None if that loss keeps the limit.

        This is Newton's method within a bracket, as the nadir may jump as the loss grows.
        """
        run = self._run(at_most_mw, self._max_steps)
        if run.fall_hz <= self._allowed_fall_hz:
            return at_most_mw, None
        # Short runs find L quickly. If a later dip is then the deepest, the next round sees it.
        steps = min(ceil(2 * run.time_s / self._step_s) + STEPS_PER_FALL, self._max_steps)
        low_mw, high_mw, loss_mw = 0.0, at_most_mw, at_most_mw
        precision_mw = _PRECISION * at_most_mw
        for _ in range(_MAX_RUNS):
            excess_hz = run.fall_hz - self._allowed_fall_hz
            gradient = self._differentiate(loss_mw, run)
            hz_per_mw = float(gradient.by_imbalance.sum())
            low_mw, high_mw = (low_mw, loss_mw) if excess_hz > 0 else (loss_mw, high_mw)
            change_mw = -excess_hz / hz_per_mw if hz_per_mw > 0 else inf
            if abs(change_mw) <= precision_mw:
                return loss_mw, self._slopes(gradient)
            if high_mw - low_mw <= precision_mw:
                break
            is_inside = low_mw < loss_mw + change_mw < high_mw
            loss_mw = loss_mw + change_mw if is_inside else (low_mw + high_mw) / 2
            run = self._run(loss_mw, steps)
        return low_mw, self._slopes(gradient)

    def _differentiate(self, loss_mw: float, run: _Run) -> _Gradient:
        """Run again as far as the nadir with a tape, and then backwards."""
        # If the loss is met at once, only the first step counts.
        by_x = run.weights.copy() if len(run.weights) > 1 else np.array([0.0, 1.0])
        x = np.empty(len(by_x))
        tape = np.empty((len(x) - 1, len(self._model.mw)), TAPE)
        integrate(self._model, loss_mw, x, len(x), len(x), (-inf, inf), tape)
        return _Gradient(x, tape["share"], adjoint(self._model, tape, by_x))

    def _slopes(self, gradient: _Gradient) -> Slopes:
        """Return the slopes of the loss that keeps the nadir as it is.

        The adjoint gives g_n, the nadir's derivative by the imbalance in step n. A resource that
        gives u_n MW in each step is then worth sum(g_n u_n) / sum(g_n) MW of loss.
        """
        x, shares, g = gradient
        hz_per_mw = float(g.sum())
        # Where a steep controller sets the nadir whatever the loss, the feedback is left out.
        is_reliable = hz_per_mw * _MAX_CANCELLATION > abs(g).sum()
        weight = g / hz_per_mw if is_reliable else np.full(len(g), 1 / len(g))
        return Slopes(
            inertia=float(weight @ np.diff(x)) / self._step_s * 2 / self._portfolio.nominal_hz,
            damping=float(weight @ (x[1:] + x[:-1])) / 2,
            controllers=self._portfolio.controllers.sum_by_product(weight @ shares.copy()),
            step_s=self._step_s,
            steps=np.append(np.cumsum(weight[::-1])[::-1], 0.0),
        )

    def _run(self, loss_mw: float, steps: int) -> _Run:
        x, within_hz = np.empty(steps + 1), (0.0, self._runaway_hz)
        quiet = self._quiet_steps
        deepest, end = integrate(self._model, loss_mw, x, quiet, steps, within_hz, None)
        weights, offset = _nadir_weights(x[: end + 1], deepest)
        return _Run((deepest + offset) * self._step_s, float(weights @ x[: len(weights)]), weights)


def checked_nadir(portfolio: Portfolio, limit_hz: float, loss_mw: float) -> tuple[Nadir, float]:
    """Return the nadir from short steps, and its error in Hz: its change from ordinary steps."""
    coarse, fine = (
        FirstSwing(portfolio, limit_hz, loss_mw, refinement).nadir(loss_mw)
        for refinement in (1, CHECK_REFINEMENT)
    )
    if fine.deviation_hz > RUNAWAY * limit_hz:
        return Nadir(inf, inf), 0.0
    return fine, abs(fine.deviation_hz - coarse.deviation_hz)


def _nadir_weights(x: Floats, n: int) -> tuple[Floats, float]:
    """Fit a parabola to the deepest step `n` and its neighbours.

    Return the weights on `x` that give its vertex, and that vertex's offset from `n` in steps.
    """
    if n in (0, len(x) - 1) or (bend := 2 * x[n] - x[n - 1] - x[n + 1]) <= 0:
        return _after_zeros(n, 1.0), 0.0
    offset = min(max(float((x[n + 1] - x[n - 1]) / (2 * bend)), -1.0), 1.0)
    if bend * offset**2 / 2 > x[n] - x[max(n - 2, 0)]:
        # A vast response has made a corner. The nadir is at most one more step of the fall.
        return _after_zeros(n - 1, -1.0, 2.0), 0.0
    three = offset * (offset - 1) / 2, 1 - offset**2, offset * (offset + 1) / 2
    return _after_zeros(n - 1, *three), offset


def _after_zeros(zeros: int, *values: float) -> Floats:
    return np.concatenate([np.zeros(zeros), values])
