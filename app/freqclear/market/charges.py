"""Who pays for one auction or a span of time: charges that follow outages and deductions.

Only the operator may read them. They add up to the exact total that is paid, and give away credible
units' outputs and what was taken off each provider's pay.
"""

from collections.abc import Iterator, Set
from itertools import chain

import sqlalchemy as sa

from clearing.documents.result import Charge
from clearing.report.charges import sum_money
from clearing.settlement.statements import Statement
from freqclear.access.callers import Caller
from freqclear.db.paging import Page, PageRequest, cursor_key, page_of
from freqclear.errors import RequestError
from freqclear.market.after_delivery.assessments import Assessor
from freqclear.market.results import ResultView
from freqclear.market.statements import read_statements
from freqclear.market.time_spans import Span, read_results_in_span


class AuctionCharge(Charge):
    """A charge, with the auction that it is from."""

    auction: str
    """The auction's id."""
    auction_name: str
    """Its label."""
    currency: str
    """Of the amounts."""


def read_charges(result: ResultView, period: str | None = None) -> list[Charge]:
    """Return the charges for what a result now pays, for all periods or for one."""
    result.caller.require_operator()
    statements = list(read_statements(Assessor(result)))
    is_as_cleared = not any(each.outages or each.deductions for each in statements)
    paid = None if is_as_cleared else {each.provider: _net_cents(each) for each in statements}
    charges = [each for each in result.charges(paid) if period in (None, each.period)]
    is_provisional = any(each.provisional for each in statements)
    for each in charges:
        each.provisional = is_provisional
    return charges


def _net_cents(statement: Statement) -> list[int]:
    """Return what each award and make-whole amount pays, with the lines that follow to lower it."""
    cents: list[int] = []
    for line in statement.lines:
        if not line.adjusts:
            cents.append(0)
        cents[-1] += int(100 * line.amount)
    return cents


def read_charges_due(result: ResultView, period_ids: Set[str]) -> list[Charge]:
    """Return the charges that fall due in some of an auction's periods.

    As on statements, all make-whole falls due with the last period. So a span that ends within an
    auction still adds up to its settlement.
    """
    has_last = next(reversed(result.periods)) in period_ids
    due = []
    for charge in read_charges(result):
        if charge.period not in period_ids:
            if not (has_last and charge.make_whole):
                continue
            charge.amount = charge.make_whole
        elif not has_last:
            charge.amount = float(sum_money([charge.amount, -charge.make_whole]))
            charge.make_whole = 0.0
        due.append(charge)
    return due


def find_span_results(
    connection: sa.Connection, caller: Caller, span: Span, currency: str | None
) -> Iterator[tuple[ResultView, set[str]]]:
    """Give each published result in a span, with its periods there. None is any currency."""
    caller.require_operator()
    found = read_results_in_span(connection, caller, span)
    return (
        (x, ids) for x, ids in found if currency is None or x.auction.terms.currency == currency
    )


def list_span_charges(
    connection: sa.Connection, caller: Caller, span: Span, wanted: PageRequest, currency: str | None
) -> Page[AuctionCharge]:
    """Return a page in the auctions' time order. Only the auctions on that page are settled."""
    results = find_span_results(connection, caller, span, currency)
    last_auction, last_seen = cursor_key(wanted, str, int) or (None, -1)
    if last_auction is not None:
        resumed = next((each for each in results if each[0].row.auction == last_auction), None)
        if resumed is None:
            raise RequestError.at("cursor", "is not from this list; follow a page's next link")
        results = chain([resumed], results)

    def remaining() -> Iterator[tuple[int, AuctionCharge]]:
        for result, period_ids in results:
            terms, auction_id = result.auction.terms, result.auction.id
            origin = {"auction": auction_id, "auction_name": terms.name, "currency": terms.currency}
            for number, charge in enumerate(read_charges_due(result, period_ids)):
                if auction_id != last_auction or number > last_seen:
                    yield number, AuctionCharge(**dict(charge), **origin)

    page = page_of(remaining(), wanted, lambda each: (each[1].auction, each[0]))
    return Page([charge for _, charge in page.items], page.next_cursor)
