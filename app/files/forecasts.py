"""Period forecasts from a table."""

from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from app.files.errors import FileError, FileProblem
from app.files.fields import Field, fields_of
from app.files.notices import Notify, listed_runs, log_notice
from app.files.options import ReadOptions
from app.files.records import Record, Records, nested, read_records
from app.files.schedule import PERIOD_FIELDS, OutsideError, PeriodError, Schedule
from clearing.documents.periods import Period
from clearing.documents.terms import Terms

_WHEN = {field.name for field in PERIOD_FIELDS}


def read_forecasts(
    data: bytes, terms: Terms, options: ReadOptions, *, notify: Notify = log_notice
) -> list[Period]:
    """The market's periods, with the file's figures in place of theirs.

    Rows outside the market's time are skipped, so that a year's file can serve a day.
    """
    schedule = Schedule(terms, options)
    records = read_records(data, _fields(terms), options, dates=schedule.dates)
    _check_columns(records)
    periods = {period.id: period for period in terms.periods}
    row_of: dict[str, int] = {}
    skipped = 0
    for record in records:
        try:
            for name in _claim(record, schedule, row_of):
                periods[name] = _updated(periods[name], record.values)
        except OutsideError:
            skipped += 1
        except PeriodError as error:
            if not record.unreadable:
                records.report(record.row, error.field, str(error))
        except ValidationError as error:
            records.report_invalid(record, error)
    records.raise_problems()
    missed = [name for name in schedule.ids if name not in row_of]
    if skipped and missed:
        # The sign of a wrong date or zone, which would shift every figure.
        raise FileError.of(
            f"{skipped:,} rows lie outside the market's time, yet {len(missed):,} of its periods "
            f"have no row, from {missed[0]!r} on; check the dates and the option time_zone"
        )
    if missed:
        names = listed_runs([schedule.ids.index(name) for name in missed], schedule.ids.__getitem__)
        notify(f"no row covers these periods, which keep their figures: {names}")
    return list(periods.values())


def _fields(terms: Terms) -> list[Field]:
    figures = [field for field in fields_of(Period) if field.name not in {"id", *_WHEN}]
    keys = {
        field.at(name): None
        for field in figures
        if field.keyed
        for period in terms.periods
        for name in getattr(period, field.name) or ()
    }
    by_name, *by_time = PERIOD_FIELDS
    return [*figures, *keys, replace(by_name, aliases=(*by_name.aliases, "id")), *by_time]


def _check_columns(records: Records) -> None:
    lacks = []
    if not _WHEN & records.headers.keys():
        lacks.append("no column says when: give period, or start, or date and settlement_period")
    if not records.headers.keys() - _WHEN:
        lacks.append("no column holds a forecast, such as inertia_mws or losses_mw.NAME")
    if lacks:
        raise FileError(FileProblem(None, None, message) for message in lacks)


def _claim(record: Record, schedule: Schedule, row_of: dict[str, int]) -> list[str]:
    """The row's periods, which no other row may have."""
    names = schedule.take(record.values)
    if names is None:
        raise PeriodError("", "the row names no period or time")
    for name in names:
        if row_of.setdefault(name, record.row) != record.row:
            raise PeriodError("", f"period {name!r} already has a forecast, in row {row_of[name]}")
    return names


def _updated(period: Period, values: dict[str, Any]) -> Period:
    document = period.model_dump()
    for name, value in nested(values).items():
        document[name] = (document[name] or {}) | value if isinstance(value, dict) else value
    return Period.model_validate(document)
