"""Tables as pandas data frames. pandas is an extra, so it is imported only when needed."""

from collections.abc import Sequence
from math import nan
from typing import TYPE_CHECKING

from clearing.documents.result import Result
from clearing.report.tables import (
    PERIOD_COLUMNS,
    RESULT_TABLES,
    Row,
    Table,
    part_model,
    partial_result,
)

if TYPE_CHECKING:
    from pandas import DataFrame

_TIME_COLUMNS = {"start", "end", "at", "gate_closure"}


def result_frame(result: Result, name: str) -> "DataFrame":
    """Return one of `RESULT_TABLES` for a whole result."""
    if name not in RESULT_TABLES:
        raise ValueError(f"there is no table {name!r}; choose one of {', '.join(RESULT_TABLES)}")
    return to_frame(RESULT_TABLES[name].frame_table(result))


def reply_frame(name: str, documents: Sequence[Row], **other_parts: Sequence[Row]) -> "DataFrame":
    """Return one of `RESULT_TABLES` for the documents that the service lists under that name.

    A field that the service adds, such as the `auction` of a span's prices, is a column too.
    """
    definition, model = RESULT_TABLES[name], part_model(name)
    # Validation would double the time, and a table that only flattens its documents needs none.
    listed: Sequence[object] = documents
    if definition.rows_by_period:
        listed = [model.model_validate(each, extra="ignore") for each in documents]
    table = definition.frame_table(partial_result(**{name: listed}, **other_parts))
    known = model.model_fields
    if added := list(dict.fromkeys(key for each in documents for key in each if key not in known)):
        padded = [*documents, *[{}] * (len(table.rows) - len(documents))]
        table = table.extended(added, (list(map(each.get, added)) for each in padded))
    return to_frame(table)


def to_frame(table: Table) -> "DataFrame":
    """Return a data frame, indexed by `start`, or by `period` if its periods have no times.

    Times are in UTC, as one index cannot hold the two offsets of a day when the clocks change.
    """
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("tables need pandas: pip install 'freqclear[pandas]'") from error

    rows = [[nan if cell is None else cell for cell in row] for row in table.rows]
    frame = pd.DataFrame(rows, columns=table.columns)
    for name in table.columns:
        if name in _TIME_COLUMNS or (name.endswith("_at") and "." not in name):
            frame[name] = pd.to_datetime(frame[name], utc=True, format="ISO8601")
    first = [name for name in PERIOD_COLUMNS if name in frame]
    frame = frame[list(dict.fromkeys([*first, *table.columns]))]
    if "start" not in frame:
        return frame
    is_untimed = "period" in frame and frame["period"].notna().any() and frame["start"].isna().all()
    return frame.set_index("period" if is_untimed else "start")
