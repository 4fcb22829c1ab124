"""Simulate a scenario or a cleared period, and judge the run against its frequency limits."""

from collections.abc import Sequence
from math import inf
from typing import Any, NamedTuple

import numpy as np

from clearing.documents.products import Direction, opposite_direction
from clearing.documents.result import Limit, ResponseVolume, Rise, Security
from clearing.documents.terms import Grid
from clearing.documents.upgrade import stored_context
from clearing.physics.steady_state import LATE_S, SETTLED_WITHIN, added_share
from clearing.simulation.controllers import droop_law
from clearing.simulation.integrator import DEFAULT_MAX_WORK, Trajectory, WorkBudget
from clearing.simulation.scenario import (
    SETTLING_S,
    Droop,
    ProductVolume,
    Ramp,
    Scenario,
    Service,
    Simulation,
    SimulationError,
)

NO_LIMITS = dict.fromkeys(["max_deviation_hz", "max_overshoot_hz", "max_steady_deviation_hz"])
"""Changes to a scenario that is only drawn, which spare it the run of the whole event."""

# A limit may be passed by this part of it, as an auction's nadir lies exactly on its limit.
_LIMIT_TOLERANCE = 1e-6
# This part of the loss may be unmet once frequency has settled.
_STEADY_TOLERANCE = 1e-9
# Relays that stay on may be over or under the loss by this part of it.
_RELAY_TOLERANCE = 1e-5
# A fall has levelled out if this last part of the run added under this part of it.
_LAST_PART, _LEVEL_WITHIN = 0.1, 1e-6
# Controllers and damping may arrest a period's fall very late. Its run then lasts this multiple
# of the time to the nadir, up to the longest that a scenario allows.
_PAST_NADIR, _LONGEST_S = 1.5, 10_000.0


class _Verdict(NamedTuple):
    broken: list[Limit]
    is_conclusive: bool
    overshoot_hz: float | None = None
    late_deviation_hz: float | None = None


