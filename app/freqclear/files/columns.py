"""Which column fills each field of a document, and which rows are read."""

import datetime as dt
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from difflib import get_close_matches
from fractions import Fraction
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import AwareDatetime, BaseModel

from freqclear.files.cells import (
    UNCALCULATED,
    Cell,
    CellError,
    Row,
    as_text,
    is_error_cell,
    match_key,
    refuse_error_cell,
    unescape_cell,
)
from freqclear.files.errors import FileError, FileProblem, quoted
from freqclear.files.options import ReadOptions
from freqclear.files.remarks import Remark
from freqclear.files.sheets import Sheet
from freqclear.files.times import TimeReader, find_zone_mentions, infer_date_order, split_time_zone
from freqclear.files.units import (
    Measure,
    NumberReader,
    field_unit,
    field_units_for,
    is_unit,
    split_unit,
)


@dataclass(frozen=True)
class Field:
    """A field of a document that a table's column can fill."""

    name: str
    """Dots lead into nested objects, as in `response.max_mw`."""
    type: type
    """str, float, int, bool, date or datetime."""
    required: bool = False
    aliases: tuple[str, ...] = ()
    choices: tuple[str, ...] = ()
    keyed: bool = False
    """Whether it takes a column for each key, as in `losses_mw.nuclear`."""
    may_be_flag: bool = False
    """Whether it is a count that may also be yes or no."""
    may_be_total: bool = False
    """Whether `total` is an ordinary value of it, which does not mark a last row of totals."""
    opt_in: bool = False
    """In another system's layout, a column of this name is read only if an option asks for it."""
    notice_if_matched: bool = False
    """In another system's layout, a column that is read as it by its header alone gets a notice."""
    notice_if_similar: bool = False
    """In another system's layout, a header that resembles its name gets a notice, not a refusal."""
    series_header: str = ""
    """The header that stands for it in options and messages, if it is a series of power."""

    @property
    def option_name(self) -> str:
        return self.series_header or self.name

    def for_key(self, name: str) -> "Field":
        """Make the field for one key, which a header such as `Loss nuclear (MW)` also names."""
        ending = field_unit(self.name) or ""
        stem = self.name.removesuffix(f"_{ending}")
        stems = {stem, stem.removesuffix("es")}
        aliases = [f"{a} {b} {ending}" for s in stems for a, b in ((s, name), (name, s))]
        return replace(self, name=f"{self.name}.{name}", aliases=tuple(aliases), keyed=False)


TIME_FIELDS = (
    Field("start", dt.datetime, aliases=("period start",)),
    Field("end", dt.datetime, aliases=("period end",)),
    Field("date", dt.date, aliases=("settlement date",)),
    Field("settlement_period", int),
    Field("repeated_hour", bool, aliases=("repeated hour flag", "dst flag")),
)
"""The columns in which any table may give a row's time."""


def fields_of(*models: type[BaseModel]) -> list[Field]:
    """List the fields of any of these models. One is required if all of them require it."""
    merged: dict[tuple[str, bool], Field] = {}
    for model in models:
        for field in _flatten_model(model, ""):
            earlier = merged.get((field.name, field.keyed))
            merged[field.name, field.keyed] = replace(
                field,
                choices=(earlier.choices if earlier else ()) + field.choices,
                may_be_flag=field.type is int and earlier is not None and earlier.type is bool,
                required=not field.keyed and all(_requires(each, field.name) for each in models),
            )
    return list(merged.values())


def _requires(model: type[BaseModel], name: str) -> bool:
    return name in model.model_fields and model.model_fields[name].is_required()


def _flatten_model(model: type[BaseModel], prefix: str) -> Iterator[Field]:
    for short_name, info in model.model_fields.items():
        name = prefix + short_name
        for option in union_members(info.annotation):
            origin, arguments = get_origin(option), get_args(option)
            if origin is Literal:
                yield Field(name, str, choices=arguments)
            elif origin is dict:
                yield Field(name, next(union_members(arguments[1])), keyed=True)
            elif origin is list:
                if (item := next(union_members(arguments[0]))) is float:
                    yield Field(name, float, keyed=True)
                elif not _is_model(item):
                    yield Field(name, str)
            elif _is_model(option):
                yield from _flatten_model(option, f"{name}.")
            else:
                yield Field(name, dt.datetime if option is AwareDatetime else option)


def _is_model(option: Any) -> bool:
    return isinstance(option, type) and issubclass(option, BaseModel)


