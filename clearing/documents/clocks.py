"""Time zones and times of day."""

import datetime as dt
from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, WithJsonSchema

from clearing.documents.fields import Name


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone such as Europe/London") from None
    return name


def _time_of_day(value: object) -> dt.time:
    try:
        time = value if isinstance(value, dt.time) else dt.time.fromisoformat(str(value))
    except ValueError:
        time = None
    if time is None or time.tzinfo or time.microsecond or not isinstance(value, str | dt.time):
        raise ValueError("must be a time of day with no zone, such as 14:30")
    return time


def _as_typed(time: dt.time) -> str:
    return time.isoformat("seconds" if time.second else "minutes")


TimeZone = Annotated[Name, AfterValidator(_known_zone)]
Date = Annotated[dt.date, Field(ge=dt.date(1900, 1, 2), le=dt.date(2999, 12, 30))]
TimeOfDay = Annotated[
    dt.time,
    BeforeValidator(_time_of_day),
    PlainSerializer(_as_typed, when_used="json"),
    # The format "time" of JSON Schema would require a zone.
    WithJsonSchema({"type": "string", "pattern": r"^\d\d:\d\d(:\d\d)?$"}),
]


def instant(wall_time: dt.datetime, time_zone: str) -> dt.datetime:
    """When the clocks of a zone show this, in UTC.

    A time that they repeat is the first of the two. One that they skip is read by the clock from
    before the change, so 01:30 becomes 02:30.
    """
    return wall_time.replace(tzinfo=ZoneInfo(time_zone), fold=0).astimezone(dt.UTC)
