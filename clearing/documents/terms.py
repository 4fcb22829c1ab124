"""The operator's side of a market: the grid, the rules, the products and the periods."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from itertools import pairwise
from math import ceil, inf
from typing import Annotated, Literal, Protocol, Self

from pydantic import Field, ModelWrapValidatorHandler, field_validator, model_validator

from clearing.documents.base_offer import BaseOffer
from clearing.documents.fields import Document, Flag, Label, Name, Number, as_fraction
from clearing.documents.mistakes import (
    Deviation,
    Hertz,
    Mistake,
    NameUse,
    deviation_mistakes,
    prefix_locations,
    raise_mistakes,
)
from clearing.documents.names import KnownNames
from clearing.documents.periods import Day, Period, TimeZone, in_time_order, load_time_zone
from clearing.documents.products import AnyProduct, Direction, Product
from clearing.documents.requirements import Requirement, find_contradiction

Confidence = Annotated[Number, Field(ge=0.5, lt=1)]
Pricing = Literal["fixed_binary", "relaxed", "uniform"]
SecurityRule = Literal["enforce", "report"]

_DEVIATION_LIMITS = "max_deviation_hz", "max_rise_hz", "max_steady_deviation_hz"
# A price this little above a `price_step`, relatively or absolutely, is solver noise on that step.
_PRICE_NOISE, _NO_PRICE = 1e-8, 1e-12


class Grid(Document):
    """The limits that frequency must keep after any credible loss.

    They bound the rate of change of frequency (RoCoF), the nadir or peak, and the steady state.
    Deviations are in Hz from nominal.
    """

    nominal_frequency_hz: Annotated[Number, Field(ge=1, le=1000)]
    """The frequency from which all deviations count."""
    max_rocof_hz_per_s: Annotated[Number, Field(ge=0.001, le=1000)]
    """The limit on the rate of change of frequency (RoCoF), in a fall or a rise."""
    max_deviation_hz: Deviation
    """The deepest allowed fall."""
    rocof_confidence: Confidence = 0.99
    """The chance that the RoCoF limit holds, given uncertain demand inertia."""
    nadir_confidence: Confidence = 0.99
    """The chance that the deviation limit holds, given uncertain demand inertia."""
    max_rise_hz: Deviation | None = None
    """The highest allowed rise. As `max_deviation_hz` by default."""
    max_steady_deviation_hz: Deviation | None = None
    """Where frequency must settle, either way. That direction's limit by default."""
    start_deviation_hz: Hertz = 0.0
    """How far from nominal frequency may be before the loss, either way."""

    def limit_hz(self, direction: Direction) -> float:
        """Return the limit in Hz on a fall (met by `up` response) or a rise (met by `down`)."""
        return (
            self.max_deviation_hz
            if direction == "up"
            else self.max_rise_hz or self.max_deviation_hz
        )

    def steady_limit_hz(self, direction: Direction) -> float:
        """Return the limit in Hz on the steady state after a fall (`up`) or a rise (`down`)."""
        return min(self.max_steady_deviation_hz or inf, self.limit_hz(direction))

    def mistakes(self) -> Iterator[Mistake]:
        """Yield the deviations that look to be in the wrong unit."""
        figures = [
            ((name,), getattr(self, name)) for name in (*_DEVIATION_LIMITS, "start_deviation_hz")
        ]
        return deviation_mistakes(figures, self.nominal_frequency_hz)

    @model_validator(mode="after")
    def _check_deviation(self) -> Self:
        # Units are usually checked with the whole market, so that stored grids still open. No
        # stored grid meets either condition, and a wrong unit explains the errors below better.
        if self.max_deviation_hz >= self.nominal_frequency_hz or self.start_deviation_hz:
            raise_mistakes("Grid", self.mistakes())
        if self.max_deviation_hz >= self.nominal_frequency_hz:
            raise ValueError("max_deviation_hz must be under nominal_frequency_hz")
        for name in _DEVIATION_LIMITS:
            if self.start_deviation_hz >= (limit_hz := getattr(self, name) or inf):
                raise ValueError(
                    f"start_deviation_hz must be under {name}, which is {limit_hz:g} Hz. "
                    "Both count in Hz from nominal"
                )
        return self


