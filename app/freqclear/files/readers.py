"""How to read each column's cells, from its field, its header and the file's other cells."""

import datetime as dt
import re
from collections.abc import Callable, Collection
from fractions import Fraction
from functools import partial

from clearing.documents.clocks import zone_named
from freqclear.files.cells import Cell, CellError, as_text, is_placeholder, key, read_flag
from freqclear.files.errors import FileError, quoted
from freqclear.files.mapping import Column, Mapping
from freqclear.files.marks import unmarked
from freqclear.files.numbers import NumberReader, decimal_marks
from freqclear.files.options import ReadOptions
from freqclear.files.sheet import Sheet
from freqclear.files.times import TimeReader, date_order, states_zone
from freqclear.files.units import Measure
from freqclear.files.zones import header_zone, says_zone

Reader = Callable[[Cell], object]

# Columns that give one time between them, so that a zone in either header is that of both.
_PARTNERS = {"start": "end", "end": "start", "date": "settlement_period"}
_DATE_PATTERN = re.compile(r"(?:(?P<dmy>dd?[-/.]mm?)|(?P<mdy>mm?[-/.]dd?))[-/.]yy", re.IGNORECASE)


class Readers:
    def __init__(
        self,
        sheet: Sheet,
        columns: list[Column],
        mapping: Mapping,
        options: ReadOptions,
        currency: str,
        dates: Collection[dt.date],
    ) -> None:
        self.notices: list[str] = []
        self._sheet, self._mapping, self._options = sheet, mapping, options
        self._currency, self._dates = currency, dates
        self._columns = {column.field.name: column for column in columns}
        self._decimals = _decimal_marks(columns, sheet.grid.delimiter)
        self._zone = zone_named(options.time_zone) if options.time_zone else None
        self.by_field = {name: self._reader(column) for name, column in self._columns.items()}

    def zone_of(self, field: str) -> dt.tzinfo | None:
        """The zone that the column's header names, or else the option's."""
        return (
            self._time_reader(self._columns[field]).zone if field in self._columns else self._zone
        )

    def _reader(self, column: Column) -> Reader:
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
        """As the file has it. A constant such as `{Day} {Hour}` has several."""
        return " ".join(self._sheet.headers[index] for index in column.sources) if column else ""

    def _refusal(self, column: Column, message: str) -> FileError:
        return FileError.of(message, self._sheet.header_row, self._header(column))

    def _tell(self, header: str, message: str) -> None:
        if (notice := f"column {quoted(header)}: {message}") not in self.notices:
            self.notices.append(notice)

    def _number_reader(self, column: Column) -> NumberReader:
        measure = Measure(column.field.name, self._currency)
        scale = self._mapping.scales.get(column.field)
        if not column.from_file:
            return NumberReader(measure, "point", strict=True, scale=scale)
        header, factor = self._header(column), Fraction(1)
        try:
            if scale is None:
                factor = measure.header_factor(header)
            else:
                measure.check_currency(header)
        except CellError as error:
            if scale is None:
                raise self._refusal(column, f"{error}; convert it with the option scale") from None
            self._tell(header, f"{error}, so the scale must include the rate of exchange")
        decimal = self._options.decimal or self._decimals.get(column.field.name)
        return NumberReader(measure, decimal, self._options.decimal is not None, factor, scale)

    def _time_reader(self, column: Column) -> TimeReader:
        header = self._header(column)
        order: str | None = self._options.date_order
        if order is None and (pattern := _DATE_PATTERN.search(header)):
            order = date_order(column.cells) or pattern.lastgroup
        order = order or date_order(column.cells, self._dates)
        if not says_zone(header):
            header = self._header(self._columns.get(_PARTNERS.get(column.field.name, "")))
        try:
            found = header_zone(header, self._zone, self._dates)
        except CellError as error:
            raise self._refusal(column, str(error)) from None
        if found.zone is None:
            return TimeReader(order, None, found.caveat)
        if found.caveat and not all(cell == "" or states_zone(cell) for cell in column.cells):
            self._tell(header, found.caveat)
        return TimeReader(order, found.zone)


def _decimal_marks(columns: list[Column], delimiter: str | None) -> dict[str, str]:
    """For each column, the decimal mark of its own numbers, or else that of the whole file."""
    own = {
        column.field.name: decimal_marks(set(column.cells))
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
    return unmarked(as_text(cell))


def _read_optional_text(cell: Cell) -> str:
    """As a group's name, `N/A` would link every row that meant to have no group."""
    if is_placeholder(text := as_text(cell)):
        raise CellError(f"{quoted(text)} could be a name or mean none; for none, empty the cell")
    return _read_text(cell)


def _read_whole(read: NumberReader, cell: Cell) -> int:
    number = read(cell)
    if not number.is_integer():
        raise CellError(f"{number} is not a whole number")
    return int(number)


def _read_count_or_flag(read_count: Reader, cell: Cell) -> object:
    """1 is one unit, where yes is all of them."""
    return read_count(cell) if any(map(str.isdigit, as_text(cell))) else read_flag(cell)


def _read_choice(choices: tuple[str, ...], cell: Cell) -> str:
    for choice in choices:
        if key(choice) == key(cell):
            return choice
    raise CellError(f"{quoted(as_text(cell))} is not one of {', '.join(choices)}")
