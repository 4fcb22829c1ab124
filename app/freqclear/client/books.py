"""What an auction's offers and a schedule's standing offers have in common."""

from typing import Any

from freqclear.client.connection import Connection, Named, path_of
from freqclear.client.replies import Reply, Rows
from freqclear.client.uploads import Source, body_of

_COLUMNS = "id", "provider", "kind", "price"


class BookCalls(Connection):
    def _book(self, path: str, filters: dict[str, Any]) -> Rows:
        offers = self._list(path, Rows(columns=_COLUMNS), **filters)
        if offers.etag is None:
            # Only a file has the ETag of a book of several pages. That is taken before the pages
            # are read again, so a change among them makes it stale rather than wrong.
            etag = self._send("GET", path, query=filters | {"format": "csv"}).headers["etag"]
            offers = self._list(path, Rows(columns=_COLUMNS), **filters)
            offers.etag = etag
        return offers

    def _store_offers(
        self, method: str, path: str, offers: Source, options: dict[str, Any], **how: Any
    ) -> Rows:
        reply = self._change(method, path, body_of(offers), query=options, **how)
        # A file of JSON may hold one offer, and then so does the reply.
        notices = reply.pop("notices", [])
        stored = Rows(reply.get("items", [dict(reply)]), _COLUMNS)
        stored.notices, stored.receipt = notices, reply.receipt
        stored.changes = reply.get("changes")
        stored.etag = reply.etag if method == "PUT" else None
        return stored

    def _withdraw(
        self,
        book: str,
        offer: Named,
        provider: str | None,
        *,
        notices: bool | None = None,
        **how: Any,
    ) -> Reply:
        whose = provider or (None if isinstance(offer, str) else offer.get("provider"))
        query = {"provider": whose, "notices": notices}
        return self._change("DELETE", book + path_of(offer), query=query, **how)
