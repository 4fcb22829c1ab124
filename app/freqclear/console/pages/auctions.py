"""The list of auctions, and creating an auction from a form or from a market document."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

from fastapi import APIRouter, Response

from clearing.documents.periods import Day, load_time_zone
from clearing.documents.products import AnyProduct, Product
from clearing.report.charts import Chart
from freqclear.actions.offers import create_with_receipt
from freqclear.console import alerts
from freqclear.console.charts import product_charts
from freqclear.console.forms import Form
from freqclear.console.inputs import Input
from freqclear.console.product_form import PRODUCTS, RAMPS, UNTIMED, product_inputs, take_products
from freqclear.console.rendering import redirect, render
from freqclear.console.sessions import Anyone, Operator, Posted
from freqclear.console.terms_inputs import (
    CLEAR_AT_GATE,
    CURRENCY,
    PUBLISH_BOOK,
    SUGGESTED_GRID,
    terms_inputs,
)
from freqclear.db.database import now
from freqclear.db.paging import PageRequest
from freqclear.market import auctions, terms
from freqclear.market.auctions import Auction
from freqclear.web.calls import Call

routes = APIRouter()

_PAGE_SIZE = 30
_SUGGESTED = SUGGESTED_GRID | {"periods.time_zone": "UTC"}


@routes.get("/")
def list_auctions(call: Anyone, cursor: str | None = None) -> Response:
    with call.reading() as connection:
        found = auctions.list_auctions(connection, PageRequest(_PAGE_SIZE, cursor))
        values = alerts.auction_list_context(connection, call, found.items)
    return render(
        call.request, "auction_list", auctions=found.items, cursor=found.next_cursor, **values
    )


@routes.get("/auctions/new")
def new_auction(call: Operator) -> Response:
    tomorrow = {"periods.date": str(now().date() + timedelta(days=1))}
    return _render_form(call, _form().bind(_SUGGESTED | tomorrow), Form())


@routes.post("/auctions/new")
def create_auction(call: Operator, post: Posted) -> Response:
    """Create an auction. The action `draw` only shows the products, with room for one more."""
    fields, count = PRODUCTS.compact(post.fields)
    form = _form(count + 1).bind(fields)
    products: dict[str, AnyProduct] = {}
    with form.catch_errors():
        data = form.parse()
        products = take_products(data)
        if post.action != "draw":
            definitions = {name: each.model_dump() for name, each in products.items()}
            return _create(call, _with_local_gate(data) | {"products": definitions})
    timed = {name: each for name, each in products.items() if isinstance(each, Product)}
    return _render_form(call, form, Form(), product_charts(timed))


@routes.post("/auctions/upload")
def upload_auction(call: Operator, post: Posted) -> Response:
    with (upload := Form()).catch_errors():
        file = post.require_upload()
        return _create(call, file.json(), file.data)
    return _render_form(call, _form().bind(_SUGGESTED), upload)


def _render_form(call: Call, form: Form, upload: Form, charts: Sequence[Chart] = ()) -> Response:
    return render(call.request, "auction_form", form=form, upload=upload, charts=charts)


def _create(call: Call, document: object, file: bytes = b"") -> Response:
    new, offers = terms.read_new_auction(document, call.settings)
    if not offers:
        terms.require_gate_ahead(new, new.gate_closure)
    with call.writing() as connection:
        return create_with_receipt(call, connection, new, offers, file, _redirect_to_run_tab)


def _redirect_to_run_tab(auction: Auction) -> Response:
    done = "created" if auction.state == "open" else "closed"
    return redirect(f"/auctions/{auction.id}/run", done=done)


def _form(products: int = 1) -> Form:
    gate = "In the day's time zone. Left empty, it closes when you clear."
    return Form(
        [
            Input("name", required=True),
            CURRENCY,
            Input("gate_closure", "datetime-local", gate),
            CLEAR_AT_GATE,
            PUBLISH_BOOK,
            Input("zones", "list", "Such as north, south. Each gets prices of its own."),
            RAMPS,
            UNTIMED,
            *product_inputs(products),
            *terms_inputs(Day),
        ]
    )


def _with_local_gate(data: dict[str, Any]) -> dict[str, Any]:
    """Put the gate closure in the day's time zone."""
    with suppress(KeyError, ValueError):  # Validation names what is wrong.
        zone = load_time_zone(data["periods"]["time_zone"])
        data["gate_closure"] = datetime.fromisoformat(data["gate_closure"]).replace(tzinfo=zone)
    return data
