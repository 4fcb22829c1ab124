"""Schedules and standing offers, against what their events leave standing."""

import json
from collections.abc import Iterator
from datetime import date, timedelta
from typing import Any

import sqlalchemy as sa

from freqclear.audit.books import check_senders, differences
from freqclear.schedules.stored import Schedule
from freqclear.store.schema import refusals, schedules, standing_offers


def check_schedules(connection: sa.Connection, events: list[Any]) -> Iterator[str]:
    """Of the service's own chain."""
    recorded: dict[str, dict[str, Any]] = {}
    for event in events:
        document = json.loads(event.document or "{}")
        match event.action:
            case "schedule_created" | "schedule_changed":
                schedule_id = document.pop("schedule")
                recorded[schedule_id] = {"original": None} | document | {"is_ended": False}
            case "schedule_ended":
                recorded[document["schedule"]]["is_ended"] = True
            case "day_opened":
                following = date.fromisoformat(document["date"]) + timedelta(days=1)
                recorded[document["schedule"]]["next_date"] = str(following)
    rows = connection.execute(schedules.select()).all()
    stored = {
        row.id: json.loads(row.document)
        | {"next_date": str(row.next_date), "is_ended": row.is_ended, "original": row.original}
        for row in rows
    }
    yield from differences("schedule", recorded, stored)
    for row in rows:
        if stored[row.id] == recorded.get(row.id) and row.opens_at != Schedule.of(row).opens_at:
            yield f"schedule {row.id!r} would not open its next day on time"


def check_standing_offers(
    connection: sa.Connection, provider: str, events: list[Any]
) -> Iterator[str]:
    """Of a provider's own chain."""
    recorded, senders = {}, {}
    for event in events:
        if event.action.startswith("standing_offer_"):
            offer = json.loads(event.document)
            name = f"{offer.pop('schedule')}/{event.offer}"
            recorded[name], senders[name] = offer, event.actor
    # A withdrawal's event holds no offer.
    recorded = {name: offer for name, offer in recorded.items() if offer}
    rows = connection.execute(standing_offers.select().filter_by(provider=provider)).all()
    stored = {f"{row.schedule}/{row.id}": json.loads(row.document) for row in rows}
    yield from differences("standing offer", recorded, stored)
    by_operator = {f"{row.schedule}/{row.id}" for row in rows if row.by_operator}
    yield from check_senders("standing offer", by_operator, senders)


def check_refusal(
    connection: sa.Connection, auction_id: str, provider: str, events: list[Any]
) -> Iterator[str]:
    recorded = [json.loads(x.document) for x in events if x.action == "standing_offers_refused"]
    query = sa.select(refusals.c.document).filter_by(auction=auction_id, provider=provider)
    if list(map(json.loads, connection.scalars(query))) != recorded:
        yield "the refusal of its standing offers has been changed, added or removed"
