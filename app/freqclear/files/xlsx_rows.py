"""A workbook to rows."""

from bisect import bisect_left
from functools import lru_cache
from xml.parsers import expat

from openpyxl.utils.cell import column_index_from_string, range_boundaries

from freqclear.files.archives import DAMAGE
from freqclear.files.cells import UNCALCULATED, Cell, CellGrid, Row, check_size
from freqclear.files.errors import FileError, quoted
from freqclear.files.limits import MAX_COLUMNS
from freqclear.files.notices import listed
from freqclear.files.xlsx_book import Tab, TextRuns, Workbook, is_true, unescape
from freqclear.files.xlsx_parts import Attributes, Package

_column_number = lru_cache(maxsize=None)(column_index_from_string)


def read_xlsx(data: bytes, sheet: str | None) -> dict[str, CellGrid]:
    """The named sheet, or else every visible one."""
    try:
        workbook = Workbook(Package(data))
        grids = {tab.name: _SheetReader(workbook).read(tab) for tab in workbook.chosen(sheet)}
    except FileError:
        raise
    except (*DAMAGE, expat.ExpatError):
        raise FileError.of("the file is damaged, or is a zip file but no xlsx workbook") from None
    hidden = [quoted(tab.name) for tab in workbook.tabs if tab.is_hidden]
    if hidden and sheet is None:
        notice = f"hidden sheets were not read: {listed(hidden)}; to read one, set the option sheet"
        for grid in grids.values():
            grid.notices.append(notice)
    return grids


def _is_hidden(attributes: Attributes, size: str) -> bool:
    """A row or a column can also be dragged shut."""
    return is_true(attributes.get("hidden")) or float(attributes.get(size, "1")) == 0


class _SheetReader:
    """Keeps only the cells that hold something, whatever size the sheet claims."""

    def __init__(self, workbook: Workbook) -> None:
        self.workbook = workbook
        self.grid = CellGrid([])
        self.rows = self.grid.rows
        self.row = Row(0, [])
        self.is_row_hidden = False
        self.column = 0
        self.attributes: Attributes = {}
        self.value: str | None = None
        self.has_formula = False
        self.has_any_formula = False
        self.runs = TextRuns()

    def read(self, tab: Tab) -> CellGrid:
        workbook = self.workbook
        workbook.package.parse(tab.part, self._start, self._end)
        if tab.is_hidden:
            self.grid.notices.append(f"the sheet {quoted(tab.name)} is hidden, and was read")
        if self.has_any_formula and (workbook.awaits_calculation or workbook.is_calculated_by_hand):
            self.grid.notices.append(
                "the workbook was saved without being calculated, so its formulas may be out of "
                "date; to be sure, open it, recalculate it and save it"
            )
        return self.grid

    def _start(self, tag: str, attributes: Attributes) -> None:
        if tag == "c":
            self.attributes, self.value, self.has_formula = attributes, None, False
            place = attributes.get("r")
            self.column = _column_number(place.rstrip("0123456789")) if place else self.column + 1
        elif tag == "v":
            pass
        elif tag == "row":
            self.row, self.column = Row(int(attributes.get("r", self.row.number + 1)), []), 0
            self.is_row_hidden = _is_hidden(attributes, "ht")
        elif tag == "f":
            self.has_formula = self.has_any_formula = True
        elif tag == "col" and _is_hidden(attributes, "width"):
            self._hide_columns(int(attributes["min"]), int(attributes["max"]))
        elif tag == "mergeCell":
            self._fill_down(attributes["ref"])
        else:
            self.runs.start(tag)

    def _end(self, tag: str, text: str) -> None:
        if tag == "v":
            self.value = text
        elif tag == "c":
            if (cell := self._cell()) != "":
                self._put(self.row.cells, self.column, cell)
        elif tag != "row":
            self.runs.end(tag, text)
        elif self.row.cells:
            self.rows.append(self.row)
            check_size(rows=len(self.rows), cells=self.workbook.cell_count)
            if self.is_row_hidden:
                self.grid.hidden_rows.add(self.row.number)

    def _cell(self) -> Cell:
        kind, value = self.attributes.get("t", "n"), self.value
        if kind == "inlineStr":
            return self.runs.take()
        if self.has_formula and self._is_placeholder(kind):
            return UNCALCULATED
        if not value:
            return ""
        if kind == "s":
            return self.workbook.strings[int(value)]
        if kind == "b":
            return "TRUE" if is_true(value) else "FALSE"
        if kind != "n":
            return unescape(value)
        number_format = self.workbook.formats.get(self.attributes.get("s", "0"))
        return number_format.shown(float(value)) if number_format else float(value)

    def _is_placeholder(self, kind: str) -> bool:
        """Whether what is stored for a formula is not its result."""
        if self.workbook.awaits_calculation:
            return self.value in (None, "", "0", "0.0")
        gave_empty_text = kind == "str" and self.value is not None
        return not self.value and not gave_empty_text

    def _hide_columns(self, first: int, last: int) -> None:
        columns = range(max(first, 1) - 1, min(last, MAX_COLUMNS))
        self.workbook.cell_count += len(columns)  # A short range stands for many columns.
        check_size(cells=self.workbook.cell_count)
        self.grid.hidden_columns.update(columns)

    def _put(self, cells: list[Cell], column: int, cell: Cell) -> None:
        gap = column - len(cells) - 1
        self.workbook.cell_count += max(gap, 0) + 1
        if gap == 0:
            cells.append(cell)
        else:
            check_size(columns=column, cells=self.workbook.cell_count)
            cells.extend([""] * (gap + 1))
            cells[column - 1] = cell

    def _fill_down(self, area: str) -> None:
        """A merged cell shows its value on each of its rows, but stores it only on the first."""
        column, top, _, bottom = (edge or 1 for edge in range_boundaries(area))
        first, last = (bisect_left(self.rows, n, key=lambda r: r.number) for n in (top, bottom + 1))
        if first < last and self.rows[first].number == top:
            for cell in self.rows[first].cells[column - 1 : column]:
                for row in self.rows[first + 1 : last]:
                    self._put(row.cells, column, cell)
