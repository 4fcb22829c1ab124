"""A table to typed values, by field."""

import datetime as dt
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from app.files import cells
from app.files.cells import Cell, CellError, as_text, key
from app.files.errors import FileError, FileProblem, quoted
from app.files.fields import Field, Vocabulary, split_unit
from app.files.filters import select
from app.files.limits import MAX_PROBLEMS
from app.files.mapping import Column, Mapping
from app.files.numbers import NumberReader, decimal_marks
from app.files.options import ReadOptions
from app.files.sheet import Sheet, read_sheet
from app.files.times import TimeReader, date_order
from app.files.units import Measure

_SAYS_UTC = re.compile(r"(?<![a-z])utc(?![a-z]|\s*[-+]\s*\d)", re.IGNORECASE)


class Record(NamedTuple):
    row: int
    values: dict[str, Any]
    """By field. Empty and unreadable cells are left out."""
    unreadable: list[str]
    """The fields whose cells are already among the problems."""


@dataclass(frozen=True)
class Records:
    """The rows of a table. The caller adds its own problems, so that all are told at once."""

    rows: list[Record]
    headers: dict[str, str]
    problems: list[FileProblem]

    def __iter__(self) -> Iterator[Record]:
        for record in self.rows:
            if len(self.problems) > MAX_PROBLEMS:
                return
            yield record

    def report(self, row: int, field: str | None, message: str) -> None:
        self.problems.append(FileProblem(row, field and self.headers.get(field, field), message))

    def report_invalid(self, record: Record, error: ValidationError, skip: int = 0) -> None:
        """`skip` is how many parts of each error's location come before the field."""
        for detail in error.errors(include_url=False, include_input=False):
            parts = [str(part) for part in detail["loc"][skip:]]
            paths = [".".join(parts[:length]) for length in range(len(parts), 0, -1)]
            field = next((path for path in paths if path in self.headers), ".".join(parts))
            message = _MESSAGES.get(detail["type"], detail["msg"].removeprefix("Value error, "))
            if field not in record.unreadable and (field or not record.unreadable):
                self.report(record.row, field or None, message)

    def raise_problems(self) -> None:
        if self.problems:
            raise FileError(self.problems)


_MESSAGES = {
    "missing": "a value is required",
    "extra_forbidden": "does not apply to this kind of offer; empty the cell",
}


def read_records(
    data: bytes,
    fields: Iterable[Field],
    options: ReadOptions,
    *,
    currency: str = "",
    dates: Collection[dt.date] = (),
) -> Records:
    """Read CSV or xlsx. `dates` are those expected, which can settle whether 01/02 is February."""
    mapping = Mapping(Vocabulary(fields), options)
    sheet = read_sheet(data, options, mapping.recognises)
    rows = select(sheet, mapping.conditions, options.date_order, dates)
    columns = mapping.columns(sheet, rows)
    if not rows and not sheet.problems:
        cause = "no row passes the option where" if sheet.rows else "no rows follow the header"
        raise FileError.of(cause)
    records = Records(
        [Record(row.number, {}, []) for row in rows],
        {column.field.name: column.header for column in columns},
        list(sheet.problems),
    )
    readers = _Readers(sheet, mapping, options, _decimal(sheet, columns), currency, dates)
    for column in columns:
        _fill(records, column, readers.of(column))
    return records


def _fill(records: Records, column: Column, read: Callable[[Cell], object]) -> None:
    name = column.field.name
    known: dict[Cell, object] = {}
    reported = 0
    for record, cell in zip(records.rows, column.cells, strict=True):
        if cell == "":
            continue
        if cell not in known:
            try:
                cells.refuse_errors(cell)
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


def _decimal(sheet: Sheet, columns: list[Column]) -> dict[str, str]:
    """For each column, the decimal mark of its own numbers, or else that of the whole file."""
    own = {
        column.field.name: decimal_marks(set(column.cells))
        for column in columns
        if column.field.type is float and column.from_file
    }
    overall: set[str] = set().union(*own.values())
    if not overall and sheet.delimiter == ",":
        # Here 1.234 is plain CSV. A quoted "1,234" stays in doubt.
        plain = [c for c in columns if not any("," in as_text(cell) for cell in set(c.cells))]
        return {column.field.name: "point" for column in plain}
    shown = {name: marks or overall for name, marks in own.items()}
    return {name: min(marks) for name, marks in shown.items() if len(marks) == 1}


@dataclass(frozen=True)
class _Readers:
    """Chooses how to read each column's cells."""

    sheet: Sheet
    mapping: Mapping
    options: ReadOptions
    decimals: dict[str, str]
    currency: str
    dates: Collection[dt.date]

    def of(self, column: Column) -> Callable[[Cell], object]:
        field = column.field
        if field.type is float:
            return self._numbers(column)
        if field.type is int:
            return lambda cell: _whole(NumberReader(Measure(field.name))(cell))
        if field.type is bool:
            return cells.read_flag
        if field.type is dt.date:
            return self._times(column).date
        if field.type is dt.datetime:
            return self._times(column).instant
        if field.choices:
            return lambda cell: _choose(cell, field.choices)
        return as_text if field.required else cells.read_optional_text

    def _numbers(self, column: Column) -> NumberReader:
        measure = Measure(column.field.name, self.currency)
        scale = self.mapping.scales.get(column.field)
        if not column.from_file:
            return NumberReader(measure, "point", strict=True, scale=scale)
        has_unit = scale is None and key(column.header) != key(column.field.name)
        try:
            factor = measure.factor(split_unit(column.header)[1]) if has_unit else Fraction(1)
        except CellError as error:
            message = f"{error}; convert it with the option scale"
            raise FileError.of(message, self.sheet.header_row, column.header) from None
        decimal = self.options.decimal or self.decimals.get(column.field.name)
        return NumberReader(measure, decimal, self.options.decimal is not None, factor, scale)

    def _times(self, column: Column) -> TimeReader:
        order = self.options.date_order or date_order(column.cells, self.dates)
        if _SAYS_UTC.search(column.header):
            return TimeReader(order, dt.UTC)
        zone = self.options.time_zone
        return TimeReader(order, ZoneInfo(zone) if zone else None)


def _whole(number: float) -> int:
    if not number.is_integer():
        raise CellError(f"{number} is not a whole number")
    return int(number)


def _choose(cell: Cell, choices: tuple[str, ...]) -> str:
    for choice in choices:
        if key(choice) == key(cell):
            return choice
    raise CellError(f"{quoted(as_text(cell))} is not one of {', '.join(choices)}")


def nested(values: dict[str, Any]) -> dict[str, Any]:
    """`{"response.max_mw": 5}` as `{"response": {"max_mw": 5}}`."""
    document = {name: value for name, value in values.items() if "." not in name}
    for name in sorted(values.keys() - document.keys(), key=list(values).index):
        outer, _, inner = name.partition(".")
        if not isinstance(document.setdefault(outer, {}), dict):
            raise CellError(f"give {outer} or {name}, not both")
        document[outer][inner] = values[name]
    return document
