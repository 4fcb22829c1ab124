"""Delivery periods and their forecasts."""

import datetime as dt
from itertools import pairwise
from typing import Annotated, Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator, model_validator

from clearing.documents.fields import (
    Document,
    Megawatts,
    MegawattSeconds,
    Name,
    Number,
    Time,
    omitted,
)
from clearing.documents.products import Direction


class Forecast(Document):
    """What the operator expects of the grid in a period."""

    losses_mw: dict[Name, Megawatts]
    """Credible losses by name. The largest, after reductions, is secured."""
    inertia_mws: MegawattSeconds = 0.0
    """Inertia that is there anyway and survives the fault."""
    demand_inertia_mws: MegawattSeconds = 0.0
    """Forecast of the inertia in demand."""
    demand_inertia_std_mws: MegawattSeconds = 0.0
    """Standard deviation of that forecast."""
    demand_mw: Megawatts | None = None
    """With it, the period clears energy too."""
    demand_losses_mw: dict[Name, Megawatts] = omitted({})
    """Credible losses of demand or exports by name, which make frequency rise."""
    damping_mw_per_hz: Annotated[Number, Field(ge=0, le=1e9)] = omitted(0.0)
    """Load that follows frequency."""

    def losses_met_by(self, direction: Direction) -> dict[str, float]:
        return self.losses_mw if direction == "up" else self.demand_losses_mw

    def has_loss(self, name: str) -> bool:
        return name in self.losses_mw or name in self.demand_losses_mw

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if both := self.losses_mw.keys() & self.demand_losses_mw:
            raise ValueError(f"loss {min(both)!r} is in both losses_mw and demand_losses_mw")
        return self


class Period(Forecast):
    """A stretch of time with one set of awards and prices."""

    id: Name
    """Unique in the market."""
    start: Time
    """When it starts, with a zone."""
    end: Time
    """When it ends, with a zone."""

    @property
    def hours(self) -> float:
        # Timestamps, because subtraction within one zone ignores a clock change.
        return (self.end.timestamp() - self.start.timestamp()) / 3600

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        if self.hours <= 0:
            raise ValueError(f"period {self.id!r}: end must be after start")
        return self


class Day(Forecast):
    """A local day of equal periods, `p1` onwards, which all get this forecast."""

    date: Annotated[dt.date, Field(ge=dt.date(1900, 1, 2), le=dt.date(2999, 12, 30))]
    """The day, from midnight to midnight."""
    time_zone: Name
    """An IANA name, such as `Europe/London`."""
    length_minutes: Annotated[int, Field(strict=True, ge=1, le=1440)] = 30
    """The length of each period. Where it does not divide the day, the last is shorter."""

    @field_validator("time_zone")
    @classmethod
    def _check_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is not a time zone such as Europe/London") from None
        return name

    def periods(self) -> list[Period]:
        zone = ZoneInfo(self.time_zone)
        first, last = (
            int(dt.datetime.combine(day, dt.time(), zone).timestamp())
            for day in (self.date, self.date + dt.timedelta(days=1))
        )
        edges = [
            dt.datetime.fromtimestamp(edge, zone).isoformat()
            for edge in (*range(first, last, 60 * self.length_minutes), last)
        ]
        forecast = self.model_dump(include=set(Forecast.model_fields))
        return [
            Period.model_validate({"id": f"p{number}", "start": start, "end": end, **forecast})
            for number, (start, end) in enumerate(pairwise(edges), start=1)
        ]
