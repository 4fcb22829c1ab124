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
    Field("repeated_hour", bool, aliases=("repeated hour flag", "dst flag")),
)

_GO_TOGETHER = "a value is required: date and settlement_period go together"
_START_NEEDED = "a value is required where there is an end"
_NO_SUMMER_TIME = "the time is marked DST, but its zone has no summer time then"
_INSTANT = dt.timedelta(microseconds=1)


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
    repeats = _Repeats(records, in_sequence=in_sequence)
    known: dict[tuple[object, ...], Span | None] = {}  # Many offers share a time.
    spans = {}
    for record in records:
        fold = repeats.folds.get(record.row)
        cells = (fold, *[record.values.get(field.name) for field in TIME_FIELDS])
        if cells not in known:
            stated = _stated(record)
            if stated and needs_start and not stated.start:
                stated = replace(stated, field="start", doubt=_START_NEEDED)
            timed = stated and repeats.in_utc(stated, fold)
            if timed and not timed.doubt and _is_wrongly_marked(record, fold):
                timed = replace(timed, doubt=_NO_SUMMER_TIME)
            known[cells] = _agreed(timed, _numbered(record, settlement))
        if span := known[cells]:
            spans[record.row] = span
    return spans


def _intervals(record: Record) -> dict[str, Interval]:
    return {name: record.values[name] for name in ("start", "end") if name in record.values}


def _stated(record: Record) -> Span | None:
    """The row's local times. Either column may hold a range."""
    given = _intervals(record)
    for field, each in given.items():
        if each.doubt or len(given) == 1:
            return Span(field, each.start, each.end, each.doubt)
    if not given:
        return None
    in_start, in_end = given.values()
    span = Span("start", in_start.start, in_end.end)
    if in_start.end not in (None, span.end) or in_end.start not in (None, span.start):
        return replace(span, doubt="the range and the row's other time disagree")
    return span


def _is_wrongly_marked(record: Record, fold: int | None) -> bool:
    times = (each.start or each.end for each in _intervals(record).values() if each.is_marked)
    return fold is None and any(
        time and not (time - _INSTANT).dst() and not time.dst() for time in times
    )


class _Repeats:
    """Tells apart the two hours that read alike when the clocks go back.

    Where they go back from 02:00 to 01:00, most files have 01:00 twice. A file that names each hour
    by its end, as ERCOT's do, has 02:00 twice, and may flag the second or write DST after it.
    """

    def __init__(self, records: Sequence[Record], *, in_sequence: bool) -> None:
        self._in_sequence = in_sequence
        self.folds: dict[int, int] = {}
        """By row, 0 for the earlier hour and 1 for the later, where that is known."""
        times = {x.values.get(edge) for x in records for edge in ("start", "end")}
        edges = (edge for each in times if each for edge in (each.start, each.end) if edge)
        self._names_by_end = False
        if not any(_is_repeated(edge) or _is_repeated(edge - _INSTANT) for edge in edges):
            return
        stated = {x.row: span for x in records if (span := _stated(x)) and not span.doubt}
        marks = {x.row: _mark(x) for x in records if x.row in stated}
        ends: dict[dt.datetime, list[int]] = defaultdict(list)
        for row, span in stated.items():
            if span.end and not span.start:
                ends[span.end].append(row)
        self._names_by_end = any(
            (in_sequence and len(rows) == 2) or any(marks[row] is not None for row in rows)
            for end, rows in ends.items()
            if _is_repeated(end - _INSTANT) and not _is_repeated(end)
        )
        stamps = {row: self._inside(span) for row, span in stated.items()}
        rows_at = defaultdict(list)
        for row, stamp in stamps.items():
            if _is_repeated(stamp):
                rows_at[stamp].append(row)
        if not rows_at:
            return
        is_newest_first = stamps[min(stamps)] > stamps[max(stamps)]
        # Some files mark every row of summer time, and the earlier hour is the last of that.
        marks_summer = any(marks[row] and not _is_repeated(x) for row, x in stamps.items())
        has_flags = any("repeated_hour" in record.values for record in records)
        for rows in rows_at.values():
            rows.sort(reverse=is_newest_first)
            if marks_summer or all(has_flags and marks[row] is not None for row in rows):
                self.folds |= {row: int(bool(marks[row]) != marks_summer) for row in rows}
            if len({self.folds.get(row) for row in rows}) == 2:
                continue
            if len({bool(marks[row]) for row in rows}) == 2:
                self.folds |= {row: int(bool(marks[row]) != bool(marks[rows[0]])) for row in rows}
            elif in_sequence and len(rows) == 2:
                self.folds |= {row: fold for fold, row in enumerate(rows)}

    def _inside(self, local: Span) -> dt.datetime:
        """The local time that says which hour the row is in."""
        return local.edges[0] - _INSTANT * (self._names_by_end and not local.start)

    def in_utc(self, local: Span, fold: int | None) -> Span:
        """`fold` says which of a repeated hour's two the row is in, if that is known."""
        starts = _readings(local.start, fold)
        if local.end and (_is_skipped_from(local.end) or (self._names_by_end and not local.start)):
            ends = [end + _INSTANT for end in _readings(local.end - _INSTANT, fold)]
        else:
            ends = _readings(local.end, None if local.start else fold)
        if (
            (self._in_sequence or fold is not None)
            and local.start
            and local.end
            and len(starts) == 1
        ):
            if fold is not None and local.end > local.start:
                # Both 02:00 - 03:00 rows last an hour, though the first ends at 02:00 by the clock.
                ends = [starts[0] + (local.end - local.start)]
            elif later := [end for end in ends if end > starts[0]]:
                ends = [min(later)]
        for field, written, readings in (("start", local.start, starts), ("end", local.end, ends)):
            if written and len(readings) > 1:
                doubt = (
                    f"'{written:%Y-%m-%d %H:%M}' is ambiguous: a clock change repeats or skips it "
                    f"in {written.tzinfo}; add its offset, such as +01:00"
                )
                return Span(field, min(starts + ends), max(starts + ends), doubt)
        if starts and ends and ends <= starts:
            return Span("end", starts[0], None, "must be after start")
        return replace(local, start=min(starts, default=None), end=min(ends, default=None))


def _mark(record: Record) -> bool | None:
    """Whether the row is flagged, or has DST after its time. None if it has no flag either way."""
    is_marked = any(each.is_marked for each in _intervals(record).values())
    return is_marked or record.values.get("repeated_hour")


def _is_repeated(local: dt.datetime) -> bool:
    zone, zero = local.tzinfo, dt.timedelta()
    if zone is None or isinstance(zone, dt.timezone):
        return False
    return (zone.utcoffset(local) or zero) > (zone.utcoffset(local.replace(fold=1)) or zero)


def _is_skipped_from(local: dt.datetime) -> bool:
    """Whether the clocks jump forward at this very time, which can still end an hour."""
    return len(_readings(local)) > len(_readings(local - _INSTANT)) and not _is_repeated(local)


def _readings(local: dt.datetime | None, fold: int | None = None) -> list[dt.datetime]:
    """The instants that a local time could be. There are two at a clock change."""
    if local is None:
        return []
    folds = (0, 1) if fold is None else (fold,)
    return sorted({local.replace(fold=each).astimezone(dt.UTC) for each in folds})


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
