"""JSON files: parsing within limits, and validation errors that name the field and the offer."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from freqclear.files.decoding import decode, unpack
from freqclear.files.errors import (
    MAX_JSON_DEPTH,
    MAX_JSON_ITEMS,
    FileError,
    FileProblem,
    Notify,
    ignore_notice,
    quoted,
)

M = TypeVar("M", bound=BaseModel)
Location = tuple[int | str, ...]
REQUIRED = "a value is required"
_TYPE_MESSAGES = {
    **dict.fromkeys(("model_type", "model_attributes_type", "dict_type"), "must be a JSON object"),
    **dict.fromkeys(("float_type", "float_parsing"), "must be a number"),
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "must be a whole number"),
    **dict.fromkeys(("bool_type", "bool_parsing"), "must be true or false"),
    "none_required": "must be null",
    "list_type": "must be a list",
    "string_type": "must be text",
}
WRONG_TYPES = {each for each in _TYPE_MESSAGES.values() if each != _TYPE_MESSAGES["int_type"]}
"""Messages that may only mean that pydantic tried the wrong member of a union."""
# Our wording for each type of pydantic error. The braces are filled from the error's context.
_MESSAGES = _TYPE_MESSAGES | {
    **dict.fromkeys(("missing", "union_tag_not_found"), REQUIRED),
    **dict.fromkeys(
        ("date_type", "date_parsing", "date_from_datetime_parsing", "date_from_datetime_inexact"),
        "must be a date such as 2027-01-11",
    ),
    **dict.fromkeys(
        ("datetime_type", "datetime_parsing", "datetime_from_date_parsing", "timezone_aware"),
        "must be a time with a zone, such as 2027-01-10T23:00:00+00:00",
    ),
    **dict.fromkeys(("too_short", "string_too_short"), "must not be empty"),
    "finite_number": "must be a finite number",
    "extra_forbidden": "unknown field",
    "greater_than": "must be above {gt}",
    "greater_than_equal": "must be at least {ge}",
    "less_than": "must be under {lt}",
    "less_than_equal": "must be at most {le}",
    "too_long": "must have at most {max_length} items",
    "string_too_long": "must have at most {max_length} characters",
    "literal_error": "must be {expected}",
    "union_tag_invalid": "must be one of {expected_tags}",
}
# What pydantic calls the members of a union, and the key of a pair, in an error's location.
_UNION_MEMBER = re.compile(r"constrained-\w+|bool|none|\[key]|(dict|list|literal|function-\w+)\[.*")
_LONGEST_TEXT = 300
_TOO_DEEP = f"the JSON is nested deeper than the limit of {MAX_JSON_DEPTH} levels"
_SURROGATE_ESCAPE = re.compile(r"\\u[dD][89a-fA-F]")


def read_json(
    data: bytes, *, encoding: str | None = None, notify: Notify = ignore_notice
) -> object:
    """Parse JSON in any common encoding, packed or not.

    NaN and infinity pass, so that validation can name the field that holds them.
    """
    text = decode(unpack(data), encoding, notify)
    # The separators bound the number of values, before the parser spends memory on them.
    if len(text) > MAX_JSON_ITEMS and sum(map(text.count, ",:[{")) > MAX_JSON_ITEMS:
        raise FileError.of(f"the JSON is over the limit of {MAX_JSON_ITEMS:,} names and values")
    value = _parse_json(text)
    _check_depth(value)
    if _SURROGATE_ESCAPE.search(text):
        _check_surrogates(value)
    return value


def _parse_json(text: str) -> object:
    if not text or text.isspace():
        raise FileError.of("the JSON is empty")
    try:
        return _DECODER.decode(text)
    except json.JSONDecodeError as error:
        message = f"not valid JSON at line {error.lineno}, character {error.colno}: {error.msg}"
        raise FileError.of(message) from None
    except RecursionError:
        raise FileError.of(_TOO_DEEP) from None
    except FileError:
        raise
    except ValueError:
        raise FileError.of("the JSON has a number with too many digits") from None


def _unique_members(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """Build an object, and refuse a repeated name, of which `json` would keep the last."""
    members = dict(pairs)
    if len(members) < len(pairs):
        name = Counter(name for name, _ in pairs).most_common(1)[0][0]
        owner = f"the object with id {quoted(members['id'])}" if "id" in members else "one object"
        raise FileError.of(f"the field {quoted(name)} is given twice in {owner}")
    return members


_DECODER = json.JSONDecoder(object_pairs_hook=_unique_members)


def _check_depth(value: object) -> None:
    level = [value] if isinstance(value, dict | list) else []
    for _ in range(MAX_JSON_DEPTH):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if type(child) is dict or type(child) is list
        ]
        if not level:
            return
    raise FileError.of(_TOO_DEEP)


def _check_surrogates(value: object) -> None:
    try:
        json.dumps(value, ensure_ascii=False).encode()
    except UnicodeEncodeError:
        raise FileError.of("the JSON has a \\u escape that is half of a character") from None


def validate(model: type[M], document: object) -> M:
    """Validate parsed JSON as a model. Raises `FileError` with every problem."""
    with validating(document):
        return model.model_validate(document)


@contextmanager
def validating(document: object) -> Iterator[None]:
    """Turn pydantic's error into a `FileError` that names the fields and offers in `document`."""
    try:
        yield
    except ValidationError as error:
        raise FileError(validation_problems(error, document)) from None


