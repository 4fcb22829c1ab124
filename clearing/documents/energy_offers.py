"""Offers of energy: generators, renewables and storage. Each `price` here is per MWh."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from math import fsum, inf
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from clearing.documents.base_offer import (
    BaseOffer,
    CapacityUnit,
    CountedShare,
    Declaration,
    FieldProblems,
    OfferContext,
    OfferedVolume,
    TimedResponse,
    check_min_max,
    response_good,
)
from clearing.documents.fields import (
    Document,
    Flag,
    Megawatts,
    Name,
    Number,
    Seconds,
    as_fraction,
    int_if_whole,
)
from clearing.documents.mistakes import InertiaConstant, inertia_mistake
from clearing.documents.periods import Period, in_time_order
from clearing.documents.products import AnyProduct, Good

MAX_HOURS = 8760
Hours = Annotated[Number, Field(ge=0, le=MAX_HOURS)]
Money = Annotated[Number, Field(ge=0, le=1e9)]
MegawattHours = Annotated[Number, Field(ge=0, le=1e9)]
Count = Annotated[int, Field(strict=True, ge=0, le=10_000), BeforeValidator(int_if_whole)]
Rate = Annotated[Number, Field(ge=0, le=1e9)]

PER_UNIT_FIELDS = "initial_h", "initial_mw"
"""A generator's fields that may hold a list, with a figure for each unit."""

_MAX_STEPS = 20
# Measured memory for each period, relative to an offer of one service. A trip adds frequency
# limits of its own, and warm starts pair each start with many recent stops.
_BASE_SIZE, _SIZE_OF_RESPONSE, _SIZE_OF_TRIP, _SIZE_OF_WARM_STARTS = 8, 2, 8, 16


class UnitResponse(Document):
    """Frequency response that one unit of a generator or a store offers beside its energy.

    It comes from the unit's headroom, or for `down` response from its footroom.
    """

    delay_s: Seconds | None = None
    """Time from the fault to the start of the ramp. 0 by default."""
    delivery_time_s: Seconds | None = None
    """Length of the ramp, after the delay. 0 is a step."""
    max_mw: Megawatts
    """The most that it can give."""
    price: Number = 0.0
    """Per MW and hour."""
    product: Name | None = None
    """One of the market's named products, in place of the times."""
    counted_share: CountedShare = 1.0
    """The part of each MW that is relied on, and paid. It multiplies its product's."""

    @model_validator(mode="after")
    def _resolve_times(self) -> Self:
        if self.product is None:
            self.delay_s = self.delay_s or 0.0
            if self.delivery_time_s is None:
                raise ValueError("delivery_time_s is required, or else product")
        return self


_ResponseList = Annotated[list[UnitResponse], Field(min_length=1, max_length=20)]
_RESPONSE_LIST: TypeAdapter[list[UnitResponse]] = TypeAdapter(
    _ResponseList, config={"defer_build": True}
)


def _validate_responses(response: object) -> object:
    """Choose the form first, so that an error speaks only of the one that was meant."""
    if isinstance(response, list):
        return _RESPONSE_LIST.validate_python(response)
    return None if response is None else UnitResponse.model_validate(response)


Responses = Annotated[UnitResponse | _ResponseList | None, BeforeValidator(_validate_responses)]


def _check_trip_flags(credible_loss: bool, aggregate: bool) -> None:
    if credible_loss and aggregate:
        raise ValueError("an aggregate never trips as one, so it cannot be a credible_loss")


