"""Running an auction: the book, forecasts, the gate, what-ifs, exclusions and clearing."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import sqlalchemy as sa
from fastapi import APIRouter, Response

from clearing.documents.fields import Document, Name
from clearing.documents.terms import Rules
from freqclear.auctions import changes, gate
from freqclear.auctions.documents import (
    AuctionChange,
    ForecastChange,
    ForecastChanges,
    GridChange,
    WhatIf,
)
from freqclear.auctions.gate import Auction
from freqclear.clearings import requests
from freqclear.console.inputs import Form, Input, as_text, inputs_of
from freqclear.console.rendering import page, see
from freqclear.console.visits import Operator, Post, Posted
from freqclear.files.forecasts import read_forecasts
from freqclear.files.notices import Notify
from freqclear.files.options import ReadOptions
from freqclear.files.validation import validate
from freqclear.offers import capacity, exclusions
from freqclear.offers.exclusions import NewExclusion
from freqclear.store.paging import Slice
from freqclear.web.calls import Call

routes = APIRouter(prefix="/auctions/{auction_id}/run")

Action = Literal[
    "clear", "what-if", "forecasts", "forecast-file", "gate", "exclude", "lift", "cancel"
]


class _Lifted(Document):
    provider: Name
    offer: Name | None = None


@routes.get("")
def run_page(call: Operator, auction_id: Name) -> Response:
    return _page(call, auction_id)


@routes.post("/{action}")
def act(call: Operator, auction_id: Name, action: Action, post: Posted) -> Response:
    with call.reading() as connection:
        form = _forms(gate.find(connection, auction_id))[action].fill(post.fields)
    notices: list[str] = []
    with form.catching():
        clearing_id: str | None
        if action == "clear":
            clearing_id = _clear(call, auction_id, form)
        else:
            with call.service.database.writing() as connection:
                clearing_id = _do(connection, call, auction_id, action, form, post, notices.append)
        if notices:  # A redirect's link holds no words, so the page itself is the reply.
            return _page(call, auction_id, notices=notices)
        if clearing_id is None:
            return see(f"/auctions/{auction_id}/run", done="saved")
        call.service.dispatcher.wake()
        return see(f"/clearings/{clearing_id}")
    return _page(call, auction_id, {action: form})


def _clear(call: Call, auction_id: str, form: Form) -> str:
    """In no transaction, as it waits for the requests that were on time."""
    service, typed = call.service, form.read()
    limit_s = validate(Rules, typed).time_limit_s if typed else None
    return requests.clear(service.database, service.roll_call, call.caller, auction_id, limit_s).id


def _do(
    connection: sa.Connection,
    call: Call,
    auction_id: str,
    action: Action,
    form: Form,
    post: Post,
    notify: Notify,
) -> str | None:
    """Gives the id of the clearing that it starts, if it starts one."""
    caller, settings, typed = call.caller, call.settings, form.read()
    if action == "what-if":
        whole = {name: typed.pop(name) for name in ("grid", "pricing") if name in typed}
        what_if = validate(WhatIf, whole | {"periods": [typed]})
        return requests.start_what_if(connection, caller, settings, auction_id, what_if).id
    if action == "exclude":
        requests.exclude(connection, caller, auction_id, validate(NewExclusion, typed))
        return None
    if action == "lift":
        named = validate(_Lifted, typed)
        requests.lift_exclusion(connection, caller, auction_id, named.provider, named.offer)
        return None
    if action == "cancel":
        requests.cancel(connection, caller, auction_id)
        return None

    auction = gate.lock(connection, auction_id).require_open()
    if action == "gate":
        closure = typed.get("gate_closure")
        wanted = validate(AuctionChange, {"gate_closure": closure and f"{closure}Z"})
        changes.change(connection, caller, auction, wanted)
        return None
    if action == "forecasts":
        periods = changes.changed_periods(
            auction.terms, validate(ForecastChanges, {"periods": [typed]}).periods
        )
    else:
        options = validate(ReadOptions, typed)
        periods = read_forecasts(post.require_upload().data, auction.terms, options, notify=notify)
    changes.set_periods(connection, caller, settings, auction, periods)
    return None


def _page(
    call: Call,
    auction_id: str,
    refused: dict[Action, Form] | None = None,
    notices: Sequence[str] = (),
) -> Response:
    with call.reading() as connection:
        auction = gate.find(connection, auction_id)
        counts = capacity.offer_counts(connection, call.caller, auction.id)
        clearings = requests.listing(connection, auction.id, Slice(20)).items
        excluded = exclusions.listing(connection, call.caller, auction.id, None).items
    forms = _forms(auction) | (refused or {})
    status = max(form.status or 200 for form in forms.values())
    values = {"auction": auction, "counts": counts, "clearings": clearings, "forms": forms}
    return page(call.request, "run", status, notices=notices, exclusions=excluded, **values)


def _forms(auction: Auction) -> dict[Action, Form]:
    terms = auction.terms
    figures = {each.name: each for each in inputs_of(ForecastChange)}
    ids = tuple(period.id for period in terms.periods)
    figures["id"] = Input("id", "choice", default="every period", choices=ids, own_label="period")
    example = as_text(terms.periods[0].losses_mw) or "nuclear=1800"
    figures["losses_mw"] = replace(figures["losses_mw"], help=f"By name, as in {example}.")
    limits = [
        replace(each, name=f"grid.{each.name}", own_label=each.label, default=as_text(current))
        for each in inputs_of(GridChange)
        for current in [getattr(terms.grid, each.name)]
    ]
    rules = {
        each.name: replace(each, default=as_text(getattr(terms.rules, each.name)), help="")
        for each in inputs_of(Rules)
    }
    closure = auction.gate_closure and f"{auction.gate_closure:%Y-%m-%dT%H:%M}"
    gate_input = Input(
        "gate_closure", "datetime-local", "Left empty, it closes when you clear.", own_unit="UTC"
    )
    provider, offer, reason = inputs_of(NewExclusion)
    return {
        "clear": Form([rules["time_limit_s"]]),
        "what-if": Form([*limits, rules["pricing"], *figures.values()], prefix="if-"),
        "forecasts": Form(list(figures.values())),
        "forecast-file": Form(list(inputs_of(ReadOptions))),
        "gate": Form([gate_input]).show({"gate_closure": closure}),
        "exclude": Form([provider, offer, replace(reason, control="prose")], prefix="exclude-"),
        "lift": Form([provider, offer], prefix="lift-"),
        "cancel": Form([]),
    }
