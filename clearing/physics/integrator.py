"""The auction's integrator: the swing equation in fixed steps, and its adjoint, compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numba import njit
from numba.core.caching import FunctionCache
from numpy.typing import NDArray

# MERGED: The swing equation with controllers, in fixed steps, compiled for speed.
# MERGED:
# MERGED:     M dx/dt = P - D x - sum over products of R y(t)
# MERGED:
# MERGED: `x` and each `y` count from where they were before the fault.
# MERGED: Each step takes the mean of every power over it, so the error falls with the square of the step.
# MERGED: `sensitivity` runs the same steps backwards, and gives every slope of the peak in one pass.
# MERGED:
# MERGED: What a loop calls takes plain figures. Passing it the whole `System` makes numba count references
# MERGED: to every array at every step, which is six times slower.

Floats = NDArray[np.float64]
F = TypeVar("F", bound=Callable[..., object])

# A later swing counts as a new peak only if it is higher by this fraction.
_HIGHER = 1e-7
# Frequency is still while it stays this near to one value.
_STILL_HZ = 1e-6
# A lag of this many steps leaves nothing after one step, and stands in for none.
_NO_LAG = 1e-9


class _Cache(FunctionCache):
    """numba's own cache raises on a damaged file or a failed write. This one compiles instead."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)  # type: ignore[no-untyped-call]
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()  # type: ignore[no-untyped-call]
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # It reads the index first, which may still be damaged.
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]


def _compiled(function: F) -> F:
    """The first use compiles for some seconds. That is kept, if any folder can be written."""
    # With numpy's error model, a step's rate limit divides by 0 to infinity.
    compiled = njit(function, inline="always", error_model="numpy")
    with suppress(RuntimeError):
        # `cache=True` sets this attribute to numba's own class.
        compiled._cache = _Cache(function)  # type: ignore[no-untyped-call]
    return cast(F, compiled)


class SwingModel(NamedTuple):
    step_s: float
    momentum: float  # M = 2 H / f0, in MW.s/Hz
    damping: float
    ramps_mw: Floats  # the mean power of all plain ramps in each step. The last holds for ever.
    backs_off: bool  # whether what follows the clock gives way once frequency is restored
    # For each controller:
    mw: Floats
    side: Floats  # -1 for a relay that waits for an overshoot, and otherwise 1
    delay_s: Floats
    ramp_s: Floats
    lag_s: Floats
    stop_s: Floats  # from a relay's trigger, or from the fault
    start_share: Floats  # what a droop gave before the fault
    trigger_hz: Floats  # NaN for a droop, and 0 for what follows the clock
    curve_hz: Floats  # its corners on both sides of nominal, padded with infinity
    curve_share: Floats


class Tape(NamedTuple):
    """For each step and controller, its mean share, and how its state depends on what came before.

    A droop's state is its share before the lag. A relay's is the time since its trigger.
    """

    share: Floats
    by_state_before: Floats
    by_seen: Floats
    by_seen_before: Floats
    output_by_state: Floats
    running: Floats  # the part of the step before it stops
    stop_by_state: Floats


class _Step(NamedTuple):
    state: float
    by_state_before: float
    by_seen: float
    by_seen_before: float


