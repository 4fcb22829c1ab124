"""Documents from parsed JSON, with problems that name the field and the offer."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from freqclear.files.errors import FileError, FileProblem, quoted

M = TypeVar("M", bound=BaseModel)
Location = tuple[int | str, ...]

_MESSAGES = {
    "extra_forbidden": "unknown field",
    "missing": "a value is required",
    "model_type": "must be a JSON object",
    "model_attributes_type": "must be a JSON object",
    "union_tag_not_found": "a value is required",
}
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
    message = _MESSAGES.get(detail["type"], detail["msg"].removeprefix("Value error, "))
    return message[: 2 * _LONGEST_TEXT]


def _follow(location: Location, node: Any) -> tuple[Location, list[dict[str, Any]]]:
    """The location without pydantic's names for a union's members, and the named things on it."""
    kept: list[int | str] = []
    owners = []
    is_untagged = True
    for part in (*location, None):
        if isinstance(node, dict) and is_untagged:
            owners += [node] if "id" in node else []
            if part is not None and part == node.get("kind"):
                is_untagged = False
                continue
        if part is not None:
            kept.append(part)
            node, is_untagged = _child(node, part), True
    return tuple(kept), owners


def _child(node: object, part: int | str) -> object:
    if isinstance(node, list) and isinstance(part, int):
        return node[part]
    return node.get(part) if isinstance(node, dict) else None
