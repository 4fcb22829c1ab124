"""Requests to clear an auction, to run a what-if, and to correct a result."""

from hashlib import sha256

import sqlalchemy as sa

from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.db.database import now
from freqclear.db.schema import clearings
from freqclear.errors import RequestError
from freqclear.files.errors import Notify, ignore_notice
from freqclear.market import auctions, copies, exclusions
from freqclear.market.auction_documents import WhatIf
from freqclear.market.auctions import Auction
from freqclear.market.clearings import records
from freqclear.market.clearings.comparison import changes_between
from freqclear.market.clearings.corrections import NewCorrection
from freqclear.market.clearings.dispatch import Dispatcher
from freqclear.market.clearings.gate_barrier import GateBarrier
from freqclear.market.clearings.queue import enqueue_clearing
from freqclear.market.clearings.records import ClearingSummary, Details
from freqclear.market.exclusions import Excluded, Exclusion, NewExclusion, market_json
from freqclear.market.forecasts import warn_of_new_losses
from freqclear.market.history import record_event
from freqclear.market.terms import apply_what_if
from freqclear.web.calls import Call

# MERGED: What the operator asks: to clear, exclude offers or cancel.


IS_UNFINISHED = clearings.c.state.in_(["queued", "running"])


def start_clearing(
    call: Call, auction_id: str, time_limit_s: float | None = None
) -> ClearingSummary:
    """Close the gate, wait for the requests that arrived before it, and queue a clearing."""
    with call.writing() as connection:
        auction = _close_gate(connection, call.caller, auction_id)
        is_sealed = auctions.is_sealed(connection, auction.id)
        if auction.state != "cleared" and (
            refusal := copies.explain_duplicate_purchase(connection, auction)
        ):
            raise RequestError("conflict", refusal)  # So its gate stays open.
    if not is_sealed:
        roll_call: GateBarrier = call.request.app.state.roll_call
        roll_call.wait_for_requests(auction.id, auction.gate_closure or now())
    with call.writing() as connection:
        clearing = seal_book(connection, call.caller, auction_id, time_limit_s)
    wake_dispatcher(call)
    return clearing


def exclude_offers(
    connection: sa.Connection, caller: Caller, auction_id: str, new: NewExclusion
) -> Exclusion:
    """Leave offers out of the clearings and what-ifs that follow."""
    _prepare_to_change_exclusions(connection, auction_id)
    return exclusions.add_exclusion(connection, caller, auction_id, new)


def lift_exclusion(
    connection: sa.Connection, caller: Caller, auction_id: str, provider: str, offer: str | None
) -> None:
    _prepare_to_change_exclusions(connection, auction_id)
    exclusions.remove_exclusion(connection, caller, auction_id, provider, offer)


def cancel_auction(connection: sa.Connection, caller: Caller, auction_id: str) -> Auction:
    """Its offers and history stay. A running solver loses its claim, and is stopped."""
    auction = auctions.lock_auction(connection, auction_id)
    _require_not_cleared(auction)
    if auction.state == "cancelled":
        return auction
    _fail_clearings(connection, clearings.c.auction == auction.id, "the auction was cancelled")
    record_event(connection, caller, "auction_cancelled", auction=auction.id)
    return auctions.update_auction(connection, auction, state="cancelled", is_held=False)


def _close_gate(connection: sa.Connection, caller: Caller, auction_id: str) -> Auction:
    auction = auctions.lock_auction(connection, auction_id)
    require_not_cancelled(auction)
    if auction.state != "open":
        return auction
    # The time is read under the lock, so every change that is stored already came before it.
    closed_at = now()
    document = {"gate_closure": closed_at.isoformat()}
    record_event(connection, caller, "gate_closed", document, auction=auction.id, at=closed_at)
    return auctions.update_auction(connection, auction, state="closed", gate_closure=closed_at)


def seal_book(
    connection: sa.Connection, caller: Caller, auction_id: str, time_limit_s: float | None
) -> ClearingSummary:
    """Seal the book and queue a clearing, unless there is one that has not failed."""
    auction = auctions.lock_auction(connection, auction_id)
    require_not_cancelled(auction)
    current = records.published_clearing(connection, auction.id) or records.latest_clearing(
        connection, auction.id
    )
    if current and current.state != "failed":
        return current
    terms = with_time_limit(auction.terms, time_limit_s)
    auctions.update_auction(
        connection, auction, state="closed", is_held=False, terms=terms.model_dump_json()
    )
    market = market_json(connection, auction.id, terms)
    limit = {"time_limit_s": terms.rules.time_limit_s}
    new = enqueue_clearing(
        connection, caller, "clearing_started", auction, terms, market, Details(), **limit
    )
    if refusal := copies.explain_duplicate_purchase(connection, auction):
        # At a gate there is nobody to refuse. A failed clearing raises an alert with the cause.
        _fail_clearings(connection, clearings.c.id == new.id, refusal)
        return records.latest_clearing(connection, auction.id) or new
    return new


def _prepare_to_change_exclusions(connection: sa.Connection, auction_id: str) -> None:
    """Before exclusions change. A clearing in hand has the old input, so it must not publish."""
    auction = auctions.lock_auction(connection, auction_id)
    require_not_cancelled(auction)
    _require_not_cleared(auction)
    if auction.state == "open":
        raise RequestError("conflict", "the gate is still open, so withdraw the offer instead")
    in_hand = (clearings.c.auction == auction.id) & ~clearings.c.indicative
    _fail_clearings(connection, in_hand, "the operator changed the exclusions; clear again")


