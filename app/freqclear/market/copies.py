"""Copying an auction, and making sure that a copy never buys the same day twice.

A copy of a schedule's day is that schedule's auction for its own date, and a schedule has only one
for each date that is not cancelled.

Of twins, which `overlaps` defines, only one may clear.
"""

import datetime as dt
import json
from collections import defaultdict
from dataclasses import replace

import sqlalchemy as sa

from clearing.documents.periods import in_time_order
from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.db import schema
from freqclear.db.database import now
from freqclear.db.schema import clearings
from freqclear.errors import RequestError
from freqclear.files.errors import Notify, abbreviate_list
from freqclear.files.json_documents import validate, validating
from freqclear.market.auction_documents import Copy
from freqclear.market.auctions import Auction, find_auction, find_schedule_day, lock_twins
from freqclear.market.book_changes import changed_meanwhile
from freqclear.market.clearings.records import Failure
from freqclear.market.delivery_days import (
    DayShift,
    Json,
    delivery_date,
    find_overlaps,
    wall_clock,
)
from freqclear.market.exclusions import market_json
from freqclear.market.history import OFFER_ACTIONS, ConcurrentChangeError
from freqclear.market.open_book import require_may_carry
from freqclear.market.order_book import OrderBook
from freqclear.market.overlaps import find_twins
from freqclear.market.schedules import Schedule, find_schedule
from freqclear.market.standing_offers import CarriedOffers, check_entry, read_standing_offers
from freqclear.market.terms import (
    draft_auction,
    read_new_auction,
    require_gate_ahead,
    store_auction,
)
from freqclear.settings import Settings

_BOOK_EDITS = *OFFER_ACTIONS, "exclusion_added"
_MAX_PROVIDERS_NAMED = 20


def copy_auction(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    source: Auction,
    wanted: Copy,
    notify: Notify,
) -> Auction:
    """Open a new auction with the source's terms, on the same delivery day or on another.

    Offers that could not be made today are left out, and `notify` is told why.
    """
    source.require_not_top_up()
    source_date = source.delivery_date or delivery_date(source.terms)
    date = wanted.date or source_date
    with validating({}):
        shift = DayShift.of_copy(source.terms, delivery_date(source.terms) + (date - source_date))
    if not shift.periods:
        raise RequestError.at("date", "the clocks skip all of the auction's periods on that day")
    schedule = find_schedule(connection, source.schedule, lock=True) if source.schedule else None
    if schedule:
        _require_date_free(find_schedule_day(connection, schedule.id, date), date)

    fields = wanted.model_dump(exclude_unset=True, exclude={"date", "with_offers"})
    fields.setdefault("name", source.terms.name.replace(str(source_date), str(date)))
    if "gate_closure" not in fields:
        shifted = _shift_gate(connection, source, date - source_date)
        gates = [each for each in (shifted, schedule and schedule.plan.gate_on(date)) if each]
        fields["gate_closure"] = _first_gate_ahead(source.terms, gates, notify)
    fields.setdefault("clear_at_gate", source.clear_at_gate and fields["gate_closure"] is not None)
    fields.setdefault("publish_book", source.publish_book)
    new, _ = read_new_auction(shift.terms() | fields, settings)
    copy = replace(draft_auction(new), original=source.original or source.id)
    if schedule:
        copy = replace(copy, schedule=schedule.id, delivery_date=date)

    lock_twins(connection, copy)
    if twin := next(find_twins(connection, copy), None):
        if source.state == "cancelled" and date == source_date:
            _require_date_free(twin, date)
        notify(f"auction {twin.id} buys the same for the same time, so only one of them can clear")
        copy = replace(copy, clear_at_gate=bool(wanted.clear_at_gate))
    if source.clear_at_gate and not copy.clear_at_gate:
        notify("this copy does not clear by itself")
    if date != source_date and any(any(each.held_mw.values()) for each in copy.terms.periods):
        notify("it relies on the same held_mw; change that if less is held on this day")

    carried: dict[str, CarriedOffers] = {}
    if wanted.with_offers:
        carried = _offers_in_auction(connection, caller, source, copy, shift.source_periods)
    if schedule and schedule.covers(date):
        carried = _offers_for_schedule_day(connection, caller, schedule, copy) | carried
        usual = schedule.plan.template.products
        if redefined := [x for x, own in copy.terms.products.items() if usual.get(x, own) != own]:
            names = abbreviate_list(redefined)
            notify(f"standing offers are for the schedule's own definition of {names}")
    _store_copy(connection, caller, settings, copy, [carried[x] for x in sorted(carried)], notify)
    return find_auction(connection, copy.id)


def _require_date_free(existing: Auction | None, date: dt.date) -> None:
    if existing:
        message = f"auction {existing.id} is already for {date}, and a day is bought only once"
        advice = "correct its result" if existing.state == "cleared" else "change or cancel it"
        raise RequestError.at("date", f"{message}; {advice}, or choose another date", "conflict")


def _first_gate_ahead(terms: Terms, gates: list[dt.datetime], notify: Notify) -> dt.datetime | None:
    gate = next((each for each in gates if each > now()), None)
    if gates and gate is None:
        notify(
            f"its gate would have closed at {terms.local(gates[0]):%Y-%m-%d %H:%M %Z}, "
            "which has passed, so it has none: set one, or it stays open until you clear it"
        )
    return gate


