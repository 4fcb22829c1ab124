"""The base model of every document, and the value types that documents share."""

from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache, partial
from operator import eq
from typing import Annotated, Any

from pydantic import AfterValidator, AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field

# MERGED: The base model and the value types that the documents share.


MAX_TEXT_LENGTH = 200


class Document(BaseModel):
    """Refuses unknown fields, NaN and infinity."""

    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )


def omitted(default: Any) -> Any:
    """A field that is left out while it has its default, so earlier documents do not change."""
    return Field(default=default, exclude_if=partial(eq, default))


@lru_cache(maxsize=4096)
def as_fraction(number: float) -> Fraction:
    """The decimal that a document shows, so that 0.1 + 0.2 is 0.3."""
    return Fraction(Decimal(repr(float(number))))


def _check_printable(text: str) -> str:
    if not text.isprintable() and any(c < " " or "\x7f" <= c <= "\x9f" for c in text):
        raise ValueError("must not contain control characters")
    return text


def _check_name(text: str) -> str:
    if not text.isprintable():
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

# Strict, so that `true` is not read as 1.
Number = Annotated[float, Field(strict=True)]
Flag = Annotated[bool, Field(strict=True)]
Megawatts = Annotated[Number, Field(ge=0, le=1e6)]
MegawattSeconds = Annotated[Number, Field(ge=0, le=1e9)]
Seconds = Annotated[Number, Field(ge=0, le=3600)]


# MERGED: Documents that come from tables, as with pandas' `to_json`.
# MERGED:
# MERGED: A table has every column in every row. So an offer of inertia has a null `max_mw`, and a column of
# MERGED: counts that has a gap holds 2.0 in place of 2.


_CONTAINERS = {dict, list}


def drop_nulls(document: Any, depth: int = 3) -> Any:
    """A null counts as absent. The depth reaches an offer's list of responses."""
    if depth and isinstance(document, dict):
        return {
            name: drop_nulls(value, depth - 1) if type(value) in _CONTAINERS else value
            for name, value in document.items()
            if value is not None
        }
    # Lists of names are passed over, as a large book has millions of them.
    if depth and isinstance(document, list) and document and not isinstance(document[0], str):
        return [drop_nulls(each, depth - 1) for each in document]
    return document


def int_if_whole(number: object) -> object:
    return int(number) if isinstance(number, float) and number.is_integer() else number


# MERGED: A short `repr` for documents that hold thousands of rows.


class _ItemCount(int):
    def __repr__(self) -> str:
        return f"<{self:,} item{'' if self == 1 else 's'}>"


class ShortRepr:
    """Shows plain values, and counts the rest. Put it before the document's other bases."""

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        # pydantic builds `repr` from this, and so do rich and other pretty printers.
        for name, value in vars(self).items():
            if isinstance(value, list | dict):
                if value:
                    yield name, _ItemCount(len(value))
            elif value not in (None, "") and not isinstance(value, BaseModel):
                yield name, round(value, 2) if isinstance(value, float) else value

    def __str__(self) -> str:
        return repr(self)
