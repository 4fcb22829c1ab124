"""What a what-if or a correction changes in an auction's terms."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic_core import to_jsonable_python

from clearing.documents.terms import Terms
from freqclear.auctions.documents import Change


def changes_between(old: Terms, new: Terms) -> list[Change]:
    """Periods in which a figure changed alike share one entry."""
    whole = [*differences(_outline(old), _outline(new))]
    forecasts: dict[str, Change] = {}
    for before, after in zip(old.periods, new.periods, strict=True):
        for change in differences(dict(before), dict(after)):
            key = json.dumps([change.field, change.before, change.after])
            forecasts.setdefault(key, change).periods.append(before.id)
    return whole + sorted(forecasts.values(), key=lambda change: change.field)


def _outline(terms: Terms) -> dict[str, Any]:
    """`dict` keeps the defaults that a dump leaves out, so that `before` can state them."""
    requirements = {each.id: each.model_dump(exclude={"id"}) for each in terms.requirements}
    return {"grid": dict(terms.grid), "rules": dict(terms.rules), "requirements": requirements}


def differences(old: Mapping[str, Any], new: Mapping[str, Any], at: str = "") -> Iterator[Change]:
    """Each field that differs between two documents, with dots leading into nested objects."""
    for name in {**old, **new}:
        before, after = old.get(name), new.get(name)
        if isinstance(before, dict) and isinstance(after, dict):
            yield from differences(before, after, f"{at}{name}.")
        elif before != after:
            before, after = to_jsonable_python([before, after])
            yield Change(field=at + name, before=before, after=after)
