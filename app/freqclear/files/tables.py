"""A table's cells as typed values, with every problem that is found in them."""

import datetime as dt
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Container, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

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
    Column,
    ColumnMapping,
    Field,
    FieldIndex,
    Record,
    Records,
    filter_rows,
    find_column,
)
from freqclear.files.errors import MAX_PROBLEMS, FileError, FileProblem, quoted
from freqclear.files.options import ReadOptions
from freqclear.files.periods import (
    PERIOD_FIELDS,
    TIME_FIELDS,
    PeriodIndex,
    SettlementDay,
    TimeSpan,
    apparent_step,
    extend_by,
    extend_to_neighbours,
    read_spans,
)
from freqclear.files.remarks import NumberColumn, StatedUnits
from freqclear.files.sheets import Sheet, read_sheet
from freqclear.files.times import (
    TimeReader,
    ZoneResolver,
    find_zone_mentions,
    has_time_zone,
    header_zone,
    infer_date_order,
)
from freqclear.files.units import Conversion, Measure, NumberReader, proven_decimal_marks

# MERGED: How to read each column's cells, from its field, its header and the file's other cells.


CellReader = Callable[[Cell], object]

# Columns that give one time between them, so that a zone in either header is that of both.
_PAIRED_FIELDS = {"start": "end", "end": "start", "date": "settlement_period"}
_HOUR_NUMBER = re.compile(r"(?i)(?!.*(half|quarter))(.*hour.*|he|hr)")
_DATE_PATTERN = re.compile(r"(?:(?P<dmy>dd?[-/.]mm?)|(?P<mdy>mm?[-/.]dd?))[-/.]yy", re.IGNORECASE)


class CellReaders:
    def __init__(
        self,
        sheet: Sheet,
        columns: list[Column],
        mapping: ColumnMapping,
        options: ReadOptions,
        currency: str,
        dates: Collection[dt.date],
    ) -> None:
        self.notices: list[str] = []
        self._sheet, self._mapping, self._options = sheet, mapping, options
        self._currency, self._dates = currency, dates
        self._columns = {column.field.name: column for column in columns}
        self._decimals = _decimal_marks_by_field(columns, sheet.grid.delimiter)
        named = options.time_zone, options.market_zone
        option, market = (load_time_zone(name) if name else None for name in named)
        self._zones = ZoneResolver(option, market, dates)
        self._remarks = [*sheet.remarks, *mapping.remarks]
        self._figures = {
            column.field.name: NumberColumn(
                self._measure(column), self._header(column), column.sources[0]
            )
            for column in columns
            if column.field.type is float and column.sources
        }
        read = {index for column in columns for index in column.sources}
        unread = {index: x for index, x in enumerate(sheet.headers) if index not in read}
        self._stated = StatedUnits(self._remarks, list(self._figures.values()), unread)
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

    def _reader(self, column: Column) -> CellReader:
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

    def _conversion(self, column: Column, figures: NumberColumn) -> Conversion:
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
            zone, notice = self._zones.of_column(named, remarked)
        except CellError as error:
            raise self._refusal(column, str(error)) from None
        if notice:
            self._tell(header, notice)
        return TimeReader(order, zone)


def _decimal_marks_by_field(columns: list[Column], delimiter: str | None) -> dict[str, str]:
    """For each column, the decimal mark of its own numbers, or else that of the whole file."""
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
    """As a group's name, `N/A` would link every row that meant to have no group."""
    if is_placeholder(text := as_text(cell)):
        raise CellError(f"{quoted(text)} could be a name or mean none; for none, empty the cell")
    return _read_text(cell)


def _read_whole(read: NumberReader, cell: Cell) -> int:
    number = read(cell)
    if not number.is_integer():
        raise CellError(f"{number} is not a whole number")
    return int(number)


def _read_count_or_flag(read_count: CellReader, cell: Cell) -> object:
    """1 is one unit, where yes is all of them."""
    return read_count(cell) if any(map(str.isdigit, as_text(cell))) else read_flag(cell)


def _read_choice(choices: tuple[str, ...], cell: Cell) -> str:
    for choice in choices:
        if match_key(choice) == match_key(cell):
            return choice
    raise CellError(f"{quoted(as_text(cell))} is not one of {', '.join(choices)}")


# MERGED: A file's rows and columns, which are read into records once the caller knows which matter.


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
        self._mapping = mapping = ColumnMapping(FieldIndex(fields), options)
        self._sheet = sheet = read_sheet(data, options, mapping.recognises)
        self._options = options
        _skip_hidden(sheet, options)
        self._rows = filter_rows(sheet, mapping.conditions, options.date_order, dates)
        self._columns = mapping.columns(sheet, self._rows)
        if not self._rows:
            cause = "no row passes the option where" if sheet.rows else "no rows follow the header"
            raise FileError.of(cause)
        self._readers = CellReaders(sheet, self._columns, mapping, options, currency, dates)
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

    def spans(self, records: list[Record], *, in_sequence: bool = False) -> dict[int, TimeSpan]:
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
        filtering = {find_column(sheet, each.header) for each in self._mapping.conditions}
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


# MERGED: Where in the market each row lies, and how long it holds if it does not say.


PERIOD_FIELD_NAMES = {each.name for each in PERIOD_FIELDS}
# A wrong zone, or a date that is one out, moves a row by no more than this.
_LARGEST_SHIFT = dt.timedelta(days=1)
_ROWS_OF_A_SERIES = 3


