"""Where in the market each row lies, and how long it holds if it does not say."""

import datetime as dt
from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass, field

from freqclear.files.errors import FileError, FileProblem
from freqclear.files.records import Record
from freqclear.files.schedule import PERIOD_FIELDS, Schedule
from freqclear.files.spacing import apparent_step, held, lasting
from freqclear.files.spans import Span
from freqclear.files.table import TableReader

WHEN = {each.name for each in PERIOD_FIELDS}
# A wrong zone, or a date that is one out, moves a row by no more than this.
_LARGEST_SHIFT = dt.timedelta(days=1)
_ROWS_OF_A_SERIES = 3


@dataclass
class Placing:
    """Rows that follow one another in time and may reach beyond the market, by their numbers."""

    table: TableReader
    schedule: Schedule
    row_minutes: int | None
    inside: dict[int, Span] = field(default_factory=dict)
    """Those in the market, cut to fit it."""
    outside: dict[int, Span] = field(default_factory=dict)

    def place(self, records: list[Record], *, in_sequence: bool = True) -> None:
        """One series of rows, whose spacing says how long each holds."""
        schedule, stated = self.schedule, self.table.spans(records, in_sequence=in_sequence)
        # A row that names its periods holds for no others.
        if "periods" in self.table.headers:
            longer = {}
        elif self.row_minutes:
            longer = lasting(stated, dt.timedelta(minutes=self.row_minutes))
        elif not (longer := held(stated, schedule.opens, schedule.closes)):
            inside = {row: span for row, span in stated.items() if schedule.within(span, span)}
            _refuse_longer_rows(self.table, schedule, inside)
        for row, span in stated.items():
            if part := schedule.within(span, longer.get(row, span)):
                self.inside[row] = part
            else:
                self.outside[row] = span

    def check_for_shift(self, covered: Container[str]) -> None:
        """Rows beside the market and periods with none: a wrong date or zone moves every figure."""
        schedule, outside = self.schedule, self.outside
        missed = [name for name in schedule.ids if name not in covered]
        covers_none = len(missed) == len(schedule.ids)
        earliest, latest = schedule.opens - _LARGEST_SHIFT, schedule.closes + _LARGEST_SHIFT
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
            problems += [FileProblem(row, None, s.doubt) for row, s in outside.items() if s.doubt]
        raise FileError(problems)


def place_offers(
    table: TableReader, schedule: Schedule, records: list[Record], row_minutes: int | None
) -> dict[int, Span]:
    """When each row of offers is, by its number.

    An offer may be meant for every second period, so rows hold until the next only if the file's,
    or a provider's, then fill the whole market.
    Raises FileError for other rows that look longer than a period.
    """
    spans = table.spans(records)
    timed = [record for record in records if record.row in spans and "periods" not in record.values]
    every = {record.row: spans[record.row] for record in timed}
    if row_minutes:
        return spans | lasting(every, dt.timedelta(minutes=row_minutes))
    is_series = len(set(every.values())) >= _ROWS_OF_A_SERIES
    is_all_longer = is_series and _is_longer(apparent_step(every.values()), schedule, every)
    for rows in [timed] if is_all_longer else _grouped(timed, "provider"):
        own = {record.row: spans[record.row] for record in rows}
        longer = held(own, schedule.opens, schedule.closes)
        starts, ends = ({getattr(x, edge) for x in longer.values()} for edge in ("start", "end"))
        step = apparent_step(own.values())
        if starts ^ ends == {schedule.opens, schedule.closes} and _is_longer(step, schedule, own):
            spans |= longer
        else:
            _refuse_longer_rows(table, schedule, own)
        # One file may have a product by the quarter-hour beside another by the hour.
        for alike in _grouped(rows, "provider", "kind", "product"):
            part = {record.row: own[record.row] for record in alike}
            is_series = len(set(part.values())) >= _ROWS_OF_A_SERIES
            if is_series and apparent_step(part.values()) not in (None, step):
                _refuse_longer_rows(table, schedule, part)
    return spans


def _grouped(records: list[Record], *fields: str) -> list[list[Record]]:
    groups = defaultdict(list)
    for record in records:
        groups[tuple(map(record.values.get, fields))].append(record)
    return list(groups.values())


def _is_longer(step: dt.timedelta | None, schedule: Schedule, spans: dict[int, Span]) -> bool:
    """Whether it is longer than the periods that these rows fall in."""
    periods = filter(None, (schedule.within(span, span) for span in set(spans.values())))
    lengths = [each.edges[-1] - each.edges[0] for each in periods if not each.doubt]
    return bool(step and lengths and step > max(lengths))


def _refuse_longer_rows(table: TableReader, schedule: Schedule, spans: dict[int, Span]) -> None:
    step = apparent_step(spans.values())
    # A time in doubt is refused with its own cause, and may be why the rows seem to leave a gap.
    if step and _is_longer(step, schedule, spans) and not any(x.doubt for x in spans.values()):
        row, minutes = min(spans), step // dt.timedelta(minutes=1)
        message = (
            f"the rows are {minutes} minutes apart, which is longer than a period, and do not say "
            "how long they hold; give each a start and an end, or set the option row_minutes"
        )
        raise FileError.of(message, row, table.headers.get(spans[row].field))
