"""Detect two spellings of the same name.

Names are compared exactly, so `North site` beside `North Site` would be two groups, and one battery
could be sold twice. A second spelling is therefore refused wherever a name is new.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable

from clearing.caching import cached_property

# Spaces of every width, and the marks that come with text pasted from a page or a PDF.
_BLANKS = (
    "\t\n\v\f\r\x1c\x1d\x1e\x1f \x85\xa0\xad\u061c\u1680\u180e\u2000\u2001\u2002\u2003\u2004\u2005"
    "\u2006\u2007\u2008\u2009\u200a\u200b\u200c\u200d\u200e\u200f\u2028\u2029\u202a\u202b\u202c"
    "\u202d\u202e\u202f\u205f\u2060\u2066\u2067\u2068\u2069\u3000\ufeff"
)
# White space, the blank Braille pattern, and Unicode's default ignorable code points.
_INVISIBLE = re.compile(
    r"[\s\u2800\xad\u034f\u061c\u115f\u1160\u17b4\u17b5\u180b-\u180f\u200b-\u200f\u202a-\u202e"
    r"\u2060-\u206f\u3164\ufe00-\ufe0f\ufeff\uffa0\ufff0-\ufff8\U0001bca0-\U0001bca3"
    r"\U0001d173-\U0001d17a\U000e0000-\U000e0fff]"
)


def strip_blanks(text: str) -> str:
    """Remove the spaces at both ends of a text, including no-break and zero-width ones."""
    return text.strip() if text.isascii() else text.strip(_BLANKS)


def name_key(name: str) -> str:
    """Return a key that ignores a name's case, spaces, invisible characters and Unicode form.

    The service stores these keys, so a change to them needs a migration.
    """
    if name.isascii():
        return "".join(name.lower().split())
    folded = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", name).casefold())
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", folded))


def second_spellings(names: Iterable[str], stored: Collection[str] = ()) -> dict[str, str]:
    """Return each name that respells an earlier one, with the message that refuses it.

    The first spelling is accepted. So is any that is `stored` already, even beside another.
    """
    distinct = list(dict.fromkeys(names))
    first: dict[str, str] = {}
    refusals = {}
    for name in sorted(distinct, key=lambda name: name not in stored) if stored else distinct:
        if (other := first.setdefault(name_key(name), name)) != name and name not in stored:
            second = quote_showing_difference(name, other)
            known = quote_showing_difference(other, name)
            refusals[name] = (
                f"{second} and {known} differ only by case, spaces or "
                "how a letter is encoded; use one spelling, or a clearly different name"
            )
    return refusals


def quote_showing_difference(name: str, other: str) -> str:
    """Quote a name, and spell out each unusual character that the other lacks.

    An example is `'a<no-break space>b'`.
    """
    shared = other + other.swapcase()
    shown = (
        each
        if each.isascii() or (each in shared and not _INVISIBLE.match(each))
        else f"<{unicodedata.name(each, 'invisible').lower()}>"
        for each in name
    )
    return repr("".join(shown))


class KnownNames:
    """The names that a document defines, which help to explain a reference to an unknown one."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = names

    def missing(self, name: str) -> str:
        """Quote an unknown name, with the known spelling of it if there is one."""
        if (known := self._by_key.get(name_key(name))) is None:
            return repr(name)
        return (
            f"{quote_showing_difference(name, known)}, only {quote_showing_difference(known, name)}"
        )

    @cached_property
    def _by_key(self) -> dict[str, str]:
        return {name_key(name): name for name in self._names}
