"""The swing equation for ramps and droops after one loss, by SciPy's adaptive methods.

    (2 H / f0) d(fall)/dt = loss - damping x fall - the power that services have added

A droop acts on past frequency, so no step is longer than the shortest delay, and the past is read
from the steps already taken. The state is the fall in Hz, then each lag's output in MW.
"""

from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import RK45, OdeSolution, Radau
from scipy.optimize import brentq

from clearing.model.arrays import Floats
from clearing.simulation.controllers import Controller, Stretch, ramp_power_mw, stretches
from clearing.simulation.integrator import Low, SimulationError, WorkBudget, run_length_s
from clearing.simulation.scenario import Droop, Ramp, Scenario, Service

TOLERANCE = 1e-8
# The part of the loss that may be lacking when the fall counts as stopped.
BALANCED_WITHIN = 1e-9
# With more of its fastest time constants than this in a run, an explicit method crawls.
STIFF_FROM = 3000


class Swing:
    """One run. It is integrated when made, and can then be read at any time up to `end_s`."""

    def __init__(self, scenario: Scenario, work: WorkBudget) -> None:
        self.scenario, self._work = scenario, work
        self._hz_per_mws = scenario.nominal_frequency_hz / (2 * scenario.inertia_mws)
        self._ramps = [each for each in scenario.services if isinstance(each, Ramp)]
        self.controllers = {
            each.name: Controller(each, scenario.start_deviation_hz)
            for each in scenario.services
            if isinstance(each, Droop)
        }
        lagged = [each for each in self.controllers.values() if each.droop.lag_s]
        self._slots = {each.droop.name: slot for slot, each in enumerate(lagged, start=1)}
        self._state = np.array([0.0, *(each.asked_before_mw for each in lagged)])
        self._delays_s = {each.droop.delay_s for each in self.controllers.values()} - {0.0}

        self._edges_s = [0.0]
        self._steps: list[Callable[[float], Floats]] = []
        self.rocof_hz_per_s = scenario.loss_mw * self._hz_per_mws
        self.nadir = Low(0.0, 0.0, arrested=scenario.loss_mw == 0)
        self.end_s = run_length_s(scenario)
        self._integrate()
        self._solution = OdeSolution(self._edges_s, self._steps)

    def fall_hz(self, time_s: Floats) -> Floats:
        fall: Floats = self._solution(np.maximum(time_s, 0))[0]
        return fall

    def power_mw(self, service: Service, time_s: Floats) -> Floats:
        if isinstance(service, Ramp):
            return ramp_power_mw(service, time_s)
        controller = self.controllers[service.name]
        if controller.droop.lag_s:
            # Interpolation dips a little under 0 just before a lag wakes.
            return controller.added_mw(self._solution(time_s)[self._slots[service.name]].clip(0))
        seen_hz = self.fall_hz(time_s - controller.droop.delay_s)
        return controller.added_mw(controller.asked_mw(seen_hz))

    def _rates(self, stretch: Stretch, time_s: float, state: Floats) -> Floats:
        self._work.spend(1 + len(self.controllers))
        scenario, rates = self.scenario, np.empty_like(state)
        seen_hz = {delay_s: self._past_fall_hz(time_s - delay_s) for delay_s in self._delays_s}
        seen_hz[0.0] = state[0]
        given_mw = stretch.power_mw(time_s) + scenario.damping_mw_per_hz * state[0]
        for name, controller in self.controllers.items():
            mw = controller.asked_mw(seen_hz[controller.droop.delay_s])
            if slot := self._slots.get(name):
                rates[slot] = (mw - state[slot]) / controller.droop.lag_s
                mw = state[slot]
            given_mw += controller.added_mw(mw)
        rates[0] = (scenario.loss_mw - given_mw) * self._hz_per_mws
        return rates

    def _past_fall_hz(self, time_s: float) -> float:
        # SciPy's guess at a first step may look further ahead than max_step.
        time_s = min(time_s, self._edges_s[-1])
        if time_s <= 0:
            return 0.0
        return float(self._steps[bisect_left(self._edges_s, time_s) - 1](time_s)[0])

    def _method(self) -> Any:
        droops = [(each.droop, each.steepest_mw_per_hz) for each in self.controllers.values()]
        at_once = sum(gain for droop, gain in droops if not droop.lag_s and not droop.delay_s)
        per_s = [1 / droop.lag_s for droop, _ in droops if droop.lag_s]
        per_s.append((self.scenario.damping_mw_per_hz + at_once) * self._hz_per_mws)
        # LSODA would choose by itself, but older SciPy cannot run it in two threads.
        return Radau if max(per_s) * self.end_s > STIFF_FROM else RK45

    def _integrate(self) -> None:
        method = self._method()
        scale = np.full(len(self._state), max(self.scenario.loss_mw, 1e-9))
        scale[0] = min(scale[0] * self._hz_per_mws, 1.0)
        for stretch in stretches(self._ramps, self.end_s):
            self._work.spend(1 + len(self._ramps) // 500)
            rates = partial(self._rates, stretch)
            solver = method(
                rates,
                stretch.start_s,
                self._state,
                stretch.end_s,
                max_step=min(self._delays_s, default=np.inf),
                rtol=TOLERANCE,
                atol=TOLERANCE * scale / 10,
            )
            while solver.status == "running":
                if problem := solver.step():
                    raise SimulationError(f"the integration failed at {solver.t:g} s: {problem}")
                self._edges_s.append(solver.t)
                self._steps.append(solver.dense_output())
                if self._read_last_step(rates):
                    return
            self._state = solver.y

    def _read_last_step(self, rates: Callable[[float, Floats], Floats]) -> bool:
        """Note any new low, and say whether the run ends in this step."""
        step, (start_s, end_s) = self._steps[-1], self._edges_s[-2:]
        balanced = BALANCED_WITHIN * self.scenario.loss_mw * self._hz_per_mws

        def falling(time_s: float) -> float:
            return float(rates(time_s, step(time_s))[0] - balanced)

        def fall_hz(time_s: float, less_hz: float = 0.0) -> float:
            return float(step(time_s)[0] - less_hz)

        at_start, at_end = falling(start_s), falling(end_s)
        self.rocof_hz_per_s = max(self.rocof_hz_per_s, at_end)
        if at_start <= 0 and not self.nadir.arrested:  # a step has just met the loss
            self.nadir = self.nadir._replace(arrested=True)
        lowest_s = end_s if at_end > 0 else start_s
        if at_start > 0 >= at_end:
            lowest_s = brentq(falling, start_s, end_s)

        if fall_hz(lowest_s) > self.scenario.start_hz:
            self.end_s = brentq(fall_hz, start_s, lowest_s, args=(self.scenario.start_hz,))
            self.nadir = Low(self.end_s, self.scenario.start_hz, arrested=False)
            return True
        # Once arrested, only a clearly deeper point counts: a level trace has one nadir time.
        deeper = fall_hz(lowest_s) > self.nadir.fall_hz * (1 + 10 * TOLERANCE)
        if deeper or not self.nadir.arrested:
            self.nadir = Low(lowest_s, fall_hz(lowest_s), arrested=at_end <= 0)

        # Ideal ramps never back off, so what follows the recovery means nothing.
        open_ended = self.scenario.duration_s is None and not self.controllers
        if open_ended and fall_hz(lowest_s) > 0 > fall_hz(end_s):
            self.end_s = brentq(fall_hz, lowest_s, end_s)
            return True
        return False
