"""The auction's integrator: the swing equation in fixed steps, compiled with numba.

    M dx/dt = P - D x - sum over products of R y(t),    M = 2 H / f0

x is the fall in Hz, P the loss in MW, D the damping in MW/Hz, R a product's counted MW and y its
share. x and each y count from where they were before the loss. Each step takes the mean of every
power over it, so the error falls with the square of the step.

`Portfolio` builds the arrays that `integrate` steps through. `adjoint` runs the same steps
backwards, which gives every derivative of the nadir in one pass.

Functions that are called in a loop take plain numbers. Passing them the whole `SwingModel` makes
numba count references to every array at every step, which is six times slower.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import ceil, inf
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numba import njit
from numba.core.caching import FunctionCache
from numpy.typing import NDArray

from clearing.documents.products import Direction, Product, opposite_direction

Floats = NDArray[np.float64]
F = TypeVar("F", bound=Callable[..., object])

# A later dip restarts the count of quiet steps only if it is deeper by this fraction.
_DEEPER = 1e-7
# Frequency is still while it stays this near to one value.
_STILL_HZ = 1e-6
# A lag of this many steps leaves nothing after one step, and stands in for none.
_NO_LAG = 1e-9


class SwingModel(NamedTuple):
    """The equation's coefficients, as plain arrays that numba can take."""

    step_s: float
    momentum: float  # M = 2 H / f0, in MW.s/Hz
    damping: float  # D, in MW/Hz
    ramps_mw: Floats  # the mean power of all plain ramps in each step. The last holds for ever.
    backs_off: bool  # whether ramps give way once frequency is back at its start
    # For each control law:
    mw: Floats
    side: Floats  # -1 for a relay that waits for an overshoot, and otherwise 1
    delay_s: Floats
    ramp_s: Floats
    lag_s: Floats
    stop_s: Floats  # from a relay's trigger, or else from the loss
    start_share: Floats  # what a droop gave before the loss
    trigger_hz: Floats  # NaN for a droop, and 0 for a law that the loss itself starts
    curve_hz: Floats  # a droop's corners on both sides of nominal, padded with infinity
    curve_share: Floats


class Tape(NamedTuple):
    """What `integrate` records for `adjoint`, with a row for each step and a column for each law.

    A droop's state is its share before the lag, and a relay's is the time since its trigger.
    `by_y` is the derivative of the state by y, and `seen` is the deviation that the law sees.
    """

    share: Floats  # the mean over the step
    by_state_before: Floats
    by_seen: Floats
    by_seen_before: Floats
    output_by_state: Floats
    running: Floats  # the part of the step before the law stops
    stop_by_state: Floats  # the derivative of the share by the state, through the time of that stop

    @classmethod
    def zeros(cls, steps: int, laws: int) -> "Tape":
        return cls(*np.zeros((len(cls._fields), steps, laws)))


NO_TAPE = Tape.zeros(0, 0)


class Controllers:
    """The products that are not plain ramps, as arrays with an entry for each control law.

    A droop is one law. A relay is one for each direction that it answers.
    """

    def __init__(self, products: Sequence[Product], direction: Direction) -> None:
        self.products = products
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
        self.curve_hz = np.full((len(curves), width), inf)
        self.curve_share = np.zeros((len(curves), width))
        for row, curve in enumerate(curves):
            self.curve_hz[row, : len(curve)] = [deviation_hz for deviation_hz, _ in curve]
            self.curve_share[row] = curve[-1][1]
            self.curve_share[row, : len(curve)] = [share for _, share in curve]

    def droop_share(self, deviation_hz: float) -> Floats:
        """Return each law's share at this deviation. It is 0 for all but droops."""
        return np.array([np.interp(deviation_hz, *curve) for curve in self._curves])

    def sum_by_product(self, of_laws: Floats) -> Floats:
        return np.bincount(self.product, of_laws, len(self.products)).astype(float)


