"""Tables as pandas data frames. pandas is an extra, so it is imported only when needed."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel

from clearing.documents.result import Commitment, MakeWhole, RequirementOutcome, Result
from clearing.report.tables import (
    WHEN,
    Row,
    award_columns,
    award_row,
    make_whole_row,
    price_row,
    security_row,
    volume_rows,
)

if TYPE_CHECKING:
    from pandas import DataFrame

_LISTS: dict[str, type[BaseModel]] = {
    "requirements": RequirementOutcome,
    "commitment": Commitment,
    "make_whole": MakeWhole,
}
_NAMES = "prices", "volumes", "security", "awards", *_LISTS
_TIMES = {"start", "end", "at", "gate_closure"}


def result_table(result: Result, name: str) -> "DataFrame":
    match name:
        case "prices":
            return to_frame(price_row(each.model_dump()) for each in result.prices)
        case "volumes":
            return to_frame(volume_rows(map(vars, result.prices), map(vars, result.awards)))
        case "security":
            return to_frame(security_row(each.model_dump()) for each in result.security)
        case "awards":
            owed = map(make_whole_row, map(vars, result.make_whole))
            return to_frame([*map(award_row, map(vars, result.awards)), *owed], award_columns())
    if name not in _LISTS:
        raise ValueError(f"there is no table {name!r}; choose one of {', '.join(_NAMES)}")
    return to_frame(map(vars, getattr(result, name)), _LISTS[name].model_fields)


def to_frame(rows: Iterable[Row], columns: Iterable[str] = ()) -> "DataFrame":
    """Indexed by `start` where the rows have one. `columns` are there even if no row fills them.

    Times are in UTC, as one index cannot hold the two offsets of a day when the clocks change.
    """
    pd, listed = _pandas(), list(rows)
    names = dict.fromkeys(columns) | dict.fromkeys(name for row in listed for name in row)
    when = [name for name in WHEN if name in names]
    filled = [{name: x for name, x in row.items() if x is not None} for row in listed]
    frame = pd.DataFrame(filled, columns=list(dict.fromkeys([*when, *names])))
    for name in names:
        if name in _TIMES or (name.endswith("_at") and "." not in name):
            frame[name] = pd.to_datetime(frame[name], utc=True, format="ISO8601")
    if "start" in names and (frame.empty or frame["start"].notna().any()):
        return frame.set_index("start")
    # A result of release 0.1.0 has no times.
    untimed = frame.drop(columns=["start", "end"], errors="ignore")
    return untimed.set_index("period") if "period" in names else untimed


def _pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("tables need pandas: pip install 'freqclear[pandas]'") from error
    return pandas
