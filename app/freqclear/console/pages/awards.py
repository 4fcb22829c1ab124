"""Awards with their reasons: summed up by offer, listed by period, and as files."""

from collections import defaultdict
from collections.abc import Sequence

from fastapi import APIRouter, Response

from clearing.documents.fields import Label, Name
from clearing.documents.result import Award, MakeWhole
from freqclear.auctions import gate
from freqclear.console import award_lines
from freqclear.console.award_charts import volumes_over_time
from freqclear.console.award_lines import OfferAwards
from freqclear.console.charts import in_time_order
from freqclear.console.cleared_book import ClearedBook, book_of
from freqclear.console.provenance import provenance_of
from freqclear.console.rendering import page
from freqclear.console.visits import Keyed
from freqclear.offers import exclusions
from freqclear.results import downloads
from freqclear.results.by_offer import awards_by_offer
from freqclear.results.totals import totals_of
from freqclear.results.views import Filter, ResultView
from freqclear.store.paging import Slice
from freqclear.web.replies import Wanted, download

routes = APIRouter(prefix="/auctions/{auction_id}")

_OFFERS_IN_A_PAGE, _ROWS_IN_A_PAGE = 50, 100


@routes.get("/awards")
def awards(
    call: Keyed,
    auction_id: Name,
    form: Wanted,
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
        result = ResultView.of(connection, call.caller, auction_id, clearing)
        if form != "json":
            return download(downloads.awards(result, **filters), form)
        auction = gate.find(connection, auction_id)
        provenance = provenance_of(result)
        book, by_period = book_of(result), by == "period"
        wanted = Slice(_ROWS_IN_A_PAGE if by_period else _OFFERS_IN_A_PAGE, cursor)
        found = awards_by_offer(result, book.counts(), wanted, filters, counts_rows=by_period)
        offers = _with_offers(result, book, found.items, by_period=by_period)
        excluded = exclusions.listing(connection, call.caller, auction_id, None).items
        # The totals are of all the awards, so they head only the page that starts the whole list.
        is_narrowed = offer or period or cursor
        summary = None if is_narrowed else _summary(result, book, provider or None)
    return page(
        call.request,
        "awards",
        auction=auction,
        provenance=provenance,
        periods=in_time_order(auction.terms),
        summary=summary,
        offers=offers,
        cursor=found.next_cursor,
        exclusions=excluded,
    )


def _with_offers(
    result: ResultView, book: ClearedBook, groups: Sequence[list[Award]], *, by_period: bool
) -> list[OfferAwards]:
    periods = {each.id: each for each in in_time_order(result.auction.terms)}
    lines = award_lines.one_by_one if by_period else award_lines.summarised
    by_provider: dict[str, dict[str, list[Award]]] = defaultdict(dict)
    for rows in groups:
        by_provider[rows[0].provider][rows[0].offer] = rows
    found = []
    for provider, awards in by_provider.items():
        owed = result.parsed(MakeWhole, "make_whole", provider=provider)
        amounts = {each.offer: each.amount for each in owed}
        found += [
            OfferAwards(each, lines(each, awards[each.id], periods), amounts.get(each.id, 0))
            for each in book.offers(provider, awards)
        ]
    return found


def _summary(result: ResultView, book: ClearedBook, provider: str | None) -> dict[str, object]:
    provider = provider or result.caller.provider
    totals = totals_of(result, provider)
    counts, periods = book.counts(), in_time_order(result.auction.terms)
    return {
        "totals": totals,
        "offers": counts.get(provider, 0) if provider else sum(counts.values()),
        "charts": volumes_over_time(periods, totals, with_demand=provider is None),
    }
