"""Running an auction: the book, forecasts, the gate, what-ifs, exclusions and clearing."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import sqlalchemy as sa
from fastapi import APIRouter, Response

from clearing.documents.fields import Document, Name
from clearing.documents.terms import Rules
from freqclear.actions import auctions, clearings, losses, what_ifs
from freqclear.auctions import gate
from freqclear.auctions.documents import ForecastChanges, WhatIf
from freqclear.auctions.forecasts import changed_periods
from freqclear.auctions.gate import Auction
from freqclear.auctions.losses import losses_of, warnings_of_new
from freqclear.clearings import stored
from freqclear.clearings.documents import ClearingSummary
from freqclear.console import colleagues, confirming
from freqclear.console.colleagues import Subject
from freqclear.console.inputs import Form, Input, inputs_of, reading_upload
from freqclear.console.local_times import as_typed, gate_change, gate_input
from freqclear.console.market_inputs import CLEAR_AT_GATE
from freqclear.console.rendering import page, see
from freqclear.console.term_forms import (
    forecast_changes,
    forecast_inputs,
    read_what_if,
    rule_inputs,
    what_if_form,
)
from freqclear.console.visits import Operator, Post, Posted
from freqclear.files.forecasts import read_forecasts
from freqclear.files.notices import Notify
from freqclear.files.options import ReadOptions
from freqclear.files.validation import validate
from freqclear.offers import capacity, exclusions
from freqclear.offers.exclusions import NewExclusion
from freqclear.results import flags
from freqclear.store.paging import Slice
from freqclear.web.calls import Call

routes = APIRouter(prefix="/auctions/{auction_id}/run")

Action = Literal[
    "clear",
    "what-if",
    "forecasts",
    "forecast-file",
    "remove-loss",
    "gate",
    "exclude",
    "lift",
    "cancel",
]


class _Lifted(Document):
    provider: Name
    offer: Name | None = None


class _Removed(Document):
    loss: Name


@routes.get("")
def run_page(call: Operator, auction_id: Name) -> Response:
    return _page(call, auction_id)


@routes.post("/{action}")
def act(call: Operator, auction_id: Name, action: Action, post: Posted) -> Response:
    auction = auctions.find(call, auction_id)
    notices: list[str] = []
    try:
        return _act(call, auction, action, post, notices)
    except confirming.UnconfirmedError as asked:
        asked.reasons += notices
        return page(call.request, "confirm", auction=auction, asked=asked, tab="Run")


def _act(call: Call, auction: Auction, action: Action, post: Post, notices: list[str]) -> Response:
    auction_id, form = auction.id, _forms(auction)[action].fill(post.fields)
    if confirming.goes_back(post.fields):
        return _page(call, auction_id, {action: form})
    with form.catching():
        if action == "clear":
            confirming.ask_if_early(auction, post.fields)
            return see(f"/clearings/{_clear(call, auction_id, form).id}")
        if action == "what-if":
            what_if = _what_if(call, auction, form, post)
            return see(f"/clearings/{what_ifs.start(call, auction_id, what_if).id}")
        with call.writing() as connection:
            _change(connection, call, auction_id, action, form, post, notices.append)
        if notices:  # A redirect's link holds no words, so the page itself is the reply.
            return _page(call, auction_id, notices=notices)
        return see(f"/auctions/{auction_id}/run", done="saved")
    return _page(call, auction_id, {action: form})


def _what_if(call: Call, auction: Auction, form: Form, post: Post) -> WhatIf:
    if confirming.is_answer(post.fields):
        return confirming.confirmed(WhatIf, post.fields)
    notices: list[str] = []
    what_if = read_what_if(form, post, auction.terms, notices.append)
    with call.reading() as connection:
        periods = auctions.supposing(connection, call.settings, auction, what_if).periods
    warnings = list(warnings_of_new(auction.terms.periods, periods))
    confirming.ask_if_what_if_has_warnings(warnings, notices, what_if, post.fields)
    return what_if


def _clear(call: Call, auction_id: str, form: Form) -> ClearingSummary:
    typed = form.read()
    return clearings.clear(call, auction_id, validate(Rules, typed).time_limit_s if typed else None)


def _change(
    connection: sa.Connection,
    call: Call,
    auction_id: str,
    action: Action,
    form: Form,
    post: Post,
    notify: Notify,
) -> None:
    """Questions come last, so that only a valid change is asked about. They roll it back."""
    caller, typed = call.caller, form.read()
    if action == "exclude":
        clearings.exclude(connection, caller, auction_id, validate(NewExclusion, typed))
    elif action == "lift":
        named = validate(_Lifted, typed)
        clearings.lift_exclusion(connection, caller, auction_id, named.provider, named.offer)
    elif action == "cancel":
        clearings.cancel(connection, caller, auction_id)
    elif action == "gate":
        auction = gate.lock(connection, auction_id).require_open()
        colleagues.require_as_shown(form, _forms(auction)["gate"])
        changed = auctions.change(connection, caller, auction, gate_change(auction, typed))
        confirming.ask_if_gate_has_passed(changed, post.fields)
    elif action == "remove-loss":
        auction = gate.lock(connection, auction_id).require_open()
        new = losses.remove(connection, caller, auction, validate(_Removed, typed).loss, None)
        colleagues.require_forecasts_as_seen(connection, caller, form, auction, new.terms)
    else:
        auction = gate.lock(connection, auction_id).require_open()
        if confirming.is_answer(post.fields):
            changes = confirming.confirmed(ForecastChanges, post.fields).periods
            periods = changed_periods(auction.terms, changes)
        elif action == "forecasts":
            changes = validate(ForecastChanges, {"periods": forecast_changes(typed)}).periods
            periods = changed_periods(auction.terms, changes)
        else:
            options, data = validate(ReadOptions, typed), post.require_upload().data
            with reading_upload():
                periods = read_forecasts(data, auction.terms, options, notify=notify)
        new = auctions.set_periods(connection, caller, call.settings, auction, periods)
        colleagues.require_forecasts_as_seen(connection, caller, form, auction, new.terms)
        confirming.ask_if_losses_are_new(auction.terms.periods, periods, post.fields)


def _page(
    call: Call,
    auction_id: str,
    refused: dict[Action, Form] | None = None,
    notices: Sequence[str] = (),
) -> Response:
    with call.reading() as connection:
        auction = gate.find(connection, auction_id)
        counts = capacity.offer_counts(connection, call.caller, auction.id)
        recent = stored.listing(connection, auction.id, Slice(20)).items
        flagged = flags.of_clearings(connection, (each.id for each in recent))
        excluded = exclusions.listing(connection, call.caller, auction.id, None).items
        forms = _forms(auction) | (refused or {})
        of_gate = Subject.in_auction(auction, "auction_changed")
        colleagues.remember(connection, call.caller, of_gate, forms["gate"])
        for name in ("forecasts", "forecast-file", "remove-loss"):
            colleagues.remember(connection, call.caller, Subject.of_forecasts(auction), forms[name])
    status = max(form.status or 200 for form in forms.values())
    values = {"auction": auction, "counts": counts, "clearings": recent, "forms": forms}
    values |= {"losses": losses_of(auction.terms.periods), "flags": flagged}
    return page(call.request, "run", status, notices=notices, exclusions=excluded, **values)


def _forms(auction: Auction) -> dict[Action, Form]:
    terms = auction.terms
    closure = as_typed(terms, auction.gate_closure)
    timing = {"gate_closure": closure, "clear_at_gate": auction.clear_at_gate}
    provider, offer, reason = inputs_of(NewExclusion)
    return {
        "clear": Form([rule_inputs(terms)["time_limit_s"]]),
        "what-if": what_if_form(terms),
        "forecasts": Form(forecast_inputs(terms)),
        "forecast-file": Form(list(inputs_of(ReadOptions))),
        "remove-loss": Form([Input("loss", "choice")], prefix="remove-"),
        "gate": Form([gate_input(terms), CLEAR_AT_GATE]).show(timing),
        "exclude": Form([provider, offer, replace(reason, control="prose")], prefix="exclude-"),
        "lift": Form([Input("provider", "choice"), Input("offer", "choice")], prefix="lift-"),
        "cancel": Form([]),
    }
