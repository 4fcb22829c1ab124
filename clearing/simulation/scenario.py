"""The simulator's documents: a scenario, its services, and the simulation that comes back."""

from collections import Counter
from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from clearing.documents.fields import Document, Megawatts, Name, Number, Seconds
from clearing.documents.mistakes import (
    Hertz,
    Mistake,
    PositiveHertz,
    deviation_mistakes,
    prefix_locations,
    raise_mistakes,
)
from clearing.documents.products import (
    Direction,
    DroopCurve,
    Product,
    check_control_law,
    droop_mistakes,
)
from clearing.documents.result import Limit
from clearing.documents.upgrade import is_stored
from clearing.physics.steady_state import EVENT_S

SETTLING_S = 30.0
"""By default, a run goes on for this long after the last loss, ramp and stop."""

Frequency = Annotated[Number, Field(ge=1, le=1000)]
# Awards add up to more than one offer may hold.
Volume = Annotated[Number, Field(ge=0, le=1e9)]
Inertia = Annotated[Number, Field(ge=1e-6, le=1e12)]


class SimulationError(ValueError):
    """The input is well formed but has no answer, or none within the work allowed."""


class Ramp(Document):
    """An ideal ramp, as the auction models response. It follows the clock, and not frequency."""

    kind: Literal["ramp"] = "ramp"
    name: Name
    """Unique among the services."""
    max_mw: Volume
    """Its full power."""
    delay_s: Seconds = 0.0
    """From the fault to the start of the ramp, including the time to reach any trigger."""
    delivery_time_s: Seconds
    """The ramp's length after the delay. 0 is a step."""


class Droop(Document):
    """One plant's controller: a delay, a gain or a curve, a lag, then saturation."""

    kind: Literal["droop"] = "droop"
    name: Name
    """Unique among the services."""
    max_mw: Megawatts
    """Where its power saturates."""
    delay_s: Seconds = 0.0
    """It acts on the frequency of this long ago."""
    deadband_hz: Hertz = 0.0
    """It asks for nothing until frequency is this far from nominal."""
    gain_mw_per_hz: Annotated[Number, Field(gt=0, le=1e9)] | None = None
    """Power asked for per Hz past the deadband. Give this or `curve`."""
    curve: DroopCurve | None = None
    """Straight lines from the deadband's edge through these points, and level after the last."""
    lag_s: Seconds = 0.0
    """The time constant of its first-order lag."""

    @model_validator(mode="after")
    def _check_law(self) -> Self:
        if (self.gain_mw_per_hz is None) == (self.curve is None):
            raise ValueError("give either gain_mw_per_hz or curve")
        check_control_law(self.deadband_hz, self.curve or (), self.lag_s)
        return self


class ProductVolume(Document):
    """A volume of a product, as an auction defines it."""

    kind: Literal["product"] = "product"
    name: Name
    """Unique among the services."""
    max_mw: Volume
    """The volume held, of which the product's `counted_share` arrives."""
    product: Product
    """A ramp, a relay or a droop. Of the other direction, it acts only on an overshoot."""


Service = Ramp | Droop | ProductVolume


def service_mistakes(service: Service, nominal_hz: float) -> Iterator[Mistake]:
    if isinstance(service, Droop):
        yield from droop_mistakes(service.deadband_hz, service.curve or (), nominal_hz)
    elif isinstance(service, ProductVolume):
        yield from prefix_locations(("product",), service.product.mistakes(nominal_hz))


def _reaction_s(service: Service) -> float:
    if isinstance(service, Droop):
        return service.delay_s
    shape = service if isinstance(service, Ramp) else service.product
    return shape.delay_s + shape.delivery_time_s


def _check_services(services: list[Service]) -> list[Service]:
    for name, count in Counter(service.name for service in services).items():
        if count > 1:
            raise ValueError(f"service name {name!r} is repeated")
    return services


Services = Annotated[
    list[Annotated[Service, Field(discriminator="kind")]], AfterValidator(_check_services)
]


class LaterLoss(Document):
    """A further loss, some time after the first."""

    time_s: Annotated[Seconds, Field(gt=0)]
    """Time since the first loss."""
    loss_mw: Annotated[Number, Field(ge=-1e6, le=1e6)]
    """What it adds to the loss. Negative for relief, such as shed load."""


class Conditions(Document):
    """The state of the grid, apart from the loss and the inertia."""

    nominal_frequency_hz: Frequency = 50.0
    """What deviations and deadbands count from."""
    start_frequency_hz: Frequency | None = None
    """Steady frequency before the fault. Nominal by default."""
    damping_mw_per_hz: Annotated[Number, Field(ge=0, le=1e9)] = 0.0
    """Load that drops away for each Hz under the starting frequency."""
    duration_s: Annotated[Number, Field(ge=0.001, le=10_000)] | None = None
    """By default, 30 s past the last loss, ramp and stop, or until ramps restore frequency."""

    @property
    def start_hz(self) -> float:
        """The frequency before the loss."""
        return self.start_frequency_hz or self.nominal_frequency_hz


