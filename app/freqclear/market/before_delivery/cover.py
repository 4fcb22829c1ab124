"""The cover of a cleared auction, from its stored awards, outages and top-ups.

Cover is never stored, so it cannot be stale. Each process keeps what it has worked out, for as long
as the auction and its top-ups are unchanged, so a page or a scrape of the metrics is cheap.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, Self

import sqlalchemy as sa

from clearing import Result
from clearing.delivery.cover import PeriodCover, assess_cover, changed_periods
from clearing.delivery.standing import Purchase
from clearing.documents.offers import OFFER_KINDS
from clearing.documents.result import Commitment
from clearing.documents.terms import Terms
from freqclear.access.callers import OPERATOR
from freqclear.db.schema import auctions, clearings, outages
from freqclear.errors import RequestError
from freqclear.market.auctions import PUBLISHED, Auction
from freqclear.market.before_delivery.outages import read_outages
from freqclear.market.before_delivery.top_up_terms import parse_netting
from freqclear.market.order_book import OrderBook
from freqclear.market.results import ResultView

_KINDS_TO_READ = ["loss_reduction", *(x for x, model in OFFER_KINDS.items() if model.needs_demand)]
_IS_PUBLISHED = sa.and_(
    clearings.c.auction == auctions.c.id,
    *(clearings.c[name] == value for name, value in PUBLISHED.items()),
)


class _Member(NamedTuple):
    auction: Auction
    clearing: str | None
    """The id of its published clearing."""
    outages: frozenset[str]
    """The ids of its outages."""


@dataclass(frozen=True)
class ToppedUpAuction:
    """A cleared auction, and its top-ups that are not cancelled, oldest first.

    Two are equal only if they have the same terms, results and outages, and so the same cover.
    """

    connection: sa.Connection = field(compare=False)
    members: tuple[_Member, ...]

    @classmethod
    def of(cls, connection: sa.Connection, auction: Auction) -> Self:
        """Read it, given the first auction or any of its top-ups."""
        first, row = auction.first_id, auctions.c
        is_member = (row.id == first) | (row.top_up_of == first) & (row.state != "cancelled")
        declared = defaultdict(set)
        query = sa.select(outages.c.auction, outages.c.id).join(auctions).where(is_member)
        for auction_id, id in connection.execute(query):
            declared[auction_id].add(id)
        with_results = sa.select(auctions, clearings.c.id.label("clearing")).where(is_member)
        rows = connection.execute(
            with_results.outerjoin(clearings, _IS_PUBLISHED).order_by(row.number)
        )
        members = tuple(_Member(Auction.of(x), x.clearing, frozenset(declared[x.id])) for x in rows)
        if members[0].clearing is None:
            message = f"the auction is {auction.state}, so it has no awards to cover its periods"
            raise RequestError("not-cleared", message)
        return cls(connection, members)

    @property
    def source(self) -> Auction:
        return self.members[0].auction

    @property
    def top_ups(self) -> list[Auction]:
        return [each.auction for each in self.members[1:]]

    def stated_terms(self, top_up: Auction) -> Terms:
        """A top-up's stated terms, with any later corrections of the first auction."""
        assert top_up.top_up_basis
        netting = parse_netting(top_up.top_up_basis)
        return netting.with_corrections(top_up.as_stated.terms, self.source.terms)

    def latest_terms(self) -> Terms:
        """The first auction's terms, with each period's forecast as its last top-up states it."""
        terms = self.source.terms
        periods, products = {period.id: period for period in terms.periods}, dict(terms.products)
        for stated in map(self.stated_terms, self.top_ups):
            for period in stated.periods:
                # A product that the top-up has defined otherwise is not the one of that name here.
                held_mw = {
                    name: mw
                    for name, mw in period.held_mw.items()
                    if products.setdefault(name, stated.products[name]) == stated.products[name]
                }
                kept = {"held_mw": held_mw, "demand_mw": periods[period.id].demand_mw}
                periods[period.id] = period.model_copy(update=kept)
        return terms.model_copy(update={"periods": list(periods.values()), "products": products})

    def cover(self, terms: Terms | None = None) -> list[PeriodCover]:
        """A row for each period, in time order. `terms` has other forecasts than the latest."""
        if terms is None:
            return list(_latest_cover(self))
        return assess_cover(terms, self.purchases(changed_periods(terms, self.purchases(()))))

    def cover_of(self, auction: Auction) -> list[PeriodCover]:
        """The rows for the periods of the first auction, or of one top-up."""
        own = {period.id for period in auction.terms.periods}
        return [row for row in self.cover() if row.period in own]

    def purchases(self, period_ids: Collection[str]) -> list[Purchase]:
        """Those that have cleared, with the winners of only these periods."""
        return [self._read_purchase(each, period_ids) for each in self.members if each.clearing]

    def _read_purchase(self, member: _Member, period_ids: Collection[str]) -> Purchase:
        auction, connection = member.auction, self.connection
        assert member.clearing
        view = ResultView(connection, OPERATOR, member.clearing)
        # Each query for one period goes through all of a result's rows.
        only = next(iter(period_ids)) if len(period_ids) == 1 else None
        result = Result(
            **dict(view.summary()),
            awards=view.awards(won=True, period=only) if period_ids else [],
            commitment=view.parsed(Commitment, "commitment", period=only) if period_ids else [],
            security=view.security(),
            requirements=view.requirements(),
            prices=[],
            make_whole=[],
        )
        book = OrderBook.of(auction)
        offers = book.read_offers(connection, kinds=_KINDS_TO_READ) if period_ids else []
        declared = [x for x in read_outages(connection, auction.id) if x.id in member.outages]
        return Purchase(auction.terms, offers, result, declared)


@lru_cache(maxsize=256)
def _latest_cover(topped_up: ToppedUpAuction) -> tuple[PeriodCover, ...]:
    return tuple(topped_up.cover(topped_up.latest_terms()))


def read_cover(connection: sa.Connection, auction: Auction) -> list[PeriodCover]:
    """The cover of an auction's periods, in time order. A top-up shares its first auction's."""
    return ToppedUpAuction.of(connection, auction).cover_of(auction)
