"""Time series from a table, one instant to a row."""

import datetime as dt
from collections.abc import Sequence
from typing import NamedTuple

from freqclear.files.errors import FileError
from freqclear.files.fields import Field
from freqclear.files.notices import Notify, log_notice
from freqclear.files.options import ReadOptions
from freqclear.files.records import Record
from freqclear.files.spacing import usual_step
from freqclear.files.spans import TIME_FIELDS
from freqclear.files.table import TableReader

_WAYS_TO_SAY_WHEN = ({"start"}, {"date", "settlement_period"}, {"end"})


class Reading(NamedTuple):
    row: int
    time: dt.datetime | None
    """When its interval starts, in UTC. None if the row gives no time."""
    values_mw: tuple[float, ...] | None
    """None if a cell is empty."""


def read_series(
    data: bytes, headers: Sequence[str], options: ReadOptions, *, notify: Notify = log_notice
) -> list[Reading]:
    """Every row as it stands. Blanks, repeats and gaps are for the caller to judge."""
    names = [f"series_{index + 1}_mw" for index in range(len(headers))]
    columns = [f"{name}={header}" for name, header in zip(names, headers, strict=True)]
    options = options.model_copy(update={"column": [*options.column, *columns]})
    table = TableReader(data, [*TIME_FIELDS, *(Field(name, float) for name in names)], options)
    ways = [way for way in _WAYS_TO_SAY_WHEN if way <= table.headers.keys()]
    if not ways:
        raise FileError.of("no column says when: give start, end, or date and settlement_period")
    records = table.records()
    spans = table.spans([_timing(record, ways) for record in records.rows], in_sequence=True)
    placed = {row: span for row, span in spans.items() if not span.doubt}
    ends = {span.edges[-1] for span in placed.values() if not span.start}
    step = usual_step(sorted(ends)) or dt.timedelta()
    starts = {row: span.start or span.edges[-1] - step for row, span in placed.items()}
    readings = []
    for record in records:
        values = tuple(record.values[name] for name in names if name in record.values)
        span = spans.get(record.row)
        if span and span.doubt and values:
            records.report(record.row, span.field, span.doubt)
        complete = values if len(values) == len(names) else None
        readings.append(Reading(record.row, starts.get(record.row), complete))
    records.raise_problems()
    records.tell(notify)
    return readings


def _timing(record: Record, ways: list[set[str]]) -> Record:
    """The row with only the first way in which it says when. An end is the last resort."""
    for way in ways:
        if way <= record.values.keys() and (way != {"end"} or len(ways) == 1):
            kept = record.values.keys() & {*way, "repeated_hour"}
            return record._replace(values={field: record.values[field] for field in kept})
    return record._replace(values={})
