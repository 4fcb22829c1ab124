"""What the service tells the operator about a clearing."""

from datetime import datetime
from typing import Any, Literal, Self

from clearing import Progress, Result
from clearing.documents.fields import Document, omitted
from freqclear.auctions.documents import Change
from freqclear.files.notices import Notices
from freqclear.offers.exclusions import NamedOffers, NewExclusion


class Details(Document):
    """What a what-if or a correction was asked to do. Its first event records the same."""

    name: str | None = omitted(None)
    """A what-if's label."""
    baseline: str | None = omitted(None)
    """For a what-if, a clearing of the same book with nothing changed."""
    changes: list[Change] | None = omitted(None)
    """What a what-if or a correction changes in the auction's terms."""
    reason: str | None = omitted(None)
    """Why a correction was asked for."""
    replaces: str | None = omitted(None)
    """The clearing whose result a correction replaces, once it is done."""
    excluded: list[NewExclusion] | None = omitted(None)
    """The offers that a correction leaves out."""
    reinstated: list[NamedOffers] | None = omitted(None)
    """The exclusions that it lifts."""

    def describes(self, clearing: "ClearingSummary") -> bool:
        return all(getattr(clearing, name) == value for name, value in self)


class _Run(Document):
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
    replaced_by: str | None = omitted(None)
    """The correction that has replaced its result."""


class ClearingSummary(Details, _Run):
    """A clearing, a what-if or a correction, without its result."""

    @classmethod
    def of(cls, row: Any) -> Self:
        return cls(**{name: getattr(row, name) for name in ClearingSummary.model_fields})

    @property
    def is_finished(self) -> bool:
        return self.state in ("done", "failed")


class Clearing(ClearingSummary):
    result: Result | None = None
    """Once it is `done`."""
    notices: Notices
