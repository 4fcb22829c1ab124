"""One stored result, as one caller may see it."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import sqlalchemy as sa
from pydantic import BaseModel
from pydantic_core import from_json

from clearing.documents.goods import Times
from clearing.documents.periods import Period
from clearing.documents.result import (
    Award,
    MakeWhole,
    PeriodPrices,
    RequirementOutcome,
    Result,
    Security,
)
from freqclear.access.budgets import checkpoint, paced
from freqclear.access.callers import Caller
from freqclear.auctions import gate
from freqclear.auctions.gate import Auction
from freqclear.problems import Problem
from freqclear.results import sealing
from freqclear.results.rows import PARTS, Part, ResultSummary
from freqclear.store.paging import Page, Slice, page_by_key
from freqclear.store.schema import clearings, result_rows

M = TypeVar("M", bound=BaseModel)
Filter = str | bool | None


@dataclass(frozen=True)
class ResultView:
    connection: sa.Connection
    caller: Caller
    clearing_id: str

    @classmethod
    def published(cls, connection: sa.Connection, caller: Caller, auction_id: str) -> "ResultView":
        checkpoint()
        auction = gate.find(connection, auction_id)
        done = sa.select(clearings.c.id).filter_by(auction=auction.id, **gate.PUBLISHED)
        clearing_id = connection.scalar(done) if auction.state == "cleared" else None
        if clearing_id is None:
            raise Problem("not-cleared", f"the auction is {auction.state}, so it has no result")
        return cls(connection, caller, clearing_id)

    @classmethod
    def of(
        cls, connection: sa.Connection, caller: Caller, auction_id: str, clearing_id: str | None
    ) -> "ResultView":
        """The published result, or a named one: any that was published, or a what-if's."""
        if clearing_id is None:
            return cls.published(connection, caller, auction_id)
        auction = gate.find(connection, auction_id)
        named = sa.select(clearings.c.state).filter_by(auction=auction.id, id=clearing_id)
        if not caller.is_operator:
            named = named.filter_by(indicative=False, state="done")
        if (state := connection.scalar(named)) is None:
            raise Problem("not-found", f"the auction has no result {clearing_id!r}")
        if state != "done":
            raise Problem("not-cleared", f"clearing {clearing_id} is {state}, with no result")
        return cls(connection, caller, clearing_id)

    @cached_property
    def row(self) -> Any:
        """Its clearing's. Most of it is for the operator alone."""
        return self.connection.execute(clearings.select().filter_by(id=self.clearing_id)).one()

    @cached_property
    def auction(self) -> Auction:
        return gate.find(self.connection, self.row.auction)

    @cached_property
    def periods(self) -> dict[str, Period]:
        """By id, in time order. Their forecasts are today's, which this result may not have had."""
        in_order = sorted(self.auction.terms.periods, key=lambda period: period.start.timestamp())
        return {period.id: period for period in in_order}

    @cached_property
    def versions(self) -> list["ResultView"]:
        """The results that it replaced, oldest first, and then itself."""
        if self.row.replaces is None:
            return [self]
        return [*ResultView(self.connection, self.caller, self.row.replaces).versions, self]

    def rows(self, part: Part, **filters: Filter) -> sa.Select[str]:
        """The query for the JSON of the rows that the caller may see."""
        rows = result_rows.c
        is_public = part in ("prices", "security", "requirements")
        return (
            sa.select(rows.document)
            .where(rows.clearing == self.clearing_id, rows.part == part)
            .where(sa.true() if is_public else self.caller.sees(rows.provider))
            .filter_by(**{name: value for name, value in filters.items() if value is not None})
        )

    def documents(self, part: Part, wanted: Slice | None = None, **filters: Filter) -> Page[str]:
        """Each row's JSON, in the result's order."""
        key = result_rows.c.provider, result_rows.c.position
        query = self.rows(part, **filters).add_columns(result_rows.c.period)
        page = page_by_key(self.connection, query, key, wanted)
        return Page(self._as_seen(part, page.items), page.next_cursor)

    def parsed(self, model: type[M], part: Part, **filters: Filter) -> list[M]:
        documents = self.documents(part, None, **filters).items
        return list(map(model.model_validate_json, paced(documents)))

    def prices(self, period: str | None = None) -> list[PeriodPrices]:
        return self.parsed(PeriodPrices, "prices", period=period)

    def prices_by_period(self, period_ids: Collection[str]) -> dict[str, str]:
        """The JSON of each of these periods, in time order."""
        row = result_rows.c
        query = self.rows("prices").add_columns(row.period).where(row.period.in_(period_ids))
        rows = list(paced(self.connection.execute(query.order_by(row.position))))
        return dict(zip((x.period for x in rows), self._as_seen("prices", rows), strict=True))

    def security(self, period: str | None = None) -> list[Security]:
        """Rounded, and with no `response` or `rise_response`, except for the operator."""
        return self.parsed(Security, "security", period=period)

    def requirements(self, period: str | None = None) -> list[RequirementOutcome]:
        return self.parsed(RequirementOutcome, "requirements", period=period)

    def security_for_curve(self, period: str) -> Security:
        """Exact and by shape, whoever asks. Pass on only a coarse curve made from it."""
        query = sa.select(result_rows.c.document).filter_by(
            clearing=self.clearing_id, part="security", period=period
        )
        if (document := self.connection.scalar(query)) is None:
            raise Problem("not-found", f"the auction has no period {period!r}")
        return Security.model_validate_json(document)

    def summary(self) -> ResultSummary:
        return ResultSummary.model_validate_json(self._summary_json())

    def of_winners(self) -> Result:
        """For a comparison: the result with its winners and its security, and no other rows."""
        return Result(
            **dict(self.summary()),
            awards=self.parsed(Award, "awards", won=True),
            prices=[],
            security=self.security(),
            make_whole=self.parsed(MakeWhole, "make_whole"),
        )

    def whole_json(self) -> str:
        """The result document, joined without being parsed."""
        parts = {part: self.documents(part).items for part in PARTS}
        if not parts["requirements"]:  # So a market without any has the result that it always had.
            del parts["requirements"]
        lists = "".join(f',"{part}":[{",".join(items)}]' for part, items in parts.items())
        return f"{self._summary_json()[:-1]}{lists}}}"

    def _as_seen(self, part: Part, rows: Sequence[Any]) -> list[str]:
        documents = self._with_times(rows)
        return documents if self.caller.is_operator else list(self._sealed(part, paced(documents)))

    def _sealed(self, part: Part, documents: Iterable[str]) -> Iterable[str]:
        if part == "prices" and self._sealed_shapes:
            return (sealing.without_shapes(each, self._sealed_shapes) for each in documents)
        if part == "security":
            return (
                sealing.rounded_security(each, self.periods[each.period], self.auction.terms.grid)
                for each in map(Security.model_validate_json, documents)
            )
        if part == "requirements":
            stated = {each.id: each for each in self.auction.terms.requirements}
            return (
                sealing.rounded_outcome(each, stated.get(each.id))
                for each in map(RequirementOutcome.model_validate_json, documents)
            )
        return documents

    @cached_property
    def _sealed_shapes(self) -> set[Times]:
        terms = self.auction.terms
        return sealing.sealed_shapes(self.connection, self.caller, self.clearing_id, terms)

    def _with_times(self, rows: Sequence[Any]) -> list[str]:
        """Release 0.1.0 stored no `start` or `end`, and its rows are hashed, so cannot change."""
        if not rows or rows[0].period is None or "start" in from_json(rows[0].document):
            return [row.document for row in rows]
        times = {
            id: each.model_dump_json(include={"start", "end"}) for id, each in self.periods.items()
        }
        return [f"{row.document[:-1]},{times[row.period][1:]}" for row in rows]

    def _summary_json(self) -> str:
        self.caller.require_operator()
        return str(self.row.summary)
