"""A short `repr` for documents that hold thousands of rows."""

from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel


class _Count(int):
    def __repr__(self) -> str:
        return f"<{self:,} item{'' if self == 1 else 's'}>"


class Summarised:
    """Shows plain values, and counts the rest. Put it before the document's other bases."""

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        # pydantic builds `repr` from this, and so do rich and other pretty printers.
        for name, value in vars(self).items():
            if isinstance(value, list | dict):
                if value:
                    yield name, _Count(len(value))
            elif value not in (None, "") and not isinstance(value, BaseModel):
                yield name, round(value, 2) if isinstance(value, float) else value

    def __str__(self) -> str:
        return repr(self)
