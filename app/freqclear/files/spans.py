"""When a row is: from its start, its end, a range in one cell, or a settlement period."""

import datetime as dt
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from freqclear.files.errors import FileError
from freqclear.files.fields import Field
from freqclear.files.records import Record
from freqclear.files.times import Interval

TIME_FIELDS = (
    Field("start", dt.datetime, aliases=("period start",)),
    Field("end", dt.datetime, aliases=("period end",)),
    Field("date", dt.date, aliases=("settlement date",)),
    Field("settlement_period", int),
)

_GO_TOGETHER = "a value is required: date and settlement_period go together"
_START_NEEDED = "a value is required where there is an end"


@dataclass(frozen=True, slots=True)
class Span:
    """A row's time, in UTC. It has a start, an end or both, unless it is in doubt."""

    field: str
    """The column to blame."""
    start: dt.datetime | None
    end: dt.datetime | None
    doubt: str | None = None
    """Why the row cannot be placed. The start and the end then bound where it could lie."""

    @property
    def edges(self) -> list[dt.datetime]:
        return [edge for edge in (self.start, self.end) if edge]


@dataclass(frozen=True)
class SettlementDay:
    """How a day is cut into numbered periods. Period 1 starts at local midnight."""

    zone: dt.tzinfo | None
    minutes: int

    def span(self, day: dt.date, number: int | None) -> Span:
        if self.zone is None:
            raise FileError.of(
                "settlement periods count from local midnight, so set the option time_zone, "
                "such as Europe/London"
            )
        opens, closes = (
            dt.datetime.combine(each, dt.time(), self.zone).astimezone(dt.UTC)
            for each in (day, day + dt.timedelta(days=1))
        )
        length = dt.timedelta(minutes=self.minutes)
        count = -((opens - closes) // length)
        if number is None:
            return Span("settlement_period", opens, closes, _GO_TOGETHER)
        if not 1 <= number <= count:
            doubt = f"{day} has settlement periods 1 to {count} in {self.zone}, not {number}"
            return Span("settlement_period", opens, closes, doubt)
        start = opens + (number - 1) * length
        return Span("settlement_period", start, min(start + length, closes))


def read_spans(
    records: Sequence[Record], settlement: SettlementDay, *, needs_start: bool, in_sequence: bool
) -> dict[int, Span]:
    """By row, for the rows that give a time.

    An end alone names the interval that ends then, unless the file has a column for the start.
    `in_sequence` is for rows that follow one another in time, as those of offers do not. Their
    order then tells apart the two hours that read alike when the clocks go back.
    """
    folds = _folds(records) if in_sequence else {}
    known: dict[tuple[object, ...], Span | None] = {}  # Many offers share a time.
    spans = {}
    for record in records:
        fold = folds.get(record.row)
        cells = (fold, *[record.values.get(field.name) for field in TIME_FIELDS])
        if cells not in known:
            stated = _stated(record)
            if stated and needs_start and not stated.start:
                stated = replace(stated, field="start", doubt=_START_NEEDED)
            timed = stated and _in_utc(stated, fold, in_sequence=in_sequence)
            known[cells] = _agreed(timed, _numbered(record, settlement))
        if span := known[cells]:
            spans[record.row] = span
    return spans


def _stated(record: Record) -> Span | None:
    """The row's local times. Either column may hold a range."""
    in_start: Interval | None = record.values.get("start")
    in_end: Interval | None = record.values.get("end")
    if not (in_start and in_end):
        only = in_start or in_end
        return only and Span("start" if in_start else "end", only.start, only.end)
    span = Span("start", in_start.start, in_end.end)
    if in_start.end not in (None, span.end) or in_end.start not in (None, span.start):
        return replace(span, doubt="the range and the row's other time disagree")
    return span


def _in_utc(local: Span, fold: int | None, *, in_sequence: bool) -> Span:
    """`fold` says which of a repeated hour's two the row is in, if that is known."""
    starts, ends = _readings(local.start, fold), _readings(local.end, None if local.start else fold)
    if in_sequence and local.start and local.end and len(starts) == 1:
        if fold is not None and local.end > local.start:
            # Both 02:00 - 03:00 rows last an hour, though the first ends when the clock says 02:00.
            ends = [starts[0] + (local.end - local.start)]
        elif later := [end for end in ends if end > starts[0]]:
            ends = [min(later)]
    for field, written, readings in (("start", local.start, starts), ("end", local.end, ends)):
        if written and len(readings) > 1:
            doubt = (
                f"'{written:%Y-%m-%d %H:%M}' is ambiguous: a clock change repeats or skips it in "
                f"{written.tzinfo}; add its offset, such as +01:00"
            )
            return Span(field, min(starts + ends), max(starts + ends), doubt)
    if starts and ends and ends <= starts:
        return Span("end", starts[0], None, "must be after start")
    return replace(local, start=min(starts, default=None), end=min(ends, default=None))


def _readings(local: dt.datetime | None, fold: int | None = None) -> list[dt.datetime]:
    """The instants that a local time could be. There are two at a clock change."""
    if local is None:
        return []
    folds = (0, 1) if fold is None else (fold,)
    return sorted({local.replace(fold=each).astimezone(dt.UTC) for each in folds})


def _folds(records: Sequence[Record]) -> dict[int, int]:
    """Where two rows have the same repeated time, 0 for the earlier row and 1 for the later."""
    stamps = {record.row: stated.edges[0] for record in records if (stated := _stated(record))}
    rows_at = defaultdict(list)
    for row, stamp in stamps.items():
        if stamp.timestamp() < stamp.replace(fold=1).timestamp():
            rows_at[stamp].append(row)
    if not rows_at:
        return {}
    is_newest_first = stamps[min(stamps)] > stamps[max(stamps)]
    return {
        row: fold
        for rows in rows_at.values()
        if len(rows) == 2
        for fold, row in enumerate(sorted(rows, reverse=is_newest_first))
    }


def _numbered(record: Record, settlement: SettlementDay) -> Span | None:
    day, number = record.values.get("date"), record.values.get("settlement_period")
    if day is not None:
        return settlement.span(day, number)
    return None if number is None else Span("date", None, None, _GO_TOGETHER)


def _agreed(timed: Span | None, numbered: Span | None) -> Span | None:
    if not (timed and numbered):
        return timed or numbered
    if timed.doubt or numbered.doubt:
        return timed if timed.doubt else numbered
    if timed.start in (None, numbered.start) and timed.end in (None, numbered.end):
        return numbered
    edges = timed.edges + numbered.edges
    return Span(timed.field, min(edges), max(edges), "the row's period and its times disagree")
