"""A new auction like an earlier one, on its day or on another."""

import json
from dataclasses import replace
from datetime import datetime, timedelta

import sqlalchemy as sa

from clearing.documents.clocks import zone_named
from freqclear.access.callers import Caller
from freqclear.actions.auctions import create, read_new
from freqclear.auctions.documents import Copy
from freqclear.auctions.gate import Auction
from freqclear.auctions.moves import Move, delivery_date, renamed, wall
from freqclear.files.validation import validating
from freqclear.offers.exclusions import market_json
from freqclear.offers.stored import entered_by_operator
from freqclear.problems import Problem
from freqclear.settings import Settings
from freqclear.store.database import now
from freqclear.store.schema import events


def copy(
    connection: sa.Connection, caller: Caller, settings: Settings, source: Auction, wanted: Copy
) -> Auction:
    terms = source.terms
    date = wanted.date or delivery_date(terms)
    with validating({}):
        move = Move.of_copy(terms, date)
    if not move.periods:
        raise Problem.at("date", "the clocks skip all of the auction's periods on that day")
    own = wanted.model_dump(exclude_unset=True, exclude={"date", "with_offers"})
    own.setdefault("name", terms.name.replace(str(delivery_date(terms)), str(date)))
    if "gate_closure" not in own:
        own["gate_closure"] = _gate_after(connection, source, date - delivery_date(terms))
    own.setdefault("clear_at_gate", source.clear_at_gate and own["gate_closure"] is not None)
    if wanted.with_offers:
        offers = json.loads(market_json(connection, source.id, terms))["offers"]
        own["offers"] = renamed(offers, move.originals)
    new, copied = read_new(move.terms() | own, settings)
    # A provider's offer still needs its permissions, though the operator copies it.
    operators = entered_by_operator(connection, source.id)
    copied = [replace(x, by_operator=(x.offer.provider, x.offer.id) in operators) for x in copied]
    return create(connection, caller, settings, new, copied)


def _gate_after(connection: sa.Connection, source: Auction, shift: timedelta) -> datetime | None:
    """The announced gate, at the same time of day, unless the copy would be born closed."""
    by_hand = events.select().filter_by(auction=source.id, provider=None, action="gate_closed")
    if source.gate_closure is None or connection.execute(by_hand).first():
        return None
    terms = source.terms
    zone = (
        zone_named(terms.time_zone) if terms.time_zone else terms.local(source.gate_closure).tzinfo
    )
    closure = (wall(terms, source.gate_closure) + shift).replace(tzinfo=zone)
    return closure if closure > now() else None
