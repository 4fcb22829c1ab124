"""The auction's integrator: the swing equation in fixed steps, compiled with numba.

    M dx/dt = P - D x - sum over products of R y(t),    M = 2 H / f0

x is the fall in Hz, P the loss in MW, D the damping in MW/Hz, R a product's counted MW and y its
share. x and each y count from where they were before the loss. Each step takes the mean of every
power over it, so the error falls with the square of the step.

`Portfolio` builds the arrays that `integrate` steps through. `adjoint` runs the same steps
backwards, which gives every derivative of the nadir in one pass.

For most of an event most laws are at rest: a droop is on a flat part of its curve, or a relay is
waiting. Such a law is not stepped until frequency leaves the band in which it would do nothing.
That changes no digit of the result.

Functions that are called in a loop take plain numbers, or one law's record. Passing them the whole
`SwingModel` makes numba count references to every array at every step, which is six times slower.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from math import ceil, inf
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numba import njit
from numba.core.caching import FunctionCache
from numpy.typing import NDArray

from clearing.caching import cached_property
from clearing.documents.products import Direction, Product, opposite_direction

Floats = NDArray[np.float64]
F = TypeVar("F", bound=Callable[..., object])

# A later dip restarts the count of quiet steps only if it is deeper by this fraction.
_DEEPER = 1e-7
# Frequency is still while it stays this near to one value.
_STILL_HZ = 1e-6
# A lag of this many steps leaves nothing after one step, and stands in for none.
_NO_LAG = 1e-9
# The laws are tested for rest once in this many steps.
_REST_TEST_STEPS = 64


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


# What `integrate` records for `adjoint`, in a row for each step and a column for each law.
# `by_y` is the derivative of the law's state by y.
TAPE = np.dtype(
    [
        ("share", float),  # the mean over the step
        ("by_state_before", float),
        ("by_seen", float),
        ("by_seen_before", float),
        ("output_by_state", float),
        ("running", float),  # the part of the step before the law stops
        ("stop_by_state", float),  # the share's derivative by the state, through that stop's time
    ]
)
Tape = NDArray[np.void]

# One law during a run. A record is far quicker to step than an entry in each of many arrays.
_LAW = np.dtype(
    [
        *((name, float) for name in ("mw", "side", "delay_s", "ramp_s", "stop_s", "trigger_hz")),
        ("start_share", float),
        ("delay_steps", float),  # how late it sees frequency. A relay sees it at once, then waits.
        ("max_change", float),  # of a droop's share in one step
        ("fade", float),  # the part of the lag's gap to its input that is left after a step
        ("mean_fade", float),  # the same, on average over the step
        ("state", float),  # a droop's share before the lag, or the time since a relay's trigger
        ("seen", float),  # the deviation that it saw in the last step
        ("delivered", float),  # a relay's share before the lag
        ("energy_s", float),  # the integral of that share
        ("lagged", float),  # the share after the lag
        ("share", float),  # the mean over the last step
        ("power_mw", float),  # the same in MW, against the loss
        # A droop is on the straight segment of its curve between these falls. A relay waits there.
        ("above_hz", float),
        ("below_hz", float),
        *((name, float) for name in ("corner_hz", "corner_share", "slope")),  # of that segment
        ("is_droop", bool),
        ("is_resting", bool),
    ],
    align=True,
)
Law = Any  # numba gives a record's fields as attributes.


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
        self.droop_share = cache(self._find_droop_share)
        self.from_start = cache(self._shift_to_start)

    def _find_droop_share(self, deviation_hz: float) -> Floats:
        """Return each law's share at this deviation. It is 0 for all but droops."""
        return np.array([np.interp(deviation_hz, *curve) for curve in self._curves])

    def _shift_to_start(self, start_hz: float) -> tuple[Floats, Floats, Floats]:
        """Return the triggers, and the curves' deviations and shares, counted from this start."""
        start_share = self.droop_share(start_hz)
        to_go_hz = self.trigger_hz - self.side * start_hz
        to_go_hz[to_go_hz <= 0] = inf
        # A corner at the start times the first step of a droop that is already on its slope.
        curves = self.curve_hz - start_hz, self.curve_share - start_share[:, None]
        curve_hz, curve_share = (np.column_stack([0 * start_share, each]) for each in curves)
        in_order = np.arange(len(curve_hz))[:, None], curve_hz.argsort(axis=1)
        trigger_hz = np.where(self.trigger_hz == 0, 0.0, to_go_hz)
        return trigger_hz, curve_hz[in_order], curve_share[in_order]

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

    @cached_property
    def law_mw(self) -> Floats:
        return self.controller_mw[self.controllers.product]

    @property
    def may_swing(self) -> bool:
        """Whether it holds a droop, a relay or a product that stops, so the whole event counts."""
        return bool(self.controller_mw[self.controllers.may_swing].any())

    @cached_property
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
        trigger_hz, curve_hz, curve_share = laws.from_start(self.start_hz)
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
            start_share=laws.droop_share(self.start_hz),
            trigger_hz=trigger_hz,
            curve_hz=curve_hz,
            curve_share=curve_share,
        )

    def _ramps_mw(self, step_s: float, max_steps: int) -> Floats:
        """Return the ramps' mean power in each step, until all are at full power."""
        if not len(self.ramps):
            return np.zeros(1)
        done_s = (self.ramps[:, 1] + self.ramps[:, 2]).max()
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
    compiled = njit(function, forceinline=True, error_model="numpy")
    with suppress(RuntimeError):
        # `cache=True` sets this attribute to numba's own class.
        compiled._cache = _TolerantCache(function)  # type: ignore[no-untyped-call]
    return cast(F, compiled)


