"""A table of a time and some numbers in each of millions of rows, as arrays.

`TableReader` finds the header, the units, the decimal mark and the time zone in a sample of the
rows. Plain cells are then converted a block at a time, and any others by its own readers.
"""

import datetime as dt
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import compress
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from clearing.documents.names import strip_blanks
from clearing.model.arrays import Floats, Indices
from freqclear.files.cells import (
    Cell,
    CellError,
    Row,
    as_text,
    is_placeholder,
    refuse_error_cell,
)
from freqclear.files.columns import Column, Field, filter_rows
from freqclear.files.decoding import ZIP_SIGNATURES, Source, read_source, unpack
from freqclear.files.errors import MAX_READINGS_BYTES, FileError, FileProblem, quoted
from freqclear.files.long_csv import LongCsv
from freqclear.files.options import ReadOptions
from freqclear.files.sheets import (
    HeaderFinder,
    Sheet,
    find_misaligned_rows,
    is_aside,
    read_sheet,
    split_at_header,
    states_unit_or_zone,
)
from freqclear.files.tables import TableReader
from freqclear.files.times import Interval
from freqclear.files.timestamps import TimestampReader, Timestamps
from freqclear.files.units import NumberReader, split_unit

_TIME = Field(
    "time",
    dt.datetime,
    required=True,
    aliases=("timestamp", "datetime", "dtm", "ts", "t", "measurement time"),
)
_DATE = Field("date", dt.date)
# Great Britain's published record has these headers. It is in UTC all year, but does not say so.
_GB_FREQUENCY_HEADERS = ["dtm", "f"]

ALLOW_GAPS = "to count such rows as gaps, set the option gaps to allow"
MOST_PROBLEMS = 20
"""A recorder repeats its fault in thousands of rows, so only this many are listed."""

# Searching notes for units and zones is slow.
_LONGEST_NOTE, _MOST_NOTES_LENGTH = 500, 200_000
_PLAIN_CHARACTERS = b"0123456789+-eE \n"
_SWAPPED_MARKS = str.maketrans(",.", ".,")
_GROUPED_LINES = re.compile(r"(?:-?(?:[1-9]\d{0,2}(?:,\d{3})+|\d*)(?:\.\d+)?\n)*+")
_HAS_DATE = re.compile(r"[^:]{5}")  # A time of day alone has a colon sooner.
_LOOKS_LIKE_TIME = re.compile(r".*\d:\d\d.*|[12]\d{9,}(\.\d+)?")
_USE_THE_ORIGINAL = "send the logger's own file, or format the column in full before saving it"
_INCOMPLETE_TIMES = {
    r"(\S+ )?\d\d:\d\d[.,]\d": f"has lost its hour in a spreadsheet; {_USE_THE_ORIGINAL}",
    r"\d[.,]\d{1,6}E\+\d\d": f"has been rounded in a spreadsheet; {_USE_THE_ORIGINAL}",
    r"\d\d?:\d\d[^-/]*": "has no date; add a column date, or give date in the option constant",
}
# This many figures show how a logger writes a column.
_ENOUGH_FIGURES = 20

T = TypeVar("T")


class Columns(NamedTuple):
    """A table's rows, in the file's order."""

    rows: Indices
    times: Timestamps
    numbers: dict[str, Floats]
    """By field. A reading that is missing is NaN."""


