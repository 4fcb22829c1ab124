"""Reading standing offers, and finding the days that differ from them.

A day differs where it refused some as it opened, or where they have been changed since.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

import sqlalchemy as sa

from clearing.documents.offers import Offer
from freqclear.access.callers import Caller
from freqclear.auctions import gate
from freqclear.auctions.gate import Auction
from freqclear.files.notices import listed
from freqclear.history.events import OF_STANDING_OFFERS
from freqclear.offers.stored import OFFER, StoredBook, missing
from freqclear.schedules.alerts import RECENT
from freqclear.schedules.documents import Refusal
from freqclear.store.database import now
from freqclear.store.paging import Page, Slice, page_by_key
from freqclear.store.schema import auctions, events, refusals, standing_offers

Change = Literal["withdrawn", "changed", "added"]

_OWN = standing_offers.c
_WHAT_THEY_HAVE: dict[Change, str] = {
    "withdrawn": "still have {}",
    "changed": "keep their own version of {}",
    "added": "do not have {}",
}
_WHAT_TO_DO: dict[Change, str] = {"withdrawn": "withdraw", "changed": "change", "added": "enter"}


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
    change: Change
    offers: tuple[str, ...]
    days: list[Auction]
    """By date. Their gates are all open, or all closed."""

    @property
    def sentence(self) -> str:
        """Why, and what to do. The days' dates follow it."""
        have = _WHAT_THEY_HAVE[self.change].format(listed(list(map(repr, self.offers))))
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
    return {row.id: row.document for row in connection.execute(query.order_by("id"))}


def entered_by_operator(connection: sa.Connection, schedule_id: str, provider: str) -> set[str]:
    """The ids of those of the provider's offers."""
    query = sa.select(standing_offers.c.id)
    query = query.filter_by(schedule=schedule_id, provider=provider, by_operator=True)
    return set(connection.scalars(query))


def providers_in(connection: sa.Connection, schedule_id: str) -> list[str]:
    query = sa.select(standing_offers.c.provider).filter_by(schedule=schedule_id).distinct()
    return list(connection.scalars(query.order_by(standing_offers.c.provider)))


def listing(
    connection: sa.Connection,
    caller: Caller,
    schedule_id: str,
    wanted: Slice | None,
    provider: str | None = None,
) -> Page[str]:
    """Each offer's JSON, by provider and id."""
    query = sa.select(_OWN.document).where(_seen_by(caller, schedule_id, provider))
    page = page_by_key(connection, query, [_OWN.provider, _OWN.id], wanted)
    return Page([row.document for row in page.items], page.next_cursor)


def seen_in(caller: Caller, schedule_id: str, provider: str | None) -> sa.Select[Any]:
    """The rows for `browse`: all that the caller may see, or those of one provider."""
    return standing_offers.select().where(_seen_by(caller, schedule_id, provider))


def find(
    connection: sa.Connection, caller: Caller, schedule_id: str, provider: str, offer_id: str
) -> Offer:
    """Another provider's offer gets the same answer as one that does not exist."""
    named = _seen_by(caller, schedule_id, provider) & (_OWN.id == offer_id)
    if (document := connection.scalar(sa.select(_OWN.document).where(named))) is None:
        raise missing(offer_id)
    return OFFER.validate_json(document)


def refused(
    connection: sa.Connection, caller: Caller, wanted: Slice, schedule_id: str
) -> Page[Refusal]:
    """The latest day first."""
    query = _refusals(caller).where(auctions.c.schedule == schedule_id)
    page = page_by_key(connection, query, [-auctions.c.number, refusals.c.provider], wanted)
    return Page([Refusal.model_validate_json(row.document) for row in page.items], page.next_cursor)


def refused_days(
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
    query = _refusals(caller).where(
        day.id == auction_id if auction_id else is_recent & (day.state != "cancelled"),
        day.schedule == schedule_id if schedule_id else sa.true(),
    )
    documents = connection.scalars(query.order_by(refusals.c.provider))
    found = list(map(Refusal.model_validate_json, documents))
    days = {id: gate.find(connection, id) for id in {each.auction for each in found}}
    alike: dict[object, RefusedDays] = {}
    for each in sorted(found, key=lambda each: _urgency(days[each.auction])):
        key = each.schedule, each.provider, each.left_out, *each.reasons
        alike.setdefault(key, RefusedDays(each, [])).days.append(days[each.auction])
    return list(alike.values())


def unchanged_days(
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
        held = StoredBook(connection, day.id, provider).where("id", missed)
        differing: dict[Change, list[str]] = defaultdict(list)
        for id in sorted(missed):
            if id in held and held[id] != book.get(id):
                differing["changed" if id in book else "withdrawn"].append(id)
            elif id in book and id not in held and day.state == "open":
                differing["added"].append(id)
        for change, ids in differing.items():
            first = UnchangedDays(provider, change, tuple(ids), [])
            alike.setdefault((change, day.state, *ids), first).days.append(day)
    return sorted(alike.values(), key=lambda each: _urgency(each.days[0]))


def all_unchanged_days(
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
        event.action.in_(OF_STANDING_OFFERS),
        event.at >= min(day.created_at for day in days),
        event.document.startswith(f'{{"schedule": "{schedule_id}"'),
    )
    changed_at: dict[str, dict[str, datetime]] = defaultdict(dict)
    for row in connection.execute(query.order_by(event.number)):
        changed_at[row.provider][row.offer] = row.at
    for name in sorted(changed_at):
        book = book_of(connection, schedule_id, name)
        yield from unchanged_days(connection, schedule_id, name, changed_at[name], book)


def _days_without_a_result(connection: sa.Connection, schedule_id: str) -> list[Auction]:
    query = auctions.select().filter_by(schedule=schedule_id).order_by(auctions.c.date)
    rows = connection.execute(query.where(auctions.c.state.in_(["open", "closed"])))
    return list(map(Auction.of, rows))


def _urgency(day: Auction) -> tuple[bool, float]:
    """Open days sort first, by their gates. Closed ones follow, from the latest."""
    gate_s = day.gate_closure.timestamp() if day.gate_closure else float("inf")
    return (False, gate_s) if day.state == "open" else (True, -gate_s)


def _refusals(caller: Caller) -> sa.Select[str]:
    return sa.select(refusals.c.document).join(auctions).where(caller.sees(refusals.c.provider))


def _seen_by(caller: Caller, schedule_id: str, provider: str | None) -> sa.ColumnElement[bool]:
    is_named = sa.true() if provider is None else _OWN.provider == provider
    return (_OWN.schedule == schedule_id) & caller.sees(_OWN.provider) & is_named
