"""Requests to clear an auction, to run a what-if and to correct a result, from API or console."""

import sqlalchemy as sa

from freqclear.db.database import now
from freqclear.errors import RequestError
from freqclear.files.errors import Notify
from freqclear.market import auctions, gate
from freqclear.market.changes import compare_terms
from freqclear.market.clearings import records
from freqclear.market.clearings.corrections import NewCorrection
from freqclear.market.clearings.gate_barrier import GateBarrier
from freqclear.market.clearings.job_dispatch import Dispatcher
from freqclear.market.clearings.queue import enqueue_clearing
from freqclear.market.clearings.records import ClearingSummary, Details
from freqclear.market.exclusions import market_json
from freqclear.market.forecasts import warn_of_new_losses
from freqclear.market.terms import with_time_limit
from freqclear.market.what_ifs import (
    OnWarnings,
    WhatIf,
    apply_what_if,
    exclusions_after,
    queue_what_if,
)
from freqclear.web.calls import Call


def start_clearing(
    call: Call, auction_id: str, time_limit_s: float | None = None
) -> ClearingSummary:
    """Close the gate, wait for the requests that arrived before it, and queue a clearing."""
    with call.writing() as connection:
        auction = gate.close_gate(connection, call.caller, auction_id)
        is_sealed = gate.is_sealed(connection, auction.id)
    if not is_sealed:
        barrier: GateBarrier = call.request.app.state.gate_barrier
        barrier.wait_for_requests(auction.id, auction.gate_closure or now())
    with call.writing() as connection:
        clearing = gate.seal_book(connection, call.caller, auction_id, time_limit_s)
    wake_dispatcher(call)
    return clearing


def start_what_if(
    call: Call, auction_id: str, what_if: WhatIf, on_warnings: OnWarnings
) -> ClearingSummary:
    with call.writing() as connection:
        clearing = queue_what_if(
            connection, call.caller, call.settings, auction_id, what_if, on_warnings
        )
    wake_dispatcher(call)
    return clearing


def start_correction(
    connection: sa.Connection,
    call: Call,
    auction_id: str,
    wanted: NewCorrection,
    notify: Notify,
    time_limit_s: float | None = None,
) -> ClearingSummary:
    """Queue a correction. A repeat while it is unfinished gives the same clearing."""
    auction = auctions.lock_auction(connection, auction_id)
    published = records.published_clearing(connection, auction.id)
    if published is None:
        message = f"the auction is {auction.state}, so it has no result to correct"
        raise RequestError("not-cleared", message)
    mended = WhatIf(periods=wanted.periods, requirements=wanted.requirements)
    terms = with_time_limit(apply_what_if(connection, call.settings, auction, mended), time_limit_s)
    for warning in warn_of_new_losses(auction.terms.periods, terms.periods):
        notify(warning)
    details = Details(
        changes=compare_terms(auction.terms, terms),
        reason=wanted.reason,
        replaces=published.id,
        excluded=[each.with_reason(wanted.reason) for each in wanted.exclude],
        reinstated=wanted.reinstate,
    )
    # The exclusions are checked now, so that publishing cannot fail.
    excluded = exclusions_after(connection, auction.id, wanted.exclude, wanted.reinstate)
    if not (details.changes or details.excluded or details.reinstated):
        message = "it changes nothing: exclude offers, or mend forecasts or requirements"
        raise RequestError("invalid", message)
    if (latest := records.latest_clearing(connection, auction.id)) and not latest.is_finished:
        if details.describes(latest):
            return latest
        message = f"correction {latest.id} is {latest.state}; wait for it to end"
        raise RequestError("conflict", message)
    market = market_json(connection, auction.id, terms, excluded)
    return enqueue_clearing(
        connection, call.caller, "correction_started", auction, terms, market, details
    )


def wake_dispatcher(call: Call) -> None:
    """Have a queued clearing start at once. Call it after the transaction has committed."""
    dispatcher: Dispatcher = call.request.app.state.dispatcher
    dispatcher.wake()