@dataclass
class RowPlacement:
    """Rows that follow one another in time and may reach beyond the market, by their numbers."""

    table: TableReader
    schedule: PeriodIndex
    row_minutes: int | None
    inside: dict[int, TimeSpan] = field(default_factory=dict)
    """Those in the market, cut to fit it."""
    outside: dict[int, TimeSpan] = field(default_factory=dict)

    def place(self, records: list[Record], *, in_sequence: bool = True) -> None:
        """One series of rows, whose spacing says how long each holds."""
        schedule, stated = self.schedule, self.table.spans(records, in_sequence=in_sequence)
        # A row that names its periods holds for no others.
        if "periods" in self.table.headers:
            longer = {}
        elif self.row_minutes:
            longer = extend_by(stated, dt.timedelta(minutes=self.row_minutes))
        elif not (longer := extend_to_neighbours(stated, schedule.opens, schedule.closes)):
            inside = {row: span for row, span in stated.items() if schedule.within(span, span)}
            _refuse_longer_rows(self.table, schedule, inside)
        for row, span in stated.items():
            if part := schedule.within(span, longer.get(row, span)):
                self.inside[row] = part
            else:
                self.outside[row] = span

    def check_for_shift(self, covered: Container[str]) -> None:
        """Rows beside the market and periods with none: a wrong date or zone moves every figure."""
        schedule, outside = self.schedule, self.outside
        missed = [name for name in schedule.ids if name not in covered]
        covers_none = len(missed) == len(schedule.ids)
        earliest, latest = schedule.opens - _LARGEST_SHIFT, schedule.closes + _LARGEST_SHIFT
        has_near_rows = any(earliest <= span.edges[0] <= latest for span in outside.values())
        if not (outside and missed and (covers_none or has_near_rows)):
            return
        message = (
            f"{len(outside):,} rows lie outside the market's time, yet {len(missed):,} of its "
            f"periods have no row, from {missed[0]!r} on; check the dates and the option "
            "time_zone, and whether the times are starts or ends"
        )
        problems = [FileProblem(None, None, message)]
        if covers_none:  # The other rows are all that there is, so their faults may be the cause.
            problems += [FileProblem(row, None, s.doubt) for row, s in outside.items() if s.doubt]
        raise FileError(problems)


def place_offers(
    table: TableReader, schedule: PeriodIndex, records: list[Record], row_minutes: int | None
) -> dict[int, TimeSpan]:
    """When each row of offers is, by its number.

    An offer may be meant for every second period, so rows hold until the next only if the file's,
    or a provider's, then fill the whole market.
    Raises FileError for other rows that look longer than a period.
    """
    spans = table.spans(records)
    timed = [record for record in records if record.row in spans and "periods" not in record.values]
    every = {record.row: spans[record.row] for record in timed}
    if row_minutes:
        return spans | extend_by(every, dt.timedelta(minutes=row_minutes))
    is_series = len(set(every.values())) >= _ROWS_OF_A_SERIES
    is_all_longer = is_series and _is_longer_than_periods(
        apparent_step(every.values()), schedule, every
    )
    for rows in [timed] if is_all_longer else _group_records(timed, "provider"):
        own = {record.row: spans[record.row] for record in rows}
        longer = extend_to_neighbours(own, schedule.opens, schedule.closes)
        starts, ends = ({getattr(x, edge) for x in longer.values()} for edge in ("start", "end"))
        step = apparent_step(own.values())
        if starts ^ ends == {schedule.opens, schedule.closes} and _is_longer_than_periods(
            step, schedule, own
        ):
            spans |= longer
        else:
            _refuse_longer_rows(table, schedule, own)
        # One file may have a product by the quarter-hour beside another by the hour.
        for alike in _group_records(rows, "provider", "kind", "product"):
            part = {record.row: own[record.row] for record in alike}
            is_series = len(set(part.values())) >= _ROWS_OF_A_SERIES
            if is_series and apparent_step(part.values()) not in (None, step):
                _refuse_longer_rows(table, schedule, part)
    return spans


def _group_records(records: list[Record], *fields: str) -> list[list[Record]]:
    groups = defaultdict(list)
    for record in records:
        groups[tuple(map(record.values.get, fields))].append(record)
    return list(groups.values())


def _is_longer_than_periods(
    step: dt.timedelta | None, schedule: PeriodIndex, spans: dict[int, TimeSpan]
) -> bool:
    """Whether it is longer than the periods that these rows fall in."""
    periods = filter(None, (schedule.within(span, span) for span in set(spans.values())))
    lengths = [each.edges[-1] - each.edges[0] for each in periods if not each.doubt]
    return bool(step and lengths and step > max(lengths))


def _refuse_longer_rows(
    table: TableReader, schedule: PeriodIndex, spans: dict[int, TimeSpan]
) -> None:
    step = apparent_step(spans.values())
    # A time in doubt is refused with its own cause, and may be why the rows seem to leave a gap.
    if (
        step
        and _is_longer_than_periods(step, schedule, spans)
        and not any(x.doubt for x in spans.values())
    ):
        row, minutes = min(spans), step // dt.timedelta(minutes=1)
        message = (
            f"the rows are {minutes} minutes apart, which is longer than a period, and do not say "
            "how long they hold; give each a start and an end, or set the option row_minutes"
        )
        raise FileError.of(message, row, table.headers.get(spans[row].field))
