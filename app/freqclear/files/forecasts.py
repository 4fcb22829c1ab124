"""Forecasts for a market's periods, and time series, from a table."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pydantic import ValidationError

from clearing.documents.names import KnownNames
from clearing.documents.periods import Period
from clearing.documents.terms import Terms
from freqclear.files.cells import RowError, nest_fields
from freqclear.files.columns import TIME_FIELDS, Field, fields_of
from freqclear.files.decoding import Source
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
    PERIOD_FIELD_NAMES,
    PERIOD_FIELDS,
    PeriodIndex,
    RowPlacement,
    TimeSpan,
    open_table,
    read_spans,
    usual_step,
)
from freqclear.files.tables import Record, Records, TableReader


def read_forecasts(
    source: Source,
    market: Terms,
    options: ReadOptions | None = None,
    *,
    notify: Notify = log_notice,
) -> list[Period]:
    """Read forecasts for a market's periods, such as `inertia_mws` or `losses_mw.nuclear`.

    Rows outside the market's time are skipped, so that a year's file can serve one day. An empty
    cell leaves a value as it is in the market, with a notice.

    Args:
        source: The file's path, or its content as bytes. It is CSV or xlsx, and may be gzipped
            or zipped.
        market: The market, or just its terms. It is not changed.
        options: How to read a file that is ambiguous, or is in another system's layout.
        notify: Takes each notice, which is a sentence about something to check in a file that
            was accepted. By default, notices are logged as warnings.

    Returns:
        All of the market's periods, with the file's values in place of theirs. Assign them to
        `market.periods`.

    Raises:
        FileError: The file is refused whole. Its `problems` give each row, column and cause.
        OSError: The path cannot be read.
    """
    options = options or ReadOptions()
    table, period_index = open_table(source, _forecast_fields(market), options, market)
    _check_columns(table)
    _check_held_products(table, market)
    placement = RowPlacement(table, period_index)
    placement.place(table.peek(PERIOD_FIELD_NAMES))
    records = table.records(skipped=placement.outside)
    periods = {period.id: period for period in market.periods}
    record_of: dict[str, Record] = {}
    for record in records:
        try:
            for name in _assign_periods(
                record, placement.inside.get(record.row), period_index, record_of
            ):
                periods[name] = _updated_period(periods[name], record.values)
        except RowError as error:
            if not record.unreadable:
                records.report(record.row, error.field, str(error))
        except ValidationError as error:
            records.report_invalid(record, error)
    records.raise_problems()
    placement.refuse_shifted_rows(record_of)
    records.notices.extend(_unchanged_period_notices(period_index, record_of, records))
    records.send_notices(notify)
    return list(periods.values())


def _forecast_fields(terms: Terms) -> list[Field]:
    fields = [field for field in fields_of(Period) if field.name not in {"id", *PERIOD_FIELD_NAMES}]
    keys = {
        field.for_key(name): None
        for field in fields
        if field.keyed
        for period in terms.periods
        for name in (terms.products if field.name == "held_mw" else getattr(period, field.name))
    }
    by_name, *by_time = PERIOD_FIELDS
    return [*fields, *keys, replace(by_name, aliases=(*by_name.aliases, "id")), *by_time]


def _check_columns(table: TableReader) -> None:
    missing = []
    if not PERIOD_FIELD_NAMES & table.headers.keys():
        missing.append(
            "no column says when: give period, start, end, or date and settlement_period"
        )
    if not table.headers.keys() - PERIOD_FIELD_NAMES:
        missing.append("no column holds a forecast, such as inertia_mws or losses_mw.NAME")
    if missing:
        raise FileError(FileProblem(None, None, message) for message in missing)


def _check_held_products(table: TableReader, terms: Terms) -> None:
    """A new name is a new loss, but only a product that the market defines can be held."""
    products = KnownNames(terms.products)
    if problems := [
        FileProblem(None, header, f"the market has no product {products.missing(name)}")
        for field, header in table.headers.items()
        if (name := field.removeprefix("held_mw.")) != field and name not in terms.products
    ]:
        raise FileError(problems)


def _assign_periods(
    record: Record, span: TimeSpan | None, period_index: PeriodIndex, record_of: dict[str, Record]
) -> list[str]:
    """Return the row's periods, which no other row may have, and drop its times from it."""
    text, *_ = (record.values.pop(field.name, None) for field in PERIOD_FIELDS)
    if span and span.problem and not record.values:
        return []  # ENTSO-E writes an empty row for the hour that the clocks skip.
    names = period_index.periods(text, span)
    if names is None:
        raise RowError("", "the row names no period or time")
    for name in names:
        if (first := record_of.setdefault(name, record)) is not record:
            raise RowError("", f"period {name!r} already has a forecast, in row {first.row}")
    return names


