"""The run of delivery days that a page of prices or a statement covers."""

import datetime as dt
from collections.abc import Mapping
from typing import Self

import sqlalchemy as sa
from pydantic import model_validator

from clearing.documents.clocks import Date
from clearing.documents.fields import Document
from freqclear.console.inputs import Form, Input
from freqclear.files.validation import validate
from freqclear.results.spans import Span, last_cleared_day
from freqclear.store.database import now

_DAY = dt.timedelta(days=1)


class Days(Document):
    first: Date
    last: Date

    @classmethod
    def month_of(cls, day: dt.date) -> "Days":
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
    def neighbours(self) -> tuple["Days", "Days"]:
        """The months before and after that of its first day."""
        month = self.month_of(self.first)
        return self.month_of(month.first - _DAY), self.month_of(month.last + _DAY)

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.last < self.first:
            raise ValueError("the last day is before the first")
        return self


def chosen_days(connection: sa.Connection, query: Mapping[str, str]) -> tuple[Form, Days | None]:
    """The form, and its days unless it refuses them. By default, the latest month with a result."""
    form = Form(
        [
            Input("first", "date", own_label="first day"),
            Input("last", "date", own_label="last day"),
        ]
    ).fill(query)
    if not form.typed:
        form.fill(Days.month_of(last_cleared_day(connection) or now().date()).query)
    with form.catching():
        return form, validate(Days, form.read())
    return form, None
