"""Rows and cells, which CSV and xlsx have in common, and the escaping of names in cells."""

import csv
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from clearing.documents.names import strip_blanks
from freqclear.files.errors import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, FileError, quoted


class Quantity(NamedTuple):
    """A workbook's number whose format shows a unit. 90% is shown as 90, and stored as 0.9."""

    shown: float
    unit: str
    stored: float


# Text is trimmed, and an empty cell is "". Only a workbook has numbers; its dates are ISO text.
Cell = str | float | Quantity

UNCALCULATED = "#UNCALCULATED!"
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|DIV/0!|[A-Z]{3,12}!|#{2,})")
_PLACEHOLDERS = {"n/a", "na", "none", "null", "nan", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
# These letters have the bytes of £ and € in cp1250 and cp1251. Alone, they are those signs.
_MISREAD_SIGNS = {"Ł": "£", "\N{CYRILLIC CAPITAL LETTER JE}": "£", "Ђ": "€"}
_LONE_LETTER = re.compile(rf"(?<![^\W\d_])[{''.join(_MISREAD_SIGNS)}](?![^\W\d_])")
_FLAGS = {
    **dict.fromkeys(("true", "yes", "y", "t", "1", "x", "wahr", "ja", "vrai", "oui", "on"), True),
    **dict.fromkeys(("false", "no", "n", "f", "0", "falsch", "nein", "faux", "non", "off"), False),
}


class Row(NamedTuple):
    number: int
    cells: list[Cell]


@dataclass
class CellGrid:
    """A CSV file or one sheet of a workbook."""

    rows: list[Row]
    delimiter: str | None = None
    """None for a workbook."""
    name: str = ""
    """The sheet's name, in a workbook."""
    comments: dict[tuple[int, int], str] = field(default_factory=dict)
    """By the cell's row number, and its column counted from 0."""
    captions: list[str] = field(default_factory=list)
    """The text of a sheet's text boxes, and of its page header and footer."""
    stale_formulas: set[tuple[int, int]] = field(default_factory=set)
    """The cells whose stored result may not be what the formula gives, keyed as comments are."""
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    """Counted from 0, as a row's cells are."""
    notices: list[str] = field(default_factory=list)


class CellError(ValueError):
    """One cell that cannot be read. The caller knows where it is."""


class RowError(CellError):
    """A row that cannot be used, with the field to blame. The caller knows which row it is."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


def collect_rows(rows: Iterable[Row]) -> list[Row]:
    """Keep the rows that are not empty, and refuse a table that is over a limit."""
    kept: list[Row] = []
    cell_count = 0
    for row in rows:
        if row.cells.count("") == len(row.cells):
            continue
        kept.append(row)
        cell_count += len(row.cells)
        check_table_size(rows=len(kept), columns=len(row.cells), cells=cell_count)
    return kept


def check_table_size(*, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    if rows > MAX_ROWS:
        raise FileError.of(f"the table is over the limit of {MAX_ROWS:,} rows")
    if columns > MAX_COLUMNS:
        raise FileError.of(f"the table is over the limit of {MAX_COLUMNS:,} columns")
    if cells > MAX_CELLS:
        raise FileError.of(f"the table is over the limit of {MAX_CELLS:,} cells")


def as_text(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    return repr(cell.stored if isinstance(cell, Quantity) else cell).removesuffix(".0")


def normalise_symbols(text: str) -> str:
    """Put the symbols in a header, a unit or a number in their usual forms. Not for names."""
    if text.isascii():
        return text
    return _LONE_LETTER.sub(
        lambda lone: _MISREAD_SIGNS[lone[0]], unicodedata.normalize("NFKC", text)
    )


def match_key(cell: Cell) -> str:
    """Reduce a header to its letters and digits in lower case, for matching."""
    return "".join(filter(str.isalnum, normalise_symbols(as_text(cell)).casefold()))


def is_error_cell(cell: Cell) -> bool:
    """Whether the cell holds a spreadsheet's error, such as `#N/A`."""
    return isinstance(cell, str) and _SPREADSHEET_ERROR.fullmatch(cell) is not None


def refuse_error_cell(cell: Cell) -> None:
    if cell == UNCALCULATED:
        raise CellError(
            "the formula has no saved value, as the workbook was never calculated; "
            "open it and save it first (in LibreOffice, press Ctrl+Shift+F9 before you save)"
        )
    if is_error_cell(cell):
        raise CellError(f"the cell holds the spreadsheet error {cell}")


def is_placeholder(text: str) -> bool:
    """Whether the text is a way to write "no value", such as `n/a` or a dash."""
    return text.casefold() in _PLACEHOLDERS


def read_flag(cell: Cell) -> bool:
    flag = _FLAGS.get(as_text(cell).casefold().removesuffix(".0"))
    if flag is None:
        raise CellError(f"{quoted(as_text(cell))} is not yes or no")
    return flag


def nest_fields(values: dict[str, Any]) -> dict[str, Any]:
    """Turn `{"response.max_mw": 5}` into `{"response": {"max_mw": 5}}`."""
    document = {name: value for name, value in values.items() if "." not in name}
    for name in sorted(values.keys() - document.keys(), key=list(values).index):
        outer, _, inner = name.partition(".")
        if not isinstance(document.setdefault(outer, {}), dict):
            raise CellError(f"give {outer} or {name}, not both")
        document[outer][inner] = values[name]
    return document


def quote_names(names: Iterable[str]) -> str:
    """List names in one cell, quoted as in CSV: `"a, b", "c"`."""
    return ", ".join('"' + name.replace('"', '""') + '"' for name in names)


def split_quoted_names(text: str) -> list[str]:
    """Undo `quote_names`. Names need quotes only if they hold a comma."""
    with suppress(csv.Error):
        return next(csv.reader([text], skipinitialspace=True), [])
    return [text]


# Escaping names, so that they pass through a spreadsheet unchanged.
#
# A spreadsheet would run `=1+1` and turn `007` into 7, and our reader would trim ` a` and refuse
# `N/A`. Such a name is written with an apostrophe before it, and another after it if it ends in a
# space. An apostrophe is removed only where one was needed, so `'s-Hertogenbosch` keeps its own.

_FORMULA = r"""[\s"]*[-=+@]"""
# Excel splits a file at ; in some locales, whatever the quotes, so a formula can start there too.
_AFTER_SEPARATOR = re.compile(rf";(?='*{_FORMULA})")
_ESCAPED_SEPARATOR = re.compile(rf";'(?='*{_FORMULA})")
_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?)"
)
_TAKEN_FOR_A_VALUE = re.compile(
    rf"true|false|[($€£.,]?\d[-+\d.,:/ e%$€£)]*([ap]m)?|\d\d\d\d-\d\d-\d\dt[\d:.]+"
    rf"|(\d+[-/ ]?)?{_MONTH}[-/ ]?[\d, -]+|\d+[-/ ]?{_MONTH}",
    re.IGNORECASE,
)
# A spreadsheet keeps 15 digits, but saves over 11 with an exponent.
_KEPT_AS_A_NUMBER = re.compile(r"0|[1-9]\d{0,10}", re.ASCII)


