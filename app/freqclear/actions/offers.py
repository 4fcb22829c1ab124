"""The way of every request that changes offers, from the API or from the console.

judged by its time of arrival -> checked with no lock held -> stored -> signed for
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from hashlib import sha256
from time import monotonic

import sqlalchemy as sa
from fastapi import Response

from freqclear.actions import auctions
from freqclear.auctions import gate
from freqclear.auctions.documents import NewAuction
from freqclear.auctions.gate import Auction
from freqclear.history import receipts
from freqclear.history.chains import Head, OvertakenError
from freqclear.history.events import record_late_attempt
from freqclear.history.receipts import Receipt
from freqclear.offers.book import Change, OrderBook
from freqclear.offers.reading import Submitted
from freqclear.problems import Problem
from freqclear.store.outages import OUTAGES, is_busy
from freqclear.web.arrivals import arrival_of
from freqclear.web.calls import Call


@dataclass(frozen=True)
class Submission:
    """Its route must depend on `Arriving`."""

    call: Call
    auction_id: str
    body: bytes = b""
    offer_id: str | None = None
    """The offer that its address names."""
    keeps_receipt: bool = False
    dry_run: bool = False
    """It is checked and answered, but leaves no trace."""

    def apply(
        self, check: Callable[[OrderBook], Change], respond: Callable[[Change], Response]
    ) -> Response:
        """Both functions may be called again, if another change to the book is stored first."""
        try:
            return self._patiently(check, respond)
        except Problem as problem:
            # A retry of a request that was stored finds its own offers there, or the gate closed.
            if (first_reply := self.call.replayed(self.body)) is not None:
                return first_reply
            if problem.code == "gate-closed" and not self.dry_run:
                self._record_as_late()
            raise

    @property
    def _arrived_at(self) -> datetime:
        return arrival_of(self.call.request).at

    def _patiently(
        self, check: Callable[[OrderBook], Change], respond: Callable[[Change], Response]
    ) -> Response:
        """A request that is on time is not turned away just because others held a lock."""
        deadline = monotonic() + self.call.settings.gate_wait_s
        while monotonic() < deadline:
            try:
                change = self._checked(check)
                reply = respond(change)
                return reply if self.dry_run else self._stored(change, reply)
            except OvertakenError:
                continue
            except OUTAGES as error:
                if not is_busy(error):
                    raise
        detail = "the book stayed busy; retry, with the same Idempotency-Key"
        raise Problem("unavailable", detail, headers={"Retry-After": "2"})

    def _checked(self, check: Callable[[OrderBook], Change]) -> Change:
        call = self.call
        with call.reading() as connection:
            auction = gate.find(connection, self.auction_id)
            gate.require_on_time(connection, auction, self._arrived_at)
            book = OrderBook(connection, call.caller, call.settings, auction, self._arrived_at)
            try:
                return check(book)
            except Problem:
                if book.was_overtaken():
                    raise OvertakenError from None
                raise

    def _stored(self, change: Change, reply: Response) -> Response:
        signed = _signing(self.call, change, self._arrived_at, self.body, reply)

        def store(connection: sa.Connection) -> Response:
            auction = gate.share(connection, self.auction_id)
            gate.require_on_time(connection, auction, self._arrived_at)
            if auction.terms_json != change.auction.terms_json:
                raise OvertakenError
            head = change.store(connection, self.call.caller)
            reply.headers[receipts.HEADER] = receipt = signed(head)
            if self.keeps_receipt:
                receipts.keep(connection, head, receipt)
            return reply

        return self.call.write(store, self.body)

    def _record_as_late(self) -> None:
        document = {"method": self.call.request.method, "request_sha256": _sha256(self.body)}
        record_late_attempt(
            self.call.service.database,
            self.call.caller,
            document,
            auction=self.auction_id,
            offer=self.offer_id,
            at=self._arrived_at,
        )


def create_with_receipt(
    call: Call,
    connection: sa.Connection,
    new: NewAuction,
    offers: list[Submitted],
    body: bytes,
    respond: Callable[[Auction], Response],
) -> Response:
    """A new auction. Any offers that come with it are signed for, as later ones will be.

    An empty one whose gate has passed must not clear by itself, and so publish an empty result.
    """
    if new.clear_at_gate and not offers:
        auctions.require_gate_ahead(new, new.gate_closure)
    auction = auctions.create(connection, call.caller, call.settings, new, [])
    reply = respond(auction)
    if offers:
        book = OrderBook(connection, call.caller, call.settings, auction, auction.created_at)
        change = book.add(offers)
        head = change.store(connection, call.caller)
        receipt = _signing(call, change, auction.created_at, body, reply)(head)
        reply.headers[receipts.HEADER] = receipt
        receipts.keep(connection, head, receipt)
    return reply


def _signing(
    call: Call, change: Change, arrived_at: datetime, body: bytes, reply: Response
) -> Callable[[Head], str]:
    """The hashing is done here, so that little is left to do once the chain is locked."""
    actions = Counter(event["action"] for event in change.events())
    facts = {
        "auction": change.auction.id,
        "person": call.caller.person,
        "arrived_at": arrived_at,
        "submitted": actions["offer_submitted"],
        "replaced": actions["offer_replaced"],
        "withdrawn": actions["offer_withdrawn"],
        "offer": next(change.events())["offer"] if actions.total() == 1 else None,
        "request_sha256": _sha256(body),
        "reply_sha256": _sha256(reply.body),
    }

    def signed(head: Head) -> str:
        chain = {"provider": head.provider or None, "position": head.position}
        receipt = Receipt.model_validate(facts | chain | {"hash": head.hash})
        return call.service.signer.sign(receipt.model_dump_json())

    return signed


def _sha256(data: bytes | memoryview) -> str | None:
    return sha256(data).hexdigest() if data else None
