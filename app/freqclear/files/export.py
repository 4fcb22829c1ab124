"""Results as CSV and xlsx, in which users' text stays text."""

import csv
import io
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from typing import Literal

from pydantic import BaseModel

from clearing.documents.offers import Offer
from clearing.documents.result import (
    Award,
    MakeWhole,
    PeriodPrices,
    PublicSecurity,
    RequirementOutcome,
    Rise,
)
from clearing.documents.service_offers import ServiceOffer
from clearing.report.tables import ADVICE_COLUMNS, Cell, Table, award_row, make_whole_row
from clearing.settlement.statements import (
    ZERO_MONEY,
    ProviderTotal,
    Settlement,
    Statement,
    StatementLine,
    all_statements,
)
from freqclear.files.columns import fields_of, union_members
from freqclear.files.errors import FileError

Format = Literal["csv", "xlsx"]
Rows = Iterable[list[Cell]]

MEDIA_TYPES: dict[str, str] = {
    "csv": "text/csv; charset=utf-8",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}

# Also after a separator: Excel splits a file at ; in some locales, whatever the quotes.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@])")
_NEEDS_XML_ESCAPE = re.compile("_(?=x[0-9A-Fa-f]{4}_)|[\0-\x08\x0b-\x1f\ufffe\uffff]")
_TIMES = "start", "end"
# Programs read the released columns by position, so these go after them all.
_ADDED_LAST = *_TIMES, "zone", "level_mwh", "auction"
_MOST_XLSX_ROWS = 1_048_575


def stacked(tables: Sequence[Table], about: tuple[str, ...]) -> Table:
    """One under the other. A column that the first lacks goes at the end."""
    columns = list(dict.fromkeys(column for table in tables for column in table.columns))
    rows = [
        [cells.get(column) for column in columns]
        for table in tables
        for cells in (dict(zip(table.columns, row, strict=True)) for row in table.rows)
    ]
    return Table(tables[0].name, columns, rows, about)


def _table_of(
    name: str, model: type[BaseModel], rows: Iterable[BaseModel], but: Sequence[str] = ()
) -> Table:
    """A field that documents leave out while it is empty has a column only if a row fills it."""
    listed = list(rows)
    columns = [
        column
        for column, field in model.model_fields.items()
        if column not in but
        and (not field.exclude_if or any(getattr(row, column) is not None for row in listed))
    ]
    columns.sort(key=lambda name: _ADDED_LAST.index(name) if name in _ADDED_LAST else -1)
    cells = [[_cell(getattr(row, column)) for column in columns] for row in listed]
    return Table(name, columns, cells)


def awards_table(
    awards: Sequence[Award], make_whole: Sequence[MakeWhole], amounts: Mapping[Hashable, Decimal]
) -> Table:
    """The awards, and then a row for each make-whole amount.

    `amounts` are from `amounts_in_cents`. As the column `amount`, they add up to the statements.
    """
    table = _table_of("awards", Award, awards, but=("offered_price", "advice"))
    owed = [list(map(make_whole_row(vars(each)).get, table.columns)) for each in make_whole]
    keys = *map(_identity, awards), *map(_identity, make_whole)
    cents = ([amounts.get(key, ZERO_MONEY)] for key in keys)
    table = replace(table, rows=table.rows + owed).extended(["amount"], cents)
    more = ["offered_price", *ADVICE_COLUMNS]
    rows = [*(award_row(vars(each)) for each in awards), *({} for _ in make_whole)]
    return table.extended(more, (list(map(row.get, more)) for row in rows))


def amounts_in_cents(
    awards: Iterable[Award], make_whole: Sequence[MakeWhole]
) -> dict[Hashable, Decimal]:
    """What each row is paid in its provider's statement. Give all that those providers won."""
    won = [row for row in awards if row.volume]
    in_order: list[Award | MakeWhole] = [*won, *make_whole]
    in_order.sort(key=lambda row: row.provider)
    lines = (line for each in all_statements(won, make_whole) for line in each.lines)
    return {_identity(row): line.amount for row, line in zip(in_order, lines, strict=True)}


def _identity(row: Award | MakeWhole) -> Hashable:
    if isinstance(row, MakeWhole):
        return row.provider, row.offer
    good = row.kind, row.product, row.delay_s, row.delivery_time_s
    return row.provider, row.offer, row.period, good


def outcomes_table(outcomes: Iterable[RequirementOutcome]) -> Table:
    return _table_of("requirement-outcomes", RequirementOutcome, outcomes)


def prices_table(prices: Iterable[PeriodPrices], *, with_times: bool = True) -> Table:
    """One row for each price. `name` is that of the loss or the product."""
    columns = ["period", "kind", "name", "delay_s", "delivery_time_s", "price"]
    pairs = [(each, row) for each in prices for row in _prices(each)]
    table = Table("prices", columns, [[each.period, *row] for each, (_, row) in pairs])
    if with_times:
        table = table.extended(_TIMES, (_times(each) for each, _ in pairs))
    zones = [[zone] for _, (zone, _) in pairs]
    return table.extended(["zone"], zones) if any(zone for (zone,) in zones) else table


