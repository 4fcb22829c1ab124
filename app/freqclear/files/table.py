"""A file's rows and columns, which are read into records once the caller knows which matter."""

import datetime as dt
from collections.abc import Collection, Container, Iterable, Iterator

from freqclear.files.cells import Cell, CellError, as_text, refuse_errors
from freqclear.files.errors import FileError, FileProblem
from freqclear.files.fields import Field, Vocabulary
from freqclear.files.filters import select
from freqclear.files.limits import MAX_PROBLEMS
from freqclear.files.mapping import Column, Mapping, locate
from freqclear.files.options import ReadOptions
from freqclear.files.readers import Readers
from freqclear.files.records import Record, Records
from freqclear.files.sheet import Sheet, read_sheet
from freqclear.files.spans import TIME_FIELDS, SettlementDay, Span, read_spans

_HIDDEN = "the {0} is hidden; show it, delete it, or set the option hidden_{0}s to read or skip"
_STALE = (
    "the formula's stored result may be out of date, as the workbook was saved without "
    "calculating; recalculate it and save it, or set the option formulas to stored"
)


class TableReader:
    """CSV or xlsx. Only the rows that are read are judged: not those left out or skipped."""

    def __init__(
        self,
        data: bytes,
        fields: Iterable[Field],
        options: ReadOptions,
        *,
        currency: str = "",
        dates: Collection[dt.date] = (),
    ) -> None:
        """`dates` are those expected, which can settle whether 01/02 is February."""
        self._mapping = mapping = Mapping(Vocabulary(fields), options)
        self._sheet = sheet = read_sheet(data, options, mapping.recognises)
        self._options = options
        _skip_hidden(sheet, options)
        self._rows = select(sheet, mapping.conditions, options.date_order, dates)
        self._columns = mapping.columns(sheet, self._rows)
        if not self._rows:
            cause = "no row passes the option where" if sheet.rows else "no rows follow the header"
            raise FileError.of(cause)
        self._readers = Readers(sheet, self._columns, mapping, options, currency, dates)
        self.headers = {column.field.name: column.header for column in self._columns}
        self._settlement = SettlementDay(self._readers.zone_of("date"), options.settlement_minutes)

    def peek(self, fields: Container[str]) -> list[Record]:
        """These fields of every row, as far as they can be read. Nothing is judged."""
        by_index = {index: Record(row.number, {}, []) for index, row in enumerate(self._rows)}
        unheard = Records([], {}, [], [])
        for column in self._columns:
            if column.field.name in fields:
                self._fill(by_index, column, unheard)
        return list(by_index.values())

    def records(self, skipped: Container[int] = ()) -> Records:
        """Every row but those with these numbers."""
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
                *self._hidden(set(wanted.values())),
                *self._stale(set(wanted.values())),
            ],
            [*self._sheet.grid.notices, *self._mapping.notices, *self._readers.notices],
        )
        for column in self._columns:
            self._fill(by_index, column, records)
        return records

    def texts_in(self, rows: Container[int]) -> set[str]:
        """What these rows hold, for one whose cells may not be under their headers."""
        return {as_text(cell) for row in self._rows if row.number in rows for cell in row.cells}

    def spans(self, records: list[Record], *, in_sequence: bool = False) -> dict[int, Span]:
        """When each of these rows is. See `read_spans`."""
        return read_spans(
            records, self._settlement, needs_start="start" in self.headers, in_sequence=in_sequence
        )

    def _fill(self, by_index: dict[int, Record], column: Column, records: Records) -> None:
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
                    refuse_errors(cell)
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

    def _hidden(self, rows: set[int]) -> Iterator[FileProblem]:
        """Its sender may have hidden a row to drop it, or only to see the others better."""
        sheet = self._sheet
        if self._options.hidden_rows is None:
            for row in sorted(sheet.grid.hidden_rows & rows):
                yield FileProblem(row, None, _HIDDEN.format("row"))
        if self._options.hidden_columns is None:
            for index in sorted(sheet.grid.hidden_columns & self._sources):
                if any(row.cells[index] != "" for row in self._rows if row.number in rows):
                    message = _HIDDEN.format("column")
                    yield FileProblem(sheet.header_row, sheet.headers[index], message)

    def _stale(self, rows: set[int]) -> Iterator[FileProblem]:
        """A formula in the option `where`, or in a time, also decides if its row is left out."""
        sheet = self._sheet
        if self._options.formulas == "stored" or not sheet.grid.stale_formulas:
            return
        filtering = {locate(sheet, each.header) for each in self._mapping.conditions}
        times = {field.name for field in TIME_FIELDS}
        timing = {i for each in self._columns if each.field.name in times for i in each.sources}
        every, passing = ({row.number for row in each} for each in (sheet.rows, self._rows))
        judged = (
            dict.fromkeys(self._sources, rows)
            | dict.fromkeys(timing, passing)
            | dict.fromkeys(filtering, every)
        )
        for row, index in sorted(sheet.grid.stale_formulas):
            if row in judged.get(index, ()):
                yield FileProblem(row, sheet.headers[index], _STALE)

    @property
    def _sources(self) -> set[int]:
        """The indexes of the columns that are read."""
        return {index for column in self._columns for index in column.sources}


def _skip_hidden(sheet: Sheet, options: ReadOptions) -> None:
    """Take out what the options say to skip. A hidden title or row of units still counts."""
    if options.hidden_rows == "skip" and sheet.rows:
        sheet.rows[:] = [row for row in sheet.rows if row.number not in sheet.grid.hidden_rows]
        if not sheet.rows:
            raise FileError.of("every row is hidden, and the option hidden_rows skips them")
    if options.hidden_columns == "skip":
        for index in sheet.grid.hidden_columns.intersection(range(len(sheet.headers))):
            sheet.headers[index] = ""
            for row in sheet.rows:
                row.cells[index] = ""
