"""Simulate a scenario or a cleared period, and judge it against its limits."""

from collections.abc import Sequence
from math import inf
from typing import Any, NamedTuple

import numpy as np

from clearing.documents.products import Direction, opposite_direction
from clearing.documents.result import Limit, ResponseVolume, Rise, Security
from clearing.documents.terms import Grid
from clearing.documents.upgrade import stored_context
from clearing.physics.steady_state import LATE_S, SETTLED_WITHIN, added_share
from clearing.simulation.controllers import Controller
from clearing.simulation.integrator import (
    DEFAULT_MAX_WORK,
    SETTLING_S,
    SimulationError,
    Trace,
    WorkBudget,
    event_length_s,
)
from clearing.simulation.scenario import Droop, ProductVolume, Ramp, Scenario, Service, Simulation

# MERGED: Simulate a scenario, and judge it by its limits.


# An auction's nadir lies on its limit, and integration is not exact.
LIMIT_WITHIN = 1e-6
# The part of the loss that may be lacking once frequency has settled.
STEADY_WITHIN = 1e-9
# Relays that stay on may be over or under the loss by this part of it.
BALANCED_WITHIN = 1e-5
# A fall has levelled out if this last part of the run added under this part of it.
LAST_PART, LEVEL_WITHIN = 0.1, 1e-6
# A run is read at this many times to see whether it overshoots.
_PROBES = 2000


class _Verdict(NamedTuple):
    broken: list[Limit]
    is_known: bool
    overshoot_hz: float | None = None
    late_deviation_hz: float | None = None


def simulate(scenario: Scenario, *, max_work: int = DEFAULT_MAX_WORK) -> Simulation:
    """Integrate the swing equation. `SimulationError` if that takes over `max_work` evaluations."""
    work = WorkBudget(max_work)
    # A value in the trace costs far less than an evaluation, but there can be very many.
    work.spend(scenario.samples * (2 + len(scenario.services)) // 10)
    scenario = _simplified(scenario)
    trace, verdict = _judged(scenario, work)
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
        within_limit=not verdict.broken if verdict.broken or verdict.is_known else None,
        broken_limits=verdict.broken,
        overshoot_hz=verdict.overshoot_hz,
        late_deviation_hz=verdict.late_deviation_hz,
        time_s=time_s.round(12).tolist(),
        frequency_hz=(scenario.start_hz + sign * trace.fall_hz(time_s)).round(9).tolist(),
        power_mw={
            service.name: (trace.power_mw(service, time_s).round(9) + 0.0).tolist()
            for service in scenario.services
        },
    )


def integrate(scenario: Scenario, work: WorkBudget) -> Trace:
    # SciPy is slow to import.
    from clearing.simulation.integrator import Steps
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
        acts = product.follows_frequency or product.answers(scenario.direction)
        mw = service.max_mw * product.counted_share * acts
        if mw and not product.is_ramp:
            return service
        delay_s, ramp_s = product.times if mw else (0.0, 0.0)
        return Ramp(name=service.name, max_mw=mw, delay_s=delay_s, delivery_time_s=ramp_s)

    return scenario.model_copy(update={"services": [simplest(each) for each in scenario.services]})


def _judged(scenario: Scenario, work: WorkBudget) -> tuple[Trace, _Verdict]:
    """The run to show, and the verdict, which is on the whole event however short that run is."""
    from clearing.simulation.integrator import Steps  # SciPy is slow to import.

    trace = integrate(scenario, work)
    if scenario.may_swing and not isinstance(trace, Steps):
        has_ramps = any(isinstance(each, Ramp) for each in scenario.services)
        if has_ramps and trace.fall_hz(np.linspace(0, trace.end_s, _PROBES)).min() < 0:
            trace = Steps(scenario, work)  # Only this integrator lets ramps back off.
    limit_hz = scenario.max_deviation_hz or inf
    overshoot_limit_hz = scenario.max_overshoot_hz or limit_hz
    steady_hz, steady_overshoot_hz = (
        min(scenario.max_steady_deviation_hz or inf, hz) for hz in (limit_hz, overshoot_limit_hz)
    )
    if min(steady_hz, steady_overshoot_hz) == inf:
        return trace, _Verdict([], is_known=False)

    start_hz = scenario.start_deviation_hz
    broken: dict[Limit, bool] = {
        "nadir": start_hz + trace.nadir.fall_hz > limit_hz * (1 + LIMIT_WITHIN),
        "steady_state": steady_hz < inf
        and not _settles_within(scenario, steady_hz * (1 + LIMIT_WITHIN)),
    }
    if not scenario.may_swing:
        is_over = scenario.last_loss_s < (scenario.duration_s or inf)
        is_known = limit_hz == inf or (is_over and (trace.nadir.arrested or _is_level(trace)))
        return trace, _Verdict([limit for limit in broken if broken[limit]], is_known)

    whole, length_s = trace, max(trace.end_s, event_length_s(scenario))
    if not isinstance(whole, Steps) or whole.end_s < length_s:
        whole = Steps(scenario.model_copy(update={"duration_s": length_s}), work)
    overshoot_hz = max(0.0, -start_hz - float(whole.falls_hz().min()))
    late_hz = start_hz + whole.falls_hz(scenario.last_loss_s + LATE_S)
    loss_mw = scenario.loss_mw + sum(each.loss_mw for each in scenario.later_losses)
    slack_mw = BALANCED_WITHIN * abs(loss_mw)
    later: dict[Limit, bool] = {
        "nadir": start_hz + whole.nadir.fall_hz > limit_hz * (1 + LIMIT_WITHIN),
        "overshoot": overshoot_hz > overshoot_limit_hz * (1 + LIMIT_WITHIN),
        "late_swing": max(late_hz.max() / steady_hz, -late_hz.min() / steady_overshoot_hz)
        > 1 + SETTLED_WITHIN,
        # Relays never back off, so frequency may go on drifting after the run.
        "steady_state": (steady_hz < inf and whole.resting_mw(steady_hz) < loss_mw - slack_mw)
        or (
            steady_overshoot_hz < inf
            and whole.resting_mw(-steady_overshoot_hz) > loss_mw + slack_mw
        ),
    }
    limits = [limit for limit in later if later[limit] or broken.get(limit)]
    # A run of the default length would hide what is wrong.
    shows_whole = limits and not any(broken.values()) and scenario.duration_s is None
    verdict = _Verdict(limits, True, overshoot_hz, float(abs(late_hz).max()))
    return whole if shows_whole else trace, verdict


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
    share = added_share(product, start_hz, deviation_hz)
    return service.max_mw * product.counted_share * float(share) * product.answers(direction)


