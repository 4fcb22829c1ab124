"""Creating an auction, from a form or from a market document."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Response
from pydantic import BaseModel

from clearing.documents.periods import Day
from clearing.documents.terms import Grid, Rules
from freqclear.actions import auctions
from freqclear.console.inputs import Form, Input, inputs_of
from freqclear.console.rendering import page, see
from freqclear.console.visits import Operator, Posted
from freqclear.problems import Problem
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
    "periods.losses_mw": {"help": "By name, as in nuclear=1800, link=1400."},
    "rules.mip_gap": {"own_label": "gap"},
}


@routes.get("/auctions/new")
def new_auction(call: Operator) -> Response:
    tomorrow = {"periods.date": str(now().date() + timedelta(days=1))}
    return _page(call, _form().fill(_SUGGESTED | tomorrow), Form([]))


@routes.post("/auctions/new")
def create_from_form(call: Operator, post: Posted) -> Response:
    form = _form().fill(post.fields)
    with form.catching():
        return _create(call, _document(form.read()))
    return _page(call, form, Form([]))


@routes.post("/auctions/upload")
def create_from_file(call: Operator, post: Posted) -> Response:
    with (upload := Form([])).catching():
        return _create(call, post.require_upload().json())
    return _page(call, _form().fill(_SUGGESTED), upload)


def _page(call: Call, form: Form, upload: Form) -> Response:
    return page(
        call.request, "new_auction", form.status or upload.status or 200, form=form, upload=upload
    )


def _create(call: Call, document: object) -> Response:
    new, offers = auctions.read_new(document, call.settings)
    with call.writing() as connection:
        auction = auctions.create(connection, call.caller, call.settings, new, offers)
    return see(f"/auctions/{auction.id}/run", done="created")


def _form() -> Form:
    nested = [*_part("grid", Grid), *_part("periods", Day), *_part("rules", Rules)]
    gate = "In the day's time zone. Left empty, it closes when you clear."
    products = "Each as its delay + its ramp in seconds: fast=0.5+0.5, slow=0+10."
    return Form(
        [
            Input("name", required=True),
            Input("currency", help="A label, such as GBP."),
            Input("gate_closure", "datetime-local", gate),
            Input("products", "numbers", products),
            *nested,
        ]
    )


def _part(name: str, model: type[BaseModel]) -> Iterator[Input]:
    for each in inputs_of(model):
        nested = replace(each, name=f"{name}.{each.name}", own_label=each.label)
        yield replace(nested, **_CHANGED.get(nested.name, {}))


def _document(typed: dict[str, Any]) -> dict[str, Any]:
    if isinstance(products := typed.get("products", {}), dict):
        typed["products"] = {name: _shape(name, str(text)) for name, text in products.items()}
    with suppress(KeyError, ValueError, OSError):  # Validation names what is wrong.
        zone = ZoneInfo(typed["periods"]["time_zone"])
        typed["gate_closure"] = datetime.fromisoformat(typed["gate_closure"]).replace(tzinfo=zone)
    return typed


def _shape(name: str, text: str) -> dict[str, float]:
    try:
        delay_s, delivery_time_s = map(float, text.split("+"))
    except ValueError:
        raise Problem.at("products", f"write it like {name}=0.5+1") from None
    return {"delay_s": delay_s, "delivery_time_s": delivery_time_s}
