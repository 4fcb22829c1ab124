"""Time zones and times of day."""

import datetime as dt
import re
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    ValidationInfo,
    WithJsonSchema,
)

from clearing.documents.fields import Name

STORED = {"is_stored": True}
"""The context in which to validate a document that an earlier release may have stored."""


class _PackagedZone(ZoneInfo):
    def __reduce__(self) -> tuple[object, tuple[str]]:
        """A zone from a file cannot otherwise be pickled or copied."""
        return zone_named, (self.key,)


@cache
def zone_named(name: str) -> ZoneInfo:
    """The zone with this IANA name, from the `tzdata` package. Raises `ValueError` if it has none.

    `ZoneInfo(name)` prefers the system's files, so two machines could disagree about a day.
    """
    if name not in _zone_names():
        raise ValueError(f"{name!r} is not a time zone such as Europe/London")
    with files("tzdata").joinpath("zoneinfo", name).open("rb") as file:
        return _PackagedZone.from_file(file, key=name)


@cache
def _zone_names() -> set[str]:
    """`Factory` is a placeholder for a machine whose zone has not been set."""
    return set(files("tzdata").joinpath("zones").read_text().split()) - {"Factory"}


def _known_zone(name: str, info: ValidationInfo) -> str:
    is_stored = isinstance(info.context, dict) and info.context.get("is_stored")
    return zone_named(_iana_name(name) if is_stored else name).key


def _iana_name(stored: str) -> str:
    """Release 0.2.0 took the name of any of the system's zone files. This is what it stood for."""
    if stored == "localtime":
        stored = str(Path("/etc/localtime").resolve()).rpartition("zoneinfo/")[2]
    name = re.sub("^(right|posix)/", "", stored).replace("posixrules", "America/New_York")
    return name if name in _zone_names() else "UTC"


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
    return wall_time.replace(tzinfo=zone_named(time_zone), fold=0).astimezone(dt.UTC)