def _shift_gate(
    connection: sa.Connection, source: Auction, shift: dt.timedelta
) -> dt.datetime | None:
    """The source's announced gate, moved by whole days to the same time on the clock."""
    if (closure := _announced_gate(connection, source.id)) is None:
        return None
    zone = source.terms.local(closure).tzinfo
    return (wall_clock(source.terms, closure) + shift).replace(tzinfo=zone)


def _announced_gate(connection: sa.Connection, auction_id: str) -> dt.datetime | None:
    """The gate that providers were last told of. Closing early overwrites `gate_closure`."""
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
    connection: sa.Connection,
    caller: Caller,
    auction: Auction,
    copy: Auction,
    source_periods: dict[str, str],
) -> dict[str, CarriedOffers]:
    """Each provider's offers that are not excluded. One that withdrew them all has no offers."""
    offers: dict[str, list[Json]] = defaultdict(list)
    as_stored = market_json(connection, auction.id, auction.terms, shares={})
    for offer in json.loads(as_stored)["offers"]:
        offers[offer["provider"]].append(offer)
    if offers:
        require_may_carry(copy, from_published=auction.publish_book)
    book = OrderBook.of(auction)
    took_part = connection.scalars(sa.select(schema.usage.c.provider).filter_by(auction=auction.id))
    return {
        name: CarriedOffers(
            name, offers[name], book.read_operator_ids(connection, name), source_periods, caller
        )
        for name in {*offers, *took_part}
    }


def _offers_for_schedule_day(
    connection: sa.Connection, caller: Caller, schedule: Schedule, copy: Auction
) -> dict[str, CarriedOffers]:
    """The standing offers, or those that replaced them in a cancelled auction of the same day."""
    assert copy.delivery_date
    carried = {each.provider: each for each in read_standing_offers(connection, schedule.id, {})}
    if not carried:
        return {}
    require_may_carry(copy, from_published=schedule.plan.publish_book)
    shift = schedule.move_to(copy.delivery_date)
    matched = _match_periods(copy.terms, validate(Terms, shift.terms()))
    source_periods = {new: shift.source_periods[old] for new, old in matched.items()}
    carried = {name: replace(each, source_periods=source_periods) for name, each in carried.items()}
    events, days = schema.events.c, schema.auctions.c
    edited = (
        sa.select(days.number, days.id, events.provider)
        .join_from(schema.auctions, schema.events, events.auction == days.id)
        .where(days.schedule == schedule.id, days.date == copy.delivery_date)
        .where(events.action.in_(_BOOK_EDITS), events.actor != "service")
    )
    overridden_in = defaultdict(list)
    for row in connection.execute(edited.distinct().order_by(days.number)):
        overridden_in[row.id].append(row.provider)
    for auction_id, names in overridden_in.items():
        earlier = find_auction(connection, auction_id)
        matched = _match_periods(copy.terms, earlier.terms)
        overrides = _offers_in_auction(connection, caller, earlier, copy, matched)
        carried |= {x: overrides[x] for x in names if x in carried and x in overrides}
    return carried


def _match_periods(copied: Terms, offered: Terms) -> dict[str, str]:
    """For each of the copy's periods, the period of the `offered` terms that contains it."""
    overlaps = find_overlaps(copied.periods, in_time_order(offered.periods))
    if copied.currency != offered.currency or any(len(ids) != 1 for ids in overlaps.values()):
        raise RequestError(
            "conflict",
            "the schedule's offers for that day are for other periods or another currency; "
            "copy a day that has the schedule's present terms",
        )
    return {new: old for new, (old,) in overlaps.items()}


def _store_copy(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    copy: Auction,
    carried: list[CarriedOffers],
    notify: Notify,
) -> None:
    entries = [check_entry(connection, settings, copy, each) for each in carried]
    if copy.clear_at_gate and not any(each.change for each in entries):
        require_gate_ahead(copy.terms, copy.gate_closure)
    elif copy.gate_closure and copy.gate_closure <= now():
        notify("its gate has passed, so it takes no offers but those that were copied")
    store_auction(connection, caller, copy)
    try:
        for entry in entries:
            entry.store(connection)
    except ConcurrentChangeError:
        raise changed_meanwhile() from None
    refused = [each for each in entries if each.left_out]
    for each in refused[:_MAX_PROVIDERS_NAMED]:
        notify(f"left out {each.left_out:,} of the offers of {each.provider!r}: {each.reasons[0]}")
    if others := len(refused[_MAX_PROVIDERS_NAMED:]):
        notify(f"left out offers of {others:,} more providers")


# Twins


def explain_duplicate_purchase(connection: sa.Connection, auction: Auction) -> str | None:
    """Why the auction must not clear, if a twin has cleared or is clearing. Otherwise None."""
    lock_twins(connection, auction)
    not_failed = clearings.select().where(~clearings.c.indicative, clearings.c.state != "failed")
    for twin in find_twins(connection, auction):
        if connection.execute(not_failed.filter_by(auction=twin.id).limit(1)).first():
            return (
                f"auction {twin.id} {Failure.ALREADY_BOUGHT}, and a day is bought only "
                "once; cancel this auction, or to buy more, create one that is not a copy"
            )
    return None
