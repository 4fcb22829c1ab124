"""Standing offers: how they enter each day's auction, and which days differ from them."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

import sqlalchemy as sa

from clearing.documents.offers import Offer, spelling_problems
from clearing.documents.upgrade import upgrade_offer_json
from freqclear.access.callers import SERVICE, Caller
from freqclear.db.database import now
from freqclear.db.outages import OUTAGES
from freqclear.db.paging import Page, PageRequest, page_by_key
from freqclear.db.schema import (
    auctions,
    events,
    personal_keys,
    providers,
    refusals,
    standing_offers,
)
from freqclear.errors import RequestError
from freqclear.files.errors import FileProblem, abbreviate_list
from freqclear.logs import log
from freqclear.market.alerts import RECENT
from freqclear.market.auctions import Auction, find_auction
from freqclear.market.delivery_days import Json, rename_periods
from freqclear.market.history import STANDING_OFFER_ACTIONS, record_event
from freqclear.market.offer_checks import BookChange, OfferChecker
from freqclear.market.offer_input import SubmittedOffer, read_json_offers
from freqclear.market.order_book import OFFER, ProviderBook, offer_not_found
from freqclear.market.schedule_documents import Refusal
from freqclear.settings import Settings

# MERGED: Reading standing offers, and finding the days that differ from them.
# MERGED:
# MERGED: A day differs where it refused some as it opened, or where they have been changed since.


MissedChange = Literal["withdrawn", "changed", "added"]

_OWN = standing_offers.c
_WHAT_THEY_HAVE: dict[MissedChange, str] = {
    "withdrawn": "still have {}",
    "changed": "keep their own version of {}",
    "added": "do not have {}",
}
_WHAT_TO_DO: dict[MissedChange, str] = {
    "withdrawn": "withdraw",
    "changed": "change",
    "added": "enter",
}


@dataclass(frozen=True)
class RefusedDays:
    """Days of one schedule that left out a provider's standing offers for the same reasons."""

    refusal: Refusal
    """That of the first day."""
    days: list[Auction]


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
        """Why, and what to do. The days' dates follow it."""
        have = _WHAT_THEY_HAVE[self.change].format(abbreviate_list(list(map(repr, self.offers))))
        them = "it" if len(self.offers) == 1 else "them"
        step = f"{_WHAT_TO_DO[self.change]} {them} in each day's auction, before its gate"
        if self.days[0].state != "open":
            step = f"their gates have closed, so only the operator can exclude {them}"
        return f"these days opened before the change, so they {have}; {step}"

    @property
    def notice(self) -> str:
        return f"{self.sentence}: {', '.join(str(day.delivery_date) for day in self.days)}"


def book_of(connection: sa.Connection, schedule_id: str, provider: str) -> dict[str, str]:
    """Each offer's JSON by its id. Not scoped to any caller."""
    query = standing_offers.select().filter_by(schedule=schedule_id, provider=provider)
    return {
        row.id: upgrade_offer_json(row.document) for row in connection.execute(query.order_by("id"))
    }


def entered_by_operator(connection: sa.Connection, schedule_id: str, provider: str) -> set[str]:
    """The ids of those of the provider's offers."""
    query = sa.select(standing_offers.c.id)
    query = query.filter_by(schedule=schedule_id, provider=provider, by_operator=True)
    return set(connection.scalars(query))


def providers_in(connection: sa.Connection, schedule_id: str) -> list[str]:
    query = sa.select(standing_offers.c.provider).filter_by(schedule=schedule_id).distinct()
    return list(connection.scalars(query.order_by(standing_offers.c.provider)))


def list_standing_offers(
    connection: sa.Connection,
    caller: Caller,
    schedule_id: str,
    wanted: PageRequest | None,
    provider: str | None = None,
) -> Page[str]:
    """Each offer's JSON, by provider and id."""
    query = sa.select(_OWN.document).where(_seen_by(caller, schedule_id, provider))
    page = page_by_key(connection, query, [_OWN.provider, _OWN.id], wanted)
    return Page([upgrade_offer_json(row.document) for row in page.items], page.next_cursor)


def seen_in(caller: Caller, schedule_id: str, provider: str | None) -> sa.Select[Any]:
    """The rows for `browse`: all that the caller may see, or those of one provider."""
    return standing_offers.select().where(_seen_by(caller, schedule_id, provider))


def find_standing_offer(
    connection: sa.Connection, caller: Caller, schedule_id: str, provider: str, offer_id: str
) -> Offer:
    """Another provider's offer gets the same answer as one that does not exist."""
    named = _seen_by(caller, schedule_id, provider) & (_OWN.id == offer_id)
    if (document := connection.scalar(sa.select(_OWN.document).where(named))) is None:
        raise offer_not_found(offer_id)
    return OFFER.validate_json(document)


