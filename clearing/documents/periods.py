"""Delivery periods, their forecasts, and the time zones in which a day is cut into periods."""

import datetime as dt
import re
from functools import cache
from importlib.resources import files
from itertools import accumulate, pairwise
from math import ceil
from pathlib import Path
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from clearing.documents.fields import (
    Document,
    Flag,
    Megawatts,
    MegawattSeconds,
    Name,
    Number,
    Time,
    drop_nulls,
    omitted,
)
from clearing.documents.products import Direction

# MERGED: Time zones and times of day.


class _PackagedZone(ZoneInfo):
    def __reduce__(self) -> tuple[object, tuple[str]]:
        """A zone from a file cannot otherwise be pickled or copied."""
        return load_time_zone, (self.key,)


@cache
def load_time_zone(name: str) -> ZoneInfo:
    """The zone with this IANA name, from the `tzdata` package. Raises `ValueError` if it has none.

    `ZoneInfo(name)` prefers the system's files, so two machines could disagree about a day.
    """
    if name not in time_zone_names():
        raise ValueError(f"{name!r} is not a time zone such as Europe/London")
    with files("tzdata").joinpath("zoneinfo", name).open("rb") as file:
        return _PackagedZone.from_file(file, key=name)


@cache
def time_zone_names() -> set[str]:
    """`Factory` is a placeholder for a machine whose zone has not been set."""
    return set(files("tzdata").joinpath("zones").read_text().split()) - {"Factory"}


def _check_time_zone(name: str, info: ValidationInfo) -> str:
    is_stored = isinstance(info.context, dict) and info.context.get("is_stored")
    return load_time_zone(_iana_name(name) if is_stored else name).key


def _iana_name(stored: str) -> str:
    """Release 0.2.0 took the name of any of the system's zone files. This is what it stood for."""
    if stored == "localtime":
        stored = str(Path("/etc/localtime").resolve()).rpartition("zoneinfo/")[2]
    name = re.sub("^(right|posix)/", "", stored).replace("posixrules", "America/New_York")
    return name if name in time_zone_names() else "UTC"


def _parse_time_of_day(value: object) -> dt.time:
    try:
        time = value if isinstance(value, dt.time) else dt.time.fromisoformat(str(value))
    except ValueError:
        time = None
    if time is None or time.tzinfo or time.microsecond or not isinstance(value, str | dt.time):
        raise ValueError("must be a time of day with no zone, such as 14:30")
    return time


def _format_time_of_day(time: dt.time) -> str:
    return time.isoformat("seconds" if time.second else "minutes")


TimeZone = Annotated[Name, AfterValidator(_check_time_zone)]
Date = Annotated[dt.date, Field(ge=dt.date(1900, 1, 2), le=dt.date(2999, 12, 30))]
TimeOfDay = Annotated[
    dt.time,
    BeforeValidator(_parse_time_of_day),
    PlainSerializer(_format_time_of_day, when_used="json"),
    # The format "time" of JSON Schema would require a zone.
    WithJsonSchema({"type": "string", "pattern": r"^\d\d:\d\d(:\d\d)?$"}),
]


def wall_time_to_utc(wall_time: dt.datetime, time_zone: str) -> dt.datetime:
    """When the clocks of a zone show this, in UTC.

    A time that they repeat is the first of the two. One that they skip is read by the clock from
    before the change, so 01:30 becomes 02:30.
    """
    return wall_time.replace(tzinfo=load_time_zone(time_zone), fold=0).astimezone(dt.UTC)


# MERGED: Delivery periods and their forecasts.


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
        return drop_nulls(document)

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
        zone, forecast = (
            load_time_zone(time_zone),
            self.model_dump(include=set(Forecast.model_fields)),
        )
        edges = [edge.astimezone(zone).isoformat() for edge in self._edges(date, time_zone)]
        return [
            Period.model_validate({"id": f"p{number}", "start": start, "end": end, **forecast})
            for number, (start, end) in enumerate(pairwise(edges), start=1)
            if start != end
        ]

    def _edges(self, date: dt.date, time_zone: str) -> list[dt.datetime]:
        start, step = self.wall_start(date), dt.timedelta(minutes=self.length_minutes)
        first, last = wall_time_to_utc(start, time_zone), wall_time_to_utc(start + _DAY, time_zone)
        if not self.wall_clock:
            return [*(first + n * step for n in range(ceil((last - first) / step))), last]
        edges = [
            *(wall_time_to_utc(start + n * step, time_zone) for n in range(ceil(_DAY / step))),
            last,
        ]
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
