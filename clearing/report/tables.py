"""The tables of a result: their columns and their rows.

A table in `RESULT_TABLES` is given by `Result.table`, by `freqclear export` and as a download. If
it has `headings`, the terminal and the console show it too. Columns come from the fields of the
documents, so a new field needs no change here.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple, get_args

from pydantic import BaseModel

from clearing.documents.energy_offers import PER_UNIT_FIELDS
from clearing.documents.products import GoodKind, ResponseTimes
from clearing.documents.result import (
    Award,
    AwardList,
    MakeWhole,
    PeriodPrices,
    PublicSecurity,
    Result,
)
from clearing.report.labels import code_label, ramp_label
from clearing.report.security import security_outcomes
from clearing.settlement.statements import (
    ZERO_MONEY,
    ProviderTotal,
    Settlement,
    Statement,
    StatementLine,
    all_statements,
)

Cell = str | float | Decimal | datetime | list[Any] | None
Row = dict[str, Any]
"""One row's cells by column name. Dots in a name lead into nested fields, as they do in files."""

PERIOD_COLUMNS = "period", "start", "end"
_LONGEST_SLUG = 50
# These tell an award from every other of its result.
_PAYMENT_FIELDS = "provider", "offer", "period", "kind", "product", "delay_s", "delivery_time_s"


@dataclass(frozen=True)
class Table:
    """Named columns and rows of cells, ready for any renderer."""

    name: str
    columns: list[str]
    rows: list[list[Cell]]
    about: tuple[str, ...] = ()
    """More parts for its file's name, such as the auction and the date."""

    @classmethod
    def with_columns(cls, name: str, columns: Sequence[str], rows: Iterable[Row]) -> "Table":
        """Take exactly these columns from the rows. A cell that a row lacks is empty."""
        return cls(name, list(columns), [list(map(row.get, columns)) for row in rows])

    @classmethod
    def from_rows(cls, name: str, rows: Iterable[Row], first: Iterable[str] = ()) -> "Table":
        """Take the columns in `first`, and then every other column that any row has."""
        rows = list(rows)
        columns = dict.fromkeys(first) | dict.fromkeys(column for row in rows for column in row)
        return cls.with_columns(name, list(columns), rows)

    @property
    def file_stem(self) -> str:
        """A name of only letters, digits, - and _, which is safe in a header and on any disk."""
        return "_".join(filter(None, map(_slug, (self.name, *self.about))))

    def extended(self, columns: Sequence[str], cells: Iterable[Sequence[Cell]]) -> "Table":
        """Add columns at the end. In a column that is already there, fill only the empty cells."""
        names = list(dict.fromkeys([*self.columns, *columns]))
        places, blank = list(map(names.index, columns)), [None] * (len(names) - len(self.columns))
        rows = [[*row, *blank] for row in self.rows]
        for row, more in zip(rows, cells, strict=True):
            for place, cell in zip(places, more, strict=True):
                if row[place] is None:
                    row[place] = cell
        return replace(self, columns=names, rows=rows)


def _slug(text: str) -> str:
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return "-".join(re.findall("[A-Za-z0-9]+", plain))[:_LONGEST_SLUG]


class Heading(NamedTuple):
    """How a column is shown to people, in the terminal and on the console's pages."""

    label: str
    unit: str = ""
    is_money: bool = False
    hides_zero: bool = False


@dataclass(frozen=True)
class TableDefinition:
    """One table of a result.

    Attributes:
        name: Its name in a file's name and on a worksheet.
        parts: The lists of a `Result` that it reads. The service loads only these, as the caller
            may see them, so a table cannot show a sealed figure.
        columns: Its columns, which are the same for every result.
        rows: Gives its rows.
        title: Its title for people.
        headings: The columns that people are shown, in order.
        derived: More columns for files, each with the function that gives its cells. They need
            more of the result than a reply lists, so pandas tables do not have them.
        rows_by_period: Gives the same figures with a row for each period and a column for each
            good, which is the layout that pandas gets.
    """

    name: str
    parts: tuple[str, ...]
    columns: Sequence[str]
    rows: Callable[[Result], Iterable[Row]]
    title: str = ""
    headings: Mapping[str, Heading] = field(default_factory=dict)
    derived: Mapping[str, Callable[[Result], Sequence[Cell]]] = field(default_factory=dict)
    rows_by_period: Callable[[Result], Iterable[Row]] | None = None

    def file_table(self, result: Result, **derived: Sequence[Cell]) -> Table:
        """Lay it out for CSV or xlsx. With only part of a result, pass the `derived` cells."""
        table = Table.with_columns(self.name, self.columns, self.rows(result))
        for column, derive in self.derived.items():
            table.columns.append(column)
            cells = derived[column] if column in derived else derive(result)
            for row, cell in zip(table.rows, cells, strict=True):
                row.append(cell)
        return table

    def frame_table(self, result: Result) -> Table:
        """Lay it out for pandas."""
        if self.rows_by_period:
            return Table.from_rows(self.name, self.rows_by_period(result), PERIOD_COLUMNS)
        return Table.with_columns(self.name, self.columns, self.rows(result))