def _prices(prices: PeriodPrices) -> Iterator[tuple[str | None, list[Cell]]]:
    """Each with its zone, if it is for one."""
    for kind, price in prices:
        if isinstance(price, float):
            yield None, [kind, None, None, None, price]
    for name, price in prices.loss_reduction.items():
        yield None, ["loss_reduction", name, None, None, price]
    for shape in prices.response:
        yield None, ["response", None, shape.delay_s, shape.delivery_time_s, shape.price]
    for name, price in prices.products.items():
        yield None, ["product", name, None, None, price]
    for zone, local in prices.zones.items():
        yield zone, ["inertia", None, None, None, local.inertia]
        for name, price in local.products.items():
            yield zone, ["product", name, None, None, price]


def security_table(security: Sequence[PublicSecurity], outcomes: Mapping[str, str]) -> Table:
    """Only what is public. The `rise.` columns are empty where no demand can be lost."""
    last = "shortfall_requirements"
    of_fall = [name for name in PublicSecurity.model_fields if name not in ("rise", last, *_TIMES)]
    of_rise = [name for name in Rise.model_fields if name != last]
    rows = [
        [_cell(getattr(row, name)) for name in of_fall]
        + [_cell(getattr(row.rise, name)) if row.rise else None for name in of_rise]
        for row in security
    ]
    table = Table("security", of_fall + [f"rise.{name}" for name in of_rise], rows)
    more = ([*_times(row), outcomes[row.period]] for row in security)
    limits = ([_cell(getattr(x, last, None)) for x in (row, row.rise)] for row in security)
    return table.extended([*_TIMES, "outcome"], more).extended([last, f"rise.{last}"], limits)


def _times(row: PeriodPrices | PublicSecurity) -> list[Cell]:
    return [_cell(row.start), _cell(row.end)]


def _cell(value: Cell | bool | datetime | list[str]) -> Cell:
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, bool):
        return "true" if value else "false"
    return ", ".join(value) if isinstance(value, list) else value


def statement_table(statement: Statement) -> Table:
    """Only the lines, so that the sum of `amount` is the total."""
    model = type(statement.lines[0]) if statement.lines else StatementLine
    lines = _table_of("statement", model, statement.lines)
    rows: list[list[Cell]] = [[statement.provider, *row] for row in lines.rows]
    return Table(lines.name, ["provider", *lines.columns], rows)


def settlement_table(settlement: Settlement) -> Table:
    return _table_of("settlement", ProviderTotal, settlement.providers)


def template_table() -> Table:
    """The columns of an auction's offers. The examples have no volume, in case they are left in."""
    models = [model for model in union_members(Offer) if issubclass(model, ServiceOffer)]
    first = ["id", "provider", "kind", "price", "max_mw", "min_mw", "delay_s", "delivery_time_s"]
    columns = list(dict.fromkeys(first + [field.name for field in fields_of(*models)]))
    columns.sort(key={*_ADDED_LAST, "together"}.__contains__)
    examples: list[dict[str, Cell]] = [
        {"kind": "response", "price": 12.5, "max_mw": 0, "delay_s": 0.5, "delivery_time_s": 0.5},
        {"kind": "inertia", "price": 0.25, "max_mws": 0},
    ]
    named = [{"id": f"example-{example['kind']}", **example} for example in examples]
    return Table("offers", columns, [[row.get(column) for column in columns] for row in named])


def render_table(table: Table, form: Format, pace: Callable[[Rows], Rows] = iter) -> bytes:
    """The rows pass through `pace`, which may raise to stop the work."""
    rows = pace(table.with_header())
    return _xlsx(table, rows) if form == "xlsx" else _csv(rows)


def _csv(rows: Rows) -> bytes:
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerows(
        [_FORMULA_START.sub(r"\1'", value) if isinstance(value, str) else value for value in row]
        for row in rows
    )
    text = out.getvalue()
    # Excel needs the mark to see UTF-8. Scripts are better off without it.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _xlsx(table: Table, rows: Rows) -> bytes:
    from openpyxl import Workbook  # slow to import
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    if len(table.rows) > _MOST_XLSX_ROWS:
        raise FileError.of(f"{len(table.rows):,} rows are too many for an xlsx sheet; ask for CSV")
    workbook = Workbook(write_only=True)
    sheet = workbook.create_sheet(table.name)
    sheet.freeze_panes = "A2"
    for number, column in enumerate(table.columns, start=1):
        sheet.column_dimensions[get_column_letter(number)].width = max(16, len(column) + 2)

    def cell(value: Cell) -> object:
        if isinstance(value, Decimal):
            money = WriteOnlyCell(sheet, float(value))
            money.number_format = "#,##0.00"
            return money
        if not isinstance(value, str):
            return value
        value = _NEEDS_XML_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", value)
        if not value.startswith(("=", "#")):
            return value
        text = WriteOnlyCell(sheet, value)
        text.data_type = "s"  # openpyxl took it for a formula or an error
        return text

    out = io.BytesIO()
    try:
        for row in rows:
            sheet.append(list(map(cell, row)))
    finally:
        workbook.save(out)  # Only this deletes openpyxl's temporary file.
    return out.getvalue()