# MERGED: A period of a result, as a scenario.


# Controllers and damping may stop a fall very late. The run then lasts this many times as long.
_PAST_NADIR, _LONGEST_S = 1.5, 10_000.0


NO_LIMITS = dict.fromkeys(["max_deviation_hz", "max_overshoot_hz", "max_steady_deviation_hz"])
"""Changes for a run that is only drawn, so that its whole event need not be judged."""


def period_scenario(security: Security, grid: Grid, **changes: Any) -> Scenario:
    """A cleared period's worst fault, with its damping and each product or shape that it bought.

    It starts `start_deviation_hz` from nominal, on the side to which the loss drives frequency.
    `changes` are fields of `Scenario`, such as `loss_mw`. `direction="down"` gives the rise.
    """
    fault: Security | Rise = security
    response, nadir_s = security.response, security.nadir_time_s
    direction: Direction = "down" if changes.get("direction") == "down" else "up"
    if direction == "down":
        if security.rise is None:
            raise SimulationError(f"period {security.period!r} has no loss of demand, so no rise")
        fault, response, nadir_s = security.rise, security.rise_response, security.rise.peak_time_s
    if fault.inertia_mws < 1e-6 and "inertia_mws" not in changes:
        raise SimulationError(f"period {security.period!r} has no inertia, so it has no curve")
    if fault.response_mw and not response:
        raise SimulationError(f"period {security.period!r} does not list its response by shape")

    start_hz = grid.start_deviation_hz if direction == "down" else -grid.start_deviation_hz
    cleared = {
        "nominal_frequency_hz": grid.nominal_frequency_hz,
        "start_frequency_hz": grid.nominal_frequency_hz + start_hz if start_hz else None,
        "max_deviation_hz": grid.limit_hz(direction),
        "max_overshoot_hz": grid.limit_hz(opposite_direction(direction)),
        "max_steady_deviation_hz": grid.max_steady_deviation_hz,
        "loss_mw": fault.loss_mw,
        "inertia_mws": fault.inertia_mws,
        "damping_mw_per_hz": security.damping_mw_per_hz,
        "services": _services([*response, *_on_overshoot(security, response)]),
    }
    is_ramps_alone = not (security.damping_mw_per_hz or any(each.definition for each in response))
    if nadir_s and _PAST_NADIR * nadir_s > SETTLING_S and not is_ramps_alone:
        cleared["duration_s"] = min(_PAST_NADIR * nadir_s, _LONGEST_S)
    return Scenario.model_validate(cleared | changes, context=stored_context("grid", "products"))


def _on_overshoot(security: Security, own: Sequence[ResponseVolume]) -> list[ResponseVolume]:
    """The droops and relays of the other direction, unless this one has a closed form."""
    laws = (each.definition for each in own if each.definition)
    if not security.damping_mw_per_hz and all(law.is_ramp for law in laws):
        return []
    names = {each.product for each in own}
    return [
        each
        for each in (*security.response, *security.rise_response)
        if each.definition and each.definition.follows_frequency and each.product not in names
    ]


def _services(response: Sequence[ResponseVolume]) -> list[Service]:
    """The quickest first."""
    services: list[Service] = []
    products = {each.product for each in response}
    for each in sorted(response, key=lambda shape: shape.delay_s + shape.delivery_time_s / 2):
        if each.product and each.definition:
            services.append(
                ProductVolume(name=each.product, max_mw=each.mw, product=each.definition)
            )
            continue
        name = f"{_short(each.delay_s)} s + {_short(each.delivery_time_s)} s"
        while name in products:
            name += "'"
        services.append(
            Ramp(
                name=name,
                max_mw=each.mw,
                delay_s=each.delay_s,
                delivery_time_s=each.delivery_time_s,
            )
        )
    return services


def _short(seconds: float) -> str:
    """Every digit, so that two shapes never share a name."""
    return repr(float(seconds)).removesuffix(".0")
