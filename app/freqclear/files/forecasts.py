"""Forecasts for a market's periods, and time series, from a table."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pydantic import ValidationError

from clearing.documents.periods import Period
from clearing.documents.terms import Terms
from freqclear.files.cells import nest_fields
from freqclear.files.columns import Field, Record, Records, fields_of
from freqclear.files.errors import (
    FileError,
    FileProblem,
    Notify,
    abbreviate_runs,
    log_notice,
    quoted,
)
from freqclear.files.options import ReadOptions
from freqclear.files.periods import (
    PERIOD_FIELDS,
    TIME_FIELDS,
    PeriodError,
    PeriodIndex,
    TimeSpan,
    usual_step,
)
from freqclear.files.tables import PERIOD_FIELD_NAMES, RowPlacement, TableReader

# MERGED: Period forecasts from a table.


def read_forecasts(
    data: bytes, terms: Terms, options: ReadOptions, *, notify: Notify = log_notice
) -> list[Period]:
    """The market's periods, with the file's figures in place of theirs.

    Rows outside the market's time are skipped, so that a year's file can serve a day.
    `notify` is told of every period that keeps a figure which the file has a column for.
    """
    schedule, options = PeriodIndex(terms), options.in_zone(terms.time_zone)
    table = TableReader(data, _forecast_fields(terms), options, dates=schedule.dates)
    _check_columns(table)
    placing = RowPlacement(table, schedule, options.row_minutes)
    placing.place(table.peek(PERIOD_FIELD_NAMES))
    records = table.records(skipped=placing.outside)
    periods = {period.id: period for period in terms.periods}
    record_of: dict[str, Record] = {}
    for record in records:
        try:
            for name in _assign_periods(
                record, placing.inside.get(record.row), schedule, record_of
            ):
                periods[name] = _updated_period(periods[name], record.values)
        except PeriodError as error:
            if not record.unreadable:
                records.report(record.row, error.field, str(error))
        except ValidationError as error:
            records.report_invalid(record, error)
    records.raise_problems()
    placing.check_for_shift(record_of)
    records.notices.extend(_unchanged_period_notices(schedule, record_of, records))
    records.tell(notify)
    return list(periods.values())


def _forecast_fields(terms: Terms) -> list[Field]:
    figures = [
        field for field in fields_of(Period) if field.name not in {"id", *PERIOD_FIELD_NAMES}
    ]
    keys = {
        field.at(name): None
        for field in figures
        if field.keyed
        for period in terms.periods
        for name in getattr(period, field.name) or ()
    }
    by_name, *by_time = PERIOD_FIELDS
    return [*figures, *keys, replace(by_name, aliases=(*by_name.aliases, "id")), *by_time]


def _check_columns(table: TableReader) -> None:
    lacks = []
    if not PERIOD_FIELD_NAMES & table.headers.keys():
        lacks.append("no column says when: give period, start, end, or date and settlement_period")
    if not table.headers.keys() - PERIOD_FIELD_NAMES:
        lacks.append("no column holds a forecast, such as inertia_mws or losses_mw.NAME")
    if lacks:
        raise FileError(FileProblem(None, None, message) for message in lacks)


def _assign_periods(
    record: Record, span: TimeSpan | None, schedule: PeriodIndex, record_of: dict[str, Record]
) -> list[str]:
    """The row's periods, which no other row may have. Only its figures stay in the record."""
    text, *_ = (record.values.pop(field.name, None) for field in PERIOD_FIELDS)
    if span and span.doubt and not record.values:
        return []  # ENTSO-E writes an empty row for the hour that the clocks skip.
    names = schedule.periods(text, span)
    if names is None:
        raise PeriodError("", "the row names no period or time")
    for name in names:
        if (first := record_of.setdefault(name, record)) is not record:
            raise PeriodError("", f"period {name!r} already has a forecast, in row {first.row}")
    return names


def _unchanged_period_notices(
    schedule: PeriodIndex, record_of: dict[str, Record], records: Records
) -> Iterator[str]:
    def named(indexes: list[int]) -> str:
        return abbreviate_runs(indexes, lambda index: schedule.ids[index])

    covering = [record_of.get(name) for name in schedule.ids]
    if missed := [index for index, record in enumerate(covering) if record is None]:
        yield f"no row covers these periods, which keep their figures: {named(missed)}"
    for field, header in records.headers.items():
        empty = [i for i, record in enumerate(covering) if record and field not in record.values]
        if empty and field not in PERIOD_FIELD_NAMES:
            yield (
                f"column {quoted(header)} is empty for these periods, which keep their figure: "
                f"{named(empty)}"
            )


def _updated_period(period: Period, values: dict[str, Any]) -> Period:
    document = dict(period)
    for name, value in nest_fields(values).items():
        document[name] = (document[name] or {}) | value if isinstance(value, dict) else value
    return Period.model_validate(document)


# MERGED: Time series from a table, one instant to a row.


_TIME_COLUMN_SETS = ({"start"}, {"date", "settlement_period"}, {"end"})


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
    ways = [way for way in _TIME_COLUMN_SETS if way <= table.headers.keys()]
    if not ways:
        raise FileError.of("no column says when: give start, end, or date and settlement_period")
    records = table.records()
    spans = table.spans([_with_one_time(record, ways) for record in records.rows], in_sequence=True)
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


def _with_one_time(record: Record, ways: list[set[str]]) -> Record:
    """The row with only the first way in which it says when. An end is the last resort."""
    for way in ways:
        if way <= record.values.keys() and (way != {"end"} or len(ways) == 1):
            kept = record.values.keys() & {*way, "repeated_hour"}
            return record._replace(values={field: record.values[field] for field in kept})
    return record._replace(values={})