def escape_for_csv(text: str) -> str:
    """Escape a name for CSV, where a spreadsheet guesses the type of each cell."""
    is_value = _TAKEN_FOR_A_VALUE.fullmatch(text) and not _KEPT_AS_A_NUMBER.fullmatch(text)
    needs_escape = is_value or text.startswith("'") or re.match(_FORMULA, text) or _is_misread(text)
    inner = _AFTER_SEPARATOR.sub(";'", text)
    return "'" + inner + "'" * _ends_in_space(text) if needs_escape else inner


def escape_for_reader(text: str) -> str:
    """Escape a name for our reader alone, as in xlsx, whose cells have types."""
    return escape_for_csv(text) if _is_misread(text) or unescape_cell(text) != text else text


def unescape_cell(cell: str) -> str:
    """Undo either kind of escaping."""
    if "'" not in cell:
        return cell
    inner = _ESCAPED_SEPARATOR.sub(";", cell)
    return next(
        (text for text in (inner, inner[1:], inner[1:-1]) if escape_for_csv(text) == cell), cell
    )


def _is_misread(text: str) -> bool:
    """Whether our reader would trim or refuse the text."""
    return (
        _is_blank(text[:1]) or _ends_in_space(text) or is_placeholder(text) or is_error_cell(text)
    )


def _ends_in_space(text: str) -> bool:
    """Whether it ends in a space, or in apostrophes after one, which would look escaped."""
    return _is_blank(text.rstrip("'")[-1:])


def _is_blank(character: str) -> bool:
    return character != strip_blanks(character)
