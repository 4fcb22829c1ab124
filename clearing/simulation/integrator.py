"""The simulator's integrator. It shares no code with the auction's, so each checks the other.

    M dx/dt = loss - D x - power that the services have added,    M = 2 H / f0

`x` is the fall from the starting frequency in Hz, and `D` is the damping in MW/Hz. A rise is the
mirror image of a fall. Each step is implicit and balances energy exactly.

A basic step takes `x` as a straight line, and is a fixed part of the time since the last loss.
So the work hardly depends on the controllers, even on those that switch without end.
Where no controller has a trigger, a rate limit or a stop, a step takes `x` as a cubic, and is as
long as its error estimate allows. That is exact for ramps, and of the fourth order for droops.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from math import expm1, inf
from typing import Any, NamedTuple

import numpy as np

from clearing.caching import cached_property
from clearing.model.arrays import Floats, Mask
from clearing.simulation.controllers import ControlLaw, DroopLaw, State, control_laws
from clearing.simulation.scenario import LaterLoss, Ramp, Scenario, Service, SimulationError

DEFAULT_MAX_WORK = 5_000_000

# A basic step is this part of the time since the last loss.
_STEP_PART = 1e-3
# The first steps are this long, or less if frequency would move by over `_FIRST_STEP_HZ` in one.
_FIRST_STEP_S, _FIRST_STEP_HZ, _SHORTEST_STEP_S = 1e-3, 1e-3, 1e-7
# During the event, basic steps are at most this long while over this part of the loss is unmet.
_SWINGING_STEP_S, _SWINGING_FROM = 0.05, 1e-4
# Before the nadir, a basic step is cut into pieces if a relay trips in it, or if the imbalance
# jumps by this part of the loss or of itself.
_JUMP_OF_LOSS, _JUMP_OF_ITSELF, _PIECES = 0.02, 0.2, 30
# An implicit basic step is solved to this part of the fall that the whole loss would cause in it.
_IMPLICIT_TOLERANCE = 1e-4

# In a cubic step, the trapezium rule may miss the fall by this part of the nadir, and a
# controller's mean power by this part of its size. The step's own error is far smaller.
_FALL_TOLERANCE, _POWER_TOLERANCE = 1e-6, 1e-4
# What a controller sees in a cubic step may bulge from a straight line by this part of the nadir.
# Otherwise a long step could pass over a brief dip beyond an idle droop's deadband.
_BULGE_TOLERANCE = 1e-4
# An implicit cubic step is solved by at most this many fixed-point iterations.
_MAX_ITERATIONS = 5
# The next cubic step is between these multiples of the last one that was tried.
_LEAST_GROWTH, _MOST_GROWTH = 0.2, 3.0
# Once a cubic step is too short to try, its length grows by this factor with each basic step.
_RETRY_GROWTH = 1.1

# Once the fall is arrested, a later dip is the nadir only if it is deeper by this part, or where
# droops take cubic steps, by their tolerance.
_DEEPER = 1e-7
# The fall is arrested once under this part of the loss is unmet: with controllers, and without.
_ARRESTED_WITHIN, _ARRESTED_WITHIN_EXACT = 1e-6, 1e-9
# This many steps of a control law count as one evaluation of the swing equation.
_LAW_STEPS_PER_EVALUATION = 3


_Pair = tuple[float, float]


class WorkBudget:
    """A bound on the evaluations of the swing equation, which a scenario alone does not show."""

    def __init__(self, allowed: int) -> None:
        self._allowed, self._spent = allowed, 0

    def spend(self, evaluations: int) -> None:
        self._spent += evaluations
        if self._spent > self._allowed:
            raise SimulationError(
                f"the simulation needs more than {self._allowed:,} evaluations: shorten "
                "duration_s, or use fewer services"
            )


class Nadir(NamedTuple):
    time_s: float
    fall_hz: float
    arrested: bool


class _Segment(NamedTuple):
    """A span of time in which the ramps' total, less the later losses, is one straight line."""

    start_s: float
    end_s: float
    start_mw: float
    end_mw: float

    def power_mw(self, time_s: float) -> float:
        part = (time_s - self.start_s) / (self.end_s - self.start_s)
        return self.start_mw + part * (self.end_mw - self.start_mw)

    def step_end_s(self, start_s: float, span_s: float) -> float:
        """Return where a step ends. It takes in any sliver that would be left of the segment."""
        return self.end_s if self.end_s < start_s + 1.5 * span_s else start_s + span_s


