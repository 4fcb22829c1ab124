"""Numbers as people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

from clearing.documents.fields import exact
from freqclear.files.cells import Cell, CellError, Quantity, as_text
from freqclear.files.errors import quoted
from freqclear.files.units import Measure

_DASHES = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\N{RIGHT SINGLE QUOTATION MARK}", "--'")
_WRITTEN = re.compile(
    r"(?P<sign>[-+]?) ?(?P<before>[^-+\d\s.,()]*) ?(?P<inner_sign>[-+]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)(?P<exponent>[eE][-+]?\d{1,3})?"
    r"(?P<last_sign>-?) ?(?P<after>[^-+\d\s.,()][^\d()]*)?",
    re.ASCII,
)
_BY_DECIMAL_MARK = {
    "point": re.compile(r"(\d*|[1-9]\d{0,2}([,' ])\d{3}(?:\2\d{3})*)(?:\.(?P<fraction>\d*))?"),
    "comma": re.compile(r"(\d*|[1-9]\d{0,2}([.' ])\d{3}(?:\2\d{3})*)(?:,(?P<fraction>\d+))?"),
}
_LONGEST = 80


def _readings(text: str) -> tuple[dict[str, float], str]:
    """The value under each decimal mark that fits, and the unit or currency beside it."""
    # Not for ASCII, where it is needless, nor for 10², which would become 102.
    if not text.isascii() and not any(c.isnumeric() and not c.isdecimal() for c in text):
        text = unicodedata.normalize("NFKC", text).translate(_DASHES)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    parts = _WRITTEN.fullmatch(text) if len(text) <= _LONGEST else None
    if parts is None or len(sign := parts["sign"] + parts["inner_sign"] + parts["last_sign"]) > 1:
        return {}, ""
    values = {}
    for mark, pattern in _BY_DECIMAL_MARK.items():
        if digits := pattern.fullmatch(parts["digits"]):
            whole = "".join(filter(str.isdigit, digits[1]))
            values[mark] = float(
                f"{sign}{whole}.{digits['fraction'] or 0}{parts['exponent'] or ''}"
            )
    return values, parts["before"] + (parts["after"] or "")


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The marks that these cells prove: 0,5 and 1.234,5 do, and 1,234 does not."""
    marks: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            values, _ = _readings(cell)
            if len(values) == 1:
                marks.update(values)
    return marks


@dataclass(frozen=True)
class NumberReader:
    measure: Measure
    decimal: str | None = None
    """The mark that settles 1,234 and 1.234."""
    strict: bool = False
    """Whether to refuse a cell that plainly has the other mark."""
    header_factor: Fraction = Fraction(1)
    scale: Fraction | None = None

    def __call__(self, cell: Cell) -> float:
        if isinstance(cell, Quantity):
            value, unit = cell.shown, cell.unit
        else:
            value, unit = self._parse(cell) if isinstance(cell, str) else (cell, "")
        factor = self.measure.factor(unit) if unit else self.header_factor
        if self.scale is not None:
            if factor not in (1, self.scale):
                raise CellError(f"the cell is in {quoted(unit)}, so it cannot take a scale")
            factor = self.scale
        if not math.isfinite(value) or abs(value) > 1e100:
            raise CellError(f"{quoted(as_text(cell))} is too large")
        # In exact decimals, so that 4.14 / 4 is the 1.035 that a person would have typed.
        return value if factor == 1 else float(exact(value) * factor)

    def _parse(self, text: str) -> tuple[float, str]:
        if text.isascii() and text.isdigit():
            return float(text), ""
        values, unit = _readings(text)
        if not values:
            raise CellError(f"{quoted(text)} is not a number")
        if self.decimal in values:
            return values[self.decimal], unit
        if self.strict:
            raise CellError(f"{quoted(text)} is not a number with a decimal {self.decimal}")
        low, high = min(values.values()), max(values.values())
        if low != high:
            raise CellError(
                f"{quoted(text)} is ambiguous: it could be {as_text(low)} or {as_text(high)}; "
                "set the option decimal to point or comma"
            )
        return low, unit
