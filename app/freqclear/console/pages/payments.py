"""Statements and the settlement, on the page and as files."""

from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from freqclear.auctions import gate
from freqclear.console.rendering import page
from freqclear.console.visits import Keyed, Operator
from freqclear.files import export
from freqclear.results.views import ResultView
from freqclear.web.replies import Wanted, download

routes = APIRouter(prefix="/auctions/{auction_id}")


@routes.get("/statement")
def statement(
    call: Keyed, auction_id: Name, form: Wanted, provider: Name | None = None
) -> Response:
    with call.reading() as connection:
        found = ResultView.published(connection, call.caller, auction_id).statement(provider)
        auction = gate.find(connection, auction_id)
    if form != "json":
        return download(export.statement_table(found), form)
    return page(call.request, "statement", auction=auction, statement=found)


@routes.get("/settlement")
def settlement(call: Operator, auction_id: Name, form: Wanted) -> Response:
    with call.reading() as connection:
        found = ResultView.published(connection, call.caller, auction_id).settlement()
        auction = gate.find(connection, auction_id)
    if form != "json":
        return download(export.settlement_table(found), form)
    return page(call.request, "settlement", auction=auction, settlement=found)
