"""A new auction like an earlier one, on its day or on another.

A copy of a schedule's day is that schedule's auction for its own date. A schedule has only one for
each date that is not cancelled, so none of its days is bought twice.
"""

import datetime as dt
import json
from collections import defaultdict
from dataclasses import replace

import sqlalchemy as sa

from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.actions import auctions
from freqclear.auctions import gate
from freqclear.auctions.documents import Copy
from freqclear.auctions.gate import Auction
from freqclear.auctions.moves import Json, Move, delivery_date, in_order, overlaps, wall
from freqclear.auctions.twins import twins_of
from freqclear.files.notices import Notify, listed
from freqclear.files.validation import validate, validating
from freqclear.history.chains import OvertakenError
from freqclear.offers.exclusions import market_json
from freqclear.offers.stored import entered_by_operator
from freqclear.problems import Problem
from freqclear.schedules import stored
from freqclear.schedules.entry import Admission, Book, standing_books
from freqclear.schedules.stored import Schedule
from freqclear.settings import Settings
from freqclear.store import schema
from freqclear.store.database import now

_EDITS = "offer_submitted", "offer_replaced", "offer_withdrawn", "exclusion_added"
_MOST_TOLD = 20


def copy(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    source: Auction,
    wanted: Copy,
    notify: Notify,
) -> Auction:
    """Offers that could not be made today are left out, and `notify` is told why."""
    own_date = source.delivery_date or delivery_date(source.terms)
    date = wanted.date or own_date
    with validating({}):
        move = Move.of_copy(source.terms, delivery_date(source.terms) + (date - own_date))
    if not move.periods:
        raise Problem.at("date", "the clocks skip all of the auction's periods on that day")
    own = wanted.model_dump(exclude_unset=True, exclude={"date", "with_offers"})
    own.setdefault("name", source.terms.name.replace(str(own_date), str(date)))
    schedule = stored.find(connection, source.schedule, lock=True) if source.schedule else None
    if schedule:
        _require_free(gate.day_of(connection, schedule.id, date), date)
    if "gate_closure" not in own:
        moved = _moved_gate(connection, source, date - own_date)
        gates = [each for each in (moved, schedule and schedule.plan.gate_on(date)) if each]
        own["gate_closure"] = next((each for each in gates if each > now()), None)
        if gates and own["gate_closure"] is None:
            notify(
                f"its gate would have closed at {source.terms.local(gates[0]):%Y-%m-%d %H:%M %Z}, "
                "which has passed, so it has none: set one, or it stays open until you clear it"
            )
    has_gate = own["gate_closure"] is not None
    own.setdefault("clear_at_gate", source.clear_at_gate and has_gate)

    new, _ = auctions.read_new(move.terms() | own, settings)
    made = replace(auctions.drafted(new), original=source.original or source.id)
    if schedule:
        made = replace(made, schedule=schedule.id, delivery_date=date)
    gate.lock_twins(connection, made)
    if twin := next(twins_of(connection, made), None):
        if source.state == "cancelled" and date == own_date:
            _require_free(twin, date)
        notify(f"auction {twin.id} buys the same for the same time, so only one of them can clear")
        made = replace(made, clear_at_gate=bool(wanted.clear_at_gate))
    if source.clear_at_gate and not made.clear_at_gate:
        notify("this copy does not clear by itself")

    books = _books_in(connection, caller, source, move.originals) if wanted.with_offers else {}
    if schedule and schedule.covers(date):
        books = _books_for_day(connection, caller, schedule, made) | books
        usual = schedule.plan.template.products
        if differ := [x for x, own in made.terms.products.items() if usual.get(x, own) != own]:
            notify(f"standing offers are for the schedule's own definition of {listed(differ)}")
    _store(connection, caller, settings, made, [books[name] for name in sorted(books)], notify)
    return gate.find(connection, made.id)


def _require_free(existing: Auction | None, date: dt.date) -> None:
    if existing:
        message = f"auction {existing.id} is already for {date}, and a day is bought only once"
        advice = "correct its result" if existing.state == "cleared" else "change or cancel it"
        raise Problem.at("date", f"{message}; {advice}, or choose another date", "conflict")


def _moved_gate(
    connection: sa.Connection, source: Auction, shift: dt.timedelta
) -> dt.datetime | None:
    """The announced gate, at the same time of day."""
    if (closure := _announced_gate(connection, source.id)) is None:
        return None
    zone = source.terms.local(closure).tzinfo
    return (wall(source.terms, closure) + shift).replace(tzinfo=zone)


