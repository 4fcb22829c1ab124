"""The sealed order book: the offers of an auction, or the standing offers of a schedule.

Offers are stored as JSON text, and are parsed only where they are needed. This module reads and
writes them. `offer_checks` decides whether a change is allowed, and `actions.offers` follows a
request from its arrival to its receipt.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby, pairwise
from operator import itemgetter
from typing import Any, Literal, Self, get_args

import sqlalchemy as sa
from pydantic import TypeAdapter
from pydantic_core import from_json

from clearing.documents.names import name_key
from clearing.documents.offers import PROVIDER_NAME_FIELDS, Offer
from clearing.documents.terms import Terms
from clearing.documents.upgrade import upgrade_offer_json
from freqclear.access.callers import Caller
from freqclear.access.throttling import with_checkpoints
from freqclear.db import schema
from freqclear.db.database import insert_many, query_sized
from freqclear.db.paging import Page, PageRequest, cursor_key, page_by_key, page_of
from freqclear.errors import RequestError
from freqclear.files.offer_ids import in_natural_order
from freqclear.market.auctions import Auction, find_auction
from freqclear.market.history import (
    OFFER_ACTIONS,
    STANDING_OFFER_ACTIONS,
    Action,
    ChainHead,
    PendingEvents,
    append_events,
    read_head,
)
from freqclear.market.schedules import Schedule, find_schedule

OFFER: TypeAdapter[Offer] = TypeAdapter(Offer)

BookOwner = Auction | Schedule
LinkColumn = Literal["id", "parent", "exclusive_group", "shared_capacity"]

_COPIED_COLUMNS = "kind", *get_args(LinkColumn)
_NAME_KEY_COLUMNS = {field: f"{field}_key" for field in PROVIDER_NAME_FIELDS}


def dump_offer(offer: Offer) -> str:
    """The offer's JSON, as the order book stores it. A qualification holds its `counted_share`."""
    if any(each.counted_share != 1 for each in offer.responses_by_path().values()):
        offer = offer.model_copy(deep=True)
        for response in offer.responses_by_path().values():
            response.counted_share = 1.0
    return offer.model_dump_json(exclude_none=True)


def parse_offers(documents: Iterable[str]) -> list[Offer]:
    return list(map(OFFER.validate_json, documents))


def offer_not_found(offer_id: str) -> RequestError:
    return RequestError("not-found", f"there is no offer {offer_id!r}")


def terms_of(owner: BookOwner) -> Terms:
    """The terms that the owner's offers are written against."""
    return owner.ordinary_day if isinstance(owner, Schedule) else owner.as_stated.terms


