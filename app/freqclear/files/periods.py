"""Which of a market's periods a row covers.

A row names its periods, or gives a time: a start, an end, a range, or a date and a settlement
period. `read_spans` turns times into UTC, `RowPlacement` and `place_offers` work out how long each
row lasts, and `PeriodIndex` finds the periods.
"""

import datetime as dt
import math
import re
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Collection, Container, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

from clearing.documents.names import strip_blanks
from clearing.documents.terms import Terms
from freqclear.files.cells import RowError, check_table_size, quote_names, split_quoted_names
from freqclear.files.columns import TIME_FIELDS, Field
from freqclear.files.decoding import Source
from freqclear.files.errors import FileError, FileProblem, quoted
from freqclear.files.options import ReadOptions
from freqclear.files.tables import Record, TableReader
from freqclear.files.times import Interval

PERIOD_FIELDS = (Field("periods", str, aliases=("period", "period id", "period ids")), *TIME_FIELDS)
PERIOD_FIELD_NAMES = {each.name for each in PERIOD_FIELDS}
_RANGE_SEPARATOR = re.compile(r"\s*(?:\.\.|\bto\b|-|\N{EN DASH})\s*")
_LONGEST_RANGE = 410


@dataclass(frozen=True, slots=True)
class TimeSpan:
    """A row's time, in UTC. It has a start, an end or both, unless it has a `problem`."""

    field: str
    """The column to blame."""
    start: dt.datetime | None
    end: dt.datetime | None
    problem: str | None = None
    """Why the row cannot be placed. The start and the end then bound the true time."""

    @property
    def edges(self) -> list[dt.datetime]:
        return [edge for edge in (self.start, self.end) if edge]


class PeriodIndex:
    """A market's periods in order of time, to be looked up by id, range or time."""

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
        """Return the ids that a row's names and time stand for. None if it gives neither.

        Raises `RowError` if they match no periods, or disagree.
        """
        answers = [self.named(names)] if names is not None else []
        answers += [self._periods_at(span)] if span else []
        if not answers:
            return None
        if answers[0] != answers[-1]:
            raise RowError("periods", "the row's period and its times disagree")
        self._named_count += len(answers[0])
        check_table_size(cells=self._named_count)  # A short range can stand for many periods.
        return answers[0]

    def clip(self, stated: TimeSpan, extended: TimeSpan) -> TimeSpan | None:
        """Return the part of a row that is in the market, if any.

        `stated` is the row's own time, and `extended` adds how long it lasts. An edge that the row
        does not state moves to the edge of a period.
        """
        if not stated.edges:
            return stated
        touched = self._overlapping(extended)
        if not touched:
            return None
        first, last = self.starts[touched[0]], self.ends[touched[-1]]
        return replace(
            stated, start=max(stated.start or first, first), end=min(stated.end or last, last)
        )

    def _overlapping(self, span: TimeSpan) -> range:
        """Return the indexes of the periods that a span overlaps, or that hold its one edge."""
        first, last = span.edges[0], span.edges[-1]
        after = bisect_right if span.start else bisect_left
        before = bisect_left if span.end else bisect_right
        return range(after(self.ends, first), before(self.starts, last))

    def _find(self, name: str) -> int | None:
        return self._index.get(name, self._index.get(name.casefold()))

    def written(self, names: Sequence[str]) -> str:
        """Write ids as a cell that `named` reads back, with ranges where the ids allow them."""
        with suppress(KeyError, RowError):
            steps = groupby(enumerate(names), key=lambda pair: self._index[pair[1]] - pair[0])
            runs = ([name for _, name in run] for _, run in steps)
            text = ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else run[0] for run in runs)
            if text == strip_blanks(text) and self.named(text) == list(names):
                return text
        return quote_names(names)

    def named(self, text: str) -> list[str]:
        """Read a cell such as `p1, p3-p5` or `all`. Raises `RowError` for an unknown id.

        An id may hold any separator, so the longest piece that is an id wins.
        """
        if (whole := self._find(text)) is not None:
            return [self.ids[whole]]
        if text.casefold() in ("all", "*"):
            return self.ids
        listed = split_quoted_names(text) if '"' in text else []
        if 0 < len(listed) <= len(self.ids) and all(name in self._index for name in listed):
            return [self.ids[self._index[name]] for name in listed]
        names: list[str] = []
        for piece in re.split(r"[,;|\n]", text.strip("[]")):
            piece = piece.strip(" '\"\r")
            for word in [piece] if self._id_or_range(piece) else piece.split():
                if not (run := self._id_or_range(word)):
                    raise RowError("periods", f"the market has no period {quoted(word)}")
                names += run
                if len(names) > len(self.ids):
                    raise RowError("periods", "a period is repeated")
        if not names:
            raise RowError("periods", f"{quoted(text)} names no period")
        return names

    def _id_or_range(self, text: str) -> list[str]:
        """Read one id, or a range such as `p1-p4`. The list is empty if the text is neither."""
        if (index := self._find(text)) is not None:
            return [self.ids[index]]
        for dash in _RANGE_SEPARATOR.finditer(text[:_LONGEST_RANGE]):
            first, last = self._find(text[: dash.start()]), self._find(text[dash.end() :])
            if first is not None and last is not None:
                return self.ids[first : last + 1]
        return []

    def _periods_at(self, span: TimeSpan) -> list[str]:
        if span.problem:
            raise RowError(span.field, span.problem)
        touched = self._overlapping(span)
        if not touched:
            market = (
                f"the market, which runs {_format_utc(self.opens)} to {_format_utc(self.closes)}"
            )
            is_in_gap = self.opens < span.edges[0] < self.closes
            place = "between two periods of" if is_in_gap else "outside"
            raise RowError(span.field, f"{_format_utc(span.edges[0])} is {place} {market}")
        if span.start and span.start != self.starts[touched[0]]:
            raise RowError(
                span.field, f"no period of the market starts at {_format_utc(span.start)}"
            )
        if span.end and span.end != self.ends[touched[-1]]:
            field = "end" if span.field == "start" else span.field
            raise RowError(field, f"no period of the market ends at {_format_utc(span.end)}")
        return self.ids[touched.start : touched.stop]


