"""The power system that a study operates."""

from itertools import pairwise
from math import ceil, inf
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from clearing.documents.energy_offers import Count, GeneratorOffer, StorageOffer
from clearing.documents.fields import Document, Megawatts, MegawattSeconds, Name, Number
from clearing.documents.mistakes import (
    InertiaConstant,
    Mistake,
    NameUse,
    inertia_mistake,
    prefix_locations,
    raise_mistakes,
    spelling_mistakes,
)
from clearing.documents.products import Shape
from clearing.documents.terms import Grid, Rules

Unit = Annotated[GeneratorOffer | StorageOffer, Field(discriminator="kind")]
Share = Annotated[Number, Field(ge=0, le=1)]

# A study keeps its own history of each cluster, and not of single units.
_NOT_IN_STUDIES = {"cold_starts", "initial_h", "initial_mw", "initial_period_h"}


class Group(Shape):
    """Some units of a cluster whose response has another shape."""

    units: Annotated[Count, Field(ge=1)]
    """How many units."""


class DemandInertia(Document):
    """The inertia in demand, which is uncertain and grows with it."""

    share: Share = 0.0
    """The part of demand that has inertia."""
    inertia_constant_s: InertiaConstant = 5.0
    """The inertia constant of that part."""
    error: Share = 0.0
    """The forecast's standard deviation, as a fraction of the forecast."""


