"""The tables of a result: their columns and their rows."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

from clearing.documents.energy_offers import PER_UNIT_FIELDS
from clearing.documents.result import Advice, Award

# MERGED: Rows of documents as flat columns, whose dots lead into nested fields as they do in files.
# MERGED:
# MERGED: These take plain dicts, so they serve a `Result` and the service's replies alike.

Row = dict[str, Any]

WHEN = ("period", "start", "end")
ADVICE_COLUMNS = [f"advice.{name}" for name in Advice.model_fields]
# They serve to price other shapes and to check the rounding, and would bury the prices.
_NOT_PRICES = {"response_values", "step_prices", "unrounded"}
_BY_SHAPE = {"response", "rise_response"}


def flatten(document: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Its values by column, such as `available_mw.p1` and `response.2.max_mw`."""
    for name, value in document.items():
        first = value[0] if isinstance(value, list) and value else None
        # Whole numbers in any other list are ids.
        if isinstance(first, Mapping | float) or (name in PER_UNIT_FIELDS and first is not None):
            value = {str(number): each for number, each in enumerate(value, start=1)}
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def flat_row(document: Mapping[str, Any]) -> Row:
    return dict(flatten(document))


def price_row(prices: Mapping[str, Any]) -> Row:
    """A column for each price of one period."""
    kept = {name: x for name, x in prices.items() if name not in _NOT_PRICES and x is not None}
    return flat_row(kept | {"response": {_shape(x): x["price"] for x in prices["response"]}})


def security_row(security: Mapping[str, Any]) -> Row:
    return flat_row({name: x for name, x in security.items() if name not in _BY_SHAPE})


def commitment_row(commitment: Mapping[str, Any]) -> Row:
    """Its lists of idle times and of units stay whole, each in one cell."""
    return dict(commitment)


def award_columns() -> list[str]:
    return [*(name for name in Award.model_fields if name != "advice"), *ADVICE_COLUMNS]


def award_row(award: Mapping[str, Any]) -> Row:
    """Its advice has a column for each change."""
    row = dict(award)
    advice = dict(row.pop("advice", None) or ())
    return row | {f"advice.{name}": change for name, change in advice.items()}


def make_whole_row(owed: Mapping[str, Any]) -> Row:
    """A make-whole amount as a row among the awards, so that `payment` adds up to what is paid.

    It is for all of an offer's periods together, so it has no period, volume or price.
    """
    return {
        "provider": owed["provider"],
        "offer": owed["offer"],
        "kind": "make_whole",
        "payment": owed["amount"],
        "explanation": "What its payments fall short of its offered cost, over all of its periods.",
    }


def has_make_whole_rows(filters: Mapping[str, Any]) -> bool:
    """Whether a list of awards with these filters has them. They belong to no period or kind."""
    return not (filters.get("period") or filters.get("kind") or filters.get("won") is False)


def volume_rows(periods: Iterable[Mapping[str, Any]], awards: Iterable[Row]) -> list[Row]:
    """For each of the periods, the total that was won of each good, under its price's name."""
    totals: dict[str, dict[str, float]] = defaultdict(dict)
    for award in awards:
        of_good = totals[_good(award)]
        of_good[award["period"]] = of_good.get(award["period"], 0.0) + award["volume"]
    return [
        {name: period.get(name) for name in WHEN}
        | {good: totals[good].get(period["period"], 0.0) for good in sorted(totals)}
        for period in periods
    ]


def _good(award: Row) -> str:
    if award["kind"] != "response":
        return str(award["kind"])
    return f"products.{award['product']}" if award.get("product") else f"response.{_shape(award)}"


def _shape(response: Mapping[str, Any]) -> str:
    """The delay and the length of the ramp, with every digit so that no two share a name."""
    times_s = response["delay_s"], response["delivery_time_s"]
    return "+".join(repr(float(each)).removesuffix(".0") for each in times_s)


Cell = str | float | Decimal | None

_LONGEST_SLUG = 50


def _slug(text: str) -> str:
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return "-".join(re.findall("[A-Za-z0-9]+", plain))[:_LONGEST_SLUG]


@dataclass(frozen=True)
class Table:
    name: str
    columns: list[str]
    rows: list[list[Cell]]
    about: tuple[str, ...] = ()
    """What its file's name adds, such as the auction and the date."""

    @property
    def file_stem(self) -> str:
        """Only letters, digits, - and _, so that it is safe in a header and on any disk."""
        return "_".join(filter(None, map(_slug, (self.name, *self.about))))

    def extended(self, columns: Sequence[str], cells: Iterable[Sequence[Cell]]) -> "Table":
        """With more columns at its end. In any that it has already, only empty cells are filled."""
        names = list(dict.fromkeys([*self.columns, *columns]))
        places, blank = list(map(names.index, columns)), [None] * (len(names) - len(self.columns))
        rows = [[*row, *blank] for row in self.rows]
        for row, more in zip(rows, cells, strict=True):
            for at, cell in zip(places, more, strict=True):
                row[at] = cell if row[at] is None else row[at]
        return replace(self, columns=names, rows=rows)

    def with_header(self) -> list[list[Cell]]:
        return [[*self.columns], *self.rows]
