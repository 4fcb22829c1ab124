"""Goods, which have prices, and named products, which define a service as a grid code does."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from math import inf
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator
from pydantic.json_schema import SkipJsonSchema

from clearing.documents.fields import Document, Flag, Number, Seconds
from clearing.documents.mistakes import Hertz, Mistake, deviation_mistakes

GoodKind = Literal["response", "inertia", "loss_reduction", "energy"]
ResponseTimes = tuple[float, float]
"""A response's delay and delivery time, in seconds."""


class Good(NamedTuple):
    """What has a price in each period. Offers supply goods, and constraints consume them."""

    kind: GoodKind
    shape: ResponseTimes | None = None  # for response, unless its product has no times
    loss: str | None = None  # for a loss reduction, the name of the loss
    product: str = ""  # for response that is more than a plain ramp, its product
    counts_as: str = ""  # the product, where a requirement counts it by name
    zone: str = ""  # the zone, where a requirement tells it from others

    @property
    def physical(self) -> "Good":
        """The good as the swing equation sees it, with no zone and no requirements."""
        return Good(self.kind, self.shape, self.loss, self.product)

    @property
    def unit(self) -> str:
        return "MW.s" if self.kind == "inertia" else "MW"


ENERGY, INERTIA = Good("energy"), Good("inertia")


Direction = Literal["up", "down"]
"""The direction of a response's power. `up` answers a fall in frequency, and `down` a rise."""
DIRECTIONS: tuple[Direction, ...] = "up", "down"
Duration = Annotated[Number, Field(gt=0, le=86_400)]

EVENT_DURATION_S = 600.0
"""A product that lasts this long outlasts the event: slower reserves have taken over by then."""

# A shorter lag, or closer points of a droop curve, would mean dividing by almost zero.
_SHORTEST_LAG_S, _CLOSEST_POINTS_HZ = 1e-6, 1e-9


def opposite_direction(direction: Direction) -> Direction:
    return "down" if direction == "up" else "up"


class Shape(Document):
    """A response that waits for a delay, and then ramps linearly to full power."""

    delay_s: Seconds = 0.0
    """Time from the fault to the start of the ramp."""
    delivery_time_s: Seconds
    """Length of the ramp, after the delay. 0 is a step."""

    @property
    def times(self) -> ResponseTimes:
        """The delay and the delivery time, in seconds."""
        return self.delay_s, self.delivery_time_s


class CurvePoint(Document):
    """One point of a droop curve."""

    deviation_hz: Hertz
    """How far frequency is from nominal."""
    share: Annotated[Number, Field(ge=0, le=1)]
    """The part of the full power that is asked for there."""


DroopCurve = Annotated[list[CurvePoint], Field(min_length=1, max_length=50)]


def droop_corners(deadband_hz: float, curve: Sequence[CurvePoint]) -> list[CurvePoint]:
    """Return a droop curve's points from the edge of its deadband, whether or not it lists that."""
    edge = CurvePoint(deviation_hz=deadband_hz, share=0)
    return [edge, *(curve[1:] if curve and curve[0] == edge else curve)]


def droop_mistakes(
    deadband_hz: float, curve: Sequence[CurvePoint], nominal_hz: float | None
) -> Iterator[Mistake]:
    """Yield a droop's deviations that look to be in the wrong unit."""
    points = [(("curve", at, "deviation_hz"), x.deviation_hz) for at, x in enumerate(curve)]
    return deviation_mistakes([(("deadband_hz",), deadband_hz), *points], nominal_hz)


def check_control_law(deadband_hz: float, curve: Sequence[CurvePoint], lag_s: float) -> None:
    """Raise `ValueError` for a lag that is too short, or a droop curve that does not rise."""
    if 0 < lag_s < _SHORTEST_LAG_S:
        raise ValueError(f"lag_s must be 0 or at least {_SHORTEST_LAG_S:f}")
    for before, after in pairwise(droop_corners(deadband_hz, curve)):
        if after.deviation_hz < before.deviation_hz + _CLOSEST_POINTS_HZ:
            # Frequencies of a fall, or a deadband in mHz, are out of order as deviations.
            for (field, *_), message in droop_mistakes(deadband_hz, curve, None):
                raise ValueError(f"{field}: {message}")
            raise ValueError("curve: each deviation_hz must be past the last and the deadband")
        if after.share < before.share:
            raise ValueError("curve: share must not fall as the deviation grows")


