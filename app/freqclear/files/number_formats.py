"""What a cell's number format adds to its value: that it is a date, a unit, a currency or a zone.

A format has up to four sections, split by `;`. The first is for positive numbers, the second for
negative ones and the third for zero, unless they have conditions such as `[>=1000]`.
"""

import datetime as dt
import math
import operator
import re
from dataclasses import dataclass
from fractions import Fraction

from openpyxl.utils.datetime import from_excel

from clearing.documents.fields import exact
from freqclear.files.cells import Cell, Quantity
from freqclear.files.zones import split_zone

_TOKEN = re.compile(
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
class _Section:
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


class NumberFormat:
    def __init__(self, code: str, epoch: dt.datetime) -> None:
        self._epoch = epoch
        self._sections = _parse(code)
        first = self._sections[0]
        self._is_date = first.has_date and not first.has_digits
        self._zone = split_zone(first.text.strip()).name

    def shown(self, value: float) -> Cell:
        """A date as ISO text, or a number with the unit that is shown beside it."""
        if self._is_date:
            return self._date_text(value)
        section = self._section_for(value)
        if not (section.text and section.has_digits and math.isfinite(value)):
            return value
        return Quantity(float(exact(value) * section.factor), section.text, value)

    def _section_for(self, value: float) -> _Section:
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
            if isinstance(moment, dt.datetime):
                # Serial numbers are a little off the second that they stand for.
                moment = (moment + dt.timedelta(seconds=0.5)).replace(microsecond=0)
        except (OverflowError, ValueError):
            return "#VALUE!"
        if self._zone:
            return f"{moment} {self._zone}"
        return str(moment).removesuffix(" 00:00:00").removesuffix(":00")


def _parse(code: str) -> list[_Section]:
    sections = [_Section()]
    for token in _TOKEN.finditer(code):
        section = sections[-1]
        if token["separator"]:
            sections.append(_Section())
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


def _reduce_to_unit(section: _Section) -> None:
    """`0.0,"GW"` shows 1,500 as 1.5GW, and means it. `£0,"k"` shows £12k, and means 12,000."""
    text = _ORNAMENTS.sub(" ", section.text)
    if section.commas:
        text, letter_count = _SCALE_LETTER.subn("", text)
        if not letter_count and any(map(str.isalpha, text)):
            section.factor /= 1000**section.commas
    section.text = " ".join(text.split())
