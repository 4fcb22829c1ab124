"""Changes to the figures of an auction's periods."""

from collections.abc import Iterable
from typing import Any

from clearing.documents.periods import Forecast, Period
from clearing.documents.terms import Terms
from freqclear.auctions.documents import ForecastChange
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


def changed_periods(terms: Terms, changes: Iterable[ForecastChange]) -> list[Period]:
    periods = {period.id: dict(period) for period in terms.periods}
    for index, each in enumerate(changes):
        if each.id is not None and each.id not in periods:
            raise Problem.at(f"periods[{index}].id", f"the auction has no period {each.id!r}")
        figures = each.model_dump(exclude={"id"}, exclude_none=True)
        for period in periods.values() if each.id is None else [periods[each.id]]:
            for name, new in figures.items():
                period[name] = period[name] | new if isinstance(new, dict) else new
    return [validate(Period, period) for period in periods.values()]
