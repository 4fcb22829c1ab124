"""The terms that each of a schedule's auctions starts with."""

import datetime as dt
from typing import Annotated, Any, Self

from pydantic import Field

from clearing.documents.fields import Document, Label, Name, omitted
from clearing.documents.periods import DailyPeriods, Forecast
from clearing.documents.products import AnyProduct
from clearing.documents.requirements import Requirement
from clearing.documents.terms import Grid, Rules, Terms
from freqclear.auctions.documents import ForecastChange
from freqclear.auctions.forecasts import changed_periods
from freqclear.auctions.moves import daily_periods, in_order, is_ordinary_day, renamed
from freqclear.files.validation import validate
from freqclear.problems import Problem

_ANY_DATE = dt.date(2001, 1, 1)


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

    def ordinary_day(self) -> Terms:
        """In UTC, whose clocks never change."""
        periods = self.periods.periods_on(_ANY_DATE, "UTC")
        document = {name: value for name, value in self if name in Terms.model_fields}
        plain = validate(Terms, document | {"time_zone": "UTC", "periods": periods})
        ids = {period.id for period in periods}
        for index, change in enumerate(self.forecasts):
            if change.id not in (None, *ids):
                message = f"an ordinary day has periods p1 to p{len(ids)}, and no {change.id!r}"
                raise Problem.at(f"forecasts[{index}].id", message)
        return validate(Terms, dict(plain) | {"periods": changed_periods(plain, self.forecasts)})

    @classmethod
    def of(cls, terms: Terms) -> Self:
        """From an auction of one ordinary day."""
        day, periods = daily_periods(terms), in_order(terms)
        if day is None or not is_ordinary_day(periods):
            message = "that auction is not one day of equal periods, with no clock change"
            raise Problem.at("template", message)
        originals = {f"p{number}": each.id for number, each in enumerate(periods, 1)}
        figures = [each.model_dump(include=set(Forecast.model_fields)) for each in periods]
        shared = {n: x for n, x in figures[0].items() if all(x == f.get(n) for f in figures)}
        own = [{n: x for n, x in each.items() if n not in shared} for each in figures]
        document: dict[str, Any] = terms.model_dump(include=set(cls.model_fields))
        document["periods"] = day.model_dump() | shared
        document["forecasts"] = [{"id": id} | x for id, x in zip(originals, own, strict=True) if x]
        if "requirements" in document:
            document["requirements"] = renamed(document["requirements"], originals)
        return validate(cls, document)
