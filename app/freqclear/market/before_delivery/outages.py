"""The outages that are declared against an auction's awards, and their audit."""

import json
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from clearing.delivery.outages import Outage
from freqclear.access.callers import Caller
from freqclear.db.paging import Page, PageRequest, page_by_key
from freqclear.db.schema import outages
from freqclear.market.history import ChainHead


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


def audit_outages(connection: sa.Connection, head: ChainHead, events: list[Any]) -> Iterator[str]:
    """Compare one provider's stored outages in an auction with those that its events leave."""
    recorded = {}
    for event in events:
        if event.action == "outage_declared":
            document = json.loads(event.document)
            recorded[document["id"]] = event.position, document
        elif event.action == "outage_taken_back":
            recorded.pop(json.loads(event.document)["id"], None)
    query = outages.select().filter_by(auction=head.auction, provider=head.provider)
    stored = {x.id: (x.position, json.loads(x.document)) for x in connection.execute(query)}
    for id in sorted(recorded.keys() | stored.keys()):
        if id not in stored:
            yield f"outage {id!r} is missing"
        elif id not in recorded:
            yield f"outage {id!r} is not in the history"
        elif stored[id] != recorded[id]:
            yield f"outage {id!r} has been changed"
