"""Asking for a what-if, and for the baseline that it is compared with."""

from hashlib import sha256

import sqlalchemy as sa

from freqclear.access.callers import Caller
from freqclear.actions.auctions import supposing
from freqclear.actions.clearings import IS_UNFINISHED, require_not_cancelled, wake_dispatcher
from freqclear.auctions import gate
from freqclear.auctions.documents import WhatIf
from freqclear.auctions.gate import Auction
from freqclear.auctions.losses import warnings_of_new
from freqclear.clearings import stored
from freqclear.clearings.changes import changes_between
from freqclear.clearings.documents import ClearingSummary, Details
from freqclear.clearings.queue import queue
from freqclear.files.notices import Notify, ignore_notice
from freqclear.offers.exclusions import market_json
from freqclear.problems import Problem
from freqclear.store.schema import clearings
from freqclear.web.calls import Call

MOST_WAITING = 20


def start(
    call: Call, auction_id: str, what_if: WhatIf, notify: Notify = ignore_notice
) -> ClearingSummary:
    with call.writing() as connection:
        auction = gate.lock(connection, auction_id)
        require_not_cancelled(auction)
        _require_room(connection)
        terms = supposing(connection, call.settings, auction, what_if)
        for warning in warnings_of_new(auction.terms.periods, terms.periods):
            notify(warning)
        changes = changes_between(auction.terms, terms)
        # Programs from before what-ifs had names expect one clearing for each request.
        may_queue = bool(what_if.name and changes)
        baseline = _baseline(connection, call.caller, auction, may_queue=may_queue)
        details = Details(name=what_if.name or None, baseline=baseline, changes=changes)
        market = market_json(connection, auction.id, terms)
        asked = what_if.model_dump(exclude_defaults=True, exclude={"name"})
        clearing = queue(
            connection, call.caller, "what_if_started", auction, terms, market, details, **asked
        )
    wake_dispatcher(call)
    return clearing


def _baseline(
    connection: sa.Connection, caller: Caller, auction: Auction, *, may_queue: bool
) -> str | None:
    """A clearing of the same book with nothing changed, so that only the changes differ."""
    if published := stored.published(connection, auction.id):
        return published.id
    market = market_json(connection, auction.id, auction.terms)
    same = sa.select(clearings.c.id).where(clearings.c.state != "failed")
    same = same.filter_by(auction=auction.id, input_sha256=sha256(market).hexdigest())
    found: str | None = connection.scalar(same.order_by(clearings.c.number).limit(1))
    if found or not may_queue:
        return found
    details = Details(name="Baseline", changes=[])
    return queue(connection, caller, "what_if_started", auction, auction.terms, market, details).id


def _require_room(connection: sa.Connection) -> None:
    waiting = sa.select(sa.func.count()).where(clearings.c.indicative, IS_UNFINISHED)
    if connection.execute(waiting).scalar_one() >= MOST_WAITING:
        raise Problem("conflict", f"{MOST_WAITING} what-ifs are waiting; let some finish")