class _LawStep(NamedTuple):
    """A law's next state, and its derivatives as in `TAPE`."""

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
    tape: Tape | None,
) -> tuple[int, int]:
    """Fill `x` with the fall at each step, and return the deepest step and the last.

    The run ends when `x` is full, or leaves `within_hz`. Once the ramps are done, it also ends
    `quiet_steps` after the nadir, or when frequency has been still for `still_steps`.
    """
    step_s, laws = model.step_s, _laws_at_start(model)
    keep, gain = _trapezium_factors(model)
    fall_hz, last_ramp = 0.0, len(model.ramps_mw) - 1
    deepest = deeper = moved = 0, 0.0  # the last step at which frequency was so, and its fall
    x[0], x[1] = 0.0, gain * (loss_mw - model.ramps_mw[0])  # until the first step is taken
    awake, count = np.empty(len(laws), np.uintp), 0
    next_test, above_hz, below_hz = 0, -np.inf, np.inf
    for n in range(len(x) - 1):
        if n >= next_test:
            count, above_hz, below_hz = _find_awake(laws, x, n, awake, tape is not None)
            next_test = n + _REST_TEST_STEPS
        _repeat_resting(laws, tape, n)
        power_mw = by_clock_mw = model.ramps_mw[np.uintp(min(n, last_ramp))]
        for place in range(count):
            k = awake[place]
            law = laws[k]
            seen, is_before_loss = _seen(law, x, n)
            if not law.is_droop:
                step = _step_relay(law, seen, step_s)
            elif is_before_loss:
                step = _LawStep(0.0, 0.0, 0.0, 0.0)
            elif law.above_hz < seen <= law.below_hz:
                step = _step_droop(law, seen)
            else:
                step = _step_droop_past_corners(law, model.curve_hz[k], model.curve_share[k], seen)
            _deliver(law, step, step_s, n, None if tape is None else tape[n, k])
            law.seen = seen
            by_clock_mw += law.power_mw if law.trigger_hz == 0 else 0.0
        for at in range(len(laws)):
            power_mw += laws[at].power_mw

        before_hz, fall_hz = fall_hz, keep * fall_hz + gain * (loss_mw - power_mw)
        if fall_hz < 0 and model.backs_off:
            fall_hz = min(0.0, fall_hz + gain * by_clock_mw)
        x[n + 1] = fall_hz
        next_test = next_test if _stays_between(above_hz, below_hz, before_hz, fall_hz) else 0
        deepest = (n + 1, fall_hz) if fall_hz > deepest[1] else deepest
        deeper = (n + 1, fall_hz) if fall_hz > deeper[1] * (1 + _DEEPER) else deeper
        moved = (n + 1, fall_hz) if abs(fall_hz - moved[1]) > _STILL_HZ else moved
        if (
            not within_hz[0] <= fall_hz <= within_hz[1]
            or n > max(deeper[0], last_ramp) + quiet_steps
            or n > max(moved[0], last_ramp) + still_steps
        ):
            return deepest[0], n + 1
    return deepest[0], len(x) - 1


