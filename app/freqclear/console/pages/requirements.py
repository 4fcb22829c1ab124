"""An auction's requirements: entering them, the supply against them, and their outcomes."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Literal

import sqlalchemy as sa
from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from clearing.documents.requirements import Requirement
from clearing.documents.result import RequirementOutcome
from freqclear.actions import auctions, replacements
from freqclear.actions.requirements import (
    as_file,
    from_upload,
    merged,
    set_requirements,
    with_requirements,
)
from freqclear.auctions import gate
from freqclear.auctions.gate import Auction
from freqclear.console import colleagues
from freqclear.console.charts import in_time_order
from freqclear.console.colleagues import Subject
from freqclear.console.inputs import Form, inputs_of
from freqclear.console.rendering import page, see
from freqclear.console.replacing import PostedFile, UnseenChangesError, ask_first, question_page
from freqclear.console.requirement_form import RequirementKind, as_typed, requirement_form
from freqclear.console.supply_chart import supply_chart
from freqclear.console.visits import Anyone, Operator, Posted
from freqclear.files.options import ReadOptions
from freqclear.files.requirement_drafts import bounds_in
from freqclear.files.schedule import Schedule
from freqclear.files.validation import validate
from freqclear.offers.supply import merit_order, offered_in
from freqclear.problems import Problem
from freqclear.results import downloads
from freqclear.results.views import ResultView
from freqclear.web.calls import Call
from freqclear.web.replies import Wanted, download

routes = APIRouter(prefix="/auctions/{auction_id}")

Outcomes = dict[str, dict[str, RequirementOutcome]]
"""By requirement and period."""


@routes.get("/requirements")
def list_requirements(
    call: Anyone, auction_id: Name, form: Wanted, table: Literal["outcomes"] | None = None
) -> Response:
    if form != "json" and table:
        with call.reading() as connection:
            result = ResultView.published(connection, call.caller, auction_id)
            return download(downloads.requirement_outcomes(result, form), form)
    if form != "json":
        return download(as_file(_find(call, auction_id), form), form)
    return _listing(call, auction_id, _upload_form())


@routes.post("/requirements")
def upload_requirements(call: Operator, auction_id: Name, post: PostedFile) -> Response:
    form, notices = _upload_form().fill(post.fields), list[str]()
    try:
        with form.catching(beside_inputs=False), call.writing() as connection:
            options, upload = validate(ReadOptions, form.read()), post.require_upload()
            auction = gate.lock(connection, auction_id).require_open()
            is_all = post.fields.get("action") == "replace"
            new = from_upload(upload, auction.terms, options, notices.append, replace_all=is_all)
            with_requirements(connection, call.settings, auction, new)  # Refuse it before asking.
            versions = replacements.of_requirements(connection, auction, new)
            if is_all or versions.changed:
                ask_first(post, versions)
            set_requirements(connection, call.caller, call.settings, auction, new)
    except UnseenChangesError as asked:
        return question_page(call, post, form, asked, notices, auction)
    if form.status or notices:  # A redirect's link holds no words, so the page itself is the reply.
        return _listing(call, auction_id, form, [] if form.status else notices)
    return see(f"/auctions/{auction_id}/requirements", done="saved")


@routes.get("/requirement")
def show_requirement(
    call: Anyone, auction_id: Name, id: Name, period: Name | None = None
) -> Response:
    """Period by period. The operator also gets the chart of one period."""
    with call.reading() as connection:
        auction = gate.find(connection, auction_id).seen_by(call.caller)
        requirement, outcomes = _named(auction, id), _outcomes(connection, call, auction)[id]
        periods = [each for each in in_time_order(auction.terms) if requirement.holds_in(each.id)]
        shown, chart = period or periods[0].id, None
        if shown not in (each.id for each in periods):
            raise Problem("not-found", f"requirement {id!r} does not hold in a period {shown!r}")
        if call.caller.is_operator:
            supply = merit_order(requirement, offered_in(connection, auction, shown))
            outcome, currency = outcomes.get(shown), auction.terms.currency
            chart = supply_chart(requirement, shown, supply, outcome, currency)
    return page(
        call.request,
        "requirement",
        auction=auction,
        requirement=requirement,
        periods=periods,
        whole=in_time_order(auction.terms),
        bounds={each.id: bounds_in(requirement, each.id) for each in periods},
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
    form = _filled(auction, old) if old else requirement_form(auction.terms, kind, is_new=True)
    return _editor(call, auction, form, old.kind if old else kind, id)


@routes.post("/requirements/edit")
def save_requirement(
    call: Operator,
    auction_id: Name,
    post: Posted,
    id: Name | None = None,
    kind: RequirementKind = "response",
) -> Response:
    auction, removes = _find(call, auction_id), post.fields.get("action") == "remove"
    listing = f"/auctions/{auction_id}/requirements"
    old = next((each for each in auction.terms.requirements if each.id == id), None)
    if id and not old:
        if removes:
            return see(listing, done="gone")
        form = requirement_form(auction.terms, kind, is_new=True).fill(post.fields | {"id": id})
        colleagues.refuse_as_gone(form, "requirement")
        return _editor(call, auction, form, kind, None)
    kind = old.kind if old else kind
    form = requirement_form(auction.terms, kind, is_new=old is None).fill(post.fields)
    with form.catching(), call.writing() as connection:
        auction = gate.lock(connection, auction_id).require_open()
        earlier = auction.terms.requirements
        if id:
            colleagues.require_as_shown(form, _filled(auction, _named(auction, id)))
        if removes:
            new = [each for each in earlier if each.id != id]
        else:
            typed = validate(Requirement, {"id": id, "kind": kind} | form.read())
            new = merged(earlier, [typed]) if old else [*earlier, typed]
        set_requirements(connection, call.caller, call.settings, auction, new)
    if form.status:
        return _editor(call, auction, form, kind, id)
    return see(listing, done="saved")


def _listing(call: Call, auction_id: str, form: Form, notices: Sequence[str] = ()) -> Response:
    with call.reading() as connection:
        auction = gate.find(connection, auction_id)
        outcomes = _outcomes(connection, call, auction)
    return page(
        call.request,
        "requirements",
        form.status or 200,
        auction=auction,
        outcomes=outcomes,
        write_periods=Schedule(auction.terms).written,
        form=form,
        notices=notices,
    )


def _filled(auction: Auction, old: Requirement) -> Form:
    form = requirement_form(auction.terms, old.kind, is_new=False)
    return form.show(as_typed(old, auction.terms))


def _editor(
    call: Call, auction: Auction, form: Form, kind: RequirementKind, id: str | None
) -> Response:
    with call.reading() as connection:
        subject = Subject.in_auction(auction, "requirements_updated")
        colleagues.remember(connection, call.caller, subject, form)
    values = {"auction": auction, "form": form, "id": id, "kind": kind}
    return page(call.request, "requirement_form", form.status or 200, **values)


def _upload_form() -> Form:
    return Form(list(inputs_of(ReadOptions)))


def _outcomes(connection: sa.Connection, call: Call, auction: Auction) -> Outcomes:
    outcomes: Outcomes = defaultdict(dict)
    if auction.state == "cleared":
        for row in ResultView.published(connection, call.caller, auction.id).requirements():
            outcomes[row.id][row.period] = row
    return outcomes


def _find(call: Call, auction_id: str) -> Auction:
    return auctions.find(call, auction_id).seen_by(call.caller)


def _named(auction: Auction, id: str) -> Requirement:
    for each in auction.terms.requirements:
        if each.id == id:
            return each
    raise Problem("not-found", f"the auction has no requirement {id!r}")
