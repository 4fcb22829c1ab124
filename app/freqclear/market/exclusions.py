"""Offers that the operator excludes after the gate, and the market document without them."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from itertools import pairwise
from typing import Annotated, Any

import sqlalchemy as sa
from pydantic import AfterValidator, Field

from clearing.documents.fields import Document, Name
from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.db.database import insert_if_new, now
from freqclear.db.paging import Page, PageRequest, page_by_key
from freqclear.db.schema import exclusions, offers
from freqclear.errors import RequestError
from freqclear.market.history import record_event
from freqclear.market.order_book import offer_not_found, parse_offers

EVERY_OFFER = ""
"""In place of an offer's id, it excludes all of the provider's offers."""
_OFFERS_KEY = b',"offers":['

Excluded = set[tuple[str, str]]
"""Each exclusion's provider and offer."""


def _check_reason(reason: str) -> str:
    if not reason.strip():
        raise ValueError("must not be blank")
    if not "".join(reason.split()).isprintable():
        raise ValueError("must not contain control characters")
    return reason


Reason = Annotated[str, Field(max_length=2_000), AfterValidator(_check_reason)]


class NamedOffers(Document):
    provider: Name
    """Whose offer it is."""
    offer: Name | None = None
    """The offer's id. All of the provider's offers by default."""

    @property
    def key(self) -> tuple[str, str]:
        return self.provider, self.offer or EVERY_OFFER


class NewExclusion(NamedOffers):
    reason: Reason
    """The provider sees it."""


class Exclusion(NewExclusion):
    created_at: datetime
    """When the operator excluded it."""
    descendants: list[str]
    """Offers that are left out with it, as they cannot win without it."""


def require_offered(connection: sa.Connection, auction_id: str, named: NamedOffers) -> None:
    query = sa.select(offers.c.id).filter_by(auction=auction_id, provider=named.provider)
    if named.offer is not None:
        query = query.filter_by(id=named.offer)
    if connection.scalar(query.limit(1)) is None:
        if named.offer is not None:
            raise offer_not_found(named.offer)
        raise RequestError("not-found", f"provider {named.provider!r} has no offer in this auction")


def add_exclusion(
    connection: sa.Connection, caller: Caller, auction_id: str, new: NewExclusion
) -> Exclusion:
    """Store an exclusion, with its event. Hold the auction's lock."""
    require_offered(connection, auction_id, new)
    key = {"auction": auction_id, "provider": new.provider, "offer": new.offer or EVERY_OFFER}
    if not insert_if_new(connection, exclusions, **key, reason=new.reason, created_at=now()):
        raise RequestError("conflict", "it is already excluded")
    record_event(
        connection,
        caller,
        "exclusion_added",
        {"reason": new.reason},
        auction=auction_id,
        provider=new.provider,
        offer=new.offer,
    )
    row = connection.execute(exclusions.select().filter_by(**key)).one()
    return _exclusion_from_row(row, _Dependants(connection, auction_id))


def remove_exclusion(
    connection: sa.Connection, caller: Caller, auction_id: str, provider: str, offer: str | None
) -> None:
    """Remove an exclusion, and record that. Hold the auction's lock."""
    key = {"auction": auction_id, "provider": provider, "offer": offer or EVERY_OFFER}
    if not connection.execute(exclusions.delete().filter_by(**key)).rowcount:
        raise RequestError("not-found", "there is no such exclusion")
    record_event(
        connection, caller, "exclusion_lifted", auction=auction_id, provider=provider, offer=offer
    )


def list_exclusions(
    connection: sa.Connection, caller: Caller, auction_id: str, wanted: PageRequest | None
) -> Page[Exclusion]:
    """The exclusions that the caller may see, by provider and offer."""
    query = exclusions.select().filter_by(auction=auction_id)
    query = query.where(caller.sees(exclusions.c.provider))
    page = page_by_key(connection, query, [exclusions.c.provider, exclusions.c.offer], wanted)
    dependants = _Dependants(connection, auction_id)
    return Page([_exclusion_from_row(row, dependants) for row in page.items], page.next_cursor)


