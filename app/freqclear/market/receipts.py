"""Receipts: the service's signed statement that it stored a change to an order book."""

import re
from collections.abc import Iterator
from datetime import datetime

import sqlalchemy as sa
from pydantic import ConfigDict

from clearing.documents.fields import Document
from freqclear.access.signing import PublicKeys
from freqclear.db.schema import chains
from freqclear.market.history import ChainHead

HEADER = "Receipt"

_OTHER_HEADER = re.compile(r"HTTP/|[\w-]+:")


class Receipt(Document):
    # A receipt from a later release must still be readable.
    model_config = ConfigDict(extra="ignore")

    auction: str
    """The auction's id. Empty for standing offers, which are in their provider's own chain."""
    schedule: str | None = None
    """For standing offers, the schedule's id."""
    provider: str | None
    """Whose offers changed. `null` if the operator sent those of several providers at once."""
    person: str | None = None
    """The name on the key that sent it. `null` for a shared key."""
    arrived_at: datetime
    """When the last byte of the request reached the service."""
    submitted: int
    """How many offers it added."""
    replaced: int
    """How many it changed."""
    withdrawn: int
    """How many it withdrew."""
    offer: str | None
    """The offer's id, if that makes one in all."""
    request_sha256: str | None
    """Of the body or the file, as it was sent. `null` if there was none."""
    reply_sha256: str | None
    """Of the reply's body: the offers as stored, or a new auction. `null` if there was none."""
    position: int
    """How many events the chain of this auction and provider then had."""
    hash: str
    """Of the last of those events. It covers all the earlier ones."""

    @classmethod
    def verified(cls, signed: str, keys: PublicKeys) -> "Receipt":
        """Read a signed receipt, after checking its signature against the service's keys."""
        return cls.model_validate_json(keys.verified(signed))

    @property
    def head(self) -> ChainHead:
        return ChainHead(self.auction, self.provider or "", self.position, self.hash)


def find_receipts_in_text(text: str) -> Iterator[tuple[int, str]]:
    """The receipts in a file, with their line numbers. It may hold a reply's other headers too."""
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        name, _, value = line.partition(":")
        if name.lower() == HEADER.lower():
            yield number, value.strip()
        elif line and not _OTHER_HEADER.match(line):
            yield number, line


def keep_receipt(connection: sa.Connection, head: ChainHead, signed: str) -> None:
    """Store a chain's latest receipt for the console, as a browser does not show headers."""
    chain = chains.update().filter_by(auction=head.auction, provider=head.provider)
    connection.execute(chain.values(receipt=signed))


def find_kept_receipt(connection: sa.Connection, auction_id: str, provider: str) -> str | None:
    query = sa.select(chains.c.receipt).filter_by(auction=auction_id, provider=provider)
    return connection.execute(query).scalar()
