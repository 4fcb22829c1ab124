"""Asking for a correction of a published result."""

import sqlalchemy as sa

from freqclear.actions.auctions import supposing
from freqclear.actions.clearings import with_time_limit
from freqclear.auctions import gate
from freqclear.auctions.documents import WhatIf
from freqclear.auctions.losses import warnings_of_new
from freqclear.clearings import stored
from freqclear.clearings.changes import changes_between
from freqclear.clearings.corrections import NewCorrection
from freqclear.clearings.documents import ClearingSummary, Details
from freqclear.clearings.queue import queue
from freqclear.files.notices import Notify
from freqclear.offers import exclusions
from freqclear.offers.exclusions import Excluded, market_json
from freqclear.problems import Problem
from freqclear.web.calls import Call


def start(
    connection: sa.Connection,
    call: Call,
    auction_id: str,
    wanted: NewCorrection,
    notify: Notify,
    time_limit_s: float | None = None,
) -> ClearingSummary:
    """Queue it. A repeat while it is unfinished gives the same clearing."""
    auction = gate.lock(connection, auction_id)
    published = stored.published(connection, auction.id)
    if published is None:
        raise Problem(
            "not-cleared", f"the auction is {auction.state}, so it has no result to correct"
        )
    mended = WhatIf(periods=wanted.periods, requirements=wanted.requirements)
    terms = with_time_limit(supposing(connection, call.settings, auction, mended), time_limit_s)
    for warning in warnings_of_new(auction.terms.periods, terms.periods):
        notify(warning)
    details = Details(
        changes=changes_between(auction.terms, terms),
        reason=wanted.reason,
        replaces=published.id,
        excluded=wanted.exclusions(),
        reinstated=wanted.reinstate,
    )
    market = market_json(connection, auction.id, terms, _excluded(connection, auction.id, wanted))
    if not (details.changes or details.excluded or details.reinstated):
        raise Problem(
            "invalid", "it changes nothing: exclude offers, or mend forecasts or requirements"
        )
    if (in_hand := stored.latest(connection, auction.id)) and not in_hand.is_finished:
        if details.describes(in_hand):
            return in_hand
        raise Problem("conflict", f"correction {in_hand.id} is {in_hand.state}; wait for it to end")
    return queue(connection, call.caller, "correction_started", auction, terms, market, details)


def _excluded(connection: sa.Connection, auction_id: str, wanted: NewCorrection) -> Excluded:
    """What would be excluded after it. Each step is checked now, so that none can fail then."""
    excluded = exclusions.in_force(connection, auction_id)
    for index, named in enumerate(wanted.reinstate):
        if named.key not in excluded:
            raise Problem.at(f"reinstate[{index}]", "there is no such exclusion", "not-found")
        excluded.remove(named.key)
    for index, named in enumerate(wanted.exclude):
        exclusions.require_offered(connection, auction_id, named)
        if {named.key, (named.provider, exclusions.EVERY_OFFER)} & excluded:
            raise Problem.at(f"exclude[{index}]", "it is already excluded", "conflict")
        excluded.add(named.key)
    return excluded
