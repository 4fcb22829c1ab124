"""Documents that come from tables, as with pandas' `to_json`.

A table has every column in every row. So an offer of inertia has a null `max_mw`, and a column of
counts that has a gap holds 2.0 in place of 2.
"""

from typing import Any

_NESTED = {dict, list}


def without_nulls(document: Any, depth: int = 3) -> Any:
    """A null counts as absent. The depth reaches an offer's list of responses."""
    if depth and isinstance(document, dict):
        return {
            name: without_nulls(value, depth - 1) if type(value) in _NESTED else value
            for name, value in document.items()
            if value is not None
        }
    # Lists of names are passed over, as a large book has millions of them.
    if depth and isinstance(document, list) and document and not isinstance(document[0], str):
        return [without_nulls(each, depth - 1) for each in document]
    return document


def whole(number: object) -> object:
    return int(number) if isinstance(number, float) and number.is_integer() else number
