"""The pages of a result: one period, the awards, statements, and a clearing with its baseline."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import sqlalchemy as sa
from fastapi import APIRouter, Response

from clearing.documents.fields import Label, Name
from clearing.documents.products import Direction, Shape
from clearing.documents.result import Award, MakeWhole, Security
from clearing.documents.terms import Terms
from clearing.report.charts import (
    Chart,
    frequency_chart,
    has_physical_prices,
    nadir_comparison_chart,
    price_by_speed_chart,
    volume_charts,
)
from clearing.report.security import breaches_by_period, contingencies
from clearing.simulation import SimulationError
from freqclear.console import award_summary, charts
from freqclear.console.award_summary import ClearedBook, OfferAwards, cleared_book
from freqclear.console.charts import demand_of, local_periods, requires_inertia
from freqclear.console.forms import Form
from freqclear.console.inputs import inputs_of
from freqclear.console.rendering import render
from freqclear.console.result_overview import has_losses, overview_of, provenance_of
from freqclear.console.sessions import Anyone, Operator, SignedIn
from freqclear.db.paging import PageRequest
from freqclear.files.json_documents import validate
from freqclear.market import auctions, downloads, exclusions, result_summaries, statements
from freqclear.market.clearings import records
from freqclear.market.clearings.records import ClearingSummary
from freqclear.market.result_summaries import (
    list_awards_by_offer,
    read_dispatch,
    read_outcomes,
    sum_awards,
)
from freqclear.market.results import Filter, ResultView
from freqclear.market.statements import Account
from freqclear.market.what_ifs import baseline_id_of, compare_with_baseline
from freqclear.simulations import TurnToSimulate, public_curve, response_stack, run_for_period
from freqclear.web.calls import Call
from freqclear.web.replies import RequestedFormat, download

routes = APIRouter()

_OFFERS_IN_A_PAGE, _ROWS_IN_A_PAGE = 50, 100


@routes.get("/auctions/{auction_id}/period")
def period(
    call: Anyone, auction_id: Name, id: Name, _: TurnToSimulate, what_if: Name | None = None
) -> Response:
    """`what_if` names a result that does not stand: a what-if's, or one that was replaced."""
    if what_if:
        call.caller.require_key()
    with call.reading() as connection:
        auction = auctions.find_auction(connection, auction_id)
        result = ResultView.of(connection, call.caller, auction.id, what_if)
        provenance = provenance_of(result)
        stands = provenance is None or provenance.kind == "corrected"
        terms = auction.terms if stands else records.clearing_terms(connection, result.clearing_id)
        exact = result.security_for_curve(id)
        (security,), (prices,) = result.security(id), result.prices(id)
        # A what-if may have taken away a loss that the auction states.
        has_limits = result_summaries.read_outcomes(result, id)[id] != "no frequency limits"
        dispatch = [] if prices.energy is None else read_dispatch(result, id)
        breaches = breaches_by_period(terms, [security], result.requirements(id))

    periods = charts.local_periods(terms)
    index = [each.id for each in periods].index(id)
    with_losses = has_limits and has_losses([periods[index]], [security])
    drawn = {
        way: _fault_charts(call, terms, exact, security, way)
        for way in contingencies(security)
        if with_losses
    }
    is_priced = with_losses and has_physical_prices(prices)
    query, quote = Form(list(inputs_of(Shape))).bind(call.request.query_params), None
    if query.values:
        with query.catch_errors():
            quote = prices.response_price(**validate(Shape, query.parse()).model_dump())
    return render(
        call.request,
        "period",
        200,
        auction=auction,
        periods=periods,
        index=index,
        has_losses=with_losses,
        breaches=breaches.get(id, []),
        has_inertia=with_losses or requires_inertia(terms),
        dispatch=dispatch,
        what_if=None if stands else what_if,
        provenance=provenance,
        grid=terms.grid,
        security=security,
        prices=prices,
        charts=drawn,
        price_chart=price_by_speed_chart(prices, auction.terms.currency) if is_priced else None,
        form=query,
        quote=quote,
    )


def _fault_charts(
    call: Call, terms: Terms, exact: Security, shown: Security, direction: Direction
) -> list[Chart]:
    drawn, grid = [], terms.grid
    with suppress(SimulationError):  # The page says why there is no curve.
        curve = run_for_period(public_curve, exact, grid, direction)
        drawn.append(frequency_chart(curve, shown, grid, direction))
        if call.caller.is_operator:
            stack = run_for_period(response_stack, exact, grid, direction)
            drawn.append(charts.with_product_names(stack, terms))
    return drawn


@routes.get("/auctions/{auction_id}/awards")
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


@routes.get("/auctions/{auction_id}/statement")
def statement(
    call: SignedIn,
    auction_id: Name,
    form: RequestedFormat,
    provider: Name | None = None,
    clearing: Name | None = None,
) -> Response:
    with call.reading() as connection:
        result = ResultView.of(connection, call.caller, auction_id, clearing)
        account = statements.build_statement(result, provider)
    if form != "json":
        return download(downloads.statement_download(account), form)
    return _page(call, "statement", account)


@routes.get("/auctions/{auction_id}/settlement")
def settlement(
    call: Operator, auction_id: Name, form: RequestedFormat, clearing: Name | None = None
) -> Response:
    with call.reading() as connection:
        result = ResultView.of(connection, call.caller, auction_id, clearing)
        account = statements.build_settlement(result)
    if form != "json":
        return download(downloads.settlement_download(account), form)
    return _page(call, "settlement", account)


def _page(call: Call, template: str, account: Account[Any]) -> Response:
    auction = account.result.auction
    return render(
        call.request,
        template,
        auction=auction,
        periods=local_periods(auction.terms),
        provenance=provenance_of(account.result),
        paid=account.paid,
    )


@routes.get("/clearings/{clearing_id}")
def clearing(call: Operator, clearing_id: Name) -> Response:
    with call.reading() as connection:
        found = records.get_clearing(connection, clearing_id)
        auction, baseline = (
            auctions.find_auction(connection, found.auction),
            _baseline(connection, found),
        )
        outline = comparison = chart = earlier = None
        if found.state == "done":
            result = ResultView(connection, call.caller, found.id)
            is_published = not (found.indicative or found.replaced_by)
            terms = auction.terms if is_published else records.clearing_terms(connection, found.id)
            outline = overview_of(terms, result)
            if baseline and baseline.state == "done":
                comparison = compare_with_baseline(connection, call.caller, found, baseline.id)
                earlier = read_outcomes(ResultView(connection, call.caller, baseline.id))
                limit_hz = terms.grid.nominal_frequency_hz - terms.grid.max_deviation_hz
                chart = nadir_comparison_chart(outline.periods, comparison, limit_hz)
    return render(
        call.request,
        "clearing",
        auction=auction,
        periods=local_periods(auction.terms),
        clearing=found,
        result=outline,
        baseline=baseline,
        comparison=comparison,
        outcomes_before=earlier,
        nadir_chart=chart,
    )


def _baseline(connection: sa.Connection, clearing: ClearingSummary) -> ClearingSummary | None:
    baseline_id = baseline_id_of(connection, clearing)
    return records.get_clearing(connection, baseline_id) if baseline_id else None