class EnergyOffer(BaseOffer):
    """An offer of energy. It takes part only in the periods that have `demand_mw`."""

    needs_demand: ClassVar[bool] = True
    rating_field: ClassVar[str] = "max_mw"
    """The field that gives the size of one unit. It may have a figure for each period."""

    @property
    def size_per_period(self) -> int:
        return _BASE_SIZE + _SIZE_OF_RESPONSE * len(self.responses[1:])

    @property
    def max_unit_mw(self) -> float:
        """The size of one unit, in the period where that is largest."""
        return _largest_mw(getattr(self, self.rating_field))

    def unit_mw_in(self, period_id: str) -> float:
        """Return the size of one unit in a period."""
        return _mw_in_period(getattr(self, self.rating_field), period_id)

    def capacity(self, period_id: str) -> dict[CapacityUnit, float]:
        return {"MW": self.unit_mw_in(period_id)}

    @property
    def responses(self) -> list[UnitResponse]:
        """The items of its `response` field, if its kind has one."""
        response = vars(self).get("response")
        return [response] if isinstance(response, UnitResponse) else response or []

    def responses_by_path(self) -> dict[str, TimedResponse]:
        if len(responses := self.responses) == 1:
            return {"response.": responses[0]}
        return {f"response[{index}].": each for index, each in enumerate(responses)}

    def offered_volumes(self) -> Iterator[OfferedVolume]:
        for each in self.responses:
            if each.product and each.counted_share:
                yield OfferedVolume.counted(
                    each.product, each.price, each.max_mw, each.counted_share
                )

    def declarations(self) -> Iterator[tuple[str, Declaration]]:
        if self.is_declared_loss:
            yield "credible_loss", "credible_loss"

    @property
    def is_declared_loss(self) -> bool:
        """Whether its trip is secured whatever its size."""
        return False

    @property
    def trips_as_one(self) -> bool:
        """Whether a unit's whole output can be lost at once."""
        return self.is_declared_loss

    def forced_unit_mw(self, period_id: str) -> float:
        """Return one unit's output in MW that the clearing cannot turn down."""
        return 0.0

    def response_goods(self, products: Mapping[str, AnyProduct]) -> list[Good]:
        return [response_good(each, products) for each in self.responses]

    def problems(self, context: OfferContext) -> FieldProblems:
        yield from super().problems(context)
        own = {name for name in self.periods or () if name in context.periods}
        if not context.with_demand:
            yield "kind", "an offer of energy needs a period with demand_mw"
        elif lacking := own - context.with_demand:
            yield "periods", f"period {min(lacking)!r} has no demand_mw"
        for prefix, response in zip(self.responses_by_path(), self.responses, strict=True):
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
        if problem := self._find_per_period_problem(context):
            yield problem

    def _find_per_period_problem(self, context: OfferContext) -> tuple[str, str] | None:
        """Check the fields that have a figure for each period. The rating may leave none out."""
        fields = vars(self)
        for field, figures in fields.items():
            if type(figures) is dict and (unknown := figures.keys() - context.periods):
                return field, context.lacks("period", min(unknown))
        if isinstance(rating := fields[self.rating_field], dict) and (
            missing := set(self.periods or context.with_demand) - rating.keys()
        ):
            return self.rating_field, f"has no figure for period {min(missing)!r}"
        return None


class RenewableOffer(EnergyOffer):
    """An offer of wind, solar or other output that may be curtailed. `price` is per MWh."""

    kind: Literal["renewable"]
    available_mw: Megawatts | dict[Name, Megawatts]
    """One number, or one per period id."""
    must_take_mw: Megawatts | dict[Name, Megawatts] = 0.0
    """The part that cannot be curtailed, at the provider's own risk. 0 in a period left out."""
    credible_loss: Flag = False
    """Its whole output is a loss to secure. Without this, it stands for many small sites."""

    rating_field: ClassVar[str] = "available_mw"

    @property
    def is_declared_loss(self) -> bool:
        return self.credible_loss

    def forced_unit_mw(self, period_id: str) -> float:
        return self.must_take_in(period_id)

    def declarations(self) -> Iterator[tuple[str, Declaration]]:
        if _largest_mw(self.must_take_mw):
            yield "must_take_mw", "must_run"
        yield from super().declarations()

    def must_take_in(self, period_id: str) -> float:
        """Return the MW that cannot be curtailed in a period."""
        return _mw_in_period(self.must_take_mw, period_id)

    def problems(self, context: OfferContext) -> FieldProblems:
        yield from super().problems(context)
        own = self.periods or context.with_demand
        above = [id for id in own if self.must_take_in(id) > self.unit_mw_in(id)]
        if above and not self._find_per_period_problem(context):
            yield "must_take_mw", f"is above available_mw in period {min(above)!r}"


