"""Reading the stored order book."""

from collections.abc import Collection, Iterable
from typing import Any

import sqlalchemy as sa
from pydantic import TypeAdapter

from app.access.callers import Caller
from app.problems import Problem
from app.store.paging import Page, Slice, page_by_key
from app.store.schema import offers
from clearing.documents.offers import Offer
from clearing.documents.terms import Terms

OFFER: TypeAdapter[Offer] = TypeAdapter(Offer)

_KEY = offers.c.provider, offers.c.id
_OF_AUCTION = sa.select(offers.c.document).where(offers.c.auction == sa.bindparam("auction"))
_OF_PROVIDER = _OF_AUCTION.where(offers.c.provider == sa.bindparam("provider"))
_WITH_IDS = _OF_PROVIDER.where(offers.c.id.in_(sa.bindparam("ids", expanding=True)))
_MOST_IDS = 1_000


def as_stored(offer: Offer) -> str:
    return offer.model_dump_json(exclude_none=True)


def offers_of(
    connection: sa.Connection, auction_id: str, provider: str, ids: Collection[str] | None = None
) -> list[Offer]:
    """At least those with these ids, and all by default. Not scoped to any caller."""
    values: dict[str, Any] = {"auction": auction_id, "provider": provider}
    if ids is None or len(ids) > _MOST_IDS:
        return _parsed(connection.scalars(_OF_PROVIDER, values))
    return _parsed(connection.scalars(_WITH_IDS, values | {"ids": list(ids)}))


def plant_offers(connection: sa.Connection, auction_id: str) -> list[Offer]:
    query = _OF_AUCTION.where(offers.c.kind.in_(["generator", "renewable", "storage"]))
    return _parsed(connection.scalars(query, {"auction": auction_id}))


def market_json(connection: sa.Connection, auction_id: str, terms: Terms) -> bytes:
    """The same terms and offers always give the same bytes."""
    documents = connection.scalars(_OF_AUCTION.order_by(*_KEY), {"auction": auction_id})
    return f'{terms.model_dump_json()[:-1]},"offers":[{",".join(documents)}]}}'.encode()


def listing(
    connection: sa.Connection,
    caller: Caller,
    auction_id: str,
    wanted: Slice | None,
    **filters: str | None,
) -> Page[str]:
    """Each offer's JSON, by provider and id."""
    query = (
        sa.select(offers.c.document)
        .where(offers.c.auction == auction_id, caller.sees(offers.c.provider))
        .filter_by(**{name: value for name, value in filters.items() if value is not None})
    )
    page = page_by_key(connection, query, _KEY, wanted)
    return Page([row.document for row in page.items], page.next_cursor)


def find(
    connection: sa.Connection, caller: Caller, auction_id: str, offer_id: str, provider: str | None
) -> Offer:
    """Another provider's offer gets the same answer as one that does not exist."""
    found = listing(connection, caller, auction_id, Slice(1), id=offer_id, provider=provider)
    if not found.items:
        raise Problem("not-found", f"there is no offer {offer_id!r}")
    if found.next_cursor:
        raise Problem.at("provider", f"several providers have an offer {offer_id!r}; name one")
    return OFFER.validate_json(found.items[0])


def _parsed(documents: Iterable[str]) -> list[Offer]:
    return list(map(OFFER.validate_json, documents))
