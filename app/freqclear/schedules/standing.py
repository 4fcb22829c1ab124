"""Reading standing offers, and the refusals of those that did not enter a day."""

from datetime import datetime
from typing import Any

import sqlalchemy as sa

from clearing.documents.offers import Offer
from freqclear.access.callers import Caller
from freqclear.offers.stored import OFFER, missing
from freqclear.schedules.documents import Refusal
from freqclear.store.paging import Page, Slice, page_by_key
from freqclear.store.schema import auctions, refusals, standing_offers

_OWN = standing_offers.c


def book_of(connection: sa.Connection, schedule_id: str, provider: str) -> dict[str, str]:
    """Each offer's JSON by its id. Not scoped to any caller."""
    query = standing_offers.select().filter_by(schedule=schedule_id, provider=provider)
    return {row.id: row.document for row in connection.execute(query.order_by("id"))}


def entered_by_operator(connection: sa.Connection, schedule_id: str, provider: str) -> set[str]:
    """The ids of those of the provider's offers."""
    query = sa.select(standing_offers.c.id)
    query = query.filter_by(schedule=schedule_id, provider=provider, by_operator=True)
    return set(connection.scalars(query))


def providers_in(connection: sa.Connection, schedule_id: str) -> list[str]:
    query = sa.select(standing_offers.c.provider).filter_by(schedule=schedule_id).distinct()
    return list(connection.scalars(query.order_by(standing_offers.c.provider)))


def listing(
    connection: sa.Connection,
    caller: Caller,
    schedule_id: str,
    wanted: Slice | None,
    provider: str | None = None,
) -> Page[str]:
    """Each offer's JSON, by provider and id."""
    query = sa.select(_OWN.document).where(_seen_by(caller, schedule_id, provider))
    page = page_by_key(connection, query, [_OWN.provider, _OWN.id], wanted)
    return Page([row.document for row in page.items], page.next_cursor)


def seen_in(caller: Caller, schedule_id: str, provider: str | None) -> sa.Select[Any]:
    """The rows for `browse`: all that the caller may see, or those of one provider."""
    return standing_offers.select().where(_seen_by(caller, schedule_id, provider))


def find(
    connection: sa.Connection, caller: Caller, schedule_id: str, provider: str, offer_id: str
) -> Offer:
    """Another provider's offer gets the same answer as one that does not exist."""
    named = _seen_by(caller, schedule_id, provider) & (_OWN.id == offer_id)
    if (document := connection.scalar(sa.select(_OWN.document).where(named))) is None:
        raise missing(offer_id)
    return OFFER.validate_json(document)


def refused(
    connection: sa.Connection,
    caller: Caller,
    wanted: Slice,
    *,
    schedule_id: str | None = None,
    auction_id: str | None = None,
    gate_after: datetime | None = None,
) -> Page[Refusal]:
    """The latest day first."""
    query = sa.select(refusals.c.document).join(auctions).where(caller.sees(refusals.c.provider))
    if schedule_id is not None:
        query = query.where(auctions.c.schedule == schedule_id)
    if auction_id is not None:
        query = query.where(auctions.c.id == auction_id)
    if gate_after is not None:
        query = query.where(auctions.c.gate_closure > gate_after)
    page = page_by_key(connection, query, [-auctions.c.number, refusals.c.provider], wanted)
    return Page([Refusal.model_validate_json(row.document) for row in page.items], page.next_cursor)


def _seen_by(caller: Caller, schedule_id: str, provider: str | None) -> sa.ColumnElement[bool]:
    is_named = sa.true() if provider is None else _OWN.provider == provider
    return (_OWN.schedule == schedule_id) & caller.sees(_OWN.provider) & is_named
