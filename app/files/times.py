"""Dates and times as people write them, and numbered settlement periods."""

import datetime as dt
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass

from app.files.cells import Cell, CellError, as_text
from app.files.errors import quoted

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: str(number)
    for number, name in enumerate(_MONTHS.split(), start=1)
    for length in (3, 4, 9)
}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_TIME = re.compile(
    r"(?P<date>.+?)(?:t|,? )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]0+)?)?"
    r" ?(?P<half>am|pm)? ?(?P<zone>z|utc|gmt|bst|cet|cest)?"
    r"(?:(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?",
    re.ASCII,
)
_DAY_COUNT = re.compile(r"\d{5}([.,]\d+)?")
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2}
_LONGEST = 60


def _split(cell: Cell) -> tuple[str, re.Match[str] | None]:
    """The date, and the time of day if there is one."""
    text = " ".join(as_text(cell)[:_LONGEST].casefold().split())
    clock = _TIME.fullmatch(text)
    return _WEEKDAY.sub("", clock["date"] if clock else text), clock


def _readings(text: str, *, year_first: bool = False) -> dict[str, dt.date]:
    """The date under each order of day, month and year that fits."""
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        text = "-".join(compact.groups())
    parts = re.split(r"[-/., ]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if len(parts) != 3:
        return {}
    if len(parts[0]) == 4 and parts[0].isdigit():
        orders = {"": "ymd"}
    elif parts[0] in _MONTH_NUMBERS:
        orders = {"": "mdy"}
    elif year_first:
        orders = {"ymd": "ymd"}
    elif parts[1] in _MONTH_NUMBERS:
        orders = {"": "dmy"}
    else:
        orders = {"dmy": "dmy", "mdy": "mdy"}
    dates = {}
    for name, order in orders.items():
        with suppress(ValueError, OverflowError):
            dates[name] = _date(*(parts[order.index(letter)] for letter in "ymd"))
    return dates


def _date(year: str, month: str, day: str) -> dt.date:
    number = int(year) + (2000 if len(year) == 2 else 0)
    if not 1900 <= number <= 2999:
        raise ValueError
    return dt.date(number, int(_MONTH_NUMBERS.get(month, month)), int(day))


def date_order(cells: Iterable[Cell], expected: Collection[dt.date] = ()) -> str | None:
    """Day or month first, as 13/01/2027 proves, or else as only one gives expected dates."""
    texts = {_split(cell)[0] for cell in set(cells)}
    doubtful = [dates for dates in map(_readings, texts) if dates and "" not in dates]
    orders = {order for dates in doubtful if len(dates) == 1 for order in dates} or {
        order for order in ("dmy", "mdy") if all(dates[order] in expected for dates in doubtful)
    }
    return orders.pop() if len(orders) == 1 else None


@dataclass(frozen=True)
class TimeReader:
    order: str | None = None
    zone: dt.tzinfo | None = None

    def date(self, cell: Cell) -> dt.date:
        day, since_midnight = self.wall_clock(cell)
        if since_midnight:
            raise CellError(f"{quoted(cell)} has a time of day, where a date is expected")
        return day

    def wall_clock(self, cell: Cell) -> tuple[dt.date, dt.timedelta]:
        """The date and the time of day as written, whatever the zone."""
        text, clock = _split(cell)
        dates = _readings(text, year_first=self.order == "ymd")
        if self.order and "" not in dates:
            dates = {order: day for order, day in dates.items() if order == self.order}
        days = sorted(set(dates.values()))
        if not days:
            # A count of days starts in 1900 or in 1904, and the number does not say which.
            hint = "; format the cell as a date" if _DAY_COUNT.fullmatch(text) else ""
            raise CellError(f"{quoted(as_text(cell))} is not a date such as 2027-01-31 23:00{hint}")
        if len(days) > 1:
            raise CellError(
                f"{quoted(cell)} is ambiguous: it could be {days[0]} or {days[1]}; "
                "set the option date_order to dmy or mdy"
            )
        return days[0], _since_midnight(clock) if clock else dt.timedelta()

    def instant(self, cell: Cell) -> dt.datetime:
        """The time in UTC."""
        day, since_midnight = self.wall_clock(cell)
        zone = _stated_zone(_split(cell)[1]) or self.zone
        if zone is None:
            raise CellError(f"{quoted(cell)} has no time zone; add one or set the option time_zone")
        local = dt.datetime.combine(day, dt.time(), zone) + since_midnight
        if local.utcoffset() != local.replace(fold=1).utcoffset():
            raise CellError(
                f"{quoted(cell)} is ambiguous: a clock change repeats or skips it in {zone}; "
                "add its offset, such as +01:00"
            )
        return local.astimezone(dt.UTC)


def _since_midnight(clock: re.Match[str]) -> dt.timedelta:
    hour, minute, second = (int(clock[part] or 0) for part in ("hour", "minute", "second"))
    latest = (12, 59, 59) if clock["half"] else (24, 0, 0)
    if (hour, minute, second) > latest or max(minute, second) > 59:
        raise CellError(f"{quoted(clock[0])} has no such time of day")
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "pm" else 0)
    return dt.timedelta(hours=hour, minutes=minute, seconds=second)


def _stated_zone(clock: re.Match[str] | None) -> dt.tzinfo | None:
    if clock is None or not (clock["zone"] or clock["sign"]):
        return None
    if not clock["sign"]:
        return dt.timezone(dt.timedelta(hours=_ZONE_HOURS[clock["zone"]]))
    hours, minutes = int(clock["hours"]), int(clock["minutes"] or 0)
    if hours > 14 or minutes > 59:
        raise CellError(f"{quoted(clock[0])} has no such offset from UTC")
    offset = dt.timedelta(hours=hours, minutes=minutes)
    return dt.timezone(-offset if clock["sign"] == "-" else offset)


def settlement_span(
    day: dt.date, number: int, zone: dt.tzinfo, minutes: int = 30
) -> tuple[dt.datetime, dt.datetime]:
    """The start and end, in UTC, of a local day's numbered period. Period 1 starts at midnight."""
    midnight, next_midnight = (
        dt.datetime.combine(each, dt.time(), zone).astimezone(dt.UTC)
        for each in (day, day + dt.timedelta(days=1))
    )
    length = dt.timedelta(minutes=minutes)
    count = -((midnight - next_midnight) // length)
    if not 1 <= number <= count:
        raise CellError(f"{day} has settlement periods 1 to {count} in {zone}, not {number}")
    return midnight + (number - 1) * length, min(midnight + number * length, next_midnight)
