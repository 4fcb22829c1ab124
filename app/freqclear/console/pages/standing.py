"""A schedule's standing offers, on the same pages as an auction's offers."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from fastapi import APIRouter, Response

from clearing.documents.fields import Label, Name
from clearing.documents.offers import Offer
from freqclear.actions.offer_files import download_standing_offers, standing_repeats_in
from freqclear.actions.standing import StandingChange
from freqclear.console.inputs import Form
from freqclear.console.offer_form import RESPONSES, filled_form, offer_document, offer_form
from freqclear.console.pages.offers import download_receipt, kinds_in, refused_rows, upload_form
from freqclear.console.rendering import page, see
from freqclear.console.visits import Keyed, Posted
from freqclear.files.schedule import Schedule as PeriodNames
from freqclear.files.validation import validate
from freqclear.history import receipts
from freqclear.offers import reading
from freqclear.offers.stored import as_stored, parsed
from freqclear.providers.qualification import OfferKind as Kind
from freqclear.schedules import standing, stored
from freqclear.schedules.stored import Schedule
from freqclear.store.paging import Slice
from freqclear.web.bodies import OfferOptions
from freqclear.web.calls import Call, InOwnTurn
from freqclear.web.replies import Wanted, etag, require_unchanged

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
    schedule = _find(call, schedule_id).require_not_ended()
    form = offer_form(call.caller, schedule.ordinary_day, kind, 0, is_new=True)
    return _editor(call, schedule, kind, form)


@routes.post("/offers/new")
def submit_offer(
    call: Keyed, schedule_id: Name, _: InOwnTurn, post: Posted, kind: Kind = "response"
) -> Response:
    schedule = _find(call, schedule_id)
    fields, responses = RESPONSES.closed_up(post.fields)
    form = offer_form(call.caller, schedule.ordinary_day, kind, responses, is_new=True).fill(fields)
    with form.catching():
        new = reading.from_form(offer_document(form, kind), call.caller.provider, call.settings)
        return _apply(StandingChange(call, schedule.id, None, [new]), "saved")
    return _editor(call, schedule, kind, form)


@routes.get("/offer")
def edit_offer(call: Keyed, schedule_id: Name, id: Name, provider: Name) -> Response:
    schedule, old = _find_offer(call, schedule_id, id, provider)
    form = filled_form(call.caller, schedule.ordinary_day, old)
    return _editor(call, schedule, old.kind, form, old, etag([as_stored(old)]))


@routes.post("/offer")
def change_offer(
    call: Keyed, schedule_id: Name, id: Name, provider: Name, _: InOwnTurn, post: Posted
) -> Response:
    schedule, old = _find_offer(call, schedule_id, id, provider)
    fields, responses = RESPONSES.closed_up(post.fields)
    form = offer_form(call.caller, schedule.ordinary_day, old.kind, responses, is_new=False)
    version = post.fields.get("version", "")
    is_unchanged = partial(require_unchanged, version)
    withdrawal = StandingChange(call, schedule.id, provider, replaced_id=id, require=is_unchanged)
    with form.fill(fields).catching():
        if post.fields.get("action") == "withdraw":
            return _apply(withdrawal, "withdrawn")
        new = reading.replacing(old, offer_document(form, old.kind), call.settings)
        return _apply(replace(withdrawal, submitted=[new]), "saved")
    return _editor(call, schedule, old.kind, form, old, version)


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


def _editor(
    call: Call,
    schedule: Schedule,
    kind: str,
    form: Form,
    old: Offer | None = None,
    version: str = "",
) -> Response:
    values = {"auction": schedule.trial, "kind": kind, "form": form, "old": old, "version": version}
    return page(call.request, "offer", form.status or 200, schedule=schedule, **values)


def _find(call: Call, schedule_id: str) -> Schedule:
    with call.reading() as connection:
        return stored.find(connection, schedule_id)


def _find_offer(call: Call, schedule_id: str, id: str, provider: str) -> tuple[Schedule, Offer]:
    with call.reading() as connection:
        schedule = stored.find(connection, schedule_id)
        return schedule, standing.find(connection, call.caller, schedule.id, provider, id)
