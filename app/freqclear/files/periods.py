"""Which of a market's periods a row covers."""

import csv
import datetime as dt
import math
import re
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

from clearing.documents.names import strip_blanks
from clearing.documents.terms import Terms
from freqclear.files.cells import CellError, check_table_size, quote_names
from freqclear.files.columns import Field, Record
from freqclear.files.errors import FileError, quoted
from freqclear.files.times import Interval

# MERGED: When a row is: from its start, its end, a range in one cell, or a settlement period.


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
class TimeSpan:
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

    def span(self, day: dt.date, number: int | None) -> TimeSpan:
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
            return TimeSpan("settlement_period", opens, closes, _GO_TOGETHER)
        if not 1 <= number <= count:
            doubt = f"{day} has settlement periods 1 to {count} in {self.zone}, not {number}"
            return TimeSpan("settlement_period", opens, closes, doubt)
        start = opens + (number - 1) * length
        return TimeSpan("settlement_period", start, min(start + length, closes))


def read_spans(
    records: Sequence[Record], settlement: SettlementDay, *, needs_start: bool, in_sequence: bool
) -> dict[int, TimeSpan]:
    """By row, for the rows that give a time.

    An end alone names the interval that ends then, unless the file has a column for the start.
    `in_sequence` is for rows that follow one another in time, as those of offers do not. Their
    order then tells apart the two hours that read alike when the clocks go back.
    """
    repeats = _RepeatedHours(records, in_sequence=in_sequence)
    known: dict[tuple[object, ...], TimeSpan | None] = {}  # Many offers share a time.
    spans = {}
    for record in records:
        fold = repeats.folds.get(record.row)
        cells = (fold, *[record.values.get(field.name) for field in TIME_FIELDS])
        if cells not in known:
            stated = _local_span(record)
            if stated and needs_start and not stated.start:
                stated = replace(stated, field="start", doubt=_START_NEEDED)
            timed = stated and repeats.in_utc(stated, fold)
            if timed and not timed.doubt and _is_wrongly_marked(record, fold):
                timed = replace(timed, doubt=_NO_SUMMER_TIME)
            known[cells] = _reconcile_spans(timed, _settlement_span(record, settlement))
        if span := known[cells]:
            spans[record.row] = span
    return spans


def _intervals(record: Record) -> dict[str, Interval]:
    return {name: record.values[name] for name in ("start", "end") if name in record.values}


def _local_span(record: Record) -> TimeSpan | None:
    """The row's local times. Either column may hold a range."""
    given = _intervals(record)
    for field, each in given.items():
        if each.doubt or len(given) == 1:
            return TimeSpan(field, each.start, each.end, each.doubt)
    if not given:
        return None
    in_start, in_end = given.values()
    span = TimeSpan("start", in_start.start, in_end.end)
    if in_start.end not in (None, span.end) or in_end.start not in (None, span.start):
        return replace(span, doubt="the range and the row's other time disagree")
    return span


def _is_wrongly_marked(record: Record, fold: int | None) -> bool:
    times = (each.start or each.end for each in _intervals(record).values() if each.is_marked)
    return fold is None and any(
        time and not (time - _INSTANT).dst() and not time.dst() for time in times
    )


class _RepeatedHours:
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
        stated = {x.row: span for x in records if (span := _local_span(x)) and not span.doubt}
        marks = {x.row: _dst_flag(x) for x in records if x.row in stated}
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

    def _inside(self, local: TimeSpan) -> dt.datetime:
        """The local time that says which hour the row is in."""
        return local.edges[0] - _INSTANT * (self._names_by_end and not local.start)

    def in_utc(self, local: TimeSpan, fold: int | None) -> TimeSpan:
        """`fold` says which of a repeated hour's two the row is in, if that is known."""
        starts = _utc_readings(local.start, fold)
        if local.end and (_is_skipped_from(local.end) or (self._names_by_end and not local.start)):
            ends = [end + _INSTANT for end in _utc_readings(local.end - _INSTANT, fold)]
        else:
            ends = _utc_readings(local.end, None if local.start else fold)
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
                return TimeSpan(field, min(starts + ends), max(starts + ends), doubt)
        if starts and ends and ends <= starts:
            return TimeSpan("end", starts[0], None, "must be after start")
        return replace(local, start=min(starts, default=None), end=min(ends, default=None))


def _dst_flag(record: Record) -> bool | None:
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
    return len(_utc_readings(local)) > len(_utc_readings(local - _INSTANT)) and not _is_repeated(
        local
    )


def _utc_readings(local: dt.datetime | None, fold: int | None = None) -> list[dt.datetime]:
    """The instants that a local time could be. There are two at a clock change."""
    if local is None:
        return []
    folds = (0, 1) if fold is None else (fold,)
    return sorted({local.replace(fold=each).astimezone(dt.UTC) for each in folds})


def _settlement_span(record: Record, settlement: SettlementDay) -> TimeSpan | None:
    day, number = record.values.get("date"), record.values.get("settlement_period")
    if day is not None:
        return settlement.span(day, number)
    return None if number is None else TimeSpan("date", None, None, _GO_TOGETHER)


