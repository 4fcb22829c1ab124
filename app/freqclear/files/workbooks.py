"""An xlsx workbook as rows of cells, read with openpyxl.

openpyxl's ordinary mode makes an object for every cell of every sheet, and for each cell that a
merged range covers. So a workbook is opened read-only, and its sheets are streamed. A read-only
sheet does not say what is hidden, merged or a formula, but the parser behind it does.
"""

import datetime as dt
import io
import math
import operator
import re
import warnings
import zipfile
from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any
from zipfile import ZipFile

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.comments.comment_sheet import CommentSheet
from openpyxl.packaging.relationship import get_dependents, get_rels_path
from openpyxl.styles.numbers import BUILTIN_FORMATS
from openpyxl.styles.stylesheet import Stylesheet
from openpyxl.utils.cell import coordinate_to_tuple
from openpyxl.utils.datetime import from_excel
from openpyxl.utils.escape import unescape
from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser
from openpyxl.xml.constants import ARC_STYLE, COMMENTS_NS, DRAWING_NS, REL_NS
from openpyxl.xml.functions import fromstring

from clearing.caching import cached_property
from clearing.documents.fields import as_fraction
from clearing.documents.names import strip_blanks
from freqclear.files.cells import UNCALCULATED, Cell, CellGrid, Quantity, Row, check_table_size
from freqclear.files.decoding import open_zip
from freqclear.files.errors import (
    MAX_CELL_LENGTH,
    MAX_COLUMNS,
    MAX_SHEET_ROWS,
    MAX_XLSX_BYTES,
    MAX_XLSX_BYTES_OUTSIDE_ROWS,
    MAX_XLSX_TAGS,
    MAX_XLSX_TAGS_OUTSIDE_ROWS,
    FileError,
    OverLimitError,
    abbreviate_list,
    quoted,
)
from freqclear.files.times import split_time_zone

# openpyxl warns of styles and extensions that it would drop on saving, which no reader needs.
warnings.filterwarnings("ignore", category=UserWarning, module=r"openpyxl\.")

_SAVE_AGAIN = "open it in a spreadsheet, and save it as an ordinary .xlsx workbook or as CSV"
_BUILT_IN_CURRENCIES = {code for code in BUILTIN_FORMATS.values() if "$" in code}
_LONGEST_FORMAT = 255
_MOST_FORMATS = 5_000
_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_PAGE_CODE = re.compile("&[A-Z]")  # Such as &P, for the page's number.
_ESCAPED_CONTROL = re.compile("_x00[01][0-9A-Fa-f]_")


def read_xlsx(
    data: bytes,
    sheet_name: str | None,
    is_notes: Callable[[str], object] = lambda _: False,
    *,
    keeps_milliseconds: bool = False,
) -> dict[str, CellGrid]:
    """Read the named sheet and any visible sheets of notes, or else every visible sheet.

    Returns the sheets by name. Raises `FileError` if the workbook is damaged, is over a limit, or
    has no such sheet.
    """
    try:
        workbook = _Workbook(data, keeps_milliseconds)
        notes = [x for x in workbook.sheets if is_notes(x.title) and not _is_hidden_sheet(x)]
        sheets = {each.title: each for each in (*workbook.choose_sheets(sheet_name), *notes)}
        grids = {name: workbook.read(each) for name, each in sheets.items()}
    except FileError:
        raise
    except Exception as error:  # openpyxl has no error of its own for a part that it cannot read.
        message = f"the file is damaged, or breaks the rules of the xlsx format; {_SAVE_AGAIN}"
        raise FileError.of(message) from error
    hidden = [quoted(each.title) for each in workbook.sheets if _is_hidden_sheet(each)]
    if hidden and sheet_name is None:
        names = abbreviate_list(hidden)
        notice = f"hidden sheets were not read: {names}; to read one, set the option sheet"
        for grid in grids.values():
            grid.notices.append(notice)
    return grids


