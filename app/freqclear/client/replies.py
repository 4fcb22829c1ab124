"""What the client gives: plain dicts and lists, which also carry the headers that matter."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import httpx

from clearing.report.tables import Row, flat_row

if TYPE_CHECKING:
    from pandas import DataFrame


class _Tagged:
    etag: str | None = None
    """Its version. Pass it as `if_match`, to change it only if nobody else has."""
    receipt: str | None = None
    """After a change to offers, the service's signed proof of it."""

    def take_headers(self, response: httpx.Response) -> None:
        self.etag, self.receipt = map(response.headers.get, ("etag", "receipt"))


class Reply(dict[str, Any], _Tagged):
    """One document, as the API gives it."""

    def __init__(self, response: httpx.Response) -> None:
        super().__init__(response.json() if response.content else {})
        self.take_headers(response)


class Rows(list[Row], _Tagged):
    """A whole list of documents, as the API gives them."""

    def __init__(
        self,
        items: Iterable[Row] = (),
        columns: Iterable[str] = (),
        as_row: Callable[[Mapping[str, Any]], Row] = flat_row,
    ) -> None:
        super().__init__(items)
        self._columns, self._as_row = list(columns), as_row
        self.notices: list[str] = []
        """What to check in a file or a table that was accepted."""
        self.changes: dict[str, Any] | None = None
        """After offers were replaced: those that were `added`, `changed` and `withdrawn`."""
        self.only_in_table: list[Row] = []
        """Rows that its table has after its own, such as the awards' make-whole amounts."""

    def table(self) -> "DataFrame":
        """As a pandas table. Rows that have a period are indexed by its start, in UTC."""
        from clearing.report.frames import to_frame

        return to_frame([*map(self._as_row, self), *self.only_in_table], self._columns)
