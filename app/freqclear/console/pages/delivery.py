"""An auction's Delivery tab: uploading readings, the scores, closing, and one period's band."""

from collections import Counter
from collections.abc import Sequence
from datetime import timedelta
from typing import Annotated

from fastapi import APIRouter, Query, Response

from clearing.documents.fields import Name
from freqclear.actions import assessments as actions
from freqclear.actions.assessments import FrequencyOptions, MeteringOptions
from freqclear.console.band_charts import band_charts, list_excursions
from freqclear.console.charts import local_periods
from freqclear.console.confirmations import UnconfirmedError, is_declined
from freqclear.console.forms import Form, reading_upload
from freqclear.console.inputs import Input
from freqclear.console.rendering import redirect, render
from freqclear.console.sessions import Operator, Post, Posted, SignedIn
from freqclear.console.terms_inputs import file_option_inputs, take_file_options
from freqclear.db.paging import PageRequest
from freqclear.files.errors import abbreviate_list
from freqclear.files.json_documents import validate
from freqclear.market import downloads
from freqclear.market.after_delivery.assessments import Assessor, page_of_scores, require_assessed
from freqclear.market.after_delivery.closing import Closing, find_unrecorded_periods
from freqclear.market.after_delivery.readings import list_readings
from freqclear.market.results import ResultView
from freqclear.web.bodies import TakesReadings
from freqclear.web.calls import Call, InTurn
from freqclear.web.replies import RequestedFormat, download

routes = APIRouter(prefix="/auctions/{auction_id}/delivery")

_PAGE_SIZE = 100
_REASON = Input("reason", "prose", "It is on each statement that this concerns.", required=True)
_PROVIDER = Input("provider", help="Whose meter it is.", required=True)
_OFFERS = Input(
    "offer",
    "list",
    "Ids, as in north, south. Left empty, the file is for all the provider's response.",
    custom_label="offers behind this meter",
)
Seconds = Annotated[float | None, Query(ge=0, le=1e8)]


@routes.get("")
def show_delivery(
    call: SignedIn,
    auction_id: Name,
    format: RequestedFormat,
    provider: Name | None = None,
    faults: bool = False,
) -> Response:
    if format == "json":
        return _render_delivery(call, auction_id, provider=provider, only_faults=faults)
    with call.reading() as connection:
        result = ResultView.published(connection, call.caller, auction_id)
        rows = list(Assessor(result, provider).rows())
        return download(downloads.assessments_download(result, rows), format)


@routes.post("/frequency", dependencies=[TakesReadings])
def upload_frequency(call: Operator, auction_id: Name, post: Posted) -> Response:
    form, notices = _frequency_form().bind(post.fields), list[str]()
    with form.catch_errors():
        data = form.parse()
        options = validate(FrequencyOptions, dict(take_file_options(data)) | data)
        with reading_upload():
            _, notices = actions.upload_frequency(call, auction_id, post.require_upload(), options)
    return _after_upload(call, auction_id, form, notices)


@routes.post("/metering", dependencies=[TakesReadings])
def upload_metering(call: SignedIn, auction_id: Name, post: Posted) -> Response:
    form, notices = _metering_form().bind(post.fields), list[str]()
    with form.catch_errors():
        data = form.parse()
        options = validate(MeteringOptions, dict(take_file_options(data)) | data)
        with reading_upload():
            _, notices = actions.upload_metering(call, auction_id, post.require_upload(), options)
    return _after_upload(call, auction_id, form, notices)


@routes.post("/closure")
def close_assessment(call: Operator, auction_id: Name, post: Posted) -> Response:
    if is_declined(post):
        return redirect(f"/auctions/{auction_id}/delivery")
    if "confirmed" not in post.fields:
        return _ask_before_closing(call, auction_id, post)
    form = Form(prefix="closing-")
    with form.catch_errors():
        accepts = "accept_missing_frequency" in post.fields
        actions.close(call, auction_id, Closing(accept_missing_frequency=accepts))
        return redirect(f"/auctions/{auction_id}/delivery")
    return _render_delivery(call, auction_id, form)