@dataclass(frozen=True)
class OrderBook:
    """The offers that one auction or one schedule owns.

    Only the methods that take a `caller` hide other providers' offers.
    """

    owner_id: str
    is_standing: bool = False
    """True if the owner is a schedule."""
    is_public: bool = False
    """True if every caller sees every offer. Only `open_book` sets it."""

    @classmethod
    def of_auction(cls, auction_id: str) -> Self:
        return cls(auction_id)

    @classmethod
    def of_schedule(cls, schedule_id: str) -> Self:
        return cls(schedule_id, is_standing=True)

    @classmethod
    def of(cls, owner: BookOwner) -> Self:
        return cls(owner.id, is_standing=isinstance(owner, Schedule))

    def find_owner(self, connection: sa.Connection) -> BookOwner:
        return (find_schedule if self.is_standing else find_auction)(connection, self.owner_id)

    # Where its offers and its events are stored

    @property
    def table(self) -> sa.Table:
        return schema.standing_offers if self.is_standing else schema.offers

    @property
    def owner_key(self) -> dict[str, str]:
        return {"schedule" if self.is_standing else "auction": self.owner_id}

    @property
    def chain_auction(self) -> str:
        """The auction of its chains of events. Standing offers use their provider's own chain."""
        return "" if self.is_standing else self.owner_id

    @property
    def actions(self) -> tuple[Action, ...]:
        """The history's actions for a submission, a replacement and a withdrawal, in that order."""
        return STANDING_OFFER_ACTIONS if self.is_standing else OFFER_ACTIONS

    def read_version(self, connection: sa.Connection, provider: str) -> ChainHead:
        """The head of the provider's chain, which moves with every change to its offers."""
        return read_head(connection, self.chain_auction, provider)

    def select_events(self) -> sa.Select[Any]:
        """The events that changed its offers, oldest first, without their documents."""
        event = schema.events.c
        query = sa.select(*event["provider", "offer", "action", "at", "actor", "person"])
        query = query.filter_by(auction=self.chain_auction or None)
        if self.is_standing:  # A provider's one chain holds the events of all of its schedules.
            query = query.where(event.document.startswith(json.dumps(self.owner_key)[:-1]))
        return query.where(event.action.in_(self.actions)).order_by(event.number)

    # Reading on behalf of the service

    def read_documents(self, connection: sa.Connection, provider: str) -> dict[str, str]:
        """The JSON of each of the provider's offers, by id."""
        query = self._select("id", "document").filter_by(provider=provider).order_by("id")
        return _by_id(connection.execute(query))

    def read_offers(
        self, connection: sa.Connection, *, kinds: Collection[str] | None = None
    ) -> list[Offer]:
        """Every provider's offers. Only an auction's can be filtered by kind."""
        query = self._select("document").order_by("provider", "id")
        if kinds is not None:
            query = query.where(self.table.c.kind.in_(kinds))
        return parse_offers(connection.scalars(query))

    def list_providers(self, connection: sa.Connection) -> list[str]:
        return list(connection.scalars(self._select("provider").distinct().order_by("provider")))

    def read_operator_ids(self, connection: sa.Connection, provider: str) -> set[str]:
        """The ids of the provider's offers that the operator entered for it."""
        query = self._select("id").filter_by(provider=provider, by_operator=True)
        return set(connection.scalars(query))

    # Reading on behalf of a caller

    def list_documents(
        self,
        connection: sa.Connection,
        caller: Caller,
        wanted: PageRequest | None,
        **filters: str | None,
    ) -> Page[str]:
        """The JSON of each offer that the caller may see, by provider and id."""
        query = self._select_visible(caller, "document", **filters)
        page = page_by_key(connection, query, [self.table.c.provider, self.table.c.id], wanted)
        return Page([upgrade_offer_json(row.document) for row in page.items], page.next_cursor)

    def find_offer(
        self, connection: sa.Connection, caller: Caller, offer_id: str, provider: str | None
    ) -> Offer:
        """Another provider's offer gets the same answer as one that does not exist."""
        filters = {"id": offer_id, "provider": provider}
        found = self.list_documents(connection, caller, PageRequest(1), **filters)
        if not found.items:
            raise offer_not_found(offer_id)
        if found.next_cursor and caller.provider and provider is None:  # It means its own.
            with suppress(RequestError):
                return self.find_offer(connection, caller, offer_id, caller.provider)
        if found.next_cursor:
            message = f"several providers have an offer {offer_id!r}; name one"
            raise RequestError.at("provider", message)
        return OFFER.validate_json(found.items[0])

    def browse(
        self,
        connection: sa.Connection,
        caller: Caller,
        terms: Terms,
        wanted: PageRequest,
        provider: str | None = None,
        search: str = "",
    ) -> tuple[Page[Offer], int]:
        """A page of offers in natural order, and the number that match in all.

        An offer matches if each word of `search` is part of one of its names, in any case. The
        search is done in Python, as the two databases disagree on the case of non-ASCII letters.
        """
        column, words = self.table.c, set(search.casefold().split())
        rows = self._select_visible(caller, "provider", "id", "document", provider=provider)
        matching: dict[str, list[str]] = defaultdict(list)
        if words:
            for row in with_checkpoints(connection.execute(rows)):
                if _matches_search(row.document, words):
                    matching[row.provider].append(row.id)
            counts = {name: len(ids) for name, ids in matching.items()}
        else:
            counting = rows.with_only_columns(column.provider, sa.func.count())
            counts = dict(connection.execute(counting.group_by(column.provider)).tuples().all())

        def list_ids(name: str) -> Iterable[str]:
            ids = rows.with_only_columns(column.id).where(column.provider == name)
            return matching.get(name) or connection.scalars(ids).all()

        last = cursor_key(wanted, str, str)
        remaining = (key for key in in_natural_order(terms, counts, list_ids, last) if key != last)
        page = page_of(remaining, wanted, list)
        documents: dict[tuple[str, str], str] = {}
        for name, keys in groupby(page.items, itemgetter(0)):
            on_page = rows.where(column.provider == name, column.id.in_([id for _, id in keys]))
            documents |= {(name, row.id): row.document for row in connection.execute(on_page)}
        # An offer may have been withdrawn since its id was read.
        offers = parse_offers(documents[key] for key in page.items if key in documents)
        return Page(offers, page.next_cursor), sum(counts.values())

    def _select(self, *columns: str) -> sa.Select[Any]:
        return sa.select(*self.table.c[columns]).filter_by(**self.owner_key)

    def _select_visible(
        self, caller: Caller, *columns: str, **filters: str | None
    ) -> sa.Select[Any]:
        given = {name: value for name, value in filters.items() if value is not None}
        is_visible = sa.true() if self.is_public else caller.sees(self.table.c.provider)
        return self._select(*columns).where(is_visible).filter_by(**given)


