"""What the operator asks: to clear, exclude offers or cancel."""

import sqlalchemy as sa

from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.auctions import gate, twins
from freqclear.auctions.gate import Auction
from freqclear.clearings import stored
from freqclear.clearings.dispatch import Dispatcher
from freqclear.clearings.documents import ClearingSummary, Details
from freqclear.clearings.queue import queue
from freqclear.clearings.roll_call import RollCall
from freqclear.history.events import record
from freqclear.offers import exclusions
from freqclear.offers.exclusions import Exclusion, NewExclusion, market_json
from freqclear.problems import Problem
from freqclear.store.database import now
from freqclear.store.schema import clearings
from freqclear.web.calls import Call

IS_UNFINISHED = clearings.c.state.in_(["queued", "running"])


def clear(call: Call, auction_id: str, time_limit_s: float | None = None) -> ClearingSummary:
    """Close the gate, wait for the requests that arrived before it, and queue a clearing."""
    with call.writing() as connection:
        auction = _close_gate(connection, call.caller, auction_id)
        is_sealed = gate.is_sealed(connection, auction.id)
        if auction.state != "cleared" and (refusal := twins.refusal_to_clear(connection, auction)):
            raise Problem("conflict", refusal)  # So its gate stays open.
    if not is_sealed:
        roll_call: RollCall = call.request.app.state.roll_call
        roll_call.wait_for_requests(auction.id, auction.gate_closure or now())
    with call.writing() as connection:
        clearing = seal(connection, call.caller, auction_id, time_limit_s)
    wake_dispatcher(call)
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
    return gate.update(connection, auction, state="cancelled", is_held=False)


def _close_gate(connection: sa.Connection, caller: Caller, auction_id: str) -> Auction:
    auction = gate.lock(connection, auction_id)
    require_not_cancelled(auction)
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
    require_not_cancelled(auction)
    current = stored.published(connection, auction.id) or stored.latest(connection, auction.id)
    if current and current.state != "failed":
        return current
    terms = with_time_limit(auction.terms, time_limit_s)
    gate.update(connection, auction, state="closed", is_held=False, terms=terms.model_dump_json())
    market = market_json(connection, auction.id, terms)
    limit = {"time_limit_s": terms.rules.time_limit_s}
    new = queue(connection, caller, "clearing_started", auction, terms, market, Details(), **limit)
    if refusal := twins.refusal_to_clear(connection, auction):
        # At a gate there is nobody to refuse. A failed clearing raises an alert with the cause.
        _stop(connection, clearings.c.id == new.id, refusal)
        return stored.latest(connection, auction.id) or new
    return new


def _reopen_input(connection: sa.Connection, auction_id: str) -> None:
    """Before exclusions change. A clearing in hand has the old input, so it must not publish."""
    auction = gate.lock(connection, auction_id)
    require_not_cancelled(auction)
    _require_not_cleared(auction)
    if auction.state == "open":
        raise Problem("conflict", "the gate is still open, so withdraw the offer instead")
    in_hand = (clearings.c.auction == auction.id) & ~clearings.c.indicative
    _stop(connection, in_hand, "the operator changed the exclusions; clear again")


def _stop(connection: sa.Connection, which: sa.ColumnElement[bool], cause: str) -> None:
    ending = {"state": "failed", "error": cause, "finished_at": now(), "progress": None}
    connection.execute(clearings.update().where(which, IS_UNFINISHED).values(ending))


def with_time_limit(terms: Terms, time_limit_s: float | None) -> Terms:
    if time_limit_s is None:
        return terms
    rules = terms.rules.model_copy(update={"time_limit_s": time_limit_s})
    return terms.model_copy(update={"rules": rules})


def wake_dispatcher(call: Call) -> None:
    dispatcher: Dispatcher = call.request.app.state.dispatcher
    dispatcher.wake()


def _require_not_cleared(auction: Auction) -> None:
    if auction.state == "cleared":
        raise Problem(
            "conflict", "the auction is cleared, and its result stands unless it is corrected"
        )


def require_not_cancelled(auction: Auction) -> None:
    if auction.state == "cancelled":
        raise Problem("conflict", "the auction is cancelled")