class Performance(Document):
    """How delivery is assessed. An error is a distance from the product's band, per MW held."""

    tolerance: Annotated[Number, Field(ge=0, lt=1)] = 0.03
    """The largest error that is paid in full, as a share: 0.03 is 3%."""
    failure: Annotated[Number, Field(gt=0, le=1)] = 0.07
    """The error at which nothing is paid. Pay falls in a straight line from `tolerance`."""
    lasting_s: Annotated[Number, Field(ge=0, le=60)] = 0.2
    """An error counts only if it lasts this long."""

    def factor(self, error: float) -> float:
        """Return the part of a period's payment that is earned with this error, from 0 to 1."""
        tolerance, failure = as_fraction(self.tolerance), as_fraction(self.failure)
        earned = float((failure - as_fraction(error)) / (failure - tolerance))
        return min(1.0, max(0.0, earned))

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.failure <= self.tolerance:
            raise ValueError(
                f"failure, which is {self.failure:g}, must be over tolerance, {self.tolerance:g}"
            )
        return self


class Rules(Document):
    """How a market is cleared and priced. Every field has a default."""

    pricing: Pricing = "fixed_binary"
    """The duals with the binaries fixed or relaxed, or the least at which no winner loses."""
    formulation: Literal["convex", "conic", "intervals"] = "convex"
    """How the nadir limit is modelled. The last two are slower, and `intervals` takes no steps."""
    solver: Literal["SCIP", "HIGHS", "SCIPY"] = "SCIP"
    """The integer solver that proves the gap. HiGHS takes a book that is mostly plant."""
    mip_gap: Annotated[Number, Field(ge=0, le=1)] = 1e-4
    """The search may stop once its cost is proven this close to the least possible."""
    time_limit_s: Annotated[Number, Field(gt=0, le=86_400)] = 600.0
    """The clearing ends after about this long, with the best answer that it has."""
    shortfall_price: Annotated[Number, Field(gt=0, le=1e9)] = 10_000.0
    """The cost of leaving one MW of the loss unsecured for an hour."""
    unserved_price: Annotated[Number, Field(gt=0, le=1e9)] = 30_000.0
    """The cost of a MWh of demand that is not served."""
    storage_sustain_h: Annotated[Number, Field(gt=0, le=24)] = 0.25
    """Storage must be able to give its response for this long, if its product says nothing."""
    price_limit: Annotated[Number, Field(gt=0, le=1e9)] = 100_000.0
    """The largest size of an offer's price, and of a unit's no-load and start costs per MW."""
    security: SecurityRule = "enforce"
    """With `report`, it clears on the requirements alone, and says which periods are secure."""
    named_products_only: Flag = False
    """Refuse response that states its own times in place of a product."""
    volume_step_mw: Annotated[Number, Field(ge=0.001, le=1000)] | None = None
    """Awards of response and of loss reduction are multiples of this."""
    price_step: Annotated[Number, Field(ge=1e-6, le=1000)] | None = None
    """Prices are rounded up to a multiple of this, but never past `price_limit`."""
    price_guard: Annotated[Number, Field(ge=1, le=1e6)] | None = 2.0
    """The largest bill, as a multiple of that under `relaxed` prices. `null` is no limit."""
    performance: Performance | None = Field(default=None, exclude_if=lambda rule: rule is None)
    """With it, delivery is assessed and a failure is deducted. `{}` takes the usual figures."""

    @property
    def prices_support_awards(self) -> bool:
        """Whether every award is optimal for its seller at the prices, given the binaries."""
        return self.pricing == "fixed_binary" and self.volume_step_mw is None

    @property
    def refill_price(self) -> float:
        """A store's bid per MWh to reach its `final_mwh`. Demand and security always outbid it."""
        return min(self.shortfall_price, self.unserved_price) / 2

    def up_to_price_step(self, price: float) -> float:
        """Round a price up to a multiple of `price_step`, if there is one."""
        if self.price_step is None:
            return price
        above_noise = as_fraction(price) - as_fraction(max(_PRICE_NOISE * abs(price), _NO_PRICE))
        rounded = float(
            ceil(above_noise / as_fraction(self.price_step)) * as_fraction(self.price_step)
        )
        # A shortfall's price may be past the limit before any rounding.
        return min(rounded, self.price_limit) if above_noise <= self.price_limit else rounded

    @model_validator(mode="after")
    def _check_solver(self) -> Self:
        if self.formulation != "convex" and self.solver != "SCIP":
            raise ValueError(
                f"formulation {self.formulation!r} has cones, so its solver must be SCIP"
            )
        return self


