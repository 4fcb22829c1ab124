"""The path of every request that changes offers or standing offers, from the API or the console.

1. Read the offers from JSON or a spreadsheet.
2. Judge the request against the gate, by the time at which it arrived.
3. Check the amendment with no lock held, and make the reply.
4. Store it in one short transaction, in `offer_storage`. If the book has changed, go back to 2.
5. Sign a receipt, which the reply carries.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from time import monotonic

import sqlalchemy as sa
from fastapi import Response

from clearing.documents.offers import Offer
from freqclear.access.throttling import check_visitor_rows, with_checkpoints
from freqclear.actions.offer_storage import CheckedRequest, hash_body, prepare_receipt
from freqclear.db.failures import DATABASE_FAILURES, is_busy
from freqclear.errors import RequestError
from freqclear.files.errors import Notify
from freqclear.files.export import Format
from freqclear.files.offers import offers_table
from freqclear.market import offer_input, receipts, terms
from freqclear.market.auction_documents import LastChange, NewAuction
from freqclear.market.auctions import Auction, find_auction
from freqclear.market.book_changes import BookChange, changed_meanwhile
from freqclear.market.changes import Overwrite, read_last_changes
from freqclear.market.downloads import auction_name_parts
from freqclear.market.gate import require_on_time
from freqclear.market.history import ConcurrentChangeError, record_late_attempt
from freqclear.market.offer_checks import Amendment, Precondition, check_amendment
from freqclear.market.offer_input import SubmittedOffer
from freqclear.market.offer_warnings import warn_of_possible_duplicates
from freqclear.market.order_book import OFFER, BookOwner, OrderBook, terms_of
from freqclear.market.schedules import Schedule
from freqclear.market.standing_offers import check_standing_amendment
from freqclear.web.bodies import OfferOptions, Upload, in_flight_of
from freqclear.web.calls import Call
from freqclear.web.idempotency import IdempotentRequest
from freqclear.web.replies import download, etag

Respond = Callable[[BookChange], Response]
"""Makes the reply to a checked change. It is called again if another change is stored first."""
_Amend = Callable[[sa.Connection], Amendment]


def read_uploaded_offers(
    call: Call, book: OrderBook, upload: Upload, options: OfferOptions, notify: Notify
) -> list[SubmittedOffer]:
    """Read offers from JSON, CSV or xlsx."""
    provider = options.provider or call.caller.provider
    if upload.is_json:
        return offer_input.read_json_offers(upload.json(), provider, call.settings)
    day = terms_of(read_owner(call, book))
    with_charset = upload.with_charset(options)
    return offer_input.read_table_offers(upload.data, day, with_charset, provider, notify)


@dataclass(frozen=True)
class Submission:
    """One request to change an order book. An auction's needs `TimedUpload` or `TrackInFlight`."""

    call: Call
    book: OrderBook
    provider: str | None = None
    """Whose offers the request says that it is about."""
    body: bytes = b""
    keeps_receipt: bool = False
    """Store the receipt too, as a browser does not show a reply's headers."""
    dry_run: bool = False
    """Check it and answer it, but leave no trace."""

    def add(self, offers: Sequence[SubmittedOffer], respond: Respond) -> Response:
        return self._run(lambda _: Amendment(offers, self.provider), respond)

    def replace_all(
        self,
        offers: Sequence[SubmittedOffer],
        respond: Respond,
        precondition: Precondition | None = None,
    ) -> Response:
        """Put these in place of all of one provider's offers."""
        amendment = Amendment(offers, self.provider, replaces_all=True, precondition=precondition)
        return self._run(lambda _: amendment, respond)

    def replace(
        self,
        offer_id: str,
        revise: Callable[[Offer], Sequence[SubmittedOffer]],
        respond: Respond,
        precondition: Precondition | None = None,
    ) -> Response:
        """Replace one offer with the new version that `revise` makes of it, if it makes one."""

        def amend(connection: sa.Connection) -> Amendment:
            old = self.book.find_offer(connection, self.call.caller, offer_id, self.provider)
            new = revise(old)
            return Amendment(new, old.provider, replaced_id=old.id, precondition=precondition)

        return self._run(amend, respond, offer_id)

    def withdraw(
        self, offer_id: str, respond: Respond, precondition: Precondition | None = None
    ) -> Response:
        return self.replace(offer_id, lambda _: (), respond, precondition)

    def _run(self, amend: _Amend, respond: Respond, offer_id: str | None = None) -> Response:
        try:
            return self._try_until_stored(amend, respond)
        except RequestError as refusal:
            # A retry of a request that was stored finds its own offers there, or the gate closed.
            if (first_reply := self.call.replayed(self.body)) is not None:
                return first_reply
            if refusal.code == "gate-closed" and not self.dry_run:
                self._record_late_attempt(offer_id)
            raise

    def _try_until_stored(self, amend: _Amend, respond: Respond) -> Response:
        """A request that is on time is not turned away just because others held a lock."""
        deadline = monotonic() + self.call.settings.gate_wait_s
        while monotonic() < deadline:
            try:
                change = self._check(amend)
                reply = respond(change)
                return reply if self.dry_run else self._store(change, reply)
            except ConcurrentChangeError:
                continue
            except DATABASE_FAILURES as error:
                if not is_busy(error):
                    raise
        detail = "the book stayed busy; retry, with the same Idempotency-Key"
        raise RequestError("unavailable", detail, headers={"Retry-After": "2"})

    def _check(self, amend: _Amend) -> BookChange:
        caller, settings = self.call.caller, self.call.settings
        with self.call.service.database.short_turn(), self.call.reading() as connection:
            owner = self.book.find_owner(connection)
            if isinstance(owner, Schedule):
                amendment = amend(connection)
                return check_standing_amendment(connection, caller, settings, owner, amendment)
            at = self._arrived_at
            require_on_time(connection, owner, at)
            return check_amendment(connection, caller, settings, owner, amend(connection), at)

    def _store(self, change: BookChange, reply: Response) -> Response:
        call = self.call
        sign_receipt = prepare_receipt(call, change, self.body, reply)
        idempotent = IdempotentRequest.of(call.request, call.caller, self.body)
        checked = CheckedRequest(call, change, reply, sign_receipt, idempotent, self.keeps_receipt)
        return checked.commit()

    def _record_late_attempt(self, offer_id: str | None) -> None:
        document = {"method": self.call.request.method, "request_sha256": hash_body(self.body)}
        record_late_attempt(
            self.call.service.database,
            self.call.caller,
            document,
            auction=self.book.owner_id,
            offer=offer_id,
            at=self._arrived_at,
        )

    @property
    def _arrived_at(self) -> datetime:
        return in_flight_of(self.call.request).at


