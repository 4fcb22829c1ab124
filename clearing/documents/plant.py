"""What providers sell where energy clears too. Each `price` here is per MWh."""

from collections.abc import Iterable, Mapping
from math import fsum
from typing import Annotated, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, TypeAdapter, model_validator
from pydantic.json_schema import SkipJsonSchema

from clearing.documents.base import BaseOffer, Context, Findings, response_good
from clearing.documents.fields import (
    Document,
    Flag,
    Megawatts,
    Name,
    Number,
    Seconds,
    omitted,
)
from clearing.documents.goods import Good
from clearing.documents.nulls import whole
from clearing.documents.products import AnyProduct

LONGEST_H = 8760
Hours = Annotated[Number, Field(ge=0, le=LONGEST_H)]
Money = Annotated[Number, Field(ge=0, le=1e9)]
MegawattHours = Annotated[Number, Field(ge=0, le=1e9)]
Count = Annotated[int, Field(strict=True, ge=0, le=10_000), BeforeValidator(whole)]

# Plant sells several goods, and has more variables and rows for each. These sizes are measured.
_SIZE, _SIZE_OF_RESPONSE = 8, 2


class UnitResponse(Document):
    """The response that one unit can give from its headroom, or from the room above its minimum."""

    delay_s: Seconds | SkipJsonSchema[None] = omitted(None)
    """Time from the fault to the start of the ramp. 0 by default."""
    delivery_time_s: Seconds | SkipJsonSchema[None] = omitted(None)
    """Length of the ramp, after the delay. 0 is a step."""
    max_mw: Megawatts
    """The most that it can give."""
    price: Number = 0.0
    """Per MW and hour."""
    product: Name | None = omitted(None)
    """One of the market's named products, in place of the times."""

    @model_validator(mode="after")
    def _settle_times(self) -> Self:
        if self.product is None:
            self.delay_s = self.delay_s or 0.0
            if self.delivery_time_s is None:
                raise ValueError("delivery_time_s is required, or else product")
        return self


_Several = Annotated[list[UnitResponse], Field(min_length=1, max_length=20)]
_SEVERAL: TypeAdapter[list[UnitResponse]] = TypeAdapter(_Several, config={"defer_build": True})


def _one_or_several(response: object) -> object:
    """Told apart first, so that an error speaks only of the form that was meant."""
    if isinstance(response, list):
        return _SEVERAL.validate_python(response)
    return None if response is None else UnitResponse.model_validate(response)


Responses = Annotated[UnitResponse | _Several | None, BeforeValidator(_one_or_several)]


def listed(response: UnitResponse | list[UnitResponse] | None) -> list[UnitResponse]:
    return [response] if isinstance(response, UnitResponse) else response or []


def require_one_kind_of_trip(credible_loss: bool, aggregate: bool) -> None:
    if credible_loss and aggregate:
        raise ValueError("an aggregate never trips as one, so it cannot be a credible_loss")


class EnergyOffer(BaseOffer):
    """An offer in the periods that have a demand for energy."""

    needs_demand: ClassVar[bool] = True

    @property
    def size_per_period(self) -> int:
        return _SIZE + _SIZE_OF_RESPONSE * len(self.responses[1:])

    @property
    def responses(self) -> list[UnitResponse]:
        return []

    @property
    def is_declared_loss(self) -> bool:
        """Whether its trip is secured whatever its size."""
        return False

    @property
    def trips_as_one(self) -> bool:
        """Whether a unit's whole output can be lost at once."""
        return self.is_declared_loss

    def forced_unit_mw(self, period_id: str) -> float:
        """The output that one unit gives whatever clears."""
        return 0.0

    def response_goods(self, products: Mapping[str, AnyProduct]) -> list[Good]:
        return [response_good(each, products) for each in self.responses]

    def problems(self, context: Context) -> Findings:
        yield from super().problems(context)
        own = {name for name in self.periods or () if name in context.periods}
        if not context.with_demand:
            yield "kind", "an offer of energy needs a period with demand_mw"
        elif lacking := own - context.with_demand:
            yield "periods", f"period {min(lacking)!r} has no demand_mw"
        for index, response in enumerate(self.responses):
            prefix = f"response[{index}]." if len(self.responses) > 1 else "response."
            yield from context.price_problems(f"{prefix}price", response.price)
            yield from context.response_problems(response, prefix)
        # Products with the same times are one good, unless a requirement tells them apart.
        goods = [
            each.product
            if each.product in context.required_products
            else response_good(each, context.products)
            for each in self.responses
            if each.product in context.products or not each.product
        ]
        if len(set(goods)) < len(goods):
            yield "response", "lists the same product, or the same times, twice"


