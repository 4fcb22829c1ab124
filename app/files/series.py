"""Time series from a table, one instant to a row."""

import datetime as dt
from collections.abc import Sequence
from typing import NamedTuple
from zoneinfo import ZoneInfo

from app.files.cells import CellError
from app.files.errors import FileError
from app.files.fields import Field
from app.files.options import ReadOptions
from app.files.records import Record, read_records
from app.files.schedule import PERIOD_FIELDS, ZONE_NEEDED
from app.files.times import settlement_span

_WHEN = [field for field in PERIOD_FIELDS if field.name in ("start", "date", "settlement_period")]


class Reading(NamedTuple):
    row: int
    time: dt.datetime | None
    """In UTC. None if the row gives none."""
    values_mw: tuple[float, ...] | None
    """None if a cell is empty."""


def read_series(data: bytes, headers: Sequence[str], options: ReadOptions) -> list[Reading]:
    """Every row as it stands. Blanks, repeats and gaps are for the caller to judge."""
    names = [f"series_{index + 1}_mw" for index in range(len(headers))]
    columns = [f"{name}={header}" for name, header in zip(names, headers, strict=True)]
    options = options.model_copy(update={"column": [*options.column, *columns]})
    records = read_records(data, [*_WHEN, *(Field(name, float) for name in names)], options)
    given = records.headers.keys()
    if "start" not in given and not given >= {"date", "settlement_period"}:
        raise FileError.of("no column says when: give start, or date and settlement_period")
    readings = []
    for record in records:
        values = tuple(record.values[name] for name in names if name in record.values)
        try:
            time = _time(record, options)
        except CellError as error:
            records.report(record.row, "settlement_period", str(error))
        else:
            readings.append(
                Reading(record.row, time, values if len(values) == len(names) else None)
            )
    records.raise_problems()
    return readings


def _time(record: Record, options: ReadOptions) -> dt.datetime | None:
    start, day, number = (record.values.get(field.name) for field in _WHEN)
    if start or day is None or number is None:
        return start
    if not options.time_zone:
        raise FileError.of(ZONE_NEEDED)
    return settlement_span(day, number, ZoneInfo(options.time_zone), options.settlement_minutes)[0]
