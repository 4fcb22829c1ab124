"""Simulate a scenario, and judge it by its limits."""

import numpy as np

from clearing.documents.products import Direction
from clearing.physics.steady import asked_share
from clearing.simulation.documents import (
    Droop,
    ProductVolume,
    Ramp,
    Scenario,
    Service,
    Simulation,
)
from clearing.simulation.providers import Controller
from clearing.simulation.trace import Trace
from clearing.simulation.work import DEFAULT_MAX_WORK, Work

# An auction's nadir lies on its limit, and integration is not exact.
LIMIT_WITHIN = 1e-6
# The part of the loss that may be lacking once frequency has settled.
STEADY_WITHIN = 1e-9
# A fall has levelled out if this last part of the run added under this part of it.
LAST_PART, LEVEL_WITHIN = 0.1, 1e-6


def simulate(scenario: Scenario, *, max_work: int = DEFAULT_MAX_WORK) -> Simulation:
    """Integrate the swing equation. `SimulationError` if that takes over `max_work` evaluations."""
    work = Work(max_work)
    # A value in the trace costs far less than an evaluation, but there can be very many.
    work.spend(scenario.samples * (2 + len(scenario.services)) // 10)
    scenario = _simplified(scenario)
    trace = integrate(scenario, work)
    time_s = np.linspace(0, trace.end_s, scenario.samples)
    sign, allowed_hz = scenario.sign, scenario.max_deviation_hz
    return Simulation(
        direction=scenario.direction,
        rocof_hz_per_s=trace.rocof_hz_per_s,
        nadir_hz=scenario.start_hz + sign * trace.nadir.fall_hz,
        nadir_deviation_hz=scenario.start_deviation_hz + trace.nadir.fall_hz,
        nadir_time_s=trace.nadir.time_s,
        arrested=trace.nadir.arrested,
        limit_hz=None if allowed_hz is None else scenario.nominal_frequency_hz + sign * allowed_hz,
        within_limit=_within_limit(scenario, trace),
        time_s=time_s.round(12).tolist(),
        frequency_hz=(scenario.start_hz + sign * trace.fall_hz(time_s)).round(9).tolist(),
        power_mw={
            service.name: (trace.power_mw(service, time_s).round(9) + 0.0).tolist()
            for service in scenario.services
        },
    )


def integrate(scenario: Scenario, work: Work) -> Trace:
    # SciPy is slow to import.
    from clearing.simulation.steps import Steps
    from clearing.simulation.swing import Swing

    scenario = _simplified(scenario)
    has_products = any(isinstance(each, ProductVolume) for each in scenario.services)
    return Steps(scenario, work) if has_products or scenario.later_losses else Swing(scenario, work)


def _simplified(scenario: Scenario) -> Scenario:
    """A product that only follows the clock is a ramp, and so is one that gives nothing."""

    def simplest(service: Service) -> Service:
        if not isinstance(service, ProductVolume):
            return service
        product = service.product
        acts = bool(product.curve) or product.answers(scenario.direction)
        mw = service.max_mw * product.counted_share * acts
        if mw and not product.is_ramp:
            return service
        delay_s, ramp_s = product.times if mw else (0.0, 0.0)
        return Ramp(name=service.name, max_mw=mw, delay_s=delay_s, delivery_time_s=ramp_s)

    return scenario.model_copy(update={"services": [simplest(each) for each in scenario.services]})


def _within_limit(scenario: Scenario, trace: Trace) -> bool | None:
    limits_hz = [hz for hz in (scenario.max_deviation_hz, scenario.max_steady_deviation_hz) if hz]
    if not limits_hz:
        return None
    deviation_hz = scenario.start_deviation_hz + trace.nadir.fall_hz
    if deviation_hz > (scenario.max_deviation_hz or np.inf) * (1 + LIMIT_WITHIN):
        return False
    if not _settles_within(scenario, min(limits_hz) * (1 + LIMIT_WITHIN)):
        return False
    if scenario.max_deviation_hz is None:
        return True
    losses_s = (loss.time_s for loss in scenario.later_losses)
    is_over = max(losses_s, default=0) < (scenario.duration_s or np.inf)
    return True if is_over and (trace.nadir.arrested or _is_level(trace)) else None


def _is_level(trace: Trace) -> bool:
    """Damping never quite stops a fall."""
    earlier_hz, last_hz = trace.fall_hz(np.array([1 - LAST_PART, 1]) * trace.end_s)
    return bool(abs(last_hz - earlier_hz) <= LEVEL_WITHIN * last_hz)


def _settles_within(scenario: Scenario, deviation_hz: float) -> bool:
    """Whether the whole loss is met if frequency rests here until every service has caught up."""
    start_hz = scenario.start_deviation_hz
    given_mw = scenario.damping_mw_per_hz * (deviation_hz - start_hz)
    given_mw += sum(
        _steady_mw(each, scenario.direction, start_hz, deviation_hz) for each in scenario.services
    )
    loss_mw = scenario.loss_mw + sum(loss.loss_mw for loss in scenario.later_losses)
    return loss_mw - given_mw <= abs(loss_mw) * STEADY_WITHIN


def _steady_mw(
    service: Service, direction: Direction, start_hz: float, deviation_hz: float
) -> float:
    if isinstance(service, Ramp):
        return service.max_mw
    if isinstance(service, Droop):
        controller = Controller(service, start_hz)
        return float(controller.added_mw(controller.asked_mw(deviation_hz - start_hz)))
    product = service.product
    share = asked_share(product, deviation_hz)
    if product.curve or product.trigger_deviation_hz:
        share -= asked_share(product, start_hz)
    return service.max_mw * product.counted_share * float(share) * product.answers(direction)
