"""Standing offers: a schedule's order book, which enters each auction that the schedule opens.

This module checks amendments to that book, carries offers into a new auction, and finds the days
that differ from the book. A day differs if it refused some offers as it opened, or if they have
been changed since.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal

import sqlalchemy as sa

from clearing.documents.offers import Offer, spelling_problems
from freqclear.access.callers import SERVICE, Caller
from freqclear.db.database import now
from freqclear.db.failures import DATABASE_FAILURES
from freqclear.db.paging import Page, PageRequest, page_by_key
from freqclear.db.schema import auctions, events, personal_keys, providers, refusals
from freqclear.errors import RequestError
from freqclear.files.errors import FileProblem, abbreviate_list
from freqclear.logs import log
from freqclear.market.alerts import RECENT, find_opening_failure
from freqclear.market.auctions import Auction, find_auction
from freqclear.market.book_changes import BookChange
from freqclear.market.delivery_days import Json, rename_periods
from freqclear.market.history import ConcurrentChangeError, record_event
from freqclear.market.offer_checks import Amendment, check_amendment, find_orphan_problems
from freqclear.market.offer_input import (
    SubmittedOffer,
    collect_faults,
    find_duplicate_problems,
    read_json_offers,
)
from freqclear.market.order_book import (
    OfferIndex,
    OfferLinks,
    OrderBook,
    ProviderChange,
    parse_offers,
)
from freqclear.market.schedule_documents import Refusal
from freqclear.market.schedules import Schedule, find_schedule
from freqclear.settings import Settings

# A check may name only the first offer that is at fault, and each round checks all the rest again.
_MAX_ROUNDS = 10
_MAX_REASONS = 100

# Amending standing offers


def check_standing_amendment(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    schedule: Schedule,
    amendment: Amendment,
) -> BookChange:
    """Check an amendment to one provider's standing offers. Nothing is written.

    All the offers that would then stand are checked, as if they were sent to an empty auction of
    an ordinary day. A withdrawal skips that, as it must work even if the rest no longer pass.
    """
    book, provider = OrderBook.of(schedule), amendment.choose_provider(caller)
    terms, submitted = schedule.ordinary_day, amendment.offers
    version = book.read_version(connection, provider)
    stored = book.read_documents(connection, provider)
    removed = amendment.pick_removed(stored)
    kept_documents = {id: document for id, document in stored.items() if id not in removed}
    kept, new = parse_offers(kept_documents.values()), [each.offer for each in submitted]

    if duplicates := list(find_duplicate_problems(terms, submitted, lambda: kept_documents)):
        raise RequestError.listing([*duplicates, *collect_faults(submitted)])
    children = [offer for offer in kept if offer.parent_id in removed]
    if orphans := list(find_orphan_problems(terms, children, new)):
        raise RequestError.listing(orphans, "invalid" if new else "conflict")

    at = now()
    entered = ((offer, caller.is_operator) for offer in new)
    part = ProviderChange(book, version, caller, at, removed, entered)
    if new:
        # An offer stays the operator's, or the provider's, until the other one changes it.
        by_operator = book.read_operator_ids(connection, provider).difference(part.changed_ids)
        by_operator.update(part.changed_ids if caller.is_operator else ())
        all_offers = [
            replace(each, by_operator=each.offer.id in by_operator)
            for each in (*map(SubmittedOffer, kept), *submitted)
        ]
        whole_book = Amendment(all_offers, provider, replaces_all=True)
        trial, earlier = schedule.require_not_ended().trial, kept + parse_offers(removed.values())
        check_amendment(connection, caller, settings, trial, whole_book, at, earlier, is_trial=True)

    changed_at = dict.fromkeys(part.changed_ids, at)
    missed = _compare_with_days(connection, schedule.id, provider, changed_at, part.new)
    new_names = [provider] if new and not stored and caller.is_operator else []
    return BookChange(schedule, at, new, [part], new_names, missed_days=[x.notice for x in missed])


def lock_unchanged_schedule(connection: sa.Connection, checked: Schedule) -> None:
    """Take the schedule's lock, before storing a change that was checked against `checked`.

    A day gets exactly the offers that stood when it fell due, so none may change until it is open.
    Otherwise an offer could enter a day after its withdrawal was signed for, or be changed with
    hindsight for a day whose gate passed in an outage.
    """
    schedule = find_schedule(connection, checked.id, lock=True)
    if (schedule.plan_json, schedule.next_date) != (checked.plan_json, checked.next_date):
        raise ConcurrentChangeError
    if schedule.is_due:
        detail = f"the schedule is opening {schedule.next_date} with the offers that stand; retry"
        if find_opening_failure(connection, schedule):
            detail = (
                f"the schedule could not open {schedule.next_date}, and its standing offers cannot "
                "change until the operator has mended or paused it"
            )
        raise RequestError("unavailable", detail, headers={"Retry-After": "2"})


# Carrying standing or copied offers into a new auction


@dataclass(frozen=True)
class CarriedOffers:
    """One provider's offers, as a schedule or another auction has them."""

    provider: str
    offers: list[Json]
    by_operator: Set[str]
    """The ids of the offers that the operator entered."""
    source_periods: dict[str, str]
    """For each of the new auction's period ids, the id that these offers know it by."""
    sender: Caller
    """Who the history says entered them."""


