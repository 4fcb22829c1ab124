"""Rows of cells, which is what CSV and xlsx have in common."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from freqclear.files.errors import FileError, quoted
from freqclear.files.limits import MAX_CELLS, MAX_COLUMNS, MAX_ROWS


class Quantity(NamedTuple):
    """A workbook's number whose format shows a unit. 90% is stored as 0.9."""

    shown: float
    unit: str
    stored: float


# Text is trimmed, and an empty cell is "". Only a workbook has numbers; its dates are ISO text.
Cell = str | float | Quantity

UNCALCULATED = "#UNCALCULATED!"
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|DIV/0!|[A-Z]{3,12}!|#{2,})")
_PLACEHOLDERS = {"n/a", "na", "none", "null", "nan", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
# These letters have the bytes of £ and € in cp1250 and cp1251. Alone, they are those signs.
_SIGNS = {"Ł": "£", "\N{CYRILLIC CAPITAL LETTER JE}": "£", "Ђ": "€"}
_LONE_LETTER = re.compile(rf"(?<![^\W\d_])[{''.join(_SIGNS)}](?![^\W\d_])")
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
    """The sheet's, in a workbook."""
    comments: dict[tuple[int, int], str] = field(default_factory=dict)
    """By the cell's row number, and its column counted from 0."""
    captions: list[str] = field(default_factory=list)
    """The text of a sheet's text boxes, and of its page header and footer."""
    stale_formulas: set[tuple[int, int]] = field(default_factory=set)
    """The cells, named as comments are, whose stored result may not be what the formula gives."""
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    """Counted from 0, as a row's cells are."""
    notices: list[str] = field(default_factory=list)


class CellError(ValueError):
    """One cell that cannot be read. The caller knows where it is."""


def collect(rows: Iterable[Row]) -> list[Row]:
    """The rows that hold something, within the limits."""
    kept: list[Row] = []
    cell_count = 0
    for row in rows:
        if row.cells.count("") == len(row.cells):
            continue
        kept.append(row)
        cell_count += len(row.cells)
        check_size(rows=len(kept), columns=len(row.cells), cells=cell_count)
    return kept


def check_size(*, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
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


def normalised(text: str) -> str:
    """A header, a unit or a number with its signs in their usual forms. Not for a name."""
    if text.isascii():
        return text
    return _LONE_LETTER.sub(lambda lone: _SIGNS[lone[0]], unicodedata.normalize("NFKC", text))


def key(cell: Cell) -> str:
    """What is left of a name without its case, spacing and punctuation."""
    return "".join(filter(str.isalnum, normalised(as_text(cell)).casefold()))


def is_error(cell: Cell) -> bool:
    return isinstance(cell, str) and _SPREADSHEET_ERROR.fullmatch(cell) is not None


def refuse_errors(cell: Cell) -> None:
    if cell == UNCALCULATED:
        raise CellError(
            "the formula has no saved value, as the workbook was never calculated; "
            "open it and save it first (in LibreOffice, press Ctrl+Shift+F9 before you save)"
        )
    if is_error(cell):
        raise CellError(f"the cell holds the spreadsheet error {cell}")


def is_placeholder(text: str) -> bool:
    return text.casefold() in _PLACEHOLDERS


def read_flag(cell: Cell) -> bool:
    flag = _FLAGS.get(as_text(cell).casefold().removesuffix(".0"))
    if flag is None:
        raise CellError(f"{quoted(as_text(cell))} is not yes or no")
    return flag
