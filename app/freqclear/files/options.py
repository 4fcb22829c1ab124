"""How to read a table: the same options as query parameters and as command-line flags."""

import codecs
import re
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from clearing.documents.clocks import zone_named

Text = Annotated[str, Field(max_length=500)]
Entries = Annotated[list[Text], Field(max_length=200)]

_ENCODINGS = re.compile(
    r"utf-(8|16|32).*|cp\d+|iso8859-\d+|mac-.+|koi8-.|ascii|tis-620"
    r"|shift_jis|euc_(jp|kr)|gbk|gb2312|gb18030|big5(hkscs)?"
)


class ReadOptions(BaseModel):
    """A file with freqclear's own headers needs none of these."""

    model_config = ConfigDict(use_attribute_docstrings=True, defer_build=True)

    column: Entries = []
    """FIELD=HEADER: read a field from this column. Columns that are no field are then ignored."""
    constant: Entries = []
    """FIELD=VALUE: the value on every row. {row} is the row's number, and {HEADER} a cell."""
    where: Entries = []
    """HEADER=VALUE or HEADER!=VALUE: read only these rows. Repeat a header for either value."""
    scale: Entries = []
    """FIELD=FACTOR: multiply by a factor such as 1000 or 1/4, in place of the header's unit."""
    translate: Entries = []
    """FIELD:OLD=NEW: read one value of a field as another."""
    ignore: Entries = []
    """HEADER: leave this column out."""
    sheet: Text | None = None
    """The name of a workbook's sheet."""
    encoding: Text | None = None
    """The code page of a CSV file that is not Unicode, such as cp1250."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, where the file leaves 1,234 or 1.234 in doubt."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year, where the file leaves 01/02/2027 in doubt."""
    time_zone: Text | None = None
    """The zone of settlement dates and of times that state none, such as Europe/London."""
    settlement_minutes: Annotated[int, Field(ge=1, le=1440)] = 30
    """The length of a numbered settlement period."""

    def in_zone(self, time_zone: str | None) -> "ReadOptions":
        """With the market's zone, unless the options name another."""
        return self.model_copy(update={"time_zone": self.time_zone or time_zone})

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            if name is None or _ENCODINGS.fullmatch(codecs.lookup(name).name):
                return name
        except (LookupError, ValueError):
            pass
        raise ValueError("is not an encoding such as utf-8 or cp1250")

    @field_validator("time_zone")
    @classmethod
    def _check_zone(cls, name: str | None) -> str | None:
        try:
            return name and zone_named(name).key
        except ValueError:
            raise ValueError("is not a time zone such as Europe/London") from None
