"""An instance of pglib-uc, the IEEE's benchmark for unit commitment, as a market."""

from datetime import timedelta
from itertools import accumulate, pairwise
from math import isclose
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from clearing.documents.energy_offers import MAX_HOURS
from clearing.documents.fields import Document, Megawatts, Name, Number, Seconds, Time
from clearing.documents.mistakes import InertiaConstant

RESERVE = "spinning"
# The benchmark allows no shortfall, so even a sliver of one must cost more than a start.
_PENALTY = 1e6
# Its costs were rounded, so a step of a straight line can seem cheaper by this fraction.
_COST_NOISE = 1e-9


class _Start(Document):
    lag: float
    cost: float


class _Point(Document):
    mw: float
    cost: float


class _Thermal(Document):
    name: str = ""
    must_run: bool
    power_output_minimum: float
    power_output_maximum: float
    ramp_up_limit: float
    ramp_down_limit: float
    ramp_startup_limit: float
    ramp_shutdown_limit: float
    time_up_minimum: float
    time_down_minimum: float
    power_output_t0: float
    unit_on_t0: bool
    time_up_t0: float
    time_down_t0: float
    startup: Annotated[list[_Start], Field(min_length=1)]
    piecewise_production: Annotated[list[_Point], Field(min_length=1)]

    @property
    def slopes(self) -> list[float]:
        return [(b.cost - a.cost) / (b.mw - a.mw) for a, b in pairwise(self.piecewise_production)]

    @model_validator(mode="after")
    def _check_costs(self) -> Self:
        if any(a.mw >= b.mw for a, b in pairwise(self.piecewise_production)):
            raise ValueError("piecewise_production: mw must rise")
        first, last = self.piecewise_production[0], self.piecewise_production[-1]
        if not (
            isclose(first.mw, self.power_output_minimum)
            and isclose(last.mw, self.power_output_maximum)
        ):
            raise ValueError("piecewise_production must run from the minimum output to the maximum")
        # The benchmark would charge a start before the first lag as the coldest.
        if self.startup[1:] and self.startup[0].lag > max(self.time_down_minimum, 1):
            raise ValueError("startup: the first lag must not be above time_down_minimum")
        if any(b < a - _COST_NOISE * abs(a) for a, b in pairwise(self.slopes)):
            raise ValueError("piecewise_production: the cost must be convex")
        return self


class _Renewable(Document):
    name: str = ""
    power_output_minimum: list[float]
    power_output_maximum: list[float]


class PglibInstance(Document):
    """A pglib-uc file, with the benchmark's own names for its fields."""

    time_periods: Annotated[int, Field(ge=1)]
    demand: list[float]
    reserves: list[float]
    thermal_generators: dict[Name, _Thermal]
    renewable_generators: dict[Name, _Renewable]

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        series = {"demand": self.demand, "reserves": self.reserves}
        for name, each in self.renewable_generators.items():
            series[f"the minimum of {name!r}"] = each.power_output_minimum
            series[f"the maximum of {name!r}"] = each.power_output_maximum
        for name, figures in series.items():
            if len(figures) != self.time_periods:
                raise ValueError(f"{name} has {len(figures)} figures, not {self.time_periods}")
        return self


class Additions(Document):
    """What a market needs and the benchmark does not say."""

    start: Time
    mip_gap: Annotated[Number, Field(ge=0, le=1)]
    loss_mw: Megawatts
    aggregate: bool = False
    inertia_constant_s: InertiaConstant
    response_share: Annotated[Number, Field(ge=0, le=1)]
    delivery_time_s: Seconds
    max_rocof_hz_per_s: Annotated[Number, Field(gt=0)]
    max_deviation_hz: Annotated[Number, Field(gt=0)]


