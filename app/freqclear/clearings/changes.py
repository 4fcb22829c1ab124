"""What a what-if or a correction changes in an auction's terms."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import JsonValue
from pydantic_core import to_jsonable_python

from clearing.documents.fields import Document, omitted
from clearing.documents.terms import Terms


class Change(Document):
    field: str
    """Such as `grid.max_deviation_hz`, `losses_mw.nuclear` or `requirements.ID.min_mw`."""
    periods: list[str] = omitted([])
    """For a forecast, the ids of the periods in which it changed in this way."""
    before: JsonValue
    """`null` if it was not there."""
    after: JsonValue
    """`null` if it is gone."""


def changes_between(old: Terms, new: Terms) -> list[Change]:
    """Periods in which a figure changed alike share one entry."""
    whole = [*_differences(_outline(old), _outline(new))]
    forecasts: dict[str, Change] = {}
    for before, after in zip(old.periods, new.periods, strict=True):
        for change in _differences(dict(before), dict(after)):
            key = json.dumps([change.field, change.before, change.after])
            forecasts.setdefault(key, change).periods.append(before.id)
    return whole + sorted(forecasts.values(), key=lambda change: change.field)


def _outline(terms: Terms) -> dict[str, Any]:
    """`dict` keeps the defaults that a dump leaves out, so that `before` can state them."""
    requirements = {each.id: each.model_dump(exclude={"id"}) for each in terms.requirements}
    return {"grid": dict(terms.grid), "rules": dict(terms.rules), "requirements": requirements}


def _differences(old: Mapping[str, Any], new: Mapping[str, Any], at: str = "") -> Iterator[Change]:
    for name in {**old, **new}:
        before, after = old.get(name), new.get(name)
        if isinstance(before, dict) and isinstance(after, dict):
            yield from _differences(before, after, f"{at}{name}.")
        elif before != after:
            before, after = to_jsonable_python([before, after])
            yield Change(field=at + name, before=before, after=after)
