"""Spans of time: the cleared periods that start in one, and their prices.

A period belongs to a span by its start or its delivery day alone, and a span includes its first
bound but not its last. So spans that adjoin share no period and miss none, whatever the clocks do.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

import sqlalchemy as sa
from pydantic_core import to_json

from clearing.documents.periods import to_microseconds
from clearing.documents.result import PeriodPrices
from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.db.paging import Page, PageRequest, page_by_key
from freqclear.db.schema import cleared_periods
from freqclear.errors import RequestError
from freqclear.market.delivery_days import delivery_dates, period_clock
from freqclear.market.results import ResultView

MAX_SPAN_PERIODS = 100_000
"""The limit on a span that is read in one piece. It is over five years of half-hours."""
# No period starts further than this from its own clock time, or from its delivery date.
_MARGIN_US = timedelta(days=3) // timedelta(microseconds=1)


@dataclass(frozen=True)
class Span:
    """A span of time, which includes its start but not its end. None is no bound.

    A date bounds each auction's own delivery days, and a time with no offset is on its clock.
    """

    start: date | datetime | None = None
    end: date | datetime | None = None

    def __post_init__(self) -> None:
        if self.start is None or self.end is None:
            return
        # The same date twice is an empty span, but its sender meant that day.
        is_same_date = self.start == self.end and not _as_time(self.end).tzinfo
        if is_same_date or _microseconds(self.end) < _microseconds(self.start):
            message = "must be after from: a span ends just before it, so one day ends on the next"
            raise RequestError.at("to", message)

    @classmethod
    def read(cls, start: str | None, end: str | None) -> "Span":
        return cls(_parse_bound("from", start), _parse_bound("to", end))

    @property
    def label(self) -> str:
        """The span in words, for a file's name."""
        bounds = {"from": self.start, "to": self.end}
        return " ".join(
            f"{word} {bound:%Y-%m-%d}" + (f"T{bound:%H%M}" if isinstance(bound, datetime) else "")
            for word, bound in bounds.items()
            if bound
        )

    def periods(self, connection: sa.Connection, wanted: PageRequest | None = None) -> Page[Any]:
        """The `auction` and the `period` of each cleared period in the span, in time order."""
        row = cleared_periods.c
        query = sa.select(row.auction, row.period)
        # The index is on the true start, so that narrows the search for a local one too.
        if self.start:
            query = query.where(~_starts_before(self.start))
            query = query.where(row.start_us >= _microseconds(self.start) - _MARGIN_US)
        if self.end:
            query = query.where(_starts_before(self.end))
            query = query.where(row.start_us < _microseconds(self.end) + _MARGIN_US)
        return page_by_key(connection, query, [row.start_us, row.auction], wanted)


def _parse_bound(field: str, text: str | None) -> date | datetime | None:
    if not text:
        return None
    with suppress(ValueError):
        return date.fromisoformat(text.strip())
    # The + of an offset arrives as a space if the URL does not escape it.
    head, space, offset = text.strip().rpartition(" ")
    try:
        return datetime.fromisoformat(f"{head}+{offset}" if space and ":" in head else text.strip())
    except ValueError:
        message = "must be a date or a time, such as 2027-01-01 or 2027-01-01T23:00:00Z"
        raise RequestError.at(field, message) from None


def _starts_before(bound: date | datetime) -> sa.ColumnElement[bool]:
    row = cleared_periods.c
    if not isinstance(bound, datetime):
        return row.date < bound
    return (row.start_us if bound.tzinfo else row.local_start_us) < _microseconds(bound)


def _as_time(bound: date | datetime) -> datetime:
    return bound if isinstance(bound, datetime) else datetime.combine(bound, time())


def _microseconds(bound: date | datetime) -> int:
    moment = _as_time(bound)
    return to_microseconds(moment.replace(tzinfo=moment.tzinfo or UTC))


# The index of cleared periods


def build_cleared_period_rows(auction_id: str, terms: Terms) -> list[dict[str, Any]]:
    """The rows of `cleared_periods` for a cleared auction, by which spans find its periods."""
    dates = delivery_dates(terms)
    return [
        {
            "auction": auction_id,
            "period": period.id,
            "start_us": _microseconds(period.start),
            "local_start_us": _microseconds(period_clock(terms, period.start)),
            "date": dates[period.id],
        }
        for period in terms.periods
    ]


def last_cleared_day(connection: sa.Connection) -> date | None:
    """The delivery day of the latest of all cleared periods."""
    query = sa.select(cleared_periods.c.date).order_by(cleared_periods.c.start_us.desc())
    found: date | None = connection.scalar(query.limit(1))
    return found


def has_period_after(auction_id: sa.ColumnElement[str], time: datetime) -> sa.ColumnElement[bool]:
    """Whether that cleared auction has a period that starts later than this."""
    row = cleared_periods.c
    return sa.exists().where(row.auction == auction_id, row.start_us > _microseconds(time))


# Results and prices in a span


def read_results_in_span(
    connection: sa.Connection, caller: Caller, span: Span
) -> Iterator[tuple[ResultView, set[str]]]:
    """Each published result, in time order, with the ids of its periods in the span."""
    periods = span.periods(connection, PageRequest(MAX_SPAN_PERIODS))
    if periods.next_cursor:
        message = f"the span has over {MAX_SPAN_PERIODS:,} cleared periods; ask for a shorter one"
        raise RequestError("over-limit", message)
    for auction_id, period_ids in _group_by_auction(periods).items():
        yield ResultView.published(connection, caller, auction_id), period_ids


def _group_by_auction(periods: Page[Any]) -> dict[str, set[str]]:
    """The periods' ids by auction, with the auctions in time order."""
    ids = defaultdict(set)
    for row in periods.items:
        ids[row.auction].add(row.period)
    return ids


class AuctionPrices(PeriodPrices):
    """One period's prices, with the auction that set them."""

    auction: str
    """The auction's id."""
    auction_name: str
    """Its label."""
    currency: str
    """Of every price in the row."""
    corrected_at: datetime | None = None
    """When these prices replaced earlier ones, if they did."""


def list_span_prices(
    connection: sa.Connection, caller: Caller, span: Span, wanted: PageRequest
) -> Page[str]:
    """The JSON of each `AuctionPrices`, in time order."""
    periods = span.periods(connection, wanted)
    found = {}
    for auction_id, period_ids in _group_by_auction(periods).items():
        result = ResultView.published(connection, caller, auction_id)
        terms = result.auction.terms
        origin = {"auction": auction_id, "auction_name": terms.name, "currency": terms.currency}
        corrected_at = result.row.finished_at if result.row.replaces else None
        ending = to_json(origin | {"corrected_at": corrected_at}).decode()[1:]
        found[auction_id] = {
            period: f"{document[:-1]},{ending}"
            for period, document in result.prices_by_period(period_ids).items()
        }
    return Page([found[row.auction][row.period] for row in periods.items], periods.next_cursor)
