"""An xlsx workbook to rows of cells, with openpyxl.

openpyxl's ordinary mode makes an object for every cell of every sheet, and for each cell that a
merged range covers. So a workbook is opened read-only, and its sheets are streamed. A read-only
sheet does not say what is hidden, merged or a formula, but the parser behind it does.
"""

import io
import re
import warnings
from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any
from zipfile import ZipFile

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.comments.comment_sheet import CommentSheet
from openpyxl.packaging.relationship import get_dependents, get_rels_path
from openpyxl.styles.numbers import BUILTIN_FORMATS
from openpyxl.styles.stylesheet import Stylesheet
from openpyxl.utils.cell import coordinate_to_tuple
from openpyxl.utils.escape import unescape
from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser
from openpyxl.xml.constants import ARC_STYLE, COMMENTS_NS, DRAWING_NS, REL_NS
from openpyxl.xml.functions import fromstring

from clearing.documents.names import trimmed
from freqclear.files.archives import check_workbook_size, open_zip
from freqclear.files.cells import UNCALCULATED, Cell, CellGrid, Row, check_size
from freqclear.files.errors import FileError, quoted
from freqclear.files.limits import MAX_CELL_LENGTH, MAX_COLUMNS
from freqclear.files.notices import listed
from freqclear.files.number_formats import NumberFormat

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
    data: bytes, sheet_name: str | None, is_notes: Callable[[str], object] = lambda _: False
) -> dict[str, CellGrid]:
    """The named sheet and then any visible sheets of notes, or else every visible one, by name.

    Raises `FileError` if the workbook is damaged, is past a limit, or has no such sheet.
    """
    try:
        workbook = _Workbook(data)
        notes = [x for x in workbook.sheets if is_notes(x.title) and not _is_hidden_sheet(x)]
        sheets = {each.title: each for each in (*workbook.chosen(sheet_name), *notes)}
        grids = {name: workbook.read(each) for name, each in sheets.items()}
    except FileError:
        raise
    except Exception as error:  # openpyxl has no error of its own for a part that it cannot read.
        message = f"the file is damaged, or breaks the rules of the xlsx format; {_SAVE_AGAIN}"
        raise FileError.of(message) from error
    hidden = [quoted(each.title) for each in workbook.sheets if _is_hidden_sheet(each)]
    if hidden and sheet_name is None:
        notice = f"hidden sheets were not read: {listed(hidden)}; to read one, set the option sheet"
        for grid in grids.values():
            grid.notices.append(notice)
    return grids


