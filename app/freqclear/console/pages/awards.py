"""An auction's Awards tab: each offer beside its awards, summed up or period by period."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from fastapi import APIRouter, Response
from pydantic_core import from_json

from clearing.documents.energy_offers import EnergyOffer, GeneratorOffer
from clearing.documents.fields import Label, Name
from clearing.documents.offers import Offer
from clearing.documents.periods import Period
from clearing.documents.result import Award, MakeWhole
from clearing.documents.service_offers import ServiceOffer
from clearing.report.charts import volume_charts
from clearing.report.labels import format_number
from freqclear.access.callers import OPERATOR
from freqclear.console.charts import demand_by_period, local_periods
from freqclear.console.formatting import format_range
from freqclear.console.pages.results import provenance_of, since_clearing
from freqclear.console.rendering import render
from freqclear.console.sessions import Anyone
from freqclear.db.paging import PageRequest
from freqclear.market import auctions, downloads, exclusions, size_limits
from freqclear.market.clearings.records import clearing_input
from freqclear.market.open_book import readable_awards
from freqclear.market.order_book import OFFER, OfferIndex, parse_offers
from freqclear.market.result_summaries import list_awards_by_offer, sum_awards
from freqclear.market.results import Filter, ResultView
from freqclear.web.replies import RequestedFormat, download

routes = APIRouter()

_OFFERS_PER_PAGE, _ROWS_PER_PAGE = 50, 100
# A number that is no part of a quoted name.
_NUMBER = re.compile(r"""(?<!\w)(?:'[^']*'|"[^"]*")|(\d+(?:,\d{3})*(?:\.\d+)?(?:e[+-]\d+)?)""")


@dataclass(frozen=True)
class AwardLine:
    """Awards of one offer that differ only in their periods and their figures."""

    awards: Sequence[Award]
    periods: Sequence[Period]
    offer: Offer

    @property
    def first(self) -> Award:
        return self.awards[0]

    @property
    def payment(self) -> float:
        return sum(award.payment for award in self.awards)

    @property
    def reason(self) -> str:
        """The awards' shared explanation, with a range for each figure that varies by period."""
        pieces = zip(*(_split_at_numbers(award.explanation) for award in self.awards), strict=True)
        return "".join(
            each[0]
            if len(set(each)) == 1
            else format_range(float(x.replace(",", "")) for x in each)
            for each in pieces
        )

    @property
    def offered_volume(self) -> float | None:
        """The most that was offered. Plant has no such figure, as its products share capacity."""
        return self.offer.volume_range[1] if isinstance(self.offer, ServiceOffer) else None

    @property
    def offered_price(self) -> str:
        """The offered price, or a range if the periods are on different steps of a ladder."""
        stated = [each.offered_price for each in self.awards if each.offered_price is not None]
        prices = stated or self._prices_in_offer()
        ends = dict.fromkeys(format_number(end(prices, default=None), 9) for end in (min, max))
        return " to ".join(ends)

    def _prices_in_offer(self) -> list[float]:
        """Look the price up, for old awards that lack it. A generator's inertia has no price."""
        award = self.first
        if isinstance(self.offer, GeneratorOffer) and award.kind == "energy":
            return self.offer.prices
        if not isinstance(self.offer, EnergyOffer) or award.kind == "energy":
            return [self.offer.price]
        for each in self.offer.responses if award.kind == "response" else ():
            same_times = (each.delay_s, each.delivery_time_s) == _times(award)
            if each.product == award.product and (each.product or same_times):
                return [each.price]
        return []


@dataclass(frozen=True)
class OfferAwards:
    offer: Offer
    lines: list[AwardLine]
    make_whole: float

    @property
    def payments(self) -> float:
        return sum(line.payment for line in self.lines)


def _summary_lines(
    offer: Offer, awards: Iterable[Award], periods: Mapping[str, Period]
) -> list[AwardLine]:
    """Join awards with the same product and wording. Within a product, winners come first."""
    alike: dict[object, dict[object, list[Award]]] = defaultdict(dict)
    for award in awards:
        outcomes = alike[award.kind, award.product, _times(award)]
        wording = tuple(_split_at_numbers(award.explanation)[::2])
        outcomes.setdefault((award.volume == 0, wording), []).append(award)
    return [
        AwardLine(rows, [periods[row.period] for row in rows], offer)
        for outcomes in alike.values()
        for rows in sorted(outcomes.values(), key=lambda rows: rows[0].volume == 0)
    ]


def _split_at_numbers(sentence: str) -> list[str]:
    """Split a sentence into text and numbers, in turn."""
    ends = [end for found in _NUMBER.finditer(sentence) if found[1] for end in found.span()]
    return [sentence[start:end] for start, end in pairwise([0, *ends, len(sentence)])]


