"""Storing checked changes to offers, each with its idempotency key and its signed receipt."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from hashlib import sha256

import sqlalchemy as sa
from fastapi import Response

from freqclear.db.group_commit import GroupCommit
from freqclear.market import receipts
from freqclear.market.auctions import lock_auction_shared
from freqclear.market.book_changes import BookChange, store_book_changes
from freqclear.market.gate import require_on_time
from freqclear.market.history import ChainHead, ConcurrentChangeError
from freqclear.market.order_book import OrderBook
from freqclear.market.receipts import Receipt
from freqclear.market.schedules import Schedule
from freqclear.market.standing_offers import lock_unchanged_schedule
from freqclear.web.bodies import SMALL_BYTES
from freqclear.web.calls import Call
from freqclear.web.idempotency import IdempotentRequest

# A larger change commits alone, so that it holds up no offer that came before it.
_MOST_OFFERS_IN_SMALL_CHANGE = 100


@dataclass(frozen=True)
class CheckedRequest:
    """A request whose change has passed its checks, with the reply that it gets once stored."""

    call: Call
    change: BookChange
    reply: Response
    sign_receipt: Callable[[ChainHead], str]
    idempotent: IdempotentRequest | None
    keeps_receipt: bool

    def commit(self) -> Response:
        """Store it durably, and return its reply, or the first reply if it is a repeat.

        Raises:
            ConcurrentChangeError: If the change must be checked again.
        """
        commits: GroupCommit[CheckedRequest, Response] = self.call.request.app.state.offer_commits
        reply = commits.commit(self) if self._can_join_others else commits.commit_alone(self)
        self.call.note_commit()
        return reply

    @property
    def _can_join_others(self) -> bool:
        changed = sum(len(part.changed_ids) for part in self.change.parts)
        is_small = changed <= _MOST_OFFERS_IN_SMALL_CHANGE and len(self.reply.body) < SMALL_BYTES
        # A new provider's spelling is checked against the stored ones, and not against a group's.
        return is_small and not self.change.unregistered

    def claim(self, connection: sa.Connection) -> Response | None:
        """Claim the right to act, or return the first reply if the request has acted already."""
        self.call.begin_write(connection)
        return self.idempotent.claim(connection) if self.idempotent else None

    def acknowledge(self, connection: sa.Connection) -> None:
        """Add the receipt to the reply, and keep what a repeat or the console will ask for."""
        head = self.change.vouching_head(connection, self.call.caller)
        self.reply.headers[receipts.HEADER] = receipt = self.sign_receipt(head)
        if self.keeps_receipt:
            receipts.keep_receipt(connection, head, receipt)
        if self.idempotent:
            self.idempotent.keep(connection, self.reply)


def store_requests(connection: sa.Connection, requests: Sequence[CheckedRequest]) -> list[Response]:
    """Store all of these in one transaction and return their replies, or raise if any cannot be."""
    first_replies = [each.claim(connection) for each in requests]
    new = [each for each, first in zip(requests, first_replies, strict=True) if first is None]
    changes = [each.change for each in new]
    _lock_unchanged_owners(connection, changes)
    store_book_changes(connection, changes)
    for each in new:
        each.acknowledge(connection)
    return [first or each.reply for each, first in zip(requests, first_replies, strict=True)]


def _lock_unchanged_owners(connection: sa.Connection, changes: Sequence[BookChange]) -> None:
    """Lock each change's auction or schedule, which must still take it on the same terms."""
    lock_auction = cache(partial(lock_auction_shared, connection))
    for change in changes:
        if isinstance(change.owner, Schedule):
            lock_unchanged_schedule(connection, change.owner)
            continue
        auction = lock_auction(change.owner.id)
        require_on_time(connection, auction, change.at)
        if auction.terms_json != change.owner.terms_json:
            raise ConcurrentChangeError


def prepare_receipt(
    call: Call, change: BookChange, body: bytes, reply: Response
) -> Callable[[ChainHead], str]:
    """Hash the request and the reply now, so that only the signing is left for under the lock."""
    book, parts = OrderBook.of(change.owner), change.parts
    changed_ids = [id for part in parts for id in part.changed_ids]
    facts = {
        "auction": book.chain_auction,
        "schedule": book.owner_id if book.is_standing else None,
        "person": call.caller.person,
        "arrived_at": change.at,
        "submitted": sum(len(part.submitted) for part in parts),
        "replaced": sum(len(part.replaced) for part in parts),
        "withdrawn": sum(len(part.withdrawn) for part in parts),
        "offer": changed_ids[0] if len(changed_ids) == 1 else None,
        "request_sha256": hash_body(body),
        "reply_sha256": hash_body(reply.body),
    }

    def sign(head: ChainHead) -> str:
        chain = {"provider": head.provider or None, "position": head.position, "hash": head.hash}
        return call.service.signer.sign(Receipt.model_validate(facts | chain).model_dump_json())

    return sign


def hash_body(data: bytes | memoryview) -> str | None:
    return sha256(data).hexdigest() if data else None
