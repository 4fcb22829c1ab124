"""Corrections of a published result.

Until a correction is done, all that it would change is held in its own clearing. The transaction
that stores its result also applies those changes, so one that fails leaves everything as it was.
"""

import json
from datetime import datetime
from typing import Annotated

import sqlalchemy as sa
from pydantic import Field

from clearing.documents.fields import Document
from clearing.documents.requirements import Requirement
from freqclear.access.callers import OPERATOR, SERVICE, Caller
from freqclear.db.paging import Page, PageRequest, page_by_count
from freqclear.db.schema import clearings
from freqclear.market import auctions, exclusions, size_limits
from freqclear.market.auction_documents import Change, ForecastChanges
from freqclear.market.auctions import Auction
from freqclear.market.clearings import records
from freqclear.market.clearings.records import ClearingSummary
from freqclear.market.exclusions import NamedOffers, NewExclusion, Reason
from freqclear.market.history import find_correction_author, record_event

_AT_MOST_1000 = Field(max_length=1_000)


class OffersToExclude(NamedOffers):
    reason: Reason | None = None
    """Only this provider sees it. The correction's reason by default."""

    def with_reason(self, default: str) -> NewExclusion:
        return NewExclusion(provider=self.provider, offer=self.offer, reason=self.reason or default)


class NewCorrection(ForecastChanges):
    """What was wrong with a published result."""

    reason: Reason
    """Every provider sees it, so it should name none."""
    exclude: Annotated[list[OffersToExclude], _AT_MOST_1000] = Field(default_factory=list)
    """Offers to leave out, each as `{"provider", "offer", "reason"}`."""
    reinstate: Annotated[list[NamedOffers], _AT_MOST_1000] = Field(default_factory=list)
    """Exclusions to lift, each as `{"provider", "offer"}`."""
    requirements: list[Requirement] | None = None
    """In place of all of the auction's."""


class Correction(Document):
    """One that was published."""

    clearing: str
    """The clearing that gave the corrected result."""
    replaces: str
    """The one that gave the earlier result. Pass it as `?clearing=` to read that."""
    reason: str
    """The operator's reason."""
    corrected_at: datetime
    """When it was published."""
    changes: list[Change]
    """To forecasts and requirements."""
    excluded: list[NewExclusion]
    """The offers that it left out. A provider sees only its own."""
    reinstated: list[NamedOffers]
    """The exclusions that it lifted. A provider sees only its own."""


def published_corrections(
    connection: sa.Connection, caller: Caller, auction_id: str, wanted: PageRequest
) -> Page[Correction]:
    """List corrections, oldest first. The cursor is a count, so it reveals no what-ifs."""
    query = clearings.select().filter_by(auction=auction_id, state="done")
    query = query.where(clearings.c.replaces.is_not(None)).order_by(clearings.c.number)
    page = page_by_count(connection, query, wanted)
    # A top-up's figures count what stands of providers' awards, which is sealed.
    shows_changes = (
        caller.is_operator or not auctions.find_auction(connection, auction_id).top_up_of
    )
    items = [
        Correction(
            clearing=row.id,
            replaces=row.replaces,
            reason=row.reason,
            corrected_at=row.finished_at,
            changes=row.changes if shows_changes else [],
            excluded=[each for each in row.excluded if caller.acts_for(each["provider"])],
            reinstated=[each for each in row.reinstated if caller.acts_for(each["provider"])],
        )
        for row in page.items
    ]
    return Page(items, page.next_cursor)


def apply_correction(
    connection: sa.Connection, auction: Auction, correction: ClearingSummary, result_sha256: str
) -> None:
    """Put a correction into force, under the auction's lock, as its result is stored."""
    earlier = clearings.update().filter_by(id=correction.replaces)
    connection.execute(earlier.values(replaced_by=correction.id))
    terms_json = exclusions.terms_json_in(records.clearing_input(connection, correction.id))
    auctions.update_auction(connection, auction, terms=terms_json)
    outcome = {"result_sha256": result_sha256, "terms": json.loads(terms_json)}
    summary = {
        "clearing": correction.id,
        "replaces": correction.replaces,
        "reason": correction.reason,
    }
    record_event(connection, SERVICE, "correction_done", summary | outcome, auction=auction.id)
    requester = find_correction_author(connection, auction.id, correction.id)
    for provider in sorted(size_limits.count_offers(connection, OPERATOR, auction.id)):
        record_event(
            connection,
            requester,
            "result_corrected",
            summary,
            auction=auction.id,
            provider=provider,
        )
    for named in correction.reinstated or ():
        exclusions.remove_exclusion(connection, requester, auction.id, named.provider, named.offer)
    for new in correction.excluded or ():
        exclusions.add_exclusion(connection, requester, auction.id, new)
