"""An auction's Requirements tab: entering them, the supply against each, and their outcomes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import sqlalchemy as sa
from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse

from clearing.documents.fields import Name
from clearing.documents.requirements import Requirement
from clearing.documents.result import RequirementOutcome
from clearing.documents.terms import Terms
from clearing.report.labels import price_unit, volume_unit
from clearing.report.market_power import describe_requirement_exposure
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
from freqclear.console.exposure import NOT_VALID
from freqclear.console.forms import Form
from freqclear.console.inputs import Input, input_text, inputs_of, parse_steps, write_numbers
from freqclear.console.rendering import redirect, render
from freqclear.console.sessions import Anyone, Operator, Posted
from freqclear.errors import RequestError
from freqclear.files.errors import FileError, abbreviate_list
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

routes = APIRouter(prefix="/auctions/{auction_id}")

RequirementKind = Literal["response", "inertia"]

_UNUSED_FIELDS = {"response": {"min_mws", "max_mws"}, "inertia": {"min_mw", "max_mw", "products"}}
_BOUND_HELP = "One figure, or one for each of its periods, as in {}=900."

Outcomes = dict[str, dict[str, RequirementOutcome]]
"""By requirement id, and then by period id."""


@routes.get("/requirements")
def list_requirements(
    call: Anyone,
    auction_id: Name,
    format: RequestedFormat,
    table: Literal["outcomes"] | None = None,
) -> Response:
    if format != "json" and table:
        with call.reading() as connection:
            result = ResultView.published(connection, call.caller, auction_id)
            return download(downloads.table_download(result, REQUIREMENTS, format), format)
    if format != "json":
        return download(requirements_file(_read_auction(call, auction_id), format), format)
    return _render_list(call, auction_id, _upload_form())


@routes.post("/requirements")
def upload_requirements(call: Operator, auction_id: Name, post: PostedFile) -> Response:
    form, notices = _upload_form().bind(post.fields), list[str]()
    try:
        with form.catch_errors(is_upload=True), call.writing() as connection:
            options, upload = validate(ReadOptions, form.parse()), post.require_upload()
            auction = auctions.lock_auction(connection, auction_id).require_open()
            replace_all = post.action == "replace"
            new = read_requirements_upload(
                upload, auction.terms, options, notices.append, replace_all=replace_all
            )
            changed = with_requirements(connection, call.settings, auction, new)
            overwrite = compare_requirements(connection, auction, new)
            if replace_all or overwrite.changed:
                ask_if_upload_changes(post, overwrite)
            store_requirements(connection, call.caller, changed)
    except UnconfirmedUploadError as asked:
        return render_upload_preview(call, post, form, asked, notices, auction)
    if form.status or notices:
        return _render_list(call, auction_id, form, [] if form.status else notices)
    return redirect(f"/auctions/{auction_id}/requirements", done="saved")


@routes.get("/requirement")
def show_requirement(
    call: Anyone, auction_id: Name, id: Name, period: Name | None = None
) -> Response:
    """Show a requirement period by period. The operator also gets the supply in one period."""
    with call.reading() as connection:
        auction = auctions.find_auction(connection, auction_id).seen_by(call.caller)
        requirement = _find_requirement(auction, id)
        outcomes = _read_outcomes(connection, call, auction)[id]
        periods = [each for each in local_periods(auction.terms) if requirement.holds_in(each.id)]
        shown, chart = period or periods[0].id, None
        if shown not in (each.id for each in periods):
            message = f"requirement {id!r} does not hold in a period {shown!r}"
            raise RequestError("not-found", message)
        if call.caller.is_operator:
            supply = build_merit_order(
                requirement, list_offers_in_period(connection, auction, shown)
            )
            outcome, currency = outcomes.get(shown), auction.terms.currency
            forecast = next(each for each in periods if each.id == shown)
            chart = supply_chart(requirement, forecast, supply, outcome, currency)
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
    """Show the form of a requirement, or with no id that of a new one."""
    auction = _read_auction(call, auction_id).require_open()
    old = _find_requirement(auction, id) if id else None
    form = (
        _stored_form(auction.terms, old)
        if old
        else _requirement_form(auction.terms, kind, is_new=True)
    )
    return _render_form(call, auction, form, old.kind if old else kind, id)


@routes.get("/requirements/exposure")
def show_requirement_exposure(
    call: Operator, auction_id: Name, kind: RequirementKind = "response"
) -> Response:
    """The rest of the query is the fields of a requirement's form."""
    terms = _read_auction(call, auction_id).terms
    form = _requirement_form(terms, kind, is_new=False).bind(call.request.query_params)
    return PlainTextResponse(_describe_exposure(terms, form, kind))