class LongTableReader(TableReader):
    """Reads a column `time`, perhaps with a `date` beside it, and a column for each of `numbers`.

    The numbers of the fields in `ungrouped` are under 1,000, so 49,995 has a decimal comma.
    """

    # Every field is required, so a column that is skipped cannot be a misspelt one.
    _skips_unknown_columns = True

    def __init__(
        self,
        source: Source,
        numbers: Sequence[Field],
        options: ReadOptions,
        *,
        market_zone: str | None,
        dates: Collection[dt.date],
        ungrouped: Collection[str] = (),
    ) -> None:
        self._csv: LongCsv | None = None
        self._dates, self._ungrouped = dates, ungrouped
        fields = [_TIME, _DATE, *numbers]
        super().__init__(source, fields, options, market_zone=market_zone, dates=dates)
        self.notices = [*self._sheet.grid.notices, *self._readers.notices]
        self._problems: list[FileProblem] = []
        # The rows before the data come again where files were joined end to end.
        first_row = self._sheet.rows[0].number
        self._asides = {tuple(x.cells) for x in self._sheet.grid.rows if x.number < first_row}
        self._remarks_seen = {remark.text for remark in self._mapping.remarks}
        self._remarks_length = 0
        self._timestamps = TimestampReader(self._read_minute)
        self._read_date = cache(self._readers.by_field.get("date", str))
        self._number_readers = {
            column.field.name: self._number_reader(column)
            for column in self._columns
            if column.field.type is float
        }
        self._refuse_unstated_unit()
        self._refuse_cut_figure()

    def columns(self) -> Columns:
        """Read every row, once. Raises `FileError`, with the first few problems."""
        blocks = [self._convert(rows) for rows in self._blocks() if rows]
        self._raise_problems()
        self._csv = None  # Joining the blocks takes as much memory again as they do.
        if (zone := self._timestamps.named_zone) and not self.options.time_zone:
            self.notices.append(
                f"times with no zone were read as {zone}; if they are in another zone, such as "
                "UTC, set the option time_zone"
            )
        rows, times, numbers = zip(*blocks, strict=True)
        return Columns(
            np.concatenate(rows),
            Timestamps.join(times),
            {name: np.concatenate([each[name] for each in numbers]) for name in numbers[0]},
        )

    # Finding the rows of data

    def _read_sheet(self, source: Source) -> Sheet:
        data = unpack(read_source(source, MAX_READINGS_BYTES), MAX_READINGS_BYTES)
        recognises = self._mapping.recognises
        if data.startswith(ZIP_SIGNATURES):
            sheet = read_sheet(data, self.options, recognises, keeps_milliseconds=True)
        else:
            finder = HeaderFinder(recognises)
            self._csv = LongCsv(data, self.options.encoding, finder)
            grid = self._csv.sample()
            sheet = split_at_header(grid, finder.find_header(grid.rows, is_filtered=False))
        if sheet.headers == _GB_FREQUENCY_HEADERS and not self.options.time_zone:
            self.options = self.options.model_copy(update={"time_zone": "UTC"})
        self._find_unnamed_times(sheet)
        return sheet

    def _find_unnamed_times(self, sheet: Sheet) -> None:
        """If no header names `time`, take the only column that holds times, such as `Date`."""
        mapping = self._mapping
        named = *mapping.headers, *mapping.constants, *map(mapping.field_index.find, sheet.headers)
        last_row = zip(sheet.headers, sheet.rows[-1].cells if sheet.rows else (), strict=False)
        timed = [header for header, cell in last_row if _LOOKS_LIKE_TIME.fullmatch(as_text(cell))]
        if _TIME not in named and len(timed) == 1 and timed[0] not in mapping.ignored:
            mapping.headers[_TIME], mapping.ignored = timed[0], [*mapping.ignored, *timed]

    def _refuse_unstated_unit(self) -> None:
        """Beside `Power (kW)`, a bare `Baseline` may be in kW too."""
        readers = self._number_readers
        converted = [self.headers[name] for name, x in readers.items() if x.plain.factor != 1]
        for column in self._columns if converted else ():
            reader = readers.get(column.field.name)
            is_bare = column.from_file and not split_unit(column.header)[1]
            if reader and is_bare and reader.plain.factor == 1 and reader.scale is None:
                message = f"it states no unit, but {quoted(converted[0])} does; add its own"
                raise FileError.of(message, self._sheet.header_row, column.header)

    def _refuse_cut_figure(self) -> None:
        """Refuse a file that stops part of the way through a figure, as -1 is a part of -10.5."""
        row = self._sheet.grid.rows[-1]
        if not (self._csv and self._csv.ends_mid_line and row is self._rows[-1]):
            return
        for column in self._columns:
            is_last = column.field.type is float and column.sources == (len(row.cells) - 1,)
            if is_last and _is_cut_short(list(map(as_text, column.cells))):
                message = (
                    f"the file seems to be cut short in {quoted(row.cells[-1])}; send all of it, "
                    "or end the row with a line break if it is whole"
                )
                raise FileError.of(message, row.number, column.header)

    def _blocks(self) -> Iterator[list[Row]]:
        """Yield the rows of data that pass the option `where`."""
        sheet, numbers = self._sheet, {row.number for row in self._rows}
        self._problems += [
            *(
                FileProblem(row, None, text)
                for row, text in sheet.misfits.items()
                if row in numbers
            ),
            *self._hidden_cell_problems(numbers),
            *self._stale_formula_problems(numbers),
        ]
        self._raise_problems()
        if self._csv is None:
            yield self._rows
            return
        sampled_asides = {row.number for row in sheet.grid.rows} - {x.number for x in sheet.rows}
        for block in self._csv.blocks(after_row=sheet.header_row):
            rows = self._data_rows(block, sampled_asides)
            if self._mapping.filters:
                trimmed = replace(sheet, rows=list(map(_trimmed, rows)))
                rows = filter_rows(
                    trimmed, self._mapping.filters, self.options.date_order, self._dates
                )
            yield rows
            self._raise_problems()

    def _data_rows(self, block: list[Row], sampled_asides: set[int]) -> list[Row]:
        """Drop empty rows, notes and repeated headers. Most rows are plainly none of those."""
        usual = self._rows[0].cells
        width, length = len(self._sheet.headers), len(usual)
        # A row is plainly data if it is as long as the first, and has a figure where that has.
        probe = next((at for at, cell in enumerate(usual) if as_text(cell)[:1].isdigit()), 0)
        cells = cast(list[list[str]], list(map(attrgetter("cells"), block)))
        if set(map(len, cells)) == {length} == {width}:
            probed = list(map(itemgetter(probe), cells))
            if min(probed) >= "-0" and max(probed) < ":":
                return block
        is_data = [len(each) == length and "-0" <= each[probe] < ":" for each in cells]
        if length > width:
            is_data = [fits and not any(x[width:]) for fits, x in zip(is_data, cells, strict=True)]
        for index in np.flatnonzero(np.logical_not(is_data)).tolist():
            row = block[index]
            if any(row.cells) and row.number not in sampled_asides:
                is_data[index] = self._is_data(_trimmed(row))
        return list(compress(block, is_data))

    def _is_data(self, row: Row) -> bool:
        width, delimiter = len(self._sheet.headers), self._sheet.grid.delimiter
        if not any(row.cells) or tuple(row.cells) in self._asides:
            return False
        text = " ".join(map(as_text, row.cells))
        if len(text) <= _LONGEST_NOTE and is_aside(row, width):
            self._check_late_remark(text, f"row {row.number}")
            self._asides.add(tuple(row.cells))
            return False
        misfit = find_misaligned_rows([self._rows[0], row], width, delimiter).get(row.number)
        if misfit:
            self._problems.append(FileProblem(row.number, None, misfit))
        return not misfit

    def _check_late_remark(self, text: str, place: str) -> None:
        """Refuse a unit or a zone that the sample missed, as earlier rows were read without it."""
        self._remarks_length += len(text)
        if self._remarks_length > _MOST_NOTES_LENGTH:
            raise FileError.of(
                f"the notes among the readings are over the limit of {_MOST_NOTES_LENGTH:,} "
                "characters; delete them, or name their column in the option ignore"
            )
        if states_unit_or_zone(text):
            raise FileError.of(
                f"{place} says {quoted(text)}, which may hold for some rows only; state each unit "
                "and time zone once, in the header"
            )

    # Converting their cells

    def _convert(self, rows: list[Row]) -> Columns:
        mapping = self._mapping
        mapping.remarks.clear()
        cells = {each.field.name: each.cells for each in mapping.columns(self._sheet, rows)}
        for remark in mapping.remarks:
            if (text := remark.text.strip()) not in self._remarks_seen:
                self._check_late_remark(text, remark.place)
                self._remarks_seen.add(text)
        numbers = np.array([row.number for row in rows])
        return Columns(
            numbers,
            self._times(numbers, cells),
            {name: self._numbers(numbers, name, cells[name]) for name in self._number_readers},
        )

    def _times(self, rows: Indices, cells: dict[str, list[Cell]]) -> Timestamps:
        texts = self._as_texts(cells["time"])
        if "date" in cells:
            days = self._read_each(rows, "date", self._as_texts(cells["date"]), self._day, "")
            self._raise_problems()
            texts = [
                x if _HAS_DATE.match(x) else f"{day} {x}"
                for day, x in zip(days, texts, strict=True)
            ]
        with suppress(CellError):
            return self._timestamps.read(texts)
        each = self._read_each(rows, "time", texts, lambda x: self._timestamps.read([x]), None)
        self._raise_problems()
        return Timestamps.join(filter(None, each))

    def _day(self, cell: str) -> str:
        return str(self._read_date(cell))

    def _read_minute(self, text: str) -> dt.datetime:
        if not text:
            raise CellError("a value is required")
        for pattern, fault in _INCOMPLETE_TIMES.items():
            if re.fullmatch(pattern, text):
                raise CellError(f"{quoted(text)} {fault}")
        interval = cast(Interval, self._readers.by_field["time"](text))
        if interval.problem or interval.end or interval.is_marked_dst or not interval.start:
            raise CellError(
                interval.problem or f"{quoted(text)} is not a time such as 2027-01-31T23:00:00.05Z"
            )
        return interval.start

    def _number_reader(self, column: Column) -> NumberReader:
        reader = cast(NumberReader, self._readers.by_field[column.field.name])
        if reader.decimal is None and column.field.name in self._ungrouped and reader(1.0) == 1:
            has_comma = any("," in as_text(cell) for cell in column.cells)
            return replace(reader, decimal="comma" if has_comma else "point")
        return reader

    def _numbers(self, rows: Indices, field: str, cells: list[Cell]) -> Floats:
        reader = self._number_readers[field]
        if self.options.gaps == "allow":
            cells = ["" if _is_no_reading(cell) else cell for cell in cells]
        plain = _plain_numbers(cast(list[str], cells), reader.decimal) if self._csv else None
        if plain is not None:
            return plain * reader(1.0)  # That is the factor of the column's unit.

        @cache
        def read(cell: Cell) -> float:
            if cell == "":
                return np.nan
            if _is_no_reading(cell):
                raise CellError(f"{quoted(cell)} is not a number; {ALLOW_GAPS}")
            refuse_error_cell(cell)
            return reader(cell)

        return np.array(self._read_each(rows, field, cells, read, np.nan))

    def _read_each(
        self, rows: Indices, field: str, cells: Sequence[Cell], read: Callable[[Any], T], bad: T
    ) -> list[T]:
        """Read cells one by one. One that cannot be read is a problem, and becomes `bad`."""
        values = []
        for row, cell in zip(rows.tolist(), cells, strict=True):
            try:
                values.append(read(strip_blanks(cell) if isinstance(cell, str) else cell))
            except CellError as error:
                self._problems.append(FileProblem(row, self.headers[field], str(error)))
                values.append(bad)
        return values

    def _as_texts(self, cells: list[Cell]) -> list[str]:
        return cast(list[str], cells) if self._csv else list(map(as_text, cells))

    def _raise_problems(self) -> None:
        if self._problems:
            raise first_problems(self._problems)