def count_offers_by_product(connection: sa.Connection, auction_id: str) -> dict[str, Counter[str]]:
    """For each product that the auction's offers name, how many each provider has for it."""
    query = sa.select(schema.offers.c.document).filter_by(auction=auction_id)
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for offer in map(from_json, connection.scalars(query)):
        for product in {part.get("product") for part in _with_responses(offer)} - {None}:
            counts[product][offer["provider"]] += 1
    return dict(counts)


def _by_id(rows: Iterable[Any]) -> dict[str, str]:
    return {id: upgrade_offer_json(document) for id, document in rows}


def _matches_search(document: str, words: set[str]) -> bool:
    text = document.casefold()
    # Rule out most offers without parsing them, unless JSON has escaped a quote or a backslash.
    if "\\" not in text and not all(word in text for word in words):
        return False
    parts = _with_responses(from_json(document))
    names = " ".join(x for part in parts for x in part.values() if isinstance(x, str)).casefold()
    return all(word in names for word in words)


def _with_responses(offer: dict[str, Any]) -> list[Any]:
    """An offer's document, followed by that of each response if the offer is for plant."""
    responses = offer.get("response") or []
    return [offer, *(responses if isinstance(responses, list) else [responses])]


class OfferLinks:
    """Which of one provider's offers cannot win without which, by parent or `together` basket."""

    def __init__(self, links: Iterable[tuple[str, str | None, str | None]]) -> None:
        """Each link is an offer's id, its parent and its basket."""
        self._dependants, baskets = defaultdict(list), defaultdict(list)
        for id, parent, basket in links:
            self._dependants[parent].append(id)
            if basket is not None:
                baskets[basket].append(id)
        for ids in baskets.values():  # In a ring, each member leads to all the others.
            for id, following in pairwise([*ids, ids[0]]):
                self._dependants[id].append(following)

    def with_dependants(self, ids: Iterable[str]) -> set[str]:
        found = set(ids)
        pending = list(found)
        while pending:
            new = set(self._dependants.get(pending.pop(), ())) - found
            found |= new
            pending += new
        return found


class ProviderChange:
    """A change to one provider's offers, as the rows and the events that will store it.

    `version` is the chain head that it was checked against, and `removed` the JSON of the offers
    that it replaces or withdraws. Each new offer comes with whether the operator entered it.
    """

    def __init__(
        self,
        book: OrderBook,
        version: ChainHead,
        caller: Caller,
        at: datetime,
        removed: Mapping[str, str],
        offers: Iterable[tuple[Offer, bool]],
    ) -> None:
        self.book, self.provider, self.old = book, version.provider, removed
        rows = [_build_row(book, offer, by_operator) for offer, by_operator in offers]
        self.new: dict[str, str] = {row["id"]: row["document"] for row in rows}
        self.submitted = [id for id in self.new if id not in removed]
        self.replaced = [id for id, new in self.new.items() if removed.get(id, new) != new]
        self.withdrawn = [id for id in removed if id not in self.new]
        self.inserted_rows = [row for row in rows if removed.get(row["id"]) != row["document"]]

        self.events = PendingEvents(version, caller)
        groups = zip(book.actions, (self.submitted, self.replaced, self.withdrawn), strict=True)
        for action, ids in reversed(list(groups)):  # Withdrawals come first in the history.
            for id in ids:
                self.events.add(at=at, action=action, offer=id, document=self._event_document(id))

    @property
    def changed_ids(self) -> list[str]:
        return [*self.withdrawn, *self.replaced, *self.submitted]

    def _event_document(self, offer_id: str) -> str | None:
        if self.book.is_standing:  # The event has no column for the schedule.
            return json.dumps(self.book.owner_key | json.loads(self.new.get(offer_id, "{}")))
        return self.new.get(offer_id)


