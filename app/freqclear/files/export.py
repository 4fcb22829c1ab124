"""Tables as CSV and xlsx files, in which users' text stays text and is never run as a formula."""

import csv
import io
import re
from collections.abc import Callable, Iterable
from datetime import datetime
from decimal import Decimal
from functools import cache
from typing import Any, Literal

from pydantic_core import to_json

from clearing.documents.offers import Offer
from clearing.documents.service_offers import ServiceOffer
from clearing.report.tables import Cell, Row, Table
from freqclear.files.columns import fields_of, union_members
from freqclear.files.errors import FileError

Format = Literal["csv", "xlsx"]
_Rows = Iterable[list[Cell]]

MEDIA_TYPES: dict[str, str] = {
    "csv": "text/csv; charset=utf-8",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}

# A formula can also start after a separator: Excel splits at ; in some locales, despite quotes.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@])")
_NEEDS_XML_ESCAPE = re.compile("_(?=x[0-9A-Fa-f]{4}_)|[\0-\x08\x0b-\x1f\ufffe\uffff]")
_MOST_XLSX_ROWS = 1_048_575


def render_table(table: Table, form: Format, pace: Callable[[_Rows], _Rows] = iter) -> bytes:
    """Return the file's bytes. The rows pass through `pace`, which may raise to stop the work."""
    rows = pace([[*table.columns], *table.rows])
    return _render_xlsx(table, rows) if form == "xlsx" else _render_csv(rows)


def _as_text(cell: bool | datetime | list[Any]) -> str:
    """Spell out a cell that is neither text nor a number. A list of documents is JSON."""
    if isinstance(cell, datetime):
        return cell.isoformat()
    if isinstance(cell, list) and all(isinstance(each, str) for each in cell):
        return ", ".join(cell)
    return to_json(cell).decode()


def _render_csv(rows: _Rows) -> bytes:
    @cache  # Most text, such as a period's id, is repeated on many rows.
    def escape(text: str) -> str:
        return _FORMULA_START.sub(r"\1'", text)

    def convert(cell: Cell) -> Cell:
        if isinstance(cell, str):
            return escape(cell)
        return escape(_as_text(cell)) if isinstance(cell, (bool, datetime, list)) else cell

    out = io.StringIO()
    csv.writer(out).writerows([x if x is None else convert(x) for x in row] for row in rows)
    text = out.getvalue()
    # Excel needs the byte order mark to recognise UTF-8. Scripts are better off without it.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _render_xlsx(table: Table, rows: _Rows) -> bytes:
    from openpyxl import Workbook  # It is slow to import.
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    if len(table.rows) > _MOST_XLSX_ROWS:
        raise FileError.of(f"{len(table.rows):,} rows are too many for an xlsx sheet; ask for CSV")
    workbook = Workbook(write_only=True)
    sheet = workbook.create_sheet(table.name)
    sheet.freeze_panes = "A2"
    for number, column in enumerate(table.columns, start=1):
        sheet.column_dimensions[get_column_letter(number)].width = max(16, len(column) + 2)

    @cache
    def escape(text: str) -> str:
        return _NEEDS_XML_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", text)

    def convert(value: Cell) -> object:
        if isinstance(value, Decimal):
            money = WriteOnlyCell(sheet, float(value))
            money.number_format = "#,##0.00"
            return money
        if isinstance(value, (bool, datetime, list)):
            value = _as_text(value)
        if not isinstance(value, str):
            return value
        value = escape(value)
        if not value.startswith(("=", "#")):
            return value
        text = WriteOnlyCell(sheet, value)
        text.data_type = "s"  # openpyxl took it for a formula or an error.
        return text

    out = io.BytesIO()
    try:
        for row in rows:
            sheet.append([x if x is None else convert(x) for x in row])
    finally:
        workbook.save(out)  # Only this deletes openpyxl's temporary file.
    return out.getvalue()


def template_table() -> Table:
    """Return a sheet of offers to fill in. Its examples have no volume, in case they are left."""
    models = [model for model in union_members(Offer) if issubclass(model, ServiceOffer)]
    first = ["id", "provider", "kind", "price", "max_mw", "min_mw", "delay_s", "delivery_time_s"]
    columns = list(dict.fromkeys(first + [field.name for field in fields_of(*models)]))
    examples: list[Row] = [
        {"kind": "response", "price": 12.5, "max_mw": 0, "delay_s": 0.5, "delivery_time_s": 0.5},
        {"kind": "inertia", "price": 0.25, "max_mws": 0},
    ]
    named = ({"id": f"example-{example['kind']}", **example} for example in examples)
    return Table.with_columns("offers", columns, named)
