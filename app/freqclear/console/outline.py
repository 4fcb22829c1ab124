"""What a result's page shows of it, to one caller."""

from collections.abc import Iterable
from dataclasses import dataclass

from clearing.documents.periods import Period
from clearing.documents.result import Security
from clearing.documents.terms import Terms
from freqclear.console.award_charts import volumes_over_time
from freqclear.console.breaches import Breach, breaches_by_period
from freqclear.console.charts import Chart, in_time_order
from freqclear.console.price_charts import Column, price_columns, prices_over_time
from freqclear.faults import Outcome
from freqclear.results.flags import Flag, of_result, outcomes_of
from freqclear.results.rows import ResultSummary
from freqclear.results.totals import Totals, totals_of
from freqclear.results.views import ResultView


@dataclass(frozen=True)
class Outline:
    periods: list[Period]
    """In time order, as `security` and each column of prices are."""
    security: list[Security]
    outcomes: dict[str, Outcome]
    """By period id."""
    has_losses: bool
    flag: Flag | None
    breaches: dict[str, list[Breach]]
    """By period id, for those that have any."""
    columns: list[Column]
    charts: list[Chart]
    summary: ResultSummary | None
    totals: Totals | None
    """Like the summary, it is for the operator alone."""


def outline_of(terms: Terms, result: ResultView) -> Outline:
    periods, security = in_time_order(terms), result.security()
    with_losses = has_losses(periods, security)
    columns = price_columns(terms, result.prices(), has_losses=with_losses)
    charts = prices_over_time(periods, columns, terms.currency)
    summary = totals = None
    if result.caller.is_operator:
        summary, totals = result.summary(), totals_of(result)
        charts = volumes_over_time(periods, totals, ["energy"], with_demand=True) + charts
    breaches = breaches_by_period(terms, security, result.requirements())
    flag, outcomes = of_result(result), outcomes_of(result)
    return Outline(
        periods, security, outcomes, with_losses, flag, breaches, columns, charts, summary, totals
    )


def has_losses(periods: Iterable[Period], security: Iterable[Security] = ()) -> bool:
    """Whether there is any physics to show. A loss may also be a unit's trip, or a what-if's."""
    stated = any(mw for x in periods for mw in (x.losses_mw | x.demand_losses_mw).values())
    return stated or any(row.loss_mw or (row.rise and row.rise.loss_mw) for row in security)
