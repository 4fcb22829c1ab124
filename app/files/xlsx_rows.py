"""A workbook to rows."""

import datetime as dt
import posixpath
import re
import zipfile
import zlib
from bisect import bisect_left
from functools import lru_cache
from xml.parsers import expat

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
from openpyxl.utils.cell import column_index_from_string, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

from app.files.cells import UNCALCULATED, Cell, Row, check_size
from app.files.errors import FileError, quoted
from app.files.xlsx_parts import Attributes, Package, check_length

_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, expat.ExpatError, EOFError, OSError),
    *(LookupError, ValueError, OverflowError),
    RuntimeError,  # zipfile's answer to a password or an unknown method
)
_ESCAPE = re.compile("_x((?![dD][89a-fA-F])[0-9A-Fa-f]{4})_")


def read_xlsx(data: bytes, sheet: str | None) -> dict[str, list[Row]]:
    """The rows of the named sheet, or else of every visible one."""
    try:
        workbook = _Workbook(Package(data))
        return {name: _SheetReader(workbook).read(part) for name, part in workbook.sheets(sheet)}
    except FileError:
        raise
    except _DAMAGE:
        raise FileError.of("the file is damaged, or is a zip file but no xlsx workbook") from None


class _Text:
    """Joins the runs of a string, without their phonetic guides."""

    def __init__(self) -> None:
        self.text = self.before_guide = ""

    def start(self, tag: str) -> None:
        if tag == "rPh":
            self.before_guide = self.text

    def end(self, tag: str, text: str) -> None:
        if tag == "t":
            self.text += text
            check_length(self.text)
        elif tag == "rPh":
            self.text = self.before_guide

    def take(self) -> str:
        text, self.text = self.text, ""
        return _unescape(text)


def _unescape(text: str) -> str:
    if "_x" in text:
        text = _ESCAPE.sub(lambda code: chr(int(code[1], 16)), text)
    return text.strip()


class _Workbook:
    def __init__(self, package: Package) -> None:
        self.package = package
        self.cell_count = 0
        main = {kind: part for kind, part in self._links("").values()}["officeDocument"]  # noqa: C416
        self.links = self._links(main)
        self.listed = package.elements(main, "sheet", "workbookPr")
        from_1904 = any(each.get("date1904") in ("1", "true") for _, each in self.listed)
        self.epoch = MAC_EPOCH if from_1904 else WINDOWS_EPOCH
        parts = {kind: part for kind, part in self.links.values() if part in package}
        self.strings = self._strings(parts["sharedStrings"]) if "sharedStrings" in parts else []
        self.date_styles = self._date_styles(parts["styles"]) if "styles" in parts else set()

    def sheets(self, wanted: str | None) -> list[tuple[str, str]]:
        """Names and parts."""
        listed = [each for tag, each in self.listed if tag == "sheet"]
        if wanted is None:
            chosen = [each for each in listed if each.get("state", "visible") == "visible"]
        else:
            chosen = [each for each in listed if each["name"].casefold() == wanted.casefold()]
        if not chosen:
            names = ", ".join(quoted(each["name"]) for each in listed[:20])
            raise FileError.of(f"set the option sheet to one of the workbook's sheets: {names}")
        return [
            (each["name"], self.links[link][1])
            for each in chosen
            for name, link in each.items()
            if name.endswith(":id")
        ]

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and the path of each part that this one refers to, by id."""
        folder, name = posixpath.split(part)
        listing = posixpath.join(folder, "_rels", f"{name}.rels")
        return {
            link["Id"]: (
                posixpath.basename(link["Type"]),
                posixpath.normpath(posixpath.join(folder, link["Target"])).lstrip("/"),
            )
            for _, link in self.package.elements(listing, "Relationship")
        }

    def _strings(self, part: str) -> list[str]:
        strings: list[str] = []
        runs = _Text()

        def end(tag: str, text: str) -> None:
            runs.end(tag, text)
            if tag == "si":
                strings.append(runs.take())
                check_size(cells=len(strings))

        self.package.parse(part, lambda tag, _: runs.start(tag), end)
        return strings

    def _date_styles(self, part: str) -> set[str]:
        formats = {str(number): code for number, code in BUILTIN_FORMATS.items()}
        styles: list[str] = []
        for tag, each in self.package.elements(part, "numFmt", "cellXfs", "xf", "dxfs"):
            if tag == "numFmt":
                formats[each["numFmtId"]] = each["formatCode"][:255]
            elif tag == "cellXfs":  # Those before it are named styles, which cells do not count.
                styles.clear()
            elif tag == "xf":
                styles.append(each.get("numFmtId", "0"))
            else:
                break
        dates = {number for number, code in formats.items() if is_date_format(code)}
        return {str(index) for index, number in enumerate(styles) if number in dates}


_column_number = lru_cache(maxsize=None)(column_index_from_string)


class _SheetReader:
    """Keeps only the cells that hold something, whatever size the sheet claims."""

    def __init__(self, workbook: _Workbook) -> None:
        self.workbook = workbook
        self.rows: list[Row] = []
        self.row = Row(0, [])
        self.column = 0
        self.attributes: Attributes = {}
        self.value: str | None = None
        self.has_formula = False
        self.runs = _Text()

    def read(self, part: str) -> list[Row]:
        self.workbook.package.parse(part, self._start, self._end)
        return self.rows

    def _start(self, tag: str, attributes: Attributes) -> None:
        if tag == "c":
            self.attributes, self.value, self.has_formula = attributes, None, False
            place = attributes.get("r")
            self.column = _column_number(place.rstrip("0123456789")) if place else self.column + 1
        elif tag == "v":
            pass
        elif tag == "row":
            self.row, self.column = Row(int(attributes.get("r", self.row.number + 1)), []), 0
        elif tag == "f":
            self.has_formula = True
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

    def _cell(self) -> Cell:
        kind, value = self.attributes.get("t", "n"), self.value
        if kind == "inlineStr":
            return self.runs.take()
        if not value:
            gave_empty_text = kind == "str" and value is not None
            return UNCALCULATED if self.has_formula and not gave_empty_text else ""
        if kind == "s":
            return self.workbook.strings[int(value)]
        if kind == "b":
            return "TRUE" if value in ("1", "true") else "FALSE"
        if kind != "n":
            return _unescape(value)
        if self.attributes.get("s", "0") in self.workbook.date_styles:
            return _date_text(float(value), self.workbook.epoch)
        return float(value)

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


def _date_text(serial: float, epoch: dt.datetime) -> str:
    try:
        moment = from_excel(serial, epoch)
    except (OverflowError, ValueError):
        return "#VALUE!"
    # Serial numbers are a little off the second that they stand for.
    if isinstance(moment, dt.datetime):
        moment = (moment + dt.timedelta(seconds=0.5)).replace(microsecond=0)
    return str(moment).removesuffix(" 00:00:00").removesuffix(":00")