@_compiled
def integrate(
    system: SwingModel,
    loss_mw: float,
    x: Floats,
    quiet_steps: int,
    still_steps: int,
    within_hz: tuple[float, float],
    tape: Tape,
) -> tuple[int, int]:
    """Fill `x` with the deviation, and give the step of its peak and that of the run's end.

    It ends with `x`, or outside `within_hz`. Once the ramps are done, it also ends `quiet_steps`
    after the peak, or when frequency has been still for `still_steps`.
    """
    step_s, count, is_taped = system.step_s, len(system.mw), len(tape.share) > 0
    keep, gain = _inertia_and_damping(system)
    curves = system.curve_hz, system.curve_share
    fade, mean_fade = _lags(system)
    seen, lagged, energy_s = np.zeros(count), np.zeros(count), np.zeros(count)
    state = np.where(system.trigger_hz > 0, -np.inf, 0.0)
    state[system.trigger_hz == 0] = -step_s / 2  # triggered by the fault itself
    delivered, steps_late = np.zeros(count), _steps_late(system)
    peak, last_rise, last_move, last_ramp = 0, 0, 0, len(system.ramps_mw) - 1
    x[0], x[1] = 0.0, gain * (loss_mw - system.ramps_mw[0])  # until the first step is taken
    for k in range(count):
        seen[k] = system.side[k] * _place_seen(steps_late[k], -1)[2] * x[1]
    for n in range(len(x) - 1):
        power_mw = by_clock_mw = system.ramps_mw[min(n, last_ramp)]
        for k in range(count):
            if system.mw[k] == 0 and not is_taped:
                continue
            earlier, later, part = _place_seen(steps_late[k], n)
            now = system.side[k] * (x[earlier] + part * (x[later] - x[earlier]))
            if np.isnan(system.trigger_hz[k]):
                step = _droop(curves, k, step_s / system.ramp_s[k], state[k], seen[k], now)
                if part < 0:  # It still sees the time before the fault.
                    step = _Step(0.0, 0.0, 0.0, 0.0)
                output, output_by_state = step.state, 1.0
            else:
                step = _relay(system.trigger_hz[k], step_s, state[k], seen[k], now)
                share, so_far_s = _ramp(
                    step.state + step_s / 2 - system.delay_s[k], system.ramp_s[k]
                )
                output, output_by_state = (
                    (so_far_s - energy_s[k]) / step_s,
                    (share - delivered[k]) / step_s,
                )
                delivered[k], energy_s[k] = share, so_far_s
            state[k], seen[k] = step.state, now
            mean = output + (lagged[k] - output) * mean_fade[k]
            lagged[k] = output + (lagged[k] - output) * fade[k]
            running, stop_by_state = _running(
                system.stop_s[k], step_s, n, step.state, np.isnan(system.trigger_hz[k])
            )
            stop_by_state *= mean
            mean = running * mean - (1 - running) * system.start_share[k]
            power_mw += system.side[k] * system.mw[k] * mean
            by_clock_mw += (system.trigger_hz[k] == 0) * system.mw[k] * mean
            if is_taped:
                tape.running[n, k], tape.stop_by_state[n, k] = running, stop_by_state
                tape.share[n, k], tape.output_by_state[n, k] = mean, output_by_state
                tape.by_state_before[n, k] = step.by_state_before
                tape.by_seen[n, k], tape.by_seen_before[n, k] = step.by_seen, step.by_seen_before
        x[n + 1] = keep * x[n] + gain * (loss_mw - power_mw)
        if system.backs_off and x[n + 1] < 0:
            x[n + 1] = min(0.0, x[n + 1] + gain * by_clock_mw)
        if x[n + 1] > x[last_rise] * (1 + _HIGHER):
            last_rise = n + 1
        if x[n + 1] > x[peak]:
            peak = n + 1
        last_move = n + 1 if abs(x[n + 1] - x[last_move]) > _STILL_HZ else last_move
        if (
            not within_hz[0] <= x[n + 1] <= within_hz[1]
            or n > max(last_rise, last_ramp) + quiet_steps
            or n > max(last_move, last_ramp) + still_steps
        ):
            return peak, n + 1
    return peak, len(x) - 1


@_compiled
def sensitivity(system: SwingModel, tape: Tape, peak_by_x: Floats) -> Floats:
    """How much a MW more of loss in each step raises the peak, with all that the controllers do.

    `peak_by_x` says how the peak is read from the deviations, and is overwritten.
    It is for a first swing, in which nothing backs off and no relay answers an overshoot.
    """
    count, steps = len(system.mw), len(peak_by_x) - 1
    keep, gain = _inertia_and_damping(system)
    fade, mean_fade = _lags(system)
    by_loss, steps_late = np.zeros(steps), _steps_late(system)
    by_state, by_seen, by_lagged = np.zeros(count), np.zeros(count), np.zeros(count)
    for n in range(steps - 1, -1, -1):
        by_loss[n] = gain * peak_by_x[n + 1]
        peak_by_x[n] += keep * peak_by_x[n + 1]
        for k in range(count):
            by_share = -system.mw[k] * by_loss[n]
            by_mean = by_share * tape.running[n, k]
            by_output = by_mean * (1 - mean_fade[k]) + by_lagged[k] * (1 - fade[k])
            by_lagged[k] = by_mean * mean_fade[k] + by_lagged[k] * fade[k]
            by_state[k] += by_output * tape.output_by_state[n, k]
            by_state[k] += by_share * tape.stop_by_state[n, k]
            by_now = by_seen[k] + by_state[k] * tape.by_seen[n, k]
            by_seen[k] = by_state[k] * tape.by_seen_before[n, k]
            by_state[k] *= tape.by_state_before[n, k]
            earlier, later, part = _place_seen(steps_late[k], n)
            peak_by_x[earlier] += by_now * (1 - part)
            peak_by_x[later] += by_now * part
    return by_loss


