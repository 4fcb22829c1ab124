"""Who pays, for one auction or for a range of days, as pages and as files."""

from collections import defaultdict
from dataclasses import dataclass, field
from decimal import Decimal

from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from clearing.documents.result import Charge
from clearing.report.charges import PayerTotal, payer_kind, payer_label, sum_money, totals_by_payer
from clearing.report.charts import charge_charts
from freqclear.console.charts import local_periods
from freqclear.console.date_range_form import read_date_range
from freqclear.console.pages.results import provenance_of
from freqclear.console.rendering import render
from freqclear.console.sessions import Operator
from freqclear.market import charges, downloads
from freqclear.market.auctions import Auction
from freqclear.market.results import ResultView
from freqclear.web.replies import RequestedFormatInTurn, download

routes = APIRouter()


@dataclass
class _Section:
    """The charges in one currency."""

    currency: str = ""
    charges: list[Charge] = field(default_factory=list)
    auctions: list[tuple[Auction, Decimal]] = field(default_factory=list)

    def add(self, auction: Auction, own: list[Charge]) -> None:
        self.currency = auction.terms.currency
        self.charges += own
        self.auctions.append((auction, sum_money(each.amount for each in own)))

    @property
    def payers(self) -> list[PayerTotal]:
        return totals_by_payer(self.charges)


@routes.get("/auctions/{auction_id}/charges")
def show_charges(
    call: Operator, auction_id: Name, format: RequestedFormatInTurn, clearing: Name | None = None
) -> Response:
    with call.reading() as connection:
        result = ResultView.of(connection, call.caller, auction_id, clearing)
        if format != "json":
            return download(downloads.charges_download(result), format)
        auction, provenance, section = result.auction, provenance_of(result), _Section()
        section.add(auction, charges.read_charges(result))
    periods = local_periods(auction.terms)
    return render(
        call.request,
        "charges",
        auction=auction,
        periods=periods,
        provenance=provenance,
        section=section,
        charts=charge_charts(periods, section.charges, section.currency),
        payer_label=payer_label,
        payer_kind=payer_kind,
    )


@routes.get("/charges")
def show_span_charges(
    call: Operator, format: RequestedFormatInTurn, currency: str | None = None
) -> Response:
    sections: dict[str, _Section] = defaultdict(_Section)
    with call.reading() as connection:
        form, days = read_date_range(connection, call.request.query_params)
        if days and format != "json":
            table = downloads.span_charges_download(connection, call.caller, days.span, currency)
            return download(table, format)
        found = charges.find_span_results(connection, call.caller, days.span, None) if days else []
        for result, period_ids in found:
            auction = result.auction
            sections[auction.terms.currency].add(
                auction, charges.read_charges_due(result, period_ids)
            )
    by_currency = [sections[each] for each in sorted(sections)]
    return render(call.request, "span_charges", form=form, days=days, sections=by_currency)
