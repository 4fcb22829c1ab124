"""The pages of a whole result: an auction's Overview tab, one period, and one clearing."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response

from clearing.delivery.cover import PeriodCover
from clearing.documents.fields import Name
from clearing.documents.periods import Period
from clearing.documents.products import Direction, Shape
from clearing.documents.result import Security
from clearing.documents.terms import Terms
from clearing.report.charts import (
    Chart,
    PriceSeries,
    frequency_chart,
    has_physical_prices,
    nadir_comparison_chart,
    price_by_speed_chart,
    price_charts,
    volume_charts,
)
from clearing.report.security import Breach, Outcome, breaches_by_period, contingencies
from clearing.report.summary import summary_table
from clearing.report.tables import RESULT_TABLES, Table
from clearing.simulation import SimulationError
from freqclear.access.throttling import with_checkpoints
from freqclear.console import alerts
from freqclear.console.charts import (
    auction_price_series,
    demand_by_period,
    has_losses,
    local_periods,
    product_charts,
    requires_inertia,
    with_product_names,
)
from freqclear.console.forms import Form
from freqclear.console.inputs import inputs_of
from freqclear.console.rendering import render
from freqclear.console.sessions import Anyone, Operator
from freqclear.db.paging import PageRequest
from freqclear.files.json_documents import validate
from freqclear.market import auctions, downloads
from freqclear.market.alerts import list_auction_alerts
from freqclear.market.before_delivery.cover import read_cover
from freqclear.market.before_delivery.outages import list_outages
from freqclear.market.clearings import records
from freqclear.market.result_summaries import (
    AwardTotals,
    ResultFlag,
    flag_result,
    read_dispatch,
    read_outcomes,
    sum_awards,
)
from freqclear.market.results import ResultSummary, ResultView
from freqclear.market.what_ifs import baseline_id_of, compare_with_baseline
from freqclear.simulations import TurnToSimulate, public_curve, response_stack, run_for_period
from freqclear.web.calls import Call
from freqclear.web.replies import RequestedFormat, download

routes = APIRouter()

_ON_OTHER_PAGES = {"awards", "make_whole", "requirements"}

TableName = Annotated[str, Query(pattern=f"^({'|'.join(RESULT_TABLES)})$")]


@dataclass(frozen=True)
class SinceClearing:
    """What one caller may know of the changes since a result was published."""

    has_outages: bool
    cover: dict[str, PeriodCover]
    """By period id, wherever an outage or a top-up has changed it. Only the operator gets any."""


def since_clearing(result: ResultView) -> SinceClearing:
    connection, caller, auction = result.connection, result.caller, result.auction
    if result.row.indicative or result.row.replaced_by or caller.role == "anonymous":
        return SinceClearing(has_outages=False, cover={})
    outages = list_outages(connection, caller, auction.id, PageRequest(1)).items
    rows = read_cover(connection, auction) if caller.is_operator else []
    # A top-up's cover always has its first auction's outages, which its own result counts.
    changed = [x for x in rows if (x.uncovered if auction.top_up_of else has_changed(x))]
    return SinceClearing(bool(outages), {row.period: row for row in changed})


def has_changed(row: PeriodCover) -> bool:
    return any((row.withdrawn_mw, row.withdrawn_mws, row.withdrawn_energy_mw, row.topped_up_mw))


@dataclass(frozen=True)
class _Overview:
    """What `result.html` shows of a whole result, to one caller."""

    periods: list[Period]
    """In time order, as `security` and each column of prices are."""
    security: list[Security]
    outcomes: dict[str, Outcome]
    """By period id."""
    has_losses: bool
    flag: ResultFlag | None
    breaches: dict[str, list[Breach]]
    """By period id. Periods with no breach are left out."""
    columns: list[PriceSeries]
    charts: list[Chart]
    summary: ResultSummary | None
    totals: AwardTotals | None
    """Only the operator gets these and the summary."""
    tables: dict[str, Table]
    """By name, the result's tables that have no place of their own in the console."""
    since: SinceClearing


def _read_overview(terms: Terms, result: ResultView) -> _Overview:
    periods, security = local_periods(terms), result.security()
    with_losses = has_losses(periods, security)
    columns = auction_price_series(terms, result.prices(), has_losses=with_losses)
    charts = list(with_checkpoints(price_charts(periods, columns, terms.currency)))
    summary = totals = None
    if result.caller.is_operator:
        summary, totals = result.summary(), sum_awards(result)
        charts = (
            volume_charts(periods, totals.volumes, ["energy"], demand_by_period(periods)) + charts
        )
    tables = {
        name: summary_table(each, each.rows(downloads.read_parts(result, each)))
        for name, each in RESULT_TABLES.items()
        if each.headings and name not in _ON_OTHER_PAGES
    }
    return _Overview(
        periods=periods,
        security=security,
        outcomes=read_outcomes(result),
        has_losses=with_losses,
        flag=flag_result(result),
        breaches=breaches_by_period(terms, security, result.requirements()),
        columns=columns,
        charts=charts,
        summary=summary,
        totals=totals,
        tables=tables,
        since=since_clearing(result),
    )


@dataclass(frozen=True)
class Provenance:
    """Why a result is not simply the auction's first and only one. The heading says so."""

    kind: Literal["what-if", "replaced", "corrected"]
    clearing: str
    name: str | None
    published_at: datetime
    reason: str | None
    """Why the result was corrected. Anonymous visitors are not told."""