@routes.get("/band")
def show_band(
    call: SignedIn,
    _: InTurn,
    auction_id: Name,
    period: Name,
    offer: Name,
    provider: Name | None = None,
    from_s: Seconds = None,
    to_s: Seconds = None,
) -> Response:
    """Draw the meter that this offer is behind, in a period or between two of its seconds."""
    with call.reading() as connection:
        result = ResultView.published(connection, call.caller, auction_id)
        assessor = Assessor(result, call.caller.choose_provider(provider))
        row = assessor.find_row(offer, period)
        start = row.start + timedelta(seconds=from_s or 0)
        end = row.end if to_s is None else row.start + timedelta(seconds=to_s)
        band = assessor.trace(row, (start, max(start, end)))
    terms = result.auction.terms
    return render(
        call.request,
        "delivery_band",
        auction=result.auction,
        row=row,
        charts=band_charts(band, terms.local(row.start)) if band else [],
        excursions=list_excursions(band, row.start) if band else [],
        is_zoomed=bool(from_s or to_s),
    )


def _frequency_form() -> Form:
    return Form([_REASON, *file_option_inputs()], prefix="frequency-")


def _metering_form() -> Form:
    return Form([_PROVIDER, _OFFERS, _REASON, *file_option_inputs()], prefix="metering-")


def _after_upload(call: Call, auction_id: str, form: Form, notices: list[str]) -> Response:
    if form.status:
        return _render_delivery(call, auction_id, form)
    if notices:
        return _render_delivery(call, auction_id, notices=notices)
    return redirect(f"/auctions/{auction_id}/delivery", done="uploaded")


def _ask_before_closing(call: Call, auction_id: str, post: Post) -> Response:
    with call.reading() as connection:
        assessor = Assessor(ResultView.published(connection, call.caller, auction_id))
        unmetered = [row for row in assessor.rows() if row.status == "no_readings"]
        unrecorded = find_unrecorded_periods(assessor)
    fields = post.fields | {"confirmed": "yes"}
    reasons = ["Providers can then upload nothing more, and any change is a recorded correction."]
    if names := sorted({row.provider for row in unmetered}):
        reasons.append(f"Missing readings will count as no delivery, for {abbreviate_list(names)}.")
    if unrecorded:
        fields["accept_missing_frequency"] = "yes"
        reasons.append(
            f"Your record of frequency leaves out time in {abbreviate_list(unrecorded)}. "
            "That time will be paid without being judged."
        )
    asked = UnconfirmedError("Close the assessment?", reasons, "Close it for good", fields)
    return render(call.request, "confirm", auction=assessor.auction, asked=asked, tab="Delivery")


def _render_delivery(
    call: Call,
    auction_id: str,
    refused: Form | None = None,
    *,
    notices: Sequence[str] = (),
    provider: str | None = None,
    only_faults: bool = False,
) -> Response:
    with call.reading() as connection:
        result = ResultView.published(connection, call.caller, auction_id)
        rows = list(Assessor(result, provider).rows())
        stored = list_readings(connection, call.caller, require_assessed(result.auction))
    forms = {each.prefix: each for each in (_frequency_form(), _metering_form(), refused) if each}
    for form in forms.values():
        hidden = {"reason": not stored.closed_at, "provider": not call.caller.is_operator}
        form.inputs = [x for x in form.inputs if x.name in form.errors or not hidden.get(x.name)]
    faults = [row for row in rows if row.factor < 1 or row.status == "no_readings"]
    wanted = PageRequest(_PAGE_SIZE, call.request.query_params.get("cursor"))
    return render(
        call.request,
        "delivery",
        auction=result.auction,
        periods={each.id: each for each in local_periods(result.auction.terms)},
        stored=stored,
        page=page_of_scores(faults if only_faults else rows, wanted),
        faults=len(faults),
        counts=Counter(row.status for row in rows),
        failures=sum(row.factor < 1 for row in rows),
        deductions=sum(row.deduction for row in rows),
        frequency_form=forms["frequency-"],
        metering_form=forms["metering-"],
        refused=refused,
        notices=notices,
    )
