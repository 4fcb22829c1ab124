"""The base model and the value types that the documents share."""

from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache, partial
from operator import eq
from typing import Annotated, Any

from pydantic import AfterValidator, AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field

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
def exact(number: float) -> Fraction:
    """The decimal that a document shows, so that 0.1 + 0.2 is 0.3."""
    return Fraction(Decimal(repr(float(number))))


def _printable(text: str) -> str:
    if not text.isprintable() and any(c < " " or "\x7f" <= c <= "\x9f" for c in text):
        raise ValueError("must not contain control characters")
    return text


def _legible(text: str) -> str:
    if not text.isprintable():
        _printable(text)
    if not text.strip():
        raise ValueError("must not be blank")
    return text


def _written_as_a_time(value: object) -> object:
    # pydantic would read 20270110 as seconds since 1970.
    if isinstance(value, datetime) or (isinstance(value, str) and ":" in value):
        return value
    raise ValueError("must be a time with a zone, such as 2027-01-10T23:00:00+00:00")


def _plausible_year(time: datetime) -> datetime:
    if not 1900 <= time.year <= 2999:
        raise ValueError("must lie in the years 1900 to 2999")
    return time


Label = Annotated[str, Field(max_length=MAX_TEXT_LENGTH), AfterValidator(_printable)]
Name = Annotated[str, Field(min_length=1, max_length=MAX_TEXT_LENGTH), AfterValidator(_legible)]
Time = Annotated[
    AwareDatetime, BeforeValidator(_written_as_a_time), AfterValidator(_plausible_year)
]

# Strict, so that `true` is not read as 1.
Number = Annotated[float, Field(strict=True)]
Flag = Annotated[bool, Field(strict=True)]
Megawatts = Annotated[Number, Field(ge=0, le=1e6)]
MegawattSeconds = Annotated[Number, Field(ge=0, le=1e9)]
Seconds = Annotated[Number, Field(ge=0, le=3600)]
