"""Closing an auction's assessment of delivery, which makes its statements final."""

import sqlalchemy as sa

from clearing.delivery.scoring import is_assessed
from clearing.documents.fields import Document, Flag
from clearing.documents.periods import to_microseconds
from freqclear.access.callers import SERVICE, Caller
from freqclear.db import schema
from freqclear.db.database import now
from freqclear.db.schema import closed_assessments
from freqclear.errors import RequestError
from freqclear.files.errors import abbreviate_list
from freqclear.market import auctions
from freqclear.market.after_delivery import readings
from freqclear.market.after_delivery.assessments import Assessor, require_assessed
from freqclear.market.after_delivery.readings import GRID
from freqclear.market.after_delivery.uploads import list_response_providers
from freqclear.market.auctions import Auction
from freqclear.market.history import record_event
from freqclear.market.results import ResultView


class Closing(Document):
    """The operator's request to close an assessment."""

    accept_missing_frequency: Flag = False
    """Close it although the record of frequency has gaps. That time is then paid unjudged."""


def list_open_assessments(
    connection: sa.Connection, caller: Caller, schedule_id: str | None = None
) -> list[Auction]:
    """Assessed auctions that have ended and are not closed, oldest first.

    A provider gets only those in which it has an assessed award and has sent no readings.
    """
    if caller.role == "anonymous":
        return []
    row = schema.auctions.c
    query = schema.auctions.select().where(
        row.state == "cleared",
        row.end_us <= to_microseconds(now()),
        row.terms.contains('"lasting_s"'),  # So that terms with no assessment are not parsed.
        row.id.not_in(sa.select(closed_assessments.c.auction)),
    )
    if schedule_id:
        query = query.where(row.schedule == schedule_id)
    if caller.provider:
        metered = schema.meters.select().filter_by(auction=row.id, provider=caller.provider)
        query = query.where(~metered.exists())

    def waits_for_caller(auction: Auction) -> bool:
        if caller.is_operator:
            return auction.terms.rules.performance is not None
        won = ResultView.published(connection, caller, auction.id).awards(won=True)
        return any(is_assessed(auction.terms, award) for award in won)

    found = map(Auction.of, connection.execute(query.order_by(row.end_us, row.number)))
    return list(filter(waits_for_caller, found))


def find_unrecorded_periods(assessor: Assessor) -> list[str]:
    """The periods with response to judge, of which the operator's record leaves some time out."""
    lacking = {row.period for row in assessor.rows() if row.unrecorded_s}
    return [each for each in assessor.result.periods if each in lacking]


def close_assessment(
    connection: sa.Connection, caller: Caller, auction_id: str, closing: Closing
) -> None:
    """Close it, unless it is closed. Call `refresh_scores` first, so that this scores nothing."""
    auction = auctions.lock_auction(connection, auction_id)
    assessor = Assessor(ResultView.published(connection, caller.require_operator(), auction_id))
    require_assessed(auction)
    if assessor.is_closed:
        return
    frequency = readings.find_frequency(connection, auction)
    if frequency is None and now() < auction.summary().end:
        message = "the auction's periods have not ended, and it has no record of frequency"
        raise RequestError("conflict", message)
    unrecorded = find_unrecorded_periods(assessor)
    if unrecorded and not closing.accept_missing_frequency:
        message = (
            f"the record of frequency leaves out time in {abbreviate_list(unrecorded)}, which "
            "would be paid unjudged; upload the whole record, or set accept_missing_frequency"
        )
        raise RequestError("conflict", message)
    if frequency:
        _keep_frequency(connection, auction, frequency)
    closed_at = now()
    connection.execute(closed_assessments.insert(), {"auction": auction_id, "closed_at": closed_at})
    for provider in (None, *list_response_providers(assessor.result)):
        record_event(
            connection,
            caller,
            "assessment_closed",
            None if provider else {"unrecorded": unrecorded},
            auction=auction_id,
            provider=provider,
            at=closed_at,
        )


def _keep_frequency(connection: sa.Connection, auction: Auction, digest: str) -> None:
    """Copy a record that a top-up has borrowed, as its first auction's may yet be replaced."""
    if not readings.read_meters(connection, auction.id, GRID):
        summary = readings.read_summary(connection, auction, GRID, digest)
        data = readings.read_data(connection, auction, GRID, digest)
        readings.store_recording(connection, SERVICE, auction.id, GRID, summary, data)