class Terms(Document):
    """The operator's side of a market: everything but its offers."""

    name: Label = ""
    """A label."""
    currency: Label = ""
    """A label for the unit of money."""
    time_zone: TimeZone | None = None
    """The zone of its pages and forms, and of times in files that state none."""
    grid: Grid
    """The frequency limits."""
    rules: Rules = Field(default_factory=Rules)
    """How it is cleared and priced."""
    products: dict[Name, AnyProduct] = Field(default_factory=dict)
    """Named services. They are priced whether or not anyone offers them."""
    periods: Annotated[list[Period], Field(min_length=1)]
    """Periods that do not overlap, or a day to generate them from."""
    zones: Annotated[list[Name], Field(max_length=200)] = Field(default=[])
    """Names of the places that offers and requirements may be in."""
    requirements: Annotated[list[Requirement], Field(max_length=2000)] = Field(default=[])
    """Volumes to buy or not to pass, and what more is worth."""

    @property
    def timed_products(self) -> dict[str, Product]:
        """The products that act on frequency, by name."""
        return {name: each for name, each in self.products.items() if isinstance(each, Product)}

    @property
    def required_products(self) -> set[str]:
        """The names of the products that some requirement counts."""
        return {name for each in self.requirements for name in each.weights}

    def names(self) -> Iterator[NameUse]:
        """Yield every name that the terms define, with its location."""
        yield from defined_names(self.products, self.zones, self.requirements)
        for index, period in enumerate(self.periods):
            yield NameUse("period", period.id, ("periods", index, "id"))
            yield from loss_name_uses(period, "periods", index)

    def shortfall_price_of(self, requirement: Requirement) -> float:
        """Return a requirement's penalty per unit and hour under its minimum."""
        return requirement.shortfall_price or self.rules.shortfall_price

    def requirement_mistakes(
        self, requirements: Iterable[tuple[int, Requirement]]
    ) -> Iterator[Mistake]:
        """Check some requirements against these terms. Each comes with its index in the list."""
        period_ids = dict.fromkeys(period.id for period in self.periods)
        zones, seen = dict.fromkeys(self.zones), set()
        for index, each in requirements:
            location, penalty = ("requirements", index), self.shortfall_price_of(each)
            if each.id in seen:
                yield Mistake(location, f"requirement id {each.id!r} is repeated")
            seen.add(each.id)
            if problem := next(each.problems(self.products, zones, period_ids), None):
                yield Mistake(location, f"requirement {each.id!r}: {problem}")
            if each.has_minimum and any(step.price > penalty for step in each.steps):
                yield Mistake(
                    location,
                    f"requirement {each.id!r}: a step cannot be worth more than the minimum, "
                    f"whose shortfall_price is {penalty:g}",
                )

    def local(self, time: datetime) -> datetime:
        """Convert a time to `time_zone`, or else to the UTC offset of the nearest period."""
        if self.time_zone:
            return time.astimezone(load_time_zone(self.time_zone))
        nearest = min(self.periods, key=lambda each: abs(each.start.timestamp() - time.timestamp()))
        return time.astimezone(nearest.start.tzinfo)

    def size_of(self, offer: BaseOffer) -> int:
        """Return an offer's relative memory in a clearing, which no forecast changes."""
        return len(offer.periods or self.periods) * offer.size_per_period

    @model_validator(mode="after")
    def _check_formulation(self) -> Self:
        is_plain = all(product.is_plain for product in self.timed_products.values()) and not any(
            period.damping_mw_per_hz or period.demand_losses_mw for period in self.periods
        )
        if self.rules.formulation != "convex" and not is_plain:
            raise ValueError(
                f"formulation {self.rules.formulation!r} takes only plain ramps against a fall, "
                "with no damping; use 'convex'"
            )
        return self

    @model_validator(mode="after")
    def _check_held(self) -> Self:
        raise_mistakes("Terms", self._held_mistakes())
        return self

    def _held_mistakes(self) -> Iterator[Mistake]:
        """Yield each product that cannot be held, in the first period that names it."""
        first_period: dict[str, int] = {}
        for index, period in enumerate(self.periods):
            for name in period.held_mw:
                first_period.setdefault(name, index)
        for name, index in first_period.items():
            location, product = ("periods", index, "held_mw"), self.products.get(name)
            is_step = isinstance(product, Product) and not product.delivery_time_s
            if product is None:
                missing = KnownNames(self.products).missing(name)
                yield Mistake(location, f"the market has no product {missing}")
            elif is_step and self.rules.formulation == "intervals":
                message = f"{name!r} is a step, and the intervals formulation takes no steps"
                yield Mistake(location, message)

    @model_validator(mode="after")
    def _check_requirements(self) -> Self:
        _require_unique("zone", self.zones)
        raise_mistakes("Terms", self.requirement_mistakes(enumerate(self.requirements)))
        period_ids = [period.id for period in self.periods]
        if self.requirements and (found := find_contradiction(self.requirements, period_ids)):
            raise ValueError(f"the requirements contradict each other: {found}")
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _default_to_zone_of_day(
        cls, document: object, validate: ModelWrapValidatorHandler[Self]
    ) -> Self:
        terms = validate(document)
        day = document.get("periods") if isinstance(document, Mapping) else None
        if terms.time_zone is None and isinstance(day, dict | Day):
            terms.time_zone = Day.model_validate(day).time_zone
        return terms

    @field_validator("periods", mode="before", json_schema_input_type=list[Period] | Day)
    @classmethod
    def _generate_periods(cls, value: object) -> object:
        return Day.model_validate(value).periods() if isinstance(value, dict | Day) else value

    @field_validator("periods")
    @classmethod
    def _check_periods(cls, periods: list[Period]) -> list[Period]:
        _require_unique("period id", (period.id for period in periods))
        for earlier, later in pairwise(in_time_order(periods)):
            if later.start.timestamp() < earlier.end.timestamp():
                raise ValueError(f"periods {earlier.id!r} and {later.id!r} overlap")
        return periods


