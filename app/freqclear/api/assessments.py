"""Routes for assessing delivery: the readings, the scores, and closing the assessment."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from clearing.documents.fields import Name
from freqclear.actions import assessments as actions
from freqclear.actions.assessments import FrequencyOptions, MeteringOptions
from freqclear.api.results import Only
from freqclear.market import auctions, downloads
from freqclear.market.after_delivery.assessments import Assessor, ScoredPeriod, page_of_scores
from freqclear.market.after_delivery.closing import Closing
from freqclear.market.after_delivery.readings import StoredReadings, list_readings
from freqclear.market.results import ResultView
from freqclear.web.bodies import Body, TakesReadings, parse_query
from freqclear.web.calls import Keyed, Operator
from freqclear.web.openapi import FILE_RESPONSES, describe_file_request, describe_request
from freqclear.web.replies import (
    Listing,
    Paging,
    RequestedFormat,
    download,
    page_reply,
    reply,
    with_notices,
)

assessment_routes = APIRouter(prefix="/v1/auctions/{auction}", tags=["assessments"])


@assessment_routes.put(
    "/frequency",
    response_model=StoredReadings,
    dependencies=[TakesReadings],
    openapi_extra=describe_file_request(FrequencyOptions),
)
def upload_frequency(call: Operator, auction: Name, body: Body) -> Response:
    """The recorded frequency, with the columns `time` and `frequency_hz`, in place of any other."""
    options = parse_query(FrequencyOptions, call.request)
    stored, notices = actions.upload_frequency(call, auction, body, options)
    return with_notices(reply(stored), notices)


@assessment_routes.put(
    "/metering",
    response_model=StoredReadings,
    dependencies=[TakesReadings],
    openapi_extra=describe_file_request(MeteringOptions),
)
def upload_metering(call: Keyed, auction: Name, body: Body) -> Response:
    """One meter's `time`, `power_mw` and `baseline_mw`, in place of its offers' earlier ones."""
    options = parse_query(MeteringOptions, call.request)
    stored, notices = actions.upload_metering(call, auction, body, options)
    return with_notices(reply(stored), notices)


@assessment_routes.get("/readings", response_model=StoredReadings)
def get_readings(call: Keyed, auction: Name) -> Response:
    """Which readings are stored, and whether the assessment is closed."""
    with call.reading() as connection:
        found = auctions.find_auction(connection, auction)
        return reply(list_readings(connection, call.caller, found))


@assessment_routes.get(
    "/assessments", response_model=Listing[ScoredPeriod], responses=FILE_RESPONSES
)
def list_assessments(
    call: Keyed,
    auction: Name,
    wanted: Paging,
    form: RequestedFormat,
    provider: Only = None,
    period: Only = None,
    unscored: Annotated[
        bool, Query(description="Also what is pending or not assessed, which has no `error`.")
    ] = False,
) -> Response:
    """A row for each meter and period that has a score. A provider sees only its own."""
    with call.reading() as connection:
        result = ResultView.published(connection, call.caller, auction)
        rows = [
            row
            for row in Assessor(result, call.caller.provider or provider).rows()
            if provider in (None, row.provider)
            and period in (None, row.period)
            and (unscored or row.error is not None)
        ]
        if form != "json":
            return download(downloads.assessments_download(result, rows), form)
    return page_reply(call.request, page_of_scores(rows, wanted))


@assessment_routes.post(
    "/assessments/closure", response_model=StoredReadings, openapi_extra=describe_request(Closing)
)
def close_assessment(call: Operator, auction: Name, body: Body) -> Response:
    """Make the scores final. Missing readings then count as no delivery."""
    closing = body.document(Closing) if body.data.strip() else Closing()
    return reply(actions.close(call, auction, closing))
