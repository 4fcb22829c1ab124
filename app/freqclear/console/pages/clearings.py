"""One clearing, what-if or correction: its progress, and then its result beside its baseline."""

import sqlalchemy as sa
from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from clearing.report.charts import nadir_comparison_chart
from freqclear.console.charts import local_periods
from freqclear.console.rendering import render
from freqclear.console.result_overview import overview_of
from freqclear.console.sessions import Operator
from freqclear.market import auctions
from freqclear.market.clearings import records
from freqclear.market.clearings.comparison import baseline_id_of, compare_with_baseline
from freqclear.market.clearings.records import ClearingSummary
from freqclear.market.result_summaries import read_outcomes
from freqclear.market.results import ResultView

routes = APIRouter()


@routes.get("/clearings/{clearing_id}")
def clearing(call: Operator, clearing_id: Name) -> Response:
    with call.reading() as connection:
        found = records.get_clearing(connection, clearing_id)
        auction, baseline = (
            auctions.find_auction(connection, found.auction),
            _baseline(connection, found),
        )
        outline = comparison = chart = earlier = None
        if found.state == "done":
            result = ResultView(connection, call.caller, found.id)
            is_published = not (found.indicative or found.replaced_by)
            terms = auction.terms if is_published else records.clearing_terms(connection, found.id)
            outline = overview_of(terms, result)
            if baseline and baseline.state == "done":
                comparison = compare_with_baseline(connection, call.caller, found, baseline.id)
                earlier = read_outcomes(ResultView(connection, call.caller, baseline.id))
                limit_hz = terms.grid.nominal_frequency_hz - terms.grid.max_deviation_hz
                chart = nadir_comparison_chart(outline.periods, comparison, limit_hz)
    return render(
        call.request,
        "clearing",
        auction=auction,
        periods=local_periods(auction.terms),
        clearing=found,
        result=outline,
        baseline=baseline,
        comparison=comparison,
        outcomes_before=earlier,
        nadir_chart=chart,
    )


def _baseline(connection: sa.Connection, clearing: ClearingSummary) -> ClearingSummary | None:
    baseline_id = baseline_id_of(connection, clearing)
    return records.get_clearing(connection, baseline_id) if baseline_id else None
