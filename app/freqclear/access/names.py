"""People's names. The history shows them, so one must not be able to pass for another."""

import unicodedata
from typing import Annotated

from pydantic import AfterValidator

from clearing.documents.fields import Name

# Many of their letters are drawn alike.
_SIMILAR_ALPHABETS = {"LATIN", "CYRILLIC", "GREEK"}


def likeness(name: str) -> str:
    """The same for names that differ only in case, accents, spaces or punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))


def _plainly_written(name: str) -> str:
    if not name.isprintable():
        raise ValueError("must not contain invisible characters")
    if not likeness(name):
        raise ValueError("must contain a letter or a digit")
    alphabets = {unicodedata.name(letter, "").partition(" ")[0] for letter in likeness(name)}
    if len(alphabets & _SIMILAR_ALPHABETS) > 1:
        raise ValueError("must not mix Latin, Cyrillic and Greek letters, as they look alike")
    return name.strip()


PersonName = Annotated[Name, AfterValidator(_plainly_written)]
