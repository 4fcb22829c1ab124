"""Statements and the settlement, on the page and as files."""

from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from freqclear.console.rendering import page
from freqclear.console.visits import Keyed, Operator
from freqclear.results import accounts, downloads
from freqclear.results.views import ResultView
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
    return page(call.request, "statement", auction=result.auction, statement=account.paid)


@routes.get("/settlement")
def settlement(
    call: Operator, auction_id: Name, form: Wanted, clearing: Name | None = None
) -> Response:
    with call.reading() as connection:
        result = ResultView.of(connection, call.caller, auction_id, clearing)
        account = accounts.settlement(result)
    if form != "json":
        return download(downloads.settlement(account), form)
    return page(call.request, "settlement", auction=result.auction, settlement=account.paid)
