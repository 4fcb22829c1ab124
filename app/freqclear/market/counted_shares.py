"""The share at which each provider's response is counted, which comes from its qualification.

An order book holds no `counted_share`. The shares are written into the market that is cleared, so
a new qualification reaches every book at once. The event that seals a book records the shares of
that moment, and all of the auction's later clearings and corrections keep them.
"""

import json
from collections.abc import Mapping

import sqlalchemy as sa

from freqclear.db.schema import events, providers, usage
from freqclear.market.order_book import OrderBook
from freqclear.market.qualification import parse_qualification, read_qualification

CountedShares = Mapping[str, float]
"""By provider. One that is counted in full is left out."""

_FIELD, _EVENT_FIELD = "counted_share", "counted_shares"


def read_counted_shares(connection: sa.Connection, auction_id: str) -> CountedShares:
    """The shares that the auction was sealed with or, until then, its providers' present ones."""
    if (sealed := _read_sealed_shares(connection, auction_id)) is not None:
        return sealed
    query = (
        sa.select(providers.c.name, providers.c.qualification)
        .join(usage, usage.c.provider == providers.c.name)
        .where(usage.c.auction == auction_id, usage.c.offers > 0)
    )
    rows = connection.execute(query.order_by(providers.c.name))
    shares = {name: parse_qualification(stored).counted_share for name, stored in rows}
    return {name: share for name, share in shares.items() if share != 1}


def read_counted_share(connection: sa.Connection, book: OrderBook, provider: str) -> float:
    """The share at which one provider's offers in this book count, or would if it had any."""
    sealed = None if book.is_standing else _read_sealed_shares(connection, book.owner_id)
    if sealed is not None:
        return sealed.get(provider, 1.0)
    return read_qualification(connection, provider).counted_share


def _read_sealed_shares(connection: sa.Connection, auction_id: str) -> CountedShares | None:
    sealing = sa.select(events.c.document).order_by(events.c.number).limit(1)
    sealing = sealing.filter_by(auction=auction_id, provider=None, action="clearing_started")
    document = connection.scalar(sealing)
    return None if document is None else dict(json.loads(document).get(_EVENT_FIELD, {}))


def as_event_fields(shares: CountedShares) -> dict[str, object]:
    """What the event that seals a book records of these shares."""
    return {_EVENT_FIELD: shares} if shares else {}


def with_counted_share(document: str, share: float) -> str:
    """A stored offer's JSON, with this share on each of its responses.

    The audit makes sealed markets again and compares their bytes, so this text must never change.
    """
    offer = json.loads(document)
    responses = offer if offer["kind"] == "response" else offer.get("response")
    if not responses:
        return document
    for response in responses if isinstance(responses, list) else [responses]:
        response[_FIELD] = share
    return json.dumps(offer, ensure_ascii=False, separators=(",", ":"))
