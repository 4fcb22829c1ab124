"""Statements and settlements, for one auction or for a range of days, as pages and as files."""

from typing import Any

from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from freqclear.console.charts import local_periods
from freqclear.console.date_range_form import read_date_range
from freqclear.console.pages.results import provenance_of
from freqclear.console.rendering import render
from freqclear.console.sessions import Operator, SignedIn
from freqclear.market import downloads, statements
from freqclear.market.result_summaries import flag_auctions
from freqclear.market.results import ResultView
from freqclear.market.statements import Account
from freqclear.web.calls import Call
from freqclear.web.replies import RequestedFormat, RequestedFormatInTurn, download

routes = APIRouter()


@routes.get("/auctions/{auction_id}/statement")
def show_statement(
    call: SignedIn,
    auction_id: Name,
    format: RequestedFormat,
    provider: Name | None = None,
    clearing: Name | None = None,
) -> Response:
    with call.reading() as connection:
        result = ResultView.of(connection, call.caller, auction_id, clearing)
        account = statements.build_statement(result, provider)
    if format != "json":
        return download(downloads.statement_download(account), format)
    return _render_account(call, "statement", account)


@routes.get("/auctions/{auction_id}/settlement")
def show_settlement(
    call: Operator, auction_id: Name, format: RequestedFormat, clearing: Name | None = None
) -> Response:
    with call.reading() as connection:
        result = ResultView.of(connection, call.caller, auction_id, clearing)
        account = statements.build_settlement(result)
    if format != "json":
        return download(downloads.settlement_download(account), format)
    return _render_account(call, "settlement", account)


def _render_account(call: Call, template: str, account: Account[Any]) -> Response:
    auction = account.result.auction
    return render(
        call.request,
        template,
        auction=auction,
        periods=local_periods(auction.terms),
        provenance=provenance_of(account.result),
        paid=account.paid,
    )


@routes.get("/statement")
def show_span_statement(
    call: SignedIn, format: RequestedFormatInTurn, provider: Name | None = None, currency: str = ""
) -> Response:
    caller, provider = call.caller, call.caller.choose_provider(provider)
    with call.reading() as connection:
        form, days = read_date_range(connection, call.request.query_params)
        found = (
            statements.build_span_statements(connection, caller, days.span, provider)
            if days
            else []
        )
        flags = flag_auctions(connection, (each.result.auction.id for each in found))
    if days and format != "json":
        found = statements.select_currency(found, currency)
        return download(downloads.span_statement_download(days.span, provider, found), format)
    by_currency = statements.group_by_currency(found).values()
    sections = [statements.join_statements(provider, each) for each in by_currency]
    values = {"form": form, "days": days, "sections": sections, "provider": provider}
    return render(call.request, "span_statements", flags=flags, **values)


@routes.get("/settlement")
def show_span_settlement(
    call: Operator, format: RequestedFormatInTurn, currency: str = ""
) -> Response:
    with call.reading() as connection:
        form, days = read_date_range(connection, call.request.query_params)
        found = (
            statements.build_span_settlements(connection, call.caller, days.span) if days else []
        )
        flags = flag_auctions(connection, (each.result.auction.id for each in found))
    if days and format != "json":
        found = statements.select_currency(found, currency)
        return download(downloads.span_settlement_download(days.span, found), format)
    by_currency = statements.group_by_currency(found).values()
    sections = [statements.join_settlements(each) for each in by_currency]
    values = {"form": form, "days": days, "sections": sections, "provider": None}
    return render(call.request, "span_statements", flags=flags, **values)
