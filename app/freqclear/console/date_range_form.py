"""The form that chooses a range of delivery days, for prices, statements and settlements."""

import datetime as dt
from collections.abc import Mapping
from typing import Self

import sqlalchemy as sa
from pydantic import model_validator

from clearing.documents.fields import Document
from clearing.documents.periods import Date
from freqclear.console.forms import Form
from freqclear.console.inputs import Input
from freqclear.db.database import now
from freqclear.files.json_documents import validate
from freqclear.market.time_spans import Span, last_cleared_day

_DAY = dt.timedelta(days=1)


class DateRange(Document):
    """Delivery days from `first` to `last`, with both included."""

    first: Date
    last: Date

    @classmethod
    def month_of(cls, day: dt.date) -> "DateRange":
        first = day.replace(day=1)
        last = (first + 31 * _DAY).replace(day=1) - _DAY
        return cls.model_construct(first=first, last=last)

    @property
    def span(self) -> Span:
        return Span(self.first, self.last + _DAY)

    @property
    def query(self) -> dict[str, str]:
        return self.model_dump(mode="json")

    @property
    def neighbours(self) -> tuple["DateRange", "DateRange"]:
        """The months before and after the one in which it starts."""
        month = self.month_of(self.first)
        return self.month_of(month.first - _DAY), self.month_of(month.last + _DAY)

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.last < self.first:
            raise ValueError("the last day is before the first")
        return self


def read_date_range(
    connection: sa.Connection, query: Mapping[str, str]
) -> tuple[Form, DateRange | None]:
    """Return the form, and its range if that is valid. It defaults to the last cleared month."""
    form = Form(
        [
            Input("first", "date", custom_label="first day"),
            Input("last", "date", custom_label="last day"),
        ]
    ).bind(query)
    if not form.values:
        form.bind(DateRange.month_of(last_cleared_day(connection) or now().date()).query)
    with form.catch_errors():
        return form, validate(DateRange, form.parse())
    return form, None
