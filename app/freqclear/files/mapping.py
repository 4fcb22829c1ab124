"""Which column, or constant, fills each field."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

from freqclear.files.cells import Cell, Row, as_text, is_error, key
from freqclear.files.errors import FileError, FileProblem, quoted
from freqclear.files.fields import Field, Vocabulary
from freqclear.files.options import ReadOptions
from freqclear.files.remarks import Remark
from freqclear.files.sheet import Sheet
from freqclear.files.units import is_unit, split_unit
from freqclear.files.zones import mentions, split_zone

_PLACEHOLDER = re.compile(r"\{([^{}]+)\}")
_FACTOR = re.compile(r"-?(\d{1,15}(\.\d{1,15})?([eE]-?\d\d?)?|\d{1,15}/[1-9]\d{0,14})", re.ASCII)
_REMARKS = {"note", "notes", "comment", "comments", "remark", "remarks", "description"}
_OF_ZONES = re.compile(r".*(timezone|utcoffset).*|tz")
_OF_UNITS = re.compile(
    rf".*(units?|uom|ccy|measure|measurement)|.*currency(code)?|curr|{_OF_ZONES.pattern}"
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
class Condition:
    header: str
    value: str
    wanted: bool


class Mapping:
    """The options, checked against the fields and then laid over a sheet."""

    def __init__(self, vocabulary: Vocabulary, options: ReadOptions) -> None:
        self.vocabulary = vocabulary
        self.ignored = options.ignore
        self.notices: list[str] = []
        self.remarks: list[Remark] = []
        """What the columns of notes and of units say, once `columns` has found them."""
        self.headers = self._by_field("column", "FIELD=HEADER", options.column)
        self.constants = self._by_field("constant", "FIELD=VALUE", options.constant)
        if both := self.headers.keys() & self.constants.keys():
            raise FileError.of(f"{both.pop().name} is given both a column and a constant")
        self.scales = {
            field: _factor(field, text)
            for field, text in self._by_field("scale", "FIELD=FACTOR", options.scale).items()
        }
        self.conditions = [
            Condition(header.removesuffix("!").strip(), value, not header.endswith("!"))
            for header, value in _pairs("where", "HEADER=VALUE", options.where)
        ]
        self.translations: dict[Field, dict[str, str]] = defaultdict(dict)
        for left, new in _pairs("translate", "FIELD:OLD=NEW", options.translate):
            name, colon, old = left.partition(":")
            if not colon:
                raise FileError.of(f"option translate: {quoted(left)} is not FIELD:OLD")
            table = self.translations[self._field("translate", name)]
            if table.setdefault(old.strip().casefold(), new) != new:
                raise FileError.of(f"option translate: {quoted(left)} is given twice")
        quoted_cells = [name for t in self.constants.values() for name in _PLACEHOLDER.findall(t)]
        self._sources = {key(header) for header in (*self.headers.values(), *quoted_cells)}
        self._mentioned = self._sources.union(
            map(key, (*self.ignored, *(each.header for each in self.conditions)))
        )

    def recognises(self, header: str) -> bool:
        return _is_among(header, self._mentioned) or self.vocabulary.find(header) is not None

    def columns(self, sheet: Sheet, rows: list[Row]) -> list[Column]:
        indexes = {field: locate(sheet, header) for field, header in self.headers.items()}
        problems = list(self._match_headers(sheet, rows, indexes))
        given = {field.name for field in (*indexes, *self.constants)}
        problems += [
            FileProblem(sheet.header_row, field.name, _missing(field.name))
            for field in self.vocabulary.fields.values()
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
        ] + [_constant(field, text, sheet, rows) for field, text in self.constants.items()]

    def _remarks_in(self, sheet: Sheet, rows: list[Row], index: int) -> Iterator[Remark]:
        """A column of notes may say `kW` or `in EUR`, and one called `Unit` or `Currency` does."""
        header = sheet.headers[index]
        is_notes = key(header) in _REMARKS and not _is_among(header, set(map(key, self.ignored)))
        # A note that is typed beside the table is in the header's row, over no cells.
        is_apart = index and not sheet.headers[index - 1]
        if (is_apart or _SENTENCE.match(header)) and all(row.cells[index] == "" for row in rows):
            # With a unit in brackets, it may rather head a column that was left empty.
            yield Remark(header, f"row {sheet.header_row}", is_partial=header.endswith((")", "]")))
        elif is_notes or _OF_UNITS.fullmatch(key(header)):
            fitting = (row for row in reversed(rows) if row.number not in sheet.misfits)
            first_rows = {as_text(row.cells[index]): row.number for row in fitting}
            for text, row in first_rows.items():
                if said := text if is_notes else _statement(header, text):
                    place = f"row {row}, column {quoted(header)},"
                    yield Remark(said, place, is_partial=len(first_rows) > 1)

    def _match_headers(
        self, sheet: Sheet, rows: list[Row], indexes: dict[Field, int]
    ) -> Iterator[FileProblem]:
        """Add the columns that name a field themselves, and object to the rest."""
        taken = self._sources.union(map(key, self.ignored))
        explicit = {*indexes, *self.constants}
        for index, header in enumerate(sheet.headers):
            field = self.vocabulary.find(header)
            if _is_among(header, taken) or field in explicit:
                continue
            if field is None:
                if message := self._objection(sheet, rows, index):
                    yield FileProblem(sheet.header_row, header or f"#{index + 1}", message)
            elif field.opt_in and (self.headers or _is_among(header, self._mentioned)):
                is_filled = any(row.cells[index] != "" for row in rows)
                if is_filled and (field.name == "zone" or _is_among(header, self._mentioned)):
                    # No figure depends on a zone in a market that has none.
                    self.notices.append(
                        f"column {quoted(header)} is not read as {field.name}, "
                        "because the option column does not name it"
                    )
                elif is_filled:
                    message = (
                        f"in another layout, it need not mean {field.name}; to read it, name it in "
                        "the option column, or else in the option ignore"
                    )
                    yield FileProblem(sheet.header_row, header, message)
            elif field in indexes:
                first = quoted(sheet.headers[indexes[field]])
                yield FileProblem(sheet.header_row, header, f"repeats the column {first}")
            else:
                indexes[field] = index

    def _objection(self, sheet: Sheet, rows: list[Row], index: int) -> str | None:
        """To skip a misspelt `min_mw` would change the offer, so only safe columns are skipped."""
        header = sheet.headers[index]
        if key(header) in _REMARKS or _is_among(header, self._mentioned):
            return None
        if all(row.cells[index] == "" or row.number in sheet.misfits for row in rows):
            return None
        texts = (as_text(row.cells[index]) for row in rows if row.cells[index] != "")
        if _OF_UNITS.fullmatch(key(header)) and all(_statement(header, x) for x in set(texts)):
            return None
        if not header:
            is_row_label = index == 0
            return None if is_row_label or self.headers else "the column has cells but no header"
        if self.headers and len(key(header)) < _SHORTEST_MISSPELLING:
            return None
        nearest = self.vocabulary.nearest(header, is_foreign=bool(self.headers))
        if self.headers and (nearest is None or self.vocabulary.fields[nearest] in self.headers):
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
        for name, value in _pairs(option, form, entries):
            field = self._field(option, name)
            if values.setdefault(field, value) != value:
                raise FileError.of(f"option {option}: {field.name} is given twice")
        return values

    def _field(self, option: str, name: str) -> Field:
        field = self.vocabulary.find(name)
        # A unit here, as in max_kw, would go unconverted.
        if field is None or (split_unit(name)[1] and key(name) != key(field.name)):
            nearest = field.name if field else self.vocabulary.nearest(name)
            hint = f"; did you mean {nearest}?" if nearest else ""
            raise FileError.of(f"option {option}: there is no field {quoted(name)}{hint}")
        return field


def locate(sheet: Sheet, header: str) -> int:
    """The column with this header, as written, or else in any spelling, or without its unit."""
    for spelling, wanted in ((str, header), (key, key(header)), (_stem_key, key(header))):
        found = [index for index, each in enumerate(sheet.headers) if spelling(each) == wanted]
        if len(found) == 1:
            return found[0]
        if found:
            raise FileError.of("several columns have this header", sheet.header_row, header)
    headers = ", ".join(map(quoted, sheet.headers[:40]))
    raise FileError.of(f"there is no such column among {headers}", sheet.header_row, header)


def _statement(header: str, text: str) -> str:
    """What a cell in a column of units or zones says. Empty if it names neither."""
    if _OF_ZONES.fullmatch(key(header)):
        said = f"time zone: {text}"
        return said if any(mentions(Remark(said, ""))) else ""
    is_stated = text and (is_unit(text) or not split_zone(text).rest)
    return f"{header.lower()}: {text}" if is_stated else ""


def _stem_key(header: str) -> str:
    return key(split_unit(header)[0])


def _is_among(header: str, keys: set[str]) -> bool:
    return key(header) in keys or _stem_key(header) in keys


def _pairs(option: str, form: str, entries: list[str]) -> Iterator[tuple[str, str]]:
    for entry in entries:
        left, equals, right = entry.partition("=")
        if not equals or not left.strip():
            raise FileError.of(f"option {option}: {quoted(entry)} is not of the form {form}")
        yield left.strip(), right.strip()


def _factor(field: Field, text: str) -> Fraction:
    if field.type is not float:
        raise FileError.of(f"option scale: {field.name} is not a quantity")
    if not _FACTOR.fullmatch(text) or Fraction(text) == 0:
        raise FileError.of(f"option scale: {quoted(text)} is not a factor such as 1000 or 1/4")
    return Fraction(text)


def _missing(name: str) -> str:
    return f"the column is missing; add it, or give {name} in the option column or constant"


def _constant(field: Field, text: str, sheet: Sheet, rows: list[Row]) -> Column:
    names = _PLACEHOLDER.findall(text)
    if not names:
        return Column(field, field.name, [text] * len(rows), from_file=False)
    indexes = {name: locate(sheet, name) for name in names if name != "row"}
    sources = tuple(indexes.values())
    if sources and _PLACEHOLDER.fullmatch(text):  # The cell as it is, with the unit of its format.
        return Column(field, field.name, [row.cells[sources[0]] for row in rows], sources)

    def fill(row: Row) -> Cell:
        cells = {name: as_text(row.cells[index]) for name, index in indexes.items()}
        if error := next(filter(is_error, cells.values()), None):
            return error
        filled = _PLACEHOLDER.sub(lambda name: cells.get(name[1], str(row.number)), text).strip()
        if len(filled) > _LONGEST_CONSTANT:
            raise FileError.of(f"is over {_LONGEST_CONSTANT} characters", row.number, field.name)
        return filled

    return Column(field, field.name, list(map(fill, rows)), sources)
