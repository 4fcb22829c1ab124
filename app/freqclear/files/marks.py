"""Apostrophes that keep a name as it is, through a spreadsheet and back.

A spreadsheet would run `=1+1` and turn `007` into 7, and our reader would trim ` a` and refuse
`N/A`. Such a name is written with an apostrophe before it, and another after it if it ends in a
space. An apostrophe is taken off again only where one is needed, so `'s-Hertogenbosch` stays.
"""

import re

from clearing.documents.names import trimmed
from freqclear.files.cells import is_error, is_placeholder

_FORMULA = r"""[\s"]*[-=+@]"""
# Excel splits a file at ; in some locales, whatever the quotes, so a formula can start there too.
_AFTER_SEPARATOR = re.compile(rf";(?='*{_FORMULA})")
_MARKED_SEPARATOR = re.compile(rf";'(?='*{_FORMULA})")
_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?)"
)
_TAKEN_FOR_A_VALUE = re.compile(
    rf"true|false|[($€£.,]?\d[-+\d.,:/ e%$€£)]*([ap]m)?|\d\d\d\d-\d\d-\d\dt[\d:.]+"
    rf"|(\d+[-/ ]?)?{_MONTH}[-/ ]?[\d, -]+|\d+[-/ ]?{_MONTH}",
    re.IGNORECASE,
)
# A spreadsheet keeps 15 digits, but saves over 11 with an exponent.
_KEPT_AS_A_NUMBER = re.compile(r"0|[1-9]\d{0,10}", re.ASCII)


def marked(text: str) -> str:
    """For CSV, where a spreadsheet guesses what each cell is."""
    is_value = _TAKEN_FOR_A_VALUE.fullmatch(text) and not _KEPT_AS_A_NUMBER.fullmatch(text)
    needs_mark = is_value or text.startswith("'") or re.match(_FORMULA, text) or _is_misread(text)
    inner = _AFTER_SEPARATOR.sub(";'", text)
    return "'" + inner + "'" * _ends_in_space(text) if needs_mark else inner


def marked_for_reader(text: str) -> str:
    """For a file that no spreadsheet guesses at, such as xlsx. Only our reader needs the marks."""
    return marked(text) if _is_misread(text) or unmarked(text) != text else text


def unmarked(cell: str) -> str:
    if "'" not in cell:
        return cell
    inner = _MARKED_SEPARATOR.sub(";", cell)
    return next((text for text in (inner, inner[1:], inner[1:-1]) if marked(text) == cell), cell)


def _is_misread(text: str) -> bool:
    return _is_blank(text[:1]) or _ends_in_space(text) or is_placeholder(text) or is_error(text)


def _ends_in_space(text: str) -> bool:
    """Or in apostrophes after one, which would look like our mark."""
    return _is_blank(text.rstrip("'")[-1:])


def _is_blank(character: str) -> bool:
    return character != trimmed(character)