def create_with_receipt(
    call: Call,
    connection: sa.Connection,
    new: NewAuction,
    offers: list[SubmittedOffer],
    body: bytes,
    respond: Callable[[Auction], Response],
) -> Response:
    """Create an auction. Any offers that come with it get a receipt, as later ones will."""
    if new.clear_at_gate and not offers:  # Past its gate, it would publish an empty result.
        terms.require_gate_ahead(new, new.gate_closure)
    caller, settings = call.caller, call.settings
    auction = terms.create_auction(connection, caller, settings, new, [])
    reply = respond(auction)
    if offers:
        amendment, at = Amendment(offers), auction.created_at
        change = check_amendment(connection, caller, settings, auction, amendment, at)
        try:
            head = change.store(connection, caller)
        except ConcurrentChangeError:
            raise changed_meanwhile() from None
        receipt = prepare_receipt(call, change, body, reply)(head)
        reply.headers[receipts.HEADER] = receipt
        receipts.keep_receipt(connection, head, receipt)
    return reply


# What the replies to these requests draw on


def warn_before_adding(call: Call, book: OrderBook, offers: Sequence[SubmittedOffer]) -> list[str]:
    """Notices for rows that may have been meant to replace stored offers."""

    def read_stored(provider: str) -> dict[str, str]:
        with call.reading() as connection:
            return book.read_documents(connection, provider)

    return list(warn_of_possible_duplicates(call.caller, offers, read_stored))


def describe_overwrite(call: Call, change: BookChange) -> Overwrite:
    """One provider's offers before and after a change that replaces them all."""
    (part,) = change.parts

    def last_changes() -> dict[str, LastChange]:
        with call.reading() as connection:
            return read_last_changes(connection, part.book, part.provider)

    return Overwrite(part.old, part.new, last_changes)


def download_offers(call: Call, book: OrderBook, form: Format, **filters: str | None) -> Response:
    """The offers as a file to edit. Its ETag serves as `If-Match` when the file comes back."""
    with call.reading() as connection:
        owner = book.find_owner(connection)
        documents = book.list_documents(connection, call.caller, None, **filters).items
    check_visitor_rows(len(documents), form)
    about = ("standing", owner.id) if isinstance(owner, Schedule) else auction_name_parts(owner)
    table = offers_table(
        map(OFFER.validate_json, with_checkpoints(documents)), terms_of(owner), form
    )
    file = download(replace(table, about=about), form)
    file.headers["ETag"] = etag(documents)
    return file


def read_owner(call: Call, book: OrderBook) -> BookOwner:
    with call.reading() as connection:
        return book.find_owner(connection)


def read_auction(call: Call, auction_id: str) -> Auction:
    with call.reading() as connection:
        return find_auction(connection, auction_id)
