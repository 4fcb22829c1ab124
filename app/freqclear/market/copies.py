"""Copying an auction, and making sure that a copy never buys the same day twice."""

import datetime as dt
import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import sqlalchemy as sa

from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.db import schema
from freqclear.db.database import now
from freqclear.db.schema import auctions, clearings
from freqclear.errors import RequestError
from freqclear.files.errors import Notify, abbreviate_list
from freqclear.files.json_documents import validate, validating
from freqclear.market import schedules, terms
from freqclear.market.auction_documents import Copy
from freqclear.market.auctions import Auction, find_auction, find_schedule_day, lock_twins
from freqclear.market.delivery_days import (
    DayShift,
    Json,
    delivery_date,
    find_overlaps,
    sorted_periods,
    wall_clock,
)
from freqclear.market.exclusions import market_json
from freqclear.market.history import ConcurrentChangeError
from freqclear.market.order_book import OrderBook
from freqclear.market.schedules import Schedule
from freqclear.market.standing_offers import CarriedOffers, check_entry, read_standing_offers
from freqclear.settings import Settings

# MERGED: Twins are auctions that come from one original, and would buy the same thing for the same time.
# MERGED:
# MERGED: Only one of them may clear. An auction comes from another by a copy, or by a schedule made from it.


def find_twins(connection: sa.Connection, auction: Auction) -> Iterator[Auction]:
    """Those that are not cancelled."""
    original, row = auction.original or auction.id, auctions.c
    related = auctions.select().where((row.id == original) | (row.original == original))
    related = related.where(row.id != auction.id, row.state != "cancelled")
    if auction.schedule:  # Its own days never overlap, and another schedule is another market.
        related = related.filter_by(schedule=None)
    for other in map(Auction.of, connection.execute(related).all()):
        is_same_time = any(
            find_overlaps(auction.terms.periods, sorted_periods(other.terms)).values()
        )
        if is_same_time and _goods_bought(auction.terms) & _goods_bought(other.terms):
            yield other


def explain_duplicate_purchase(connection: sa.Connection, auction: Auction) -> str | None:
    """Why it must not clear, if a twin has cleared or is clearing."""
    lock_twins(connection, auction)
    standing = clearings.select().where(~clearings.c.indicative, clearings.c.state != "failed")
    for twin in find_twins(connection, auction):
        if connection.execute(standing.filter_by(auction=twin.id).limit(1)).first():
            return (
                f"auction {twin.id} buys the same for the same time, and a day is bought only "
                "once; cancel this auction, or to buy more, create one that is not a copy"
            )
    return None


def _goods_bought(terms: Terms) -> set[tuple[str, ...]]:
    bought: set[tuple[str, ...]] = set()
    for period in terms.periods:
        if period.demand_mw is not None:
            bought.add(("energy",))
        if terms.rules.security == "enforce" and (period.losses_mw or period.demand_losses_mw):
            bought.add(("security",))
    for requirement in terms.requirements:
        bought |= {(requirement.kind, product) for product in requirement.weights or [""]}
    return bought


# MERGED: A new auction like an earlier one, on its day or on another.
# MERGED:
# MERGED: A copy of a schedule's day is that schedule's auction for its own date. A schedule has only one for
# MERGED: each date that is not cancelled, so none of its days is bought twice.


_BOOK_EDITS = "offer_submitted", "offer_replaced", "offer_withdrawn", "exclusion_added"
_MAX_PROVIDERS_NAMED = 20