def read_standing_offers(
    connection: sa.Connection, schedule_id: str, source_periods: dict[str, str]
) -> Iterator[CarriedOffers]:
    book = OrderBook.of_schedule(schedule_id)
    for provider in book.list_providers(connection):
        offers = list(map(json.loads, book.read_documents(connection, provider).values()))
        by_operator = book.read_operator_ids(connection, provider)
        sender = Caller("service", provider)
        yield CarriedOffers(provider, offers, by_operator, source_periods, sender)


@dataclass(frozen=True)
class CheckedEntry:
    """The carried offers of one provider that may enter an auction, and why the rest may not."""

    auction: Auction
    provider: str
    change: BookChange | None
    left_out: int
    reasons: list[str]

    def store(self, connection: sa.Connection) -> None:
        """Enter the offers. In a schedule's day, also tell the provider what was left out."""
        auction = self.auction
        if self.change:
            self.change.store(connection, SERVICE)
        if self.left_out and auction.schedule and auction.delivery_date:
            refusal = Refusal(
                schedule=auction.schedule,
                auction=auction.id,
                date=auction.delivery_date,
                provider=self.provider,
                entered=len(self.change.offers) if self.change else 0,
                left_out=self.left_out,
                reasons=self.reasons,
            )
            chain = {"auction": auction.id, "provider": self.provider}
            connection.execute(refusals.insert(), chain | {"document": refusal.model_dump_json()})
            record_event(
                connection,
                SERVICE,
                "standing_offers_refused",
                refusal.model_dump(mode="json"),
                auction=auction.id,
                provider=self.provider,
            )


def check_entry(
    connection: sa.Connection, settings: Settings, auction: Auction, carried: CarriedOffers
) -> CheckedEntry:
    """Check carried offers for an auction that is not stored yet, as any submission is checked.

    Each provider is checked alone, so its faults cost nobody else anything. An offer that fails is
    left out with all that is linked to it, and the rest enter.
    """
    reasons: list[str] = []
    change, offers = None, carried.offers
    try:
        offers = rename_periods(offers, carried.source_periods)
        if _has_no_key(connection, carried.provider):
            reasons.append("the provider's keys are revoked, so none entered")
        else:
            moved = replace(carried, offers=offers)
            change = _drop_offers_until_valid(connection, settings, auction, moved, reasons)
    except DATABASE_FAILURES:
        raise
    except Exception:  # The day must open, even if one provider's offers hit a bug.
        log.exception("cannot check a provider's offers", auction=auction.id)
        reasons.append("the service could not check them, so none entered")
    left_out = len(offers) - (len(change.offers) if change else 0)
    return CheckedEntry(auction, carried.provider, change, left_out, reasons[:_MAX_REASONS])


