"""The history: hash-chained events that record who did what, and when.

Each event joins the chain of its auction and its provider, either of which may be absent, and its
hash covers the event before it. So providers never wait for each other to append, and the length
of a chain says nothing about a rival. No cursor counts events that its caller may not see.
"""

import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from hashlib import sha256
from operator import itemgetter
from typing import Any, Literal, NamedTuple

import sqlalchemy as sa

from clearing.documents.fields import Document
from freqclear.access.callers import Caller
from freqclear.db.database import Database, insert_if_new, insert_many, now
from freqclear.db.paging import Page, PageRequest, page_by_count
from freqclear.db.schema import chains, events
from freqclear.errors import RequestError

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
    "outage_declared",
    "outage_taken_back",
    "top_up_opened",
    "standing_updated",
    "frequency_uploaded",
    "metering_uploaded",
    "delivery_scored",
    "assessment_closed",
    "assessment_corrected",
]
OFFER_ACTIONS: tuple[Action, ...] = "offer_submitted", "offer_replaced", "offer_withdrawn"
STANDING_OFFER_ACTIONS: tuple[Action, ...] = (
    "standing_offer_submitted",
    "standing_offer_replaced",
    "standing_offer_withdrawn",
)
MAX_LATE_ATTEMPTS = 100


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


# Chains


_IS_CHAIN = (chains.c.auction == sa.bindparam("of_auction")) & (
    chains.c.provider == sa.bindparam("of_provider")
)
_SELECT_HEAD = sa.select(chains.c.position, chains.c.hash).where(_IS_CHAIN)
_LOCK_HEAD = _SELECT_HEAD.with_for_update()
_ADVANCE_HEAD = chains.update().where(_IS_CHAIN, chains.c.hash == sa.bindparam("old_hash"))
_NAMES_IN_HEADING = itemgetter("actor", "action", "auction", "provider", "offer")


class ConcurrentChangeError(Exception):
    """The data that a change was checked against has changed since. Check the change again."""


@dataclass(frozen=True)
class ChainHead:
    """The last event of a chain. An absent auction or provider is "", and so is the first hash."""

    auction: str
    provider: str
    position: int = 0
    hash: str = ""


def hash_event(previous_hash: str, event: Mapping[str, Any]) -> str:
    """Hash a row of the events table.

    docs/audit.md publishes this hash, and stored histories depend on it, so it must never change.
    """
    heading = [previous_hash, event["position"], _utc_text(event["at"]), *_NAMES_IN_HEADING(event)]
    if event["person"] is not None:
        heading.append(event["person"])
    return sha256(f"{json.dumps(heading)}\n{event['document'] or ''}".encode()).hexdigest()


@lru_cache(maxsize=16)  # All the events of an upload have one time.
def _utc_text(at: datetime) -> str:
    return at.astimezone(UTC).isoformat(timespec="microseconds")


def read_head(connection: sa.Connection, auction: str, provider: str) -> ChainHead:
    row = connection.execute(_SELECT_HEAD, {"of_auction": auction, "of_provider": provider}).first()
    return ChainHead(auction, provider, *(row or ()))


def lock_head(connection: sa.Connection, auction: str, provider: str) -> ChainHead:
    """Read a chain's head, and keep others from appending to the chain until the commit."""
    _create_chain(connection, auction, provider)
    row = connection.execute(_LOCK_HEAD, {"of_auction": auction, "of_provider": provider}).one()
    return ChainHead(auction, provider, row.position, row.hash)


def _create_chain(connection: sa.Connection, auction: str, provider: str) -> None:
    insert_if_new(connection, chains, auction=auction, provider=provider, position=0, hash="")


# Recording events


class PendingEvents:
    """New events for the end of a chain. They can be hashed before any transaction begins."""

    def __init__(self, start: ChainHead, caller: Caller) -> None:
        self.start, self._caller = start, caller
        self.events: list[dict[str, Any]] = []
        self._position, self._hash = start.position, start.hash

    @property
    def head(self) -> ChainHead:
        return ChainHead(self.start.auction, self.start.provider, self._position, self._hash)

    def add(self, *, at: datetime, action: Action, offer: str | None, document: str | None) -> None:
        self._position += 1
        event = {
            "at": at,
            "action": action,
            "offer": offer,
            "document": document,
            "auction": self.start.auction or None,
            "provider": self.start.provider or None,
            "actor": self._caller.role,
            "person": self._caller.person,
            "position": self._position,
        }
        event["hash"] = self._hash = hash_event(self._hash, event)
        self.events.append(event)


def append_events(connection: sa.Connection, pending: Sequence[PendingEvents]) -> None:
    """Append to each of these chains in turn, and keep them locked until the commit.

    Raises:
        ConcurrentChangeError: If any chain no longer ends at its `start`.
    """
    advances = []
    for each in pending:
        start, head = each.start, each.head
        if start.position == 0:
            _create_chain(connection, start.auction, start.provider)
        old = {"of_auction": start.auction, "of_provider": start.provider, "old_hash": start.hash}
        advances.append(old | {"position": head.position, "hash": head.hash})
    if advances and connection.execute(_ADVANCE_HEAD, advances).rowcount != len(advances):
        raise ConcurrentChangeError
    insert_many(connection, events, (event for each in pending for event in each.events))


