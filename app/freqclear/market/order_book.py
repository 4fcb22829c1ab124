"""The sealed order book of an auction or a schedule."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import Any, Literal, get_args

import sqlalchemy as sa
from pydantic import TypeAdapter
from pydantic_core import from_json

from clearing.documents.names import name_key
from clearing.documents.offers import OFFER_KINDS, PROVIDER_NAME_FIELDS, Offer
from clearing.documents.service_offers import ServiceOffer
from clearing.documents.terms import Terms
from clearing.documents.upgrade import upgrade_offer_json
from freqclear.access.callers import Caller
from freqclear.db.paging import Page, PageRequest, cursor_key, page_by_key, page_of
from freqclear.db.schema import offers
from freqclear.errors import RequestError
from freqclear.files.offer_ids import in_natural_order

OFFER: TypeAdapter[Offer] = TypeAdapter(Offer)
IndexedColumn = Literal["id", "parent", "exclusive_group", "shared_capacity"]

_IN_BOOK = (offers.c.auction == sa.bindparam("auction")) & (
    offers.c.provider == sa.bindparam("provider")
)
_ALL = sa.select(offers.c.id, offers.c.document).where(_IN_BOOK)
_BY_ID = _ALL.where(offers.c.id == sa.bindparam("id"))
_KEYS = {field: f"{field}_key" for field in PROVIDER_NAME_FIELDS}
_WHERE = {
    name: _ALL.where(offers.c[name].in_(sa.bindparam("values", expanding=True)))
    for name in (*get_args(IndexedColumn), *_KEYS.values())
}
_FIRST_WITH_KEY = {
    field: _ALL.where(offers.c[key] == sa.bindparam("key")).suffix_with("LIMIT 1")
    for field, key in _KEYS.items()
}
_FEW_NAMES = 20
_VALUES_IN_A_QUERY = 1_000


def dump_offer(offer: Offer) -> str:
    return offer.model_dump_json(exclude_none=True)


def offer_row(auction_id: str, offer: Offer, by_operator: bool) -> dict[str, Any]:
    linked = offer if isinstance(offer, ServiceOffer) else None
    fields = vars(offer)
    return {
        "auction": auction_id,
        "provider": offer.provider,
        "id": offer.id,
        "kind": offer.kind,
        "document": dump_offer(offer),
        "parent": linked.parent if linked else None,
        "exclusive_group": linked.exclusive_group if linked else None,
        "shared_capacity": linked.shared_capacity if linked else None,
        "by_operator": by_operator,
        **{key: (name := fields.get(x)) and name_key(name) for x, key in _KEYS.items()},
    }


@dataclass(frozen=True)
class ProviderBook:
    """One provider's offers in one auction, each as JSON by its id. Not scoped to any caller."""

    connection: sa.Connection
    auction: str
    provider: str

    def whole(self) -> dict[str, str]:
        return self._run(_ALL)

    def where(self, column: IndexedColumn, values: Collection[str]) -> dict[str, str]:
        listed = list(values)
        if column == "id" and len(listed) == 1:
            return self._one(listed[0])
        return self._with_any(column, listed)

    def spelt_like(self, field: str, names: Collection[str]) -> dict[str, str]:
        """At least the offers that have another spelling of one of these names in this field."""
        if len(names) <= _FEW_NAMES:  # A group may be large, and one member shows its spelling.
            names = [name for name in names if self._spelling(field, name) != name]
        return self._with_any(_KEYS[field], list(map(name_key, names)))

    def _spelling(self, field: str, name: str) -> str:
        """The book's, or else the name's own."""
        values = {"auction": self.auction, "provider": self.provider, "key": name_key(name)}
        row = self.connection.execute(_FIRST_WITH_KEY[field], values).first()
        return str(from_json(row.document)[field]) if row else name

    def _with_any(self, column: str, listed: list[str]) -> dict[str, str]:
        found: dict[str, str] = {}
        for start in range(0, len(listed), _VALUES_IN_A_QUERY):
            found |= self._run(_WHERE[column], values=listed[start : start + _VALUES_IN_A_QUERY])
        return found

    def with_ancestors(self, offer_id: str) -> dict[str, str]:
        found: dict[str, str] = {}
        wanted: str | None = offer_id
        while wanted is not None and wanted not in found:
            if (document := self._one(wanted).get(wanted)) is None:
                break
            found[wanted], offer = document, OFFER.validate_json(document)
            wanted = offer.parent_id
        return found

    def _one(self, offer_id: str) -> dict[str, str]:
        values = {"auction": self.auction, "provider": self.provider, "id": offer_id}
        row = self.connection.execute(_BY_ID, values).first()
        return {row.id: upgrade_offer_json(row.document)} if row else {}

    def _run(self, query: sa.Executable, **parameters: object) -> dict[str, str]:
        parameters |= {"auction": self.auction, "provider": self.provider}
        return {
            row.id: upgrade_offer_json(row.document)
            for row in self.connection.execute(query, parameters)
        }


def parse_offers(documents: Iterable[str]) -> list[Offer]:
    return list(map(OFFER.validate_json, documents))


def offers_of(connection: sa.Connection, auction_id: str, provider: str) -> list[Offer]:
    return parse_offers(ProviderBook(connection, auction_id, provider).whole().values())


