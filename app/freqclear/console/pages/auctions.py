"""The list of auctions, creating one from a form or a file, and an auction's Overview tab."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Annotated, Any

from fastapi import APIRouter, Query, Response

from clearing.documents.fields import Name
from clearing.documents.periods import Day, load_time_zone
from clearing.documents.products import AnyProduct, Product
from clearing.report.charts import (
    Chart,
)
from clearing.report.tables import RESULT_TABLES
from freqclear.actions.offers import create_with_receipt
from freqclear.console import alerts, charts
from freqclear.console.charts import product_charts
from freqclear.console.forms import Form
from freqclear.console.inputs import Input
from freqclear.console.product_form import PRODUCTS, RAMPS, UNTIMED, product_inputs, take_products
from freqclear.console.rendering import redirect, render
from freqclear.console.result_overview import has_losses, overview_of, provenance_of
from freqclear.console.sessions import Anyone, Operator, Posted
from freqclear.console.terms_inputs import CLEAR_AT_GATE, CURRENCY, SUGGESTED_GRID, terms_inputs
from freqclear.db.database import now
from freqclear.db.paging import PageRequest
from freqclear.market import auctions, downloads, terms
from freqclear.market.alerts import list_auction_alerts
from freqclear.market.auctions import Auction
from freqclear.market.results import ResultView
from freqclear.web.calls import Call
from freqclear.web.replies import RequestedFormat, download

routes = APIRouter()

_AUCTIONS_IN_A_PAGE = 30
_SUGGESTED = SUGGESTED_GRID | {"periods.time_zone": "UTC"}

TableName = Annotated[str, Query(pattern=f"^({'|'.join(RESULT_TABLES)})$")]


@routes.get("/")
def home(call: Anyone, cursor: str | None = None) -> Response:
    with call.reading() as connection:
        found = auctions.list_auctions(connection, PageRequest(_AUCTIONS_IN_A_PAGE, cursor))
        values = alerts.auction_list_context(connection, call, found.items)
    return render(
        call.request, "auction_list", auctions=found.items, cursor=found.next_cursor, **values
    )


@routes.get("/auctions/new")
def new_auction(call: Operator) -> Response:
    tomorrow = {"periods.date": str(now().date() + timedelta(days=1))}
    return _page(call, _form().bind(_SUGGESTED | tomorrow), Form())


@routes.post("/auctions/new")
def create_from_form(call: Operator, post: Posted) -> Response:
    """The action `draw` stores nothing. It shows the products, and room for one more."""
    fields, count = PRODUCTS.compact(post.fields)
    form = _form(count + 1).bind(fields)
    products: dict[str, AnyProduct] = {}
    with form.catch_errors():
        typed = form.parse()
        products = take_products(typed)
        if fields.get("action") != "draw":
            definitions = {name: each.model_dump() for name, each in products.items()}
            return _create(call, _document(typed) | {"products": definitions})
    timed = {name: each for name, each in products.items() if isinstance(each, Product)}
    return _page(call, form, Form(), product_charts(timed))


@routes.post("/auctions/upload")
def create_from_file(call: Operator, post: Posted) -> Response:
    with (upload := Form()).catch_errors():
        file = post.require_upload()
        return _create(call, file.json(), file.data)
    return _page(call, _form().bind(_SUGGESTED), upload)


# After `/auctions/new`, which this path would match too.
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


def _page(call: Call, form: Form, upload: Form, charts: Sequence[Chart] = ()) -> Response:
    return render(call.request, "auction_form", form=form, upload=upload, charts=charts)


def _create(call: Call, document: object, file: bytes = b"") -> Response:
    new, offers = terms.read_new_auction(document, call.settings)
    if not offers:
        terms.require_gate_ahead(new, new.gate_closure)
    with call.writing() as connection:
        return create_with_receipt(call, connection, new, offers, file, _created)


def _created(auction: Auction) -> Response:
    return redirect(
        f"/auctions/{auction.id}/run", done="created" if auction.state == "open" else "closed"
    )


def _form(products: int = 1) -> Form:
    gate = "In the day's time zone. Left empty, it closes when you clear."
    return Form(
        [
            Input("name", required=True),
            CURRENCY,
            Input("gate_closure", "datetime-local", gate),
            CLEAR_AT_GATE,
            Input("zones", "list", "Such as north, south. Each gets prices of its own."),
            RAMPS,
            UNTIMED,
            *product_inputs(products),
            *terms_inputs(Day),
        ]
    )


def _document(typed: dict[str, Any]) -> dict[str, Any]:
    with suppress(KeyError, ValueError):  # Validation names what is wrong.
        zone = load_time_zone(typed["periods"]["time_zone"])
        typed["gate_closure"] = datetime.fromisoformat(typed["gate_closure"]).replace(tzinfo=zone)
    return typed
