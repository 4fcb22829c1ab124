"""The base model of every document, and the value types that documents share."""

from collections import UserList
from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Annotated, Any

from pydantic import AfterValidator, AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field

MAX_TEXT_LENGTH = 200


class Document(BaseModel):
    """A pydantic model that refuses unknown fields, NaN and infinity."""

    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )


class ShortRepr:
    """A mixin for documents with thousands of rows, whose `repr` then only counts the rows.

    It must come before the document's other bases.
    """

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        # pydantic builds `repr` from this, and so do rich and other pretty printers.
        for name, value in vars(self).items():
            if isinstance(value, list | UserList | dict):
                if value:
                    yield name, _ItemCount(len(value))
            elif value not in (None, "") and not isinstance(value, BaseModel):
                yield name, round(value, 2) if isinstance(value, float) else value

    def __str__(self) -> str:
        return repr(self)


class _ItemCount(int):
    def __repr__(self) -> str:
        return f"<{self:,} item{'' if self == 1 else 's'}>"


def _check_printable(text: str) -> str:
    if not text.isprintable() and any(c < " " or "\x7f" <= c <= "\x9f" for c in text):
        raise ValueError("must not contain control characters")
    return text


def _check_name(text: str) -> str:
    if not text.isprintable():  # This saves a call for each of a large book's names.
        _check_printable(text)
    if not text.strip():
        raise ValueError("must not be blank")
    return text


def _refuse_bare_number(value: object) -> object:
    # pydantic would read 20270110 as seconds since 1970.
    if isinstance(value, datetime) or (isinstance(value, str) and ":" in value):
        return value
    raise ValueError("must be a time with a zone, such as 2027-01-10T23:00:00+00:00")


def _check_year(time: datetime) -> datetime:
    if not 1900 <= time.year <= 2999:
        raise ValueError("must lie in the years 1900 to 2999")
    return time


Label = Annotated[str, Field(max_length=MAX_TEXT_LENGTH), AfterValidator(_check_printable)]
Name = Annotated[str, Field(min_length=1, max_length=MAX_TEXT_LENGTH), AfterValidator(_check_name)]
Time = Annotated[AwareDatetime, BeforeValidator(_refuse_bare_number), AfterValidator(_check_year)]

# Numbers and flags are strict, so that `true` is not read as 1.
Number = Annotated[float, Field(strict=True)]
Flag = Annotated[bool, Field(strict=True)]
Megawatts = Annotated[Number, Field(ge=0, le=1e6)]
MegawattSeconds = Annotated[Number, Field(ge=0, le=1e9)]
Seconds = Annotated[Number, Field(ge=0, le=3600)]


@lru_cache(maxsize=4096)
def as_fraction(number: float) -> Fraction:
    """Return the exact decimal that a document shows for a float, so that 0.1 + 0.2 is 0.3."""
    return Fraction(Decimal(repr(float(number))))


_CONTAINERS = {dict, list}


def drop_nulls(document: Any, depth: int = 3) -> Any:
    """Return a document without its null fields, down to `depth` levels of nesting.

    A document made from a table, as by pandas' `to_json`, has every column in every row, so an
    offer of inertia has a null `max_mw`. The default depth reaches an offer's list of responses.
    """
    if depth and isinstance(document, dict):
        return {
            name: drop_nulls(value, depth - 1) if type(value) in _CONTAINERS else value
            for name, value in document.items()
            if value is not None
        }
    # Lists of names are skipped, as they may be long.
    if depth and isinstance(document, list) and document and not isinstance(document[0], str):
        return [drop_nulls(each, depth - 1) for each in document]
    return document


def int_if_whole(number: object) -> object:
    """Turn 2.0 into 2, as pandas holds a column of counts as floats if it has a gap."""
    return int(number) if isinstance(number, float) and number.is_integer() else number
