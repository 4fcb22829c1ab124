"""An auction's terms, state, inputs and results, against what its events record."""

import gzip
import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from hashlib import sha256
from typing import Any

import sqlalchemy as sa

from clearing.documents.clocks import STORED
from clearing.documents.terms import Terms
from freqclear.auctions.gate import Auction
from freqclear.audit.books import differences
from freqclear.history.chains import Head
from freqclear.history.versions import AUCTIONS_OWN_FIELDS, auction_after
from freqclear.offers.exclusions import NamedOffers, NewExclusion, admitted_json, in_force
from freqclear.results.rows import has_true_shapes, stored_sha256
from freqclear.results.spans import period_rows
from freqclear.store import schema

# The columns of a clearing that its first event states.
_STATED = "name", "baseline", "changes", "reason", "replaces", "excluded", "reinstated"
_STATE_AFTER = {
    "gate_closed": "closed",
    "clearing_started": "closed",
    "clearing_done": "cleared",
    "auction_cancelled": "cancelled",
}


@dataclass
class _Clearing:
    indicative: bool
    started: dict[str, Any]
    """The document of its first event."""
    input_sha256: str | None
    result_sha256: str | None = None
    replaced_by: str | None = None

    @classmethod
    def of(cls, action: str, document: dict[str, Any]) -> "_Clearing":
        return cls(action == "what_if_started", document, document.get("input_sha256"))


@dataclass
class _Replay:
    """The auction as its events leave it."""

    auction: dict[str, Any] = field(default_factory=lambda: {"clear_at_gate": False})
    """Its terms and its own fields."""
    state: str = "open"
    clearings: dict[str, _Clearing] = field(default_factory=dict)
    book_heads: list[Head] = field(default_factory=list)

    def apply(self, action: str, document: dict[str, Any]) -> None:
        self.auction = auction_after(self.auction, action, document)
        self.state = _STATE_AFTER.get(action, self.state)
        match action:
            case "clearing_started" | "what_if_started" | "correction_started":
                self.clearings[document["clearing"]] = _Clearing.of(action, document)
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
                self.book_heads += [Head(**head) for head in document["books"]]


def check_auction(connection: sa.Connection, auction_id: str, events: list[Any]) -> Iterator[str]:
    row = connection.execute(schema.auctions.select().filter_by(id=auction_id)).first()
    if row is None or not events:
        yield "it is missing" if row is None else "it is not in the history"
        return
    replay = _Replay()
    for event in events:
        replay.apply(event.action, json.loads(event.document or "{}"))

    terms = dict(replay.auction)
    own = {name: terms.pop(name, None) for name in AUCTIONS_OWN_FIELDS}
    closure = own.pop("gate_closure")
    if Auction.of(row).terms != Terms.model_validate(terms, context=STORED):
        yield "its terms have been changed"
    if row.gate_closure != (closure and datetime.fromisoformat(closure)):
        yield "its gate closure has been changed"
    timing = {
        "clear_at_gate": row.clear_at_gate,
        "schedule": row.schedule,
        "original": row.original,
    }
    if timing | {"date": row.date and str(row.date)} != own:
        yield "its schedule, its day, its original or its clear_at_gate has been changed"
    if row.state != replay.state:
        yield f"it is {row.state!r}, but its history leaves it {replay.state!r}"
    yield from _check_cleared_periods(connection, Auction.of(row))
    for head in replay.book_heads:
        yield from _check_book_head(connection, head)

    rows = connection.execute(schema.clearings.select().filter_by(auction=auction_id)).all()
    recorded = {id: each.indicative for id, each in replay.clearings.items()}
    yield from differences("clearing", recorded, {row.id: row.indicative for row in rows})
    for clearing in rows:
        if clearing.id in replay.clearings:
            for fault in _check_clearing(connection, clearing, replay):
                yield f"clearing {clearing.id!r}: {fault}"


def _check_cleared_periods(connection: sa.Connection, auction: Auction) -> Iterator[str]:
    """They decide which month's statement a payment is in."""
    due = period_rows(auction.id, auction.terms) if auction.state == "cleared" else []
    rows = connection.execute(schema.cleared_periods.select().filter_by(auction=auction.id))
    recorded, stored = {each["period"]: each for each in due}, {x.period: x._asdict() for x in rows}
    yield from differences("the start of period", recorded, stored)


def _check_book_head(connection: sa.Connection, head: Head) -> Iterator[str]:
    """So that a receipt for several providers' offers vouches for each of their chains."""
    query = sa.select(schema.events.c.hash).filter_by(
        auction=head.auction, provider=head.provider, position=head.position
    )
    if connection.scalar(query.limit(1)) != head.hash:
        yield f"event {head.position} of provider {head.provider!r} is not the one that it records"


def _check_clearing(connection: sa.Connection, row: Any, replay: _Replay) -> Iterator[str]:
    recorded = replay.clearings[row.id]
    expected = {name: recorded.started.get(name) for name in _STATED}
    for name, value in (expected | {"replaced_by": recorded.replaced_by}).items():
        if getattr(row, name) != value:
            yield f"its field {name!r} has been changed"
    is_done = row.state == "done"
    is_published = is_done and not row.indicative
    market = _input_of(connection, row.id)
    if market is None:
        yield "its input is missing or cannot be read"
    elif not sha256(market).hexdigest() == row.input_sha256 == recorded.input_sha256:
        yield "its input has been changed"
    elif (
        is_published
        and recorded.result_sha256
        and not market.endswith(_admitted_to(connection, row, replay))
    ):
        yield "its input is not the auction's offers, less the exclusions"
    if is_done != (recorded.result_sha256 is not None):
        yield "its result is not in the history" if is_done else "its result is missing"
    elif is_done and stored_sha256(connection, row) != recorded.result_sha256:
        yield "its result has a changed, missing or added row, or a changed summary"
    elif not has_true_shapes(connection, row.id):
        yield "its list of the shapes that won and lost has been changed"


def _admitted_to(connection: sa.Connection, row: Any, replay: _Replay) -> bytes:
    """The offers of a published result, found by undoing the corrections that came after it."""
    published = [
        id for id, each in replay.clearings.items() if each.result_sha256 and not each.indicative
    ]
    later = [replay.clearings[id].started for id in published[published.index(row.id) + 1 :]]
    excluded = in_force(connection, row.auction)
    for correction in reversed(later):
        excluded -= {NewExclusion(**each).key for each in correction["excluded"]}
        excluded |= {NamedOffers(**each).key for each in correction["reinstated"]}
    return admitted_json(connection, row.auction, excluded)


def _input_of(connection: sa.Connection, clearing_id: str) -> bytes | None:
    query = sa.select(schema.inputs.c.market_gzip).filter_by(clearing=clearing_id)
    packed = connection.scalar(query)
    try:
        return gzip.decompress(packed) if packed else None
    except (OSError, EOFError, zlib.error):
        return None
