"""Documents from parsed JSON, with problems that name the field and the offer."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from freqclear.files.errors import FileError, FileProblem, quoted

M = TypeVar("M", bound=BaseModel)
Location = tuple[int | str, ...]

REQUIRED = "a value is required"
_OF_TYPES = {
    **dict.fromkeys(("model_type", "model_attributes_type", "dict_type"), "must be a JSON object"),
    **dict.fromkeys(("float_type", "float_parsing"), "must be a number"),
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "must be a whole number"),
    **dict.fromkeys(("bool_type", "bool_parsing"), "must be true or false"),
    "none_required": "must be null",
    "list_type": "must be a list",
    "string_type": "must be text",
}
WRONG_TYPES = {each for each in _OF_TYPES.values() if each != _OF_TYPES["int_type"]}
"""Messages that may come only from a form of a value that was not meant."""
# By the type of pydantic's error, with the figures that it gives.
_MESSAGES = _OF_TYPES | {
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
_MEMBER = re.compile(r"constrained-\w+|bool|none|\[key]|(dict|list|literal|function-\w+)\[.*")
_LONGEST_TEXT = 300


def validate(model: type[M], document: object) -> M:
    with validating(document):
        return model.model_validate(document)


@contextmanager
def validating(document: object) -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        raise FileError(problems_of(error, document)) from None


def problems_of(
    error: ValidationError, document: object, prefix: Location = (), *, is_offer: bool = False
) -> Iterator[FileProblem]:
    """`prefix` is where the document lies in a larger one."""
    for detail in error.errors(include_url=False, include_input=False):
        location, owners = _follow(detail["loc"], document)
        if detail["type"].startswith("union_tag"):
            location += ("kind",)
        message = message_of(detail)
        offer = None
        if owners and (is_offer or location[:1] == ("offers",)):
            offer = str(owners[0]["id"])[:_LONGEST_TEXT]
            message = message.removeprefix(f"offer {offer!r}: ")
        elif owners and location[:1] == ("periods",) and not message.startswith("period "):
            message = f"period {quoted(owners[0]['id'])}: {message}"
        yield FileProblem(None, None, message, path_of(prefix + location), offer)


def path_of(location: Location) -> str | None:
    """Such as `offers[3].max_mw`."""
    parts = (f"[{x}]" if isinstance(x, int) else f".{x[:_LONGEST_TEXT]}" for x in location)
    return "".join(parts).removeprefix(".") or None


def message_of(detail: ErrorDetails) -> str:
    if (message := _MESSAGES.get(detail["type"])) is None:
        return detail["msg"].removeprefix("Value error, ")[: 2 * _LONGEST_TEXT]
    limits = detail.get("ctx", {}).items()
    return message.format_map(
        {k: f"{v:,.10g}" if isinstance(v, int | float) else v for k, v in limits}
    )


def _follow(location: Location, node: Any) -> tuple[Location, list[dict[str, Any]]]:
    """The location without pydantic's names for a union's members, and the named things on it."""
    kept: list[int | str] = []
    owners = []
    is_untagged = True
    for part in (*location, None):
        if isinstance(node, dict) and is_untagged:
            owners += [node] if node.get("id") is not None else []
            if part is not None and part == node.get("kind"):
                is_untagged = False
                continue
        if isinstance(part, str) and _MEMBER.fullmatch(part) and _child(node, part) is None:
            continue
        if part is not None:
            kept.append(part)
            node, is_untagged = _child(node, part), True
    return tuple(kept), owners


def _child(node: object, part: int | str) -> object:
    if isinstance(node, list) and isinstance(part, int):
        return node[part] if part < len(node) else None
    return node.get(part) if isinstance(node, dict) else None