class _SheetParser(WorkSheetParser):
    """Gives both a formula's stored result and that it is a formula. openpyxl gives only one."""

    def parse_cell(self, element: Any) -> dict[str, Any]:
        cell: dict[str, Any] = dict(super().parse_cell(element))
        kind, value = element.get("t"), cell["value"]
        cell["is_formula"] = element.find(FORMULA_TAG) is not None
        if kind == "d" or (kind == "str" and value is None):
            # openpyxl drops an ISO time's zone, and takes a result of "" for no result.
            cell["value"] = element.findtext(VALUE_TAG)
        elif isinstance(value, str) and "_x" in value:
            # In a shared string, openpyxl has already taken the escape off a literal "_x0041_".
            shared = _ESCAPED_CONTROL.sub(lambda code: unescape(code[0]), value)
            cell["value"] = shared if kind == "s" else unescape(value)
        return cell


class _Workbook:
    def __init__(self, data: bytes, keeps_milliseconds: bool) -> None:
        self._archive, self._keeps_milliseconds = open_zip(data), keeps_milliseconds
        _check_workbook_size(self._archive)
        self._book = book = openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=True, keep_links=False
        )
        self.sheets: list[Any] = book.worksheets
        self._awaits_calculation = _awaits_calculation(self._archive)
        settings = book.calculation
        self._may_be_stale = self._awaits_calculation or (
            settings is not None
            and (
                settings.calcCompleted is False
                or (settings.calcMode == "manual" and settings.calcOnSave is False)
            )
        )
        self._cell_count = 0
        self._formats: dict[str, _NumberFormat] = {}
        self._format_of_style = cache(self._read_format)

    def choose_sheets(self, name: str | None) -> list[Any]:
        if not self.sheets:
            raise FileError.of(f"the workbook has no sheet, or is Strict Open XML; {_SAVE_AGAIN}")
        if name is None:
            sheets = [each for each in self.sheets if not _is_hidden_sheet(each)]
        else:
            sheets = [each for each in self.sheets if each.title.casefold() == name.casefold()]
        if not sheets:
            names = abbreviate_list([quoted(each.title) for each in self.sheets])
            raise FileError.of(f"set the option sheet to one of the workbook's sheets: {names}")
        return sheets

    def read(self, sheet: Any) -> CellGrid:
        """Read the cells that hold something, whatever size the sheet claims to have."""
        grid = CellGrid([], name=sheet.title, comments=dict(self._comments(sheet)))
        with self._archive.open(sheet._worksheet_path) as source:
            # Given no date formats, the parser leaves dates as numbers for `_NumberFormat`.
            parser = _SheetParser(source, sheet._shared_strings, data_only=True)
            for number, cells in parser.parse():
                settings = parser.row_dimensions.pop(str(number), {})
                self._add_row(grid, number, cells, is_hidden=_is_hidden(settings, "ht"))
        grid.captions.extend(self._captions(sheet, getattr(parser, "HeaderFooter", None)))
        for columns in parser.column_dimensions.values():
            if _is_hidden(columns, "width"):
                first, last = int(columns["min"]), min(int(columns["max"]), MAX_COLUMNS)
                grid.hidden_columns.update(range(first - 1, last))
        for area in parser.merged_cells.mergeCell if parser.merged_cells else ():
            self._fill_merged_cell(grid, area.min_col, area.min_row, area.max_row)
        if _is_hidden_sheet(sheet):
            grid.notices.append(f"the sheet {quoted(sheet.title)} is hidden, and was read")
        return grid

    def _add_row(self, grid: CellGrid, number: int, cells: list[Any], *, is_hidden: bool) -> None:
        row = Row(number, [])
        for cell in cells:
            if (value := self._cell_value(cell)) != "":
                self._set_cell(row, cell["column"], value)
            if cell["is_formula"] and self._may_be_stale and value != UNCALCULATED:
                grid.stale_formulas.add((number, cell["column"] - 1))
        if row.cells:
            grid.rows.append(row)
            check_table_size(rows=len(grid.rows))
            if is_hidden:
                grid.hidden_rows.add(number)

    def _cell_value(self, cell: dict[str, Any]) -> Cell:
        value = cell["value"]
        # A program that cannot calculate stores nothing for a formula, or else stores 0.
        is_placeholder = self._awaits_calculation and value in (0, "0", "")
        if cell["is_formula"] and (value is None or is_placeholder):
            return UNCALCULATED
        if value is None:
            return ""
        if isinstance(value, bool):
            return "TRUE" if value else "FALSE"
        if not isinstance(value, str):
            return self._format_of_style(cell["style_id"]).shown(float(value))
        if len(value) > MAX_CELL_LENGTH:
            message = f"a cell is over the limit of {MAX_CELL_LENGTH:,} characters"
            raise FileError.of(message, cell["row"])
        return strip_blanks(value)

    def _set_cell(self, row: Row, column: int, value: Cell) -> None:
        """Store a value in a row. `column` counts from 1."""
        added = column - len(row.cells)
        self._cell_count += max(added, 1)
        check_table_size(columns=column, cells=self._cell_count)
        row.cells.extend([""] * added)
        row.cells[column - 1] = value

    def _fill_merged_cell(self, grid: CellGrid, column: int, top: int, bottom: int) -> None:
        """Copy a merged cell's value to all of its rows, as it is stored only on the first."""
        rows = grid.rows
        first, last = (bisect_left(rows, n, key=lambda row: row.number) for n in (top, bottom + 1))
        if first < last and rows[first].number == top and column <= len(rows[first].cells):
            for row in rows[first + 1 : last]:
                self._set_cell(row, column, rows[first].cells[column - 1])
                if (top, column - 1) in grid.stale_formulas:
                    grid.stale_formulas.add((row.number, column - 1))

    def _read_format(self, style_id: int) -> "_NumberFormat":
        code = ReadOnlyCell(self.sheets[0], 1, 1, None, style_id=style_id).number_format or ""
        # A built-in currency format shows the sign of whoever opens it, unless a sign is stored.
        if code in _BUILT_IN_CURRENCIES and code not in self._stored_formats:
            code = "General"
        if code not in self._formats:
            if len(self._formats) == _MOST_FORMATS:
                raise FileError.of(f"the workbook has over {_MOST_FORMATS:,} number formats")
            self._formats[code] = _NumberFormat(
                code[:_LONGEST_FORMAT], self._book.epoch, self._keeps_milliseconds
            )
        return self._formats[code]

    @cached_property
    def _stored_formats(self) -> set[str]:
        styles = self._parse_part(Stylesheet, ARC_STYLE)
        return set(styles.custom_formats.values())

    def _comments(self, sheet: Any) -> Iterator[tuple[tuple[int, int], str]]:
        for path in self._linked_parts(sheet, COMMENTS_NS):
            for place, comment in self._parse_part(CommentSheet, path).comments:
                row, column = coordinate_to_tuple(place)
                yield (row, column - 1), comment.text[:MAX_CELL_LENGTH].strip()

    def _captions(self, sheet: Any, margins: Any) -> Iterator[str]:
        """Yield the text boxes, page header and footer. openpyxl does not read text boxes."""
        for path in self._linked_parts(sheet, f"{REL_NS}/drawing"):
            for paragraph in fromstring(self._archive.read(path)).iter(f"{{{DRAWING_NS}}}p"):
                yield "".join(paragraph.itertext())[:MAX_CELL_LENGTH]
        for margin in (margins.oddHeader, margins.oddFooter) if margins else ():
            parts = (margin.left, margin.center, margin.right)
            yield from (_PAGE_CODE.sub("", x.text[:MAX_CELL_LENGTH]) for x in parts if x.text)

    def _linked_parts(self, sheet: Any, kind: str) -> list[str]:
        links = get_rels_path(sheet._worksheet_path)  # type: ignore[no-untyped-call]
        if links not in self._archive.NameToInfo:
            return []
        targets = {link.target for link in get_dependents(self._archive, links).find(kind)}
        return sorted(targets & self._archive.NameToInfo.keys())

    def _parse_part(self, kind: Any, path: str) -> Any:
        return kind.from_tree(fromstring(self._archive.read(path)))