class System(Document):
    """The plant, wind and frequency limits of a study, and how far ahead each hour is planned."""

    grid: Grid
    """The frequency limits."""
    rules: Rules = Field(default_factory=Rules)
    """As in a market. The gap and the time limit apply to each step."""
    plant: Annotated[dict[Name, Unit], Field(min_length=1)]
    """Generator and storage offers by id, without `id`, `provider` or `periods`."""
    groups: dict[Name, list[Group]] = Field(default_factory=dict)
    """By a cluster's id, those of its units that respond at other speeds."""
    wind_mw: Megawatts
    """Wind capacity. Wind is free and may be curtailed."""
    demand_scale: Annotated[Number, Field(gt=0, le=1000)] = 1.0
    """Multiplies the demand of every hour."""
    losses_mw: dict[Name, Megawatts] = Field(default_factory=dict)
    """Credible losses other than the plant's own."""
    inertia_mws: MegawattSeconds = 0.0
    """Inertia that the grid has without buying any."""
    demand_inertia: DemandInertia = Field(default_factory=DemandInertia)
    """Inertia in demand."""
    commitment: Literal["relaxed", "integer"] = "relaxed"
    """Whether a cluster may have a fractional number of units on."""
    quantiles: Annotated[
        list[Annotated[Number, Field(gt=0, lt=1)]], Field(min_length=1, max_length=25)
    ] = Field(default=[0.005, 0.1, 0.3, 0.5, 0.7, 0.9, 0.995])
    """Quantiles of the wind forecast's error. The tree has a branch for each."""
    look_ahead_h: Annotated[
        list[Annotated[Count, Field(ge=1, le=48)]], Field(min_length=1, max_length=168)
    ] = [1] * 24
    """The length of each stage of the look-ahead, from the present hour on."""

    @field_validator("plant", mode="before")
    @classmethod
    def _name_plant(cls, plant: object) -> object:
        if not isinstance(plant, dict):
            return plant
        return {
            id: fields | {"id": id, "provider": id} if isinstance(fields, dict) else fields
            for id, fields in plant.items()
        }

    @field_validator("quantiles")
    @classmethod
    def _check_order(cls, quantiles: list[float]) -> list[float]:
        if any(a >= b for a, b in pairwise(quantiles)):
            raise ValueError("must rise")
        return quantiles

    @model_validator(mode="after")
    def _check_units(self) -> Self:
        units = {id: each for id, each in self.plant.items() if isinstance(each, GeneratorOffer)}
        messages: dict[tuple[str, ...], str | None] = {
            ("demand_inertia",): inertia_mistake(self.demand_inertia.inertia_constant_s),
            **{
                ("plant", id): inertia_mistake(unit.inertia_constant_s, unit.max_mw)
                for id, unit in units.items()
            },
        }
        of_inertia = (Mistake((*at, "inertia_constant_s"), x) for at, x in messages.items() if x)
        raise_mistakes("System", [*prefix_locations(("grid",), self.grid.mistakes()), *of_inertia])
        return self

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        fields = {"plant": self.plant.keys(), "losses_mw": self.losses_mw.keys()}
        names = (NameUse(field, name, (field,)) for field in fields for name in fields[field])
        raise_mistakes("System", spelling_mistakes(names))
        return self

    @model_validator(mode="after")
    def _check_groups(self) -> Self:
        for id, groups in self.groups.items():
            cluster = self.plant.get(id)
            if not isinstance(cluster, GeneratorOffer) or cluster.response is None:
                raise ValueError(f"groups: there is no generator {id!r} with a response")
            if sum(group.units for group in groups) > cluster.units:
                raise ValueError(f"groups: {id!r} has only {cluster.units} units")
        return self

    @model_validator(mode="after")
    def _check_plant(self) -> Self:
        for id, offer in self.plant.items():
            if isinstance(offer.response, list) or any(each.product for each in offer.responses):
                raise ValueError(f"plant {id!r}: a study takes one response, with its own times")
            if isinstance(offer, StorageOffer) and (offer.final_mwh or offer.final_price):
                raise ValueError(f"plant {id!r}: a study has no end for final_mwh or final_price")
            if offer.periods:
                raise ValueError(f"plant {id!r}: a study has no periods to name")
            if stated := _NOT_IN_STUDIES & offer.model_dump(exclude_defaults=True).keys():
                raise ValueError(f"plant {id!r}: a study takes no {min(stated)}")
            may_vary = isinstance(offer, GeneratorOffer) and not offer.must_run
            if may_vary and self._can_trip(offer) and self.commitment == "relaxed":
                # Half a unit would trip with half the loss, which no real unit does.
                raise ValueError(
                    f"plant {id!r}: a credible loss needs must_run or integer commitment"
                    if offer.credible_loss
                    else f"plant {id!r}: its units could be a larger loss than the one secured, "
                    "so it needs must_run, aggregate or integer commitment"
                )
        if self.look_ahead_h[: self.notice_h + 1] != [1] * (self.notice_h + 1):
            raise ValueError(
                f"look_ahead_h must begin with {self.notice_h + 1} single hours, "
                "to reach past the longest start time"
            )
        return self

    def _can_trip(self, offer: GeneratorOffer | StorageOffer) -> bool:
        """Return whether its trip is secured: it is a `credible_loss`, or larger than any."""
        named_mw = [mw for mw in self.losses_mw.values() if mw]
        declared_mw = [o.forced_unit_mw("") for o in self.plant.values() if o.credible_loss]
        is_larger = offer.max_mw > max(named_mw + declared_mw, default=inf)
        return offer.credible_loss or (is_larger and not offer.aggregate)

    @property
    def notice_h(self) -> int:
        """How far ahead the slowest start is ordered."""
        generators = (each for each in self.plant.values() if isinstance(each, GeneratorOffer))
        return max((ceil(each.start_time_h) for each in generators), default=0)

    def offers(self) -> list[GeneratorOffer | StorageOffer]:
        """Return the plant, with each group as a cluster of its own."""
        return [
            part
            for id, offer in self.plant.items()
            for part in (_split_cluster(offer, self.groups[id]) if id in self.groups else [offer])
        ]

    def unsecured(self) -> Self:
        """Return the system with no loss to secure. What it saves is the cost of the services."""
        no_services = {"response": None, "credible_loss": False, "inertia_constant_s": 0.0}
        plant = {
            id: offer.model_copy(update={k: v for k, v in no_services.items() if hasattr(offer, k)})
            for id, offer in self.plant.items()
        }
        without = {"groups": {}, "losses_mw": {}, "demand_inertia": DemandInertia()}
        return self.model_copy(update=without | {"plant": plant, "inertia_mws": 0.0})


def _split_cluster(
    cluster: GeneratorOffer | StorageOffer, groups: list[Group]
) -> list[GeneratorOffer]:
    """Split a cluster into one for each shape of response, sharing out the units that are on."""
    assert isinstance(cluster, GeneratorOffer)
    (response,) = cluster.responses
    units = {(response.delay_s or 0.0, response.delivery_time_s or 0.0): cluster.units}
    usual = next(iter(units))
    for group in groups:
        shape = group.delay_s, group.delivery_time_s
        units[shape] = units.get(shape, 0) + group.units
        units[usual] -= group.units

    parts, on_before = [], cluster.units_on_before
    for (delay_s, ramp_s), count in sorted(units.items()):
        shape_fields = {"delay_s": delay_s, "delivery_time_s": ramp_s}
        changes = {
            "id": f"{cluster.id} {delay_s}+{ramp_s}",
            "units": count,
            "initially_on": min(count, on_before),
            "response": response.model_copy(update=shape_fields),
        }
        parts.append(cluster.model_copy(update=changes))
        on_before = max(0, on_before - count)
    return [part for part in parts if part.units]
