"""An auction's Run tab: forecasts, the gate, what-ifs, exclusions and clearing."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import sqlalchemy as sa
from fastapi import APIRouter, Response

from clearing.documents.fields import Document, Name
from clearing.documents.terms import Rules, Terms
from freqclear.actions import clearings, offers
from freqclear.console import confirmations, edit_conflicts
from freqclear.console.edit_conflicts import Subject
from freqclear.console.inputs import Form, Input, input_text, inputs_of, reading_upload
from freqclear.console.rendering import redirect, render
from freqclear.console.sessions import Operator, Post, Posted
from freqclear.console.terms_inputs import (
    CLEAR_AT_GATE,
    file_option_inputs,
    forecast_changes,
    forecast_inputs,
    gate_input,
    read_gate_change,
    rule_inputs,
    take_file_options,
    write_local_time,
)
from freqclear.db.paging import PageRequest
from freqclear.files.errors import Notify
from freqclear.files.forecasts import read_forecasts
from freqclear.files.json_documents import validate
from freqclear.files.options import ReadOptions
from freqclear.files.requirements import read_requirements
from freqclear.market import allowances, auctions, exclusions, result_summaries, terms
from freqclear.market.auction_documents import ForecastChanges, GridChange, WhatIf
from freqclear.market.auctions import Auction
from freqclear.market.clearings import records
from freqclear.market.clearings.records import ClearingSummary
from freqclear.market.exclusions import NewExclusion
from freqclear.market.forecasts import apply_forecast_changes, list_losses, warn_of_new_losses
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
    auction = offers.read_auction(call, auction_id)
    notices: list[str] = []
    try:
        return _act(call, auction, action, post, notices)
    except confirmations.UnconfirmedError as asked:
        asked.reasons += notices
        return render(call.request, "confirm", auction=auction, asked=asked, tab="Run")


def _act(call: Call, auction: Auction, action: Action, post: Post, notices: list[str]) -> Response:
    auction_id, form = auction.id, _forms(auction)[action].fill(post.fields)
    if confirmations.is_declined(post.fields):
        return _page(call, auction_id, {action: form})
    with form.catching():
        if action == "clear":
            confirmations.ask_if_early(auction, post.fields)
            return redirect(f"/clearings/{_clear(call, auction_id, form).id}")
        if action == "what-if":
            what_if = _what_if(call, auction, form, post)
            return redirect(f"/clearings/{clearings.start_what_if(call, auction_id, what_if).id}")
        with call.writing() as connection:
            _change(connection, call, auction_id, action, form, post, notices.append)
        if notices:  # A redirect's link holds no words, so the page itself is the reply.
            return _page(call, auction_id, notices=notices)
        return redirect(f"/auctions/{auction_id}/run", done="saved")
    return _page(call, auction_id, {action: form})


def _what_if(call: Call, auction: Auction, form: Form, post: Post) -> WhatIf:
    if confirmations.carries_document(post.fields):
        return confirmations.confirmed_document(WhatIf, post.fields)
    notices: list[str] = []
    what_if = _read_what_if(form, post, auction.terms, notices.append)
    with call.reading() as connection:
        periods = terms.apply_what_if(connection, call.settings, auction, what_if).periods
    warnings = list(warn_of_new_losses(auction.terms.periods, periods))
    confirmations.ask_if_what_if_has_warnings(warnings, notices, what_if, post.fields)
    return what_if


def _clear(call: Call, auction_id: str, form: Form) -> ClearingSummary:
    typed = form.read()
    return clearings.start_clearing(
        call, auction_id, validate(Rules, typed).time_limit_s if typed else None
    )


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
        clearings.exclude_offers(connection, caller, auction_id, validate(NewExclusion, typed))
    elif action == "lift":
        named = validate(_Lifted, typed)
        clearings.lift_exclusion(connection, caller, auction_id, named.provider, named.offer)
    elif action == "cancel":
        clearings.cancel_auction(connection, caller, auction_id)
    elif action == "gate":
        auction = auctions.lock_auction(connection, auction_id).require_open()
        edit_conflicts.require_unchanged(form, _forms(auction)["gate"])
        changed = terms.change_auction(
            connection, caller, auction, read_gate_change(auction, typed)
        )
        confirmations.ask_if_gate_has_passed(changed, post.fields)
    elif action == "remove-loss":
        auction = auctions.lock_auction(connection, auction_id).require_open()
        new = terms.remove_loss(connection, caller, auction, validate(_Removed, typed).loss, None)
        edit_conflicts.require_forecasts_unchanged(connection, caller, form, auction, new.terms)
    else:
        auction = auctions.lock_auction(connection, auction_id).require_open()
        if confirmations.carries_document(post.fields):
            changes = confirmations.confirmed_document(ForecastChanges, post.fields).periods
            periods = apply_forecast_changes(auction.terms, changes)
        elif action == "forecasts":
            changes = validate(ForecastChanges, {"periods": forecast_changes(typed)}).periods
            periods = apply_forecast_changes(auction.terms, changes)
        else:
            options, data = validate(ReadOptions, typed), post.require_upload().data
            with reading_upload():
                periods = read_forecasts(data, auction.terms, options, notify=notify)
        new = terms.set_periods(connection, caller, call.settings, auction, periods)
        edit_conflicts.require_forecasts_unchanged(connection, caller, form, auction, new.terms)
        confirmations.ask_if_losses_are_new(auction.terms.periods, periods, post.fields)


def _page(
    call: Call,
    auction_id: str,
    refused: dict[Action, Form] | None = None,
    notices: Sequence[str] = (),
) -> Response:
    with call.reading() as connection:
        auction = auctions.find_auction(connection, auction_id)
        counts = allowances.count_offers(connection, call.caller, auction.id)
        recent = records.list_clearings(connection, auction.id, PageRequest(20)).items
        flagged = result_summaries.flag_clearings(connection, (each.id for each in recent))
        excluded = exclusions.list_exclusions(connection, call.caller, auction.id, None).items
        forms = _forms(auction) | (refused or {})
        of_gate = Subject.in_auction(auction, "auction_changed")
        edit_conflicts.take_snapshot(connection, call.caller, of_gate, forms["gate"])
        for name in ("forecasts", "forecast-file", "remove-loss"):
            edit_conflicts.take_snapshot(
                connection, call.caller, Subject.of_forecasts(auction), forms[name]
            )
    status = max(form.status or 200 for form in forms.values())
    values = {"auction": auction, "counts": counts, "clearings": recent, "run_forms": forms}
    values |= {"losses": list_losses(auction.terms.periods), "flags": flagged}
    return render(call.request, "run", status, notices=notices, exclusions=excluded, **values)


def _forms(auction: Auction) -> dict[Action, Form]:
    terms = auction.terms
    closure = write_local_time(terms, auction.gate_closure)
    timing = {"gate_closure": closure, "clear_at_gate": auction.clear_at_gate}
    provider, offer, reason = inputs_of(NewExclusion)
    return {
        "clear": Form([rule_inputs(terms)["time_limit_s"]]),
        "what-if": _what_if_form(terms),
        "forecasts": Form(forecast_inputs(terms)),
        "forecast-file": Form(list(inputs_of(ReadOptions))),
        "remove-loss": Form([Input("loss", "choice")], prefix="remove-"),
        "gate": Form([gate_input(terms), CLEAR_AT_GATE]).show(timing),
        "exclude": Form([provider, offer, replace(reason, control="prose")], prefix="exclude-"),
        "lift": Form([Input("provider", "choice"), Input("offer", "choice")], prefix="lift-"),
        "cancel": Form([]),
    }


_DROP_REQUIREMENTS = "drop_requirements"


def _what_if_form(terms: Terms) -> Form:
    limits = [
        replace(each, name=f"grid.{each.name}", own_label=each.label, default=input_text(current))
        for each in inputs_of(GridChange)
        for current in [getattr(terms.grid, each.name)]
    ]
    rules = rule_inputs(terms)
    security = replace(rules["security"], help="Enforce the frequency limits, or only report.")
    drop = Input(_DROP_REQUIREMENTS, "flag", "Clear without the auction's requirements.")
    return Form(
        [
            Input("name", "prose", "A label for the list of clearings.", default="What-if"),
            rules["pricing"],
            security,
            *([drop] if terms.requirements else []),
            *limits,
            *forecast_inputs(terms),
            *file_option_inputs(),
        ],
        prefix="if-",
    )


def _read_what_if(form: Form, post: Post, terms: Terms, notify: Notify) -> WhatIf:
    """It always gets a name, and so a baseline."""
    typed = {"name": form["name"].default} | form.read()
    options = take_file_options(typed)
    whole = {name: typed.pop(name) for name in typed.keys() & WhatIf.model_fields}
    if typed.pop(_DROP_REQUIREMENTS, False):
        whole["requirements"] = []
    if post.upload:
        is_dropped = "requirements" in whole
        with reading_upload():
            whole["requirements"] = read_requirements(
                post.upload.data, terms, options, replace_all=is_dropped, notify=notify
            )
    return validate(WhatIf, whole | {"periods": forecast_changes(typed)})