def _awaits_calculation(archive: ZipFile) -> bool:
    """Whether the workbook asks to be calculated on opening. openpyxl's own flag is always set."""
    parts = (name for name in archive.namelist() if re.search(r"workbook\d*\.xml$", name))
    return any(_AWAITS_CALCULATION.search(archive.read(name)) for name in parts)


def _is_hidden_sheet(sheet: Any) -> bool:
    return sheet.sheet_state in ("hidden", "veryHidden")


def _is_hidden(settings: dict[str, str], size: str) -> bool:
    """Whether a row or a column is hidden, or has been dragged to a size of zero."""
    return settings.get("hidden") in ("1", "true") or float(settings.get(size, "1")) == 0


# Number formats

_FORMAT_TOKEN = re.compile(
    r'"(?P<quoted>[^"]*)"|\\(?P<escaped>.)|\[\$(?P<currency>[^\]-]*)[^\]]*\]'
    r"|\[(?P<comparison>[<>=]{1,2})(?P<bound>-?\d+(?:\.\d+)?)\]|\[(?P<elapsed>[hms]+)\]"
    r"|\[[^\]]*\]|[_*].|@|(?P<separator>;)|(?P<percent>%)|(?P<seconds>s\.0+)"
    r"|(?P<digits>general|[0#?](?:[0#?.,/ ]*[0#?])?\.?(?:e[-+]0+)?)(?P<commas>,*)|(?P<bare>.)",
    re.IGNORECASE,
)
_COMPARISONS = {
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"=": operator.eq, "<>": operator.ne},
}
_ORNAMENTS = re.compile(r"[-+()\N{EN DASH}\N{MINUS SIGN}▲▼↑↓,]|^[\s.]+")
_SCALE_LETTER = re.compile(r"\b(k|mn?|bn)\b", re.IGNORECASE)


