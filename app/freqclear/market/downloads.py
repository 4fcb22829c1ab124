"""Stored results as tables to download. Each row and each file's name say where they come from.

Each table's own columns are defined in `clearing.report.tables`.
Every row is read through a `ResultView`, so a file holds only what its caller may see.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import sqlalchemy as sa

from clearing.documents.periods import Period
from clearing.documents.result import Charge, MakeWhole, PeriodPrices, Result
from clearing.report.labels import code_label
from clearing.report.tables import (
    AWARDS,
    CHARGES,
    PRICES,
    SECURITY,
    Cell,
    Row,
    Table,
    TableDefinition,
    has_make_whole_rows,
    part_model,
    partial_result,
    settlement_table,
    statement_amounts,
    statement_table,
)
from clearing.settlement.statements import (
    ZERO_MONEY,
    ChangedLine,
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
from freqclear.files.export import Format
from freqclear.market.after_delivery.assessments import Assessor, ScoredPeriod
from freqclear.market.auctions import Auction
from freqclear.market.charges import find_span_results, read_charges, read_charges_due
from freqclear.market.delivery_days import delivery_date, delivery_dates
from freqclear.market.result_summaries import read_outcomes
from freqclear.market.results import Filter, ResultView
from freqclear.market.statements import Account, read_statements
from freqclear.market.time_spans import Span, read_results_in_span

_ORIGIN_COLUMNS = "start", "end", "auction", "auction_name", "date", "currency", "clearing"
_CORRECTION_COLUMNS = "earlier_total", "difference"


def read_parts(result: ResultView, definition: TableDefinition, **filters: Filter) -> Result:
    """Read the lists that a table needs, as the caller may see them."""
    parts: Sequence[Any] = definition.parts
    lists = {
        x: result.awards(**filters) if x == "awards" else result.parsed(part_model(x), x, **filters)
        for x in parts
    }
    return partial_result(**lists)


def table_download(
    result: ResultView, definition: TableDefinition, form: Format, period: str | None = None
) -> Table:
    """Return any of a result's tables, for all periods or for one."""
    if definition is AWARDS:
        return awards_download(result, form, period=period)
    if definition is CHARGES:
        return charges_download(result, period)
    if definition is PRICES:
        check_visitor_rows(_prices_in_period(result) * (1 if period else len(result.periods)), form)
    else:
        check_visitor_rows(_count_documents(result, definition.parts[0], period=period), form)
    derived = {}
    if definition is SECURITY:  # The outcome depends on awards that the caller may not see.
        derived["outcome"] = list(read_outcomes(result, period).values())
    parts = read_parts(result, definition, period=period)
    return _with_origin(definition.file_table(parts, **derived), result)


def awards_download(result: ResultView, form: Format, **filters: Filter) -> Table:
    """Return the awards, the make-whole amounts, and what outages and failures take off them."""
    if result.has_public_awards:
        check_visitor_rows(_count_documents(result, "awards", **filters), form)
    provider, offer = filters.get("provider"), filters.get("offer")
    awards = result.awards(**filters)
    owed = result.parsed(MakeWhole, "make_whole", provider=provider)
    lists_owed = has_make_whole_rows(filters)
    listed = partial_result(
        awards=awards, make_whole=[x for x in owed if lists_owed and offer in (None, x.offer)]
    )
    whole = listed
    if offer or not lists_owed:  # The filters leave out winners, on which the rounding depends.
        winners = result.awards(provider=provider, won=True)
        whole = partial_result(awards=winners, make_whole=owed)
    table = AWARDS.file_table(listed, amount=statement_amounts(listed, whole))
    table.rows.extend(Table.with_columns("", table.columns, _lowering_rows(result, filters)).rows)
    return _with_origin(table, result, list(result.periods.values())[-1:])


def _lowering_rows(result: ResultView, filters: Mapping[str, Filter]) -> Iterator[Row]:
    """The `outage` and `deduction` lines that the caller may see, even of a public book."""
    caller, named = result.caller, filters.get("provider")
    provider = str(named) if named else caller.provider
    if filters.get("won") is False or not caller.acts_for(provider or ""):
        return
    assessor = Assessor(result, provider)
    if not assessor.may_lower_pay:
        return
    for paid in read_statements(assessor):
        for line in paid.lines:
            own = {"offer": line.offer, "period": line.period, "kind": line.adjusts}
            if line.adjusts and all(filters.get(name) in (None, own[name]) for name in own):
                explanation = f"What the statement takes off its {code_label(line.adjusts)}."
                more = {"provider": paid.provider, "payment": float(line.amount)}
                yield dict(line) | more | {"explanation": explanation}


def assessments_download(result: ResultView, rows: Iterable[ScoredPeriod]) -> Table:
    columns = list(dict.fromkeys(["provider", *ScoredPeriod.model_fields]))
    return _with_origin(Table.with_columns("assessments", columns, map(dict, rows)), result)


def statement_download(account: Account[Statement]) -> Table:
    """Return the lines. After a correction, each also has its figures as first published."""
    paid = account.paid
    if paid.corrections:
        lines = list(paired_lines(account.first_paid.lines, paid.lines))
        paid = paid.model_copy(update={"lines": lines})
    table = replace(statement_table(paid, ChangedLine), about=(paid.provider,))
    return _with_origin(table, account.result, account.periods[-1:])


