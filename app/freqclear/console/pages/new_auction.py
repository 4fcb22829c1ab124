"""Creating an auction, from a form or from a market document."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

from fastapi import APIRouter, Response

from clearing.documents.periods import Day, load_time_zone
from clearing.documents.products import AnyProduct, Product
from clearing.report.charts import Chart
from freqclear.actions.offers import create_with_receipt
from freqclear.console.charts import product_charts
from freqclear.console.inputs import Form, Input
from freqclear.console.product_form import PRODUCTS, RAMPS, UNTIMED, product_inputs, take_products
from freqclear.console.rendering import redirect, render
from freqclear.console.sessions import Operator, Posted
from freqclear.console.terms_inputs import CLEAR_AT_GATE, CURRENCY, SUGGESTED_GRID, terms_inputs
from freqclear.db.database import now
from freqclear.market import terms
from freqclear.market.auctions import Auction
from freqclear.web.calls import Call

routes = APIRouter()

_SUGGESTED = SUGGESTED_GRID | {"periods.time_zone": "UTC"}


@routes.get("/auctions/new")
def new_auction(call: Operator) -> Response:
    tomorrow = {"periods.date": str(now().date() + timedelta(days=1))}
    return _page(call, _form().fill(_SUGGESTED | tomorrow), Form([]))


@routes.post("/auctions/new")
def create_from_form(call: Operator, post: Posted) -> Response:
    """The action `draw` stores nothing. It shows the products, and room for one more."""
    fields, count = PRODUCTS.closed_up(post.fields)
    form = _form(count + 1).fill(fields)
    products: dict[str, AnyProduct] = {}
    with form.catching():
        typed = form.read()
        products = take_products(typed)
        if fields.get("action") != "draw":
            definitions = {name: each.model_dump() for name, each in products.items()}
            return _create(call, _document(typed) | {"products": definitions})
    timed = {name: each for name, each in products.items() if isinstance(each, Product)}
    return _page(call, form, Form([]), product_charts(timed))


@routes.post("/auctions/upload")
def create_from_file(call: Operator, post: Posted) -> Response:
    with (upload := Form([])).catching():
        file = post.require_upload()
        return _create(call, file.json(), file.data)
    return _page(call, _form().fill(_SUGGESTED), upload)


def _page(call: Call, form: Form, upload: Form, charts: Sequence[Chart] = ()) -> Response:
    status = form.status or upload.status or 200
    return render(call.request, "auction_form", status, form=form, upload=upload, charts=charts)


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