def open_table(
    source: Source, fields: Iterable[Field], options: ReadOptions, terms: Terms
) -> tuple[TableReader, PeriodIndex]:
    """Open a table whose money, times and periods are those of a market."""
    period_index = PeriodIndex(terms)
    table = TableReader(
        source,
        fields,
        options,
        currency=terms.currency,
        market_zone=terms.time_zone,
        dates=period_index.dates,
    )
    return table, period_index


def _format_utc(time: dt.datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M} UTC"


# A row's time, in UTC

_GO_TOGETHER = "a value is required: date and settlement_period go together"
_START_NEEDED = "a value is required where there is an end"
_NO_SUMMER_TIME = "the time is marked DST, but its zone has no summer time then"
_INSTANT = dt.timedelta(microseconds=1)


@dataclass(frozen=True)
class _SettlementDay:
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
            problem = f"{day} has settlement periods 1 to {count} in {self.zone}, not {number}"
            return TimeSpan("settlement_period", opens, closes, problem)
        start = opens + (number - 1) * length
        return TimeSpan("settlement_period", start, min(start + length, closes))


def read_spans(
    table: TableReader, records: Sequence[Record], *, in_sequence: bool = False
) -> dict[int, TimeSpan]:
    """Return the time of each record that gives one, by row number.

    An end alone names the interval that ends then, unless the file has a column for the start.
    `in_sequence` is for rows that follow one another in time, which those of offers do not. Their
    order then tells apart the two hours that read alike when the clocks go back.
    """
    settlement = _SettlementDay(table.settlement_zone, table.options.settlement_minutes)
    needs_start = "start" in table.headers
    repeats = _RepeatedHours(records, in_sequence=in_sequence)
    known: dict[tuple[object, ...], TimeSpan | None] = {}  # Many offers share a time.
    spans = {}
    for record in records:
        fold = repeats.folds.get(record.row)
        cells = (fold, *[record.values.get(field.name) for field in TIME_FIELDS])
        if cells not in known:
            stated = _local_span(record)
            if stated and needs_start and not stated.start:
                stated = replace(stated, field="start", problem=_START_NEEDED)
            timed = stated and repeats.in_utc(stated, fold)
            if timed and not timed.problem and _is_wrongly_marked(record, fold):
                timed = replace(timed, problem=_NO_SUMMER_TIME)
            known[cells] = _reconcile_spans(timed, _settlement_span(record, settlement))
        if span := known[cells]:
            spans[record.row] = span
    return spans


