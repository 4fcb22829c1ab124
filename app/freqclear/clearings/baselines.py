"""A stored result beside the one that it is measured against."""

import sqlalchemy as sa

from clearing import compare
from clearing.documents.comparison import Comparison
from freqclear.access.callers import Caller
from freqclear.clearings import stored
from freqclear.clearings.documents import ClearingSummary
from freqclear.results.views import ResultView


def baseline_of(connection: sa.Connection, clearing: ClearingSummary) -> str | None:
    """A what-if that started with none has the published result, once there is one."""
    own = clearing.replaces or clearing.baseline
    if own is None and clearing.indicative:
        published = stored.published(connection, clearing.auction)
        return published.id if published else None
    return own


def compared(
    connection: sa.Connection, caller: Caller, clearing: ClearingSummary, baseline_id: str
) -> Comparison:
    baseline, other = (
        ResultView.of(connection, caller, clearing.auction, id) for id in (baseline_id, clearing.id)
    )
    return compare(baseline.of_winners(), other.of_winners())