def store_provider_changes(connection: sa.Connection, changes: Sequence[ProviderChange]) -> None:
    """Raises `ConcurrentChangeError` if any provider's offers have changed since the check."""
    append_events(connection, [each.events for each in changes])
    rows_by_table: dict[sa.Table, list[dict[str, Any]]] = defaultdict(list)
    for each in changes:
        table, key = each.book.table, each.book.owner_key | {"provider": each.provider}
        if deleted := each.withdrawn + each.replaced:
            delete = table.delete().filter_by(**key, id=sa.bindparam("offer_id"))
            connection.execute(delete, [{"offer_id": id} for id in deleted])
        rows_by_table[table] += each.inserted_rows
    for table, rows in rows_by_table.items():
        insert_many(connection, table, rows)


def _build_row(book: OrderBook, offer: Offer, by_operator: bool) -> dict[str, Any]:
    row: dict[str, Any] = {
        **book.owner_key,
        "provider": offer.provider,
        "id": offer.id,
        "document": dump_offer(offer),
        "by_operator": by_operator,
    }
    if not book.is_standing:  # The columns that `OfferIndex` looks up.
        fields = vars(offer)
        for column in _COPIED_COLUMNS:
            row[column] = fields.get(column)
        for field, column in _NAME_KEY_COLUMNS.items():
            row[column] = (name := fields.get(field)) and name_key(name)
    return row


# Every submission runs some of these, so they are built once.
_OFFERS = schema.offers.c
_SELECT_OWN = sa.select(_OFFERS.id, _OFFERS.document).filter_by(
    auction=sa.bindparam("auction"), provider=sa.bindparam("provider")
)
_SELECT_BY_ID = _SELECT_OWN.where(_OFFERS.id == sa.bindparam("value"))
_SELECT_ANY_OF = {
    column: _SELECT_OWN.where(_OFFERS[column].in_(sa.bindparam("value", expanding=True)))
    for column in (*get_args(LinkColumn), *_NAME_KEY_COLUMNS.values())
}
_SELECT_FIRST_WITH_KEY = {
    field: _SELECT_OWN.where(_OFFERS[column] == sa.bindparam("value")).limit(1)
    for field, column in _NAME_KEY_COLUMNS.items()
}
_FEW_NAMES = 20


@dataclass(frozen=True)
class OfferIndex:
    """Finds one provider's offers in an auction by index, so that an edit need not read them all.

    Each method returns the offers' JSON by id.
    """

    connection: sa.Connection
    auction_id: str
    provider: str

    def read_all(self) -> dict[str, str]:
        return OrderBook.of_auction(self.auction_id).read_documents(self.connection, self.provider)

    def find(self, column: LinkColumn, values: Collection[str]) -> dict[str, str]:
        """The offers that have any of these values in the column."""
        if column == "id" and len(values) == 1:
            return self._fetch(_SELECT_BY_ID, next(iter(values)))
        return self._fetch_any_of(column, list(values))

    def find_namesakes(self, ids: list[str]) -> dict[str, str]:
        """The offers that have any of these ids, in any spelling."""
        return self.find("id", ids) | self._fetch_any_of("id_key", list(map(name_key, ids)))

    def find_with_ancestors(self, offer_id: str) -> dict[str, str]:
        found: dict[str, str] = {}
        wanted: str | None = offer_id
        while wanted is not None and wanted not in found:
            if (document := self.find("id", [wanted]).get(wanted)) is None:
                break
            found[wanted] = document
            wanted = OFFER.validate_json(document).parent_id
        return found

    def find_other_spellings(self, field: str, names: Collection[str]) -> dict[str, str]:
        """At least the offers that spell one of these names differently in this field."""
        if len(names) <= _FEW_NAMES:  # A group may be large, and one member shows its spelling.
            names = [name for name in names if self._is_spelt_differently(field, name)]
        return self._fetch_any_of(_NAME_KEY_COLUMNS[field], list(map(name_key, names)))

    def _is_spelt_differently(self, field: str, name: str) -> bool:
        first = self._fetch(_SELECT_FIRST_WITH_KEY[field], name_key(name))
        return any(from_json(document)[field] != name for document in first.values())

    def _fetch_any_of(self, column: str, values: list[str]) -> dict[str, str]:
        found: dict[str, str] = {}
        for some in query_sized(values):
            found |= self._fetch(_SELECT_ANY_OF[column], some)
        return found

    def _fetch(self, query: sa.Executable, value: object) -> dict[str, str]:
        parameters = {"auction": self.auction_id, "provider": self.provider, "value": value}
        return _by_id(self.connection.execute(query, parameters))