@_compiled
def adjoint(model: SwingModel, tape: Tape, by_x: Floats) -> Floats:
    """Return the nadir's derivative by the loss in each step, with the controllers' feedback.

    `by_x` is its derivative by each step's fall, and is overwritten. Here `by_y` is always the
    nadir's derivative by y. This holds for a first swing, in which nothing backs off and no
    relay answers an overshoot.
    """
    laws, steps = _laws_at_start(model), len(by_x) - 1
    keep, gain = _trapezium_factors(model)
    by_loss, count = np.zeros(steps), len(laws)
    by_state, by_seen, by_lagged = np.zeros(count), np.zeros(count), np.zeros(count)
    for n in range(steps - 1, -1, -1):
        by_loss[n] = by_loss_now = gain * by_x[n + 1]
        by_x[n] += keep * by_x[n + 1]
        for k in range(count):
            law, taped = laws[k], tape[n, k]
            by_share = -law.mw * by_loss_now
            by_mean = by_share * taped.running
            by_output = by_mean * (1 - law.mean_fade) + by_lagged[k] * (1 - law.fade)
            by_lagged[k] = by_mean * law.mean_fade + by_lagged[k] * law.fade
            by_new_state = by_state[k] + by_output * taped.output_by_state
            by_new_state += by_share * taped.stop_by_state
            by_now = by_seen[k] + by_new_state * taped.by_seen
            by_seen[k] = by_new_state * taped.by_seen_before
            by_state[k] = by_new_state * taped.by_state_before
            if by_now:
                earlier, later, part = _seen_between(law.delay_steps, n)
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
def _laws_at_start(model: SwingModel) -> Sequence[Law]:
    laws: Any = np.zeros(len(model.mw), _LAW)
    for k, law in enumerate(laws):
        law.mw, law.side, law.trigger_hz = model.mw[k], model.side[k], model.trigger_hz[k]
        law.delay_s, law.ramp_s, law.stop_s = model.delay_s[k], model.ramp_s[k], model.stop_s[k]
        law.start_share, law.max_change = model.start_share[k], model.step_s / law.ramp_s
        steps_per_lag = model.lag_s[k] / model.step_s
        law.fade = np.exp(-1 / max(steps_per_lag, _NO_LAG))
        law.mean_fade = (1 - law.fade) * steps_per_lag
        law.is_droop = np.isnan(law.trigger_hz)
        if law.is_droop:
            law.delay_steps = law.delay_s / model.step_s
        elif law.trigger_hz == 0:  # The loss itself starts it.
            law.state = -model.step_s / 2
        else:
            law.state, law.above_hz, law.below_hz = -np.inf, -np.inf, law.trigger_hz
            if law.side < 0:
                law.above_hz, law.below_hz = -law.trigger_hz, np.inf
    return laws  # type: ignore[no-any-return]


@_compiled
def _find_awake(
    laws: Sequence[Law], x: Floats, n: int, awake: NDArray[np.uintp], is_taped: bool
) -> tuple[int, float, float]:
    """List in `awake` the laws to step from step n on.

    Return their number, and the falls between which the others may rest.
    """
    count, above_hz, below_hz = 0, -np.inf, np.inf
    for k in range(len(laws)):
        law = laws[k]
        if law.mw == 0 and not is_taped:
            continue
        was_resting = law.is_resting
        law.is_resting = (
            n > 0
            and _stays_between(law.above_hz, law.below_hz, x[n - 1], x[n])
            and (was_resting or _has_settled(law, x, n))
        )
        if law.is_resting:
            above_hz, below_hz = max(above_hz, law.above_hz), min(below_hz, law.below_hz)
            continue
        if was_resting or n == 0:
            law.seen = _seen(law, x, n - 1)[0]
        awake[count] = k
        count += 1
    return count, above_hz, below_hz


@_compiled
def _repeat_resting(laws: Sequence[Law], tape: Tape | None, n: int) -> None:
    """Record step n of the laws that are at rest."""
    if tape is not None:
        for k in range(len(laws)):
            if laws[k].is_resting:
                tape[n, k] = tape[n - 1, k]


@_compiled
def _has_settled(law: Law, x: Floats, n: int) -> bool:
    """Whether the law gives a constant share, and nothing that it has yet to see changes that."""
    if not law.is_droop:
        return bool(law.state == -np.inf)
    if law.slope or law.stop_s < np.inf or not law.state == law.share == law.corner_share:
        return False
    if law.mean_fade and law.lagged != law.state:
        return False
    for step in range(_seen_between(law.delay_steps, n - 1)[0], n):
        if not law.above_hz < x[step] < law.below_hz:
            return False
    return True


