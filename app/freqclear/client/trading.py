"""What a provider does, and what anyone may read."""

import logging
import math
import time
from collections.abc import Iterator
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any

from clearing.documents.result import Commitment, MakeWhole
from clearing.report.tables import (
    award_columns,
    award_row,
    commitment_row,
    has_make_whole_rows,
    make_whole_row,
    price_row,
    security_row,
)
from clearing.settlement.statements import Statement
from freqclear.client.connection import LONGEST_WAIT_S, Connection, Ref, url_path
from freqclear.client.errors import NotClearedError
from freqclear.client.replies import Reply, Rows
from freqclear.client.uploads import Document, Source, encode_body, encode_json
from freqclear.files.saving import save_output

# MERGED: What an auction's offers and a schedule's standing offers have in common.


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
        reply = self._change(method, path, encode_body(offers), query=options, **how)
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
        offer: Ref,
        provider: str | None,
        *,
        notices: bool | None = None,
        **how: Any,
    ) -> Reply:
        whose = provider or (None if isinstance(offer, str) else offer.get("provider"))
        query = {"provider": whose, "notices": notices}
        return self._change("DELETE", book + url_path(offer), query=query, **how)


# MERGED: What a provider does, and what anyone may read. The operator does the same for a `provider`.


Moment = date | str | None
"""A delivery date, or a time. A time with no offset is read on each auction's own clock."""

# A service that is stopping ends a wait at once, and must not be asked again without a pause.
_PAUSE_S = 0.2
_log = logging.getLogger("freqclear.client")


