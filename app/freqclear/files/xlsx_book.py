"""What a workbook's sheets share: their names, the strings, the formats and the settings."""

import posixpath
import re
from typing import NamedTuple

from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from freqclear.files.cells import check_size
from freqclear.files.errors import FileError, quoted
from freqclear.files.notices import listed
from freqclear.files.xlsx_formats import BUILT_IN, NumberFormat
from freqclear.files.xlsx_parts import Package, check_length

_ESCAPE = re.compile("_x((?![dD][89a-fA-F])[0-9A-Fa-f]{4})_")
_LONGEST_FORMAT = 255
_MOST_FORMATS = 5_000


def is_true(attribute: str | None) -> bool:
    return attribute in ("1", "true")


class Tab(NamedTuple):
    name: str
    part: str
    is_hidden: bool


class TextRuns:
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
        return unescape(text)


def unescape(text: str) -> str:
    if "_x" in text:
        text = _ESCAPE.sub(lambda code: chr(int(code[1], 16)), text)
    return text.strip()


class Workbook:
    def __init__(self, package: Package) -> None:
        self.package = package
        self.cell_count = 0
        main = {kind: part for kind, part in self._links("").values()}["officeDocument"]  # noqa: C416
        links = self._links(main)
        elements = package.elements(main, "sheet", "workbookPr", "calcPr")
        self.tabs = [
            Tab(each["name"], links[link][1], each.get("state", "visible") != "visible")
            for tag, each in elements
            for name, link in each.items()
            if tag == "sheet" and name.endswith(":id")
        ]
        settings = {k: v for tag, each in elements if tag != "sheet" for k, v in each.items()}
        self.awaits_calculation = is_true(settings.get("fullCalcOnLoad"))
        """A program that cannot calculate stores 0 for each formula, and sets this."""
        self.is_calculated_by_hand = settings.get("calcMode") == "manual" and not is_true(
            settings.get("calcOnSave", "true")
        )
        self._epoch = MAC_EPOCH if is_true(settings.get("date1904")) else WINDOWS_EPOCH
        parts = {kind: part for kind, part in links.values() if part in package}
        self.strings = self._strings(parts["sharedStrings"]) if "sharedStrings" in parts else []
        self.formats = self._formats(parts["styles"]) if "styles" in parts else {}

    def chosen(self, wanted: str | None) -> list[Tab]:
        """The named sheet, or else every visible one."""
        if wanted is None:
            tabs = [tab for tab in self.tabs if not tab.is_hidden]
        else:
            tabs = [tab for tab in self.tabs if tab.name.casefold() == wanted.casefold()]
        if not tabs:
            names = listed([quoted(tab.name) for tab in self.tabs])
            raise FileError.of(f"set the option sheet to one of the workbook's sheets: {names}")
        return tabs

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
        runs = TextRuns()

        def end(tag: str, text: str) -> None:
            runs.end(tag, text)
            if tag == "si":
                strings.append(runs.take())
                check_size(cells=len(strings))

        self.package.parse(part, lambda tag, _: runs.start(tag), end)
        return strings

    def _formats(self, part: str) -> dict[str, NumberFormat]:
        """By the index of a cell's style, for the styles that have a number format."""
        codes = dict(BUILT_IN)
        styles: list[str] = []
        for tag, each in self.package.elements(part, "numFmt", "cellXfs", "xf", "dxfs"):
            if tag == "numFmt":
                codes[each["numFmtId"]] = each["formatCode"][:_LONGEST_FORMAT]
            elif tag == "cellXfs":  # Those before it are named styles, which cells do not count.
                styles.clear()
            elif tag == "xf":
                styles.append(each.get("numFmtId", "0"))
            else:
                break
        used = codes.keys() & styles
        if len(used) > _MOST_FORMATS:
            raise FileError.of(f"the workbook has over {_MOST_FORMATS:,} number formats")
        formats = {number: NumberFormat(codes[number], self._epoch) for number in used}
        return {
            str(index): formats[number] for index, number in enumerate(styles) if number in used
        }
