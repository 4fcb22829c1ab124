"""Simulate a scenario, or a period of a result."""

from typing import TYPE_CHECKING, Any

import numpy as np

from clearing.documents.result import Security
from clearing.documents.terms import Grid
from clearing.simulation.documents import Ramp, Scenario, Simulation
from clearing.simulation.work import DEFAULT_MAX_WORK, SimulationError, Work

if TYPE_CHECKING:
    from clearing.simulation.swing import Swing

# An auction's nadir lies on its limit, and integration is not exact.
LIMIT_WITHIN = 1e-6


def simulate(scenario: Scenario, *, max_work: int = DEFAULT_MAX_WORK) -> Simulation:
    """Integrate the swing equation. `SimulationError` if that takes over `max_work` evaluations."""
    from clearing.simulation.swing import Swing  # SciPy's integrators are slow to import

    work = Work(max_work)
    # A value in the trace costs far less than an evaluation, but there can be very many.
    work.spend(scenario.samples * (2 + len(scenario.services)) // 10)
    swing = Swing(scenario, work)
    time_s = np.linspace(0, swing.end_s, scenario.samples)
    nominal_hz, allowed_hz = scenario.nominal_frequency_hz, scenario.max_deviation_hz
    return Simulation(
        rocof_hz_per_s=swing.rocof_hz_per_s,
        nadir_hz=scenario.start_hz - swing.nadir.fall_hz,
        nadir_deviation_hz=nominal_hz - scenario.start_hz + swing.nadir.fall_hz,
        nadir_time_s=swing.nadir.time_s,
        arrested=swing.nadir.arrested,
        limit_hz=None if allowed_hz is None else nominal_hz - allowed_hz,
        within_limit=_within_limit(swing),
        time_s=time_s.round(12).tolist(),
        frequency_hz=(scenario.start_hz - swing.fall_hz(time_s)).round(9).tolist(),
        power_mw={
            service.name: (swing.power_mw(service, time_s).round(9) + 0.0).tolist()
            for service in scenario.services
        },
    )


def _within_limit(swing: "Swing") -> bool | None:
    scenario = swing.scenario
    if scenario.max_deviation_hz is None:
        return None
    room_hz = scenario.max_deviation_hz * (1 + LIMIT_WITHIN)
    room_hz -= scenario.nominal_frequency_hz - scenario.start_hz
    if swing.nadir.fall_hz > room_hz:
        return False
    if swing.lacking_for_ever_mw(room_hz) > scenario.loss_mw * 1e-9:
        return False
    return True if swing.nadir.arrested else None


def period_scenario(security: Security, grid: Grid, **changes: Any) -> Scenario:
    """A cleared period's worst fault, with an ideal ramp for each shape of awarded response.

    `changes` are fields of `Scenario`, such as `loss_mw` or `damping_mw_per_hz`.
    """
    if security.inertia_mws < 1e-6 and "inertia_mws" not in changes:
        raise SimulationError(f"period {security.period!r} has no inertia, so it has no curve")
    if security.response_mw and not security.response:
        raise SimulationError(f"period {security.period!r} does not list its response by shape")
    ramps = [
        Ramp(
            name=f"{_short(shape.delay_s)} s + {_short(shape.delivery_time_s)} s",
            max_mw=shape.mw,
            delay_s=shape.delay_s,
            delivery_time_s=shape.delivery_time_s,
        )
        for shape in sorted(security.response, key=lambda s: s.delay_s + s.delivery_time_s / 2)
    ]
    cleared = {
        "nominal_frequency_hz": grid.nominal_frequency_hz,
        "max_deviation_hz": grid.max_deviation_hz,
        "loss_mw": security.loss_mw,
        "inertia_mws": security.inertia_mws,
        "services": ramps,
    }
    return Scenario.model_validate(cleared | changes)


def _short(seconds: float) -> str:
    """Every digit, so that two shapes never share a name."""
    return repr(float(seconds)).removesuffix(".0")
