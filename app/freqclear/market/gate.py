"""The gate: which requests are on time, closing it, and sealing the book for a clearing.

A request is judged by when it arrived, so it may still be stored after the gate has closed. The
book is sealed once those requests have finished. From then on only the operator can change what is
cleared, by excluding offers or by cancelling the auction.

Whatever changes an auction here takes its lock, which no change to offers can hold meanwhile.
"""

from datetime import datetime

import sqlalchemy as sa

from freqclear.access.callers import Caller
from freqclear.db.database import now
from freqclear.db.schema import clearings
from freqclear.errors import RequestError
from freqclear.market import counted_shares, double_selling
from freqclear.market.auctions import Auction, lock_auction, update_auction
from freqclear.market.before_delivery import top_ups
from freqclear.market.clearings.queue import enqueue_clearing
from freqclear.market.clearings.records import (
    ClearingSummary,
    Details,
    Failure,
    latest_clearing,
    published_clearing,
)
from freqclear.market.copies import explain_duplicate_purchase
from freqclear.market.exclusions import (
    Exclusion,
    NewExclusion,
    add_exclusion,
    market_json,
    remove_exclusion,
)
from freqclear.market.history import record_event
from freqclear.market.obligations import read_obligation
from freqclear.market.terms import with_time_limit

IS_UNFINISHED = clearings.c.state.in_(["queued", "running"])


def require_on_time(connection: sa.Connection, auction: Auction, arrived_at: datetime) -> None:
    """Refuse a change to offers, unless it arrived before the gate and the book is not sealed."""
    closure = auction.gate_closure
    was_on_time = auction.state == "closed" and closure is not None and arrived_at < closure
    if not was_on_time or is_sealed(connection, auction.id):
        auction.require_open()


def is_sealed(connection: sa.Connection, auction_id: str) -> bool:
    """Whether a clearing has taken its input from the book. It stays so if the clearing fails."""
    query = sa.select(clearings.c.id).filter_by(auction=auction_id, indicative=False)
    return connection.scalar(query.limit(1)) is not None


def close_gate(connection: sa.Connection, caller: Caller, auction_id: str) -> Auction:
    """Close the gate now if it is still open, so that the auction can clear.

    An auction that would buy its day a second time is refused, and so its gate stays open.
    """
    auction = lock_auction(connection, auction_id).require_not_cancelled()
    if auction.state == "open":
        # The time is read under the lock, so every change that is stored already came before it.
        closed_at = now()
        document = {"gate_closure": closed_at.isoformat()}
        record_event(connection, caller, "gate_closed", document, auction=auction.id, at=closed_at)
        auction = update_auction(connection, auction, state="closed", gate_closure=closed_at)
    if auction.state != "cleared" and (refusal := explain_duplicate_purchase(connection, auction)):
        raise RequestError("conflict", refusal)
    return auction


def seal_book(
    connection: sa.Connection, caller: Caller, auction_id: str, time_limit_s: float | None = None
) -> ClearingSummary:
    """Seal the book and queue a clearing, or return the existing one if it has not failed."""
    auction = lock_auction(connection, auction_id).require_not_cancelled()
    current = published_clearing(connection, auction.id) or latest_clearing(connection, auction.id)
    if current and current.state != "failed":
        return current
    auction, refusal = top_ups.prepare_to_seal(connection, auction)
    terms = with_time_limit(auction.terms, time_limit_s)
    terms_json = terms.model_dump_json()
    update_auction(connection, auction, state="closed", is_held=False, terms=terms_json)
    if not (refusal := refusal or explain_duplicate_purchase(connection, auction)):
        double_selling.exclude_double_sales(connection, auction)
    shares = counted_shares.read_counted_shares(connection, auction.id)
    market = market_json(connection, auction.id, terms, shares=shares)
    sealed = {"time_limit_s": terms.rules.time_limit_s} | counted_shares.as_event_fields(shares)
    queued = enqueue_clearing(
        connection, caller, "clearing_started", auction, terms, market, Details(), **sealed
    )
    if refusal:
        # The scheduler has nobody to refuse. A failed clearing raises an alert with the cause.
        _fail_clearings(connection, clearings.c.id == queued.id, refusal)
        return latest_clearing(connection, auction.id) or queued
    return queued


def exclude_offers(
    connection: sa.Connection, caller: Caller, auction_id: str, new: NewExclusion
) -> Exclusion:
    """After the gate, leave offers out of the clearings and what-ifs that follow."""
    _prepare_to_change_exclusions(connection, auction_id)
    return add_exclusion(connection, caller, auction_id, new)


def lift_exclusion(
    connection: sa.Connection, caller: Caller, auction_id: str, provider: str, offer: str | None
) -> None:
    """Let offers back in, unless their provider has since sold that capacity elsewhere."""
    auction = _prepare_to_change_exclusions(connection, auction_id)
    before = read_obligation(connection, auction, provider).volumes
    remove_exclusion(connection, caller, auction_id, provider, offer)
    if refusal := double_selling.explain_growth_in_breach(connection, auction, provider, before):
        raise RequestError("conflict", f"the exclusion must stay, as without it {refusal}")


def _prepare_to_change_exclusions(connection: sa.Connection, auction_id: str) -> Auction:
    """Lock the auction, and stop any clearing in progress, as its input is about to be outdated."""
    auction = lock_auction(connection, auction_id).require_not_cancelled().require_not_cleared()
    if auction.state == "open":
        raise RequestError("conflict", "the gate is still open, so withdraw the offer instead")
    would_publish = (clearings.c.auction == auction.id) & ~clearings.c.indicative
    _fail_clearings(connection, would_publish, f"{Failure.EXCLUSIONS_CHANGED}; clear again")
    return auction


def cancel_auction(connection: sa.Connection, caller: Caller, auction_id: str) -> Auction:
    """Cancel an auction that has no result. Its offers and its history stay."""
    auction = lock_auction(connection, auction_id).require_not_cleared()
    if auction.state == "cancelled":
        return auction
    _fail_clearings(connection, clearings.c.auction == auction.id, "the auction was cancelled")
    record_event(connection, caller, "auction_cancelled", auction=auction.id)
    return update_auction(connection, auction, state="cancelled", is_held=False)


def _fail_clearings(connection: sa.Connection, which: sa.ColumnElement[bool], cause: str) -> None:
    """Fail those that are unfinished. A running solver then loses its claim, and is stopped."""
    ending = {"state": "failed", "error": cause, "finished_at": now(), "progress": None}
    connection.execute(clearings.update().where(which, IS_UNFINISHED).values(ending))
