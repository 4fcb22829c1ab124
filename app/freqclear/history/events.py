"""Events, and recording them."""

import json
from datetime import datetime
from typing import Any, Literal

import sqlalchemy as sa

from clearing.documents.fields import Document
from freqclear.access.callers import Caller
from freqclear.history.chains import Extension, Head, lock_head
from freqclear.store.database import Database, now
from freqclear.store.schema import chains

Action = Literal[
    "provider_registered",
    "provider_qualified",
    "key_rotated",
    "key_revoked",
    "personal_key_issued",
    "personal_key_revoked",
    "auction_created",
    "auction_changed",
    "forecasts_updated",
    "loss_removed",
    "requirements_updated",
    "auction_cancelled",
    "offer_submitted",
    "offer_replaced",
    "offer_withdrawn",
    "what_if_started",
    "clearing_started",
    "clearing_done",
    "clearing_failed",
    "what_if_done",
    "correction_started",
    "correction_done",
    "result_corrected",
    "gate_closed",
    "late_attempt",
    "books_changed",
    "exclusion_added",
    "exclusion_lifted",
    "history_chained",
    "schedule_created",
    "schedule_changed",
    "schedule_ended",
    "day_opened",
    "day_not_opened",
    "standing_offer_submitted",
    "standing_offer_replaced",
    "standing_offer_withdrawn",
    "standing_offers_refused",
]
OF_OFFERS: tuple[Action, ...] = "offer_submitted", "offer_replaced", "offer_withdrawn"
OF_STANDING_OFFERS: tuple[Action, ...] = (
    "standing_offer_submitted",
    "standing_offer_replaced",
    "standing_offer_withdrawn",
)
MOST_LATE_ATTEMPTS = 100


class Event(Document):
    at: datetime
    """When it happened. For a change to offers, when the request arrived."""
    actor: Literal["operator", "provider", "service"]
    """Who did it. A provider acts only on its own rows."""
    person: str | None = None
    """The name on the key. `null` for a shared key, and for the service."""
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
    position: int = 0
    """In the chain of its auction and its provider, from 1."""
    hash: str = ""
    """It covers this event and all the earlier ones in its chain."""


def record(
    connection: sa.Connection,
    caller: Caller,
    action: Action,
    document: object = None,
    *,
    auction: str | None = None,
    provider: str | None = None,
    offer: str | None = None,
    at: datetime | None = None,
) -> Head:
    """In the transaction of the action itself, so that neither exists without the other."""
    extension = Extension(lock_head(connection, auction or "", provider or ""), caller)
    text = None if document is None else json.dumps(document)
    extension.add(at=at or now(), action=action, offer=offer, document=text)
    extension.store(connection)
    return extension.head


def record_late_attempt(
    database: Database,
    caller: Caller,
    document: object,
    *,
    auction: str,
    offer: str | None,
    at: datetime,
) -> None:
    """Only a caller's first few in each auction, so that nobody can fill the disk with them."""
    chain = {"auction": auction, "provider": caller.provider or ""}
    so_far = sa.select(chains.c.late_attempts).filter_by(**chain)
    with database.reading() as connection:
        if (connection.scalar(so_far) or 0) >= MOST_LATE_ATTEMPTS:
            return
    with database.writing() as connection:
        record(connection, caller, "late_attempt", document, **chain, offer=offer, at=at)
        count = chains.update().filter_by(**chain).values(late_attempts=chains.c.late_attempts + 1)
        connection.execute(count)
