"""The operator's side of a market: the grid, the rules, the products and the periods."""

from collections import Counter
from datetime import datetime
from itertools import pairwise
from math import inf
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator, model_validator

from clearing.documents.base import BaseOffer
from clearing.documents.clocks import TimeZone
from clearing.documents.fields import Document, Label, Name, Number, omitted
from clearing.documents.goods import Times
from clearing.documents.periods import Day, Period
from clearing.documents.products import Direction, Product
from clearing.documents.services import ResponseOffer

Confidence = Annotated[Number, Field(ge=0.5, lt=1)]
Deviation = Annotated[Number, Field(ge=0.001, le=1000)]
Pricing = Literal["fixed_binary", "relaxed"]


class Grid(Document):
    """The limits that frequency must keep after a fault."""

    nominal_frequency_hz: Annotated[Number, Field(ge=1, le=1000)]
    """Frequency before the fault."""
    max_rocof_hz_per_s: Annotated[Number, Field(ge=0.001, le=1000)]
    """The fastest allowed fall or rise."""
    max_deviation_hz: Annotated[Number, Field(ge=0.001, le=1000)]
    """The deepest allowed fall."""
    rocof_confidence: Confidence = 0.99
    """The chance that the RoCoF limit holds, given uncertain demand inertia."""
    nadir_confidence: Confidence = 0.99
    """The chance that the deviation limit holds, given uncertain demand inertia."""
    max_rise_hz: Deviation | None = omitted(None)
    """The highest allowed rise. As `max_deviation_hz` by default."""
    max_steady_deviation_hz: Deviation | None = omitted(None)
    """Where frequency must settle, either way. That direction's limit by default."""

    def limit_hz(self, direction: Direction) -> float:
        """Of the deviation that response in this direction stops."""
        return (
            self.max_deviation_hz
            if direction == "up"
            else self.max_rise_hz or self.max_deviation_hz
        )

    def steady_limit_hz(self, direction: Direction) -> float:
        return min(self.max_steady_deviation_hz or inf, self.limit_hz(direction))

    @model_validator(mode="after")
    def _check_deviation(self) -> Self:
        if self.max_deviation_hz >= self.nominal_frequency_hz:
            raise ValueError("max_deviation_hz must be under nominal_frequency_hz")
        return self


class Rules(Document):
    """How the market is cleared and priced."""

    pricing: Pricing = "fixed_binary"
    """Whether prices are the duals with the binaries fixed, or relaxed to [0, 1]."""
    formulation: Literal["convex", "conic", "intervals"] = "convex"
    """How the nadir limit is modelled. The last two are slower, and `intervals` takes no steps."""
    solver: Literal["SCIP", "HIGHS", "SCIPY"] = "SCIP"
    """The integer solver, by its cvxpy name."""
    mip_gap: Annotated[Number, Field(ge=0, le=1)] = 1e-4
    """The search may stop once its cost is proven this close to the least possible."""
    time_limit_s: Annotated[Number, Field(gt=0, le=86_400)] = 600.0
    """The search stops after this long with the best answer that it has."""
    shortfall_price: Annotated[Number, Field(gt=0, le=1e9)] = 10_000.0
    """The cost of leaving one MW of the loss unsecured for an hour."""
    unserved_price: Annotated[Number, Field(gt=0, le=1e9)] = 30_000.0
    """The cost of a MWh of demand that is not served."""
    storage_sustain_h: Annotated[Number, Field(gt=0, le=24)] = 0.25
    """Storage must hold enough to give its response for this long."""
    price_limit: Annotated[Number, Field(gt=0, le=1e9)] = 100_000.0
    """The largest size of an offer's price, and of a unit's no-load and start costs per MW."""

    @model_validator(mode="after")
    def _check_solver(self) -> Self:
        if self.formulation != "convex" and self.solver != "SCIP":
            raise ValueError(
                f"formulation {self.formulation!r} has cones, so its solver must be SCIP"
            )
        return self


class Terms(Document):
    """A market without its offers."""

    name: Label = ""
    """A label."""
    currency: Label = ""
    """A label for the unit of money."""
    time_zone: TimeZone | None = omitted(None)
    """The zone of its pages and forms, and of times in files that state none."""
    grid: Grid
    """The frequency limits."""
    rules: Rules = Field(default_factory=Rules)
    """How it is cleared and priced."""
    products: dict[Name, Product] = Field(default_factory=dict)
    """Named services. They are priced whether or not anyone offers them."""
    periods: Annotated[list[Period], Field(min_length=1)]
    """Periods that do not overlap, or a day to generate them from."""

    def local(self, time: datetime) -> datetime:
        """On the market's clock. With no `time_zone`, that is the offset of the nearest period."""
        if self.time_zone:
            return time.astimezone(ZoneInfo(self.time_zone))
        nearest = min(self.periods, key=lambda each: abs(each.start.timestamp() - time.timestamp()))
        return time.astimezone(nearest.start.tzinfo)

    def times_of(self, offer: ResponseOffer) -> Times:
        """The offer's delay and delivery time, whether it states them or names a product."""
        source = offer if offer.product is None else self.products[offer.product]
        return source.delay_s or 0.0, source.delivery_time_s or 0.0

    def shape_of(self, offer: BaseOffer) -> Times | None:
        """The same for the first response of an offer of any kind. None if it gives none."""
        return next((good.shape for good in offer.response_goods(self.products)), None)

    def size_of(self, offer: BaseOffer) -> int:
        """The memory that it takes in a clearing. Forecasts never change it."""
        return len(offer.periods or self.periods) * offer.size_per_period

    @model_validator(mode="after")
    def _check_formulation(self) -> Self:
        is_plain = all(product.is_plain for product in self.products.values()) and not any(
            period.damping_mw_per_hz or period.demand_losses_mw for period in self.periods
        )
        if self.rules.formulation != "convex" and not is_plain:
            raise ValueError(
                f"formulation {self.rules.formulation!r} takes only plain ramps against a fall, "
                "with no damping; use 'convex'"
            )
        return self

    @field_validator("periods", mode="before", json_schema_input_type=list[Period] | Day)
    @classmethod
    def _generate_periods(cls, value: object) -> object:
        return Day.model_validate(value).periods() if isinstance(value, dict | Day) else value

    @field_validator("periods")
    @classmethod
    def _check_periods(cls, periods: list[Period]) -> list[Period]:
        for name, count in Counter(period.id for period in periods).items():
            if count > 1:
                raise ValueError(f"period id {name!r} is repeated")
        for earlier, later in pairwise(sorted(periods, key=lambda p: p.start.timestamp())):
            if later.start.timestamp() < earlier.end.timestamp():
                raise ValueError(f"periods {earlier.id!r} and {later.id!r} overlap")
        return periods
