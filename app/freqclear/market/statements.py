"""Statements and settlements, for one auction or a span of time, with what corrections changed.

Each auction is rounded to cents once, as a whole, and a span only picks and adds its lines. So a
month equals the sum of its days to the cent, even where midnight cuts an auction in two.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from itertools import pairwise
from typing import Generic, TypeVar

import sqlalchemy as sa

from clearing.documents.periods import Period
from clearing.documents.result import Award, MakeWhole
from clearing.settlement.statements import (
    Adjustment,
    AuctionTotal,
    Settlement,
    Statement,
    all_statements,
    changed_lines,
    changed_totals,
    settlement_from_totals,
    statement_from_lines,
)
from freqclear.access.callers import Caller
from freqclear.errors import RequestError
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
    """What was first published, before any correction."""

    def total(self) -> AuctionTotal:
        return AuctionTotal(
            auction=self.result.auction.id,
            name=self.result.auction.terms.name,
            start=self.periods[0].start,
            end=self.periods[-1].end,
            payments=self.paid.payments,
            make_whole=self.paid.make_whole,
            total=self.paid.total,
        )


def build_statement(
    result: ResultView, named_provider: str | None, period_ids: Set[str] | None = None
) -> Account[Statement]:
    provider = result.caller.choose_provider(named_provider)
    versions = [
        next(_read_statements(each, provider, period_ids), statement_from_lines(provider, []))
        for each in result.versions
    ]
    changes = [{"lines": changed_lines(old.lines, new.lines)} for old, new in pairwise(versions)]
    return _build_account(result, period_ids, versions, changes)


def build_settlement(result: ResultView, period_ids: Set[str] | None = None) -> Account[Settlement]:
    result.caller.require_operator()
    versions = [
        settlement_from_totals(_read_statements(each, None, period_ids)) for each in result.versions
    ]
    changes = [
        {"providers": changed_totals(old.providers, new.providers)}
        for old, new in pairwise(versions)
    ]
    return _build_account(result, period_ids, versions, changes)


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


def _read_statements(
    result: ResultView, provider: str | None, period_ids: Set[str] | None
) -> Iterator[Statement]:
    """One provider's statement or everyone's, with the lines that fall due in these periods."""
    awards = result.parsed(Award, "awards", provider=provider, won=True)
    owed = result.parsed(MakeWhole, "make_whole", provider=provider)
    periods = result.periods
    # Make-whole is for all of an offer's periods together, so it falls due with the last of all.
    last = next(reversed(periods))
    for whole in all_statements(awards, owed):
        lines = []
        for line in whole.lines:
            due = periods[line.period or last]
            if period_ids is None or due.id in period_ids:
                line.start, line.end, line.auction = due.start, due.end, result.auction.id
                lines.append(line)
        if lines:
            yield statement_from_lines(whole.provider, lines)


def _build_account(
    result: ResultView,
    period_ids: Set[str] | None,
    versions: Sequence[Paid],
    changes: Sequence[Mapping[str, object]],
) -> Account[Paid]:
    """`versions` are what each version of the result paid, and `changes` lie between them."""
    corrections = [
        Adjustment(
            auction=result.auction.id,
            clearing=corrected.clearing_id,
            replaces=corrected.row.replaces,
            reason=corrected.row.reason,
            corrected_at=corrected.row.finished_at,
            earlier_total=old.total,
            total=new.total,
            difference=new.total - old.total,
            **changed,
        )
        for corrected, (old, new), changed in zip(
            result.versions[1:], pairwise(versions), changes, strict=True
        )
    ]
    fields = {"currency": result.auction.terms.currency, "corrections": corrections}
    periods = [
        each for each in result.periods.values() if period_ids is None or each.id in period_ids
    ]
    return Account(result, periods, versions[-1].model_copy(update=fields), versions[0])
