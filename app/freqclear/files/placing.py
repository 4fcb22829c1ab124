"""Rows that follow one another in time, and may reach beyond the market, as forecasts do."""

import datetime as dt
from collections.abc import Container
from dataclasses import dataclass, field

from freqclear.files.errors import FileError, FileProblem
from freqclear.files.records import Record
from freqclear.files.schedule import PERIOD_FIELDS, Schedule
from freqclear.files.spacing import held
from freqclear.files.spans import Span
from freqclear.files.table import TableReader

WHEN = {each.name for each in PERIOD_FIELDS}
# A wrong zone, or a date that is one out, moves a row by no more than this.
_LARGEST_SHIFT = dt.timedelta(days=1)


@dataclass
class Placing:
    """The rows that give a time, by their numbers."""

    table: TableReader
    schedule: Schedule
    inside: dict[int, Span] = field(default_factory=dict)
    """Those in the market, cut to fit it."""
    outside: dict[int, Span] = field(default_factory=dict)

    def place(self, records: list[Record], *, in_sequence: bool = True) -> None:
        """One series of rows, whose spacing says how long each holds."""
        schedule, stated = self.schedule, self.table.spans(records, in_sequence=in_sequence)
        # A row that names its periods holds for no others.
        is_named = "periods" in self.table.headers
        longer = {} if is_named else held(stated, schedule.opens, schedule.closes)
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
