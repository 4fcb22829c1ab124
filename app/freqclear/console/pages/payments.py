"""Statements and the settlement, on the page and as files."""

from typing import Any

from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from freqclear.console.charts import in_time_order
from freqclear.console.provenance import provenance_of
from freqclear.console.rendering import page
from freqclear.console.visits import Keyed, Operator
from freqclear.results import accounts, downloads
from freqclear.results.accounts import Account
from freqclear.results.views import ResultView
from freqclear.web.calls import Call
from freqclear.web.replies import Wanted, download

routes = APIRouter(prefix="/auctions/{auction_id}")


@routes.get("/statement")
def statement(
    call: Keyed,
    auction_id: Name,
    form: Wanted,
    provider: Name | None = None,
    clearing: Name | None = None,
) -> Response:
    with call.reading() as connection:
        result = ResultView.of(connection, call.caller, auction_id, clearing)
        account = accounts.statement(result, provider)
    if form != "json":
        return download(downloads.statement(account), form)
    return _page(call, "statement", account)


@routes.get("/settlement")
def settlement(
    call: Operator, auction_id: Name, form: Wanted, clearing: Name | None = None
) -> Response:
    with call.reading() as connection:
        result = ResultView.of(connection, call.caller, auction_id, clearing)
        account = accounts.settlement(result)
    if form != "json":
        return download(downloads.settlement(account), form)
    return _page(call, "settlement", account)


def _page(call: Call, template: str, account: Account[Any]) -> Response:
    auction = account.result.auction
    return page(
        call.request,
        template,
        auction=auction,
        periods=in_time_order(auction.terms),
        provenance=provenance_of(account.result),
        paid=account.paid,
    )