def pglib_market_document(instance: PglibInstance, added: Additions) -> dict[str, Any]:
    """Convert an instance to a market document, with one provider for each unit."""
    ids = [f"t{hour + 1:02}" for hour in range(instance.time_periods)]
    times = [added.start + timedelta(hours=hour) for hour in range(len(ids) + 1)]
    losses_mw = {"largest": added.loss_mw} if added.loss_mw else {}

    def by_period(figures: list[float]) -> dict[str, float]:
        return dict(zip(ids, figures, strict=True))

    thermal = [
        {"id": name, "provider": name, "kind": "generator", "aggregate": added.aggregate}
        | _operating_limits(unit)
        | _costs(unit)
        | _services(unit, added)
        for name, unit in instance.thermal_generators.items()
    ]
    renewable = [
        {"id": name, "provider": name, "kind": "renewable", "price": 0.0}
        | {"available_mw": by_period(unit.power_output_maximum)}
        | {"must_take_mw": by_period(unit.power_output_minimum)}
        for name, unit in instance.renewable_generators.items()
    ]
    limits = added.model_dump(include={"max_rocof_hz_per_s", "max_deviation_hz"})
    penalties = {"shortfall_price": _PENALTY, "unserved_price": _PENALTY}
    reserve = {"id": RESERVE, "products": [RESERVE], "min_mw": by_period(instance.reserves)}
    return {
        "currency": "USD",
        "grid": {"nominal_frequency_hz": 60.0, **limits},
        "rules": {"mip_gap": added.mip_gap, **penalties},
        "products": {RESERVE: {"spinning": True}},
        "periods": [
            {"id": id, "start": start, "end": end, "demand_mw": mw, "losses_mw": losses_mw}
            for id, (start, end), mw in zip(ids, pairwise(times), instance.demand, strict=True)
        ],
        "requirements": [reserve],
        "offers": [*thermal, *renewable],
    }


def _operating_limits(unit: _Thermal) -> dict[str, Any]:
    return {
        "min_mw": unit.power_output_minimum,
        "max_mw": unit.power_output_maximum,
        "must_run": unit.must_run,
        "min_up_h": unit.time_up_minimum,
        "min_down_h": unit.time_down_minimum,
        "ramp_up_mw_per_h": unit.ramp_up_limit,
        "ramp_down_mw_per_h": unit.ramp_down_limit,
        "start_up_mw": unit.ramp_startup_limit,
        "shut_down_mw": unit.ramp_shutdown_limit,
        "initially_on": unit.unit_on_t0,
        "initial_h": min(unit.time_up_t0 if unit.unit_on_t0 else unit.time_down_t0, MAX_HOURS),
        "initial_mw": unit.power_output_t0 if unit.unit_on_t0 else None,
    }


def _costs(unit: _Thermal) -> dict[str, Any]:
    """Convert a piecewise cost curve to a price, a no-load cost and a ladder.

    The cost at minimum output is `no_load_cost + price * min_mw`. The price is the first slope, or
    the mean cost at the minimum if that is lower, so the no-load cost is never negative.
    """
    (minimum, *_), (hot, *colder) = unit.piecewise_production, unit.startup
    slopes = list(accumulate(unit.slopes, max))
    mean_price = minimum.cost / minimum.mw if minimum.mw else None
    price = min((each for each in (*slopes[:1], mean_price) if each is not None), default=0.0)
    steps = zip(unit.piecewise_production, slopes, [price, *slopes], strict=False)
    return {
        "price": price,
        "no_load_cost": 0.0 if price == mean_price else minimum.cost - price * minimum.mw,
        "ladder": [
            {"above_mw": at.mw, "price": slope} for at, slope, last in steps if slope > last
        ],
        "start_cost": hot.cost,
        "cold_starts": [{"off_h": each.lag, "cost": each.cost} for each in colder],
    }


def _services(unit: _Thermal, added: Additions) -> dict[str, Any]:
    max_mw = unit.power_output_maximum
    response: list[dict[str, Any]] = [{"product": RESERVE, "max_mw": max_mw}]
    if added.response_share:
        response.append(
            {"delivery_time_s": added.delivery_time_s, "max_mw": added.response_share * max_mw}
        )
    return {"inertia_constant_s": added.inertia_constant_s, "response": response}
