"""What the client sends: request bodies from documents, files and pandas tables."""

import csv
import inspect
import io
import sys
from collections import UserList
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from enum import Enum
from functools import wraps
from os import PathLike
from pathlib import Path
from typing import (
    TYPE_CHECKING,
    Any,
    Final,
    Literal,
    ParamSpec,
    TypeAlias,
    TypedDict,
    TypeGuard,
    TypeVar,
)

from pydantic import BaseModel
from pydantic_core import to_json

from clearing.documents.fields import int_if_whole
from clearing.report.tables import flatten
from freqclear.files.cells import escape_for_reader, nest_fields, quote_names

if TYPE_CHECKING:
    from pandas import DataFrame

Document: TypeAlias = Mapping[str, Any] | BaseModel
Documents: TypeAlias = "Sequence[Document] | DataFrame"
Source: TypeAlias = "Document | Documents | str | PathLike[str] | bytes"
"""Documents, a pandas table, or a file by its path or its bytes."""

# Only these lists may be dropped from a table when they are empty. Any other, such as `periods` or
# `zones`, would then mean all of them.
_EMPTY_BY_DEFAULT = "ladder", "cold_starts", "steps"

P = ParamSpec("P")
R = TypeVar("R")


class Unset(Enum):
    """The type of `UNSET`."""

    UNSET = "UNSET"

    def __repr__(self) -> str:
        return "UNSET"


UNSET: Final = Unset.UNSET
"""The default of a field that is left out of a request. None, in contrast, is sent as null."""


class FileOptions(TypedDict, total=False):
    """The keyword arguments that say how to read a spreadsheet or a pandas table.

    Each of `column`, `constant`, `where`, `scale`, `translate` and `ignore` may be a list.

    Attributes:
        column: `FIELD=HEADER` reads a field from this column. Columns that are no field are
            then ignored.
        constant: `FIELD=VALUE` gives the value on every row. `{row}` is the row's number, and
            `{HEADER}` a cell.
        where: `HEADER=VALUE` or `HEADER!=VALUE` reads only these rows.
        scale: `FIELD=FACTOR` multiplies by a factor such as 1000 or 1/4, in place of the file's
            unit.
        translate: `FIELD:OLD=NEW` reads one value of a field as another.
        ignore: The header of a column to leave out.
        exchange_rate: `CURRENCY=RATE`, such as `EUR=0.85`, if the file has another currency.
        sheet: The name of a workbook's sheet.
        encoding: The encoding of a CSV file, such as `cp1250`, in place of the detected one.
        hidden_rows: What to do with hidden or filtered rows, which are otherwise refused.
        hidden_columns: What to do with hidden columns, which are otherwise refused.
        formulas: Use the results that a workbook stores, though it was saved without calculating.
        decimal: The decimal mark, where the file leaves 1,234 or 1.234 in doubt.
        date_order: The order of day, month and year, where the file leaves 01/02/2027 in doubt.
        time_zone: The zone of settlement dates, and of times that state none.
        settlement_minutes: The length of a numbered settlement period, 30 by default.
        row_minutes: How long each row holds, where it gives only its start or only its end.
        gaps: Let a requirement lapse in the few periods that its rows leave out.
    """

    column: str | Sequence[str]
    constant: str | Sequence[str]
    where: str | Sequence[str]
    scale: str | Sequence[str]
    translate: str | Sequence[str]
    ignore: str | Sequence[str]
    exchange_rate: str
    sheet: str
    encoding: str
    hidden_rows: Literal["read", "skip"]
    hidden_columns: Literal["read", "skip"]
    formulas: Literal["stored"]
    decimal: Literal["point", "comma"]
    date_order: Literal["dmy", "mdy", "ymd"]
    time_zone: str
    settlement_minutes: int
    row_minutes: int
    gaps: Literal["allow"]


def takes_file_options(method: Callable[P, R]) -> Callable[P, R]:
    """Spell out a method's `**file_options` in its signature, and refuse any other keyword.

    Type checkers read `Unpack[FileOptions]`, but `help`, notebooks and Python itself do not. A
    misspelt `dry_run` would otherwise pass for an option, and the change would be stored.
    """
    declared = inspect.signature(method)
    *named, _ = declared.parameters.values()
    options = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=hint | None
        )
        for name, hint in FileOptions.__annotations__.items()
    ]
    signature = declared.replace(parameters=[*named, *options])

    @wraps(method)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        if unknown := [name for name in kwargs if name not in signature.parameters]:
            raise TypeError(
                f"{method.__name__}() got an unexpected keyword argument {unknown[0]!r}"
            )
        return method(*args, **kwargs)

    vars(checked)["__signature__"] = signature
    return checked