# Documents as rows


def part_model(part: str) -> type[BaseModel]:
    """Return the document that one of a result's lists holds, such as `Award` for `awards`."""
    listed = Result.model_fields[part].annotation
    model: type[BaseModel] = Award if listed is AwardList else get_args(listed)[0]
    return model


def partial_result(**parts: Any) -> Result:
    """Return a result with only some of its lists, which is enough for a table that reads those."""
    return Result.model_construct(**parts)


def _nested_models(model: type[BaseModel]) -> dict[str, type[BaseModel]]:
    """Return the fields that hold one optional document, such as an award's `advice`."""
    return {
        name: member
        for name, declared in model.model_fields.items()
        if type(None) in (members := get_args(declared.annotation))
        for member in members
        if isinstance(member, type) and issubclass(member, BaseModel)
    }


def _columns_of(model: type[BaseModel]) -> list[str]:
    """Return a column for each field, and then one for each field of a nested document."""
    nested = _nested_models(model)
    return [
        *(name for name in model.model_fields if name not in nested),
        *(f"{name}.{inner}" for name in nested for inner in nested[name].model_fields),
    ]


def _rows_of(model: type[BaseModel], documents: Iterable[BaseModel | Row]) -> Iterator[Row]:
    """Flatten documents of this model. They may be plain JSON, as the client has them."""
    nested_names = _nested_models(model)
    for document in documents:
        row = document if isinstance(document, dict) else vars(document)
        for name in nested_names:
            if nested := row.get(name):
                fields = nested if isinstance(nested, dict) else vars(nested)
                row = row | {f"{name}.{inner}": value for inner, value in fields.items()}
        yield row


def define_part_table(part: str, name: str | None = None, **more: Any) -> TableDefinition:
    """Define a table with a row for each document in one of a result's lists."""
    model = part_model(part)

    def rows(result: Result) -> Iterator[Row]:
        return _rows_of(model, getattr(result, part))

    return TableDefinition(name or part, (part,), _columns_of(model), rows, **more)


