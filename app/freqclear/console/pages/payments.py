"""Statements and the settlement, on the page and as files."""

from typing import Any

from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from freqclear.console.charts import local_periods
from freqclear.console.rendering import render
from freqclear.console.result_overview import provenance_of
from freqclear.console.sessions import Operator, SignedIn
from freqclear.market import downloads, statements
from freqclear.market.results import ResultView
from freqclear.market.statements import Account
from freqclear.web.calls import Call
from freqclear.web.replies import RequestedFormat, download

routes = APIRouter(prefix="/auctions/{auction_id}")


@routes.get("/statement")
def statement(
    call: SignedIn,
    auction_id: Name,
    form: RequestedFormat,
    provider: Name | None = None,
    clearing: Name | None = None,
) -> Response:
    with call.reading() as connection:
        result = ResultView.of(connection, call.caller, auction_id, clearing)
        account = statements.build_statement(result, provider)
    if form != "json":
        return download(downloads.statement_download(account), form)
    return _page(call, "statement", account)


@routes.get("/settlement")
def settlement(
    call: Operator, auction_id: Name, form: RequestedFormat, clearing: Name | None = None
) -> Response:
    with call.reading() as connection:
        result = ResultView.of(connection, call.caller, auction_id, clearing)
        account = statements.build_settlement(result)
    if form != "json":
        return download(downloads.settlement_download(account), form)
    return _page(call, "settlement", account)


def _page(call: Call, template: str, account: Account[Any]) -> Response:
    auction = account.result.auction
    return render(
        call.request,
        template,
        auction=auction,
        periods=local_periods(auction.terms),
        provenance=provenance_of(account.result),
        paid=account.paid,
    )
