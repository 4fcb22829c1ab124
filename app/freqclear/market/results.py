"""A stored result: its rows, their hash, and reading them on behalf of a caller.

Each item of a result's lists is one database row, so a caller reads only the page that it may see.
`result_visibility` decides what that is.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from operator import itemgetter
from typing import Any, Literal, TypeVar, get_args

import sqlalchemy as sa
from pydantic import BaseModel, Field, TypeAdapter, ValidationError
from pydantic_core import from_json, to_json

from clearing import Result
from clearing.caching import cached_property
from clearing.documents.fields import Document
from clearing.documents.periods import Period, in_time_order
from clearing.documents.products import ResponseTimes
from clearing.documents.result import (
    AwardList,
    Charge,
    Commitment,
    MakeWhole,
    PeriodPrices,
    RequirementOutcome,
    Security,
    SolverReport,
)
from clearing.documents.terms import Grid, Pricing
from clearing.documents.upgrade import upgrade_result, upgrade_row_json
from clearing.settlement.charges import compute_charges
from clearing.settlement.costs import CentsPaid
from freqclear.access.callers import Caller
from freqclear.access.throttling import checkpoint, with_checkpoints
from freqclear.db.paging import Page, PageRequest, page_by_key
from freqclear.db.schema import clearings, result_rows, result_shapes
from freqclear.errors import RequestError
from freqclear.market import auctions, result_visibility
from freqclear.market.auctions import Auction
from freqclear.market.clearings.records import clearing_market

Part = Literal[
    "awards", "prices", "security", "make_whole", "commitment", "requirements", "charges"
]
PARTS: tuple[Part, ...] = get_args(Part)
AWARD_PARTS: tuple[Part, ...] = "awards", "make_whole"
"""The parts that make up a table of awards, and that an open book publishes."""

# docs/audit.md publishes the hash over these columns, and stored histories depend on it.
_HASH_ORDER = "part", "provider", "position"
_HASHED_COLUMNS = *_HASH_ORDER, "offer", "period", "kind", "won", "document"
ROWS_PER_FETCH = 5_000
_AWARDS = TypeAdapter(AwardList, config={"defer_build": True})


class ResultSummary(Document):
    """A result without its rows."""

    status: Literal["cleared", "shortfall"]
    cost: float
    pricing: Pricing
    grid: Grid
    solver: SolverReport
    warnings: list[str] = Field(default_factory=list)


# Reading


M = TypeVar("M", bound=BaseModel)
Filter = str | bool | None


@dataclass(frozen=True)
class ResultView:
    """One stored result, as one caller may see it."""

    connection: sa.Connection
    caller: Caller
    clearing_id: str
    has_public_awards: bool = False
    """True if the caller sees every award and make-whole amount. Only `open_book` sets it."""

    @classmethod
    def published(cls, connection: sa.Connection, caller: Caller, auction_id: str) -> "ResultView":
        checkpoint()
        auction = auctions.find_auction(connection, auction_id)
        done = sa.select(clearings.c.id).filter_by(auction=auction.id, **auctions.PUBLISHED)
        clearing_id = connection.scalar(done) if auction.state == "cleared" else None
        if clearing_id is None:
            message = f"the auction is {auction.state}, so it has no result"
            raise RequestError("not-cleared", message)
        return cls(connection, caller, clearing_id)

    @classmethod
    def of(
        cls, connection: sa.Connection, caller: Caller, auction_id: str, clearing_id: str | None
    ) -> "ResultView":
        """The published result, or a named one: any that was published, or a what-if's."""
        if clearing_id is None:
            return cls.published(connection, caller, auction_id)
        auction = auctions.find_auction(connection, auction_id)
        query = sa.select(clearings.c.state).filter_by(auction=auction.id, id=clearing_id)
        if not caller.is_operator:
            query = query.filter_by(indicative=False, state="done")
        if (state := connection.scalar(query)) is None:
            raise RequestError("not-found", f"the auction has no result {clearing_id!r}")
        if state != "done":
            raise RequestError("not-cleared", f"clearing {clearing_id} is {state}, with no result")
        return cls(connection, caller, clearing_id)

    @cached_property
    def row(self) -> Any:
        """The clearing's row. Most of it is for the operator alone."""
        return self.connection.execute(clearings.select().filter_by(id=self.clearing_id)).one()

    @cached_property
    def auction(self) -> Auction:
        return auctions.find_auction(self.connection, self.row.auction).seen_by(self.caller)

    @cached_property
    def periods(self) -> dict[str, Period]:
        """By id, in time order, with the forecasts that the auction has now."""
        return {period.id: period for period in in_time_order(self.auction.terms.periods)}

    @cached_property
    def versions(self) -> list["ResultView"]:
        """The results that it replaced, oldest first, and then itself."""
        if self.row.replaces is None:
            return [self]
        return [*ResultView(self.connection, self.caller, self.row.replaces).versions, self]

    def rows(self, part: Part, **filters: Filter) -> sa.Select[str]:
        """The query for the JSON of the rows that the caller may see."""
        rows = result_rows.c
        is_public = self.has_public_awards and part in AWARD_PARTS
        return (
            sa.select(rows.document)
            .where(rows.clearing == self.clearing_id, rows.part == part)
            .where(sa.true() if is_public else result_visibility.visible_rows(self.caller, part))
            .filter_by(**{name: value for name, value in filters.items() if value is not None})
        )

    def documents(
        self, part: Part, wanted: PageRequest | None = None, **filters: Filter
    ) -> Page[str]:
        """Each row's JSON, in the result's order."""
        key = result_rows.c.provider, result_rows.c.position
        query = self.rows(part, **filters).add_columns(result_rows.c.period)
        page = page_by_key(self.connection, query, key, wanted)
        return Page(self._prepare_for_caller(part, page.items), page.next_cursor)

    def parsed(self, model: type[M], part: Part, **filters: Filter) -> list[M]:
        documents = self.documents(part, None, **filters).items
        return list(map(model.model_validate_json, with_checkpoints(documents)))

    def awards(self, **filters: Filter) -> AwardList:
        """The awards as columns, which is quicker than `parsed` where they are many."""
        documents = self.documents("awards", None, **filters).items
        return _AWARDS.validate_python(list(map(from_json, with_checkpoints(documents))))

    def prices(self, period: str | None = None) -> list[PeriodPrices]:
        return self.parsed(PeriodPrices, "prices", period=period)

    def prices_by_period(self, period_ids: Collection[str]) -> dict[str, str]:
        """The JSON of each of these periods, in time order."""
        row = result_rows.c
        query = self.rows("prices").add_columns(row.period).where(row.period.in_(period_ids))
        rows = list(with_checkpoints(self.connection.execute(query.order_by(row.position))))
        return dict(
            zip((x.period for x in rows), self._prepare_for_caller("prices", rows), strict=True)
        )

    def security(self, period: str | None = None) -> list[Security]:
        """Rounded, and with no `response` or `rise_response`, except for the operator."""
        return self.parsed(Security, "security", period=period)

    def requirements(self, period: str | None = None) -> list[RequirementOutcome]:
        return self.parsed(RequirementOutcome, "requirements", period=period)

    def security_for_curve(self, period: str) -> Security:
        """The exact security, whoever asks. Show only a coarse curve that is made from it."""
        query = sa.select(result_rows.c.document).filter_by(
            clearing=self.clearing_id, part="security", period=period
        )
        if (document := self.connection.scalar(query)) is None:
            raise RequestError("not-found", f"the auction has no period {period!r}")
        return Security.model_validate_json(document)

    def summary(self) -> ResultSummary:
        return ResultSummary.model_validate_json(self._summary_json())

    def of_winners(self) -> Result:
        """For a comparison: the result with its winners and its security, and no other rows."""
        return Result(
            **dict(self.summary()),
            awards=self.awards(won=True),
            prices=[],
            security=self.security(),
            make_whole=self.parsed(MakeWhole, "make_whole"),
        )

    def charges(self, paid: CentsPaid | None = None) -> list[Charge]:
        """The charges as cleared, or for what is `paid` instead. Only the operator may ask.

        A result of an earlier release stored none, so they are worked out from its market.
        """
        if paid is None and (stored := self.parsed(Charge, "charges")):
            return stored
        others = {
            "prices": self.prices(),
            "commitment": self.parsed(Commitment, "commitment"),
            "requirements": self.requirements(),
        }
        try:
            market = clearing_market(self.connection, self.clearing_id)
        except ValidationError:
            message = (
                f"auction {self.row.auction} has an offer that this release cannot read, "
                "so it has no charges until a correction excludes that offer"
            )
            raise RequestError("conflict", message) from None
        result = upgrade_result(market, self.of_winners().model_copy(update=others))
        return compute_charges(market, result, paid)

    def whole_json(self) -> str:
        """The result document, joined without being parsed."""
        parts = {part: self.documents(part).items for part in PARTS}
        if not parts["charges"]:
            with suppress(RequestError):  # An old result is given whole, even with no charges.
                parts["charges"] = [each.model_dump_json() for each in self.charges()]
        lists = "".join(f',"{part}":[{",".join(items)}]' for part, items in parts.items())
        return f"{self._summary_json()[:-1]}{lists}}}"

    def _prepare_for_caller(self, part: Part, rows: Sequence[Any]) -> list[str]:
        stored = [(row.document, row.period) for row in rows]
        documents = upgrade_row_json(stored, lambda: self.periods)
        if self.caller.is_operator:
            return documents
        return list(self._seal(part, with_checkpoints(documents)))

    def _seal(self, part: Part, documents: Iterable[str]) -> Iterable[str]:
        if part == "prices" and self._sealed_shapes:
            return (result_visibility.drop_shapes(each, self._sealed_shapes) for each in documents)
        if part == "security":
            grid = self.auction.terms.grid
            return (
                result_visibility.round_security(each, self.periods[each.period], grid)
                for each in map(Security.model_validate_json, documents)
            )
        if part == "requirements" and self.auction.top_up_of:
            outcomes = map(RequirementOutcome.model_validate_json, documents)
            return map(result_visibility.round_top_up_outcome, outcomes)
        if part == "requirements":
            stated = {each.id: each for each in self.auction.terms.requirements}
            return (
                result_visibility.round_requirement_outcome(each, stated.get(each.id))
                for each in map(RequirementOutcome.model_validate_json, documents)
            )
        return documents

    @cached_property
    def _sealed_shapes(self) -> set[ResponseTimes]:
        terms = self.auction.terms
        return result_visibility.find_sealed_shapes(
            self.connection, self.caller, self.clearing_id, terms
        )

    def _summary_json(self) -> str:
        self.caller.require_operator()
        return str(self.row.summary)