def _intervals(record: Record) -> dict[str, Interval]:
    return {name: record.values[name] for name in ("start", "end") if name in record.values}


def _local_span(record: Record) -> TimeSpan | None:
    """Return the row's local start and end. Either column may hold a range."""
    given = _intervals(record)
    for field, each in given.items():
        if each.problem or len(given) == 1:
            return TimeSpan(field, each.start, each.end, each.problem)
    if not given:
        return None
    in_start, in_end = given.values()
    span = TimeSpan("start", in_start.start, in_end.end)
    if in_start.end not in (None, span.end) or in_end.start not in (None, span.start):
        return replace(span, problem="the range and the row's other time disagree")
    return span


def _is_wrongly_marked(record: Record, fold: int | None) -> bool:
    """Whether a time is followed by DST, although its zone is not on summer time then."""
    times = (each.start or each.end for each in _intervals(record).values() if each.is_marked_dst)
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
        stated = {x.row: span for x in records if (span := _local_span(x)) and not span.problem}
        flags = {x.row: _dst_flag(x) for x in records if x.row in stated}
        ends: dict[dt.datetime, list[int]] = defaultdict(list)
        for row, span in stated.items():
            if span.end and not span.start:
                ends[span.end].append(row)
        self._names_by_end = any(
            (in_sequence and len(rows) == 2) or any(flags[row] is not None for row in rows)
            for end, rows in ends.items()
            if _is_repeated(end - _INSTANT) and not _is_repeated(end)
        )
        stamps = {row: self._time_within_hour(span) for row, span in stated.items()}
        rows_at = defaultdict(list)
        for row, stamp in stamps.items():
            if _is_repeated(stamp):
                rows_at[stamp].append(row)
        if not rows_at:
            return
        is_newest_first = stamps[min(stamps)] > stamps[max(stamps)]
        # Some files mark every row of summer time, and the earlier hour is the last of that.
        flags_summer_time = any(flags[row] and not _is_repeated(x) for row, x in stamps.items())
        has_flags = any("repeated_hour" in record.values for record in records)
        for rows in rows_at.values():
            rows.sort(reverse=is_newest_first)
            if flags_summer_time or all(has_flags and flags[row] is not None for row in rows):
                self.folds |= {row: int(bool(flags[row]) != flags_summer_time) for row in rows}
            if len({self.folds.get(row) for row in rows}) == 2:
                continue
            if len({bool(flags[row]) for row in rows}) == 2:
                self.folds |= {row: int(bool(flags[row]) != bool(flags[rows[0]])) for row in rows}
            elif in_sequence and len(rows) == 2:
                self.folds |= {row: fold for fold, row in enumerate(rows)}

    def _time_within_hour(self, local: TimeSpan) -> dt.datetime:
        """Return the local time that says which hour the row is in."""
        return local.edges[0] - _INSTANT * (self._names_by_end and not local.start)

    def in_utc(self, local: TimeSpan, fold: int | None) -> TimeSpan:
        """Convert a span. `fold` says which of two repeated hours it is in, if that is known."""
        starts = _utc_readings(local.start, fold)
        if local.end and (_clocks_jump_at(local.end) or (self._names_by_end and not local.start)):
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
                problem = (
                    f"'{written:%Y-%m-%d %H:%M}' is ambiguous: a clock change repeats or skips it "
                    f"in {written.tzinfo}; add its offset, such as +01:00"
                )
                return TimeSpan(field, min(starts + ends), max(starts + ends), problem)
        if starts and ends and ends <= starts:
            return TimeSpan("end", starts[0], None, "must be after start")
        return replace(local, start=min(starts, default=None), end=min(ends, default=None))


