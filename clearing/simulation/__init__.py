"""Simulate frequency after a loss, and find the ramp that a controller may honestly offer.

The names in `__all__` are public. The modules are not.
"""

from clearing.simulation.documents import (
    Droop,
    LaterLoss,
    ProductVolume,
    Ramp,
    Scenario,
    Simulation,
)
from clearing.simulation.honest import HonestRamp, RampSearch, fastest_ramp
from clearing.simulation.periods import period_scenario
from clearing.simulation.run import simulate
from clearing.simulation.work import SimulationError

__all__ = [
    "Droop",
    "HonestRamp",
    "LaterLoss",
    "ProductVolume",
    "Ramp",
    "RampSearch",
    "Scenario",
    "Simulation",
    "SimulationError",
    "fastest_ramp",
    "period_scenario",
    "simulate",
]