def flatten(document: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield any document's values by column, such as `available_mw.p1` and `response.2.max_mw`."""
    for name, value in document.items():
        first = value[0] if isinstance(value, list) and value else None
        # Whole numbers in any other list are ids.
        if isinstance(first, Mapping | float) or (name in PER_UNIT_FIELDS and first is not None):
            value = {str(number): each for number, each in enumerate(value, start=1)}
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


# Awards


def _award_rows(result: Result) -> Iterator[Row]:
    """Yield the awards and then the make-whole amounts, so that `payment` sums to what is paid."""
    awards = result.awards  # The client has plain JSON here.
    yield from _rows_of(Award, awards.rows() if isinstance(awards, AwardList) else awards)
    for owed in _rows_of(MakeWhole, result.make_whole):
        yield {
            "provider": owed["provider"],
            "offer": owed["offer"],
            "kind": "make_whole",
            "payment": owed["amount"],
            "explanation": "What its payments fall short of its offered cost, "
            "over all of its periods.",
        }


def has_make_whole_rows(filters: Mapping[str, Any]) -> bool:
    """Whether awards with these filters list make-whole amounts, which have no period or kind."""
    return not (filters.get("period") or filters.get("kind") or filters.get("won") is False)


def statement_amounts(listed: Result, whole: Result | None = None) -> list[Cell]:
    """Return what each row of the awards table is paid in its provider's statement, in cents.

    A provider's total is rounded once, so a row's cents depend on all of its winning rows. If
    `listed` has only some of those, `whole` must have them all.
    """
    whole = whole or listed
    winners = AwardList.of(whole.awards).winners()
    paid: list[Award | MakeWhole] = [*winners, *whole.make_whole]
    paid.sort(key=lambda row: row.provider)
    lines = (line for each in all_statements(winners, whole.make_whole) for line in each.lines)
    amounts = {_payment_key(row): line.amount for row, line in zip(paid, lines, strict=True)}
    columns = AwardList.of(listed.awards).columns
    of_awards = zip(*(columns[name] for name in _PAYMENT_FIELDS), strict=True)
    keys = *of_awards, *map(_payment_key, listed.make_whole)
    return [amounts.get(key, ZERO_MONEY) for key in keys]


def _payment_key(row: Award | MakeWhole) -> Hashable:
    if isinstance(row, MakeWhole):
        return row.provider, row.offer
    return tuple(getattr(row, name) for name in _PAYMENT_FIELDS)


# Prices and volumes, which have a figure for each good in each period


class GoodKey(NamedTuple):
    """The good that a price or a volume is for. Its fields are columns in files."""

    kind: str
    name: str | None = None
    """Of the product or the loss."""
    delay_s: float | None = None
    delivery_time_s: float | None = None
    zone: str | None = None

    @property
    def column(self) -> str:
        """Its column in pandas, such as `zones.north.products.fast` or `response.0.5+2`."""
        column = "products" if self.kind == "product" else self.kind
        if self.name is not None:
            column += f".{self.name}"
        elif self.delay_s is not None and self.delivery_time_s is not None:
            # The times keep every digit, so that no two ramps share a column.
            times_s = float(self.delay_s), float(self.delivery_time_s)
            column += "." + "+".join(repr(each).removesuffix(".0") for each in times_s)
        return column if self.zone is None else f"zones.{self.zone}.{column}"


def list_prices(prices: PeriodPrices) -> Iterator[tuple[GoodKey, float]]:
    """Yield every price of one period. The duals and the unrounded prices are left out."""
    for kind, price in vars(prices).items():
        if isinstance(price, float):
            yield GoodKey(kind), price
    for name, price in prices.loss_reduction.items():
        yield GoodKey("loss_reduction", name), price
    for ramp in prices.response:
        yield GoodKey("response", None, ramp.delay_s, ramp.delivery_time_s), ramp.price
    for name, price in prices.products.items():
        yield GoodKey("product", name), price
    for zone, local in prices.zones.items():
        yield GoodKey("inertia", zone=zone), local.inertia
        for name, price in local.products.items():
            yield GoodKey("product", name, zone=zone), price


class AwardGroup(NamedTuple):
    """Awards whose volumes are added up: those of one kind, and of one product, ramp or offer."""

    kind: GoodKind
    name: str = ""
    times: ResponseTimes | None = None

    @property
    def label(self) -> str:
        return ramp_label(*self.times) if self.times else self.name or code_label(self.kind)


Volumes = Mapping[AwardGroup, Mapping[str, float]]
"""Each group's total in MW or MW.s, by period id."""


def award_group(award: Mapping[str, Any], *, name_provider: bool = True) -> AwardGroup:
    """Group response by its product or its ramp, and energy by its offer."""
    if award["kind"] == "energy":
        provider = f" ({award['provider']})" if name_provider else ""
        return AwardGroup("energy", award["offer"] + provider)
    if award["kind"] != "response":
        return AwardGroup(award["kind"])
    if product := award.get("product"):
        return AwardGroup("response", product)
    return AwardGroup("response", times=(award["delay_s"], award["delivery_time_s"]))


def sum_volumes(awards: Iterable[Award]) -> Volumes:
    volumes: dict[AwardGroup, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for award in AwardList.of(awards).rows():
        volumes[award_group(award)][award["period"]] += award["volume"]
    return volumes


PeriodFigures = Iterator[tuple[PeriodPrices, Iterable[tuple[GoodKey, float]]]]


def _price_figures(result: Result) -> PeriodFigures:
    return ((period, list_prices(period)) for period in result.prices)


def _volume_figures(result: Result) -> PeriodFigures:
    """Yield the total that was won of each good that was offered. Charging counts as negative."""
    totals: dict[GoodKey, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for group, volumes in sum_volumes(result.awards).items():
        if group.kind == "response" and group.name:
            good = GoodKey("product", group.name)
        else:
            good = GoodKey(group.kind, None, *group.times or ())
        for period_id, volume in volumes.items():
            totals[good][period_id] += volume
    goods = sorted(totals, key=lambda good: good.column)
    for period in result.prices:
        yield period, [(good, totals[good][period.period]) for good in goods]


def _define_good_table(
    name: str,
    parts: tuple[str, ...],
    figure_column: str,
    figures: Callable[[Result], PeriodFigures],
    flags: Sequence[str] = (),
) -> TableDefinition:
    """Define a table with a row for each figure in files, and a row for each period in pandas.

    `flags` are fields of a period's prices that pandas gets as well.
    """

    def rows(result: Result) -> Iterator[Row]:
        for period, listed in figures(result):
            when = {column: getattr(period, column) for column in PERIOD_COLUMNS}
            for good, figure in listed:
                yield {**when, **good._asdict(), figure_column: figure}

    def rows_by_period(result: Result) -> Iterator[Row]:
        for period, listed in figures(result):
            row = {good.column: figure for good, figure in listed}
            yield row | {column: getattr(period, column) for column in (*PERIOD_COLUMNS, *flags)}

    good_columns = ["kind", "name", "delay_s", "delivery_time_s", figure_column, "zone"]
    columns = ["period", *good_columns, "start", "end"]
    return TableDefinition(name, parts, columns, rows, rows_by_period=rows_by_period)


# The tables

PRICES = _define_good_table(
    "prices", ("prices",), "price", _price_figures, flags=("guarded", "refused_shortfall")
)
VOLUMES = _define_good_table("volumes", ("prices", "awards"), "volume", _volume_figures)
SECURITY = TableDefinition(
    "security",
    ("security",),
    # The response by shape is sealed, so it has no column. The figures of the fall and the rise
    # come first, as programs may read those by position.
    sorted(
        _columns_of(PublicSecurity),
        key=lambda column: (
            column.removeprefix("rise.") in ("start", "end", "shortfall_requirements")
        ),
    ),
    lambda result: _rows_of(PublicSecurity, result.security),
    derived={
        "outcome": lambda result: list(security_outcomes(result.security, result.awards).values())
    },
)
AWARDS = TableDefinition(
    "awards",
    ("awards", "make_whole"),
    _columns_of(Award),
    _award_rows,
    title="Awards",
    headings={
        **{name: Heading(name) for name in ("provider", "offer", "kind", "product", "zone")},
        **{name: Heading(name) for name in ("period", "volume", "price")},
        "payment": Heading("payment", is_money=True),
        "reason": Heading("reason"),
    },
    derived={"amount": statement_amounts},
)
REQUIREMENTS = define_part_table(
    "requirements",
    "requirement-outcomes",
    title="Requirements, in MW or MW.s",
    headings={
        "id": Heading("requirement"),
        "period": Heading("period"),
        "volume": Heading("volume"),
        "shortfall": Heading("shortfall", hides_zero=True),
        "price": Heading("price"),
    },
)
MAKE_WHOLE = define_part_table(
    "make_whole",
    title="Make-whole",
    headings={
        "provider": Heading("provider"),
        "offer": Heading("offer"),
        "amount": Heading("amount", is_money=True),
    },
)
CHARGES = define_part_table("charges")

RESULT_TABLES: dict[str, TableDefinition] = {
    "prices": PRICES,
    "volumes": VOLUMES,
    "security": SECURITY,
    "awards": AWARDS,
    "requirements": REQUIREMENTS,
    "commitment": define_part_table("commitment"),
    "make_whole": MAKE_WHOLE,
    "charges": CHARGES,
}


def statement_table(statement: Statement, line: type[StatementLine] = StatementLine) -> Table:
    """Return a statement's lines and no totals, so that the sum of `amount` is the total."""
    rows = (row | {"provider": statement.provider} for row in _rows_of(line, statement.lines))
    return Table.with_columns("statement", ["provider", *_columns_of(line)], rows)


def settlement_table(settlement: Settlement) -> Table:
    rows = _rows_of(ProviderTotal, settlement.providers)
    return Table.with_columns("settlement", _columns_of(ProviderTotal), rows)
