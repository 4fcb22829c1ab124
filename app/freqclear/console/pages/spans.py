"""Prices, statements and settlements for any run of days."""

from collections import defaultdict
from typing import Annotated

from fastapi import APIRouter, Query, Response

from clearing.documents.fields import Name
from freqclear.console import span_prices
from freqclear.console.days import chosen_days
from freqclear.console.rendering import page
from freqclear.console.visits import Anyone, Keyed, Operator
from freqclear.results import accounts, downloads, flags
from freqclear.results.spans import results_in
from freqclear.web.replies import WantedInTurn, download

routes = APIRouter()

_PERIODS_IN_A_PAGE = 100


@routes.get("/prices")
def prices(
    call: Anyone, wanted: WantedInTurn, cursor: Annotated[int, Query(ge=0)] = 0, by: str = ""
) -> Response:
    by_currency = defaultdict(list)
    with call.reading() as connection:
        form, days = chosen_days(connection, call.request.query_params)
        if days and wanted != "json":
            return download(downloads.prices_in(connection, call.caller, days.span, wanted), wanted)
        for result, period_ids in results_in(connection, call.caller, days.span) if days else ():
            by_currency[result.auction.terms.currency].append(
                span_prices.priced(result, period_ids)
            )
    sections, end = [], cursor + _PERIODS_IN_A_PAGE
    for currency, auctions in sorted(by_currency.items()):
        rows = [row for x in auctions for row in (x.by_period if by == "period" else [x.mean])]
        sections.append(
            {
                "currency": currency,
                "charts": span_prices.charts_of(auctions, currency),
                "headings": span_prices.headings_of(auctions),
                "corrected": {each.mean.auction.id for each in auctions if each.is_corrected},
                "rows": rows[cursor:end],
                "cursor": end if len(rows) > end else None,
            }
        )
    return page(
        call.request, "span_prices", form.status or 200, form=form, days=days, sections=sections
    )


@routes.get("/statement")
def statement(
    call: Keyed, wanted: WantedInTurn, provider: Name | None = None, currency: str = ""
) -> Response:
    provider = call.caller.choose_provider(provider)
    with call.reading() as connection:
        form, days = chosen_days(connection, call.request.query_params)
        found = accounts.statements_in(connection, call.caller, days.span, provider) if days else []
        flagged = flags.of_auctions(connection, (each.result.auction.id for each in found))
    if days and wanted != "json":
        found = accounts.in_one_currency(found, currency)
        return download(downloads.statement_in(days.span, provider, found), wanted)
    paid = [accounts.joined_statement(provider, x) for x in accounts.by_currency(found).values()]
    values = {"form": form, "days": days, "sections": paid, "provider": provider}
    return page(call.request, "span_payments", form.status or 200, flags=flagged, **values)


@routes.get("/settlement")
def settlement(call: Operator, wanted: WantedInTurn, currency: str = "") -> Response:
    with call.reading() as connection:
        form, days = chosen_days(connection, call.request.query_params)
        found = accounts.settlements_in(connection, call.caller, days.span) if days else []
        flagged = flags.of_auctions(connection, (each.result.auction.id for each in found))
    if days and wanted != "json":
        found = accounts.in_one_currency(found, currency)
        return download(downloads.settlement_in(days.span, found), wanted)
    paid = [accounts.joined_settlement(each) for each in accounts.by_currency(found).values()]
    values = {"form": form, "days": days, "sections": paid, "provider": None}
    return page(call.request, "span_payments", form.status or 200, flags=flagged, **values)
