"""An auction's Outages tab, and the operator's Cover tab with its form for a top-up."""

from dataclasses import replace

import sqlalchemy as sa
from fastapi import APIRouter, Response

from clearing.documents.fields import Document, Name
from clearing.documents.terms import Terms
from freqclear.actions.offers import read_auction
from freqclear.actions.outages import follow_outage_change
from freqclear.console import confirmations
from freqclear.console.alerts import describe_missing
from freqclear.console.charts import local_periods
from freqclear.console.forms import Form
from freqclear.console.inputs import Input
from freqclear.console.pages.results import has_changed
from freqclear.console.rendering import redirect, render
from freqclear.console.sessions import Operator, Post, Posted, SignedIn
from freqclear.console.terms_inputs import (
    CLEAR_AT_GATE,
    forecast_changes,
    forecast_inputs,
    gate_input,
    read_local_time,
)
from freqclear.db.database import now
from freqclear.db.paging import PageRequest
from freqclear.db.schema import result_rows
from freqclear.files.json_documents import validate
from freqclear.files.offer_ids import natural_key
from freqclear.market.auctions import Auction
from freqclear.market.before_delivery import outage_changes, outages, top_ups
from freqclear.market.before_delivery.cover import ToppedUpAuction
from freqclear.market.before_delivery.outage_changes import NewOutage
from freqclear.market.before_delivery.top_ups import NewTopUp
from freqclear.market.exclusions import Reason
from freqclear.market.results import ResultView
from freqclear.web.calls import Call, InOwnTurn

routes = APIRouter(prefix="/auctions/{auction_id}")

_PAGE_SIZE = 50
_MAX_CHOICES = 200


# Outages


class _TakingBack(Document):
    outage: Name
    reason: Reason


@routes.get("/outages")
def list_outages(call: SignedIn, auction_id: Name, cursor: str | None = None) -> Response:
    auction = read_auction(call, auction_id)
    return _render_outages(call, auction, _outage_form(call, auction), Form(), cursor)


@routes.post("/outages")
def declare_outage(call: SignedIn, _: InOwnTurn, auction_id: Name, post: Posted) -> Response:
    auction = read_auction(call, auction_id)
    form = _outage_form(call, auction).bind(post.fields)
    with form.catch_errors():
        new = validate(NewOutage, form.parse())
        with call.writing() as connection:
            outage_changes.declare_outage(connection, call.caller, auction.id, new)
        follow_outage_change(call, auction.id)
        return redirect(f"/auctions/{auction.id}/outages", done="declared")
    return _render_outages(call, auction, form, Form())


@routes.post("/outages/take-back")
def take_back_outage(call: Operator, auction_id: Name, post: Posted) -> Response:
    auction = read_auction(call, auction_id)
    with (refused := Form()).catch_errors():
        wanted = validate(_TakingBack, {x: post.fields.get(x) for x in _TakingBack.model_fields})
        with call.writing() as connection:
            outage_changes.take_back_outage(
                connection, call.caller, auction.id, wanted.outage, wanted.reason
            )
        follow_outage_change(call, auction.id)
        return redirect(f"/auctions/{auction.id}/outages", done="taken back")
    return _render_outages(call, auction, _outage_form(call, auction), refused)


def _render_outages(
    call: Call, auction: Auction, form: Form, taking_back: Form, cursor: str | None = None
) -> Response:
    with call.reading() as connection:
        page = PageRequest(_PAGE_SIZE, cursor)
        found = outages.list_outages(connection, call.caller, auction.id, page)
    return render(
        call.request,
        "outages",
        auction=auction,
        outages=found.items,
        cursor=found.next_cursor,
        periods=local_periods(auction.seen_by(call.caller).terms),
        form=form,
        taking_back=taking_back,
    )