def union_members(annotation: Any) -> Iterator[Any]:
    """Yield the types in a union, without None and without their constraints."""
    if get_origin(annotation) is Annotated:
        yield from union_members(get_args(annotation)[0])
    elif get_origin(annotation) in (Union, UnionType):
        for member in get_args(annotation):
            yield from union_members(member)
    elif annotation is not NoneType:
        yield annotation


class FieldIndex:
    """Finds the field that a header or an option names, however it is spelt."""

    def __init__(self, fields: Iterable[Field]) -> None:
        every = list(fields)
        self.fields = {field.name: field for field in every if not field.keyed}
        self._keyed = {match_key(field.name): field for field in every if field.keyed}
        self._by_key = {
            match_key(name): f for f in self.fields.values() for name in (f.name, *f.aliases)
        }

    def find(self, header: str) -> Field | None:
        if exact := self.fields.get(unescape_cell(header)):
            return exact
        stem, unit = split_unit(header)
        for name in (header, *(stem + ending for ending in field_units_for(unit)), stem):
            if match_key(name) in self._by_key:
                return self._by_key[match_key(name)]
        timed = self._by_key.get(match_key(split_time_zone(header).rest))
        if timed and timed.type in (dt.datetime, dt.date):
            return timed
        prefix, _, name = (stem if header.endswith((")", "]")) else header).partition(".")
        keyed = self._keyed.get(match_key(prefix))
        return keyed.for_key(name.strip()) if keyed and name.strip() else None

    def nearest(self, header: str, *, is_foreign: bool = False) -> str | None:
        """Suggest the field that a header misspells.

        `is_foreign` asks for a closer match, as another system's layout has many columns of its
        own.
        """
        keys = [k for k, field in self._by_key.items() if not (is_foreign and field.opt_in)]
        close = get_close_matches(match_key(header), keys, n=1, cutoff=0.8 if is_foreign else 0.7)
        return self._by_key[close[0]].name if close else None


# Matching columns to fields

_PLACEHOLDER = re.compile(r"\{([^{}]+)\}")
_FACTOR = re.compile(r"-?(\d{1,15}(\.\d{1,15})?([eE]-?\d\d?)?|\d{1,15}/[1-9]\d{0,14})", re.ASCII)
_NOTE_HEADERS = {"note", "notes", "comment", "comments", "remark", "remarks", "description"}
_ZONE_HEADER = re.compile(r".*(timezone|utcoffset).*|tz")
_UNIT_HEADER = re.compile(
    rf".*(units?|uom|ccy|measure|measurement)|.*currency(code)?|curr|{_ZONE_HEADER.pattern}"
)
_SENTENCE = re.compile(r"(?i)(all|notes?|nb|volumes|prices|times|values|figures)\b.* ")
_LONGEST_CONSTANT = 500
_SHORTEST_MISSPELLING = 3  # ND, for national demand, is not a slip for end.


@dataclass(frozen=True)
class Column:
    """A field's cells, one for each row that is read."""

    field: Field
    header: str
    cells: list[Cell]
    sources: tuple[int, ...] = ()
    """The indexes of the file's columns that it is made from."""
    from_file: bool = True


@dataclass(frozen=True)
class _RowFilter:
    header: str
    value: str
    wanted: bool


