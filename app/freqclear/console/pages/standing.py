"""A schedule's standing offers, on the same pages as an auction's offers."""

from collections.abc import Sequence
from functools import partial

from fastapi import APIRouter, Response

from clearing.documents.fields import Label, Name
from freqclear.actions.offers import download_offers
from freqclear.console.confirmations import (
    PostedFile,
    UnconfirmedUploadError,
    upload_preview_page,
)
from freqclear.console.inputs import Form
from freqclear.console.offer_editor import OfferEditor
from freqclear.console.pages.offers import (
    View,
    Viewed,
    add_from_form,
    download_receipt,
    kinds_in,
    refused_rows,
    replace_from_form,
    store_upload,
    upload_form,
)
from freqclear.console.rendering import render
from freqclear.console.sessions import Posted, SignedIn
from freqclear.files.json_documents import validate
from freqclear.market import receipts, schedules, standing_offers
from freqclear.market.order_book import OrderBook
from freqclear.market.qualification import OfferKind as Kind
from freqclear.market.schedules import Schedule
from freqclear.web.bodies import OfferOptions
from freqclear.web.calls import Call, InOwnTurn
from freqclear.web.replies import RequestedFormat

routes = APIRouter(prefix="/schedules/{schedule_id}")


@routes.get("/offers")
def list_offers(call: SignedIn, schedule_id: Name, form: RequestedFormat, view: Viewed) -> Response:
    if form != "json":
        return download_offers(
            call, OrderBook.of_schedule(schedule_id), form, provider=view.provider or None
        )
    return _listing(call, schedule_id, upload_form(call), {}, view)


@routes.post("/offers")
def upload_offers(call: SignedIn, schedule_id: Name, _: InOwnTurn, post: PostedFile) -> Response:
    form, options = upload_form(call).fill(post.fields), OfferOptions()
    with form.catching(beside_inputs=False):
        options = validate(OfferOptions, form.read())
        book, notices = OrderBook.of_schedule(schedule_id), list[str]()
        try:
            reply = store_upload(call, book, post, options, notices)
        except UnconfirmedUploadError as asked:
            own = _find(call, schedule_id)
            return upload_preview_page(call, post, form, asked, notices, own.trial, schedule=own)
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
    add = partial(add_from_form, call, OrderBook.of_schedule(schedule_id))
    return _editor(call, _find(call, schedule_id)).add(post, kind, add)


@routes.get("/offer")
def edit_offer(call: SignedIn, schedule_id: Name, id: Name, provider: Name) -> Response:
    return _editor(call, _find(call, schedule_id)).edit_page(provider, id)


@routes.post("/offer")
def change_offer(
    call: SignedIn, schedule_id: Name, id: Name, provider: Name, _: InOwnTurn, post: Posted
) -> Response:
    replace_it = partial(replace_from_form, call, OrderBook.of_schedule(schedule_id), provider, id)
    return _editor(call, _find(call, schedule_id)).change(post, provider, id, replace_it)


@routes.get("/receipt")
def download_standing_receipt(call: SignedIn, schedule_id: Name, provider: Label = "") -> Response:
    """For the last change in the console to a provider's standing offers, in any schedule."""
    _find(call, schedule_id)
    return download_receipt(call, "", provider)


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
        listed = view.of(connection, call, schedule, notices)
        receipt = receipts.find_kept_receipt(connection, "", call.caller.provider or provider or "")
        refusals = standing_offers.find_refused_days(
            connection, call.caller, schedule_id=schedule.id
        )
        unchanged = [
            *standing_offers.find_unchanged_days(connection, call.caller, schedule.id, provider)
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
