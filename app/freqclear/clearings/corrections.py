"""Corrections of a published result.

Until a correction is done, all that it would change is in its own clearing. The transaction that
stores its result also puts those changes into force, so one that fails leaves everything as it was.
"""

import json
from datetime import datetime
from typing import Annotated

import sqlalchemy as sa
from pydantic import Field

from clearing.documents.fields import Document
from clearing.documents.requirements import Requirement
from freqclear.access.callers import OPERATOR, SERVICE, Caller
from freqclear.auctions import gate
from freqclear.auctions.documents import Change, ForecastChanges
from freqclear.auctions.gate import Auction
from freqclear.clearings import stored
from freqclear.clearings.documents import ClearingSummary
from freqclear.history.events import record
from freqclear.history.versions import corrector
from freqclear.offers import capacity, exclusions
from freqclear.offers.exclusions import NamedOffers, NewExclusion, Reason
from freqclear.store.paging import Page, Slice, page_by_count
from freqclear.store.schema import clearings

_Few = Field(max_length=1_000)


class OffersToExclude(NamedOffers):
    reason: Reason | None = None
    """Only this provider sees it. The correction's reason by default."""


class NewCorrection(ForecastChanges):
    """What was wrong with a published result."""

    reason: Reason
    """Every provider sees it, so it should name none."""
    exclude: Annotated[list[OffersToExclude], _Few] = Field(default_factory=list)
    """Offers to leave out, each as `{"provider", "offer", "reason"}`."""
    reinstate: Annotated[list[NamedOffers], _Few] = Field(default_factory=list)
    """Exclusions to lift, each as `{"provider", "offer"}`."""
    requirements: list[Requirement] | None = None
    """In place of all of the auction's."""

    def exclusions(self) -> list[NewExclusion]:
        return [
            NewExclusion(
                provider=each.provider, offer=each.offer, reason=each.reason or self.reason
            )
            for each in self.exclude
        ]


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
    connection: sa.Connection, caller: Caller, auction_id: str, wanted: Slice
) -> Page[Correction]:
    """Oldest first. The cursor is a count, as a clearing's number would count the what-ifs."""
    query = clearings.select().filter_by(auction=auction_id, state="done")
    query = query.where(clearings.c.replaces.is_not(None)).order_by(clearings.c.number)
    page = page_by_count(connection, query, wanted)
    items = [
        Correction(
            clearing=row.id,
            replaces=row.replaces,
            reason=row.reason,
            corrected_at=row.finished_at,
            changes=row.changes,
            excluded=[each for each in row.excluded if caller.acts_for(each["provider"])],
            reinstated=[each for each in row.reinstated if caller.acts_for(each["provider"])],
        )
        for row in page.items
    ]
    return Page(items, page.next_cursor)


def put_into_force(
    connection: sa.Connection, auction: Auction, correction: ClearingSummary, result_sha256: str
) -> None:
    """In the transaction that stores its result, under the auction's lock."""
    earlier = clearings.update().filter_by(id=correction.replaces)
    connection.execute(earlier.values(replaced_by=correction.id))
    terms_json = exclusions.terms_json_in(stored.input_of(connection, correction.id))
    gate.update(connection, auction, terms=terms_json)
    outcome = {"result_sha256": result_sha256, "terms": json.loads(terms_json)}
    news = {"clearing": correction.id, "replaces": correction.replaces, "reason": correction.reason}
    record(connection, SERVICE, "correction_done", news | outcome, auction=auction.id)
    asker = corrector(connection, auction.id, correction.id)
    for provider in sorted(capacity.offer_counts(connection, OPERATOR, auction.id)):
        record(connection, asker, "result_corrected", news, auction=auction.id, provider=provider)
    for named in correction.reinstated or ():
        exclusions.lift(connection, asker, auction.id, named.provider, named.offer)
    for new in correction.excluded or ():
        exclusions.add(connection, asker, auction.id, new)
