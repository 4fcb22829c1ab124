"""Auctions that overlap in time, and the twins among them.

Twins are auctions that come from one original, through copies or through a schedule made from it,
and that would buy the same thing for the same time. Only one of them may clear.
"""

from collections.abc import Iterator
from functools import lru_cache

import sqlalchemy as sa

from clearing.documents.periods import in_time_order
from clearing.documents.terms import Terms
from freqclear.db.schema import auctions
from freqclear.market.auctions import Auction, parse_terms
from freqclear.market.delivery_days import find_overlaps

IS_OVERLAPPING = sa.and_(
    auctions.c.end_us > sa.bindparam("start_us"),
    auctions.c.start_us < sa.bindparam("end_us"),
    auctions.c.id != sa.bindparam("auction", type_=sa.Text),
    auctions.c.state != "cancelled",
)
"""Picks the other auctions that may share time with one. It takes `overlap_parameters`."""


@lru_cache(maxsize=64)
def delivery_span(terms_json: str) -> dict[str, int]:
    """The auctions table's `start_us` and `end_us` for these terms. Never change what it gives."""
    starts_us, ends_us = zip(*(x.span_us for x in parse_terms(terms_json).periods), strict=True)
    return {"start_us": min(starts_us), "end_us": max(ends_us)}


def overlap_parameters(auction: Auction) -> dict[str, object]:
    return {"auction": auction.id, **delivery_span(auction.terms_json)}


def find_twins(connection: sa.Connection, auction: Auction) -> Iterator[Auction]:
    """The auction's twins that are not cancelled."""
    original, row = auction.original or auction.id, auctions.c
    related = auctions.select().where(
        IS_OVERLAPPING, sa.func.coalesce(row.original, row.id) == original
    )
    rows = connection.execute(related.order_by(row.number), overlap_parameters(auction)).all()
    return (other for other in map(Auction.of, rows) if are_twins(auction, other))


def are_twins(one: Auction, other: Auction) -> bool:
    if (one.original or one.id) != (other.original or other.id):
        return False
    if one.schedule and other.schedule:  # Its days never overlap, and another is another market.
        return False
    overlaps = find_overlaps(one.terms.periods, in_time_order(other.terms.periods))
    return any(overlaps.values()) and bool(_goods_bought(one.terms) & _goods_bought(other.terms))


def _goods_bought(terms: Terms) -> set[tuple[str, ...]]:
    bought: set[tuple[str, ...]] = set()
    for period in terms.periods:
        if period.demand_mw is not None:
            bought.add(("energy",))
        if terms.rules.security == "enforce" and (period.losses_mw or period.demand_losses_mw):
            bought.add(("security",))
    for requirement in terms.requirements:
        bought |= {(requirement.kind, product) for product in requirement.weights or [""]}
    return bought