def _dst_flag(record: Record) -> bool | None:
    """Whether the row is flagged as a repeated hour or marked DST. None if it does not say."""
    is_marked_dst = any(each.is_marked_dst for each in _intervals(record).values())
    return is_marked_dst or record.values.get("repeated_hour")


def _is_repeated(local: dt.datetime) -> bool:
    """Whether a local time happens twice, as the clocks go back."""
    zone, zero = local.tzinfo, dt.timedelta()
    if zone is None or isinstance(zone, dt.timezone):
        return False
    return (zone.utcoffset(local) or zero) > (zone.utcoffset(local.replace(fold=1)) or zero)


def _clocks_jump_at(local: dt.datetime) -> bool:
    """Whether the clocks jump forward at this very time, which can still end an hour."""
    is_at_change = len(_utc_readings(local)) > len(_utc_readings(local - _INSTANT))
    return is_at_change and not _is_repeated(local)


def _utc_readings(local: dt.datetime | None, fold: int | None = None) -> list[dt.datetime]:
    """List the instants that a local time could be. There are two at a clock change."""
    if local is None:
        return []
    folds = (0, 1) if fold is None else (fold,)
    return sorted({local.replace(fold=each).astimezone(dt.UTC) for each in folds})


def _settlement_span(record: Record, settlement: _SettlementDay) -> TimeSpan | None:
    day, number = record.values.get("date"), record.values.get("settlement_period")
    if day is not None:
        return settlement.span(day, number)
    return None if number is None else TimeSpan("date", None, None, _GO_TOGETHER)


def _reconcile_spans(timed: TimeSpan | None, numbered: TimeSpan | None) -> TimeSpan | None:
    """Combine a row's times with its settlement period, which must agree if it has both."""
    if not (timed and numbered):
        return timed or numbered
    if timed.problem or numbered.problem:
        return timed if timed.problem else numbered
    if timed.start in (None, numbered.start) and timed.end in (None, numbered.end):
        return numbered
    edges = timed.edges + numbered.edges
    return TimeSpan(timed.field, min(edges), max(edges), "the row's period and its times disagree")


# How long a row lasts, if it gives only its start or only its end

_CLOCK_CHANGE = dt.timedelta(hours=1)
_LONGEST_STEP = dt.timedelta(days=1) + _CLOCK_CHANGE
# Two rows show a spacing only if it is short. Further apart, they are two single changes.
_LONGEST_STEP_OF_TWO_ROWS = dt.timedelta(hours=1)
_ROWS_THAT_SHOW_A_STEP = 3
_NEARBY = 2 * _LONGEST_STEP


def _extend_by(spans: dict[int, TimeSpan], length: dt.timedelta) -> dict[int, TimeSpan]:
    """Give each row that states only one edge the other, at this distance."""
    return {
        row: replace(span, start=span.start or edge - length, end=span.end or edge + length)
        for row, span in spans.items()
        if len(span.edges) == 1 and not span.problem
        for edge in span.edges
    }


def _apparent_step(spans: Collection[TimeSpan]) -> dt.timedelta | None:
    """Estimate how long rows with one edge last. Hourly rows show it even with many missing."""
    stamps = sorted({x.edges[0] for x in spans if len(x.edges) == 1 and not x.problem})
    gaps = {int((later - earlier).total_seconds()) for earlier, later in pairwise(stamps)}
    grid = dt.timedelta(seconds=math.gcd(*gaps))
    is_short_grid = grid <= _LONGEST_STEP_OF_TWO_ROWS and grid.total_seconds() in gaps
    return _even_step(stamps) or (grid if is_short_grid else None)


