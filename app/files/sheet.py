"""Bytes to a header and the rows under it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from app.files.cells import Row, as_text, check_size, key
from app.files.csv_rows import read_csv
from app.files.errors import FileError, FileProblem, quoted
from app.files.limits import MAX_COLUMNS
from app.files.options import ReadOptions
from app.files.text import decode, unpack
from app.files.units import is_unit

Recogniser = Callable[[str], bool]

_TITLE_ROWS = 50
_LONGEST_HEADER = 300
_NUMBER = re.compile(r"[-+]?[\d.,]+")
_RULE_OR_COMMENT = re.compile(r"[-=_]{3,}|#\s.*")
_TOTALS = {"total", "totals", "grandtotal", "subtotal", "sum"}


@dataclass(frozen=True)
class Sheet:
    header_row: int
    headers: list[str]
    rows: list[Row]
    delimiter: str | None
    """None for a workbook."""
    problems: list[FileProblem]
    """Rows that do not fit under the header. They are not in `rows`."""


def read_sheet(data: bytes, options: ReadOptions, recognises: Recogniser) -> Sheet:
    """Read CSV or xlsx. The header is the first row with the most names that the caller knows."""
    data = unpack(data)
    finder = _HeaderFinder(recognises)
    delimiter = None
    if data.startswith(b"PK\x03\x04"):
        from app.files.xlsx_rows import read_xlsx  # openpyxl is slow to import

        rows = _choose_sheet(read_xlsx(data, options.sheet), finder)
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError.of("the workbook is an old .xls file or has a password; save it as .xlsx")
    else:
        rows, delimiter = read_csv(decode(data, options.encoding), finder.best_merit)
    if not rows:
        raise FileError.of("the file is empty")
    index = finder.index(rows)
    return _under_header(rows[:index], rows[index], rows[index + 1 :], delimiter)


class _HeaderFinder:
    def __init__(self, recognises: Recogniser) -> None:
        self.recognises = cache(recognises)

    def merit(self, row: Row) -> tuple[int, int]:
        texts = {cell for cell in row.cells[:MAX_COLUMNS] if isinstance(cell, str) and cell}
        known = sum(len(text) <= _LONGEST_HEADER and self.recognises(text) for text in texts)
        return known, sum(not _NUMBER.fullmatch(text) for text in texts)

    def best_merit(self, rows: list[Row]) -> tuple[int, int]:
        return max(map(self.merit, rows[:_TITLE_ROWS]), default=(0, 0))

    def index(self, rows: list[Row]) -> int:
        merits = [self.merit(row) for row in rows[:_TITLE_ROWS]]
        return merits.index(max(merits))


def _choose_sheet(sheets: dict[str, list[Row]], finder: _HeaderFinder) -> list[Row]:
    known = {name: finder.best_merit(rows)[0] for name, rows in sheets.items() if len(rows) > 1}
    enough = min(3, max(known.values(), default=0))
    likely = [name for name, count in known.items() if count >= enough]
    if len(likely) > 1:
        names = ", ".join(map(quoted, likely[:20]))
        raise FileError.of(f"several sheets could be meant; set the option sheet to one of {names}")
    return sheets[likely[0]] if likely else max(sheets.values(), key=len, default=[])


def _under_header(above: list[Row], header: Row, below: list[Row], delimiter: str | None) -> Sheet:
    headers = [as_text(cell)[:_LONGEST_HEADER] for cell in header.cells]
    below = [row for row in below if row.cells != header.cells and not _is_decoration(row)]
    if below and _is_units_row(below[0]):
        for index, unit in enumerate(below.pop(0).cells[: len(headers)]):
            headers[index] += f" ({as_text(unit).strip('()[]')})" if unit else ""
    while not headers[-1] and len(headers) > 1:
        headers.pop()

    misfits = {row.number: "the row looks like data, but is above the header"
               for row in above if _is_data(row, len(headers))}  # fmt: skip
    misfits |= _misaligned(below, len(headers), delimiter)
    if below and _is_total(below[-1]):
        misfits[below[-1].number] = "the row looks like a total; delete it"
    rows = [row for row in below if row.number not in misfits]
    for row in rows:
        row.cells.extend([""] * (len(headers) - len(row.cells)))
    problems = [FileProblem(number, None, message) for number, message in misfits.items()]
    return Sheet(header.number, headers, rows, delimiter, problems)


def _misaligned(rows: list[Row], width: int, delimiter: str | None) -> dict[int, str]:
    """A stray or missing delimiter moves the cells after it into other columns."""
    check_size(cells=len(rows) * width)
    shortest = max(width, min((len(row.cells) for row in rows), default=0))
    misfits = {}
    for number, cells in rows:
        if delimiter is None:
            if len(cells) > width:
                misfits[number] = f"{quoted(as_text(cells[-1]))} is in a column with no header"
        elif not width <= len(cells) <= shortest or any(cells[width:]):
            misfits[number] = (
                f"the row has {len(cells)} cells but the header has {width}; keep a separator for "
                f"each empty cell, and put quotes round a cell that holds {delimiter!r}"
            )
    return misfits


def _filled(row: Row) -> list[str]:
    return [as_text(cell) for cell in row.cells if cell != ""]


def _is_decoration(row: Row) -> bool:
    first = row.cells[0]
    if not isinstance(first, str) or not first.startswith(("-", "=", "_", "#")):
        return False
    return all(map(_RULE_OR_COMMENT.fullmatch, _filled(row)))


def _is_units_row(row: Row) -> bool:
    return all(is_unit(text.strip("()[]")) or text == "-" for text in _filled(row))


def _is_data(row: Row, width: int) -> bool:
    texts = _filled(row)
    return len(texts) > max(2, width / 2) and any(map(_NUMBER.fullmatch, texts))


def _is_total(row: Row) -> bool:
    words = [text for text in _filled(row) if any(map(str.isalpha, text))]
    return len(words) == 1 and key(words[0]) in _TOTALS