def _unchanged_period_notices(
    period_index: PeriodIndex, record_of: dict[str, Record], records: Records
) -> Iterator[str]:
    def named(indexes: list[int]) -> str:
        return abbreviate_runs(indexes, lambda index: period_index.ids[index])

    covering = [record_of.get(name) for name in period_index.ids]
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


# Time series

_TIME_COLUMN_SETS = ({"start"}, {"date", "settlement_period"}, {"end"})


class Reading(NamedTuple):
    """One row of a time series."""

    row: int
    time: dt.datetime | None
    """When its interval starts, in UTC. None if the row gives no time."""
    values_mw: tuple[float, ...] | None
    """A value for each header. None if any of those cells is empty."""


def read_series(
    source: Source,
    headers: str | Sequence[str],
    options: ReadOptions | None = None,
    *,
    notify: Notify = log_notice,
) -> list[Reading]:
    """Read time series of power, such as demand or wind, with one instant to a row.

    Each row gives its time as `start`, as `end`, or as `date` and `settlement_period`. Other
    columns are skipped. Empty cells, repeated times and gaps are left for the caller to judge.

    Args:
        source: The file's path, or its content as bytes. It is CSV or xlsx, and may be gzipped
            or zipped.
        headers: The header of the column to read, or a list of several.
        options: How to read the file. Times with no zone of their own need its `time_zone`.
            In `scale` and `translate`, a series goes by its header, as in `Wind=1000`.
        notify: Takes each notice, which is a sentence about something to check in a file that
            was accepted. By default, notices are logged as warnings.

    Returns:
        A reading for each row, in the file's order: its `row` number, the `time` at which its
        interval starts in UTC, and its `values_mw` in MW, one for each header.

    Raises:
        FileError: The file is refused whole. Its `problems` give each row, column and cause.
        OSError: The path cannot be read.
    """
    headers, options = [headers] if isinstance(headers, str) else headers, options or ReadOptions()
    series = [
        Field(f"series_{number}_mw", float, aliases=(header,), series_header=header)
        for number, header in enumerate(headers, start=1)
    ]
    names = [field.name for field in series]
    columns = [f"{field.name}={field.series_header}" for field in series]
    options = options.model_copy(update={"column": [*options.column, *columns]})
    table = TableReader(source, [*series, *TIME_FIELDS], options)
    ways = [way for way in _TIME_COLUMN_SETS if way <= table.headers.keys()]
    if not ways:
        raise FileError.of("no column says when: give start, end, or date and settlement_period")
    records = table.records()
    spans = read_spans(
        table, [_with_one_time(record, ways) for record in records.rows], in_sequence=True
    )
    placed = {row: span for row, span in spans.items() if not span.problem}
    ends = {span.edges[-1] for span in placed.values() if not span.start}
    step = usual_step(sorted(ends)) or dt.timedelta()
    starts = {row: span.start or span.edges[-1] - step for row, span in placed.items()}
    readings = []
    for record in records:
        values = tuple(record.values[name] for name in names if name in record.values)
        span = spans.get(record.row)
        if span and span.problem and values:
            records.report(record.row, span.field, span.problem)
        complete = values if len(values) == len(names) else None
        readings.append(Reading(record.row, starts.get(record.row), complete))
    records.raise_problems()
    records.send_notices(notify)
    return readings


def _with_one_time(record: Record, ways: list[set[str]]) -> Record:
    """Keep only the first way in which the row gives its time. An end is the last resort."""
    for way in ways:
        if way <= record.values.keys() and (way != {"end"} or len(ways) == 1):
            kept = record.values.keys() & {*way, "repeated_hour"}
            return record._replace(values={field: record.values[field] for field in kept})
    return record._replace(values={})
