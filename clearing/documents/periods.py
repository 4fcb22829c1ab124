"""Delivery periods, their forecasts, and the time zones in which a day is cut into periods."""

import datetime as dt
from collections.abc import Iterable
from functools import cache
from importlib.resources import files
from itertools import accumulate, pairwise
from math import ceil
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
)
from clearing.documents.products import Direction
from clearing.documents.upgrade import is_stored, upgrade_time_zone

_DAY = dt.timedelta(days=1)
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_MICROSECOND = dt.timedelta(microseconds=1)


class _PackagedZone(ZoneInfo):
    """A zone read from a file, which a plain `ZoneInfo` could not pickle or copy."""

    def __reduce__(self) -> tuple[object, tuple[str]]:
        return load_time_zone, (self.key,)


@cache
def load_time_zone(name: str) -> ZoneInfo:
    """Load the zone with this IANA name from the `tzdata` package, or raise `ValueError`.

    `ZoneInfo(name)` prefers the system's files, so two machines could disagree about a day.
    """
    if name not in time_zone_names():
        raise ValueError(f"{name!r} is not a time zone such as Europe/London")
    with files("tzdata").joinpath("zoneinfo", name).open("rb") as file:
        return _PackagedZone.from_file(file, key=name)


@cache
def time_zone_names() -> set[str]:
    """Return the IANA names, less `Factory`, which stands for a zone that was never set."""
    return set(files("tzdata").joinpath("zones").read_text().split()) - {"Factory"}


def _check_time_zone(name: str, info: ValidationInfo) -> str:
    if is_stored("time_zone", info):
        name = upgrade_time_zone(name, time_zone_names())
    return load_time_zone(name).key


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
    """Return the time in UTC at which the clocks of a zone show `wall_time`.

    A time that the clocks repeat is the first of the two. One that they skip is read by the clock
    from before the change, so 01:30 becomes 02:30.
    """
    return wall_time.replace(tzinfo=load_time_zone(time_zone), fold=0).astimezone(dt.UTC)


def to_microseconds(time: dt.datetime) -> int:
    """Return a time with a zone as microseconds since 1970."""
    return (time - _EPOCH) // _MICROSECOND


def from_microseconds(time_us: int) -> dt.datetime:
    """Return microseconds since 1970 as a time in UTC."""
    return _EPOCH + int(time_us) * _MICROSECOND


class Forecast(Document):
    """The operator's forecast for a period: the losses to secure, inertia, damping and demand."""

    losses_mw: dict[Name, Megawatts]
    """Credible losses by name. The largest, after reductions, is secured."""
    inertia_mws: MegawattSeconds = 0.0
    """Inertia that the grid has without the auction, and that survives the fault."""
    demand_inertia_mws: MegawattSeconds = 0.0
    """Forecast of the inertia in demand."""
    demand_inertia_std_mws: MegawattSeconds = 0.0
    """Standard deviation of that forecast."""
    demand_mw: Megawatts | None = None
    """Demand for energy. With it, the period clears energy too."""
    demand_losses_mw: dict[Name, Megawatts] = Field(default={})
    """Credible losses of demand or exports by name, which make frequency rise."""
    damping_mw_per_hz: Annotated[Number, Field(ge=0, le=1e9)] = 0.0
    """Load damping: how far demand falls for each Hz that frequency falls."""
    held_mw: dict[Name, Megawatts] = Field(default={}, exclude_if=lambda held_mw: not held_mw)
    """MW of each named product that is held already. It counts as an award would, unpaid."""

    def losses_met_by(self, direction: Direction) -> dict[str, float]:
        """Return the losses in MW, by name, that response in this direction answers."""
        return self.losses_mw if direction == "up" else self.demand_losses_mw

    @property
    def loss_names(self) -> list[str]:
        """The names of the losses of supply, and then of demand."""
        return [*self.losses_mw, *self.demand_losses_mw]

    def has_loss(self, name: str) -> bool:
        """Return whether a loss of supply or of demand has this name."""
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
    """A delivery period, with its forecast. Awards and prices hold for a whole period."""

    id: Name
    """Unique in the market."""
    start: Time
    """When it starts, with a zone."""
    end: Time
    """When it ends, with a zone."""

    @property
    def stamp(self) -> dict[str, Any]:
        """The fields `period`, `start` and `end` of a result's row for this period."""
        return {"period": self.id, "start": self.start, "end": self.end}

    @property
    def hours(self) -> float:
        """Its length in hours of elapsed time."""
        # Timestamps, because subtraction within one zone ignores a clock change.
        return (self.end.timestamp() - self.start.timestamp()) / 3600

    @property
    def span_us(self) -> tuple[int, int]:
        """Its start and its end, in microseconds since 1970."""
        return to_microseconds(self.start), to_microseconds(self.end)

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        if self.hours <= 0:
            raise ValueError(f"period {self.id!r}: end must be after start")
        return self


def in_time_order(periods: Iterable[Period]) -> list[Period]:
    """Sort by timestamp, as comparison within one zone ignores a clock change."""
    return sorted(periods, key=lambda period: period.start.timestamp())


class DailyPeriods(Forecast):
    """A rule that cuts any local day into periods, `p1` onwards, which all get this forecast."""

    length_minutes: Annotated[int, Field(strict=True, ge=1, le=1440)] = 30
    """The length of each period. Where it does not divide the day, the last is shorter."""
    starts_at: TimeOfDay = dt.time()
    """When the day starts and ends. From 12:00 on, it starts on the day before its date."""
    wall_clock: Flag = False
    """Periods keep their clock times when the clocks change, so one is longer or shorter."""

    def wall_start(self, date: dt.date) -> dt.datetime:
        """Return what the local clock shows when this delivery day starts."""
        start = dt.datetime.combine(date, self.starts_at)
        return start - _DAY if self.starts_at >= dt.time(12) else start

    def periods_on(self, date: dt.date, time_zone: str) -> list[Period]:
        """Return the periods of a delivery day in an IANA time zone, in time order."""
        zone = load_time_zone(time_zone)
        forecast = self.model_dump(include=set(Forecast.model_fields))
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
    """One local day of equal periods, `p1` onwards, which all get this forecast."""

    date: Date
    """The delivery day."""
    time_zone: TimeZone
    """An IANA name, such as `Europe/London`."""

    def periods(self) -> list[Period]:
        """Return the day's periods, in time order."""
        return self.periods_on(self.date, self.time_zone)
