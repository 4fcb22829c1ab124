"""Limits on the size of an auction, and each provider's allowance within them.

A registered provider's allowance is its own share of each limit. Whether its offers fit depends on
nothing that a rival does, so no rival can use it up or learn from a refusal.
"""

import json
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa

from clearing.documents.offers import Offer
from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.db.database import upsert_many
from freqclear.db.schema import usage
from freqclear.errors import RequestError
from freqclear.market.auctions import Auction
from freqclear.market.qualification import CapTotals
from freqclear.settings import Settings

MAX_LOSSES = 100
MAX_PRODUCTS = 200

USAGE_COLUMNS = usage.c["offers", "offer_periods", "speeds", "totals", "needs_recount"]

_IN_AUCTION = usage.c.auction == sa.bindparam("of_auction")


@dataclass(frozen=True)
class Usage:
    """The size of some offers. Each provider's is stored, so that an edit need not count them."""

    offers: int = 0
    offer_periods: int = 0
    speeds: Counter[str] = field(default_factory=Counter)
    """How many responses have each delay and delivery time."""
    totals: CapTotals | None = None
    """The most that they could win. It is kept only for a provider with caps."""

    @classmethod
    def of(cls, terms: Terms, offers: Collection[Offer]) -> "Usage":
        goods = (good for offer in offers for good in offer.response_goods(terms.products))
        shapes = (good.shape for good in goods if good.shape)
        return cls(
            offers=len(offers),
            offer_periods=sum(terms.size_of(offer) for offer in offers),
            speeds=Counter(f"{delay_s}+{ramp_s}" for delay_s, ramp_s in shapes),
        )

    def changed(self, added: "Usage", removed: "Usage") -> "Usage":
        return Usage(
            offers=self.offers + added.offers - removed.offers,
            offer_periods=self.offer_periods + added.offer_periods - removed.offer_periods,
            speeds=self.speeds + added.speeds - removed.speeds,
        )


def check_terms_size(terms: Terms, settings: Settings) -> None:
    losses = max(len(each.losses_mw) + len(each.demand_losses_mw) for each in terms.periods)
    # A requirement has a row in each of its periods, and a variable there for each step.
    requirement_size = sum(
        (1 + len(x.steps)) * len(x.periods or terms.periods) for x in terms.requirements
    )
    for name, what, count, limit in (
        ("periods", "periods", len(terms.periods), settings.max_periods),
        ("periods", "losses in a period", losses, MAX_LOSSES),
        ("products", "products", len(terms.products), MAX_PRODUCTS),
        (
            "requirements",
            "requirements and steps x periods",
            requirement_size,
            settings.max_offer_periods,
        ),
    ):
        require_at_most(name, what, count, limit)


def require_at_most(field: str, what: str, count: int, limit: int) -> None:
    if count > limit:
        message = f"{count:,} {what} are over the limit of {limit:,}"
        raise RequestError.at(field, message, "over-limit")


def check_allowance(
    settings: Settings, terms: Terms, whose: str, share: float, before: Usage, after: Usage
) -> None:
    """Refuse growth past this share of any limit. Offers that are over it may still shrink."""
    periods, speeds_before, speeds = len(terms.periods), len(before.speeds), len(after.speeds)
    for what, was, count, limit in (
        ("offers", before.offers, after.offers, settings.max_offers),
        ("offers x periods", before.offer_periods, after.offer_periods, settings.max_offer_periods),
        ("distinct speeds", speeds_before, speeds, settings.max_speeds),
        # A result prices every speed in every period.
        ("speeds x periods", speeds_before * periods, speeds * periods, settings.max_offer_periods),
    ):
        allowed = max(1, int(limit * share))
        if count > max(allowed, was):
            message = f"{whose} would be over its limit of {allowed:,} {what}"
            raise RequestError("over-limit", message)


def check_auction_size(
    connection: sa.Connection, settings: Settings, auction: Auction, changed: dict[str, Usage]
) -> None:
    """Check all of an auction's offers against the limits, given some providers' new usage."""
    rows = connection.execute(usage.select().where(_IN_AUCTION), {"of_auction": auction.id})
    stored = {r.provider: Usage(r.offers, r.offer_periods, Counter(r.speeds)) for r in rows}
    before, after = _sum_usage(stored.values()), _sum_usage((stored | changed).values())
    check_allowance(settings, auction.terms, "the auction", 1, before, after)


def _sum_usage(parts: Iterable[Usage]) -> Usage:
    offers = offer_periods = 0
    speeds: Counter[str] = Counter()
    for part in parts:
        offers, offer_periods = offers + part.offers, offer_periods + part.offer_periods
        speeds.update(part.speeds)
    return Usage(offers, offer_periods, speeds)


def parse_usage(row: Any) -> Usage | None:
    """A provider's usage from a row's `USAGE_COLUMNS`, or None if it must be counted again."""
    if row.offers is None:  # An outer join found no row.
        return Usage(totals=Counter())
    if row.needs_recount:
        return None
    totals = None if row.totals is None else Counter(json.loads(row.totals))
    return Usage(row.offers, row.offer_periods, Counter(row.speeds), totals)


def write_usages(connection: sa.Connection, usages: Mapping[tuple[str, str], Usage]) -> None:
    """Store each usage, under its auction's id and its provider."""
    rows = [
        {
            "auction": auction_id,
            "provider": provider,
            "offers": new.offers,
            "offer_periods": new.offer_periods,
            "speeds": new.speeds,
            "totals": None if new.totals is None else json.dumps(new.totals),
            "needs_recount": False,
        }
        for (auction_id, provider), new in usages.items()
    ]
    upsert_many(connection, usage, rows)


def count_offers(connection: sa.Connection, caller: Caller, auction_id: str) -> dict[str, int]:
    """How many offers each provider has, among those that the caller may see."""
    query = sa.select(usage.c.provider, usage.c.offers).order_by(usage.c.provider)
    query = query.where(_IN_AUCTION, usage.c.offers > 0, caller.sees(usage.c.provider))
    rows = connection.execute(query, {"of_auction": auction_id})
    return {row.provider: row.offers for row in rows}
