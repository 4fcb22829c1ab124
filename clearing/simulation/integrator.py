"""The simulator's integrator, which shares no code with the auction's."""

from bisect import bisect_left
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import brentq

from clearing.model.arrays import Floats
from clearing.physics.steady_state import EVENT_S
from clearing.simulation.controllers import (
    ControlLaw,
    DroopLaw,
    State,
    Stretch,
    control_laws,
    ramp_power_mw,
    stretches,
)
from clearing.simulation.scenario import Droop, Ramp, Scenario, Service

# MERGED: A bound on the work of a simulation, which its inputs alone do not show.


DEFAULT_MAX_WORK = 5_000_000


class SimulationError(ValueError):
    """The input is well formed but has no answer, or none within the work allowed."""


class WorkBudget:
    """Counts evaluations of the swing equation and look-ups of past frequency."""

    def __init__(self, allowed: int) -> None:
        self._allowed = allowed
        self._done = 0

    def spend(self, evaluations: int) -> None:
        self._done += evaluations
        if self._done > self._allowed:
            raise SimulationError(
                f"the simulation needs more than {self._allowed:,} evaluations: shorten "
                "duration_s, use fewer services, or set a droop's very short delay_s to 0"
            )


# MERGED: What the two integrators share. Both follow a fall, as a rise is its mirror image.


SETTLING_S = 30.0


class Low(NamedTuple):
    time_s: float
    fall_hz: float
    arrested: bool


class Trace(Protocol):
    """A finished run, which can be read at any time up to `end_s`."""

    end_s: float
    nadir: Low
    rocof_hz_per_s: float

    def fall_hz(self, time_s: Floats) -> Floats:
        """From the starting frequency."""

    def power_mw(self, service: Service, time_s: Floats) -> Floats:
        """What it has added since the fault."""


def run_length_s(scenario: Scenario) -> float:
    slowest_s = max([scenario.last_stop_s, *map(_reaction_s, scenario.services)])
    return scenario.duration_s or scenario.last_loss_s + slowest_s + SETTLING_S


def event_length_s(scenario: Scenario) -> float:
    return scenario.last_loss_s + scenario.last_stop_s + EVENT_S


def _reaction_s(service: Service) -> float:
    if isinstance(service, Droop):
        return service.delay_s
    shape = service if isinstance(service, Ramp) else service.product
    return shape.delay_s + shape.delivery_time_s


# MERGED: The swing equation with relays, rate limits or later losses, in implicit steps.
# MERGED:
# MERGED: Such controllers may switch without end, and an adaptive method would crawl after them. Here a step
# MERGED: is a fixed part of the time since the last loss, so the work hardly depends on the products.
# MERGED: Each step balances energy exactly, and the error falls with the square of its length.
# MERGED: It shares no code with the auction's integrator, so that each is a check on the other.


# A step is this part of the time since the last loss.
STEP_PART = 1e-3
# During the event, steps are at most this long while over this part of the loss is unbalanced.
SWINGING_STEP_S, SWINGING_FROM = 0.05, 1e-4
# The first steps are this long, or less if frequency would move by over `FIRST_STEP_HZ` in one.
FIRST_STEP_S, FIRST_STEP_HZ, SHORTEST_STEP_S = 1e-3, 1e-3, 1e-7
# On the way down, a step is cut into pieces if a relay is triggered in it, or if the power that is
# lacking jumps by this part of the loss or of itself.
JUMP_OF_LOSS, JUMP_OF_ITSELF, PIECES = 0.02, 0.2, 30
# A controller that is quicker than the step sees its end to this part of the first rate's fall.
SEEN_WITHIN = 1e-4
# A low is a new one if it is deeper by this part.
DEEPER = 1e-7
# The part of the loss that may be lacking when the fall counts as stopped.
_ARRESTED_WITHIN = 1e-6
# So many steps of a controller cost about as much as one of SciPy's evaluations.
STEPS_PER_EVALUATION = 3


class _Step(NamedTuple):
    end_s: float
    fall_hz: float
    lacking_mw: float  # on average
    outcomes: list[tuple[State, float]]  # each controller's next state and mean power
    by_clock: float = 1.0  # the part of their power that ideal ramps give, as they back off


