"""What a simulation takes and gives."""

from collections import Counter
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from clearing.documents.fields import Document, Megawatts, Name, Number, Seconds

Hertz = Annotated[Number, Field(ge=0, le=1000)]
Frequency = Annotated[Number, Field(ge=1, le=1000)]
# Bought inertia adds up to more than one offer may hold.
Inertia = Annotated[Number, Field(ge=1e-6, le=1e12)]


class Ramp(Document):
    """The auction's ideal provider. It follows the clock, whatever frequency does."""

    kind: Literal["ramp"] = "ramp"
    name: Name
    """Unique among the services."""
    max_mw: Annotated[Number, Field(ge=0, le=1e9)]
    """Its full power."""
    delay_s: Seconds = 0.0
    """From the fault to the start of the ramp, including the time to reach any trigger."""
    delivery_time_s: Seconds
    """The ramp's length after the delay. 0 is a step."""


class CurvePoint(Document):
    deviation_hz: Hertz
    """How far frequency is under nominal."""
    share: Annotated[Number, Field(ge=0, le=1)]
    """The part of `max_mw` that is asked for there."""


class Droop(Document):
    """A controller of low frequency: a delay, a gain or a curve, a lag, then saturation."""

    kind: Literal["droop"] = "droop"
    name: Name
    """Unique among the services."""
    max_mw: Megawatts
    """Where its power saturates."""
    delay_s: Seconds = 0.0
    """It acts on the frequency of this long ago."""
    deadband_hz: Hertz = 0.0
    """It asks for nothing until frequency is this far under nominal."""
    gain_mw_per_hz: Annotated[Number, Field(gt=0, le=1e9)] | None = None
    """Power asked for per Hz past the deadband. Give this or `curve`."""
    curve: Annotated[list[CurvePoint], Field(min_length=1, max_length=50)] | None = None
    """Straight lines from the deadband's edge through these points, and level after the last."""
    lag_s: Seconds = 0.0
    """The time constant of its first-order lag."""

    @model_validator(mode="after")
    def _check_law(self) -> Self:
        if (self.gain_mw_per_hz is None) == (self.curve is None):
            raise ValueError("give either gain_mw_per_hz or curve")
        if 0 < self.lag_s < 1e-6:
            raise ValueError("lag_s must be 0 or at least 0.000001")
        edge = CurvePoint(deviation_hz=self.deadband_hz, share=0)
        for before, after in pairwise([edge, *(self.curve or ())]):
            if after.deviation_hz < before.deviation_hz + 1e-9:
                raise ValueError("curve: each deviation_hz must be past the last and the deadband")
            if after.share < before.share:
                raise ValueError("curve: share must not fall as the deviation grows")
        return self


def _check_services(services: list[Ramp | Droop]) -> list[Ramp | Droop]:
    for name, count in Counter(service.name for service in services).items():
        if count > 1:
            raise ValueError(f"service name {name!r} is repeated")
    return services


Services = Annotated[
    list[Annotated[Ramp | Droop, Field(discriminator="kind")]], AfterValidator(_check_services)
]


class Conditions(Document):
    """The grid around a fault, apart from the loss and the inertia."""

    nominal_frequency_hz: Frequency = 50.0
    """What deviations and deadbands count from."""
    start_frequency_hz: Frequency | None = None
    """Steady frequency before the fault. Nominal by default."""
    damping_mw_per_hz: Annotated[Number, Field(ge=0, le=1e9)] = 0.0
    """Load that drops away for each Hz under the starting frequency."""
    duration_s: Annotated[Number, Field(ge=0.001, le=10_000)] | None = None
    """By default, 30 s past the last delay or ramp, or until ramps alone restore frequency."""

    @property
    def start_hz(self) -> float:
        return self.start_frequency_hz or self.nominal_frequency_hz


class Scenario(Conditions):
    """A loss, and the services that stand against it."""

    loss_mw: Megawatts
    """Generation lost at time 0."""
    inertia_mws: Inertia
    """Inertia that survives the fault."""
    max_deviation_hz: Annotated[Hertz, Field(gt=0)] | None = None
    """The deepest allowed fall under nominal, to judge the run by."""
    services: Services = Field(default_factory=list)
    """Ideal ramps and droop controllers, in any mix."""
    samples: Annotated[int, Field(strict=True, ge=2, le=100_001)] = 601
    """How many evenly spaced times the trace has. The nadir does not depend on it."""


class Simulation(Document):
    """Frequency and power after the fault."""

    rocof_hz_per_s: float
    """The fastest rate of fall, counting the instant before any response."""
    nadir_hz: float
    """The lowest frequency of the run."""
    nadir_deviation_hz: float
    """How far that is under nominal."""
    nadir_time_s: float
    """When it is first reached."""
    arrested: bool
    """False if frequency is at its lowest, and still falling, when the run ends."""
    limit_hz: float | None
    """The lowest allowed frequency, if `max_deviation_hz` was given."""
    within_limit: bool | None
    """Null with no limit, or if the run ends too soon to tell."""
    time_s: list[float]
    """Time since the fault."""
    frequency_hz: list[float]
    """Frequency at each time."""
    power_mw: dict[str, list[float]]
    """By service, its power at each time, less what it gave before the fault."""
