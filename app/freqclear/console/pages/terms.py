"""An auction's Terms tab: changing its limits and rules, and copying it to another day."""

from typing import Any

from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from clearing.documents.terms import Grid, Rules
from freqclear.actions import offers
from freqclear.console import edit_conflicts
from freqclear.console.edit_conflicts import Subject
from freqclear.console.forms import Form
from freqclear.console.inputs import Input
from freqclear.console.rendering import redirect, render
from freqclear.console.sessions import Operator, Posted
from freqclear.console.terms_inputs import (
    PUBLISH_BOOK,
    gate_input,
    read_local_time,
    rules_as_shown,
    terms_inputs,
)
from freqclear.files.json_documents import validate
from freqclear.market import auctions, copies, schedules, terms
from freqclear.market.auction_documents import AuctionChange, Copy, GridChange
from freqclear.market.auctions import Auction
from freqclear.market.delivery_days import delivery_date
from freqclear.market.schedule_documents import DAY
from freqclear.web.calls import Call

routes = APIRouter(prefix="/auctions/{auction_id}")

_COPY_GATE_HELP = (
    "Left empty, an announced gate moves with the day. "
    "If there was none, or that time has passed, it closes when you clear."
)


@routes.get("/terms")
def show_terms_tab(call: Operator, auction_id: Name) -> Response:
    return render_terms_tab(call, auction_id)


@routes.post("/terms")
def change_terms(call: Operator, auction_id: Name, post: Posted) -> Response:
    form = _terms_form().bind(post.fields)
    with form.catch_errors(), call.writing() as connection:
        auction = auctions.lock_auction(connection, auction_id).require_open()
        edit_conflicts.require_unchanged(form, _stored_terms_form(auction))
        if changes := _changed_terms(auction, form.parse()):
            terms.change_auction(connection, call.caller, auction, validate(AuctionChange, changes))
    if form.status:
        return render_terms_tab(call, auction_id, terms=form)
    return redirect(f"/auctions/{auction_id}/terms", done="saved")


@routes.post("/copy")
def copy_auction(call: Operator, auction_id: Name, post: Posted) -> Response:
    source = offers.read_auction(call, auction_id)
    form = _copy_form(source).bind(post.fields)
    with form.catch_errors():
        data = form.parse()
        data.setdefault("publish_book", False)  # An unticked checkbox posts nothing.
        if "gate_closure" in data:
            data["gate_closure"] = read_local_time(source.terms, data["gate_closure"])
        wanted, notices = validate(Copy, data), list[str]()
        terms.require_gate_ahead(source.terms, wanted.gate_closure)
        with call.writing() as connection:
            copy = copies.copy_auction(
                connection, call.caller, call.settings, source, wanted, notices.append
            )
        if notices:
            return render(call.request, "copy_notices", auction=copy, remarks=notices)
        return redirect(f"/auctions/{copy.id}/run", done="created")
    return render_terms_tab(call, auction_id, copy=form)


def _changed_terms(auction: Auction, data: dict[str, Any]) -> dict[str, Any]:
    """Keep only what differs, so that the history says what changed. Empty means the default."""
    old = auction.terms
    fixed = old.grid.model_dump(exclude=set(GridChange.model_fields))
    grid = validate(Grid, fixed | data.get("grid", {}))
    rules = validate(Rules, data.get("rules", {}))
    new = {
        "name": data.get("name", ""),
        "time_zone": data.get("time_zone"),
        "grid": grid,
        "rules": rules,
    }
    as_sent = new | {
        "grid": {x: getattr(grid, x) for x in GridChange.model_fields},
        "rules": dict(rules),
    }
    changed = {name: as_sent[name] for name in new if new[name] != getattr(old, name)}
    if (publish_book := data.get("publish_book", False)) != auction.publish_book:
        changed["publish_book"] = publish_book
    return changed


def render_terms_tab(call: Call, auction_id: str, **refused: Form) -> Response:
    """`refused` is the form that was posted: `terms`, `copy`, or `template` for its schedule."""
    with call.reading() as connection:
        auction = auctions.find_auction(connection, auction_id)
        own_date = auction.delivery_date or delivery_date(auction.terms)
        day = {"date": own_date if auction.state == "cancelled" else own_date + DAY}
        copy = _copy_form(auction).prefill(day | {"publish_book": auction.publish_book})
        as_stored = _stored_terms_form(auction)
        forms = {"terms": as_stored, "copy": copy, "template": Form()} | refused
        subject = Subject.of_terms(auction)
        edit_conflicts.take_snapshot(connection, call.caller, subject, forms["terms"])
        days = []
        if auction.schedule:
            days = auctions.list_open_days(connection, auction.schedule)
            subject = Subject.of_plan(schedules.find_schedule(connection, auction.schedule))
            edit_conflicts.take_snapshot(connection, call.caller, subject, forms["template"])
    dates = [str(each.delivery_date) for each in days]
    later = [date for date in dates if date > str(auction.delivery_date)]
    values = {"auction": auction, "later_days": later, "stored": as_stored}
    values["ticks_open_days"] = "template" not in refused or bool(refused["template"].values)
    return render(call.request, "terms", **values, **forms)


def _stored_terms_form(auction: Auction) -> Form:
    shown = auction.terms.model_dump(include={"name", "time_zone", "grid"})
    shown["publish_book"] = auction.publish_book
    return _terms_form().prefill(shown | {"rules": rules_as_shown(auction.terms.rules)})


def _terms_form() -> Form:
    zone = Input("time_zone", help="Of its pages, forms and uploads, such as Europe/London.")
    limits = (each for each in terms_inputs() if each.name != "grid.nominal_frequency_hz")
    return Form([Input("name"), zone, PUBLISH_BOOK, *limits])


def _copy_form(auction: Auction) -> Form:
    return Form(
        [
            Input("name", help="The same by default."),
            Input("date", "date", "The copy's delivery day."),
            gate_input(auction.terms, _COPY_GATE_HELP),
            Input("with_offers", "flag", "All that are not excluded, and could still be made."),
            PUBLISH_BOOK,
        ],
        prefix="copy-",
    )
