"""What anyone may see: the auctions, their prices and each period's frequency."""

from contextlib import suppress
from typing import Literal

from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from clearing.documents.offers import Shape
from clearing.documents.products import Direction
from clearing.documents.result import Security
from clearing.documents.terms import Terms
from clearing.simulation import SimulationError
from freqclear.auctions import gate
from freqclear.clearings import stored
from freqclear.console import charts, mishaps
from freqclear.console.breaches import breaches_by_period
from freqclear.console.inputs import Form, inputs_of
from freqclear.console.outline import has_losses, outline_of
from freqclear.console.price_charts import has_physical_prices, price_by_speed, requires_inertia
from freqclear.console.product_charts import product_charts
from freqclear.console.provenance import provenance_of
from freqclear.console.rendering import page
from freqclear.console.visits import Anyone
from freqclear.faults import faults
from freqclear.files.validation import validate
from freqclear.results import downloads, flags
from freqclear.results.plant import dispatch_in
from freqclear.results.views import ResultView
from freqclear.schedules import alerts
from freqclear.simulation.curve import public_curve
from freqclear.simulation.jobs import TurnToSimulate, of_period
from freqclear.store.paging import Slice
from freqclear.web.calls import Call
from freqclear.web.replies import Wanted, download

routes = APIRouter()

_AUCTIONS_IN_A_PAGE = 30


@routes.get("/")
def home(call: Anyone, cursor: str | None = None) -> Response:
    with call.reading() as connection:
        found = gate.listing(connection, Slice(_AUCTIONS_IN_A_PAGE, cursor))
        values = mishaps.for_list(connection, call, found.items)
    return page(call.request, "home", auctions=found.items, cursor=found.next_cursor, **values)


@routes.get("/auctions/{auction_id}")
def overview(
    call: Anyone, auction_id: Name, form: Wanted, table: Literal["prices", "security"] = "prices"
) -> Response:
    with call.reading() as connection:
        if form != "json":
            source = ResultView.published(connection, call.caller, auction_id)
            if table == "security":
                return download(downloads.security(source), form)
            return download(downloads.prices(source, form), form)
        auction, result, provenance = gate.find(connection, auction_id), None, None
        told = []
        if auction.state == "cleared":
            published = ResultView.published(connection, call.caller, auction.id)
            result, provenance = outline_of(auction.terms, published), provenance_of(published)
            found = alerts.of_auction(connection, call.settings, auction.id)
            told = mishaps.told(connection, call.caller, found)
    periods = charts.in_time_order(auction.terms)
    values: dict[str, object] = {"auction": auction, "periods": periods, "result": result}
    # Before the clearing, a generator's trip may yet be a loss.
    has_energy = any(each.demand_mw is not None for each in periods)
    values["has_losses"] = result.has_losses if result else has_energy or has_losses(periods)
    values["charts"] = product_charts(auction.terms.timed_products)
    return page(call.request, "overview", provenance=provenance, mishaps=told, **values)


@routes.get("/auctions/{auction_id}/period")
def period(
    call: Anyone, auction_id: Name, id: Name, _: TurnToSimulate, what_if: Name | None = None
) -> Response:
    """`what_if` names a result that does not stand: a what-if's, or one that was replaced."""
    if what_if:
        call.caller.require_key()
    with call.reading() as connection:
        auction = gate.find(connection, auction_id)
        result = ResultView.of(connection, call.caller, auction.id, what_if)
        provenance = provenance_of(result)
        stands = provenance is None or provenance.kind == "corrected"
        terms = auction.terms if stands else stored.terms_of(connection, result.clearing_id)
        exact = result.security_for_curve(id)
        (security,), (prices,) = result.security(id), result.prices(id)
        # A what-if may have taken away a loss that the auction states.
        has_limits = flags.outcomes_of(result, id)[id] != "no frequency limits"
        dispatch = [] if prices.energy is None else dispatch_in(result, id)
        breaches = breaches_by_period(terms, [security], result.requirements(id))

    periods = charts.in_time_order(terms)
    index = [each.id for each in periods].index(id)
    with_losses = has_limits and has_losses([periods[index]], [security])
    drawn = {
        way: _fault_charts(call, terms, exact, security, way)
        for way in faults(security)
        if with_losses
    }
    is_priced = with_losses and has_physical_prices(prices)
    query, quote = Form(list(inputs_of(Shape))).fill(call.request.query_params), None
    if query.typed:
        with query.catching():
            quote = prices.response_price(**validate(Shape, query.read()).model_dump())
    return page(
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
        price_chart=price_by_speed(prices, auction.terms.currency) if is_priced else None,
        form=query,
        quote=quote,
    )


def _fault_charts(
    call: Call, terms: Terms, exact: Security, shown: Security, direction: Direction
) -> list[charts.Chart]:
    drawn, grid = [], terms.grid
    with suppress(SimulationError):  # The page says why there is no curve.
        curve = of_period(public_curve, exact, grid, direction)
        drawn.append(charts.frequency(curve, shown, grid, direction))
        if call.caller.is_operator:
            stack = of_period(charts.response_stack, exact, grid, direction)
            drawn.append(charts.with_product_names(stack, terms))
    return drawn
