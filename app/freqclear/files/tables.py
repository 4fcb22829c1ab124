"""A table's cells as typed values, with every problem that is found in them.

`TableReader` is what the readers of offers, forecasts and requirements start from.
"""

import datetime as dt
import re
from collections.abc import Callable, Collection, Container, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from pydantic import ValidationError

from clearing.documents.periods import load_time_zone
from freqclear.files.cells import (
    Cell,
    CellError,
    as_text,
    is_placeholder,
    match_key,
    read_flag,
    refuse_error_cell,
    unescape_cell,
)
from freqclear.files.columns import (
    TIME_FIELDS,
    Column,
    ColumnMapping,
    Field,
    FieldIndex,
    filter_rows,
    find_column,
)
from freqclear.files.decoding import Source, read_source
from freqclear.files.errors import MAX_PROBLEMS, FileError, FileProblem, Notify, quoted
from freqclear.files.json_documents import REQUIRED
from freqclear.files.options import ReadOptions
from freqclear.files.remarks import NumberColumn, StatedUnits
from freqclear.files.sheets import LOOKS_LIKE_TOTAL, Sheet, read_sheet
from freqclear.files.times import (
    TimeReader,
    ZoneResolver,
    find_zone_mentions,
    has_time_zone,
    header_zone,
    infer_date_order,
)
from freqclear.files.units import Conversion, Measure, NumberReader, proven_decimal_marks

_HIDDEN = "the {0} is hidden; show it, delete it, or set the option hidden_{0}s to read or skip"
_STALE = (
    "the formula's stored result may be out of date, as the workbook was saved without "
    "calculating; recalculate it and save it, or set the option formulas to stored"
)
_ROW_MESSAGES = {
    "missing": REQUIRED,
    "extra_forbidden": "does not apply to this kind of offer; empty the cell",
}


class Record(NamedTuple):
    """One row, as typed values."""

    row: int
    values: dict[str, Any]
    """The values by field. Empty and unreadable cells are left out."""
    unreadable: list[str]
    """The fields whose cells are already among the problems."""


@dataclass(frozen=True)
class Records:
    """A table's records. The caller adds its own problems, so that one refusal lists them all."""

    rows: list[Record]
    headers: dict[str, str]
    problems: list[FileProblem]
    notices: list[str]

    def __iter__(self) -> Iterator[Record]:
        """Yield the records, but stop once there are too many problems to list."""
        for record in self.rows:
            if len(self.problems) > MAX_PROBLEMS:
                return
            yield record

    def unreadable_rows(self) -> set[int]:
        """Return the rows refused whole so far. At first these are the hidden and misaligned."""
        return {each.row for each in self.problems if each.row and not each.column}

    def report(self, row: int, field: str | None, message: str) -> None:
        """Add a problem, in the column that fills `field`."""
        self.problems.append(FileProblem(row, field and self.headers.get(field, field), message))

    def report_invalid(
        self, record: Record, error: ValidationError, skip: int = 0, within: str = ""
    ) -> None:
        """Add pydantic's errors, each in the column that it is about.

        The first `skip` parts of each error's location are dropped, and `within` is put before it.
        """
        for detail in error.errors(include_url=False, include_input=False):
            parts = [str(part) for part in (within, *detail["loc"][skip:]) if part != ""]
            paths = [".".join(parts[:length]) for length in range(len(parts), 0, -1)]
            field = next((path for path in paths if path in self.headers), ".".join(parts))
            message = _ROW_MESSAGES.get(detail["type"], detail["msg"].removeprefix("Value error, "))
            if field not in record.unreadable and (field or not record.unreadable):
                self.report(record.row, field or None, message)

    def raise_problems(self) -> None:
        if self.problems:
            raise FileError(self.problems)

    def send_notices(self, notify: Notify) -> None:
        """Pass on the notices. Call this only once the file is accepted."""
        for notice in self.notices:
            notify(notice)