class _SheetParser(WorkSheetParser):
    """Gives a formula's stored result and that it is a formula, where openpyxl gives only one."""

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
    def __init__(self, data: bytes) -> None:
        self._archive = open_zip(data)
        check_workbook_size(self._archive)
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
        self._formats: dict[str, NumberFormat] = {}
        self._format_of_style = cache(self._read_format)

    def chosen(self, name: str | None) -> list[Any]:
        if not self.sheets:
            raise FileError.of(f"the workbook has no sheet, or is Strict Open XML; {_SAVE_AGAIN}")
        if name is None:
            sheets = [each for each in self.sheets if not _is_hidden_sheet(each)]
        else:
            sheets = [each for each in self.sheets if each.title.casefold() == name.casefold()]
        if not sheets:
            names = listed([quoted(each.title) for each in self.sheets])
            raise FileError.of(f"set the option sheet to one of the workbook's sheets: {names}")
        return sheets

    def read(self, sheet: Any) -> CellGrid:
        """Only the cells that hold something, whatever size the sheet claims."""
        grid = CellGrid([], name=sheet.title, comments=dict(self._comments(sheet)))
        with self._archive.open(sheet._worksheet_path) as source:
            # Told of no date formats, it leaves dates as numbers, for `NumberFormat` to read.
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
            self._fill_down(grid, area.min_col, area.min_row, area.max_row)
        if _is_hidden_sheet(sheet):
            grid.notices.append(f"the sheet {quoted(sheet.title)} is hidden, and was read")
        return grid

    def _add_row(self, grid: CellGrid, number: int, cells: list[Any], *, is_hidden: bool) -> None:
        row = Row(number, [])
        for cell in cells:
            if (value := self._value(cell)) != "":
                self._put(row, cell["column"], value)
            if cell["is_formula"] and self._may_be_stale and value != UNCALCULATED:
                grid.stale_formulas.add((number, cell["column"] - 1))
        if row.cells:
            grid.rows.append(row)
            check_size(rows=len(grid.rows))
            if is_hidden:
                grid.hidden_rows.add(number)

    def _value(self, cell: dict[str, Any]) -> Cell:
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
        return trimmed(value)

    def _put(self, row: Row, column: int, value: Cell) -> None:
        """`column` counts from 1."""
        added = column - len(row.cells)
        self._cell_count += max(added, 1)
        check_size(columns=column, cells=self._cell_count)
        row.cells.extend([""] * added)
        row.cells[column - 1] = value

    def _fill_down(self, grid: CellGrid, column: int, top: int, bottom: int) -> None:
        """A merged cell shows its value on each of its rows, but stores it only on the first."""
        rows = grid.rows
        first, last = (bisect_left(rows, n, key=lambda row: row.number) for n in (top, bottom + 1))
        if first < last and rows[first].number == top and column <= len(rows[first].cells):
            for row in rows[first + 1 : last]:
                self._put(row, column, rows[first].cells[column - 1])
                if (top, column - 1) in grid.stale_formulas:
                    grid.stale_formulas.add((row.number, column - 1))

    def _read_format(self, style_id: int) -> NumberFormat:
        code = ReadOnlyCell(self.sheets[0], 1, 1, None, style_id=style_id).number_format or ""
        # A built-in currency format shows the sign of whoever opens it, unless a sign is stored.
        if code in _BUILT_IN_CURRENCIES and code not in self._stored_formats:
            code = "General"
        if code not in self._formats:
            if len(self._formats) == _MOST_FORMATS:
                raise FileError.of(f"the workbook has over {_MOST_FORMATS:,} number formats")
            self._formats[code] = NumberFormat(code[:_LONGEST_FORMAT], self._book.epoch)
        return self._formats[code]

    @cached_property
    def _stored_formats(self) -> set[str]:
        styles = self._part(Stylesheet, ARC_STYLE)
        return set(styles.custom_formats.values())

    def _comments(self, sheet: Any) -> Iterator[tuple[tuple[int, int], str]]:
        for path in self._linked(sheet, COMMENTS_NS):
            for place, comment in self._part(CommentSheet, path).comments:
                row, column = coordinate_to_tuple(place)
                yield (row, column - 1), comment.text[:MAX_CELL_LENGTH].strip()

    def _captions(self, sheet: Any, margins: Any) -> Iterator[str]:
        """openpyxl reads no text boxes, so their paragraphs are taken from the drawing's XML."""
        for path in self._linked(sheet, f"{REL_NS}/drawing"):
            for paragraph in fromstring(self._archive.read(path)).iter(f"{{{DRAWING_NS}}}p"):
                yield "".join(paragraph.itertext())[:MAX_CELL_LENGTH]
        for margin in (margins.oddHeader, margins.oddFooter) if margins else ():
            parts = (margin.left, margin.center, margin.right)
            yield from (_PAGE_CODE.sub("", x.text[:MAX_CELL_LENGTH]) for x in parts if x.text)

    def _linked(self, sheet: Any, kind: str) -> list[str]:
        links = get_rels_path(sheet._worksheet_path)  # type: ignore[no-untyped-call]
        if links not in self._archive.NameToInfo:
            return []
        targets = {link.target for link in get_dependents(self._archive, links).find(kind)}
        return sorted(targets & self._archive.NameToInfo.keys())

    def _part(self, kind: Any, path: str) -> Any:
        return kind.from_tree(fromstring(self._archive.read(path)))


def _awaits_calculation(archive: ZipFile) -> bool:
    """Whether its writer asks for a calculation on opening. openpyxl says so of every workbook."""
    parts = (name for name in archive.namelist() if re.search(r"workbook\d*\.xml$", name))
    return any(_AWAITS_CALCULATION.search(archive.read(name)) for name in parts)


def _is_hidden_sheet(sheet: Any) -> bool:
    return sheet.sheet_state in ("hidden", "veryHidden")


def _is_hidden(settings: dict[str, str], size: str) -> bool:
    """A row or a column can also be dragged shut."""
    return settings.get("hidden") in ("1", "true") or float(settings.get(size, "1")) == 0
