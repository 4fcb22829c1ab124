"""An auction's corrections, and the operator's form for another."""

import json
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from clearing.documents.terms import Terms
from freqclear.actions import corrections
from freqclear.actions.clearings import wake_dispatcher
from freqclear.auctions import gate
from freqclear.auctions.gate import Auction
from freqclear.clearings import stored
from freqclear.clearings.corrections import NewCorrection, published_corrections
from freqclear.console import colleagues, confirming
from freqclear.console.charts import in_time_order
from freqclear.console.colleagues import Subject
from freqclear.console.confirming import change_between
from freqclear.console.inputs import Form, Input, reading_upload
from freqclear.console.rendering import page, see
from freqclear.console.term_forms import (
    file_option_inputs,
    file_options,
    forecast_changes,
    forecast_inputs,
)
from freqclear.console.visits import Keyed, Operator, Post, Posted
from freqclear.files.forecasts import read_forecasts
from freqclear.files.notices import Notify
from freqclear.files.options import ReadOptions
from freqclear.files.requirements import read_requirements
from freqclear.files.validation import validate
from freqclear.offers import exclusions
from freqclear.offers.exclusions import Exclusion
from freqclear.store.paging import Slice
from freqclear.web.calls import Call

routes = APIRouter(prefix="/auctions/{auction_id}/corrections")

_PAGE = 50
_HOLDS, _ALL_REQUIREMENTS = "upload.holds", "all of the requirements"


@routes.get("")
def list_corrections(call: Keyed, auction_id: Name, cursor: str | None = None) -> Response:
    return _page(call, auction_id, cursor=cursor)


@routes.post("")
def correct(call: Operator, auction_id: Name, post: Posted) -> Response:
    with call.reading() as connection:
        auction = gate.find(connection, auction_id)
        excluded = exclusions.listing(connection, call.caller, auction_id, None).items
    form, warnings = _form(auction.terms).fill(post.fields), list[str]()
    if confirming.goes_back(post.fields):
        return _page(call, auction_id, form, post.fields)
    try:
        with form.catching():
            wanted = _read(form, post, auction.terms, excluded, warnings.append)
            with call.writing() as connection:
                subject = _subject(gate.lock(connection, auction_id))
                colleagues.require_no_events(connection, call.caller, subject, form)
                clearing = corrections.start(connection, call, auction_id, wanted, warnings.append)
                confirming.ask_if_correction_has_warnings(warnings, wanted, post.fields)
            wake_dispatcher(call)
            return see(f"/clearings/{clearing.id}")
    except confirming.UnconfirmedError as asked:
        return page(call.request, "confirm", auction=auction, tab="Corrections", asked=asked)
    return _page(call, auction_id, form, post.fields)


def _page(
    call: Call,
    auction_id: str,
    form: Form | None = None,
    ticked: Collection[str] = (),
    cursor: str | None = None,
) -> Response:
    with call.reading() as connection:
        auction = gate.find(connection, auction_id)
        found = published_corrections(connection, call.caller, auction_id, Slice(_PAGE, cursor))
        excluded = exclusions.listing(connection, call.caller, auction_id, None).items
        latest = stored.latest(connection, auction_id) if call.caller.is_operator else None
        form = form or _form(auction.terms)
        if call.caller.is_operator:
            colleagues.remember(connection, call.caller, _subject(auction), form)
    return page(
        call.request,
        "corrections",
        form.status or 200,
        auction=auction,
        periods=in_time_order(auction.terms),
        corrections=found.items,
        cursor=found.next_cursor,
        exclusions={_box(each): each for each in excluded},
        unpublished=latest if latest and latest.replaces and latest.state != "done" else None,
        form=form,
        ticked=ticked,
    )


def _subject(auction: Auction) -> Subject:
    return Subject.in_auction(auction, "correction_started")


def _form(terms: Terms) -> Form:
    return Form(
        [
            Input("reason", "prose", "Every provider sees it, so name none.", required=True),
            Input("exclude.provider", own_label="provider"),
            Input(
                "exclude.offers",
                "list",
                "Their ids, with commas between.",
                "all",
                own_label="offers",
            ),
            Input(
                "exclude.reason",
                "prose",
                "Only this provider sees it.",
                "the same",
                own_label="its own reason",
            ),
            *(
                replace(x, name=f"periods.{x.name}", own_label=x.label)
                for x in forecast_inputs(terms)
            ),
            Input(
                _HOLDS,
                "choice",
                default="forecasts",
                choices=("changes to requirements", _ALL_REQUIREMENTS),
                own_label="the file holds",
            ),
            *file_option_inputs(),
        ]
    )


def _read(
    form: Form, post: Post, terms: Terms, excluded: list[Exclusion], notify: Notify
) -> NewCorrection:
    if confirming.is_answer(post.fields):
        return confirming.confirmed(NewCorrection, post.fields)
    typed = form.read()
    holds = form.typed.get(_HOLDS, "forecasts")
    with reading_upload():
        uploaded = _uploaded(post, holds, terms, file_options(typed), notify)
    periods = uploaded.get("periods", []) + forecast_changes(typed.get("periods", {}))
    return validate(
        NewCorrection,
        {
            "reason": typed.get("reason"),
            "periods": periods,
            "requirements": uploaded.get("requirements"),
            "exclude": _to_exclude(typed.get("exclude", {})),
            "reinstate": [
                {"provider": each.provider, "offer": each.offer}
                for each in excluded
                if _box(each) in post.fields
            ],
        },
    )


def _uploaded(
    post: Post, holds: str, terms: Terms, options: ReadOptions, notify: Notify
) -> dict[str, Any]:
    """The part of a correction that its file gives."""
    if post.upload is None:
        return {}
    data = post.upload.data
    if holds == "forecasts":
        pairs = zip(terms.periods, read_forecasts(data, terms, options, notify=notify), strict=True)
        return {"periods": [change_between(old, new) for old, new in pairs]}
    is_all = holds == _ALL_REQUIREMENTS
    return {
        "requirements": read_requirements(data, terms, options, replace_all=is_all, notify=notify)
    }


def _to_exclude(typed: dict[str, Any]) -> list[dict[str, Any]]:
    offers = typed.pop("offers", [None]) if typed else []
    return [typed | {"offer": offer} for offer in offers]


def _box(exclusion: Exclusion) -> str:
    """The name of the box that lifts it."""
    return f"lift-{json.dumps(exclusion.key).encode().hex()}"
