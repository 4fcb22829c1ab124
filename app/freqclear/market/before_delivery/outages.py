"""The outages that are declared against an auction's awards."""

from datetime import datetime

import sqlalchemy as sa

from clearing.delivery.outages import Outage
from freqclear.access.callers import Caller
from freqclear.db.paging import Page, PageRequest, page_by_key
from freqclear.db.schema import outages


class DeclaredOutage(Outage):
    """An outage as the service stores it."""

    id: str
    """The operator names it by this, to take it back."""
    declared_at: datetime
    """When it was declared."""


def read_outages(
    connection: sa.Connection, auction_id: str, provider: str | None = None
) -> list[DeclaredOutage]:
    """The outages in force, of one provider or of all, by provider and then oldest first."""
    return _page(connection, auction_id, provider, sa.true(), None).items


def list_outages(
    connection: sa.Connection,
    caller: Caller,
    auction_id: str,
    wanted: PageRequest,
    provider: str | None = None,
) -> Page[DeclaredOutage]:
    """A page of the outages that the caller may see. Its cursor counts only its own events."""
    return _page(connection, auction_id, provider, caller.sees(outages.c.provider), wanted)


def _page(
    connection: sa.Connection,
    auction_id: str,
    provider: str | None,
    is_visible: sa.ColumnElement[bool],
    wanted: PageRequest | None,
) -> Page[DeclaredOutage]:
    query = sa.select(outages.c.document).filter_by(auction=auction_id).where(is_visible)
    if provider is not None:
        query = query.filter_by(provider=provider)
    page = page_by_key(connection, query, [outages.c.provider, outages.c.position], wanted)
    items = [DeclaredOutage.model_validate_json(row.document) for row in page.items]
    return Page(items, page.next_cursor)
