"""Statements and settlements, for one auction or a span of time, with what corrections changed.

Each auction is rounded to cents once, as a whole, and a span only picks and adds its lines. So a
month equals the sum of its days to the cent, even where midnight cuts an auction in two.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from itertools import chain
from typing import Generic, TypeVar

import sqlalchemy as sa

from clearing.documents.periods import Period
from clearing.settlement.statements import (
    Adjustment,
    AuctionTotal,
    Settlement,
    Statement,
    changed_lines,
    changed_totals,
    settlement_from_totals,
    statement_from_lines,
)
from freqclear.access.callers import Caller
from freqclear.errors import RequestError
from freqclear.market.after_delivery.assessments import Assessor, PayVersion
from freqclear.market.results import ResultView
from freqclear.market.time_spans import Span, read_results_in_span

Paid = TypeVar("Paid", Statement, Settlement)


@dataclass(frozen=True)
class Account(Generic[Paid]):
    """What is paid for some or all of one auction's periods."""

    result: ResultView
    periods: list[Period]
    """In time order."""
    paid: Paid
    first_paid: Paid
    """What was paid before the first correction."""

    def total(self) -> AuctionTotal:
        return AuctionTotal(
            auction=self.result.auction.id,
            name=self.result.auction.terms.name,
            start=self.periods[0].start,
            end=self.periods[-1].end,
            payments=self.paid.payments,
            make_whole=self.paid.make_whole,
            total=self.paid.total,
            provisional=self.paid.provisional,
        )


def build_statement(
    result: ResultView, named_provider: str | None, period_ids: Set[str] | None = None
) -> Account[Statement]:
    provider = result.caller.choose_provider(named_provider)
    assessor = Assessor(result, provider)

    def draw_up(version: PayVersion) -> Statement:
        nothing = statement_from_lines(provider, [])
        return next(_statements_of(assessor, version, period_ids), nothing)

    def compare(old: Statement, new: Statement) -> dict[str, object]:
        return {"lines": changed_lines(old.lines, new.lines)}

    return _build_account(assessor, period_ids, draw_up, compare)


def build_settlement(result: ResultView, period_ids: Set[str] | None = None) -> Account[Settlement]:
    result.caller.require_operator()
    assessor = Assessor(result)

    def draw_up(version: PayVersion) -> Settlement:
        return settlement_from_totals(_statements_of(assessor, version, period_ids))

    def compare(old: Settlement, new: Settlement) -> dict[str, object]:
        return {"providers": changed_totals(old.providers, new.providers)}

    return _build_account(assessor, period_ids, draw_up, compare)


def read_statements(assessor: Assessor) -> Iterator[Statement]:
    """What is paid now, after outages and deductions, to each of the assessor's providers."""
    return _statements_of(assessor, assessor.latest, None)


def build_span_statements(
    connection: sa.Connection, caller: Caller, span: Span, named_provider: str | None
) -> list[Account[Statement]]:
    """An account for each auction that pays the provider, or did before a correction."""
    provider = caller.choose_provider(named_provider)
    accounts = (
        build_statement(each, provider, ids)
        for each, ids in read_results_in_span(connection, caller, span)
    )
    return [
        each
        for each in accounts
        if each.paid.lines or any(correction.lines for correction in each.paid.corrections)
    ]


def build_span_settlements(
    connection: sa.Connection, caller: Caller, span: Span
) -> list[Account[Settlement]]:
    caller.require_operator()
    return [
        build_settlement(each, ids) for each, ids in read_results_in_span(connection, caller, span)
    ]


def group_by_currency(accounts: Iterable[Account[Paid]]) -> dict[str, list[Account[Paid]]]:
    grouped = defaultdict(list)
    for account in accounts:
        grouped[account.paid.currency].append(account)
    return dict(sorted(grouped.items()))


def select_currency(accounts: Iterable[Account[Paid]], wanted: str | None) -> list[Account[Paid]]:
    """The accounts in one currency. If there are several, the caller must choose."""
    grouped = group_by_currency(accounts)
    if wanted is not None:
        return grouped.get(wanted, [])
    if len(grouped) > 1:
        listed = " and ".join(map(repr, grouped))
        raise RequestError.at("currency", f"the span has auctions in {listed}; ask for one of them")
    return next(iter(grouped.values()), [])


def join_statements(provider: str, accounts: Sequence[Account[Statement]]) -> Statement:
    lines = [line for each in accounts for line in each.paid.lines]
    return _join_accounts(statement_from_lines(provider, lines), accounts)


def join_settlements(accounts: Sequence[Account[Settlement]]) -> Settlement:
    totals = (total for each in accounts for total in each.paid.providers)
    return _join_accounts(settlement_from_totals(totals), accounts)


def _join_accounts(whole: Paid, accounts: Sequence[Account[Paid]]) -> Paid:
    whole.currency = accounts[0].paid.currency if accounts else ""
    whole.auctions = [each.total() for each in accounts]
    corrections = (correction for each in accounts for correction in each.paid.corrections)
    whole.corrections = sorted(corrections, key=lambda correction: correction.corrected_at)
    return whole


def _statements_of(
    assessor: Assessor, version: PayVersion, period_ids: Set[str] | None
) -> Iterator[Statement]:
    """Each provider's statement, with the lines that fall due in these periods."""
    periods = assessor.result.periods
    # Make-whole is for all of an offer's periods together, so it falls due with the last of all.
    last = next(reversed(periods))
    for earnings in assessor.earnings(version):
        lines = []
        for line in earnings.statement.lines:
            due = periods[line.period or last]
            if period_ids is None or due.id in period_ids:
                line.start, line.end, line.auction = due.start, due.end, assessor.auction.id
                lines.append(line)
        if lines:
            yield statement_from_lines(earnings.statement.provider, lines)


def _build_account(
    assessor: Assessor,
    period_ids: Set[str] | None,
    draw_up: Callable[[PayVersion], Paid],
    compare: Callable[[Paid, Paid], Mapping[str, object]],
) -> Account[Paid]:
    """`draw_up` gives what a version paid, and `compare` an `Adjustment`'s own list of changes."""
    result = assessor.result
    versions = dict.fromkeys([*chain(*assessor.corrections), assessor.latest])
    paid = {version: draw_up(version) for version in versions}
    corrections = [
        Adjustment(
            auction=result.auction.id,
            clearing=new.result.clearing_id,
            earlier_total=paid[old].total,
            total=paid[new].total,
            difference=paid[new].total - paid[old].total,
            **_describe_cause(new),
            **compare(paid[old], paid[new]),
        )
        for old, new in assessor.corrections
    ]
    fields = {"currency": result.auction.terms.currency, "corrections": corrections}
    periods = [
        each for each in result.periods.values() if period_ids is None or each.id in period_ids
    ]
    first_paid = next(iter(paid.values()))
    return Account(result, periods, paid[assessor.latest].model_copy(update=fields), first_paid)


def _describe_cause(version: PayVersion) -> dict[str, object]:
    if cause := version.cause:
        own = cause.model_dump(include={"subject", "reason", "corrected_at"})
        return own | {"replaces": cause.clearing}
    row = version.result.row
    return {"replaces": row.replaces, "reason": row.reason, "corrected_at": row.finished_at}