def _extend_to_neighbours(
    spans: dict[int, TimeSpan], opens: dt.datetime, closes: dt.datetime
) -> dict[int, TimeSpan]:
    """Extend each row to its neighbour, if the rows are evenly spaced. Otherwise return none.

    The spacing is judged between `opens` and `closes`, or nearby if few rows are there. A missing
    row leaves a gap.
    """
    placed = {row: span for row, span in spans.items() if not span.problem}
    if len({span.field for span in placed.values()}) != 1:
        return {}
    if any(span.start and span.end for span in placed.values()):
        return {}
    stamps = sorted({span.edges[0] for span in placed.values()})
    relevant = [stamp for stamp in stamps if opens <= stamp <= closes]
    if len(relevant) < _ROWS_THAT_SHOW_A_STEP:
        relevant = [stamp for stamp in stamps if opens - _NEARBY <= stamp <= closes + _NEARBY]
    step = _even_step(relevant)
    if step is None:
        return {}
    neighbours = [(a, b) for a, b in pairwise(stamps) if b - a < step or _is_one_step(b - a, step)]
    following, preceding = dict(neighbours), {later: earlier for earlier, later in neighbours}

    def extend(span: TimeSpan) -> TimeSpan:
        stamp = span.edges[0]
        if span.start:
            return replace(span, end=following.get(stamp, stamp + step))
        return replace(span, start=preceding.get(stamp, stamp - step))

    return {row: extend(span) for row, span in placed.items()}


def usual_step(stamps: Sequence[dt.datetime]) -> dt.timedelta | None:
    """Return the commonest gap between distinct times in order."""
    gaps = Counter(later - earlier for earlier, later in pairwise(stamps))
    return min(gaps, key=lambda gap: (-gaps[gap], gap), default=None)


def _even_step(stamps: Sequence[dt.datetime]) -> dt.timedelta | None:
    """Return the usual step, if most gaps are one step and the others are whole steps."""
    step = usual_step(stamps)
    if step is None:
        return None
    gaps = [b - a for a, b in pairwise(stamps) if b - a <= _LONGEST_STEP]
    longer = [gap for gap in gaps if not _is_one_step(gap, step)]
    if any(gap % step for gap in longer) or 2 * len(longer) >= len(gaps):
        return None
    return step if gaps.count(step) > 1 or step <= _LONGEST_STEP_OF_TWO_ROWS else None


def _is_one_step(gap: dt.timedelta, step: dt.timedelta) -> bool:
    """Whether a gap is one step. A four-hour block lasts three or five at a clock change."""
    return gap == step or (step > 2 * _CLOCK_CHANGE and abs(gap - step) == _CLOCK_CHANGE)


# Placing rows in the market

# A wrong zone, or a date that is one out, moves a row by no more than this.
_LARGEST_SHIFT = dt.timedelta(days=1)
_ROWS_OF_A_SERIES = 3


class RowPlacement:
    """Sorts the rows of time series into those inside and outside the market's time."""

    def __init__(self, table: TableReader, period_index: PeriodIndex) -> None:
        self.table, self.period_index = table, period_index
        self.inside: dict[int, TimeSpan] = {}
        """The rows in the market by number, each clipped to fit it."""
        self.outside: dict[int, TimeSpan] = {}

    def place(self, records: list[Record], *, in_sequence: bool = True) -> None:
        """Place one series of rows, whose spacing says how long each lasts."""
        period_index, row_minutes = self.period_index, self.table.options.row_minutes
        stated = read_spans(self.table, records, in_sequence=in_sequence)
        # A row that names its periods covers no others.
        if "periods" in self.table.headers:
            extended = {}
        elif row_minutes:
            extended = _extend_by(stated, dt.timedelta(minutes=row_minutes))
        elif not (
            extended := _extend_to_neighbours(stated, period_index.opens, period_index.closes)
        ):
            inside = {row: span for row, span in stated.items() if period_index.clip(span, span)}
            _refuse_longer_rows(self.table, period_index, inside)
        for row, span in stated.items():
            if part := period_index.clip(span, extended.get(row, span)):
                self.inside[row] = part
            else:
                self.outside[row] = span

    def refuse_shifted_rows(self, covered: Container[str]) -> None:
        """Refuse a file with rows just outside the market, and periods that have no row.

        That is the sign of a wrong date or time zone, which would move every value.
        """
        period_index, outside = self.period_index, self.outside
        missed = [name for name in period_index.ids if name not in covered]
        covers_none = len(missed) == len(period_index.ids)
        earliest, latest = period_index.opens - _LARGEST_SHIFT, period_index.closes + _LARGEST_SHIFT
        has_near_rows = any(earliest <= span.edges[0] <= latest for span in outside.values())
        if not (outside and missed and (covers_none or has_near_rows)):
            return
        message = (
            f"{len(outside):,} rows lie outside the market's time, yet {len(missed):,} of its "
            f"periods have no row, from {missed[0]!r} on; check the dates and the option "
            "time_zone, and whether the times are starts or ends"
        )
        problems = [FileProblem(None, None, message)]
        if covers_none:  # The other rows are all that there is, so their faults may be the cause.
            problems += [
                FileProblem(row, None, s.problem) for row, s in outside.items() if s.problem
            ]
        raise FileError(problems)


