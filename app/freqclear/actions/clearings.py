"""What the operator asks: to clear, try a what-if, exclude offers or cancel."""

import gzip
from hashlib import sha256

import sqlalchemy as sa

from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.actions.auctions import supposing
from freqclear.auctions import gate
from freqclear.auctions.documents import WhatIf
from freqclear.auctions.gate import Auction
from freqclear.clearings.dispatch import Dispatcher
from freqclear.clearings.documents import ClearingSummary
from freqclear.clearings.roll_call import RollCall
from freqclear.clearings.stored import latest
from freqclear.history.events import record
from freqclear.offers import exclusions
from freqclear.offers.exclusions import Exclusion, NewExclusion, market_json
from freqclear.problems import Problem
from freqclear.store.database import new_id, now
from freqclear.store.schema import clearings, inputs
from freqclear.web.calls import Call

MOST_WHAT_IFS_WAITING = 20
IS_UNFINISHED = clearings.c.state.in_(["queued", "running"])


def clear(call: Call, auction_id: str, time_limit_s: float | None = None) -> ClearingSummary:
    """Close the gate, wait for the requests that arrived before it, and queue a clearing."""
    with call.writing() as connection:
        auction = _close_gate(connection, call.caller, auction_id)
        is_sealed = gate.is_sealed(connection, auction.id)
    if not is_sealed:
        roll_call: RollCall = call.request.app.state.roll_call
        roll_call.wait_for_requests(auction.id, auction.gate_closure or now())
    with call.writing() as connection:
        clearing = seal(connection, call.caller, auction_id, time_limit_s)
    _wake_dispatcher(call)
    return clearing


def start_what_if(call: Call, auction_id: str, what_if: WhatIf) -> ClearingSummary:
    with call.writing() as connection:
        auction = gate.lock(connection, auction_id)
        _require_not_cancelled(auction)
        _require_room_for_what_if(connection)
        terms = supposing(connection, call.settings, auction, what_if)
        clearing = _queue(connection, auction, terms, indicative=True)
        document = {"clearing": clearing.id, "input_sha256": clearing.input_sha256}
        changes = what_if.model_dump(exclude_defaults=True)
        record(connection, call.caller, "what_if_started", document | changes, auction=auction.id)
    _wake_dispatcher(call)
    return clearing


def exclude(
    connection: sa.Connection, caller: Caller, auction_id: str, new: NewExclusion
) -> Exclusion:
    """Leave offers out of the clearings and what-ifs that follow."""
    _reopen_input(connection, auction_id)
    return exclusions.add(connection, caller, auction_id, new)


def lift_exclusion(
    connection: sa.Connection, caller: Caller, auction_id: str, provider: str, offer: str | None
) -> None:
    _reopen_input(connection, auction_id)
    exclusions.lift(connection, caller, auction_id, provider, offer)


def cancel(connection: sa.Connection, caller: Caller, auction_id: str) -> Auction:
    """Its offers and history stay. A running solver loses its claim, and is stopped."""
    auction = gate.lock(connection, auction_id)
    _require_not_cleared(auction)
    if auction.state == "cancelled":
        return auction
    _stop(connection, clearings.c.auction == auction.id, "the auction was cancelled")
    record(connection, caller, "auction_cancelled", auction=auction.id)
    return gate.update(connection, auction, state="cancelled")


def _close_gate(connection: sa.Connection, caller: Caller, auction_id: str) -> Auction:
    auction = gate.lock(connection, auction_id)
    _require_not_cancelled(auction)
    if auction.state != "open":
        return auction
    # The time is read under the lock, so every change that is stored already came before it.
    closed_at = now()
    document = {"gate_closure": closed_at.isoformat()}
    record(connection, caller, "gate_closed", document, auction=auction.id, at=closed_at)
    return gate.update(connection, auction, state="closed", gate_closure=closed_at)


def seal(
    connection: sa.Connection, caller: Caller, auction_id: str, time_limit_s: float | None
) -> ClearingSummary:
    """Seal the book and queue a clearing, unless there is one that has not failed."""
    auction = gate.lock(connection, auction_id)
    _require_not_cancelled(auction)
    if (current := latest(connection, auction.id)) and current.state != "failed":
        return current
    terms = auction.terms
    if time_limit_s is not None:
        rules = terms.rules.model_copy(update={"time_limit_s": time_limit_s})
        terms = terms.model_copy(update={"rules": rules})
    gate.update(connection, auction, state="closed", terms=terms.model_dump_json())
    clearing = _queue(connection, auction, terms, indicative=False)
    document = {"clearing": clearing.id, "input_sha256": clearing.input_sha256}
    limit = {"time_limit_s": terms.rules.time_limit_s}
    record(connection, caller, "clearing_started", document | limit, auction=auction.id)
    return clearing


def _reopen_input(connection: sa.Connection, auction_id: str) -> None:
    """Before exclusions change. A clearing in hand has the old input, so it must not publish."""
    auction = gate.lock(connection, auction_id)
    _require_not_cancelled(auction)
    _require_not_cleared(auction)
    if auction.state == "open":
        raise Problem("conflict", "the gate is still open, so withdraw the offer instead")
    in_hand = (clearings.c.auction == auction.id) & ~clearings.c.indicative
    _stop(connection, in_hand, "the operator changed the exclusions; clear again")


def _stop(connection: sa.Connection, which: sa.ColumnElement[bool], cause: str) -> None:
    ending = {"state": "failed", "error": cause, "finished_at": now(), "progress": None}
    connection.execute(clearings.update().where(which, IS_UNFINISHED).values(ending))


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


def _wake_dispatcher(call: Call) -> None:
    dispatcher: Dispatcher = call.request.app.state.dispatcher
    dispatcher.wake()


def _require_room_for_what_if(connection: sa.Connection) -> None:
    waiting = sa.select(sa.func.count()).where(clearings.c.indicative, IS_UNFINISHED)
    if connection.execute(waiting).scalar_one() >= MOST_WHAT_IFS_WAITING:
        raise Problem("conflict", f"{MOST_WHAT_IFS_WAITING} what-ifs are waiting; let some finish")


def _require_not_cleared(auction: Auction) -> None:
    if auction.state == "cleared":
        raise Problem("conflict", "the auction is cleared, and a published result stands")


def _require_not_cancelled(auction: Auction) -> None:
    if auction.state == "cancelled":
        raise Problem("conflict", "the auction is cancelled")
