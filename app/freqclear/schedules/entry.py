"""Standing or copied offers enter a new auction under the checks that any submission meets.

Each provider's are checked alone, so its faults can cost nobody else anything. An offer that fails
is left out, with all that its provider tied to it, and the rest go in.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Set
from dataclasses import dataclass

import sqlalchemy as sa

from clearing.documents.checks import spelling_problems
from clearing.documents.offers import Offer
from freqclear.access.callers import SERVICE, Caller
from freqclear.auctions.gate import Auction
from freqclear.auctions.moves import Json, renamed
from freqclear.files.errors import FileProblem
from freqclear.history.events import record
from freqclear.logs import log
from freqclear.offers.book import Change, OrderBook
from freqclear.offers.reading import Submitted, from_json
from freqclear.problems import Problem
from freqclear.schedules import standing
from freqclear.schedules.documents import Refusal
from freqclear.settings import Settings
from freqclear.store.outages import OUTAGES
from freqclear.store.schema import personal_keys, providers, refusals

# A check may name only the first offer that is at fault, and each round reads the whole book.
_MOST_ROUNDS = 10
_MOST_REASONS = 100


@dataclass(frozen=True)
class Book:
    """One provider's offers, as a schedule or another auction has them."""

    provider: str
    offers: list[Json]
    by_operator: Set[str]
    """The ids of those that the operator entered."""
    originals: dict[str, str]
    """For each of the new auction's period ids, the one that these offers know it by."""
    sender: Caller
    """Who the history says entered them."""


def standing_books(
    connection: sa.Connection, schedule_id: str, originals: dict[str, str]
) -> Iterator[Book]:
    for provider in standing.providers_in(connection, schedule_id):
        offers = list(map(json.loads, standing.book_of(connection, schedule_id, provider).values()))
        by_operator = standing.entered_by_operator(connection, schedule_id, provider)
        yield Book(provider, offers, by_operator, originals, Caller("service", provider))


@dataclass(frozen=True)
class Entry:
    """One provider's, checked and ready to store."""

    auction: Auction
    provider: str
    change: Change | None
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
            record(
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

    def entry(self, book: Book) -> Entry:
        reasons: list[str] = []
        change, wanted = None, len(book.offers)
        try:
            offers = renamed(book.offers, book.originals)
            wanted = len(offers)
            change = self._sifted(book, offers, reasons)
        except OUTAGES:
            raise
        except Exception:  # Whatever one book does to our code, the day must open.
            log.exception("cannot check a provider's offers", auction=self.auction.id)
            reasons.append("the service could not check them, so none entered")
        left_out = wanted - (len(change.documents) if change else 0)
        return Entry(self.auction, book.provider, change, left_out, reasons[:_MOST_REASONS])

    def _sifted(self, book: Book, offers: list[Json], reasons: list[str]) -> Change | None:
        if _is_shut_out(self.connection, book.provider):
            reasons.append("the provider's keys are revoked, so none entered")
            return None
        for _ in range(_MOST_ROUNDS):
            if not offers:
                return None
            try:
                return self._checked(book, offers)
            except Problem as problem:
                faulty = {each.offer for each in problem.errors if each.offer is not None}
                reasons += list(map(str, problem.errors)) or [problem.detail]
            if not faulty:
                break
            tied = _tied_to(faulty, offers) - faulty
            reasons += [f"offer {id!r}: it is tied to one that was left out" for id in sorted(tied)]
            offers = [
                each for each in offers if each["id"] not in faulty and each["id"] not in tied
            ]
        reasons.insert(0, "none entered, as they do not pass together")
        return None

    def _checked(self, book: Book, offers: list[Json]) -> Change:
        read, auction = from_json(list(offers), book.provider, self.settings), self.auction
        submitted = [Submitted(x.offer, by_operator=x.offer.id in book.by_operator) for x in read]
        stored = [each.offer for each in read]
        target = OrderBook(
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
        raise Problem.listing(
            FileProblem(None, None, f"{cause}, as {each.message}", each.field, each.offer)
            for each in split
        )


def _is_shut_out(connection: sa.Connection, provider: str) -> bool:
    """It could not withdraw what entered in its name."""
    revoked = providers.select().filter_by(name=provider, key_hash=None)
    people = personal_keys.select().filter_by(provider=provider, revoked_at=None)
    return bool(connection.scalar(sa.select(revoked.exists() & ~people.exists())))


def _tied_to(ids: set[str], offers: list[Json]) -> set[str]:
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