# Storing and hashing


@dataclass(frozen=True)
class StoredResult:
    """A result as rows. It is built before its transaction, as a large one takes seconds."""

    summary: str
    versions: dict[str, str]
    rows: list[dict[str, Any]]
    shapes: list[dict[str, Any]]
    sha256: str

    @classmethod
    def of(cls, clearing_id: str, result: Result, versions: dict[str, str]) -> "StoredResult":
        summary = result.model_dump_json(include=set(ResultSummary.model_fields))
        rows = build_result_rows(clearing_id, result)
        digest = _hash_result(summary, versions, sorted(rows, key=itemgetter(*_HASH_ORDER)))
        shapes = _build_shape_rows(clearing_id, result.awards.rows())
        return cls(summary, versions, rows, shapes, digest)


def build_result_rows(clearing_id: str, result: Result) -> list[dict[str, Any]]:
    rows = []
    for part in PARTS:
        # Positions count within a provider, or a cursor would reveal how many rows others have.
        positions: Counter[str] = Counter()
        for fields in (
            result.awards.rows() if part == "awards" else map(vars, getattr(result, part))
        ):
            # A charge may name a provider's unit, but it is not that provider's to read.
            provider = "" if part == "charges" else fields.get("provider", "")
            positions[provider] += 1
            rows.append(
                {
                    "clearing": clearing_id,
                    "part": part,
                    "provider": provider,
                    "position": positions[provider],
                    "offer": fields.get("offer"),
                    "period": fields.get("period"),
                    "kind": fields.get("kind"),
                    "won": fields["volume"] != 0 if part == "awards" else None,
                    "document": to_json(fields).decode(),
                }
            )
    return rows


