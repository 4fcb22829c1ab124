"""The audit: checks a database against its own history. It only reads, and trusts no row.

For each chain of events it first checks the hashes. It then replays the events, and compares the
outcome with the rows that are stored. Each check yields its findings as sentences.
"""

import gzip
import json
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from hashlib import sha256
from typing import Any

import sqlalchemy as sa

from clearing.documents.fields import Document
from clearing.documents.terms import Terms
from clearing.documents.upgrade import STORED
from freqclear.access.callers import key_id_of
from freqclear.db import schema
from freqclear.db.database import Database, DatabaseError
from freqclear.market.after_delivery.audit import AUDITED_TABLES, check_assessment
from freqclear.market.auctions import Auction
from freqclear.market.before_delivery.outages import audit_outages
from freqclear.market.counted_shares import read_counted_shares
from freqclear.market.exclusions import (
    EVERY_OFFER,
    NamedOffers,
    NewExclusion,
    admitted_offers_json,
    read_excluded,
)
from freqclear.market.history import (
    NON_TERM_FIELDS,
    OFFER_ACTIONS,
    STANDING_OFFER_ACTIONS,
    ChainHead,
    apply_auction_event,
    hash_event,
    read_head,
)
from freqclear.market.overlaps import delivery_span
from freqclear.market.results import hash_stored_result, shapes_match_awards
from freqclear.market.schedules import Schedule
from freqclear.market.time_spans import build_cleared_period_rows


class Checkpoint(Document):
    """Where every chain ended at one audit. Kept elsewhere, it exposes a rewritten history."""

    heads: list[ChainHead]


@dataclass(frozen=True)
class Witness:
    """A head that a chain once had, known from outside the database."""

    source: str
    head: ChainHead


@dataclass
class AuditReport:
    findings: list[str] = field(default_factory=list)
    heads: list[ChainHead] = field(default_factory=list)


def require_chained(database: Database) -> None:
    """Refuse a database that must be migrated first, as an audit writes nothing."""
    with database.reading() as connection:
        tables = sa.inspect(connection).get_table_names()
    if schema.events.name not in tables:
        raise DatabaseError("it holds no freqclear data")
    if schema.chains.name not in tables:
        raise DatabaseError("its history is not chained yet; run freqclear migrate")
    if schema.metadata.tables.keys() - tables:
        raise DatabaseError("it is from an earlier release; run freqclear migrate")


def audit_database(database: Database, witnesses: Iterable[Witness] = ()) -> AuditReport:
    """Audit one snapshot of the database, so the service may keep running meanwhile."""
    with database.reading() as connection:
        _begin_snapshot(connection)
        return audit_connection(connection, witnesses)


def audit_connection(connection: sa.Connection, witnesses: Iterable[Witness] = ()) -> AuditReport:
    by_chain: dict[tuple[str, str], list[Witness]] = defaultdict(list)
    for witness in witnesses:
        by_chain[witness.head.auction, witness.head.provider].append(witness)
    report = AuditReport()
    for auction, provider in sorted(_list_chains(connection) | by_chain.keys()):
        head = read_head(connection, auction, provider)
        report.heads.append(head)
        findings = _check_chain(connection, head, by_chain[auction, provider])
        report.findings += [f"{_describe_chain(head)}: {finding}" for finding in findings]
    report.findings += _check_stray_rows(connection)
    return report


def _begin_snapshot(connection: sa.Connection) -> None:
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql("BEGIN")
    else:
        connection.rollback()
        connection.execution_options(isolation_level="REPEATABLE READ", postgresql_readonly=True)


def _list_chains(connection: sa.Connection) -> set[tuple[str, str]]:
    """The auction and provider of every stored chain, and of every chain that a row implies."""
    tables = schema.chains, schema.events, schema.offers, schema.exclusions, schema.outages
    queries = [sa.select(x.c.auction, x.c.provider).distinct() for x in (*tables, *AUDITED_TABLES)]
    queries.append(sa.select(schema.auctions.c.id, sa.null()))
    queries.append(sa.select(schema.clearings.c.auction, sa.null()).distinct())
    queries.append(sa.select(sa.null(), schema.providers.c.name))
    queries.append(sa.select(sa.null(), schema.personal_keys.c.provider).distinct())
    queries.append(sa.select(sa.null(), schema.standing_offers.c.provider).distinct())
    queries.append(sa.select(schema.refusals.c.auction, schema.refusals.c.provider))
    queries.append(sa.select(sa.null(), sa.null()).select_from(schema.schedules).limit(1))
    rows = (row for query in queries for row in connection.execute(query))
    return {(auction or "", provider or "") for auction, provider in rows}