def _has_no_key(connection: sa.Connection, provider: str) -> bool:
    """Such a provider could not withdraw the offers that entered in its name."""
    revoked = providers.select().filter_by(name=provider, key_hash=None)
    people = personal_keys.select().filter_by(provider=provider, revoked_at=None)
    return bool(connection.scalar(sa.select(revoked.exists() & ~people.exists())))


def _drop_offers_until_valid(
    connection: sa.Connection,
    settings: Settings,
    auction: Auction,
    carried: CarriedOffers,
    reasons: list[str],
) -> BookChange | None:
    """The change that enters the offers that pass. Why the others do not is added to `reasons`."""

    def check(documents: list[Json]) -> BookChange:
        offers = [x.offer for x in read_json_offers(list(documents), carried.provider, settings)]
        marked = [SubmittedOffer(x, by_operator=x.id in carried.by_operator) for x in offers]
        change = check_amendment(
            connection, carried.sender, settings, auction, Amendment(marked), at, offers
        )
        _require_whole_groups(offers)  # Last, as the first spelling's offers may not enter.
        return change

    remaining, at = carried.offers, auction.created_at
    for _ in range(_MAX_ROUNDS):
        if not remaining:
            return None
        try:
            return check(remaining)
        except RequestError as refusal:
            faulty = {each.offer for each in refusal.errors if each.offer is not None}
            reasons += list(map(str, refusal.errors)) or [refusal.detail]
        if not faulty:
            break
        links = OfferLinks((x["id"], x.get("parent"), x.get("together")) for x in remaining)
        dropped = links.with_dependants(faulty)
        for id in sorted(dropped - faulty):
            reasons.append(f"offer {id!r}: it is tied to one that was left out")
        remaining = [each for each in remaining if each["id"] not in dropped]
    reasons.insert(0, "none entered, as they do not pass together")
    return None


def _require_whole_groups(offers: list[Offer]) -> None:
    """A group that an earlier release stored under two spellings would sell one battery twice.

    Two spellings of an id link nothing, so those offers may enter.
    """
    if split := [each for each in spelling_problems(offers) if each.field != "id"]:
        cause = "it would split its group in two"
        raise RequestError.listing(
            FileProblem(None, None, f"{cause}, as {each.message}", each.field, each.offer)
            for each in split
        )


# Days that refused standing offers


@dataclass(frozen=True)
class RefusedDays:
    """Days of one schedule that left out a provider's standing offers for the same reasons."""

    refusal: Refusal
    """That of the first day."""
    days: list[Auction]


def list_refusals(
    connection: sa.Connection, caller: Caller, wanted: PageRequest, schedule_id: str
) -> Page[Refusal]:
    """A schedule's refusals, the latest day first."""
    query = _select_refusals(caller).where(auctions.c.schedule == schedule_id)
    page = page_by_key(connection, query, [-auctions.c.number, refusals.c.provider], wanted)
    return Page([Refusal.model_validate_json(row.document) for row in page.items], page.next_cursor)


def find_refused_days(
    connection: sa.Connection,
    caller: Caller,
    *,
    schedule_id: str | None = None,
    auction_id: str | None = None,
) -> list[RefusedDays]:
    """The open days with refusals, the nearest gate first, and then those that closed lately.

    With `auction_id`, that day alone, however old it is.
    """
    day = auctions.c
    is_recent = (day.gate_closure > now() - RECENT) | day.gate_closure.is_(None)
    query = _select_refusals(caller).where(
        day.id == auction_id if auction_id else is_recent & (day.state != "cancelled"),
        day.schedule == schedule_id if schedule_id else sa.true(),
    )
    documents = connection.scalars(query.order_by(refusals.c.provider))
    found = list(map(Refusal.model_validate_json, documents))
    days = {id: find_auction(connection, id) for id in {each.auction for each in found}}
    groups: dict[object, RefusedDays] = {}
    for each in sorted(found, key=lambda each: _urgency(days[each.auction])):
        key = each.schedule, each.provider, each.left_out, *each.reasons
        groups.setdefault(key, RefusedDays(each, [])).days.append(days[each.auction])
    return list(groups.values())


