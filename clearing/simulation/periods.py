"""A period of a result, as a scenario."""

from collections.abc import Sequence
from typing import Any

from clearing.documents.mistakes import as_stored
from clearing.documents.products import Direction, opposite
from clearing.documents.result import ResponseVolume, Rise, Security
from clearing.documents.terms import Grid
from clearing.simulation.documents import ProductVolume, Ramp, Scenario, Service
from clearing.simulation.trace import SETTLING_S
from clearing.simulation.work import SimulationError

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
        "max_overshoot_hz": grid.limit_hz(opposite(direction)),
        "max_steady_deviation_hz": grid.max_steady_deviation_hz,
        "loss_mw": fault.loss_mw,
        "inertia_mws": fault.inertia_mws,
        "damping_mw_per_hz": security.damping_mw_per_hz,
        "services": _services([*response, *_on_overshoot(security, response)]),
    }
    is_ramps_alone = not (security.damping_mw_per_hz or any(each.definition for each in response))
    if nadir_s and _PAST_NADIR * nadir_s > SETTLING_S and not is_ramps_alone:
        cleared["duration_s"] = min(_PAST_NADIR * nadir_s, _LONGEST_S)
    return Scenario.model_validate(cleared | changes, context=as_stored("grid", "products"))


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