class TableReader:
    """Reads CSV or xlsx as records. Rows that are filtered out or skipped are not checked.

    `market_zone` is the zone of times that state none. Unlike the option `time_zone`, it settles no
    conflict in the file. `dates` are the days that the file is expected to cover, which can settle
    whether 01/02 is in February.

    Raises `FileError` for a fault in the whole file, such as an unknown column.
    """

    _skips_unknown_columns = False

    def __init__(
        self,
        source: Source,
        fields: Iterable[Field],
        options: ReadOptions,
        *,
        currency: str = "",
        market_zone: str | None = None,
        dates: Collection[dt.date] = (),
    ) -> None:
        self.options = options
        self._mapping = mapping = ColumnMapping(
            FieldIndex(fields), options, skips_unknown=self._skips_unknown_columns
        )
        self._sheet = sheet = self._read_sheet(source)
        _skip_hidden(sheet, options)
        self._rows = filter_rows(sheet, mapping.filters, options.date_order, dates)
        self._columns = mapping.columns(sheet, self._rows)
        if not self._rows:
            cause = "no row passes the option where" if sheet.rows else "no rows follow the header"
            raise FileError.of(cause)
        last_row = self._rows[-1].number
        if sheet.misfits.get(last_row) == LOOKS_LIKE_TOTAL and any(
            column.field.may_be_total and match_key(column.cells[-1]) == "total"
            for column in self._columns
        ):
            del sheet.misfits[last_row]
        self._readers = _CellReaders(
            sheet, self._columns, mapping, self.options, currency, market_zone, dates
        )
        self.headers = {column.field.name: column.header for column in self._columns}
        self.settlement_zone = self._readers.zone_of("date")
        """The time zone from whose midnight settlement periods count."""

    def peek(self, fields: Container[str]) -> list[Record]:
        """Read just these fields of every row, as far as possible, and report no problems."""
        by_index = {index: Record(row.number, {}, []) for index, row in enumerate(self._rows)}
        discarded = Records([], {}, [], [])
        for column in self._columns:
            if column.field.name in fields:
                self._read_column(by_index, column, discarded)
        return list(by_index.values())

    def records(self, skipped: Container[int] = ()) -> Records:
        """Read every row, except those whose numbers are `skipped`."""
        misfits = self._sheet.misfits
        wanted = {i: row.number for i, row in enumerate(self._rows) if row.number not in skipped}
        by_index = {i: Record(row, {}, []) for i, row in wanted.items() if row not in misfits}
        records = Records(
            list(by_index.values()),
            self.headers,
            [
                *(
                    FileProblem(row, None, misfits[row])
                    for row in wanted.values()
                    if row in misfits
                ),
                *self._hidden_cell_problems(set(wanted.values())),
                *self._stale_formula_problems(set(wanted.values())),
            ],
            [*self._sheet.grid.notices, *self._mapping.notices, *self._readers.notices],
        )
        for column in self._columns:
            self._read_column(by_index, column, records)
        return records

    def texts_in(self, rows: Container[int]) -> set[str]:
        """Return all the text in these rows, whose cells may not be under their headers."""
        return {as_text(cell) for row in self._rows if row.number in rows for cell in row.cells}

    def _read_sheet(self, source: Source) -> Sheet:
        return read_sheet(read_source(source), self.options, self._mapping.recognises)

    def _read_column(self, by_index: dict[int, Record], column: Column, records: Records) -> None:
        name = column.field.name
        read = self._readers.by_field[name]
        known: dict[Cell, object] = {}
        reported = 0
        for index, record in by_index.items():
            cell = column.cells[index]
            if cell == "":
                continue
            if cell not in known:
                try:
                    refuse_error_cell(cell)
                    known[cell] = read(cell)
                except CellError as error:
                    if not column.from_file:
                        raise FileError.of(f"option constant: {name}: {error}") from None
                    record.unreadable.append(name)
                    records.report(record.row, name, str(error))
                    if (reported := reported + 1) > MAX_PROBLEMS:
                        return
                    continue
            record.values[name] = known[cell]

    def _hidden_cell_problems(self, rows: set[int]) -> Iterator[FileProblem]:
        """Refuse hidden data, which its sender may have meant to drop, or only to fold away."""
        sheet = self._sheet
        if self.options.hidden_rows is None:
            for row in sorted(sheet.grid.hidden_rows & rows):
                yield FileProblem(row, None, _HIDDEN.format("row"))
        if self.options.hidden_columns is None:
            for index in sorted(sheet.grid.hidden_columns & self._sources):
                if any(row.cells[index] != "" for row in self._rows if row.number in rows):
                    message = _HIDDEN.format("column")
                    yield FileProblem(sheet.header_row, sheet.headers[index], message)

    def _stale_formula_problems(self, rows: set[int]) -> Iterator[FileProblem]:
        """Refuse stale formulas that are read, or that decide whether their row is read."""
        sheet = self._sheet
        if self.options.formulas == "stored" or not sheet.grid.stale_formulas:
            return
        filtering = {find_column(sheet, each.header) for each in self._mapping.filters}
        times = {field.name for field in TIME_FIELDS}
        timing = {i for each in self._columns if each.field.name in times for i in each.sources}
        every, passing = ({row.number for row in each} for each in (sheet.rows, self._rows))
        checked = (
            dict.fromkeys(self._sources, rows)
            | dict.fromkeys(timing, passing)
            | dict.fromkeys(filtering, every)
        )
        for row, index in sorted(sheet.grid.stale_formulas):
            if row in checked.get(index, ()):
                yield FileProblem(row, sheet.headers[index], _STALE)

    @property
    def _sources(self) -> set[int]:
        """The indexes of the columns that are read."""
        return {index for column in self._columns for index in column.sources}


