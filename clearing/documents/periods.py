"""Delivery periods and their forecasts."""

import datetime as dt
from itertools import accumulate, pairwise
from math import ceil
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from clearing.documents.clocks import Date, TimeOfDay, TimeZone, instant, zone_named
from clearing.documents.fields import (
    Document,
    Flag,
    Megawatts,
    MegawattSeconds,
    Name,
    Number,
    Time,
    omitted,
)
from clearing.documents.nulls import without_nulls
from clearing.documents.products import Direction

_DAY = dt.timedelta(days=1)


class Forecast(Document):
    """What the operator expects of the grid in a period."""

    losses_mw: dict[Name, Megawatts]
    """Credible losses by name. The largest, after reductions, is secured."""
    inertia_mws: MegawattSeconds = 0.0
    """Inertia that the grid has without the auction, and that survives the fault."""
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

    @property
    def loss_names(self) -> list[str]:
        return [*self.losses_mw, *self.demand_losses_mw]

    def has_loss(self, name: str) -> bool:
        return name in self.losses_mw or name in self.demand_losses_mw

    @model_validator(mode="before")
    @classmethod
    def _drop_nulls(cls, document: object) -> object:
        return without_nulls(document)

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
    def stamp(self) -> dict[str, Any]:
        """How a row of a result says when it holds."""
        return {"period": self.id, "start": self.start, "end": self.end}

    @property
    def hours(self) -> float:
        # Timestamps, because subtraction within one zone ignores a clock change.
        return (self.end.timestamp() - self.start.timestamp()) / 3600

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        if self.hours <= 0:
            raise ValueError(f"period {self.id!r}: end must be after start")
        return self


class DailyPeriods(Forecast):
    """How any local day is cut into periods, `p1` onwards, which all get this forecast."""

    length_minutes: Annotated[int, Field(strict=True, ge=1, le=1440)] = 30
    """The length of each period. Where it does not divide the day, the last is shorter."""
    starts_at: TimeOfDay = omitted(dt.time())
    """When the day starts and ends. From 12:00 on, it starts on the day before its date."""
    wall_clock: Flag = omitted(False)
    """Periods keep their clock times when the clocks change, so one is longer or shorter."""

    def wall_start(self, date: dt.date) -> dt.datetime:
        """What the local clock shows when that delivery day starts."""
        start = dt.datetime.combine(date, self.starts_at)
        return start - _DAY if self.starts_at >= dt.time(12) else start

    def periods_on(self, date: dt.date, time_zone: str) -> list[Period]:
        zone, forecast = zone_named(time_zone), self.model_dump(include=set(Forecast.model_fields))
        edges = [edge.astimezone(zone).isoformat() for edge in self._edges(date, time_zone)]
        return [
            Period.model_validate({"id": f"p{number}", "start": start, "end": end, **forecast})
            for number, (start, end) in enumerate(pairwise(edges), start=1)
            if start != end
        ]

    def _edges(self, date: dt.date, time_zone: str) -> list[dt.datetime]:
        start, step = self.wall_start(date), dt.timedelta(minutes=self.length_minutes)
        first, last = instant(start, time_zone), instant(start + _DAY, time_zone)
        if not self.wall_clock:
            return [*(first + n * step for n in range(ceil((last - first) / step))), last]
        edges = [*(instant(start + n * step, time_zone) for n in range(ceil(_DAY / step))), last]
        # A period within the hour that the clocks skip shrinks to nothing, and its id is unused.
        return list(accumulate(reversed(edges), min))[::-1]


class Day(DailyPeriods):
    """A local day of equal periods, `p1` onwards, which all get this forecast."""

    date: Date
    """The delivery day."""
    time_zone: TimeZone
    """An IANA name, such as `Europe/London`."""

    def periods(self) -> list[Period]:
        return self.periods_on(self.date, self.time_zone)
