"""Offers that the operator excludes after the gate, and the market document without them."""

import json
from collections.abc import Iterable, Mapping
from datetime import datetime
from functools import cache
from typing import Annotated, Any

import sqlalchemy as sa
from pydantic import AfterValidator, Field

from clearing.documents.fields import Document, Name
from clearing.documents.offers import Offer
from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.db.database import insert_if_new, insert_many, now
from freqclear.db.paging import Page, PageRequest, page_by_key
from freqclear.db.schema import exclusions, offers
from freqclear.errors import RequestError
from freqclear.market.counted_shares import CountedShares, read_counted_shares, with_counted_share
from freqclear.market.history import PendingEvents, append_events, lock_head, record_event
from freqclear.market.order_book import OfferLinks, OrderBook, offer_not_found, parse_offers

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
    return _build_exclusions(connection, auction_id, [row])[0]


def add_exclusions(
    connection: sa.Connection,
    caller: Caller,
    auction_id: str,
    provider: str,
    reasons: Mapping[str, str],
) -> None:
    """Exclude many of a provider's admitted offers, given each id's reason. Hold the lock."""
    pending, at = PendingEvents(lock_head(connection, auction_id, provider), caller), now()
    for offer_id, reason in reasons.items():
        document = json.dumps({"reason": reason})
        pending.add(at=at, action="exclusion_added", offer=offer_id, document=document)
    append_events(connection, [pending])
    common = {"auction": auction_id, "provider": provider, "created_at": at}
    rows = (common | {"offer": id, "reason": reason} for id, reason in reasons.items())
    insert_many(connection, exclusions, rows)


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
    return Page(_build_exclusions(connection, auction_id, page.items), page.next_cursor)


def _build_exclusions(
    connection: sa.Connection, auction_id: str, rows: list[Any]
) -> list[Exclusion]:
    dependants = _find_dependants(connection, auction_id, ((x.provider, x.offer) for x in rows))
    return [
        Exclusion(
            provider=row.provider,
            offer=row.offer or None,
            reason=row.reason,
            created_at=row.created_at,
            descendants=dependants[row.provider, row.offer],
        )
        for row in rows
    ]


def read_excluded(connection: sa.Connection, auction_id: str) -> Excluded:
    rows = connection.execute(exclusions.select().filter_by(auction=auction_id))
    return {(row.provider, row.offer) for row in rows}


def read_admitted_offers(connection: sa.Connection, auction: str, provider: str) -> list[Offer]:
    """One provider's offers, less those that are excluded or cannot win without one that is."""
    query = sa.select(exclusions.c.offer).filter_by(auction=auction, provider=provider)
    excluded = set(connection.scalars(query))
    if EVERY_OFFER in excluded:
        return []
    own = parse_offers(OrderBook.of_auction(auction).read_documents(connection, provider).values())
    left_out = link_offers(own).with_dependants(excluded)
    return [offer for offer in own if offer.id not in left_out]


def link_offers(own: Iterable[Offer]) -> OfferLinks:
    return OfferLinks((offer.id, offer.parent_id, offer.joint_name) for offer in own)


# The market document that is cleared


def market_json(
    connection: sa.Connection,
    auction_id: str,
    terms: Terms,
    excluded: Excluded | None = None,
    shares: CountedShares | None = None,
) -> bytes:
    """The market document to clear: these terms, with the offers that are not excluded.

    The same terms, offers, exclusions and counted shares always give the same bytes. `excluded` and
    `shares` default to those that are in force.
    """
    excluded = read_excluded(connection, auction_id) if excluded is None else excluded
    shares = read_counted_shares(connection, auction_id) if shares is None else shares
    admitted = admitted_offers_json(connection, auction_id, excluded, shares)
    return terms.model_dump_json()[:-1].encode() + admitted


def terms_json_in(market: bytes) -> str:
    """The terms of a `market_json` document, without parsing its offers.

    Quotes within names are escaped, so only the field itself can match.
    """
    return market.partition(_OFFERS_KEY)[0].decode() + "}"


def admitted_offers_json(
    connection: sa.Connection, auction_id: str, excluded: Excluded, shares: CountedShares
) -> bytes:
    """The end of a market document: the offers that are not excluded, at their counted shares."""
    dependants = _find_dependants(connection, auction_id, excluded)
    left_out = excluded | {
        (provider, id) for (provider, _), ids in dependants.items() for id in ids
    }
    query = sa.select(offers.c.provider, offers.c.id, offers.c.document)
    query = query.filter_by(auction=auction_id).order_by(offers.c.provider, offers.c.id)
    documents = (
        with_counted_share(document, shares[provider]) if provider in shares else document
        for provider, id, document in connection.execute(query)
        if (provider, id) not in left_out and (provider, EVERY_OFFER) not in left_out
    )
    return _OFFERS_KEY + f"{','.join(documents)}]}}".encode()


def _find_dependants(
    connection: sa.Connection, auction_id: str, excluded: Iterable[tuple[str, str]]
) -> dict[tuple[str, str], list[str]]:
    """For each exclusion, the ids of the other offers that cannot win without its offer."""

    @cache
    def read_links(provider: str) -> OfferLinks:
        own = sa.select(offers.c.id, offers.c.parent).filter_by(
            auction=auction_id, provider=provider
        )
        children = connection.execute(own.where(offers.c.parent.is_not(None))).all()
        query = own.with_only_columns(offers.c.document)
        joint = parse_offers(
            connection.scalars(query.where(offers.c.document.contains('"together":')))
        )
        links = [(id, parent, None) for id, parent in children]
        return OfferLinks([*links, *((offer.id, None, offer.joint_name) for offer in joint)])

    return {
        (provider, id): sorted(read_links(provider).with_dependants([id]) - {id})
        for provider, id in excluded
    }