def _skip_hidden(sheet: Sheet, options: ReadOptions) -> None:
    """Remove the hidden data that the options skip. A hidden title or row of units still counts."""
    if options.hidden_rows == "skip" and sheet.rows:
        sheet.rows[:] = [row for row in sheet.rows if row.number not in sheet.grid.hidden_rows]
        if not sheet.rows:
            raise FileError.of("every row is hidden, and the option hidden_rows skips them")
    if options.hidden_columns == "skip":
        for index in sheet.grid.hidden_columns.intersection(range(len(sheet.headers))):
            sheet.headers[index] = ""
            for row in sheet.rows:
                row.cells[index] = ""


# Reading each column's cells

_CellReader = Callable[[Cell], object]
# Columns that give one time between them, so that a zone in either header is that of both.
_PAIRED_FIELDS = {"start": "end", "end": "start", "date": "settlement_period", "time": "date"}
_HOUR_NUMBER = re.compile(r"(?i)(?!.*(half|quarter))(.*hour.*|he|hr)")
_DATE_PATTERN = re.compile(r"(?:(?P<dmy>dd?[-/.]mm?)|(?P<mdy>mm?[-/.]dd?))[-/.]yy", re.IGNORECASE)


class _CellReaders:
    """Chooses a function to read each column, from its field, its header and the whole file."""

    def __init__(
        self,
        sheet: Sheet,
        columns: list[Column],
        mapping: ColumnMapping,
        options: ReadOptions,
        currency: str,
        market_zone: str | None,
        dates: Collection[dt.date],
    ) -> None:
        self.notices: list[str] = []
        self._sheet, self._mapping, self._options = sheet, mapping, options
        self._currency, self._dates = currency, dates
        self._columns = {column.field.name: column for column in columns}
        self._decimals = _decimal_marks_by_field(columns, sheet.grid.delimiter)
        named = options.time_zone, market_zone
        option, market = (load_time_zone(name) if name else None for name in named)
        self._zones = ZoneResolver(option, market, dates)
        self._remarks = [*sheet.remarks, *mapping.remarks]
        self._number_columns = {
            column.field.name: NumberColumn(
                self._measure(column), self._header(column), column.sources[0]
            )
            for column in columns
            if column.field.type is float and column.sources
        }
        read = {index for column in columns for index in column.sources}
        unread = {index: x for index, x in enumerate(sheet.headers) if index not in read}
        self._stated = StatedUnits(self._remarks, list(self._number_columns.values()), unread)
        self._check_numbered_hours()
        self.by_field = {name: self._reader(column) for name, column in self._columns.items()}

    def zone_of(self, field: str) -> dt.tzinfo | None:
        """Return the zone that the file names for a column, or the option's, or the market's."""
        column = self._columns.get(field)
        return self._time_reader(column).zone if column else self._zones.default

    def _check_numbered_hours(self) -> None:
        column = self._columns.get("settlement_period")
        is_default = "settlement_minutes" not in self._options.model_fields_set
        if column and is_default and _HOUR_NUMBER.fullmatch(self._header(column)):
            message = "it seems to number hours, not half-hours; set the option settlement_minutes"
            raise self._refusal(column, message)

    def _reader(self, column: Column) -> _CellReader:
        field = column.field
        if field.type is float:
            return self._number_reader(column)
        if field.type is int:
            count = partial(_read_whole, NumberReader(Measure(field.name)))
            return partial(_read_count_or_flag, count) if field.may_be_flag else count
        if field.type is bool:
            return read_flag
        if field.type is dt.date:
            return self._time_reader(column).date
        if field.type is dt.datetime:
            return partial(self._time_reader(column).interval, is_end=field.name == "end")
        if field.choices:
            return partial(_read_choice, field.choices)
        return _read_text if field.required or field.name == "id" else _read_optional_text

    def _header(self, column: Column | None) -> str:
        """Return the file's own header. A constant such as `{Day} {Hour}` joins several."""
        return " ".join(self._sheet.headers[index] for index in column.sources) if column else ""

    def _refusal(self, column: Column, message: str) -> FileError:
        return FileError.of(message, self._sheet.header_row, self._header(column))

    def _add_notice(self, header: str, message: str) -> None:
        if (notice := f"column {quoted(header)}: {message}") not in self.notices:
            self.notices.append(notice)

    def _measure(self, column: Column) -> Measure:
        field, exchange = column.field, self._options.exchange
        quantity = "power" if field.series_header else ""
        return Measure(field.name, self._currency, exchange, in_table=True, quantity=quantity)

    def _number_reader(self, column: Column) -> NumberReader:
        measure, scale = self._measure(column), self._mapping.scales.get(column.field)
        if not column.from_file:
            return NumberReader(measure, "point", strict=True, scale=scale)
        decimal = self._options.decimal or self._decimals.get(column.field.name)
        reader = NumberReader(measure, decimal, self._options.decimal is not None, scale=scale)
        numbers = self._number_columns.get(column.field.name)
        if numbers is None:
            return reader
        try:
            rate = self._stated.rate(numbers)
        except CellError as error:
            raise self._refusal(column, str(error)) from None
        plain = self._conversion(column, numbers) if scale is None else Conversion()
        return replace(reader, plain=plain, rate=rate)

    def _conversion(self, column: Column, numbers: NumberColumn) -> Conversion:
        try:
            found, source = self._stated.conversion(numbers)
        except CellError as error:
            name = column.field.option_name
            advice = f"set the option scale to {name}=FACTOR, where 1 changes nothing"
            raise self._refusal(column, f"{error}; {advice}") from None
        if source:
            self._add_notice(
                numbers.header, f"it is read in {source.unit.text}, as {source.remark}"
            )
        return found

    def _time_reader(self, column: Column) -> TimeReader:
        header = self._header(column)
        order: str | None = self._options.date_order
        if order is None and (pattern := _DATE_PATTERN.search(header)):
            order = infer_date_order(column.cells) or pattern.lastgroup
        order = order or infer_date_order(column.cells, self._dates)
        if all(cell == "" or has_time_zone(cell) for cell in set(column.cells)):
            return TimeReader(order, self._zones.default)
        partner = self._columns.get(_PAIRED_FIELDS.get(column.field.name, ""))
        own = {*column.sources, *(partner.sources if partner else ())}
        # Settlement periods count from local midnight even where a file's times are in UTC.
        is_date = column.field.type is dt.date
        remarked = [
            each._replace(is_sure=each.is_sure and not (is_date and remark.column is None))
            for remark in self._remarks
            for each in find_zone_mentions(remark)
            if remark.column in (None, *own) or "time" in remark.text.lower()
        ]
        is_local = "local" in header.lower()
        named = header_zone(header) or ("" if is_local else header_zone(self._header(partner)))
        try:
            zone, notice = self._zones.zone_of_column(named, remarked)
        except CellError as error:
            raise self._refusal(column, str(error)) from None
        if notice:
            self._add_notice(header, notice)
        return TimeReader(order, zone)


