"""A CSV file or a workbook as a header and the rows under it."""

import csv
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import islice

from clearing.documents.names import strip_blanks
from freqclear.files.cells import (
    Cell,
    CellGrid,
    Row,
    as_text,
    check_table_size,
    collect_rows,
    match_key,
)
from freqclear.files.decoding import ZIP_SIGNATURES, decode, refuse_other_format, unpack
from freqclear.files.errors import MAX_COLUMNS, MAX_SHEET_ROWS, FileError, abbreviate_list, quoted
from freqclear.files.options import ReadOptions
from freqclear.files.remarks import Remark, find_unit_statements
from freqclear.files.times import find_zone_mentions, split_time_zone
from freqclear.files.units import is_unit, split_unit

Recogniser = Callable[[str], bool]
"""Says whether a header names a field or is mentioned in the options."""

LOOKS_LIKE_TOTAL = "the row looks like a total; delete it"

_TITLE_ROWS = 50
_MOST_TABLES = 50
_LONGEST_HEADER = 300
_NUMBER = re.compile(r"[-+]?[\d.,]+")
_RULE_OR_COMMENT = re.compile(r"[-=_]{3,}|#\s.*|```\w*")
_NOTE = re.compile(
    r"(?i)[*©†#]|(notes?|n\.?b|sources?|comments?|remarks?|units?|currency|time ?zone)\W*[:.,]"
    r"|(generated|exported|created|printed|prepared|downloaded|copyright|end of) "
)
_SHEET_OF_NOTES = re.compile(r"(?i)note|info|read ?me|about|meta|legend|cover|instruction|^units$")
_UNIT_LABELS = {"unit", "units", "uom"}
_FIGURE = re.compile(r"\W{0,2}\d(\S*$|\d*[-/.:])")
_TOTALS = {"total", "totals", "grandtotal", "subtotal", "sum"}


@dataclass(frozen=True)
class Sheet:
    """A table's header and data, and the text around them."""

    header_row: int
    headers: list[str]
    rows: list[Row]
    """The rows of data, each with a cell for every header."""
    misfits: dict[int, str]
    """What is wrong with each row that does not fit under the header, by its number."""
    grid: CellGrid
    remarks: list[Remark]
    """The text around the table, which may state a unit or a zone."""


def read_sheet(
    data: bytes, options: ReadOptions, recognises: Recogniser, *, keeps_milliseconds: bool = False
) -> Sheet:
    """Read CSV or xlsx. The header is the first row with the most names that the caller knows."""
    finder = HeaderFinder(recognises)
    grid, notes = _read_grid(unpack(data), options, finder, keeps_milliseconds)
    sheet = split_at_header(grid, finder.find_header(grid.rows, is_filtered=bool(options.where)))
    sheet.remarks.extend((*_workbook_remarks(sheet), *notes))
    return sheet


class HeaderFinder:
    """Scores rows by the names in them that the caller knows."""

    def __init__(self, recognises: Recogniser) -> None:
        self.recognises = cache(recognises)

    def score(self, row: Row) -> tuple[int, int]:
        """Count a row's known headers and then, to break ties, its texts that are not numbers."""
        texts = {cell for cell in row.cells[:MAX_COLUMNS] if isinstance(cell, str) and cell}
        known = sum(len(text) <= _LONGEST_HEADER and self.recognises(text) for text in texts)
        return known, sum(not _NUMBER.fullmatch(text) for text in texts)

    def best_score(self, rows: list[Row]) -> tuple[int, int]:
        return max(map(self.score, rows[:_TITLE_ROWS]), default=(0, 0))

    def find_header(self, rows: list[Row], *, is_filtered: bool) -> int:
        """Return the header's index. With a filter, later tables in the file are tried too.

        A later table starts where the number of cells in a row changes.
        """
        if not rows:
            raise FileError.of("the file is empty")
        first = max(range(len(rows))[:_TITLE_ROWS], key=lambda index: self.score(rows[index]))
        later = range(_TITLE_ROWS, len(rows)) if is_filtered else ()
        starts = (i for i in later if len(rows[i].cells) != len(rows[i - 1].cells))
        candidates = [first, *islice(starts, _MOST_TABLES)]
        return max(candidates, key=lambda index: self.score(rows[index])[0])


def _read_grid(
    data: bytes, options: ReadOptions, finder: HeaderFinder, keeps_milliseconds: bool
) -> tuple[CellGrid, list[Remark]]:
    """Read the sheet that holds the table, and the remarks on any sheets of notes."""
    if data.startswith(ZIP_SIGNATURES):
        from freqclear.files.workbooks import read_xlsx  # openpyxl is slow to import.

        grids = read_xlsx(
            data, options.sheet, _SHEET_OF_NOTES.search, keeps_milliseconds=keeps_milliseconds
        )
        grid = _choose_sheet(dict(islice(grids.items(), 1 if options.sheet else None)), finder)
        return grid, [
            Remark(_row_text(row), f"row {row.number} of the sheet {quoted(name)}")
            for name, other in grids.items()
            if other is not grid and _SHEET_OF_NOTES.search(name)
            for row in other.rows[:_TITLE_ROWS]
        ]
    refuse_other_format(data)
    notices: list[str] = []
    rows, delimiter = _read_csv(decode(data, options.encoding, notices.append), finder.best_score)
    return CellGrid(rows, delimiter, notices=notices), []


