"""What the two integrators share. Both follow a fall, as a rise is its mirror image."""

from typing import NamedTuple, Protocol

from clearing.model.arrays import Floats
from clearing.physics.steady import EVENT_S
from clearing.simulation.documents import Droop, Ramp, Scenario, Service

SETTLING_S = 30.0


class Low(NamedTuple):
    time_s: float
    fall_hz: float
    arrested: bool


class Trace(Protocol):
    """A finished run, which can be read at any time up to `end_s`."""

    end_s: float
    nadir: Low
    rocof_hz_per_s: float

    def fall_hz(self, time_s: Floats) -> Floats:
        """From the starting frequency."""

    def power_mw(self, service: Service, time_s: Floats) -> Floats:
        """What it has added since the fault."""


def run_length_s(scenario: Scenario) -> float:
    slowest_s = max([scenario.last_stop_s, *map(_reaction_s, scenario.services)])
    return scenario.duration_s or scenario.last_loss_s + slowest_s + SETTLING_S


def event_length_s(scenario: Scenario) -> float:
    return scenario.last_loss_s + scenario.last_stop_s + EVENT_S


def _reaction_s(service: Service) -> float:
    if isinstance(service, Droop):
        return service.delay_s
    shape = service if isinstance(service, Ramp) else service.product
    return shape.delay_s + shape.delivery_time_s