def place_offers(
    table: TableReader, period_index: PeriodIndex, records: list[Record]
) -> dict[int, TimeSpan]:
    """Return the time of each row of offers that gives one, by row number.

    An offer may be meant for every second period. So rows last until the next only if the file's,
    or one provider's, then fill the whole market. Raises `FileError` for other rows that seem
    longer than a period.
    """
    spans, row_minutes = read_spans(table, records), table.options.row_minutes
    timed = [record for record in records if record.row in spans and "periods" not in record.values]
    every = {record.row: spans[record.row] for record in timed}
    if row_minutes:
        return spans | _extend_by(every, dt.timedelta(minutes=row_minutes))
    is_series = len(set(every.values())) >= _ROWS_OF_A_SERIES
    is_all_longer = is_series and _is_longer_than_periods(
        _apparent_step(every.values()), period_index, every
    )
    for rows in [timed] if is_all_longer else _group_records(timed, "provider"):
        own = {record.row: spans[record.row] for record in rows}
        extended = _extend_to_neighbours(own, period_index.opens, period_index.closes)
        starts, ends = ({getattr(x, edge) for x in extended.values()} for edge in ("start", "end"))
        step = _apparent_step(own.values())
        if starts ^ ends == {period_index.opens, period_index.closes} and _is_longer_than_periods(
            step, period_index, own
        ):
            spans |= extended
        else:
            _refuse_longer_rows(table, period_index, own)
        # One file may have a product by the quarter-hour beside another by the hour.
        for alike in _group_records(rows, "provider", "kind", "product"):
            part = {record.row: own[record.row] for record in alike}
            is_series = len(set(part.values())) >= _ROWS_OF_A_SERIES
            if is_series and _apparent_step(part.values()) not in (None, step):
                _refuse_longer_rows(table, period_index, part)
    return spans


def _group_records(records: list[Record], *fields: str) -> list[list[Record]]:
    groups = defaultdict(list)
    for record in records:
        groups[tuple(map(record.values.get, fields))].append(record)
    return list(groups.values())


def _is_longer_than_periods(
    step: dt.timedelta | None, period_index: PeriodIndex, spans: dict[int, TimeSpan]
) -> bool:
    """Whether the step is longer than the periods that these rows fall in."""
    periods = filter(None, (period_index.clip(span, span) for span in set(spans.values())))
    lengths = [each.edges[-1] - each.edges[0] for each in periods if not each.problem]
    return bool(step and lengths and step > max(lengths))


def _refuse_longer_rows(
    table: TableReader, period_index: PeriodIndex, spans: dict[int, TimeSpan]
) -> None:
    """Refuse rows that are further apart than a period, and do not say how long they last."""
    step = _apparent_step(spans.values())
    # A bad time is refused with its own cause, and may be why the rows seem to leave a gap.
    if (
        step
        and _is_longer_than_periods(step, period_index, spans)
        and not any(x.problem for x in spans.values())
    ):
        row, minutes = min(spans), step // dt.timedelta(minutes=1)
        message = (
            f"the rows are {minutes} minutes apart, which is longer than a period, and do not say "
            "how long they hold; give each a start and an end, or set the option row_minutes"
        )
        raise FileError.of(message, row, table.headers.get(spans[row].field))