class _Step(NamedTuple):
    start_s: float
    end_s: float
    start_hz: float
    end_hz: float
    outcomes: list[tuple[State, float]]  # each law's final state and mean power
    rates: tuple[float, float] | None = None  # of a cubic step: dx/dt at each end, in Hz/s
    ramp_share: float = 1.0  # the part of their power that ideal ramps give, as they back off

    @property
    def mean_rate(self) -> float:
        return (self.end_hz - self.start_hz) / (self.end_s - self.start_s)

    def fall_hz(self, time_s: float) -> float:
        """Interpolate the fall: along the chord, or by the Hermite cubic."""
        start_s, end_s, start_hz, end_hz, _, rates, _ = self
        span_s, change_hz = end_s - start_s, end_hz - start_hz
        part = (time_s - start_s) / span_s
        if rates is None:
            return start_hz + part * change_hz
        early_hz, late_hz = rates[0] * span_s - change_hz, rates[1] * span_s - change_hz
        return start_hz + part * (change_hz + (1 - part) * (early_hz - part * (early_hz + late_hz)))


class Trajectory:
    """One run of a scenario. It is integrated when made, and can be read up to `end_s`."""

    def __init__(self, scenario: Scenario, work: WorkBudget) -> None:
        self._scenario, self._work = scenario, work
        self._momentum = 2 * scenario.inertia_mws / scenario.nominal_frequency_hz
        self._damping = scenario.damping_mw_per_hz
        self._start_deviation_hz = start_hz = scenario.start_deviation_hz
        all_losses_mw = scenario.loss_mw + sum(abs(each.loss_mw) for each in scenario.later_losses)
        self._size_mw = all_losses_mw or 1.0

        self._ramps = [each for each in scenario.services if isinstance(each, Ramp)]
        self._laws: list[ControlLaw] = []
        self._laws_of_service: dict[str, range] = {}
        for each in scenario.services:
            if not isinstance(each, Ramp):
                first = len(self._laws)
                self._laws += control_laws(each, start_hz, scenario.direction)
                self._laws_of_service[each.name] = range(first, len(self._laws))
        self._clocked_laws = [k for k, law in enumerate(self._laws) if law.follows_clock]
        # Ideal ramps stand for governors. Beside controllers, they back off once frequency is back.
        self._backs_off = scenario.may_swing
        unmet_share = _ARRESTED_WITHIN if self._laws else _ARRESTED_WITHIN_EXACT
        self._arrested_rate = unmet_share * self._size_mw / self._momentum

        self.end_s = scenario.run_length_s
        self.rocof_hz_per_s = scenario.loss_mw / self._momentum
        self.nadir = Nadir(0.0, 0.0, arrested=scenario.loss_mw == 0)

        first_s = min(_FIRST_STEP_S, _FIRST_STEP_HZ * self._momentum / self._size_mw)
        self._first_span_s = max(min(first_s, _STEP_PART * self.end_s), _SHORTEST_STEP_S)
        self._is_smooth = all(law.is_smooth for law in self._laws)
        self._deeper = _FALL_TOLERANCE if self._laws and self._is_smooth else _DEEPER
        self._cubic_span_s = self._first_span_s
        # The first entry of each list stands for the steady state before the loss.
        self._last = _Step(-1.0, 0.0, 0.0, 0.0, [(law.start, 0.0) for law in self._laws])
        self._steps, self._ends_s = [self._last], [0.0]
        self._points = [(0.0, 0.0)]  # the time and fall at each step's end and each turning point
        self._imbalance_mw = scenario.loss_mw  # the mean over the last step
        self._integrate()

    def fall_hz(self, time_s: Floats) -> Floats:
        """Return the fall from the starting frequency at each time."""
        time_s = time_s.clip(0, self.end_s)
        steps = (self._steps[at] for at in np.searchsorted(self._ends_s, time_s).tolist())
        return np.array([step.fall_hz(at) for step, at in zip(steps, time_s.tolist(), strict=True)])

    def fall_range_hz(self, from_s: float = 0.0) -> tuple[float, float]:
        """Return the least and the greatest fall from this time on, or else the last fall twice."""
        falls_hz = [hz for time_s, hz in self._points if from_s <= time_s <= self.end_s]
        # The last step may run past `end_s`, where frequency reached 0 Hz.
        falls_hz += self.fall_hz(np.array([from_s, self.end_s])).tolist()
        return min(falls_hz), max(falls_hz)

    def power_mw(self, service: Service, time_s: Floats) -> Floats:
        """Return the power that a service has added since the loss, at each time."""
        steps, (ends_s, is_cubic, knots_s, ramp_shares) = self._steps, self._step_arrays
        ramp_share = np.interp(time_s, knots_s, ramp_shares)
        if isinstance(service, Ramp):
            return np.asarray(ramp_share * _ramp_power_mw(service, time_s))

        at = np.searchsorted(ends_s, time_s).clip(1, len(steps) - 1)
        part = (time_s - ends_s[at - 1]) / (ends_s[at] - ends_s[at - 1])
        total_mw = np.zeros(len(time_s))
        for k in self._laws_of_service[service.name]:
            law = self._laws[k]
            mean_mw = np.array([step.outcomes[k][1] for step in steps])
            end_mw = np.array([law.unsaturated_mw(step.outcomes[k][0]) for step in steps])
            at_knots_mw = np.where(is_cubic, end_mw.clip(max=law.headroom_mw), mean_mw)
            if self._is_smooth and isinstance(law, DroopLaw) and not law.lag_s:
                seen_hz = self._start_deviation_hz + self.fall_hz(time_s - law.delay_s)
                in_cubic = law.unlagged_mw(seen_hz)
            else:
                # Saturation is applied last, so that its corner stays sharp.
                first, last = end_mw[at - 1], end_mw[at]
                saturates = np.maximum(first, last) > law.headroom_mw
                mean = np.where(saturates, (first + last) / 2, mean_mw[at])
                in_cubic = _parabola(part, first, mean, last).clip(end_mw.min(), law.headroom_mw)
            mw = np.where(is_cubic[at], in_cubic, np.interp(time_s, knots_s, at_knots_mw))
            total_mw += ramp_share * mw if law.follows_clock else mw
        return total_mw

    @cached_property
    def _step_arrays(self) -> tuple[Floats, Mask, Floats, Floats]:
        """Each step's end, whether it is cubic, the time of its known power, and its ramp share."""
        ends_s = np.array(self._ends_s)
        is_cubic = np.array([step.rates is not None for step in self._steps])
        # A basic step has only mean powers, which are placed at its middle.
        knots_s = np.where(is_cubic, ends_s, np.append(0, (ends_s[1:] + ends_s[:-1]) / 2))
        return ends_s, is_cubic, knots_s, np.array([step.ramp_share for step in self._steps])

    def settled_mw(self, deviation_hz: float) -> float:
        """Return all response and damping, if frequency goes on to rest at this deviation."""
        laws = zip(self._laws, self._last.outcomes, strict=True)
        return (
            sum(law.settled_mw(state, deviation_hz) for law, (state, _) in laws)
            + sum(ramp.max_mw for ramp in self._ramps) * (deviation_hz > 0)
            + self._damping * (deviation_hz - self._start_deviation_hz)
        )

    # Choosing the steps

    def _integrate(self) -> None:
        scenario = self._scenario
        losses_s = [0.0, *(each.time_s for each in scenario.later_losses)]
        event_s = scenario.event_length_s
        # Ramps alone never back off, so what follows their recovery means nothing.
        has_droops = any(isinstance(law, DroopLaw) for law in self._laws)
        is_open_ended = scenario.duration_s is None and not (has_droops or self._backs_off)

        # Each loss puts a corner in the deviation, which each controller sees after its delay.
        corners_s = {time_s + law.delay_s for time_s in losses_s for law in self._laws}
        for segment in _segments(self._ramps, scenario.later_losses, corners_s, self.end_s):
            self._work.spend(1 + len(self._ramps) // 500)
            loss_s = max(time_s for time_s in losses_s if time_s <= segment.start_s)
            ends_on_recovery = is_open_ended and loss_s == max(losses_s)
            while (time_s := self._last.end_s) < segment.end_s:
                span_s = max(self._first_span_s, _STEP_PART * (time_s - loss_s))
                is_swinging = abs(self._imbalance_mw) > _SWINGING_FROM * self._size_mw
                if self._backs_off and is_swinging and time_s < event_s:
                    span_s = min(span_s, _SWINGING_STEP_S)
                known = len(self._points)
                if self._is_smooth:
                    self._take_smooth_step(segment, span_s, is_swinging)
                else:
                    self._take_basic_step(segment, span_s)
                if self._has_ended(self._points[known - 1 :], ends_on_recovery):
                    return

    def _take_smooth_step(self, segment: _Segment, basic_span_s: float, is_swinging: bool) -> None:
        """Take the longest cubic step that keeps the tolerances, or a basic one if none will do.

        Steps may be far shorter than a basic one before the nadir, for accuracy, and at rest, where
        a long basic step would make a quick controller ring. Hunting keeps to the basic length.
        """
        start_s, piece_s = self._last.end_s, max(basic_span_s / _PIECES, _SHORTEST_STEP_S)
        shortest_s = basic_span_s if self.nadir.arrested and is_swinging else piece_s
        while (span_s := self._cubic_span_s) >= shortest_s:
            end_s = segment.step_end_s(start_s, span_s)
            if end_s - start_s < _SHORTEST_STEP_S:
                break
            step, error = self._solve_cubic_step(segment, end_s)
            growth = min(max(0.9 / (error or 1e-9) ** (1 / 3), _LEAST_GROWTH), _MOST_GROWTH)
            if error <= 1:
                # A step that the segment's end cut short says little about the next one.
                next_s = growth * (end_s - start_s)
                self._cubic_span_s = max(next_s, span_s) if end_s == segment.end_s else next_s
                self._keep(step)
                return
            self._cubic_span_s = growth * min(span_s, end_s - start_s)
        self._cubic_span_s = min(_RETRY_GROWTH * self._cubic_span_s, self.end_s)
        self._take_basic_step(segment, basic_span_s if self.nadir.arrested else piece_s)

    def _take_basic_step(self, segment: _Segment, span_s: float) -> None:
        start_s = self._last.end_s
        end_s = segment.step_end_s(start_s, span_s)
        step = self._solve_basic_step(segment, end_s)
        if not self.nadir.arrested and end_s - start_s >= _SHORTEST_STEP_S and self._jumps(step):
            for cut_s in np.linspace(start_s, end_s, _PIECES + 1)[1:].tolist():
                self._keep(self._solve_basic_step(segment, cut_s))
        else:
            self._keep(step)

    def _jumps(self, step: _Step) -> bool:
        """Return whether the imbalance jumps in this step, or a relay trips."""
        jump_mw = min(_JUMP_OF_LOSS * self._size_mw, _JUMP_OF_ITSELF * self._imbalance_mw)
        return abs(step.mean_rate * self._momentum - self._imbalance_mw) > jump_mw or any(
            before.is_triggered != after.is_triggered
            for (before, _), (after, _) in zip(self._last.outcomes, step.outcomes, strict=True)
        )

    # Solving one step

    def _solve_basic_step(self, segment: _Segment, end_s: float) -> _Step:
        """Find the fall at the step's end that the controllers bring about by seeing it."""
        last = self._last
        start_s, start_hz, span_s = last.end_s, last.end_hz, end_s - last.end_s
        middle_s = start_s + span_s / 2
        unmet_mw = self._scenario.loss_mw - segment.power_mw(middle_s) - self._damping * start_hz
        hz_per_mw, _ = self._fall_per_mw(span_s)
        outcomes, ramp_share = list(last.outcomes), 1.0

        def residual_hz(end_hz: float, laws: Sequence[int]) -> float:
            nonlocal ramp_share
            self._work.spend(1 + len(laws) // _LAW_STEPS_PER_EVALUATION)
            for k in laws:
                law = self._laws[k]
                first = start_s, self._deviation_hz(start_s - law.delay_s, last)
                if law.delay_s < span_s:
                    seen_hz = end_hz - (end_hz - start_hz) * law.delay_s / span_s
                    final = end_s, self._start_deviation_hz + seen_hz
                else:
                    final = end_s, self._deviation_hz(end_s - law.delay_s, last)
                outcomes[k] = law.step(last.outcomes[k][0], first, final)
            next_hz = start_hz + hz_per_mw * (unmet_mw - sum(mw for _, mw in outcomes))
            ramp_share = 1.0
            if self._backs_off and next_hz < 0:
                clocked_mw = sum(outcomes[k][1] for k in self._clocked_laws)
                if (clocked_mw := clocked_mw + self._ramps_mw(segment, middle_s)) > 0:
                    ramp_share = max(0.0, 1 + next_hz / (hz_per_mw * clocked_mw))
                    next_hz = min(0.0, next_hz + hz_per_mw * clocked_mw)
            return next_hz - end_hz

        guess_hz = start_hz + span_s * self._imbalance_mw / self._momentum
        end_hz = guess_hz + residual_hz(guess_hz, range(len(self._laws)))
        implicit = self._implicit_laws(span_s)
        within_hz = _IMPLICIT_TOLERANCE * hz_per_mw * self._size_mw
        if self._is_smooth and self.nadir.fall_hz:
            # In a step that is long beside a stiff droop, any error would ring and never fade.
            within_hz = min(within_hz, _FALL_TOLERANCE / 100 * self.nadir.fall_hz)
        # More fall calls for more power, so the answer lies between the guess and what it gave.
        if implicit and abs(end_hz - guess_hz) > within_hz:
            residual = residual_hz(end_hz, implicit)
            if residual * (end_hz - guess_hz) < 0 and abs(residual) > within_hz:
                end_hz = _find_root(residual_hz, guess_hz, end_hz, args=(implicit,), xtol=within_hz)
                residual_hz(end_hz, implicit)
            else:
                end_hz += residual
        return _Step(start_s, end_s, start_hz, end_hz, outcomes, None, ramp_share)

    def _solve_cubic_step(self, segment: _Segment, end_s: float) -> tuple[_Step, float]:
        """Return the step, and its error estimate as a multiple of the tolerance."""
        last, momentum, damping = self._last, self._momentum, self._damping
        start_s, start_hz, span_s = last.end_s, last.end_hz, end_s - last.end_s
        hz_per_mw, hz_per_tilt_mw = self._fall_per_mw(span_s)
        loss_mw, outcomes = self._scenario.loss_mw, list(last.outcomes)
        start_mw = [law.power_mw(x) for law, (x, _) in zip(self._laws, outcomes, strict=True)]
        end_mw, bulges_hz = list(start_mw), [0.0] * len(start_mw)
        unmet_at_start_mw = loss_mw - segment.power_mw(start_s) - sum(start_mw)
        start_rate = (unmet_at_start_mw - damping * start_hz) / momentum

        # The first guess at the final fall and rate bends as the last step did.
        bend = (last.rates[1] - last.rates[0]) / (last.end_s - last.start_s) if last.rates else 0.0
        guess = start_hz + span_s * (start_rate + bend * span_s / 2), start_rate + bend * span_s
        first_fall_hz = self._size_mw * self._fall_per_mw(self._first_span_s)[0]
        size_hz = max(self.nadir.fall_hz, abs(start_hz), first_fall_hz)
        tolerance_hz = _FALL_TOLERANCE * size_hz

        laws: Sequence[int] = range(len(self._laws))
        implicit, iterates = self._implicit_laws(span_s), []
        for _ in range(_MAX_ITERATIONS):
            self._work.spend(1 + 2 * len(laws) // _LAW_STEPS_PER_EVALUATION)
            trial = _Step(start_s, end_s, start_hz, guess[0], outcomes, (start_rate, guess[1]))
            for k in laws:
                law = self._laws[k]
                state, mean_mw, bulges_hz[k] = self._follow_cubic(law, last.outcomes[k][0], trial)
                outcomes[k], end_mw[k] = (state, mean_mw), law.power_mw(state)
            unmet_mw = loss_mw - segment.power_mw(start_s + span_s / 2)
            unmet_mw -= sum(mw for _, mw in outcomes) + damping * start_hz
            unmet_at_end_mw = loss_mw - segment.power_mw(end_s) - sum(end_mw)
            tilt_mw = unmet_at_end_mw - unmet_at_start_mw
            end_hz = start_hz + hz_per_mw * unmet_mw + hz_per_tilt_mw * tilt_mw
            end_rate = (unmet_at_end_mw - damping * end_hz) / momentum
            residual = end_hz - guess[0], (end_rate - guess[1]) * span_s / 8
            unsolved_hz = abs(residual[0]) + abs(residual[1]) if implicit else 0.0
            if unsolved_hz <= tolerance_hz / 10:
                break
            iterates.append(((end_hz, end_rate), residual))
            laws, guess = implicit, _next_guess(iterates)
        step = _Step(start_s, end_s, start_hz, end_hz, outcomes, (start_rate, end_rate))

        if self._backs_off and end_hz < 0 and self._ramps_mw(segment, end_s) > 0:
            return step, inf  # Only a basic step lets ramps back off.
        miss_hz = abs((start_rate + end_rate) / 2 - step.mean_rate) * span_s
        errors = [max(miss_hz, 10 * unsolved_hz) / tolerance_hz]
        errors += [abs(hz) / (_BULGE_TOLERANCE * size_hz) for hz in bulges_hz]
        for law, first, (_, mean), final in zip(
            self._laws, start_mw, outcomes, end_mw, strict=True
        ):
            tolerance_mw = _POWER_TOLERANCE * (min(law.full_mw, self._size_mw) or 1.0)
            errors.append(abs((first + final) / 2 - mean) / tolerance_mw)
        return step, max(errors)

    def _follow_cubic(
        self, law: ControlLaw, state: State, trial: _Step
    ) -> tuple[State, float, float]:
        """Step a law along two straight lines that have the ends and the mean of what it sees.

        Return its next state, its mean power, and how far what it sees bulges from its chord.
        """
        times_s = trial.start_s, (trial.start_s + trial.end_s) / 2, trial.end_s
        first, middle, final = (self._deviation_hz(at - law.delay_s, trial) for at in times_s)
        bulge_hz = middle - (first + final) / 2
        middle += bulge_hz / 3  # This gives the mean of Simpson's rule.
        state, early_mw = law.step(state, (times_s[0], first), (times_s[1], middle))
        state, late_mw = law.step(state, (times_s[1], middle), (times_s[2], final))
        return state, (early_mw + late_mw) / 2, bulge_hz

    def _fall_per_mw(self, span_s: float) -> tuple[float, float]:
        """Return a step's fall for each MW of mean imbalance, and for each MW that it grows by.

        These solve `M dx/dt = u - D x` exactly for a `u` that is a straight line, so that damping
        may be quicker than the step. With `z = D span / M` and `phi = (1 - exp(-z)) / z`, they are
        `span / M` times `phi`, and times `(1 - phi) / z - phi / 2`.
        """
        z = self._damping * span_s / self._momentum
        phi = -expm1(-z) / z if z else 1.0
        of_tilt = (1 - phi) / z - phi / 2 if z > 1e-4 else z / 12  # The series keeps its digits.
        return phi * span_s / self._momentum, of_tilt * span_s / self._momentum

    def _implicit_laws(self, span_s: float) -> list[int]:
        """Return the laws whose delay is so short that they see into the step itself."""
        return [k for k, law in enumerate(self._laws) if law.delay_s < span_s]

    def _ramps_mw(self, segment: _Segment, time_s: float) -> float:
        later_mw = sum(x.loss_mw for x in self._scenario.later_losses if x.time_s <= time_s)
        return segment.power_mw(time_s) + later_mw

    def _deviation_hz(self, time_s: float, latest: _Step) -> float:
        """Return the deviation from nominal, at a time in the `latest` step or before it."""
        if time_s <= 0:
            return self._start_deviation_hz
        step = latest if time_s > latest.start_s else self._steps[bisect_left(self._ends_s, time_s)]
        return self._start_deviation_hz + step.fall_hz(time_s)

    # Recording the steps

    def _keep(self, step: _Step) -> None:
        self._last, mean_rate = step, step.mean_rate
        self._imbalance_mw = mean_rate * self._momentum
        self._steps.append(step)
        self._ends_s.append(step.end_s)
        start_rate, end_rate = step.rates or (mean_rate, mean_rate)
        if step.end_s - step.start_s >= _SHORTEST_STEP_S:  # Otherwise rounding sets the rate.
            self.rocof_hz_per_s = max(self.rocof_hz_per_s, start_rate, end_rate)
        if step.rates and start_rate <= self._arrested_rate and not self.nadir.arrested:
            self.nadir = self.nadir._replace(arrested=True)
        if start_rate * end_rate < 0:  # Frequency turns inside the step.
            part = _find_root(_parabola, 0, 1, args=(start_rate, mean_rate, end_rate))
            turn_s = step.start_s + part * (step.end_s - step.start_s)
            self._add_point(turn_s, step.fall_hz(turn_s), is_falling=False)
        self._add_point(step.end_s, step.end_hz, is_falling=end_rate > self._arrested_rate)

    def _add_point(self, time_s: float, fall_hz: float, *, is_falling: bool) -> None:
        self._points.append((time_s, fall_hz))
        # Once arrested, only a clearly deeper point counts: a level trace has one nadir time.
        if fall_hz > self.nadir.fall_hz * (1 + self._deeper * self.nadir.arrested):
            self.nadir = Nadir(time_s, fall_hz, arrested=not is_falling)
        elif not is_falling and not self.nadir.arrested:
            self.nadir = self.nadir._replace(arrested=True)

    def _has_ended(self, points: Sequence[tuple[float, float]], ends_on_recovery: bool) -> bool:
        """End the run between these points if frequency reaches 0 Hz, or is back at its start."""
        collapse_hz = self._scenario.start_hz
        for (start_s, start_hz), (end_s, end_hz) in pairwise(points):
            if end_hz > collapse_hz:
                self.end_s = self._crossing_time_s(collapse_hz, start_s, end_s)
                self.nadir = Nadir(self.end_s, collapse_hz, arrested=False)
                return True
            if ends_on_recovery and start_hz > 0 >= end_hz:
                self.end_s = self._crossing_time_s(0.0, start_s, end_s)
                return True
        return False

    def _crossing_time_s(self, fall_hz: float, start_s: float, end_s: float) -> float:
        step = self._steps[bisect_left(self._ends_s, end_s)]

        def past_hz(time_s: float) -> float:
            # The end is taken as it was stored, so that rounding cannot lose the change of sign.
            return (step.end_hz if time_s == step.end_s else step.fall_hz(time_s)) - fall_hz

        return _find_root(past_hz, start_s, end_s, xtol=1e-12 * end_s)


def _segments(
    ramps: Sequence[Ramp], losses: Sequence[LaterLoss], corners_s: Iterable[float], end_s: float
) -> Iterator[_Segment]:
    """Cut a run at every corner of a ramp, every loss and `corners_s`, so no step spans a jump."""
    shapes = [(ramp.max_mw, ramp.delay_s, ramp.delay_s + ramp.delivery_time_s) for ramp in ramps]
    shapes += [(-loss.loss_mw, loss.time_s, loss.time_s) for loss in losses]
    mw, first_s, last_s = np.array(shapes).reshape(-1, 3).T
    cuts_s = np.r_[0, first_s, last_s, list(corners_s), end_s].clip(max=end_s)
    for from_s, to_s in pairwise(np.unique(cuts_s).tolist()):
        full_mw = mw[last_s <= from_s].sum()
        rising = (first_s <= from_s) & (from_s < last_s)
        since_s, length_s = first_s[rising], (last_s - first_s)[rising]
        start_mw, end_mw = (
            float(full_mw + mw[rising] @ ((time_s - since_s) / length_s))
            for time_s in (from_s, to_s)
        )
        yield _Segment(from_s, to_s, start_mw, end_mw)


def _ramp_power_mw(ramp: Ramp, time_s: Floats) -> Floats:
    """Return a ramp's power. A step gives all of it from the instant of its delay."""
    if ramp.delivery_time_s == 0:
        return np.where(time_s >= ramp.delay_s, ramp.max_mw, 0.0)
    elapsed_s = np.clip(time_s - ramp.delay_s, 0, ramp.delivery_time_s)
    return ramp.max_mw * (elapsed_s / ramp.delivery_time_s)


def _next_guess(iterates: Sequence[tuple[_Pair, _Pair]]) -> _Pair:
    """Return the next guess of a fixed-point iteration, from its results and their residuals.

    Plain iteration diverges where the controllers are quicker than the step. So from the third
    result on, this is Anderson acceleration: the mix of results whose residuals cancel.
    """
    if len(iterates) < 3:
        return iterates[-1][0]
    results, residuals = np.array(iterates[-3:]).transpose(1, 2, 0)
    weights = np.linalg.lstsq(np.diff(residuals), residuals[:, -1])[0]
    first, second = (results[:, -1] - np.diff(results) @ weights).tolist()
    return first, second


def _parabola(part: Any, first: Any, mean: Any, last: Any) -> Any:
    """Evaluate the parabola over [0, 1] that has these end values and this mean."""
    return first * (1 - part) + last * part + 6 * part * (1 - part) * (mean - (first + last) / 2)


def _find_root(function: Callable[..., float], low: float, high: float, **options: Any) -> float:
    from scipy.optimize import brentq  # It is slow to import.

    return float(brentq(function, low, high, disp=False, **options))
