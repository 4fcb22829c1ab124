"""How to read each column's cells, from its field, its header and the file's other cells."""

import datetime as dt
import re
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

from clearing.documents.clocks import zone_named
from freqclear.files.cells import Cell, CellError, as_text, is_placeholder, key, read_flag
from freqclear.files.errors import FileError, quoted
from freqclear.files.mapping import Column, Mapping
from freqclear.files.marks import unmarked
from freqclear.files.numbers import NumberReader, decimal_marks
from freqclear.files.options import ReadOptions
from freqclear.files.remarks import Figures, Stated
from freqclear.files.sheet import Sheet
from freqclear.files.times import TimeReader, date_order, states_zone
from freqclear.files.units import Conversion, Measure
from freqclear.files.zones import Zones, header_zone, mentions

Reader = Callable[[Cell], object]

# Columns that give one time between them, so that a zone in either header is that of both.
_PARTNERS = {"start": "end", "end": "start", "date": "settlement_period"}
_HOUR_NUMBER = re.compile(r"(?i)(?!.*(half|quarter))(.*hour.*|he|hr)")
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
        named = options.time_zone, options.market_zone
        option, market = (zone_named(name) if name else None for name in named)
        self._zones = Zones(option, market, dates)
        self._remarks = [*sheet.remarks, *mapping.remarks]
        self._figures = {
            column.field.name: Figures(
                self._measure(column), self._header(column), column.sources[0]
            )
            for column in columns
            if column.field.type is float and column.sources
        }
        read = {index for column in columns for index in column.sources}
        unread = {index: x for index, x in enumerate(sheet.headers) if index not in read}
        self._stated = Stated(self._remarks, list(self._figures.values()), unread)
        self._check_numbered_hours()
        self.by_field = {name: self._reader(column) for name, column in self._columns.items()}

    def zone_of(self, field: str) -> dt.tzinfo | None:
        """The zone that the file names for the column, or else the option's or the market's."""
        column = self._columns.get(field)
        return self._time_reader(column).zone if column else self._zones.default

    def _check_numbered_hours(self) -> None:
        column = self._columns.get("settlement_period")
        is_default = "settlement_minutes" not in self._options.model_fields_set
        if column and is_default and _HOUR_NUMBER.fullmatch(self._header(column)):
            message = "it seems to number hours, not half-hours; set the option settlement_minutes"
            raise self._refusal(column, message)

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

    def _measure(self, column: Column) -> Measure:
        return Measure(column.field.name, self._currency, self._options.exchange, in_table=True)

    def _number_reader(self, column: Column) -> NumberReader:
        measure, scale = self._measure(column), self._mapping.scales.get(column.field)
        if not column.from_file:
            return NumberReader(measure, "point", strict=True, scale=scale)
        decimal = self._options.decimal or self._decimals.get(column.field.name)
        reader = NumberReader(measure, decimal, self._options.decimal is not None, scale=scale)
        figures = self._figures.get(column.field.name)
        if figures is None:
            return reader
        try:
            rate = self._stated.rate(figures)
        except CellError as error:
            raise self._refusal(column, str(error)) from None
        plain = self._conversion(column, figures) if scale is None else Conversion()
        return replace(reader, plain=plain, rate=rate)

    def _conversion(self, column: Column, figures: Figures) -> Conversion:
        try:
            found, source = self._stated.conversion(figures)
        except CellError as error:
            advice = f"set the option scale to {column.field.name}=FACTOR, where 1 changes nothing"
            raise self._refusal(column, f"{error}; {advice}") from None
        if source:
            self._tell(figures.header, f"it is read in {source.unit.text}, as {source.remark}")
        return found

    def _time_reader(self, column: Column) -> TimeReader:
        header = self._header(column)
        order: str | None = self._options.date_order
        if order is None and (pattern := _DATE_PATTERN.search(header)):
            order = date_order(column.cells) or pattern.lastgroup
        order = order or date_order(column.cells, self._dates)
        if all(cell == "" or states_zone(cell) for cell in set(column.cells)):
            return TimeReader(order, self._zones.default)
        partner = self._columns.get(_PARTNERS.get(column.field.name, ""))
        own = {*column.sources, *(partner.sources if partner else ())}
        # Settlement periods count from local midnight even where a file's times are in UTC.
        is_date = column.field.type is dt.date
        remarked = [
            each._replace(is_sure=each.is_sure and not (is_date and remark.column is None))
            for remark in self._remarks
            for each in mentions(remark)
            if remark.column in (None, *own) or "time" in remark.text.lower()
        ]
        is_local = "local" in header.lower()
        named = header_zone(header) or ("" if is_local else header_zone(self._header(partner)))
        try:
            zone, notice = self._zones.of_column(named, remarked)
        except CellError as error:
            raise self._refusal(column, str(error)) from None
        if notice:
            self._tell(header, notice)
        return TimeReader(order, zone)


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
