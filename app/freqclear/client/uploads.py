"""Bodies of requests, from documents, files and pandas tables."""

import csv
import io
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

from pydantic import BaseModel
from pydantic_core import to_json

from clearing.documents.fields import int_if_whole
from clearing.report.tables import flatten
from freqclear.files.cells import escape_for_reader, nest_fields, quote_names

if TYPE_CHECKING:
    from pandas import DataFrame

Document: TypeAlias = Mapping[str, Any] | BaseModel
Source: TypeAlias = "Document | Sequence[Document] | DataFrame | str | PathLike[str] | bytes"
"""Documents, a pandas table, or a file by its path or its bytes."""


@dataclass(frozen=True)
class Body:
    content: bytes
    media_type: str
    options: Mapping[str, Any] = field(default_factory=dict)
    """How the service is to read it."""


def encode_body(source: Source, list_name: str | None = None) -> Body:
    """A table goes as CSV, so that it may hold whatever a spreadsheet may.

    `list_name` is the field under which the route takes its documents, if it has one.
    """
    if isinstance(source, str | PathLike):
        source = Path(source).read_bytes()
    if isinstance(source, bytes):
        return Body(source, "application/octet-stream")
    if _is_table(source) and not source.empty:
        return Body(_csv(source), "text/csv", {"decimal": "point"})
    is_one = isinstance(source, Mapping | BaseModel) and list_name not in dict(source)
    documents = [source] if is_one else source
    is_bare = list_name and not isinstance(documents, Mapping | BaseModel)
    return encode_json({list_name: documents} if is_bare else documents)


def encode_json(document: object) -> Body:
    return Body(to_json(_plain(document)), "application/json")


def _is_table(value: object) -> "TypeGuard[DataFrame]":
    """Whoever made a table has imported pandas, so we never need to."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def _plain(value: Any) -> Any:
    """Without tables, NumPy's types or models, which `to_json` cannot always take."""
    match value:
        case str() | int() | None:
            return value
        case BaseModel():
            return value.model_dump(mode="json")
        case Mapping():
            return {name: _plain(each) for name, each in value.items()}
        case list() | tuple():
            return list(map(_plain, value))
    if _is_table(value):
        return [_plain(nest_fields(row)) for row in _rows(value)]
    return value.tolist() if hasattr(value, "tolist") else value


def _rows(table: "DataFrame") -> Iterator[dict[str, Any]]:
    """Without the empty cells. An index counts as a column if it has a name or holds times."""
    if table.index.names == [None] and table.index.dtype.kind == "M":
        table = table.rename_axis("start")
    if named := [name for name in table.index.names if name is not None and name not in table]:
        table = table.reset_index(named)
    if table.columns.has_duplicates:
        raise ValueError(f"the table repeats {table.columns[table.columns.duplicated()][0]!r}")
    for row, is_filled in zip(table.to_dict("records"), table.notna().to_numpy(), strict=True):
        yield {str(name): x for (name, x), kept in zip(row.items(), is_filled, strict=True) if kept}


def _csv(table: "DataFrame") -> bytes:
    rows = [{name: _cell(value) for name, value in flatten(_plain(row))} for row in _rows(table)]
    columns = list(dict.fromkeys(name for row in rows for name in row))
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(map(escape_for_reader, columns))
    writer.writerows([row.get(name) for name in columns] for row in rows)
    return out.getvalue().encode()


def _cell(value: Any) -> object:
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
