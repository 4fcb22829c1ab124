"""Period forecasts from a table."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from clearing.documents.periods import Period
from clearing.documents.terms import Terms
from freqclear.files.errors import FileError, FileProblem, quoted
from freqclear.files.fields import Field, fields_of
from freqclear.files.notices import Notify, listed_runs, log_notice
from freqclear.files.options import ReadOptions
from freqclear.files.placing import WHEN, Placing
from freqclear.files.records import Record, Records, nested
from freqclear.files.schedule import PERIOD_FIELDS, PeriodError, Schedule
from freqclear.files.spans import Span
from freqclear.files.table import TableReader


def read_forecasts(
    data: bytes, terms: Terms, options: ReadOptions, *, notify: Notify = log_notice
) -> list[Period]:
    """The market's periods, with the file's figures in place of theirs.

    Rows outside the market's time are skipped, so that a year's file can serve a day.
    `notify` is told of every period that keeps a figure which the file has a column for.
    """
    schedule, options = Schedule(terms), options.in_zone(terms.time_zone)
    table = TableReader(data, _fields(terms), options, dates=schedule.dates)
    _check_columns(table)
    placing = Placing(table, schedule, options.row_minutes)
    placing.place(table.peek(WHEN))
    records = table.records(skipped=placing.outside)
    periods = {period.id: period for period in terms.periods}
    record_of: dict[str, Record] = {}
    for record in records:
        try:
            for name in _claim(record, placing.inside.get(record.row), schedule, record_of):
                periods[name] = _updated(periods[name], record.values)
        except PeriodError as error:
            if not record.unreadable:
                records.report(record.row, error.field, str(error))
        except ValidationError as error:
            records.report_invalid(record, error)
    records.raise_problems()
    placing.check_for_shift(record_of)
    records.notices.extend(_kept_figures(schedule, record_of, records))
    records.tell(notify)
    return list(periods.values())


def _fields(terms: Terms) -> list[Field]:
    figures = [field for field in fields_of(Period) if field.name not in {"id", *WHEN}]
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
    if not WHEN & table.headers.keys():
        lacks.append("no column says when: give period, start, end, or date and settlement_period")
    if not table.headers.keys() - WHEN:
        lacks.append("no column holds a forecast, such as inertia_mws or losses_mw.NAME")
    if lacks:
        raise FileError(FileProblem(None, None, message) for message in lacks)


def _claim(
    record: Record, span: Span | None, schedule: Schedule, record_of: dict[str, Record]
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


def _kept_figures(
    schedule: Schedule, record_of: dict[str, Record], records: Records
) -> Iterator[str]:
    def named(indexes: list[int]) -> str:
        return listed_runs(indexes, lambda index: schedule.ids[index])

    covering = [record_of.get(name) for name in schedule.ids]
    if missed := [index for index, record in enumerate(covering) if record is None]:
        yield f"no row covers these periods, which keep their figures: {named(missed)}"
    for field, header in records.headers.items():
        empty = [i for i, record in enumerate(covering) if record and field not in record.values]
        if empty and field not in WHEN:
            yield (
                f"column {quoted(header)} is empty for these periods, which keep their figure: "
                f"{named(empty)}"
            )


def _updated(period: Period, values: dict[str, Any]) -> Period:
    document = dict(period)
    for name, value in nested(values).items():
        document[name] = (document[name] or {}) | value if isinstance(value, dict) else value
    return Period.model_validate(document)
