"""What the client returns: plain dicts and lists, which also carry the headers that matter."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import httpx

from clearing.documents.terms import Terms
from clearing.report.tables import Row, Table, flatten
from freqclear.files.cells import unescape_cell

if TYPE_CHECKING:
    from pandas import DataFrame


class Reply(dict[str, Any]):
    """One document, as the API gives it.

    Attributes:
        etag: Its version. Pass it as `if_match`, to change it only if nobody else has.
        receipt: After a change to an offer, the service's signed proof of that change.
    """

    def __init__(self, response: httpx.Response) -> None:
        super().__init__(response.json() if response.content else {})
        self.etag: str | None = response.headers.get("etag")
        self.receipt: str | None = response.headers.get("receipt")


class Rows(list[Row]):
    """A whole list of documents, as the API gives them.

    Attributes:
        etag: The list's version. Pass it as `if_match`, to replace it only if nobody else has.
        receipt: After a change to offers, the service's signed proof of that change.
        notices: What to check in a file or a table that was accepted.
        changes: After offers were replaced, those that were `added`, `changed` and `withdrawn`.
    """

    def __init__(
        self,
        items: Iterable[Row] = (),
        columns: Iterable[str] = (),
        as_row: Callable[[Mapping[str, Any]], Row] = lambda document: dict(flatten(document)),
    ) -> None:
        super().__init__(items)
        self._columns, self._as_row = list(columns), as_row
        self.etag: str | None = None
        self.receipt: str | None = None
        self.notices: list[str] = []
        self.changes: dict[str, Any] | None = None

    def table(self) -> "DataFrame":
        """Flatten the documents into a pandas table.

        Returns:
            A row for each document. Rows that have a period are indexed by its start, in UTC.
        """
        from clearing.report.frames import to_frame

        return to_frame(Table.from_rows("", map(self._as_row, self), self._columns))


class ResultRows(Rows):
    """One list of a result, whose table is the one that `Result.table` gives under that name."""

    def __init__(self, name: str, **other_parts: list[Row]) -> None:
        super().__init__()
        self._name, self.other_parts = name, other_parts

    def table(self) -> "DataFrame":
        """Return a pandas table, indexed by the start of each row's period in UTC."""
        from clearing.report.frames import reply_frame

        return reply_frame(self._name, self, **self.other_parts)


class RequirementRows(Rows):
    """An auction's requirements, whose table has the layout of their spreadsheet."""

    def __init__(self, auction: Reply) -> None:
        super().__init__(auction.get("requirements", ()))
        self.etag, self._auction = auction.etag, auction

    def table(self) -> "DataFrame":
        """Return a pandas table with a row for each step, which can be edited and sent back."""
        from clearing.report.frames import to_frame
        from freqclear.files.requirements import requirements_table

        terms = Terms.model_validate(self._auction | {"requirements": self}, extra="ignore")
        sheet = requirements_table(terms, "xlsx")
        columns = list(map(unescape_cell, sheet.columns))
        rows = [[unescape_cell(x) if isinstance(x, str) else x for x in row] for row in sheet.rows]
        return to_frame(Table(sheet.name, columns, rows))