def _reconcile_spans(timed: TimeSpan | None, numbered: TimeSpan | None) -> TimeSpan | None:
    if not (timed and numbered):
        return timed or numbered
    if timed.doubt or numbered.doubt:
        return timed if timed.doubt else numbered
    if timed.start in (None, numbered.start) and timed.end in (None, numbered.end):
        return numbered
    edges = timed.edges + numbered.edges
    return TimeSpan(timed.field, min(edges), max(edges), "the row's period and its times disagree")


# MERGED: How long a row holds, where it gives only its start or only its end.


_CLOCK_CHANGE = dt.timedelta(hours=1)
_LONGEST_STEP = dt.timedelta(days=1) + _CLOCK_CHANGE
# Two rows show a spacing only if it is short. Further apart, they are two single changes.
_LONGEST_STEP_OF_TWO_ROWS = dt.timedelta(hours=1)
_ROWS_THAT_SHOW_A_STEP = 3
_NEARBY = 2 * _LONGEST_STEP


def extend_by(spans: dict[int, TimeSpan], length: dt.timedelta) -> dict[int, TimeSpan]:
    """The rows that give one edge, with the other at this distance."""
    return {
        row: replace(span, start=span.start or edge - length, end=span.end or edge + length)
        for row, span in spans.items()
        if len(span.edges) == 1 and not span.doubt
        for edge in span.edges
    }


def apparent_step(spans: Collection[TimeSpan]) -> dt.timedelta | None:
    """How long rows that give one edge may last, as hourly rows do even with many missing."""
    stamps = sorted({x.edges[0] for x in spans if len(x.edges) == 1 and not x.doubt})
    gaps = {int((later - earlier).total_seconds()) for earlier, later in pairwise(stamps)}
    grid = dt.timedelta(seconds=math.gcd(*gaps))
    is_short_grid = grid <= _LONGEST_STEP_OF_TWO_ROWS and grid.total_seconds() in gaps
    return _even_step(stamps) or (grid if is_short_grid else None)


def extend_to_neighbours(
    spans: dict[int, TimeSpan], opens: dt.datetime, closes: dt.datetime
) -> dict[int, TimeSpan]:
    """The rows that reach to their neighbour, which they do if they are evenly spaced.

    The spacing is judged between `opens` and `closes`, or nearby if few rows are there.
    A missing row leaves a gap.
    """
    placed = {row: span for row, span in spans.items() if not span.doubt}
    if len({span.field for span in placed.values()}) != 1:
        return {}
    if any(span.start and span.end for span in placed.values()):
        return {}
    stamps = sorted({span.edges[0] for span in placed.values()})
    telling = [stamp for stamp in stamps if opens <= stamp <= closes]
    if len(telling) < _ROWS_THAT_SHOW_A_STEP:
        telling = [stamp for stamp in stamps if opens - _NEARBY <= stamp <= closes + _NEARBY]
    step = _even_step(telling)
    if step is None:
        return {}
    neighbours = [(a, b) for a, b in pairwise(stamps) if b - a < step or _is_one_step(b - a, step)]
    following, preceding = dict(neighbours), {later: earlier for earlier, later in neighbours}

    def stretch(span: TimeSpan) -> TimeSpan:
        stamp = span.edges[0]
        if span.start:
            return replace(span, end=following.get(stamp, stamp + step))
        return replace(span, start=preceding.get(stamp, stamp - step))

    return {row: stretch(span) for row, span in placed.items()}


def usual_step(stamps: Sequence[dt.datetime]) -> dt.timedelta | None:
    """The commonest gap between distinct times in order."""
    gaps = Counter(later - earlier for earlier, later in pairwise(stamps))
    return min(gaps, key=lambda gap: (-gaps[gap], gap), default=None)


def _even_step(stamps: Sequence[dt.datetime]) -> dt.timedelta | None:
    """The usual step, if most gaps are one step and the others are whole steps."""
    step = usual_step(stamps)
    if step is None:
        return None
    gaps = [b - a for a, b in pairwise(stamps) if b - a <= _LONGEST_STEP]
    longer = [gap for gap in gaps if not _is_one_step(gap, step)]
    if any(gap % step for gap in longer) or 2 * len(longer) >= len(gaps):
        return None
    return step if gaps.count(step) > 1 or step <= _LONGEST_STEP_OF_TWO_ROWS else None


def _is_one_step(gap: dt.timedelta, step: dt.timedelta) -> bool:
    """Four-hour blocks by the local clock are three or five hours long at a clock change."""
    return gap == step or (step > 2 * _CLOCK_CHANGE and abs(gap - step) == _CLOCK_CHANGE)


# MERGED: Which of a market's periods a row means.


PERIOD_FIELDS = (Field("periods", str, aliases=("period", "period id", "period ids")), *TIME_FIELDS)

_RANGE_SEPARATOR = re.compile(r"\s*(?:\.\.|\bto\b|-|\N{EN DASH})\s*")
_LONGEST_RANGE = 410