@_compiled
def _inertia_and_damping(system: SwingModel) -> tuple[float, float]:
    """`x after = keep * x + gain * the power that is lacking`, by the trapezium rule."""
    half_damping = system.damping * system.step_s / 2
    stiffness = system.momentum + half_damping
    return (system.momentum - half_damping) / stiffness, system.step_s / stiffness


@_compiled
def _lags(system: SwingModel) -> tuple[Floats, Floats]:
    """The part of a lag's distance from its input that is left after a step, and on average."""
    steps_per_lag = system.lag_s / system.step_s
    fade = np.exp(-1 / np.maximum(steps_per_lag, _NO_LAG))
    return fade, (1 - fade) * steps_per_lag


@_compiled
def _steps_late(system: SwingModel) -> Floats:
    """A droop sees frequency late. A relay sees it at once, and then waits."""
    return np.isnan(system.trigger_hz) * system.delay_s / system.step_s


@_compiled
def _place_seen(steps_late: float, n: int) -> tuple[int, int, float]:
    """A controller sees the deviation at the middle of step n, less a droop's delay.

    That lies a part of the way between two known steps, or past them if the delay is short.
    Before the fault it is negative, which puts a first crossing in its place.
    """
    place = n + 0.5 - steps_late
    earlier = max(0, min(int(place), n - 1))
    return earlier, earlier + 1, place - earlier


@_compiled
def _droop(
    curves: tuple[Floats, Floats],
    k: int,
    most_change: float,
    share: float,
    seen_before: float,
    seen: float,
) -> _Step:
    """It follows its curve, but its share changes by at most so much in a step."""
    corners_hz, shares = curves
    passed = 0
    while corners_hz[k, passed] < seen:
        passed += 1
    slope, asked = 0.0, shares[k, 0]
    if passed:
        width_hz = corners_hz[k, passed] - corners_hz[k, passed - 1]
        slope = (shares[k, passed] - shares[k, passed - 1]) / width_hz
        asked = shares[k, passed - 1] + slope * (seen - corners_hz[k, passed - 1])
    if most_change == np.inf:
        return _Step(asked, 0.0, slope, 0.0)

    if asked < share - most_change:
        return _Step(share - most_change, 1.0, 0.0, 0.0)
    step = _Step(asked, 0.0, slope, 0.0)
    if asked > share + most_change:
        step = _Step(share + most_change, 1.0, 0.0, 0.0)
    # The curve may have begun to outrun the limit at a corner within this step.
    while passed and corners_hz[k, passed - 1] >= seen_before:
        passed -= 1
        since = _crossing(corners_hz[k, passed], seen_before, seen, most_change)
        if share <= shares[k, passed] and shares[k, passed] + since.state < step.state:
            step = _Step(shares[k, passed] + since.state, 0.0, since.by_seen, since.by_seen_before)
    return step


@_compiled
def _running(
    stop_s: float, step_s: float, n: int, state: float, is_droop: bool
) -> tuple[float, float]:
    """The part of step n before a controller stops, and the slope of that part by its state."""
    if stop_s == np.inf:
        return 1.0, 0.0
    part = (stop_s - (n * step_s if is_droop else state - step_s / 2)) / step_s
    return min(max(part, 0.0), 1.0), -1 / step_s if 0 < part < 1 and not is_droop else 0.0


@_compiled
def _relay(
    trigger_hz: float, step_s: float, since_s: float, seen_before: float, seen: float
) -> _Step:
    if since_s == -np.inf and seen >= trigger_hz:
        return _crossing(trigger_hz, seen_before, seen, step_s)
    return _Step(since_s + step_s, 1.0, 0.0, 0.0)


@_compiled
def _crossing(level_hz: float, before_hz: float, after_hz: float, per_step: float) -> _Step:
    """`per_step` times the part of a step that has passed since the deviation reached a level."""
    rise_hz = after_hz - before_hz
    part = (after_hz - level_hz) / rise_hz
    return _Step(per_step * part, 0.0, per_step * (1 - part) / rise_hz, per_step * part / rise_hz)


@_compiled
def _ramp(since_s: float, ramp_s: float) -> tuple[float, float]:
    """A ramp's share, and the integral of that, so long after it starts."""
    if since_s <= 0:
        return 0.0, 0.0
    if since_s >= ramp_s:
        return 1.0, since_s - ramp_s / 2
    return since_s / ramp_s, since_s**2 / (2 * ramp_s)
