"""What the service tells the operator about a clearing."""

from datetime import datetime
from typing import Any, Literal, Self

from clearing import Progress, Result
from clearing.documents.fields import Document


class ClearingSummary(Document):
    id: str
    """Made by the service."""
    auction: str
    """The auction's id."""
    indicative: bool
    """True for a what-if, which publishes nothing."""
    state: Literal["queued", "running", "done", "failed"]
    """`done` and `failed` are final."""
    created_at: datetime
    """When it was asked for, and its input was fixed."""
    finished_at: datetime | None
    """When it became `done` or `failed`."""
    attempts: int
    """How many times a solver was started on it."""
    progress: Progress | None
    """The stage and the gap, while it runs."""
    input_sha256: str
    """Of the bytes of `GET /v1/clearings/{id}/market`."""
    versions: dict[str, str] | None
    """Of the product and the solvers that gave the result."""
    error: str | None
    """Why it failed."""

    @classmethod
    def of(cls, row: Any) -> Self:
        return cls(**{name: getattr(row, name) for name in ClearingSummary.model_fields})

    @property
    def is_finished(self) -> bool:
        return self.state in ("done", "failed")


class Clearing(ClearingSummary):
    result: Result | None = None
    """Once it is `done`."""
