"""The published prices of any span of time."""

from datetime import datetime

import sqlalchemy as sa
from pydantic_core import to_json

from clearing.documents.fields import omitted
from clearing.documents.result import PeriodPrices
from freqclear.access.callers import Caller
from freqclear.results.spans import Span, by_auction
from freqclear.results.views import ResultView
from freqclear.store.paging import Page, Slice


class AuctionPrices(PeriodPrices):
    """One period's prices, with the auction that set them."""

    auction: str
    """The auction's id."""
    auction_name: str
    """Its label."""
    currency: str
    """Of every price in the row."""
    corrected_at: datetime | None = omitted(None)
    """When these prices replaced earlier ones, if they did."""


def documents(connection: sa.Connection, caller: Caller, span: Span, wanted: Slice) -> Page[str]:
    """The JSON of each `AuctionPrices`, in time order."""
    periods = span.periods(connection, wanted)
    found = {}
    for auction_id, period_ids in by_auction(periods).items():
        result = ResultView.published(connection, caller, auction_id)
        terms = result.auction.terms
        origin = {"auction": auction_id, "auction_name": terms.name, "currency": terms.currency}
        if result.row.replaces:
            origin["corrected_at"] = result.row.finished_at
        ending = to_json(origin).decode()[1:]
        found[auction_id] = {
            period: f"{document[:-1]},{ending}"
            for period, document in result.prices_by_period(period_ids).items()
        }
    return Page([found[row.auction][row.period] for row in periods.items], periods.next_cursor)