class Steps:
    """One run. It is integrated when made, and can then be read at any time up to `end_s`."""

    def __init__(self, scenario: Scenario, work: WorkBudget) -> None:
        self._scenario, self._work = scenario, work
        self._momentum = 2 * scenario.inertia_mws / scenario.nominal_frequency_hz
        self._start_hz = scenario.start_deviation_hz
        self._laws: list[ControlLaw] = []
        self._columns: dict[str, range] = {}
        for each in scenario.services:
            laws = (
                []
                if isinstance(each, Ramp)
                else control_laws(each, self._start_hz, scenario.direction)
            )
            self._columns[each.name] = range(len(self._laws), len(self._laws) + len(laws))
            self._laws += laws
        self._backs_off = scenario.may_swing
        self._clocked = [k for k, law in enumerate(self._laws) if law.follows_clock]
        self._size_mw = scenario.loss_mw + sum(abs(each.loss_mw) for each in scenario.later_losses)
        self._size_mw = self._size_mw or 1.0

        self._last = _Step(0.0, 0.0, scenario.loss_mw, [(law.start, 0.0) for law in self._laws])
        self._times_s, self._falls_hz = [0.0], [0.0]
        self._powers_mw, self._by_clock = [[0.0] * len(self._laws)], [1.0]
        self.rocof_hz_per_s = scenario.loss_mw / self._momentum
        self.nadir = Low(0.0, 0.0, arrested=scenario.loss_mw == 0)
        self.end_s = run_length_s(scenario)
        self._integrate()

    def fall_hz(self, time_s: Floats) -> Floats:
        return np.asarray(np.interp(time_s, self._times_s, self._falls_hz))

    def falls_hz(self, from_s: float = 0.0) -> Floats:
        """At the end of each step from this time on, and at least the last."""
        return np.array(
            self._falls_hz[min(bisect_left(self._times_s, from_s), len(self._times_s) - 1) :]
        )

    def power_mw(self, service: Service, time_s: Floats) -> Floats:
        ends_s = np.array(self._times_s)
        middles_s = np.append(0, (ends_s[1:] + ends_s[:-1]) / 2)
        by_clock = np.interp(time_s, middles_s, self._by_clock)
        power_mw = np.zeros(len(time_s))
        if isinstance(service, Ramp):
            return np.asarray(by_clock * ramp_power_mw(service, time_s))
        for k in self._columns[service.name]:
            mw = np.interp(time_s, middles_s, [row[k] for row in self._powers_mw])
            power_mw += by_clock * mw if k in self._clocked else mw
        return power_mw

    def resting_mw(self, deviation_hz: float) -> float:
        """All that stands against the loss, if frequency goes from the run's end to rest there."""
        scenario, states = self._scenario, (state for state, _ in self._last.outcomes)
        ramps_mw = sum(each.max_mw for each in scenario.services if isinstance(each, Ramp))
        return (
            sum(law.resting_mw(x, deviation_hz) for law, x in zip(self._laws, states, strict=True))
            + ramps_mw * (deviation_hz > 0)
            + scenario.damping_mw_per_hz * (deviation_hz - self._start_hz)
        )

    def _integrate(self) -> None:
        scenario = self._scenario
        ramps = [each for each in scenario.services if isinstance(each, Ramp)]
        losses_s = [0.0, *(each.time_s for each in scenario.later_losses)]
        first_s = min(FIRST_STEP_S, FIRST_STEP_HZ * self._momentum / self._size_mw)
        first_s = max(min(first_s, STEP_PART * self.end_s), SHORTEST_STEP_S)
        # Ramps alone never back off here, so what follows their recovery means nothing.
        has_droops = any(isinstance(law, DroopLaw) for law in self._laws)
        is_open_ended = scenario.duration_s is None and not (has_droops or self._backs_off)
        event_s = event_length_s(scenario)

        # Each loss bends the deviation, and a controller sees that bend late.
        bends_s = {time_s + law.delay_s for time_s in losses_s for law in self._laws}
        for stretch in stretches(ramps, self.end_s, scenario.later_losses, bends_s):
            self._work.spend(1 + len(ramps) // 500)
            loss_s = max(time_s for time_s in losses_s if time_s <= stretch.start_s)
            while (time_s := self._last.end_s) < stretch.end_s:
                span_s = max(first_s, STEP_PART * (time_s - loss_s))
                is_swinging = abs(self._last.lacking_mw) > SWINGING_FROM * self._size_mw
                if self._backs_off and is_swinging and time_s < event_s:
                    span_s = min(span_s, SWINGING_STEP_S)
                self._advance(stretch, span_s)
                if self._last.fall_hz > scenario.start_hz:
                    self._end_at(scenario.start_hz)
                    self.nadir = Low(self.end_s, scenario.start_hz, arrested=False)
                    return
                is_back = self._falls_hz[-2] > 0 >= self._falls_hz[-1]
                if is_open_ended and is_back and loss_s == max(losses_s):
                    self._end_at(0.0)
                    return

    def _advance(self, stretch: Stretch, span_s: float) -> None:
        start_s = self._last.end_s
        # A sliver before a corner joins this step.
        end_s = stretch.end_s if stretch.end_s < start_s + 1.5 * span_s else start_s + span_s
        step = self._try(stretch, end_s)
        if not self.nadir.arrested and end_s - start_s >= SHORTEST_STEP_S and self._jumps(step):
            for cut_s in np.linspace(start_s, end_s, PIECES + 1)[1:].tolist():
                self._keep(self._try(stretch, cut_s))
        else:
            self._keep(step)

    def _jumps(self, step: _Step) -> bool:
        last = self._last
        jump_mw = min(JUMP_OF_LOSS * self._size_mw, JUMP_OF_ITSELF * last.lacking_mw)
        return abs(step.lacking_mw - last.lacking_mw) > jump_mw or any(
            before.is_triggered != after.is_triggered
            for (before, _), (after, _) in zip(last.outcomes, step.outcomes, strict=True)
        )

    def _try(self, stretch: Stretch, end_s: float) -> _Step:
        """The fall at the step's end is that which the controllers bring about by seeing it."""
        last, scenario = self._last, self._scenario
        span_s, damping = end_s - last.end_s, scenario.damping_mw_per_hz
        lacking_mw = scenario.loss_mw - stretch.power_mw(last.end_s + span_s / 2)
        lacking_mw -= damping * last.fall_hz
        # Damping is followed exactly, so that it may be quicker than the step.
        fades = damping * span_s / self._momentum
        hz_per_mw = -np.expm1(-fades).item() / damping if fades else span_s / self._momentum
        outcomes, by_clock = list(last.outcomes), 1.0

        def excess_hz(fall_hz: float, columns: list[int]) -> float:
            nonlocal by_clock
            self._work.spend(1 + len(columns) // STEPS_PER_EVALUATION)
            for k in columns:
                law = self._laws[k]
                first = last.end_s, self._seen_hz(last.end_s - law.delay_s, end_s, fall_hz)
                final = end_s, self._seen_hz(end_s - law.delay_s, end_s, fall_hz)
                outcomes[k] = law.step(last.outcomes[k][0], first, final)
            given_mw = sum(mw for _, mw in outcomes)
            next_hz, by_clock = last.fall_hz + hz_per_mw * (lacking_mw - given_mw), 1.0
            if self._backs_off and next_hz < 0:
                clocked_mw = self._ramps_mw(stretch, last.end_s + span_s / 2)
                if (clocked_mw := clocked_mw + sum(outcomes[k][1] for k in self._clocked)) > 0:
                    by_clock = max(0.0, 1 + next_hz / (hz_per_mw * clocked_mw))
                    next_hz = min(0.0, next_hz + hz_per_mw * clocked_mw)
            return next_hz - fall_hz

        guess_hz = last.fall_hz + span_s * last.lacking_mw / self._momentum
        fall_hz = guess_hz + excess_hz(guess_hz, list(range(len(self._laws))))
        quick = [k for k, law in enumerate(self._laws) if law.delay_s < span_s]
        within_hz = SEEN_WITHIN * hz_per_mw * self._size_mw
        # More fall calls for more power, so the answer lies between the guess and what it gave.
        if quick and abs(fall_hz - guess_hz) > within_hz:
            excess = excess_hz(fall_hz, quick)
            if excess * (fall_hz - guess_hz) < 0 and abs(excess) > within_hz:
                fall_hz = brentq(excess_hz, guess_hz, fall_hz, (quick,), within_hz, disp=False)
                excess_hz(fall_hz, quick)
            else:
                fall_hz += excess
        lacking_mw = (fall_hz - last.fall_hz) * self._momentum / span_s
        return _Step(end_s, fall_hz, lacking_mw, outcomes, by_clock)

    def _ramps_mw(self, stretch: Stretch, time_s: float) -> float:
        later_mw = sum(x.loss_mw for x in self._scenario.later_losses if x.time_s <= time_s)
        return stretch.power_mw(time_s) + later_mw

    def _seen_hz(self, time_s: float, end_s: float, end_fall_hz: float) -> float:
        """The deviation from nominal, in the past or in the step that is being tried."""
        if time_s <= 0:
            return self._start_hz
        times_s, falls_hz = self._times_s, self._falls_hz
        after = bisect_left(times_s, time_s)
        if after < len(times_s):
            end_s, end_fall_hz = times_s[after], falls_hz[after]
        part = (time_s - times_s[after - 1]) / (end_s - times_s[after - 1])
        return self._start_hz + falls_hz[after - 1] + part * (end_fall_hz - falls_hz[after - 1])

    def _keep(self, step: _Step) -> None:
        if step.end_s - self._last.end_s >= SHORTEST_STEP_S:  # else rounding sets the rate
            self.rocof_hz_per_s = max(self.rocof_hz_per_s, step.lacking_mw / self._momentum)
        self._last = step
        self._times_s.append(step.end_s)
        self._falls_hz.append(step.fall_hz)
        self._powers_mw.append([mw for _, mw in step.outcomes])
        self._by_clock.append(step.by_clock)

        is_falling = step.lacking_mw > _ARRESTED_WITHIN * self._size_mw
        # Once arrested, only a clearly deeper point counts: a level trace has one nadir time.
        if step.fall_hz > self.nadir.fall_hz * (1 + DEEPER * self.nadir.arrested):
            self.nadir = Low(step.end_s, step.fall_hz, arrested=not is_falling)
        elif not is_falling and not self.nadir.arrested:
            self.nadir = self.nadir._replace(arrested=True)

    def _end_at(self, fall_hz: float) -> None:
        """Where the last step passed this fall."""
        (start_s, end_s), (from_hz, to_hz) = self._times_s[-2:], self._falls_hz[-2:]
        self.end_s = start_s + (end_s - start_s) * (fall_hz - from_hz) / (to_hz - from_hz)