class ColumnMapping:
    """Matches a sheet's columns to fields, by their headers and the user's options."""

    def __init__(
        self, field_index: FieldIndex, options: ReadOptions, *, skips_unknown: bool = False
    ) -> None:
        self.field_index, self._skips_unknown = field_index, skips_unknown
        self.ignored = options.ignore
        self.notices: list[str] = []
        self.remarks: list[Remark] = []
        """What the columns of notes and of units say. `columns` fills this in."""
        self.headers = self._by_field("column", "FIELD=HEADER", options.column)
        self.constants = self._by_field("constant", "FIELD=VALUE", options.constant)
        if both := self.headers.keys() & self.constants.keys():
            raise FileError.of(f"{both.pop().name} is given both a column and a constant")
        self.scales = {
            field: _parse_scale(field, text)
            for field, text in self._by_field("scale", "FIELD=FACTOR", options.scale).items()
        }
        self.filters = [
            _RowFilter(header.removesuffix("!").strip(), value, not header.endswith("!"))
            for header, value in _option_pairs("where", "HEADER=VALUE", options.where)
        ]
        self.translations: dict[Field, dict[str, str]] = defaultdict(dict)
        for left, new in _option_pairs("translate", "FIELD:OLD=NEW", options.translate):
            name, colon, old = left.partition(":")
            if not colon:
                raise FileError.of(f"option translate: {quoted(left)} is not FIELD:OLD")
            table = self.translations[self._field("translate", name)]
            if table.setdefault(old.strip().casefold(), new) != new:
                raise FileError.of(f"option translate: {quoted(left)} is given twice")
        quoted_cells = [name for t in self.constants.values() for name in _PLACEHOLDER.findall(t)]
        self._sources = {match_key(header) for header in (*self.headers.values(), *quoted_cells)}
        self._mentioned = self._sources.union(
            map(match_key, (*self.ignored, *(each.header for each in self.filters)))
        )

    def recognises(self, header: str) -> bool:
        return _is_among(header, self._mentioned) or self.field_index.find(header) is not None

    def columns(self, sheet: Sheet, rows: list[Row]) -> list[Column]:
        """Return the cells of each field in these rows. Raises `FileError` for a bad header."""
        indexes = {field: find_column(sheet, header) for field, header in self.headers.items()}
        problems = list(self._match_headers(sheet, rows, indexes))
        given = {field.name for field in (*indexes, *self.constants)}
        problems += [
            FileProblem(sheet.header_row, field.name, _missing_column_message(field.name))
            for field in self.field_index.fields.values()
            if field.required and field.name not in given
        ]
        problems += [
            FileProblem(None, None, f"{field.name} is scaled or translated, but has no column")
            for field in (*self.scales, *self.translations)
            if field.name not in given
        ]
        if problems:
            raise FileError(problems)
        for index in set(range(len(sheet.headers))).difference(indexes.values()):
            self.remarks += self._remarks_in(sheet, rows, index)
        return [
            Column(field, sheet.headers[index], self._translate(field, index, rows), (index,))
            for field, index in indexes.items()
        ] + [_constant_column(field, text, sheet, rows) for field, text in self.constants.items()]

    def _remarks_in(self, sheet: Sheet, rows: list[Row], index: int) -> Iterator[Remark]:
        """Yield the remarks in a column of notes, or in one such as `Unit` or `Currency`."""
        header = sheet.headers[index]
        is_notes = match_key(header) in _NOTE_HEADERS and not _is_among(
            header, set(map(match_key, self.ignored))
        )
        # A note that is typed beside the table is in the header's row, over no cells.
        is_apart = index and not sheet.headers[index - 1]
        if (is_apart or _SENTENCE.match(header)) and all(row.cells[index] == "" for row in rows):
            # With a unit in brackets, it may rather head a column that was left empty.
            yield Remark(header, f"row {sheet.header_row}", is_partial=header.endswith((")", "]")))
        elif is_notes or _UNIT_HEADER.fullmatch(match_key(header)):
            fitting = (row for row in reversed(rows) if row.number not in sheet.misfits)
            first_rows = {as_text(row.cells[index]): row.number for row in fitting}
            for text, row in first_rows.items():
                if remark := text if is_notes else _cell_as_remark(header, text):
                    place = f"row {row}, column {quoted(header)},"
                    yield Remark(remark, place, is_partial=len(first_rows) > 1)

    def _match_headers(
        self, sheet: Sheet, rows: list[Row], indexes: dict[Field, int]
    ) -> Iterator[FileProblem]:
        """Add to `indexes` the columns that name a field, and yield problems with the rest."""
        taken = self._sources.union(map(match_key, self.ignored))
        explicit = {*indexes, *self.constants}
        for index, header in enumerate(sheet.headers):
            field = self.field_index.find(header)
            if _is_among(header, taken) or field in explicit:
                continue
            if field is None:
                if self._skips_unknown:
                    continue
                if message := self._unknown_column_message(sheet, rows, index):
                    yield FileProblem(sheet.header_row, header or f"#{index + 1}", message)
            elif field.opt_in and self._is_foreign(header):
                if _has_cells(rows, index):
                    self.notices.append(
                        f"column {quoted(header)} is not read as {field.name}, "
                        "because the option column does not name it"
                    )
            elif field in indexes:
                first = quoted(sheet.headers[indexes[field]])
                yield FileProblem(sheet.header_row, header, f"repeats the column {first}")
            else:
                indexes[field] = index
                if self._may_match_by_chance(field, header) and _has_cells(rows, index):
                    self.notices.append(
                        f"column {quoted(header)} is read as {field.name}; if it means something "
                        "else, name it in the option ignore"
                    )

    def _may_match_by_chance(self, field: Field, header: str) -> bool:
        """Whether a header, such as `Initial MW` or `together`, may be another system's own.

        Options that name columns show that the layout is another system's. A name such as
        `initial_mw`, spelt exactly as the documents spell it, is still taken to be freqclear's.
        """
        is_exact = header == field.name and not header.isalpha()
        return field.notice_if_matched and self._is_foreign(header) and not is_exact

    def _is_foreign(self, header: str) -> bool:
        return bool(self.headers) or _is_among(header, self._mentioned)

    def _unknown_column_message(self, sheet: Sheet, rows: list[Row], index: int) -> str | None:
        """Say why an unknown column is refused, or return None if it is safe to skip.

        Skipping a misspelt `min_mw` would change the offer.
        """
        header = sheet.headers[index]
        if match_key(header) in _NOTE_HEADERS or _is_among(header, self._mentioned):
            return None
        if all(row.cells[index] == "" or row.number in sheet.misfits for row in rows):
            return None
        texts = (as_text(row.cells[index]) for row in rows if row.cells[index] != "")
        if _UNIT_HEADER.fullmatch(match_key(header)) and all(
            _cell_as_remark(header, x) for x in set(texts)
        ):
            return None
        if not header:
            is_row_label = index == 0
            return None if is_row_label or self.headers else "the column has cells but no header"
        if self.headers and len(match_key(header)) < _SHORTEST_MISSPELLING:
            return None
        nearest = self.field_index.nearest(header, is_foreign=bool(self.headers))
        if self.headers and (nearest is None or self.field_index.fields[nearest] in self.headers):
            return None
        if self.headers and nearest and self.field_index.fields[nearest].notice_if_similar:
            self.notices.append(
                f"column {quoted(header)} is not read; if it means {nearest}, name it in the "
                "option column"
            )
            return None
        hint = f" (did you mean {nearest}?)" if nearest else ""
        return f"unknown column{hint}; rename it, or name it in the option column or ignore"

    def _translate(self, field: Field, index: int, rows: list[Row]) -> list[Cell]:
        cells = [row.cells[index] for row in rows]
        if table := self.translations.get(field):
            return [table.get(as_text(cell).casefold(), cell) for cell in cells]
        return cells

    def _by_field(self, option: str, form: str, entries: list[str]) -> dict[Field, str]:
        values: dict[Field, str] = {}
        for name, value in _option_pairs(option, form, entries):
            field = self._field(option, name)
            if values.setdefault(field, value) != value:
                raise FileError.of(f"option {option}: {field.option_name} is given twice")
        return values

    def _field(self, option: str, name: str) -> Field:
        field = self.field_index.find(name)
        # A unit here, as in max_kw, would go unconverted.
        if field is None or (
            split_unit(name)[1]
            and match_key(name) not in (match_key(field.name), match_key(field.option_name))
        ):
            nearest = field or self.field_index.fields.get(self.field_index.nearest(name) or "")
            hint = f"; did you mean {nearest.option_name}?" if nearest else ""
            raise FileError.of(f"option {option}: there is no field {quoted(name)}{hint}")
        return field


