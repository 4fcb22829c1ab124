"""Twins are auctions that come from one original, and would buy the same thing for the same time.

Only one of them may clear. An auction comes from another by a copy, or by a schedule made from it.
"""

from collections.abc import Iterator

import sqlalchemy as sa

from clearing.documents.terms import Terms
from freqclear.auctions import gate
from freqclear.auctions.gate import Auction
from freqclear.auctions.moves import in_order, overlaps
from freqclear.store.schema import auctions, clearings


def twins_of(connection: sa.Connection, auction: Auction) -> Iterator[Auction]:
    """Those that are not cancelled."""
    original, row = auction.original or auction.id, auctions.c
    related = auctions.select().where((row.id == original) | (row.original == original))
    related = related.where(row.id != auction.id, row.state != "cancelled")
    if auction.schedule:  # Its own days never overlap, and another schedule is another market.
        related = related.filter_by(schedule=None)
    for other in map(Auction.of, connection.execute(related).all()):
        is_same_time = any(overlaps(auction.terms.periods, in_order(other.terms)).values())
        if is_same_time and _bought_by(auction.terms) & _bought_by(other.terms):
            yield other


def refusal_to_clear(connection: sa.Connection, auction: Auction) -> str | None:
    """Why it must not clear, if a twin has cleared or is clearing."""
    gate.lock_twins(connection, auction)
    standing = clearings.select().where(~clearings.c.indicative, clearings.c.state != "failed")
    for twin in twins_of(connection, auction):
        if connection.execute(standing.filter_by(auction=twin.id).limit(1)).first():
            return (
                f"auction {twin.id} buys the same for the same time, and a day is bought only "
                "once; cancel this auction, or to buy more, create one that is not a copy"
            )
    return None


def _bought_by(terms: Terms) -> set[tuple[str, ...]]:
    bought: set[tuple[str, ...]] = set()
    for period in terms.periods:
        if period.demand_mw is not None:
            bought.add(("energy",))
        if terms.rules.security == "enforce" and (period.losses_mw or period.demand_losses_mw):
            bought.add(("security",))
    for requirement in terms.requirements:
        bought |= {(requirement.kind, product) for product in requirement.weights or [""]}
    return bought
