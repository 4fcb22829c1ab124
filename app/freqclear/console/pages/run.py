"""An auction's Run tab: forecasts, the gate, what-ifs, exclusions and clearing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import sqlalchemy as sa
from fastapi import APIRouter, Response

from clearing.documents.fields import Document, Name
from clearing.documents.periods import Period
from clearing.documents.terms import Rules, Terms
from freqclear.actions import clearings, offers
from freqclear.console import confirmations, edit_conflicts
from freqclear.console.edit_conflicts import Subject
from freqclear.console.forms import Form, reading_upload
from freqclear.console.inputs import Input, input_text, inputs_of
from freqclear.console.rendering import redirect, render, status_of
from freqclear.console.sessions import Operator, Post, Posted
from freqclear.console.terms_inputs import (
    CLEAR_AT_GATE,
    exclusion_inputs,
    file_option_inputs,
    forecast_changes,
    forecast_inputs,
    gate_input,
    read_local_time,
    rule_inputs,
    take_exclusions,
    take_file_options,
    write_local_time,
)
from freqclear.db.paging import PageRequest
from freqclear.files.errors import Notify
from freqclear.files.forecasts import read_forecasts
from freqclear.files.json_documents import validate
from freqclear.files.options import ReadOptions
from freqclear.files.requirements import read_requirements
from freqclear.market import auctions, exclusions, gate, result_summaries, size_limits, terms
from freqclear.market.auction_documents import AuctionChange, ForecastChanges, GridChange
from freqclear.market.auctions import Auction
from freqclear.market.clearings import records
from freqclear.market.clearings.records import ClearingSummary
from freqclear.market.exclusions import NewExclusion
from freqclear.market.forecasts import apply_forecast_changes, list_losses
from freqclear.market.what_ifs import WhatIf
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


_RECENT_CLEARINGS = 20
_DROP_REQUIREMENTS = "drop_requirements"


@dataclass(frozen=True)
class _Submission:
    """One posted form of the Run tab."""

    call: Call
    auction: Auction
    """As it was when the request began. A change reads it again under its lock."""
    post: Post
    form: Form
    notices: list[str] = field(default_factory=list)

    def lock_open_auction(self, connection: sa.Connection) -> Auction:
        return auctions.lock_auction(connection, self.auction.id).require_open()


class _ExclusionKey(Document):
    provider: Name
    offer: Name | None = None


class _LossName(Document):
    loss: Name


@routes.get("")
def show_run_tab(call: Operator, auction_id: Name) -> Response:
    return _render_tab(call, auction_id)


@routes.post("/{action}")
def run_action(call: Operator, auction_id: Name, action: Action, post: Posted) -> Response:
    auction = offers.read_auction(call, auction_id)
    form = _forms(auction)[action].bind(post.fields)
    sent = _Submission(call, auction, post, form)
    if confirmations.is_declined(post):
        return _render_tab(call, auction_id, {action: form})
    try:
        with form.catch_errors():
            if action in _STARTS_CLEARING:
                return redirect(f"/clearings/{_STARTS_CLEARING[action](sent).id}")
            with call.writing() as connection:
                _CHANGES[action](connection, sent)
            if sent.notices:
                return _render_tab(call, auction_id, notices=sent.notices)
            return redirect(f"/auctions/{auction_id}/run", done="saved")
    except confirmations.UnconfirmedError as asked:
        asked.reasons += sent.notices
        return render(call.request, "confirm", auction=auction, asked=asked, tab="Run")
    return _render_tab(call, auction_id, {action: form})


def _start_clearing(sent: _Submission) -> ClearingSummary:
    confirmations.ask_if_before_gate(sent.post, sent.auction)
    data = sent.form.parse()
    time_limit_s = validate(Rules, data).time_limit_s if data else None
    return clearings.start_clearing(sent.call, sent.auction.id, time_limit_s)


def _start_what_if(sent: _Submission) -> ClearingSummary:
    call, post, notices = sent.call, sent.post, list[str]()
    what_if = confirmations.confirmed_document(WhatIf, post) or _parse_what_if(sent, notices.append)

    def ask_first(new_losses: list[str]) -> None:
        confirmations.ask_if_what_if_has_warnings(post, what_if, new_losses, notices)

    return clearings.start_what_if(call, sent.auction.id, what_if, ask_first)


def _parse_what_if(sent: _Submission, notify: Notify) -> WhatIf:
    data = {"name": sent.form["name"].default} | sent.form.parse()
    options, exclude = take_file_options(data), take_exclusions(data)
    what_if = {name: data.pop(name) for name in data.keys() & WhatIf.model_fields}
    if drops_requirements := bool(data.pop(_DROP_REQUIREMENTS, False)):
        what_if["requirements"] = []
    if upload := sent.post.upload:
        with reading_upload():
            what_if["requirements"] = read_requirements(
                upload.data,
                sent.auction.terms,
                options,
                replace_all=drops_requirements,
                notify=notify,
            )
    return validate(WhatIf, what_if | {"periods": forecast_changes(data), "exclude": exclude})


# Each change asks for confirmation last, so that only a valid change is asked about.


def _update_forecasts(connection: sa.Connection, sent: _Submission) -> None:
    data, auction = sent.form.parse(), sent.lock_open_auction(connection)
    changes = confirmations.confirmed_document(ForecastChanges, sent.post)
    changes = changes or validate(ForecastChanges, {"periods": forecast_changes(data)})
    _set_periods(connection, sent, auction, apply_forecast_changes(auction.terms, changes.periods))


def _upload_forecasts(connection: sa.Connection, sent: _Submission) -> None:
    data, auction = sent.form.parse(), sent.lock_open_auction(connection)
    if changes := confirmations.confirmed_document(ForecastChanges, sent.post):
        periods = apply_forecast_changes(auction.terms, changes.periods)
    else:
        options, file = validate(ReadOptions, data), sent.post.require_upload().data
        with reading_upload():
            periods = read_forecasts(file, auction.terms, options, notify=sent.notices.append)
    _set_periods(connection, sent, auction, periods)


def _set_periods(
    connection: sa.Connection, sent: _Submission, auction: Auction, periods: list[Period]
) -> None:
    caller = sent.call.caller
    new = terms.set_periods(connection, caller, sent.call.settings, auction, periods)
    edit_conflicts.require_forecasts_unchanged(connection, caller, sent.form, auction, new.terms)
    confirmations.ask_if_forecasts_add_losses(sent.post, auction.terms.periods, periods)


def _remove_loss(connection: sa.Connection, sent: _Submission) -> None:
    caller, auction = sent.call.caller, sent.lock_open_auction(connection)
    loss = validate(_LossName, sent.form.parse()).loss
    new = terms.remove_loss(connection, caller, auction, loss, None)
    edit_conflicts.require_forecasts_unchanged(connection, caller, sent.form, auction, new.terms)


def _move_gate(connection: sa.Connection, sent: _Submission) -> None:
    data, auction = sent.form.parse(), sent.lock_open_auction(connection)
    edit_conflicts.require_unchanged(sent.form, _gate_form(auction))
    change, closure = {"clear_at_gate": data.get("clear_at_gate", False)}, data.get("gate_closure")
    # A time that is left as it was shown keeps its seconds, and its side of a clock change.
    if closure != write_local_time(auction.terms, auction.gate_closure):
        change["gate_closure"] = read_local_time(auction.terms, closure)
    wanted = validate(AuctionChange, change)
    changed = terms.change_auction(connection, sent.call.caller, auction, wanted)
    confirmations.ask_if_gate_has_passed(sent.post, changed)


def _exclude_offers(connection: sa.Connection, sent: _Submission) -> None:
    exclusion = validate(NewExclusion, sent.form.parse())
    gate.exclude_offers(connection, sent.call.caller, sent.auction.id, exclusion)


def _lift_exclusion(connection: sa.Connection, sent: _Submission) -> None:
    key = validate(_ExclusionKey, sent.form.parse())
    gate.lift_exclusion(connection, sent.call.caller, sent.auction.id, key.provider, key.offer)


def _cancel_auction(connection: sa.Connection, sent: _Submission) -> None:
    gate.cancel_auction(connection, sent.call.caller, sent.auction.id)


_STARTS_CLEARING = {"clear": _start_clearing, "what-if": _start_what_if}
_CHANGES: dict[Action, Callable[[sa.Connection, _Submission], None]] = {
    "forecasts": _update_forecasts,
    "forecast-file": _upload_forecasts,
    "remove-loss": _remove_loss,
    "gate": _move_gate,
    "exclude": _exclude_offers,
    "lift": _lift_exclusion,
    "cancel": _cancel_auction,
}


def _render_tab(
    call: Call,
    auction_id: str,
    posted: dict[Action, Form] | None = None,
    notices: Sequence[str] = (),
) -> Response:
    caller = call.caller
    with call.reading() as connection:
        auction = auctions.find_auction(connection, auction_id)
        counts = size_limits.count_offers(connection, caller, auction.id)
        recent = records.list_clearings(
            connection, auction.id, PageRequest(_RECENT_CLEARINGS)
        ).items
        flags = result_summaries.flag_clearings(connection, (each.id for each in recent))
        excluded = exclusions.list_exclusions(connection, caller, auction.id, None).items
        forms = _forms(auction) | (posted or {})
        edit_conflicts.take_snapshot(connection, caller, Subject.of_terms(auction), forms["gate"])
        of_forecasts = Subject.of_forecasts(auction)
        for action in ("forecasts", "forecast-file", "remove-loss"):
            edit_conflicts.take_snapshot(connection, caller, of_forecasts, forms[action])
    return render(
        call.request,
        "run",
        status_of(forms.values()),
        auction=auction,
        counts=counts,
        clearings=recent,
        flags=flags,
        exclusions=excluded,
        losses=list_losses(auction.terms.periods),
        run_forms=forms,
        notices=notices,
    )


def _forms(auction: Auction) -> dict[Action, Form]:
    provider, offer, reason = inputs_of(NewExclusion)
    return {
        "clear": Form([rule_inputs(auction.terms)["time_limit_s"]]),
        "what-if": _what_if_form(auction.terms),
        "forecasts": Form(forecast_inputs(auction.terms)),
        "forecast-file": Form(list(inputs_of(ReadOptions))),
        "remove-loss": Form([Input("loss", "choice")], prefix="remove-"),
        "gate": _gate_form(auction),
        "exclude": Form([provider, offer, replace(reason, control="prose")], prefix="exclude-"),
        "lift": Form([Input("provider", "choice"), Input("offer", "choice")], prefix="lift-"),
        "cancel": Form(),
    }


def _gate_form(auction: Auction) -> Form:
    closure = write_local_time(auction.terms, auction.gate_closure)
    form = Form([gate_input(auction.terms), CLEAR_AT_GATE])
    return form.prefill({"gate_closure": closure, "clear_at_gate": auction.clear_at_gate})


def _what_if_form(current: Terms) -> Form:
    limits = [
        replace(each, default=input_text(getattr(current.grid, each.name))).in_group("grid")
        for each in inputs_of(GridChange)
    ]
    rules = rule_inputs(current)
    security = replace(rules["security"], help="Enforce the frequency limits, or only report.")
    drop = Input(_DROP_REQUIREMENTS, "flag", "Clear without the auction's requirements.")
    return Form(
        [
            Input("name", "prose", "A label for the list of clearings.", default="What-if"),
            rules["pricing"],
            security,
            *([drop] if current.requirements else []),
            *limits,
            *forecast_inputs(current),
            *exclusion_inputs(),
            *file_option_inputs(),
        ],
        prefix="if-",
    )
