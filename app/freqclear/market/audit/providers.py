"""The audit of a provider's offers, exclusions, outages, qualification and keys."""

import json
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from freqclear.access.callers import key_id_of
from freqclear.db import schema
from freqclear.market.audit.replay import compare_with_history, documents_of
from freqclear.market.exclusions import (
    EVERY_OFFER,
)
from freqclear.market.history import (
    OFFER_ACTIONS,
    STANDING_OFFER_ACTIONS,
    ChainHead,
)

# The columns of an auction's offer that repeat fields of its document.
_COPIED_COLUMNS = "id", "provider", "kind", "parent", "exclusive_group", "shared_capacity"
_KEY_TIMES = "created_at", "revoked_at"


def check_offers(connection: sa.Connection, head: ChainHead, events: list[Any]) -> Iterator[str]:
    """One provider's offers in an auction or, in its own chain, all of its standing offers."""
    is_standing = not head.auction
    what = "standing offer" if is_standing else "offer"
    submitted, replaced, withdrawn = STANDING_OFFER_ACTIONS if is_standing else OFFER_ACTIONS
    recorded: dict[str, object] = {}
    senders: dict[str, str] = {}
    for event in (each for each in events if each.action in (submitted, replaced, withdrawn)):
        name, document = event.offer, event.document
        if is_standing:  # Its event adds the schedule to the offer, so their texts differ.
            document = json.loads(document)
            name = f"{document.pop('schedule')}/{name}"
        if event.action == withdrawn:
            recorded.pop(name, None)
        else:
            recorded[name], senders[name] = document, event.actor

    if is_standing:
        query = schema.standing_offers.select().filter_by(provider=head.provider)
        rows = {f"{row.schedule}/{row.id}": row for row in connection.execute(query)}
        stored = {name: json.loads(row.document) for name, row in rows.items()}
    else:
        query = schema.offers.select().filter_by(auction=head.auction, provider=head.provider)
        rows = {row.id: row for row in connection.execute(query)}
        stored = {name: row.document for name, row in rows.items()}
    yield from compare_with_history(what, recorded, stored)
    for name, row in sorted(rows.items()):
        if not is_standing and row.document == recorded.get(name):
            fields = json.loads(row.document)
            if any(row._mapping[column] != fields.get(column) for column in _COPIED_COLUMNS):
                yield f"{what} {name!r} has been changed"
        # The mark would let a provider's offer do without a permission.
        if row.by_operator and senders.get(name) == "provider":
            yield f"{what} {name!r} is marked as the operator's, but the provider sent it"


def check_exclusions(
    connection: sa.Connection, head: ChainHead, events: list[Any]
) -> Iterator[str]:
    recorded: dict[str, str] = {}
    for event in events:
        if event.action == "exclusion_added":
            recorded[event.offer or EVERY_OFFER] = json.loads(event.document)["reason"]
        elif event.action == "exclusion_lifted":
            recorded.pop(event.offer or EVERY_OFFER, None)
    query = schema.exclusions.select().filter_by(auction=head.auction, provider=head.provider)
    stored = {row.offer: row.reason for row in connection.execute(query)}
    yield from compare_with_history("the exclusion of", recorded, stored)


def check_outages(connection: sa.Connection, head: ChainHead, events: list[Any]) -> Iterator[str]:
    """Compare one provider's stored outages in an auction with those that its events leave."""
    recorded = {}
    for event in events:
        if event.action == "outage_declared":
            document = json.loads(event.document)
            recorded[document["id"]] = event.position, document
        elif event.action == "outage_taken_back":
            recorded.pop(json.loads(event.document)["id"], None)
    query = schema.outages.select().filter_by(auction=head.auction, provider=head.provider)
    stored = {x.id: (x.position, json.loads(x.document)) for x in connection.execute(query)}
    yield from compare_with_history("outage", recorded, stored)


def check_refusal(
    connection: sa.Connection, auction_id: str, provider: str, events: list[Any]
) -> Iterator[str]:
    query = sa.select(schema.refusals.c.document).filter_by(auction=auction_id, provider=provider)
    if list(map(json.loads, connection.scalars(query))) != documents_of(
        events, "standing_offers_refused"
    ):
        yield "the refusal of its standing offers has been changed, added or removed"


def check_qualification(connection: sa.Connection, name: str, events: list[Any]) -> Iterator[str]:
    recorded = {}
    for event in events:
        if event.action == "provider_registered":
            recorded[name] = json.loads(event.document)["qualification"]
        elif event.action == "provider_qualified":
            recorded[name] = json.loads(event.document)
    rows = connection.execute(schema.providers.select().filter_by(name=name))
    stored = {row.name: json.loads(row.qualification) for row in rows}
    yield from compare_with_history("the qualification of", recorded, stored)


def check_personal_keys(
    connection: sa.Connection, provider: str, events: list[Any]
) -> Iterator[str]:
    """The keys of one provider's people, or of the operator's if the provider is empty."""
    recorded = {}
    for event in events:
        if event.action in ("personal_key_issued", "personal_key_revoked"):
            key = json.loads(event.document)
            times = {name: key[name] and datetime.fromisoformat(key[name]) for name in _KEY_TIMES}
            recorded[key["id"]] = key | times
    rows = connection.execute(schema.personal_keys.select().filter_by(provider=provider or None))
    stored = {row.id: row._asdict() for row in rows}
    for key in stored.values():
        # The recorded id vouches for the secret, which the history does not hold.
        key["id"] = key_id_of(key.pop("key_hash"))
    yield from compare_with_history("key", recorded, stored)
