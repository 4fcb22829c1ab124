"""The audit of schedules, of an auction's terms and state, and of its clearings."""

import gzip
import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from hashlib import sha256
from typing import Any

import sqlalchemy as sa

from clearing.documents.terms import Terms
from clearing.documents.upgrade import STORED
from freqclear.db import schema
from freqclear.market.auctions import Auction
from freqclear.market.audit.replay import compare_with_history
from freqclear.market.counted_shares import read_counted_shares
from freqclear.market.exclusions import (
    NamedOffers,
    NewExclusion,
    admitted_offers_json,
    read_excluded,
)
from freqclear.market.history import (
    NON_TERM_FIELDS,
    ChainHead,
    apply_auction_event,
)
from freqclear.market.overlaps import delivery_span
from freqclear.market.results import hash_stored_result, shapes_match_awards
from freqclear.market.schedules import Schedule
from freqclear.market.time_spans import build_cleared_period_rows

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


def check_auction(connection: sa.Connection, auction_id: str, events: list[Any]) -> Iterator[str]:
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
    yield from compare_with_history("clearing", recorded, {row.id: row.indicative for row in rows})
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
    yield from compare_with_history("the start of period", recorded, stored)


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


def check_schedules(connection: sa.Connection, events: list[Any]) -> Iterator[str]:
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
    yield from compare_with_history("schedule", recorded, stored)
    for row in rows:
        if stored[row.id] == recorded.get(row.id) and row.opens_at != Schedule.of(row).opens_at:
            yield f"schedule {row.id!r} would not open its next day on time"
