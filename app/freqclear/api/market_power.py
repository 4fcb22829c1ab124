"""The route for an auction's market power."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from clearing import MarketPower
from clearing.documents.fields import Name
from freqclear.actions.market_power import (
    DEFAULT_TIME_LIMIT_S,
    TimeLimit,
    TurnToAnalyse,
    analyse_auction,
)
from freqclear.web.calls import Operator
from freqclear.web.openapi import FILE_RESPONSES
from freqclear.web.replies import NamedFormat, download, reply

power_routes = APIRouter(prefix="/v1/auctions/{auction}", tags=["market power"])


@power_routes.get("/market-power", response_model=MarketPower, responses=FILE_RESPONSES)
def get_market_power(
    call: Operator,
    _: TurnToAnalyse,
    auction: Name,
    form: NamedFormat,
    clearing: Annotated[
        Name | None, Query(description="A what-if or a replaced result, with its own book.")
    ] = None,
    time_limit_s: TimeLimit = DEFAULT_TIME_LIMIT_S,
) -> Response:
    """Each provider's shares, and the periods in which it is pivotal. It works before the gate."""
    found = analyse_auction(call, auction, clearing, time_limit_s)
    return reply(found.report) if form == "json" else download(found.table(), form)