def given_fields(**fields: object) -> dict[str, object]:
    """Return the fields that the caller gave, including those that are None."""
    return {name: value for name, value in fields.items() if value is not UNSET}


@dataclass(frozen=True)
class Body:
    """A request's content, with any file options that the service needs to read it."""

    content: bytes
    media_type: str
    options: Mapping[str, Any] = field(default_factory=dict)


def encode_body(source: Source, list_name: str | None = None) -> Body:
    """Encode a source. A table goes as CSV, so that it may hold whatever a spreadsheet may.

    `list_name` is the field under which the route takes its documents, if it has one.
    """
    if isinstance(source, str | PathLike):
        source = Path(source).read_bytes()
    if isinstance(source, bytes):
        return Body(source, "application/octet-stream")
    if _is_table(source) and not source.empty:
        return Body(_to_csv(source), "text/csv", {"decimal": "point"})
    is_one = isinstance(source, Mapping | BaseModel) and list_name not in dict(source)
    documents = [source] if is_one else source
    is_bare = list_name and not isinstance(documents, Mapping | BaseModel)
    return encode_json({list_name: documents} if is_bare else documents)


def encode_readings(source: "str | PathLike[str] | bytes | DataFrame") -> Body:
    """Encode readings. A table has too many rows for `_to_csv`, and no text to escape."""
    if not _is_table(source):
        return encode_body(source)
    has_times = "time" not in source and source.index.dtype.kind == "M"
    text = source.to_csv(index=has_times, index_label="time" if has_times else None)
    return Body(text.encode(), "text/csv", {"decimal": "point"})


def encode_json(document: object) -> Body:
    return Body(to_json(_to_plain(document)), "application/json")


def encode_changes(changes: object) -> Body:
    """Encode changes to a stored document. A model's defaults would overwrite stored values."""
    return Body(to_json(_to_plain(changes, exclude_unset=True)), "application/json")


def _is_table(value: object) -> "TypeGuard[DataFrame]":
    """Test for a DataFrame without importing pandas, which is loaded if one exists."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def _to_plain(value: Any, exclude_unset: bool = False) -> Any:
    """Convert tables, NumPy's types and models, which `to_json` cannot always take."""
    match value:
        case str() | int() | None:
            return value
        case BaseModel():
            return value.model_dump(mode="json", exclude_unset=exclude_unset)
        case Mapping():
            return {name: _to_plain(each, exclude_unset) for name, each in value.items()}
        case list() | tuple() | UserList():
            return [_to_plain(each, exclude_unset) for each in value]
    if _is_table(value):
        return [_to_plain(nest_fields(row)) for row in _table_rows(value)]
    return value.tolist() if hasattr(value, "tolist") else value


def _table_rows(table: "DataFrame") -> Iterator[dict[str, Any]]:
    """Yield each row's filled cells. An index is a column if it has a name or holds times."""
    if table.index.names == [None] and table.index.dtype.kind == "M":
        table = table.rename_axis("start")
    if named := [name for name in table.index.names if name is not None and name not in table]:
        table = table.reset_index(named)
    if table.columns.has_duplicates:
        raise ValueError(f"the table repeats {table.columns[table.columns.duplicated()][0]!r}")
    for row, is_filled in zip(table.to_dict("records"), table.notna().to_numpy(), strict=True):
        yield {str(name): x for (name, x), kept in zip(row.items(), is_filled, strict=True) if kept}


def _to_csv(table: "DataFrame") -> bytes:
    rows = [
        {
            name: _csv_cell(value)
            for name, value in flatten(_to_plain(row))
            if value != [] or name not in _EMPTY_BY_DEFAULT
        }
        for row in _table_rows(table)
    ]
    columns = list(dict.fromkeys(name for row in rows for name in row))
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(map(escape_for_reader, columns))
    writer.writerows([row.get(name) for name in columns] for row in rows)
    return out.getvalue().encode()


def _csv_cell(value: Any) -> object:
    match value:
        case bool():
            return "yes" if value else "no"
        case str():
            return escape_for_reader(value) if value.strip() else None
        case list():
            # An empty cell would mean every period.
            return quote_names(map(str, value)) or "[]"
        case date():
            return value.isoformat()
    return int_if_whole(value)