def copy_auction(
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
        move = DayShift.of_copy(source.terms, delivery_date(source.terms) + (date - own_date))
    if not move.periods:
        raise RequestError.at("date", "the clocks skip all of the auction's periods on that day")
    own = wanted.model_dump(exclude_unset=True, exclude={"date", "with_offers"})
    own.setdefault("name", source.terms.name.replace(str(own_date), str(date)))
    schedule = (
        schedules.find_schedule(connection, source.schedule, lock=True) if source.schedule else None
    )
    if schedule:
        _require_date_free(find_schedule_day(connection, schedule.id, date), date)
    if "gate_closure" not in own:
        moved = _shift_gate(connection, source, date - own_date)
        gates = [each for each in (moved, schedule and schedule.plan.gate_on(date)) if each]
        own["gate_closure"] = next((each for each in gates if each > now()), None)
        if gates and own["gate_closure"] is None:
            notify(
                f"its gate would have closed at {source.terms.local(gates[0]):%Y-%m-%d %H:%M %Z}, "
                "which has passed, so it has none: set one, or it stays open until you clear it"
            )
    has_gate = own["gate_closure"] is not None
    own.setdefault("clear_at_gate", source.clear_at_gate and has_gate)

    new, _ = terms.read_new_auction(move.terms() | own, settings)
    made = replace(terms.draft_auction(new), original=source.original or source.id)
    if schedule:
        made = replace(made, schedule=schedule.id, delivery_date=date)
    lock_twins(connection, made)
    if twin := next(find_twins(connection, made), None):
        if source.state == "cancelled" and date == own_date:
            _require_date_free(twin, date)
        notify(f"auction {twin.id} buys the same for the same time, so only one of them can clear")
        made = replace(made, clear_at_gate=bool(wanted.clear_at_gate))
    if source.clear_at_gate and not made.clear_at_gate:
        notify("this copy does not clear by itself")

    books = (
        _offers_in_auction(connection, caller, source, move.originals) if wanted.with_offers else {}
    )
    if schedule and schedule.covers(date):
        books = _offers_for_schedule_day(connection, caller, schedule, made) | books
        usual = schedule.plan.template.products
        if differ := [x for x, own in made.terms.products.items() if usual.get(x, own) != own]:
            notify(
                f"standing offers are for the schedule's own definition of {abbreviate_list(differ)}"
            )
    _store_copy(connection, caller, settings, made, [books[name] for name in sorted(books)], notify)
    return find_auction(connection, made.id)


def _require_date_free(existing: Auction | None, date: dt.date) -> None:
    if existing:
        message = f"auction {existing.id} is already for {date}, and a day is bought only once"
        advice = "correct its result" if existing.state == "cleared" else "change or cancel it"
        raise RequestError.at("date", f"{message}; {advice}, or choose another date", "conflict")


def _shift_gate(
    connection: sa.Connection, source: Auction, shift: dt.timedelta
) -> dt.datetime | None:
    """The announced gate, at the same time of day."""
    if (closure := _announced_gate(connection, source.id)) is None:
        return None
    zone = source.terms.local(closure).tzinfo
    return (wall_clock(source.terms, closure) + shift).replace(tzinfo=zone)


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


def _offers_in_auction(
    connection: sa.Connection, caller: Caller, auction: Auction, originals: dict[str, str]
) -> dict[str, CarriedOffers]:
    """By provider, without exclusions. One that withdrew all of its offers has an empty book."""
    offers: dict[str, list[Json]] = defaultdict(list)
    for offer in json.loads(market_json(connection, auction.id, auction.terms))["offers"]:
        offers[offer["provider"]].append(offer)
    book = OrderBook.of(auction)
    took_part = connection.scalars(sa.select(schema.usage.c.provider).filter_by(auction=auction.id))
    return {
        name: CarriedOffers(
            name, offers[name], book.read_operator_ids(connection, name), originals, caller
        )
        for name in {*offers, *took_part}
    }


def _offers_for_schedule_day(
    connection: sa.Connection, caller: Caller, schedule: Schedule, made: Auction
) -> dict[str, CarriedOffers]:
    """The standing offers, or what was put in their place in a cancelled auction of that day."""
    assert made.delivery_date
    books = {each.provider: each for each in read_standing_offers(connection, schedule.id, {})}
    if not books:
        return {}
    move = schedule.move_to(made.delivery_date)
    within = _match_periods(made.terms, validate(Terms, move.terms()))
    originals = {new: move.originals[old] for new, old in within.items()}
    books = {name: replace(each, source_periods=originals) for name, each in books.items()}
    events, days = schema.events.c, schema.auctions.c
    edited = (
        sa.select(days.number, days.id, events.provider)
        .join_from(schema.auctions, schema.events, events.auction == days.id)
        .where(days.schedule == schedule.id, days.date == made.delivery_date)
        .where(events.action.in_(_BOOK_EDITS), events.actor != "service")
    )
    overridden_in = defaultdict(list)
    for row in connection.execute(edited.distinct().order_by(days.number)):
        overridden_in[row.id].append(row.provider)
    for auction_id, names in overridden_in.items():
        earlier = find_auction(connection, auction_id)
        own = _offers_in_auction(
            connection, caller, earlier, _match_periods(made.terms, earlier.terms)
        )
        books |= {name: own[name] for name in names if name in books and name in own}
    return books


def _match_periods(copied: Terms, offered: Terms) -> dict[str, str]:
    """For each of the copy's periods, the one that holds it in the terms that offers were for."""
    shared = find_overlaps(copied.periods, sorted_periods(offered))
    if copied.currency != offered.currency or any(len(ids) != 1 for ids in shared.values()):
        raise RequestError(
            "conflict",
            "the schedule's offers for that day are for other periods or another currency; "
            "copy a day that has the schedule's present terms",
        )
    return {new: old for new, (old,) in shared.items()}


def _store_copy(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    made: Auction,
    books: list[CarriedOffers],
    notify: Notify,
) -> None:
    entries = [check_entry(connection, settings, made, each) for each in books]
    if made.clear_at_gate and not any(each.change for each in entries):
        terms.require_gate_ahead(made.terms, made.gate_closure)
    elif made.gate_closure and made.gate_closure <= now():
        notify("its gate has passed, so it takes no offers but those that were copied")
    terms.store_auction(connection, caller, made)
    try:
        for entry in entries:
            entry.store(connection)
    except ConcurrentChangeError:
        detail = "a provider's qualification changed meanwhile; retry"
        raise RequestError("unavailable", detail, headers={"Retry-After": "1"}) from None
    refused = [each for each in entries if each.left_out]
    for each in refused[:_MAX_PROVIDERS_NAMED]:
        notify(f"left out {each.left_out:,} of the offers of {each.provider!r}: {each.reasons[0]}")
    if others := len(refused[_MAX_PROVIDERS_NAMED:]):
        notify(f"left out offers of {others:,} more providers")