def _outage_form(call: Call, auction: Auction) -> Form:
    """It asks only what this auction's winners could need to say."""
    with call.reading() as connection:
        won = ResultView.published(connection, call.caller, auction.id).rows("awards", won=True)
        kinds = set(_distinct(connection, won, result_rows.c.kind))
        names = ("provider", "offer") if call.caller.is_operator else ("offer",)
        inputs = [_pick_one(x, _distinct(connection, won, result_rows.c[x])) for x in names]
    inputs += [
        _periods_input(auction.terms, "all that have not begun"),
        Input("available_mw", "number", "What it can still give. 0 takes out the whole offer."),
    ]
    if "inertia" in kinds:
        inputs.append(Input("available_mws", "number", custom_label="available inertia"))
    if "energy" in kinds:
        which = "For plant: which awards the MW are for."
        inputs.append(Input("kind", "choice", which, choices=("energy", "response")))
        inputs.append(Input("product", help="For plant with several responses."))
    form = Form([*inputs, Input("reason", "prose", "No other provider sees it.")])
    return form.bind({each.name: each.choices[0] for each in inputs if len(each.choices) == 1})


def _pick_one(name: str, values: list[str]) -> Input:
    """A list to choose from, or a field to type in where the list would be too long."""
    if len(values) > _MAX_CHOICES:
        return Input(name, required=True)
    return Input(name, "choice", required=True, choices=tuple(sorted(values, key=natural_key)))


def _distinct(connection: sa.Connection, rows: sa.Select[str], column: sa.Column[str]) -> list[str]:
    """Some values of a column: all of them, or enough to show that they are too many to list."""
    query = rows.with_only_columns(column).distinct().limit(_MAX_CHOICES + 1)
    return list(connection.scalars(query))


def _periods_input(terms: Terms, default: str) -> Input:
    (which,) = (each for each in forecast_inputs(terms) if each.name == "id")
    return replace(which, name="periods", default=default)


# Cover


@routes.get("/cover")
def show_cover(call: Operator, auction_id: Name) -> Response:
    auction = read_auction(call, auction_id)
    return _render_cover(call, auction, _top_up_form(auction.terms))


@routes.post("/cover")
def open_top_up(call: Operator, auction_id: Name, post: Posted) -> Response:
    auction = read_auction(call, auction_id)
    form = _top_up_form(auction.terms).bind(post.fields)
    if confirmations.is_declined(post):
        return _render_cover(call, auction, form)
    try:
        with form.catch_errors():
            top_up = _open_as_posted(call, auction, form, post)
            return redirect(f"/auctions/{top_up.id}/run", done="created")
    except confirmations.UnconfirmedError as asked:
        return render(call.request, "confirm", auction=auction, tab="Cover", asked=asked)
    return _render_cover(call, auction, form)


def _open_as_posted(call: Call, auction: Auction, form: Form, post: Post) -> Auction:
    """Ask first about what the API would only mention, as providers see a top-up at once."""
    data, notices = form.parse(), list[str]()
    data["forecasts"] = forecast_changes(data.get("forecasts", {}))
    data["gate_closure"] = read_local_time(auction.terms, data.get("gate_closure"))
    wanted = validate(NewTopUp, data)
    with call.writing() as connection:
        top_up = top_ups.open_top_up(
            connection, call.caller, call.settings, auction.id, wanted, notices.append
        )
        if notices and "noted" not in post.fields:
            answer, fields = "Open the top-up", post.fields | {"noted": "yes"}
            raise confirmations.UnconfirmedError(f"{answer} like this?", notices, answer, fields)
    return top_up


def _render_cover(call: Call, auction: Auction, form: Form) -> Response:
    with call.reading() as connection:
        topped_up = ToppedUpAuction.of(connection, auction)
        rows = topped_up.cover_of(auction)
    terms = topped_up.source.terms
    return render(
        call.request,
        "cover",
        auction=auction,
        rows=rows,
        periods=local_periods(auction.terms),
        listed=[
            (row, describe_missing(row, terms))
            for row in rows
            if has_changed(row) or not row.secure
        ],
        top_ups=topped_up.top_ups,
        now=now(),
        form=form,
    )


def _top_up_form(terms: Terms) -> Form:
    return Form(
        [
            _periods_input(terms, "the uncovered ones that have not begun"),
            gate_input(terms),
            CLEAR_AT_GATE,
            *(x.in_group("forecasts") for x in forecast_inputs(terms) if x.name != "demand_mw"),
        ]
    )
