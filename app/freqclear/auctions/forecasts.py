"""Changes to the figures of an auction's periods."""

from collections.abc import Iterator, Sequence
from typing import Any

from clearing.documents.periods import Forecast, Period
from clearing.documents.terms import Terms
from freqclear.auctions.documents import ForecastChange
from freqclear.files.errors import FileProblem, quoted
from freqclear.files.validation import validate
from freqclear.problems import Problem

Figures = dict[str, float]
"""A forecast's figures by name, such as `inertia_mws` or `losses_mw.nuclear`."""


def figures_of(forecast: Forecast | ForecastChange) -> Figures:
    figures: Figures = {}
    for field in Forecast.model_fields:
        if isinstance(value := getattr(forecast, field), dict):
            figures |= {f"{field}.{loss}": size_mw for loss, size_mw in value.items()}
        elif value is not None:
            figures[field] = value
    return figures


def as_document(figures: Figures) -> dict[str, Any]:
    """The fields of a forecast with these figures."""
    document: dict[str, Any] = {"losses_mw": {}}
    for name, value in figures.items():
        field, _, loss = name.partition(".")
        document[field] = document.get(field, {}) | {loss: value} if loss else value
    return document


def unknown_periods(terms: Terms, document: object) -> Iterator[FileProblem]:
    """Each change that names no period of the auction, in JSON that need not be valid."""
    changes = document.get("periods") if isinstance(document, dict) else None
    known = {period.id for period in terms.periods}
    for index, each in enumerate(changes if isinstance(changes, list) else ()):
        id = each.get("id") if isinstance(each, dict) else None
        if isinstance(id, str) and id not in known:
            message = f"the auction has no period {quoted(id)}"
            yield FileProblem(None, None, message, f"periods[{index}].id")


def changed_periods(terms: Terms, changes: Sequence[ForecastChange]) -> list[Period]:
    if unknown := list(unknown_periods(terms, {"periods": [{"id": x.id} for x in changes]})):
        raise Problem.listing(unknown)
    periods = {period.id: dict(period) for period in terms.periods}
    for each in changes:
        figures = each.model_dump(exclude={"id"}, exclude_none=True)
        for period in periods.values() if each.id is None else [periods[each.id]]:
            for name, new in figures.items():
                period[name] = period[name] | new if isinstance(new, dict) else new
    return [validate(Period, period) for period in periods.values()]