def _fail_clearings(connection: sa.Connection, which: sa.ColumnElement[bool], cause: str) -> None:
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
        raise RequestError(
            "conflict", "the auction is cleared, and its result stands unless it is corrected"
        )


def require_not_cancelled(auction: Auction) -> None:
    if auction.state == "cancelled":
        raise RequestError("conflict", "the auction is cancelled")


# MERGED: Asking for a what-if, and for the baseline that it is compared with.


MAX_WAITING_WHAT_IFS = 20


def start_what_if(
    call: Call, auction_id: str, what_if: WhatIf, notify: Notify = ignore_notice
) -> ClearingSummary:
    with call.writing() as connection:
        auction = auctions.lock_auction(connection, auction_id)
        require_not_cancelled(auction)
        _require_room_in_queue(connection)
        terms = apply_what_if(connection, call.settings, auction, what_if)
        for warning in warn_of_new_losses(auction.terms.periods, terms.periods):
            notify(warning)
        changes = changes_between(auction.terms, terms)
        # Programs from before what-ifs had names expect one clearing for each request.
        may_queue = bool(what_if.name and changes)
        baseline = _find_or_queue_baseline(connection, call.caller, auction, may_queue=may_queue)
        details = Details(name=what_if.name or None, baseline=baseline, changes=changes)
        market = market_json(connection, auction.id, terms)
        asked = what_if.model_dump(exclude_defaults=True, exclude={"name"})
        clearing = enqueue_clearing(
            connection, call.caller, "what_if_started", auction, terms, market, details, **asked
        )
    wake_dispatcher(call)
    return clearing


def _find_or_queue_baseline(
    connection: sa.Connection, caller: Caller, auction: Auction, *, may_queue: bool
) -> str | None:
    """A clearing of the same book with nothing changed, so that only the changes differ."""
    if published := records.published_clearing(connection, auction.id):
        return published.id
    market = market_json(connection, auction.id, auction.terms)
    same = sa.select(clearings.c.id).where(clearings.c.state != "failed")
    same = same.filter_by(auction=auction.id, input_sha256=sha256(market).hexdigest())
    found: str | None = connection.scalar(same.order_by(clearings.c.number).limit(1))
    if found or not may_queue:
        return found
    details = Details(name="Baseline", changes=[])
    return enqueue_clearing(
        connection, caller, "what_if_started", auction, auction.terms, market, details
    ).id


def _require_room_in_queue(connection: sa.Connection) -> None:
    waiting = sa.select(sa.func.count()).where(clearings.c.indicative, IS_UNFINISHED)
    if connection.execute(waiting).scalar_one() >= MAX_WAITING_WHAT_IFS:
        raise RequestError(
            "conflict", f"{MAX_WAITING_WHAT_IFS} what-ifs are waiting; let some finish"
        )


# MERGED: Asking for a correction of a published result.


def start_correction(
    connection: sa.Connection,
    call: Call,
    auction_id: str,
    wanted: NewCorrection,
    notify: Notify,
    time_limit_s: float | None = None,
) -> ClearingSummary:
    """Queue it. A repeat while it is unfinished gives the same clearing."""
    auction = auctions.lock_auction(connection, auction_id)
    published = records.published_clearing(connection, auction.id)
    if published is None:
        raise RequestError(
            "not-cleared", f"the auction is {auction.state}, so it has no result to correct"
        )
    mended = WhatIf(periods=wanted.periods, requirements=wanted.requirements)
    terms = with_time_limit(apply_what_if(connection, call.settings, auction, mended), time_limit_s)
    for warning in warn_of_new_losses(auction.terms.periods, terms.periods):
        notify(warning)
    details = Details(
        changes=changes_between(auction.terms, terms),
        reason=wanted.reason,
        replaces=published.id,
        excluded=wanted.exclusions(),
        reinstated=wanted.reinstate,
    )
    market = market_json(
        connection, auction.id, terms, _exclusions_after(connection, auction.id, wanted)
    )
    if not (details.changes or details.excluded or details.reinstated):
        raise RequestError(
            "invalid", "it changes nothing: exclude offers, or mend forecasts or requirements"
        )
    if (in_hand := records.latest_clearing(connection, auction.id)) and not in_hand.is_finished:
        if details.describes(in_hand):
            return in_hand
        raise RequestError(
            "conflict", f"correction {in_hand.id} is {in_hand.state}; wait for it to end"
        )
    return enqueue_clearing(
        connection, call.caller, "correction_started", auction, terms, market, details
    )


def _exclusions_after(
    connection: sa.Connection, auction_id: str, wanted: NewCorrection
) -> Excluded:
    """What would be excluded after it. Each step is checked now, so that none can fail then."""
    excluded = exclusions.read_excluded(connection, auction_id)
    for index, named in enumerate(wanted.reinstate):
        if named.key not in excluded:
            raise RequestError.at(f"reinstate[{index}]", "there is no such exclusion", "not-found")
        excluded.remove(named.key)
    for index, named in enumerate(wanted.exclude):
        exclusions.require_offered(connection, auction_id, named)
        if {named.key, (named.provider, exclusions.EVERY_OFFER)} & excluded:
            raise RequestError.at(f"exclude[{index}]", "it is already excluded", "conflict")
        excluded.add(named.key)
    return excluded
