"""Standing offers enter a new auction under the checks that any submission meets.

Each provider's are checked alone, so its faults can cost nobody else anything. An offer that fails
is left out, with all that its provider tied to it, and the rest go in.
"""

import json
from collections import defaultdict
from dataclasses import dataclass

import sqlalchemy as sa

from freqclear.access.callers import SERVICE, Caller
from freqclear.auctions.gate import Auction
from freqclear.auctions.moves import Json, renamed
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
class Entry:
    """One provider's, checked and ready to store."""

    change: Change | None
    refusal: Refusal | None

    def store(self, connection: sa.Connection) -> None:
        if self.change:
            self.change.store(connection, SERVICE)
        if self.refusal:
            whose = {"auction": self.refusal.auction, "provider": self.refusal.provider}
            connection.execute(
                refusals.insert(), whose | {"document": self.refusal.model_dump_json()}
            )
            record(
                connection,
                SERVICE,
                "standing_offers_refused",
                self.refusal.model_dump(mode="json"),
                auction=self.refusal.auction,
                provider=self.refusal.provider,
            )


@dataclass(frozen=True)
class Admission:
    """To an auction that is not stored yet. It writes nothing."""

    connection: sa.Connection
    settings: Settings
    schedule_id: str
    auction: Auction
    originals: dict[str, str]
    """For each of the auction's period ids, the one that standing offers know it by."""

    def entries(self) -> list[Entry]:
        return list(map(self._entry, standing.providers_in(self.connection, self.schedule_id)))

    def _entry(self, provider: str) -> Entry:
        book = standing.book_of(self.connection, self.schedule_id, provider)
        reasons: list[str] = []
        change, wanted = None, len(book)
        try:
            offers = renamed(map(json.loads, book.values()), self.originals)
            wanted = len(offers)
            change = self._sifted(provider, offers, reasons)
        except OUTAGES:
            raise
        except Exception:  # Whatever one book does to our code, the day must open.
            log.exception("cannot check standing offers", auction=self.auction.id)
            reasons.append("the service could not check them, so none entered")
        entered = len(change.documents) if change else 0
        if entered == wanted:
            return Entry(change, None)
        assert self.auction.delivery_date
        refusal = Refusal(
            schedule=self.schedule_id,
            auction=self.auction.id,
            date=self.auction.delivery_date,
            provider=provider,
            entered=entered,
            left_out=wanted - entered,
            reasons=reasons[:_MOST_REASONS],
        )
        return Entry(change, refusal)

    def _sifted(self, provider: str, offers: list[Json], reasons: list[str]) -> Change | None:
        if _is_shut_out(self.connection, provider):
            reasons.append("the provider's keys are revoked, so none entered")
            return None
        for _ in range(_MOST_ROUNDS):
            if not offers:
                return None
            try:
                return self._checked(provider, offers)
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

    def _checked(self, provider: str, offers: list[Json]) -> Change:
        read = from_json(list(offers), provider, self.settings)
        on_behalf, auction = Caller("service", provider), self.auction
        book = OrderBook(self.connection, on_behalf, self.settings, auction, auction.created_at)
        operators = standing.entered_by_operator(self.connection, self.schedule_id, provider)
        return book.add([Submitted(x.offer, by_operator=x.offer.id in operators) for x in read])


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
