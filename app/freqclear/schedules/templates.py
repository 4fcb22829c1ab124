"""The terms that each of a schedule's auctions starts with."""

import datetime as dt
from collections.abc import Iterable, Iterator
from math import ceil
from typing import Annotated, Any, Self

from pydantic import Field

from clearing.documents.fields import Document, Label, Name, omitted
from clearing.documents.mistakes import Named
from clearing.documents.periods import DailyPeriods
from clearing.documents.products import AnyProduct
from clearing.documents.requirements import Requirement
from clearing.documents.terms import Grid, Rules, Terms, names_in, names_of_losses
from freqclear.auctions.documents import ForecastChange
from freqclear.auctions.forecasts import Figures, as_document, changed_periods, figures_of
from freqclear.auctions.moves import daily_periods, in_order, is_ordinary_day, renamed
from freqclear.files.validation import validate
from freqclear.problems import Problem

ANY_DATE = dt.date(2001, 1, 1)


class Template(Document):
    """A market's terms with no date. Its period ids are those of a day with no clock change."""

    currency: Label = ""
    """A label for the unit of money."""
    grid: Grid
    """The frequency limits."""
    rules: Rules = Field(default_factory=Rules)
    """How each day is cleared and priced."""
    products: dict[Name, AnyProduct] = Field(default_factory=dict)
    """Named services."""
    periods: DailyPeriods
    """A day with no `date` or `time_zone`. Every period gets its figures."""
    forecasts: Annotated[list[ForecastChange], Field(max_length=10_000)] = Field(
        default_factory=list
    )
    """Other figures for some periods, as `PATCH A/forecasts` takes them."""
    zones: list[Name] = omitted([])
    """Names of the places that offers and requirements may be in."""
    requirements: list[Requirement] = omitted([])
    """Volumes to buy, with the buyers' steps."""

    def names(self) -> Iterator[Named]:
        """Every name that it defines."""
        yield from names_in(self.products, self.zones, self.requirements)
        yield from names_of_losses(self.periods, "periods")
        for index, change in enumerate(self.forecasts):
            yield from names_of_losses(change, "forecasts", index)

    def ordinary_day(self) -> Terms:
        """In UTC, whose clocks never change."""
        periods = self.periods.periods_on(ANY_DATE, "UTC")
        document = {name: value for name, value in self if name in Terms.model_fields}
        plain = validate(Terms, document | {"time_zone": "UTC", "periods": periods})
        ids = {period.id for period in periods}
        for index, change in enumerate(self.forecasts):
            if change.id not in (None, *ids):
                message = f"an ordinary day has periods p1 to p{len(ids)}, and no {change.id!r}"
                raise Problem.at(f"forecasts[{index}].id", message)
        return validate(Terms, dict(plain) | {"periods": changed_periods(plain, self.forecasts)})

    def with_forecasts(self, changes: Iterable[ForecastChange]) -> Self:
        """A change with no id sets the whole day's figure, in place of any by period."""
        whole_day, own = figures_of(self.periods), own_figures(self.forecasts, self.periods)
        for change in changes:
            new = figures_of(change)
            if change.id is None:
                whole_day |= new
                own = {id: {n: x[n] for n in x if n not in new} for id, x in own.items()}
            else:
                own[change.id] = own.get(change.id, {}) | new
        day = dict(self.periods) | as_document(whole_day)
        return validate(type(self), dict(self) | {"periods": day, "forecasts": as_forecasts(own)})

    @classmethod
    def of(cls, terms: Terms) -> Self:
        """From an auction of one ordinary day."""
        day, periods = daily_periods(terms), in_order(terms)
        if day is None or not is_ordinary_day(periods):
            message = "that auction is not one day of equal periods, with no clock change"
            raise Problem.at("template", message)
        originals = {f"p{number}": each.id for number, each in enumerate(periods, 1)}
        figures = dict(zip(originals, map(figures_of, periods), strict=True))
        shared = {
            name: value
            for name, value in figures["p1"].items()
            if all(each.get(name) == value for each in figures.values())
        }
        own = {id: {n: x[n] for n in x if n not in shared} for id, x in figures.items()}
        document: dict[str, Any] = terms.model_dump(include=set(cls.model_fields))
        document["periods"] = day.model_dump() | as_document(shared)
        document["forecasts"] = as_forecasts(own)
        if "requirements" in document:
            document["requirements"] = renamed(document["requirements"], originals)
        return validate(cls, document)


def own_figures(forecasts: Iterable[ForecastChange], day: DailyPeriods) -> dict[str, Figures]:
    """What a template's forecasts give each period of the day, in place of the day's figures."""
    count = ceil(24 * 60 / day.length_minutes)
    own: dict[str, Figures] = {f"p{number}": {} for number in range(1, count + 1)}
    for change in forecasts:
        figures = figures_of(change)
        for id in list(own) if change.id is None else [change.id]:
            own.setdefault(id, {}).update(figures)
    return own


def as_forecasts(own: dict[str, Figures]) -> list[ForecastChange]:
    return [ForecastChange(id=id, **as_document(x)) for id, x in own.items() if x]
