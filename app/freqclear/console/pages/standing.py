"""A schedule's standing offers, on the same pages as an auction's offers."""

from collections.abc import Sequence
from dataclasses import replace

from fastapi import APIRouter, Response

from clearing.documents.fields import Label, Name
from freqclear.actions.offer_files import download_standing_offers, standing_repeats_in
from freqclear.actions.standing import StandingChange
from freqclear.console.inputs import Form
from freqclear.console.offer_editor import OfferEditor
from freqclear.console.pages.offers import download_receipt, kinds_in, refused_rows, upload_form
from freqclear.console.rendering import page, see
from freqclear.console.visits import Keyed, Posted
from freqclear.files.schedule import Schedule as PeriodNames
from freqclear.files.validation import validate
from freqclear.history import receipts
from freqclear.offers.book import Precondition
from freqclear.offers.reading import Submitted
from freqclear.offers.stored import parsed
from freqclear.providers.qualification import OfferKind as Kind
from freqclear.schedules import standing, stored
from freqclear.schedules.stored import Schedule
from freqclear.store.paging import Slice
from freqclear.web.bodies import OfferOptions
from freqclear.web.calls import Call, InOwnTurn
from freqclear.web.replies import Wanted

routes = APIRouter(prefix="/schedules/{schedule_id}")


@routes.get("/offers")
def list_offers(
    call: Keyed, schedule_id: Name, form: Wanted, provider: Label = "", cursor: str | None = None
) -> Response:
    if form != "json":
        return download_standing_offers(call, schedule_id, form, provider or None)
    return _listing(call, schedule_id, upload_form(call), {}, provider or None, cursor)


@routes.post("/offers")
def upload_offers(call: Keyed, schedule_id: Name, _: InOwnTurn, post: Posted) -> Response:
    form, options = upload_form(call).fill(post.fields), OfferOptions()
    with form.catching(beside_inputs=False):
        notices: list[str] = []
        options, upload = validate(OfferOptions, form.read()), post.require_upload()
        change = StandingChange.of_upload(call, schedule_id, upload, options, notices.append)
        change = replace(change, replaces_all=post.fields.get("action") == "replace")
        if not change.replaces_all:
            notices += standing_repeats_in(call, schedule_id, change.submitted)
        reply = _apply(change, "uploaded")
        if notices:  # A redirect's link holds no words, so the page itself is the reply.
            return _listing(call, schedule_id, upload_form(call), {}, notices=notices)
        return reply
    return _listing(call, schedule_id, form, refused_rows(post, options, form))


@routes.get("/offers/new")
def new_offer(call: Keyed, schedule_id: Name, kind: Kind = "response") -> Response:
    return _editor(call, _find(call, schedule_id).require_not_ended()).new_page(kind)


@routes.post("/offers/new")
def submit_offer(
    call: Keyed, schedule_id: Name, _: InOwnTurn, post: Posted, kind: Kind = "response"
) -> Response:
    def add(new: Submitted) -> Response:
        return _apply(StandingChange(call, schedule_id, None, [new]), "saved")

    return _editor(call, _find(call, schedule_id)).add(post, kind, add)


@routes.get("/offer")
def edit_offer(call: Keyed, schedule_id: Name, id: Name, provider: Name) -> Response:
    return _editor(call, _find(call, schedule_id)).edit_page(provider, id)


@routes.post("/offer")
def change_offer(
    call: Keyed, schedule_id: Name, id: Name, provider: Name, _: InOwnTurn, post: Posted
) -> Response:
    def replace_it(new: list[Submitted], require: Precondition) -> Response:
        change = StandingChange(call, schedule_id, provider, new, replaced_id=id, require=require)
        return _apply(change, "saved" if new else "withdrawn")

    return _editor(call, _find(call, schedule_id)).change(post, provider, id, replace_it)


@routes.get("/receipt")
def download_standing_receipt(call: Keyed, schedule_id: Name, provider: Label = "") -> Response:
    """For the last change in the console to a provider's standing offers, in any schedule."""
    _find(call, schedule_id)
    return download_receipt(call, "", provider)


def _apply(change: StandingChange, done: str) -> Response:
    listing = f"/schedules/{change.schedule_id}/offers"
    return replace(change, keeps_receipt=True).apply(lambda _: see(listing, done=done))


def _listing(
    call: Call,
    schedule_id: str,
    upload: Form,
    cells: dict[int, list[str]],
    provider: str | None = None,
    cursor: str | None = None,
    notices: Sequence[str] = (),
) -> Response:
    with call.reading() as connection:
        schedule = stored.find(connection, schedule_id)
        found = standing.listing(connection, call.caller, schedule.id, Slice(100, cursor), provider)
        receipt = receipts.last_kept(connection, "", call.caller.provider or provider or "")
        count = standing.count(connection, call.caller, schedule.id, provider)
        refusals = standing.refused(connection, call.caller, Slice(5), schedule_id=schedule.id)
    return page(
        call.request,
        "standing_offers",
        upload.status or 200,
        schedule=schedule,
        auction=schedule.trial,
        offers=parsed(found.items),
        cursor=found.next_cursor,
        count=count,
        kinds=kinds_in(schedule.trial),
        write_periods=PeriodNames(schedule.ordinary_day).written,
        upload=upload,
        cells=cells,
        notices=notices,
        refusals=refusals.items,
        exclusions=[],
        has_receipt=receipt is not None,
    )


def _editor(call: Call, schedule: Schedule) -> OfferEditor:
    return OfferEditor(call, schedule.trial, schedule)


def _find(call: Call, schedule_id: str) -> Schedule:
    with call.reading() as connection:
        return stored.find(connection, schedule_id)
