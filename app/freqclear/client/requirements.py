"""The volumes that the operator states for an auction, and what was bought against them."""

from typing import TYPE_CHECKING, Any

from clearing.documents.result import RequirementOutcome
from clearing.documents.terms import Terms
from clearing.views.columns import Row
from freqclear.client.connection import Connection, Named, path_of
from freqclear.client.replies import Reply, Rows
from freqclear.client.uploads import Source, body_of
from freqclear.files.marks import unmarked

if TYPE_CHECKING:
    from pandas import DataFrame


class _Requirements(Rows):
    def __init__(self, auction: Reply) -> None:
        super().__init__(auction.get("requirements", ()))
        self.etag, self._auction = auction.etag, auction

    def table(self) -> "DataFrame":
        """Laid out as their spreadsheet is, with a row for each step, so it can be sent back."""
        from clearing.views.tables import table
        from freqclear.files.requirement_table import requirements_table

        terms = Terms.model_validate(self._auction | {"requirements": self}, extra="ignore")
        sheet = requirements_table(terms, "xlsx")
        columns = list(map(unmarked, sheet.columns))
        rows: list[Row] = [
            {
                name: unmarked(x) if isinstance(x, str) else x
                for name, x in zip(columns, row, strict=True)
            }
            for row in sheet.rows
        ]
        return table(rows, columns)


class RequirementCalls(Connection):
    def requirements(self, auction: Named) -> Rows:
        """Only the operator sees their steps until the auction has cleared."""
        return _Requirements(self._get(path_of("auctions", auction)))

    def update_requirements(
        self, auction: Named, requirements: Source, *, if_match: str | None = None, **options: Any
    ) -> Reply:
        """Add or replace some, by id. A table or a file changes only the figures that it gives."""
        path, body = (
            path_of("auctions", auction, "requirements"),
            body_of(requirements, "requirements"),
        )
        return self._change("PATCH", path, body, query=options, if_match=if_match)

    def replace_requirements(
        self, auction: Named, requirements: Source, *, if_match: str | None = None, **options: Any
    ) -> Reply:
        """Put these in place of all of the auction's.

        Here and in `update_requirements`, the reply's `changes` say what differs, and
        `dry_run=True` stores nothing.
        """
        path, body = (
            path_of("auctions", auction, "requirements"),
            body_of(requirements, "requirements"),
        )
        return self._change("PUT", path, body, query=options, if_match=if_match)

    def requirement_outcomes(self, auction: Named, **filters: Any) -> Rows:
        """The volume, shortfall and price of each requirement in each period."""
        path = path_of("auctions", auction, "requirement-outcomes")
        return self._list(path, Rows(columns=RequirementOutcome.model_fields), **filters)
