"""The forecasts of an auction's periods, and its credible losses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any, get_args

from clearing.documents.names import name_key
from clearing.documents.periods import Forecast, Period
from clearing.documents.products import Direction
from clearing.documents.terms import Terms
from freqclear.errors import RequestError
from freqclear.files.errors import FileProblem, quoted
from freqclear.files.json_documents import validate
from freqclear.market.auction_documents import ForecastChange

Figures = dict[str, float]
"""A forecast's figures by name, such as `inertia_mws` or `losses_mw.nuclear`."""


def flatten_forecast(forecast: Forecast | ForecastChange) -> Figures:
    figures: Figures = {}
    for name in Forecast.model_fields:
        if isinstance(value := getattr(forecast, name), dict):
            figures |= {f"{name}.{loss}": size_mw for loss, size_mw in value.items()}
        elif value is not None:
            figures[name] = value
    return figures


def unflatten_forecast(figures: Figures) -> dict[str, Any]:
    """The JSON fields of a forecast that has these figures."""
    document: dict[str, Any] = {"losses_mw": {}}
    for name, value in figures.items():
        field, _, loss = name.partition(".")
        document[field] = document.get(field, {}) | {loss: value} if loss else value
    return document


def find_unknown_periods(terms: Terms, document: object) -> Iterator[FileProblem]:
    """Each change that names no period of the auction, in JSON that need not be valid."""
    changes = document.get("periods") if isinstance(document, dict) else None
    known = {period.id for period in terms.periods}
    for index, each in enumerate(changes if isinstance(changes, list) else ()):
        id = each.get("id") if isinstance(each, dict) else None
        if isinstance(id, str) and id not in known:
            message = f"the auction has no period {quoted(id)}"
            yield FileProblem(None, None, message, f"periods[{index}].id")


def apply_forecast_changes(terms: Terms, changes: Sequence[ForecastChange]) -> list[Period]:
    """The auction's periods after these changes, which are applied in order."""
    if unknown := list(find_unknown_periods(terms, {"periods": [{"id": x.id} for x in changes]})):
        raise RequestError.listing(unknown)
    periods = {period.id: dict(period) for period in terms.periods}
    for each in changes:
        figures = each.model_dump(exclude={"id"}, exclude_none=True)
        for period in periods.values() if each.id is None else [periods[each.id]]:
            for name, new in figures.items():
                period[name] = period[name] | new if isinstance(new, dict) else new
    return [validate(Period, period) for period in periods.values()]


@dataclass
class CredibleLoss:
    """One named loss of generation or demand, across an auction's periods."""

    name: str
    direction: Direction
    sizes_mw: list[float] = field(default_factory=list)
    """Its size in each period that has it."""
    periods_as_largest: int = 0


def list_losses(periods: Sequence[Period]) -> list[CredibleLoss]:
    losses: dict[tuple[str, Direction], CredibleLoss] = {}
    for direction in get_args(Direction):
        for period in periods:
            sizes_mw = period.losses_met_by(direction)
            largest_mw = max(sizes_mw.values(), default=0)
            for name, size_mw in sizes_mw.items():
                loss = losses.setdefault((name, direction), CredibleLoss(name, direction))
                loss.sizes_mw.append(size_mw)
                loss.periods_as_largest += size_mw == largest_mw > 0
    return list(losses.values())


def warn_of_new_losses(before: Sequence[Period], after: Sequence[Period]) -> Iterator[str]:
    """A warning for each loss that no period had before.

    Losses are merged by name, so a misspelt one is a new loss, and may become the one to secure.
    """
    known = {loss.name for loss in list_losses(before)}
    keys = {name_key(name): name for name in sorted(known)}
    for loss in list_losses(after):
        if loss.name in known:
            continue
        warning = f"no period had a loss named {loss.name!r}. It is {max(loss.sizes_mw):,.10g} MW"
        if count := loss.periods_as_largest:
            warning += f", and so the largest in {count:,} period{'s' * (count > 1)}"
        if similar := get_close_matches(name_key(loss.name), keys, n=1):
            warning += f". Did you mean {keys[similar[0]]!r}?"
        yield warning