def first_problems(problems: Sequence[FileProblem]) -> FileError:
    """Make the error for a file's earliest problems."""
    error = FileError(sorted(problems, key=lambda each: each.place)[:MOST_PROBLEMS])
    if len(problems) > MOST_PROBLEMS:
        note = f"only the first {MOST_PROBLEMS} problems are listed"
        error.problems.append(FileProblem(None, None, note))
    return error


def _plain_numbers(cells: list[str], decimal: str | None) -> Floats | None:
    """Convert cells that are empty or numbers with no unit. Return None if there are any others."""
    written = text = "\n".join(cells)
    if decimal == "comma":
        text = text.translate(_SWAPPED_MARKS)
    if decimal and "," in text and _GROUPED_LINES.fullmatch(f"{text}\n"):
        text = text.replace(",", "")
    if text.encode().translate(None, _PLAIN_CHARACTERS + (b"." if decimal else b"")):
        return None
    if text != written:
        cells = text.split("\n")
    try:
        return np.array([cell or "nan" for cell in cells] if "" in cells else cells, float)
    except ValueError:
        return None


def _is_cut_short(figures: list[str]) -> bool:
    """Whether the last lacks decimals that all the others have, or is a part of a steady figure."""
    *earlier, last = figures
    if len(earlier) < _ENOUGH_FIGURES or not any(map(str.isdigit, last)):
        return False
    *usual, own = (len(x.replace(",", ".").partition(".")[2]) for x in figures)
    lacks_decimals = own < min(usual) and (own == 0 or len(set(usual)) == 1)
    is_part = all(x.startswith(last) and x != last for x in earlier[-_ENOUGH_FIGURES:])
    return lacks_decimals or is_part


def _is_no_reading(cell: Cell) -> bool:
    return isinstance(cell, str) and is_placeholder(cell.strip().removeprefix("#"))


def _trimmed(row: Row) -> Row:
    return Row(row.number, [strip_blanks(as_text(cell)) for cell in row.cells])