def _decimal_marks_by_field(columns: list[Column], delimiter: str | None) -> dict[str, str]:
    """Find each column's decimal mark, from its own numbers or else from the whole file's."""
    own = {
        column.field.name: proven_decimal_marks(set(column.cells))
        for column in columns
        if column.field.type is float and column.from_file
    }
    overall: set[str] = set().union(*own.values())
    if not overall and delimiter == ",":
        # Here 1.234 is plain CSV. A quoted "1,234" stays in doubt.
        plain = [c for c in columns if not any("," in as_text(cell) for cell in set(c.cells))]
        return {column.field.name: "point" for column in plain}
    shown = {name: marks or overall for name, marks in own.items()}
    return {name: min(marks) for name, marks in shown.items() if len(marks) == 1}


def _read_text(cell: Cell) -> str:
    return unescape_cell(as_text(cell))


def _read_optional_text(cell: Cell) -> str:
    """Read a name, but refuse `N/A`, which would link every row that meant to have no group."""
    if is_placeholder(text := as_text(cell)):
        raise CellError(f"{quoted(text)} could be a name or mean none; for none, empty the cell")
    return _read_text(cell)


def _read_whole(read: NumberReader, cell: Cell) -> int:
    number = read(cell)
    if not number.is_integer():
        raise CellError(f"{number} is not a whole number")
    return int(number)


def _read_count_or_flag(read_count: _CellReader, cell: Cell) -> object:
    """Read a count of units, or yes for all of them. So 1 is one unit."""
    return read_count(cell) if any(map(str.isdigit, as_text(cell))) else read_flag(cell)


def _read_choice(choices: tuple[str, ...], cell: Cell) -> str:
    for choice in choices:
        if match_key(choice) == match_key(cell):
            return choice
    raise CellError(f"{quoted(as_text(cell))} is not one of {', '.join(choices)}")
