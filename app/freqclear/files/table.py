"""A file's rows and columns, which are read into records once the caller knows which matter."""

import datetime as dt
from collections.abc import Collection, Container, Iterable

from freqclear.files.cells import Cell, CellError, refuse_errors
from freqclear.files.errors import FileError, FileProblem, quoted
from freqclear.files.fields import Field, Vocabulary
from freqclear.files.filters import select
from freqclear.files.limits import MAX_PROBLEMS
from freqclear.files.mapping import Column, Mapping
from freqclear.files.notices import listed, listed_runs
from freqclear.files.options import ReadOptions
from freqclear.files.readers import Readers
from freqclear.files.records import Record, Records
from freqclear.files.sheet import read_sheet
from freqclear.files.spans import SettlementDay, Span, read_spans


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
            [FileProblem(row, None, misfits[row]) for row in wanted.values() if row in misfits],
            self._notices(wanted.values()),
        )
        for column in self._columns:
            self._fill(by_index, column, records)
        return records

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

    def _notices(self, rows: Iterable[int]) -> list[str]:
        """What is hidden is read like the rest: a sum in the workbook would count it too."""
        grid, headers = self._sheet.grid, self._sheet.headers
        notices = [*grid.notices, *self._mapping.notices, *self._readers.notices]
        if hidden_rows := sorted(grid.hidden_rows.intersection(rows)):
            which = "row {} is" if len(hidden_rows) == 1 else "rows {} are"
            notices.append(
                f"{which.format(listed_runs(hidden_rows))} hidden in the workbook, but read like "
                "the rest; to leave a row out, delete it"
            )
        sources = {index for column in self._columns for index in column.sources}
        if hidden := [quoted(headers[index]) for index in sorted(sources & grid.hidden_columns)]:
            which = "column {} is" if len(hidden) == 1 else "columns {} are"
            notices.append(
                f"{which.format(listed(hidden))} hidden in the workbook, but read like the rest; "
                "to leave a column out, name it in the option ignore"
            )
        return notices
