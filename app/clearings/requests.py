"""What the operator asks: to clear, to try a what-if, to cancel, and how it went."""

import gzip
from hashlib import sha256

import sqlalchemy as sa

from app.access.callers import Caller
from app.auctions import gate
from app.auctions.changes import supposing
from app.auctions.documents import WhatIf
from app.auctions.gate import Auction
from app.clearings.documents import ClearingSummary
from app.history.events import record
from app.offers.stored import market_json
from app.problems import Problem
from app.settings import Settings
from app.store.database import new_id, now
from app.store.paging import Page, Slice, page_by_key
from app.store.schema import clearings, inputs
from clearing.documents.terms import Terms

MOST_WHAT_IFS_WAITING = 20
IS_UNFINISHED = clearings.c.state.in_(["queued", "running"])


def start(
    connection: sa.Connection, caller: Caller, auction_id: str, time_limit_s: float | None = None
) -> ClearingSummary:
    """Close the gate and queue a clearing, unless there is one that has not failed."""
    auction = gate.lock(connection, auction_id)
    _require_not_cancelled(auction)
    if (current := latest(connection, auction.id)) and current.state != "failed":
        return current
    terms = auction.terms
    if time_limit_s is not None:
        rules = terms.rules.model_copy(update={"time_limit_s": time_limit_s})
        terms = terms.model_copy(update={"rules": rules})
    closed_at = now() if auction.state == "open" else auction.gate_closure
    values = {"state": "closed", "gate_closure": closed_at, "terms": terms.model_dump_json()}
    gate.update(connection, auction, **values)
    clearing = _queue(connection, auction, terms, indicative=False)
    document = {"clearing": clearing.id, "input_sha256": clearing.input_sha256}
    limit = {"time_limit_s": terms.rules.time_limit_s}
    record(connection, caller, "clearing_started", document | limit, auction=auction.id)
    return clearing


def start_what_if(
    connection: sa.Connection, caller: Caller, settings: Settings, auction_id: str, what_if: WhatIf
) -> ClearingSummary:
    auction = gate.lock(connection, auction_id)
    _require_not_cancelled(auction)
    waiting = sa.select(sa.func.count()).where(clearings.c.indicative, IS_UNFINISHED)
    if connection.execute(waiting).scalar_one() >= MOST_WHAT_IFS_WAITING:
        raise Problem("conflict", f"{MOST_WHAT_IFS_WAITING} what-ifs are waiting; let some finish")
    terms = supposing(connection, settings, auction, what_if)
    clearing = _queue(connection, auction, terms, indicative=True)
    document = {"clearing": clearing.id, **what_if.model_dump(exclude_defaults=True)}
    record(connection, caller, "what_if_started", document, auction=auction.id)
    return clearing


def cancel(connection: sa.Connection, caller: Caller, auction_id: str) -> Auction:
    """Its offers and history stay. A running solver loses its claim, and is stopped."""
    auction = gate.lock(connection, auction_id)
    if auction.state == "cleared":
        raise Problem("conflict", "the auction is cleared, and a published result stands")
    if auction.state == "cancelled":
        return auction
    connection.execute(
        clearings.update()
        .where(clearings.c.auction == auction.id, IS_UNFINISHED)
        .values(state="failed", error="the auction was cancelled", finished_at=now(), progress=None)
    )
    record(connection, caller, "auction_cancelled", auction=auction.id)
    return gate.update(connection, auction, state="cancelled")


def find(connection: sa.Connection, clearing_id: str) -> ClearingSummary:
    row = connection.execute(clearings.select().where(clearings.c.id == clearing_id)).first()
    if row is None:
        raise Problem("not-found", f"there is no clearing {clearing_id!r}")
    return ClearingSummary.of(row)


def latest(connection: sa.Connection, auction_id: str) -> ClearingSummary | None:
    """The last that is not a what-if."""
    return next(iter(listing(connection, auction_id, Slice(1), indicative=False).items), None)


def listing(
    connection: sa.Connection, auction_id: str, wanted: Slice, indicative: bool | None = None
) -> Page[ClearingSummary]:
    """Newest first."""
    query = clearings.select().where(clearings.c.auction == auction_id)
    if indicative is not None:
        query = query.where(clearings.c.indicative == indicative)
    page = page_by_key(connection, query, [-clearings.c.number], wanted)
    return Page(list(map(ClearingSummary.of, page.items)), page.next_cursor)


def input_of(connection: sa.Connection, clearing_id: str) -> bytes:
    query = sa.select(inputs.c.market_gzip).where(inputs.c.clearing == clearing_id)
    return gzip.decompress(connection.execute(query).scalar_one())


def _queue(
    connection: sa.Connection, auction: Auction, terms: Terms, *, indicative: bool
) -> ClearingSummary:
    market = market_json(connection, auction.id, terms)
    insert = clearings.insert().values(
        id=new_id(),
        auction=auction.id,
        indicative=indicative,
        state="queued",
        created_at=now(),
        time_limit_s=terms.rules.time_limit_s,
        input_sha256=sha256(market).hexdigest(),
        attempts=0,
    )
    row = connection.execute(insert.returning(clearings)).one()
    packed = gzip.compress(market, compresslevel=1)
    connection.execute(inputs.insert().values(clearing=row.id, market_gzip=packed))
    return ClearingSummary.of(row)


def _require_not_cancelled(auction: Auction) -> None:
    if auction.state == "cancelled":
        raise Problem("conflict", "the auction is cancelled")