@dataclass(frozen=True)
class Portfolio:
    """The inertia, damping and response that meet a loss. MW are after `counted_share`."""

    nominal_hz: float
    start_hz: float  # the deviation before the loss, positive on the side that the loss drives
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
        """Whether it holds a droop, a relay or a product that stops, so the whole event counts."""
        return bool(self.controller_mw[self.controllers.may_swing].any())

    @property
    def last_stop_s(self) -> float:
        stop_s = self.controllers.stop_s
        return float(stop_s[(self.law_mw > 0) & (stop_s < inf)].max(initial=0))

    def slowest_reaction_s(self, lags: int) -> float:
        """Return the longest time to react, if a lag takes so many time constants to do so."""
        laws = self.controllers
        reactions_s = (laws.delay_s + laws.ramp_s + lags * laws.lag_s)[self.law_mw > 0]
        return float(reactions_s.max(initial=0))

    def swing_model(self, step_s: float, max_steps: int) -> SwingModel:
        """Build the equation from the start, where droops have settled and relays may be on."""
        laws = self.controllers
        start_share = laws.droop_share(self.start_hz)
        to_go_hz = laws.trigger_hz - laws.side * self.start_hz
        to_go_hz[to_go_hz <= 0] = inf
        # A corner at the start lets `_step_droop` time a droop that is already on its slope.
        curves = laws.curve_hz - self.start_hz, laws.curve_share - start_share[:, None]
        curve_hz, curve_share = (np.column_stack([0 * start_share, each]) for each in curves)
        in_order = np.arange(len(curve_hz))[:, None], curve_hz.argsort(axis=1)
        return SwingModel(
            step_s=step_s,
            momentum=self.momentum,
            damping=float(self.damping_mw_per_hz),
            ramps_mw=self._ramps_mw(step_s, max_steps),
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

    def _ramps_mw(self, step_s: float, max_steps: int) -> Floats:
        """Return the ramps' mean power in each step, until all are at full power."""
        done_s = (self.ramps[:, 1] + self.ramps[:, 2]).max(initial=0)
        times_s = step_s * np.arange(min(ceil(done_s / step_s), max_steps) + 2)
        energy_mws = np.zeros(len(times_s))
        for mw, delay_s, ramp_s in self.ramps:
            since_s = np.maximum(times_s - delay_s, 0)
            share = np.minimum(since_s, ramp_s) / ramp_s if ramp_s else 1.0
            energy_mws += mw * share * (since_s - share * ramp_s / 2)
        return np.diff(energy_mws) / step_s


# The compiled steps


class _TolerantCache(FunctionCache):
    """A cache that compiles again where numba's own raises: on a damaged file or a failed write."""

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
    """Compile at the first call, which takes seconds, and cache that if a folder is writable."""
    # With numpy's error model, a step's rate limit divides by 0 to infinity.
    compiled = njit(function, inline="always", error_model="numpy")
    with suppress(RuntimeError):
        # `cache=True` sets this attribute to numba's own class.
        compiled._cache = _TolerantCache(function)  # type: ignore[no-untyped-call]
    return cast(F, compiled)


class _LawStep(NamedTuple):
    """A law's next state, and its derivatives as in `Tape`."""

    state: float
    by_state_before: float
    by_seen: float
    by_seen_before: float


@_compiled
def integrate(
    model: SwingModel,
    loss_mw: float,
    x: Floats,
    quiet_steps: int,
    still_steps: int,
    within_hz: tuple[float, float],
    tape: Tape,
) -> tuple[int, int]:
    """Fill `x` with the fall at each step, and return the deepest step and the last.

    The run ends when `x` is full, or leaves `within_hz`. Once the ramps are done, it also ends
    `quiet_steps` after the nadir, or when frequency has been still for `still_steps`.
    """
    step_s, count, is_taped = model.step_s, len(model.mw), len(tape.share) > 0
    keep, gain = _trapezium_factors(model)
    curves = model.curve_hz, model.curve_share
    fade, mean_fade = _lag_decay(model)
    seen, lagged, energy_s = np.zeros(count), np.zeros(count), np.zeros(count)
    state = np.where(model.trigger_hz > 0, -np.inf, 0.0)
    state[model.trigger_hz == 0] = -step_s / 2  # triggered by the loss itself
    delivered, delay_steps = np.zeros(count), _delay_in_steps(model)
    deepest, last_deeper, last_move, last_ramp = 0, 0, 0, len(model.ramps_mw) - 1
    x[0], x[1] = 0.0, gain * (loss_mw - model.ramps_mw[0])  # until the first step is taken
    for k in range(count):
        seen[k] = model.side[k] * _seen_between(delay_steps[k], -1)[2] * x[1]
    for n in range(len(x) - 1):
        power_mw = by_clock_mw = model.ramps_mw[min(n, last_ramp)]
        for k in range(count):
            if model.mw[k] == 0 and not is_taped:
                continue
            earlier, later, part = _seen_between(delay_steps[k], n)
            now = model.side[k] * (x[earlier] + part * (x[later] - x[earlier]))
            if np.isnan(model.trigger_hz[k]):
                step = _step_droop(curves, k, step_s / model.ramp_s[k], state[k], seen[k], now)
                if part < 0:  # The droop still sees the time before the loss.
                    step = _LawStep(0.0, 0.0, 0.0, 0.0)
                output, output_by_state = step.state, 1.0
            else:
                step = _step_relay(model.trigger_hz[k], step_s, state[k], seen[k], now)
                share, so_far_s = _ramp(step.state + step_s / 2 - model.delay_s[k], model.ramp_s[k])
                output = (so_far_s - energy_s[k]) / step_s
                output_by_state = (share - delivered[k]) / step_s
                delivered[k], energy_s[k] = share, so_far_s
            state[k], seen[k] = step.state, now
            mean = output + (lagged[k] - output) * mean_fade[k]
            lagged[k] = output + (lagged[k] - output) * fade[k]
            running, stop_by_state = _running_part(
                model.stop_s[k], step_s, n, step.state, np.isnan(model.trigger_hz[k])
            )
            stop_by_state *= mean
            mean = running * mean - (1 - running) * model.start_share[k]
            power_mw += model.side[k] * model.mw[k] * mean
            by_clock_mw += (model.trigger_hz[k] == 0) * model.mw[k] * mean
            if is_taped:
                tape.running[n, k], tape.stop_by_state[n, k] = running, stop_by_state
                tape.share[n, k], tape.output_by_state[n, k] = mean, output_by_state
                tape.by_state_before[n, k] = step.by_state_before
                tape.by_seen[n, k], tape.by_seen_before[n, k] = step.by_seen, step.by_seen_before
        x[n + 1] = keep * x[n] + gain * (loss_mw - power_mw)
        if model.backs_off and x[n + 1] < 0:
            x[n + 1] = min(0.0, x[n + 1] + gain * by_clock_mw)
        if x[n + 1] > x[last_deeper] * (1 + _DEEPER):
            last_deeper = n + 1
        if x[n + 1] > x[deepest]:
            deepest = n + 1
        last_move = n + 1 if abs(x[n + 1] - x[last_move]) > _STILL_HZ else last_move
        if (
            not within_hz[0] <= x[n + 1] <= within_hz[1]
            or n > max(last_deeper, last_ramp) + quiet_steps
            or n > max(last_move, last_ramp) + still_steps
        ):
            return deepest, n + 1
    return deepest, len(x) - 1


@_compiled
def adjoint(model: SwingModel, tape: Tape, by_x: Floats) -> Floats:
    """Return the nadir's derivative by the loss in each step, with the controllers' feedback.

    `by_x` is its derivative by each step's fall, and is overwritten. Here `by_y` is always the
    nadir's derivative by y. This holds for a first swing, in which nothing backs off and no
    relay answers an overshoot.
    """
    count, steps = len(model.mw), len(by_x) - 1
    keep, gain = _trapezium_factors(model)
    fade, mean_fade = _lag_decay(model)
    by_loss, delay_steps = np.zeros(steps), _delay_in_steps(model)
    by_state, by_seen, by_lagged = np.zeros(count), np.zeros(count), np.zeros(count)
    for n in range(steps - 1, -1, -1):
        by_loss[n] = gain * by_x[n + 1]
        by_x[n] += keep * by_x[n + 1]
        for k in range(count):
            by_share = -model.mw[k] * by_loss[n]
            by_mean = by_share * tape.running[n, k]
            by_output = by_mean * (1 - mean_fade[k]) + by_lagged[k] * (1 - fade[k])
            by_lagged[k] = by_mean * mean_fade[k] + by_lagged[k] * fade[k]
            by_state[k] += by_output * tape.output_by_state[n, k]
            by_state[k] += by_share * tape.stop_by_state[n, k]
            by_now = by_seen[k] + by_state[k] * tape.by_seen[n, k]
            by_seen[k] = by_state[k] * tape.by_seen_before[n, k]
            by_state[k] *= tape.by_state_before[n, k]
            earlier, later, part = _seen_between(delay_steps[k], n)
            by_x[earlier] += by_now * (1 - part)
            by_x[later] += by_now * part
    return by_loss


@_compiled
def _trapezium_factors(model: SwingModel) -> tuple[float, float]:
    """Return `keep` and `gain` in `next x = keep x + gain (P - response)`."""
    half_damping = model.damping * model.step_s / 2
    stiffness = model.momentum + half_damping
    return (model.momentum - half_damping) / stiffness, model.step_s / stiffness


@_compiled
def _lag_decay(model: SwingModel) -> tuple[Floats, Floats]:
    """Return the part of each lag's gap to its input that is left after a step, and on average."""
    steps_per_lag = model.lag_s / model.step_s
    fade = np.exp(-1 / np.maximum(steps_per_lag, _NO_LAG))
    return fade, (1 - fade) * steps_per_lag


@_compiled
def _delay_in_steps(model: SwingModel) -> Floats:
    """Return how late each law sees frequency. A relay sees it at once, and then waits."""
    return np.isnan(model.trigger_hz) * model.delay_s / model.step_s


@_compiled
def _seen_between(delay_steps: float, n: int) -> tuple[int, int, float]:
    """Locate the middle of step n less a delay, as two known steps and a part of the way between.

    The part is over 1 if the delay is short. Before the loss it is negative, so that the first
    crossing of a corner is still timed correctly.
    """
    place = n + 0.5 - delay_steps
    earlier = max(0, min(int(place), n - 1))
    return earlier, earlier + 1, place - earlier


@_compiled
def _step_droop(
    curves: tuple[Floats, Floats],
    k: int,
    max_change: float,
    share: float,
    seen_before: float,
    seen: float,
) -> _LawStep:
    """Move droop k's share towards its curve, by at most `max_change`."""
    corners_hz, shares = curves
    passed = 0
    while corners_hz[k, passed] < seen:
        passed += 1
    slope, setpoint = 0.0, shares[k, 0]
    if passed:
        width_hz = corners_hz[k, passed] - corners_hz[k, passed - 1]
        slope = (shares[k, passed] - shares[k, passed - 1]) / width_hz
        setpoint = shares[k, passed - 1] + slope * (seen - corners_hz[k, passed - 1])
    if max_change == np.inf:
        return _LawStep(setpoint, 0.0, slope, 0.0)

    if setpoint < share - max_change:
        return _LawStep(share - max_change, 1.0, 0.0, 0.0)
    step = _LawStep(setpoint, 0.0, slope, 0.0)
    if setpoint > share + max_change:
        step = _LawStep(share + max_change, 1.0, 0.0, 0.0)
    # The curve may have begun to outrun the limit at a corner within this step.
    while passed and corners_hz[k, passed - 1] >= seen_before:
        passed -= 1
        since = _crossing(corners_hz[k, passed], seen_before, seen, max_change)
        if share <= shares[k, passed] and shares[k, passed] + since.state < step.state:
            step = _LawStep(
                shares[k, passed] + since.state, 0.0, since.by_seen, since.by_seen_before
            )
    return step


@_compiled
def _running_part(
    stop_s: float, step_s: float, n: int, state: float, is_droop: bool
) -> tuple[float, float]:
    """Return the part of step n before a law stops, and that part's derivative by the state."""
    if stop_s == np.inf:
        return 1.0, 0.0
    part = (stop_s - (n * step_s if is_droop else state - step_s / 2)) / step_s
    return min(max(part, 0.0), 1.0), -1 / step_s if 0 < part < 1 and not is_droop else 0.0


@_compiled
def _step_relay(
    trigger_hz: float, step_s: float, since_s: float, seen_before: float, seen: float
) -> _LawStep:
    """Advance the time since a relay's trigger, which is minus infinity until it trips."""
    if since_s == -np.inf and seen >= trigger_hz:
        return _crossing(trigger_hz, seen_before, seen, step_s)
    return _LawStep(since_s + step_s, 1.0, 0.0, 0.0)


@_compiled
def _crossing(level_hz: float, before_hz: float, after_hz: float, per_step: float) -> _LawStep:
    """Return `per_step` times the part of a step since the deviation reached a level."""
    rise_hz = after_hz - before_hz
    part = (after_hz - level_hz) / rise_hz
    return _LawStep(
        per_step * part, 0.0, per_step * (1 - part) / rise_hz, per_step * part / rise_hz
    )


@_compiled
def _ramp(since_s: float, ramp_s: float) -> tuple[float, float]:
    """Return a ramp's share and the integral of that share, `since_s` after it starts."""
    if since_s <= 0:
        return 0.0, 0.0
    if since_s >= ramp_s:
        return 1.0, since_s - ramp_s / 2
    return since_s / ramp_s, since_s**2 / (2 * ramp_s)