def list_refusals(
    connection: sa.Connection, caller: Caller, wanted: PageRequest, schedule_id: str
) -> Page[Refusal]:
    """The latest day first."""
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
    """Every day that is open, the nearest gate first, and then those that closed lately.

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
    alike: dict[object, RefusedDays] = {}
    for each in sorted(found, key=lambda each: _urgency(days[each.auction])):
        key = each.schedule, each.provider, each.left_out, *each.reasons
        alike.setdefault(key, RefusedDays(each, [])).days.append(days[each.auction])
    return list(alike.values())


def find_unchanged_days(
    connection: sa.Connection,
    schedule_id: str,
    provider: str,
    changed_at: Mapping[str, datetime],
    book: Mapping[str, str],
) -> list[UnchangedDays]:
    """The days with no result yet that differ from changed offers. Not scoped to any caller.

    `changed_at` has when each offer was changed, and `book` the JSON of those that then stand.
    """
    alike: dict[object, UnchangedDays] = {}
    for day in _days_without_a_result(connection, schedule_id):
        missed = [id for id, time in changed_at.items() if time >= day.created_at]
        held = ProviderBook(connection, day.id, provider).where("id", missed)
        differing: dict[MissedChange, list[str]] = defaultdict(list)
        for id in sorted(missed):
            if id in held and held[id] != book.get(id):
                differing["changed" if id in book else "withdrawn"].append(id)
            elif id in book and id not in held and day.state == "open":
                differing["added"].append(id)
        for change, ids in differing.items():
            first = UnchangedDays(provider, change, tuple(ids), [])
            alike.setdefault((change, day.state, *ids), first).days.append(day)
    return sorted(alike.values(), key=lambda each: _urgency(each.days[0]))


def find_all_unchanged_days(
    connection: sa.Connection, caller: Caller, schedule_id: str, provider: str | None
) -> Iterator[UnchangedDays]:
    """The same for every change that the caller may see, or for one provider's."""
    if not (days := _days_without_a_result(connection, schedule_id)):
        return
    event = events.c
    query = sa.select(event.provider, event.offer, event.at).where(
        event.auction.is_(None),
        caller.sees(event.provider),
        event.provider == provider if provider else sa.true(),
        event.action.in_(STANDING_OFFER_ACTIONS),
        event.at >= min(day.created_at for day in days),
        event.document.startswith(f'{{"schedule": "{schedule_id}"'),
    )
    changed_at: dict[str, dict[str, datetime]] = defaultdict(dict)
    for row in connection.execute(query.order_by(event.number)):
        changed_at[row.provider][row.offer] = row.at
    for name in sorted(changed_at):
        book = book_of(connection, schedule_id, name)
        yield from find_unchanged_days(connection, schedule_id, name, changed_at[name], book)


def _days_without_a_result(connection: sa.Connection, schedule_id: str) -> list[Auction]:
    query = auctions.select().filter_by(schedule=schedule_id).order_by(auctions.c.date)
    rows = connection.execute(query.where(auctions.c.state.in_(["open", "closed"])))
    return list(map(Auction.of, rows))


def _urgency(day: Auction) -> tuple[bool, float]:
    """Open days sort first, by their gates. Closed ones follow, from the latest."""
    gate_s = day.gate_closure.timestamp() if day.gate_closure else float("inf")
    return (False, gate_s) if day.state == "open" else (True, -gate_s)


def _select_refusals(caller: Caller) -> sa.Select[str]:
    return sa.select(refusals.c.document).join(auctions).where(caller.sees(refusals.c.provider))


def _seen_by(caller: Caller, schedule_id: str, provider: str | None) -> sa.ColumnElement[bool]:
    is_named = sa.true() if provider is None else _OWN.provider == provider
    return (_OWN.schedule == schedule_id) & caller.sees(_OWN.provider) & is_named


# MERGED: Standing or copied offers enter a new auction under the checks that any submission meets.
# MERGED:
# MERGED: Each provider's are checked alone, so its faults can cost nobody else anything. An offer that fails
# MERGED: is left out, with all that its provider tied to it, and the rest go in.


# A check may name only the first offer that is at fault, and each round reads the whole book.
_MAX_ROUNDS = 10
_MAX_REASONS = 100


@dataclass(frozen=True)
class CarriedOffers:
    """One provider's offers, as a schedule or another auction has them."""

    provider: str
    offers: list[Json]
    by_operator: Set[str]
    """The ids of those that the operator entered."""
    originals: dict[str, str]
    """For each of the new auction's period ids, the one that these offers know it by."""
    sender: Caller
    """Who the history says entered them."""


def read_standing_offers(
    connection: sa.Connection, schedule_id: str, originals: dict[str, str]
) -> Iterator[CarriedOffers]:
    for provider in providers_in(connection, schedule_id):
        offers = list(map(json.loads, book_of(connection, schedule_id, provider).values()))
        by_operator = entered_by_operator(connection, schedule_id, provider)
        yield CarriedOffers(provider, offers, by_operator, originals, Caller("service", provider))