class TraderCalls(BookCalls):
    def me(self) -> Reply:
        """The key's name, role and provider, and that provider's qualification."""
        return self._get("/me")

    def auctions(self, **filters: Any) -> Rows:
        """Newest first. A filter is `state` or `schedule`."""
        return self._list("/auctions", **filters)

    def auction(self, auction: Ref) -> Reply:
        """Its state and its terms."""
        return self._get(url_path("auctions", auction))

    def offers(self, auction: Ref, **filters: Any) -> Rows:
        """A filter is `kind` or `provider`. Without `kind`, its `etag` serves `replace_offers`."""
        return self._book(url_path("auctions", auction, "offers"), filters)

    def submit_offers(
        self, auction: Ref, offers: Source, *, idempotency_key: str | None = None, **options: Any
    ) -> Rows:
        """Add them all, or none. `options` are `provider` and those for reading a file."""
        path = url_path("auctions", auction, "offers")
        return self._store_offers("POST", path, offers, options, idempotency_key=idempotency_key)

    def replace_offers(
        self,
        auction: Ref,
        offers: Source,
        *,
        if_match: str | None = None,
        idempotency_key: str | None = None,
        **options: Any,
    ) -> Rows:
        """Put these in place of all of the provider's offers. An empty list withdraws them all.

        The reply's `changes` say what differs. With `dry_run=True` nothing is stored, and its
        `etag` serves as `if_match` to go ahead only with the book that it was compared with.
        """
        path = url_path("auctions", auction, "offers")
        how = {"if_match": if_match, "idempotency_key": idempotency_key}
        return self._store_offers("PUT", path, offers, options, **how)

    def offer(self, auction: Ref, offer: Ref, *, provider: str | None = None) -> Reply:
        return self._get(url_path("auctions", auction, "offers", offer), provider=provider)

    def replace_offer(self, auction: Ref, offer: Document, *, if_match: str | None = None) -> Reply:
        """The whole offer, in place of the one with its id."""
        path = url_path("auctions", auction, "offers", dict(offer))
        return self._change("PUT", path, encode_json(offer), if_match=if_match)

    def withdraw_offer(
        self,
        auction: Ref,
        offer: Ref,
        *,
        provider: str | None = None,
        if_match: str | None = None,
    ) -> Reply:
        """The reply is empty, but has a `receipt`."""
        book = url_path("auctions", auction, "offers")
        return self._withdraw(book, offer, provider, if_match=if_match)

    def awards(self, auction: Ref, *, wait_s: float = 0, **filters: Any) -> Rows:
        """With losers and reasons. It waits for the result for `wait_s`, which may be `math.inf`.

        A filter is `won`, `offer`, `period`, `kind`, `provider` or `clearing`.
        Its `table()` also has a row for each make-whole amount, as the download does.
        """
        awards = self._awaited_awards(auction, wait_s, filters)
        if awards and has_make_whole_rows(filters):
            whose = {name: filters.get(name) for name in ("provider", "clearing")}
            awards.only_in_table = [
                make_whole_row(each)
                for each in self.make_whole(auction, **whose)
                if filters.get("offer") in (None, each["offer"])
            ]
        return awards

    def _awaited_awards(self, auction: Ref, wait_s: float, filters: dict[str, Any]) -> Rows:
        path = url_path("auctions", auction, "awards")
        for part_s in poll_intervals(wait_s):
            try:
                rows = Rows(columns=award_columns(), as_row=award_row)
                return self._list(path, rows, wait=part_s, **filters)
            except NotClearedError as error:
                refusal = error
                if not part_s or self.auction(auction)["state"] == "cancelled":
                    break
        raise refusal

    def prices(
        self,
        auction: Ref | None = None,
        *,
        start: Moment = None,
        end: Moment = None,
        **filters: Any,
    ) -> Rows:
        """Of one auction, or of every cleared period that starts from `start` to before `end`."""
        path, span = auction_or_span("prices", auction, start, end)
        return self._list(
            path, Rows(columns=("period", "start", "end"), as_row=price_row), **span, **filters
        )

    def security(self, auction: Ref, **filters: Any) -> Rows:
        """What the awards do against the worst fall and rise in each period."""
        path = url_path("auctions", auction, "security")
        return self._list(path, Rows(as_row=security_row), **filters)

    def commitment(self, auction: Ref, **filters: Any) -> Rows:
        rows = Rows(columns=Commitment.model_fields, as_row=commitment_row)
        return self._list(url_path("auctions", auction, "commitment"), rows, **filters)

    def make_whole(self, auction: Ref, **filters: Any) -> Rows:
        rows = Rows(columns=MakeWhole.model_fields)
        return self._list(url_path("auctions", auction, "make-whole"), rows, **filters)

    def statement(
        self,
        auction: Ref | None = None,
        *,
        start: Moment = None,
        end: Moment = None,
        **filters: Any,
    ) -> Statement:
        """For one auction or a span, as with `prices`. A filter is `provider` or `currency`."""
        path, span = auction_or_span("statement", auction, start, end)
        return Statement.model_validate(self._get(path, **span, **filters), extra="ignore")

    def exclusions(self, auction: Ref) -> Rows:
        return self._list(url_path("auctions", auction, "exclusions"))

    def corrections(self, auction: Ref) -> Rows:
        """With their reasons. Pass one's `replaces` as `clearing`, to read the earlier result."""
        return self._list(url_path("auctions", auction, "corrections"))

    def history(self, **filters: Any) -> Rows:
        """Oldest first. A filter is `auction`, `provider`, `offer` or `action`."""
        return self._list("/history", Rows(as_row=dict), **filters)

    def download(
        self,
        auction: Ref | None,
        what: str,
        file: str | PathLike[str],
        *,
        start: Moment = None,
        end: Moment = None,
        **filters: Any,
    ) -> Path:
        """Save a list such as `offers`, `awards` or `statement`, as .csv or .xlsx by its name.

        With no auction, `prices`, `statement` and `settlement` are for a span.
        A file of that name that may hold a person's work is kept, as `offers.1.csv` and so on.
        """
        target = Path(file)
        if (form := target.suffix.lower()[1:]) not in ("csv", "xlsx"):
            raise ValueError(f"{target.name!r} must end in .csv or .xlsx")
        path, span = auction_or_span(what, auction, start, end)
        response = self._send("GET", path, query=span | filters | {"format": form})
        if "content-disposition" not in response.headers:
            raise ValueError(f"the service does not give {what!r} as a file")
        is_editable = what in ("offers", "requirements")
        if kept := save_output(response.content, target, is_editable=is_editable):
            _log.warning("%s held something else, which is now in %s", target, kept)
        return target


def poll_intervals(total_s: float) -> Iterator[float]:
    """The seconds for each request of a long wait. There is always one."""
    deadline = time.monotonic() + total_s
    yield min(total_s, LONGEST_WAIT_S)
    while (left_s := deadline - time.monotonic() - _PAUSE_S) > 0:
        time.sleep(_PAUSE_S)
        yield math.ceil(min(left_s, LONGEST_WAIT_S) * 1000) / 1000


def auction_or_span(
    what: str, auction: Ref | None, start: Moment, end: Moment
) -> tuple[str, dict[str, Any]]:
    """The path and the query."""
    if auction is None:
        return url_path(what), {"from": start, "to": end}
    if start or end:
        raise ValueError("give an auction, or a start and an end, but not both")
    return url_path("auctions", auction, what), {}