def settlement_download(account: Account[Settlement]) -> Table:
    """Return the providers' totals. After a correction, each also has the one first published."""
    paid = account.paid
    earlier: list[list[Cell]] = [[None, None] for _ in paid.providers]
    if paid.corrections:
        changed = changed_totals(account.first_paid.providers, paid.providers)
        differences = {each.provider: each.difference for each in changed}
        # A provider that is no longer paid anything keeps a row.
        unpaid = (statement_from_lines(name, []) for name in differences)
        paid = settlement_from_totals([*paid.providers, *unpaid])
        gains = [(x.total, differences.get(x.provider, ZERO_MONEY)) for x in paid.providers]
        earlier = [[total - gain, gain] for total, gain in gains]
    table = settlement_table(paid).extended(_CORRECTION_COLUMNS, earlier)
    return _with_origin(table, account.result, account.periods)


def charges_download(result: ResultView, period: str | None = None) -> Table:
    """Return who pays, after outages and deductions."""
    return _with_origin(_charges_table(read_charges(result, period)), result)


def span_charges_download(
    connection: sa.Connection, caller: Caller, span: Span, currency: str | None
) -> Table:
    tables = (
        _with_origin(_charges_table(read_charges_due(result, period_ids)), result)
        for result, period_ids in find_span_results(connection, caller, span, currency)
    )
    return _concatenate(_charges_table([]), tables, span.label)


def span_prices_download(
    connection: sa.Connection, caller: Caller, span: Span, form: Format
) -> Table:
    results, count = [], 0
    for result, period_ids in read_results_in_span(connection, caller, span):
        results.append((result, period_ids))
        count += _prices_in_period(result) * len(period_ids)
        check_visitor_rows(count, form)
    tables = (
        _with_origin(_prices_table(result.prices_by_period(period_ids).values()), result)
        for result, period_ids in results
    )
    return _concatenate(_prices_table([]), tables, span.label)


def span_statement_download(
    span: Span, provider: str, accounts: Sequence[Account[Statement]]
) -> Table:
    empty = statement_table(statement_from_lines(provider, []), ChangedLine)
    return _concatenate(empty, map(statement_download, accounts), provider, span.label)


def span_settlement_download(span: Span, accounts: Sequence[Account[Settlement]]) -> Table:
    """Return a row for each provider in each auction."""
    empty = settlement_table(settlement_from_totals([])).extended(_CORRECTION_COLUMNS, [])
    return _concatenate(empty, map(settlement_download, accounts), span.label)


def auction_name_parts(auction: Auction) -> tuple[str, ...]:
    """Return the name and the date for a file's name. A schedule's auctions end in their date."""
    name, day = auction.terms.name or auction.id, str(delivery_date(auction.terms))
    return name.removesuffix(day), day


def _concatenate(empty: Table, tables: Iterable[Table], *about: str) -> Table:
    """Join the tables of a span's auctions. `empty` gives the columns, even if there are none."""
    rows = [row for table in tables for row in table.rows]
    return replace(empty.extended(_ORIGIN_COLUMNS, []), rows=rows, about=about)


def _with_origin(table: Table, result: ResultView, otherwise: Sequence[Period] = ()) -> Table:
    """Add the date, the auction and the currency. A row with no period covers `otherwise`."""
    terms, periods = result.auction.terms, result.periods
    dates = delivery_dates(terms)

    def origin(covered: Sequence[Period]) -> list[Cell]:
        start, end = covered[0].start.isoformat(), covered[-1].end.isoformat()
        is_whole = len(covered) == len(periods) > 1
        day = str(delivery_date(terms) if is_whole else dates[covered[0].id])
        return [start, end, result.auction.id, terms.name, day, terms.currency, result.clearing_id]

    origins: dict[object, list[Cell]] = {id: origin([each]) for id, each in periods.items()}
    origins[None] = origin(otherwise or list(periods.values()))
    place = table.columns.index("period") if "period" in table.columns else None
    added = [origins[None if place is None else x[place]] for x in with_checkpoints(table.rows)]
    about = *table.about, *auction_name_parts(result.auction), _version_label(result)
    return replace(table.extended(_ORIGIN_COLUMNS, added), about=about)


def _charges_table(charges: list[Charge]) -> Table:
    return CHARGES.file_table(partial_result(charges=charges))


def _prices_table(documents: Iterable[str]) -> Table:
    prices = list(map(PeriodPrices.model_validate_json, with_checkpoints(documents)))
    return PRICES.file_table(partial_result(prices=prices))


def _prices_in_period(result: ResultView) -> int:
    """Count the first period's prices. Others differ only by their losses, and by having demand."""
    return len(_prices_table(result.documents("prices", PageRequest(1)).items).rows)


def _count_documents(result: ResultView, part: Any, **filters: Filter) -> int:
    rows = result.rows(part, **filters)
    count = rows.with_only_columns(sa.func.count(), maintain_column_froms=True)
    return result.connection.execute(count).scalar_one()


def _version_label(result: ResultView) -> str:
    row = result.row
    if row.indicative:
        return f"what-if {row.name or row.id}"
    if row.replaced_by:
        return f"replaced {row.id}"
    return f"corrected {row.id}" if row.replaces else ""