def _mw_in_period(figures_mw: float | Mapping[str, float], period_id: str) -> float:
    return figures_mw.get(period_id, 0.0) if isinstance(figures_mw, Mapping) else figures_mw


def _largest_mw(figures_mw: float | dict[str, float]) -> float:
    return max(figures_mw.values(), default=0.0) if isinstance(figures_mw, dict) else figures_mw


class StorageOffer(EnergyOffer):
    """An offer of a battery or other store, which charges or discharges in each period.

    `price` is per MWh that it discharges. Its state of charge links its periods.
    """

    kind: Literal["storage"]
    max_mw: Megawatts
    """The most that it can charge or discharge."""
    energy_mwh: MegawattHours
    """What it can discharge when full."""
    efficiency: Annotated[Number, Field(ge=0.01, le=1)] = 1.0
    """The round-trip efficiency. The loss is taken on charging."""
    initial_mwh: MegawattHours = 0.0
    """What it holds before the first period."""
    response: Responses = None
    """One response or a list, as far as its room and its stored energy allow."""
    min_mwh: MegawattHours = 0.0
    """The least that it may hold. Only energy above this backs response."""
    final_mwh: MegawattHours = 0.0
    """The least that it is to hold after its last period. It buys what it lacks at its own risk."""
    final_price: Money = 0.0
    """What each MWh that it holds after its last period is worth to it."""
    credible_loss: Flag = False
    """Its trip is secured even if it is no larger than the period's loss."""
    aggregate: Flag = False
    """It stands for many small stores that do not trip together, so its trip is not secured."""

    can_consume: ClassVar[bool] = True

    def capacity(self, period_id: str) -> dict[CapacityUnit, float]:
        # A store that is charging can respond with more than its rating. All of its
        # responses, up and down, share the range from full charge to full discharge.
        each_mw = [response.max_mw for response in self.responses]
        return {"MW": max(self.max_mw, *each_mw, min(sum(each_mw), 2 * self.max_mw))}

    def declarations(self) -> Iterator[tuple[str, Declaration]]:
        if self.refill_mwh:
            yield "final_mwh", "must_run"
        yield from super().declarations()
        if self.aggregate:
            yield "aggregate", "aggregate"

    def consumption_bid(self, refill_price: float) -> float:
        return self.efficiency * (refill_price if self.refill_mwh else self.final_price)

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
        """The MWh that it must gain to reach `final_mwh`."""
        return max(0.0, self.final_mwh - self.initial_mwh)

    def level_after(self, energies_mwh: Iterable[float]) -> float:
        """Return its level in MWh, within its limits, after these discharges. Charging is < 0."""
        drawn_mwh = fsum(mwh * (self.efficiency if mwh < 0 else 1) for mwh in energies_mwh)
        return min(max(self.initial_mwh - drawn_mwh, self.min_mwh), self.energy_mwh)

    @property
    def joins_periods(self) -> bool:
        return True

    def problems(self, context: OfferContext) -> FieldProblems:
        yield from super().problems(context)
        yield from context.price_problems("final_price", self.final_price)
        if self.final_price > context.refill_price:
            most = f"{context.refill_price:g}, half the lower of shortfall_price and unserved_price"
            yield "final_price", f"is above {most}"

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        _check_trip_flags(self.credible_loss, self.aggregate)
        levels = {"initial_mwh": self.initial_mwh, "final_mwh": self.final_mwh}
        for field, mwh in (levels | {"min_mwh": self.min_mwh}).items():
            if mwh > self.energy_mwh:
                raise ValueError(f"{field} ({mwh:g}) is above energy_mwh ({self.energy_mwh:g})")
        if self.initial_mwh < self.min_mwh:
            raise ValueError(
                f"initial_mwh ({self.initial_mwh:g}) is under min_mwh ({self.min_mwh:g})"
            )
        return self


class Rung(Document):
    """A step in a generator's price ladder."""

    above_mw: Megawatts
    """Where the step begins."""
    price: Number
    """Per MWh of the output above that, up to the next step."""


