"""An auction's Corrections tab: its past corrections, and the operator's form for another."""

import json
from collections.abc import Collection
from typing import Any

from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from clearing.documents.terms import Terms
from freqclear.actions import clearings
from freqclear.console import confirmations, edit_conflicts
from freqclear.console.charts import local_periods
from freqclear.console.edit_conflicts import Subject
from freqclear.console.forms import Form, reading_upload
from freqclear.console.inputs import Input
from freqclear.console.rendering import redirect, render
from freqclear.console.sessions import Operator, Post, Posted, SignedIn
from freqclear.console.terms_inputs import (
    exclusion_inputs,
    file_option_inputs,
    forecast_changes,
    forecast_inputs,
    take_exclusions,
    take_file_options,
)
from freqclear.db.paging import PageRequest
from freqclear.files.errors import Notify
from freqclear.files.forecasts import read_forecasts
from freqclear.files.json_documents import validate
from freqclear.files.options import ReadOptions
from freqclear.files.requirements import read_requirements
from freqclear.market import auctions, exclusions
from freqclear.market.auctions import Auction
from freqclear.market.clearings import records
from freqclear.market.clearings.corrections import NewCorrection, published_corrections
from freqclear.market.exclusions import Exclusion
from freqclear.web.calls import Call

routes = APIRouter(prefix="/auctions/{auction_id}/corrections")

_PAGE_SIZE = 50
_FILE_HOLDS, _ALL_REQUIREMENTS = "upload.holds", "all of the requirements"


@routes.get("")
def list_corrections(call: SignedIn, auction_id: Name, cursor: str | None = None) -> Response:
    return _render_tab(call, auction_id, cursor=cursor)


@routes.post("")
def correct_result(call: Operator, auction_id: Name, post: Posted) -> Response:
    with call.reading() as connection:
        auction = auctions.find_auction(connection, auction_id)
        excluded = exclusions.list_exclusions(connection, call.caller, auction_id, None).items
    form, warnings = _form(auction.terms).bind(post.fields), list[str]()
    if confirmations.is_declined(post):
        return _render_tab(call, auction_id, form, post.fields)
    try:
        with form.catch_errors():
            wanted = _parse_correction(form, post, auction.terms, excluded, warnings.append)
            with call.writing() as connection:
                subject = _subject(auctions.lock_auction(connection, auction_id))
                edit_conflicts.require_no_new_events(connection, call.caller, subject, form)
                clearing = clearings.start_correction(
                    connection, call, auction_id, wanted, warnings.append
                )
                confirmations.ask_if_correction_has_warnings(post, wanted, warnings)
            clearings.wake_dispatcher(call)
            return redirect(f"/clearings/{clearing.id}")
    except confirmations.UnconfirmedError as asked:
        return render(call.request, "confirm", auction=auction, tab="Corrections", asked=asked)
    return _render_tab(call, auction_id, form, post.fields)


def _render_tab(
    call: Call,
    auction_id: str,
    form: Form | None = None,
    ticked: Collection[str] = (),
    cursor: str | None = None,
) -> Response:
    with call.reading() as connection:
        auction = auctions.find_auction(connection, auction_id)
        found = published_corrections(
            connection, call.caller, auction_id, PageRequest(_PAGE_SIZE, cursor)
        )
        excluded = exclusions.list_exclusions(connection, call.caller, auction_id, None).items
        latest = (
            records.latest_clearing(connection, auction_id) if call.caller.is_operator else None
        )
        form = form or _form(auction.terms)
        if call.caller.is_operator:
            edit_conflicts.take_snapshot(connection, call.caller, _subject(auction), form)
    return render(
        call.request,
        "corrections",
        auction=auction,
        periods=local_periods(auction.terms),
        corrections=found.items,
        cursor=found.next_cursor,
        exclusions={_checkbox_name(each): each for each in excluded},
        unpublished=latest if latest and latest.replaces and latest.state != "done" else None,
        form=form,
        ticked=ticked,
    )


def _subject(auction: Auction) -> Subject:
    """The form is out of date once someone else has started a correction."""
    return Subject.in_auction(auction, "correction_started")


def _form(terms: Terms) -> Form:
    return Form(
        [
            Input("reason", "prose", "Every provider sees it, so name none.", required=True),
            *exclusion_inputs(),
            Input(
                "exclude.reason",
                "prose",
                "Only this provider sees it.",
                "the same",
                custom_label="its own reason",
            ),
            *(each.in_group("periods") for each in forecast_inputs(terms)),
            Input(
                _FILE_HOLDS,
                "choice",
                default="forecasts",
                choices=("changes to requirements", _ALL_REQUIREMENTS),
                custom_label="the file holds",
            ),
            *file_option_inputs(),
        ]
    )


def _parse_correction(
    form: Form, post: Post, terms: Terms, excluded: list[Exclusion], notify: Notify
) -> NewCorrection:
    if confirmed := confirmations.confirmed_document(NewCorrection, post):
        return confirmed
    data = form.parse()
    holds = form.values.get(_FILE_HOLDS, "forecasts")
    with reading_upload():
        uploaded = _read_upload(post, holds, terms, take_file_options(data), notify)
    periods = uploaded.get("periods", []) + forecast_changes(data.get("periods", {}))
    return validate(
        NewCorrection,
        {
            "reason": data.get("reason"),
            "periods": periods,
            "requirements": uploaded.get("requirements"),
            "exclude": take_exclusions(data),
            "reinstate": [
                {"provider": each.provider, "offer": each.offer}
                for each in excluded
                if _checkbox_name(each) in post.fields
            ],
        },
    )


def _read_upload(
    post: Post, holds: str, terms: Terms, options: ReadOptions, notify: Notify
) -> dict[str, Any]:
    """Read the forecasts or the requirements of a correction from its file, if it has one."""
    if post.upload is None:
        return {}
    file = post.upload.data
    if holds == "forecasts":
        pairs = zip(terms.periods, read_forecasts(file, terms, options, notify=notify), strict=True)
        return {"periods": [confirmations.change_between(old, new) for old, new in pairs]}
    replace_all = holds == _ALL_REQUIREMENTS
    return {
        "requirements": read_requirements(
            file, terms, options, replace_all=replace_all, notify=notify
        )
    }


def _checkbox_name(exclusion: Exclusion) -> str:
    """Name the checkbox that lifts an exclusion. Ids may hold any character, so they are in hex."""
    return f"lift-{json.dumps(exclusion.key).encode().hex()}"