def _check_stray_rows(connection: sa.Connection) -> Iterator[str]:
    """Find the rows that belong to no chain, and so would escape the other checks."""
    for table in (schema.events, schema.offers, schema.exclusions, schema.outages):
        is_unnamed = (table.c.auction == "") | (table.c.provider == "")
        if connection.execute(sa.select(table.c.auction).where(is_unnamed).limit(1)).first():
            yield f"the table {table.name} has a row whose auction or provider is empty"
    owner, clearings = schema.result_rows.c.clearing, schema.clearings.c
    done = sa.select(clearings.id).where(clearings.state == "done")
    for id in connection.scalars(sa.select(owner).where(owner.not_in(done)).distinct()):
        yield f"clearing {id!r} is not done, and yet has result rows"


def _check_chain(
    connection: sa.Connection, head: ChainHead, witnesses: list[Witness]
) -> Iterator[str]:
    query = schema.events.select().order_by(schema.events.c.number)
    query = query.filter_by(auction=head.auction or None, provider=head.provider or None)
    try:
        events = list(connection.execute(query))
        yield from _check_hashes(events, head)
        hashes = {0: ""} | {event.position: event.hash for event in events}
        for witness in witnesses:
            if hashes.get(position := witness.head.position) != witness.head.hash:
                fault = "differs" if position in hashes else "is missing"
                yield f"{witness.source} vouches for event {position}, which {fault}"
        if head.auction:
            yield from check_assessment(connection, head.auction, head.provider, events)
        if head.auction and head.provider:
            yield from _check_offers(connection, head, events)
            yield from _check_exclusions(connection, head, events)
            yield from audit_outages(connection, head, events)
            yield from _check_refusal(connection, head.auction, head.provider, events)
        elif head.auction:
            yield from _check_auction(connection, head.auction, events)
        else:
            yield from _check_qualification(connection, head.provider, events)
            yield from _check_personal_keys(connection, head.provider, events)
            yield from _check_offers(connection, head, events)
            if not head.provider:
                yield from _check_schedules(connection, events)
    except (ValueError, LookupError, TypeError, AttributeError):
        # A row that has been tampered with may hold anything.
        yield "its rows or its events cannot be read"


def _check_hashes(events: list[Any], head: ChainHead) -> Iterator[str]:
    position, previous_hash = 0, ""
    for event in events:
        if event.position > position + 1:
            yield _describe_missing(position + 1, event.position - 1)
        elif event.position <= position:
            yield f"event {event.position} is repeated or out of order"
        elif hash_event(previous_hash, event._mapping) != event.hash:
            yield f"event {event.position} has been changed or added"
        position, previous_hash = event.position, event.hash
    if position < head.position:
        yield _describe_missing(position + 1, head.position)
    elif (position, previous_hash) != (head.position, head.hash):
        yield f"its history should end at event {head.position}, and does not"


def _describe_missing(first: int, last: int) -> str:
    return f"event {first} is missing" if first == last else f"events {first} to {last} are missing"


def _describe_chain(head: ChainHead) -> str:
    auction = [f"auction {head.auction}"] if head.auction else []
    provider = [f"provider {head.provider!r}"] if head.provider else []
    return ", ".join(auction + provider) or "the service"


def _compare_with_history(
    what: str, recorded: Mapping[str, object], stored: Mapping[str, object]
) -> Iterator[str]:
    """Compare stored things with those that the events leave, both by name."""
    for name in sorted(recorded.keys() | stored.keys()):
        subject = f"{what} {name!r}" if name else f"{what} all its offers"
        if name not in stored:
            yield f"{subject} is missing"
        elif name not in recorded:
            yield f"{subject} is not in the history"
        elif stored[name] != recorded[name]:
            yield f"{subject} has been changed"


# A provider's offers, exclusions, qualification and keys


# The columns of an auction's offer that repeat fields of its document.
_COPIED_COLUMNS = "id", "provider", "kind", "parent", "exclusive_group", "shared_capacity"
_KEY_TIMES = "created_at", "revoked_at"


def _check_offers(connection: sa.Connection, head: ChainHead, events: list[Any]) -> Iterator[str]:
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
    yield from _compare_with_history(what, recorded, stored)
    for name, row in sorted(rows.items()):
        if not is_standing and row.document == recorded.get(name):
            fields = json.loads(row.document)
            if any(row._mapping[column] != fields.get(column) for column in _COPIED_COLUMNS):
                yield f"{what} {name!r} has been changed"
        # The mark would let a provider's offer do without a permission.
        if row.by_operator and senders.get(name) == "provider":
            yield f"{what} {name!r} is marked as the operator's, but the provider sent it"


