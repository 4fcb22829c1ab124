"""The JSON documents that the service takes and gives about an auction."""

import datetime as dt
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import Field, JsonValue, model_validator

from clearing.competition.exposure import ShortfallExposure
from clearing.documents.fields import (
    Document,
    Flag,
    Label,
    Megawatts,
    MegawattSeconds,
    Name,
    Number,
    Time,
    drop_nulls,
)
from clearing.documents.offers import Offer
from clearing.documents.periods import Date, TimeZone
from clearing.documents.products import AnyProduct
from clearing.documents.requirements import Requirement
from clearing.documents.terms import Terms
from freqclear.files.errors import Notices

AuctionState = Literal["open", "closed", "cleared", "cancelled"]


def _unpublished_default(kind: type) -> Any:
    """Generated clients send a schema's defaults, which would here be changes."""
    return Field(default_factory=kind)


class NewAuction(Terms):
    """A market document, with or without offers."""

    offers: list[Offer] = Field(default_factory=list)
    """Offers to start with. Each names its provider."""
    gate_closure: Time | None = None
    """No offer changes from then on. Without it, the gate closes when clearing starts."""
    clear_at_gate: Flag = False
    """It clears by itself at `gate_closure`."""
    publish_book: Flag = False
    """Once it has cleared, anyone may read its offers and awards. Offers fix this setting."""


class AuctionSummary(Document):
    id: str
    """Made by the service."""
    name: str
    """A label."""
    state: AuctionState
    """`closed` is past the gate, with no result yet."""
    gate_closure: datetime | None
    """When the gate closes, or when it closed."""
    created_at: datetime
    """When the operator created it."""
    start: datetime
    """Of its first period."""
    end: datetime
    """Of its last period."""
    time_zone: TimeZone | None = None
    """The zone of its pages, forms and uploads."""
    clear_at_gate: bool = False
    """It clears by itself at `gate_closure`."""
    publish_book: bool = False
    """Once it has cleared, anyone may read its offers and awards."""
    held: bool = False
    """A restore may have lost its result, so it waits for the operator."""
    schedule: str | None = None
    """The id of the schedule that opened it."""
    date: dt.date | None = None
    """Which of that schedule's delivery days it is."""
    top_up_of: str | None = None
    """For a top-up, the id of the first auction, whose periods it buys more for."""


class Change(Document):
    field: str
    """Such as `grid.max_deviation_hz`, `losses_mw.nuclear` or `requirements.ID.min_mw`."""
    periods: list[str] = Field(default=[])
    """For a forecast, the ids of the periods in which it changed in this way."""
    before: JsonValue
    """`null` if it was not there."""
    after: JsonValue
    """`null` if it is gone."""


class LastChange(Document):
    """The event that made an offer or a requirement what it was, as the history has it."""

    at: datetime
    actor: Literal["operator", "provider", "service"]
    person: str | None
    """The name on the key. `null` for a shared key, and for the service."""


class Withdrawn(Document):
    id: str
    last_change: LastChange | None


class Changed(Withdrawn):
    fields: list[Change]


class Replacement(Document):
    """What a request did to the offers or requirements that were there, or would do."""

    added: list[str]
    """Their ids."""
    changed: list[Changed]
    """Each has its `id`, its `last_change`, and its `fields` with their `before` and `after`."""
    withdrawn: list[Withdrawn]
    """Each has its `id` and its `last_change`."""
    unchanged: int
    """How many stay as they are."""


Changes = Annotated[
    Replacement | None,
    Field(
        default=None,
        exclude_if=lambda changes: changes is None,
        description="Only in the reply to a request that replaces offers or requirements.",
    ),
]


class AuctionDetail(Terms, AuctionSummary):
    """An auction with its terms. It never shows offers."""

    shortfall_exposure: ShortfallExposure | None = None
    """What the shortfall prices could pay, if offers fell short in every period."""
    notices: Notices
    changes: Changes


class GridChange(Document):
    """Limits that are left out stay as they are."""

    max_rocof_hz_per_s: Number | None = None
    max_deviation_hz: Number | None = None
    rocof_confidence: Number | None = None
    nadir_confidence: Number | None = None
    max_rise_hz: Number | None = None
    max_steady_deviation_hz: Number | None = None
    start_deviation_hz: Number | None = None


class AuctionChange(Document):
    """Fields that are left out stay as they are."""

    name: Label = ""
    """A label."""
    gate_closure: Time | None = None
    """`null` leaves the gate open until clearing starts."""
    time_zone: TimeZone | None = None
    """The zone of its pages, forms and uploads. Its periods and its gate do not move."""
    clear_at_gate: Flag = _unpublished_default(bool)
    """It clears by itself at `gate_closure`."""
    publish_book: Flag = _unpublished_default(bool)
    """Once it has cleared, anyone may read its offers and awards. Offers fix this setting."""
    grid: GridChange = Field(default_factory=GridChange)
    """The frequency limits to change."""
    rules: dict[Name, Any] = Field(default_factory=dict)
    """Some of the fields of `Rules`. Every offer in the book must stay valid."""
    products: dict[Name, AnyProduct | None] = Field(default_factory=dict)
    """Each is added or redefined, and `null` removes one. None that an offer names can change."""


class Copy(Document):
    """What differs from the auction that is copied."""

    name: Label = _unpublished_default(str)
    """The same by default. If it holds the delivery date, that changes."""
    date: Date | None = None
    """The delivery day. The same by default."""
    gate_closure: Time | None = None
    """By default the announced gate moves with the day. If that has passed, the copy has none."""
    clear_at_gate: Flag = _unpublished_default(bool)
    """The same by default, if the copy has a gate and its day is not being bought already."""
    publish_book: Flag = _unpublished_default(bool)
    """The same by default. It is refused if the copy would get offers from a sealed book."""
    with_offers: Flag = False
    """Also copy every offer that is not excluded, and that its provider could still make."""


class Requirements(Document):
    requirements: Annotated[list[Requirement], Field(max_length=2000)]
    """As a market document has them."""


class ForecastChange(Document):
    """New figures for a period. Those that are left out stay as they are."""

    id: Name | None = None
    """The period. Every period by default."""
    losses_mw: dict[Name, Megawatts] = Field(default_factory=dict)
    """Merged by name, so a new name adds a loss."""
    inertia_mws: MegawattSeconds | None = None
    """Inertia that the grid has without buying any."""
    demand_inertia_mws: MegawattSeconds | None = None
    """Forecast of the inertia in demand."""
    demand_inertia_std_mws: MegawattSeconds | None = None
    """Standard deviation of that forecast."""
    demand_mw: Megawatts | None = None
    """Demand for energy."""
    demand_losses_mw: dict[Name, Megawatts] = Field(default_factory=dict)
    """Losses of demand or exports, merged by name too."""
    damping_mw_per_hz: Annotated[Number, Field(ge=0, le=1e9)] | None = None
    """Load that follows frequency."""
    held_mw: dict[Name, Megawatts] = Field(default_factory=dict)
    """MW of each product that is held already, merged by name too."""

    @model_validator(mode="before")
    @classmethod
    def _drop_nulls(cls, document: object) -> object:
        return drop_nulls(document)


class ForecastChanges(Document):
    periods: Annotated[list[ForecastChange], Field(max_length=10_000)] = Field(default_factory=list)
    """Applied in order."""