@dataclass
class _FormatSection:
    text: str = ""
    """What is shown beside the digits."""
    has_digits: bool = False
    has_date: bool = False
    factor: Fraction = Fraction(1)
    """What the stored number is multiplied by before it is shown."""
    commas: int = 0
    """Each comma after the digits hides three of them."""
    comparison: str = ""
    bound: float = 0.0


class _NumberFormat:
    """What a cell's number format adds to its value: a date, a unit, a currency or a time zone.

    A format has up to four sections, split by `;`. The first is for positive numbers, the second
    for negative ones and the third for zero, unless they have conditions such as `[>=1000]`.
    """

    def __init__(self, code: str, epoch: dt.datetime, keeps_milliseconds: bool) -> None:
        self._epoch, self._keeps_milliseconds = epoch, keeps_milliseconds
        self._sections = _parse_format(code)
        first = self._sections[0]
        self._is_date = first.has_date and not first.has_digits
        self._zone = split_time_zone(first.text.strip()).name

    def shown(self, value: float) -> Cell:
        """Return a date as ISO text, or a number with the unit that is shown beside it."""
        if self._is_date:
            return self._date_text(value)
        section = self._section_for(value)
        if not (section.text and section.has_digits and math.isfinite(value)):
            return value
        return Quantity(float(as_fraction(value) * section.factor), section.text, value)

    def _section_for(self, value: float) -> _FormatSection:
        sections = self._sections
        if sections[0].comparison:
            for section in sections:
                compare = _COMPARISONS.get(section.comparison)
                if compare is None or compare(value, section.bound):
                    return section
        index = 0 if value > 0 else 1 if value < 0 else 2
        return sections[index] if index < len(sections) else sections[0]

    def _date_text(self, serial: float) -> str:
        try:
            moment = from_excel(serial, self._epoch)
            if isinstance(moment, dt.datetime) and not self._keeps_milliseconds:
                # Serial numbers are a little off the second that they stand for.
                moment = (moment + dt.timedelta(seconds=0.5)).replace(microsecond=0)
        except (OverflowError, ValueError):
            return "#VALUE!"
        if self._zone:
            return f"{moment} {self._zone}"
        return str(moment).removesuffix(" 00:00:00").removesuffix(":00")


def _parse_format(code: str) -> list[_FormatSection]:
    sections = [_FormatSection()]
    for token in _FORMAT_TOKEN.finditer(code):
        section = sections[-1]
        if token["separator"]:
            sections.append(_FormatSection())
        elif token["digits"]:
            section.has_digits, section.commas = True, len(token["commas"])
            section.text += " "
        elif token["comparison"]:
            section.comparison, section.bound = token["comparison"], float(token["bound"])
        elif token["percent"]:
            section.factor *= 100
            section.text += "%"
        else:
            code = token["elapsed"] or token["seconds"] or token["bare"] or ""
            section.has_date |= code[:1].lower() in set("dmyhs")
            literals = token.group("quoted", "escaped", "currency", "bare")
            section.text += "".join(filter(None, literals))
    for section in sections:
        if section.has_digits:
            _reduce_to_unit(section)
    return sections


