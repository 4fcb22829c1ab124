"""Simulate frequency after a loss, and find the ramp that a controller may honestly offer.

The names in `__all__` are public. The modules are not.
"""

from clearing.simulation.equivalent_ramp import HonestRamp, RampSearch, fastest_ramp
from clearing.simulation.integrator import SimulationError
from clearing.simulation.scenario import Droop, LaterLoss, ProductVolume, Ramp, Scenario, Simulation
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