def find_column(sheet: Sheet, header: str) -> int:
    """Find a column by its header: as written, or else in any spelling, or without its unit."""
    for spelling, wanted in (
        (str, header),
        (match_key, match_key(header)),
        (_stem_key, match_key(header)),
    ):
        found = [index for index, each in enumerate(sheet.headers) if spelling(each) == wanted]
        if len(found) == 1:
            return found[0]
        if found:
            raise FileError.of("several columns have this header", sheet.header_row, header)
    headers = ", ".join(map(quoted, sheet.headers[:40]))
    raise FileError.of(f"there is no such column among {headers}", sheet.header_row, header)


def _cell_as_remark(header: str, text: str) -> str:
    """Turn a cell in a column of units or time zones into a remark. "" if it names neither."""
    if _ZONE_HEADER.fullmatch(match_key(header)):
        remark = f"time zone: {text}"
        return remark if any(find_zone_mentions(Remark(remark, ""))) else ""
    is_stated = text and (is_unit(text) or not split_time_zone(text).rest)
    return f"{header.lower()}: {text}" if is_stated else ""


def _has_cells(rows: list[Row], index: int) -> bool:
    return any(row.cells[index] != "" for row in rows)


def _stem_key(header: str) -> str:
    return match_key(split_unit(header)[0])


def _is_among(header: str, keys: set[str]) -> bool:
    return match_key(header) in keys or _stem_key(header) in keys


