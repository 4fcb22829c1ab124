"""Says on a page when its result is not simply the auction's first and only one."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from freqclear.results.views import ResultView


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