def simulate(scenario: Scenario, *, max_work: int = DEFAULT_MAX_WORK) -> Simulation:
    """Simulate frequency after a loss, and judge it against the scenario's limits.

    It integrates the swing equation of one bus, with inertia ``H`` and nominal frequency ``f0``::

        (2 H / f0) d(fall)/dt = loss - damping x fall - power added by the services

    With a droop, a relay or a product that stops, the limits are judged over the whole event,
    however short ``duration_s`` is.

    Args:
        scenario: The loss, the inertia, the services and any limits.
        max_work: The most evaluations of the equation to allow. The default is about a minute's.

    Returns:
        The RoCoF, the nadir, the limits that are broken, and traces of frequency and power.

    Raises:
        SimulationError: The run needs more than ``max_work`` evaluations.

    Example:
        >>> fast = Ramp(name="fast", max_mw=2000, delivery_time_s=10)
        >>> run = simulate(Scenario(loss_mw=1000, inertia_mws=100_000, services=[fast]))
        >>> round(run.nadir_hz, 3)
        49.375
    """
    work = WorkBudget(max_work)
    # A value in the trace costs far less than an evaluation, but there can be very many.
    work.spend(scenario.samples * (2 + len(scenario.services)) // 10)
    scenario = simplify_services(scenario)
    run, verdict = _run_and_judge(scenario, work)
    time_s = np.linspace(0, run.end_s, scenario.samples)
    sign, allowed_hz = scenario.sign, scenario.max_deviation_hz
    return Simulation(
        direction=scenario.direction,
        rocof_hz_per_s=run.rocof_hz_per_s,
        nadir_hz=scenario.start_hz + sign * run.nadir.fall_hz,
        nadir_deviation_hz=scenario.start_deviation_hz + run.nadir.fall_hz,
        nadir_time_s=run.nadir.time_s,
        arrested=run.nadir.arrested,
        limit_hz=None if allowed_hz is None else scenario.nominal_frequency_hz + sign * allowed_hz,
        within_limit=not verdict.broken if verdict.broken or verdict.is_conclusive else None,
        broken_limits=verdict.broken,
        overshoot_hz=verdict.overshoot_hz,
        late_deviation_hz=verdict.late_deviation_hz,
        time_s=time_s.round(12).tolist(),
        frequency_hz=(scenario.start_hz + sign * run.fall_hz(time_s)).round(9).tolist(),
        power_mw={
            service.name: (run.power_mw(service, time_s).round(9) + 0.0).tolist()
            for service in scenario.services
        },
    )


def simplify_services(scenario: Scenario) -> Scenario:
    """Replace each product that only follows the clock, or gives nothing, by a plain ramp."""

    def simplify(service: Service) -> Service:
        if not isinstance(service, ProductVolume):
            return service
        product = service.product
        acts = product.follows_frequency or product.answers(scenario.direction)
        mw = service.max_mw * product.counted_share * acts
        if mw and not product.is_ramp:
            return service
        delay_s, ramp_s = product.times if mw else (0.0, 0.0)
        return Ramp(name=service.name, max_mw=mw, delay_s=delay_s, delivery_time_s=ramp_s)

    return scenario.model_copy(update={"services": [simplify(each) for each in scenario.services]})


def _run_and_judge(scenario: Scenario, work: WorkBudget) -> tuple[Trajectory, _Verdict]:
    """Return the run to show and the verdict, which is on the whole event where that counts."""
    run = Trajectory(scenario, work)
    limit_hz = scenario.max_deviation_hz or inf
    overshoot_limit_hz = scenario.max_overshoot_hz or limit_hz
    steady_hz, steady_overshoot_hz = (
        min(scenario.max_steady_deviation_hz or inf, hz) for hz in (limit_hz, overshoot_limit_hz)
    )
    if min(steady_hz, steady_overshoot_hz) == inf:
        return run, _Verdict([], is_conclusive=False)

    start_hz, margin = scenario.start_deviation_hz, 1 + _LIMIT_TOLERANCE
    in_run: dict[Limit, bool] = {
        "nadir": start_hz + run.nadir.fall_hz > limit_hz * margin,
        "steady_state": steady_hz < inf and not _settles_within(scenario, steady_hz * margin),
    }
    if not scenario.may_swing:
        has_every_loss = scenario.last_loss_s < (scenario.duration_s or inf)
        is_past_nadir = has_every_loss and (run.nadir.arrested or _has_levelled_out(run))
        broken = [limit for limit in in_run if in_run[limit]]
        return run, _Verdict(broken, is_conclusive=limit_hz == inf or is_past_nadir)

    event = run
    if run.end_s < scenario.event_length_s:
        whole = scenario.model_copy(update={"duration_s": scenario.event_length_s})
        event = Trajectory(whole, work)
    overshoot_hz = max(0.0, -start_hz - event.fall_range_hz()[0])
    low_hz, high_hz = (start_hz + hz for hz in event.fall_range_hz(scenario.last_loss_s + LATE_S))
    # Relays never back off, so frequency may go on drifting after the run.
    loss_mw = scenario.total_loss_mw
    slack_mw = _RELAY_TOLERANCE * abs(loss_mw)
    drifts_on = steady_hz < inf and event.settled_mw(steady_hz) < loss_mw - slack_mw
    drifts_back = (
        steady_overshoot_hz < inf and event.settled_mw(-steady_overshoot_hz) > loss_mw + slack_mw
    )
    in_event: dict[Limit, bool] = {
        "nadir": start_hz + event.nadir.fall_hz > limit_hz * margin,
        "overshoot": overshoot_hz > overshoot_limit_hz * margin,
        "late_swing": max(high_hz / steady_hz, -low_hz / steady_overshoot_hz) > 1 + SETTLED_WITHIN,
        "steady_state": drifts_on or drifts_back,
    }
    broken = [limit for limit in in_event if in_event[limit] or in_run.get(limit)]
    # Show the whole event if a run of the default length would hide what is wrong.
    shows_event = broken and not any(in_run.values()) and scenario.duration_s is None
    verdict = _Verdict(broken, True, overshoot_hz, max(abs(low_hz), abs(high_hz)))
    return event if shows_event else run, verdict


def _has_levelled_out(run: Trajectory) -> bool:
    """Return whether the fall has all but stopped, as damping never quite arrests it."""
    earlier_hz, last_hz = run.fall_hz(np.array([1 - _LAST_PART, 1]) * run.end_s)
    return bool(abs(last_hz - earlier_hz) <= _LEVEL_WITHIN * last_hz)


def _settles_within(scenario: Scenario, deviation_hz: float) -> bool:
    """Return whether the whole loss is met if frequency rests at this deviation."""
    start_hz = scenario.start_deviation_hz

    def settled_mw(service: Service) -> float:
        if isinstance(service, Ramp):
            return service.max_mw
        if isinstance(service, Droop):
            law = droop_law(service, start_hz)
            return law.settled_mw(law.start, deviation_hz)
        product = service.product
        share = float(added_share(product, start_hz, deviation_hz))
        return service.max_mw * product.counted_share * share * product.answers(scenario.direction)

    met_mw = scenario.damping_mw_per_hz * (deviation_hz - start_hz)
    met_mw += sum(map(settled_mw, scenario.services))
    return scenario.total_loss_mw - met_mw <= abs(scenario.total_loss_mw) * _STEADY_TOLERANCE


def period_scenario(security: Security, grid: Grid, **changes: Any) -> Scenario:
    """Build the scenario of a cleared period's worst contingency.

    It has the period's loss, inertia, damping and limits, and each product or shape of response
    that was bought. It starts ``start_deviation_hz`` from nominal, on the side of the limit.

    Args:
        security: The period's row of a result's ``security``.
        grid: The market's grid.
        **changes: Fields of `Scenario` that replace the period's own, such as ``loss_mw``.
            ``direction="down"`` gives the rise after the period's loss of demand.

    Returns:
        A scenario for `simulate`.

    Raises:
        SimulationError: The period has no inertia, does not list its response, or has no loss of
            demand although a rise is asked for.
        pydantic.ValidationError: One of the changes is not valid.
    """
    worst: Security | Rise = security
    response, nadir_s = security.response, security.nadir_time_s
    direction: Direction = "down" if changes.get("direction") == "down" else "up"
    if direction == "down":
        if security.rise is None:
            raise SimulationError(f"period {security.period!r} has no loss of demand, so no rise")
        worst, response, nadir_s = security.rise, security.rise_response, security.rise.peak_time_s
    if worst.inertia_mws < 1e-6 and "inertia_mws" not in changes:
        raise SimulationError(f"period {security.period!r} has no inertia, so it has no curve")
    if worst.response_mw and not response:
        raise SimulationError(f"period {security.period!r} does not list its response by shape")

    start_hz = grid.start_deviation_hz if direction == "down" else -grid.start_deviation_hz
    cleared = {
        "nominal_frequency_hz": grid.nominal_frequency_hz,
        "start_frequency_hz": grid.nominal_frequency_hz + start_hz if start_hz else None,
        "max_deviation_hz": grid.limit_hz(direction),
        "max_overshoot_hz": grid.limit_hz(opposite_direction(direction)),
        "max_steady_deviation_hz": grid.max_steady_deviation_hz,
        "loss_mw": worst.loss_mw,
        "inertia_mws": worst.inertia_mws,
        "damping_mw_per_hz": security.damping_mw_per_hz,
        "services": _as_services([*response, *_overshoot_response(security, response)]),
    }
    is_ramps_alone = not (security.damping_mw_per_hz or any(each.definition for each in response))
    if nadir_s and _PAST_NADIR * nadir_s > SETTLING_S and not is_ramps_alone:
        cleared["duration_s"] = min(_PAST_NADIR * nadir_s, _LONGEST_S)
    return Scenario.model_validate(cleared | changes, context=stored_context("grid", "products"))


def _overshoot_response(security: Security, own: Sequence[ResponseVolume]) -> list[ResponseVolume]:
    """Return the other direction's droops and relays, unless this one has a closed form."""
    products = (each.definition for each in own if each.definition)
    if not security.damping_mw_per_hz and all(product.is_ramp for product in products):
        return []
    names = {each.product for each in own}
    return [
        each
        for each in (*security.response, *security.rise_response)
        if each.definition and each.definition.follows_frequency and each.product not in names
    ]


def _as_services(response: Sequence[ResponseVolume]) -> list[Service]:
    """Turn a period's response into services, with the quickest first."""
    services: list[Service] = []
    products = {each.product for each in response}
    for each in sorted(response, key=lambda shape: shape.delay_s + shape.delivery_time_s / 2):
        if each.product and each.definition:
            services.append(
                ProductVolume(name=each.product, max_mw=each.mw, product=each.definition)
            )
            continue
        # The name has every digit of both times, so that two shapes never share one.
        times = each.delay_s, each.delivery_time_s
        name = " + ".join(f"{repr(float(seconds)).removesuffix('.0')} s" for seconds in times)
        while name in products:
            name += "'"
        services.append(Ramp(name=name, max_mw=each.mw, delay_s=times[0], delivery_time_s=times[1]))
    return services
