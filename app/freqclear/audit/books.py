"""A provider's offers, exclusions and qualification, against what its events leave standing."""

import json
from collections.abc import Iterator, Mapping, Set
from typing import Any

import sqlalchemy as sa

from freqclear.store.schema import exclusions, offers, providers

_COPIED_COLUMNS = "id", "provider", "kind", "parent", "exclusive_group", "shared_capacity"


def check_book(
    connection: sa.Connection, auction_id: str, provider: str, events: list[Any]
) -> Iterator[str]:
    documents: dict[str, str] = {}
    senders: dict[str, str] = {}
    reasons: dict[str, str] = {}
    for event in events:
        match event.action:
            case "offer_submitted" | "offer_replaced":
                documents[event.offer], senders[event.offer] = event.document, event.actor
            case "offer_withdrawn":
                documents.pop(event.offer, None)
            case "exclusion_added":
                reasons[event.offer or ""] = json.loads(event.document)["reason"]
            case "exclusion_lifted":
                reasons.pop(event.offer or "", None)

    book = {"auction": auction_id, "provider": provider}
    rows = connection.execute(offers.select().filter_by(**book)).all()
    stored = {row.id: row.document for row in rows}
    yield from differences("offer", documents, stored)
    for row in rows:
        if row.document == documents.get(row.id):
            document = json.loads(row.document)
            if any(row._mapping[name] != document.get(name) for name in _COPIED_COLUMNS):
                yield f"offer {row.id!r} has been changed"
    yield from check_senders("offer", {row.id for row in rows if row.by_operator}, senders)
    excluded = connection.execute(exclusions.select().filter_by(**book))
    yield from differences("the exclusion of", reasons, {row.offer: row.reason for row in excluded})


def check_provider(connection: sa.Connection, name: str, events: list[Any]) -> Iterator[str]:
    recorded = {}
    for event in events:
        if event.action == "provider_registered":
            recorded[name] = json.loads(event.document)["qualification"]
        elif event.action == "provider_qualified":
            recorded[name] = json.loads(event.document)
    rows = connection.execute(providers.select().filter_by(name=name))
    stored = {row.name: json.loads(row.qualification) for row in rows}
    yield from differences("the qualification of", recorded, stored)


def check_senders(what: str, by_operator: Set[str], senders: Mapping[str, str]) -> Iterator[str]:
    """An offer that is marked as the operator's needs no permission, so no provider's may be."""
    for name in sorted(by_operator):
        if senders.get(name) == "provider":
            yield f"{what} {name!r} is marked as the operator's, but the provider sent it"


def differences(
    what: str, recorded: Mapping[str, object], stored: Mapping[str, object]
) -> Iterator[str]:
    for name in sorted(recorded.keys() | stored.keys()):
        subject = f"{what} {name!r}" if name else f"{what} all its offers"
        if name not in stored:
            yield f"{subject} is missing"
        elif name not in recorded:
            yield f"{subject} is not in the history"
        elif stored[name] != recorded[name]:
            yield f"{subject} has been changed"