def record_event(
    connection: sa.Connection,
    caller: Caller,
    action: Action,
    document: object = None,
    *,
    auction: str | None = None,
    provider: str | None = None,
    offer: str | None = None,
    at: datetime | None = None,
) -> ChainHead:
    """Append an event. Use the action's own transaction, so that both are stored or neither."""
    pending = PendingEvents(lock_head(connection, auction or "", provider or ""), caller)
    text = None if document is None else json.dumps(document)
    pending.add(at=at or now(), action=action, offer=offer, document=text)
    append_events(connection, [pending])
    return pending.head


def record_late_attempt(
    database: Database,
    caller: Caller,
    document: object,
    *,
    auction: str,
    offer: str | None,
    at: datetime,
) -> None:
    """Record a change to offers that missed the gate.

    Only a caller's first few in each auction are kept, so that nobody can fill the disk with them.
    """
    chain = {"auction": auction, "provider": caller.provider or ""}
    recorded = sa.select(chains.c.late_attempts).filter_by(**chain)
    with database.reading() as connection:
        if (connection.scalar(recorded) or 0) >= MAX_LATE_ATTEMPTS:
            return
    with database.writing() as connection:
        record_event(connection, caller, "late_attempt", document, **chain, offer=offer, at=at)
        count = chains.update().filter_by(**chain).values(late_attempts=chains.c.late_attempts + 1)
        connection.execute(count)


# Reading events


# An event's position in its chain, then the chain's auction and provider.
_CURSOR = re.compile(r"([0-9]{1,18})\.(\w*)\.([^\0]*)")


def list_oldest_first(
    connection: sa.Connection, caller: Caller, wanted: PageRequest, **filters: str | None
) -> Page[Event]:
    query = _select_visible(caller, filters).order_by(events.c.number)
    page = page_by_count(connection, query, wanted)
    return Page(list(map(_event_from_row, page.items)), page.next_cursor)


def list_newest_first(
    connection: sa.Connection,
    caller: Caller,
    wanted: PageRequest,
    *,
    before: datetime | None = None,
    with_offers: bool = True,
    **filters: str | None,
) -> Page[Event]:
    """A page of events. New events do not shift it, as its cursor names the last one shown."""
    query = _select_visible(caller, filters)
    if before is not None:
        query = query.where(events.c.at < before)
    if not with_offers:
        query = query.where(~events.c.action.contains("offer_", autoescape=True))
    if wanted.cursor:
        query = query.where(events.c.number < _event_number_at(connection, caller, wanted.cursor))
    rows = connection.execute(query.order_by(events.c.number.desc()).limit(wanted.limit + 1)).all()
    items = list(map(_event_from_row, rows[: wanted.limit]))
    return Page(items, _cursor_after(items[-1]) if len(rows) > wanted.limit else None)


def list_chain_events(
    connection: sa.Connection,
    caller: Caller,
    auction: str | None,
    provider: str | None,
    actions: Collection[Action],
    positions: range,
    offer: str | None = None,
) -> list[Event]:
    """The events of these actions at these positions of one chain, oldest first."""
    query = _select_visible(caller, {"offer": offer}).filter_by(auction=auction, provider=provider)
    query = query.where(
        events.c.action.in_(actions), events.c.position.between(positions.start, positions.stop - 1)
    )
    return list(map(_event_from_row, connection.execute(query.order_by(events.c.position))))


def _select_visible(caller: Caller, filters: dict[str, str | None]) -> Any:
    query = (
        sa.select(*(events.c[name] for name in Event.model_fields))
        .where(caller.sees(events.c.provider))
        .filter_by(**{name: value for name, value in filters.items() if value is not None})
    )
    if filters.get("action") is None:  # A migration wrote this event, so it shows only on request.
        query = query.where(events.c.action != "history_chained")
    return query


def _event_from_row(row: Any) -> Event:
    return Event(**row._asdict() | {"document": json.loads(row.document or "null")})


def _cursor_after(event: Event) -> str:
    return f"{event.position}.{event.auction or ''}.{event.provider or ''}"


def _event_number_at(connection: sa.Connection, caller: Caller, cursor: str) -> int:
    if place := _CURSOR.fullmatch(cursor):
        position, auction, provider = place.groups()
        query = sa.select(events.c.number).where(caller.sees(events.c.provider))
        chain = query.filter_by(auction=auction or None, provider=provider or None)
        if (number := connection.scalar(chain.filter_by(position=int(position)))) is not None:
            return int(number)
    raise RequestError.at("cursor", "is not from this list; follow a page's next link")


# Replaying events, to see what each one changed