class Product(Shape):
    """A named response service: a timed ramp, a relay or a droop.

    With `curve` it is a droop, and with `trigger_deviation_hz` a relay. With neither, it ramps up
    by the clock from the moment of the fault. Offers name it in their `product`.
    """

    # This schema stands for every product. Droops, relays and untimed ones need no delivery time.
    model_config = ConfigDict(json_schema_extra={"required": []})

    delay_s: Seconds = 0.0
    """From the fault, or from the trigger, to its start. A droop sees frequency this late."""
    delivery_time_s: Seconds
    """The least time from nothing to full power, after the delay. 0 is a step."""
    direction: Direction | Literal["both"] = "up"
    """`up` answers low frequency, `down` high frequency, and `both` does both with one award."""
    curve: DroopCurve | None = None
    """A droop: straight lines from the deadband's edge through these points, then level."""
    deadband_hz: Hertz = 0.0
    """A droop asks for nothing until frequency is this far from nominal."""
    trigger_deviation_hz: Hertz | None = None
    """A relay: it starts when the deviation first reaches this, and never backs off."""
    lag_s: Seconds = 0.0
    """The time constant of a first-order lag on its output."""
    counted_share: Annotated[Number, Field(ge=0, le=1)] = 1.0
    """The part of an award that is relied on to arrive."""
    sustain_s: Duration | None = None
    """How long it lasts at full power. Stores must back that. Under 600 s, it then stops."""
    spinning: Flag = False
    """Spinning reserve: a generator's ramp, start-up and shut-down limits count it as output."""

    @property
    def is_ramp(self) -> bool:
        """Whether its output depends on time alone, so that the nadir has a closed form."""
        return not (self.follows_frequency or self.lag_s or self.stops)

    @property
    def follows_frequency(self) -> bool:
        """Whether it is a droop or a relay."""
        return bool(self.curve or self.trigger_deviation_hz)

    @property
    def stops(self) -> bool:
        """Whether it ends during the event, and so gives nothing in the steady state."""
        return self.sustain_s is not None and self.sustain_s < EVENT_DURATION_S

    @property
    def stop_s(self) -> float:
        """Seconds from the fault, or a relay's trigger, to its stop. Infinite if it lasts."""
        return sum(self.times) + self.sustain_s if self.sustain_s and self.stops else inf

    def may_swing(self, direction: Direction) -> bool:
        """Return whether it could make frequency overshoot, oscillate or dip a second time."""
        return self.answers(direction) and (self.follows_frequency or self.stops)

    @property
    def is_plain(self) -> bool:
        """Whether it is the same good as an offer that states these times itself."""
        return self.is_ramp and self.direction == "up" and self.counted_share == 1

    def answers(self, direction: Direction) -> bool:
        """Return whether it gives power in this direction."""
        return self.direction in (direction, "both")

    def signed_curve(self, direction: Direction) -> list[tuple[float, float]]:
        """Return its droop curve as (deviation in Hz, share), signed for one direction's event.

        Both are positive where the droop opposes the event. When frequency overshoots, a droop of
        the other direction acts, and its negative share adds to the loss.
        """
        own = [(p.deviation_hz, p.share) for p in droop_corners(self.deadband_hz, self.curve or ())]
        mirrored = [(-hz, -share) for hz, share in own if self.direction != direction]
        return sorted({*mirrored, *(own if self.answers(direction) else ())})

    def mistakes(self, nominal_hz: float | None) -> Iterator[Mistake]:
        """Yield its deviations that look to be in the wrong unit."""
        trigger = ("trigger_deviation_hz",), self.trigger_deviation_hz
        yield from deviation_mistakes([trigger], nominal_hz)
        yield from droop_mistakes(self.deadband_hz, self.curve or (), nominal_hz)

    def good(self, name: str) -> Good:
        """Return the good that it is traded as, given its name in the market."""
        return Good("response", self.times, product="" if self.is_plain else name)

    @model_validator(mode="before")
    @classmethod
    def _no_rate_limit_by_default(cls, fields: Any) -> Any:
        if isinstance(fields, Mapping) and any(
            fields.get(law) is not None for law in ("curve", "trigger_deviation_hz")
        ):
            return {"delivery_time_s": 0.0, **fields}
        return fields

    @model_validator(mode="after")
    def _check_law(self) -> Self:
        if self.curve and self.trigger_deviation_hz is not None:
            raise ValueError(
                "give curve or trigger_deviation_hz, not both: it is a droop or a relay"
            )
        if self.deadband_hz and not self.curve:
            raise ValueError("deadband_hz is the start of a curve, so it needs a curve")
        check_control_law(self.deadband_hz, self.curve or (), self.lag_s)
        _check_spinning(self)
        return self


class UntimedProduct(Document):
    """A reserve that counts only towards requirements. The swing equation never sees it."""

    direction: Direction | Literal["both"] = "up"
    """Whether it takes a generator's or a store's headroom, its footroom, or both."""
    sustain_s: Duration | None = None
    """How long it lasts at full power. Stores must back that."""
    spinning: Flag = False
    """Spinning reserve: a generator's ramp, start-up and shut-down limits count it as output."""

    @model_validator(mode="after")
    def _check_direction(self) -> Self:
        _check_spinning(self)
        return self

    def good(self, name: str) -> Good:
        """Return the good that it is traded as, given its name in the market."""
        return Good("response", product=name)


def _check_spinning(product: Product | UntimedProduct) -> None:
    if product.spinning and product.direction == "down":
        raise ValueError("spinning reserve raises output, so its direction cannot be 'down'")


def _validate_product(fields: object) -> object:
    """Choose the model first, so that an error speaks only of the form that was meant."""
    if isinstance(fields, UntimedProduct) or (
        isinstance(fields, Mapping) and fields.keys() <= UntimedProduct.model_fields.keys()
    ):
        return UntimedProduct.model_validate(fields)
    return Product.model_validate(fields)


AnyProduct = Annotated[Product | SkipJsonSchema[UntimedProduct], BeforeValidator(_validate_product)]


def product_definition(good: Good, products: Mapping[str, AnyProduct]) -> Product:
    """Return the product behind a timed response, which is a plain ramp if it names none."""
    assert good.shape
    if isinstance(product := products.get(good.product), Product):
        return product
    return _plain_ramp(*good.shape)


@lru_cache(maxsize=1024)
def _plain_ramp(delay_s: float, delivery_time_s: float) -> Product:
    return Product.model_construct(delay_s=delay_s, delivery_time_s=delivery_time_s)
