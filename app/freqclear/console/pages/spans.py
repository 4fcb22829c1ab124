"""Prices, statements and settlements for any range of delivery days."""

import datetime as dt
from collections import defaultdict
from collections.abc import Mapping
from typing import Annotated, Self

import sqlalchemy as sa
from fastapi import APIRouter, Query, Response
from pydantic import model_validator

from clearing.documents.fields import Document, Name
from clearing.documents.periods import Date
from freqclear.console import span_prices
from freqclear.console.forms import Form
from freqclear.console.inputs import Input
from freqclear.console.rendering import render
from freqclear.console.sessions import Anyone, Operator, SignedIn
from freqclear.db.database import now
from freqclear.files.json_documents import validate
from freqclear.market import downloads, result_summaries, statements
from freqclear.market.spans import Span, last_cleared_day, read_results_in_span
from freqclear.web.replies import RequestedFormatInTurn, download

# MERGED: The run of delivery days that a page of prices or a statement covers.


_DAY = dt.timedelta(days=1)


class DateRange(Document):
    first: Date
    last: Date

    @classmethod
    def month_of(cls, day: dt.date) -> "DateRange":
        first = day.replace(day=1)
        last = (first + 31 * _DAY).replace(day=1) - _DAY
        return cls.model_construct(first=first, last=last)

    @property
    def span(self) -> Span:
        return Span(self.first, self.last + _DAY)

    @property
    def query(self) -> dict[str, str]:
        return self.model_dump(mode="json")

    @property
    def neighbours(self) -> tuple["DateRange", "DateRange"]:
        """The months before and after that of its first day."""
        month = self.month_of(self.first)
        return self.month_of(month.first - _DAY), self.month_of(month.last + _DAY)

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.last < self.first:
            raise ValueError("the last day is before the first")
        return self


def read_date_range(
    connection: sa.Connection, query: Mapping[str, str]
) -> tuple[Form, DateRange | None]:
    """The form, and its days unless it refuses them. By default, the latest month with a result."""
    form = Form(
        [
            Input("first", "date", custom_label="first day"),
            Input("last", "date", custom_label="last day"),
        ]
    ).bind(query)
    if not form.values:
        form.bind(DateRange.month_of(last_cleared_day(connection) or now().date()).query)
    with form.catch_errors():
        return form, validate(DateRange, form.parse())
    return form, None


# MERGED: Prices, statements and settlements for any run of days.


routes = APIRouter()

_PERIODS_IN_A_PAGE = 100


@routes.get("/prices")
def prices(
    call: Anyone,
    wanted: RequestedFormatInTurn,
    cursor: Annotated[int, Query(ge=0)] = 0,
    by: str = "",
) -> Response:
    by_currency = defaultdict(list)
    with call.reading() as connection:
        form, days = read_date_range(connection, call.request.query_params)
        if days and wanted != "json":
            return download(
                downloads.span_prices_download(connection, call.caller, days.span, wanted), wanted
            )
        for result, period_ids in (
            read_results_in_span(connection, call.caller, days.span) if days else ()
        ):
            by_currency[result.auction.terms.currency].append(
                span_prices.priced_auction(result, period_ids)
            )
    sections, end = [], cursor + _PERIODS_IN_A_PAGE
    for currency, auctions in sorted(by_currency.items()):
        rows = [row for x in auctions for row in (x.by_period if by == "period" else [x.mean])]
        sections.append(
            {
                "currency": currency,
                "charts": span_prices.span_price_charts(auctions, currency),
                "headings": span_prices.price_headings(auctions),
                "corrected": {each.mean.auction.id for each in auctions if each.is_corrected},
                "rows": rows[cursor:end],
                "cursor": end if len(rows) > end else None,
            }
        )
    return render(call.request, "span_prices", form=form, days=days, sections=sections)


@routes.get("/statement")
def statement(
    call: SignedIn, wanted: RequestedFormatInTurn, provider: Name | None = None, currency: str = ""
) -> Response:
    provider = call.caller.choose_provider(provider)
    with call.reading() as connection:
        form, days = read_date_range(connection, call.request.query_params)
        found = (
            statements.build_span_statements(connection, call.caller, days.span, provider)
            if days
            else []
        )
        flagged = result_summaries.flag_auctions(
            connection, (each.result.auction.id for each in found)
        )
    if days and wanted != "json":
        found = statements.select_currency(found, currency)
        return download(downloads.span_statement_download(days.span, provider, found), wanted)
    paid = [
        statements.join_statements(provider, x)
        for x in statements.group_by_currency(found).values()
    ]
    values = {"form": form, "days": days, "sections": paid, "provider": provider}
    return render(call.request, "span_payments", flags=flagged, **values)


@routes.get("/settlement")
def settlement(call: Operator, wanted: RequestedFormatInTurn, currency: str = "") -> Response:
    with call.reading() as connection:
        form, days = read_date_range(connection, call.request.query_params)
        found = (
            statements.build_span_settlements(connection, call.caller, days.span) if days else []
        )
        flagged = result_summaries.flag_auctions(
            connection, (each.result.auction.id for each in found)
        )
    if days and wanted != "json":
        found = statements.select_currency(found, currency)
        return download(downloads.span_settlement_download(days.span, found), wanted)
    paid = [
        statements.join_settlements(each) for each in statements.group_by_currency(found).values()
    ]
    values = {"form": form, "days": days, "sections": paid, "provider": None}
    return render(call.request, "span_payments", flags=flagged, **values)