Json = dict[str, Any]
_AUCTION_ACTIONS = (
    *("auction_created", "auction_changed", "requirements_updated", "forecasts_updated"),
    *("loss_removed", "gate_closed", "clearing_started", "correction_done", "standing_updated"),
)
_QUALIFICATION_ACTIONS = "provider_registered", "provider_qualified"
_SCHEDULE_ACTIONS = "schedule_created", "schedule_changed"
_SUBJECTS: dict[str, str] = {
    **dict.fromkeys(_AUCTION_ACTIONS, "auction"),
    **dict.fromkeys((*OFFER_ACTIONS, *STANDING_OFFER_ACTIONS), "offer"),
    **dict.fromkeys(_QUALIFICATION_ACTIONS, "qualification"),
    **dict.fromkeys(_SCHEDULE_ACTIONS, "schedule"),
}
NON_TERM_FIELDS = (
    *("gate_closure", "clear_at_gate", "publish_book", "schedule", "date", "original"),
    *("top_up_of", "top_up_basis"),
)
"""What the history records about an auction, beside its terms."""


class BeforeAndAfter(NamedTuple):
    """An auction, an offer, a qualification or a schedule, on each side of one event."""

    subject: str
    before: Json | None
    """None if the event made it."""
    after: Json | None
    """None if the event withdrew it."""


def replay_events(connection: sa.Connection, shown: Sequence[Event]) -> list[BeforeAndAfter | None]:
    """What each event changed, or None for an event that changes no such subject.

    An event stores only what is new, so the earlier version comes from replaying its chain. Anyone
    who may see an event may see the rest of its chain too.
    """
    by_chain = defaultdict(list)
    for event in shown:
        if event.action in _SUBJECTS:
            by_chain[event.auction, event.provider].append(event)
    found = {
        (*chain, position): versions
        for chain, wanted in by_chain.items()
        for position, versions in _replay_chain(connection, wanted)
    }
    return [found.get((each.auction, each.provider, each.position)) for each in shown]


def _replay_chain(
    connection: sa.Connection, wanted: list[Event]
) -> Iterator[tuple[int, BeforeAndAfter]]:
    """Replay one chain, and yield the position and the effect of each wanted event."""
    positions, row = {each.position for each in wanted}, events.c
    query = (
        sa.select(row.position, row.action, row.offer, row.document)
        .filter_by(auction=wanted[0].auction, provider=wanted[0].provider)
        .where(row.action.in_(_SUBJECTS), row.position <= max(positions))
        .where(row.offer.is_(None) | row.offer.in_({each.offer for each in wanted} - {None}))
    )
    latest: dict[object, Json | None] = {}
    for event in connection.execute(query.order_by(row.position)):
        subject, document = _SUBJECTS[event.action], json.loads(event.document or "{}")
        key = subject, event.offer, None if subject == "auction" else document.pop("schedule", None)
        before = latest.get(key)
        if subject == "auction":
            document = apply_auction_event(before or {}, event.action, document)
        elif event.action == "provider_registered":
            document = document["qualification"]
        latest[key] = document or None
        if event.position in positions:
            yield event.position, BeforeAndAfter(subject, before, latest[key])


def apply_auction_event(auction: Json, action: str, document: Json) -> Json:
    """Return an auction's terms and `NON_TERM_FIELDS` after one more event of its own chain."""
    match action:
        case (
            "auction_created"
            | "auction_changed"
            | "requirements_updated"
            | "gate_closed"
            | "standing_updated"
        ):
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
            own = {name: auction[name] for name in NON_TERM_FIELDS if name in auction}
            return own | dict(document["terms"])
    return auction


# Who made a correction


_CORRECTION_EFFECTS = "result_corrected", "exclusion_added", "exclusion_lifted"


def find_correction_author(connection: sa.Connection, auction_id: str, clearing_id: str) -> Caller:
    """The caller who asked for this correction."""
    query = sa.select(events.c.actor, events.c.person)
    query = query.filter_by(auction=auction_id, provider=None, action="correction_started")
    is_this_correction = events.c.document.startswith(f'{{"clearing": "{clearing_id}"')
    row = connection.execute(query.where(is_this_correction)).one()
    return Caller(row.actor, person=row.person)


def credit_correction_author(connection: sa.Connection, event: Event) -> Event:
    """The event as it should be shown. Release 0.2.0 credited a correction to the service."""
    if not (event.actor == "service" and event.action in _CORRECTION_EFFECTS and event.auction):
        return event
    corrections = sa.select(events.c.document).where(events.c.position <= event.position)
    corrections = corrections.filter_by(
        auction=event.auction, provider=event.provider, action="result_corrected"
    )
    last = connection.scalar(corrections.order_by(events.c.position.desc()).limit(1))
    if last is None:  # The service itself excluded the offer, as it sealed the book.
        return event
    caller = find_correction_author(connection, event.auction, json.loads(last)["clearing"])
    return event.model_copy(update={"actor": caller.role, "person": caller.person})
