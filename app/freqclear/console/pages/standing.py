"""A schedule's standing offers, on the same pages as an auction's offers."""

from collections.abc import Sequence
from dataclasses import replace

from fastapi import APIRouter, Response

from clearing.documents.fields import Label, Name
from freqclear.actions import replacements
from freqclear.actions.offers import (
    StandingChange,
    download_standing_offers,
    standing_doubts_about,
    standing_repeats_in,
)
from freqclear.console.confirmations import (
    PostedFile,
    UnconfirmedUploadError,
    ask_if_upload_changes,
    upload_preview_page,
)
from freqclear.console.inputs import Form
from freqclear.console.offer_editor import OfferEditor
from freqclear.console.pages.offers import (
    View,
    Viewed,
    download_receipt,
    kinds_in,
    refused_rows,
    upload_form,
    with_notice,
)
from freqclear.console.rendering import redirect, render
from freqclear.console.sessions import Post, Posted, SignedIn
from freqclear.files.json_documents import validate
from freqclear.market import receipts, schedules, standing_offers
from freqclear.market.offer_checks import Precondition
from freqclear.market.offer_input import SubmittedOffer
from freqclear.market.qualification import OfferKind as Kind
from freqclear.market.schedules import Schedule
from freqclear.web.bodies import OfferOptions
from freqclear.web.calls import Call, InOwnTurn
from freqclear.web.replies import RequestedFormat

routes = APIRouter(prefix="/schedules/{schedule_id}")


@routes.get("/offers")
def list_offers(call: SignedIn, schedule_id: Name, form: RequestedFormat, view: Viewed) -> Response:
    if form != "json":
        return download_standing_offers(call, schedule_id, form, view.provider or None)
    return _listing(call, schedule_id, upload_form(call), {}, view)


@routes.post("/offers")
def upload_offers(call: SignedIn, schedule_id: Name, _: InOwnTurn, post: PostedFile) -> Response:
    form, options = upload_form(call).fill(post.fields), OfferOptions()
    with form.catching(beside_inputs=False):
        notices: list[str] = []
        options, upload = validate(OfferOptions, form.read()), post.require_upload()
        change = StandingChange.of_upload(call, schedule_id, upload, options, notices.append)
        if post.fields.get("action") == "replace":
            try:
                reply = _replace_all(change, post)
            except UnconfirmedUploadError as asked:
                own = _find(call, schedule_id)
                return upload_preview_page(
                    call, post, form, asked, notices, own.trial, schedule=own
                )
        else:
            notices += standing_repeats_in(call, schedule_id, change.submitted)
            reply = _apply(change, "uploaded")
        notices += standing_doubts_about(call, schedule_id, change.submitted)
        if notices:  # A redirect's link holds no words, so the page itself is the reply.
            return _listing(call, schedule_id, upload_form(call), {}, View(), notices)
        return reply
    return _listing(call, schedule_id, form, refused_rows(post, options, form), View())


@routes.get("/offers/new")
def new_offer(call: SignedIn, schedule_id: Name, kind: Kind = "response") -> Response:
    return _editor(call, _find(call, schedule_id).require_not_ended()).new_page(kind)


@routes.post("/offers/new")
def submit_offer(
    call: SignedIn, schedule_id: Name, _: InOwnTurn, post: Posted, kind: Kind = "response"
) -> Response:
    def add(new: SubmittedOffer) -> Response:
        return _apply(StandingChange(call, schedule_id, None, [new]), "saved")

    return _editor(call, _find(call, schedule_id)).add(post, kind, add)


@routes.get("/offer")
def edit_offer(call: SignedIn, schedule_id: Name, id: Name, provider: Name) -> Response:
    return _editor(call, _find(call, schedule_id)).edit_page(provider, id)


@routes.post("/offer")
def change_offer(
    call: SignedIn, schedule_id: Name, id: Name, provider: Name, _: InOwnTurn, post: Posted
) -> Response:
    def replace_it(new: list[SubmittedOffer], require: Precondition) -> Response:
        change = StandingChange(call, schedule_id, provider, new, replaced_id=id, require=require)
        return _apply(change, "saved" if new else "withdrawn")

    return _editor(call, _find(call, schedule_id)).change(post, provider, id, replace_it)


@routes.get("/receipt")
def download_standing_receipt(call: SignedIn, schedule_id: Name, provider: Label = "") -> Response:
    """For the last change in the console to a provider's standing offers, in any schedule."""
    _find(call, schedule_id)
    return download_receipt(call, "", provider)


def _apply(change: StandingChange, done: str) -> Response:
    saved = change.submitted if done == "saved" else ()

    def respond(*_: list[str]) -> Response:
        doubts = standing_doubts_about(change.call, change.schedule_id, saved)
        listing = f"/schedules/{change.schedule_id}/offers"
        return redirect(listing, done=done, **with_notice(saved, doubts))

    return replace(change, keeps_receipt=True).apply(respond)


def _replace_all(change: StandingChange, post: Post) -> Response:
    call, schedule_id, provider = change.call, change.schedule_id, change.provider

    def respond(documents: list[str], _: list[str]) -> Response:
        new = change.submitted
        versions = replacements.of_standing_offers(call, schedule_id, provider, new, documents)
        ask_if_upload_changes(post, versions, provider)
        return redirect(f"/schedules/{schedule_id}/offers", done="uploaded")

    return replace(change, replaces_all=True, keeps_receipt=True).apply(respond)


def _listing(
    call: Call,
    schedule_id: str,
    upload: Form,
    cells: dict[int, list[str]],
    view: View,
    notices: Sequence[str] = (),
) -> Response:
    with call.reading() as connection:
        schedule, provider = schedules.find_schedule(connection, schedule_id), view.provider or None
        rows = standing_offers.seen_in(call.caller, schedule.id, provider)
        listed = view.of(connection, rows, schedule.ordinary_day, notices)
        receipt = receipts.find_kept_receipt(connection, "", call.caller.provider or provider or "")
        refusals = standing_offers.find_refused_days(
            connection, call.caller, schedule_id=schedule.id
        )
        unchanged = [
            *standing_offers.find_all_unchanged_days(connection, call.caller, schedule.id, provider)
        ]
    return render(
        call.request,
        "standing_offer_list",
        upload.status or 200,
        schedule=schedule,
        auction=schedule.trial,
        kinds=kinds_in(schedule.trial),
        upload=upload,
        cells=cells,
        refusals=refusals,
        unchanged_days=unchanged,
        exclusions=[],
        has_receipt=receipt is not None,
        **listed,
    )


def _editor(call: Call, schedule: Schedule) -> OfferEditor:
    return OfferEditor(call, schedule.trial, schedule)


def _find(call: Call, schedule_id: str) -> Schedule:
    with call.reading() as connection:
        return schedules.find_schedule(connection, schedule_id)