@routes.post("/requirements/edit")
def save_requirement(
    call: Operator,
    auction_id: Name,
    post: Posted,
    id: Name | None = None,
    kind: RequirementKind = "response",
) -> Response:
    auction, removes = _read_auction(call, auction_id), post.action == "remove"
    listing = f"/auctions/{auction_id}/requirements"
    old = next((each for each in auction.terms.requirements if each.id == id), None)
    if id and not old:
        if removes:
            return redirect(listing, done="gone")
        form = _requirement_form(auction.terms, kind, is_new=True).bind(post.fields | {"id": id})
        edit_conflicts.mark_removed(form, "requirement")
        return _render_form(call, auction, form, kind, None)
    kind = old.kind if old else kind
    form = _requirement_form(auction.terms, kind, is_new=old is None).bind(post.fields)
    with form.catch_errors(), call.writing() as connection:
        auction = auctions.lock_auction(connection, auction_id).require_open()
        earlier = auction.terms.requirements
        if id:
            edit_conflicts.require_unchanged(
                form, _stored_form(auction.terms, _find_requirement(auction, id))
            )
        if removes:
            new = [each for each in earlier if each.id != id]
        else:
            edited = validate(Requirement, {"id": id, "kind": kind} | form.parse())
            new = merge_requirements(earlier, [edited]) if old else [*earlier, edited]
        changed = with_requirements(connection, call.settings, auction, new)
        store_requirements(connection, call.caller, changed)
    if form.status:
        return _render_form(call, auction, form, kind, id)
    return redirect(listing, done="saved")


def _render_list(call: Call, auction_id: str, form: Form, notices: Sequence[str] = ()) -> Response:
    with call.reading() as connection:
        auction = auctions.find_auction(connection, auction_id)
        outcomes = _read_outcomes(connection, call, auction)
    return render(
        call.request,
        "requirement_list",
        auction=auction,
        outcomes=outcomes,
        write_periods=PeriodIndex(auction.terms).written,
        form=form,
        notices=notices,
    )


def _render_form(
    call: Call, auction: Auction, form: Form, kind: RequirementKind, id: str | None
) -> Response:
    with call.reading() as connection:
        subject = Subject.in_auction(auction, "requirements_updated")
        edit_conflicts.take_snapshot(connection, call.caller, subject, form)
    values = {"id": id, "kind": kind, "exposure": _describe_exposure(auction.terms, form, kind)}
    return render(call.request, "requirement_form", auction=auction, form=form, **values)


def _describe_exposure(terms: Terms, form: Form, kind: RequirementKind) -> str:
    blank = {"id": "typed", "kind": kind, "min_mw" if kind == "response" else "min_mws": 0}
    try:
        typed = validate(Requirement, blank | form.parse())
    except FileError:
        return NOT_VALID
    is_valid = not any(terms.requirement_mistakes([(0, typed)]))
    return describe_requirement_exposure(terms, typed) if is_valid else NOT_VALID


def _upload_form() -> Form:
    return Form(list(inputs_of(ReadOptions)))


def _read_outcomes(connection: sa.Connection, call: Call, auction: Auction) -> Outcomes:
    outcomes: Outcomes = defaultdict(dict)
    if auction.state == "cleared":
        for row in ResultView.published(connection, call.caller, auction.id).requirements():
            outcomes[row.id][row.period] = row
    return outcomes


def _read_auction(call: Call, auction_id: str) -> Auction:
    return offers.read_auction(call, auction_id).seen_by(call.caller)


def _find_requirement(auction: Auction, id: str) -> Requirement:
    for each in auction.terms.requirements:
        if each.id == id:
            return each
    raise RequestError("not-found", f"the auction has no requirement {id!r}")


def _requirement_form(terms: Terms, kind: RequirementKind, *, is_new: bool) -> Form:
    periods, per = PeriodIndex(terms), price_unit(kind, terms.currency)
    bound = {"help": _BOUND_HELP.format(periods.ids[0]), "example": f"{periods.ids[0]}=900"}
    size = Input("max_mw" if kind == "response" else "max_mws", "number")
    overrides: dict[str, dict[str, Any]] = {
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
            "help": f"A list or a range, such as {periods.written(periods.ids[:8])}. "
            "All by default.",
            "parser": periods.named,
        },
        "steps": {
            "help": f"More, past the minimum, as {volume_unit(kind)} at {per}: 100 at 8; 200 at 3.",
            "parser": partial(parse_steps, size, Input("price", "number", currency=terms.currency)),
        },
        "shortfall_price": {"custom_unit": per, "default": input_text(terms.rules.shortfall_price)},
        **dict.fromkeys(BOUNDS, bound),
    }
    hidden = {"kind", *_UNUSED_FIELDS[kind], *([] if terms.zones else ["zones"])}
    return Form(
        [
            replace(each, currency=terms.currency, **overrides.get(each.name, {}))
            for each in inputs_of(Requirement)
            if each.name not in hidden and (is_new or each.name != "id")
        ]
    )


def _stored_form(terms: Terms, requirement: Requirement) -> Form:
    steps = write_numbers((step.size, step.price) for step in requirement.steps)
    shown = dict(requirement) | {"steps": steps}
    if isinstance(requirement.products, list):
        shown["products"] = write_names(requirement.products, terms.products)
    if requirement.periods:
        shown["periods"] = PeriodIndex(terms).written(requirement.periods)
    return _requirement_form(terms, requirement.kind, is_new=False).prefill(shown)
