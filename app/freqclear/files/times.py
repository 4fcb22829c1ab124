"""Dates, times and ranges of them, as people write them."""

import datetime as dt
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from freqclear.files.cells import Cell, CellError, as_text
from freqclear.files.errors import quoted
from freqclear.files.zones import IN_CELL, fixed_zone

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: str(number)
    for number, name in enumerate(_MONTHS.split(), start=1)
    for length in (3, 4, 9)
}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_TIME = re.compile(
    r"(?P<date>.+?)(?:t|,? )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]0+)?)?"
    rf" ?(?P<half>am|pm)? ?[(\[]?(?:(?P<zone>{IN_CELL})|(?P<mark>dst))?[)\]]?",
    re.ASCII,
)
# A bare dash or slash splits a range only before a date: -01:00 is an offset, and 05/07 a date.
_RANGE = re.compile(
    r"(?P<start>[^:]+:\d\d.*?)"
    r"(?: (?:-|to|bis|/) | ?(?:\N{EN DASH}|\N{EM DASH}|\.\.|~) ?|[-/](?=\d{1,4}[-/.]\d))"
    r"(?P<end>[^:]+:\d\d.*)"
)
_TIME_ALONE = re.compile(r"\d\d?:\d\d")
_DAY_COUNT = re.compile(r"\d{5}([.,]\d+)?")
_DATE_FIRST = re.compile(r"(.+?)(?:t|,? )(?:he ?)?\d\d?[ab]?(?::|$)")
_LONGEST = 120
# Whatever its zone, a date's times lie between these, counted from its midnight in UTC.
_DAY_ANYWHERE = dt.timedelta(hours=-14), dt.timedelta(hours=36)


class Interval(NamedTuple):
    """What a cell says of a row's time, on the clock of its zone. A range has both edges."""

    start: dt.datetime | None
    end: dt.datetime | None
    is_marked: bool = False
    """It is followed by DST."""
    doubt: str | None = None
    """Why only its date could be read. The start and the end then bound where it could lie."""


def _halves(cell: Cell) -> list[str]:
    """One time, or the two of a range, in lower case."""
    text = " ".join(as_text(cell)[:_LONGEST].casefold().split())
    halves = _RANGE.fullmatch(text)
    return list(halves.groups()) if halves else [text]


def _split(text: str) -> tuple[str, re.Match[str] | None]:
    """The date, and the time of day if there is one."""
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
    """Day or month first, as 13/01/2027 proves, or else as only one gives the expected dates."""
    texts = {_split(half)[0] for cell in set(cells) for half in _halves(cell)}
    doubtful = [dates for dates in map(_readings, texts) if dates and "" not in dates]
    orders = {order for dates in doubtful if len(dates) == 1 for order in dates} or {
        order for order in ("dmy", "mdy") if _fits({dates[order] for dates in doubtful}, expected)
    }
    return orders.pop() if len(orders) == 1 else None


def _fits(days: set[dt.date], expected: Collection[dt.date]) -> bool:
    """They are all expected, or are an unbroken run of days that has an expected one."""
    if days.issubset(expected):
        return True
    return not days.isdisjoint(expected) and (max(days) - min(days)).days + 1 == len(days)


@dataclass(frozen=True)
class TimeReader:
    order: str | None = None
    zone: dt.tzinfo | None = None

    def date(self, cell: Cell) -> dt.date:
        day, since_midnight = self.wall_clock(cell)
        if since_midnight:
            raise CellError(f"{quoted(as_text(cell))} has a time of day, where a date is expected")
        return day

    def wall_clock(self, cell: Cell) -> tuple[dt.date, dt.timedelta]:
        """The date and the time of day as written, whatever the zone. Of a range, its start."""
        text, clock = _split(_halves(cell)[0])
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

    def interval(self, cell: Cell, *, is_end: bool) -> Interval:
        """`is_end` says which edge a single time is.

        A bad time of day is a doubt, and no error, so that it does not refuse another day's rows.
        """
        try:
            return self._interval(cell, is_end=is_end)
        except CellError as error:
            if (
                self.zone
                and (found := _DATE_FIRST.match(_halves(cell)[0]))
                and not _halves(cell)[1:]
            ):
                with suppress(CellError):
                    midnight = dt.datetime.combine(self.date(found[1]), dt.time(), dt.UTC)
                    first, last = (midnight + each for each in _DAY_ANYWHERE)
                    return Interval(first, last, doubt=str(error))
            raise

    def _interval(self, cell: Cell, *, is_end: bool) -> Interval:
        first, *second = _halves(cell)
        is_marked = any(clock and clock["mark"] for _, clock in map(_split, (first, *second)))
        if not second:
            time = self._local(as_text(cell), self.zone)
            return Interval(None, time, is_marked) if is_end else Interval(time, None, is_marked)
        (last,) = second
        is_same_day = _TIME_ALONE.match(last) is not None
        if is_same_day:
            last = f"{_split(first)[0]} {last}"
        # A zone that is written once is that of both times.
        zone = _stated_zone(first) or _stated_zone(last) or self.zone
        start, end = self._local(first, zone), self._local(last, zone)
        if is_same_day and end < start:
            end += dt.timedelta(days=1)
        return Interval(start, end, is_marked)

    def _local(self, text: str, zone: dt.tzinfo | None) -> dt.datetime:
        day, since_midnight = self.wall_clock(text)
        zone = _stated_zone(_halves(text)[0]) or zone
        if zone is None:
            advice = "add one or set the option time_zone"
            raise CellError(f"{quoted(text)} has no time zone; {advice}")
        return dt.datetime.combine(day, dt.time(), zone) + since_midnight


def _since_midnight(clock: re.Match[str]) -> dt.timedelta:
    hour, minute, second = (int(clock[part] or 0) for part in ("hour", "minute", "second"))
    latest = (12, 59, 59) if clock["half"] else (24, 0, 0)
    if (hour, minute, second) > latest or max(minute, second) > 59:
        raise CellError(f"{quoted(clock[0])} has no such time of day")
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "pm" else 0)
    return dt.timedelta(hours=hour, minutes=minute, seconds=second)


def _stated_zone(text: str) -> dt.tzinfo | None:
    clock = _split(text)[1]
    return fixed_zone(clock["zone"]) if clock and clock["zone"] else None


def states_zone(cell: Cell) -> bool:
    return any(clock and clock["zone"] for _, clock in map(_split, _halves(cell)))
