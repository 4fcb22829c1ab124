"""Stored clearings: their documents, and how to look them up."""

import gzip
import re
from datetime import datetime
from enum import StrEnum
from typing import Any, Literal, Self, get_args

import sqlalchemy as sa

from clearing import Market, Progress, Result
from clearing.documents.fields import Document
from clearing.documents.terms import Terms
from clearing.documents.upgrade import STORED, StoredPart, stored_context
from freqclear import processes
from freqclear.db.paging import Page, PageRequest, page_by_key
from freqclear.db.schema import clearings, inputs
from freqclear.errors import RequestError
from freqclear.files.errors import Notices
from freqclear.market.auction_documents import Change
from freqclear.market.auctions import PUBLISHED
from freqclear.market.exclusions import NamedOffers, NewExclusion, terms_json_in


class Failure(StrEnum):
    """A cause of failure that has its own remedy. Its value is how the stored `error` starts."""

    ALREADY_BOUGHT = "buys the same for the same time"
    NO_RESULT_IN_TIME = "no secure awards were found"  # From the library's `ClearingError`.
    OVERRAN = "the solver overran"
    OUT_OF_MEMORY = processes.OUT_OF_MEMORY
    NOT_STORED = "the result could not be stored"
    EXCLUSIONS_CHANGED = "the operator changed the exclusions"
    RESTORED = "the database was restored"

    @classmethod
    def of(cls, error: str) -> "Failure | None":
        """Only the start of an error counts, as the rest may quote a provider's own names."""
        cause = re.sub(r"^(auction \w+ |gave up after \d+ attempts: )", "", error)
        return next((each for each in cls if cause.startswith(each)), None)


class Details(Document):
    """What a what-if or a correction was asked to do. Its first event records the same."""

    name: str | None = None
    """A what-if's label."""
    baseline: str | None = None
    """For a what-if, a clearing of the same book with nothing changed."""
    changes: list[Change] | None = None
    """What a what-if or a correction changes in the auction's terms."""
    reason: str | None = None
    """Why a correction was asked for."""
    replaces: str | None = None
    """The clearing whose result a correction replaces, once it is done."""
    excluded: list[NewExclusion] | None = None
    """The offers that a what-if or a correction leaves out."""
    reinstated: list[NamedOffers] | None = None
    """The exclusions that a correction lifts."""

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
    replaced_by: str | None = None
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


def get_clearing(connection: sa.Connection, clearing_id: str) -> ClearingSummary:
    row = connection.execute(clearings.select().where(clearings.c.id == clearing_id)).first()
    if row is None:
        raise RequestError("not-found", f"there is no clearing {clearing_id!r}")
    return ClearingSummary.of(row)


def latest_clearing(connection: sa.Connection, auction_id: str) -> ClearingSummary | None:
    """Return the auction's last clearing or correction, leaving out what-ifs."""
    page = list_clearings(connection, auction_id, PageRequest(1), indicative=False)
    return page.items[0] if page.items else None


def published_clearing(connection: sa.Connection, auction_id: str) -> ClearingSummary | None:
    """Return the clearing whose result is in force, if there is one."""
    row = connection.execute(clearings.select().filter_by(auction=auction_id, **PUBLISHED)).first()
    return None if row is None else ClearingSummary.of(row)


def list_clearings(
    connection: sa.Connection, auction_id: str, wanted: PageRequest, indicative: bool | None = None
) -> Page[ClearingSummary]:
    """List an auction's clearings, newest first."""
    query = clearings.select().where(clearings.c.auction == auction_id)
    if indicative is not None:
        query = query.where(clearings.c.indicative == indicative)
    page = page_by_key(connection, query, [-clearings.c.number], wanted)
    return Page(list(map(ClearingSummary.of, page.items)), page.next_cursor)


def clearing_input(connection: sa.Connection, clearing_id: str) -> bytes:
    """Return the market that a clearing was given, as JSON."""
    query = sa.select(inputs.c.market_gzip).where(inputs.c.clearing == clearing_id)
    return gzip.decompress(connection.execute(query).scalar_one())


def clearing_market(connection: sa.Connection, clearing_id: str) -> Market:
    """Return the market that a clearing was given, accepting what earlier releases could store."""
    context = stored_context(*get_args(StoredPart))
    return Market.model_validate_json(clearing_input(connection, clearing_id), context=context)


def clearing_terms(connection: sa.Connection, clearing_id: str) -> Terms:
    """Return the terms that a clearing was given, which may differ from its auction's."""
    terms_json = terms_json_in(clearing_input(connection, clearing_id))
    return Terms.model_validate_json(terms_json, context=STORED)