class Scenario(Conditions):
    """The input of a simulation: a loss, the inertia, the services and any limits."""

    loss_mw: Megawatts
    """Generation lost at time 0, or demand in a rise."""
    later_losses: Annotated[list[LaterLoss], Field(max_length=100)] = Field(default=[])
    """For a loss that comes in stages."""
    direction: Direction = "up"
    """Of the response: `up` against a fall, or `down` against a rise, which is its mirror image."""
    inertia_mws: Inertia
    """Inertia that survives the fault."""
    max_deviation_hz: PositiveHertz | None = None
    """The furthest that frequency may go from nominal, to judge the run by."""
    max_overshoot_hz: PositiveHertz | None = None
    """The furthest that it may then swing to the other side. `max_deviation_hz` by default."""
    max_steady_deviation_hz: PositiveHertz | None = None
    """How near to nominal it must settle. `max_deviation_hz` by default."""
    services: Services = Field(default_factory=list)
    """Ideal ramps, droop controllers and products, in any mix."""
    samples: Annotated[int, Field(strict=True, ge=2, le=100_001)] = 601
    """How many evenly spaced times the trace has. The nadir does not depend on it."""

    @property
    def sign(self) -> int:
        """-1 if the loss lowers frequency, and 1 if it raises it."""
        return -1 if self.direction == "up" else 1

    @property
    def start_deviation_hz(self) -> float:
        """The deviation before the loss, positive on the side that the loss drives it to."""
        return self.sign * (self.start_hz - self.nominal_frequency_hz)

    @property
    def may_swing(self) -> bool:
        """Whether it has a droop, a relay or something that stops, so the whole event counts."""
        return any(
            each.max_mw * each.product.counted_share and each.product.may_swing(self.direction)
            if isinstance(each, ProductVolume)
            else isinstance(each, Droop) and each.max_mw
            for each in self.services
        )

    @property
    def total_loss_mw(self) -> float:
        """The first loss and all later ones."""
        return self.loss_mw + sum(loss.loss_mw for loss in self.later_losses)

    @property
    def last_loss_s(self) -> float:
        """The time of the last loss."""
        return max((loss.time_s for loss in self.later_losses), default=0.0)

    @property
    def last_stop_s(self) -> float:
        """The longest time from a product's trigger to its stop, among those that stop."""
        products = (each.product for each in self.services if isinstance(each, ProductVolume))
        return max((each.stop_s for each in products if each.stops), default=0.0)

    @property
    def run_length_s(self) -> float:
        """`duration_s`, or its default."""
        slowest_s = max([self.last_stop_s, *map(_reaction_s, self.services)])
        return self.duration_s or self.last_loss_s + slowest_s + SETTLING_S

    @property
    def event_length_s(self) -> float:
        """The length of the whole event, over which the limits are judged."""
        return self.last_loss_s + self.last_stop_s + EVENT_S

    @model_validator(mode="after")
    def _check_units(self, info: ValidationInfo) -> Self:
        if is_stored("products", info):
            return self
        limits = "max_deviation_hz", "max_overshoot_hz", "max_steady_deviation_hz"
        nominal_hz = self.nominal_frequency_hz
        mistakes = [*deviation_mistakes((((x,), getattr(self, x)) for x in limits), nominal_hz)]
        for at, each in enumerate(self.services):
            mistakes += prefix_locations(("services", at), service_mistakes(each, nominal_hz))
        raise_mistakes("Scenario", mistakes)
        return self


class Simulation(Document):
    """The result of a simulation. In a rise, the nadir is the highest point."""

    direction: Direction = "up"
    """`down` for a rise."""
    rocof_hz_per_s: float
    """The fastest rate of fall or rise, counting the instant before any response."""
    nadir_hz: float
    """The lowest frequency of a fall, or the highest of a rise."""
    nadir_deviation_hz: float
    """How far that is from nominal."""
    nadir_time_s: float
    """When it is first reached."""
    arrested: bool
    """False if frequency is at its worst, and still worsening, when the run ends."""
    limit_hz: float | None
    """The lowest or highest allowed frequency, if `max_deviation_hz` was given."""
    within_limit: bool | None
    """Whether it keeps every limit. Null with no limit, or if the run ends too soon to tell."""
    broken_limits: list[Limit] = Field(default_factory=list)
    """Those that it does not keep."""
    overshoot_hz: float | None = None
    """How far past nominal it swings back in the whole event. Null with no limit, or only ramps."""
    late_deviation_hz: float | None = None
    """How far from nominal it still gets after two minutes, either way. Null in the same cases."""
    time_s: list[float]
    """Time since the fault."""
    frequency_hz: list[float]
    """Frequency at each time."""
    power_mw: dict[str, list[float]]
    """By service, its power against the loss at each time, less what it gave before the fault."""