def entered_by_operator(
    connection: sa.Connection, auction_id: str, provider: str | None = None
) -> set[tuple[str, str]]:
    """The provider and id of each such offer."""
    query = sa.select(offers.c.provider, offers.c.id).filter_by(
        auction=auction_id, by_operator=True
    )
    rows = connection.execute(query if provider is None else query.filter_by(provider=provider))
    return {(row.provider, row.id) for row in rows}


def all_offers(connection: sa.Connection, auction_id: str) -> list[Offer]:
    return parse_offers(
        connection.scalars(sa.select(offers.c.document).filter_by(auction=auction_id))
    )


def count_offers_by_product(connection: sa.Connection, auction_id: str) -> dict[str, Counter[str]]:
    """For each product that is named in the book, how many offers each provider has for it."""
    query = sa.select(offers.c.document).filter_by(auction=auction_id)
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for offer in map(from_json, connection.scalars(query)):
        for product in {part.get("product") for part in _with_responses(offer)} - {None}:
            counts[product][offer["provider"]] += 1
    return dict(counts)


def _with_responses(offer: dict[str, Any]) -> list[Any]:
    """An offer's document, and that of each response if it is a unit."""
    responses = offer.get("response") or []
    return [offer, *(responses if isinstance(responses, list) else [responses])]


def plant_offers(connection: sa.Connection, auction_id: str) -> list[Offer]:
    is_plant = offers.c.kind.in_(
        [kind for kind, model in OFFER_KINDS.items() if model.needs_demand]
    )
    query = sa.select(offers.c.document).where(offers.c.auction == auction_id, is_plant)
    return parse_offers(connection.scalars(query))


def list_offers(
    connection: sa.Connection,
    caller: Caller,
    auction_id: str,
    wanted: PageRequest | None,
    **filters: str | None,
) -> Page[str]:
    """Each offer's JSON, by provider and id."""
    query = (
        sa.select(offers.c.document)
        .where(offers.c.auction == auction_id, caller.sees(offers.c.provider))
        .filter_by(**{name: value for name, value in filters.items() if value is not None})
    )
    page = page_by_key(connection, query, [offers.c.provider, offers.c.id], wanted)
    return Page([upgrade_offer_json(row.document) for row in page.items], page.next_cursor)


def seen_in(caller: Caller, auction_id: str, provider: str | None) -> sa.Select[Any]:
    """The rows for `browse`: all that the caller may see, or those of one provider."""
    query = offers.select().where(offers.c.auction == auction_id, caller.sees(offers.c.provider))
    return query if provider is None else query.filter_by(provider=provider)


def browse_offers(
    connection: sa.Connection,
    rows: sa.Select[Any],
    terms: Terms,
    wanted: PageRequest,
    search: str = "",
) -> tuple[Page[Offer], int]:
    """A page of an auction's or a schedule's offers in natural order, and how many match in all.

    An offer matches if each word of `search` is part of one of its names, in any case. The search
    is done here, as the two databases disagree on the case of letters outside ASCII.
    """
    row, words = rows.selected_columns, set(search.casefold().split())
    matching: dict[str, list[str]] = defaultdict(list)
    if words:
        whole = rows.with_only_columns(row.provider, row.id, row.document)
        for provider, id, document in connection.execute(whole):
            if _has_words(document, words):
                matching[provider].append(id)
        counts = {provider: len(ids) for provider, ids in matching.items()}
    else:
        by_provider = rows.with_only_columns(row.provider, sa.func.count()).group_by(row.provider)
        counts = dict(connection.execute(by_provider).tuples().all())

    def ids_of(provider: str) -> Iterable[str]:
        own = rows.with_only_columns(row.id).where(row.provider == provider)
        return matching.get(provider) or connection.scalars(own).all()

    last = cursor_key(wanted, str, str)
    remaining = (each for each in in_natural_order(terms, counts, ids_of, last) if each != last)
    page = page_of(remaining, wanted, list)
    found: dict[tuple[str, str], str] = {}
    for provider, keys in groupby(page.items, itemgetter(0)):
        named = rows.where(row.provider == provider, row.id.in_([id for _, id in keys]))
        found |= {(x.provider, x.id): x.document for x in connection.execute(named)}
    shown = parse_offers(
        found[key] for key in page.items if key in found
    )  # One may just have gone.
    return Page(shown, page.next_cursor), sum(counts.values())


def _has_words(document: str, words: set[str]) -> bool:
    text = document.casefold()
    # Most offers are ruled out without being parsed. JSON would hide a quote or a backslash.
    if "\\" not in text and not all(word in text for word in words):
        return False
    parts = _with_responses(from_json(document))
    names = " ".join(x for part in parts for x in part.values() if isinstance(x, str)).casefold()
    return all(word in names for word in words)


def find_offer(
    connection: sa.Connection, caller: Caller, auction_id: str, offer_id: str, provider: str | None
) -> Offer:
    """Another provider's offer gets the same answer as one that does not exist."""
    found = list_offers(
        connection, caller, auction_id, PageRequest(1), id=offer_id, provider=provider
    )
    if not found.items:
        raise offer_not_found(offer_id)
    if found.next_cursor:
        raise RequestError.at("provider", f"several providers have an offer {offer_id!r}; name one")
    return OFFER.validate_json(found.items[0])


def offer_not_found(offer_id: str) -> RequestError:
    return RequestError("not-found", f"there is no offer {offer_id!r}")