def _build_shape_rows(
    clearing_id: str, awards: Iterable[Mapping[str, Any]]
) -> list[dict[str, Any]]:
    """The rows of `result_shapes`: whether each provider won with each unnamed shape."""
    won: dict[tuple[str, float | None, float | None], bool] = defaultdict(bool)
    for award in awards:
        if award["kind"] == "response" and not award.get("product"):
            key = award["provider"], award["delay_s"], award["delivery_time_s"]
            won[key] |= award["volume"] != 0
    names = result_shapes.c.keys()
    return [dict(zip(names, (clearing_id, *key, won[key]), strict=True)) for key in won]


def _hash_result(summary: str, versions: dict[str, str], rows: Iterable[Mapping[Any, Any]]) -> str:
    digest = sha256(f"{json.dumps([summary, versions], sort_keys=True)}\n".encode())
    for row in rows:
        digest.update(f"{json.dumps([row[name] for name in _HASHED_COLUMNS])}\n".encode())
    return digest.hexdigest()


def hash_stored_result(connection: sa.Connection, clearing: Any) -> str:
    """`StoredResult.sha256` again, from the database and a clearing's row."""
    query = sa.select(*result_rows.c[_HASHED_COLUMNS]).filter_by(clearing=clearing.id)
    query = query.order_by(*result_rows.c[_HASH_ORDER]).execution_options(yield_per=ROWS_PER_FETCH)
    with connection.execute(query) as rows:
        return _hash_result(clearing.summary, clearing.versions, rows.mappings())


def shapes_match_awards(connection: sa.Connection, clearing_id: str) -> bool:
    """Whether `result_shapes`, which decides whose prices are sealed, agrees with the awards."""
    awards = sa.select(result_rows.c.document).execution_options(yield_per=ROWS_PER_FETCH)
    awards = awards.filter_by(clearing=clearing_id, part="awards", kind="response")
    with connection.scalars(awards) as documents:
        expected = _build_shape_rows(clearing_id, map(json.loads, documents))
    stored = connection.execute(result_shapes.select().filter_by(clearing=clearing_id))
    return {tuple(each.values()) for each in expected} == set(map(tuple, stored))