@_compiled
def _stays_between(above_hz: float, below_hz: float, before_hz: float, fall_hz: float) -> bool:
    """Whether the fall is within these now and a step on, as a law with little delay sees ahead."""
    return above_hz < fall_hz < below_hz and above_hz < 2 * fall_hz - before_hz < below_hz


@_compiled
def _seen(law: Law, x: Floats, n: int) -> tuple[float, bool]:
    """Return the deviation that a law sees in step n, and whether that is from before the loss."""
    earlier, later, part = _seen_between(law.delay_steps, n)
    return law.side * (x[earlier] + part * (x[later] - x[earlier])), part < 0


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
def _step_droop(law: Law, seen: float) -> _LawStep:
    """Move a droop's share towards its curve, by at most `max_change`."""
    setpoint = law.corner_share + law.slope * (seen - law.corner_hz)
    if setpoint < law.state - law.max_change:
        return _LawStep(law.state - law.max_change, 1.0, 0.0, 0.0)
    if setpoint > law.state + law.max_change:
        return _LawStep(law.state + law.max_change, 1.0, 0.0, 0.0)
    return _LawStep(setpoint, 0.0, law.slope, 0.0)


@_compiled
def _step_droop_past_corners(law: Law, corners_hz: Floats, shares: Floats, seen: float) -> _LawStep:
    """Step a droop that has moved to another segment of its curve."""
    passed = int(np.searchsorted(corners_hz, seen))
    last = max(passed - 1, 0)
    law.corner_hz, law.corner_share = corners_hz[last], shares[last]
    law.above_hz, law.below_hz, law.slope = -np.inf, corners_hz[passed], 0.0
    if passed:
        law.above_hz = law.corner_hz
        law.slope = (shares[passed] - law.corner_share) / (law.below_hz - law.above_hz)
    step = _step_droop(law, seen)
    # The curve may have begun to outrun the rate limit at a corner within this step.
    while passed and corners_hz[passed - 1] >= law.seen and law.max_change < np.inf:
        passed -= 1
        since = _crossing(corners_hz[passed], law.seen, seen, law.max_change)
        if law.state <= shares[passed] and shares[passed] + since.state < step.state:
            step = _LawStep(shares[passed] + since.state, 0.0, since.by_seen, since.by_seen_before)
    return step


@_compiled
def _step_relay(law: Law, seen: float, step_s: float) -> _LawStep:
    """Advance the time since a relay's trigger, which is minus infinity until it trips."""
    if law.state == -np.inf and seen >= law.trigger_hz:
        return _crossing(law.trigger_hz, law.seen, seen, step_s)
    return _LawStep(law.state + step_s, 1.0, 0.0, 0.0)


@_compiled
def _deliver(law: Law, step: _LawStep, step_s: float, n: int, taped: Any) -> None:
    """Turn a law's new state into its power in step n, through any ramp, lag and stop."""
    output, output_by_state = step.state, 1.0
    if not law.is_droop:
        share, so_far_s = _ramp(step.state + step_s / 2 - law.delay_s, law.ramp_s)
        output = (so_far_s - law.energy_s) / step_s
        output_by_state = (share - law.delivered) / step_s
        law.delivered, law.energy_s = share, so_far_s
    mean, running, stop_by_state = output, 1.0, 0.0
    if law.mean_fade > 0:
        mean = output + (law.lagged - output) * law.mean_fade
        law.lagged = output + (law.lagged - output) * law.fade
    if law.stop_s < np.inf:
        running, stop_by_state = _running_part(law, step_s, n, step.state)
        stop_by_state *= mean
        mean = running * mean - (1 - running) * law.start_share
    law.state, law.share, law.power_mw = step.state, mean, law.side * law.mw * mean
    if taped is not None:
        taped.running, taped.stop_by_state = running, stop_by_state
        taped.share, taped.output_by_state = mean, output_by_state
        taped.by_state_before = step.by_state_before
        taped.by_seen, taped.by_seen_before = step.by_seen, step.by_seen_before


@_compiled
def _running_part(law: Law, step_s: float, n: int, state: float) -> tuple[float, float]:
    """Return the part of step n before a law stops, and that part's derivative by the state."""
    part = (law.stop_s - (n * step_s if law.is_droop else state - step_s / 2)) / step_s
    return min(max(part, 0.0), 1.0), -1 / step_s if 0 < part < 1 and not law.is_droop else 0.0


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
