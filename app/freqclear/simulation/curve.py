"""The part of a cleared period's simulation that anyone may see."""

import math

from clearing.documents.fields import Document
from clearing.documents.result import Security
from clearing.documents.terms import Grid
from clearing.simulation import Simulation, period_scenario, simulate

PUBLIC_SAMPLES = 41
UNARRESTED_S = 20.0


class Curve(Document):
    """Frequency after a period's worst fault, if every winner gives exactly its ramp."""

    period: str
    """The period's id."""
    limit_hz: float
    """The lowest allowed frequency."""
    time_s: list[float]
    """Time since the fault."""
    frequency_hz: list[float]
    """Frequency at each time, to about a thousandth of the allowed fall."""


def around_nadir(security: Security, grid: Grid, samples: int) -> Simulation:
    """The run's length comes from the nadir time alone, which is public."""
    duration_s = float(f"{1.5 * (security.nadir_time_s or 0):.2g}") or UNARRESTED_S
    duration_s = min(max(duration_s, 0.001), 10_000)
    return simulate(period_scenario(security, grid, duration_s=duration_s, samples=samples))


def public_curve(security: Security, grid: Grid) -> Curve:
    """Coarse and fixed, because an exact curve's bends give away each shape's volume."""
    run = around_nadir(security, grid, PUBLIC_SAMPLES)
    decimals = 2 - math.floor(math.log10(grid.max_deviation_hz))
    frequency_hz = [round(hz, decimals) for hz in run.frequency_hz]
    # Ideal ramps never back off, so they would go on past nominal.
    frequency_hz = [min(hz, grid.nominal_frequency_hz) for hz in frequency_hz]
    return Curve(
        period=security.period,
        limit_hz=round(grid.nominal_frequency_hz - grid.max_deviation_hz, 9),
        time_s=run.time_s,
        frequency_hz=frequency_hz,
    )
