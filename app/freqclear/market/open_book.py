"""The open book: with `publish_book`, anyone may read a cleared auction's offers and awards.

Providers offer on that promise, or on the promise of a sealed book. So the setting is fixed while
there are offers, and offers that were made under seal never move into a book that is published.

A reader of an open book keeps its own identity. Only the two `readable_` functions widen what it
sees, so outages, readings, statements and the history stay sealed without knowing of this module.
"""

from dataclasses import replace

import sqlalchemy as sa

from freqclear.access.callers import Caller
from freqclear.db.schema import auctions
from freqclear.errors import RequestError
from freqclear.market.auctions import Auction, find_auction
from freqclear.market.double_selling import foresee_market_json
from freqclear.market.order_book import BookOwner, OrderBook
from freqclear.market.results import ResultView


def readable_offers(connection: sa.Connection, caller: Caller, book: OrderBook) -> OrderBook:
    """The book as this caller reads it. A sealed one needs a key."""
    if not book.is_standing and _is_public(connection, book.owner_id):
        return replace(book, is_public=True)
    caller.require_key()
    return book


def readable_awards(
    connection: sa.Connection, caller: Caller, auction_id: str, clearing_id: str | None
) -> ResultView:
    """A result, with every provider's awards if the book is public. Otherwise it needs a key."""
    if not (is_public := _is_public(connection, auction_id)):
        caller.require_key()
    result = ResultView.of(connection, caller, auction_id, clearing_id)
    return replace(result, has_public_awards=is_public)


def readable_market(connection: sa.Connection, caller: Caller, auction_id: str) -> bytes:
    """The auction as a market document. Unless the book is public, only the operator may ask."""
    if not _is_public(connection, auction_id):
        caller.require_operator()
    auction = find_auction(connection, auction_id).seen_by(caller)
    return foresee_market_json(connection, auction, auction.terms)


def _is_public(connection: sa.Connection, auction_id: str) -> bool:
    """An unknown auction counts as sealed, so a caller with no key is asked for one first."""
    row = connection.execute(auctions.select().filter_by(id=auction_id)).first()
    return row is not None and Auction.of(row).has_public_book


def require_may_change(connection: sa.Connection, owner: BookOwner, publish_book: bool) -> None:
    """Refuse a new value of `publish_book` that would break a promise. Hold the owner's lock."""
    if isinstance(owner, Auction) and owner.top_up_of:
        message = "a top-up's book stays sealed, as its market would show providers' outages"
        raise RequestError.at("publish_book", message, "conflict")
    if (book := OrderBook.of(owner)).list_providers(connection):
        offers = "standing offers" if book.is_standing else "offers"
        promise = "stay sealed" if publish_book else "be published"
        message = f"cannot change while there are {offers}, as their providers were told that "
        raise RequestError.at("publish_book", f"{message}they would {promise}", "conflict")


def require_may_carry(copy: Auction, *, from_published: bool) -> None:
    """Refuse to carry offers from a sealed book into a copy that would publish them."""
    if copy.publish_book and not from_published:
        message = "the copy would get offers whose providers were told that they would stay sealed"
        raise RequestError.at("publish_book", message, "conflict")
