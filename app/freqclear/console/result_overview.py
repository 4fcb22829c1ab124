"""What a page shows of a whole result, and whether it is a what-if or was corrected."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from clearing.documents.periods import Period
from clearing.documents.result import Security
from clearing.documents.terms import Terms
from clearing.report.charts import Chart, PriceSeries, price_charts, volume_charts
from clearing.report.security import Breach, Outcome, breaches_by_period
from clearing.report.summary import summary_table
from clearing.report.tables import RESULT_TABLES, Table
from freqclear.access.throttling import with_checkpoints
from freqclear.console.charts import auction_price_series, demand_of, local_periods
from freqclear.market.downloads import read_parts
from freqclear.market.result_summaries import (
    AwardTotals,
    ResultFlag,
    flag_result,
    read_outcomes,
    sum_awards,
)
from freqclear.market.results import ResultSummary, ResultView

# MERGED: What a result's page shows of it, to one caller.


_ON_OTHER_PAGES = {"awards", "make_whole", "requirements"}


@dataclass(frozen=True)
class ResultOverview:
    periods: list[Period]
    """In time order, as `security` and each column of prices are."""
    security: list[Security]
    outcomes: dict[str, Outcome]
    """By period id."""
    has_losses: bool
    flag: ResultFlag | None
    breaches: dict[str, list[Breach]]
    """By period id, for those that have any."""
    columns: list[PriceSeries]
    charts: list[Chart]
    summary: ResultSummary | None
    totals: AwardTotals | None
    """Like the summary, it is for the operator alone."""
    tables: dict[str, Table]
    """By name, the result's tables that have no place of their own in the console."""


def overview_of(terms: Terms, result: ResultView) -> ResultOverview:
    periods, security = local_periods(terms), result.security()
    with_losses = has_losses(periods, security)
    columns = auction_price_series(terms, result.prices(), has_losses=with_losses)
    charts = list(with_checkpoints(price_charts(periods, columns, terms.currency)))
    summary = totals = None
    if result.caller.is_operator:
        summary, totals = result.summary(), sum_awards(result)
        charts = volume_charts(periods, totals.volumes, ["energy"], demand_of(periods)) + charts
    breaches = breaches_by_period(terms, security, result.requirements())
    flag, outcomes = flag_result(result), read_outcomes(result)
    tables = {
        name: summary_table(each, each.rows(read_parts(result, each)))
        for name, each in RESULT_TABLES.items()
        if each.headings and name not in _ON_OTHER_PAGES
    }
    return ResultOverview(
        periods,
        security,
        outcomes,
        with_losses,
        flag,
        breaches,
        columns,
        charts,
        summary,
        totals,
        tables,
    )


def has_losses(periods: Iterable[Period], security: Iterable[Security] = ()) -> bool:
    """Whether there is any physics to show. A loss may also be a unit's trip, or a what-if's."""
    stated = any(mw for x in periods for mw in (x.losses_mw | x.demand_losses_mw).values())
    return stated or any(row.loss_mw or (row.rise and row.rise.loss_mw) for row in security)


# MERGED: Says on a page when its result is not simply the auction's first and only one.


@dataclass(frozen=True)
class Provenance:
    kind: Literal["what-if", "replaced", "corrected"]
    clearing: str
    name: str | None
    published_at: datetime
    reason: str | None
    """For a corrected result. Only those who have a key are told."""


def provenance_of(result: ResultView) -> Provenance | None:
    row = result.row
    if not (row.indicative or row.replaced_by or row.replaces):
        return None
    return Provenance(
        kind="what-if" if row.indicative else "replaced" if row.replaced_by else "corrected",
        clearing=row.id,
        name=row.name,
        published_at=result.auction.terms.local(row.finished_at),
        reason=None if result.caller.role == "anonymous" else row.reason,
    )
