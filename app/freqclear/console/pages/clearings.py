"""One clearing, what-if or correction: its progress, and then its result beside its baseline."""

import sqlalchemy as sa
from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from freqclear.auctions import gate
from freqclear.clearings import stored
from freqclear.clearings.baselines import baseline_of, compared
from freqclear.clearings.documents import ClearingSummary
from freqclear.console.charts import in_time_order
from freqclear.console.comparison_charts import nadirs
from freqclear.console.outline import outline_of
from freqclear.console.rendering import page
from freqclear.console.visits import Operator
from freqclear.results.flags import outcomes_of
from freqclear.results.views import ResultView

routes = APIRouter()


@routes.get("/clearings/{clearing_id}")
def clearing(call: Operator, clearing_id: Name) -> Response:
    with call.reading() as connection:
        found = stored.find(connection, clearing_id)
        auction, baseline = gate.find(connection, found.auction), _baseline(connection, found)
        outline = comparison = chart = earlier = None
        if found.state == "done":
            result = ResultView(connection, call.caller, found.id)
            is_published = not (found.indicative or found.replaced_by)
            terms = auction.terms if is_published else stored.terms_of(connection, found.id)
            outline = outline_of(terms, result)
            if baseline and baseline.state == "done":
                comparison = compared(connection, call.caller, found, baseline.id)
                earlier = outcomes_of(ResultView(connection, call.caller, baseline.id))
                limit_hz = terms.grid.nominal_frequency_hz - terms.grid.max_deviation_hz
                chart = nadirs(outline.periods, comparison, limit_hz)
    return page(
        call.request,
        "clearing",
        auction=auction,
        periods=in_time_order(auction.terms),
        clearing=found,
        result=outline,
        baseline=baseline,
        comparison=comparison,
        outcomes_before=earlier,
        nadir_chart=chart,
    )


def _baseline(connection: sa.Connection, clearing: ClearingSummary) -> ClearingSummary | None:
    baseline_id = baseline_of(connection, clearing)
    return stored.find(connection, baseline_id) if baseline_id else None