def _option_pairs(option: str, form: str, entries: list[str]) -> Iterator[tuple[str, str]]:
    for entry in entries:
        left, equals, right = entry.partition("=")
        if not equals or not left.strip():
            raise FileError.of(f"option {option}: {quoted(entry)} is not of the form {form}")
        yield left.strip(), right.strip()


def _parse_scale(field: Field, text: str) -> Fraction:
    if field.type is not float:
        raise FileError.of(f"option scale: {field.name} is not a quantity")
    if not _FACTOR.fullmatch(text) or Fraction(text) == 0:
        raise FileError.of(f"option scale: {quoted(text)} is not a factor such as 1000 or 1/4")
    return Fraction(text)


def _missing_column_message(name: str) -> str:
    return f"the column is missing; add it, or give {name} in the option column or constant"


def _constant_column(field: Field, text: str, sheet: Sheet, rows: list[Row]) -> Column:
    """Fill a column from the option `constant`, whose braces quote the row's other cells."""
    names = _PLACEHOLDER.findall(text)
    if not names:
        return Column(field, field.name, [text] * len(rows), from_file=False)
    indexes = {name: find_column(sheet, name) for name in names if name != "row"}
    sources = tuple(indexes.values())
    if sources and _PLACEHOLDER.fullmatch(text):  # The cell as it is, with the unit of its format.
        return Column(field, field.name, [row.cells[sources[0]] for row in rows], sources)

    def fill(row: Row) -> Cell:
        cells = {name: as_text(row.cells[index]) for name, index in indexes.items()}
        if error := next(filter(is_error_cell, cells.values()), None):
            return error
        filled = _PLACEHOLDER.sub(lambda name: cells.get(name[1], str(row.number)), text).strip()
        if len(filled) > _LONGEST_CONSTANT:
            raise FileError.of(f"is over {_LONGEST_CONSTANT} characters", row.number, field.name)
        return filled

    return Column(field, field.name, list(map(fill, rows)), sources)


# Filtering rows, with the option `where`


def filter_rows(
    sheet: Sheet, filters: list[_RowFilter], order: str | None, dates: Collection[date]
) -> list[Row]:
    """Keep the rows that have one of each header's wanted values, and none of the unwanted.

    A cell that cannot be compared is refused, unless another filter leaves its row out.
    """
    groups: dict[tuple[int, bool], list[str]] = defaultdict(list)
    for row_filter in filters:
        groups[find_column(sheet, row_filter.header), row_filter.wanted].append(row_filter.value)
    rows = sheet.rows
    undecided: dict[int, FileProblem] = {}
    for (index, wanted), values in groups.items():
        times = TimeReader(
            order or infer_date_order((row.cells[index] for row in sheet.rows), dates)
        )
        matches = _make_matcher(values, times)
        kept = []
        for row in rows:
            try:
                if wanted and index > 0 and row.number in sheet.misfits:
                    passes = _matches_anywhere(row, matches)
                else:
                    passes = matches(row.cells[index]) == wanted
            except CellError as error:
                undecided[row.number] = FileProblem(row.number, sheet.headers[index], str(error))
                passes = True
            if passes:
                kept.append(row)
        rows = kept
    if problems := [undecided[row.number] for row in rows if row.number in undecided]:
        raise FileError(problems)
    return rows


def _matches_anywhere(misfit: Row, matches: Callable[[Cell], bool]) -> bool:
    """Match any cell of a misaligned row, so that it is refused and not silently left out."""
    for cell in misfit.cells:
        with suppress(CellError):
            if matches(cell):
                return True
    return False


def _make_matcher(values: list[str], times: TimeReader) -> Callable[[Cell], bool]:
    """Compare dates as dates and numbers as numbers, as their spelling can vary down a file."""
    number = NumberReader(Measure("where"), "point")
    texts = {value.casefold() for value in values}
    numbers, moments = set(), set()
    for value in values:
        with suppress(CellError):
            numbers.add(number(value))
        with suppress(CellError):
            moments.add(times.wall_clock(value))
    whole_days = {day for day, since_midnight in moments if not since_midnight}

    @cache
    def matches(cell: Cell) -> bool:
        text = as_text(cell)
        if text == UNCALCULATED:
            refuse_error_cell(cell)
        if text.casefold() in texts:
            return True
        if moments and (is_error_cell(cell) or any(map(str.isdigit, text))):
            moment = times.wall_clock(cell)
            return moment in moments or moment[0] in whole_days
        with suppress(CellError):
            return bool(numbers) and number(text) in numbers
        return False

    return matches
