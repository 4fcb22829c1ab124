"""Which of a market's periods a row means."""

import datetime as dt
import re
from collections import Counter
from typing import Any
from zoneinfo import ZoneInfo

from app.files.cells import CellError, check_size
from app.files.errors import FileError, quoted
from app.files.fields import Field
from app.files.options import ReadOptions
from app.files.times import settlement_span
from clearing.documents.terms import Terms

PERIOD_FIELDS = (
    Field("periods", str, aliases=("period", "period id", "period ids")),
    Field("start", dt.datetime, aliases=("start utc", "period start")),
    Field("end", dt.datetime, aliases=("end utc", "period end")),
    Field("date", dt.date, aliases=("settlement date",)),
    Field("settlement_period", int),
)

ZONE_NEEDED = (
    "settlement periods count from local midnight, so set the option time_zone, "
    "such as Europe/London"
)

_RANGE = re.compile(r"\s*(?:\.\.|\bto\b|-|\N{EN DASH})\s*")
_LONGEST_RANGE = 410


class PeriodError(CellError):
    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


class OutsideError(PeriodError):
    """The row lies wholly before or after the market."""


class Schedule:
    def __init__(self, terms: Terms, options: ReadOptions) -> None:
        periods = sorted(terms.periods, key=lambda period: period.start.timestamp())
        self.options = options
        self.ids = [period.id for period in periods]
        self.starts = {p.start.astimezone(dt.UTC): index for index, p in enumerate(periods)}
        self.ends = {p.end.astimezone(dt.UTC): index for index, p in enumerate(periods)}
        self.opens, self.closes = min(self.starts), max(self.ends)
        self.dates = {
            edge.date() + dt.timedelta(days=days)
            for edge in (*self.starts, *self.ends)
            for days in (-1, 0, 1)
        }
        spellings = Counter(name.casefold() for name in self.ids)
        self._index = {
            n.casefold(): i for i, n in enumerate(self.ids) if spellings[n.casefold()] == 1
        }
        self._index |= {name: index for index, name in enumerate(self.ids)}
        self._named_count = 0

    def take(self, values: dict[str, Any]) -> list[str] | None:
        """Remove the fields that say when, and give the periods' ids. None if there are none."""
        text, start, end, day, number = (values.pop(field.name, None) for field in PERIOD_FIELDS)
        answers = []
        if text is not None:
            answers.append(self._by_name(text))
        if start or end:
            answers.append(self._by_time("start", start, end))
        if day or number is not None:
            answers.append(self._by_time("settlement_period", *self._settlement(day, number)))
        if not answers:
            return None
        if any(answer != answers[0] for answer in answers):
            raise PeriodError("periods", "the row's period and its times disagree")
        self._named_count += len(answers[0])
        check_size(cells=self._named_count)  # A short range can stand for many periods.
        return answers[0]

    def _find(self, name: str) -> int | None:
        return self._index.get(name, self._index.get(name.casefold()))

    def _by_name(self, text: str) -> list[str]:
        """Ids can hold any separator, so the longest piece that is an id wins."""
        if (whole := self._find(text)) is not None:
            return [self.ids[whole]]
        if text.casefold() in ("all", "*"):
            return self.ids
        names: list[str] = []
        for piece in re.split(r"[,;|\n]", text.strip("[]")):
            piece = piece.strip(" '\"\r")
            for word in [piece] if self._span(piece) else piece.split():
                if not (span := self._span(word)):
                    raise PeriodError("periods", f"the market has no period {quoted(word)}")
                names += span
                if len(names) > len(self.ids):
                    raise PeriodError("periods", "a period is repeated")
        if not names:
            raise PeriodError("periods", f"{quoted(text)} names no period")
        return names

    def _span(self, text: str) -> list[str]:
        """One id, or a range such as p1-p4."""
        if (index := self._find(text)) is not None:
            return [self.ids[index]]
        for dash in _RANGE.finditer(text[:_LONGEST_RANGE]):
            first, last = self._find(text[: dash.start()]), self._find(text[dash.end() :])
            if first is not None and last is not None:
                return self.ids[first : last + 1]
        return []

    def _by_time(self, field: str, start: dt.datetime | None, end: dt.datetime | None) -> list[str]:
        if start is None:
            raise PeriodError("start", "a value is required where there is an end")
        if end is not None and end <= start:
            raise PeriodError("end", "must be after start")
        if start >= self.closes or (end <= self.opens if end else start < self.opens):
            span = f"{_shown(self.opens)} to {_shown(self.closes)}"
            raise OutsideError(field, f"{_shown(start)} is outside the market, which runs {span}")
        if start not in self.starts:
            raise PeriodError(field, f"no period of the market starts at {_shown(start)}")
        if end is not None and end not in self.ends:
            place = "end" if field == "start" else field
            raise PeriodError(place, f"no period of the market ends at {_shown(end)}")
        first = self.starts[start]
        return self.ids[first : (self.ends[end] if end else first) + 1]

    def _settlement(
        self, day: dt.date | None, number: int | None
    ) -> tuple[dt.datetime, dt.datetime]:
        if day is None or number is None:
            missing = "date" if day is None else "settlement_period"
            raise PeriodError(
                missing, "a value is required: date and settlement_period go together"
            )
        if not self.options.time_zone:
            raise FileError.of(ZONE_NEEDED)
        zone = ZoneInfo(self.options.time_zone)
        try:
            return settlement_span(day, number, zone, self.options.settlement_minutes)
        except CellError as error:
            raise PeriodError("settlement_period", str(error)) from None


def _shown(time: dt.datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M} UTC"