def validation_problems(
    error: ValidationError, document: object, prefix: Location = (), *, is_offer: bool = False
) -> Iterator[FileProblem]:
    """List the problems in a pydantic error. `prefix` locates `document` in a larger one."""
    for detail in error.errors(include_url=False, include_input=False):
        location, owners = _resolve_location(detail["loc"], document)
        if detail["type"].startswith("union_tag"):
            location += ("kind",)
        message = validation_message(detail)
        offer = None
        if owners and (is_offer or location[:1] == ("offers",)):
            offer = str(owners[0]["id"])[:_LONGEST_TEXT]
            message = message.removeprefix(f"offer {offer!r}: ")
        elif owners and location[:1] == ("periods",) and not message.startswith("period "):
            message = f"period {quoted(owners[0]['id'])}: {message}"
        yield FileProblem(None, None, message, field_path(prefix + location), offer)


def field_path(location: Location) -> str | None:
    """Write a location as a path, such as `offers[3].max_mw`."""
    parts = (f"[{x}]" if isinstance(x, int) else f".{x[:_LONGEST_TEXT]}" for x in location)
    return "".join(parts).removeprefix(".") or None


def validation_message(detail: ErrorDetails) -> str:
    """Word one of pydantic's errors for a user."""
    if (message := _MESSAGES.get(detail["type"])) is None:
        return detail["msg"].removeprefix("Value error, ")[: 2 * _LONGEST_TEXT]
    limits = detail.get("ctx", {}).items()
    return message.format_map(
        {k: f"{v:,.10g}" if isinstance(v, int | float) else v for k, v in limits}
    )


def _resolve_location(location: Location, node: Any) -> tuple[Location, list[dict[str, Any]]]:
    """Follow an error's location through the document.

    Returns the location without pydantic's names for the members of unions, and the objects along
    it that have an `id`.
    """
    kept: list[int | str] = []
    owners = []
    is_untagged = True
    for part in (*location, None):
        if isinstance(node, dict) and is_untagged:
            owners += [node] if node.get("id") is not None else []
            if part is not None and part == node.get("kind"):
                is_untagged = False
                continue
        if isinstance(part, str) and _UNION_MEMBER.fullmatch(part) and _child(node, part) is None:
            continue
        if part is not None:
            kept.append(part)
            node, is_untagged = _child(node, part), True
    return tuple(kept), owners


def _child(node: object, part: int | str) -> object:
    if isinstance(node, list) and isinstance(part, int):
        return node[part] if part < len(node) else None
    return node.get(part) if isinstance(node, dict) else None
