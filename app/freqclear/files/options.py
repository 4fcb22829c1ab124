"""How to read a table: the same options as query parameters and as command-line flags."""

import re
from fractions import Fraction
from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, field_validator

from clearing.documents.periods import load_time_zone
from freqclear.files.decoding import is_encoding

Text = Annotated[str, Field(max_length=500)]
Entries = Annotated[list[Text], Field(max_length=200)]

_EXCHANGE_RATE = re.compile(r" *[A-Za-z]{3} *= *(?=[0.]*[1-9])\d{1,9}(\.\d{1,15})? *", re.ASCII)


class Exchange(NamedTuple):
    """What one unit of a file's currency is worth in the market's."""

    code: str
    rate: Fraction


class ReadOptions(BaseModel):
    """How to read a table. A file with freqclear's own headers needs none of these."""

    model_config = ConfigDict(use_attribute_docstrings=True, defer_build=True, extra="forbid")

    column: Entries = []
    """FIELD=HEADER: read a field from this column. Columns that are no field are then ignored."""
    constant: Entries = []
    """FIELD=VALUE: the value on every row. {row} is the row's number, and {HEADER} a cell."""
    where: Entries = []
    """HEADER=VALUE or HEADER!=VALUE: read only these rows. Repeat a header for either value."""
    scale: Entries = []
    """FIELD=FACTOR: multiply by a factor such as 1000 or 1/4, in place of the file's unit."""
    exchange_rate: Text | None = None
    """CURRENCY=RATE: the file's money is in this currency, each worth so much, as in EUR=0.85."""
    translate: Entries = []
    """FIELD:OLD=NEW: read one value of a field as another."""
    ignore: Entries = []
    """HEADER: leave this column out."""
    sheet: Text | None = None
    """The name of a workbook's sheet."""
    encoding: Text | None = None
    """The encoding of a CSV file, such as cp1250, in place of the one that is detected."""
    hidden_rows: Literal["read", "skip"] | None = None
    """What to do with a workbook's hidden or filtered rows, which are otherwise refused."""
    hidden_columns: Literal["read", "skip"] | None = None
    """What to do with a workbook's hidden columns, which are otherwise refused."""
    formulas: Literal["stored"] | None = None
    """Use the results that a workbook stores, although it was saved without calculating."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, where the file leaves 1,234 or 1.234 in doubt."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year, where the file leaves 01/02/2027 in doubt."""
    time_zone: Text | None = None
    """The zone of settlement dates and of times that state none, such as Europe/London."""
    settlement_minutes: Annotated[int, Field(ge=1, le=1440)] = 30
    """The length of a numbered settlement period."""
    row_minutes: Annotated[int, Field(ge=1, le=1500)] | None = None
    """How long each row holds, where it gives only its start or only its end."""
    gaps: Literal["allow"] | None = None
    """A requirement may lapse where its rows leave a few periods out. Bad readings are gaps."""

    @property
    def exchange(self) -> Exchange | None:
        code, _, rate = (self.exchange_rate or "").partition("=")
        return Exchange(code.strip().upper(), Fraction(rate.strip())) if code else None

    @field_validator("exchange_rate")
    @classmethod
    def _check_exchange_rate(cls, text: str | None) -> str | None:
        if text and not _EXCHANGE_RATE.fullmatch(text):
            raise ValueError("is not a currency's code and a rate above 0, such as EUR=0.85")
        return text

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        if name is None or is_encoding(name):
            return name
        raise ValueError("is not an encoding such as utf-8 or cp1250")

    @field_validator("time_zone")
    @classmethod
    def _check_zone(cls, name: str | None) -> str | None:
        try:
            return name and load_time_zone(name).key
        except ValueError:
            raise ValueError("is not a time zone such as Europe/London") from None