def _exclusion_from_row(row: Any, dependants: "_Dependants") -> Exclusion:
    return Exclusion(
        provider=row.provider,
        offer=row.offer or None,
        reason=row.reason,
        created_at=row.created_at,
        descendants=dependants.descendants(row.provider, row.offer),
    )


def read_excluded(connection: sa.Connection, auction_id: str) -> Excluded:
    rows = connection.execute(exclusions.select().filter_by(auction=auction_id))
    return {(row.provider, row.offer) for row in rows}


# The market document that is cleared


def market_json(
    connection: sa.Connection, auction_id: str, terms: Terms, excluded: Excluded | None = None
) -> bytes:
    """The market document to clear: these terms, with the offers that are not excluded.

    The same terms, offers and exclusions always give the same bytes. `excluded` defaults to the
    exclusions that are in force.
    """
    excluded = read_excluded(connection, auction_id) if excluded is None else excluded
    admitted = admitted_offers_json(connection, auction_id, excluded)
    return terms.model_dump_json()[:-1].encode() + admitted


def terms_json_in(market: bytes) -> str:
    """The terms of a `market_json` document, without parsing its offers.

    Quotes within names are escaped, so only the field itself can match.
    """
    return market.partition(_OFFERS_KEY)[0].decode() + "}"


def admitted_offers_json(connection: sa.Connection, auction_id: str, excluded: Excluded) -> bytes:
    """The end of a market document: its offers as they are stored, less the excluded ones."""
    dependants, left_out = _Dependants(connection, auction_id), set(excluded)
    for provider, offer in excluded:
        left_out |= {(provider, id) for id in dependants.descendants(provider, offer)}
    query = sa.select(offers.c.provider, offers.c.id, offers.c.document)
    query = query.filter_by(auction=auction_id).order_by(offers.c.provider, offers.c.id)
    documents = (
        document
        for provider, id, document in connection.execute(query)
        if (provider, id) not in left_out and (provider, EVERY_OFFER) not in left_out
    )
    return _OFFERS_KEY + f"{','.join(documents)}]}}".encode()


class _Dependants:
    """Finds the offers that cannot win without a given one. It reads each provider's links once."""

    def __init__(self, connection: sa.Connection, auction_id: str) -> None:
        self._connection, self._auction_id = connection, auction_id
        self._children: dict[str, dict[str, list[str]]] = {}

    def descendants(self, provider: str, offer_id: str) -> list[str]:
        children, pending = self._read_children(provider), [offer_id]
        found: set[str] = set()
        while pending:
            new = set(children[pending.pop()]) - found
            found |= new
            pending += new
        return sorted(found - {offer_id})

    def _read_children(self, provider: str) -> dict[str, list[str]]:
        if provider not in self._children:
            children = self._children[provider] = defaultdict(list)
            query = sa.select(offers.c.id, offers.c.parent).where(offers.c.parent.is_not(None))
            query = query.filter_by(auction=self._auction_id, provider=provider)
            for row in self._connection.execute(query):
                children[row.parent].append(row.id)
            # Link a basket's members in a ring, so that each one leads to all the others.
            for ids in self._read_baskets(provider):
                for id, following in pairwise([*ids, ids[0]]):
                    children[id].append(following)
        return self._children[provider]

    def _read_baskets(self, provider: str) -> Iterable[list[str]]:
        query = sa.select(offers.c.document).where(offers.c.document.contains('"together":'))
        query = query.filter_by(auction=self._auction_id, provider=provider)
        baskets = defaultdict(list)
        for offer in parse_offers(self._connection.scalars(query)):
            if offer.joint_name is not None:
                baskets[offer.joint_name].append(offer.id)
        return baskets.values()
