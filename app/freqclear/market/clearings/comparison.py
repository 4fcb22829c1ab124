"""What a what-if or a correction changes, in an auction's terms and in its result."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import sqlalchemy as sa
from pydantic_core import to_jsonable_python

from clearing import compare
from clearing.documents.terms import Terms
from clearing.settlement.comparison import Comparison
from freqclear.access.callers import Caller
from freqclear.market.auction_documents import Change
from freqclear.market.clearings import records
from freqclear.market.clearings.records import ClearingSummary
from freqclear.market.results import ResultView


def changes_between(old: Terms, new: Terms) -> list[Change]:
    """List what differs between two sets of terms. Periods with the same change share an entry."""
    whole = [*differences(_comparable_terms(old), _comparable_terms(new))]
    forecasts: dict[str, Change] = {}
    for before, after in zip(old.periods, new.periods, strict=True):
        for change in differences(dict(before), dict(after)):
            key = json.dumps([change.field, change.before, change.after])
            forecasts.setdefault(key, change).periods.append(before.id)
    return whole + sorted(forecasts.values(), key=lambda change: change.field)


def _comparable_terms(terms: Terms) -> dict[str, Any]:
    requirements = {each.id: each.model_dump(exclude={"id"}) for each in terms.requirements}
    return {"grid": dict(terms.grid), "rules": dict(terms.rules), "requirements": requirements}


def differences(old: Mapping[str, Any], new: Mapping[str, Any], at: str = "") -> Iterator[Change]:
    """Yield each field that differs between two documents, with dots for nested objects."""
    for name in {**old, **new}:
        before, after = old.get(name), new.get(name)
        if isinstance(before, dict) and isinstance(after, dict):
            yield from differences(before, after, f"{at}{name}.")
        elif before != after:
            before, after = to_jsonable_python([before, after])
            yield Change(field=at + name, before=before, after=after)


def baseline_id_of(connection: sa.Connection, clearing: ClearingSummary) -> str | None:
    """Return the clearing to compare with. A what-if with none uses the published result."""
    own = clearing.replaces or clearing.baseline
    if own is None and clearing.indicative:
        published = records.published_clearing(connection, clearing.auction)
        return published.id if published else None
    return own


def compare_with_baseline(
    connection: sa.Connection, caller: Caller, clearing: ClearingSummary, baseline_id: str
) -> Comparison:
    baseline, other = (
        ResultView.of(connection, caller, clearing.auction, id) for id in (baseline_id, clearing.id)
    )
    return compare(baseline.of_winners(), other.of_winners())
