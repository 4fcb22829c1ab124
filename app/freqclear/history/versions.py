"""What each event changed, and on whose word.

An event stores only what is new, and stored events never change. So the earlier version comes from
replaying its own chain, which whoever may see the event may see too.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa

from freqclear.access.callers import Caller
from freqclear.history.events import OF_OFFERS, OF_STANDING_OFFERS, Event
from freqclear.store.schema import events

Json = dict[str, Any]

_OF_AUCTION = (
    *("auction_created", "auction_changed", "requirements_updated", "forecasts_updated"),
    *("loss_removed", "gate_closed", "clearing_started", "correction_done"),
)
_OF_QUALIFICATION = "provider_registered", "provider_qualified"
_OF_SCHEDULE = "schedule_created", "schedule_changed"
_SUBJECTS: dict[str, str] = {
    **dict.fromkeys(_OF_AUCTION, "auction"),
    **dict.fromkeys((*OF_OFFERS, *OF_STANDING_OFFERS), "offer"),
    **dict.fromkeys(_OF_QUALIFICATION, "qualification"),
    **dict.fromkeys(_OF_SCHEDULE, "schedule"),
}
_DONE_BY_A_CORRECTION = "result_corrected", "exclusion_added", "exclusion_lifted"
AUCTIONS_OWN_FIELDS = "gate_closure", "clear_at_gate", "schedule", "date", "original"
"""What the history holds of an auction, beside its terms."""


class Versions(NamedTuple):
    """An auction, an offer, a qualification or a schedule, on each side of one event."""

    subject: str
    before: Json | None
    """None if the event made it."""
    after: Json | None
    """None if the event withdrew it."""


def auction_after(auction: Json, action: str, document: Json) -> Json:
    """An auction's terms and own fields, after one more event of its own chain."""
    match action:
        case "auction_created" | "auction_changed" | "requirements_updated" | "gate_closed":
            return auction | document
        case "history_chained":  # Release 0.1.0 had no event for closing the gate.
            return auction | {"gate_closure": document["gate_closure"]}
        case "forecasts_updated" | "loss_removed":
            new = {period["id"]: period for period in document["periods"]}
            return auction | {"periods": [new.get(old["id"], old) for old in auction["periods"]]}
        case "clearing_started":
            limit = {"time_limit_s": document["time_limit_s"]}
            return auction | {"rules": auction["rules"] | limit}
        case "correction_done":
            own = {name: auction[name] for name in AUCTIONS_OWN_FIELDS if name in auction}
            return own | dict(document["terms"])
    return auction


def versions_of(connection: sa.Connection, shown: Sequence[Event]) -> list[Versions | None]:
    """For each of these events, or None if it changes no such thing. Each chain is read once."""
    chains = defaultdict(list)
    for event in shown:
        if event.action in _SUBJECTS:
            chains[event.auction, event.provider].append(event)
    found = {
        (*chain, position): versions
        for chain, wanted in chains.items()
        for position, versions in _replayed(connection, wanted)
    }
    return [found.get((each.auction, each.provider, each.position)) for each in shown]


def corrector(connection: sa.Connection, auction_id: str, clearing_id: str) -> Caller:
    """Who asked for this correction."""
    query = sa.select(events.c.actor, events.c.person)
    query = query.filter_by(auction=auction_id, provider=None, action="correction_started")
    is_its_own = events.c.document.startswith(f'{{"clearing": "{clearing_id}"')
    row = connection.execute(query.where(is_its_own)).one()
    return Caller(row.actor, person=row.person)


def credited(connection: sa.Connection, event: Event) -> Event:
    """To show. Release 0.2.0 stored what a correction did as the service's own work."""
    if not (event.actor == "service" and event.action in _DONE_BY_A_CORRECTION and event.auction):
        return event
    news = sa.select(events.c.document).where(events.c.position <= event.position)
    news = news.filter_by(auction=event.auction, provider=event.provider, action="result_corrected")
    last = connection.execute(news.order_by(events.c.position.desc()).limit(1)).scalar_one()
    caller = corrector(connection, event.auction, json.loads(last)["clearing"])
    return event.model_copy(update={"actor": caller.role, "person": caller.person})


def _replayed(connection: sa.Connection, wanted: list[Event]) -> Iterator[tuple[int, Versions]]:
    """These events are of one chain."""
    positions, row = {each.position for each in wanted}, events.c
    query = (
        sa.select(row.position, row.action, row.offer, row.document)
        .filter_by(auction=wanted[0].auction, provider=wanted[0].provider)
        .where(row.action.in_(_SUBJECTS), row.position <= max(positions))
        .where(row.offer.is_(None) | row.offer.in_({each.offer for each in wanted} - {None}))
    )
    standing: dict[object, Json | None] = {}
    for event in connection.execute(query.order_by(row.position)):
        subject, document = _SUBJECTS[event.action], json.loads(event.document or "{}")
        key = subject, event.offer, None if subject == "auction" else document.pop("schedule", None)
        before = standing.get(key)
        if subject == "auction":
            document = auction_after(before or {}, event.action, document)
        elif event.action == "provider_registered":
            document = document["qualification"]
        standing[key] = document or None
        if event.position in positions:
            yield event.position, Versions(subject, before, standing[key])