class ColdStart(Document):
    """A higher start cost, which applies after a longer time off."""

    off_h: Annotated[Hours, Field(gt=0)]
    """It applies once a unit has been off for this long."""
    cost: Money
    """Per start, in place of `start_cost`."""


class InitialUnit(NamedTuple):
    """The state of one unit when the market starts."""

    is_on: bool
    for_h: float  # hours in that state, and infinite if it is not stated
    output_mw: float | None


class GeneratorOffer(EnergyOffer):
    """An offer of one generating unit, or of a cluster of equal ones, for unit commitment.

    Its figures are per unit, and `price` is per MWh. While it is on, it gives inertia and may give
    response.
    """

    kind: Literal["generator"]
    max_mw: Megawatts
    """Rated power."""
    min_mw: Megawatts = 0.0
    """The least stable output."""
    units: Annotated[int, Field(strict=True, ge=1, le=10_000), BeforeValidator(int_if_whole)] = 1
    """How many there are. Those that are on share the work equally, unless a ramp limits them."""
    no_load_cost: Money = 0.0
    """Per hour on, in a period or between periods."""
    start_cost: Money = 0.0
    """Per start."""
    inertia_constant_s: InertiaConstant = 0.0
    """While on, it gives this times `max_mw` of inertia."""
    response: Responses = None
    """The response that it offers while on, or a list of products that share its room."""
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
    ramp_mw_per_h: Rate | None = None
    """The fastest change of output, up or down. No limit by default."""
    credible_loss: Flag = False
    """One unit's trip is secured even if the unit is no larger than the period's loss."""
    aggregate: Flag = False
    """It stands for many small units that do not trip together, so its trip is not secured."""
    ladder: Annotated[list[Rung], Field(max_length=_MAX_STEPS)] = Field(default=[])
    """Rising prices for higher output. `price` holds below the first step."""
    cold_starts: Annotated[list[ColdStart], Field(max_length=_MAX_STEPS)] = Field(default=[])
    """Rising costs for starts after longer times off."""
    ramp_up_mw_per_h: Rate | None = None
    """The fastest rise of output. As `ramp_mw_per_h` by default."""
    ramp_down_mw_per_h: Rate | None = None
    """The fastest fall of output. As `ramp_mw_per_h` by default."""
    start_up_mw: Megawatts | None = None
    """The most output in its first period on. By default, `min_mw` or one period's ramp."""
    shut_down_mw: Megawatts | None = None
    """The most output in its last period on. By default, `min_mw` or one period's ramp."""
    initial_h: Hours | list[Hours] | None = None
    """How long it has been on or off. A list has each unit, those that are on first."""
    initial_mw: Megawatts | list[Megawatts] | None = None
    """Its output just before the market, if it is on. A list has each unit that is on."""
    initial_period_h: Annotated[Hours, Field(gt=0)] | None = None
    """The length of the period in which it gave `initial_mw`. As the market's first by default."""

    def capacity(self, period_id: str) -> dict[CapacityUnit, float]:
        # Its response comes out of its headroom, so its rating covers both.
        rated_mw = self.units * self.max_mw
        return {"MW": rated_mw, "MW.s": rated_mw * self.inertia_constant_s}

    def offered_volumes(self) -> Iterator[OfferedVolume]:
        for each in super().offered_volumes():
            yield each._replace(volume=self.units * each.volume)
        # Its inertia comes with running, at no price.
        yield OfferedVolume("", 0.0, self.units * self.max_mw * self.inertia_constant_s)

    def declarations(self) -> Iterator[tuple[str, Declaration]]:
        if self.must_run:
            yield "must_run", "must_run"
        yield from super().declarations()
        if self.aggregate:
            yield "aggregate", "aggregate"

    @property
    def is_declared_loss(self) -> bool:
        return self.credible_loss

    @property
    def trips_as_one(self) -> bool:
        return not self.aggregate

    def forced_unit_mw(self, period_id: str) -> float:
        return self.min_mw * self.must_run

    @property
    def initial_figures(self) -> list[float]:
        return [unit.output_mw or 0.0 for unit in self.initial_units if self.has_ramp_limits]

    @property
    def units_on_before(self) -> int:
        """The number of units that are on before the first period."""
        state = self.must_run if self.initially_on is None else self.initially_on
        return self.units * state if isinstance(state, bool) else state

    @property
    def initial_units(self) -> Counter[InitialUnit]:
        """The number of units in each initial state. Thousands of units may share two states."""
        if self._lists_units:
            return Counter(map(self.initial_unit, range(self.units)))
        on, last = self.units_on_before, self.initial_unit(self.units - 1)
        return Counter({self.initial_unit(0): on}) + Counter({last: self.units - on})

    @property
    def _lists_units(self) -> bool:
        return isinstance(self.initial_h, list) or isinstance(self.initial_mw, list)

    def initial_unit(self, unit: int) -> InitialUnit:
        """Return one unit's initial state. Units count from 0, with those that are on first."""
        is_on, for_h = unit < self.units_on_before, _value_for_unit(self.initial_h, unit)
        output_mw = _value_for_unit(self.initial_mw, unit) if is_on else 0.0
        return InitialUnit(is_on, inf if for_h is None else for_h, output_mw)

    @property
    def prices(self) -> list[float]:
        """The price per MWh of each step of its output, from the lowest."""
        return [self.price, *(rung.price for rung in self.ladder)]

    @property
    def rise_mw_per_h(self) -> float:
        """The ramp-up limit, which is infinite if none is stated."""
        return _first_stated(self.ramp_up_mw_per_h, self.ramp_mw_per_h)

    @property
    def fall_mw_per_h(self) -> float:
        """The ramp-down limit, which is infinite if none is stated."""
        return _first_stated(self.ramp_down_mw_per_h, self.ramp_mw_per_h)

    @property
    def has_ramp_limits(self) -> bool:
        """Whether it states a ramp, start-up or shut-down limit."""
        stated = self.rise_mw_per_h, self.fall_mw_per_h, self.start_up_mw, self.shut_down_mw
        return any(limit not in (None, inf) for limit in stated)

    @property
    def least_off_h(self) -> float:
        """The minimum down time in hours, which is never shorter than its time to start."""
        return max(self.min_down_h, self.start_time_h)

    @property
    def joins_periods(self) -> bool:
        timings = self.start_cost, self.cold_starts, self.min_up_h, self.least_off_h
        return any(timings) or self.has_ramp_limits

    @property
    def size_per_period(self) -> int:
        """Its relative memory. With ramp limits or cold starts, each unit is modelled alone."""
        size = super().size_per_period + len(self.ladder) + len(self.cold_starts)
        size += _SIZE_OF_TRIP * self.credible_loss + _SIZE_OF_WARM_STARTS * bool(self.cold_starts)
        if self.has_ramp_limits or self.cold_starts:
            return self.units * size
        # Each unit with its own initial state may split a gap between periods once more.
        return size + self.units * self._lists_units

    def problems(self, context: OfferContext) -> FieldProblems:
        yield from super().problems(context)
        if message := inertia_mistake(self.inertia_constant_s, self.max_mw):
            yield "inertia_constant_s", message
        for rung in self.ladder[-1:]:
            yield from context.price_problems("ladder", rung.price)
        limit, mw = context.price_limit, self.max_mw
        for field, cost in (
            ("no_load_cost", self.no_load_cost),
            ("start_cost", self.start_cost),
            *(("cold_starts", each.cost) for each in self.cold_starts[-1:]),
        ):
            if cost and as_fraction(cost) > as_fraction(limit) * as_fraction(mw):
                yield field, f"is beyond the price_limit of {limit:g} for each of its {mw:g} MW"
        if self.periods and (left_out := context.with_demand - set(self.periods)):
            periods = in_time_order(context.periods.values())
            yield from self._shutdown_problems(
                periods, next(p for p in periods if p.id in left_out)
            )

    def _shutdown_problems(self, periods: list[Period], left_out: Period) -> FieldProblems:
        """Check that its initial state lets it be off by the first period that it leaves out."""
        stop_s, first = left_out.start.timestamp(), periods[0]
        stop_h = (stop_s - first.start.timestamp()) / 3600
        before = (
            p for p in periods if p.end.timestamp() == stop_s and p.id in (self.periods or ())
        )
        before_h, rate = self.initial_period_h or first.hours, self.fall_mw_per_h
        last_h = next((p.hours for p in before), 0.0) if stop_h else (before_h + first.hours) / 2
        falling_h = before_h / 2 + stop_h - last_h / 2
        # In a gap it ramps down to its minimum. With no ramp limit, it can stop from any output.
        most_mw = self.min_mw if rate < inf else inf
        if last_h:
            most_mw = max(self.min_mw, rate * last_h)
            if self.shut_down_mw is not None:
                most_mw = min(self.shut_down_mw, self.min_mw + rate * last_h)
        most_mw += rate * falling_h if stop_h else 0.0
        running = [each for each in self.initial_units if each.is_on]
        in_time = f"to be off in period {left_out.id!r}, which the offer leaves out"
        if any(each.for_h + stop_h < self.min_up_h for each in running):
            yield "initial_h", f"leaves too much of min_up_h {in_time}"
        if any((each.output_mw or 0.0) > most_mw for each in running):
            yield "initial_mw", f"is too high for it {in_time}"

    @model_validator(mode="after")
    def _check_units(self) -> Self:
        check_min_max("mw", self.min_mw, self.max_mw)
        _check_trip_flags(self.credible_loss, self.aggregate)
        if self.units_on_before > self.units:
            raise ValueError(f"initially_on ({self.initially_on}) is above units ({self.units})")
        if self.must_run and self.start_time_h and self.units_on_before < self.units:
            raise ValueError("must_run with a start_time_h needs all units initially_on")
        for field, mw in (("start_up_mw", self.start_up_mw), ("shut_down_mw", self.shut_down_mw)):
            if mw is not None and mw < self.min_mw:
                raise ValueError(f"{field} ({mw:g}) is under min_mw ({self.min_mw:g})")
        return self

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        rungs = [(0.0, self.price), *((each.above_mw, each.price) for each in self.ladder)]
        if not _steps_increase(rungs):
            raise ValueError("ladder: above_mw must rise from 0, and the price must never fall")
        if self.ladder and self.ladder[-1].above_mw >= self.max_mw:
            raise ValueError(f"ladder: each above_mw must be under max_mw ({self.max_mw:g})")
        if not _steps_increase(
            [(0.0, self.start_cost), *((c.off_h, c.cost) for c in self.cold_starts)]
        ):
            raise ValueError("cold_starts: off_h must rise, and the cost must never fall")
        return self

    @model_validator(mode="after")
    def _check_initial_state(self) -> Self:
        if self.initial_h is None and self.initial_mw is None:
            return self
        on = self.units_on_before
        if isinstance(self.initial_h, list) and len(self.initial_h) != self.units:
            raise ValueError(f"initial_h must list each of the {self.units} units")
        if isinstance(self.initial_mw, list) and len(self.initial_mw) != on:
            raise ValueError(f"initial_mw must list each of the {on} units that are initially_on")
        if self.initial_mw and not on:
            raise ValueError("initial_mw is above 0, so initially_on is required")
        for is_on, for_h, mw in self.initial_units:
            if is_on and mw is not None and not self.min_mw <= mw <= self.max_mw:
                raise ValueError(f"initial_mw ({mw:g}) must lie between min_mw and max_mw")
            if self.must_run and not is_on and for_h < self.min_down_h:
                raise ValueError("must_run needs units that are on, or past their min_down_h")
        return self


def _value_for_unit(figures: float | list[float] | None, unit: int) -> float | None:
    return figures[unit] if isinstance(figures, list) else figures


def _first_stated(*limits: float | None) -> float:
    return next((limit for limit in limits if limit is not None), inf)


def _steps_increase(steps: list[tuple[float, float]]) -> bool:
    """Return whether each (position, cost) lies past the one before, and is no cheaper."""
    return all(a[0] < b[0] and a[1] <= b[1] for a, b in pairwise(steps))