def _select_refusals(caller: Caller) -> sa.Select[str]:
    return sa.select(refusals.c.document).join(auctions).where(caller.sees(refusals.c.provider))


def _urgency(day: Auction) -> tuple[bool, float]:
    """Open days sort first, by their gates. Closed ones follow, from the latest."""
    gate_s = day.gate_closure.timestamp() if day.gate_closure else float("inf")
    return (False, gate_s) if day.state == "open" else (True, -gate_s)


# Days that opened before a change to standing offers

MissedChange = Literal["withdrawn", "changed", "added"]

_STATE_AND_REMEDY: dict[MissedChange, tuple[str, str]] = {
    "withdrawn": ("still have", "withdraw"),
    "changed": ("keep their own version of", "change"),
    "added": ("do not have", "enter"),
}


@dataclass(frozen=True)
class UnchangedDays:
    """Days that opened before a change to some standing offers, and so did not get it."""

    provider: str
    change: MissedChange
    offers: tuple[str, ...]
    days: list[Auction]
    """By date. Their gates are all open, or all closed."""

    @property
    def sentence(self) -> str:
        """What happened, and what to do. The days' dates follow it."""
        state, remedy = _STATE_AND_REMEDY[self.change]
        ids = abbreviate_list(list(map(repr, self.offers)))
        them = "it" if len(self.offers) == 1 else "them"
        step = f"{remedy} {them} in each day's auction, before its gate"
        if self.days[0].state != "open":
            step = f"their gates have closed, so only the operator can exclude {them}"
        return f"these days opened before the change, so they {state} {ids}; {step}"

    @property
    def notice(self) -> str:
        return f"{self.sentence}: {', '.join(str(day.delivery_date) for day in self.days)}"


def find_unchanged_days(
    connection: sa.Connection, caller: Caller, schedule_id: str, provider: str | None
) -> Iterator[UnchangedDays]:
    """The days with no result yet that missed a change, among those that the caller may see."""
    if not (days := _list_uncleared_days(connection, schedule_id)):
        return
    book = OrderBook.of_schedule(schedule_id)
    query = book.select_events().where(
        caller.sees(events.c.provider),
        events.c.provider == provider if provider else sa.true(),
        events.c.at >= min(day.created_at for day in days),
    )
    changed_at: dict[str, dict[str, datetime]] = defaultdict(dict)
    for event in connection.execute(query):
        changed_at[event.provider][event.offer] = event.at
    for name in sorted(changed_at):
        standing = book.read_documents(connection, name)
        yield from _compare_with_days(connection, schedule_id, name, changed_at[name], standing)


def _compare_with_days(
    connection: sa.Connection,
    schedule_id: str,
    provider: str,
    changed_at: Mapping[str, datetime],
    standing: Mapping[str, str],
) -> list[UnchangedDays]:
    """`changed_at` has when each offer was changed, and `standing` the JSON of those that stand."""
    groups: dict[object, UnchangedDays] = {}
    for day in _list_uncleared_days(connection, schedule_id):
        missed = [id for id, time in changed_at.items() if time >= day.created_at]
        in_day = OfferIndex(connection, day.id, provider).find("id", missed)
        differing: dict[MissedChange, list[str]] = defaultdict(list)
        for id in sorted(missed):
            if id in in_day and in_day[id] != standing.get(id):
                differing["changed" if id in standing else "withdrawn"].append(id)
            elif id in standing and id not in in_day and day.state == "open":
                differing["added"].append(id)
        for change, ids in differing.items():
            first = UnchangedDays(provider, change, tuple(ids), [])
            groups.setdefault((change, day.state, *ids), first).days.append(day)
    return sorted(groups.values(), key=lambda each: _urgency(each.days[0]))


def _list_uncleared_days(connection: sa.Connection, schedule_id: str) -> list[Auction]:
    query = auctions.select().filter_by(schedule=schedule_id).order_by(auctions.c.date)
    rows = connection.execute(query.where(auctions.c.state.in_(["open", "closed"])))
    return list(map(Auction.of, rows))
