"""An auction's Market power tab, and the exposure that forms show while they are filled in."""

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse

from clearing.documents.fields import Name
from clearing.report.market_power import by_power
from freqclear.actions.market_power import (
    DEFAULT_TIME_LIMIT_S,
    LONGEST_TIME_LIMIT_S,
    TimeLimit,
    TurnToAnalyse,
    analyse_auction,
)
from freqclear.console.charts import local_periods
from freqclear.console.exposure import describe_typed_exposure
from freqclear.console.rendering import render
from freqclear.console.sessions import Operator
from freqclear.market.auctions import find_auction
from freqclear.market.schedules import find_schedule
from freqclear.web.replies import NamedFormat, download

routes = APIRouter()


@routes.get("/exposure")
def show_exposure(
    call: Operator, auction: Name | None = None, schedule: Name | None = None
) -> Response:
    """The rest of the query is a form's fields. With no auction or schedule, it is a new one's."""
    with call.reading() as connection:
        stored = find_auction(connection, auction).terms if auction else None
        stored = find_schedule(connection, schedule).ordinary_day if schedule else stored
    return PlainTextResponse(describe_typed_exposure(call.request.query_params, stored))


@routes.get("/auctions/{auction_id}/market-power")
def show_market_power(
    call: Operator,
    _: TurnToAnalyse,
    auction_id: Name,
    format: NamedFormat,
    clearing: Name | None = None,
    time_limit_s: TimeLimit = DEFAULT_TIME_LIMIT_S,
) -> Response:
    found = analyse_auction(call, auction_id, clearing, time_limit_s)
    if format != "json":
        return download(found.table(), format)
    return render(
        call.request,
        "market_power",
        auction=found.auction,
        report=found.report,
        providers=by_power(found.report),
        periods=local_periods(found.auction.terms),
        time_limit_s=time_limit_s,
        longer_s=min(4 * time_limit_s, LONGEST_TIME_LIMIT_S),
    )
