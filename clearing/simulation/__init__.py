"""Simulate frequency after a loss, and find the equivalent ramp of a droop controller.

The names in `__all__` are public. The modules are not.
"""

from clearing.simulation.equivalent_ramp import HonestRamp, RampSearch, fastest_ramp
from clearing.simulation.scenario import (
    Droop,
    LaterLoss,
    ProductVolume,
    Ramp,
    Scenario,
    Simulation,
    SimulationError,
)
from clearing.simulation.simulator import period_scenario, simulate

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
