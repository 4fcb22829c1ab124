"""Awards with their reasons: summed up by offer, listed by period, and as files."""

from collections import defaultdict
from collections.abc import Sequence

from fastapi import APIRouter, Response

from clearing.documents.fields import Label, Name
from clearing.documents.result import Award, MakeWhole
from clearing.report.charts import volume_charts
from freqclear.console import award_summary
from freqclear.console.award_summary import ClearedBook, OfferAwards, cleared_book
from freqclear.console.charts import demand_of, local_periods
from freqclear.console.rendering import render
from freqclear.console.result_overview import provenance_of
from freqclear.console.sessions import SignedIn
from freqclear.db.paging import PageRequest
from freqclear.market import auctions, downloads, exclusions
from freqclear.market.result_summaries import list_awards_by_offer, sum_awards
from freqclear.market.results import Filter, ResultView
from freqclear.web.replies import RequestedFormat, download

routes = APIRouter(prefix="/auctions/{auction_id}")

_OFFERS_IN_A_PAGE, _ROWS_IN_A_PAGE = 50, 100


@routes.get("/awards")
def awards(
    call: SignedIn,
    auction_id: Name,
    form: RequestedFormat,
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
            return download(downloads.awards_download(result, **filters), form)
        auction = auctions.find_auction(connection, auction_id)
        provenance = provenance_of(result)
        book, by_period = cleared_book(result), by == "period"
        wanted = PageRequest(_ROWS_IN_A_PAGE if by_period else _OFFERS_IN_A_PAGE, cursor)
        found = list_awards_by_offer(result, book.counts(), wanted, filters, counts_rows=by_period)
        offers = _with_offers(result, book, found.items, by_period=by_period)
        excluded = exclusions.list_exclusions(connection, call.caller, auction_id, None).items
        # The totals are of all the awards, so they head only the page that starts the whole list.
        is_narrowed = offer or period or cursor
        summary = None if is_narrowed else _summary(result, book, provider or None)
    return render(
        call.request,
        "awards",
        auction=auction,
        provenance=provenance,
        periods=local_periods(auction.terms),
        summary=summary,
        offers=offers,
        cursor=found.next_cursor,
        exclusions=excluded,
    )


def _with_offers(
    result: ResultView, book: ClearedBook, groups: Sequence[list[Award]], *, by_period: bool
) -> list[OfferAwards]:
    periods = {each.id: each for each in local_periods(result.auction.terms)}
    lines = award_summary.period_lines if by_period else award_summary.summary_lines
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
    totals = sum_awards(result, provider)
    counts, periods = book.counts(), local_periods(result.auction.terms)
    return {
        "totals": totals,
        "offers": counts.get(provider, 0) if provider else sum(counts.values()),
        "charts": volume_charts(
            periods, totals.volumes, demand_mw=None if provider else demand_of(periods)
        ),
    }
