"""Statements and settlements, for one auction or a span of time, with what corrections changed.

Each auction is rounded to cents once, as a whole, and a span only picks and adds its lines. So a
month equals the sum of its days to the cent, even where midnight cuts an auction in two.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from itertools import pairwise
from typing import Any, Generic, TypeVar

import sqlalchemy as sa
from pydantic_core import to_json

from clearing.documents.periods import Period
from clearing.documents.result import Award, MakeWhole, PeriodPrices
from clearing.documents.terms import Terms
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
from freqclear.db.paging import Page, PageRequest, page_by_key
from freqclear.db.schema import cleared_periods
from freqclear.errors import RequestError
from freqclear.market.delivery_days import delivery_dates, period_clock
from freqclear.market.results import ResultView

MAX_SPAN_PERIODS = 100_000
"""The limit on a span that is read in one piece. It is over five years of half-hours."""
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
# No period starts further than this from its own clock time, or from its delivery date.
_MARGIN_US = timedelta(days=3) // _MICROSECOND


@dataclass(frozen=True)
class Span:
    """A span of time, which includes its start but not its end. None is no bound.

    A date bounds each auction's own delivery days, and a time with no offset is on its clock.
    """

    start: date | datetime | None = None
    end: date | datetime | None = None

    def __post_init__(self) -> None:
        if self.start is None or self.end is None:
            return
        # The same date twice is an empty span, but its sender meant that day.
        is_same_date = self.start == self.end and not _as_time(self.end).tzinfo
        if is_same_date or _microseconds(self.end) < _microseconds(self.start):
            message = "must be after from: a span ends just before it, so one day ends on the next"
            raise RequestError.at("to", message)

    @classmethod
    def read(cls, start: str | None, end: str | None) -> "Span":
        return cls(_parse_bound("from", start), _parse_bound("to", end))

    @property
    def label(self) -> str:
        """The span in words, for a file's name."""
        bounds = {"from": self.start, "to": self.end}
        return " ".join(
            f"{word} {bound:%Y-%m-%d}" + (f"T{bound:%H%M}" if isinstance(bound, datetime) else "")
            for word, bound in bounds.items()
            if bound
        )

    def periods(self, connection: sa.Connection, wanted: PageRequest | None = None) -> Page[Any]:
        """The `auction` and the `period` of each cleared period in the span, in time order."""
        row = cleared_periods.c
        query = sa.select(row.auction, row.period)
        # The index is on the true start, so that narrows the search for a local one too.
        if self.start:
            query = query.where(~_starts_before(self.start))
            query = query.where(row.start_us >= _microseconds(self.start) - _MARGIN_US)
        if self.end:
            query = query.where(_starts_before(self.end))
            query = query.where(row.start_us < _microseconds(self.end) + _MARGIN_US)
        return page_by_key(connection, query, [row.start_us, row.auction], wanted)


def read_results_in_span(
    connection: sa.Connection, caller: Caller, span: Span
) -> Iterator[tuple[ResultView, set[str]]]:
    """Each published result, in time order, with the ids of its periods in the span."""
    periods = span.periods(connection, PageRequest(MAX_SPAN_PERIODS))
    if periods.next_cursor:
        message = f"the span has over {MAX_SPAN_PERIODS:,} cleared periods; ask for a shorter one"
        raise RequestError("over-limit", message)
    for auction_id, period_ids in _group_by_auction(periods).items():
        yield ResultView.published(connection, caller, auction_id), period_ids


def last_cleared_day(connection: sa.Connection) -> date | None:
    """The delivery day of the latest of all cleared periods."""
    query = sa.select(cleared_periods.c.date).order_by(cleared_periods.c.start_us.desc())
    found: date | None = connection.scalar(query.limit(1))
    return found


def has_period_after(auction_id: sa.ColumnElement[str], time: datetime) -> sa.ColumnElement[bool]:
    """Whether that cleared auction has a period that starts later than this."""
    row = cleared_periods.c
    return sa.exists().where(row.auction == auction_id, row.start_us > _microseconds(time))


def _group_by_auction(periods: Page[Any]) -> dict[str, set[str]]:
    """The periods' ids by auction, with the auctions in time order."""
    ids = defaultdict(set)
    for row in periods.items:
        ids[row.auction].add(row.period)
    return ids


def build_cleared_period_rows(auction_id: str, terms: Terms) -> list[dict[str, Any]]:
    """The rows of `cleared_periods` for a cleared auction, by which spans find its periods."""
    dates = delivery_dates(terms)
    return [
        {
            "auction": auction_id,
            "period": period.id,
            "start_us": _microseconds(period.start),
            "local_start_us": _microseconds(period_clock(terms, period.start)),
            "date": dates[period.id],
        }
        for period in terms.periods
    ]


def _parse_bound(field: str, text: str | None) -> date | datetime | None:
    if not text:
        return None
    with suppress(ValueError):
        return date.fromisoformat(text.strip())
    # The + of an offset arrives as a space if the URL does not escape it.
    head, space, offset = text.strip().rpartition(" ")
    try:
        return datetime.fromisoformat(f"{head}+{offset}" if space and ":" in head else text.strip())
    except ValueError:
        message = "must be a date or a time, such as 2027-01-01 or 2027-01-01T23:00:00Z"
        raise RequestError.at(field, message) from None


def _starts_before(bound: date | datetime) -> sa.ColumnElement[bool]:
    row = cleared_periods.c
    if not isinstance(bound, datetime):
        return row.date < bound
    return (row.start_us if bound.tzinfo else row.local_start_us) < _microseconds(bound)


def _as_time(bound: date | datetime) -> datetime:
    return bound if isinstance(bound, datetime) else datetime.combine(bound, time())


def _microseconds(bound: date | datetime) -> int:
    moment = _as_time(bound)
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MICROSECOND


class AuctionPrices(PeriodPrices):
    """One period's prices, with the auction that set them."""

    auction: str
    """The auction's id."""
    auction_name: str
    """Its label."""
    currency: str
    """Of every price in the row."""
    corrected_at: datetime | None = None
    """When these prices replaced earlier ones, if they did."""


def list_span_prices(
    connection: sa.Connection, caller: Caller, span: Span, wanted: PageRequest
) -> Page[str]:
    """The JSON of each `AuctionPrices`, in time order."""
    periods = span.periods(connection, wanted)
    found = {}
    for auction_id, period_ids in _group_by_auction(periods).items():
        result = ResultView.published(connection, caller, auction_id)
        terms = result.auction.terms
        origin = {"auction": auction_id, "auction_name": terms.name, "currency": terms.currency}
        corrected_at = result.row.finished_at if result.row.replaces else None
        ending = to_json(origin | {"corrected_at": corrected_at}).decode()[1:]
        found[auction_id] = {
            period: f"{document[:-1]},{ending}"
            for period, document in result.prices_by_period(period_ids).items()
        }
    return Page([found[row.auction][row.period] for row in periods.items], periods.next_cursor)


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
