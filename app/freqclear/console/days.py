"""The run of delivery days that a page of prices or a statement covers."""

import datetime as dt
from collections.abc import Mapping
from typing import Self

import sqlalchemy as sa
from pydantic import model_validator

from clearing.documents.clocks import Date, TimeOfDay
from clearing.documents.fields import Document
from clearing.documents.periods import DailyPeriods
from freqclear.auctions import gate
from freqclear.auctions.moves import delivery_date
from freqclear.console.charts import in_time_order
from freqclear.console.inputs import Form, Input
from freqclear.files.validation import validate
from freqclear.results.spans import Span, last_cleared
from freqclear.store.database import now

_DAY = dt.timedelta(days=1)


class Days(Document):
    first: Date
    last: Date
    starts_at: TimeOfDay = dt.time()

    @classmethod
    def month_of(cls, day: dt.date, starts_at: dt.time) -> "Days":
        first = day.replace(day=1)
        last = (first + 31 * _DAY).replace(day=1) - _DAY
        return cls.model_construct(first=first, last=last, starts_at=starts_at)

    @property
    def span(self) -> Span:
        """On each auction's own clock."""
        daily = DailyPeriods(losses_mw={}, starts_at=self.starts_at)
        return Span(daily.wall_start(self.first), daily.wall_start(self.last + _DAY))

    @property
    def query(self) -> dict[str, str]:
        return self.model_dump(mode="json")

    @property
    def neighbours(self) -> tuple["Days", "Days"]:
        """The months before and after that of its first day."""
        month = self.month_of(self.first, self.starts_at)
        before, after = month.first - _DAY, month.last + _DAY
        return self.month_of(before, self.starts_at), self.month_of(after, self.starts_at)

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
            Input("starts_at", default="00:00", own_label="days start at"),
        ]
    ).fill(query)
    if not form.typed:
        form.fill(_latest_month(connection).query)
    with form.catching():
        return form, validate(Days, form.read())
    return form, None


def _latest_month(connection: sa.Connection) -> Days:
    """If the last auction is a whole day, the month's days start when that does."""
    if (auction_id := last_cleared(connection)) is None:
        return Days.month_of(now().date(), dt.time())
    terms = gate.find(connection, auction_id).terms
    periods = in_time_order(terms)
    start, end = periods[0].start.time(), periods[-1].end.time()
    return Days.month_of(delivery_date(terms), start if start == end else dt.time())
