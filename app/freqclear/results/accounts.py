"""Statements and settlements, for one auction or a span of time, with what corrections changed.

Each auction is rounded to cents once, as a whole, and a span only picks and adds its lines. So
a month equals the sum of its days to the cent, even where midnight cuts an auction in two.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from itertools import pairwise
from typing import Generic, TypeVar

import sqlalchemy as sa

from clearing.documents.periods import Period
from clearing.documents.result import Award, MakeWhole
from clearing.documents.statements import Adjustment, AuctionTotal, Settlement, Statement
from clearing.settle.differences import changed_lines, changed_totals
from clearing.settle.statements import settlement_of, statement_of, statements
from freqclear.access.callers import Caller
from freqclear.problems import Problem
from freqclear.results.spans import Span, results_in
from freqclear.results.views import ResultView

Paid = TypeVar("Paid", Statement, Settlement)


@dataclass(frozen=True)
class Account(Generic[Paid]):
    """What is paid for some or all of one auction's periods."""

    result: ResultView
    periods: list[Period]
    """In time order."""
    paid: Paid
    first_paid: Paid
    """As it was first published, before any correction."""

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


def statement(
    result: ResultView, named: str | None, period_ids: Set[str] | None = None
) -> Account[Statement]:
    provider = result.caller.choose_provider(named)
    versions = [
        next(_statements(each, provider, period_ids), statement_of(provider, []))
        for each in result.versions
    ]
    changes = [{"lines": changed_lines(old.lines, new.lines)} for old, new in pairwise(versions)]
    return _account(result, period_ids, versions, changes)


def settlement(result: ResultView, period_ids: Set[str] | None = None) -> Account[Settlement]:
    result.caller.require_operator()
    versions = [settlement_of(_statements(each, None, period_ids)) for each in result.versions]
    changes = [
        {"providers": changed_totals(old.providers, new.providers)}
        for old, new in pairwise(versions)
    ]
    return _account(result, period_ids, versions, changes)


def statements_in(
    connection: sa.Connection, caller: Caller, span: Span, named: str | None
) -> list[Account[Statement]]:
    """For each auction in which the provider is paid, or was before a correction."""
    provider = caller.choose_provider(named)
    accounts = (
        statement(each, provider, ids) for each, ids in results_in(connection, caller, span)
    )
    return [
        each
        for each in accounts
        if each.paid.lines or any(correction.lines for correction in each.paid.corrections)
    ]


def settlements_in(
    connection: sa.Connection, caller: Caller, span: Span
) -> list[Account[Settlement]]:
    caller.require_operator()
    return [settlement(each, ids) for each, ids in results_in(connection, caller, span)]


def by_currency(accounts: Iterable[Account[Paid]]) -> dict[str, list[Account[Paid]]]:
    grouped = defaultdict(list)
    for account in accounts:
        grouped[account.paid.currency].append(account)
    return dict(sorted(grouped.items()))


def in_one_currency(accounts: Iterable[Account[Paid]], wanted: str | None) -> list[Account[Paid]]:
    """Amounts in two currencies have no sum, so the caller must then choose."""
    grouped = by_currency(accounts)
    if wanted is not None:
        return grouped.get(wanted, [])
    if len(grouped) > 1:
        listed = " and ".join(map(repr, grouped))
        raise Problem.at("currency", f"the span has auctions in {listed}; ask for one of them")
    return next(iter(grouped.values()), [])


def joined_statement(provider: str, accounts: Sequence[Account[Statement]]) -> Statement:
    lines = [line for each in accounts for line in each.paid.lines]
    return _joined(statement_of(provider, lines), accounts)


def joined_settlement(accounts: Sequence[Account[Settlement]]) -> Settlement:
    totals = (total for each in accounts for total in each.paid.providers)
    return _joined(settlement_of(totals), accounts)


def _joined(whole: Paid, accounts: Sequence[Account[Paid]]) -> Paid:
    whole.currency = accounts[0].paid.currency if accounts else ""
    whole.auctions = [each.total() for each in accounts]
    corrections = (correction for each in accounts for correction in each.paid.corrections)
    whole.corrections = sorted(corrections, key=lambda correction: correction.corrected_at)
    return whole


def _statements(
    result: ResultView, provider: str | None, period_ids: Set[str] | None
) -> Iterator[Statement]:
    """One provider's or everyone's, with only the lines that fall due in these periods."""
    awards = result.parsed(Award, "awards", provider=provider, won=True)
    owed = result.parsed(MakeWhole, "make_whole", provider=provider)
    periods = result.periods
    # Make-whole is for all of an offer's periods together, so it falls due with the last of all.
    last = next(reversed(periods))
    for whole in statements(awards, owed):
        lines = []
        for line in whole.lines:
            due = periods[line.period or last]
            if period_ids is None or due.id in period_ids:
                line.start, line.end, line.auction = due.start, due.end, result.auction.id
                lines.append(line)
        if lines:
            yield statement_of(whole.provider, lines)


def _account(
    result: ResultView,
    period_ids: Set[str] | None,
    versions: Sequence[Paid],
    changes: Sequence[Mapping[str, object]],
) -> Account[Paid]:
    """`versions` are what each of the result's versions paid, and `changes` lie between them."""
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
    more = {"currency": result.auction.terms.currency, "corrections": corrections}
    periods = [
        each for each in result.periods.values() if period_ids is None or each.id in period_ids
    ]
    return Account(result, periods, versions[-1].model_copy(update=more), versions[0])
