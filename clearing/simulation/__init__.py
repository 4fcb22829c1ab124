"""Simulate frequency after a loss, and find the ramp that a controller may honestly offer.

The names in `__all__` are public. The modules are not.
"""

from clearing.simulation.documents import Droop, Ramp, Scenario, Simulation
from clearing.simulation.honest import HonestRamp, RampSearch, fastest_ramp
from clearing.simulation.run import period_scenario, simulate
from clearing.simulation.work import SimulationError

__all__ = [
    "Droop",
    "HonestRamp",
    "Ramp",
    "RampSearch",
    "Scenario",
    "Simulation",
    "SimulationError",
    "fastest_ramp",
    "period_scenario",
    "simulate",
]