def provenance_of(result: ResultView) -> Provenance | None:
    row = result.row
    if not (row.indicative or row.replaced_by or row.replaces):
        return None
    return Provenance(
        kind="what-if" if row.indicative else "replaced" if row.replaced_by else "corrected",
        clearing=row.id,
        name=row.name,
        published_at=result.auction.terms.local(row.finished_at),
        reason=None if result.caller.role == "anonymous" else row.reason,
    )


@routes.get("/auctions/{auction_id}")
def show_overview(
    call: Anyone, auction_id: Name, format: RequestedFormat, table: TableName = "prices"
) -> Response:
    """Show an auction's terms and any result, or download one table of that result."""
    overview, provenance, banners = None, None, []
    with call.reading() as connection:
        if format != "json":
            result = ResultView.published(connection, call.caller, auction_id)
            return download(downloads.table_download(result, RESULT_TABLES[table], format), format)
        auction = auctions.find_auction(connection, auction_id).seen_by(call.caller)
        if auction.state == "cleared":
            result = ResultView.published(connection, call.caller, auction.id)
            overview, provenance = _read_overview(auction.terms, result), provenance_of(result)
            found = list_auction_alerts(
                connection, call.settings, auction.id, with_cover=call.caller.is_operator
            )
            banners = alerts.describe_alerts(connection, call.caller, found)
    periods = local_periods(auction.terms)
    # Before the clearing, a generator's trip may yet be a loss.
    may_have_losses = has_losses(periods) or any(each.demand_mw is not None for each in periods)
    return render(
        call.request,
        "overview",
        auction=auction,
        periods=periods,
        result=overview,
        provenance=provenance,
        banners=banners,
        has_losses=overview.has_losses if overview else may_have_losses,
        charts=product_charts(auction.terms.timed_products),
    )


@routes.get("/auctions/{auction_id}/period")
def show_period(
    call: Anyone, auction_id: Name, id: Name, _: TurnToSimulate, what_if: Name | None = None
) -> Response:
    """Show one period's frequency and prices. `what_if` names a what-if or a replaced result."""
    if what_if:
        call.caller.require_key()
    with call.reading() as connection:
        result = ResultView.of(connection, call.caller, auction_id, what_if)
        auction = result.auction
        provenance = provenance_of(result)
        is_current = provenance is None or provenance.kind == "corrected"
        terms = auction.terms
        # The terms that a top-up cleared on are sealed.
        if not is_current and (call.caller.is_operator or not auction.top_up_of):
            terms = records.clearing_terms(connection, result.clearing_id)
        exact = result.security_for_curve(id)
        (security,), (prices,) = result.security(id), result.prices(id)
        # A what-if may have taken away a loss that the auction states.
        has_limits = read_outcomes(result, id)[id] != "no frequency limits"
        dispatch = [] if prices.energy is None else read_dispatch(result, id)
        breaches = breaches_by_period(terms, [security], result.requirements(id))
        cover = since_clearing(result).cover.get(id)

    periods = local_periods(terms)
    index = [each.id for each in periods].index(id)
    with_losses = has_limits and has_losses([periods[index]], [security])
    drawn = {
        direction: _contingency_charts(call, terms, exact, security, direction)
        for direction in contingencies(security)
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
        200,  # Even if the form that prices a speed has an error.
        auction=auction,
        periods=periods,
        index=index,
        has_losses=with_losses,
        breaches=breaches.get(id, []),
        cover=cover,
        has_inertia=with_losses or requires_inertia(terms),
        dispatch=dispatch,
        what_if=None if is_current else what_if,
        provenance=provenance,
        grid=terms.grid,
        security=security,
        prices=prices,
        charts=drawn,
        price_chart=price_by_speed_chart(prices, auction.terms.currency) if is_priced else None,
        form=query,
        quote=quote,
    )


def _contingency_charts(
    call: Call, terms: Terms, exact: Security, shown: Security, direction: Direction
) -> list[Chart]:
    drawn, grid = [], terms.grid
    with suppress(SimulationError):  # The page says why there is no curve.
        curve = run_for_period(public_curve, exact, grid, direction)
        drawn.append(frequency_chart(curve, shown, grid, direction))
        if call.caller.is_operator:
            stack = run_for_period(response_stack, exact, grid, direction)
            drawn.append(with_product_names(stack, terms))
    return drawn


@routes.get("/clearings/{clearing_id}")
def show_clearing(call: Operator, clearing_id: Name) -> Response:
    """Show a clearing's progress, and then its result beside any baseline."""
    with call.reading() as connection:
        found = records.get_clearing(connection, clearing_id)
        auction = auctions.find_auction(connection, found.auction)
        baseline_id = baseline_id_of(connection, found)
        baseline = records.get_clearing(connection, baseline_id) if baseline_id else None
        overview = comparison = chart = earlier = None
        if found.state == "done":
            result = ResultView(connection, call.caller, found.id)
            is_published = not (found.indicative or found.replaced_by)
            terms = auction.terms if is_published else records.clearing_terms(connection, found.id)
            overview = _read_overview(terms, result)
            if baseline and baseline.state == "done":
                comparison = compare_with_baseline(connection, call.caller, found, baseline.id)
                earlier = read_outcomes(ResultView(connection, call.caller, baseline.id))
                limit_hz = terms.grid.nominal_frequency_hz - terms.grid.max_deviation_hz
                chart = nadir_comparison_chart(overview.periods, comparison, limit_hz)
    return render(
        call.request,
        "clearing",
        auction=auction,
        periods=local_periods(auction.terms),
        clearing=found,
        result=overview,
        baseline=baseline,
        comparison=comparison,
        outcomes_before=earlier,
        nadir_chart=chart,
    )
