"""Read the markets and results that earlier releases stored."""

from typing import Literal

from pydantic import ValidationInfo

StoredPart = Literal["grid", "products", "offers", "names"]

STORED = {"is_stored": True}
"""The context in which to validate a document that an earlier release may have stored."""


def stored_context(*parts: StoredPart) -> dict[str, object]:
    """A validation context under which these parts are taken as an earlier release stored them."""
    return {"as_stored": parts}


def is_stored(part: object, info: ValidationInfo) -> bool:
    return part in (info.context or {}).get("as_stored", ())
