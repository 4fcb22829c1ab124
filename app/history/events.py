"""Recording and reading events."""

import json
from collections.abc import Iterable
from datetime import datetime
from typing import Any, Literal

import sqlalchemy as sa

from app.access.callers import Caller
from app.store.database import insert_many, now
from app.store.paging import Page, Slice, page_by_count
from app.store.schema import events
from clearing.documents.fields import Document

Action = Literal[
    "provider_registered",
    "provider_qualified",
    "key_rotated",
    "key_revoked",
    "auction_created",
    "auction_changed",
    "forecasts_updated",
    "auction_cancelled",
    "offer_submitted",
    "offer_replaced",
    "offer_withdrawn",
    "what_if_started",
    "clearing_started",
    "clearing_done",
    "clearing_failed",
]


class Event(Document):
    at: datetime
    """When it happened."""
    actor: Literal["operator", "provider", "service"]
    """Who did it. A provider acts only on its own rows."""
    action: Action
    """What was done."""
    auction: str | None
    """The auction's id."""
    provider: str | None
    """The provider that it concerns."""
    offer: str | None
    """The offer's id."""
    document: dict[str, Any] | None
    """What was stored, such as the whole of an offer's new version."""


def record(
    connection: sa.Connection,
    caller: Caller,
    action: Action,
    document: object = None,
    **subjects: str,
) -> None:
    """In the transaction of the action itself, so that neither exists without the other."""
    text = None if document is None else json.dumps(document)
    values = {"at": now(), "actor": caller.role, "action": action, "document": text}
    connection.execute(events.insert(), values | subjects)


def record_offers(
    connection: sa.Connection, caller: Caller, action: Action, rows: Iterable[dict[str, Any]]
) -> None:
    """From rows of the offers table."""
    shared = {"at": now(), "actor": caller.role, "action": action}
    names = {"auction": "auction", "provider": "provider", "offer": "id", "document": "document"}
    insert_many(
        connection, events, (shared | {new: row[old] for new, old in names.items()} for row in rows)
    )


def history(
    connection: sa.Connection, caller: Caller, wanted: Slice, **filters: str | None
) -> Page[Event]:
    query = (
        sa.select(*(events.c[name] for name in Event.model_fields))
        .where(caller.sees(events.c.provider))
        .filter_by(**{name: value for name, value in filters.items() if value is not None})
        .order_by(events.c.number)
    )
    page = page_by_count(connection, query, wanted)
    items = [
        Event(**row._asdict() | {"document": json.loads(row.document or "null")})
        for row in page.items
    ]
    return Page(items, page.next_cursor)
