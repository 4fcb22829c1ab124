"""The client's methods for offers: those in one auction, and a schedule's standing offers."""

from typing import Any, Unpack

from freqclear.client.connection import PAGE_SIZE, Connection, Ref, url_path
from freqclear.client.replies import Reply, Rows
from freqclear.client.uploads import (
    Document,
    FileOptions,
    Source,
    encode_body,
    encode_json,
    takes_file_options,
)

_OFFER_COLUMNS = "id", "provider", "kind", "price"


class TradingMethods(Connection):
    """A provider acts on its own offers. The operator acts on anyone's, by naming `provider`."""

    def offers(
        self,
        auction: Ref,
        *,
        provider: str | None = None,
        kind: str | None = None,
        limit: int = PAGE_SIZE,
    ) -> Rows:
        """List an auction's offers, by provider and id. A provider sees only its own.

        Args:
            auction: The auction, or its id.
            provider: Only this provider's offers.
            kind: Only offers of this kind, such as `response`.
            limit: How many rows each request asks for. Every page is read.

        Returns:
            The offers. Without `kind`, their `etag` serves as `if_match` for `replace_offers`.
        """
        path = url_path("auctions", auction, "offers")
        return self._list_offers(path, provider=provider, kind=kind, limit=limit)

    @takes_file_options
    def submit_offers(
        self,
        auction: Ref,
        offers: Source,
        *,
        provider: str | None = None,
        idempotency_key: str | None = None,
        **file_options: Unpack[FileOptions],
    ) -> Rows:
        """Add offers to an open auction. All are stored, or none.

        Args:
            auction: The auction, or its id.
            offers: One offer, a list, a pandas table, or a file by its path or its bytes.
            provider: The provider of offers that name none. A provider may leave it out.
            idempotency_key: That of an earlier try's error, to repeat the call safely.
            **file_options: How to read a file or a table. See `FileOptions`.

        Returns:
            The offers as stored, with a signed `receipt` and any `notices`.

        Raises:
            InvalidError: An offer is wrong. The error's `errors` say where.
            GateClosedError: The offers arrived after the gate.
        """
        path = url_path("auctions", auction, "offers")
        query = {"provider": provider, **file_options}
        return self._store_offers("POST", path, offers, query, idempotency_key)

    @takes_file_options
    def replace_offers(
        self,
        auction: Ref,
        offers: Source,
        *,
        provider: str | None = None,
        dry_run: bool = False,
        if_match: str | None = None,
        idempotency_key: str | None = None,
        **file_options: Unpack[FileOptions],
    ) -> Rows:
        """Replace all of one provider's offers in an open auction.

        Args:
            auction: The auction, or its id.
            offers: As for `submit_offers`. An empty list withdraws them all.
            provider: Whose offers are replaced. A provider may leave it out.
            dry_run: Check the offers and report the changes, but store nothing. The reply's
                `etag` then serves as `if_match`, to go ahead only with the same book.
            if_match: The `etag` of the offers as they were read.
            idempotency_key: That of an earlier try's error, to repeat the call safely.
            **file_options: How to read a file or a table. See `FileOptions`.

        Returns:
            The offers as stored. Their `changes` list what was added, changed and withdrawn.

        Raises:
            InvalidError: An offer is wrong. The error's `errors` say where.
            GateClosedError: The offers arrived after the gate.
            ChangedError: The offers have changed since `if_match` was read.
        """
        path = url_path("auctions", auction, "offers")
        query = {"provider": provider, "dry_run": dry_run or None, **file_options}
        return self._store_offers("PUT", path, offers, query, idempotency_key, if_match)

    def offer(self, auction: Ref, offer: Ref, *, provider: str | None = None) -> Reply:
        """Read one offer.

        Args:
            auction: The auction, or its id.
            offer: The offer, or its id.
            provider: For the operator: whose offer it is, if two providers use that id.

        Returns:
            The offer. Its `etag` serves as `if_match` for `replace_offer` and `withdraw_offer`.

        Raises:
            NotFoundError: There is no such offer, or it is another provider's.
        """
        return self._get(url_path("auctions", auction, "offers", offer), provider=provider)

    def replace_offer(
        self,
        auction: Ref,
        offer: Document,
        *,
        provider: str | None = None,
        if_match: str | None = None,
    ) -> Reply:
        """Replace one offer with a new version that has the same id.

        Args:
            auction: The auction, or its id.
            offer: The whole offer.
            provider: For the operator: whose offer it is, if the offer does not say.
            if_match: The `etag` of the offer as it was read.

        Returns:
            The offer as stored, with a signed `receipt`.

        Raises:
            GateClosedError: The change arrived after the gate.
            ChangedError: The offer has changed since `if_match` was read.
        """
        path, query = url_path("auctions", auction, "offers", dict(offer)), {"provider": provider}
        return self._write("PUT", path, encode_json(offer), query, if_match=if_match)

    def withdraw_offer(
        self, auction: Ref, offer: Ref, *, provider: str | None = None, if_match: str | None = None
    ) -> Reply:
        """Withdraw one offer. A parent can be withdrawn only after its children.

        Args:
            auction: The auction, or its id.
            offer: The offer, or its id.
            provider: For the operator: whose offer it is, if two providers use that id.
            if_match: The `etag` of the offer as it was read.

        Returns:
            An empty reply, with a signed `receipt`.

        Raises:
            GateClosedError: The withdrawal arrived after the gate.
            ChangedError: The offer has changed since `if_match` was read.
        """
        path = url_path("auctions", auction, "offers", offer)
        query = {"provider": provider or _provider_of(offer)}
        return self._write("DELETE", path, query=query, if_match=if_match)

    def standing_offers(
        self, schedule: Ref, *, provider: str | None = None, limit: int = PAGE_SIZE
    ) -> Rows:
        """List a schedule's standing offers, by provider and id. A provider sees only its own.

        Args:
            schedule: The schedule, or its id.
            provider: Only this provider's offers.
            limit: How many rows each request asks for. Every page is read.

        Returns:
            The offers. Their `etag` serves as `if_match` for `replace_standing_offers`.
        """
        path = url_path("schedules", schedule, "offers")
        return self._list_offers(path, provider=provider, limit=limit)

    @takes_file_options
    def submit_standing_offers(
        self,
        schedule: Ref,
        offers: Source,
        *,
        provider: str | None = None,
        idempotency_key: str | None = None,
        **file_options: Unpack[FileOptions],
    ) -> Rows:
        """Add standing offers, which enter each auction that the schedule opens from now on.

        Args:
            schedule: The schedule, or its id.
            offers: As for `submit_offers`. They must all be one provider's.
            provider: The provider of offers that name none. A provider may leave it out.
            idempotency_key: That of an earlier try's error, to repeat the call safely.
            **file_options: How to read a file or a table. See `FileOptions`.

        Returns:
            The offers as stored, with a signed `receipt` and any `notices`.

        Raises:
            InvalidError: An offer is wrong. The error's `errors` say where.
        """
        path = url_path("schedules", schedule, "offers")
        query = {"provider": provider, **file_options}
        return self._store_offers("POST", path, offers, query, idempotency_key)

    @takes_file_options
    def replace_standing_offers(
        self,
        schedule: Ref,
        offers: Source,
        *,
        provider: str | None = None,
        dry_run: bool = False,
        if_match: str | None = None,
        idempotency_key: str | None = None,
        **file_options: Unpack[FileOptions],
    ) -> Rows:
        """Replace all of one provider's standing offers. For one day alone, use `replace_offers`.

        Args:
            schedule: The schedule, or its id.
            offers: As for `submit_offers`. An empty list withdraws them all.
            provider: Whose offers are replaced. A provider may leave it out.
            dry_run: Check the offers and report the changes, but store nothing.
            if_match: The `etag` of the standing offers as they were read.
            idempotency_key: That of an earlier try's error, to repeat the call safely.
            **file_options: How to read a file or a table. See `FileOptions`.

        Returns:
            The offers as stored. Their `changes` list what was added, changed and withdrawn.

        Raises:
            InvalidError: An offer is wrong. The error's `errors` say where.
            ChangedError: The offers have changed since `if_match` was read.
        """
        path = url_path("schedules", schedule, "offers")
        query = {"provider": provider, "dry_run": dry_run or None, **file_options}
        return self._store_offers("PUT", path, offers, query, idempotency_key, if_match)

    def withdraw_standing_offer(
        self, schedule: Ref, offer: Ref, *, provider: str | None = None
    ) -> Reply:
        """Withdraw a standing offer. It stays in the auctions that it has already entered.

        Args:
            schedule: The schedule, or its id.
            offer: The offer, or its id.
            provider: For the operator: whose offer it is, if two providers use that id.

        Returns:
            A reply whose `notices` name the auctions that keep the offer.
        """
        path = url_path("schedules", schedule, "offers", offer)
        query = {"provider": provider or _provider_of(offer), "notices": True}
        return self._write("DELETE", path, query=query)

    def refusals(self, schedule: Ref) -> Rows:
        """List the days that some of a provider's standing offers did not enter.

        Args:
            schedule: The schedule, or its id.

        Returns:
            The refusals with their reasons, newest first.
        """
        return self._list(url_path("schedules", schedule, "refusals"), Rows(as_row=dict))

    def _list_offers(self, path: str, **query: Any) -> Rows:
        offers = self._list(path, Rows(columns=_OFFER_COLUMNS), **query)
        if offers.etag is None:
            # Only a download has the ETag of a book of several pages. It is taken before the
            # pages are read again, so a change among them makes it stale rather than wrong.
            etag = self._send("GET", path, query=query | {"format": "csv"}).headers["etag"]
            offers = self._list(path, Rows(columns=_OFFER_COLUMNS), **query)
            offers.etag = etag
        return offers

    def _store_offers(
        self,
        method: str,
        path: str,
        offers: Source,
        query: dict[str, Any],
        idempotency_key: str | None,
        if_match: str | None = None,
    ) -> Rows:
        body = encode_body(offers)
        reply = self._write(
            method, path, body, query, idempotency_key=idempotency_key, if_match=if_match
        )
        notices = reply.pop("notices", [])
        # A file of JSON may hold one offer, and then so does the reply.
        stored = Rows(reply.get("items", [dict(reply)]), _OFFER_COLUMNS)
        stored.notices, stored.receipt = notices, reply.receipt
        stored.changes = reply.get("changes")
        stored.etag = reply.etag if method == "PUT" else None
        return stored


def _provider_of(offer: Ref) -> str | None:
    return None if isinstance(offer, str) else offer.get("provider")
