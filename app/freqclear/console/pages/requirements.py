"""An auction's requirements: their form, the supply against them, and their outcomes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import sqlalchemy as sa
from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from clearing.documents.requirements import Requirement
from clearing.documents.result import RequirementOutcome
from clearing.documents.terms import Terms
from clearing.report.labels import price_unit, volume_unit
from clearing.report.tables import REQUIREMENTS
from freqclear.actions import offers
from freqclear.actions.requirements import read_requirements_upload, requirements_file
from freqclear.console import edit_conflicts
from freqclear.console.charts import local_periods, supply_chart
from freqclear.console.confirmations import (
    PostedFile,
    UnconfirmedUploadError,
    ask_if_upload_changes,
    render_upload_preview,
)
from freqclear.console.edit_conflicts import Subject
from freqclear.console.forms import Form
from freqclear.console.inputs import Input, input_text, inputs_of, parse_steps, write_numbers
from freqclear.console.rendering import redirect, render
from freqclear.console.sessions import Anyone, Operator, Posted
from freqclear.errors import RequestError
from freqclear.files.errors import abbreviate_list
from freqclear.files.json_documents import validate
from freqclear.files.options import ReadOptions
from freqclear.files.periods import PeriodIndex
from freqclear.files.requirements import (
    BOUNDS,
    bounds_in_period,
    read_names,
    read_products,
    write_names,
)
from freqclear.market import auctions, downloads
from freqclear.market.auctions import Auction
from freqclear.market.changes import compare_requirements
from freqclear.market.merit_order import build_merit_order, list_offers_in_period
from freqclear.market.results import ResultView
from freqclear.market.terms import merge_requirements, store_requirements, with_requirements
from freqclear.web.calls import Call
from freqclear.web.replies import RequestedFormat, download

# MERGED: The form of one requirement.


RequirementKind = Literal["response", "inertia"]

_NOT_FOR = {"response": {"min_mws", "max_mws"}, "inertia": {"min_mw", "max_mw", "products"}}
_BY_PERIOD = "One figure, or one for each of its periods, as in {}=900."


def _requirement_form(terms: Terms, kind: RequirementKind, *, is_new: bool) -> Form:
    schedule, per = PeriodIndex(terms), price_unit(kind, terms.currency)
    bound = {"help": _BY_PERIOD.format(schedule.ids[0]), "example": f"{schedule.ids[0]}=900"}
    size = Input("max_mw" if kind == "response" else "max_mws", "number")
    changes: dict[str, dict[str, Any]] = {
        "products": {
            "required": True,
            "help": f"Any of {abbreviate_list(list(terms.products))}. NAME=2 gives one a weight.",
            "parser": partial(read_products, known=terms.products),
        },
        "zones": {
            "help": f"Any of {abbreviate_list(terms.zones)}. Every offer counts by default.",
            "parser": partial(read_names, known=terms.zones, what="zone"),
        },
        "periods": {
            "help": f"A list or a range, such as {schedule.written(schedule.ids[:8])}. "
            "All by default.",
            "parser": schedule.named,
        },
        "steps": {
            "help": f"More, past the minimum, as {volume_unit(kind)} at {per}: 100 at 8; 200 at 3.",
            "parser": partial(parse_steps, size, Input("price", "number", currency=terms.currency)),
        },
        "shortfall_price": {"custom_unit": per, "default": input_text(terms.rules.shortfall_price)},
        **dict.fromkeys(BOUNDS, bound),
    }
    hidden = {"kind", *_NOT_FOR[kind], *([] if terms.zones else ["zones"])}
    return Form(
        [
            replace(each, currency=terms.currency, **changes.get(each.name, {}))
            for each in inputs_of(Requirement)
            if each.name not in hidden and (is_new or each.name != "id")
        ]
    )


def _requirement_as_shown(requirement: Requirement, terms: Terms) -> dict[str, Any]:
    """For its form to show."""
    shown = dict(requirement) | {
        "steps": write_numbers((x.size, x.price) for x in requirement.steps)
    }
    if isinstance(requirement.products, list):
        shown["products"] = write_names(requirement.products, terms.products)
    if requirement.periods:
        shown["periods"] = PeriodIndex(terms).written(requirement.periods)
    return shown


# MERGED: An auction's requirements: entering them, the supply against them, and their outcomes.


routes = APIRouter(prefix="/auctions/{auction_id}")

Outcomes = dict[str, dict[str, RequirementOutcome]]
"""By requirement and period."""


@routes.get("/requirements")
def list_requirements(
    call: Anyone, auction_id: Name, form: RequestedFormat, table: Literal["outcomes"] | None = None
) -> Response:
    if form != "json" and table:
        with call.reading() as connection:
            result = ResultView.published(connection, call.caller, auction_id)
            return download(downloads.table_download(result, REQUIREMENTS, form), form)
    if form != "json":
        return download(requirements_file(_find(call, auction_id), form), form)
    return _listing(call, auction_id, _upload_form())


@routes.post("/requirements")
def upload_requirements(call: Operator, auction_id: Name, post: PostedFile) -> Response:
    form, notices = _upload_form().bind(post.fields), list[str]()
    try:
        with form.catch_errors(is_upload=True), call.writing() as connection:
            options, upload = validate(ReadOptions, form.parse()), post.require_upload()
            auction = auctions.lock_auction(connection, auction_id).require_open()
            is_all = post.action == "replace"
            new = read_requirements_upload(
                upload, auction.terms, options, notices.append, replace_all=is_all
            )
            changed = with_requirements(connection, call.settings, auction, new)
            versions = compare_requirements(connection, auction, new)
            if is_all or versions.changed:
                ask_if_upload_changes(post, versions)
            store_requirements(connection, call.caller, changed)
    except UnconfirmedUploadError as asked:
        return render_upload_preview(call, post, form, asked, notices, auction)
    if form.status or notices:
        return _listing(call, auction_id, form, [] if form.status else notices)
    return redirect(f"/auctions/{auction_id}/requirements", done="saved")


@routes.get("/requirement")
def show_requirement(
    call: Anyone, auction_id: Name, id: Name, period: Name | None = None
) -> Response:
    """Period by period. The operator also gets the chart of one period."""
    with call.reading() as connection:
        auction = auctions.find_auction(connection, auction_id).seen_by(call.caller)
        requirement, outcomes = _named(auction, id), _outcomes(connection, call, auction)[id]
        periods = [each for each in local_periods(auction.terms) if requirement.holds_in(each.id)]
        shown, chart = period or periods[0].id, None
        if shown not in (each.id for each in periods):
            raise RequestError(
                "not-found", f"requirement {id!r} does not hold in a period {shown!r}"
            )
        if call.caller.is_operator:
            supply = build_merit_order(
                requirement, list_offers_in_period(connection, auction, shown)
            )
            outcome, currency = outcomes.get(shown), auction.terms.currency
            chart = supply_chart(requirement, shown, supply, outcome, currency)
    return render(
        call.request,
        "requirement",
        auction=auction,
        requirement=requirement,
        periods=periods,
        whole=local_periods(auction.terms),
        bounds={each.id: bounds_in_period(requirement, each.id) for each in periods},
        outcomes=outcomes,
        shown=shown,
        chart=chart,
    )


@routes.get("/requirements/edit")
def edit_requirement(
    call: Operator, auction_id: Name, id: Name | None = None, kind: RequirementKind = "response"
) -> Response:
    """With no id, a new one."""
    auction = _find(call, auction_id).require_open()
    old = _named(auction, id) if id else None
    form = _filled(auction, old) if old else _requirement_form(auction.terms, kind, is_new=True)
    return _editor(call, auction, form, old.kind if old else kind, id)


@routes.post("/requirements/edit")
def save_requirement(
    call: Operator,
    auction_id: Name,
    post: Posted,
    id: Name | None = None,
    kind: RequirementKind = "response",
) -> Response:
    auction, removes = _find(call, auction_id), post.action == "remove"
    listing = f"/auctions/{auction_id}/requirements"
    old = next((each for each in auction.terms.requirements if each.id == id), None)
    if id and not old:
        if removes:
            return redirect(listing, done="gone")
        form = _requirement_form(auction.terms, kind, is_new=True).bind(post.fields | {"id": id})
        edit_conflicts.mark_removed(form, "requirement")
        return _editor(call, auction, form, kind, None)
    kind = old.kind if old else kind
    form = _requirement_form(auction.terms, kind, is_new=old is None).bind(post.fields)
    with form.catch_errors(), call.writing() as connection:
        auction = auctions.lock_auction(connection, auction_id).require_open()
        earlier = auction.terms.requirements
        if id:
            edit_conflicts.require_unchanged(form, _filled(auction, _named(auction, id)))
        if removes:
            new = [each for each in earlier if each.id != id]
        else:
            typed = validate(Requirement, {"id": id, "kind": kind} | form.parse())
            new = merge_requirements(earlier, [typed]) if old else [*earlier, typed]
        changed = with_requirements(connection, call.settings, auction, new)
        store_requirements(connection, call.caller, changed)
    if form.status:
        return _editor(call, auction, form, kind, id)
    return redirect(listing, done="saved")


def _listing(call: Call, auction_id: str, form: Form, notices: Sequence[str] = ()) -> Response:
    with call.reading() as connection:
        auction = auctions.find_auction(connection, auction_id)
        outcomes = _outcomes(connection, call, auction)
    return render(
        call.request,
        "requirement_list",
        auction=auction,
        outcomes=outcomes,
        write_periods=PeriodIndex(auction.terms).written,
        form=form,
        notices=notices,
    )


def _filled(auction: Auction, old: Requirement) -> Form:
    form = _requirement_form(auction.terms, old.kind, is_new=False)
    return form.prefill(_requirement_as_shown(old, auction.terms))


def _editor(
    call: Call, auction: Auction, form: Form, kind: RequirementKind, id: str | None
) -> Response:
    with call.reading() as connection:
        subject = Subject.in_auction(auction, "requirements_updated")
        edit_conflicts.take_snapshot(connection, call.caller, subject, form)
    values = {"auction": auction, "form": form, "id": id, "kind": kind}
    return render(call.request, "requirement_form", **values)


def _upload_form() -> Form:
    return Form(list(inputs_of(ReadOptions)))


def _outcomes(connection: sa.Connection, call: Call, auction: Auction) -> Outcomes:
    outcomes: Outcomes = defaultdict(dict)
    if auction.state == "cleared":
        for row in ResultView.published(connection, call.caller, auction.id).requirements():
            outcomes[row.id][row.period] = row
    return outcomes


def _find(call: Call, auction_id: str) -> Auction:
    return offers.read_auction(call, auction_id).seen_by(call.caller)


def _named(auction: Auction, id: str) -> Requirement:
    for each in auction.terms.requirements:
        if each.id == id:
            return each
    raise RequestError("not-found", f"the auction has no requirement {id!r}")
