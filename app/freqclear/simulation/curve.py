"""The part of a cleared period's simulation that anyone may see."""

import math

from clearing.documents.fields import Document, omitted
from clearing.documents.products import Direction
from clearing.documents.result import Security
from clearing.documents.terms import Grid
from clearing.simulation import Simulation, period_scenario, simulate
from clearing.simulation.periods import NO_LIMITS
from freqclear.faults import extreme, faults
from freqclear.simulation.jobs import MAX_WORK

PUBLIC_SAMPLES = 41
UNARRESTED_S = 20.0


class Curve(Document):
    """Frequency after a period's worst fault, if every winner gives what is counted on."""

    period: str
    """The period's id."""
    direction: Direction = omitted("up")
    """`down` for a rise."""
    limit_hz: float
    """The lowest allowed frequency, or the highest in a rise."""
    time_s: list[float]
    """Time since the fault."""
    frequency_hz: list[float]
    """Frequency at each time, to about a thousandth of the allowed deviation."""


def around_nadir(security: Security, grid: Grid, direction: Direction, samples: int) -> Simulation:
    """The run's length comes from the time of the nadir or the peak alone, which is public."""
    _, time_s = extreme(faults(security).get(direction, security))
    duration_s = float(f"{1.5 * (time_s or 0):.2g}") or UNARRESTED_S
    duration_s = min(max(duration_s, 0.001), 10_000)
    changes = {"direction": direction, "duration_s": duration_s, "samples": samples}
    return simulate(period_scenario(security, grid, **changes, **NO_LIMITS), max_work=MAX_WORK)


def public_curve(security: Security, grid: Grid, direction: Direction = "up") -> Curve:
    """Coarse and fixed, because an exact curve's bends give away each product's volume."""
    run = around_nadir(security, grid, direction, PUBLIC_SAMPLES)
    nominal_hz, allowed_hz = grid.nominal_frequency_hz, grid.limit_hz(direction)
    decimals = 2 - math.floor(math.log10(allowed_hz))
    sign = -1 if direction == "up" else 1
    frequency_hz = [round(hz, decimals) for hz in run.frequency_hz]
    if faults(security).get(direction, security).overshoot_hz is None:
        # Ramps alone never back off in the model, so they would go on past nominal.
        frequency_hz = [(min if sign < 0 else max)(hz, nominal_hz) for hz in frequency_hz]
    return Curve(
        period=security.period,
        direction=direction,
        limit_hz=round(nominal_hz + sign * allowed_hz, 9),
        time_s=run.time_s,
        frequency_hz=frequency_hz,
    )
