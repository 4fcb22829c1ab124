"""How large an auction may grow, and how much of that one provider may take."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa

from app.access.callers import Caller
from app.auctions.gate import Auction
from app.problems import Problem
from app.settings import Settings
from app.store.schema import usage
from clearing.documents.offers import Offer
from clearing.documents.terms import Terms

PROVIDER_SHARE = 1 / 4
MAX_LOSSES = 100
MAX_PRODUCTS = 200

_IN_AUCTION = usage.c.auction == sa.bindparam("of_auction")
_OWN = _IN_AUCTION & (usage.c.provider == sa.bindparam("of_provider"))
_READ = usage.select().where(_OWN)
_WRITE = usage.update().where(_OWN)
_SUMS = sa.select(sa.func.sum(usage.c.offers), sa.func.sum(usage.c.offer_periods)).where(
    _IN_AUCTION
)
_SPEEDS = sa.select(usage.c.speeds).where(_IN_AUCTION)


@dataclass
class _Use:
    offers: int = 0
    offer_periods: int = 0
    speeds: Counter[str] = field(default_factory=Counter)


def check_terms(terms: Terms, settings: Settings) -> None:
    for name, what, count, most in (
        ("periods", "periods", len(terms.periods), settings.max_periods),
        ("periods", "losses in a period", max(len(p.losses_mw) for p in terms.periods), MAX_LOSSES),
        ("products", "products", len(terms.products), MAX_PRODUCTS),
    ):
        if count > most:
            raise Problem.at(name, f"{count:,} {what} are over the limit of {most:,}", "over-limit")


def account(
    connection: sa.Connection,
    settings: Settings,
    auction: Auction,
    added: Iterable[Offer],
    removed: Iterable[Offer],
) -> None:
    """Count a change of the book, or refuse it. A book that is over a limit may still shrink."""
    changes = _changes(auction.terms, added, removed)
    keys = {"of_auction": auction.id}
    has_new_speed = False
    for provider, change in changes.items():
        has_new_speed |= _account_own(connection, settings, auction, provider, change)
    if has_new_speed or any(c.offers > 0 or c.offer_periods > 0 for c in changes.values()):
        offers, offer_periods = connection.execute(_SUMS, keys).one()
        speeds = set().union(*connection.scalars(_SPEEDS, keys)) if has_new_speed else set()
        _check(settings, "the auction", 1, offers, offer_periods, len(speeds))


def offer_counts(connection: sa.Connection, caller: Caller, auction_id: str) -> dict[str, int]:
    """By provider."""
    query = usage.select().where(_IN_AUCTION, usage.c.offers > 0, caller.sees(usage.c.provider))
    rows = connection.execute(query.order_by(usage.c.provider), {"of_auction": auction_id})
    return {row.provider: row.offers for row in rows}


def _changes(terms: Terms, added: Iterable[Offer], removed: Iterable[Offer]) -> dict[str, _Use]:
    changes: dict[str, _Use] = defaultdict(_Use)
    for sign, offers in ((1, added), (-1, removed)):
        for offer in offers:
            change = changes[offer.provider]
            change.offers += sign
            change.offer_periods += sign * len(offer.periods or terms.periods)
            if shape := terms.shape_of(offer):
                change.speeds[f"{shape[0]}+{shape[1]}"] += sign
    return changes


def _account_own(
    connection: sa.Connection, settings: Settings, auction: Auction, provider: str, change: _Use
) -> bool:
    """Whether the provider now has a speed that it had not."""
    keys = {"of_auction": auction.id, "of_provider": provider}
    row = connection.execute(_READ, keys).first()
    old = _Use(row.offers, row.offer_periods, Counter(row.speeds)) if row else _Use()
    new: dict[str, Any] = {
        "offers": old.offers + change.offers,
        "offer_periods": old.offer_periods + change.offer_periods,
        "speeds": old.speeds + change.speeds,
    }
    has_new_speed = not new["speeds"].keys() <= old.speeds.keys()
    if has_new_speed or change.offers > 0 or change.offer_periods > 0:
        counts = new["offers"], new["offer_periods"], len(new["speeds"])
        _check(settings, f"provider {provider!r}", PROVIDER_SHARE, *counts)
    if row:
        connection.execute(_WRITE, keys | new)
    else:
        connection.execute(usage.insert(), {"auction": auction.id, "provider": provider, **new})
    return has_new_speed


def _check(settings: Settings, whose: str, share: float, *counts: int) -> None:
    limits = {
        "offers": settings.max_offers,
        "offers x periods": settings.max_offer_periods,
        "distinct speeds": settings.max_speeds,
    }
    for (what, most), count in zip(limits.items(), counts, strict=True):
        if count > (allowed := max(1, int(most * share))):
            raise Problem("over-limit", f"{whose} would be over its limit of {allowed:,} {what}")