def _check_exclusions(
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
    yield from _compare_with_history("the exclusion of", recorded, stored)


def _check_refusal(
    connection: sa.Connection, auction_id: str, provider: str, events: list[Any]
) -> Iterator[str]:
    recorded = [json.loads(x.document) for x in events if x.action == "standing_offers_refused"]
    query = sa.select(schema.refusals.c.document).filter_by(auction=auction_id, provider=provider)
    if list(map(json.loads, connection.scalars(query))) != recorded:
        yield "the refusal of its standing offers has been changed, added or removed"


def _check_qualification(connection: sa.Connection, name: str, events: list[Any]) -> Iterator[str]:
    recorded = {}
    for event in events:
        if event.action == "provider_registered":
            recorded[name] = json.loads(event.document)["qualification"]
        elif event.action == "provider_qualified":
            recorded[name] = json.loads(event.document)
    rows = connection.execute(schema.providers.select().filter_by(name=name))
    stored = {row.name: json.loads(row.qualification) for row in rows}
    yield from _compare_with_history("the qualification of", recorded, stored)


def _check_personal_keys(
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
    yield from _compare_with_history("key", recorded, stored)


# Schedules


def _check_schedules(connection: sa.Connection, events: list[Any]) -> Iterator[str]:
    """Every schedule, against the events of the service's own chain."""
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
    rows = connection.execute(schema.schedules.select()).all()
    stored = {
        row.id: json.loads(row.document)
        | {"next_date": str(row.next_date), "is_ended": row.is_ended, "original": row.original}
        for row in rows
    }
    yield from _compare_with_history("schedule", recorded, stored)
    for row in rows:
        if stored[row.id] == recorded.get(row.id) and row.opens_at != Schedule.of(row).opens_at:
            yield f"schedule {row.id!r} would not open its next day on time"


# An auction's terms and state, and its clearings' inputs and results


# The columns of a clearing that its first event states.
_CLEARING_DETAILS = "name", "baseline", "changes", "reason", "replaces", "excluded", "reinstated"
_STATE_AFTER = {
    "gate_closed": "closed",
    "clearing_started": "closed",
    "clearing_done": "cleared",
    "auction_cancelled": "cancelled",
}


@dataclass
class _RecordedClearing:
    indicative: bool
    started: dict[str, Any]
    """The document of its first event."""
    input_sha256: str | None
    result_sha256: str | None = None
    replaced_by: str | None = None


@dataclass
class _RecordedAuction:
    """The auction as its events leave it."""

    auction: dict[str, Any] = field(
        default_factory=lambda: {"clear_at_gate": False, "publish_book": False}
    )
    """Its terms and its `NON_TERM_FIELDS`."""
    state: str = "open"
    clearings: dict[str, _RecordedClearing] = field(default_factory=dict)
    book_heads: list[ChainHead] = field(default_factory=list)

    def apply(self, action: str, document: dict[str, Any]) -> None:
        self.auction = apply_auction_event(self.auction, action, document)
        self.state = _STATE_AFTER.get(action, self.state)
        match action:
            case "clearing_started" | "what_if_started" | "correction_started":
                self.clearings[document["clearing"]] = _RecordedClearing(
                    action == "what_if_started", document, document.get("input_sha256")
                )
            case "correction_done":
                self.clearings[document["clearing"]].result_sha256 = document["result_sha256"]
                self.clearings[document["replaces"]].replaced_by = document["clearing"]
            case "clearing_done" | "what_if_done":
                self.clearings[document["clearing"]].result_sha256 = document.get("result_sha256")
            case "history_chained":  # It has the hashes that release 0.1.0 did not record.
                for id, hashes in document["clearings"].items():
                    clearing = self.clearings[id]
                    clearing.input_sha256 = clearing.input_sha256 or hashes["input_sha256"]
                    clearing.result_sha256 = hashes["result_sha256"]
            case "books_changed":
                self.book_heads += [ChainHead(**head) for head in document["books"]]


def _check_auction(connection: sa.Connection, auction_id: str, events: list[Any]) -> Iterator[str]:
    row = connection.execute(schema.auctions.select().filter_by(id=auction_id)).first()
    if row is None or not events:
        yield "it is missing" if row is None else "it is not in the history"
        return
    replay = _RecordedAuction()
    for event in events:
        replay.apply(event.action, json.loads(event.document or "{}"))

    terms = dict(replay.auction)
    fields = {name: terms.pop(name, None) for name in NON_TERM_FIELDS}
    closure = fields.pop("gate_closure")
    if Auction.of(row).terms != Terms.model_validate(terms, context=STORED):
        yield "its terms have been changed"
    if row.gate_closure != (closure and datetime.fromisoformat(closure)):
        yield "its gate closure has been changed"
    stored = {name: row._mapping[name] for name in fields} | {"date": row.date and str(row.date)}
    for name in (name for name in fields if stored[name] != fields[name]):
        yield f"its field {name!r} has been changed"
    if {"start_us": row.start_us, "end_us": row.end_us} != delivery_span(row.terms):
        yield "its span of time, by which overlapping auctions are found, has been changed"
    if row.state != replay.state:
        yield f"it is {row.state!r}, but its history leaves it {replay.state!r}"
    yield from _check_cleared_periods(connection, Auction.of(row))
    for head in replay.book_heads:
        yield from _check_book_head(connection, head)

    rows = connection.execute(schema.clearings.select().filter_by(auction=auction_id)).all()
    recorded = {id: each.indicative for id, each in replay.clearings.items()}
    yield from _compare_with_history("clearing", recorded, {row.id: row.indicative for row in rows})
    for clearing in rows:
        if clearing.id in replay.clearings:
            for fault in _check_clearing(connection, clearing, replay):
                yield f"clearing {clearing.id!r}: {fault}"


def _check_cleared_periods(connection: sa.Connection, auction: Auction) -> Iterator[str]:
    """Check the index that decides which month's statement a payment is in."""
    expected = (
        build_cleared_period_rows(auction.id, auction.terms) if auction.state == "cleared" else []
    )
    rows = connection.execute(schema.cleared_periods.select().filter_by(auction=auction.id))
    recorded, stored = (
        {each["period"]: each for each in expected},
        {x.period: x._asdict() for x in rows},
    )
    yield from _compare_with_history("the start of period", recorded, stored)


def _check_book_head(connection: sa.Connection, head: ChainHead) -> Iterator[str]:
    """Check a head that a receipt for several providers' offers vouches for."""
    query = sa.select(schema.events.c.hash).filter_by(
        auction=head.auction, provider=head.provider, position=head.position
    )
    if connection.scalar(query.limit(1)) != head.hash:
        yield f"event {head.position} of provider {head.provider!r} is not the one that it records"


def _check_clearing(connection: sa.Connection, row: Any, replay: _RecordedAuction) -> Iterator[str]:
    recorded = replay.clearings[row.id]
    expected = {name: recorded.started.get(name) for name in _CLEARING_DETAILS}
    for name, value in (expected | {"replaced_by": recorded.replaced_by}).items():
        if getattr(row, name) != value:
            yield f"its field {name!r} has been changed"
    is_done = row.state == "done"
    is_published = is_done and not row.indicative
    market = _read_input(connection, row.id)
    if market is None:
        yield "its input is missing or cannot be read"
    elif not sha256(market).hexdigest() == row.input_sha256 == recorded.input_sha256:
        yield "its input has been changed"
    elif (
        is_published
        and recorded.result_sha256
        and not market.endswith(_admitted_offers(connection, row, replay))
    ):
        yield "its input is not the auction's offers, less the exclusions"
    if is_done != (recorded.result_sha256 is not None):
        yield "its result is not in the history" if is_done else "its result is missing"
    elif is_done and hash_stored_result(connection, row) != recorded.result_sha256:
        yield "its result has a changed, missing or added row, or a changed summary"
    elif not shapes_match_awards(connection, row.id):
        yield "its list of the shapes that won and lost has been changed"


def _admitted_offers(connection: sa.Connection, row: Any, replay: _RecordedAuction) -> bytes:
    """The offers of a published result, found by undoing the corrections that came after it."""
    published = [
        id for id, each in replay.clearings.items() if each.result_sha256 and not each.indicative
    ]
    later = [replay.clearings[id].started for id in published[published.index(row.id) + 1 :]]
    excluded = read_excluded(connection, row.auction)
    for correction in reversed(later):
        excluded -= {NewExclusion(**each).key for each in correction["excluded"]}
        excluded |= {NamedOffers(**each).key for each in correction["reinstated"]}
    shares = read_counted_shares(connection, row.auction)
    return admitted_offers_json(connection, row.auction, excluded, shares)


def _read_input(connection: sa.Connection, clearing_id: str) -> bytes | None:
    query = sa.select(schema.inputs.c.market_gzip).filter_by(clearing=clearing_id)
    packed = connection.scalar(query)
    try:
        return gzip.decompress(packed) if packed else None
    except (OSError, EOFError, zlib.error):
        return None