@dataclass(frozen=True)
class CheckedEntry:
    """One provider's, checked and ready to store."""

    auction: Auction
    provider: str
    change: BookChange | None
    left_out: int
    reasons: list[str]

    def store(self, connection: sa.Connection) -> None:
        """In a schedule's day, the provider is told of what was left out."""
        auction, provider = self.auction, self.provider
        if self.change:
            self.change.store(connection, SERVICE)
        if self.left_out and auction.schedule and auction.delivery_date:
            refusal = Refusal(
                schedule=auction.schedule,
                auction=auction.id,
                date=auction.delivery_date,
                provider=provider,
                entered=len(self.change.documents) if self.change else 0,
                left_out=self.left_out,
                reasons=self.reasons,
            )
            whose = {"auction": auction.id, "provider": provider}
            connection.execute(refusals.insert(), whose | {"document": refusal.model_dump_json()})
            record_event(
                connection,
                SERVICE,
                "standing_offers_refused",
                refusal.model_dump(mode="json"),
                auction=auction.id,
                provider=provider,
            )


@dataclass(frozen=True)
class Admission:
    """To an auction that is not stored yet. It writes nothing."""

    connection: sa.Connection
    settings: Settings
    auction: Auction

    def entry(self, book: CarriedOffers) -> CheckedEntry:
        reasons: list[str] = []
        change, wanted = None, len(book.offers)
        try:
            offers = rename_periods(book.offers, book.originals)
            wanted = len(offers)
            change = self._sifted(book, offers, reasons)
        except OUTAGES:
            raise
        except Exception:  # Whatever one book does to our code, the day must open.
            log.exception("cannot check a provider's offers", auction=self.auction.id)
            reasons.append("the service could not check them, so none entered")
        left_out = wanted - (len(change.documents) if change else 0)
        return CheckedEntry(self.auction, book.provider, change, left_out, reasons[:_MAX_REASONS])

    def _sifted(
        self, book: CarriedOffers, offers: list[Json], reasons: list[str]
    ) -> BookChange | None:
        if _is_shut_out(self.connection, book.provider):
            reasons.append("the provider's keys are revoked, so none entered")
            return None
        for _ in range(_MAX_ROUNDS):
            if not offers:
                return None
            try:
                return self._checked(book, offers)
            except RequestError as problem:
                faulty = {each.offer for each in problem.errors if each.offer is not None}
                reasons += list(map(str, problem.errors)) or [problem.detail]
            if not faulty:
                break
            tied = _find_linked_ids(faulty, offers) - faulty
            reasons += [f"offer {id!r}: it is tied to one that was left out" for id in sorted(tied)]
            offers = [
                each for each in offers if each["id"] not in faulty and each["id"] not in tied
            ]
        reasons.insert(0, "none entered, as they do not pass together")
        return None

    def _checked(self, book: CarriedOffers, offers: list[Json]) -> BookChange:
        read, auction = read_json_offers(list(offers), book.provider, self.settings), self.auction
        submitted = [
            SubmittedOffer(x.offer, by_operator=x.offer.id in book.by_operator) for x in read
        ]
        stored = [each.offer for each in read]
        target = OfferChecker(
            self.connection, book.sender, self.settings, auction, auction.created_at, stored
        )
        change = target.add(submitted)
        _require_whole_groups(stored)  # Last, as the first spelling's offers may not enter.
        return change


def _require_whole_groups(offers: list[Offer]) -> None:
    """A group that an earlier release stored under two spellings would sell one battery twice.

    Two spellings of an id join nothing, so those offers may enter.
    """
    split = [each for each in spelling_problems(offers) if each.field != "id"]
    if split:
        cause = "it would split its group in two"
        raise RequestError.listing(
            FileProblem(None, None, f"{cause}, as {each.message}", each.field, each.offer)
            for each in split
        )


def _is_shut_out(connection: sa.Connection, provider: str) -> bool:
    """It could not withdraw what entered in its name."""
    revoked = providers.select().filter_by(name=provider, key_hash=None)
    people = personal_keys.select().filter_by(provider=provider, revoked_at=None)
    return bool(connection.scalar(sa.select(revoked.exists() & ~people.exists())))


def _find_linked_ids(ids: set[str], offers: list[Json]) -> set[str]:
    """These, with their descendants and the rest of their baskets."""
    children, baskets = defaultdict(list), defaultdict(list)
    for each in offers:
        children[each.get("parent")].append(each["id"])
        baskets[each.get("together")].append(each["id"])
    basket_of = {id: name for name, members in baskets.items() if name for id in members}
    found, pending = set(), list(ids)
    while pending:
        if (id := pending.pop()) not in found:
            found.add(id)
            pending += children.pop(id, [])
            pending += baskets.pop(basket_of[id], []) if id in basket_of else []
    return found