def _choose_sheet(grids: dict[str, CellGrid], finder: HeaderFinder) -> CellGrid:
    known = {name: finder.best_score(g.rows)[0] for name, g in grids.items() if len(g.rows) > 1}
    enough = min(3, max(known.values(), default=0))
    likely = [name for name, count in known.items() if count >= enough]
    if len(likely) > 1:
        names = abbreviate_list([quoted(name) for name in likely])
        raise FileError.of(f"several sheets could be meant; set the option sheet to one of {names}")
    grid = grids[likely[0]] if likely else max(grids.values(), key=lambda grid: len(grid.rows))
    if not enough and grid.notices:  # The table may be on a hidden sheet.
        raise FileError.of("; ".join(["no table was found", *grid.notices]))
    return grid


def split_at_header(grid: CellGrid, header_index: int) -> Sheet:
    """Sort the rows into titles, the header, its units, notes and data."""
    header = grid.rows[header_index]
    headers = [as_text(cell)[:_LONGEST_HEADER] for cell in header.cells]
    below, notes = list[Row](), list[Row]()
    for row in grid.rows[header_index + 1 :]:
        if row.cells != header.cells:
            (notes if is_aside(row, len(headers)) else below).append(row)
    if below and _is_units_row(below[0]):
        for index, cell in enumerate(below.pop(0).cells[: len(headers)]):
            headers[index] = _with_unit(headers[index], as_text(cell).strip("()[]"), header.number)
    while not headers[-1] and len(headers) > 1:
        headers.pop()

    above = [row for row in grid.rows[:header_index] if _is_data(row, len(headers))]
    misfits = {row.number: "the row looks like data, but is above the header" for row in above}
    misfits |= find_misaligned_rows(below, len(headers), grid.delimiter)
    if below and _is_total(below[-1]):
        misfits.setdefault(below[-1].number, LOOKS_LIKE_TOTAL)
    titles = [row for row in grid.rows[:header_index] if row.number not in misfits]
    # Other prose stays among the rows, and so is refused unless a filter leaves it out.
    stray_prose = [row for row in below if _is_prose(row, len(headers))]
    inner = range(below[0].number + 1, below[-1].number) if below else range(0)
    remarks = [each for row in (*titles, *notes, *stray_prose) for each in _row_remarks(row, inner)]
    rows = above + below
    for row in rows:
        row.cells.extend([""] * (len(headers) - len(row.cells)))
    return Sheet(header.number, headers, rows, misfits, grid, remarks)


# Telling data from titles, notes, units and totals


def _row_text(row: Row) -> str:
    return ", ".join(_filled_cells(row))


def _row_remarks(row: Row, inner: range) -> Iterator[Remark]:
    """Yield a row as remarks. One between rows of data may apply only to those after it."""
    place, is_partial = f"row {row.number}", row.number in inner
    if _is_units_row(row) and any(cell != "" for cell in row.cells[1:]) and not _is_label(row):
        for index, cell in enumerate(row.cells):
            yield Remark(as_text(cell), place, index, is_partial)
    else:
        yield Remark(_row_text(row), place, None, is_partial)


def _workbook_remarks(sheet: Sheet) -> Iterator[Remark]:
    """Yield the sheet's name, its captions, and the comments on its cells."""
    grid, data = sheet.grid, {row.number for row in sheet.rows}
    yield Remark(grid.name, "the sheet's name")
    yield from (Remark(text, "a text box, page header or footer") for text in grid.captions)
    for (row, index), text in grid.comments.items():
        is_in_table = row >= sheet.header_row and index < len(sheet.headers)
        where = f", column {quoted(sheet.headers[index])}" if is_in_table else ""
        place = f"the comment in row {row}{where}"
        yield Remark(text, place, index if is_in_table else None, row in data and len(data) > 1)


def _with_unit(header: str, unit: str, row: int) -> str:
    """Add to a header the unit that stands under it."""
    own = split_unit(header)[1]
    if unit in ("", "-", own) or match_key(unit) in _UNIT_LABELS:
        return header
    if is_unit(own) and header.endswith((")", "]")):
        raise FileError.of(f"the row under it gives another unit, {quoted(unit)}", row, header)
    return f"{header} ({unit})"


def find_misaligned_rows(rows: list[Row], width: int, delimiter: str | None) -> dict[int, str]:
    """Find rows in which a stray or missing delimiter has moved cells to other columns."""
    check_table_size(cells=len(rows) * width)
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


def _filled_cells(row: Row) -> list[str]:
    return [as_text(cell) for cell in row.cells if cell != ""]


def is_aside(row: Row, width: int) -> bool:
    """Whether a row under the header is no data, but a rule, a comment or a note."""
    return _is_decoration(row) or _is_note(row, width)


