"""Creating an auction, from a form or from a market document."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Response
from pydantic import BaseModel

from clearing.documents.periods import Day
from clearing.documents.products import Product
from clearing.documents.terms import Grid, Rules
from freqclear.actions import auctions
from freqclear.actions.offers import create_with_receipt
from freqclear.auctions.gate import Auction
from freqclear.console.charts import Chart
from freqclear.console.inputs import Form, Input, inputs_of
from freqclear.console.product_charts import product_charts
from freqclear.console.product_form import PRODUCTS, RAMPS, product_inputs, take_products
from freqclear.console.rendering import page, see
from freqclear.console.visits import Operator, Posted
from freqclear.store.database import now
from freqclear.web.calls import Call

routes = APIRouter()

_SUGGESTED = {
    "grid.nominal_frequency_hz": "50",
    "grid.max_rocof_hz_per_s": "0.5",
    "grid.max_deviation_hz": "0.8",
    "periods.time_zone": "UTC",
}
_CHANGED: dict[str, dict[str, Any]] = {
    "periods.date": {"control": "date"},
    "periods.starts_at": {"default": "00:00"},
    "periods.losses_mw": {"help": "By name, as in nuclear=1800, link=1400."},
    "periods.demand_losses_mw": {"help": "Losses that make frequency rise, as in export=1400."},
    "rules.mip_gap": {"own_label": "gap"},
}


@routes.get("/auctions/new")
def new_auction(call: Operator) -> Response:
    tomorrow = {"periods.date": str(now().date() + timedelta(days=1))}
    return _page(call, _form().fill(_SUGGESTED | tomorrow), Form([]))


@routes.post("/auctions/new")
def create_from_form(call: Operator, post: Posted) -> Response:
    """The action `draw` stores nothing. It shows the products, and room for one more."""
    fields, count = PRODUCTS.closed_up(post.fields)
    form = _form(count + 1).fill(fields)
    products: dict[str, Product] = {}
    with form.catching():
        typed = form.read()
        products = take_products(typed)
        if fields.get("action") != "draw":
            definitions = {name: each.model_dump() for name, each in products.items()}
            return _create(call, _document(typed) | {"products": definitions})
    return _page(call, form, Form([]), product_charts(products))


@routes.post("/auctions/upload")
def create_from_file(call: Operator, post: Posted) -> Response:
    with (upload := Form([])).catching():
        file = post.require_upload()
        return _create(call, file.json(), file.data)
    return _page(call, _form().fill(_SUGGESTED), upload)


def _page(call: Call, form: Form, upload: Form, charts: Sequence[Chart] = ()) -> Response:
    status = form.status or upload.status or 200
    return page(call.request, "new_auction", status, form=form, upload=upload, charts=charts)


def _create(call: Call, document: object, file: bytes = b"") -> Response:
    new, offers = auctions.read_new(document, call.settings)
    with call.writing() as connection:
        return create_with_receipt(call, connection, new, offers, file, _created)


def _created(auction: Auction) -> Response:
    return see(f"/auctions/{auction.id}/run", done="created")


def _form(products: int = 1) -> Form:
    nested = [*_part("grid", Grid), *_part("periods", Day), *_part("rules", Rules)]
    gate = "In the day's time zone. Left empty, it closes when you clear."
    return Form(
        [
            Input("name", required=True),
            Input("currency", help="A label, such as GBP."),
            Input("gate_closure", "datetime-local", gate),
            RAMPS,
            *product_inputs(products),
            *nested,
        ]
    )


def _part(name: str, model: type[BaseModel]) -> Iterator[Input]:
    for each in sorted(inputs_of(model), key=lambda each: not each.required):
        nested = replace(each, name=f"{name}.{each.name}", own_label=each.label)
        yield replace(nested, **_CHANGED.get(nested.name, {}))


def _document(typed: dict[str, Any]) -> dict[str, Any]:
    with suppress(KeyError, ValueError, OSError):  # Validation names what is wrong.
        zone = ZoneInfo(typed["periods"]["time_zone"])
        typed["gate_closure"] = datetime.fromisoformat(typed["gate_closure"]).replace(tzinfo=zone)
    return typed
