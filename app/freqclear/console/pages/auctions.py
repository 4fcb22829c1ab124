"""What anyone may see: the auctions, their prices and each period's frequency."""

from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Query, Response

from clearing.documents.fields import Name
from clearing.documents.products import Direction, Shape
from clearing.documents.result import Security
from clearing.documents.terms import Terms
from clearing.report.charts import (
    Chart,
    frequency_chart,
    has_physical_prices,
    price_by_speed_chart,
)
from clearing.report.security import breaches_by_period, contingencies
from clearing.report.tables import RESULT_TABLES
from clearing.simulation import SimulationError
from freqclear.console import alerts, charts
from freqclear.console.charts import product_charts, requires_inertia
from freqclear.console.inputs import Form, inputs_of
from freqclear.console.rendering import render
from freqclear.console.result_overview import has_losses, overview_of, provenance_of
from freqclear.console.sessions import Anyone
from freqclear.db.paging import PageRequest
from freqclear.files.json_documents import validate
from freqclear.market import auctions, downloads, result_summaries
from freqclear.market.alerts import list_auction_alerts
from freqclear.market.clearings import records
from freqclear.market.result_summaries import read_dispatch
from freqclear.market.results import ResultView
from freqclear.simulations import TurnToSimulate, public_curve, response_stack, run_for_period
from freqclear.web.calls import Call
from freqclear.web.replies import RequestedFormat, download

routes = APIRouter()

_AUCTIONS_IN_A_PAGE = 30

TableName = Annotated[str, Query(pattern=f"^({'|'.join(RESULT_TABLES)})$")]


@routes.get("/")
def home(call: Anyone, cursor: str | None = None) -> Response:
    with call.reading() as connection:
        found = auctions.list_auctions(connection, PageRequest(_AUCTIONS_IN_A_PAGE, cursor))
        values = alerts.auction_list_context(connection, call, found.items)
    return render(
        call.request, "auction_list", auctions=found.items, cursor=found.next_cursor, **values
    )


@routes.get("/auctions/{auction_id}")
def overview(
    call: Anyone,
    auction_id: Name,
    form: RequestedFormat,
    table: TableName = "prices",
) -> Response:
    with call.reading() as connection:
        if form != "json":
            source = ResultView.published(connection, call.caller, auction_id)
            return download(downloads.table_download(source, RESULT_TABLES[table], form), form)
        auction, result, provenance = auctions.find_auction(connection, auction_id), None, None
        told = []
        if auction.state == "cleared":
            published = ResultView.published(connection, call.caller, auction.id)
            result, provenance = overview_of(auction.terms, published), provenance_of(published)
            found = list_auction_alerts(connection, call.settings, auction.id)
            told = alerts.describe_alerts(connection, call.caller, found)
    periods = charts.local_periods(auction.terms)
    values: dict[str, object] = {"auction": auction, "periods": periods, "result": result}
    # Before the clearing, a generator's trip may yet be a loss.
    has_energy = any(each.demand_mw is not None for each in periods)
    values["has_losses"] = result.has_losses if result else has_energy or has_losses(periods)
    values["charts"] = product_charts(auction.terms.timed_products)
    return render(call.request, "overview", provenance=provenance, banners=told, **values)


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
    query, quote = Form(list(inputs_of(Shape))).fill(call.request.query_params), None
    if query.typed:
        with query.catching():
            quote = prices.response_price(**validate(Shape, query.read()).model_dump())
    return render(
        call.request,
        "period",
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
