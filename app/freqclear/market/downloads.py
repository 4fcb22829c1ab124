"""Stored results as tables to download. Each row and file name says where it comes from."""

from collections.abc import Sequence
from dataclasses import replace

import sqlalchemy as sa

from clearing.documents.periods import Period
from clearing.documents.result import Award, MakeWhole, PeriodPrices
from clearing.report.tables import Cell, Table, has_make_whole_rows
from clearing.settlement.statements import (
    ZERO_MONEY,
    Settlement,
    Statement,
    changed_totals,
    paired_lines,
    settlement_from_totals,
    statement_from_lines,
)
from freqclear.access.callers import Caller
from freqclear.access.throttling import check_visitor_rows, with_checkpoints
from freqclear.db.paging import PageRequest
from freqclear.files import export
from freqclear.files.export import Format
from freqclear.market.auctions import Auction
from freqclear.market.delivery_days import delivery_date, delivery_dates
from freqclear.market.result_summaries import read_outcomes
from freqclear.market.results import Filter, ResultView
from freqclear.market.statements import Account, Span, read_results_in_span

_ORIGIN = "start", "end", "auction", "auction_name", "date", "currency", "clearing"


def awards_download(result: ResultView, **filters: Filter) -> Table:
    """With the make-whole amounts, which fall due with the last period, as in a statement."""
    listed, provider = result.parsed(Award, "awards", **filters), filters.get("provider")
    owed = result.parsed(MakeWhole, "make_whole", provider=provider)
    # A provider's total is rounded once, so a row's cents depend on all of its winning rows.
    has_every_winner = has_make_whole_rows(filters) and not filters.get("offer")
    won = (
        listed if has_every_winner else result.parsed(Award, "awards", provider=provider, won=True)
    )
    amounts = export.amounts_in_cents(won, owed)
    owed = [each for each in owed if filters.get("offer") in (None, each.offer)]
    table = export.awards_table(listed, owed if has_make_whole_rows(filters) else [], amounts)
    return _with_origin(table, result, list(result.periods.values())[-1:])


def prices_download(result: ResultView, form: Format, period: str | None = None) -> Table:
    check_visitor_rows(_prices_in_a_period(result) * (1 if period else len(result.periods)), form)
    return _with_origin(export.prices_table(result.prices(period)), result)


def security_download(result: ResultView, period: str | None = None) -> Table:
    return _with_origin(
        export.security_table(result.security(period), read_outcomes(result, period)), result
    )


def requirement_outcomes_download(
    result: ResultView, form: Format, period: str | None = None
) -> Table:
    rows = result.rows("requirements", period=period).with_only_columns(
        sa.func.count(), maintain_column_froms=True
    )
    check_visitor_rows(result.connection.execute(rows).scalar_one(), form)
    return _with_origin(export.outcomes_table(result.requirements(period)), result)


def statement_download(account: Account[Statement]) -> Table:
    """After a correction, each line also has its figures as they were first published."""
    paid = account.paid
    if paid.corrections:
        lines = list(paired_lines(account.first_paid.lines, paid.lines))
        paid = paid.model_copy(update={"lines": lines})
    table = replace(export.statement_table(paid), about=(paid.provider,))
    return _with_origin(table, account.result, account.periods[-1:])


def settlement_download(account: Account[Settlement]) -> Table:
    """After a correction, each provider also has its total as it was first published."""
    paid = account.paid
    if not paid.corrections:
        return _with_origin(export.settlement_table(paid), account.result, account.periods)
    changed = changed_totals(account.first_paid.providers, paid.providers)
    differences = {each.provider: each.difference for each in changed}
    totals = settlement_from_totals(
        [*paid.providers, *(statement_from_lines(name, []) for name in differences)]
    )
    table = _with_origin(export.settlement_table(totals), account.result, account.periods)
    gains = [(each.total, differences.get(each.provider, ZERO_MONEY)) for each in totals.providers]
    earlier: list[list[Cell]] = [[total - gain, gain] for total, gain in gains]
    return table.extended(["earlier_total", "difference"], earlier)


def span_prices_download(
    connection: sa.Connection, caller: Caller, span: Span, form: Format
) -> Table:
    results, count = [], 0
    for result, period_ids in read_results_in_span(connection, caller, span):
        results.append((result, period_ids))
        check_visitor_rows(count := count + _prices_in_a_period(result) * len(period_ids), form)
    tables = [_blank(export.prices_table([]))]
    for result, period_ids in results:
        documents = result.prices_by_period(period_ids).values()
        rows = map(PeriodPrices.model_validate_json, with_checkpoints(documents))
        tables.append(_with_origin(export.prices_table(rows), result))
    return export.stacked(tables, about=(span.label,))


def span_statement_download(
    span: Span, provider: str, accounts: Sequence[Account[Statement]]
) -> Table:
    blank = _blank(export.statement_table(statement_from_lines(provider, [])))
    return export.stacked([blank, *map(statement_download, accounts)], about=(provider, span.label))


def span_settlement_download(span: Span, accounts: Sequence[Account[Settlement]]) -> Table:
    """A row for each provider in each auction."""
    blank = _blank(export.settlement_table(settlement_from_totals([])))
    return export.stacked([blank, *map(settlement_download, accounts)], about=(span.label,))


def _with_origin(table: Table, result: ResultView, otherwise: Sequence[Period] = ()) -> Table:
    """With the date, the auction and the currency. A row with no period covers `otherwise`."""
    terms, periods = result.auction.terms, result.periods
    dates = delivery_dates(terms)

    def cells(covered: Sequence[Period]) -> list[Cell]:
        start, end = covered[0].start.isoformat(), covered[-1].end.isoformat()
        is_whole = len(covered) == len(periods) > 1
        day = str(delivery_date(terms) if is_whole else dates[covered[0].id])
        return [start, end, result.auction.id, terms.name, day, terms.currency, result.clearing_id]

    of_period: dict[Cell, list[Cell]] = {id: cells([each]) for id, each in periods.items()}
    of_period[None] = cells(otherwise or list(periods.values()))
    at = table.columns.index("period") if "period" in table.columns else None
    added = [of_period[None if at is None else row[at]] for row in with_checkpoints(table.rows)]
    about = *table.about, *auction_name_parts(result.auction), _version_label(result)
    return replace(table.extended(_ORIGIN, added), about=about)


def auction_name_parts(auction: Auction) -> tuple[str, ...]:
    """For a file's name. A schedule's auctions have their date in their name already."""
    name, day = auction.terms.name or auction.id, str(delivery_date(auction.terms))
    return name.removesuffix(day), day


def _prices_in_a_period(result: ResultView) -> int:
    """The rows of its first period. Others differ only by their losses, and by having demand."""
    first = result.documents("prices", PageRequest(1)).items
    return len(export.prices_table(map(PeriodPrices.model_validate_json, first)).rows)


def _blank(table: Table) -> Table:
    """So that a span with no result still has its columns."""
    return table.extended(_ORIGIN, [])


def _version_label(result: ResultView) -> str:
    row = result.row
    if row.indicative:
        return f"what-if {row.name or row.id}"
    if row.replaced_by:
        return f"replaced {row.id}"
    return f"corrected {row.id}" if row.replaces else ""
