"""What providers sell where energy clears too. Each `price` here is per MWh."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from clearing.documents.base import BaseOffer, Context, Findings, Shape, require_order
from clearing.documents.fields import Flag, Megawatts, Name, Number, Seconds, exact
from clearing.documents.goods import Times

Hours = Annotated[Number, Field(ge=0, le=8760)]
Money = Annotated[Number, Field(ge=0, le=1e9)]
MegawattHours = Annotated[Number, Field(ge=0, le=1e9)]
Count = Annotated[int, Field(strict=True, ge=0, le=10_000)]

# Plant sells several goods, and has more variables and rows for each. These sizes are measured.
_SIZE, _SIZE_WITH_TRIP = 8, 16


class UnitResponse(Shape):
    """The response that one unit can give from its headroom."""

    max_mw: Megawatts
    """The most that it can give."""
    price: Number = 0.0
    """Per MW and hour."""


class EnergyOffer(BaseOffer):
    """An offer in the periods that have a demand for energy."""

    needs_demand: ClassVar[bool] = True

    @property
    def size_per_period(self) -> int:
        return _SIZE

    @property
    def unit_response(self) -> UnitResponse | None:
        return None

    def response_times(self, products: Mapping[str, Shape]) -> Times | None:
        return self.unit_response.times if self.unit_response else None

    def problems(self, context: Context) -> Findings:
        yield from super().problems(context)
        own = {name for name in self.periods or () if name in context.periods}
        if not context.with_demand:
            yield "kind", "an offer of energy needs a period with demand_mw"
        elif lacking := own - context.with_demand:
            yield "periods", f"period {min(lacking)!r} has no demand_mw"
        if response := self.unit_response:
            yield from context.price_problems("response.price", response.price)
            yield from context.ramp_problems("response.delivery_time_s", response.delivery_time_s)


class GeneratorOffer(EnergyOffer):
    """One unit, or a cluster of equal ones. Its figures are per unit."""

    kind: Literal["generator"]
    max_mw: Megawatts
    """Rated power."""
    min_mw: Megawatts = 0.0
    """The least stable output."""
    units: Annotated[Count, Field(ge=1)] = 1
    """How many there are. Those that are on share the work equally, unless a ramp limits them."""
    no_load_cost: Money = 0.0
    """Per hour on, in a period or between periods."""
    start_cost: Money = 0.0
    """Per start."""
    inertia_constant_s: Seconds = 0.0
    """While on, it gives this times `max_mw` of inertia."""
    response: UnitResponse | None = None
    """The response that it offers while on."""
    must_run: Flag = False
    """All units are on in all of the offer's periods, at the provider's own risk."""
    initially_on: Flag | Count | None = None
    """Whether the units are on before the first period, or how many. As `must_run` by default."""
    start_time_h: Hours = 0.0
    """The time from being off to being on. It counts from the start of the market."""
    min_up_h: Hours = 0.0
    """The least time on after a start."""
    min_down_h: Hours = 0.0
    """The least time off after a stop."""
    ramp_mw_per_h: Annotated[Number, Field(ge=0, le=1e9)] | None = None
    """The fastest change of output, up or down. No limit by default."""
    credible_loss: Flag = False
    """One unit's output is a loss to secure, without that unit's inertia and response."""

    @property
    def units_on_before(self) -> int:
        state = self.must_run if self.initially_on is None else self.initially_on
        return self.units * state if isinstance(state, bool) else state

    @property
    def unit_response(self) -> UnitResponse | None:
        return self.response

    @property
    def joins_periods(self) -> bool:
        timings = self.start_cost, self.start_time_h, self.min_up_h, self.min_down_h
        return any(timings) or self.ramp_mw_per_h is not None

    @property
    def size_per_period(self) -> int:
        """A cluster with a ramp is modelled unit by unit."""
        units = 1 if self.ramp_mw_per_h is None else self.units
        return units * (_SIZE_WITH_TRIP if self.credible_loss else _SIZE)

    def problems(self, context: Context) -> Findings:
        yield from super().problems(context)
        limit, mw = context.price_limit, self.max_mw
        for field, cost in (("no_load_cost", self.no_load_cost), ("start_cost", self.start_cost)):
            if cost and exact(cost) > exact(limit) * exact(mw):
                yield field, f"is beyond the price_limit of {limit:g} for each of its {mw:g} MW"

    @model_validator(mode="after")
    def _check_units(self) -> Self:
        require_order("mw", self.min_mw, self.max_mw)
        if self.units_on_before > self.units:
            raise ValueError(f"initially_on ({self.initially_on}) is above units ({self.units})")
        if self.must_run and self.start_time_h and self.units_on_before < self.units:
            raise ValueError("must_run with a start_time_h needs all units initially_on")
        return self


class RenewableOffer(EnergyOffer):
    """Output that may be curtailed."""

    kind: Literal["renewable"]
    available_mw: Megawatts | dict[Name, Megawatts]
    """One number, or one per period id."""

    def available_in(self, period_id: str) -> float:
        available = self.available_mw
        return available.get(period_id, 0.0) if isinstance(available, dict) else available

    def problems(self, context: Context) -> Findings:
        yield from super().problems(context)
        if isinstance(self.available_mw, dict):
            if unknown := self.available_mw.keys() - context.periods:
                yield "available_mw", f"the market has no period {min(unknown)!r}"
            elif missing := set(self.periods or context.with_demand) - self.available_mw.keys():
                yield "available_mw", f"has no figure for period {min(missing)!r}"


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
    response: UnitResponse | None = None
    """The response that it offers, as far as its headroom and its stored energy allow."""

    @property
    def unit_response(self) -> UnitResponse | None:
        return self.response

    @property
    def joins_periods(self) -> bool:
        return True

    @model_validator(mode="after")
    def _check_level(self) -> Self:
        if self.initial_mwh > self.energy_mwh:
            raise ValueError(
                f"initial_mwh ({self.initial_mwh:g}) is above energy_mwh ({self.energy_mwh:g})"
            )
        return self


PlantOffer = GeneratorOffer | RenewableOffer | StorageOffer
