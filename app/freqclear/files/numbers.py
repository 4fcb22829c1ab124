"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

from clearing.documents.fields import exact
from freqclear.files.cells import Cell, CellError, Quantity, as_text, normalised
from freqclear.files.errors import quoted
from freqclear.files.units import Conversion, Measure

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
_UNCHANGED = Conversion()


def _readings(text: str) -> tuple[dict[str, float], str]:
    """The value under each decimal mark that fits, and the unit or currency beside it."""
    # Not for ASCII, where it is needless, nor for 10², which would become 102.
    if not text.isascii() and not any(c.isnumeric() and not c.isdecimal() for c in text):
        text = normalised(text).translate(_DASHES)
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


class PerMw(float):
    """A cost for each MW of its row's `max_mw`."""


def multiply_per_mw(values: dict[str, object]) -> None:
    """Make each such cost of a row a whole one. A row with no `max_mw` is refused for that."""
    max_mw = values.get("max_mw")
    for field, value in values.items():
        if isinstance(value, PerMw) and isinstance(max_mw, float):
            values[field] = float(exact(float(value)) * exact(max_mw))


@dataclass(frozen=True)
class NumberReader:
    measure: Measure
    decimal: str | None = None
    """The mark that settles 1,234 and 1.234."""
    strict: bool = False
    """Whether to refuse a cell that plainly has the other mark."""
    plain: Conversion = _UNCHANGED
    """For a cell with no unit of its own."""
    rate: Fraction = Fraction(1)
    """The rate of exchange for a cell with no currency of its own."""
    scale: Fraction | None = None

    def __call__(self, cell: Cell) -> float:
        if isinstance(cell, Quantity):
            value, unit = cell.shown, cell.unit
        else:
            value, unit = self._parse(cell) if isinstance(cell, str) else (cell, "")
        factor, is_per_mw = self._conversion(unit) if unit else self.plain
        if self.scale is not None:
            if factor not in (1, self.scale) or is_per_mw:
                raise CellError(f"the cell is in {quoted(unit)}, so it cannot take a scale")
            factor = self.scale
        if not math.isfinite(value) or abs(value) > 1e100:
            raise CellError(f"{quoted(as_text(cell))} is too large")
        rate = (unit and self.measure.rate(unit)) or self.rate
        if factor != 1 or rate != 1:
            # In exact decimals, so that 4.14 / 4 is the 1.035 that a person would have typed.
            value = float(exact(value) * factor * rate)
        return PerMw(value) if is_per_mw else value

    def _conversion(self, text: str) -> Conversion:
        """A currency's sign alone leaves the column's basis as it is, as in €91 under EUR/MW."""
        unit = self.measure.unit(text)
        if unit is None:
            return _UNCHANGED
        own = self.measure.convert(unit)
        if unit.is_bare_currency:
            return self.plain
        if self.measure.is_money and not unit.per and self.plain not in (_UNCHANGED, own):
            raise CellError(f"the cell is in {quoted(text)}, but its column has another unit")
        return own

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