def states_unit_or_zone(text: str) -> bool:
    remark = Remark(text, "")
    return any(x.is_sure for x in find_unit_statements(remark)) or any(
        x.is_sure for x in find_zone_mentions(remark)
    )


def _is_decoration(row: Row) -> bool:
    """Whether the row is a rule, a code fence or a comment."""
    first = row.cells[0]
    if not isinstance(first, str) or not first.startswith(("-", "=", "_", "#", "`")):
        return False
    return all(map(_RULE_OR_COMMENT.fullmatch, _filled_cells(row)))


def _is_prose(row: Row, width: int) -> bool:
    """Whether the row is a sentence with no numbers, which delimiters may have split."""
    if width < 2 or (len(row.cells) == width and row.cells[-1] != "" and not _is_comment(row)):
        return False
    if not all(isinstance(cell, str) and not _FIGURE.match(cell) for cell in row.cells):
        return False
    return any(" " in text or ":" in text for text in _filled_cells(row))


def _is_comment(row: Row) -> bool:
    return as_text(row.cells[0]).startswith("# ")


def _is_note(row: Row, width: int) -> bool:
    """Whether the row is a comment or a footnote. Any other may be damaged data, so is kept."""
    if not _is_prose(row, width):
        return False
    text = _row_text(row)
    is_alone = len(_filled_cells(row)) == 1 or len(row.cells) != width
    return _is_comment(row) or (is_alone and bool(states_unit_or_zone(text) or _NOTE.match(text)))


def _is_units_row(row: Row) -> bool:
    """Whether the row gives units. It may describe other columns too, as with `yyyy-mm-dd`."""
    texts = [text.strip("()[]")[:_LONGEST_HEADER] for text in _filled_cells(row)]
    others = [x for x in texts if not (x == "-" or is_unit(x) or not split_time_zone(x).rest)]
    if any(char.isdigit() for text in others for char in text) or 2 * len(others) > len(texts):
        return False
    return not others or any(is_unit(text, plainly=True) for text in texts[1:])


def _is_label(row: Row) -> bool:
    """Whether the row is a label and a value, such as `Currency:` and `EUR`."""
    texts = _filled_cells(row)
    return len(texts) == 2 and not is_unit(texts[0]) and bool(split_time_zone(texts[0]).rest)


def _is_data(row: Row, width: int) -> bool:
    texts = _filled_cells(row)
    return len(texts) > max(2, width / 2) and any(map(_NUMBER.fullmatch, texts))


def _is_total(row: Row) -> bool:
    words = [text for text in _filled_cells(row) if any(map(str.isalpha, text))]
    return len(words) == 1 and match_key(words[0]) in _TOTALS


# CSV

_DELIMITERS = ",;\t|"
_DECLARED_DELIMITER = re.compile(r'"?sep=([^\w\r\n" ])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
_LINE = re.compile(r"[^\r\n]+(?:\r*\n|\r)?|\r?\n|\r")
_SAMPLE_LENGTH = 100_000


def _read_csv(text: str, score: Callable[[list[Row]], tuple[int, int]]) -> tuple[list[Row], str]:
    """Return the rows and the delimiter."""
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise FileError.of("the file holds a zero byte, so it is not CSV text or xlsx", row)
    delimiter, start = choose_delimiter(text, score)
    text = text[start:]
    check_table_size(cells=text.count(delimiter))
    if (lines := max(text.count("\n"), text.count("\r") // 2)) > MAX_SHEET_ROWS:
        check_table_size(rows=lines)
    return collect_rows(parse_csv(text, delimiter, strict=True)), delimiter


def choose_delimiter(text: str, score: Callable[[list[Row]], tuple[int, int]]) -> tuple[str, int]:
    """Return the declared delimiter or that with the best header, and where the rows start."""
    if declared := _DECLARED_DELIMITER.match(text):
        return declared[1], declared.end()
    return max(_DELIMITERS, key=lambda each: score(_sample_rows(text, each))), 0


def _sample_rows(text: str, delimiter: str) -> list[Row]:
    rows: list[Row] = []
    with suppress(FileError):
        every = parse_csv(text[:_SAMPLE_LENGTH], delimiter, strict=False)
        rows.extend(islice((row for row in every if any(row.cells)), 100))
    return rows


def parse_csv(text: str, delimiter: str, *, strict: bool) -> Iterator[Row]:
    # Not StringIO, which would copy the text at four bytes a character.
    lines = (line[0].rstrip("\r\n").rstrip(" ") + "\n" for line in _LINE.finditer(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number, trim = 0, str.strip if text.isascii() else strip_blanks  # The first is faster.
    try:
        for number, texts in enumerate(reader, start=1):
            cells: list[Cell] = list(map(trim, texts))
            yield Row(number, cells)
    except csv.Error as error:
        raise quoting_error(error, number + 1) from None


def quoting_error(error: csv.Error, row: int) -> FileError:
    cause = "a cell is too long, or " if "limit" in str(error) else ""
    return FileError.of(f'{cause}a quotation mark (") is unclosed or is followed by more text', row)
