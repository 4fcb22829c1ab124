"""Text that is not UTF-8 and names no encoding.

Bytes do not say which code page they are in. Windows-1252 is the likeliest, so it is tried.
Text that no Western language would write is refused. Text that is Western, but that another code
page reads as other words, is shown to the user.
"""

import re
from itertools import islice

from freqclear.files.errors import FileError, quoted
from freqclear.files.notices import Notify, listed

_ADVICE = (
    "save it as UTF-8, or set the option encoding to its code page, "
    "such as cp1250, cp1251, cp1252 or cp932"
)
_SYMBOL = "[^\\x00-\\x7f\\xa0À-ÖØ-öø-ÿŒœ]"
_NOT_WESTERN = re.compile(
    "|".join(
        (
            # Letters and signs that Western names almost never have.
            "[\ufffdÐÝÞðýþŸŠŽšžƒ†‡ˆ˜¤¦¨¬¯¶¸]",  # noqa: RUF001
            # Cyrillic, Greek, Chinese and Korean have no ASCII letters between their own.
            "[¡-ÿ]{3}|(?<![A-Za-z])[À-ÿ]{2}(?![A-Za-z])",
            # Czech and Polish. No word has both the Danish ø and these accents.
            "[øØ][A-Za-z]{0,12}[áíèÁÍÈ]|[áíèÁÍÈ][A-Za-z]{0,12}[øØ]",
            "[ìòùÈÌÒÙ][A-Za-zÀ-ÿ]|œ(?![ui])|[A-Z][£¥][A-Z]",
            "[£¥¹³¼¾¿ªºŒ][a-zÀ-ÿ]|[a-zÀ-ÿ][¥¹³¼¾¿ªº]",
            # Damaged UTF-8.
            "[ÂÃÄÅ][€-™¡-¿]|â[€‚]",  # noqa: RUF001
            # A Japanese character starts with a byte that is punctuation in Windows-1252. It shows
            # as two signs in a row, a sign that starts a word, or a quotation that never closes.
            f"{_SYMBOL}{{2}}(?<![€£…][”’»])(?<![“‘«–][€£])|[‚‰‹›•™…][A-Za-zÀ-ÿ]",  # noqa: RUF001
            "(?<![A-Za-zÀ-ÿ0-9])[’”–—][A-Za-zÀ-ÿ]|[“‘„][^”’“‘\n]{0,60}(?=[\n\t;]|\\Z)",  # noqa: RUF001
        )
    )
)
# The code pages of central and northern Europe have these letters in the same places.
_SAFE_LETTERS = set("éóäöüß")
_HIGH = re.compile("[^\\x00-\\x7f\\xa0]")
_PLAIN_SYMBOL = re.compile("[£€](?![A-Za-zÀ-ÿ])| [–—] ")  # noqa: RUF001
_WORD = re.compile(r"[^\W\d_]+")
_CELL_EDGE = re.compile(r'[\n\r\t,;|"]')
_MOST_JUDGED = 5_000
_CONTEXT_LENGTH = 30


def decode_western(data: bytes, notify: Notify) -> str:
    text = data.decode("cp1252", "replace")
    if "\0" in text:  # It is no text at all, which the caller reports.
        return text
    if doubt := _NOT_WESTERN.search(text):
        raise _refusal(text, doubt.start())
    cells = dict.fromkeys(_cell_at(text, position) for position in _sample_positions(text))
    if uncertain := [quoted(cell) for cell in cells if not _is_certain(cell)]:
        notify(
            "the file is not UTF-8, so it was read as Windows-1252, which gives "
            f"{listed(uncertain)}; if that is wrong, {_ADVICE}"
        )
    return text


def _sample_positions(text: str) -> list[int]:
    """Of the first characters past ASCII, and of each later one that is new."""
    early = {high.start() for high in islice(_HIGH.finditer(text), _MOST_JUDGED)}
    return sorted(early.union(text.index(each) for each in set(text) if _HIGH.match(each)))


def _cell_at(text: str, position: int) -> str:
    before = _CELL_EDGE.split(text[max(0, position - _CONTEXT_LENGTH) : position])[-1]
    return before + _CELL_EDGE.split(text[position : position + _CONTEXT_LENGTH])[0]


def _is_certain(cell: str) -> bool:
    rest = _PLAIN_SYMBOL.sub(" ", cell)
    has_safe_letters = set(_HIGH.findall(rest.lower())) <= _SAFE_LETTERS
    return has_safe_letters and all(re.search("[A-Za-z]", word) for word in _WORD.findall(rest))


def _refusal(text: str, position: int) -> FileError:
    cell = quoted(_cell_at(text, position))
    message = f"the file is not UTF-8, and the encoding of {cell} is in doubt; {_ADVICE}"
    return FileError.of(message, text.count("\n", 0, position) + 1)