def _times(award: Award) -> tuple[float | None, float | None]:
    return award.delay_s, award.delivery_time_s


@dataclass(frozen=True)
class _SealedBook:
    """A published result's offers, read from the order book, which is fixed after the gate."""

    result: ResultView

    def offers(self, provider: str, ids: Collection[str]) -> list[Offer]:
        book = OfferIndex(self.result.connection, self.result.auction.id, provider)
        documents = book.find("id", ids)
        return parse_offers(documents[id] for id in ids)

    def counts(self) -> dict[str, int]:
        result = self.result
        reader = OPERATOR if result.has_public_awards else result.caller
        return size_limits.count_offers(result.connection, reader, result.auction.id)


class _WhatIfBook:
    """A what-if's offers, read from its own input, as the order book may since have changed."""

    def __init__(self, result: ResultView) -> None:
        result.caller.require_operator()
        self._documents: dict[str, dict[str, object]] = defaultdict(dict)
        for each in from_json(clearing_input(result.connection, result.clearing_id))["offers"]:
            self._documents[each["provider"]][each["id"]] = each

    def offers(self, provider: str, ids: Collection[str]) -> list[Offer]:
        return [OFFER.validate_python(self._documents[provider][id]) for id in ids]

    def counts(self) -> dict[str, int]:
        return {provider: len(offers) for provider, offers in self._documents.items()}


ClearedBook = _SealedBook | _WhatIfBook
"""The offers as they were when a result was cleared."""


@routes.get("/auctions/{auction_id}/awards")
def show_awards(
    call: Anyone,
    auction_id: Name,
    format: RequestedFormat,
    provider: Label = "",
    offer: Label = "",
    period: Label = "",
    show: Label = "",
    by: Label = "",
    cursor: str | None = None,
    clearing: Name | None = None,
) -> Response:
    filters: dict[str, Filter] = {
        "provider": provider or None,
        "offer": offer or None,
        "period": period or None,
        "won": {"winners": True, "losers": False}.get(show),
    }
    with call.reading() as connection:
        result = readable_awards(connection, call.caller, auction_id, clearing)
        if format != "json":
            return download(downloads.awards_download(result, format, **filters), format)
        auction = auctions.find_auction(connection, auction_id)
        provenance, since = provenance_of(result), since_clearing(result)
        book = _WhatIfBook(result) if result.row.indicative else _SealedBook(result)
        by_period = by == "period"
        wanted = PageRequest(_ROWS_PER_PAGE if by_period else _OFFERS_PER_PAGE, cursor)
        found = list_awards_by_offer(result, book.counts(), wanted, filters, counts_rows=by_period)
        offers = _join_to_offers(result, book, found.items, by_period=by_period)
        excluded = exclusions.list_exclusions(connection, call.caller, auction_id, None).items
        # The totals are of all the awards, so they head only the page that starts the whole list.
        is_narrowed = offer or period or cursor
        summary = None if is_narrowed else _totals(result, book, provider or None)
    return render(
        call.request,
        "awards",
        auction=auction,
        provenance=provenance,
        since=since,
        periods=local_periods(auction.terms),
        summary=summary,
        offers=offers,
        cursor=found.next_cursor,
        exclusions=excluded,
    )


def _join_to_offers(
    result: ResultView, book: ClearedBook, groups: Sequence[list[Award]], *, by_period: bool
) -> list[OfferAwards]:
    periods = {each.id: each for each in local_periods(result.auction.terms)}
    by_provider: dict[str, dict[str, list[Award]]] = defaultdict(dict)
    for rows in groups:
        by_provider[rows[0].provider][rows[0].offer] = rows
    found = []
    for provider, awards in by_provider.items():
        owed = result.parsed(MakeWhole, "make_whole", provider=provider)
        amounts = {each.offer: each.amount for each in owed}
        for offer in book.offers(provider, awards):
            if by_period:
                lines = [AwardLine([x], [periods[x.period]], offer) for x in awards[offer.id]]
            else:
                lines = _summary_lines(offer, awards[offer.id], periods)
            found.append(OfferAwards(offer, lines, amounts.get(offer.id, 0)))
    return found


def _totals(result: ResultView, book: ClearedBook, provider: str | None) -> dict[str, object]:
    if not result.has_public_awards:
        provider = provider or result.caller.provider
    totals = sum_awards(result, provider)
    counts, periods = book.counts(), local_periods(result.auction.terms)
    return {
        "totals": totals,
        "offers": counts.get(provider, 0) if provider else sum(counts.values()),
        "charts": volume_charts(
            periods, totals.volumes, demand_mw=None if provider else demand_by_period(periods)
        ),
    }