def _announced_gate(connection: sa.Connection, auction_id: str) -> dt.datetime | None:
    """The gate that providers were last told of. Closing it early overwrites the auction's own."""
    events = schema.events.c
    query = sa.select(events.at, events.action, events.document).where(
        events.action.in_(["auction_created", "auction_changed"])
    )
    query = query.filter_by(auction=auction_id, provider=None).order_by(events.number.desc())
    for event in connection.execute(query).all():
        if "gate_closure" in (document := json.loads(event.document)):
            written = document["gate_closure"]
            closure = dt.datetime.fromisoformat(written) if written else None
            if closure is None or closure > event.at or event.action == "auction_created":
                return closure
    return None


def _books_in(
    connection: sa.Connection, caller: Caller, auction: Auction, originals: dict[str, str]
) -> dict[str, Book]:
    """By provider, without exclusions. One that withdrew all of its offers has an empty book."""
    offers: dict[str, list[Json]] = defaultdict(list)
    for offer in json.loads(market_json(connection, auction.id, auction.terms))["offers"]:
        offers[offer["provider"]].append(offer)
    by_operator = defaultdict(set)
    for provider, offer_id in entered_by_operator(connection, auction.id):
        by_operator[provider].add(offer_id)
    took_part = connection.scalars(sa.select(schema.usage.c.provider).filter_by(auction=auction.id))
    return {
        name: Book(name, offers[name], by_operator[name], originals, caller)
        for name in {*offers, *took_part}
    }


def _books_for_day(
    connection: sa.Connection, caller: Caller, schedule: Schedule, made: Auction
) -> dict[str, Book]:
    """The standing offers, or what was put in their place in a cancelled auction of that day."""
    assert made.delivery_date
    books = {each.provider: each for each in standing_books(connection, schedule.id, {})}
    if not books:
        return {}
    move = schedule.move_to(made.delivery_date)
    within = _holding_periods(made.terms, validate(Terms, move.terms()))
    originals = {new: move.originals[old] for new, old in within.items()}
    books = {name: replace(each, originals=originals) for name, each in books.items()}
    events, days = schema.events.c, schema.auctions.c
    edited = (
        sa.select(days.number, days.id, events.provider)
        .join_from(schema.auctions, schema.events, events.auction == days.id)
        .where(days.schedule == schedule.id, days.date == made.delivery_date)
        .where(events.action.in_(_EDITS), events.actor != "service")
    )
    overridden_in = defaultdict(list)
    for row in connection.execute(edited.distinct().order_by(days.number)):
        overridden_in[row.id].append(row.provider)
    for auction_id, names in overridden_in.items():
        earlier = gate.find(connection, auction_id)
        own = _books_in(connection, caller, earlier, _holding_periods(made.terms, earlier.terms))
        books |= {name: own[name] for name in names if name in books and name in own}
    return books


def _holding_periods(copied: Terms, offered: Terms) -> dict[str, str]:
    """For each of the copy's periods, the one that holds it in the terms that offers were for."""
    shared = overlaps(copied.periods, in_order(offered))
    if copied.currency != offered.currency or any(len(ids) != 1 for ids in shared.values()):
        raise Problem(
            "conflict",
            "the schedule's offers for that day are for other periods or another currency; "
            "copy a day that has the schedule's present terms",
        )
    return {new: old for new, (old,) in shared.items()}


def _store(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    made: Auction,
    books: list[Book],
    notify: Notify,
) -> None:
    entries = list(map(Admission(connection, settings, made).entry, books))
    if made.clear_at_gate and not any(each.change for each in entries):
        auctions.require_gate_ahead(made.terms, made.gate_closure)
    elif made.gate_closure and made.gate_closure <= now():
        notify("its gate has passed, so it takes no offers but those that were copied")
    auctions.store(connection, caller, made)
    try:
        for entry in entries:
            entry.store(connection)
    except OvertakenError:
        detail = "a provider's qualification changed meanwhile; retry"
        raise Problem("unavailable", detail, headers={"Retry-After": "1"}) from None
    refused = [each for each in entries if each.left_out]
    for each in refused[:_MOST_TOLD]:
        notify(f"left out {each.left_out:,} of the offers of {each.provider!r}: {each.reasons[0]}")
    if others := len(refused[_MOST_TOLD:]):
        notify(f"left out offers of {others:,} more providers")