class RenewableOffer(EnergyOffer):
    """Output that may be curtailed."""

    kind: Literal["renewable"]
    available_mw: Megawatts | dict[Name, Megawatts]
    """One number, or one per period id."""
    must_take_mw: Megawatts | dict[Name, Megawatts] = omitted(0.0)
    """The part that cannot be curtailed, at the provider's own risk. 0 in a period left out."""
    credible_loss: Flag = omitted(False)
    """Its whole output is a loss to secure. Without this, it stands for many small sites."""

    @property
    def is_declared_loss(self) -> bool:
        return self.credible_loss

    def forced_unit_mw(self, period_id: str) -> float:
        return self.must_take_in(period_id)

    def available_in(self, period_id: str) -> float:
        return _in_period(self.available_mw, period_id)

    def must_take_in(self, period_id: str) -> float:
        return _in_period(self.must_take_mw, period_id)

    def problems(self, context: Context) -> Findings:
        yield from super().problems(context)
        own, available = set(self.periods or context.with_demand), self.available_mw
        for field, figures in (("available_mw", available), ("must_take_mw", self.must_take_mw)):
            if isinstance(figures, dict) and (unknown := figures.keys() - context.periods):
                yield field, context.lacks("period", min(unknown))
                return
        if isinstance(available, dict) and (missing := own - available.keys()):
            yield "available_mw", f"has no figure for period {min(missing)!r}"
        elif above := [id for id in own if self.must_take_in(id) > self.available_in(id)]:
            yield "must_take_mw", f"is above available_mw in period {min(above)!r}"


def _in_period(figures_mw: float | Mapping[str, float], period_id: str) -> float:
    return figures_mw.get(period_id, 0.0) if isinstance(figures_mw, Mapping) else figures_mw


class StorageOffer(EnergyOffer):
    """A store that charges or discharges in a period. `price` is for what it discharges."""

    kind: Literal["storage"]
    max_mw: Megawatts
    """The most that it can charge or discharge."""
    energy_mwh: MegawattHours
    """What it can discharge when full."""
    efficiency: Annotated[Number, Field(ge=0.01, le=1)] = 1.0
    """Of the round trip. The loss is taken on charging."""
    initial_mwh: MegawattHours = 0.0
    """What it holds before the first period."""
    response: Responses = None
    """One response or a list, as far as its room and its stored energy allow."""
    min_mwh: MegawattHours = omitted(0.0)
    """The least that it may hold. Only energy above this backs response."""
    final_mwh: MegawattHours = omitted(0.0)
    """The least that it is to hold after its last period. It buys what it lacks at its own risk."""
    final_price: Money = omitted(0.0)
    """What each MWh that it holds after its last period is worth to it."""
    credible_loss: Flag = omitted(False)
    """Its trip is secured even if it is no larger than the period's loss."""
    aggregate: Flag = omitted(False)
    """It stands for many small stores that do not trip together, so its trip is not secured."""

    @property
    def is_declared_loss(self) -> bool:
        return self.credible_loss

    @property
    def trips_as_one(self) -> bool:
        return not self.aggregate

    @property
    def initial_figures(self) -> list[float]:
        return [self.initial_mwh]

    @property
    def refill_mwh(self) -> float:
        """What it must gain to reach `final_mwh`."""
        return max(0.0, self.final_mwh - self.initial_mwh)

    def level_after(self, energies_mwh: Iterable[float]) -> float:
        """What it holds after awards of this volume x hours, despite their rounding."""
        drawn_mwh = fsum(mwh * (self.efficiency if mwh < 0 else 1) for mwh in energies_mwh)
        return min(max(self.initial_mwh - drawn_mwh, self.min_mwh), self.energy_mwh)

    @property
    def responses(self) -> list[UnitResponse]:
        return listed(self.response)

    @property
    def joins_periods(self) -> bool:
        return True

    def problems(self, context: Context) -> Findings:
        yield from super().problems(context)
        yield from context.price_problems("final_price", self.final_price)
        if self.final_price > context.refill_price:
            most = f"{context.refill_price:g}, half the lower of shortfall_price and unserved_price"
            yield "final_price", f"is above {most}"

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        require_one_kind_of_trip(self.credible_loss, self.aggregate)
        levels = {"initial_mwh": self.initial_mwh, "final_mwh": self.final_mwh}
        for field, mwh in (levels | {"min_mwh": self.min_mwh}).items():
            if mwh > self.energy_mwh:
                raise ValueError(f"{field} ({mwh:g}) is above energy_mwh ({self.energy_mwh:g})")
        if self.initial_mwh < self.min_mwh:
            raise ValueError(
                f"initial_mwh ({self.initial_mwh:g}) is under min_mwh ({self.min_mwh:g})"
            )
        return self