def unit_mistakes(grid: Grid, products: Mapping[str, AnyProduct]) -> Iterator[Mistake]:
    """Yield the figures that look to be in the wrong unit, located as in a market."""
    yield from prefix_locations(("grid",), grid.mistakes())
    for name, each in products.items():
        if isinstance(each, Product):
            yield from prefix_locations(
                ("products", name), each.mistakes(grid.nominal_frequency_hz)
            )


def defined_names(
    products: Iterable[str], zones: Iterable[str], requirements: Iterable[Requirement]
) -> Iterator[NameUse]:
    """Yield the names of products, zones and requirements, located as in a market."""
    yield from (NameUse("product", name, ("products", name)) for name in products)
    yield from (NameUse("zone", name, ("zones", index)) for index, name in enumerate(zones))
    for index, each in enumerate(requirements):
        yield NameUse("requirement", each.id, ("requirements", index, "id"))


class _HasLosses(Protocol):
    losses_mw: dict[str, float]
    demand_losses_mw: dict[str, float]


def loss_name_uses(forecast: _HasLosses, *location: str | int) -> Iterator[NameUse]:
    """Yield the names of losses. Those of supply and of demand must not clash either."""
    for field in ("losses_mw", "demand_losses_mw"):
        yield from (NameUse("loss", name, (*location, field)) for name in getattr(forecast, field))


def _require_unique(what: str, names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{what} {name!r} is repeated")