class PeriodError(CellError):
    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


class PeriodIndex:
    def __init__(self, terms: Terms) -> None:
        periods = sorted(terms.periods, key=lambda period: period.start.timestamp())
        self.ids = [period.id for period in periods]
        self.starts = [period.start.astimezone(dt.UTC) for period in periods]
        self.ends = [period.end.astimezone(dt.UTC) for period in periods]
        self.opens, self.closes = self.starts[0], self.ends[-1]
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

    def periods(self, names: str | None, span: TimeSpan | None) -> list[str] | None:
        """The ids that a row's names and its time stand for. None if it gives neither."""
        answers = [self.named(names)] if names is not None else []
        answers += [self._by_time(span)] if span else []
        if not answers:
            return None
        if answers[0] != answers[-1]:
            raise PeriodError("periods", "the row's period and its times disagree")
        self._named_count += len(answers[0])
        check_table_size(cells=self._named_count)  # A short range can stand for many periods.
        return answers[0]

    def within(self, stated: TimeSpan, held: TimeSpan) -> TimeSpan | None:
        """The part of a row that is in the market, if any. It holds at least as long as it states.

        An edge that the row does not state moves to the edge of a period.
        """
        if not stated.edges:
            return stated
        touched = self._touched(held)
        if not touched:
            return None
        first, last = self.starts[touched[0]], self.ends[touched[-1]]
        return replace(
            stated, start=max(stated.start or first, first), end=min(stated.end or last, last)
        )

    def _touched(self, span: TimeSpan) -> range:
        """The indexes of the periods that it overlaps, or that its one edge belongs to."""
        first, last = span.edges[0], span.edges[-1]
        after = bisect_right if span.start else bisect_left
        before = bisect_left if span.end else bisect_right
        return range(after(self.ends, first), before(self.starts, last))

    def _find(self, name: str) -> int | None:
        return self._index.get(name, self._index.get(name.casefold()))

    def written(self, names: Sequence[str]) -> str:
        """The text that `named` reads as these ids, with ranges where the ids allow them."""
        with suppress(KeyError, PeriodError):
            steps = groupby(enumerate(names), key=lambda pair: self._index[pair[1]] - pair[0])
            runs = ([name for _, name in run] for _, run in steps)
            text = ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else run[0] for run in runs)
            if text == strip_blanks(text) and self.named(text) == list(names):
                return text
        return quote_names(names)

    def named(self, text: str) -> list[str]:
        """Ids can hold any separator, so the longest piece that is an id wins."""
        if (whole := self._find(text)) is not None:
            return [self.ids[whole]]
        if text.casefold() in ("all", "*"):
            return self.ids
        if exact := self._in_quotes(text):
            return exact
        names: list[str] = []
        for piece in re.split(r"[,;|\n]", text.strip("[]")):
            piece = piece.strip(" '\"\r")
            for word in [piece] if self._run(piece) else piece.split():
                if not (run := self._run(word)):
                    raise PeriodError("periods", f"the market has no period {quoted(word)}")
                names += run
                if len(names) > len(self.ids):
                    raise PeriodError("periods", "a period is repeated")
        if not names:
            raise PeriodError("periods", f"{quoted(text)} names no period")
        return names

    def _in_quotes(self, text: str) -> list[str]:
        """Ids that hold separators or spaces are listed as in CSV: `"a, b", c`."""
        with suppress(csv.Error):
            names = next(csv.reader([text], skipinitialspace=True)) if '"' in text else []
            if len(names) <= len(self.ids) and all(name in self._index for name in names):
                return [self.ids[self._index[name]] for name in names]
        return []

    def _run(self, text: str) -> list[str]:
        """One id, or a range such as p1-p4."""
        if (index := self._find(text)) is not None:
            return [self.ids[index]]
        for dash in _RANGE_SEPARATOR.finditer(text[:_LONGEST_RANGE]):
            first, last = self._find(text[: dash.start()]), self._find(text[dash.end() :])
            if first is not None and last is not None:
                return self.ids[first : last + 1]
        return []

    def _by_time(self, span: TimeSpan) -> list[str]:
        if span.doubt:
            raise PeriodError(span.field, span.doubt)
        touched = self._touched(span)
        if not touched:
            market = (
                f"the market, which runs {_format_utc(self.opens)} to {_format_utc(self.closes)}"
            )
            is_in_gap = self.opens < span.edges[0] < self.closes
            place = "between two periods of" if is_in_gap else "outside"
            raise PeriodError(span.field, f"{_format_utc(span.edges[0])} is {place} {market}")
        if span.start and span.start != self.starts[touched[0]]:
            raise PeriodError(
                span.field, f"no period of the market starts at {_format_utc(span.start)}"
            )
        if span.end and span.end != self.ends[touched[-1]]:
            field = "end" if span.field == "start" else span.field
            raise PeriodError(field, f"no period of the market ends at {_format_utc(span.end)}")
        return self.ids[touched.start : touched.stop]


def _format_utc(time: dt.datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M} UTC"