def _reduce_to_unit(section: _FormatSection) -> None:
    """Leave only the unit in a section's text, and scale the number to suit it.

    `0.0,"GW"` shows 1,500 as 1.5GW, and means 1.5 GW. `£0,"k"` shows £12k, and means £12,000.
    """
    text = _ORNAMENTS.sub(" ", section.text)
    if section.commas:
        text, letter_count = _SCALE_LETTER.subn("", text)
        if not letter_count and any(map(str.isalpha, text)):
            section.factor /= 1000**section.commas
    section.text = " ".join(text.split())


# Limits on size

_CHUNK_BYTES = 2**20
_UNREAD_PART = re.compile(
    r"xl/(calcChain|pivotCache/|externalLinks/|media/|embeddings/)|.*\.(bin|vml)$"
)
_FILLED_ROW_END = b"</c></row>"
# A shared string counts as a row here.
_ROW_START = re.compile(rb"<(?:\w+:)?(?:row|si)[ >]")
_ROW_ENDS = b"/row>", b":row>", b"/si>", b":si>"
_ROW_END = re.compile(rb"</(?:\w+:)?(?:row|si)>")


def _check_workbook_size(archive: zipfile.ZipFile) -> None:
    """Refuse a workbook that is past a limit, by counting, which is far quicker than parsing.

    openpyxl lets go of each row and shared string once it is read, but holds all else as a tree.
    """
    if sum(part.file_size for part in archive.infolist()) > MAX_XLSX_BYTES:
        limit = f"{MAX_XLSX_BYTES >> 20} MiB"
        raise OverLimitError.of(f"the workbook is over the limit of {limit}, unpacked")
    tags = cells = held_tags = held_bytes = 0
    # A chart holds a copy of its figures. openpyxl reads it only if it is a sheet of its own.
    reads_charts = any("chartsheets/" in name for name in archive.namelist())
    for part in archive.infolist():
        is_chart = part.filename.startswith("xl/charts/")
        if _UNREAD_PART.match(part.filename) or (is_chart and not reads_charts):
            continue
        rows = filled_rows = 0
        for block in _read_blocks(archive, part):
            tags += block.count(b"<")
            cells += block.count(b"</c>")
            rows += block.count(b"<row") + block.count(b":row ")
            filled_rows += block.count(_FILLED_ROW_END)
            check_table_size(rows=rows if rows > MAX_SHEET_ROWS else filled_rows, cells=cells)
            if tags > MAX_XLSX_TAGS:
                raise FileError.of(f"the workbook is over the limit of {MAX_XLSX_TAGS:,} XML tags")
            held_tags += _count_tags_outside_rows(block)
            held_bytes += 0 if _ROW_START.search(block) else len(block)
            if held_tags > MAX_XLSX_TAGS_OUTSIDE_ROWS or held_bytes > MAX_XLSX_BYTES_OUTSIDE_ROWS:
                raise OverLimitError.of(
                    f"the workbook is over the limit of {MAX_XLSX_BYTES_OUTSIDE_ROWS >> 20} MiB of "
                    f"styles, drawings and the like, or {MAX_XLSX_TAGS_OUTSIDE_ROWS:,} XML tags of "
                    "them; copy the table to a new workbook, or save it as CSV"
                )


def _read_blocks(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> Iterator[bytes]:
    """Yield a part in blocks that end with a row or a string, unless one is longer than a block."""
    rest = b""
    with archive.open(part) as content:
        while chunk := content.read(_CHUNK_BYTES):
            cut = max(chunk.rfind(end) + len(end) if end in chunk else 0 for end in _ROW_ENDS)
            yield rest + chunk[: cut or None]
            rest = chunk[cut:] if cut else b""
    yield rest


def _count_tags_outside_rows(block: bytes) -> int:
    """Count the opening tags outside rows, for each of which openpyxl keeps an object."""
    *ended, rest = _ROW_END.split(block)
    outside = (each for piece in ended for each in _ROW_START.split(piece)[:-1] or [piece])
    return sum(x.count(b"<") - x.count(b"</") for x in (*outside, *_ROW_START.split(rest)))
